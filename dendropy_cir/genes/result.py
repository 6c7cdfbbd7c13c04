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
from dendropy_cir.genes.scan.result import PRINTED_FDR, GeneTest
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.model import Model
from dendropy_cir.output.files import none_if_nan

_MOST_ROWS, _MOST_NAMED = 10, 5
_LABELS = {
    "proportional": "proportional",
    "paths": "a path for each gene",
    "free": "free in each gene",
}
# The columns of a gene's row, and their attributes.
OF_A_GENE = {
    "speed": "speeds",
    "variation": "variation",
    "volatility": "volatility",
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


class BranchEvidence(NamedTuple):
    """What tests need of the genes' data, without misaligned stretches; as genes × edges."""

    changes: Floats  # that the gene's branch shows
    expected: Floats  # at the gene's own mean rate
    scores: Floats  # the gradient of the gene's log-likelihood by the branch's log rate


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
    branch_variance
        The variance of the independent factor that multiplies a gene's rate on each branch.
    volatility_ratio
        Genes fall into three classes, in which that variance and the process's 1/α are divided by
        this ratio, are as given, and are multiplied by it.
    intervals
        The 95% profile-likelihood intervals of ``"alpha"``, ``"b"``, ``"branch_variance"`` and
        ``"volatility_ratio"``, if they were fitted.
    speeds
        Each gene's factor s on the tree.
    models
        Each gene's substitution model, as fitted on proportional lengths; ``None`` for a gene tree.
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
    volatility
        Each gene's own factor on the two variances: the geometric mean over its classes.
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
        The size of each gene. The sites of a gene tree are estimated from its shortest branches.
    left_out
        For each gene that could not be used, by name, the reason.
    set_aside
        By gene, the taxa whose sequences are unrelated to the others, and were left out of it.
    masked
        By gene, the unrelated stretches, each as ``(taxon, first, last)``. They are kept out of the
        shared fit and of the foreground's test, and show only in that gene's own rates.
    foreground
        Whether each edge is in the foreground, or ``None`` if there was none.
    test
        The ``GeneTest`` of that foreground, or ``None``.
    notes
        Remarks on the fit and the data, as sentences.
    """

    names: tuple[str, ...] = field(repr=False)
    tree: dendropy.Tree = field(repr=False)
    branch_lengths: str
    branch_names: tuple[str, ...] = field(repr=False)
    process: CIRProcess
    branch_variance: float
    volatility_ratio: float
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
    volatility: Floats = field(repr=False)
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
    _evidence: BranchEvidence | None = field(repr=False)  # which formats before 5 did not keep
    # Genes × edges: the one that names each gene's branch.
    _names_its_branch: Bools = field(repr=False)
    _stretches: Mapping[tuple[int, int], CrowdedStretch] = field(repr=False)  # by gene and edge
    foreground: Bools | None = field(default=None, repr=False)
    test: GeneTest | None = field(default=None, repr=False)
    _faulty: tuple[str, ...] = field(default=(), repr=False)  # left out for a mistake in the input

    @property
    def edges(self) -> tuple[dendropy.Edge, ...]:
        """The edges of ``tree`` in postorder, without the root's."""
        return tuple(self.tree.postorder_edge_iter())[:-1]

    @property
    def factors(self) -> Floats | None:
        """Each gene's rate on any foreground over its rate elsewhere."""
        return self.test.factors if self.test else None

    @property
    def statistics(self) -> Floats | None:
        """Twice the gain in log-likelihood from that factor."""
        return self.test.statistics if self.test else None

    @property
    def p_values(self) -> Floats | None:
        """Each gene's two-sided p-value on any foreground."""
        return self.test.p_values if self.test else None

    @property
    def adjusted_p_values(self) -> Floats | None:
        """Those p-values after Benjamini and Hochberg's adjustment."""
        return self.test.adjusted_p_values if self.test else None

    def _listed(self, fdr: float) -> list[tuple[int, int]]:
        """The gene and the edge of each shift, in the order of ``shifts``."""
        chances = np.fmax(self.p_faster, self.p_slower)
        genes, edges = np.nonzero(self._names_its_branch & (chances > 0.5))
        order = np.argsort(-abs(np.log(self.relative[genes, edges])), kind="stable")
        genes, edges = genes[order], edges[order]
        listed = discoveries(1 - chances[genes, edges], checked_fdr(fdr))
        return list(zip(genes[listed].tolist(), edges[listed].tolist(), strict=True))

    def _listed_stretches(self, fdr: float) -> list[tuple[int, int]]:
        """The shifts that come from one stretch, which are all that tables and pictures mark."""
        return [at for at in self._listed(fdr) if at in self._stretches]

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
        shifts = []
        for row, edge in self._listed(fdr):
            shift = RateShift(
                gene=self.names[row],
                branch=self.branch_names[edge],
                rate=float(self.relative[row, edge]),
                lower=float(self.lower[row, edge]),
                upper=float(self.upper[row, edge]),
                probability=float(max(self.p_faster[row, edge], self.p_slower[row, edge])),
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

    def _ranking(self) -> list[str]:
        """The genes that were used: by rising p-value with a foreground, else by falling gain."""
        order = np.argsort(-self.gains if self.p_values is None else self.p_values, kind="stable")
        return [self.names[row] for row in order if self.names[row] not in self.left_out]

    def _records(self) -> list[Record]:
        return gene_rows(self, PRINTED_FDR)

    def _text(self, fdr: float) -> str:
        return for_console("\n\n".join(table.text() for table in tables_of(self, fdr)))

    def __str__(self) -> str:
        return self._text(PRINTED_FDR)

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in tables_of(self, PRINTED_FDR))


def tables_of(rates: "GeneRates", fdr: float) -> list[Table]:
    """The tables in the order of printing, each with the words that follow it."""
    tables = [_comparison(rates)]
    if rates.test:
        tables += rates.test._tables(fdr)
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

    def spelled(name: str, words: str, value: float) -> str:
        ends = rates.intervals.get(name)
        if ends is None:
            return f"{words} {value:.3g} (as given)"
        upper = f"{ends.upper:.3g}" if math.isfinite(ends.upper) else "no limit"
        return f"{words} {value:.3g} (95%: {ends.lower:.3g} to {upper})"

    count = len(rates.names) - len(rates.left_out)
    noun = "genes" if count > 1 else "gene"
    tree = "were fitted" if rates.branch_lengths == "free" else "were kept as given"
    by_aic, by_bic = (
        _LABELS[min(rates.comparison, key=lambda name: rates.comparison[name][criterion])]
        for criterion in ("aic", "bic")
    )
    alpha, b = (
        spelled("alpha", "alpha =", rates.process.alpha),
        spelled("b", "b =", rates.process.b),
    )
    words = f"Over {count:,} {noun}, a gene's rate drifts as CIR with {alpha} and {b}."
    if rates.branch_variance:
        variance = spelled("branch_variance", "a variance of", round(rates.branch_variance, 3))
        ratio = spelled("volatility_ratio", "a ratio of", rates.volatility_ratio)
        words += (
            f" Each branch also has a factor of its own, with {variance}. Both vary more in "
            f"erratic genes, and less in steady ones, by {ratio}."
        )
    words += f" The shared tree's lengths {tree}."
    if rates.error:
        words += f" The paths' lnL has a standard error of {rates.error:.2g}."
    words += f" Best by AIC: {by_aic}; by BIC: {by_bic}."
    if (by_aic, by_bic).count(_LABELS["free"]) == 1:
        words += " Free lengths often win by AIC, and yet predict new sites worse."
    return Table(["lengths", "lnL", "gain", "k", "AIC", "BIC"], rows, notes=[words])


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
    for row, name in enumerate(rates.names):
        yield {
            "gene": name,
            "n_taxa": int(rates.n_taxa[row]),
            "n_sites": int(rates.n_sites[row]),
            **(rates.test._columns(row) if rates.test else {}),
            **{key: none_if_nan(getattr(rates, field)[row]) for key, field in OF_A_GENE.items()},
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
    for row, model in zip(rows, rates.models, strict=True):
        # What was done to the gene goes last, since it may be long.
        set_aside, masked, left_out = row.pop("set_aside"), row.pop("masked"), row.pop("left_out")
        row["n_faster"] = n_faster[row["gene"]]
        row["n_slower"] = n_slower[row["gene"]]
        row["n_from_a_stretch"] = n_from_a_stretch[row["gene"]]
        row["model"] = str(model) if model else None
        row["set_aside"] = "; ".join(set_aside)
        row["masked"] = "; ".join(map(str, masked))
        row["left_out"] = left_out
    return rows
