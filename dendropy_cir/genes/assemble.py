"""From the stages' arrays to the ``GeneRates`` that users get, with its notes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dendropy
import numpy as np

from dendropy_cir.common.messages import listing
from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.data.trees.names import branch_names
from dendropy_cir.data.trees.rooting import Clades
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.genes.inputs import ReadGene
from dendropy_cir.genes.paths.gene import AlignedGene, cut_down
from dendropy_cir.genes.paths.shared import Shared
from dendropy_cir.genes.paths.summary import (
    BY_BRANCH,
    EVIDENCE_ROWS,
    RATE_ROWS,
    STRETCH_ROWS,
    TOTALS,
    GeneSummaries,
)
from dendropy_cir.genes.paths.variation import Variation
from dendropy_cir.genes.result import BranchEvidence, CrowdedStretch, GeneRates
from dendropy_cir.genes.stages import Paths, Proportional, Stages
from dendropy_cir.likelihood.topology import topology_of
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.scoring.fit.diagnostics import on_constant_sites

_FEW_DRAWS = 0.03  # the efficiency below which a gene's weights say little
_SATURATED = 3.0  # substitutions per site on one branch
_SATURATED_IF_FASTER = 1  # the same, on a branch that sped up
_OUTLYING = 10.0  # times the median speed, where a gene is likely saturated
_FEW_GENES = 10
_LEAST_GAIN = 3.0  # over proportional lengths, for the genes to show rates of their own


def assembled(
    tree: dendropy.Tree,
    read: Sequence[ReadGene],
    stages: Stages,
    proportional: Proportional,
    paths: Paths,
    summaries: GeneSummaries,
) -> GeneRates:
    """Put the numbers on the given tree's edges, with a row for every gene."""
    used = np.flatnonzero([bool(gene.data) for gene in read])
    edges = stages.topology.node_of_branch[:-1]

    def by_gene(values: Any) -> Floats:
        rows = np.full((len(read), *np.shape(values)[1:]), np.nan)
        rows[used] = values
        return rows

    def by_edge(name: str) -> Floats:
        by_node = summaries.by_branch[:, BY_BRANCH.index(name)]
        return by_gene(np.where(edges >= 0, by_node[:, edges], np.nan))

    totals = dict(zip(TOTALS, summaries.totals.T, strict=True))
    shared = _normalised(
        stages, np.array([read[row].n_sites for row in used.tolist()]), paths.shared
    )
    variation = shared.variation
    pairs = zip(used.tolist(), proportional.genes, strict=True)
    models = {row: gene.model for row, gene in pairs if isinstance(gene, AlignedGene)}
    lengths = stages.topology.original_lengths(shared.lengths, stages.tree.lengths)
    # A gene's branch may join several edges. It is named by the one with the smallest clade.
    lowest = np.zeros((len(read), len(edges)), dtype=bool)
    order = np.argsort(Clades(stages.tree).sizes[:-1], kind="stable")
    for row, gene in zip(used, proportional.genes, strict=True):
        nodes, firsts = np.unique(np.append(gene.nodes, -1)[edges][order], return_index=True)
        lowest[row, order[firsts[nodes >= 0]]] = True
    first, last, share, outside = map(by_edge, STRETCH_ROWS)
    crowded_genes, crowded_edges = np.nonzero(lowest & (first > 0))
    crowded = zip(crowded_genes.tolist(), crowded_edges.tolist(), strict=True)
    rates: dict[str, Any] = {name: _rounded(by_edge(name)) for name in RATE_ROWS}
    evidence = BranchEvidence(*(_rounded(by_edge(name)) for name in EVIDENCE_ROWS))
    is_gene_tree = np.array([row not in models for row in range(len(read))])
    has_no_length = is_gene_tree[:, None] & (evidence.expected == 0)
    lowest &= ~has_no_length
    for name in set(RATE_ROWS) - {"mean"}:  # which a gene's tree still needs there
        rates[name][has_no_length] = np.nan
    result = GeneRates(
        names=tuple(gene.name for gene in read),
        tree=copy_tree(tree, lengths if stages.free_lengths else None),
        branch_lengths="free" if stages.free_lengths else "fixed",
        branch_names=tuple(branch_names(stages.tree)[:-1]),
        process=stages.process or CIRProcess(variation.alpha, variation.b),
        branch_variance=variation.branch_variance,
        volatility_ratio=variation.volatility_ratio,
        intervals={
            name: _in_unit(interval, shared.lengths.sum() if name == "b" else 1)
            for name, interval in paths.intervals.items()
        },
        speeds=by_gene(shared.speeds),
        models=tuple(map(models.get, range(len(read)))),
        **rates,
        variation=by_gene(totals["variation"]),
        volatility=by_gene(totals["volatility"]),
        gains=by_gene(totals["log_likelihood"] - proportional.log_likelihoods),
        log_likelihood=float(totals["log_likelihood"].sum()),
        error=math.sqrt(max(totals["variance"].sum(), 0)),
        comparison=_comparison(read, stages, proportional, totals),
        efficiency=by_gene(totals["efficiency"]),
        converged=paths.converged,
        n_taxa=np.array([gene.n_taxa for gene in read]),
        n_sites=np.array([gene.n_sites for gene in read]),
        left_out={gene.name: gene.reason for gene in read if gene.reason},
        set_aside={gene.name: gene.set_aside for gene in read if gene.set_aside},
        masked={gene.name: gene.masked for gene in read if gene.masked},
        notes=(),
        _evidence=evidence,
        _names_its_branch=lowest,
        _stretches={
            at: CrowdedStretch(int(first[at]), int(last[at]), float(share[at]), float(outside[at]))
            for at in crowded
        },
        _faulty=tuple(gene.name for gene in read if gene.is_fault),
    )
    return replace(result, notes=tuple(_notes(result, stages)))


