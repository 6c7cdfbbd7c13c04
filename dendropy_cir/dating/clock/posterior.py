"""The clock's posterior on one rooted tree, as a function of an unconstrained position vector."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.dating.approximation.surrogate import Surrogate
from dendropy_cir.dating.clock.quantiles import LOGITS, MIDDLE, quantile_table
from dendropy_cir.dating.clock.sample import inherited_share
from dendropy_cir.dating.density import branches, coordinates, total
from dendropy_cir.dating.density.ages import AGE, DURATION, N_AGE_ROWS, AgePrior
from dendropy_cir.dating.density.birth_death import N_INTERVAL_ROWS
from dendropy_cir.dating.density.dual import N_PARTIALS
from dendropy_cir.dating.density.geometric import N_WALK_COLUMNS
from dendropy_cir.dating.density.likelihood import Likelihoods
from dendropy_cir.dating.density.lognormal import N_FACTOR_ROWS
from dendropy_cir.dating.density.path import N_PATH_COLUMNS, PathWork
from dendropy_cir.dating.density.total import ALPHA, RATE, SIGMA2, B, Clock, Work, log_density
from dendropy_cir.models.age_density import AgeDensity
from dendropy_cir.models.clock_priors import (
    BIRTH_DEATH,
    CLOCKS,
    FIXED,
    MULTIPLICATIVE,
    PER_UNIT_OF_TIME,
    ClockModel,
    Prior,
)

_FIRST_ROUNDING = 0.1  # of the birth–death prior's steps, until the posterior's spread is known
_KINDS = {"depth": RATE, "sigma2": SIGMA2, "diffusion": SIGMA2, "alpha": ALPHA, "turnover": B}


class ClockState(NamedTuple):
    """The ages, clock values and branch rates that a position encodes."""

    ages: Floats  # of the inner nodes
    values: Floats  # each locus's mean rate and σ², alpha, b, and the inherited share; if any
    rates: Floats  # loci × the branch above each node but the root
    log_lengths: Floats  # loci × groups of branches


def age_prior(
    tree: TreeArrays, calibrations: Mapping[int, AgeDensity], priors: Mapping[str, Prior]
) -> AgePrior:
    """Pack a tree, its calibrations and the prior of its other ages into arrays."""
    parents = tree.parents.astype(np.int64)
    root = len(tree.parents) - 1
    is_inner = ~np.isin(np.arange(root + 1), tree.leaves)
    counts = is_inner.astype(float)
    calibrated, ceilings = np.full((2, root + 1), -1)
    calibrated[sorted(calibrations)] = np.arange(len(calibrations))
    for node in range(root - 1, -1, -1):
        parent = parents[node]
        ceilings[node] = parent if parent in calibrations else ceilings[parent]
    for node in range(root):
        counts[parents[node]] += 0 if node in calibrations else counts[node]
    tables: list[Floats] = []
    for node in sorted(calibrations):
        below = calibrated[(ceilings == node) & (calibrated >= 0)]
        tables.append(quantile_table(calibrations[node], [tables[row] for row in below]))
    form, birth, death, sampled = priors.get("ages", Prior(FIXED, 0.0))
    interval_ends = sorted({*calibrations, root}) if form == BIRTH_DEATH else []
    return AgePrior(
        parents=parents,
        inner=np.where(is_inner, np.cumsum(is_inner) - 1, -1).astype(np.int64),
        calibrated=calibrated.astype(np.int64),
        ceilings=ceilings.astype(np.int64),
        tables=np.reshape(tables, (-1, len(LOGITS))),
        counts=counts,
        growth=float(priors["growth"].first if "growth" in priors else 0),
        is_multiplicative=form == MULTIPLICATIVE,
        ends=np.array(interval_ends, dtype=np.int64),
        net_rate=float(birth - death),
        sampled_rate=float(birth * sampled),
        roundings=np.full(is_inner.sum(), _FIRST_ROUNDING),
    )


def packed_clock(
    model: ClockModel,
    groups: Sequence[Ints],
    surrogates: Sequence[Surrogate],
    levels: Floats | None = None,
) -> Clock:
    """Pack a clock's priors, and each locus's groups of branches and approximate likelihood."""
    prior_rows = np.zeros((total.N_KINDS, total.N_PRIOR_COLUMNS))
    counts = np.zeros(total.N_KINDS, dtype=np.int64)
    for name in ("depth", *CLOCKS[model.name]):
        kind, is_timed = _KINDS[name], name in PER_UNIT_OF_TIME
        prior = model.priors.get(name) or model.priors[PER_UNIT_OF_TIME[name]]
        is_per_root = is_timed and name in model.priors
        prior_rows[kind] = *prior, is_per_root, is_timed
        counts[kind] = len(groups) if kind in (RATE, SIGMA2) else 1
    known = np.array([_constants(*locus) for locus in zip(groups, surrogates, strict=True)])
    if levels is None:
        is_sampled = counts[B] and FIXED not in prior_rows[[ALPHA, B], total.FORM]
        levels = np.tile([[0.0], [1.0], [0.0]], len(groups)) if is_sampled else np.zeros((0, 0))
    return Clock(
        starts=_starts(counts),
        priors=prior_rows,
        is_geometric=model.name == "geometric",
        groups=np.array(groups, dtype=np.int64),
        known=known,
        likelihoods=_packed_likelihoods(surrogates),
        levels=levels,
    )


def _starts(sizes: Iterable[int]) -> Ints:
    """Where each of some consecutive runs of these sizes starts, and where the last ends."""
    return np.cumsum([0, *sizes], dtype=np.int64)


def _constants(groups: Ints, surrogate: Surrogate) -> Floats:
    """A locus's table of constants by group."""
    terms = surrogate.terms
    known = np.zeros((branches.N_CONSTANTS, len(groups)))
    known[branches.SIZE] = np.bincount(groups, minlength=len(groups))
    seen = known[:, : len(surrogate.centre)]
    seen[branches.CENTRE], seen[branches.POWER] = surrogate.centre, surrogate.powers
    seen[branches.SLOPE] = surrogate.slopes
    seen[branches.ANGLE], seen[branches.TURN] = surrogate.arcsines(surrogate.centre)
    used = np.intersect1d(terms.factors, np.arange(seen.shape[1]))
    seen[branches.MIDDLE, used] = terms.middles[used]
    seen[branches.PER_SPREAD, used] = 1 / terms.spreads[used]
    powers = terms.is_a_power
    rows_of_degrees = branches.LINEAR - 1 + terms.degrees[powers]
    seen[rows_of_degrees, terms.factors[powers, 0]] = terms.coefficients[powers]
    seen[branches.LOG_PRECISION :] = _guesses(surrogate)
    return known


