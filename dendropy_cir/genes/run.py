"""``gene_rates``: a rate path for each gene, on one species tree."""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import dendropy
import numpy as np

from dendropy_cir.common.arguments import as_generator, checked, checked_choice, checked_count
from dendropy_cir.common.errors import AccuracyWarning, InputError
from dendropy_cir.common.messages import collected_warnings, listing, shown, warn
from dendropy_cir.common.types import Seed
from dendropy_cir.data.alignments.translation import checked_code
from dendropy_cir.data.arrays import Alignment, TreeArrays
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.read import load_alignment
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.formats.source import Source
from dendropy_cir.genes.assemble import assembled, missing_constant_sites
from dendropy_cir.genes.foreground import (
    Foreground,
    check_testable,
    foreground_of,
    without_absent_leaves,
)
from dendropy_cir.genes.gene_trees import gene_trees_in, species_topology
from dendropy_cir.genes.inputs import Genes, ReadGene, read_genes
from dendropy_cir.genes.lengths import FEWEST_GENES, choose_lengths, with_floor
from dendropy_cir.genes.paths.variation import ALPHA_BOUNDS
from dendropy_cir.genes.result import GeneRates
from dendropy_cir.genes.scan.branches import Unrooted
from dendropy_cir.genes.scan.lineages import BRANCHES, foreground_lineages
from dendropy_cir.genes.scan.run import Scan
from dendropy_cir.genes.screening import screened
from dendropy_cir.genes.stages import Stages
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.runs.jobs import check_executor
from dendropy_cir.runs.steps import Checkpoint, as_steps
from dendropy_cir.runs.threads import Workers
from dendropy_cir.scoring.inputs import GivenModel


def gene_rates(
    tree: dendropy.Tree | None,
    genes: Genes,
    model: GivenModel = None,
    *,
    partitions: PartitionSource = None,
    translate: bool | int = False,
    foreground: Foreground = None,
    branches: str = "all",
    prune: bool = False,
    branch_lengths: str | None = None,
    process: CIRProcess | None = None,
    speeds: Sequence[float] | None = None,
    rng: Seed = 1,
    threads: int = 1,
    executor: Executor | None = None,
    checkpoint: Checkpoint = None,
    progress: bool | None = None,
) -> GeneRates:
    """Find which gene sped up or slowed down, and on which lineage.

    All genes share the tree. Each has its own substitution model and its own speed. Its branch
    lengths are multiplied by its own path of one CIR process, and by an independent factor on each
    branch. A gene may lack any taxa. One that cannot be used is named in ``left_out``, and the
    others go on. Broken sequences and misaligned stretches are kept out of what the genes share.

    Parameters
    ----------
    tree
        The species tree, with or without lengths. With gene trees it may be ``None``, for the
        topology that most of those with every taxon have.
    genes
        A folder; a list of paths or matrices; a mapping from names to them; a ``DataSet``; or one
        matrix, whose ``character_subsets`` are then the genes. With ``partitions``,
        one matrix or path, or ``None`` if the partitions hold or name the data. Gene trees may
        take the place of alignments: a file or a folder of them, a ``TreeList`` or a mapping.
    model
        The model of every gene, whose open values each fits for itself. The default is that of the
        partition file, or else GTR+G4 for DNA and LG+G4 for protein. With ``"MFP"``, each gene
        chooses its own, of those without drift.
    partitions
        A partition file, ``Partitions``, character subsets, a dict of sites, or a ``DataSet``.
        Each partition is then a gene.
    translate
        Whether to translate DNA to protein first: ``True`` for the standard genetic code, or
        NCBI's number of another.
    foreground
        Branches on which to test each gene for another rate. Taxa, or a file of them, give every
        branch whose leaves are all named, and an inner node's name gives its branch. The file may
        also be a table of 0 and 1, or RERconverge's trait tree. A mark such as ``"{Test}"`` or
        ``"#1"`` gives the branches that carry it in the tree, and ``True`` does so if it has one
        kind of mark. The test is that of ``gene_test``.
    branches
        Which of the foreground's branches to test: ``"all"``, ``"stems"`` or ``"tips"``.
    prune
        Whether to drop from the result's tree the leaves that no gene has. The rates are the same.
    branch_lengths
        ``"free"`` to fit the shared tree's lengths, or ``"fixed"`` to keep the tree's own, in any
        unit. By default they are kept for fewer than ten genes, if they suit those.
    process
        The process, with b per unit of the tree's lengths. Branches then have no factors of
        their own, and all genes one volatility. By default all of these are fitted.
    speeds
        Each gene's factor on the tree's own lengths, which are then kept. By default, fitted.
    rng
        A seed or a generator, for the posterior draws and the random foregrounds.
    threads
        The cores for the steps that all genes take together.
    executor
        Runs the fits of the substitution models, and each gene's first and last step, as jobs.
    checkpoint
        A file that keeps finished steps, which are reused while their inputs are the same.
    progress
        Whether to show progress. The default is a bar at a terminal, and a log elsewhere.

    Returns
    -------
    GeneRates
        The rate of each gene on each branch, the process, and any test of the foreground.

    Examples
    --------
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> newick = "((a:{},b:0.1):0.1,(c:0.1,d:0.1):0.1,(e:0.1,f:0.1):0.1);"
    >>> tree, fast = (dendropy.Tree.get(data=newick.format(t), schema="newick") for t in (0.1, 0.6))
    >>> genes = {"usual": dc.simulate(tree, "JC", 500, rng=1)}
    >>> genes["odd"] = dc.simulate(fast, "JC", 500, rng=2)
    >>> rates = dc.gene_rates(tree, genes, "JC", process=dc.CIRProcess(2, 10))
    >>> [(shift.gene, shift.branch) for shift in rates.shifts() if shift.rate > 1]
    [('odd', 'a')]
    """
    return gene_rates_with(
        load_alignment,
        tree,
        genes,
        model,
        partitions=partitions,
        translate=translate,
        foreground=foreground,
        branches=branches,
        prune=prune,
        branch_lengths=branch_lengths,
        process=process,
        speeds=speeds,
        rng=rng,
        threads=threads,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )


