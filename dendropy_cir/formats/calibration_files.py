"""Parse files of calibrations: PhyloBayes's or a spreadsheet's table, treePL's, and LSD2's."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import errors_in, shown
from dendropy_cir.formats.calibrations import parse_age
from dendropy_cir.formats.tokens import QUOTED, unquote
from dendropy_cir.models.age_density import AgeDensity

_WORD = re.compile(rf"{QUOTED}|\S++")
_COUNT = re.compile(r"([0-9]{1,9})\s*+(?:#.*|[,;\s]*+)")
_NO_BOUND = re.compile(r"-1(\.0*)?|NA|", re.IGNORECASE)
_TREEPL_LINE = re.compile(r"(mrca|min|max)\s*+=\s*+(\S++)(.*)")
_LSD_LINE = re.compile(r"(mrca\([^()]*+\)|\S++)\s++([blu]\([^()]*+\)|[^\s#]++)\s*+(?:#.*)?", re.I)
_LSD_DATE = re.compile(r"[blu]\(.*\)|(?:[\d.e+:-]|NA)++", re.IGNORECASE)
_LSD_BOUNDS = re.compile(r"([blu])\((.*)\)", re.IGNORECASE)
_MAXIMUM = re.compile("max|upper|old", re.IGNORECASE)
_MINIMUM = re.compile("min|lower|young", re.IGNORECASE)
_TAXON = re.compile("tax[ao]|species|tip|leaf", re.IGNORECASE)
_AGE = re.compile(r"[\d.eE+-]*\d\.?")

_Lines = list[tuple[int, str]]  # each with its number


class CladeBounds(NamedTuple):
    """The bounds on the age of the last common ancestor of some taxa."""

    taxa: tuple[str, ...]
    density: AgeDensity


def parse_calibration_file(text: str) -> list[CladeBounds]:
    """The calibrations of a file in the layout of treePL, LSD2 or PhyloBayes."""
    numbered = enumerate((line.strip(" ") for line in text.split("\n")), 1)
    lines = [
        (number, line)
        for number, line in numbered
        if line.strip() and not line.lstrip().startswith("#")
    ]
    count = _COUNT.fullmatch(lines[0][1].strip()) if lines else None
    if count:
        lines = lines[1:]
    if any(_TREEPL_LINE.match(line.strip()) for _, line in lines):
        calibrations = _treepl(lines)
        n_listed = len(calibrations)
    elif lines and _is_lsd(lines[0][1].strip()):
        calibrations = list(_lsd(lines))
        n_listed = len(lines)  # a tip at the present is counted, but is no calibration
    else:
        calibrations = _table(lines)
        n_listed = len(calibrations)
    if count and int(count[1]) != n_listed:
        raise InputError(f"the first line declares {count[1]} calibrations, but {n_listed} follow")
    if not calibrations:
        raise InputError("the file holds no calibrations")
    return calibrations


def _between(minimum: float | None, maximum: float | None) -> AgeDensity:
    return AgeDensity(minimum or 0.0, math.inf if maximum is None else maximum)


def _number(text: str) -> str:
    """A number's text, with any full-width or typographic signs made plain."""
    return unicodedata.normalize("NFKC", text).replace("−", "-").strip()


def _cells(line: str) -> list[str]:
    """A table's cells: between a spreadsheet's separators, or else between blanks."""
    words = [unquote(word) for word in _WORD.findall(line)]
    for separator in "\t;,":
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            continue
        is_lined_up = separator == "\t" and len(cells) > len(words) == 4  # by several tabs
        if len(cells) >= 4 and not is_lined_up:
            return [unquote(cell.strip()) for cell in cells]
    return words


class _Columns(NamedTuple):
    """The places of a table's columns, by default as in PhyloBayes."""

    taxa: Sequence[int] = (0, 1)
    maximum: int = 2
    minimum: int = 3
    n_columns: int = 4


def _columns_of(heading: list[str]) -> _Columns | None:
    """The columns that a first line names; ``None`` if it is no heading."""
    maxima, minima, taxa = (
        [place for place, name in enumerate(heading) if pattern.search(name)]
        for pattern in (_MAXIMUM, _MINIMUM, _TAXON)
    )
    if len(maxima) != 1 or len(minima) != 1:
        return None
    if any(_AGE.fullmatch(_number(name)) for name in heading):
        return None
    others = [place for place, name in enumerate(heading) if name and place not in maxima + minima]
    if len(others) == 2:
        taxa = others
    if len(taxa) != 2:
        raise InputError("the heading must name two columns of taxa, such as taxon1 and taxon2")
    return _Columns(taxa, maximum=maxima[0], minimum=minima[0], n_columns=len(heading))


