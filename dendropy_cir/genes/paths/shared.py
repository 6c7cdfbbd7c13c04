"""Fit what genes share, the tree and the variation of rates, together with each gene's speed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.fitting.profiles import CRITICAL_DROP, Interval, profile_end
from dendropy_cir.fitting.quasi_newton import Solver, maximise
from dendropy_cir.genes.paths.gene import Gene
from dendropy_cir.genes.paths.paths import GenePosterior
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.genes.paths.variation import ALPHA_BOUNDS, Variation
from dendropy_cir.runs.threads import Workers

# In these, b is times the length of the tree. A ratio of exactly 1 would have no gradient.
USUAL = Variation(alpha=4.0, b=40.0, branch_variance=0.1, volatility_ratio=2.5)
LEAST = Variation(ALPHA_BOUNDS[0], b=0.1, branch_variance=1e-4, volatility_ratio=1.01)
MOST = Variation(ALPHA_BOUNDS[1], b=1e5, branch_variance=3.0, volatility_ratio=10.0)
NO_LOWER_END = Variation(alpha=0.0, b=0.0, branch_variance=0.0, volatility_ratio=1.0)
# The process is noisier at low rates, so a high speed could stand in for an erratic gene's own
# volatility. So a penalty with this curvature ties each log speed to that of its gene's mean rate.
SPEED_TIE = 40.0
_GENES_IN_A_TASK = 8
_MOST_STEPS = 300
_WITHIN_REACH = 10.0  # in log units, of what a fit of the lengths and speeds may add to a start
_ENOUGH_IN_A_PROFILE = 0.05
_DIFFERENCE, _LEAST_CURVATURE = 0.03, 0.5  # in the variation's coordinates
_CLOSE_ENOUGH = 0.3  # in the root of twice the drop; the last step interpolates the rest
_B, _FIRST_LENGTH = Variation._fields.index("b"), len(Variation._fields)  # in a position
_SPEED_REACH = 100.0  # the factor by which a speed may move in one run
_SHORTEST, _LONGEST = 1e-7, 10  # the bounds of a length, as shares of the whole tree
_CONVERGED_GAIN = 0.05  # a run has converged if it predicts no more than this


class Shared(NamedTuple):
    """The variation, the lengths by node of the species topology, and each gene's speed."""

    variation: Variation
    lengths: Floats
    speeds: Floats

    @staticmethod
    def of(per_tree: Variation, lengths: Floats, speeds: Floats) -> "Shared":
        """The shared values, from a variation whose b is times the length of the tree."""
        return Shared(per_tree._replace(b=per_tree.b / float(lengths.sum())), lengths, speeds)

    @property
    def per_tree(self) -> Variation:
        """The variation, with b times the length of the tree."""
        return self.variation._replace(b=self.variation.b * float(self.lengths.sum()))

    def posterior(self, gene: Gene, speed: float, counts: PoissonCounts) -> GenePosterior:
        """The posterior of a gene's rates at this speed."""
        return self.variation.posterior(gene, gene.times(self.lengths), speed, counts)


class Free(NamedTuple):
    """Which of the shared values are fitted."""

    variation: bool
    lengths: bool
    speeds: bool


