"""A search as a record for JSON, which is that of its fit and a little more."""

from typing import Any

from dendropy_cir.scoring.fit.result import Fit
from dendropy_cir.scoring.records import fit_from, fit_record, rebuilt
from dendropy_cir.trees.search.result import Search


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
