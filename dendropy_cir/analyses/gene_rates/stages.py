"""The stages of ``gene_rates``, each of which a checkpoint keeps."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.fitting.checkpoints import FitStore, Steps, data_digest, key_of
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.gene_paths.gene import GeneData, PrunedGene, cut_down
from dendropy_cir.gene_paths.poisson import PoissonCounts
from dendropy_cir.gene_paths.proportional import ModelsJob, fit_models
from dendropy_cir.gene_paths.shared import Free, Shared, SharedFit
from dendropy_cir.gene_paths.summary import BY_BRANCH, TOTALS, GeneSummary, SummaryJob, summarise
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.topology import Topology, topology_of
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.parallel.jobs import finished
from dendropy_cir.parallel.threads import Workers

_GENES_IN_A_JOB, _CELLS_IN_A_JOB = 256, 4e6  # a cell is one taxon of one pattern
_START_ALPHA, _START_TURNOVER = 3.0, 20.0
_SETTLING_ROUNDS = 4
_KEPT = (0.3, 0.3, 0.5, 0.6, 0.7, 0.8, 0.8, 0.9, 0.9, 0.9)  # of the old counts, round by round
_SETTLED_GAIN = 0.005  # for each value that is fitted
_ENOUGH = 0.02  # the predicted gain at which a last run stops
# The draws for all genes together, and the fewest and most for one.
_WEIGHTED, _RANDOM = (20_000, 40, 500), (20_000, 50, 1000)


class Proportional(NamedTuple):
    """The fit with proportional lengths."""

    genes: list[PrunedGene]
    shared: Shared
    log_likelihoods: Floats


class Paths(NamedTuple):
    """The fit with a path for each gene."""

    shared: Shared
    counts: Sequence[PoissonCounts]
    intervals: dict[str, Interval]
    converged: bool


@dataclass(frozen=True, eq=False)
class Stages:
    """The data and options of one run, and the means to do its work."""

    tree: TreeArrays
    data: Sequence[GeneData]
    free_lengths: bool
    process: CIRProcess | None
    speeds: tuple[float, ...] | None
    reporter: Reporter
    workers: Workers
    executor: Executor | None
    store: FitStore | None

    @cached_property
    def topology(self) -> Topology:
        """The species tree without its root."""
        return topology_of(self.tree)

    @cached_property
    def _steps(self) -> Steps:
        data = data_digest(Problem(self.tree, [gene.patterns for gene in self.data]))
        data += b"".join(gene.present.tobytes() for gene in self.data)
        models = [gene.model for gene in self.data]
        return Steps(self.store, key_of(data, models, self.free_lengths, self.speeds))

    def _run(
        self, work: Callable[[Any], Any], jobs: Sequence[Any], tag: object, shapes: Any, what: str
    ) -> list[Sequence[Floats]]:
        """Each job's arrays, from the checkpoint or else from the executor."""
        found = [self._steps.stored((tag, index), *shapes(job)) for index, job in enumerate(jobs)]
        waiting = [(index, job) for index, job in enumerate(jobs) if found[index] is None]
        with closing(finished(work, waiting, self.executor, lambda job: 1 << 20)) as futures:
            for count, (index, future) in enumerate(futures, len(jobs) - len(waiting) + 1):
                found[index] = arrays = future.result()
                self._steps.keep((tag, index), *arrays)
                self.reporter.doing(line := f"{what}: {count} of {len(jobs)}")
                if count % math.ceil(len(jobs) / 10) == 0:
                    self.reporter.reached(line)
        return [arrays for arrays in found if arrays is not None]

    def _fit(self, genes: Sequence[PrunedGene], what: str) -> SharedFit:
        spanned = np.any([gene.nodes >= 0 for gene in genes], axis=0)
        free = Free(self.process is None, self.free_lengths, self.speeds is None)
        return SharedFit(genes, spanned, free, self.workers, lambda _: self.reporter.doing(what))

    def proportional(self) -> Proportional:
        """Fit the models in batches, and then the tree and the speeds of all the genes."""
        cells = len(self.tree.leaves) * sum(len(gene.patterns.counts) for gene in self.data)
        n_jobs = max(
            len(self.data) / _GENES_IN_A_JOB, min(cells / _CELLS_IN_A_JOB, len(self.data) / 20)
        )
        runs = np.array_split(np.arange(len(self.data)), math.ceil(n_jobs))
        jobs = []
        for run in runs:
            given = self.speeds and tuple(self.speeds[index] for index in run)
            jobs.append(ModelsJob(self.tree, [self.data[i] for i in run], self.free_lengths, given))
        found = self._run(fit_models, jobs, "models", lambda job: job.shapes, "batches of models")
        genes = [
            PrunedGene.of(gene, self.tree, self.topology, speed * arrays[-1])
            for job, arrays in zip(jobs, found, strict=True)
            for gene, speed in zip(job.completed(arrays), arrays[0], strict=True)
        ]
        fit, n_nodes = self._fit(genes, "fitting proportional lengths"), len(genes[0].nodes)
        lengths = self.topology.lengths(self.tree.lengths) * fit.branches
        if self.free_lengths:
            spans = [sum(genes[index].nodes >= 0 for index in run) for run in runs]
            trees = [arrays[-1] * arrays[0].mean() for arrays in found]
            lengths = np.multiply(trees, spans).sum(axis=0) / np.sum(spans, axis=0).clip(1)
            lengths = np.maximum(lengths, 1e-5 * lengths.sum()) * fit.branches
        speeds = self.speeds or [gene.usual.sum() / gene.times(lengths).sum() for gene in genes]
        shared = Shared(_START_ALPHA, _START_TURNOVER / lengths.sum(), lengths, np.array(speeds))
        if stored := self._steps.stored("proportional", n_nodes, len(genes)):
            shared = shared._replace(lengths=stored[0], speeds=stored[1])
        elif len(jobs) > 1 and self.free_lengths:
            shared = fit.maximum(shared, _ENOUGH)[0]
            self._steps.keep("proportional", shared.lengths, shared.speeds)
        values = fit.log_likelihoods(shared)
        self.reporter.finished("proportional lengths", values.sum())
        return Proportional(genes, shared, values)

    def paths(self, start: Proportional) -> Paths:
        """Fit the process, the tree and the speeds, in turn with the approximate likelihoods."""
        genes, shared, tag = start.genes, start.shared, ("paths", self.process)
        sizes = [(2, len(gene.usual)) for gene in genes]
        if stored := self._steps.stored(tag, 3, len(shared.lengths), len(genes), *sizes, (-1, 3)):
            (alpha, b, converged), lengths, speeds, *counts, ends = stored
            shared = Shared(float(alpha), float(b), lengths, speeds)
            poisson = [PoissonCounts(*own) for own in counts]
            return Paths(shared, poisson, _intervals_from(ends), bool(converged))
        shared = shared._replace(b=_START_TURNOVER / shared.lengths.sum())
        if self.process:
            shared = shared._replace(alpha=self.process.alpha, b=self.process.b)
        fit = self._fit(genes, "fitting the paths' process")
        for number in range(1, _SETTLING_ROUNDS + 1):
            self.reporter.doing(f"approximating the genes' likelihoods, round {number}")
            fit = fit.renewed(shared, _KEPT[0])
        # What is lost by stopping early is measured against the values' own errors.
        n_values = len(genes) + int(fit.branches.sum()) * self.free_lengths
        settled, converged = 0.1 + _SETTLED_GAIN * n_values, False
        for number, kept in enumerate(_KEPT, 1):
            shared, _, gain, converged = fit.maximum(shared, settled / 5)
            self.reporter.reached(f"round {number} of the paths: alpha {shared.alpha:.3g}")
            if converged := converged and gain < settled and number > 1:
                break
            fit = fit.renewed(shared, kept)
        intervals: dict[str, Interval] = {}
        if not self.process:
            fit = replace(fit, report=lambda _: self.reporter.doing("finding the intervals"))
            shared, intervals = fit.intervals(shared, _ENOUGH)
        assert fit.counts is not None
        rows = [(own.changes, own.sites) for own in fit.counts]
        self._steps.keep(
            tag, (*shared[:2], converged), *shared[2:], *rows, _interval_rows(intervals)
        )
        return Paths(shared, fit.counts, intervals, converged)

    def summaries(
        self, genes: Sequence[PrunedGene], paths: Paths, foreground: Bools | None, seed: int
    ) -> list[GeneSummary]:
        """Summarise each gene, with more draws the fewer they are."""
        n_weighted, n_random = n_draws(len(genes))
        n_random *= foreground is not None
        jobs, refit = [], self.speeds is None
        for index, (gene, data) in enumerate(zip(genes, self.data, strict=True)):
            shared = paths.shared._replace(speeds=paths.shared.speeds[index : index + 1])
            own = None if foreground is None else foreground[cut_down(self.tree, data.present)[1]]
            counts, seeds = paths.counts[index], (seed, index)
            jobs.append(SummaryJob(gene, shared, counts, seeds, n_weighted, own, n_random, refit))
        tag = "summary", self.process, seed, None if foreground is None else foreground.tobytes()
        shapes = (len(BY_BRANCH), len(paths.shared.lengths)), len(TOTALS), 1 + n_random
        found = self._run(summarise, jobs, tag, lambda job: shapes, "genes")
        return [GeneSummary(*arrays) for arrays in found]


def n_draws(n_genes: int) -> list[int]:
    """For each of so many genes, the number of weighted draws, and of random foregrounds."""
    return [min(max(total // n_genes, low), high) for total, low, high in (_WEIGHTED, _RANDOM)]


def _interval_rows(intervals: dict[str, Interval]) -> Floats:
    """For the nth interval a row of n and its ends, and then one for each point of its profile."""
    rows = [
        (number, *pair)
        for number, own in enumerate(intervals.values())
        for pair in ((own.lower, own.upper), *own.profile)
    ]
    return np.reshape(rows, (-1, 3))


def _intervals_from(rows: Floats) -> dict[str, Interval]:
    found = {}
    for number, name in enumerate(("alpha", "b") if len(rows) else ()):
        (lower, upper), *profile = map(tuple, rows[rows[:, 0] == number, 1:].tolist())
        found[name] = Interval(lower, upper, tuple(profile))
    return found
