"""The record that every alignment parser returns, and checks of its rows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown
from dendropy_cir.common.types import Ints
from dendropy_cir.formats import limits

_FIRST_PLACEHOLDER = 0xF0000  # Unicode's private-use plane
_MAX_PLACEHOLDERS = 0xFFFE


class Placeholders:
    """Gives each set of symbols, such as {AG}, one character, so that it takes one column."""

    def __init__(self) -> None:
        self.meanings: dict[str, str] = {}
        self._characters: dict[str, str] = {}

    def character(self, members: str) -> str:
        """The one character that stands for these symbols, allotted on first use."""
        if len(members) == 1:
            return members
        if members not in self._characters:
            limits.check_limit(len(self.meanings) + 1, _MAX_PLACEHOLDERS, "distinct state sets")
            self._characters[members] = chr(_FIRST_PLACEHOLDER + len(self.meanings))
            self.meanings[self._characters[members]] = members
        return self._characters[members]


@dataclass
class Sequences:
    """A parsed alignment: rows of one character a site, and all that the file declares of them."""

    labels: list[str]
    rows: list[str]
    data_type: str | None = None
    meanings: dict[str, str] = field(default_factory=dict)  # a character's standard symbols
    match_symbol: str | None = None  # stands for the symbol of the first row
    undeclared_dots: bool = False  # whether the rows must show what a dot means
    mixed_types: list[tuple[str, str]] = field(default_factory=list)  # (NEXUS type, site list)
    charsets: dict[str, str] = field(default_factory=dict)  # name: site list
    excluded: dict[str, str] = field(default_factory=dict)  # NEXUS command: site list
    # After those, in order: whether a site list is included again, or excluded.
    switches: list[tuple[bool, str]] = field(default_factory=list)
    how_to_retype: str = "say so with --data-type, or data_type= in Python"
    genes: Ints | None = None  # each site's, under PAML's option G
    loci: dict[str, str] = field(default_factory=dict)  # name: site list, if there are several
    notes: list[str] = field(default_factory=list)  # warnings to give if reading succeeds


def check_rows(labels: Sequence[str], lengths: Sequence[int]) -> None:
    """Refuse duplicate names, ragged rows and an empty or outsize alignment."""
    check_unique(labels, "sequence")
    usual_length = Counter(lengths).most_common(1)[0][0] if lengths else 0
    ragged = [row for row, length in enumerate(lengths) if length != usual_length]
    if ragged:
        others = f" (also of another length: {listing([labels[row] for row in ragged[1:]])})"
        usual_label = labels[lengths.index(usual_length)]
        raise InputError(
            f"the sequences differ in length, so they are not aligned: {shown(labels[ragged[0]])} "
            f"has {lengths[ragged[0]]} sites, but {shown(usual_label)} has {usual_length}"
            + (others if len(ragged) > 1 else "")
        )
    limits.check_shape(len(labels), usual_length)


def check_unique(labels: Sequence[str], kind: str) -> None:
    """Refuse duplicate names; ``kind`` says what they name, for the message."""
    if len(set(labels)) < len(labels):
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        raise InputError(f"duplicate {kind} names: {listing(repeated)}")