def _packed_likelihoods(surrogates: Sequence[Surrogate]) -> Likelihoods:
    """Join the loci's approximate likelihoods into arrays for the compiled density."""
    n_seen = np.array([len(surrogate.centre) for surrogate in surrogates], dtype=np.int64)
    curvatures = np.zeros((len(surrogates), n_seen.max(), n_seen.max()), dtype=np.float32)
    for locus, count in enumerate(n_seen):
        curvatures[locus, :count, :count] = surrogates[locus].curvature
    added = [surrogate.sums - np.eye(len(surrogate.sums)) for surrogate in surrogates]
    pairs = np.hstack([np.nonzero(weights) for weights in added])
    # The powers of one score are among the constants. Any other term has at most three factors.
    locus_terms = [surrogate.terms for surrogate in surrogates]
    factors = [terms.factors[~terms.is_a_power, :3] for terms in locus_terms]
    coefficients = [terms.coefficients[~terms.is_a_power] for terms in locus_terms]
    return Likelihoods(
        n_seen=n_seen,
        curvatures=curvatures,
        saturations=np.array([surrogate.saturation for surrogate in surrogates], dtype=float),
        pairs=np.ascontiguousarray(pairs, dtype=np.int64),
        weights=np.concatenate([weights[weights != 0] for weights in added]),
        pair_starts=_starts(map(np.count_nonzero, added)),
        factors=np.vstack(factors).astype(np.uint32),
        coefficients=np.concatenate(coefficients),
        term_starts=_starts(map(len, factors)),
    )


