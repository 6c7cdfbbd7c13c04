"""Test many genes for heterotachy, each as a job of its own."""

import os
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple, cast

from dendropy_cir.common.arguments import as_generator, checked_choice, checked_count
from dendropy_cir.common.errors import AccuracyWarning, InputError, InputWarning
from dendropy_cir.common.messages import collected_warnings
from dendropy_cir.common.types import Seed
from dendropy_cir.data.alignments.masks import Stretch
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.fitting.fitter import FitOptions
from dendropy_cir.runs.jobs import finished
from dendropy_cir.runs.progress import Count, Progress
from dendropy_cir.runs.steps import Steps, as_steps
from dendropy_cir.scoring.gene_inputs import Alignments, genes_and_partitions
from dendropy_cir.scoring.inputs import BRANCH_LENGTHS, Chars, Inputs
from dendropy_cir.sites.compare.candidates import Models, as_choices, can_be_tested, plan_for
from dendropy_cir.sites.many_genes.inputs import NamedGene, Trees, paired_genes, partition_genes
from dendropy_cir.sites.many_genes.job import GeneJob, GeneSettings, fit_gene
from dendropy_cir.sites.many_genes.result import GeneComparison, GeneRow, with_adjusted_p_values


def compare_genes(
    trees: Trees,
    genes: Alignments | Chars | None,
    models: Models = None,
    *,
    partitions: PartitionSource = None,
    prune: bool = False,
    branch_lengths: str = "free",
    intervals: bool = False,
    bootstrap: int = 0,
    rng: Seed = None,
    tolerance: float = 1e-3,
    max_iterations: int = 1000,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> GeneComparison:
    """Test each of many genes for heterotachy, and control the false discovery rate.

    Each gene is tested as by ``compare``, and the p-values are adjusted by Benjamini and Hochberg's
    method. A gene that fails has its ``error`` in its row, and the others go on.

    Parameters
    ----------
    trees
        One tree or path, which is pruned to each gene's taxa; a list or mapping with one for each
        gene, or one file of them; or ``None`` for the trees in the genes' files, or else those that
        searches find.
    genes
        A list of paths or matrices, a mapping from names to them, a ``DataSet``, or one matrix,
        whose ``character_subsets`` are then the genes. With ``partitions``, one
        matrix, or ``None`` if the partitions hold or name the data.
    models
        As for ``compare``. A list must hold a +CIR model with b unknown.
    partitions
        A partition file, ``Partitions``, character subsets, a dict of sites, or a ``DataSet``.
        Each partition is then a gene.
    prune
        Whether to drop the leaves without a sequence from the genes' own trees too.
    branch_lengths
        ``"free"`` to estimate each, ``"scaled"`` to estimate one scale for all, or ``"fixed"``.
    intervals
        Whether to add 95% profile-likelihood intervals for alpha and b.
    bootstrap
        The number of parametric bootstrap replicates for each gene.
    rng
        A seed or a generator, for the bootstrap and any searches.
    tolerance
        The absolute error allowed in a reported log-likelihood.
    max_iterations
        The most iterations of one optimisation.
    checkpoint
        A file that keeps finished rows, which are reused while their inputs are the same.
    executor
        Runs each gene as a job.
    progress
        Whether to show progress. The default is a bar at a terminal, and a log elsewhere.

    Returns
    -------
    GeneComparison
        A row for each gene, and the verdict in words.

    Examples
    --------
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="((a:0.1,b:0.2):0.1,c:0.3,d:0.1);", schema="newick")
    >>> genes = {f"gene{n}": dc.simulate(tree, "JC+G4{0.5}", 300, rng=n) for n in (1, 2)}
    >>> result = dc.compare_genes(tree, genes, ["JC+CIR"], branch_lengths="fixed")
    >>> [(row.name, row.error, row.significant) for row in result.rows]
    [('gene1', None, False), ('gene2', None, False)]
    """
    options = FitOptions(branch_lengths, tolerance, max_iterations)
    settings = gene_settings(models, options, intervals, bootstrap, rng)
    genes, partitions = genes_and_partitions(genes, partitions)
    if partitions is None:
        paired = paired_genes(trees, cast(Alignments, genes), prune=prune)
    else:
        paired = partition_genes(trees, Inputs(genes, partitions, keep_empty=True), prune=prune)
    return run_comparison(paired, settings, as_steps(checkpoint), executor, progress)


def gene_settings(
    models: Models, options: FitOptions, intervals: bool, bootstrap: int, rng: Seed
) -> GeneSettings:
    """Check and gather the options that all genes share, so that a mistake fails only once."""
    checked_choice("branch_lengths", options.branch_lengths, BRANCH_LENGTHS)
    models = as_choices(models)  # parsed here, since workers may not see a model's file
    if isinstance(models, list) and not any(map(can_be_tested, models)):
        raise InputError("to test many genes, the list needs a +CIR model with b left to fit")
    bootstrap = checked_count("bootstrap", bootstrap, 0)
    generator = as_generator(rng)
    drawn_seed = 0 if rng is None else int(generator.integers(2**63))
    return GeneSettings(
        models=models,
        options=options,
        intervals=bool(intervals),
        bootstrap=bootstrap,
        seed=drawn_seed if bootstrap and rng is not None else None,
        search_seed=drawn_seed,
    )


def run_comparison(
    genes: Sequence[NamedGene],
    settings: GeneSettings,
    steps: Steps,
    executor: Executor | None,
    progress: bool | None = None,
) -> GeneComparison:
    """Test each gene that the checkpoint lacks, and gather the rows of all."""
    with Progress(progress) as shown, shown.counting("testing genes", len(genes)) as count:
        run = _Run(genes, settings, steps, count)
        with closing(finished(fit_gene, run.jobs(), executor, lambda job: job.n_bytes)) as futures:
            for (index, step), future in futures:
                error = future.exception()
                if error:
                    if not isinstance(error, Exception):  # such as Ctrl-C in a worker
                        raise error
                    run.fail(index, error)
                    continue
                row = replace(future.result(), name=genes[index].name)
                step.keep(_KeptRow(vars(row)))
                run.finish(index, row)
                shown.reached(f"fitted {row.name}: lnL {max(row.log_likelihoods.values()):.3f}")
    return GeneComparison(with_adjusted_p_values(run.rows), run.n_resumed, settings.bootstrap)


class _KeptRow(NamedTuple):
    """A gene's row as a checkpoint keeps it, where tuples turn into lists."""

    fields: dict[str, Any]

    def row(self) -> GeneRow:
        """The row with its tuples again."""
        values: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in self.fields.items()
        }
        values["intervals"] = {name: tuple(ends) for name, ends in values["intervals"].items()}
        values["masked"] = tuple(Stretch(*stretch) for stretch in values["masked"])
        return GeneRow(**values)


