"""What symbols mean, how data types are told apart, and FASTA."""

import io

import dendropy
import pytest

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_alignment, encode_tree, site_patterns, to_matrix
from dendropy_cir.data.read import load_alignment
from tests.support.inputs import AMINO_ACIDS, NEWICK, ROWS, Files, expected, fasta, matrix, nexus

IUPAC = {"R": "AG", "Y": "CT", "M": "AC", "K": "GT", "S": "CG", "W": "AT", "U": "T", "u": "T"}
IUPAC |= {"B": "CGT", "D": "AGT", "H": "ACT", "v": "ACG"} | dict.fromkeys("Nnx?-~X", "?")
PROTEIN = {"a": "MKLVEFWPQIHD", "b": "MKIVEFYPQLHN", "c": "MRLVDFWPEIHD", "d": "MKLAEYWSQIND"}
BINARY = {"a": "0101?1", "b": "011100", "c": "0001?0", "d": "110110"}


def with_last_site(rows, site):
    """Each of the rows as a list of sites, with this one appended to the first."""
    return {label: [*row, site if label == "a" else row[1]] for label, row in rows.items()}


def as_fasta(rows):
    return fasta({label: "".join(row) for label, row in rows.items()})


@pytest.mark.parametrize("symbol", IUPAC)
def test_dna_symbols(tmp_path, symbol):
    value = expected(with_last_site(ROWS, IUPAC[symbol]))
    Files(tmp_path, as_fasta(with_last_site(ROWS, symbol))).scores(value)


@pytest.mark.parametrize(
    ("symbol", "states"), {"B": "DN", "z": "EQ", "J": "IL", **dict.fromkeys("XUO*-?~", "?")}.items()
)
def test_protein_symbols(tmp_path, symbol, states):
    rows = {label: row[0] + states[0].replace("?", "K") + row for label, row in PROTEIN.items()}
    value = expected(with_last_site(rows, states), states=AMINO_ACIDS)
    Files(tmp_path, as_fasta(with_last_site(rows, symbol)), model="Poisson").scores(value)


def test_amino_acids_are_in_paml_order():
    alignment = load_alignment(io.StringIO(f">a\n{AMINO_ACIDS}\n"))
    assert alignment.state_sets[alignment.codes[0]].argmax(axis=1).tolist() == list(range(20))


def test_binary_data(tmp_path):
    value = expected(BINARY, states="01")
    Files(tmp_path, fasta(BINARY), model="JC2").scores(value)
    Files(tmp_path, fasta(BINARY | {"d": "110210"}), model="JC2").refuses("more than two states")


def test_fasta_in_lower_case_wrapped_spaced_and_commented(tmp_path):
    rows = {label: f"{row[:3].lower()} {row[3:7]}\n;note\n{row[7:]}" for label, row in ROWS.items()}
    Files(tmp_path, "; made by x -> y\n" + fasta(rows).rstrip()).scores(expected())


@pytest.mark.parametrize("symbol", "*!")
def test_the_marks_of_variant_callers_and_macse_are_counted_as_missing(tmp_path, symbol):
    rows = ROWS | {"b": "AC??TCGAACG?"}
    for text in (fasta(rows), "4 12\n" + matrix(rows), nexus(matrix(rows))):
        Files(tmp_path, text.replace("?", symbol)).scores(expected(rows), warning=f"3 '{symbol}'")
    declared = nexus(matrix(rows).replace("?", symbol), f"datatype=dna gap={symbol}")
    Files(tmp_path, declared).scores(expected(rows))


def test_identical_rows_empty_rows_empty_columns_and_an_absent_base(tmp_path):
    rows = {"a": "ACC?G", "b": "ACC?G", "c": "?????", "d": "AGC?A"}
    Files(tmp_path, fasta(rows).replace("?", "-")).scores(expected(rows), warning="only gaps")


@pytest.mark.parametrize("symbol", "JE%7é")
def test_an_unknown_symbol_does_not_turn_dna_into_protein(tmp_path, symbol):
    rows = ROWS | {"c": f"AGGT{symbol}CCTACTT"}
    Files(tmp_path, fasta(rows)).refuses("sequences.txt", "'c', column 5", f"symbol '{symbol}'")


@pytest.mark.parametrize(
    ("content", "fragments"),
    [
        (fasta() + ">b\nACGTACGTACGT\n", ["duplicate", "'b'"]),
        (fasta(ROWS | {"a": "ACGT"}), ["'a' has 4 sites", "'b' has 12"]),
        (fasta(ROWS | {"d": ""}), ["'d' has 0 sites"]),
        (">a\n>b\n", ["empty"]),
        (fasta() + ">\nACGTACGTACGT\n", ["line 9", "no name"]),
    ],
)
def test_misshapen_fasta(tmp_path, content, fragments):
    Files(tmp_path, content).refuses("sequences.txt", *fragments)


