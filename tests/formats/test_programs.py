"""The example files of Debian's phylogenetics packages, and the files that the programs write."""

import io
import re
import shutil
import subprocess

import pytest

import dendropy_cir as dc
from dendropy_cir.data.read import load_alignment
from dendropy_cir.data.write import alignment_text, newick
from tests.support.inputs import NEWICK, ROWS, expected
from tests.support.outside import existing, program

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_cir.InputWarning")

FOLDERS = ["/usr/lib/paml/data"]
FOLDERS += [f"/usr/share/doc/{name}/examples" for name in ("paml", "mrbayes", "iqtree", "phyml")]
TREE_FILE = re.compile(r".*\.trees?|.*\.tre|tree\.txt")
ALIGNMENT_FILE = re.compile(
    r".*\.(nuc|aa|phy|nexus|nxs|cf)|(?!codon|models).*\.nex|nucleic|proteic"
    r"|(seq|H1|HIV.*|lysozyme.*|mtCDNA.*)\.txt"
)
REFUSED = {
    "MouseLemurs.aa": "'Equus' has 605 sites, but the header declares 604",
    "horai.nuc": "4869 with the next line, but the header declares 4860",
    "mtCDNAmam.nuc": "9996 with the next line, but the header declares 9993",
    "dNdSGene1.nuc": "past the 2 sequences",
    "cynmix.nex": "DATATYPE=MIXED",
    "hymfossil.nex": "DATATYPE=MIXED",
    "nexus_example.nxs": "SYMBOLS of more than one character",
    "example.cf": "counts file",
}


def examples(folder, pattern):
    paths = [path for path in sorted(existing(folder).rglob("*")) if pattern.fullmatch(path.name)]
    return paths or pytest.skip(f"{folder} has no such files")


@pytest.mark.parametrize("folder", FOLDERS)
def test_example_alignments_have_their_declared_shape_or_a_true_cause(folder):
    for path in examples(folder, ALIGNMENT_FILE):
        text = path.read_text("latin-1")
        shape = re.search(r"(?i)\A\s*(\d+)\s+(\d+)|ntax=(\d+)\s+nchar=(\d+)", text)
        if path.name in REFUSED or not shape:
            with pytest.raises(dc.InputError, match=REFUSED.get(path.name, "no MATRIX")):
                load_alignment(path)
        else:
            n_taxa, n_sites = (int(n) for n in shape.groups() if n)
            n_loci = 3 if "123" in path.name else 1
            n_excluded = 40 if path.name == "sceloporus.nex" else 0  # by its MrBayes block
            assert load_alignment(path).codes.shape == (n_taxa, n_sites * n_loci - n_excluded)


@pytest.mark.parametrize("folder", FOLDERS[:2])
def test_example_trees_have_a_leaf_for_each_comma_and_one_more(folder):
    for path in examples(folder, TREE_FILE):
        first = re.search(r"\([^;]*", re.sub(r"\[.*?\]", "", path.read_text("latin-1")))[0]
        assert len(dc.read_trees(path)[0].leaf_nodes()) == first.count(",") + 1, path


def test_the_genes_of_mixed_examples():
    folder = existing("/usr/share/doc/mrbayes/examples")
    assert load_alignment(folder / "cynmix.nex", charset="COI").codes.shape == (32, 1078)
    assert load_alignment(folder / "hymfossil.nex", charset="CO1_12").codes.shape == (
        113,
        696,
    )  # of 114


def run(folder, *command):
    arguments = [program(command[0]), *command[1:]]
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 120}
    return subprocess.run(arguments, cwd=folder, check=True, **options).stdout


@pytest.fixture
def primates(tmp_path):
    """The matrix, with copies that we wrote in the folder where the programs run."""
    chars = dc.read_alignment(
        existing("/usr/share/doc/mrbayes/examples/primates.nex"), sites="1-300"
    )
    for schema in ("phylip", "nexus"):
        (tmp_path / f"data.{schema}").write_text(alignment_text(chars, schema))
    return chars


def jc_scores(path, chars):
    return [dc.score(tree, chars, "JC").log_likelihood for tree in dc.read_trees(path)]


def reported(pattern, path):
    return float(re.search(pattern, path.read_text())[1])


