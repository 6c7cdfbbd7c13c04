"""Read the lines of a PHYLIP file in one dialect: a rule for names, and a layout of rows."""

import re
from collections import Counter
from dataclasses import dataclass, field

from dendropy_cir.common.messages import shown
from dendropy_cir.formats.alphabets import MASKS, guess_data_type, without_space

HEADER = re.compile(r"\s*([0-9]{1,18})[ \t]+([0-9]{1,18})\s*+([A-Za-z][A-Za-z\s]*+)?")
_PAML_NAME_END = re.compile(r"  |\t|$")
_COUNTED_TREES = re.compile(r"\s*+[1-9][0-9]?\s*+\(")
_SAMPLE = 2000  # characters of a row that suffice to tell its data type
_SAMPLE_ROWS = 50  # rows sampled for that
_SAMPLE_CHUNKS = 50  # lines sampled in each row
_STRICT_WIDTH = 10  # of a name
_LONG = 30  # a run of this many residues is a sequence, not a name or a note

Line = tuple[int, str]  # offset in the file, and text


def _relaxed(line: str) -> tuple[str, str]:
    """Split a line into name and residues at the first white space."""
    name, *rest = line.split(maxsplit=1)
    return name, "".join(rest)


def _strict(line: str) -> tuple[str, str]:
    """Split a line into name and residues after ten characters."""
    return line[:_STRICT_WIDTH].strip(), line[_STRICT_WIDTH:]


def _paml(line: str) -> tuple[str, str]:
    """Split a line into name and residues at two spaces or a tab."""
    name, *rest = _PAML_NAME_END.split(line.strip(), maxsplit=1)
    return name, "".join(rest)


NAME_STYLES = {"relaxed": _relaxed, "strict": _strict, "paml": _paml}


