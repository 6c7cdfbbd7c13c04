"""PHYLIP and PAML. DendroPy must be told the dialect, and misreads in silence if told wrong.

The file does not say how names end or whether rows interleave, so every reading is tried and
the one that fits the header is kept.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

from dendropy_cir._errors import InputError
from dendropy_cir.data import limits
from dendropy_cir.data.messages import shown
from dendropy_cir.data.sequences import Sequences
from dendropy_cir.data.symbols import MASKS, guess_data_type, without_space

_HEADER = re.compile(r"\s*([0-9]{1,18})[ \t]+([0-9]{1,18})\s*+([A-Za-z][A-Za-z\s]*+)?")
_LINE = re.compile(r"^[^\S\n]*+\S.*", re.MULTILINE)
_PAML_NAME_END = re.compile(r"  |\t|$")
_SAMPLE = 2000  # characters of a row that suffice to tell its data type
_LONG = 30  # a run of this many residues is a sequence, not a name or a note

_Line = tuple[int, str]  # offset in the file, and text


def _relaxed(line: str) -> tuple[str, str]:
    name, *rest = line.split(maxsplit=1)
    return name, "".join(rest)


def _strict(line: str) -> tuple[str, str]:
    return line[:10].strip(), line[10:]


def _paml(line: str) -> tuple[str, str]:
    name, *rest = _PAML_NAME_END.split(line.strip(), maxsplit=1)
    return name, "".join(rest)


_NAME_STYLES = {"relaxed": _relaxed, "strict": _strict, "paml": _paml}
_LAYOUTS = ("sequential", "interleaved")
DIALECTS = (*_NAME_STYLES, *_LAYOUTS)


@dataclass
class _Reading:
    """One way to read the lines, as far as it fits the header."""

    lines: list[_Line]
    n_taxa: int
    n_sites: int
    split_name: Callable[[str], tuple[str, str]]
    numbered: bool  # whether site numbers stand among the residues
    dialect: tuple[str, str]
    labels: list[str] = field(default_factory=list)
    chunks: list[list[str]] = field(default_factory=list)
    used: int = 0  # lines
    sound: int = 0  # residues in rows or blocks that fit, to rank the readings that fail
    problem: str = ""

    def read(self) -> None:
        interleaved = self.dialect[1] == "interleaved"
        self.problem = (self._interleaved() if interleaved else self._sequential()) or self._rest()

    def rows(self) -> list[str]:
        return ["".join(parts) for parts in self.chunks]

    def symbols(self) -> set[str]:
        sample = "".join("".join(parts[:50])[:_SAMPLE] for parts in self.chunks[:50])
        return {".", *MASKS[guess_data_type(Counter(sample))[0]]}

    def is_clean(self) -> bool:
        known = dict.fromkeys(map(ord, self.symbols()))
        return not any(row.translate(known) for row in self.rows())

    def plausibility(self) -> tuple[bool, bool, int]:
        """Ranks the readings that fail, so that the likeliest one reports the cause."""
        known = self.symbols()
        names = map(without_space, self.labels)
        real_names = not any(len(name) >= _LONG and set(name) <= known for name in names)
        return not self.problem, real_names, self.sound // (1 if self.is_clean() else 4)

    def _residues(self, text: str) -> str:
        if self.numbered:
            return "".join(word for word in text.split() if not word.isdigit())
        return without_space(text)

    def _start_row(self) -> str:
        if self.used == len(self.lines):
            return f"the header declares {self.n_taxa} sequences, but there are {len(self.labels)}"
        name, rest = self.split_name(self.lines[self.used][1])
        self.labels.append(name)
        self.chunks.append([self._residues(rest)])
        self.used += 1
        return "" if name else "the sequence has no name"

    def _wrong_length(self, row: int, found: str) -> str:
        name = shown(self.labels[row])
        return f"sequence {name} has {found}, but the header declares {self.n_sites}"

    def _sequential(self) -> str:
        for row in range(self.n_taxa):
            if problem := self._start_row():
                return problem
            length = len(self.chunks[row][0])
            while length < self.n_sites and self.used < len(self.lines):
                more = self._residues(self.lines[self.used][1])
                if length and length + len(more) > self.n_sites:
                    self.sound += length
                    return self._wrong_length(
                        row, f"{length} sites, or {length + len(more)} with the next line"
                    )
                self.chunks[row].append(more)
                length += len(more)
                self.used += 1
            if length != self.n_sites:
                return self._wrong_length(row, f"{length} sites")
            self.sound += length
        return ""

    def _interleaved(self) -> str:
        for _ in range(self.n_taxa):
            if problem := self._start_row():
                return problem
        length = 0
        while True:
            widths = [len(parts[-1]) for parts in self.chunks]
            usual = Counter(widths).most_common(1)[0][0]
            for row, width in enumerate(widths):
                if width != usual:
                    self.used -= self.n_taxa - row - 1
                    if length + usual == self.n_sites:
                        return self._wrong_length(row, f"{length + width} sites")
                    name = shown(self.labels[row])
                    return f"sequence {name} has {width} sites here, where others have {usual}"
                self.sound += width
            length += usual
            if length >= self.n_sites or not self._next_block():
                return "" if length == self.n_sites else self._wrong_length(0, f"{length} sites")

    def _next_block(self) -> bool:
        while self.used < len(self.lines) and not self._residues(self.lines[self.used][1]):
            self.used += 1  # a line of site numbers
        block = [line for _, line in self.lines[self.used : self.used + self.n_taxa]]
        if len(block) < self.n_taxa:
            return False
        named = [self.split_name(line) for line in block]
        if [name for name, _ in named] == self.labels:
            block = [rest for _, rest in named]
        for parts, line in zip(self.chunks, block, strict=True):
            parts.append(self._residues(line))
        self.used += self.n_taxa
        return True

    def _rest(self) -> str:
        """PAML allows notes after the data, but more data must not pass for notes."""
        known = self.symbols()
        if not any(parts[-1] != parts[-1].upper() for parts in self.chunks):
            known = {symbol for symbol in known if not symbol.islower()}
        widths = {len(chunk) for parts in self.chunks for chunk in parts}
        for ahead, (_, line) in enumerate(self.lines[self.used : self.used + 2]):
            if line.lstrip().startswith(("//", "[", "(")) or _HEADER.fullmatch(line):
                break
            whole = self._residues(line)
            unnamed = [self._residues(split(line)[1]) for split in _NAME_STYLES.values()]
            fits = [text for text in (whole, *unnamed) if text.strip("-*.~") and set(text) <= known]
            if any(len(t) in widths or len(t) >= _LONG for t in fits) or (
                whole in fits and not ahead
            ):
                self.used += ahead + 1
                return (
                    f"the data go on past the {self.n_taxa} sequences of {self.n_sites} sites "
                    "that the header declares (notes must follow a line that starts with //)"
                )
        return ""


def parse_phylip(text: str, dialect: str | None = None) -> Sequences:
    lines = [(found.start(), found[0]) for found in _LINE.finditer(text)]
    reading = _only_reading(text, lines, dialect)
    rest = reading.lines[reading.used :]
    if rest and _HEADER.fullmatch(rest[0][1]):
        try:
            _only_reading(text, rest, dialect)
        except InputError:
            pass  # notes, or the count line of some trees
        else:
            raise _error(text, rest[0], "a second alignment starts here; keep one in the file")
    return Sequences(reading.labels, reading.rows(), match_symbol=".")


def _only_reading(text: str, lines: list[_Line], dialect: str | None) -> _Reading:
    header = _HEADER.fullmatch(lines[0][1])
    if not header:
        raise _error(text, lines[0], "PHYLIP must start with the numbers of sequences and sites")
    n_taxa, n_sites = int(header[1]), int(header[2])
    limits.check_shape(n_taxa, n_sites)
    options = without_space(header[3] or "").upper()
    if unknown := sorted(set(options) - set("GCIS")):
        raise _error(text, lines[0], f"the header option {unknown[0]!r} is not supported")
    body = _without_paml_extras(lines[1:], options)
    layouts = ["interleaved"] if "I" in options else ["sequential"] if "S" in options else _LAYOUTS
    dialects = [d for d in product(_NAME_STYLES, layouts) if dialect in (None, *d)]
    tried = []
    for numbered in (False, True):
        readings = [
            _Reading(body, n_taxa, n_sites, _NAME_STYLES[d[0]], numbered, d)
            for d in dialects or product(_NAME_STYLES, [str(dialect)])
        ]
        fitting: list[_Reading] = []
        for reading in readings:
            reading.read()
            if not reading.problem and not any(_agree(reading, other) for other in fitting):
                fitting.append(reading)
            elif not reading.problem:
                reading.chunks = []
        if clean := [reading for reading in fitting if reading.is_clean()]:
            return _unambiguous(clean)
        tried += fitting + [reading for reading in readings if reading.problem]
    # A reading that fits but for a symbol is returned, so that the symbol gets named.
    best = max(tried, key=_Reading.plausibility)
    if best.problem:
        raise _error(text, body[best.used - 1] if best.used else lines[0], best.problem)
    return best


def _agree(first: _Reading, second: _Reading) -> bool:
    return first.labels == second.labels and first.rows() == second.rows()


def _unambiguous(readings: list[_Reading]) -> _Reading:
    first, *others = readings
    if not others:
        return first
    part = 0 if first.dialect[1] == others[0].dialect[1] else 1
    raise InputError(
        f"the file is ambiguous: it fits its header both as {first.dialect[part]} and as "
        f"{others[0].dialect[part]} PHYLIP; choose with --schema phylip-{first.dialect[part]} "
        f"or phylip-{others[0].dialect[part]}"
    )


def _without_paml_extras(lines: list[_Line], options: str) -> list[_Line]:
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


def _error(text: str, line: _Line, problem: str) -> InputError:
    number = text.count("\n", 0, line[0]) + 1
    return InputError(f"line {number}: {problem}")
