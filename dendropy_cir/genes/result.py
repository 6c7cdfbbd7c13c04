"""The result of ``gene_rates``."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple

import dendropy
import numpy as np

from dendropy_cir.common.decisions import checked_fdr, discoveries
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown
from dendropy_cir.common.tables import Record, Table, Tabular, for_console, printable
from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.data.alignments.masks import Stretch
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.trees.copies import copy_tree, label_of, prune_to
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.model import Model
from dendropy_cir.output.files import none_if_nan

_MOST_ROWS, _MOST_NAMED = 10, 5
_PRINTED_FDR = 0.05
_LABELS = {
    "proportional": "proportional",
    "paths": "a path for each gene",
    "free": "free in each gene",
}
# The columns of a gene's row, and their attributes.
OF_THE_TEST = {
    "factor": "factors",
    "statistic": "statistics",
    "p_value": "p_values",
    "adjusted_p_value": "adjusted_p_values",
}
OF_A_GENE = {
    "speed": "speeds",
    "variation": "variation",
    "gain": "gains",
    "efficiency": "efficiency",
}


@dataclass(frozen=True)
class RateShift:
    """A branch on which one gene ran at over twice its own mean rate, or under half of it.

    Attributes
    ----------
    gene
        The gene's name.
    branch
        The branch, as in ``GeneRates.branch_names``. Where the gene lacks taxa, its branch also
        takes in those above this one, up to the next that it has.
    rate, lower, upper
        The posterior mean of the rate over the gene's own mean, and its 95% interval.
    probability
        The posterior probability of a shift that large.
    stretch
        The first and last site of the stretch to which a speed-up owes a third or more of its
        excess, or ``None``. Look at the alignment there: it is usually wrong.
    stretch_share
        The share of the branch's substitutions that lie in that stretch.
    rate_outside
        The rate that the rest of the gene shows.
    """

    gene: str
    branch: str
    rate: float
    lower: float
    upper: float
    probability: float
    stretch: tuple[int, int] | None = None
    stretch_share: float | None = None
    rate_outside: float | None = None


class CrowdedStretch(NamedTuple):
    """A stretch of a gene into which one branch's changes crowd, as in a ``RateShift``."""

    first: int
    last: int
    share: float
    rate_outside: float