@dataclass
class Reading:
    """An attempt to read an alignment in one dialect, as far as it fits the header."""

    lines: list[Line]
    n_taxa: int
    n_sites: int
    numbered: bool  # whether site numbers stand among the residues
    dialect: tuple[str, str]  # a key of NAME_STYLES, and the layout
    labels: list[str] = field(default_factory=list)
    chunks: list[list[str]] = field(default_factory=list)
    used: int = 0  # lines
    n_fitting: int = 0  # residues in rows or blocks that fit, to rank the readings that fail
    problem: str = ""

    def __post_init__(self) -> None:
        """Read the rows, and set ``problem`` if they do not fit the header."""
        _, layout = self.dialect
        problem = self._interleaved() if layout == "interleaved" else self._sequential()
        self.problem = problem or self._surplus_data()

    def rows(self) -> list[str]:
        """The sequences read so far."""
        return ["".join(parts) for parts in self.chunks]

    def _symbols(self) -> set[str]:
        """The symbols of the data type that a sample of the rows suggests."""
        sample = "".join(
            "".join(parts[:_SAMPLE_CHUNKS])[:_SAMPLE] for parts in self.chunks[:_SAMPLE_ROWS]
        )
        data_type, _ = guess_data_type(Counter(sample))
        return {".", *MASKS[data_type]}

    def _symbols_in_use(self) -> set[str]:
        """The data type's symbols, without lower case if the sequences have none.

        Lower case then marks a name or a note.
        """
        if any(parts[-1] != parts[-1].upper() for parts in self.chunks):
            return self._symbols()
        return {symbol for symbol in self._symbols() if not symbol.islower()}

    def names_hold_residues(self) -> bool:
        """Whether every name is a distinct word and then the first sites of its row.

        That is how rows longer than the header declares would come to fit it.
        """
        parts = [_relaxed(label) for label in self.labels]
        known = self._symbols_in_use()
        distinct = len(dict(parts)) == len(parts)
        return distinct and all(rest and set(without_space(rest)) <= known for _, rest in parts)

    def has_a_row(self) -> bool:
        """Whether this began to read data, and not a tree or notes."""
        row = "".join(self.chunks[0]) if self.chunks else ""
        known = self._symbols()
        return len(row) >= min(self.n_sites, _LONG) > 1 and set(row[:_LONG]) <= known

    def is_clean(self) -> bool:
        """Whether every symbol belongs to the data type that the rows suggest."""
        known = dict.fromkeys(map(ord, self._symbols()))
        return not any(row.translate(known) for row in self.rows())

    def plausibility(self) -> tuple[bool, bool, int]:
        """Rank this reading of the file: of those that fail, the highest reports its error.

        In order: it fits the header; no name looks like a sequence; and how many residues fit, each
        counting a quarter if the rows hold symbols that the data type lacks.
        """
        known = self._symbols()
        names = map(without_space, self.labels)
        real_names = not any(len(name) >= _LONG and set(name) <= known for name in names)
        n_fitting = self.n_fitting if self.is_clean() else self.n_fitting // 4
        return not self.problem, real_names, n_fitting

    def _residues(self, text: str) -> str:
        if self.numbered:
            return "".join(word for word in text.split() if not word.isdigit())
        return without_space(text)

    def _start_row(self) -> str:
        """Read a line that starts with a name; return what is wrong, or an empty string."""
        if self.used == len(self.lines):
            return f"the header declares {self.n_taxa} sequences, but there are {len(self.labels)}"
        name_style, _ = self.dialect
        _, line = self.lines[self.used]
        name, rest = NAME_STYLES[name_style](line)
        self.labels.append(name)
        self.chunks.append([self._residues(rest)])
        self.used += 1
        return "" if name else "the sequence has no name"

    def _wrong_length(self, row: int, actual: str) -> str:
        name = shown(self.labels[row])
        return f"sequence {name} has {actual}, but the header declares {self.n_sites}"

    def _sequential(self) -> str:
        """Read each sequence whole before the next; return what is wrong, or an empty string."""
        for row in range(self.n_taxa):
            if problem := self._start_row():
                return problem
            length = len(self.chunks[row][0])
            while length < self.n_sites and self.used < len(self.lines):
                more = self._residues(self.lines[self.used][1])
                if length and length + len(more) > self.n_sites:
                    self.n_fitting += length
                    return self._wrong_length(
                        row, f"{length} sites, or {length + len(more)} with the next line"
                    )
                self.chunks[row].append(more)
                length += len(more)
                self.used += 1
            if length != self.n_sites:
                return self._wrong_length(row, f"{length} sites")
            self.n_fitting += length
        return ""

    def _interleaved(self) -> str:
        """Read blocks of one line for each taxon; return what is wrong, or an empty string."""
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
                self.n_fitting += width
            length += usual
            if length >= self.n_sites or not self._next_block():
                return "" if length == self.n_sites else self._wrong_length(0, f"{length} sites")

    def _next_block(self) -> bool:
        """Append the next interleaved block to the rows; false if too few lines are left."""
        while self.used < len(self.lines) and not self._residues(self.lines[self.used][1]):
            self.used += 1  # a line of site numbers
        block = [line for _, line in self.lines[self.used : self.used + self.n_taxa]]
        if len(block) < self.n_taxa:
            return False
        name_style, _ = self.dialect
        named = [NAME_STYLES[name_style](line) for line in block]
        if [name for name, _ in named] == self.labels:
            block = [rest for _, rest in named]
        for parts, line in zip(self.chunks, block, strict=True):
            parts.append(self._residues(line))
        self.used += self.n_taxa
        return True

    def _surplus_data(self) -> str:
        """The problem, if more data follow the declared rows; PAML allows only notes there."""
        known = self._symbols_in_use()
        widths = {len(chunk) for parts in self.chunks for chunk in parts}
        following = [line for _, line in self.lines[self.used : self.used + 2]]
        if _COUNTED_TREES.match("\n".join(following)):
            return ""
        for ahead, line in enumerate(following):
            if line.lstrip().startswith(("//", "[", "(")) or HEADER.fullmatch(line):
                break
            whole = self._residues(line)
            unnamed = [self._residues(split(line)[1]) for split in NAME_STYLES.values()]
            like_data = [
                text for text in (whole, *unnamed) if text.strip("-*.~!") and set(text) <= known
            ]
            is_row = any(len(text) in widths or len(text) >= _LONG for text in like_data)
            continues_last_row = ahead == 0 and whole in like_data
            if is_row or continues_last_row:
                self.used += ahead + 1
                return (
                    f"the data go on past the {self.n_taxa} sequences of {self.n_sites} sites "
                    "that the header declares (notes must follow a line that starts with //)"
                )
        return ""
