"""The density, and what the chains make of it."""

import io

import numpy as np
import pytest
from scipy import integrate, stats

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.dating.approximation.local_terms import LocalTerms, cubic_factors
from dendropy_cir.dating.approximation.locus import grouped_branches
from dendropy_cir.dating.approximation.surrogate import Surrogate, flat_surrogate
from dendropy_cir.dating.clock.jumps import jump_of, try_jumps
from dendropy_cir.dating.clock.nuts import Metric
from dendropy_cir.dating.clock.posterior import Posterior, age_prior, packed_clock
from dendropy_cir.dating.clock.sampler import Segment, _transitions
from dendropy_cir.dating.clock.strict import mean_heights
from dendropy_cir.formats.calibrations import parse_age_density
from dendropy_cir.models.clock_priors import ClockModel, clock_priors
from tests.support.clocks import (
    DATED,
    MANY,
    QUICK,
    assert_same_distribution,
    birth_death_prior,
    tree_of,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dendropy_cir.InputWarning")]


def made_up_likelihood(count, rng):
    centre, powers, slopes = rng.uniform([[-4], [0.1], [-2]], [[-2], [0.5], [2]], (3, count))
    curvature = np.cov(rng.normal(0, 4, (count, 30)))
    sums = np.eye(count) + np.triu(rng.uniform(-1, 1, (count, count)).clip(0), 1)
    factors = cubic_factors(curvature)
    roots = np.exp(centre / 3)
    terms = LocalTerms(roots, roots / 5, factors, rng.normal(0, 0.03, len(factors)))
    centre = np.log(sums @ np.exp(centre))
    return Surrogate(sums, centre, powers, slopes, curvature, None, None, None, terms=terms)


def prepared(clock, ages, priors, saturation=0.0):
    """A posterior of two loci with made-up likelihoods, and a position. One lacks three taxa."""
    tree, rng = encode_tree(tree_of(DATED)), np.random.default_rng(1)
    model, groups, surrogates = ClockModel(clock, clock_priors(priors, clock)), [], []
    for present in ([1] * 6, [1, 0, 1, 1, 0, 0]):
        own, count = grouped_branches(tree, np.array(present, dtype=bool))
        groups.append(own)
        surrogates.append(made_up_likelihood(count, rng))
        if saturation:
            surrogates[-1] = surrogates[-1]._replace(sums=np.eye(count), saturation=saturation)
    calibrations = {node: parse_age_density(text) for node, text in ages.items()}
    packed = packed_clock(model, groups, surrogates)
    levels = rng.uniform(0.2, 2, packed.levels.shape)
    posterior = Posterior(
        age_prior(tree, calibrations, model.priors), packed._replace(levels=levels)
    )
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
        ("geometric", {}, {"diffusion": 1.5}),
        ("geometric", {6: "<40"}, {"ages": "multiplicative_birth_death(0.02,0.01,0.3)"}),
        (
            "geometric",
            {2: ">15<25", 10: "G(100,1)"},
            {"sigma2": "gamma(2,100,3)", "ages": "multiplicative_birth_death(0.02,0.02,0.3)"},
        ),
    ],
)
@pytest.mark.parametrize("saturation", [0, 0.75])
def test_the_gradient(clock, ages, priors, saturation):
    posterior, place = prepared(clock, ages, priors, saturation)
    steps = 1e-6 * np.eye(len(place))
    slow = [(posterior(place + step)[0] - posterior(place - step)[0]) / 2e-6 for step in steps]
    assert posterior(place)[1] == pytest.approx(slow, rel=1e-5, abs=1e-5) and np.any(slow)


def test_the_compiled_likelihood_is_the_surrogates():
    tree, rng = encode_tree(tree_of(DATED)), np.random.default_rng(2)
    groups, count = grouped_branches(tree, np.ones(6, dtype=bool))
    model, surrogate = (
        ClockModel("strict", clock_priors({}, "strict")),
        made_up_likelihood(count, rng),
    )
    with_data, without = (
        Posterior(age_prior(tree, {}, model.priors), packed_clock(model, [groups], [each]))
        for each in (surrogate, flat_surrogate())
    )
    place = rng.normal(0, 0.5, with_data.size)
    logs = with_data.state(place).log_lengths[:, :count]
    assert with_data(place)[0] - without(place)[0] == pytest.approx(surrogate.at(logs)[0][0])
    steps = 1e-6 * np.eye(count)
    slow = (surrogate.at(logs + steps)[0] - surrogate.at(logs - steps)[0]) / 2e-6
    assert surrogate.at(logs)[1][0] == pytest.approx(slow, rel=1e-5)


