"""The ways to name a foreground, and the scan for a stretch."""

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.genes.foreground import foreground_of
from dendropy_cir.genes.paths.stretches import crowded_stretch, shared_stretch
from tests.support.twins import tree_of


def chosen_names(tree, given):
    tree, chosen = foreground_of(tree, encode_tree(tree, for_fitting=True), given)
    nodes = (node for node, it in zip(tree.postorder_node_iter(), chosen, strict=True) if it)
    return {"".join(leaf.taxon.label for leaf in node.leaf_iter()) for node in nodes}


@pytest.mark.parametrize(
    ("newick", "given", "wanted"),
    [
        ("(((a,b),c),(d,e));", ["a", "b", "d"], {"a", "b", "ab", "d"}),
        ("(((a,b),c),(d,e));", "c", {"c"}),
        ("(((a,b),c),(d,e));", "c, d", {"c", "d"}),
        ("(((a#1:1,b),c),(d,e#1));", True, {"a", "e"}),
        ("(((a{Test},b){Test},c),(d,e));", True, {"a", "ab"}),
        ("(((a{Test}:1,b:1):1{Ref},c:1):1,(d:1,e:1{Ref}):1);", "{Ref}", {"ab", "e"}),
        ("(((a #1,b)#1:0.1,c #2),(d,e));", "#1", {"a", "ab"}),
        ("(((a,b #2),c) $1,(d,e));", ["#1"], {"a", "c", "ab", "abc"}),
        ("(((a,b)'#1',c),(d,e));", True, {"ab"}),
    ],
)
def test_the_foreground_is_by_taxa_or_by_marks(newick, given, wanted):
    assert chosen_names(tree_of(newick), given) == wanted


@pytest.mark.parametrize(
    ("newick", "given", "message"),
    [
        ("((aa,b),c,d);", ["aaa"], "names 'aaa', which is not in the tree .nearest: 'aa'"),
        ("((a,b),c,d);", list("abcd"), "and not all"),
        ("((a,b),c,d);", [], "names no taxon"),
        ("((a,b),c,d);", True, "no branch marked"),
        ("((a{X},b),c{Y},d);", True, r"marks are '\{X\}', '\{Y\}'"),
        ("((a{X},b),c,d);", "#1", "marks are"),
    ],
)
def test_a_foreground_that_cannot_be_tested_is_refused(newick, given, message):
    with pytest.raises(dc.InputError, match=message):
        chosen_names(tree_of(newick), given)


@pytest.mark.parametrize(
    "text", ["((e,d),((b{X},a){X},c));", "((e:0,d:0):0,((b:1,a:0):1,c:0):0);", "(((a,b#1)#1,c),d);"]
)
def test_a_file_may_hold_another_tree_with_marks_or_with_lengths_of_0_and_1(text, tmp_path):
    (tmp_path / "tree").write_text(text)
    assert chosen_names(tree_of("(((a,b),c),(d,e));"), tmp_path / "tree") == {"b", "ab"}


def test_a_stretch_is_found_where_changes_crowd_and_seldom_by_chance():
    rng = np.random.default_rng(1)
    rates = rng.gamma(2, 0.5, 500) * np.repeat([0.2, 1.8], 250)

    def changes(length):
        return 1.0 * rng.poisson(length * rates)

    by_chance = [crowded_stretch(changes(0.1), changes(0.3)) for _ in range(300)]
    assert sum(found is not None for found in by_chance) <= 3
    own = changes(0.06)
    own[100:130] = rng.random(30) < 0.7
    found = crowded_stretch(own, changes(1))
    assert (found.start, found.stop) == pytest.approx((100, 130), abs=10)


def test_three_sites_are_no_stretch():
    changes, others = np.zeros(2000), np.ones(2000)
    changes[[100, 900, 1500, 1900]], changes[500:503] = 1, 3
    assert crowded_stretch(changes, others) is None
    changes[503:506] = 1
    assert crowded_stretch(changes, others) == slice(500, 506)


def test_a_stretch_that_is_known_from_another_branch_needs_less_evidence():
    others, changes = np.ones(200), np.zeros(200)
    changes[0:90:5], changes[100:200:15] = 1, 1
    assert crowded_stretch(changes, others) is None
    assert shared_stretch(changes, others, [slice(120, 190), slice(0, 90)]) == slice(0, 90)
    assert shared_stretch(np.tile([1.0, 0, 0, 0], 50), others, [slice(0, 90)]) is None
