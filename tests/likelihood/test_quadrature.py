"""Quadrature against the closed form, direct integration and its own last resort."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.linalg import expm

import dendropy_cir as dc
from dendropy_cir.likelihood.classes import classes_of
from dendropy_cir.likelihood.quadrature import birth_death
from dendropy_cir.likelihood.quadrature import refinement as quadrature
from dendropy_cir.models.rates.chain import Diffusion
from dendropy_cir.models.rates.grids import Grid, chain_on
from tests.likelihood.test_pruning import jc_star
from tests.support.twins import (
    AWKWARD_TREES,
    GTR,
    HKY,
    chars_of,
    prepare,
    random_rows,
    random_tree,
    tree_of,
)


@pytest.mark.parametrize("alpha", [0.02, 0.3, 1, 40, 1000, 1e7])
def test_the_chain_has_the_moments_of_the_process(alpha):
    chain = chain_on(Grid(32, 1e-25, 2.0), Diffusion(alpha, 0.7))
    deviations = chain.rates - 1
    assert chain.weights.sum() == pytest.approx(1, abs=1e-12)
    assert chain.weights @ chain.rates == pytest.approx(1, abs=1e-9)
    covariance = (chain.weights * deviations) @ expm(1.5 * chain.generator) @ deviations
    assert covariance == pytest.approx(np.exp(-0.7 * 1.5) / alpha, rel=1e-6)


@pytest.mark.parametrize("newick", [AWKWARD_TREES[i] for i in (0, 1, 2, 4)])
@pytest.mark.parametrize(
    "rates",
    ["CIR{0.5,1}", "CIR{0.02,0.1}", "CIR{1000,3}", "CIR{0.3,1000}", "I{0.3}+CIR{2,0.2}", "GC{0.2}"],
)
def test_matches_the_closed_form_within_its_own_error(newick, rates):
    tree = tree_of(newick)
    chars = chars_of(random_rows(tree, 50, seed=1))
    exact = dc.score(tree, chars, f"{HKY}+{rates}", method="exact")
    result = dc.score(tree, chars, f"{HKY}+{rates}", method="quadrature")
    assert (exact.method, result.method) == ("exact", "quadrature")
    missed = abs(result.site_log_likelihoods - exact.site_log_likelihoods).sum()
    assert missed <= result.error + exact.error + 1e-8
    assert result.error <= 1e-3


@pytest.mark.parametrize("rates", ["+CIR{0.5,1}", "+I{0.2}+CIR{0.8,0.3}"])
def test_monte_carlo_agrees_on_a_larger_tree(rates):
    tree = random_tree(9, seed=1)
    chars = dc.simulate(tree, GTR + rates, 100, rng=2)
    sampled = dc.score(tree, chars, GTR + rates, method="monte-carlo", n_samples=4096, rng=3)
    settled = dc.score(tree, chars, GTR + rates)
    assert (sampled.method, settled.method) == ("monte-carlo", "quadrature")
    assert abs(sampled.log_likelihood - settled.log_likelihood) < 4 * sampled.error < 0.5


def star(n_same, n_other, length):
    column = "CGT" * n_other + "A" * n_same
    tree = tree_of("(" + ",".join(f"t{i}:{length}" for i in range(len(column))) + ");")
    return tree, chars_of({f"t{i}": base for i, base in enumerate(column)})


FAR_IN_THE_TAILS = [(30, 25, 1e-4, 0.5), (40, 30, 1e-3, 50), (400, 0, 2, 100), (300, 40, 0.1, 0.3)]


@pytest.mark.slow
@pytest.mark.parametrize(("n_same", "n_other", "length", "alpha"), FAR_IN_THE_TAILS)
def test_continuous_gamma_far_in_the_tails(n_same, n_other, length, alpha):
    log_rates = np.linspace(-40, 8, 200001)
    rates = np.exp(log_rates)
    heights = stats.gamma.logpdf(rates, alpha, scale=1 / alpha) + log_rates
    heights += jc_star(n_same, n_other, length, rates)
    expected = special.logsumexp(heights) + np.log(log_rates[1] - log_rates[0])
    result = dc.score(*star(n_same, n_other, length), f"JC+GC{{{alpha}}}")
    assert abs(result.log_likelihood - expected) <= result.error + 1e-7 < 1.1e-3


def cir_on_a_star(n_same, n_other, length, alpha):
    """Only the root's rate is left to integrate."""
    process = dc.CIRProcess(alpha, 0.05)

    def height(log_rate):
        rate = np.exp(log_rate)
        effective = -0.75 * np.log(process.mgf(-4 / 3, length, start=rate)) / length
        prior = stats.gamma.logpdf(rate, alpha, scale=1 / alpha) + log_rate
        return prior + jc_star(n_same, n_other, length, effective)

    log_rates = np.linspace(-40, 5.5, 100001)
    heights = height(log_rates)
    return np.log(integrate.trapezoid(np.exp(heights - heights.max()), log_rates)) + heights.max()


