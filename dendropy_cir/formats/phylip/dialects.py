"""Parse PHYLIP and PAML alignments, detecting the dialect.

The file does not say how names end or whether rows interleave, so every reading is tried and the
one that fits the header is kept. DendroPy must be told, and misreads in silence if told wrong.
"""

import re
from itertools import product

from dendropy_cir.common.errors import InputError
from dendropy_cir.formats import limits
from dendropy_cir.formats.alphabets import without_space
from dendropy_cir.formats.phylip import paml
from dendropy_cir.formats.phylip.reading import HEADER, NAME_STYLES, Line, Reading
from dendropy_cir.formats.records import Sequences

_LINE = re.compile(r"^[^\S\n]*+\S.*", re.MULTILINE)
_LAYOUTS = ("sequential", "interleaved")
_LINES_TO_FIRST_NAME = 200  # option G may come before it
DIALECTS = (*NAME_STYLES, *_LAYOUTS)


class _NoAlignment(InputError):
    """Raised when no row follows what looked like a header."""


def parse_phylip(text: str, dialect: str | None = None) -> list[Sequences]:
    """Parse each alignment of a file; PAML puts a data set's loci one after another."""
    lines = [(found.start(), found[0]) for found in _LINE.finditer(text)]
    if any(line.startswith(">") for _, line in lines[1:_LINES_TO_FIRST_NAME]):  # as PAML allows
        lines[1:] = [(at, line.removeprefix(">")) for at, line in lines[1:] if line.strip() != ">"]
    found, start = list[Sequences](), 0
    while not found or (start < len(lines) and HEADER.fullmatch(lines[start][1])):
        try:
            sequences, start = _alignment(text, lines, start, dialect)
        except _NoAlignment as error:
            if found:  # notes, or the count line of some trees
                break
            raise InputError(str(error)) from None
        found.append(sequences)
    return found


def _alignment(
    text: str, lines: list[Line], start: int, dialect: str | None
) -> tuple[Sequences, int]:
    """The alignment whose header is on line ``start``, and the line after it."""
    first, header = lines[start], HEADER.fullmatch(lines[start][1])
    if not header:
        raise _error(text, first, "PHYLIP must start with the numbers of sequences and sites")
    n_taxa, n_sites = int(header[1]), int(header[2])
    options = without_space(header[3] or "").upper()
    try:
        limits.check_shape(n_taxa, n_sites)
        if unknown := sorted(set(options) - set("GCISP")):
            raise _error(text, first, f"the header option {unknown[0]!r} is not supported")
    except InputError as error:
        raise _NoAlignment(str(error)) from None
    body = start + 1 + (paml.gene_lines(lines, start + 1) if "G" in options else 0)
    reading = _only_reading(text, lines, body, (n_taxa, n_sites), options, dialect)
    # Only PAML puts letters in the header, and there a dot always copies the first row.
    if dialect == "paml" or options:
        sequences = Sequences(reading.labels, reading.rows(), match_symbol=".")
    else:
        sequences = Sequences(reading.labels, reading.rows(), undeclared_dots=True)
    end = reading.used
    try:
        sequences.genes = paml.genes_of_sites(lines[start + 1 : body], n_sites, options)
        if "P" in options:
            counts, end = paml.pattern_counts(lines, end, n_sites)
            size = (lines[end][0] if end < len(lines) else len(text)) - first[0]
            paml.repeat_patterns(sequences, counts, size)
    except InputError as error:
        raise _error(text, first, str(error)) from None
    return sequences, end


def _only_reading(
    text: str,
    lines: list[Line],
    start: int,
    shape: tuple[int, int],
    options: str,
    dialect: str | None,
) -> Reading:
    """Try each dialect, and return the one reading that fits the header."""
    declared = "interleaved" if "I" in options else "sequential" if "S" in options else None
    layout = dialect if dialect in _LAYOUTS else declared
    styles = [dialect] if dialect in NAME_STYLES else NAME_STYLES
    dialects = list(product(styles, [layout] if layout else _LAYOUTS))
    tried = []
    for numbered in (False, True):
        fitting: list[Reading] = []
        for candidate in dialects:
            reading = Reading(lines, *shape, numbered, candidate, used=start)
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
        error = _error(text, lines[best.used - 1], best.problem)
        raise error if any(each.has_a_row() for each in tried) else _NoAlignment(str(error))
    return best


def _agree(first: Reading, second: Reading) -> bool:
    return first.labels == second.labels and first.rows() == second.rows()


def _unambiguous(readings: list[Reading]) -> Reading:
    """The only reading of the file; if there are several, an error that says how to choose."""
    first, *others = readings
    if not others:
        return first
    aspect = 0 if first.dialect[1] == others[0].dialect[1] else 1
    raise InputError(
        f"the file is ambiguous: it fits its header both as {first.dialect[aspect]} and as "
        f"{others[0].dialect[aspect]} PHYLIP; choose with --schema phylip-{first.dialect[aspect]} "
        f"or phylip-{others[0].dialect[aspect]}"
    )


def _error(text: str, line: Line, problem: str) -> InputError:
    number = text.count("\n", 0, line[0]) + 1
    return InputError(f"line {number}: {problem}")
