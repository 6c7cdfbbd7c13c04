"""The outcome of comparing many genes: one row each, and the table of them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dendropy_cir.common.decisions import SIGNIFICANCE
from dendropy_cir.common.messages import listing
from dendropy_cir.common.tables import Record, Table, Tabular, printable
from dendropy_cir.data.alignments.masks import Stretch
from dendropy_cir.sites.compare.verdict import OTHER_CAUSES

_TEXT_COLUMNS = ("gene", "conclusion", "prefers", "input", "converged", "AIC prefers")
_FIRST_COLUMNS = (
    "name",
    "n_taxa",
    "n_sites",
    "conclusion",
    "borderline",
    "rate_contrast",
    "rate_contrast_interval",
    "rate_contrast_lower",
    "rate_contrast_upper",
    "statistic",
    "p_value",
    "adjusted_p_value",
    "significant",
    "weak",
)
_LAST_COLUMNS = ("verdict", "warnings", "error", "found_tree", "tested_tree")  # the long texts
_MOST_NAMED = 2  # taxa in one cell of the printed table


@dataclass(frozen=True)
class GeneRow:
    """One gene's test of heterotachy, as a row of a ``GeneComparison``.

    The numbers to report are ``rate_contrast`` with its interval, and ``adjusted_p_value``.

    Attributes
    ----------
    name
        The gene's name, or the path of its file.
    error
        Why the gene failed, in which case no number is given; otherwise ``None``.
    n_taxa, n_sites
        The size of the data that were fitted.
    verdict, conclusion, borderline
        Those of ``compare`` on this gene alone.
    rate_contrast, rate_contrast_interval
        How far a site's rate typically differs between the two halves of the tree, and the ends of
        its 95% interval.
    statistic, p_value, bootstrap_p_value, null, alternative, mechanism
        As in ``HeterotachyTest``.
    adjusted_p_value
        ``p_value`` after the Benjamini–Hochberg adjustment; ``None`` if a flaw in the input may be
        what makes it significant.
    weak
        Whether the contrast may be under 0.2, on this tree or on one that the data prefer.
    lasting_model, alpha, b
        The fit of ``alternative`` as a string, and two of its estimates.
    intervals
        The ends of that fit's 95% intervals by parameter, if they were asked for.
    set_aside, masked, n_resolved, odd_clade
        As in ``InputChecks``.
    tested_tree
        The tree that was tested, in Newick, with the lengths of that fit.
    log_likelihoods
        The maximum of each model, by name.
    best_by_aic
        The name of the model that AIC prefers.
    converged
        Whether every fit converged.
    found_tree
        The tree that a search found, in Newick, if none was given.
    warnings
        The messages of the warnings that this gene gave.
    """

    name: str
    n_taxa: int | None = None
    n_sites: int | None = None
    conclusion: str | None = None
    borderline: bool | None = None
    rate_contrast: float | None = None
    rate_contrast_interval: tuple[float, float] | None = None
    statistic: float | None = None
    p_value: float | None = None
    adjusted_p_value: float | None = None
    weak: bool | None = None
    bootstrap_p_value: float | None = None
    mechanism: str | None = None
    null: str | None = None
    alternative: str | None = None
    alpha: float | None = None
    b: float | None = None
    intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    lasting_model: str | None = None
    converged: bool | None = None
    best_by_aic: str | None = None
    log_likelihoods: Mapping[str, float] = field(default_factory=dict)
    set_aside: tuple[str, ...] = ()
    masked: tuple[Stretch, ...] = ()
    n_resolved: int | None = None
    odd_clade: tuple[str, ...] = ()
    verdict: str | None = None
    warnings: tuple[str, ...] = ()
    error: str | None = None
    found_tree: str | None = None
    tested_tree: str | None = None

    @property
    def significant(self) -> bool:
        """Whether the gene is a discovery at a false discovery rate of 5%."""
        return self.adjusted_p_value is not None and self.adjusted_p_value <= SIGNIFICANCE


def _is_doubtful(row: GeneRow) -> bool:
    """Whether the gene's drift is significant, but may come from a flaw in its input."""
    return row.conclusion == "inconclusive" and (row.p_value or 0) <= SIGNIFICANCE


