"""Fit what genes share, the tree and the process, together with each gene's speed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.fitting.profiles import CRITICAL_DROP, Interval, profile_end
from dendropy_cir.fitting.quasi_newton import Solver, maximise
from dendropy_cir.genes.paths.gene import PrunedGene
from dendropy_cir.genes.paths.paths import PathPosterior
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.genes.paths.table import process_table
from dendropy_cir.runs.threads import Workers

ALPHA_BOUNDS = (0.1, 1e3)
TURNOVER_BOUNDS = (0.1, 1e5)  # of b times the tree's length
USUAL_TURNOVER = 20.0
# The process is noisier at low rates, so a high speed could stand in for an erratic gene's own
# volatility. Each therefore stays within this factor of its gene's mean.
SPEED_REACH = 1.5
_GENES_IN_A_TASK = 8
_MOST_STEPS = 300
_WITHIN_REACH = 10.0  # in log units, of what a fit of the lengths and speeds may add to a start
_CLOSE_ENOUGH = 0.3  # in the root of twice the drop; the last step interpolates the rest
_ALPHA, _B, _FIRST_LENGTH = range(3)  # the coordinates of a position
_PROPORTIONAL_REACH = 100.0  # the factor by which a speed may move on proportional lengths
_SHORTEST, _LONGEST = 1e-7, 10  # the bounds of a length, as shares of the whole tree
_CONVERGED_GAIN = 0.05  # a run has converged if it predicts no more than this


class Shared(NamedTuple):
    """The process, the lengths by node of the species topology, and each gene's speed."""

    alpha: float
    b: float
    lengths: Floats
    speeds: Floats

    def posterior(self, gene: PrunedGene, speed: float, counts: PoissonCounts) -> PathPosterior:
        """The posterior of a gene's path at this speed."""
        table = process_table(self.alpha)
        times = gene.times(self.lengths)
        return PathPosterior(table, self.b, gene.joins, times, speed, counts)


class Free(NamedTuple):
    """Which of the shared values are fitted."""

    process: bool
    lengths: bool
    speeds: bool


