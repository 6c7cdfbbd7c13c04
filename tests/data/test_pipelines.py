"""Genes as pipelines leave them: notes on the names, stray files, and other programs' forms."""

import io
from pathlib import Path

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.copies import label_of
from dendropy_cir.data.trees.labels import match_labels
from dendropy_cir.genes.foreground import foreground_of
from dendropy_cir.scoring.inputs import Inputs
from dendropy_cir.sites.many_genes.inputs import paired_genes
from tests.support.running import as_json
from tests.support.twins import chars_of, rows_of

NEWICK = "(((a:0.1,b:0.1)ab:0.1,c:0.2):0.1,((d:0.1,e:0.1):0.1,f:0.2):0.1);"
BED = "track name=loci\ng1\t0\t6\tx\ng2\t6\t12\n"
PHAST = f"ALPHABET: A C G T \nORDER: 0\nRATE_MAT:\n  -1 0.2\nTREE: {NEWICK}\n"


def tree_from(text):
    return dc.read_trees(io.StringIO(text))[0]


TREE = tree_from(NEWICK)
GENES = [rows_of(dc.simulate(TREE, "JC", 100 + number, rng=number)) for number in range(3)]


def fasta(rows):
    return "".join(f">{name}\n{row}\n" for name, row in rows.items())


def joined(genes=GENES):
    return {name: "".join(gene[name] for gene in genes) for name in genes[0]}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Writes the genes, with each sequence's name made from its taxon and its gene's number."""
    monkeypatch.chdir(tmp_path)
    Path("genes").mkdir()
    Path("tree").write_text(NEWICK)

    def write(name=lambda taxon, number: taxon):
        for number, gene in enumerate(GENES):
            rows = {name(taxon, number): row for taxon, row in gene.items()}
            Path(f"genes/g{number}.fa").write_text(fasta(rows))
        return "genes"

    return write


@pytest.mark.parametrize(
    "name",
    [
        lambda taxon, number: f"{taxon} {['single_hit', 'multi_hit_of_2', 'single_hit'][number]}",
        lambda taxon, number: f"{taxon} {100 + number % 2} bp",
        lambda taxon, number: f"_R_{taxon}" if (taxon, number) == ("a", 0) else taxon,
        lambda taxon, number: f"{taxon}|gene{number}",
        lambda taxon, number: f"{taxon} contig_7" if taxon == "b" and number else taxon,
    ],
    ids=["HybPiper", "trimAl", "MAFFT", "bar", "any note"],
)
def test_one_species_is_one_taxon_whatever_is_added_to_its_name(folder, name):
    with pytest.warns(dc.InputWarning, match="to match names across loci"):
        assert rows_of(dc.read_alignment(folder(name))) == joined()
    for number in range(3):
        assert match_labels("abcdef", [name(taxon, number) for taxon in "abcdef"]) == [*range(6)]


def test_two_species_of_a_genus_stay_two(folder):
    def name(taxon, number):
        return f"Homo {'sapiens' if number else 'erectus'}" if taxon == "a" else taxon

    assert len(dc.read_alignment(folder(name))) == 7


def test_names_that_differ_only_in_case_are_ambiguous_unless_a_locus_has_both(folder):
    with pytest.raises(dc.InputError, match="'A', 'a' differ only in case"):
        dc.read_alignment(
            folder(lambda taxon, number: "A" if (taxon, number) == ("a", 1) else taxon)
        )
    assert len(dc.read_alignment(folder(lambda taxon, number: taxon.replace("b", "A")))) == 6


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("all.fa", fasta(joined())),
        ("trimmed.fa", fasta(joined([{k: row[5:-5] for k, row in g.items()} for g in GENES]))),
        ("g1.fa.uniqueseq.phy", "2 4\na ACGT\nb ACGA\n"),
        ("g1.fa.splits.nex", "#nexus\nBEGIN Splits;\nMATRIX\n;\nEND;\n"),
        ("out.nex", f"#NEXUS\nbegin trees;\ntree t = {NEWICK}\nend;\n"),
        ("RAxML_bestTree.g1", NEWICK),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_that_is_no_gene_of_its_own_is_left_out_and_named(folder, name, text):
    Path(folder(), name).write_text(text)
    with pytest.warns(dc.InputWarning, match=f"left out: '{name}'"):
        assert rows_of(dc.read_alignment("genes")) == joined()


def test_a_long_gene_is_no_concatenation(folder):
    long = rows_of(dc.simulate(TREE, "JC", 600, rng=9))
    Path(folder(), "long.fa").write_text(fasta(long))
    assert rows_of(dc.read_alignment("genes")) == joined([*GENES, long])


@pytest.mark.parametrize(
    ("genes", "trees", "expected"),
    [
        (["g10_aln.fa", "g1_aln.fa"], ["RAxML_bestTree.g1", "RAxML_bestTree.g10"], [1, 0]),
        (["x.fa", "x_2.fa"], ["x_2.fa.treefile", "x.fa.treefile"], [1, 0]),
        (["p/aln.fa", "q/aln.fa"], ["q/tree.nwk", "r/tree.nwk", "p/tree.nwk"], [2, 0]),
        (["x.fa", "y.fa"], ["second.nwk", "first.nwk"], [0, 1]),
    ],
)
def test_a_gene_gets_the_tree_file_with_its_name_or_else_the_next(folder, genes, trees, expected):
    texts = dict.fromkeys(genes, fasta(GENES[0]))
    texts |= {name: NEWICK.replace("ab", f"n{number}") for number, name in enumerate(trees)}
    for name, text in texts.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    for gene, number in zip(paired_genes(trees, genes), expected, strict=True):
        assert gene.load()[0].find_node_with_label(f"n{number}")


def test_codon_positions_start_anew_in_each_locus(folder):
    chars, starts = dc.read_alignment(folder()), (1, 101, 202, 304)
    firsts = np.concatenate([np.arange(*starts[n : n + 2], 3) for n in range(3)])
    assert Inputs(chars, "codons").pieces[0].site_numbers.tolist() == firsts.tolist()
    assert Inputs(chars_of(joined()), "codons").pieces[0].site_numbers.tolist() == [
        *range(1, 304, 3)
    ]
    fitted = as_json("fit", "-s", "genes", "-t", "tree", "-p", "codons", "-m", "JC")
    assert fitted["partitions"][0]["sites"] == Inputs(chars, "codons").partitions.sites[0]


@pytest.mark.slow
def test_each_partition_of_a_folder_needs_no_alignment(folder):
    flags = ["-t", "tree", "--each-partition", "-m", "JC+GC,JC+R2{0.5,0.5,0.5,1.5}+CIR"]
    rows = as_json("compare", "-p", folder(), *flags)["genes"]
    assert [(row["name"], row["n_sites"]) for row in rows] == [
        ("g0", 100),
        ("g1", 101),
        ("g2", 102),
    ]


@pytest.mark.filterwarnings("ignore:the partition file's own")
@pytest.mark.parametrize("rest", ["+F+G4", "+FO+I", "+C10+F+G4", "+R3"])
def test_a_bare_matrix_takes_all_that_follows_the_matrix_of_the_model(rest):
    partitions = dc.read_partitions(io.StringIO("WAG, x = 1-20\nJTT+G4, y = 21-40"))
    inputs = Inputs(dc.simulate(TREE, "LG", 40, rng=1), partitions)
    expected = dc.Model.parse("WAG" + rest), dc.Model.parse("JTT+G4")
    assert inputs.model("LG" + rest).models == expected


@pytest.mark.parametrize(
    ("text", "names"),
    [(BED, ("g1", "g2")), ("chr1 0 6 x 0 +\nchr1 6 12 y 0 -", ("x", "y"))],
)
def test_bed_files_count_from_zero(text, names):
    partitions = dc.read_partitions(io.StringIO(text))
    assert (partitions.names, partitions.sites) == (names, ("1-6", "7-12"))


def test_the_tree_of_a_phast_model():
    assert tree_from(PHAST).as_string("newick") == TREE.as_string("newick")


def foreground(text, given):
    """The foreground's branches, each as the taxa on its side without f."""
    tree = tree_from(text)
    tree, chosen = foreground_of(tree, encode_tree(tree, for_fitting=True), given)
    nodes = (node for node, is_in in zip(tree.postorder_node_iter(), chosen, strict=True) if is_in)
    sides = ({label_of(leaf) for leaf in node.leaf_iter()} for node in nodes)
    return {"".join(sorted(set("abcdef") - side if "f" in side else side)) for side in sides}


