"""Random foregrounds, their p-values, and the scan for a stretch."""

import numpy as np
import pytest
from scipy import optimize, stats

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.genes.foreground import foreground_of
from dendropy_cir.genes.paths.foreground import factors_on, like_foregrounds, pooled_p_values
from dendropy_cir.genes.paths.shared import Shared
from dendropy_cir.genes.paths.stretches import crowded_stretch
from tests.genes.test_paths import pruned_genes
from tests.support.twins import random_tree, tree_of

CHERRIES = (
    "(" + ",".join(f"((a{n}:.1,b{n}:.1):.1,(c{n}:.1,d{n}:.1):.1):.1" for n in range(4)) + ");"
)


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


def test_random_foregrounds_have_the_shape_of_the_real_one_and_go_everywhere():
    tree = tree_of(CHERRIES)
    (gene,), _ = pruned_genes(tree, [dc.simulate(tree, "JC", 50, rng=1)], "JC")
    chosen = foreground_of(tree, encode_tree(tree), ["a0", "b0", "c2"])[1]
    sets = like_foregrounds(gene, chosen, 2000, np.random.default_rng(1))
    assert np.flatnonzero(sets[0, :16]).tolist() == [0, 1, 10]
    assert set(sets[:, :16].sum(axis=1)) == {3} and set(sets.sum(axis=1)) == {4}
    for own in sets[:50]:
        (stem,) = np.flatnonzero(own[16:])
        assert own[gene.joins[stem]].all()
    assert sets[1:, :16].mean(axis=0) == pytest.approx(3 / 16, abs=0.04)


@pytest.mark.parametrize("factor", [0.4, 1.0, 4.0])
def test_the_factor_and_its_gain_are_those_of_a_full_optimisation(factor):
    tree = random_tree(12, seed=1)
    arrays = encode_tree(tree)
    fast = np.isin(np.arange(len(arrays.parents)), arrays.leaves[[0, 4, 9]])
    chars = dc.simulate(copy_tree(tree, arrays.lengths * factor**fast), "JC", 600, rng=1)
    (gene,), lengths = pruned_genes(tree, [chars], "JC")
    shared = Shared(4.0, 10.0, lengths, np.ones(1))
    sets = np.isin(np.arange(len(gene.usual)), [0, 4, 9])[None]
    counts = gene.counts_at(gene.usual * factor ** sets[0])

    def loss(logs):
        speeds = np.exp(logs[0] + logs[1:].sum() * sets[0])
        return -shared.posterior(gene, speeds, counts).log_likelihood

    null, full = (optimize.minimize(loss, np.zeros(n), method="Nelder-Mead") for n in (1, 2))
    (found,), (root,) = factors_on(gene, shared, np.exp(null.x[0]), counts, sets, True)
    assert np.log(found) == pytest.approx(full.x[1], abs=0.06)
    assert root == pytest.approx(np.sign(full.x[1]) * np.sqrt(2 * (null.fun - full.fun)), abs=0.1)


def test_pooled_p_values_are_uniform_though_genes_differ_and_tails_are_heavy():
    rng = np.random.default_rng(1)
    roots = rng.standard_t(5, (4000, 51)) * rng.uniform(1, 3, (4000, 1))
    p_values = pooled_p_values(roots)
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert (p_values < 0.01).mean() == pytest.approx(0.01, abs=0.004)


def test_a_p_value_can_lie_far_below_one_over_the_draws_and_is_never_below_the_normals():
    roots = np.random.default_rng(1).normal(size=(3, 501))
    roots[:, 0] = 5, -7, 9
    p_values = pooled_p_values(roots)
    assert p_values[2] < p_values[1] < p_values[0] < 1e-3 and p_values[2] < 1e-6
    assert (p_values > 2 * stats.norm.sf([5, 7, 9])).all()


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