class _Run:
    """The state of a run over many genes: it reads them one at a time, and gathers their rows."""

    def __init__(
        self,
        genes: Sequence[NamedGene],
        settings: GeneSettings,
        steps: Steps,
        count: Count,
    ) -> None:
        self._genes = genes
        self._settings = settings
        self._steps = steps
        self._count = count
        self.rows = [GeneRow(gene.name) for gene in genes]
        self.n_resumed = 0

    def jobs(self) -> Iterator[tuple[tuple[int, Steps], GeneJob]]:
        """Yield each gene still to be fitted, as ((its index, its place in the store), its job)."""
        for index, gene in enumerate(self._genes):
            with collected_warnings() as caught:
                job = self._prepared(gene)
            for warning in caught:
                self._warn(index, str(warning), type(warning))
            if isinstance(job, Exception):
                self.fail(index, job)
                continue
            step = self._steps.of(job)
            kept = step.stored(_KeptRow)
            if kept:
                self.n_resumed += 1
                self.finish(index, kept.row(), resumed=True)
            else:
                yield (index, step), job

    def _prepared(self, gene: NamedGene) -> GeneJob | Exception:
        """Read a gene and make its job, or return the error that prevents it."""
        try:
            tree, alignment = gene.load()
            inputs = Inputs(alignment)
            inputs.own_models = (gene.model,)
            branch_lengths = self._settings.options.branch_lengths
            needs_tree = tree is None
            if tree is None:
                tree = inputs.star_tree(branch_lengths)
            problem = inputs.problem(tree, branch_lengths)
            plan = plan_for(self._settings.models, inputs)
            return GeneJob(problem, plan, self._settings, needs_tree)
        except Exception as error:
            return error

    def finish(self, index: int, row: GeneRow, *, resumed: bool = False) -> None:
        """Record a gene's row, and issue the warnings that it carries."""
        so_far = self.rows[index]
        self.rows[index] = replace(row, name=so_far.name, warnings=so_far.warnings)
        for message in row.warnings:
            # A warning about a fit opens with the name of its model.
            is_about_a_fit = message.partition(": ")[0] in row.log_likelihoods
            self._warn(index, message, AccuracyWarning if is_about_a_fit else InputWarning)
        self._count.advance(resumed=resumed)

    def fail(self, index: int, error: Exception) -> None:
        """Record in a gene's row the error that stopped it."""
        reason = str(error).removeprefix(f"{self.rows[index].name}: ")
        if not isinstance(error, InputError):
            reason = f"unexpected {type(error).__name__}: {reason}".removesuffix(": ")
        self.rows[index] = replace(self.rows[index], error=reason)
        self._count.advance()

    def _warn(self, index: int, message: str, category: type[Warning]) -> None:
        """Record a warning in a gene's row, and issue it under the gene's name."""
        row = self.rows[index]
        message = message.removeprefix(f"{row.name}: ")  # the readers name the file themselves
        self.rows[index] = replace(row, warnings=(*row.warnings, message))
        warnings.warn(f"{row.name}: {message}", category, stacklevel=2)