@pytest.mark.parametrize("clock", ["mixed", "geometric"])
@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf, 1e9, -1e9])
def test_a_position_beyond_reach_has_no_density(odd, clock):
    ages = {2: "B(15,25,0,0)", 6: "L(20)", 10: "U(120,0)"}
    posterior, place = prepared(clock, ages, {"ages": "birth_death(0.02,0.01,0.3)"})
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


@pytest.mark.parametrize("rates", [(1, 1, 0.5), (3, 1, 0.2), (1, 1, 0)])
def test_the_multiplicative_prior_against_rejection(rates):
    birth, death, sampled = rates
    rng, size, net = np.random.default_rng(1), 10 * MANY, (birth - death) or 1e-7
    grid = np.linspace(0, 1.5, 3001)
    lost = np.exp(-net * grid)
    kernel = lost / (sampled * birth * (1 - lost) + net * lost) ** 2
    mass, root = (
        integrate.cumulative_trapezoid(kernel, grid, initial=0),
        rng.uniform(0.5, 1.5, size),
    )
    two, three, pair = np.interp(rng.random((3, size)) * np.interp(root, grid, mass), mass, grid)
    chances = (two < three) * stats.gamma.pdf(three, 8, scale=0.05)
    kept = rng.random(size) < chances / chances.max()
    tree = tree_of("(((a,b),c)'G(8,20)',(d,e))'B(0.5,1.5,0,0)';")
    options = QUICK | {"min_ess": 2000, "priors": {"ages": f"multiplicative_birth_death{rates}"}}
    dates = dc.date(tree, None, prior_only=True, **options)
    for draws, direct, ess in zip(dates.ages.T, (two, three, pair, root), dates.ess, strict=True):
        assert_same_distribution(draws, direct[kept], ess)


@pytest.mark.parametrize(
    ("clock", "priors"),
    [
        ("mixed", {"alpha": "gamma(6,2)", "turnover": "gamma(3,1)"}),
        ("geometric", {"diffusion": "gamma(4,4)"}),
    ],
)
def test_without_information_the_chains_return_the_default_prior(clock, priors):
    tree = tree_of("((((a,b)'B(10,30)',(c,d))'L(20)',g),(e,f)'SN(30,20,-2)');")
    priors = priors | {"depth": 1e-5, "growth": 2}
    options = QUICK | {"min_ess": 1500, "priors": priors, "clock": clock}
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


