"""Parse a table of a trait's values, and a GMT file of gene sets."""

import csv
import io
import math
import re

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown
from dendropy_cir.formats.records import check_unique

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-", ".")
_NUMBER = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d{1,2})?", re.I | re.A)
_DECIMAL_COMMA = re.compile(r"[+-]?\d++,\d++(?:e[+-]?\d{1,2})?", re.I | re.A)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_WEIGHT = re.compile(r",[01]\.\d++\Z")  # after a gene, in Enrichr's files
_SEPARATOR_LINE = re.compile(r"\Asep=.\n")  # Excel's


def parse_trait(text: str, column: str | None = None) -> dict[str, float]:
    r"""Each taxon's value in a table with a row for each; NaN where it is missing.

    A heading is optional. Of several columns of numbers, ``column`` names the one to use.

    >>> parse_trait("species;mass\nmole;4,5\nrat;NA\n")
    {'mole': 4.5, 'rat': nan}
    """
    header, rows = _header_and_rows(_rows(text))
    padded = (row + [""] * (len(header) - len(row)) for row in rows)
    columns = list(zip(*padded, strict=True))
    # The names come first, unless that column has numbers: of the rows, or of the trait.
    names_at = next((at for at, cells in enumerate(columns) if not _has_numbers(cells)), 0)
    is_row_number = not header[0] and len(columns) > 2
    others = [at for at in range(int(is_row_number), len(columns)) if at != names_at]
    check_unique(columns[names_at], "taxon")
    cells = columns[_chosen_column(header, columns, others, column)]
    commas = [cell for cell in cells if _DECIMAL_COMMA.fullmatch(cell)]
    if commas and (all(map(_THOUSANDS.fullmatch, commas)) or "." in "".join(cells)):
        raise InputError(f"the comma in {shown(commas[0])} may part thousands; write it without")
    return {name: _value(name, cell) for name, cell in zip(columns[names_at], cells, strict=True)}


def _header_and_rows(rows: list[list[str]]) -> tuple[list[str], list[list[str]]]:
    """A heading for each column, which may be empty; and the rows below any title and headings."""

    def starts_data(row: list[str]) -> bool:
        return any(_NUMBER.match(cell) for cell in row) or (len(row) > 1 and _is_value(row[-1]))

    width = max(map(len, rows))
    while len(rows) > 1 and len(rows[0]) == 1 and not starts_data(rows[1]):
        rows = rows[1:]
    header: list[str] = []
    if not starts_data(rows[0]):
        header, *rows = rows
    if width < 2 or not rows:
        raise InputError(
            "a table of a trait needs a row for each taxon, with its name and a number"
        )
    if len(header) == width - 1:  # R gives its row names no heading
        header = ["", *header]
    return header + [""] * (width - len(header)), rows


def _has_numbers(cells: tuple[str, ...]) -> bool:
    """Whether most of a column's cells are numbers, or stand for missing ones."""
    return 2 * sum(map(_is_value, cells)) > len(cells)


def _rows(text: str) -> list[list[str]]:
    """The cells of each line that is not blank or a comment, less any empty ones at its end."""
    lines = _SEPARATOR_LINE.sub("", text).split("\n")
    lines = [
        line.strip(" ") for line in lines if line.strip() and not line.lstrip().startswith("#")
    ]
    delimiter = next((mark for mark in "\t;," if 2 * _n_with(mark, lines) > len(lines)), " ")
    rows = [row for row in _cells("\n".join(lines), delimiter) if row]
    if not rows:
        raise InputError("the table has no rows")
    return rows


def _n_with(mark: str, lines: list[str]) -> int:
    return sum(mark in line for line in lines)


def _cells(text: str, delimiter: str) -> list[list[str]]:
    try:
        rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"it is not a table: {error}") from None
    stripped = [[cell.strip() for cell in row] for row in rows]
    for row in stripped:
        while row and not row[-1]:
            row.pop()
    return stripped


def _is_value(cell: str) -> bool:
    return bool(
        cell.lower() in _MISSING or _NUMBER.fullmatch(cell) or _DECIMAL_COMMA.fullmatch(cell)
    )


def _chosen_column(
    header: list[str], columns: list[tuple[str, ...]], places: list[int], wanted: str | None
) -> int:
    """The place of the trait's column, among those that may hold it."""
    if wanted is not None:
        fitting = [at for at in places if header[at] == wanted]
        if len(fitting) != 1:
            names = listing([header[at] for at in places if header[at]]) or "without headings"
            raise InputError(f"no one column is headed {shown(wanted)}; the columns are {names}")
        return fitting[0]
    numeric = [at for at in places if _has_numbers(columns[at]) and any(columns[at])]
    if len(numeric) > 1:
        names = listing([header[at] or f"column {at + 1}" for at in numeric])
        raise InputError(
            f"it has several columns of numbers: {names}; name one by its heading with "
            "--trait-column (trait_column= in Python)"
        )
    return numeric[0] if numeric else places[0]


def _value(name: str, cell: str) -> float:
    if not _is_value(cell):
        raise InputError(f"the value of {shown(name)} is {shown(cell)}, which is not a number")
    return math.nan if cell.lower() in _MISSING else float(cell.replace(",", "."))


def parse_gene_sets(text: str) -> dict[str, list[str]]:
    r"""The genes of each set in a GMT file, whose lines have a name, a description and genes.

    >>> parse_gene_sets("lens\tof the eye\tLIM2\tCRYAA\n")
    {'lens': ['LIM2', 'CRYAA']}
    """
    rows = [row for row in _cells(text, "\t") if row and not row[0].startswith("#")]
    if not any(len(row) > 2 for row in rows):
        raise InputError(
            "a GMT file has a line for each set: its name, a description and genes, between tabs"
        )
    check_unique([row[0] for row in rows], "gene set")
    return {row[0]: [_WEIGHT.sub("", gene) for gene in row[2:] if gene] for row in rows}
