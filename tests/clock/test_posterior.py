"""The density, its approximation for the likelihood, and what the chains make of them."""

import numpy as np
import pytest
from scipy import optimize, stats

import dendropy_cir as dc
from dendropy_cir.analyses.date.lengths import fitted_lengths
from dendropy_cir.analyses.inputs import Inputs
from dendropy_cir.clock.posterior import Posterior, tree_prior
from dendropy_cir.data.trees.rooting import rooted_copy
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.formats.calibrations import parse_age_density
from dendropy_cir.models.clock_priors import clock_priors
from tests.support.clocks import (
    DATED,
    QUICK,
    assert_same_distribution,
    clock_data,
    oldest_of,
    soft_bounds,
    tree_of,
)

pytestmark = pytest.mark.slow

MANY = 40_000


def prepared(model, clock="cir", ages=None, priors=None, partitions=None):
    inputs = Inputs(clock_data(3, 1500, 2, "HKY{4}+FQ+G4{0.7}"), partitions)
    problem = inputs.problem(rooted_copy(tree_of(DATED)), "free")
    lengths = fitted_lengths(Fitter(problem, FitOptions()), inputs.model(model), clock, Reporter())
    ages = {node: parse_age_density(text) for node, text in (ages or {}).items()}
    prior = tree_prior(problem.tree, ages, clock_priors(priors, clock))
    posterior = Posterior(prior, lengths.expansion.surrogate)
    return posterior, posterior.start(lengths.heights, ages), lengths.expansion


@pytest.mark.parametrize(
    ("clock", "ages", "priors"),
    [
        ("cir", {}, {}),
        ("cir", {2: ">15<25", 9: "L(50)", 5: "G(30,1)"}, {"growth": 2, "b": "gamma(2,50)"}),
        ("cir", {2: "B(15,25,0,0)", 10: "U(120,0)"}, {"rate": 0.002, "alpha": 0.7}),
        ("strict", {6: "<40"}, {"rate": "gamma(2,1000)"}),
    ],
)
def test_the_gradient(clock, ages, priors):
    posterior, start, _ = prepared("JC", clock, ages, priors)
    place = start + np.random.default_rng(1).normal(0, 0.5, len(start))
    steps = 1e-5 * np.eye(len(place))
    slow = [(posterior(place + step)[0] - posterior(place - step)[0]) / 2e-5 for step in steps]
    assert posterior(place)[1] == pytest.approx(slow, rel=1e-4, abs=2e-3)
    tape = posterior._tape
    assert (tape.used < [0.8 * len(tape.values), 0.9 * len(tape.gradients)]).all()


@pytest.mark.parametrize(("model", "partitions"), [("HKY+G4", None), ("K80+G4", "codons")])
def test_the_stand_in_follows_the_likelihood_with_the_models_values_at_their_best(
    model, partitions
):
    expansion = prepared(model, partitions=partitions)[2]
    centre, own = expansion.centre, expansion.surrogate
    rng, misses, drops = np.random.default_rng(1), [], []
    for _ in range(6):
        lengths = centre.lengths * np.exp(rng.normal(0, 0.1) + rng.normal(0, 0.1, len(own.seen)))
        excess = (lengths + own.shifts) * own.sites / own.changes - 1
        residuals = np.sign(excess) * np.sqrt(2 * own.changes * (excess - np.log1p(excess)))
        moved = residuals - own.centre
        approximation = -(residuals @ residuals + moved @ own.coupling @ moved) / 2
        best = optimize.minimize(
            lambda x, at=lengths: tuple(-each for each in centre.gradient(x, at)[:2]),
            centre.coordinates.start,
            jac=True,
        )
        drops.append(centre.point.log_likelihood + best.fun)
        misses += [drops[-1] + approximation, expansion.log_weight(lengths, residuals)]
    assert max(drops) > 5 and (np.abs(misses) < 0.01 + 0.2 * np.repeat(drops, 2)).all()


def test_with_no_data_the_sampler_returns_the_prior():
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