@dataclass(frozen=True, eq=False)
class SharedFit:
    """Maximises the genes' summed likelihood. Without ``counts``, lengths are proportional.

    A position is the variation's coordinates, and the logs of the lengths of the ``branches`` and
    of the speeds. There b is per length of the whole tree, and a speed that is fitted is times the
    length of its gene's tree. So a factor on the tree changes nothing else.
    """

    genes: Sequence[Gene]
    branches: Bools  # of the species topology, which some gene spans
    free: Free
    workers: Workers
    report: Callable[[float], None]
    counts: Sequence[PoissonCounts] | None = None
    seen: Floats | None = None  # each gene's length, where its counts were taken

    @cached_property
    def spans(self) -> Floats:
        """Genes × branches: 1 where the branch is part of the gene's tree."""
        return np.array([gene.nodes[self.branches] >= 0 for gene in self.genes], dtype=float)

    def _units(self, lengths: Floats) -> Floats:
        """What multiplies each speed in a position, given the lengths of the branches."""
        return self.spans @ lengths if self.free.speeds else np.ones(len(self.genes))

    def _each(self, work: Callable[..., Any], shared: Shared) -> list[Any]:
        """Call ``work(gene, shared, speed, counts)`` on every gene."""
        counts: Sequence[Any] = self.counts or [None] * len(self.genes)
        runs = [slice(at, at + _GENES_IN_A_TASK) for at in range(0, len(counts), _GENES_IN_A_TASK)]
        tasks = [(work, shared._replace(speeds=shared.speeds[run]), counts[run]) for run in runs]
        by_run = self.workers.map(_on_genes, [tuple(self.genes[run]) for run in runs], tasks)
        return [result for results in by_run for result in results]

    def renewed(self, shared: Shared, kept: float) -> "SharedFit":
        """A copy with each gene's counts taken at its posterior mean; at first, at its prior mean.

        A share of the old counts is ``kept``, or those of a saturated branch would swing.
        """
        counts, seen = zip(*self._each(partial(renewed_counts, kept), shared), strict=True)
        return replace(self, counts=counts, seen=np.array(seen))

    def log_likelihoods(self, shared: Shared) -> Floats:
        """Each gene's true log-likelihood on proportional lengths."""
        return np.array([value for value, _ in self._each(_proportional, shared)])

    def _position(self, shared: Shared) -> Floats:
        lengths = shared.lengths[self.branches]
        speeds = shared.speeds * self._units(lengths)
        return np.concatenate([shared.per_tree.coordinates(), np.log(lengths), np.log(speeds)])

    def _shared(self, position: Floats) -> Shared:
        values = np.exp(position[_FIRST_LENGTH:])
        n_genes = len(self.genes)
        lengths = np.zeros(len(self.branches))
        lengths[self.branches] = values[:-n_genes]
        speeds = values[-n_genes:] / self._units(lengths[self.branches])
        return Shared.of(Variation.at(position[:_FIRST_LENGTH]), lengths, speeds)

    def _scores(self, position: Floats) -> tuple[float, Floats]:
        """The log-likelihood, and genes × the gradients by the shared values and its own speed."""
        work = _proportional if self.counts is None else _with_path
        shared = self._shared(position)
        values, rows = zip(*self._each(work, shared), strict=True)
        in_position = np.r_[[True] * _FIRST_LENGTH, self.branches, True]
        scores = np.array(rows)[:, in_position]
        lengths = shared.lengths[self.branches]
        # In a position, b and any fitted speeds are in units that depend on the lengths.
        by_speeds: Floats = np.zeros(len(scores))
        if self.free.speeds:
            by_speeds = scores[:, -1] / self._units(lengths)
        through_units = scores[:, _B, None] / lengths.sum() + self.spans * by_speeds[:, None]
        scores[:, _FIRST_LENGTH:-1] -= through_units * lengths
        penalty = 0.0
        if self.free.speeds and self.seen is not None:
            departures = position[-len(scores) :] - np.log(self.seen)
            penalty = SPEED_TIE * float(departures @ departures) / 2
            scores[:, -1] -= SPEED_TIE * departures
        return math.fsum(values) - penalty, scores

    def maximum(
        self, start: Shared, enough: float, hold: int | None = None, solver: Solver | None = None
    ) -> tuple[Shared, float, float, bool]:
        """The optimum from a start, its height, the gain, and whether the run converged."""
        latest_scores = np.empty(0)
        first_value: float | None = None

        def function(position: Floats) -> tuple[float, Floats] | None:
            nonlocal latest_scores, first_value
            value, scores = self._scores(position)
            if not (math.isfinite(value) and np.isfinite(scores).all()):
                return None
            latest_scores = scores
            first_value = value if first_value is None else first_value
            return value, np.append(scores[:, :-1].sum(axis=0), scores[:, -1])

        def solver_at(position: Floats) -> Solver:
            return solver or _SharedCurvature(self, self._shared(position), latest_scores)

        box = self._box(start, hold)
        optimum = maximise(function, box, solver_at, enough, _MOST_STEPS, self.report)
        gain = 0.0 if first_value is None else optimum.value - first_value
        converged = optimum.gain <= max(enough, _CONVERGED_GAIN)
        return self._shared(optimum.position), optimum.value, gain, converged

    def _box(self, start: Shared, hold: int | None = None) -> "_Box":
        """The optimiser's start and bounds, in logs; fixed values and ``hold`` cannot move."""
        position = self._position(start)
        total = float(start.lengths.sum())
        n_genes, n_branches = len(self.genes), int(self.branches.sum())
        length_bounds = [(_SHORTEST * total, _LONGEST * total)] * n_branches
        speed_bounds = np.outer(np.exp(position[-n_genes:]), (1 / _SPEED_REACH, _SPEED_REACH))
        variation_bounds = np.transpose([LEAST.coordinates(), MOST.coordinates()])
        lower, upper = np.vstack([variation_bounds, np.log([*length_bounds, *speed_bounds])]).T
        fits_variation = self.free.variation and self.counts is not None
        free = np.repeat(
            [fits_variation, self.free.lengths, self.free.speeds],
            [_FIRST_LENGTH, n_branches, n_genes],
        )
        if hold is not None:
            free[hold] = False
        lower, upper = np.where(free, [lower, upper], position)
        return _Box(np.clip(position, lower, upper), lower, upper)

    def or_without_paths(self, best: Shared, highest: float, enough: float) -> Shared:
        """A maximum of this height, or the one near proportional lengths if that is higher.

        A path that hardly moves sits on one rate of the chain, which makes false maxima.
        """
        still = self._without_paths(best)
        still_height, _ = self._scores(self._box(still).start)
        if still_height < highest - _WITHIN_REACH:
            return best
        other, height, _, _ = self.maximum(still, enough)
        return other if height > highest else best

    def intervals(self, best: Shared, enough: float) -> tuple[Shared, dict[str, Interval]]:
        """The optimum, and the 95% profile intervals of the variation, by its fields' names.

        That of b is times the tree's length. An end that reaches a bound is taken to have none.
        The lengths and the speeds are held, since means hardly bear on the variances about them.
        """
        held = replace(self, free=Free(variation=True, lengths=False, speeds=False))
        curvature = held._curvature_of_variation(best)
        best, highest, _, _ = held.maximum(best, enough, solver=curvature)
        return best, {
            name: held._interval(best, highest, curvature, index)
            for index, name in enumerate(Variation._fields)
        }

    def _curvature_of_variation(self, shared: Shared) -> Solver:
        """The Newton step in the variation alone, from differences of its gradient."""
        box = self._box(shared)

        def gradient(move: Floats) -> Floats:
            _, scores = self._scores(box.start + np.pad(move, (0, len(box.start) - len(move))))
            return np.asarray(scores[:, :_FIRST_LENGTH].sum(axis=0))

        here = gradient(np.zeros(_FIRST_LENGTH))
        falls = [here - gradient(move) for move in _DIFFERENCE * np.eye(_FIRST_LENGTH)]
        values, vectors = np.linalg.eigh((falls + np.transpose(falls)) / (2 * _DIFFERENCE))
        matrix = vectors * np.maximum(abs(values), _LEAST_CURVATURE) @ vectors.T

        def step(gradient: Floats, free: Bools) -> Floats:
            moving = np.flatnonzero(free[:_FIRST_LENGTH])
            moves = np.zeros(len(gradient))
            moves[moving] = np.linalg.solve(matrix[np.ix_(moving, moving)], gradient[moving])
            return moves

        return step

    def _without_paths(self, shared: Shared) -> Shared:
        """The values at which lengths are all but proportional, and each gene has its own mean."""
        speeds = shared.speeds
        if self.free.speeds and self.seen is not None:
            speeds = self.seen / self._units(shared.lengths[self.branches])
        return Shared.of(LEAST._replace(alpha=MOST.alpha, b=USUAL.b), shared.lengths, speeds)

    def _interval(self, best: Shared, highest: float, curvature: Solver, index: int) -> Interval:
        """The profile-likelihood interval of the variation's value at coordinate ``index``."""
        box = self._box(best)
        centre = self._position(best)
        unit_vector = np.zeros(len(centre))
        unit_vector[index] = 1.0
        covariances = curvature(unit_vector, box.lower < box.upper)

        def value_at(shift: float) -> float:
            return Variation.at((centre + shift * unit_vector)[:_FIRST_LENGTH])[index]

        visited = {value_at(0): highest}

        def drop_at(sign: int, distance: float) -> float:
            predicted = np.clip(sign * distance * covariances / covariances[index], -1, 1)
            start = np.clip(centre + predicted, box.lower, box.upper)
            moved = centre[index] + sign * distance
            start[index] = np.clip(moved, box.lower[index], box.upper[index])
            _, height, _, _ = self.maximum(
                self._shared(start), _ENOUGH_IN_A_PROFILE, index, curvature
            )
            visited[value_at(sign * distance)] = height
            return highest - height

        first_step = math.sqrt(2 * CRITICAL_DROP * covariances[index])
        ends = []
        limits = (-1, box.lower[index], NO_LOWER_END[index]), (1, box.upper[index], math.inf)
        for sign, bound, no_end in limits:
            room = abs(bound - centre[index])
            distance = profile_end(partial(drop_at, sign), first_step, room, _CLOSE_ENOUGH)
            ends.append(value_at(sign * distance) if distance < room else no_end)
            first_step = min(distance, 2 * first_step) or first_step
        return Interval(ends[0], ends[1], tuple(sorted(visited.items())))