def test_two_geometric_loci_against_weighted_paths():
    """The second locus lacks b. The paths are simulated in halves of each branch."""
    truth, rng = tree_of("((a:0.03,b:0.12):0.03,c:0.1);"), np.random.default_rng(1)
    a, b, c = map(str, dc.simulate(truth, "JC", 160, rng=3).sequences())
    b, size = b[:80] + "-" * 80, 10 * MANY
    chars = dc.read_alignment(io.StringIO(f">a\n{a}\n>b\n{b}\n>c\n{c}\n"))
    partitions = dc.read_partitions(io.StringIO("DNA, one = 1-80\nDNA, two = 81-160"))
    priors = {"rate": "gamma(4,80,2)", "sigma2": "gamma(2,3)"}
    options = QUICK | {"min_ess": 2000, "priors": priors, "partitions": partitions}
    options |= {"root_age": (1, 3), "hard_bounds": True, "clock_each": True}
    dates = dc.date(truth, chars, "JC", clock="geometric", **options)

    root = rng.uniform(1, 3, size)
    node = root * rng.random(size)
    times, mean_rates = np.array([node, node, root - node, root]), 0
    rates = 2 * rng.gamma(4, 1 / 80, size) * rng.dirichlet([2, 2], size).T
    variances, logs = 2 * rng.gamma(2, 1 / 3, size) * rng.dirichlet([1, 1], size).T, 0
    for rate, sigma2, sites in zip(rates, variances, (range(80), range(80, 160)), strict=True):
        first, second = rng.lognormal(
            -sigma2 * times / 4, np.sqrt(sigma2 * times / 2), (2, 4, size)
        )
        first[:2] *= first[2] * second[2]
        lengths, mean_rates = rate * first * times, mean_rates + rate * first / 2
        kept = np.exp(-4 / 3 * np.array([lengths[0], lengths[1], lengths[2] + lengths[3]]))[:, None]
        patterns = np.unique([[a[n], b[n], c[n]] for n in sites], axis=0, return_counts=True)
        for site, count in zip(*patterns, strict=True):
            same, seen = site[:, None] == np.array(list("ACGT")), site != "-"
            logs += count * np.log(((1 - kept) / 4 + same[..., None] * kept)[seen].prod(0).sum(0))
    weights = np.exp(logs - logs.max())
    picks = rng.choice(size, 8000, p=weights / weights.sum())
    assert_same_distribution(dates.ages[:, 0], node[picks], 2000)
    assert_same_distribution(dates.ages[:, 1], root[picks], 2000)
    assert_same_distribution(dates.parameters["rate[two]"], rates[1, picks], 2000)
    assert_same_distribution(dates.parameters["sigma2[one]"], variances[0, picks], 2000)
    for draws, direct in zip(dates.branch_rates.T, mean_rates, strict=True):
        assert_same_distribution(draws, direct[picks], 2000)


def test_jumps_keep_the_weights_of_two_modes():
    """Without them, no step of this chain would leave the mode that it starts in."""

    def posterior(x):
        return np.logaddexp(np.log(3) - (x + 5) @ (x + 5) / 2, -(x - 5) @ (x - 5) / 2), None

    rng = np.random.default_rng(1)
    jump = jump_of(0, rng.normal(0, 1, (200, 6)) + rng.choice([-5, 5], (200, 1)))
    position, signs = np.full(6, 5.0), []
    for _ in range(3000):
        position = 5 * np.sign(position.sum()) + rng.normal(0, 1, 6)
        try_jumps(posterior, [jump], position, rng)
        signs.append(position.sum() < 0)
    assert np.mean(signs) == pytest.approx(0.75, abs=0.04)


@pytest.mark.parametrize("clock", ["mixed", "geometric"])
def test_the_unit_of_time_does_not_matter(clock):
    states, gradients = [], []
    for unit in (0.01, 1e6):
        ages = {2: f"B({15 * unit},{25 * unit})", 9: f"L({50 * unit})"}
        posterior, place = prepared(clock, ages, {})
        states.append(posterior.state(place).ages / unit)
        gradients.append(posterior(place)[1])
    assert states[0] == pytest.approx(states[1])
    assert gradients[0] == pytest.approx(gradients[1], rel=1e-4, abs=1e-3)


def test_trajectories_end_after_half_an_orbit_whatever_the_step():
    """In a nearly standard normal, sixteen steps of π / 16 can hide the turn at every depth."""
    tree = encode_tree(tree_of(f"({','.join(f't{n}' for n in range(3000))});"), for_fitting=True)
    priors, count = clock_priors({"depth": 1, "sigma2": 0.1}, "independent"), len(tree.parents) - 1
    clock = packed_clock(ClockModel("independent", priors), [np.arange(count)], [flat_surrogate()])
    posterior = Posterior(age_prior(tree, {}, priors), clock)
    start = np.random.default_rng(1).standard_normal(posterior.size)
    held = np.zeros((posterior.n_dense,) * 2)  # so only the standard normal factors move
    metric = Metric(held, (np.arange(posterior.size) >= posterior.n_dense).astype(float))
    start[: posterior.n_dense] = 0
    job = Segment(posterior, metric, np.pi / 15.5, 10, 100, start, (1,))
    assert max(n_steps for _, _, n_steps, _ in _transitions(job, [job.step])) == 31
