"""The clock's posterior on one rooted tree, as a function of an unconstrained position vector."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.dating.clock.density import branches, coordinates, total
from dendropy_cir.dating.clock.density.ages import AGE, DURATION, N_AGE_ROWS, AgePrior
from dendropy_cir.dating.clock.density.birth_death import N_INTERVAL_ROWS
from dendropy_cir.dating.clock.density.dual import N_PARTIALS
from dendropy_cir.dating.clock.density.geometric import N_WALK_COLUMNS
from dendropy_cir.dating.clock.density.likelihood import Likelihoods
from dendropy_cir.dating.clock.density.lognormal import N_FACTOR_ROWS
from dendropy_cir.dating.clock.density.path import N_PATH_COLUMNS, PathWork
from dendropy_cir.dating.clock.density.total import ALPHA, RATE, SIGMA2, B, Clock, Work, log_density
from dendropy_cir.dating.clock.quantiles import LOGITS, MIDDLE, quantile_table
from dendropy_cir.dating.clock.sample import inherited_share
from dendropy_cir.dating.clock.surrogate import Surrogate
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
    parents, root = tree.parents.astype(np.int64), len(tree.parents) - 1
    is_inner = ~np.isin(np.arange(root + 1), tree.leaves)
    (calibrated, ceilings), counts = np.full((2, root + 1), -1), is_inner.astype(float)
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
    return AgePrior(
        parents,
        np.where(is_inner, np.cumsum(is_inner) - 1, -1).astype(np.int64),
        calibrated.astype(np.int64),
        ceilings.astype(np.int64),
        np.reshape(tables, (-1, len(LOGITS))),
        counts,
        float(priors["growth"].first if "growth" in priors else 0),
        form == MULTIPLICATIVE,
        np.array(sorted({*calibrations, root}) if form == BIRTH_DEATH else [], dtype=np.int64),
        float(birth - death),
        float(birth * sampled),
        np.full(is_inner.sum(), _FIRST_ROUNDING),
    )


def packed_clock(
    model: ClockModel,
    groups: Sequence[Ints],
    surrogates: Sequence[Surrogate],
    levels: Floats | None = None,
) -> Clock:
    """Pack a clock's priors, and each locus's groups of branches and approximate likelihood."""
    rows, counts = np.zeros((4, total.N_PRIOR_COLUMNS)), np.zeros(4, dtype=np.int64)
    for name in ("depth", *CLOCKS[model.name]):
        kind, is_timed = _KINDS[name], name in PER_UNIT_OF_TIME
        prior = model.priors.get(name) or model.priors[PER_UNIT_OF_TIME[name]]
        rows[kind] = *prior, is_timed and name in model.priors, is_timed
        counts[kind] = len(groups) if kind in (RATE, SIGMA2) else 1
    known = np.array([_constants(*locus) for locus in zip(groups, surrogates, strict=True)])
    if levels is None:
        is_sampled = counts[B] and FIXED not in rows[[ALPHA, B], total.FORM]
        levels = np.tile([[0.0], [1.0], [0.0]], len(groups)) if is_sampled else np.zeros((0, 0))
    return Clock(
        starts=_starts(counts),
        priors=rows,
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
    known, terms = np.zeros((branches.N_CONSTANTS, len(groups))), surrogate.terms
    known[branches.SIZE] = np.bincount(groups, minlength=len(groups))
    seen = known[:, : len(surrogate.centre)]
    seen[branches.CENTRE], seen[branches.POWER] = surrogate.centre, surrogate.powers
    seen[branches.SLOPE] = surrogate.slopes
    seen[branches.ANGLE], seen[branches.TURN] = surrogate.arcsines(surrogate.centre)
    used = np.intersect1d(terms.factors, np.arange(seen.shape[1]))
    seen[branches.MIDDLE, used] = terms.middles[used]
    seen[branches.PER_SPREAD, used] = 1 / terms.spreads[used]
    powers = terms.is_a_power
    places = branches.LINEAR - 1 + terms.degrees[powers], terms.factors[powers, 0]
    seen[places] = terms.coefficients[powers]
    seen[branches.LOG_PRECISION :] = _guesses(surrogate)
    return known


def _packed_likelihoods(surrogates: Sequence[Surrogate]) -> Likelihoods:
    n_seen = np.array([len(each.centre) for each in surrogates], dtype=np.int64)
    curvatures = np.zeros((len(surrogates), n_seen.max(), n_seen.max()), dtype=np.float32)
    for locus, count in enumerate(n_seen):
        curvatures[locus, :count, :count] = surrogates[locus].curvature
    added = [each.sums - np.eye(len(each.sums)) for each in surrogates]
    pairs = np.hstack([np.nonzero(each) for each in added])
    terms = [each.terms for each in surrogates]
    factors = [each.factors[~each.is_a_power, :3] for each in terms]
    return Likelihoods(
        n_seen=n_seen,
        curvatures=curvatures,
        saturations=np.array([each.saturation for each in surrogates], dtype=float),
        pairs=np.ascontiguousarray(pairs, dtype=np.int64),
        weights=np.concatenate([each[each != 0] for each in added]),
        pair_starts=_starts(map(np.count_nonzero, added)),
        factors=np.vstack(factors).astype(np.uint32),
        coefficients=np.concatenate([each.coefficients[~each.is_a_power] for each in terms]),
        term_starts=_starts(map(len, factors)),
    )


def _guesses(surrogate: Surrogate) -> list[Floats]:
    """Gaussian guesses at each length's likelihood, as the last rows of a locus's constants."""
    lengths, slopes, curvatures = surrogate.by_log_lengths()
    roots, curvatures = np.sqrt(lengths), np.maximum(curvatures, 1e-9)
    # A branch without changes says only that it is short, which gives no precision in the log.
    # One that is far too short must not be guessed to be many times longer.
    precision = np.maximum(curvatures + np.minimum(slopes, 0), np.maximum(slopes, 0))
    in_roots = np.maximum(4 * curvatures + 2 * slopes, 2 * curvatures)
    observed = roots * np.maximum(1 + 2 * slopes / in_roots, 0)
    return [precision, slopes + precision * np.log(lengths), observed, in_roots / roots**2]


class Posterior:
    """The log posterior density of node ages, clock values and rates; call it on a position."""

    def __init__(self, prior: AgePrior, clock: Clock) -> None:
        self.prior, self.clock, n_nodes = prior, clock, len(prior.parents)
        n_loci, n_values = len(clock.groups), int(clock.starts[-1])
        self.n_ages = int(prior.inner[-1]) + 1
        self.n_dense = self.n_ages + len(prior.ends) + n_values
        self.alpha_coordinates = slice(*(self.n_dense - n_values + clock.starts[[ALPHA, B]]))
        self._has_factors, self._has_path = np.diff(clock.starts)[[SIGMA2, ALPHA]] > 0
        self.size = self.n_dense
        if self._has_factors:  # the geometric clock's midpoints count as such
            self.size += clock.groups.size
        if self._has_path:
            self.size += int((n_nodes + clock.groups.max(axis=1) + 1).sum())
        if clock.is_geometric:
            self.size += n_loci * (self.n_ages - 1)
        self._work = Work(
            np.zeros((N_AGE_ROWS, n_nodes)),
            np.zeros((2, n_nodes), dtype=np.int64),
            np.zeros((N_INTERVAL_ROWS, len(prior.ends))),
            np.zeros((5, n_values)),
            np.zeros((n_loci, branches.N_BRANCH_ROWS, n_nodes - 1)),
            np.zeros((total.N_SHARED_ROWS + N_FACTOR_ROWS, n_nodes)),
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
        values, lengths = self._work.values[0].copy(), rows[:, branches.LENGTH]
        if self._has_factors:
            places = groups + np.arange(0, groups.size, groups.shape[1])[:, None]
            sums = np.bincount(places.ravel(), lengths.ravel())[places]
            lengths = lengths * np.exp(rows[:, branches.LOG_TOTAL].ravel()[places]) / sums
        if self._has_factors and self._has_path:
            drifted = rows[:, branches.DRIFTED]
            share = inherited_share(drifted / rows[:, branches.SPAN], lengths / drifted)
            values = np.append(values, share)
        ages, logs = nodes[AGE, self.prior.inner >= 0], rows[:, branches.LOG_TOTAL].copy()
        return ClockState(ages, values, lengths / nodes[DURATION, :-1], logs)

    def learnt_levels(self, dense: Floats) -> Floats:
        """The clock's ``levels`` that suit these draws of the dense coordinates."""
        old, n_values = self.clock.levels, self.clock.starts[-1]
        if not len(old):
            return old
        logs = dense[:, -n_values:].copy()
        for row in logs:
            coordinates.decode(self.clock.groups.shape[1], old, row)
        variances = np.array([coordinates.level_variance(*row[-2:]) for row in logs])
        rates, typical = logs[:, : old.shape[1]], variances.mean()
        totals = np.maximum(rates.var(axis=0), 1.1 * typical)
        weights = 1 / (totals - typical + variances[:, None])
        return np.array([np.average(rates, 0, weights), 1 - typical / totals, 1 / totals])

    def start(self, heights: Floats) -> Floats:
        """A starting position, from rough heights of the nodes in any unit."""
        prior, clock, position = self.prior, self.clock, np.zeros(self.size)
        calibrated, floors = np.flatnonzero(prior.calibrated >= 0), np.zeros(len(heights))
        for node, parent in enumerate(prior.parents[:-1].tolist()):
            floors[parent] = max(floors[parent], (heights if node in calibrated else floors)[node])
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
        first = self.n_ages + len(prior.ends)
        position[self.n_ages : first] = math.log(self.n_ages / max(len(prior.ends), 1))
        self(position)
        root, time = self._work.nodes[AGE, -1], self._work.nodes[DURATION, :-1].sum()
        for kind, (form, *numbers, per_root, is_timed) in enumerate(clock.priors.tolist()):
            own = position[first + clock.starts[kind] : first + clock.starts[kind + 1]]
            if len(own) and form != FIXED:
                unit = time / root**per_root if is_timed else 1
                own[:] = math.log(Prior(int(form), *numbers).typical * unit)
        n_seen = clock.likelihoods.n_seen
        for locus in np.flatnonzero(n_seen * (clock.priors[RATE, total.FORM] != FIXED)).tolist():
            count = n_seen[locus]
            seen = self._work.nodes[DURATION, :-1] @ (clock.groups[locus] < count)
            length = np.exp(clock.known[locus, branches.CENTRE, :count]).sum()
            position[first + locus] = math.log(length * time / seen)
        return position
