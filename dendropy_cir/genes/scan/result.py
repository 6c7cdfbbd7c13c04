"""The result of ``gene_test``, and its tables."""

from dataclasses import dataclass, field

import numpy as np

from dendropy_cir.common.tables import Record, Table, Tabular, for_console, printable
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.output.files import none_if_nan

PRINTED_FDR = 0.05
_MOST_ROWS = 10
# The columns of a gene's row, and their attributes.
_COLUMNS = {
    "factor": "factors",
    "factor_lower": "lower",
    "factor_upper": "upper",
    "statistic": "statistics",
    "z": "z",
    "p_value": "p_values",
    "adjusted_p_value": "adjusted_p_values",
}
_TESTED = {"all": "all its branches", "stems": "its stems", "tips": "its tips"}


@dataclass(frozen=True, eq=False)
class GeneTest(Tabular):
    """Which genes follow a foreground or a trait, from ``gene_test``.

    Arrays are by gene, or by set. They hold NaN where one could not be tested.

    Attributes
    ----------
    names
        The genes.
    z
        Each gene's p-value as a normal deviate. It is above 0 if the gene is faster on the
        foreground, or where the trait rises.
    p_values, adjusted_p_values
        The two-sided p-value from random foregrounds or traits, and Benjamini and Hochberg's
        adjustment.
    factors, lower, upper
        Each gene's rate on the foreground over its rate elsewhere, with the 95% interval. For a
        trait, the factor on the rate of a branch along which the trait rises by
        ``trait_unit``.
    statistics
        Twice the gain in log-likelihood from that factor. The p-values do not rest on it.
    convergence_p_values
        The largest p-value of the foreground, and of the foreground without any one lineage. It
        is missing for a trait, and for a gene that has fewer than two of the lineages.
    rests_on
        The lineage without which each gene has that largest p-value.
    stretches
        For each gene, the tested branches whose speed-up comes from one stretch of its sites, if
        such stretches make a third of its speed-up on the whole foreground.
    branches
        The foreground's branches that were tested: ``"all"``, ``"stems"`` or ``"tips"``; or
        ``None`` for a trait.
    lineages
        The foreground's separate lineages, each by its taxa.
    branch_values
        For each of ``GeneRates.edges``, 1 if it was tested and else 0; or the trait's change.
    set_names, set_sizes
        The gene sets, and the number of tested genes in each.
    set_z, set_p_values, set_adjusted_p_values
        Whether a set's genes have higher or lower statistics than the other genes.
    notes
        Remarks on what the test can show, as sentences.
    """

    names: tuple[str, ...] = field(repr=False)
    z: Floats = field(repr=False)
    p_values: Floats = field(repr=False)
    adjusted_p_values: Floats = field(repr=False)
    factors: Floats = field(repr=False)
    lower: Floats = field(repr=False)
    upper: Floats = field(repr=False)
    statistics: Floats = field(repr=False)
    convergence_p_values: Floats = field(repr=False)
    rests_on: tuple[str | None, ...] = field(repr=False)
    stretches: tuple[tuple[str, ...], ...] = field(repr=False)
    branches: str | None
    lineages: tuple[str, ...]
    branch_values: Floats = field(repr=False)
    set_names: tuple[str, ...] = field(repr=False)
    set_sizes: Ints = field(repr=False)
    set_z: Floats = field(repr=False)
    set_p_values: Floats = field(repr=False)
    set_adjusted_p_values: Floats = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)

    @property
    def trait_unit(self) -> float | None:
        """The rise of the trait to which the factors belong; ``None`` for a foreground."""
        return None if self.branches else trait_unit(self.branch_values)

    def _columns(self, row: int) -> Record:
        """One gene's numbers, for a table or for JSON."""
        record: Record = {key: none_if_nan(getattr(self, at)[row]) for key, at in _COLUMNS.items()}
        if self.branches:
            record["convergence_p_value"] = none_if_nan(self.convergence_p_values[row])
            record["rests_on"] = self.rests_on[row]
            record["stretch_on_foreground"] = ", ".join(self.stretches[row])
        else:
            record["trait_unit"] = self.trait_unit
        return record

    def _records(self) -> list[Record]:
        return [{"gene": name} | self._columns(row) for row, name in enumerate(self.names)]

    def _set_records(self) -> list[Record]:
        return [
            {
                "set": name,
                "n_genes": int(self.set_sizes[row]),
                "z": none_if_nan(self.set_z[row]),
                "p_value": none_if_nan(self.set_p_values[row]),
                "adjusted_p_value": none_if_nan(self.set_adjusted_p_values[row]),
            }
            for row, name in enumerate(self.set_names)
        ]

    def _tables(self, fdr: float) -> list[Table]:
        """The tables in the order of printing, each after the words that lead to it."""
        tables = _of_genes(self, fdr)
        if self.set_names:
            tables += _of_sets(self, fdr)
        return (
            [*tables, Table([], [], notes=list(map(printable, self.notes)))]
            if self.notes
            else tables
        )

    def _text(self, fdr: float) -> str:
        return for_console("\n\n".join(table.text() for table in self._tables(fdr)))

    def __str__(self) -> str:
        return self._text(PRINTED_FDR)

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables(PRINTED_FDR))