@dataclass
class _Box:
    """The start and bounds of a run. A value that is held has both bounds at its start."""

    start: Floats
    lower: Floats
    upper: Floats

    def reach(self, position: Floats) -> Floats:
        """How far one step may go in each coordinate."""
        return np.ones(len(position))

    def strays(self, position: Floats) -> bool:
        """Never, since no grid depends on the start."""
        return False


class _SharedCurvature:
    """An approximate Newton step, which ties each gene's speed to the mean of the tree's lengths.

    Many genes show the curvature in their own gradients. A few fall back on the variances of the
    counts and of the path, with branches taken as independent.
    """

    def __init__(self, fit: SharedFit, shared: Shared, scores: Floats) -> None:
        # 0 on proportional lengths, where the path adds no variance and the scores are not used.
        path_weight = 0 if fit.counts is None else 1
        alpha, b, branch_variance, _ = shared.variation
        n_genes = len(fit.genes)
        diagonal = np.zeros(scores.shape[1] - 1)
        self._by_speed = np.empty(n_genes)
        for index, (gene, speed) in enumerate(zip(fit.genes, shared.speeds, strict=True)):
            times = gene.times(shared.lengths)
            changes = times / times.sum() * gene.n_changes(speed * times.sum())
            of_path = path_weight * 0.5 / (alpha * (1 + b * times / 2))
            precisions = changes / (1 + changes * (of_path + path_weight * branch_variance))
            shares = shared.lengths / gene.spread(times, np.inf).clip(1e-300)
            diagonal[_FIRST_LENGTH:] += (gene.spread(precisions) * shares)[fit.branches]
            on_path = np.sum((precisions * of_path) ** 2)
            on_factors = np.sum((precisions * (branch_variance + USUAL.branch_variance)) ** 2)
            diagonal[:_FIRST_LENGTH] += 0.3 * on_path, 0.1 * on_path, 0.3 * on_factors, 0.1
            self._by_speed[index] = changes.sum()
            if path_weight:
                self._by_speed[index] = shared.variation.speed_precision(times, changes)
        by_length = diagonal[_FIRST_LENGTH:]
        lengths = shared.lengths[fit.branches]
        self._weights = np.append(
            np.zeros(_FIRST_LENGTH), by_length / by_length.sum() - lengths / lengths.sum()
        )
        tied = self._by_speed + path_weight * SPEED_TIE
        self._weights *= np.mean(self._by_speed / tied) if fit.free.speeds else 0
        self._by_speed = tied
        n_estimated = len(diagonal) if fit.free.lengths else 0
        trust = path_weight * n_genes / (n_genes + n_estimated + 10)
        centred = scores[:, :-1] - np.outer(scores[:, -1], self._weights)
        centred -= centred.mean(axis=0)
        self._matrix = trust * centred.T @ centred + np.diag((1 - trust) * diagonal + 0.1)

    def __call__(self, gradient: Floats, free: Bools) -> Floats:
        n_shared = len(self._matrix)  # the coordinates before the speeds
        step = np.zeros(len(gradient))
        gradient = gradient * free
        moving = np.flatnonzero(free[:n_shared])
        pulled = gradient[:n_shared] - self._weights * gradient[n_shared:].sum()
        step[moving] = np.linalg.solve(self._matrix[np.ix_(moving, moving)], pulled[moving])
        step[n_shared:] = gradient[n_shared:] / self._by_speed - self._weights @ step[:n_shared]
        return np.asarray(step * free)