@dataclass(frozen=True, eq=False)
class GeneRates(Tabular, Picklable):
    """The posterior rate of each gene on each branch, from ``gene_rates``.

    Arrays are genes × edges, or by gene. They hold NaN where a gene has no such branch, or was
    left out.

    Attributes
    ----------
    names
        The genes.
    tree
        The shared tree, with the lengths t.
    branch_lengths
        ``"free"`` if those were fitted, in substitutions per site at the mean speed; ``"fixed"``
        if they are the given tree's own.
    branch_names
        Each branch by its taxa: ``"A+B"`` is above the common ancestor of A and B.
    process
        The process of each gene's rate, with b per unit of t.
    intervals
        The 95% profile-likelihood intervals of ``"alpha"`` and ``"b"``, if they were fitted. Both
        estimates run a little high, so the lower ends are lowered by that much.
    speeds
        Each gene's factor s on the tree.
    models
        Each gene's substitution model, as fitted on proportional lengths.
    mean
        The posterior mean of a branch's length over s·t.
    relative
        The same for a branch's rate over the gene's own mean rate on the tree. Report this one.
    lower, upper
        The 95% interval of ``relative``.
    p_faster, p_slower
        The posterior probabilities that the relative rate is above 2, and below 1/2.
    variation
        How far each gene is from a clock on the shared tree: the posterior mean of the standard
        deviation of its relative rate. The most clock-like have the least.
    gains
        Each gene's gain in log-likelihood over proportional lengths.
    log_likelihood, error
        The marginal log-likelihood of all genes, and its Monte Carlo standard error.
    comparison
        For ``"proportional"``, ``"paths"`` and ``"free"`` lengths, a mapping of
        ``"log_likelihood"``, ``"n_parameters"``, ``"aic"`` and ``"bic"``.
    efficiency
        The efficiency of each gene's importance weights.
    converged
        Whether the fit of the shared values converged.
    n_taxa, n_sites
        The size of each gene.
    left_out
        For each gene that could not be used, by name, the reason.
    set_aside
        By gene, the taxa whose sequences are unrelated to the others, and were left out of it.
    masked
        By gene, the unrelated stretches, each as ``(taxon, first, last)``. They are kept out of the
        shared fit and of the foreground's test, and show only in that gene's own rates.
    foreground
        Whether each edge is in the foreground. Without one, this and the next four are ``None``.
    factors
        Each gene's rate on the foreground over its rate elsewhere.
    statistics
        Twice the gain in log-likelihood from that factor.
    p_values, adjusted_p_values
        The two-sided p-value from random foregrounds, and Benjamini and Hochberg's adjustment.
    notes
        Remarks on the fit and the data, as sentences.
    """

    names: tuple[str, ...] = field(repr=False)
    tree: dendropy.Tree = field(repr=False)
    branch_lengths: str
    branch_names: tuple[str, ...] = field(repr=False)
    process: CIRProcess
    intervals: Mapping[str, Interval] = field(repr=False)
    speeds: Floats = field(repr=False)
    models: tuple[Model | None, ...] = field(repr=False)
    mean: Floats = field(repr=False)
    relative: Floats = field(repr=False)
    lower: Floats = field(repr=False)
    upper: Floats = field(repr=False)
    p_faster: Floats = field(repr=False)
    p_slower: Floats = field(repr=False)
    variation: Floats = field(repr=False)
    gains: Floats = field(repr=False)
    log_likelihood: float
    error: float
    comparison: Mapping[str, Mapping[str, float]] = field(repr=False)
    efficiency: Floats = field(repr=False)
    converged: bool
    n_taxa: Ints = field(repr=False)
    n_sites: Ints = field(repr=False)
    left_out: Mapping[str, str] = field(repr=False)
    set_aside: Mapping[str, tuple[str, ...]] = field(repr=False)
    masked: Mapping[str, tuple[Stretch, ...]] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    _names_its_branch: Bools = field(
        repr=False
    )  # genes × edges: the one that names each gene's branch
    _stretches: Mapping[tuple[int, int], CrowdedStretch] = field(repr=False)  # by gene and edge
    foreground: Bools | None = field(default=None, repr=False)
    factors: Floats | None = field(default=None, repr=False)
    statistics: Floats | None = field(default=None, repr=False)
    p_values: Floats | None = field(default=None, repr=False)
    adjusted_p_values: Floats | None = field(default=None, repr=False)
    _faulty: tuple[str, ...] = field(default=(), repr=False)  # left out for a mistake in the input

    @property
    def edges(self) -> tuple[dendropy.Edge, ...]:
        """The edges of ``tree`` in postorder, without the root's."""
        return tuple(self.tree.postorder_edge_iter())[:-1]

    def shifts(self, fdr: float = 0.05) -> list[RateShift]:
        """List the clearest speed-ups and slow-downs.

        Parameters
        ----------
        fdr
            The false discovery rate: under the model, at most this share of those listed is
            expected to be less than twofold. It must be below 0.5.

        Returns
        -------
        list of RateShift
            The most certain first, and among those the largest.
        """
        chances = np.fmax(self.p_faster, self.p_slower)
        genes, edges = np.nonzero(self._names_its_branch & (chances > 0.5))
        order = np.argsort(-abs(np.log(self.relative[genes, edges])), kind="stable")
        genes, edges = genes[order], edges[order]
        listed = discoveries(1 - chances[genes, edges], checked_fdr(fdr))
        shifts = []
        for row, edge in zip(genes[listed].tolist(), edges[listed].tolist(), strict=True):
            shift = RateShift(
                gene=self.names[row],
                branch=self.branch_names[edge],
                rate=float(self.relative[row, edge]),
                lower=float(self.lower[row, edge]),
                upper=float(self.upper[row, edge]),
                probability=float(chances[row, edge]),
            )
            if crowded := self._stretches.get((row, edge)):
                shift = replace(
                    shift,
                    stretch=(crowded.first, crowded.last),
                    stretch_share=crowded.share,
                    rate_outside=crowded.rate_outside,
                )
            shifts.append(shift)
        return shifts

    def _row(self, gene: str) -> int:
        """The row of a gene that was not left out."""
        if not isinstance(gene, str) or gene not in self.names:
            raise InputError(f"there is no gene {gene!r}; the genes are {listing(self.names, 5)}")
        if gene in self.left_out:
            raise InputError(f"the gene {shown(gene)} was left out: {self.left_out[gene]}")
        return self.names.index(gene)

    def gene_tree(self, gene: str) -> dendropy.Tree:
        """Make one gene's tree, with its posterior mean lengths.

        Parameters
        ----------
        gene
            The gene's name.

        Returns
        -------
        dendropy.Tree
            The shared tree cut down to the gene's taxa, in substitutions per site.
        """
        return prune_to(*self._with_lengths_of(gene))

    def _with_lengths_of(self, gene: str) -> tuple[dendropy.Tree, list[str]]:
        """The shared tree with a gene's lengths, and the taxa that the gene has."""
        row = self._row(gene)
        edges = self.edges
        lengths = self.mean[row] * self.speeds[row] * [edge.length or 0.0 for edge in edges]
        kept = (edge for edge in compress(edges, np.isfinite(lengths)) if edge.is_leaf())
        tree = copy_tree(self.tree, np.append(np.nan_to_num(lengths), 0))
        tree.label = gene
        return tree, [label_of(edge.head_node) for edge in kept]

    def annotated_tree(self, genes: Iterable[str]) -> dendropy.Tree:
        """Copy the shared tree, with the relative rates of some genes as annotations.

        Parameters
        ----------
        genes
            Their names.

        Returns
        -------
        dendropy.Tree
            For the gene LIM2, the node below each of its branches has ``rate_LIM2``, and
            ``interval_LIM2`` for the 95% interval. Other characters than letters, digits and dots
            become underscores there. With a foreground, each node has ``foreground``, 0 or 1.
        """
        tree = copy_tree(self.tree)
        keys: dict[str, int] = {}  # each gene's row, by its name in the annotations
        for gene in dict.fromkeys([genes] if isinstance(genes, str) else genes):
            row = self._row(gene)
            key = re.sub(r"[^\w.]", "_", gene)
            keys[f"{key}_{row + 1}" if key in keys else key] = row
        for edge, node in enumerate(list(tree.postorder_node_iter())[:-1]):
            if self.foreground is not None:
                node.annotations.add_new("foreground", int(self.foreground[edge]))
            for key, row in keys.items():
                rate = float(self.relative[row, edge])
                if np.isfinite(rate):
                    ends = [float(self.lower[row, edge]), float(self.upper[row, edge])]
                    node.annotations.add_new(f"rate_{key}", rate)
                    node.annotations.add_new(f"interval_{key}", ends)
        return tree

    def _stretches_on_foreground(self) -> list[str]:
        """For each gene, the foreground's branches whose speed-up comes from one stretch."""
        by_gene: list[list[str]] = [[] for _ in self.names]
        for row, edge in self._stretches:
            if self.foreground is not None and self.foreground[edge]:
                by_gene[row].append(self.branch_names[edge])
        return [", ".join(branches) for branches in by_gene]

    def _ranking(self) -> list[str]:
        """The genes that were used: by rising p-value with a foreground, else by falling gain."""
        order = np.argsort(-self.gains if self.p_values is None else self.p_values, kind="stable")
        return [self.names[row] for row in order if self.names[row] not in self.left_out]

    def _records(self) -> list[Record]:
        return gene_rows(self, _PRINTED_FDR)

    def _text(self, fdr: float) -> str:
        return for_console("\n\n".join(table.text() for table in tables_of(self, fdr)))

    def __str__(self) -> str:
        return self._text(_PRINTED_FDR)

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in tables_of(self, _PRINTED_FDR))


