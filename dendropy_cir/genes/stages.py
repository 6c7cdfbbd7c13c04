"""The stages of ``gene_rates``, each of which a checkpoint keeps."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.genes.paths.bias import widened_by_bias
from dendropy_cir.genes.paths.gene import AlignedGene, Gene, GeneCounts, GeneData
from dendropy_cir.genes.paths.others import OthersJob, Settled, fitted_sample, settle
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.genes.paths.proportional import (
    FittedModels,
    ModelsJob,
    fit_models,
    with_typical_rates,
)
from dendropy_cir.genes.paths.shared import USUAL, Free, Shared, SharedFit
from dendropy_cir.genes.paths.summary import GeneSummaries, SummaryJob, summarise
from dendropy_cir.genes.paths.variation import Variation
from dendropy_cir.genes.screening import JOB_BYTES
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.topology import Topology, topology_of
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.runs.digests import digest_of
from dendropy_cir.runs.jobs import Kept, run_jobs
from dendropy_cir.runs.steps import Result, Steps
from dendropy_cir.runs.threads import Workers
from dendropy_cir.scoring.fit.result import fitted_data

_Item = TypeVar("_Item")
_GENES_IN_A_JOB, _CELLS_IN_A_JOB = 256, 4e6  # a cell is one taxon of one pattern
_MOST_JOBS = 200  # of a step that takes each gene alone
_SETTLING_ROUNDS = 4
_ENOUGH_TAXA = 5  # for a gene to show how its rates vary among sites
_KEPT = (0.3, 0.3, 0.5, 0.6, 0.7, 0.8, 0.8, 0.9, 0.9, 0.9)  # of the old counts, round by round
_SETTLED_GAIN = 0.005  # for each value that is fitted
_ENOUGH = 0.02  # the predicted gain at which a last run stops
# The draws for all genes together, and the fewest and most for one: in all, and with weights.
_DRAWS, _WEIGHTED = (2_000_000, 500, 1000), (20_000, 40, 500)


class Proportional(NamedTuple):
    """The fit with proportional lengths."""

    genes: list[Gene]
    shared: Shared
    log_likelihoods: Floats


class Paths(NamedTuple):
    """The fit with a path for each gene."""

    shared: Shared
    counts: Sequence[PoissonCounts]
    intervals: dict[str, Interval]
    converged: bool


class _Batch(NamedTuple):
    """Genes whose models were fitted together, by their places; and their tree at a usual speed."""

    genes: dict[int, AlignedGene]
    lengths: Floats


class _Start(NamedTuple):
    """The genes with their models, and lengths to start their shared tree from."""

    genes: list[Gene]
    lengths: Floats
    is_best: bool  # whether those were fitted to all the genes already


class _TreeAndSpeeds(NamedTuple):
    lengths: Floats
    speeds: Floats


class _KeptPaths(NamedTuple):
    """``Paths`` as a checkpoint keeps it."""

    variation: Sequence[float]
    lengths: Floats
    speeds: Floats
    changes: list[Floats]
    sites: list[Floats]
    intervals: dict[str, dict[str, Any]]
    converged: bool

    def paths(self) -> Paths:
        """The fit that was kept."""
        intervals = {
            name: Interval(fields["lower"], fields["upper"], tuple(map(tuple, fields["profile"])))
            for name, fields in self.intervals.items()
        }
        shared = Shared(Variation(*self.variation), self.lengths, self.speeds)
        counts = list(map(PoissonCounts, self.changes, self.sites))
        return Paths(shared, counts, intervals, self.converged)


@dataclass(frozen=True, eq=False)
class Stages:
    """The data and options of one run, and the means to do its work."""

    tree: TreeArrays
    data: Sequence[GeneData | GeneCounts]
    free_lengths: bool
    process: CIRProcess | None
    speeds: tuple[float, ...] | None
    reporter: Reporter
    workers: Workers
    executor: Executor | None
    steps: Steps

    @cached_property
    def topology(self) -> Topology:
        """The species tree without its root."""
        return topology_of(self.tree)

    @cached_property
    def has_few_taxa(self) -> Bools:
        """The genes that have too few taxa to set the tree's scale, unless all are so."""
        few = np.array([gene.present.sum() < _ENOUGH_TAXA for gene in self.data])
        return np.asarray(few & ~few.all())

    def _run(
        self, work: Callable[[Any], Result], jobs: Sequence[Any], kind: type[Result], what: str
    ) -> list[Result]:
        """Each job's result, from the checkpoint or else from the executor."""
        kept = Kept.by_job(kind, self.steps, jobs)
        return run_jobs(
            work, jobs, self.executor, self.reporter, what, kept=kept, n_bytes=JOB_BYTES
        )

    def _fit(self, genes: Sequence[Gene], what: str) -> SharedFit:
        spanned = np.any([gene.nodes >= 0 for gene in genes], axis=0)
        free = Free(
            variation=self.process is None, lengths=self.free_lengths, speeds=self.speeds is None
        )
        return SharedFit(genes, spanned, free, self.workers, lambda _: self.reporter.doing(what))

    def _with_models(self, data: dict[int, GeneData]) -> list[_Batch]:
        """Fit these genes' models on proportional lengths, in batches with a tree each."""
        cells = len(self.tree.leaves) * sum(len(gene.patterns.counts) for gene in data.values())
        n_jobs = max(len(data) / _GENES_IN_A_JOB, min(cells / _CELLS_IN_A_JOB, len(data) / 20))
        batches = [indices.tolist() for indices in np.array_split(list(data), math.ceil(n_jobs))]
        jobs = []
        for batch in batches:
            given = tuple(self.speeds[index] for index in batch) if self.speeds else None
            jobs.append(ModelsJob(self.tree, [data[i] for i in batch], self.free_lengths, given))
        results = self._run(fit_models, jobs, FittedModels, "batches of models")
        fitted = []
        for batch, result in zip(batches, results, strict=True):
            genes = {}
            for index, speed, values in zip(batch, result.speeds, result.values, strict=True):
                gene = replace(data[index], model=data[index].model.at_values(values))
                genes[index] = gene.on_tree(self.tree, self.topology, speed * result.lengths)
            fitted.append(_Batch(genes, result.lengths * np.median(result.speeds)))
        return fitted

    def _aligned_genes(self, data: dict[int, GeneData]) -> _Start:
        """Fit the models in batches. Genes of few taxa come last, with typical site rates."""
        few = np.flatnonzero(self.has_few_taxa).tolist()
        batches = self._with_models({index: data[index] for index in data if index not in few})
        fitted = {index: gene for batch in batches for index, gene in batch.genes.items()}
        if few:
            models = [(data[index].model, gene.model) for index, gene in fitted.items()]
            with_rates = {index: with_typical_rates(data[index], models) for index in few}
            for batch in self._with_models(with_rates):
                fitted |= batch.genes
        genes: list[Gene] = [fitted[index] for index in data]
        return _Start(genes, _mean_tree(batches), is_best=len(batches) == 1 and not few)

    def _counted_genes(self, data: Sequence[GeneCounts]) -> _Start:
        """Put gene trees on the species tree, and start it at their mean lengths."""
        placed = []
        changes, sites = np.zeros((2, len(self.topology.has_branch)))
        even = self.topology.has_branch.astype(float)
        for counted in self.reporter.over("placing gene trees", data):
            gene = counted.on_tree(self.tree, self.topology, even)
            n_pieces = gene.spread(gene.usual, 1.0).clip(1)
            changes += gene.spread(counted.counts.changes) / n_pieces
            sites += gene.spread(counted.counts.sites)
            placed.append(gene)
        lengths = self.topology.lengths(self.tree.lengths)
        if self.free_lengths:
            lengths = even * (changes + 0.5) / (sites + sites.max() / len(data))
        genes: list[Gene] = []
        for gene in placed:
            times = gene.times(lengths)
            speed = gene.counts.changes.sum() / (gene.counts.sites @ times)
            genes.append(replace(gene, usual=speed * times))
        return _Start(genes, lengths, is_best=False)

    def proportional(self) -> Proportional:
        """Fit any substitution models, and then the tree and the speeds of all the genes."""
        aligned = {at: gene for at, gene in enumerate(self.data) if isinstance(gene, GeneData)}
        counted = [gene for gene in self.data if isinstance(gene, GeneCounts)]
        start = self._aligned_genes(aligned) if aligned else self._counted_genes(counted)
        genes = start.genes
        lengths = start.lengths if self.free_lengths else self.topology.lengths(self.tree.lengths)
        fit = self._fit(genes, "fitting proportional lengths")
        if self.free_lengths:
            lengths = np.maximum(lengths, 1e-5 * lengths.sum())
        lengths = lengths * fit.branches
        speeds = self.speeds or [gene.usual.sum() / gene.times(lengths).sum() for gene in genes]
        shared = Shared.of(USUAL, lengths, np.array(speeds))
        if self.free_lengths and not start.is_best:

            def together() -> _TreeAndSpeeds:
                best, _, _, _ = fit.maximum(shared, _ENOUGH)
                return _TreeAndSpeeds(best.lengths, best.speeds)

            joint = self.steps.of(genes, fit.free, shared).remembered(_TreeAndSpeeds, together)
            shared = shared._replace(lengths=joint.lengths, speeds=joint.speeds)
        values = fit.log_likelihoods(shared)
        self.reporter.finished("proportional lengths", values.sum())
        return Proportional(genes, shared, values)

    def paths(self, start: Proportional, seed: int) -> Paths:
        """Fit the variation, the tree and the speeds, in turn with the approximate likelihoods.

        Of very many genes, a sample gives the shared values, and the others then get their speeds.
        """
        sample = fitted_sample(start.genes, start.shared)
        genes = [start.genes[index] for index in sample]
        shared = Shared.of(USUAL, start.shared.lengths, start.shared.speeds[sample])
        if self.process:
            shared = shared._replace(variation=Variation(self.process.alpha, self.process.b))
        fit = self._fit(genes, "fitting the rates' variation")
        step = self.steps.of("paths", fit.genes, fit.free, shared, seed)
        paths = step.remembered(_KeptPaths, partial(self._fit_paths, fit, shared, seed)).paths()
        return self._with_others(start, sample, paths)

    def _with_others(self, start: Proportional, sample: list[int], paths: Paths) -> Paths:
        """The fit of a sample of the genes, with the speeds and counts of all."""
        others = sorted(set(range(len(start.genes))) - set(sample))
        if not others:
            return paths
        speeds = start.shared.speeds.copy()
        if self.speeds is None:
            speeds *= start.shared.lengths.sum() / paths.shared.lengths.sum()
        jobs = [
            OthersJob(
                [start.genes[index] for index in block],
                paths.shared._replace(speeds=speeds[block]),
                fits_speeds=self.speeds is None,
            )
            for block in _blocks(others)
        ]
        results = self._run(settle, jobs, Settled, "batches of the other genes")
        speeds[sample] = paths.shared.speeds
        speeds[others] = np.concatenate([result.speeds for result in results])
        settled = [
            pair for result in results for pair in map(PoissonCounts, result.changes, result.sites)
        ]
        by_index = dict(zip([*sample, *others], [*paths.counts, *settled], strict=True))
        counts = [by_index[index] for index in range(len(speeds))]
        return paths._replace(shared=paths.shared._replace(speeds=speeds), counts=counts)

    def _fit_paths(self, fit: SharedFit, shared: Shared, seed: int) -> _KeptPaths:
        for _ in self.reporter.over(
            "approximating the genes' likelihoods", range(_SETTLING_ROUNDS)
        ):
            fit = fit.renewed(shared, _KEPT[0])
        # What is lost by stopping early is measured against the values' own errors.
        n_values = len(fit.genes)
        if self.free_lengths:
            n_values += int(fit.branches.sum())
        settled = 0.1 + _SETTLED_GAIN * n_values
        converged = False
        with self.reporter.counting("rounds of the paths, at most", len(_KEPT)) as count:
            for number, kept in enumerate(_KEPT, 1):
                # The first round's counts are rough, so its maximum need not be exact.
                enough = 2 * settled if number == 1 else settled / 5
                shared, height, gain, converged = fit.maximum(shared, enough)
                count.advance()
                alpha = shared.variation.alpha
                self.reporter.reached(f"round {number} of the paths: alpha {alpha:.3g}")
                converged = converged and gain < settled and number > 1
                if converged or number == len(_KEPT):
                    break
                fit = fit.renewed(shared, kept)
        intervals: dict[str, Interval] = {}
        if not self.process:
            fit = replace(fit, report=lambda _: self.reporter.doing("finding the intervals"))
            shared = fit.or_without_paths(shared, height, _ENOUGH)
            shared, intervals = fit.intervals(shared, _ENOUGH)
            if fit.free.speeds:
                seeds = [(seed, _own_seed(gene), 1) for gene in fit.genes]
                intervals = widened_by_bias(fit, shared, intervals, seeds)
        assert fit.counts is not None
        return _KeptPaths(
            **shared._asdict(),
            changes=[counts.changes for counts in fit.counts],
            sites=[counts.sites for counts in fit.counts],
            intervals={name: vars(interval) for name, interval in intervals.items()},
            converged=converged,
        )

    def with_stretches(
        self, unmasked: Mapping[int, GeneData], start: Proportional, paths: Paths
    ) -> tuple[Proportional, Sequence[PoissonCounts]]:
        """Give genes their misaligned stretches back, now that the shared values are known.

        Returns the proportional fit and all the genes' counts, so that each stretch is reported as
        a speed-up in its own gene.
        """
        places = list(unmasked)
        if not places:
            return start, paths.counts
        genes = list(start.genes)
        values = start.log_likelihoods.copy()
        counts = list(paths.counts)
        for index, data in unmasked.items():
            gene = genes[index]
            assert isinstance(gene, AlignedGene)
            genes[index] = replace(gene, problem=Problem(gene.problem.tree, data.patterns))
        fit = self._fit([genes[index] for index in places], "fitting genes with stretches")
        fit = replace(fit, free=Free(variation=False, lengths=False, speeds=self.speeds is None))
        shared = start.shared._replace(speeds=start.shared.speeds[places])
        best, _, _, _ = fit.maximum(shared, _ENOUGH)
        values[places] = fit.log_likelihoods(best)
        for kept in _KEPT:
            fit = fit.renewed(paths.shared._replace(speeds=paths.shared.speeds[places]), kept)
        for index, renewed in zip(places, fit.counts or (), strict=True):
            counts[index] = renewed
        return start._replace(genes=genes, log_likelihoods=values), counts

    def summaries(
        self, genes: Sequence[Gene], counts: Sequence[PoissonCounts], paths: Paths, seed: int
    ) -> GeneSummaries:
        """Summarise each gene, with more draws the fewer they are."""
        n_draws, n_weighted = (
            min(max(total // len(genes), fewest), most)
            for total, fewest, most in (_DRAWS, _WEIGHTED)
        )
        jobs = []
        for index, gene in enumerate(genes):
            job = SummaryJob(
                gene,
                paths.shared._replace(speeds=paths.shared.speeds[index : index + 1]),
                counts[index],
                None if counts[index] is paths.counts[index] else paths.counts[index],
                # By the gene's own data, so that its place in the list does not matter.
                seed=(seed, _own_seed(gene)),
                n_draws=n_draws,
                n_weighted=n_weighted,
            )
            jobs.append(job)
        results = self._run(summarise, _blocks(jobs), GeneSummaries, "batches of summaries")
        return GeneSummaries(*map(np.concatenate, zip(*results, strict=True)))


def _own_seed(gene: Gene) -> int:
    """A number that depends on nothing but the gene's data."""
    if isinstance(gene, AlignedGene):
        return int(fitted_data(gene.problem).digest, 16)
    return int(digest_of(np.sort(gene.counts_at(gene.usual).changes).round(3)), 16)


def _blocks(items: list[_Item]) -> list[list[_Item]]:
    """The items in runs of one size, each a job."""
    size = math.ceil(len(items) / _MOST_JOBS)
    return [items[start : start + size] for start in range(0, len(items), size)]


def _mean_tree(batches: Sequence[_Batch]) -> Floats:
    """The mean of the batches' lengths, each weighted by its genes that span the branch."""
    spans = [
        np.sum([gene.nodes >= 0 for gene in batch.genes.values()], axis=0) for batch in batches
    ]
    total = np.multiply([batch.lengths for batch in batches], spans).sum(axis=0)
    return np.asarray(total / np.sum(spans, axis=0).clip(1))
