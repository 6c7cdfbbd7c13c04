"""The density, and what the chains make of it."""

import io

import numpy as np
import pytest
from scipy import stats

import dendropy_cir as dc
from dendropy_cir.clock.locus import grouped_branches
from dendropy_cir.clock.nuts import Metric
from dendropy_cir.clock.posterior import Posterior, age_prior, packed_clock
from dendropy_cir.clock.sampler import Segment, _transitions
from dendropy_cir.clock.strict import mean_heights
from dendropy_cir.clock.surrogate import Surrogate
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.formats.calibrations import parse_age_density
from dendropy_cir.models.clock_priors import clock_priors
from tests.support.clocks import (
    DATED,
    MANY,
    QUICK,
    assert_same_distribution,
    birth_death_prior,
    tree_of,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dendropy_cir.InputWarning")]


def prepared(clock, ages, priors):
    """A posterior of two loci with made-up likelihoods, and a position. One lacks three taxa."""
    tree, rng, priors = (
        encode_tree(tree_of(DATED)),
        np.random.default_rng(1),
        clock_priors(priors, clock),
    )
    groups, surrogates = [], []
    for present in ([1] * 6, [1, 0, 1, 1, 0, 0]):
        own, count = grouped_branches(tree, np.array(present, dtype=bool))
        centre, powers, slopes = rng.uniform([[-4], [0.1], [-2]], [[-2], [0.5], [2]], (3, count))
        curvature = np.cov(rng.normal(0, 4, (count, 30)))
        groups.append(own)
        sums = np.eye(count) + np.triu(rng.uniform(-1, 1, (count, count)).clip(0), 1)
        centre = np.log(sums @ np.exp(centre))
        surrogates.append(Surrogate(sums, centre, powers, slopes, curvature, None, None, None))
    prior = age_prior(tree, {node: parse_age_density(text) for node, text in ages.items()}, priors)
    packed = packed_clock(priors, groups, surrogates)
    levels = rng.uniform(0.2, 2, packed.levels.shape)
    posterior = Posterior(prior, packed._replace(levels=levels))
    start = posterior.start(mean_heights(tree.parents, np.ones(11)))
    return posterior, start + rng.normal(0, 0.5, len(start))


def constant_sites(tree):
    text = "".join(f">{leaf.taxon.label}\nACGT\n" for leaf in tree.leaf_node_iter())
    return dc.read_alignment(io.StringIO(text))


@pytest.mark.parametrize(
    ("clock", "ages", "priors"),
    [
        ("cir", {}, {}),
        ("cir", {2: ">15<25", 9: "L(50)", 5: "G(30,1)"}, {"growth": 2, "b": "gamma(2,50)"}),
        ("cir", {}, {"alpha": 300, "turnover": 20}),
        (
            "mixed",
            {2: "B(15,25,0,0)", 10: "U(120,0)"},
            {"rate": 0.002, "alpha": 0.7, "ages": "birth_death(0.02,0.01,0.3)"},
        ),
        (
            "independent",
            {2: "ST(20,3,2,5)", 6: "<40"},
            {"rate": "gamma(2,1000,3)", "sigma2": 0.2, "ages": "birth_death(0.02,0.02,0.3)"},
        ),
        ("strict", {6: "<40"}, {"depth": 0.3}),
    ],
)
def test_the_gradient(clock, ages, priors):
    posterior, place = prepared(clock, ages, priors)
    steps = 1e-6 * np.eye(len(place))
    slow = [(posterior(place + step)[0] - posterior(place - step)[0]) / 2e-6 for step in steps]
    assert posterior(place)[1] == pytest.approx(slow, rel=1e-5, abs=1e-5) and np.any(slow)


@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf, 1e9, -1e9])
def test_a_position_beyond_reach_has_no_density(odd):
    ages = {2: "B(15,25,0,0)", 6: "L(20)", 10: "U(120,0)"}
    posterior, place = prepared("mixed", ages, {"ages": "birth_death(0.02,0.01,0.3)"})
    before = posterior(place)[0]
    for at in range(len(place)):
        assert posterior(np.where(np.arange(len(place)) == at, odd, place))[0] < -1e6
    assert posterior(place)[0] == before


@pytest.mark.parametrize("rates", [(1, 1, 0.5), (3, 1, 0.2)])
def test_without_information_the_chains_return_the_birth_death_prior(rates):
    tree, direct = birth_death_prior(*rates)
    options = QUICK | {"min_ess": 2000, "clock": "strict", "max_draws": 20_000}
    priors = {"ages": f"birth_death{rates}", "depth": 1e-5}
    dates = dc.date(tree, constant_sites(tree), "JC", priors=priors, **options)
    for draws, other, ess in zip(dates.ages.T, direct.T, dates.ess, strict=True):
        assert_same_distribution(draws, other, ess)


