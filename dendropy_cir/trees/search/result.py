"""The result of ``search``, with its table and its record for JSON."""

from dataclasses import dataclass, field, replace
from typing import Any

from dendropy_cir.common.messages import listing
from dendropy_cir.common.tables import Table
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.scoring.fit.result import Fit
from dendropy_cir.scoring.records import fit_from, fit_record, rebuilt

_MOST_LISTED, _MOST_NAMED = 20, 6


@dataclass(frozen=True, eq=False)
class Search(Fit):
    """The ``Fit`` of the best tree that ``search`` found, and how it differs from the given one.

    Attributes
    ----------
    start_log_likelihood
        That of the given tree, fitted under the same model; ``None`` if there was none.
    gained, lost
        The clades that only the found tree has, and those that only the given tree has. A clade is
        named by the leaves on the smaller side of its branch.
    """

    start_log_likelihood: float | None
    gained: tuple[tuple[str, ...], ...] = field(repr=False)
    lost: tuple[tuple[str, ...], ...] = field(repr=False)
    _template: AnyModel | None = field(default=None, repr=False)  # the model without its estimates

    @property
    def gain(self) -> float | None:
        """The gain in log-likelihood over the given tree; ``None`` if there was none."""
        start = self.start_log_likelihood
        return None if start is None else self.log_likelihood - start

    def _table(self) -> Table:
        """The fit's table, and how the tree found differs from any that the user gave."""
        table = super()._table()
        if self.gain is None:
            return table
        if not (self.gained or self.lost):
            return replace(table, rows=[*table.rows, ["your tree", "is the best that was found"]])
        counts = f"{len(self.gained)} gained and {len(self.lost)} lost"
        rows = [["your tree", f"lnL {self.start_log_likelihood:.3f}"]]
        rows += [["change in lnL", f"{self.gain:+z.3f}"], ["clades", counts]]
        for verb, clades in (("gained", self.gained), ("lost", self.lost)):
            rows += [[verb, listing(clade, _MOST_NAMED)] for clade in clades[:_MOST_LISTED]]
            if len(clades) > _MOST_LISTED:
                rows.append([verb, f"{len(clades) - _MOST_LISTED} more"])
        return replace(table, rows=[*table.rows, *rows])


def fit_or_search_record(fit: Fit) -> dict[str, Any]:
    """A fit as a record for JSON, after what a search adds to it."""
    names = ("start_log_likelihood", "gain", "gained", "lost")
    added = (
        {"search": {name: getattr(fit, name) for name in names}} if isinstance(fit, Search) else {}
    )
    return added | fit_record(fit)


def fit_or_search_from(record: dict[str, Any]) -> Fit:
    """Rebuild a ``Search`` if the record has one, or else a ``Fit``."""
    fit = fit_from(record)
    saved = record.get("search")
    if saved is None:
        return fit
    return rebuilt(Search, saved, **vars(fit), _template=None)