def test_the_data_type_overrides_symbols_and_declaration(tmp_path):
    value = expected(states=AMINO_ACIDS)
    Files(tmp_path, model="Poisson", data_type="protein").scores(value)
    Files(tmp_path, nexus(), model="Poisson", data_type="protein").scores(value)
    Files(tmp_path, nexus(form="datatype=protein"), model="Poisson").scores(value)


def test_a_peptide_that_could_be_dna_is_not_taken_for_it_in_silence():
    with pytest.warns(dc.InputWarning, match="--data-type"):
        dc.read_alignment(io.StringIO(">a\nMKVRAD\n>b\nMKVHAD\n"))


def test_a_model_for_the_other_data_type(tmp_path):
    Files(tmp_path, fasta(PROTEIN), model="JC").refuses("JC", "protein")
    Files(tmp_path, model="LG").refuses("LG", "DNA")


@pytest.mark.parametrize(
    ("kind", "rows", "model", "states"),
    [
        (dendropy.DnaCharacterMatrix, ROWS, "JC", "ACGT"),
        (dendropy.RnaCharacterMatrix, ROWS, "JC", "ACGU"),
        (dendropy.NucleotideCharacterMatrix, ROWS, "JC", "ACGU"),
        (dendropy.ProteinCharacterMatrix, PROTEIN, "Poisson", AMINO_ACIDS),
        (dendropy.StandardCharacterMatrix, BINARY, "JC2", "01"),
        (dendropy.RestrictionSitesCharacterMatrix, BINARY, "JC2", "01"),
    ],
)
def test_dendropys_own_matrices(kind, rows, model, states):
    rows = {k: row.replace("T", states[-1]).replace("?", "1") for k, row in rows.items()}
    empty = "" if kind is dendropy.RestrictionSitesCharacterMatrix else "-?"
    chars = kind.from_dict({label: row + empty for label, row in rows.items()})
    chars.taxon_namespace.new_taxon("has no row")
    tree = dendropy.Tree.get(data=NEWICK, schema="newick")
    assert dc.score(tree, chars, model).log_likelihood == pytest.approx(
        expected(rows, states=states)
    )
    assert len(chars) == 4


def test_polymorphism_in_a_dendropy_matrix_keeps_its_column():
    text = nexus("a A(AG)T{CT}\nb ACGT\n", size="ntax=2 nchar=4")
    chars = to_matrix(encode_alignment(dendropy.DnaCharacterMatrix.get(data=text, schema="nexus")))
    assert str(chars["a"]) == "ARTY"


@pytest.mark.parametrize(
    ("chars", "cause"),
    [
        (dendropy.DnaCharacterMatrix(), "empty"),
        (dendropy.DnaCharacterMatrix.from_dict({"a": "ACG", "b": "AC"}), "differ in length"),
        (dendropy.ContinuousCharacterMatrix.from_dict({"a": [0.5]}), "continuous"),
        (dendropy.StandardCharacterMatrix.from_dict({"a": "012"}), "column 3"),
        ("file.fasta", "read_alignment"),
    ],
)
def test_unusable_matrices(chars, cause):
    with pytest.raises(dc.InputError, match=cause):
        encode_alignment(chars)


def test_to_matrix_shares_taxa_and_leaves_the_namespace_alone():
    namespace = dendropy.TaxonNamespace(["b", "a 1"])
    both = to_matrix(load_alignment(io.StringIO(">a_1\nAC\n>b\nGT\n")), namespace)
    assert both.taxon_namespace is namespace
    assert str(both[namespace[1]]) == "AC"
    more = to_matrix(load_alignment(io.StringIO(">b\nAC\n>new\nGT\n")), namespace)
    assert [taxon for taxon, _ in more.items()][:1] == [namespace[0]]
    assert (len(more), len(namespace)) == (2, 2)


@pytest.mark.filterwarnings("ignore:sequences with no leaf")
def test_patterns_rebuild_the_alignment_in_an_order_that_ignores_the_leaf_order():
    alignment = load_alignment(io.StringIO(fasta({k: r + r[:4] + "-?N" for k, r in ROWS.items()})))
    found = []
    for newick in ("(a,b,c,d);", "(c,a);", "(d,(b,a),c);"):
        tree = encode_tree(dc.read_trees(io.StringIO(newick))[0], for_fitting=True)
        patterns = site_patterns(tree, alignment)
        rows = [alignment.labels.index(label) for label in tree.labels]
        assert (patterns.codes[:, patterns.site_patterns] == alignment.codes[rows]).all()
        assert len(patterns.counts) == len({tuple(site) for site in alignment.codes[rows].T})
        assert (patterns.counts.sum(), patterns.counts[-1]) == (19, 3)
        found.append(patterns.site_patterns.tolist())
    assert found[0] == found[2]