def test_without_information_the_chains_return_the_default_prior():
    tree = tree_of("((((a,b)'B(10,30)',(c,d))'L(20)',g),(e,f)'SN(30,20,-2)');")
    priors = {"alpha": "gamma(6,2)", "turnover": "gamma(3,1)", "depth": 1e-5, "growth": 2}
    options = QUICK | {"min_ess": 1500, "priors": priors, "clock": "mixed"}
    direct = dc.date(tree, None, prior_only=True, **options | {"min_ess": 10_000})
    dates = dc.date(tree, constant_sites(tree), "JC", **options)
    tables = [
        np.column_stack([each.ages, *each.parameters.values(), each.branch_rates])
        for each in (dates, direct)
    ]
    for draws, other in zip(*map(np.transpose, tables), strict=True):
        assert_same_distribution(draws, other, 1000)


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


def test_two_loci_with_independent_rates_against_weighted_draws():
    """The second locus lacks b, so it sees three branches as one."""
    truth, rng = tree_of("((a:0.03,b:0.12):0.03,c:0.1);"), np.random.default_rng(1)
    a, b, c = map(str, dc.simulate(truth, "JC", 160, rng=3).sequences())
    b, size = b[:80] + "-" * 80, 10 * MANY
    chars = dc.read_alignment(io.StringIO(f">a\n{a}\n>b\n{b}\n>c\n{c}\n"))
    partitions = dc.read_partitions(io.StringIO("DNA, one = 1-80\nDNA, two = 81-160"))
    priors = {"depth": "gamma(4,40,2)", "sigma2": "gamma(2,4)"}
    options = QUICK | {"min_ess": 2000, "priors": priors, "partitions": partitions}
    dates = dc.date(truth, chars, "JC", clock="independent", clock_each=True, **options)

    shares = rng.random(size)
    rates = 2 * rng.gamma(4, 1 / 40, size) * rng.dirichlet([2, 2], size).T
    variances, logs = 2 * rng.gamma(2, 1 / 4, size) * rng.dirichlet([1, 1], size).T, 0
    for rate, sigma2, sites in zip(rates, variances, (range(80), range(80, 160)), strict=True):
        factors = rng.lognormal(-sigma2 / 2, sigma2**0.5, (4, size))
        times = factors * [shares, shares, 1 - shares, np.ones(size)]
        kept = np.exp(-4 / 3 * rate * np.array([times[0], times[1], times[2] + times[3]]))[:, None]
        patterns = np.unique([[a[n], b[n], c[n]] for n in sites], axis=0, return_counts=True)
        for site, count in zip(*patterns, strict=True):
            same, seen = site[:, None] == np.array(list("ACGT")), site != "-"
            logs += count * np.log(((1 - kept) / 4 + same[..., None] * kept)[seen].prod(0).sum(0))
    weights = np.exp(logs - logs.max())
    picks = rng.choice(size, 8000, p=weights / weights.sum())
    assert_same_distribution(dates.ages[:, 0], shares[picks], 2000)
    assert_same_distribution(dates.parameters["rate[two]"], rates[1, picks], 2000)
    assert_same_distribution(dates.parameters["sigma2[one]"], variances[0, picks], 2000)
    on_a = np.average(rate * factors[0], weights=weights)
    assert dates.partition_rates["two"][0] == pytest.approx(on_a, rel=0.06)


def test_the_unit_of_time_does_not_matter():
    states, gradients = [], []
    for unit in (0.01, 1e6):
        ages = {2: f"B({15 * unit},{25 * unit})", 9: f"L({50 * unit})"}
        posterior, place = prepared("mixed", ages, {})
        states.append(posterior.state(place).ages / unit)
        gradients.append(posterior(place)[1])
    assert states[0] == pytest.approx(states[1])
    assert gradients[0] == pytest.approx(gradients[1], rel=1e-4, abs=1e-3)


def test_trajectories_end_after_half_an_orbit_whatever_the_step():
    """In a nearly standard normal, sixteen steps of π / 16 can hide the turn at every depth."""
    tree = encode_tree(tree_of(f"({','.join(f't{n}' for n in range(3000))});"), for_fitting=True)
    priors, count = clock_priors({"depth": 1, "sigma2": 0.1}, "independent"), len(tree.parents) - 1
    no_data = Surrogate(np.eye(0), *np.zeros((3, 0)), np.eye(0), None, None, None)
    clock = packed_clock(priors, [np.arange(count)], [no_data])
    posterior = Posterior(age_prior(tree, {}, priors), clock)
    start = np.random.default_rng(1).standard_normal(posterior.size)
    held = np.zeros((posterior.n_dense,) * 2)  # so only the standard normal factors move
    metric = Metric(held, (np.arange(posterior.size) >= posterior.n_dense).astype(float))
    start[: posterior.n_dense] = 0
    job = Segment(posterior, metric, np.pi / 15.5, 10, 100, start, (1,))
    assert max(n_steps for _, _, n_steps, _ in _transitions(job, [job.step])) == 31
