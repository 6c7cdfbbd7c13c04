"""Look at each gene alone before the shared fit, so that a broken one cannot spoil the others."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.messages import listing
from dendropy_cir.common.types import Floats
from dendropy_cir.data.alignments.masks import Stretch
from dendropy_cir.data.alignments.sequences import only_variable
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.encode import site_patterns
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.genes.inputs import FEWEST_TAXA, ReadGene
from dendropy_cir.genes.paths.gene import GeneData, cut_down
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.jobs import Kept, run_jobs
from dendropy_cir.runs.progress import Progress
from dendropy_cir.runs.steps import Steps
from dendropy_cir.trees.searching.broken import MOST_SET_ASIDE, broken_in, masked_sites, rough_fit

JOB_BYTES = 1 << 20  # about what one gene's job holds
_LEAST_UNCHANGED = 0.2  # the share of sites without a change on a branch


@dataclass(frozen=True, eq=False)
class _Job:
    tree: TreeArrays
    gene: GeneData


class _Findings(NamedTuple):
    set_aside: list[str]
    masked: list[Stretch]
    lengths: Floats  # free, by the nodes of the gene's own topology


def screened(
    tree: TreeArrays,
    read: Sequence[ReadGene],
    executor: Executor | None,
    steps: Steps,
    progress: Progress,
) -> list[ReadGene]:
    """The genes without their unrelated sequences, and with their unrelated stretches known."""
    tree = _without_lengths(tree)
    jobs = [_Job(tree, gene.data) for gene in read if isinstance(gene.data, GeneData)]
    if not jobs:
        return list(read)
    kept = Kept.by_job(_Findings, steps, jobs)
    findings = iter(
        run_jobs(_examine, jobs, executor, progress, "checking genes", kept=kept, n_bytes=JOB_BYTES)
    )
    return [_mended(tree, gene, next(findings)) if gene.data else gene for gene in read]


def _problem(tree: TreeArrays, gene: GeneData) -> Problem:
    return Problem(cut_down(tree, gene.present)[0], gene.patterns)


def _examine(job: _Job) -> _Findings:
    """Fit one gene's free lengths, and find what is broken."""
    problem = _problem(job.tree, job.gene)
    fitted, lengths = rough_fit(Fitter(problem, FitOptions()), job.gene.model)
    if saturated := _saturated_leaves(problem, fitted, lengths):
        return _Findings(saturated, [], lengths)
    taxa, stretches = broken_in(problem, fitted, lengths)
    return _Findings(taxa, stretches, lengths)


def free_lengths(tree: TreeArrays, gene: ReadGene) -> Floats:
    """A screened gene's rough free lengths, which are fitted anew if it was mended."""
    if gene.free_lengths is not None:
        return gene.free_lengths
    assert isinstance(gene.data, GeneData)
    problem = _problem(_without_lengths(tree), gene.data)
    return rough_fit(Fitter(problem, FitOptions()), gene.data.model)[1]


def _without_lengths(tree: TreeArrays) -> TreeArrays:
    """The tree without its lengths, which must not matter to what a gene shows alone."""
    return replace(tree, lengths=np.full(len(tree.lengths), np.nan))


def _saturated_leaves(problem: Problem, fitted: AnyModel, lengths: Floats) -> list[str]:
    """The leaves whose branches keep hardly any site, if most are so, as in an unaligned gene.

    No sequence of such a gene stands out from the rest.
    """
    model, _ = fitted.models_and_speeds()[0]
    alpha = model.parameters["alpha"]
    labels = problem.tree.labels
    unchanged = (1 + lengths[: len(labels)] / alpha) ** -alpha  # the share of sites, under +G
    is_saturated = unchanged < _LEAST_UNCHANGED
    return np.compress(is_saturated, labels).tolist() if is_saturated.mean() > 0.5 else []


def _without(
    tree: TreeArrays, gene: GeneData, taxa: Sequence[str], masks: Sequence[Stretch]
) -> GeneData | None:
    """The gene without these taxa and stretches; ``None`` if too little would be left."""
    present = gene.present & ~np.isin(tree.labels, taxa)
    if present.sum() < FEWEST_TAXA or len(taxa) > MOST_SET_ASIDE * gene.present.sum():
        return None
    gene_tree, _ = cut_down(tree, present)
    (sites,) = masked_sites(_problem(tree, gene), masks, gene_tree.labels)
    patterns = site_patterns(gene_tree, sites)
    if not Problem(gene_tree, patterns).n_variable:
        return None
    if gene.model.ascertained:  # a site may have varied in nothing else
        patterns = site_patterns(gene_tree, only_variable(sites))
    return replace(gene, patterns=patterns, present=present)


def _mended(tree: TreeArrays, gene: ReadGene, findings: _Findings) -> ReadGene:
    """The gene without what was found broken; it is left out if too little remains."""
    assert isinstance(gene.data, GeneData)
    taxa = findings.set_aside
    masks = [Stretch(*mask) for mask in findings.masked]
    if not (taxa or masks):
        return gene._replace(free_lengths=findings.lengths)
    clean = _without(tree, gene.data, taxa, masks)
    if clean is None:
        named = listing(taxa or list(dict.fromkeys(mask.taxon for mask in masks)), 3)
        reason = f"too much of it is unrelated to the rest, in {named}; is it aligned?"
        return gene._replace(data=None, reason=reason)
    return gene._replace(
        data=clean,
        unmasked=_without(tree, gene.data, taxa, []) if masks else None,
        n_taxa=int(clean.present.sum()),
        set_aside=tuple(taxa),
        masked=tuple(masks),
    )