def run_iqtree(folder, *arguments):
    run(folder, "iqtree2", "-m", "JC", "-nt", "1", "-seed", "1", "-pre", "out", *arguments)
    return reported(r"Log-likelihood of the tree: (\S+)", folder / "out.iqtree")


def test_iqtrees_tree_with_support(tmp_path, primates):
    value = run_iqtree(tmp_path, "-s", "data.nexus", "-fast", "-alrt", "1000", "-abayes")
    assert jc_scores(tmp_path / "out.treefile", primates) == [pytest.approx(value, abs=1e-3)]


def test_the_names_that_iqtree_rewrites(tmp_path):
    names = ["Caña (x) one+y z", "c  d\te f", "Caña two|a/b#c=d z", "O'B[1] 日本 α x"]
    text = "".join(f">{name}\n{row}\n" for name, row in zip(names, ROWS.values(), strict=True))
    (tmp_path / "data").write_text(text, encoding="utf-8")
    value = run_iqtree(tmp_path, "-s", "data", "-fast")
    scores = jc_scores(tmp_path / "out.treefile", dc.read_alignment(tmp_path / "data"))
    assert scores == [pytest.approx(value, abs=1e-3)]


@pytest.mark.parametrize("rooting", ["", "[&U]"])
def test_iqtree_reads_what_we_write(tmp_path, rooting):
    text = "".join(f">{label}_1\n{row}\n" for label, row in ROWS.items())
    tree = dc.read_trees(io.StringIO(rooting + re.sub("([a-d])", r"\1_1", NEWICK)))[0]
    (tmp_path / "data").write_text(alignment_text(load_alignment(io.StringIO(text)), "fasta"))
    (tmp_path / "tree").write_text(newick(tree))
    value = run_iqtree(tmp_path, "-s", "data", "-te", "tree", "-blfix")
    assert value == pytest.approx(expected(), abs=1e-3)


@pytest.mark.parametrize("name", ["brown.nuc", "abglobin.nuc"])
def test_pamls_tree_on_its_own_examples(tmp_path, name):
    shutil.copy(existing(f"/usr/lib/paml/data/{name}"), tmp_path / "data")
    (tmp_path / "tree").write_text("5 1\n(((1,2),3),4,5);\n")
    control = (
        "seqfile = data\ntreefile = tree\noutfile = out\nmodel = 0\nfix_alpha = 1\nalpha = 0\n"
    )
    (tmp_path / "baseml.ctl").write_text(control)
    run(tmp_path, "baseml")
    named = re.findall(r"^\(.*[a-z].*;", (tmp_path / "out").read_text(), re.MULTILINE)[-1]
    value = reported(r"lnL\(.*\):\s+(\S+)", tmp_path / "out")
    chars = dc.read_alignment(tmp_path / "data")
    assert jc_scores(io.StringIO(named), chars) == [pytest.approx(value, abs=1e-3)]


def test_phymls_tree(tmp_path, primates, monkeypatch):
    monkeypatch.setenv("PHYMLCPUS", "1")  # or Debian's wrapper starts MPI
    run(tmp_path, "phyml", "-i", "data.phylip", "-m", "JC69", "-c", "1", "-o", "l", "--r_seed", "1")
    value = reported(r"Log-likelihood:\s+(\S+)", next(tmp_path.glob("*_stats*")))
    scores = jc_scores(next(tmp_path.glob("*_tree*")), primates)
    assert scores == [pytest.approx(value, abs=1e-3)]


def test_mrbayess_sample_and_consensus(tmp_path, primates):
    (tmp_path / "run.nex").write_text(
        "#NEXUS\nbegin mrbayes; set autoclose=yes nowarn=yes seed=1 swapseed=1;\n"
        "execute data.nexus;\nprset statefreqpr=fixed(equal);\n"
        "mcmc ngen=500 samplefreq=100 nruns=1 nchains=1 file=out;\nsumt;\nend;\n"
    )
    run(tmp_path, "mb", "run.nex")
    values = [float(line.split()[1]) for line in (tmp_path / "out.p").read_text().splitlines()[2:]]
    assert jc_scores(tmp_path / "out.t", primates) == pytest.approx(values, abs=0.01)
    assert len(jc_scores(tmp_path / "out.con.tre", primates)) == 1
    assert len(dc.read_trees(tmp_path / "out.trprobs")[0].leaf_nodes()) == 12
