"""Tables for terminals and notebooks."""

import html
import sys
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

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
        lines = [[printable(cell) for cell in row] for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        grid = "\n".join(
            "  ".join(
                cell.ljust(width) if column in self.left else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        )
        paragraphs = [
            textwrap.fill(note, _WIDTH, break_long_words=False, break_on_hyphens=False)
            for note in self.notes
        ]
        return "\n\n".join([grid] * bool(lines) + paragraphs)

    def html(self) -> str:
        """The table as HTML, for notebooks."""

        def line(tag: str, cells: Iterable[str]) -> str:
            spelled = (
                f'<{tag} style="text-align:{"left" if column in self.left else "right"}">'
                f"{html.escape(cell)}</{tag}>"
                for column, cell in enumerate(cells)
            )
            return f"<tr>{''.join(spelled)}</tr>"

        body = "".join(line("td", row) for row in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        grid = f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>"
        return grid * bool(self.header or self.rows) + notes


class Tabular:
    """Base class of results that print as a table, in a terminal or a notebook."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __str__(self) -> str:
        return for_console(self._table().text())

    def _repr_html_(self) -> str:
        return self._table().html()


def printable(text: str) -> str:
    """Escape the control characters that would break a line or steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def for_console(text: str) -> str:
    """Escape the characters that standard output cannot encode, so that printing works."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "Δ".encode(encoding, "ignore"):  # no Western code page has it
        text = text.replace("ΔlnL", "dlnL")
    return text.encode(encoding, "backslashreplace").decode(encoding)
