"""The comments and quoted words that Newick and NEXUS share."""

import re

from dendropy_cir.common.messages import error_at
from dendropy_cir.formats import limits

QUOTED = r"""'(?:[^'\n]++|'')*+'|"[^"\n]*+\""""
"""A quoted word. It stays on one line, so that a stray quote cannot swallow the file."""

_BRACKET = re.compile(r"[\[\]]")
_NOT_SPACE = re.compile(r"\S")
_QUOTED = re.compile(QUOTED)


def quote(word: str) -> str:
    """Put a word in Newick's and NEXUS's quotes."""
    return "'" + word.replace("'", "''") + "'"


def unquote(word: str) -> str:
    """Remove a word's Newick or NEXUS quotes, if it has any."""
    if not _QUOTED.fullmatch(word):
        return word
    return word[1:-1].replace("''", "'") if word[0] == "'" else word[1:-1]


def comment_end(text: str, start: int) -> int:
    """The offset just past the comment that opens at ``start``. Comments nest."""
    depth = 0
    for bracket in _BRACKET.finditer(text, start):
        depth += 1 if bracket[0] == "[" else -1
        if not depth:
            return bracket.end()
        limits.check_limit(depth, limits.MAX_NESTING, "nested comments")
    raise error_at(text, start, "the comment that opens here is never closed with ']'")


def skip_blank(text: str, offset: int) -> int:
    """The next offset that is neither white space nor in a comment."""
    while visible := _NOT_SPACE.search(text, offset):
        if visible[0] != "[":
            return visible.start()
        offset = comment_end(text, visible.start())
    return len(text)
