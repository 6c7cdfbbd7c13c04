"""The prior alone: calibration densities, their quantiles, and the priors of the other ages."""

import numpy as np
import pytest
from scipy import integrate, stats

import dendropy_cir as dc
from dendropy_cir.dating.clock.quantiles import quantiles_of
from dendropy_cir.formats.calibrations import parse_age_density
from tests.support.clocks import (
    MANY,
    QUICK,
    assert_same_distribution,
    birth_death_prior,
    oldest_of,
    soft_bounds,
    tree_of,
)

PROBABILITIES = np.array([1e-4, 0.01, 0.025, 0.3, 0.7, 0.975, 0.999])


def skew_t(age):
    z = (age - 0.48) / 0.06
    return 2 / 0.06 * stats.t.pdf(z, 5) * stats.t.cdf(-0.98 * z * np.sqrt(6 / (5 + z * z)), 6)


def two_skew_normals(age):
    first, second = stats.skewnorm(-3400, 0.65, 0.0365), stats.skewnorm(11409, 0.6502, 0.1375)
    return 0.698 * first.pdf(age) + 0.302 * second.pdf(age)


@pytest.mark.parametrize(
    ("text", "pdf"),
    [
        ("G(36,36.9)", stats.gamma(36, scale=1 / 36.9).pdf),
        ("SN(0.5,0.2,4)", stats.skewnorm(4, 0.5, 0.2).pdf),
        ("ST(0.48,0.06,-0.98,5)", skew_t),
        ("S2N(0.698,0.65,0.0365,-3400,0.6502,0.1375,11409)", two_skew_normals),
        ("B(0.3,0.9,0,0)", stats.uniform(0.3, 0.6).pdf),
    ],
)
def test_densities_and_their_quantiles_against_scipy(text, pdf):
    density, ages = parse_age_density(text), np.linspace(0.2, 1.4, 41) + 1e-4
    assert np.exp(density.log_density(ages)) == pytest.approx(pdf(ages), rel=1e-8, abs=1e-100)
    grid = np.linspace(0, 6, 120_001)
    below = integrate.cumulative_trapezoid(pdf(grid), grid, initial=0)
    found = np.interp(quantiles_of(density, PROBABILITIES), grid, below / below[-1])
    assert found == pytest.approx(PROBABILITIES, abs=2e-4)


@pytest.mark.parametrize(
    ("text", "below", "above"),
    [("B(6,8)", 0.025, 0.025), ("B(6,8,0.001,0.2)", 0.001, 0.2), ("L(6,0.2,0.5,0.1)", 0.1, 0)],
)
def test_soft_bounds_have_their_tails(text, below, above):
    density = parse_age_density(text)
    pieces = [
        integrate.quad(lambda age: np.exp(density.log_density(np.array(age))), *ends)[0]
        for ends in ((0, 6), (6, 8), (8, np.inf))
    ]
    assert (pieces[0], sum(pieces)) == pytest.approx((below, 1), rel=1e-5)
    wanted = np.array([below, 1 - above][: 1 + bool(above)])
    assert quantiles_of(density, wanted) == pytest.approx([6, 8][: len(wanted)], rel=1e-4)


@pytest.mark.parametrize("rates", [(1, 1, 0.5), (3, 1, 0.2), (1, 2, 0)])
def test_the_birth_death_prior_against_its_formula(rates):
    tree, direct = birth_death_prior(*rates)
    options = QUICK | {"min_ess": 3000, "clock": "strict", "prior_only": True}
    dates = dc.date(tree, None, priors={"ages": f"birth_death{rates}"}, **options)
    for draws, other, ess in zip(dates.ages.T, direct.T, dates.ess, strict=True):
        assert_same_distribution(draws, other, ess)


def test_the_mixed_clocks_rates_have_the_mean_and_variance_of_both_parts():
    priors = {"depth": 1, "sigma2": 0.2, "alpha": 4, "turnover": 1e-6}
    options = QUICK | {"min_ess": 10_000, "prior_only": True, "priors": priors}
    rates = dc.date(tree_of("((a,b),c);"), None, clock="mixed", **options).branch_rates
    expected = np.full((4, 4), 0.25) + 1.25 * np.expm1(0.2) * np.eye(4)
    assert rates.mean() == pytest.approx(1, abs=0.02)
    assert np.cov(rates.T) == pytest.approx(expected, rel=0.12)


