"""PHYLIP and PAML. DendroPy must be told the dialect, and misreads in silence if told wrong.

The file does not say how names end or whether rows interleave, so every reading is tried and
the one that fits the header is kept.
"""

import re
from itertools import product

from dendropy_cir.common.errors import InputError
from dendropy_cir.formats import limits
from dendropy_cir.formats.alphabets import without_space
from dendropy_cir.formats.phylip.reading import HEADER, NAME_STYLES, Line, Reading
from dendropy_cir.formats.records import Sequences

_LINE = re.compile(r"^[^\S\n]*+\S.*", re.MULTILINE)
_LAYOUTS = ("sequential", "interleaved")
DIALECTS = (*NAME_STYLES, *_LAYOUTS)


def parse_phylip(text: str, dialect: str | None = None) -> Sequences:
    lines = [(found.start(), found[0]) for found in _LINE.finditer(text)]
    reading = _only_reading(text, lines, dialect)
    rest = reading.lines[reading.used :]
    if rest and HEADER.fullmatch(rest[0][1]):
        try:
            _only_reading(text, rest, dialect)
        except InputError:
            pass  # notes, or the count line of some trees
        else:
            raise _error(text, rest[0], "a second alignment starts here; keep one in the file")
    # Only PAML puts letters in the header, and there a dot always copies the first row.
    if dialect == "paml" or re.search("[A-Za-z]", lines[0][1]):
        return Sequences(reading.labels, reading.rows(), match_symbol=".")
    return Sequences(reading.labels, reading.rows(), undeclared_dots=True)


def _only_reading(text: str, lines: list[Line], dialect: str | None) -> Reading:
    header = HEADER.fullmatch(lines[0][1])
    if not header:
        raise _error(text, lines[0], "PHYLIP must start with the numbers of sequences and sites")
    n_taxa, n_sites = int(header[1]), int(header[2])
    limits.check_shape(n_taxa, n_sites)
    options = without_space(header[3] or "").upper()
    if unknown := sorted(set(options) - set("GCIS")):
        raise _error(text, lines[0], f"the header option {unknown[0]!r} is not supported")
    body = _without_paml_extras(lines[1:], options)
    declared = "interleaved" if "I" in options else "sequential" if "S" in options else None
    layout = dialect if dialect in _LAYOUTS else declared
    styles = [dialect] if dialect in NAME_STYLES else NAME_STYLES
    dialects = list(product(styles, [layout] if layout else _LAYOUTS))
    tried = []
    for numbered in (False, True):
        fitting: list[Reading] = []
        for candidate in dialects:
            reading = Reading(body, n_taxa, n_sites, numbered, candidate)
            reading.read()
            if reading.problem:
                tried.append(reading)
            elif dialect not in NAME_STYLES and reading.names_hold_residues():
                continue
            elif not any(_agree(reading, other) for other in fitting):
                fitting.append(reading)
        if clean := [reading for reading in fitting if reading.is_clean()]:
            return _unambiguous(clean)
        tried += fitting
    # A reading that fits but for a symbol is returned, so that the symbol gets named.
    best = max(tried, key=Reading.plausibility)
    if best.problem:
        raise _error(text, body[best.used - 1] if best.used else lines[0], best.problem)
    return best


def _agree(first: Reading, second: Reading) -> bool:
    return first.labels == second.labels and first.rows() == second.rows()


def _unambiguous(readings: list[Reading]) -> Reading:
    first, *others = readings
    if not others:
        return first
    part = 0 if first.dialect[1] == others[0].dialect[1] else 1
    raise InputError(
        f"the file is ambiguous: it fits its header both as {first.dialect[part]} and as "
        f"{others[0].dialect[part]} PHYLIP; choose with --schema phylip-{first.dialect[part]} "
        f"or phylip-{others[0].dialect[part]}"
    )


def _without_paml_extras(lines: list[Line], options: str) -> list[Line]:
    """Drop PAML's assignment of sites to genes, and the '>' that it allows before names."""
    start = 0
    if "G" in options and lines and re.fullmatch(r"\s*G\s*\d[\d\s]*", lines[0][1]):
        start = 1
        while start < len(lines) and without_space(lines[start][1]).isdigit():
            start += 1
    lines = lines[start:]
    if lines and lines[0][1].startswith(">"):
        return [(at, line.removeprefix(">")) for at, line in lines if line.strip() != ">"]
    return lines


def _error(text: str, line: Line, problem: str) -> InputError:
    number = text.count("\n", 0, line[0]) + 1
    return InputError(f"line {number}: {problem}")
