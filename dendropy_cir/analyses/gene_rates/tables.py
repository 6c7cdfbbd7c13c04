"""What a ``GeneRates`` prints: the models side by side, the foreground, and the shifts."""

import math
from typing import TYPE_CHECKING

import numpy as np

from dendropy_cir.common.messages import listing, shown
from dendropy_cir.common.tables import Table, printable

if TYPE_CHECKING:
    from dendropy_cir.analyses.gene_rates.result import GeneRates, RateShift

_MOST_ROWS, _MOST_NAMED = 10, 5
_LABELS = {
    "proportional": "proportional",
    "paths": "a path for each gene",
    "free": "free in each gene",
}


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
        more = f"; and {len(named) - _MOST_NAMED:,} more" if named[_MOST_NAMED:] else ""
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
            *(f"{value:.1f}" for value in (own["log_likelihood"], own["log_likelihood"] - base)),
            f"{own['n_parameters']:.0f}",
            *(f"{own[criterion]:.1f}" for criterion in ("aic", "bic")),
        ]
        for name, own in rates.comparison.items()
    ]

    def spelled(name: str) -> str:
        value = f"{name} = {getattr(rates.process, name):.3g}"
        if (ends := rates.intervals.get(name)) is None:
            return f"{value} (as given)"
        upper = f"{ends.upper:.3g}" if math.isfinite(ends.upper) else "no limit"
        return f"{value} (95%: {ends.lower:.3g} to {upper})"

    count = len(rates.names) - len(rates.left_out)
    tree = "were fitted" if rates.branch_lengths == "free" else "were kept as given"
    by_aic, by_bic = (
        _LABELS[min(rates.comparison, key=lambda name: rates.comparison[name][criterion])]
        for criterion in ("aic", "bic")
    )
    words = (
        f"Over {count:,} gene{'s' * (count > 1)}, a gene's rate drifts as CIR with "
        f"{spelled('alpha')} and {spelled('b')}. The shared tree's lengths {tree}. The paths' lnL "
        f"has a standard error of {rates.error:.2g}. Best by AIC: {by_aic}; by BIC: {by_bic}."
    )
    if (by_aic, by_bic).count(_LABELS["free"]) == 1:
        words += " Free lengths often win by AIC, and yet predict new sites worse."
    return Table(["lengths", "lnL", "gain", "k", "AIC", "BIC"], rows, notes=[words])


def _foreground(rates: "GeneRates", fdr: float) -> list[Table]:
    """A summary of the foreground test, and a table of the genes with the least p-values."""
    columns = rates.factors, rates.statistics, rates.p_values, rates.adjusted_p_values
    numbers = np.array(columns, dtype=float).T
    tested = [row for row in np.argsort(numbers[:, 2], kind="stable") if numbers[row, 2] >= 0]
    doubtful = rates._stretches_on_foreground()
    rows = [
        [rates.names[row], *map(format, numbers[row], (".2f", ".1f", ".2g", ".2g")), doubtful[row]]
        for row in tested[:_MOST_ROWS]
    ]
    words = (
        f"Branches in the foreground: {np.sum(np.asarray(rates.foreground)):,}. Genes with another "
        f"rate there, at a false discovery rate of {100 * fdr:g}%: "
        f"{np.count_nonzero(numbers[:, 3] <= fdr):,} of {len(tested):,}."
    )
    if untested := len(rates.names) - len(rates.left_out) - len(tested):
        words += f" Not tested, for lack of taxa in the foreground or outside it: {untested:,}."
    words += " Each p-value compares the gene with itself on random foregrounds"
    header = ["gene", "factor", "2ΔlnL", "p", "adjusted p"]
    header.append("from one stretch on" if any(row[-1] for row in rows) else "")
    return [_words(words + (":" if rows else ".")), *[Table(header, rows, (0, 5))] * bool(rows)]


def _shifts(shifts: "list[RateShift]", fdr: float) -> list[Table]:
    """A count of the rate shifts, and a table of the clearest speed-ups and slow-downs."""
    faster = [each for each in shifts if each.rate > 1]
    crowded = [each for each in faster if each.stretch]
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
    spread = [each for each in faster if not each.stretch]
    slower = [each for each in shifts if each.rate <= 1]
    rows = [_row(each) for kind in (spread, crowded, slower) for each in kind[: _MOST_ROWS // 2]]
    if not rows:
        return [_words(words)]
    header = ["gene", "branch", "rate", "95%", "from one stretch" if crowded else ""]
    if any("+" in row[1] for row in rows):
        words += " A+B is the branch above the common ancestor of A and B."
    words += " The clearest of each kind:" * (len(rows) < len(shifts))
    return [_words(words), Table(header, rows, (0, 1, 4))]


def _row(shift: "RateShift") -> list[str]:
    interval, stretch = f"{shift.lower:.2f} to {shift.upper:.2f}", ""
    if shift.stretch:
        stretch = "sites {}-{}; elsewhere {:.1f}".format(*shift.stretch, shift.rate_outside)
    return [shift.gene, shift.branch, f"{shift.rate:.2f}", interval, stretch]