def tables_of(rates: "GeneRates", fdr: float) -> list[Table]:
    """The tables in the order of printing, each with the words that follow it."""
    tables = [_comparison(rates)]
    if rates.p_values is not None:
        tables += _foreground(rates, fdr)
    tables += _shifts(rates.shifts(fdr), fdr)
    reasons = [f"{shown(name)} is left out: {why}." for name, why in rates.left_out.items()]
    if len(reasons) > _MOST_ROWS:
        reasons[_MOST_ROWS:] = [f"So are {len(reasons) - _MOST_ROWS:,} more genes."]
    if remarks := [*map(printable, reasons), *_on_broken_sequences(rates), *rates.notes]:
        tables.append(_words(*remarks))
    return tables


def _on_broken_sequences(rates: "GeneRates") -> list[str]:
    """Sentences on the sequences that were set aside, and the stretches that were masked."""
    starts = {
        "Set aside as unrelated to the gene's other sequences, as a reversed one is": [
            f"{listing(taxa, 3)} in {shown(gene)}" for gene, taxa in rates.set_aside.items()
        ],
        "Kept out of the shared fit and of any test, as likely misaligned": [
            f"sites {first}-{last} of {shown(taxon)} in {shown(gene)}"
            for gene, stretches in rates.masked.items()
            for taxon, first, last in stretches
        ],
    }
    sentences = []
    for start, named in starts.items():
        more = f"; and {len(named) - _MOST_NAMED:,} more" if len(named) > _MOST_NAMED else ""
        if named:
            sentences.append(f"{start}: {'; '.join(named[:_MOST_NAMED])}{more}.")
    return sentences