@pytest.mark.parametrize(
    "text", [NEWICK, "(a,b,(c,((d,e),f)));", "((a,b),c,((d,e),f));", "[&U] (a,(b,(c,((d,e),f))));"]
)
def test_a_foreground_is_the_same_from_wherever_the_tree_is_drawn(text):
    assert foreground(text, "a,b,d") == {"a", "b", "ab", "d"}


@pytest.mark.parametrize(
    ("text", "given"),
    [
        ("(((a,b){X,Y},c{Y}),((d{X},e),f));", "{X}"),
        ("(((a,b){Y}{X},c{Y}),((d{X}{Y},e),f));", "{X}"),
        ("(((a,b) #1.0,c),((d #1,e),f));", True),
        ("(((a:1,b:1):0.1#1,c:1):1,((d:0.1#1,e:1):1,f:1):1);", "#1"),
        (NEWICK, "ab;d"),
        (NEWICK, ["ab", "d"]),
    ],
)
def test_the_forms_of_a_foreground(text, given):
    assert foreground(text, given) == {"ab", "d"}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a\t1\nb\t0\nd\t1\n", {"a", "d"}),
        ('"species","trait"\n"a",TRUE\n"b",NA\n"d",TRUE\n', {"a", "d"}),
        ("a;d\n", {"a", "d"}),
        ("(a:0,b:0,(c:0,(d:1,f:0):0):1);", {"ab", "d"}),
    ],
)
def test_a_foreground_in_a_file(content, expected, tmp_path):
    (tmp_path / "trait").write_text(content)
    assert foreground(NEWICK, tmp_path / "trait") == expected


@pytest.mark.slow
def test_gene_rates_names_a_foreground_taxon_without_data_and_genes_without_constant_sites():
    rows = {name: row for name, row in joined().items() if name != "d"}
    variable = [column for column in zip(*rows.values(), strict=True) if len(set(column)) > 1]
    snps = dict(zip(rows, map("".join, zip(*variable, strict=True)), strict=True))
    genes = {"whole": chars_of(rows), "snps": chars_of(snps)}
    with pytest.warns(dc.InputWarning) as caught:
        dc.gene_rates(TREE, genes, "JC", foreground="a,d", process=dc.CIRProcess(2, 10))
    first, second = (str(warning.message) for warning in caught)
    assert "has 'd', for which no gene" in first and second.startswith(
        "'snps': No site is constant"
    )
