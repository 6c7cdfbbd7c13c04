"""Our objects in DendroPy's hands, and DendroPy's in ours."""

import io

import dendropy
import pytest

import dendropy_cir as dc
from dendropy_cir.data.trees.copies import copy_tree, prune_to
from dendropy_cir.data.write import alignment_text, newick
from tests.data.test_symbols import PROTEIN
from tests.support.inputs import AMINO_ACIDS, NEWICK, ROWS, expected, fasta, matrix, nexus

SETS = "begin sets; charset Head = 1-4; charset third = 3-.\\3; charset both = head 12; end;"
ANNOTATED = "[&W 0.25] [&lnP=-7] ((a[&rate=2]:0.1,b:0.2)[&posterior=0.9][note]:0.05,c:0.3,d:0.4);"


def read(text, **options):
    return dc.read_alignment(io.StringIO(text), **options)


def tree_of(text=NEWICK, **options):
    return dendropy.Tree.get(data=text, schema="newick", **options)


def test_dendropy_reads_trees_into_our_namespaces():
    for ours in (read(fasta()), dc.read_trees(io.StringIO(NEWICK))):
        taxa = set(ours.taxon_namespace)
        tree = tree_of(taxon_namespace=ours.taxon_namespace)
        assert {leaf.taxon for leaf in tree.leaf_nodes()} == taxa


def test_a_namespace_minds_case_when_two_labels_need_it():
    for ours in (read(">a\nA\n>A\nC\n"), dc.read_trees(io.StringIO("(a,b);(A,b);"))):
        assert [ours.taxon_namespace.get_taxon(label).label for label in "aA"] == ["a", "A"]


def test_a_fit_keeps_annotations_comments_and_weight():
    tree = tree_of(ANNOTATED, store_tree_weights=True)
    tree.seed_node.child_nodes()[0].edge.annotations.add_new("range", [1, 2])
    before = tree.as_string("nexus", store_tree_weights=True, suppress_item_comments=False)
    fitted = dc.fit(tree, read(fasta()), "JC", branch_lengths="fixed").tree
    assert (
        fitted.as_string("nexus", store_tree_weights=True, suppress_item_comments=False) == before
    )
    assert (fitted.weight, "posterior=0.9" in before) == (0.25, True)
    inner = fitted.seed_node.child_nodes()[0]
    inner.annotations.find(name="posterior").value = 0
    inner.edge.annotations.get_value("range").clear()
    inner.comments.clear()
    assert tree.as_string("nexus", store_tree_weights=True, suppress_item_comments=False) == before


def test_annotations_bound_to_attributes():
    tree = tree_of()
    leaf = tree.leaf_nodes()[0]
    leaf.host = "bat"
    leaf.annotations.add_bound_attribute("host")
    leaf.edge.annotations.add_bound_attribute("length")
    copied = copy_tree(tree, [7] * 6).leaf_nodes()[0]
    assert copied.annotations.get_value("host") == "bat"
    assert copied.edge.annotations.get_value("length") == 7


@pytest.mark.parametrize(
    ("text", "options", "subsets"),
    [
        (SETS, {}, {"Head": {0, 1, 2, 3}, "third": {2, 5, 8, 11}, "both": {0, 1, 2, 3, 11}}),
        (SETS, {"sites": "5-12"}, {"third": {1, 4, 7}, "both": {7}}),
        (SETS, {"charset": "third"}, {"Head": {0}, "third": {0, 1, 2, 3}, "both": {0, 3}}),
        (
            f"{SETS} begin assumptions; exset * x = 2-9; end;",
            {},
            {"Head": {0}, "third": {3}, "both": {0, 3}},
        ),
    ],
)
def test_character_subsets_follow_the_columns_that_are_kept(text, options, subsets):
    chars = read(nexus(after=text), **options)
    again = dendropy.DnaCharacterMatrix.get(data=chars.as_string("nexus"), schema="nexus")
    for each in (chars, again):
        assert {s.label: s.character_indices for s in each.character_subsets.values()} == subsets


@pytest.mark.parametrize("second", ["y = 5-99", "X = 2"])
def test_a_charset_that_cannot_be_kept_is_named(second):
    with pytest.warns(dc.InputWarning, match=f"charset '{second[0]}' is left out"):
        chars = read(nexus(after=f"begin sets; charset x = 1; charset {second}; end;"))
    assert list(chars.character_subsets) == ["x"]


@pytest.mark.parametrize("schema", ["fasta", "phylip", "nexml"])
def test_dendropy_reads_back_protein_sets_as_x(schema):
    chars = read(nexus("a MJ(AR)B\nb MX{KR}Z\n", "datatype=protein", size="ntax=2 nchar=4"))
    options = {"markup_as_sequences": True} if schema == "nexml" else {}
    again = dendropy.ProteinCharacterMatrix.get(
        data=chars.as_string(schema, **options), schema=schema
    )
    assert [row.symbols_as_string() for row in again.values()] == ["MXXB", "M?XZ"]


@pytest.mark.parametrize("schema", ["nexus", "nexml"])
def test_nexus_and_nexml_hold_the_members_of_protein_sets(schema):
    shared = list(dendropy.PROTEIN_STATE_ALPHABET)
    chars = read(nexus("a MJ(AR)B\nb MX{KR}Z\n", "datatype=protein", size="ntax=2 nchar=4"))
    text = chars.clone(2).as_string(schema)
    assert "M{IL}{AR}B" in alignment_text(read(text), "nexus")
    assert list(dendropy.PROTEIN_STATE_ALPHABET) == shared
    assert len(dendropy.ProteinCharacterMatrix.get(data=text, schema=schema)["a"]) == 4


@pytest.mark.parametrize(
    ("rows", "states", "model", "gap", "missing"),
    [
        (ROWS, "ACGT", "JC", "-", "?"),
        (ROWS, "ACGT", "JC", "*", "N"),
        ({"a": "0101", "b": "0111", "c": "0001", "d": "1101"}, "01", "JC2", "*", "N"),
        (PROTEIN, AMINO_ACIDS, "Poisson", "-", "?"),
    ],
)
def test_standard_characters_go_by_their_symbols(rows, states, model, gap, missing):
    form = f'datatype=standard symbols="{states}" gap={gap} missing={missing}'
    body = matrix(rows | {"b": gap + missing + rows["b"][2:]})
    text = nexus(body, form, size=f"ntax=4 nchar={len(rows['a'])}")
    value = expected(rows | {"b": "??" + rows["b"][2:]}, states=states)
    for chars in (dendropy.StandardCharacterMatrix.get(data=text, schema="nexus"), read(text)):
        assert dc.score(tree_of(), chars, model).log_likelihood == pytest.approx(value)


def test_the_refusal_of_a_matrix_names_no_flag():
    alphabet = dendropy.new_standard_state_alphabet("ACG")
    chars = dendropy.StandardCharacterMatrix.from_dict(
        dict.fromkeys("abcd", "ACG"), default_state_alphabet=alphabet
    )
    with pytest.raises(dc.InputError, match="a matrix of that type"):
        dc.score(tree_of(), chars, "JC")


def test_lengths_given_as_text_are_added_as_numbers():
    tree = tree_of("((a:1,b:2):3,c:4,d:5);", edge_length_type=str)
    assert newick(prune_to(tree, "acd")) == "(a:4.0,c:4.0,d:5.0);"
    tree.seed_node.child_nodes()[0].edge.length = "long"
    with pytest.raises(dc.InputError, match="length long"):
        dc.score(prune_to(tree, "acd"), read(fasta()), "JC")