@pytest.mark.slow
@pytest.mark.parametrize("case", [*FAR_IN_THE_TAILS[:2], (400, 0, 0.5, 100), (300, 40, 0.1, 0.3)])
def test_cir_far_in_the_tails(case):
    result = dc.score(*star(*case[:3]), f"JC+CIR{{{case[3]},0.05}}")
    assert abs(result.log_likelihood - cir_on_a_star(*case)) <= result.error + 1e-7 < 1.1e-3


@pytest.mark.slow
def test_a_site_beyond_every_grid_is_reported_with_an_honest_error():
    with pytest.warns(dc.AccuracyWarning, match="did not settle.*site 1"):
        result = dc.score(*star(400, 0, 2), "JC+CIR{100,0.05}")
    assert abs(result.log_likelihood - cir_on_a_star(400, 0, 2, 100)) <= result.error < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "distribution",
    [(0.05, 0.3), (0.5, 1), (30, 0.1), (0.7, 200), (0.5, 0), (0.7, 0.5, 2), (0.5, 0, 1)],
)
def test_the_birth_death_chain_agrees_with_the_spectral_one(distribution):
    tree, distribution = tree_of(AWKWARD_TREES[3]), Diffusion(*distribution)
    problem = prepare(tree, chars_of(random_rows(tree, 12, seed=1)))
    model = dc.Model.parse(GTR).with_rates(
        dc.CIR(distribution.alpha, distribution.b, nu=distribution.nu)
    )
    (part,), lengths = problem.partitions, problem.topology.lengths(problem.tree.lengths)
    values, errors = birth_death.extrapolated_log_likelihoods(
        part, part.everything, model.substitution.eigensystem(), distribution, lengths, 2e-3
    )
    (spectral,) = quadrature.refine(problem, classes_of(model, lengths), 1e-6)
    assert errors.max() <= 2e-3
    assert (abs(values - spectral.values) <= errors + 1e-5).all()


def test_limits_of_b():
    tree = random_tree(12, seed=3)
    chars = dc.simulate(tree, HKY + "+G4{0.5}", 200, rng=4)

    def lnl(rates):
        return dc.score(tree, chars, HKY + rates).log_likelihood

    assert lnl("+CIR{0.5,0}") == lnl("+GC{0.5}")
    assert lnl("+CIR{0.5,1e-8}") == pytest.approx(lnl("+GC{0.5}"), abs=1e-4)
    assert lnl("+G256{0.5}") == pytest.approx(lnl("+GC{0.5}"), abs=0.1)
    assert lnl("+CIR{0.5,1e7}") == pytest.approx(lnl(""), abs=2e-3)
    assert abs(lnl("") - lnl("+GC{0.5}")) > 20


def test_a_tolerance_out_of_reach_brings_a_warning():
    tree = random_tree(12, seed=3)
    chars = dc.simulate(tree, HKY + "+G4{0.5}", 20, rng=4)
    with pytest.warns(dc.AccuracyWarning, match="did not settle.*site"):
        result = dc.score(tree, chars, HKY + "+CIR{0.5,1}", tolerance=1e-17)
    assert 1e-17 < result.error < 1e-7


def test_one_grid_skips_the_error_and_never_returns_nan():
    tree = random_tree(200, seed=5)
    likelihood = dc.TreeLikelihood(tree, dc.simulate(tree, HKY + "+CIR{0.5,0.1}", 300, rng=6))
    fine = likelihood.score(HKY + "+CIR{0.5,0.1}", n_rates=48)
    assert fine.error is None
    assert fine.log_likelihood == pytest.approx(
        likelihood.score(HKY + "+CIR{0.5,0.1}").log_likelihood, abs=1e-3
    )
    with pytest.warns(dc.AccuracyWarning, match="8 rates are too few"):
        coarse = likelihood.score(HKY + "+CIR{0.5,0.01}", n_rates=8)
    assert np.isfinite(coarse.site_log_likelihoods).all()