def _table(lines: _Lines) -> list[CladeBounds]:
    """Parse two taxa and two ages a line. The maximum is first, unless a heading says not."""
    rows = [(number, cells) for number, line in lines if any(cells := _cells(line))]
    named_columns = _columns_of(rows[0][1]) if rows else None
    if named_columns:
        rows = rows[1:]
    calibrations = []
    for number, cells in rows:
        with errors_in(f"line {number}"):
            calibrations.append(_table_row(cells, named_columns or _Columns()))
    return calibrations


def _table_row(cells: list[str], columns: _Columns) -> CladeBounds:
    if len(cells) < columns.n_columns or any(cells[columns.n_columns :]):
        raise InputError(
            "expected two taxa, the maximum age and the minimum, as in PhyloBayes; "
            f"found {shown(' '.join(cells))}"
        )
    ages = (_number(cells[place]) for place in (columns.minimum, columns.maximum))
    minimum, maximum = (None if _NO_BOUND.fullmatch(age) else parse_age(age) for age in ages)
    if maximum is not None and minimum is not None and maximum < minimum:
        raise InputError(
            f"the bounds contradict each other: the maximum age comes "
            f"{'last' if columns.minimum < columns.maximum else 'first'}, and {maximum:g} is below "
            f"the minimum {minimum:g}"
        )
    return CladeBounds(tuple(cells[place] for place in columns.taxa), _between(minimum, maximum))


def _treepl(lines: _Lines) -> list[CladeBounds]:
    """The lines ``mrca = NAME taxa``, ``min = NAME age`` and ``max = NAME age``, among others."""
    clades: dict[str, tuple[str, ...]] = {}
    ages: dict[str, dict[str, float]] = {}
    for number, line in lines:
        if setting := _TREEPL_LINE.match(line.strip()):
            key, name, rest = setting.groups()
            rest = rest.partition("#")[0]
            is_repeated = (name in clades) if key == "mrca" else (key in ages.get(name, {}))
            with errors_in(f"line {number}"):
                if is_repeated:
                    raise InputError(f"{shown(name)} has a second {key}")
                if key == "mrca":
                    clades[name] = tuple(rest.split())
                else:
                    ages.setdefault(name, {})[key] = parse_age(_number(rest))
    calibrations = []
    for name, bounds in ages.items():
        with errors_in(shown(name)):
            if name not in clades:
                raise InputError("it has an age, but no line 'mrca =' names its taxa")
            calibrations.append(
                CladeBounds(clades[name], _between(bounds.get("min"), bounds.get("max")))
            )
    return calibrations


def _is_lsd(line: str) -> bool:
    """Whether a line is taxa and one date, and not a row of a table with spaces in its names."""
    fields = _LSD_LINE.fullmatch(line)
    return bool(fields and _LSD_DATE.fullmatch(_number(fields[2])))


def _lsd(lines: _Lines) -> Iterator[CladeBounds]:
    """Parse the date file of LSD2 or IQ-TREE. The present is 0, and the past is negative."""
    for number, line in lines:
        with errors_in(f"line {number}"):
            fields = _LSD_LINE.fullmatch(line.strip())
            if not fields:
                raise InputError(f"expected taxa and a date, as for LSD2, not {shown(line)}")
            listed = re.sub(r"(?i)\Amrca\((.*)\)\Z", r"\1", fields[1])
            taxa = tuple(name.strip() for name in listed.split(","))
            earliest, latest = _dates(_number(fields[2]))
            if len(taxa) > 1:
                yield CladeBounds(taxa, _between(_age_at(latest), _age_at(earliest)))
            elif not all(re.fullmatch(r"[-+]?[0.]++", date) for date in (earliest, latest)):
                raise InputError(
                    f"{shown(taxa[0])} has a date, but dated tips are not supported. If it is an "
                    "inner node, name it by two of its leaves, as in mrca(a,b)"
                )


def _dates(text: str) -> tuple[str, str]:
    """The earliest and the latest date of a constraint; empty for none."""
    if bounds := _LSD_BOUNDS.fullmatch(text):
        first, _, second = bounds[2].partition(",")
        return ("", first) if bounds[1].lower() == "u" else (first, second)
    first, colon, second = text.partition(":")
    return (first, second) if colon else (first, first)


def _age_at(date: str) -> float | None:
    """The age at one of LSD2's dates, or ``None`` if the date is absent."""
    date = date.strip()
    if date.upper() in ("", "NA"):
        return None
    if not re.fullmatch(r"-.*|[0.]++", date):
        raise InputError(
            f"the date {shown(date)} is not in the past of a present at 0; give ages as negative "
            "numbers, since dated tips are not supported"
        )
    return parse_age(date.removeprefix("-"))