def test_a_calibration_that_its_neighbours_reshape_is_named():
    tree = tree_of("(((a,b)'B(1,100)',c)'B(8,10)',d)'B(20,30)';")
    dates = dc.date(tree, None, prior_only=True, **QUICK)
    assert len(dates.conflicts) == 1 and "prior of 'Node3' is far" in dates.conflicts[0]


def test_the_default_prior_against_direct_simulation():
    tree = tree_of("(((a,b)'B(10,30)',(c,d)),(e,f));")
    priors = {"alpha": "lognormal(1.5,0.4)", "turnover": "gamma(3,1)", "depth": 0.5}
    options = QUICK | {"min_ess": 500, "priors": priors, "root_age": (25, 80)}
    dates, rng = dc.date(tree, None, prior_only=True, **options), np.random.default_rng(1)

    pair, root = soft_bounds(10, 30, MANY, rng), soft_bounds(25, 80, MANY, rng)
    pair, root = pair[pair < root], root[pair < root]
    four = oldest_of(2, pair, root, rng)
    ages = [pair, oldest_of(1, 0 * root, four, rng), four, oldest_of(1, 0 * root, root, rng), root]
    for draws, direct, ess in zip(dates.ages.T, ages, dates.ess, strict=True):
        assert_same_distribution(draws, direct, ess)
    alpha, turnover = rng.lognormal(np.log(1.5), 0.4, 3000), rng.gamma(3, 1, 3000)
    assert_same_distribution(dates.parameters["alpha"], alpha, 500)
    assert_same_distribution(dates.parameters["b"] * dates.ages[:, -1], turnover, 500)
    on_a = []  # the mean rate on the branch to a, whose start has the stationary distribution
    for index in range(600):
        process = dc.CIRProcess(alpha[index], turnover[index] / root[index])
        on_a.append(process.sample_paths(np.linspace(0, pair[index], 12), rng=rng)[0])
    relative = dates.branch_rates[:, 0] / dates.parameters["rate"]
    assert_same_distribution(relative, np.trapezoid(on_a, dx=1 / 11), 500)


def test_the_prior_of_a_free_root_hard_bounds_and_growth():
    tree, rng = tree_of("((((a,b),c)'>10<30',d),e);"), np.random.default_rng(1)
    options = QUICK | {"min_ess": 700, "clock": "strict", "hard_bounds": True}
    dates = dc.date(tree, None, prior_only=True, priors={"growth": 3}, **options)
    three = rng.uniform(10, 30, MANY)
    root = three / rng.random(MANY)

    def between(low, high):
        return stats.truncexpon.rvs(3 * (high - low) / root, low, root / 3, random_state=rng)

    ages = [between(0, three), three, between(three, root), root]
    for draws, direct, ess in zip(dates.ages.T, ages, dates.ess, strict=True):
        assert_same_distribution(draws, direct, ess)
    assert dates.ages[:, 1].min() > 10 and dates.ages[:, 1].max() < 30


@pytest.mark.parametrize("sampled", [0, 0.1])
def test_a_root_without_a_maximum_may_be_far_older_than_the_kernel_can_reach(sampled):
    tree, priors = tree_of("(((a,b)'B(1,3)',c),(d,e));"), {"ages": f"birth_death(3,1,{sampled})"}
    dates = dc.date(tree, None, prior_only=True, priors=priors, min_ess=2000, rng=1)
    assert dates.ages[:, -1].max() > 400 and np.isfinite(dates.branch_rates).all()
    assert (dates.ages[:, 0] < dates.ages[:, 1]).all() and (dates.ages[:, -1] >= dates.ages.T).all()


def test_the_prior_alone_says_how_far_it_leans_to_inherited_rates():
    priors, tree = {"sigma2": 1e-6}, tree_of("(((a,b),c),(d,e));")
    dates = dc.date(tree, None, prior_only=True, clock="mixed", priors=priors, rng=1)
    assert "a prior probability of 1.00" in dates.verdict and "Clock: mixed" in str(dates)