def with_adjusted_p_values(rows: Sequence[GeneRow]) -> tuple[GeneRow, ...]:
    """The rows with their Benjamini–Hochberg p-values. Failed and doubtful genes do not count."""
    from scipy.stats import false_discovery_control  # slow to import

    counted = [
        index for index, row in enumerate(rows) if row.error is None and not _is_doubtful(row)
    ]
    p_values = [rows[index].p_value for index in counted]
    adjusted = false_discovery_control(p_values, method="bh").tolist() if counted else []
    by_row = dict(zip(counted, adjusted, strict=True))
    return tuple(replace(row, adjusted_p_value=by_row.get(index)) for index, row in enumerate(rows))


@dataclass(frozen=True, eq=False)
class GeneComparison(Tabular):
    """The tests of heterotachy in many genes, from ``compare_genes``.

    Attributes
    ----------
    rows
        A row for each gene, in the order given.
    n_resumed
        How many of the rows came from the checkpoint.
    """

    rows: tuple[GeneRow, ...] = field(repr=False)
    n_resumed: int
    _bootstrap: int = field(repr=False)

    @property
    def verdict(self) -> str:
        """The conclusion, in a few sentences."""
        tested = [row for row in self.rows if row.error is None]
        if not tested:
            return "No gene could be tested."
        n_firm = sum(row.significant and not row.weak for row in tested)
        text = (
            f"Site rates change along the tree in {n_firm} of {len(tested)} genes tested, at a "
            "false discovery rate of 5% (Benjamini–Hochberg, marked *)."
        )
        n_weak = sum(row.significant and bool(row.weak) for row in tested)
        if n_weak:
            text += f" In {n_weak} more the drift is significant but weak, and {OTHER_CAUSES}"
        passed = (row for row in tested if row.conclusion in ("change", "weak"))
        n_lost = sum(not row.significant for row in passed)
        if n_lost:
            text += (
                f" Each row's conclusion is that of its gene alone, and {n_lost} of those that "
                "show drift do not survive the adjustment."
            )
        n_doubtful = sum(map(_is_doubtful, tested))
        if n_doubtful:
            text += (
                f" In {n_doubtful} more a flaw in the input may be all that makes the drift "
                "significant, so the adjustment leaves them out; each row's verdict names the flaw."
            )
        n_mended = sum(bool(row.set_aside or row.masked or row.n_resolved) for row in tested)
        if n_mended:
            text += f" The input of {n_mended} of them was mended first, as the table says."
        n_searched = sum(row.found_tree is not None for row in tested)
        if n_searched:
            text += f" No tree was given for {n_searched} of them, so a search under +G4 found one."
        n_failed = len(self.rows) - len(tested)
        if n_failed:
            text += f" {n_failed} more failed, and the adjustment leaves them out."
        n_unsettled = sum(not row.converged for row in tested)
        if n_unsettled:
            text += f" A fit did not converge in {n_unsettled} of them: treat those with caution."
        enough = round(len(tested) / SIGNIFICANCE) - 1
        if 0 < self._bootstrap < enough:
            text += (
                f" With {self._bootstrap} bootstrap replicates no p-value can fall below "
                f"{1 / (self._bootstrap + 1):.2g}; one gene alone needs {enough} to stand out."
            )
        return text

    def _records(self) -> list[Record]:
        """A row for each gene, with every column that any of them has."""
        records = [_flat(row) for row in self.rows]
        columns = columns_in_order(name for record in records for name in record)
        return [{name: record.get(name) for name in columns} for record in records]

    def _table(self) -> Table:
        cells = [_cells(row) for row in self.rows]
        fullest_row = max(cells, key=len)
        header = list(fullest_row)
        if not any(row.get("input") for row in cells):
            header = [column for column in header if column != "input"]
        rows = [[row.get(column, "") for column in header] for row in cells]
        left = [index for index, column in enumerate(header) if column in _TEXT_COLUMNS]
        failures = [printable(f"{row.name} failed: {row.error}") for row in self.rows if row.error]
        return Table(header, rows, left, [self.verdict, *failures])