@dataclass(frozen=True, eq=False)
class SharedFit:
    """Maximises the genes' summed likelihood. Without ``counts``, lengths are proportional.

    A position is the logs of α, b, the lengths of the ``branches`` and the speeds. There b is per
    length of the whole tree, and a speed that is fitted is times the length of its gene's tree. So
    a factor on the tree changes nothing else.
    """

    genes: Sequence[PrunedGene]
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
        counts, seen = zip(*self._each(partial(_renewed, kept), shared), strict=True)
        return replace(self, counts=counts, seen=np.array(seen))

    def log_likelihoods(self, shared: Shared) -> Floats:
        """Each gene's true log-likelihood on proportional lengths."""
        return np.array([value for value, _ in self._each(_proportional, shared)])

    def _position(self, shared: Shared) -> Floats:
        lengths = shared.lengths[self.branches]
        speeds = shared.speeds * self._units(lengths)
        return np.log([shared.alpha, shared.b * lengths.sum(), *lengths, *speeds])

    def _shared(self, position: Floats) -> Shared:
        values = np.exp(position)
        n_genes = len(self.genes)
        lengths = np.zeros(len(self.branches))
        lengths[self.branches] = values[_FIRST_LENGTH:-n_genes]
        speeds = values[-n_genes:] / self._units(lengths[self.branches])
        return Shared(float(values[_ALPHA]), float(values[_B] / lengths.sum()), lengths, speeds)

    def _scores(self, position: Floats) -> tuple[float, Floats]:
        """The log-likelihood, and genes × the gradients by α, b, the lengths and its own speed."""
        work = _proportional if self.counts is None else _with_path
        shared = self._shared(position)
        values, rows = zip(*self._each(work, shared), strict=True)
        in_position = np.r_[True, True, self.branches, True]  # α, b, the lengths, the speed
        scores = np.array(rows)[:, in_position]
        lengths = shared.lengths[self.branches]
        # In a position, b and any fitted speeds are in units that depend on the lengths.
        by_speeds: Floats = np.zeros(len(scores))
        if self.free.speeds:
            by_speeds = scores[:, -1] / self._units(lengths)
        through_units = scores[:, _B, None] / lengths.sum() + self.spans * by_speeds[:, None]
        scores[:, _FIRST_LENGTH:-1] -= through_units * lengths
        return math.fsum(values), scores

    def maximum(
        self, start: Shared, enough: float, hold: int | None = None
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
            return _SharedCurvature(self, self._shared(position), latest_scores)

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
        centres, reach = np.exp(position[-n_genes:]), _PROPORTIONAL_REACH
        if self.seen is not None:
            centres, reach = self.seen, SPEED_REACH
        length_bounds = [(_SHORTEST * total, _LONGEST * total)] * n_branches
        speed_bounds = np.outer(centres, (1 / reach, reach))
        lower, upper = np.log([ALPHA_BOUNDS, TURNOVER_BOUNDS, *length_bounds, *speed_bounds]).T
        fits_process = self.free.process and self.counts is not None
        free = np.repeat(
            [fits_process, self.free.lengths, self.free.speeds],
            [_FIRST_LENGTH, n_branches, n_genes],
        )
        if hold is not None:
            free[hold] = False
        lower, upper = np.where(free, [lower, upper], position)
        return _Box(np.clip(position, lower, upper), lower, upper)

    def intervals(self, best: Shared, enough: float) -> tuple[Shared, dict[str, Interval]]:
        """The optimum, and the 95% profile intervals of α and of b times the tree's length.

        An end that reaches a bound is 0 or infinite.
        """
        best, highest, _, _ = self.maximum(best, enough)
        # A path that hardly moves sits on one rate of the chain, which makes false maxima.
        still = self._without_paths(best)
        still_height, _ = self._scores(self._box(still).start)
        if still_height > highest - _WITHIN_REACH:
            other, height, _, _ = self.maximum(still, enough)
            if height > highest:
                best, highest = other, height
        _, scores = self._scores(self._position(best))
        curvature = _SharedCurvature(self, best, scores)
        alpha = self._interval(best, highest, curvature, _ALPHA, enough)
        b = self._interval(best, highest, curvature, _B, enough)
        return best, {"alpha": alpha, "b": b}

    def _without_paths(self, shared: Shared) -> Shared:
        """The values at which lengths are all but proportional, and each gene has its own mean."""
        speeds = shared.speeds
        if self.free.speeds and self.seen is not None:
            speeds = self.seen / self._units(shared.lengths[self.branches])
        return Shared(
            ALPHA_BOUNDS[1], USUAL_TURNOVER / shared.lengths.sum(), shared.lengths, speeds
        )

    def _interval(
        self, best: Shared, highest: float, curvature: Solver, index: int, enough: float
    ) -> Interval:
        """The profile-likelihood interval of the value at coordinate ``index``: α or b."""
        box = self._box(best)
        centre = self._position(best)
        unit_vector = np.zeros(len(centre))
        unit_vector[index] = 1.0
        covariances = curvature(unit_vector, box.lower < box.upper)
        visited = {math.exp(centre[index]): highest}

        def drop_at(sign: int, distance: float) -> float:
            predicted = np.clip(sign * distance * covariances / covariances[index], -1, 1)
            start = np.clip(centre + predicted, box.lower, box.upper)
            start[index] = centre[index] + sign * distance
            _, height, _, _ = self.maximum(self._shared(start), enough, hold=index)
            visited[math.exp(start[index])] = height
            return highest - height

        first_step = math.sqrt(2 * CRITICAL_DROP * covariances[index])
        ends = []
        for sign, bound in ((-1, box.lower[index]), (1, box.upper[index])):
            room = abs(bound - centre[index])
            distance = profile_end(partial(drop_at, sign), first_step, room, _CLOSE_ENOUGH)
            reach = distance if distance < room else math.inf
            ends.append(math.exp(centre[index] + sign * reach))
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
        n_genes = len(fit.genes)
        diagonal = np.zeros(scores.shape[1] - 1)
        self._by_speed = np.empty(n_genes)
        for index, (gene, speed) in enumerate(zip(fit.genes, shared.speeds, strict=True)):
            times = gene.times(shared.lengths)
            changes = times / times.sum() * gene.problem.n_variable * (1 + speed * times.sum() / 4)
            variances = path_weight * 0.5 / (shared.alpha * (1 + shared.b * times / 2))
            precisions = changes / (1 + changes * variances)
            shares = shared.lengths / gene.spread(times, np.inf).clip(1e-300)
            diagonal[_FIRST_LENGTH:] += (gene.spread(precisions) * shares)[fit.branches]
            diagonal[:_FIRST_LENGTH] += np.array([0.3, 0.1]) * np.sum((precisions * variances) ** 2)
            whole_path_variance = path_weight / (shared.alpha * (1 + shared.b * times.sum() / 2))
            self._by_speed[index] = 1 / (1 / changes.sum() + whole_path_variance)
        by_length = diagonal[_FIRST_LENGTH:]
        lengths = shared.lengths[fit.branches]
        self._weights = np.append([0, 0], by_length / by_length.sum() - lengths / lengths.sum())
        if not fit.free.speeds:
            self._weights *= 0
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


def _on_genes(genes: Sequence[PrunedGene], task: tuple[Any, Shared, Sequence[Any]]) -> list[Any]:
    work, shared, counts = task
    triples = zip(genes, shared.speeds.tolist(), counts, strict=True)
    return [work(gene, shared, speed, gene_counts) for gene, speed, gene_counts in triples]


def _renewed(
    kept: float, gene: PrunedGene, shared: Shared, speed: float, counts: PoissonCounts | None
) -> tuple[PoissonCounts, float]:
    if counts is None:
        means = speed * gene.times(shared.lengths)
        return gene.counts_at(means), float(means.sum())
    means, _, _ = shared.posterior(gene, speed, counts).means()
    return gene.counts_at(means).blended(counts, kept), float(means.sum())


def _row(
    gene: PrunedGene, shared: Shared, by_alpha: float, by_x: Floats, by_span: Floats
) -> Floats:
    """A gene's scores, from its gradients by the logs of each branch's b and speed."""
    shares = shared.lengths / gene.spread(gene.times(shared.lengths), np.inf).clip(1e-300)
    by_length = gene.spread(by_x + by_span) * shares
    return np.concatenate([[by_alpha, by_x.sum()], by_length, [by_span.sum()]])


def _proportional(gene: PrunedGene, shared: Shared, speed: float, _: None) -> tuple[float, Floats]:
    lengths = speed * gene.times(shared.lengths)
    value, gradient = gene.gradient(lengths)
    return value, _row(gene, shared, 0.0, 0 * lengths, gradient * lengths)


def _with_path(
    gene: PrunedGene, shared: Shared, speed: float, counts: PoissonCounts
) -> tuple[float, Floats]:
    posterior = shared.posterior(gene, speed, counts)
    means, by_x, by_alpha = posterior.means()
    by_span = counts.changes - counts.sites * means
    return posterior.log_likelihood, _row(gene, shared, by_alpha, by_x, by_span)
