"""Many loci: folders, sets that name their files, and PAML's forms."""

import gzip
import io
from pathlib import Path

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.read import load_alignment
from tests.support.inputs import NEWICK, ROWS, at_sites, expected, fasta, matrix, nexus
from tests.support.outside import shared
from tests.support.running import as_json, refusal, run
from tests.support.twins import rows_of, tree_of

LEFT, RIGHT = ({k: row[part] for k, row in ROWS.items()} for part in (slice(3), slice(3, None)))
PAML_LOCI = {
    "one after another": f" 4 3\n\n{matrix(LEFT)}\n 4 9\n\n{matrix(dict(reversed(RIGHT.items())))}",
    "lengths": f"4 12 G\nG 2  3 9\n{matrix()}",
    "lengths in codons": f"4 12 G\nG 2 1 3\n{matrix()}",
    "marks": f"4 12 G\nG 2\n111222\n222222\n{matrix()}",
    "marks of codons": f"4 12 G\nG2\n1222\n{matrix()}",
    "patterns": f"4 3 P\n{matrix(LEFT)}1 1\n1\n4 9 P\n{matrix(RIGHT)}{'1 ' * 9}",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Two genes in two formats, the first without the taxon d."""
    monkeypatch.chdir(tmp_path)
    Path("genes").mkdir()
    Path("genes/left.fa").write_text(fasta({k: LEFT[k] for k in "cab"}))
    Path("genes/right.nex.gz").write_bytes(
        gzip.compress(nexus(matrix(RIGHT), size="ntax=4 nchar=9").encode())
    )
    Path("genes/.hidden").write_text("x")
    Path("tree.nwk").write_text(NEWICK)


JOINED = ROWS | {"d": "???" + RIGHT["d"]}


def scored(*flags):
    (result,) = as_json("score", "-t", "tree.nwk", "-m", "JC", *flags)["results"]
    return result


@pytest.mark.parametrize("text", PAML_LOCI.values(), ids=PAML_LOCI)
def test_pamls_loci_are_joined_or_partitions(text):
    Path("x.phy").write_text(text)
    assert rows_of(dc.read_alignment("x.phy")) == ROWS
    assert [len(own) for own in dc.read_partitions("x.phy")._columns(12)] == [3, 9]
    for flags in (["-s", "x.phy"], ["-p", "x.phy"], ["-s", "x.phy", "-p", "x.phy"]):
        assert scored(*flags)["log_likelihood"] == pytest.approx(expected())


def test_patterns_count_with_their_weights_and_keep_their_genes():
    counts = [2, 0, 1, 5, *[1] * 8]
    text = f"4 12 GP\nG 2 3 9\n{matrix()}{' '.join(map(str, counts))}\n"
    found = dc.score(tree_of(NEWICK), None, "JC", partitions=io.StringIO(text))
    assert found.log_likelihood == pytest.approx(
        expected(at_sites(np.repeat(range(1, 13), counts)))
    )
    assert found.model.sites == ("1-3", "4-16")


def test_options_g_and_c_are_codon_positions():
    assert dc.read_partitions(io.StringIO(f"4 12 GC\n{matrix()}")).sites[1] == "2-11\\3"


def test_a_folder_is_joined_with_absent_taxa_as_missing_data():
    chars, tree = dc.read_alignment("genes"), tree_of(NEWICK)
    assert rows_of(chars) == JOINED and list(chars.character_subsets) == ["left", "right"]
    for given in (chars, None):
        found = dc.score(tree, given, "JC", partitions="genes")
        assert found.log_likelihood == pytest.approx(expected(JOINED))
        assert found.model.names == ("left", "right")
    for flag in ("-s", "-p"):
        assert scored(flag, "genes")["log_likelihood"] == pytest.approx(expected(JOINED))


def test_each_locus_keeps_its_own_dots_and_its_excluded_sites():
    Path("genes/left.fa").write_text(">a\nACG\n>b\n...\n>c\n.G.\n>d\nT..\n")
    exset = "begin assumptions; exset * x = 9; end;"
    Path("genes/right.nex.gz").write_text(nexus(matrix(RIGHT), after=exset, size="ntax=4 nchar=9"))
    assert rows_of(dc.read_alignment("genes")) == {k: row[:11] for k, row in ROWS.items()}


def test_rna_beside_protein():
    rna = {k: row.replace("T", "U") * 3 for k, row in ROWS.items()}
    Path("genes/left.fa").write_text(fasta(rna))
    Path("genes/right.nex.gz").write_text(fasta(dict.fromkeys(ROWS, "MELT")))
    fit = dc.fit(tree_of(NEWICK), None, "+G2{1}", partitions="genes", branch_lengths="fixed")
    assert [model.substitution.n_states for model in fit.model.models] == [4, 20]
    assert fit.model.models[0].substitution.frequencies[3] == pytest.approx(
        "".join(ROWS.values()).count("T") / 48
    )
    assert "several types" in refusal("score", "-s", "genes", "-t", "tree.nwk", "-m", "JC")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("bad.fa", ">a\nAC\n>b\nA\n", "genes: 'bad.fa': the sequences differ in length"),
        ("bad.fa", ">a\nACGTA%\n>b\nACGTAC\n", "'bad.fa': sequence 'a', column 6: unknown"),
        ("bad.fa", "", "'bad.fa': the file is empty"),
        ("left.phy", f"4 3\n{matrix(LEFT)}", "'left.fa' and 'left.phy' are one gene"),
    ],
)
def test_one_bad_file_is_named(name, text, message):
    Path("genes", name).write_text(text)
    for flag in ("-s", "-p"):
        assert message in refusal("score", flag, "genes", "-t", "tree.nwk", "-m", "JC")


def test_other_files_and_names_that_differ_by_gene_are_told_of():
    Path("genes/left.fa.treefile").write_text(NEWICK)
    Path("genes/right.nex.gz").write_text(fasta({f"{k} gene two": r for k, r in RIGHT.items()}))
    with pytest.warns(dc.InputWarning) as caught:
        assert rows_of(dc.read_alignment("genes")) == JOINED
    assert "first words" in str(caught[0].message) and "treefile" in str(caught[1].message)


def test_sets_that_name_their_files_count_sites_within_them():
    Path("sets.nex").write_text(
        "#nexus begin sets; charset x = genes/right.nex.gz: DNA, 2-9;"
        "charset y = 'genes/left.fa': ;"
        "charset z = genes/right.nex.gz: 1; charpartition mine = JC: x, JC: y, JC: z; end;"
    )
    found = dc.score(tree_of(NEWICK), None, partitions=Path("sets.nex").resolve())
    assert found.log_likelihood == pytest.approx(expected(JOINED))
    assert found.model.sites == ("2-9", "10-12", "1")


@pytest.mark.parametrize(
    ("named", "given", "said"),
    [
        ("x.fa", "x.fa", ""),
        ("x.fa", "same.phy", ""),
        ("gone/other.fa", "other.fa", ""),
        ("x.fa", "other.fa", "are for x.fa, whose data differ"),
        ("gone.fa", "other.fa", "name gone.fa, but there is no such file"),
    ],
)
def test_sets_for_another_alignment_say_so(named, given, said):
    Path("x.fa").write_text(fasta())
    Path("same.phy").write_text(f"4 12\n{matrix(dict(reversed(ROWS.items())))}".lower())
    Path("other.fa").write_text(fasta(JOINED))
    Path("sets.nex").write_text(f"#nexus begin sets; charset x = {named}: 1-12; end;")
    status, _, errors = run("score", "-s", given, "-p", "sets.nex", "-t", "tree.nwk", "-m", "JC")
    assert status == 0 and (said in errors if said else not errors)


def test_loci_cannot_cut_an_alignment_of_another_length_and_plain_sets_hold_no_data():
    Path("short.fa").write_text(fasta(LEFT))
    flags = ["score", "-t", "tree.nwk", "-m", "JC"]
    assert "have 12 sites" in refusal(*flags, "-s", "short.fa", "-p", "genes")
    assert "neither hold nor name" in refusal(*flags, "-p", "codons")
    assert "give it with -s" in refusal(*flags, "-p", "short.fa")
    assert "-s" in refusal(*flags)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape", "loci"),
    [
        ("luca.phy.gz", (246, 1680), [490, 232, 545, 252, 161]),
        ("primates330.phy.gz", (330, 4816), []),
        ("primates10/data/10s.phys", (10, 3_379_974), [2_253_316, 1_126_658]),
    ],
)
def test_published_dating_files(name, shape, loci):
    path = shared(f"data/dating/{name}")
    assert load_alignment(path).codes.shape == shape
    if loci:
        assert [len(own) for own in dc.read_partitions(path)._columns(shape[1])] == loci