def _on_genes(genes: Sequence[Gene], task: tuple[Any, Shared, Sequence[Any]]) -> list[Any]:
    work, shared, counts = task
    triples = zip(genes, shared.speeds.tolist(), counts, strict=True)
    return [work(gene, shared, speed, gene_counts) for gene, speed, gene_counts in triples]


def renewed_counts(
    kept: float, gene: Gene, shared: Shared, speed: float, counts: PoissonCounts | None
) -> tuple[PoissonCounts, float]:
    """One gene's counts as ``SharedFit.renewed`` takes them, and its mean length there."""
    if counts is None:
        means = speed * gene.times(shared.lengths)
        return gene.counts_at(means), float(means.sum())
    means = shared.posterior(gene, speed, counts).mean_lengths()
    return gene.counts_at(means).blended(counts, kept), float(means.sum())


def _row(gene: Gene, shared: Shared, by_variation: Floats, by_x: Floats, by_span: Floats) -> Floats:
    """A gene's scores, from its gradients by the logs of each branch's b and speed."""
    shares = shared.lengths / gene.spread(gene.times(shared.lengths), np.inf).clip(1e-300)
    by_length = gene.spread(by_x + by_span) * shares
    return np.concatenate([by_variation, by_length, [by_span.sum()]])


def _proportional(gene: Gene, shared: Shared, speed: float, _: None) -> tuple[float, Floats]:
    lengths = speed * gene.times(shared.lengths)
    value, gradient = gene.gradient(lengths)
    return value, _row(gene, shared, np.zeros(_FIRST_LENGTH), 0 * lengths, gradient * lengths)


def _with_path(
    gene: Gene, shared: Shared, speed: float, counts: PoissonCounts
) -> tuple[float, Floats]:
    """A gene's log-likelihood and its scores, with its rates integrated out."""
    variation = shared.variation
    times = gene.times(shared.lengths)
    posterior = variation.posterior(gene, times, speed, counts)
    weights = posterior.weights
    by_alpha, by_variance = np.zeros((2, len(weights)))
    lengths, by_x = np.zeros((2, len(times)))
    for index, means in posterior.means_by_class().items():
        lengths += weights[index] * means.lengths
        by_x += weights[index] * means.by_x
        by_alpha[index] = weights[index] * means.by_alpha
        by_variance[index] = weights[index] * means.by_variance
    by_variation = variation.gradient(by_alpha, by_x.sum(), by_variance)
    by_span = counts.changes - counts.sites * lengths
    return posterior.log_likelihood, _row(gene, shared, by_variation, by_x, by_span)