def _guesses(surrogate: Surrogate) -> list[Floats]:
    """Gaussian guesses at each length's likelihood, as the last rows of a locus's constants."""
    lengths, slopes, curvatures = surrogate.by_log_lengths()
    roots = np.sqrt(lengths)
    curvatures = np.maximum(curvatures, 1e-9)
    # A branch without changes says only that it is short, which gives no precision in the log.
    # One that is far too short must not be guessed to be many times longer.
    precision = np.maximum(curvatures + np.minimum(slopes, 0), np.maximum(slopes, 0))
    in_roots = np.maximum(4 * curvatures + 2 * slopes, 2 * curvatures)
    observed = roots * np.maximum(1 + 2 * slopes / in_roots, 0)
    information = slopes + precision * np.log(lengths)
    root_precision = in_roots / roots**2
    return [precision, information, observed, root_precision]


class Posterior:
    """The log posterior density of node ages, clock values and rates; call it on a position."""

    def __init__(self, prior: AgePrior, clock: Clock) -> None:
        self.prior, self.clock = prior, clock
        n_nodes = len(prior.parents)
        n_loci, n_values = len(clock.groups), int(clock.starts[-1])
        self.n_ages = int(prior.inner[-1]) + 1
        self.n_dense = self.n_ages + len(prior.ends) + n_values
        value_starts = self.n_dense - n_values + clock.starts
        self.alpha_coordinates = slice(value_starts[ALPHA], value_starts[B])
        self._has_factors, self._has_path = np.diff(clock.starts)[[SIGMA2, ALPHA]] > 0
        self.size = self.n_dense
        if self._has_factors:  # the geometric clock's midpoints count as such
            self.size += clock.groups.size
        if self._has_path:
            self.size += int((n_nodes + clock.groups.max(axis=1) + 1).sum())
        if clock.is_geometric:
            self.size += n_loci * (self.n_ages - 1)
        self._work = Work(
            nodes=np.zeros((N_AGE_ROWS, n_nodes)),
            numbers=np.zeros((total.N_NUMBER_ROWS, n_nodes), dtype=np.int64),
            intervals=np.zeros((N_INTERVAL_ROWS, len(prior.ends))),
            values=np.zeros((total.N_VALUE_ROWS, n_values)),
            rows=np.zeros((n_loci, branches.N_BRANCH_ROWS, n_nodes - 1)),
            scratch=np.zeros((total.N_SHARED_ROWS + N_FACTOR_ROWS, n_nodes)),
        )
        shape = (n_nodes, N_WALK_COLUMNS if clock.is_geometric else N_PATH_COLUMNS)
        path = PathWork(np.zeros(shape), np.zeros(shape), np.zeros((*shape, N_PARTIALS)))
        self.target = (prior, clock, self._work, path)

    def __reduce__(self) -> tuple[type, tuple[AgePrior, Clock]]:
        return Posterior, (self.prior, self.clock)

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        """The log density and its gradient; −∞ and a zero gradient where numbers overflow."""
        gradient = np.zeros(self.size)
        value = log_density(position, *self.target, gradient)
        return (value, gradient) if value > -math.inf else (value, np.zeros(self.size))

    def state(self, position: Floats) -> ClockState:
        """Decode a position into ages, clock values, rates and branch lengths."""
        self(position)
        nodes, rows, groups = self._work.nodes, self._work.rows, self.clock.groups
        values = self._work.values[total.VALUE].copy()
        lengths = rows[:, branches.LENGTH]
        if self._has_factors:
            places = groups + np.arange(0, groups.size, groups.shape[1])[:, None]
            sums = np.bincount(places.ravel(), lengths.ravel())[places]
            lengths = lengths * np.exp(rows[:, branches.LOG_TOTAL].ravel()[places]) / sums
        if self._has_factors and self._has_path:
            drifted = rows[:, branches.DRIFTED]
            share = inherited_share(drifted / rows[:, branches.SPAN], lengths / drifted)
            values = np.append(values, share)
        return ClockState(
            ages=nodes[AGE, self.prior.inner >= 0],
            values=values,
            rates=lengths / nodes[DURATION, :-1],
            log_lengths=rows[:, branches.LOG_TOTAL].copy(),
        )

    def learnt_levels(self, dense: Floats) -> Floats:
        """The clock's ``levels`` that suit these draws of the dense coordinates."""
        old = self.clock.levels
        if not len(old):
            return old
        n_values = self.clock.starts[-1]
        logs = dense[:, -n_values:].copy()
        for row in logs:
            coordinates.decode(self.clock.groups.shape[1], old, row)
        variances = np.array([coordinates.level_variance(*row[-2:]) for row in logs])
        rates = logs[:, : old.shape[1]]
        typical = variances.mean()
        totals = np.maximum(rates.var(axis=0), 1.1 * typical)
        weights = 1 / (totals - typical + variances[:, None])
        centres = np.average(rates, axis=0, weights=weights)
        return np.array([centres, 1 - typical / totals, 1 / totals])

    def start(self, heights: Floats) -> Floats:
        """A starting position, from rough heights of the nodes in any unit."""
        prior, clock = self.prior, self.clock
        position = np.zeros(self.size)
        calibrated = np.flatnonzero(prior.calibrated >= 0)
        floors = np.zeros(len(heights))  # the height of each node's oldest calibrated descendant
        for node, parent in enumerate(prior.parents[:-1].tolist()):
            oldest = heights[node] if node in calibrated else floors[node]
            floors[parent] = max(floors[parent], oldest)
        inner = np.flatnonzero(prior.inner >= 0)
        shares = (heights - floors)[inner] / (heights[prior.parents] - floors + 1e-300)[inner]
        shares[-1] = 1 - floors[-1] / heights[-1] if len(calibrated) else 0.5
        position[: self.n_ages] = logit(np.clip(shares, 0.02, 0.98))
        if len(calibrated):
            logs = np.log(heights[calibrated])
            logs += np.median(prior.tables[:, MIDDLE] - logs)
            places = [np.interp(*pair, LOGITS) for pair in zip(logs, prior.tables, strict=True)]
            apart = np.linspace(0, 0.01, len(places))  # or like calibrations could give one age
            position[prior.inner[calibrated]] = np.clip(places, -2, 2) + apart
        first_value = self.n_ages + len(prior.ends)
        position[self.n_ages : first_value] = math.log(self.n_ages / max(len(prior.ends), 1))
        self(position)  # which leaves the ages in the scratch space
        root_age = self._work.nodes[AGE, -1]
        total_time = self._work.nodes[DURATION, :-1].sum()
        value_starts = first_value + clock.starts
        for kind, (form, *numbers, per_root, is_timed) in enumerate(clock.priors.tolist()):
            of_kind = position[value_starts[kind] : value_starts[kind + 1]]
            if len(of_kind) and form != FIXED:
                unit = total_time / root_age**per_root if is_timed else 1
                of_kind[:] = math.log(Prior(int(form), *numbers).typical * unit)
        if clock.priors[RATE, total.FORM] == FIXED:
            return position
        n_seen = clock.likelihoods.n_seen
        for locus in np.flatnonzero(n_seen).tolist():
            count = n_seen[locus]
            seen_time = self._work.nodes[DURATION, :-1] @ (clock.groups[locus] < count)
            seen_length = np.exp(clock.known[locus, branches.CENTRE, :count]).sum()
            position[first_value + locus] = math.log(seen_length * total_time / seen_time)
        return position
