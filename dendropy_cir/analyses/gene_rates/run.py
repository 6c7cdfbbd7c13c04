"""``gene_rates``: a rate path for each gene, on one species tree."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import dendropy
import numpy as np

from dendropy_cir.analyses.gene_rates.assemble import (
    assembled,
    missing_constant_sites,
    unsuitable_lengths,
)
from dendropy_cir.analyses.gene_rates.foreground import (
    check_testable,
    foreground_of,
    without_absent_leaves,
)
from dendropy_cir.analyses.gene_rates.inputs import Genes, ReadGene, read_genes
from dendropy_cir.analyses.gene_rates.result import GeneRates
from dendropy_cir.analyses.gene_rates.stages import Stages
from dendropy_cir.analyses.inputs import GivenModel
from dendropy_cir.common.arguments import as_generator, checked, checked_choice, checked_count
from dendropy_cir.common.errors import AccuracyWarning, InputError
from dendropy_cir.common.messages import collected_warnings, listing, warn
from dendropy_cir.common.types import Seed
from dendropy_cir.data.arrays import Alignment, TreeArrays
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.read import load_alignment
from dendropy_cir.fitting.checkpoints import Checkpointed, as_store
from dendropy_cir.fitting.reporter import fitting_progress
from dendropy_cir.formats.source import Source
from dendropy_cir.gene_paths.shared import ALPHA_BOUNDS
from dendropy_cir.likelihood.topology import topology_of
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.parallel.blas import one_blas_thread
from dendropy_cir.parallel.jobs import check_executor
from dendropy_cir.parallel.threads import Workers

_MANY_GENES, _FEWEST_GENES = 10, 3  # from which the tree's lengths are fitted; and can be
_SHORTEST = 1e-7  # as a share of the tree, for a given length of 0


def gene_rates(
    tree: dendropy.Tree,
    genes: Genes,
    model: GivenModel = None,
    *,
    partitions: PartitionSource = None,
    foreground: Iterable[str | dendropy.Taxon] | str | os.PathLike[str] | bool | None = None,
    prune: bool = False,
    branch_lengths: str | None = None,
    process: CIRProcess | None = None,
    speeds: Sequence[float] | None = None,
    rng: Seed = 1,
    threads: int = 1,
    executor: Executor | None = None,
    checkpoint: Checkpointed = None,
    progress: bool | None = None,
) -> GeneRates:
    """Find which gene sped up or slowed down, and on which lineage.

    All genes share the tree. Each has its own substitution model, its own speed, and its own path
    of one CIR process, which multiplies its branch lengths. A gene may lack any taxa. One that
    cannot be used is named in ``left_out``, and the others go on.

    Parameters
    ----------
    tree
        The species tree, with or without lengths.
    genes
        A folder; a list of paths or matrices; or a mapping from names to them. With ``partitions``,
        one matrix or path, or ``None`` if the partitions hold or name the data.
    model
        The model of every gene, whose open values each fits for itself. The default is that of the
        partition file, or else GTR+G4 for DNA and LG+G4 for protein. With ``"MFP"``, each gene
        chooses its own, of those without drift.
    partitions
        A partition file, or ``Partitions``. Each partition is then a gene.
    foreground
        Branches on which to test each gene for another rate. Taxa, or a file of them, give every
        branch whose leaves are all named, and an inner node's name gives its branch. The file may
        also be a table of 0 and 1, or RERconverge's trait tree. A mark such as ``"{Test}"`` or
        ``"#1"`` gives the branches that carry it in the tree, and ``True`` does so if it has one
        kind of mark.
    prune
        Whether to drop from the result's tree the leaves that no gene has. The rates are the same.
    branch_lengths
        ``"free"`` to fit the shared tree's lengths, or ``"fixed"`` to keep the tree's own, in any
        unit. By default they are kept for fewer than ten genes, if the tree has them.
    process
        The process, with b per unit of the tree's lengths. By default it is fitted.
    speeds
        Each gene's factor on the tree's own lengths, which are then kept. By default, fitted.
    rng
        A seed or NumPy generator, for the posterior draws and the random foregrounds.
    threads
        The cores for the steps that all genes take together.
    executor
        Runs the fits of the substitution models, and each gene's last step, as jobs.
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
        foreground=foreground,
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
    tree: dendropy.Tree,
    genes: Genes,
    model: Any,
    *,
    partitions: PartitionSource,
    foreground: object,
    prune: bool,
    branch_lengths: str | None,
    process: CIRProcess | None = None,
    speeds: Sequence[float] | None = None,
    wanted: Iterable[str] = (),
    rng: Seed,
    threads: int | Workers,
    executor: Executor | None,
    checkpoint: Checkpointed,
    progress: bool | None,
) -> GeneRates:
    """``gene_rates``, with the function that reads each file, and names that must be of genes."""
    arrays, seed = encode_tree(tree, for_fitting=True), int(as_generator(rng).integers(2**63))
    if branch_lengths is not None:
        checked_choice("branch_lengths", branch_lengths, ("free", "fixed"))
    _check_process(process)
    check_executor(executor)
    if not isinstance(threads, Workers):
        threads = Workers(checked_count("threads", threads, 1, 1024))
    chosen = None
    if foreground is not None and foreground is not False:
        tree, chosen = foreground_of(tree, arrays, foreground)
        arrays = _encoded_again(tree)
    read = read_genes(arrays, genes, model, partitions, reader)
    if chosen is not None:
        check_testable(arrays, read, chosen)
    names = [gene.name for gene in read if gene.data]
    if unknown := [name for name in wanted if name not in names]:
        raise InputError(
            f"there is no usable gene {listing(unknown)}; there are {listing(names, 5)}"
        )
    if prune:
        tree, read, chosen = without_absent_leaves(tree, arrays, read, chosen)
        arrays = _encoded_again(tree)
    data, given = [gene.data for gene in read if gene.data], _speeds_of(read, speeds)
    free = _fits_lengths(arrays, branch_lengths, len(data), given is not None)
    if not free:
        if any(float(node.edge.length or 0) < 0 for node in tree.nodes()[1:]):
            raise InputError(
                'a negative length cannot be kept; mend it, or fit the lengths as "free"'
            )
        floor = _SHORTEST * np.nansum(arrays.lengths)
        arrays = replace(arrays, lengths=np.append(np.fmax(arrays.lengths[:-1], floor), 0))
    with fitting_progress(progress) as reporter, one_blas_thread():
        store = as_store(checkpoint)
        stages = Stages(arrays, data, free, process, given, reporter, threads, executor, store)
        proportional = stages.proportional()
        paths = stages.paths(proportional)
        summaries = stages.summaries(proportional.genes, paths, chosen, seed)
    result = assembled(tree, read, stages, proportional, paths, summaries, chosen)
    if doubt := missing_constant_sites(names, proportional):
        warn(doubt)
        result = replace(result, notes=(doubt, *result.notes))
    if doubt := unsuitable_lengths(stages, proportional, paths):
        warn(doubt, AccuracyWarning)
        result = replace(result, notes=(doubt[0].upper() + doubt[1:] + ".", *result.notes))
    if not (result.converged and math.isfinite(result.log_likelihood)):
        warn("the fit of the genes' paths did not converge", AccuracyWarning)
    return result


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
    if len(listed := [checked("each speed", speed) for speed in speeds]) != len(read):
        raise InputError(f"there are {len(read)} genes, and {len(listed)} speeds")
    return tuple(speed for speed, gene in zip(listed, read, strict=True) if gene.data)


def _fits_lengths(tree: TreeArrays, asked: str | None, n_genes: int, with_speeds: bool) -> bool:
    """Whether the shared tree's lengths are to be fitted; an error if neither way will do."""
    lengths = topology_of(tree).lengths(tree.lengths)
    has_lengths = bool(lengths.sum() > 0)  # and none is NaN
    if with_speeds and asked == "free":
        raise InputError('speeds are factors on the tree\'s own lengths, which cannot be "free"')
    if asked == "fixed" or with_speeds or (asked is None and has_lengths and n_genes < _MANY_GENES):
        if not has_lengths:
            raise InputError('the tree lacks branch lengths to keep; they can be fitted as "free"')
        return False
    if n_genes < _FEWEST_GENES:
        raise InputError(
            "with fewer than three genes, nothing tells a gene's own rate from the tree's lengths; "
            "give a tree with lengths from many genes, and keep them"
        )
    return True
