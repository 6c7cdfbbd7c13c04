"""The rate contrast against its definition and a simulation, and its interval against a search."""

import itertools

import numpy as np
import pytest
from scipy import optimize

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.fitting.contrast import rate_contrast
from dendropy_cir.likelihood.topology import topology_of
from tests.support.twins import HKY, example, random_tree, tree_of


def contrast(tree, model):
    arrays = encode_tree(tree)
    topology = topology_of(arrays)
    return rate_contrast(dc.Model.parse(model), topology, topology.lengths(arrays.lengths))


def by_pairs(tree, alpha, speed):
    """The squared contrast of one class, summed over all pairs of branches."""
    nodes = [node for node in tree if node.parent_node]
    paths = {node: {node, *node.ancestor_iter()} - {tree.seed_node} for node in nodes}

    def length(branches):
        return sum(node.edge.length for node in branches)

    def halves(cut):
        below = set(cut.preorder_iter())
        return below - {cut}, set(nodes) - below

    def mean(first, second):
        sums = np.zeros(2)
        for s, t in itertools.product(first, second):
            if s is not t:
                gap = length((paths[s] ^ paths[t]) - {s, t})
                spans = np.expm1(-speed * s.edge.length) * np.expm1(-speed * t.edge.length)
                sums += spans * np.exp(-speed * gap) / speed**2, s.edge.length * t.edge.length
        return sums[0] / sums[1]

    a, b = max(map(halves, nodes), key=lambda sides: min(map(length, sides)))
    return max(mean(a, a) + mean(b, b) - 2 * mean(a, b), 0) / alpha


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_it_is_the_sum_over_pairs_of_branches(seed):
    tree = random_tree(11, seed, mean_length=0.2)
    expected = 0.75 * by_pairs(tree, 0.6, 0.9 * 0.4) + 0.25 * by_pairs(tree, 0.6, 0.9 * 2.8)
    found = contrast(tree, "JC+R2{0.75,0.4,0.25,2.8}+CIR{0.6,0.7}+JUMP{0.2}")
    assert found == pytest.approx(np.sqrt(expected), rel=1e-9)


@pytest.mark.parametrize("rates", ["+CIR{2,0.8}", "+COV{1,2}", "+GAL4{1,0.8}"])
def test_on_short_branches_it_is_the_difference_between_simulated_halves(rates):
    tree = tree_of("((a:0.001,b:0.001):0.6,c:0.001,d:0.001);")
    _, true = dc.simulate(tree, "JC" + rates, 100_000, rng=1, return_rates=True)
    expected = np.sqrt(np.mean((true[2] - true[-1]) ** 2))
    assert contrast(tree, "JC" + rates) == pytest.approx(expected, rel=0.02)


def test_neither_lasting_rates_nor_bursts_nor_the_root_count():
    tree = random_tree(9, seed=1)
    assert contrast(tree, "JC+I{0.2}+G4{1}") == contrast(tree, "JC+CIR{1,0}") == 0
    assert contrast(tree, "JC+CIR{0.02,900}") < 0.1 < contrast(tree, "JC+CIR{1,1}")
    before = contrast(tree, "JC+CIR{1,1}")
    edge = tree.leaf_nodes()[3].edge
    tree.reroot_at_edge(edge, edge.length / 3, 2 * edge.length / 3)
    assert contrast(tree, "JC+CIR{1,1}") == pytest.approx(before)


def test_a_tree_without_halves_has_none_and_no_firm_verdict():
    tree = tree_of("(a:0.5,b:0.5,c:0.5);")
    chars = dc.simulate(tree, "JC+CIR{0.3,1}", 200, rng=1)
    result = dc.compare(tree, chars, ["JC+R2{0.5,0.5,0.5,1.5}+CIR"], branch_lengths="fixed")
    test = result.heterotachy
    assert (test.rate_contrast, test.rate_contrast_interval, test.weak) == (None, None, True)
    assert "too small" in result.verdict


def test_the_ends_of_the_interval_lie_1_92_below_the_top():
    tree, start = random_tree(14, seed=3, mean_length=0.2), "JC+R2{0.5,0.4,0.5,1.6}+CIR"
    chars = dc.simulate(tree, start + "{0.8,0.3}", 1500, rng=1)
    test = dc.compare(tree, chars, [start], branch_lengths="fixed").heterotachy
    likelihood, b = dc.TreeLikelihood(tree, chars), test.fit.model.parameters["b"]

    def loss(b, wanted):
        alpha = (contrast(tree, f"{start}{{1,{b}}}") / wanted) ** 2
        return -likelihood.score(f"{start}{{{alpha},{b}}}").log_likelihood

    interval = test.rate_contrast_interval
    assert interval.lower < test.rate_contrast < interval.upper
    for end in (interval.lower, interval.upper):
        best = optimize.minimize_scalar(
            loss, bounds=(b / 3, 3 * b), args=(end,), options={"xatol": 1e-3}
        )
        assert test.fit.log_likelihood + best.fun == pytest.approx(1.92, abs=0.15)


@pytest.mark.slow
def test_with_fitted_classes_the_interval_takes_in_every_fit_within_3_of_the_top():
    tree = random_tree(12, seed=3, mean_length=0.2)
    chars = dc.simulate(tree, HKY + "+CIR{0.5,0.6}", 1500, rng=1)
    test = dc.compare(tree, chars, [HKY + "+BURST{0}+CIR"], branch_lengths="fixed").heterotachy
    interval, drops = test.rate_contrast_interval, {}
    for b in np.arange(0.3, 1, 0.04).tolist():
        held = dc.fit(tree, chars, f"{HKY}+CIR{{?,{b}}}", branch_lengths="fixed")
        drops[held.rate_contrast] = test.fit.log_likelihood - held.log_likelihood
    assert any(1.92 < drop < 3 for drop in drops.values())
    assert all(interval.lower < size < interval.upper for size, drop in drops.items() if drop < 3)
    assert interval.lower > min(drops)


@pytest.mark.slow
def test_a_lesser_maximum_of_the_same_contrast_does_not_cut_the_interval(monkeypatch):
    def interval():
        return dc.compare(*example(), ["GTR+R3+CIR"]).heterotachy.rate_contrast_interval

    found = interval()
    monkeypatch.setattr("dendropy_cir.fitting.fitter.Fitter.lesser_optima", lambda *_: [])
    alone = interval()
    assert len(found.profile) > len(alone.profile)
    assert found.lower <= alone.lower + 0.002 and found.upper >= alone.upper - 0.002
