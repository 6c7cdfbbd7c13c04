"""Parse a file that lists taxa, such as PhyloBayes's outgroup file."""

import re
from collections.abc import Container

from dendropy_cir.common.errors import InputError
from dendropy_cir.formats.tokens import QUOTED, unquote

_WORD = re.compile(rf"{QUOTED}|[^\s,]++")
_NAME = re.compile(rf"{QUOTED}|[^,;\t]++")
_TRAIT_ROW = re.compile(r"(.*[^\s,;])[\s,;]++(0|1|NA|TRUE|FALSE)", re.IGNORECASE)
_LONGEST_ROW = 1000


def parse_taxa(text: str, known: Container[str] = ()) -> list[str]:
    """Parse names between commas or semicolons, or on lines; after a count, between spaces too.

    Of a table that gives each taxon 0 or 1, those with 1 are listed. A first number that is among
    the ``known`` names is no count.
    """
    if table := parse_binary_trait(text):
        return [name for name, has_trait in table.items() if has_trait]
    lines = _lines(text)
    words = [unquote(word) for line in lines for word in _WORD.findall(line)]
    names = [unquote(name.strip()) for line in lines for name in _NAME.findall(line)]
    names = [name for name in names if name]
    if not names:
        raise InputError("the file lists no taxa")
    if not re.fullmatch("[0-9]{1,9}", words[0]):
        return names
    for listed in (names[1:], words[1:]):
        if len(listed) == int(words[0]):
            if words[0] in known:
                raise InputError(
                    f"the first word, {words[0]}, may be a taxon or the number of taxa; give the "
                    "names themselves in place of this file"
                )
            return listed
    if words[0] in known:
        return names
    raise InputError(f"the file declares {words[0]} taxa, but {len(words) - 1} follow")


def parse_binary_trait(text: str) -> dict[str, bool] | None:
    """Whether each taxon has a 1 in a table of 0s and 1s; ``None`` if this is no such table.

    All lines but a heading must end in a value, and only some of the values may be 1.
    """
    rows = [_TRAIT_ROW.fullmatch(line[:_LONGEST_ROW]) for line in _lines(text) if line]
    table = {unquote(row[1]): row[2].upper() in ("1", "TRUE") for row in rows if row}
    return table if all(rows[1:]) and 0 < sum(table.values()) < len(table) else None


def _lines(text: str) -> list[str]:
    return [line.strip() for line in text.split("\n") if not line.lstrip().startswith("#")]
