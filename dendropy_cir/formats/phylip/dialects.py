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
    lines = [(match.start(), match[0]) for match in _LINE.finditer(text)]
    if any(line.startswith(">") for _, line in lines[1:_LINES_TO_FIRST_NAME]):  # as PAML allows
        lines[1:] = [
            (offset, line.removeprefix(">")) for offset, line in lines[1:] if line.strip() != ">"
        ]
    alignments: list[Sequences] = []
    start = 0
    while not alignments or (start < len(lines) and HEADER.fullmatch(lines[start][1])):
        try:
            sequences, start = _alignment(text, lines, start, dialect)
        except _NoAlignment as error:
            if alignments:  # notes, or the count line of some trees
                break
            raise InputError(str(error)) from None
        alignments.append(sequences)
    return alignments


def _alignment(
    text: str, lines: list[Line], start: int, dialect: str | None
) -> tuple[Sequences, int]:
    """The alignment whose header is on line ``start``, and the line after it."""
    header_line = lines[start]
    header = HEADER.fullmatch(lines[start][1])
    if not header:
        raise _error(text, header_line, "PHYLIP must start with the numbers of sequences and sites")
    n_taxa, n_sites = int(header[1]), int(header[2])
    options = without_space(header[3] or "").upper()
    try:
        limits.check_shape(n_taxa, n_sites)
        if unknown := sorted(set(options) - set("GCISP")):
            raise _error(text, header_line, f"the header option {unknown[0]!r} is not supported")
    except InputError as error:
        raise _NoAlignment(str(error)) from None
    first_row = start + 1
    if "G" in options:
        first_row += paml.gene_lines(lines, first_row)
    reading = _only_reading(text, lines, first_row, (n_taxa, n_sites), options, dialect)
    # Only PAML puts letters in the header, and there a dot always copies the first row.
    if dialect == "paml" or options:
        sequences = Sequences(reading.labels, reading.rows(), match_symbol=".")
    else:
        sequences = Sequences(reading.labels, reading.rows(), undeclared_dots=True)
    end = reading.used
    try:
        sequences.genes = paml.genes_of_sites(lines[start + 1 : first_row], n_sites, options)
        if "P" in options:
            counts, end = paml.pattern_counts(lines, end, n_sites)
            start_offset, _ = header_line
            end_offset = lines[end][0] if end < len(lines) else len(text)
            paml.repeat_patterns(sequences, counts, file_size=end_offset - start_offset)
    except InputError as error:
        raise _error(text, header_line, str(error)) from None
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
    n_taxa, n_sites = shape
    layout: str | None = None
    if dialect in _LAYOUTS:
        layout = dialect
    elif "I" in options:
        layout = "interleaved"
    elif "S" in options:
        layout = "sequential"
    styles = [dialect] if dialect in NAME_STYLES else NAME_STYLES
    dialects = list(product(styles, [layout] if layout else _LAYOUTS))
    tried = []
    for numbered in (False, True):
        fitting: list[Reading] = []
        for candidate in dialects:
            reading = Reading(lines, n_taxa, n_sites, numbered, candidate, used=start)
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
        if any(reading.has_a_row() for reading in tried):
            raise error
        raise _NoAlignment(str(error))
    return best


def _agree(first: Reading, second: Reading) -> bool:
    return first.labels == second.labels and first.rows() == second.rows()


def _unambiguous(readings: list[Reading]) -> Reading:
    """The only reading of the file; if there are several, an error that says how to choose."""
    first, *others = readings
    if not others:
        return first
    first_style, first_layout = first.dialect
    second_style, second_layout = others[0].dialect
    if first_layout == second_layout:
        one, other = first_style, second_style
    else:
        one, other = first_layout, second_layout
    raise InputError(
        f"the file is ambiguous: it fits its header both as {one} and as {other} PHYLIP; "
        f"choose with --schema phylip-{one} or phylip-{other}"
    )


def _error(text: str, line: Line, problem: str) -> InputError:
    offset, _ = line
    number = text.count("\n", 0, offset) + 1
    return InputError(f"line {number}: {problem}")
