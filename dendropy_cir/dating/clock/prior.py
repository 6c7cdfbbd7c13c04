"""Draw ages, clock values and rates from the prior alone."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.dating.approximation.surrogate import flat_surrogate
from dendropy_cir.dating.clock.chains import Runner, Sampling, sample_with
from dendropy_cir.dating.clock.quantiles import LOGITS, quantile_table
from dendropy_cir.dating.clock.rankings import N_NODE_UNIFORMS, sweep_rankings
from dendropy_cir.dating.clock.sample import Plan, Sample, inherited_share, round_sizes, sample_of
from dendropy_cir.dating.clock.strict import mean_heights
from dendropy_cir.dating.density.ages import AgePrior
from dendropy_cir.likelihood.rate_paths.bridge import drawn_mean_rates
from dendropy_cir.models.age_density import AgeDensity
from dendropy_cir.models.cir.formulas import draw_end_rates
from dendropy_cir.models.clock_priors import FIXED, GAMMA, PER_UNIT_OF_TIME, ClockModel, Prior

_BURN_IN = 50  # draws
_LEAST_SWEEPS, _NODES_PER_SWEEP = 10, 4  # for one draw


def sample_prior(
    prior: AgePrior,
    calibrations: Mapping[int, AgeDensity],
    clock: ClockModel,
    plan: Plan,
    run: Runner,
) -> Sample:
    """Draw in rounds until the plan's rule is met. Only the birth–death priors need chains."""
    if prior.is_multiplicative:
        return _by_the_sampler(prior, clock, plan, run)
    rng = np.random.default_rng(plan.seed)
    is_inner = prior.inner >= 0
    chains, rounds = [], []
    if len(prior.ends):
        lone_tables = [quantile_table(calibrations[node]) for node in sorted(calibrations)]
        tables = np.reshape(lone_tables, prior.tables.shape)
        starts = _default_ages(prior, plan.n_chains, rng)
        chains = [_Rankings(prior, tables, start, rng) for start in starts]
    for size in round_sizes(plan):
        if chains:
            ages = np.vstack([chain.draw(size) for chain in chains])
        else:
            ages = np.vstack([_default_ages(prior, plan.n_chains * size, rng)])
        rounds.append(_table(prior, clock, ages, rng).reshape(plan.n_chains, size, -1))
        sample = sample_of(np.concatenate(rounds, axis=1), is_inner.sum(), len(is_inner) - 1)
        if sample.is_enough(plan.min_ess):
            break
    return sample


def _by_the_sampler(prior: AgePrior, clock: ClockModel, plan: Plan, run: Runner) -> Sample:
    """Draw the ages by the posterior's own sampler with no data, and then the rest directly."""
    n_branches = len(prior.parents) - 1
    is_inner = prior.inner >= 0
    heights = mean_heights(prior.parents, np.ones(n_branches))
    target = Sampling(prior, ClockModel("strict", {"depth": Prior(FIXED, 1.0)}), heights, plan)
    of_ages = sample_with(target, [np.arange(n_branches)], [flat_surrogate()], run)
    ages = np.zeros((of_ages.ages[:, :, 0].size, n_branches + 1))
    ages[:, is_inner] = np.vstack([*of_ages.ages])
    table = _table(prior, clock, ages, np.random.default_rng(plan.seed))
    by_chain = table.reshape(plan.n_chains, -1, table.shape[1])
    return replace(sample_of(by_chain, is_inner.sum(), n_branches), divergent=of_ages.divergent)


def _default_ages(prior: AgePrior, count: int, rng: np.random.Generator) -> Floats:
    """Independent draws × nodes: the calibrated ages from the root down, and then the others."""
    root = len(prior.parents) - 1
    ages, floors = np.zeros((2, len(prior.parents), count))
    for node in np.flatnonzero(prior.calibrated >= 0)[::-1]:
        table = prior.tables[prior.calibrated[node]]
        above = prior.ceilings[node]
        room = expit(np.interp(np.log(ages[above]), table, LOGITS)) if above >= 0 else 1
        ages[node] = np.exp(np.interp(logit(room * rng.random(count)), LOGITS, table))
    for node, parent in enumerate(prior.parents[:-1].tolist()):
        floors[parent] = np.maximum(floors[parent], np.maximum(floors[node], ages[node]))
    if prior.calibrated[root] < 0:
        ages[root] = floors[root] / (1 - rng.random(count)) if len(prior.tables) else 1
    decay = prior.growth / ages[root]
    for node in np.flatnonzero((prior.inner >= 0) & (prior.calibrated < 0))[::-1]:
        if node < root:
            ends = np.array([floors[node], ages[prior.parents[node]]])
            low, high = -np.expm1(-decay * ends) if prior.growth else ends
            power = prior.counts[node]
            oldest = high * rng.uniform((low / high) ** power, 1) ** (1 / power)
            ages[node] = -np.log1p(-oldest) / decay if prior.growth else oldest
    return np.asarray(ages.T)


