"""Rooting on an outgroup or at the midpoint, with every label on its own branch."""

import pytest

import dendropy_cir as dc
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.data.trees.rooting import listed_taxa, root_above, rooted_at_midpoint
from dendropy_cir.data.write import newick
from tests.support.twins import labels_of, random_tree, side_of, tree_of

TEXT = "((a:0.1,b:0.1)ab:0.1,((c:0.1,d:0.2)cd:0.1,e:0.1)cde:0.1,(f:0.1,g:0.3)fg:0.1);"


@pytest.fixture(scope="module")
def chars():
    return dc.simulate(tree_of(TEXT), "JC", 500, rng=1)


def below(node):
    return sorted(leaf.taxon.label for leaf in node.leaf_iter())


def branches(tree):
    """Each branch's length and labels, by its side. The root's two branches are one."""
    labels, lengths, names = labels_of(tree), {}, {}
    for node in tree:
        if side := side_of(below(node), labels):
            lengths[side] = lengths.get(side, 0) + node.edge.length
            if 1 < len(side) < len(labels) - 1:
                names.setdefault(side, set()).add((node.label, node.annotations.get_value("x")))
    return lengths, names


def assert_same_branches(first, second):
    assert branches(first)[0] == pytest.approx(branches(second)[0])
    assert branches(first)[1] == branches(second)[1]


@pytest.mark.parametrize("seed", range(6))
def test_any_root_keeps_the_branches_and_the_midpoint_is_halfway(seed):
    tree = random_tree(9, seed)
    if seed % 2:
        tree.collapse_basal_bifurcation()
    for node in tree.internal_nodes(exclude_seed_node=True):
        node.label = "".join(sorted(side_of(below(node), labels_of(tree))))
        node.annotations.add_new("x", node.label)
    for place in range(1, len(tree.nodes())):
        copy = copy_tree(tree)
        root_above(copy, node := copy.nodes()[place])
        assert node.parent_node is copy.seed_node and len(node.sibling_nodes()) == 1
        assert_same_branches(copy, tree)
    rooted = rooted_at_midpoint(tree)
    assert_same_branches(rooted, tree)
    longest = max(tree.phylogenetic_distance_matrix().distances())
    for child in rooted.seed_node.child_nodes():
        depths = [leaf.distance_from_root() for leaf in child.leaf_iter()]
        assert max(depths) == pytest.approx(longest / 2)


@pytest.mark.parametrize("outgroup", [["c", "d"], ["d"], ["a", "b", "e", "f", "g"]])
def test_an_outgroup_changes_only_the_root(chars, outgroup):
    plain, rooted = (dc.search(None, chars, "JC", outgroup=o, rng=1) for o in (None, outgroup))
    assert rooted.log_likelihood == plain.log_likelihood and rooted.tree.is_rooted
    assert dc.score(rooted.tree, chars, "JC").log_likelihood == pytest.approx(plain.log_likelihood)
    tree = tree_of(TEXT)
    plain, support = (
        dc.branch_support(tree, chars, "JC", outgroup=o, bootstrap=30, rng=1)
        for o in (None, outgroup)
    )
    assert newick(tree) == newick(tree_of(TEXT))
    assert_same_branches(support.tree, plain.tree)
    replicates = support.replicates[0]
    for each in (rooted.tree, support.tree, replicates.consensus, *replicates.trees()):
        first, second = each.seed_node.child_nodes()
        assert outgroup in (below(first), below(second))
    for row in support.to_dataframe().itertuples():
        assert "".join(sorted(row.leaves)) == row.old_label


@pytest.mark.parametrize("outgroup", [["a", "e"], ["a", "b", "c", "d"]])
def test_an_outgroup_can_join_a_polytomy(chars, outgroup):
    tree = tree_of("((a,b,(c,d),e),f,g);")
    support = dc.branch_support(tree, chars, "JC", outgroup=outgroup, bootstrap=9, rng=1)
    assert outgroup in map(below, support.tree.seed_node.child_nodes())
    assert sorted(map(sorted, support.clades)) == [["c", "d"], ["f", "g"]]
    score = dc.score(support.tree, chars, "JC")
    assert score.log_likelihood == pytest.approx(support.fits[0].log_likelihood)


def test_an_outgroup_that_is_no_clade_loses_no_work(chars):
    message = "'e', 'c' is not a clade of this tree: .* also has 'd'. .* rooted on 'e' alone"
    with pytest.warns(dc.InputWarning, match=message):
        best = dc.search(None, chars, "JC", outgroup=["e", "c"], rng=1)
    with pytest.warns(dc.InputWarning, match=message):
        support = dc.branch_support(best.tree, chars, "JC", outgroup=["e", "c"], bootstrap=9, rng=1)
    assert "not a clade" in str(best) and support.outgroup == ("e",)
    for tree in (best.tree, support.tree, *support.replicates[0].trees()):
        assert ["e"] in map(below, tree.seed_node.child_nodes())


@pytest.mark.parametrize(
    ("outgroup", "message"), [("h", "names 'h'"), (list("abcdefg"), "not all"), ([], "some of")]
)
def test_a_wrong_outgroup_is_refused_before_the_search(chars, outgroup, message, monkeypatch):
    monkeypatch.delattr("dendropy_cir.trees.search.run.Searcher")
    with pytest.raises(dc.InputError, match=message):
        dc.search(None, chars, "JC", outgroup=outgroup)


def test_a_numbered_taxon_in_a_file_is_never_taken_for_a_count(tmp_path):
    path, leaves = tmp_path / "outgroup.txt", [str(number) for number in range(1, 13)]
    path.write_text("3\n12\n")
    assert listed_taxa(path, leaves) == ("3", "12")
    path.write_text("1\n12\n")
    with pytest.raises(dc.InputError, match="a taxon or the number of taxa"):
        listed_taxa(path, leaves)
