"""The checkpoint file of ``compare_genes``, which holds the rows of finished genes."""

import os
from dataclasses import fields
from typing import Any

from dendropy_cir.analyses.genes.result import GeneRow
from dendropy_cir.common.messages import warn
from dendropy_cir.data.alignments.masks import Stretch
from dendropy_cir.fitting.checkpoints import JsonLines

FORMAT, FORMAT_VERSION = "dendropy-cir checkpoint", 4
_FIELDS = {each.name for each in fields(GeneRow)}


class Checkpoint:
    """A file of finished rows, each under a digest of all that it depends on.

    ``force`` replaces a file of another kind.
    """

    def __init__(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        self._file = JsonLines(path, FORMAT, FORMAT_VERSION, force)
        if self._file.is_outdated and self._file.records:
            warn(f"{os.fspath(path)} is from an older release, so its genes are fitted again")
        self.rows = dict(filter(None, map(_entry, self._file.records)))

    def add(self, key: str, row: GeneRow) -> None:
        """Append a finished gene's row to the file."""
        self._file.add({"key": key, "row": vars(row)})


def _entry(record: Any) -> tuple[str, GeneRow] | None:
    """Read one line as a key and a row; ``None`` if it is damaged, so the gene is refitted."""
    try:
        saved = record["row"]
        if saved.keys() != _FIELDS or not 0 <= saved["p_value"] <= 1:
            return None
        saved["intervals"] = {name: tuple(ends) for name, ends in saved["intervals"].items()}
        saved["masked"] = tuple(Stretch(*stretch) for stretch in saved["masked"])
        for name in ("warnings", "set_aside", "odd_clade", "rate_contrast_interval"):
            saved[name] = None if saved[name] is None else tuple(saved[name])
        return str(record["key"]), GeneRow(**saved)
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