def test_a_strict_clock_on_three_leaves_against_a_grid():
    chars = dc.simulate(tree_of("((a:0.02,b:0.02):0.03,c:0.05);"), "JC", 120, rng=3)
    options = QUICK | {"min_ess": 1000, "clock": "strict", "priors": {"depth": "gamma(2,10)"}}
    dates = dc.date(tree_of("((a,b),c);"), chars, "JC", **options)
    shares, depths = np.meshgrid((np.arange(200) + 0.5) / 200, (np.arange(300) + 0.5) / 1200)

    def chances(length):
        kept = np.exp(-4 / 3 * length)
        return (1 - kept) / 4, kept

    (near, near_same), (far, far_same) = chances(shares * depths), chances((2 - shares) * depths)
    logs = np.zeros(shares.shape)
    for a, b, c in zip(*map(str, chars.sequences()), strict=True):
        logs += np.log(
            sum(
                (near + near_same * (a == x))
                * (near + near_same * (b == x))
                * (far + far_same * (c == x))
                for x in "ACGT"
            )
            / 4
        )
    assert dates.fit.log_likelihood - dates.strict_statistic / 2 == pytest.approx(
        logs.max(), abs=0.01
    )
    weights = (np.exp(logs - logs.max()) * stats.gamma.pdf(depths, 2, scale=0.1)).ravel()
    picks = np.random.default_rng(1).choice(weights.size, MANY, p=weights / weights.sum())
    assert_same_distribution(dates.ages[:, 0], shares.ravel()[picks], 1000)
    assert_same_distribution(dates.parameters["rate"], depths.ravel()[picks], 1000)


def test_a_cir_clock_on_three_leaves_against_weighted_paths():
    truth = tree_of("((a:0.03,b:0.12):0.03,c:0.1);")
    chars, rng = dc.simulate(truth, "JC", 100, rng=3), np.random.default_rng(1)
    options = QUICK | {"min_ess": 800, "priors": {"depth": 0.1, "alpha": 1, "turnover": 2}}
    dates = dc.date(truth, chars, "JC", **options)
    process, shares = dc.CIRProcess(1, 2), rng.random(MANY)

    def along(rates, time):
        total = rates / 2
        for _ in range(20):
            rates = process.sample_transition(time / 20, rates, rng=rng)
            total = total + rates
        return rates, 0.1 * time * (total - rates / 2) / 20

    root = process.sample_stationary(MANY, rng=rng)
    middle, inner = along(root, 1 - shares)
    lengths = [along(middle, shares)[1], along(middle, shares)[1], along(root, 1)[1] + inner]
    kept, logs = np.exp(-4 / 3 * np.array(lengths)), 0
    for site in zip(*map(str, chars.sequences()), strict=True):
        same = np.array(site)[:, None] == np.array(list("ACGT"))
        logs += np.log(((1 - kept[:, None]) / 4 + same[..., None] * kept[:, None]).prod(0).sum(0))
    weights = np.exp(logs - logs.max())
    picks = rng.choice(
        MANY, int(weights.sum() ** 2 / (weights @ weights)), p=weights / weights.sum()
    )
    assert_same_distribution(dates.ages[:, 0], shares[picks], 600)
    assert_same_distribution(dates.branch_rates[:, 1], (lengths[1] / shares)[picks], 600)


def test_the_unit_of_time_does_not_matter():
    states, gradients = [], []
    for unit in (0.01, 1e6):
        ages = {2: f"B({15 * unit},{25 * unit})", 9: f"L({50 * unit})"}
        posterior, start, _ = prepared("JC", ages=ages)
        rng = np.random.default_rng(1)
        place = start + rng.normal(0, 0.5, len(start))
        states.append(posterior.state(place).ages / unit)
        gradients.append(posterior(place)[1])
    assert states[0] == pytest.approx(states[1])
    assert gradients[0] == pytest.approx(gradients[1], rel=1e-4, abs=1e-3)