def gene_rates_with(
    reader: Callable[[Source], Alignment],
    tree: dendropy.Tree | None,
    genes: Any,
    model: Any,
    *,
    partitions: PartitionSource,
    translate: bool | int,
    foreground: object,
    branches: str,
    prune: bool,
    branch_lengths: str | None,
    process: CIRProcess | None = None,
    speeds: Sequence[float] | None = None,
    wanted: Iterable[str] = (),
    rng: Seed,
    threads: int | Workers,
    executor: Executor | None,
    checkpoint: Checkpoint,
    progress: bool | None,
) -> GeneRates:
    """Run ``gene_rates`` with this ``reader`` of files. Each ``wanted`` name must be a gene's."""
    genetic_code = checked_code(translate)
    reporter = Reporter(progress)
    with reporter:
        reporter.doing("reading genes")
        gene_trees = gene_trees_in(genes)
    if gene_trees is not None:
        genes = gene_trees
    if tree is None:
        if gene_trees is None:
            raise InputError(
                "alignments need a species tree: give it with -t, or as tree in Python"
            )
        tree = species_topology(gene_trees)
    arrays = encode_tree(tree, for_fitting=True)
    seed = int(as_generator(rng).integers(2**63))
    if branch_lengths is not None:
        checked_choice("branch_lengths", branch_lengths, ("free", "fixed"))
    checked_choice("branches", branches, BRANCHES)
    _check_process(process)
    check_executor(executor)
    if not isinstance(threads, Workers):
        threads = Workers(checked_count("threads", threads, 1, 1024))
    in_foreground = None
    if foreground is not None and foreground is not False:
        tree, in_foreground = foreground_of(tree, arrays, foreground)
        arrays = _encoded_again(tree)
    elif branches != "all":
        raise InputError("branches chooses among those of a foreground; give that too")
    if speeds is not None and branch_lengths == "free":
        raise InputError('speeds are factors on the tree\'s own lengths, which cannot be "free"')
    steps = as_steps(checkpoint)
    with reporter:
        read = read_genes(arrays, genes, model, partitions, reader, steps, reporter, genetic_code)
    _check_usable(read, wanted)
    if in_foreground is not None:
        check_testable(arrays, read, in_foreground)
        # A foreground that cannot be tested is refused now, and not after the fit.
        present = np.any([gene.data.present for gene in read if gene.data], axis=0)
        foreground_lineages(Unrooted.of(arrays, present), in_foreground[:-1], branches)
    if prune:
        tree, read, in_foreground = without_absent_leaves(tree, arrays, read, in_foreground)
        arrays = _encoded_again(tree)
    with reporter:
        read = screened(arrays, read, executor, steps, reporter)
    _check_usable(read, wanted)
    used = [gene for gene in read if gene.data]
    given_speeds = _speeds_of(read, speeds)
    asked = branch_lengths if given_speeds is None else "fixed"
    if any(float(node.edge.length or 0) < 0 for node in tree.nodes()[1:]):
        if asked == "fixed" or len(used) < FEWEST_GENES:
            raise InputError(
                'a negative length cannot be kept; mend it, or fit the lengths as "free"'
            )
        asked = "free"
    lengths = choose_lengths(arrays, used, asked, in_foreground)
    arrays = arrays if lengths.free else with_floor(arrays)
    data = [gene.data for gene in used if gene.data]
    unmasked = {index: gene.unmasked for index, gene in enumerate(used) if gene.unmasked}
    with reporter, one_blas_thread():
        stages = Stages(
            tree=arrays,
            data=data,
            free_lengths=lengths.free,
            process=process,
            speeds=given_speeds,
            reporter=reporter,
            workers=threads,
            executor=executor,
            steps=steps,
        )
        proportional = stages.proportional()
        paths = stages.paths(proportional, seed)
        proportional, counts = stages.with_stretches(unmasked, proportional, paths)
        summaries = stages.summaries(proportional.genes, counts, paths, seed)
        reporter.doing("gathering the results")
        result = assembled(tree, read, stages, proportional, paths, summaries)
    if in_foreground is not None:
        test = Scan(result, seed, executor, reporter).of_foreground(in_foreground[:-1], branches)
        result = replace(result, foreground=in_foreground[:-1], test=test)
    notes = []
    if doubt := missing_constant_sites([gene.name for gene in used], proportional):
        warn(doubt)
        notes.append(doubt)
    if lengths.misfit and lengths.free:
        notes.append(f"The lengths were fitted, since {lengths.misfit}.")
    elif lengths.misfit:
        warn(f"{lengths.misfit}, so a lineage's own rate shows in every gene", AccuracyWarning)
        notes.append(f"The lengths were kept as you asked, though {lengths.misfit}.")
    if not (result.converged and math.isfinite(result.log_likelihood)):
        warn("the fit of the genes' paths did not converge", AccuracyWarning)
    return replace(result, notes=(*notes, *result.notes))


