"""The checkpoint file of ``compare_genes``, which holds the rows of finished genes."""

import os
from dataclasses import fields
from typing import Any

from dendropy_cir.analyses.genes.result import GeneRow
from dendropy_cir.fitting.checkpoints import JsonLines

FORMAT, FORMAT_VERSION = "dendropy-cir checkpoint", 3
_FIELDS = {each.name for each in fields(GeneRow)} - {"found_tree"}  # which a row may lack
_NEW_IN_2 = {
    "free_rates_statistic",
    "rate_correlation",
    "rate_correlation_interval",
    "weak",
    "mechanism",
    "lasting_model",
}
_NEW_IN_3 = {"rate_contrast", "rate_contrast_interval", "conclusion", "borderline", "verdict"}
_LAYOUTS = (_FIELDS, _FIELDS - _NEW_IN_3, _FIELDS - _NEW_IN_3 - _NEW_IN_2)


class Checkpoint:
    """A file of finished rows, each under a digest of all that it depends on.

    ``force`` replaces a file of another kind.
    """

    def __init__(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        self._file = JsonLines(path, FORMAT, FORMAT_VERSION, force)
        self.rows = dict(filter(None, map(_entry, self._file.records)))

    def add(self, key: str, row: GeneRow) -> None:
        """Append a finished gene's row to the file."""
        self._file.add({"key": key, "row": vars(row)})


def _entry(record: Any) -> tuple[str, GeneRow] | None:
    """Read one line as a key and a row; ``None`` if it is damaged, so the gene is refitted."""
    try:
        saved = record["row"]
        if saved.keys() - {"found_tree"} not in _LAYOUTS or not 0 <= saved["guarded_p_value"] <= 1:
            return None
        saved["intervals"] = {name: tuple(ends) for name, ends in saved["intervals"].items()}
        saved["warnings"] = tuple(saved["warnings"])
        for name in ("rate_correlation_interval", "rate_contrast_interval"):
            saved[name] = saved.get(name) and tuple(saved[name])
        return str(record["key"]), GeneRow(**saved)
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
