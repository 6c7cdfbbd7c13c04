"""Split NEXUS into commands. DendroPy's reader hangs on some valid and some cut-off files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import error_at
from dendropy_cir.formats.tokens import QUOTED, comment_end, skip_blank, unquote

DATA_BLOCKS = ("data", "characters")
BREAK_IN_COMMENT = "\v"  # white space that ends no line

_SPECIAL = re.compile(r"""[\[;'"]""")
# An apostrophe inside a word, as in O'Brien or 5'UTR, opens no quotation.
_QUOTATION = re.compile(rf"(?<![^\s(),=\]*])(?:{QUOTED})")
_NAME = re.compile(r"#nexus|\w*", re.IGNORECASE)
_WORD = re.compile(rf"{QUOTED}|[^\s,]+")
_SETTING = re.compile(
    rf"""(\w++)(?:\s*=\s*("[^"]*"|{QUOTED}|mixed\s*\([^)]*\)|\S+))?""", re.IGNORECASE
)
_LATE_BEGIN = re.compile(r"\bbegin\s++(\w++)\s*+\Z", re.IGNORECASE)


@dataclass(frozen=True)
class Command:
    """One NEXUS command, with its block and its place in the file."""

    block: str  # in lower case, as is the name
    name: str
    body: str  # what follows the name, with comments blanked so that offsets still hold
    offset: int  # of the body in the text
    text: str  # the whole file

    def error(self, problem: str, within: int = 0) -> InputError:
        """An ``InputError`` with the line and column of an offset ``within`` the body."""
        return error_at(self.text, self.offset + within, problem)

    def words(self) -> list[str]:
        """The body's words, unquoted."""
        return [unquote(word) for word in _WORD.findall(self.body)]

    def settings(self) -> dict[str, str]:
        """The ``key=value`` pairs, with keys in lower case; a bare key has an empty value."""
        return {key.lower(): unquote(value) for key, value in _SETTING.findall(self.body)}

    def count(self, key: str) -> int | None:
        """The whole number that a setting such as NTAX has, or ``None`` if it is absent."""
        value = self.settings().get(key)
        if value is not None and not re.fullmatch(r"[0-9]{1,18}", value):
            raise self.error(f"{key.upper()} must be a whole number, not {value[:40]!r}")
        return None if value is None else int(value)


def commands(text: str) -> Iterator[Command]:
    """The commands of every block, BEGIN included. The last END may be absent."""
    block = ""
    offset = 0
    while (start := skip_blank(text, offset)) < len(text):
        word = _NAME.match(text, start)
        assert word  # it may be empty
        name = word[0].lower()
        offset = word.end()
        if name == "#nexus":
            continue
        body, end = _body(text, offset)
        if name in ("end", "endblock"):
            block = ""
        if name == "begin":
            block = body.strip().lower()
        elif not block and (begin := _LATE_BEGIN.search(body)):  # after free text between blocks
            name = "begin"
            block = begin[1].lower()
        elif end == len(text) and block and name not in ("tree", "utree"):
            raise error_at(
                text, start, f"the file is cut off: {name.upper()[:40]} is never closed with ';'"
            )
        if block:
            yield Command(block, name, body, offset, text)
        offset = end + 1


def _body(text: str, start: int) -> tuple[str, int]:
    """The text up to the next semicolon outside comments and quotes, and its offset."""
    pieces = []
    copied = start  # the text before this is in the pieces
    offset = start
    while (special := _SPECIAL.search(text, offset)) and special[0] != ";":
        if special[0] == "[":
            offset = comment_end(text, special.start())
            lines = text[special.start() : offset].split("\n")
            blank = BREAK_IN_COMMENT.join(" " * len(line) for line in lines)
            pieces += [text[copied : special.start()], blank]
            copied = offset
        else:
            quotation = _QUOTATION.match(text, special.start())
            offset = quotation.end() if quotation else special.end()
    end = special.start() if special else len(text)
    return "".join([*pieces, text[copied:end]]), end


def taxon_labels(command: Command, declared: int | None) -> list[str]:
    """The names of a TAXLABELS command, checked against the declared NTAX."""
    labels = command.words()
    if declared not in (None, len(labels)):
        raise command.error(f"TAXLABELS has {len(labels)} names, but NTAX={declared}")
    return labels


def resolve_numbers(labels: list[str], taxa: list[str]) -> list[str]:
    """Replace each label that is not a taxon's name, but is a taxon's number, with the name."""
    numbered = {str(number): taxon for number, taxon in enumerate(taxa, start=1)}
    numbered |= {taxon: taxon for taxon in taxa}
    return [numbered.get(label, label) for label in labels]
