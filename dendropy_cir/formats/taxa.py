"""Parse a file that lists taxa, such as PhyloBayes's outgroup file."""

import re

from dendropy_cir.common.errors import InputError
from dendropy_cir.formats.tokens import QUOTED, unquote

_WORD = re.compile(rf"{QUOTED}|[^\s,]++")


def parse_taxa(text: str) -> list[str]:
    """Parse names between commas or on lines; after a leading count, between spaces too."""
    lines = [line.strip() for line in text.split("\n") if not line.lstrip().startswith("#")]
    words = [unquote(word) for line in lines for word in _WORD.findall(line)]
    names = [unquote(n.strip()) for line in lines for n in re.findall(rf"{QUOTED}|[^,\t]++", line)]
    names = [name for name in names if name]
    if not names:
        raise InputError("the file lists no taxa")
    if not re.fullmatch("[0-9]{1,9}", words[0]):
        return names
    for listed in (names[1:], words[1:]):
        if len(listed) == int(words[0]):
            return listed
    raise InputError(f"the file declares {words[0]} taxa, but {len(words) - 1} follow")
