"""Tables for terminals and notebooks."""

import html
import sys
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from dendropy_cir.common.errors import InputError

if TYPE_CHECKING:
    import pandas

Record: TypeAlias = dict[str, Any]  # a row of a table, or an object of JSON
_WIDTH = 100


@dataclass(frozen=True)
class Table:
    """A table of text cells, with notes below. Columns not in ``left`` are right-aligned."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: Sequence[int] = (0,)
    notes: Sequence[str] = ()

    def text(self) -> str:
        """The table as aligned plain text."""
        # As a row, the header is padded no more than the others.
        grid = self._laid_out("plain", [self.header, *self.rows], header=())
        paragraphs = [
            textwrap.fill(note, _WIDTH, break_long_words=False, break_on_hyphens=False)
            for note in self.notes
        ]
        return "\n\n".join([grid, *paragraphs] if grid else paragraphs)

    def html(self) -> str:
        """The table as HTML, for notebooks."""
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return self._laid_out("html", self.rows, self.header) + notes

    def _laid_out(self, style: str, rows: Sequence[Sequence[str]], header: Sequence[str]) -> str:
        from tabulate import tabulate  # slow to import

        cells = [[printable(cell) for cell in row] for row in rows if row]
        if not cells:
            return ""
        sides = ["left" if column in self.left else "right" for column in range(len(cells[0]))]
        verbatim: dict[str, Any] = {"disable_numparse": True, "preserve_whitespace": True}
        return str(tabulate(cells, list(map(printable, header)), style, colalign=sides, **verbatim))


class Tabular:
    """Base class of results that print as a table, in a terminal or a notebook."""

    def _table(self) -> Table:
        """The table that is printed, with its numbers rounded."""
        raise NotImplementedError

    def _records(self) -> Iterable[Record]:
        """The rows of the result's whole table, with its numbers as numbers."""
        raise NotImplementedError

    def to_dataframe(self) -> "pandas.DataFrame":
        """Give the result's table to pandas, which must be installed.

        Returns
        -------
        pandas.DataFrame
            With the columns of the table that the command writes, if it writes one.
        """
        try:
            import pandas
        except ImportError:
            raise InputError(
                'to_dataframe needs pandas: run `pip install ".[pandas]"` in a clone of '
                "dendropy-cir, or simply `pip install pandas`"
            ) from None
        return pandas.DataFrame(list(self._records()))

    def __str__(self) -> str:
        return for_console(self._table().text())

    def _repr_html_(self) -> str:
        return self._table().html()


def printable(text: str) -> str:
    """Escape the control characters that would break a line or steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def for_console(text: str) -> str:
    """Escape the characters that standard output cannot encode, so that printing works."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "Δ".encode(encoding, "ignore"):  # no Western code page has it
        text = text.replace("ΔlnL", "dlnL")
    return text.encode(encoding, "backslashreplace").decode(encoding)