def _words(*paragraphs: str) -> Table:
    return Table([], [], notes=paragraphs)


def _comparison(rates: "GeneRates") -> Table:
    """The table that compares the models of the genes' branch lengths by lnL, AIC and BIC."""
    base = rates.comparison["proportional"]["log_likelihood"]
    rows = [
        [
            _LABELS[name],
            f"{fit['log_likelihood']:.1f}",
            f"{fit['log_likelihood'] - base:.1f}",
            f"{fit['n_parameters']:.0f}",
            f"{fit['aic']:.1f}",
            f"{fit['bic']:.1f}",
        ]
        for name, fit in rates.comparison.items()
    ]

    def spelled(name: str) -> str:
        value = f"{name} = {getattr(rates.process, name):.3g}"
        ends = rates.intervals.get(name)
        if ends is None:
            return f"{value} (as given)"
        upper = f"{ends.upper:.3g}" if math.isfinite(ends.upper) else "no limit"
        return f"{value} (95%: {ends.lower:.3g} to {upper})"

    count = len(rates.names) - len(rates.left_out)
    noun = "genes" if count > 1 else "gene"
    tree = "were fitted" if rates.branch_lengths == "free" else "were kept as given"
    by_aic, by_bic = (
        _LABELS[min(rates.comparison, key=lambda name: rates.comparison[name][criterion])]
        for criterion in ("aic", "bic")
    )
    words = (
        f"Over {count:,} {noun}, a gene's rate drifts as CIR with "
        f"{spelled('alpha')} and {spelled('b')}. The shared tree's lengths {tree}. The paths' lnL "
        f"has a standard error of {rates.error:.2g}. Best by AIC: {by_aic}; by BIC: {by_bic}."
    )
    if (by_aic, by_bic).count(_LABELS["free"]) == 1:
        words += " Free lengths often win by AIC, and yet predict new sites worse."
    return Table(["lengths", "lnL", "gain", "k", "AIC", "BIC"], rows, notes=[words])


def _foreground(rates: "GeneRates", fdr: float) -> list[Table]:
    """A summary of the foreground test, and a table of the genes with the least p-values."""
    columns = rates.factors, rates.statistics, rates.p_values, rates.adjusted_p_values
    factors, statistics, p_values, adjusted = np.array(columns, dtype=float)
    tested = [row for row in np.argsort(p_values, kind="stable") if p_values[row] >= 0]
    doubtful = rates._stretches_on_foreground()
    rows = [
        [
            rates.names[row],
            f"{factors[row]:.2f}",
            f"{statistics[row]:.1f}",
            f"{p_values[row]:.2g}",
            f"{adjusted[row]:.2g}",
            doubtful[row],
        ]
        for row in tested[:_MOST_ROWS]
    ]
    words = (
        f"Branches in the foreground: {np.sum(np.asarray(rates.foreground)):,}. Genes with another "
        f"rate there, at a false discovery rate of {100 * fdr:g}%: "
        f"{np.count_nonzero(adjusted <= fdr):,} of {len(tested):,}."
    )
    if untested := len(rates.names) - len(rates.left_out) - len(tested):
        words += f" Not tested, for lack of taxa in the foreground or outside it: {untested:,}."
    words += " Each p-value compares the gene with itself on random foregrounds"
    if not rows:
        return [_words(words + ".")]
    header = ["gene", "factor", "2ΔlnL", "p", "adjusted p"]
    header.append("from one stretch on" if any(row[-1] for row in rows) else "")
    return [_words(words + ":"), Table(header, rows, (0, 5))]


