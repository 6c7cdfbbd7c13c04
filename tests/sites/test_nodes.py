"""Site rates and ancestral states against direct integration."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.linalg import expm

import dendropy_cir as dc
from tests.likelihood.test_pruning import CHAINS
from tests.support.twins import (
    AWKWARD_TREES,
    GTR,
    HKY,
    chars_of,
    dense_site_likelihoods,
    example,
    random_rows,
    random_tree,
    tree_of,
)


def weighted(tree, rows, chain, target, factor):
    """The posterior mean of a function of (rate, state) at one node."""

    def visit(node, partial, joint):
        return partial * factor[:, None] if node is target else partial

    plain = dense_site_likelihoods(tree, rows, GTR, *chain)
    return dense_site_likelihoods(tree, rows, GTR, *chain, visit) / plain


def along_branch(tree, rows, chain, target):
    """Gauss-Legendre on the posterior mean rate at points of the branch."""
    rates = np.repeat(chain[0], 4)[:, None]
    points, shares = np.polynomial.legendre.leggauss(12)
    length, total = target.edge.length, 0
    for point, share in zip((points + 1) / 2 * length, shares / 2, strict=True):

        def visit(node, partial, joint, point=point):
            return rates * (expm(joint * point) @ partial) if node is target else partial

        target.edge.length = length - point
        total = total + share * dense_site_likelihoods(tree, rows, GTR, *chain, visit)
    target.edge.length = length
    return total / dense_site_likelihoods(tree, rows, GTR, *chain)


@pytest.mark.slow
@pytest.mark.parametrize("newick", AWKWARD_TREES[2:4])
@pytest.mark.parametrize("suffix", ["+I{0.25}+G3{0.6}", "+COV{0.7,0.2}", "+I{0.25}+GAL3{0.6,0.9}"])
def test_finite_chains_match_the_dense_twin(newick, suffix):
    tree, chain = tree_of(newick), CHAINS[suffix]
    rows = random_rows(tree, 15, seed=1)
    rates = dc.site_rates(tree, chars_of(rows), GTR + suffix)
    factor = np.repeat(chain[0], 4)
    for row, node in enumerate(rates.nodes):
        mean, square = (weighted(tree, rows, chain, node, factor**power) for power in (1, 2))
        np.testing.assert_allclose(rates.node_mean[row], mean, atol=1e-6)
        np.testing.assert_allclose(rates.node_sd[row] ** 2, square - mean**2, atol=1e-6)
    for along, edge in zip(rates.mean, rates.edges, strict=True):
        np.testing.assert_allclose(
            along, along_branch(tree, rows, chain, edge.head_node), atol=1e-6
        )
    moving = dense_site_likelihoods(tree, rows, GTR, *chain)
    frozen = dense_site_likelihoods(tree, rows, GTR, chain[0], chain[1], 0 * chain[2])
    np.testing.assert_allclose(rates.gain, np.log(moving / frozen), atol=1e-6)

    ancestors = dc.ancestral_states(tree, chars_of(rows), GTR + suffix)
    for shares, node in zip(ancestors.probabilities, ancestors.nodes, strict=True):
        for state, indicator in enumerate(np.tile(np.eye(4), len(chain[0]))):
            expected = weighted(tree, rows, chain, node, indicator)
            np.testing.assert_allclose(shares[:, state], expected, atol=1e-6)


@pytest.mark.slow
def test_cir_matches_direct_integration_on_three_leaves():
    alpha, b, lengths, column = 0.8, 0.7, (0.2, 0.5, 0.9), (0, 0, 3)
    process, system = dc.CIRProcess(alpha, b), dc.Model.parse(HKY).substitution.eigensystem()

    def integral(power=0, tilt=0.0, states=slice(None)):
        """E[root rate ** power * exp(tilt * integrated rate to c) * likelihood]."""

        def at(rate):
            joint = system.frequencies.copy()
            for length, state, extra in zip(lengths, column, (0, 0, tilt), strict=True):
                decays = process.mgf(system.values + extra, length, start=rate)
                joint *= system.right @ (decays * system.left[:, state])
            return (
                rate**power * np.sum(joint[states]) * stats.gamma.pdf(rate, alpha, scale=1 / alpha)
            )

        return integrate.quad(at, 0, 60, epsabs=0, epsrel=1e-10)[0]

    tree, chars = tree_of("(a:0.2,b:0.5,c:0.9);"), chars_of({"a": "A", "b": "A", "c": "T"})
    rates = dc.site_rates(tree, chars, f"{HKY}+CIR{{{alpha},{b}}}")
    total = integral()
    mean = integral(1) / total
    assert rates.node_mean[-1, 0] == pytest.approx(mean, rel=1e-6)
    assert rates.node_sd[-1, 0] == pytest.approx(np.sqrt(integral(2) / total - mean**2), rel=1e-6)
    gradient = (3 * total - 4 * integral(tilt=-1e-4) + integral(tilt=-2e-4)) / 2e-4
    assert rates.mean[2, 0] == pytest.approx(gradient / total / 0.9, rel=1e-5)
    ancestors = dc.ancestral_states(tree, chars, rates.model)
    assert ancestors.probabilities[0, 0, 0] == pytest.approx(integral(states=0) / total, rel=1e-6)


def test_cir_tracks_true_rates_better_than_gamma():
    tree, model = random_tree(40, seed=1, mean_length=0.15), HKY + "+CIR{0.5,0.5}"
    chars, truth = dc.simulate(tree, model, 400, rng=2, return_rates=True)
    cir, gamma = (dc.site_rates(tree, chars, m) for m in (model, HKY + "+GC{0.5}"))
    squared = np.mean((cir.node_mean - truth) ** 2)
    assert squared < 0.8 * np.mean((gamma.node_mean - truth) ** 2)
    assert np.mean(cir.node_sd**2) == pytest.approx(squared, rel=0.15)
    assert not gamma.gain.any()


@pytest.mark.parametrize("rates", ["+G4{0.3}", "+GAL4{0.3,0.2}"])
def test_large_trees_do_not_underflow(rates):
    tree = random_tree(1500, seed=3, mean_length=0.2)
    chars, truth = dc.simulate(tree, HKY + rates, 8, rng=4, return_rates=True)
    result = dc.site_rates(tree, chars, HKY + rates)
    np.testing.assert_allclose(result.node_mean.mean(axis=0), truth.mean(axis=0), atol=0.2)


def test_a_huge_polytomy_does_not_lose_its_majority_state():
    column = "C" * 200 + "A" * 230
    tree = tree_of("(" + ",".join(f"t{i}:1e-4" for i in range(len(column))) + ");")
    chars = chars_of({f"t{i}": base for i, base in enumerate(column)})
    result = dc.ancestral_states(tree, chars, "JC+G4{1}")
    np.testing.assert_allclose(result.probabilities[0, 0], [1, 0, 0, 0], atol=1e-12)


def test_ranking_and_annotations():
    tree, chars = example()
    before = tree.as_string("nexus")
    rates = dc.site_rates(tree, chars, HKY + "+CIR{0.5,0.5}")
    assert rates.mean.shape == (len(rates.edges), 1000)
    assert (np.diff(rates.gain[rates.ranking - 1]) <= 0).all()
    lnl = [dc.score(tree, chars, f"{HKY}+CIR{{0.5,{b}}}").log_likelihood for b in (0.5, 0)]
    assert rates.gain.sum() == pytest.approx(lnl[0] - lnl[1], abs=2e-3)
    first = next(rates.annotated_tree([7]).postorder_node_iter())
    assert first.annotations.get_value("rate_7") == pytest.approx(rates.mean[0, 6], rel=1e-5)
    assert tree.as_string("nexus") == before
    again = dc.site_rates(rates.annotated_tree([7]), chars, "JC").annotated_tree([7])
    assert next(again.postorder_node_iter()).annotations.get_value("rate_7") == pytest.approx(1)
    with pytest.raises(dc.InputError, match=r"site 0 .* 1 to 1000"):
        rates.annotated_tree([0])


def test_node_names_are_distinct_and_keep_real_labels():
    tree = tree_of("((Node1:1,b:1)Apes:1,(c:1,d:1)95:1,(e:1,f:1)95:1);")
    result = dc.ancestral_states(tree, chars_of(random_rows(tree, 3, seed=1)), "JC")
    assert result.names == ("Apes", "Node3", "Node4", "Node1x")
    assert [node.label for node in result.tree.postorder_internal_node_iter()] == list(result.names)


def test_an_impossible_site_has_no_posterior():
    with pytest.raises(dc.InputError, match="site 2"):
        dc.site_rates(tree_of("(a:0,b:0);"), chars_of({"a": "AA", "b": "AC"}), "JC+CIR{1,1}")