def _cells(row: GeneRow) -> dict[str, str]:
    """One gene's cells in the printed table, by column."""
    if row.null is None or row.alternative is None:
        return {"gene": row.name, "converged": "FAILED"}
    interval = row.rate_contrast_interval
    p_column = "p" if row.bootstrap_p_value is None else "bootstrap p"
    adjusted = "-" if row.adjusted_p_value is None else f"{row.adjusted_p_value:.2g}"
    cells = {
        "gene": row.name,
        "taxa": str(row.n_taxa),
        "sites": str(row.n_sites),
        "conclusion": f"{row.conclusion}{' (borderline)' if row.borderline else ''}",
        "contrast": f"{row.rate_contrast:.2f}" if interval else "none",
        "95%": "{:.2f} to {:.2f}".format(*interval) if interval else "",
        "2ΔlnL": f"{row.statistic:.2f}",
        p_column: f"{row.p_value:.2g}",
        "adjusted ": adjusted + ("*" if row.significant else " "),
    }
    if row.mechanism is not None:
        cells["prefers"] = row.mechanism
    for name, (lower, upper) in row.intervals.items():
        cells[f"{name} 95%"] = f"{lower:.3g} to {upper:.3g}"
    cells["converged"] = "yes" if row.converged else "NO"
    cells["AIC prefers"] = str(row.best_by_aic)
    cells["input"] = _on_the_input(row)
    return cells


def _on_the_input(row: GeneRow) -> str:
    """In a few words, what the checks of a gene's input did and found."""
    phrases = []
    if row.set_aside:
        phrases.append(f"set aside {listing(row.set_aside, _MOST_NAMED)}")
    if row.masked:
        masked_taxa = dict.fromkeys(stretch.taxon for stretch in row.masked)
        phrases.append(f"masked part of {listing(masked_taxa, _MOST_NAMED)}")
    if row.n_resolved:
        phrases.append("resolved polytomies")
    if row.odd_clade:
        phrases.append(f"a clade of {len(row.odd_clade)} has an odd composition")
    return "; ".join(phrases)


def columns_in_order(columns: Iterable[str]) -> list[str]:
    """The distinct columns, with the first and the last in their places."""
    # The first columns sort below 0 and the last above it, so all others stay in order between.
    places = {name: place - len(_FIRST_COLUMNS) for place, name in enumerate(_FIRST_COLUMNS)}
    places |= {name: place for place, name in enumerate(_LAST_COLUMNS, 1)}
    return sorted(dict.fromkeys(columns), key=lambda name: places.get(name, 0))


def _flat(row: GeneRow) -> dict[str, Any]:
    """A gene's row as a record with one value in each column."""
    record: dict[str, Any] = vars(row) | {"significant": None if row.error else row.significant}
    for name in ("warnings", "set_aside", "odd_clade"):
        record[name] = "; ".join(record[name])
    record["masked"] = "; ".join(map(str, row.masked))
    if row.found_tree is None:
        del record["found_tree"]
    for name, (lower, upper) in record.pop("intervals").items():
        record |= {f"{name}_lower": lower, f"{name}_upper": upper}
    for model, value in record.pop("log_likelihoods").items():
        record[f"lnL {model}"] = value
    ends = record.pop("rate_contrast_interval") or (None, None)
    record["rate_contrast_lower"], record["rate_contrast_upper"] = ends
    return record