def _shifts(shifts: "list[RateShift]", fdr: float) -> list[Table]:
    """A count of the rate shifts, and a table of the clearest speed-ups and slow-downs."""
    faster = [shift for shift in shifts if shift.rate > 1]
    crowded = [shift for shift in faster if shift.stretch]
    words = (
        f"Branches with over twice their gene's mean rate, at a false discovery rate of "
        f"{100 * fdr:g}%: {len(faster):,}; with under half of it: {len(shifts) - len(faster):,}."
    )
    if crowded:
        words += (
            f" Speed-ups that owe much to one stretch of the gene: {len(crowded):,}; check the "
            "alignment there."
        )
    # Misalignment makes the largest shifts, and would otherwise fill the table.
    spread = [shift for shift in faster if not shift.stretch]
    slower = [shift for shift in shifts if shift.rate <= 1]
    rows = [_row(shift) for kind in (spread, crowded, slower) for shift in kind[: _MOST_ROWS // 2]]
    if not rows:
        return [_words(words)]
    header = ["gene", "branch", "rate", "95%", "from one stretch" if crowded else ""]
    if any("+" in row[1] for row in rows):
        words += " A+B is the branch above the common ancestor of A and B."
    if len(rows) < len(shifts):
        words += " The clearest of each kind:"
    return [_words(words), Table(header, rows, (0, 1, 4))]


def _row(shift: "RateShift") -> list[str]:
    interval = f"{shift.lower:.2f} to {shift.upper:.2f}"
    stretch = ""
    if shift.stretch:
        first, last = shift.stretch
        stretch = f"sites {first}-{last}; elsewhere {shift.rate_outside:.1f}"
    return [shift.gene, shift.branch, f"{shift.rate:.2f}", interval, stretch]


def gene_summaries(rates: GeneRates) -> Iterator[dict[str, Any]]:
    """Yield each gene's summary, with any foreground test, as a record for the reports."""
    columns = (OF_THE_TEST if rates.foreground is not None else {}) | OF_A_GENE
    for row, name in enumerate(rates.names):
        yield {
            "gene": name,
            "n_taxa": int(rates.n_taxa[row]),
            "n_sites": int(rates.n_sites[row]),
            **{key: none_if_nan(getattr(rates, field)[row]) for key, field in columns.items()},
            "set_aside": rates.set_aside.get(name, ()),
            "masked": rates.masked.get(name, ()),
            "left_out": rates.left_out.get(name),
        }


def gene_rows(rates: GeneRates, fdr: float) -> list[dict[str, Any]]:
    """A row for each gene: any test of the foreground, how clock-like it is, and its shifts."""
    shifts = rates.shifts(fdr)
    n_faster = Counter(shift.gene for shift in shifts if shift.rate >= 1)
    n_slower = Counter(shift.gene for shift in shifts if shift.rate < 1)
    n_from_a_stretch = Counter(shift.gene for shift in shifts if shift.stretch is not None)
    rows = list(gene_summaries(rates))
    on_foreground = rates._stretches_on_foreground()
    for row, model, has_stretch in zip(rows, rates.models, on_foreground, strict=True):
        # What was done to the gene goes last, since it may be long.
        set_aside, masked, left_out = row.pop("set_aside"), row.pop("masked"), row.pop("left_out")
        row["n_faster"] = n_faster[row["gene"]]
        row["n_slower"] = n_slower[row["gene"]]
        row["n_from_a_stretch"] = n_from_a_stretch[row["gene"]]
        if rates.foreground is not None:
            row["stretch_on_foreground"] = has_stretch
        row["model"] = str(model) if model else None
        row["set_aside"] = "; ".join(set_aside)
        row["masked"] = "; ".join(map(str, masked))
        row["left_out"] = left_out
    return rows