def _rounded(values: Floats) -> Floats:
    """The values to six digits, which is more than their draws can show, and keeps files small."""
    short = [float(f"{value:.6g}") for value in values.ravel().tolist()]
    return np.reshape(short, values.shape)


def _normalised(stages: Stages, n_sites: Ints, shared: Shared) -> Shared:
    """A fitted tree at the scale where the sites' mean speed is 1, or where b is as given.

    That mean leaves out the genes whose speeds are ill determined, lest one move all the others.
    """
    if not stages.free_lengths:
        return shared
    usual = ~stages.has_few_taxa
    usual &= shared.speeds <= _OUTLYING * np.median(shared.speeds[usual])
    b = shared.variation.b
    scale = float(np.average(shared.speeds, weights=np.where(usual, n_sites, 0)))
    if stages.process:
        scale = b / stages.process.b
    variation = shared.variation._replace(b=float(b / scale))
    return Shared(variation, shared.lengths * scale, shared.speeds / scale)


def _in_unit(interval: Interval, unit: float) -> Interval:
    """The interval and its profile, with each value divided by ``unit``."""
    profile = tuple((float(value / unit), height) for value, height in interval.profile)
    return Interval(float(interval.lower / unit), float(interval.upper / unit), profile)


def _comparison(
    read: Sequence[ReadGene], stages: Stages, proportional: Proportional, totals: dict[str, Floats]
) -> dict[str, dict[str, float]]:
    """The fit of proportional, path and free lengths, all with the first's substitution models."""
    genes = proportional.genes
    n_values = sum(gene.n_values for gene in read)
    n_shared = len(genes) if stages.speeds is None else 0
    if stages.free_lengths:
        present = np.any([gene.present for gene in stages.data], axis=0)
        n_shared += int(topology_of(cut_down(stages.tree, present)[0]).has_branch.sum()) - 1
    n_of_process = len(Variation._fields) if stages.process is None else 0
    n_free_lengths = sum(int(np.count_nonzero(gene.usual)) for gene in genes)
    log_sites = math.log(sum(gene.n_sites for gene in read if gene.data))
    rows = {
        "proportional": (proportional.log_likelihoods.sum(), n_values + n_shared),
        "paths": (totals["log_likelihood"].sum(), n_values + n_shared + n_of_process),
        "free": (totals["free"].sum(), n_values + n_free_lengths),
    }
    return {
        name: {
            "log_likelihood": float(value),
            "n_parameters": count,
            "aic": float(2 * count - 2 * value),
            "bic": float(log_sites * count - 2 * value),
        }
        for name, (value, count) in rows.items()
    }


def missing_constant_sites(names: Sequence[str], proportional: Proportional) -> str | None:
    """A warning of the genes with far fewer constant sites than their models expect."""
    notes = {}
    for name, gene in zip(names, proportional.genes, strict=True):
        if not isinstance(gene, AlignedGene):
            continue
        if remarks := on_constant_sites(gene.problem, gene.model, gene.usual):
            notes[name] = remarks[0]
    return f"{listing(notes, 5)}: {next(iter(notes.values()))}" if notes else None


def _notes(result: GeneRates, stages: Stages) -> list[str]:
    """Remarks on what limits these numbers."""

    def genes_where(mask: Bools) -> str:
        """Name the genes that the mask marks, as a whole or on any branch."""
        return listing([result.names[row] for row in np.unique(np.nonzero(mask)[0])], 3)

    notes = []
    if not result.converged:
        notes.append("The fit did NOT converge, so alpha, b and the rates may be off.")
    if result.intervals and np.nansum(result.gains) < _LEAST_GAIN:
        notes.append(
            "Proportional lengths fit about as well: these genes show no rates of their own."
        )
    present = np.any([gene.present for gene in stages.data], axis=0)
    if stages.free_lengths and not present.all():
        absent = [label for label, has in zip(stages.tree.labels, present, strict=True) if not has]
        notes.append(f"No gene has data for {listing(absent, 5)}, whose lengths mean nothing.")
    if stages.free_lengths and len(stages.data) < _FEW_GENES:
        notes.append("So few genes shape the shared tree that it takes up part of their own rates.")
    times = np.array([edge.length or 0.0 for edge in result.edges])
    lengths = result.mean * times * result.speeds[:, None]
    sped_up = result.p_faster > 0.5
    saturated = (lengths > _SATURATED) | (sped_up & (lengths > _SATURATED_IF_FASTER))
    if saturated.any():
        notes.append(
            f"A branch is at or near saturation in {genes_where(saturated)}: "
            "a sequence may be unrelated, or misaligned."
        )
    has_no_rate = np.isfinite(result.mean) & np.isnan(result.relative)
    if has_no_rate.any():
        notes.append(
            f"Some branches have no rate in {genes_where(has_no_rate)}: they are "
            "saturated in the gene's tree, or conflict with it."
        )
    poor = result.efficiency < _FEW_DRAWS
    if poor.any():
        notes.append(
            f"A few draws dominate the weights of {genes_where(poor)}. Their rates rest on the "
            "approximate likelihood, and lnL may be too low by more than its error."
        )
    return notes