def _check_usable(read: Sequence[ReadGene], wanted: Iterable[str]) -> None:
    """Refuse to go on without any gene, or without one of those that are ``wanted``."""
    names = [gene.name for gene in read if gene.data]
    if not names:
        raise InputError(f"no gene can be used; {shown(read[0].name)}: {read[0].reason}")
    if unknown := [name for name in wanted if name not in names]:
        raise InputError(
            f"there is no usable gene {listing(unknown)}; there are {listing(names, 5)}"
        )


def _encoded_again(tree: dendropy.Tree) -> TreeArrays:
    with collected_warnings():  # which the given tree has had
        return encode_tree(tree, for_fitting=True)


def _check_process(process: object) -> None:
    """Refuse a given process unless it is CIR, with α within bounds and b above 0."""
    if process is None:
        return
    if not isinstance(process, CIRProcess):
        raise InputError(f"process must be a CIRProcess, not {type(process).__name__}")
    if not (ALPHA_BOUNDS[0] <= process.alpha <= ALPHA_BOUNDS[1] and process.b > 0):
        raise InputError(
            f"the genes' process needs an alpha from {ALPHA_BOUNDS[0]:g} to {ALPHA_BOUNDS[1]:g}, "
            "and b above 0. Beyond that, lengths are proportional, as fit takes them"
        )


def _speeds_of(read: Sequence[ReadGene], speeds: Any) -> tuple[float, ...] | None:
    """The given speeds of the genes that are used."""
    if speeds is None:
        return None
    if isinstance(speeds, str) or not isinstance(speeds, Iterable):
        raise InputError(f"speeds must be a list of numbers, not {speeds!r}")
    listed = [checked("each speed", speed) for speed in speeds]
    if len(listed) != len(read):
        raise InputError(f"there are {len(read)} genes, and {len(listed)} speeds")
    return tuple(speed for speed, gene in zip(listed, read, strict=True) if gene.data)