class _Rankings:
    """One chain of ``sweep_rankings``, started from these ages."""

    def __init__(
        self, prior: AgePrior, tables: Floats, ages: Floats, rng: np.random.Generator
    ) -> None:
        self._prior, self._tables, self._rng = prior, tables, rng
        self._places = ages / ages[-1]
        self._ages = ages.copy()
        if prior.calibrated[-1] < 0:
            self._ages[-1] = np.inf
        self.draw(_BURN_IN)

    def draw(self, count: int) -> Floats:
        """Advance the chain, and return ``count`` draws of the ages as draws × nodes."""
        prior, places = self._prior, self._places
        n_inner = prior.inner[-1] + 1
        n_sweeps = max(n_inner // _NODES_PER_SWEEP, _LEAST_SWEEPS)
        draws = []
        for _ in range(count):
            uniforms = self._rng.random((n_sweeps, n_inner, N_NODE_UNIFORMS))
            sweep_rankings(prior, self._tables, uniforms, places, self._ages, np.empty(len(places)))
            ends = np.append(0, np.sort(self._ages[prior.ends]))
            if prior.calibrated[-1] < 0:
                ends[-1] = ends[-2] / (1 - self._rng.random()) if len(prior.tables) else 1
            marks = np.append(0, np.sort(places[prior.ends]))
            ages = _ages_at(places, marks, ends, prior)
            ages[-1] = ends[-1]
            draws.append(ages)
        return np.array(draws)


def _ages_at(places: Floats, marks: Floats, ends: Floats, prior: AgePrior) -> Floats:
    """The ages at these places, given the ages ``ends`` at the places ``marks``.

    Between two marks the kernel's integral is linear in the place. With E the integral of
    exp(net rate × t), so is 1 / (1 + sampled rate × E), and so is that times the exponential.
    """
    net, sampled = prior.net_rate, prior.sampled_rate
    if not net:
        rest = 1 / (1 + sampled * ends)
        return np.asarray(np.interp(places, marks, rest * ends) / np.interp(places, marks, rest))
    after = np.clip(np.searchsorted(marks, places), 1, len(marks) - 1)
    sides = np.array([after - 1, after])
    share = (places - marks[after - 1]) / np.diff(marks)[after - 1]
    with np.errstate(divide="ignore"):  # in logs, as a root without a maximum can be very old
        log_grown = max(net, 0) * ends + np.log(-np.expm1(-abs(net) * ends) / abs(net))
        terms = np.log([1 - share, share]) - np.logaddexp(0, np.log(sampled) + log_grown)[sides]
    return np.asarray((np.logaddexp(*(terms + net * ends[sides])) - np.logaddexp(*terms)) / net)


def _drawn(prior: Prior, count: int, rng: np.random.Generator) -> Floats:
    if prior.kind == FIXED:
        return np.full(count, prior.first)
    if prior.kind == GAMMA:
        return np.maximum(rng.gamma(prior.first, 1 / prior.second, count), 1e-300)
    return rng.lognormal(np.log(prior.first), prior.second, count)


def _table(prior: AgePrior, clock: ClockModel, ages: Floats, rng: np.random.Generator) -> Floats:
    """For each draw of all nodes' ages: the inner ones, the clock's values, and a locus's rates.

    A CIR path starts from its stationary gamma distribution, and each node's rate is drawn given
    its parent's (Lepage et al., section 3). The mean rates between them are drawn approximately.
    """
    parents = prior.parents[:-1]
    count = len(ages)
    values = {
        name: _drawn(value_prior, count, rng) / (ages[:, -1] if name in PER_UNIT_OF_TIME else 1)
        for name, value_prior in clock.priors.items()
        if name not in ("growth", "ages")
    }
    columns = list(values.values())  # the mean rate, then any σ², and then any alpha and b
    drifts, factors = np.ones((2, count, len(parents)))
    if clock.name == "geometric":
        factors = _geometric_rates(parents, ages, columns[1], rng)
    elif "sigma2" in values:
        sigma2 = values["sigma2"][:, None]
        factors = rng.lognormal(-sigma2 / 2, np.sqrt(sigma2), factors.shape)
    if "alpha" in values:
        alpha, b = values["alpha"], columns[-1]
        times = ages[:, parents] - ages[:, :-1]
        rates = np.empty(ages.shape)
        rates[:, -1] = rng.gamma(alpha, 1 / alpha)
        for node in range(len(parents) - 1, -1, -1):
            starts = rates[:, parents[node]]
            rates[:, node] = draw_end_rates(alpha, 1.0, b * times[:, node], starts, rng)
        for row, node_rates in enumerate(rates):
            x = b[row] * times[row] / 2
            drifts[row] = drawn_mean_rates(alpha[row], x, node_rates[parents], node_rates[:-1], rng)
    if "sigma2" in values and "alpha" in values:
        columns.append(inherited_share(drifts[:, None], factors[:, None]))
    rates = columns[0][:, None] * drifts * factors
    return np.column_stack([ages[:, prior.inner >= 0], *columns, rates])


def _geometric_rates(
    parents: Ints, ages: Floats, sigma2: Floats, rng: np.random.Generator
) -> Floats:
    """Geometric Brownian motions from 1 at the root, as draws × the branches' midpoints.

    This is the log-normal model of Lepage et al., Table 1, in the form of ``density.geometric``.
    """
    variances = sigma2[:, None] * (ages[:, parents] - ages[:, :-1]) / 2
    to_middle, from_middle = rng.normal(-variances / 2, np.sqrt(variances), (2, *variances.shape))
    at_nodes = np.zeros(ages.shape)
    for node in range(len(parents) - 1, -1, -1):
        at_nodes[:, node] = at_nodes[:, parents[node]] + to_middle[:, node] + from_middle[:, node]
    return np.asarray(np.exp(at_nodes[:, parents] + to_middle))