def trait_unit(changes: Floats) -> float:
    """The largest power of ten by which a trait changes along some branch."""
    return float(10 ** np.floor(np.log10(np.nanmax(abs(changes)))))


def _first_rows(p_values: Floats) -> list[int]:
    """The rows with the least p-values."""
    order = np.argsort(p_values, kind="stable")[:_MOST_ROWS]
    return [int(row) for row in order if np.isfinite(p_values[row])]


def _cell(value: float, style: str) -> str:
    return "" if np.isnan(value) else format(value, style)


def _discoveries(z: Floats, adjusted: Floats, fdr: float) -> str:
    """How many of those tested are discoveries, in each direction."""
    n_tested, found = int(np.isfinite(adjusted).sum()), z[adjusted <= fdr]
    words = f"at a false discovery rate of {100 * fdr:g}%: {len(found):,} of {n_tested:,}"
    if len(found):
        words += f" ({np.sum(found > 0):,} faster, {np.sum(found < 0):,} slower)"
    return words + "."


def _of_genes(test: GeneTest, fdr: float) -> list[Table]:
    """A summary of the test, and a table of the genes with the least p-values."""
    rows = _first_rows(test.p_values)
    if test.branches:
        words = "The foreground"
        if test.lineages:
            plural = "s" if len(test.lineages) > 1 else ""
            words += f" has {len(test.lineages):,} lineage{plural}, and"
        words += f" is tested on {_TESTED[test.branches]}. Genes with another rate there, "
    else:
        words = "Genes whose rate follows the trait, and is faster or slower where it rises, "
    if not rows:
        return [Table([], [], notes=["No gene could be tested."])]
    words += _discoveries(test.z, test.adjusted_p_values, fdr)
    if n_untested := int(np.isnan(test.p_values).sum()):
        words += f" Not tested, for lack of data: {n_untested:,}."
    columns = {
        "gene": [test.names[row] for row in rows],
        "factor": [_cell(test.factors[row], ".2f") for row in rows],
        "95%": [
            "" if np.isnan(test.lower[row]) else f"{test.lower[row]:.2f} to {test.upper[row]:.2f}"
            for row in rows
        ],
        "z": [_cell(test.z[row], "+.1f") for row in rows],
        "p": [_cell(test.p_values[row], ".2g") for row in rows],
        "adjusted p": [_cell(test.adjusted_p_values[row], ".2g") for row in rows],
        "convergence p": [_cell(test.convergence_p_values[row], ".2g") for row in rows],
        "from one stretch on": [", ".join(test.stretches[row]) for row in rows],
    }
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    if "convergence p" in columns:
        words += " If a gene's convergence p is small too, no one lineage accounts for its result."
    if test.trait_unit:
        words += (
            " A factor is that on the rate of a branch along which the trait rises by "
            f"{test.trait_unit:,g}."
        )
    left = [at for at, name in enumerate(columns) if name in ("gene", "from one stretch on")]
    table = Table(list(columns), list(zip(*columns.values(), strict=True)), left)
    return [Table([], [], notes=[words]), table]


def _of_sets(test: GeneTest, fdr: float) -> list[Table]:
    """A count of the sets that stand out, and a table of those with the least p-values."""
    rows = [
        [
            test.set_names[row],
            f"{test.set_sizes[row]:,}",
            f"{test.set_z[row]:+.1f}",
            f"{test.set_p_values[row]:.2g}",
            f"{test.set_adjusted_p_values[row]:.2g}",
        ]
        for row in _first_rows(test.set_p_values)
    ]
    if not rows:
        return [Table([], [], notes=["No gene set has two tested genes, and others outside it."])]
    words = "Sets whose genes differ from the other genes, "
    words += _discoveries(test.set_z, test.set_adjusted_p_values, fdr)
    if n_untested := int(np.isnan(test.set_p_values).sum()):
        words += f" Not tested, for lack of two tested genes: {n_untested:,}."
    return [Table([], [], notes=[words]), Table(["set", "genes", "z", "p", "adjusted p"], rows)]
