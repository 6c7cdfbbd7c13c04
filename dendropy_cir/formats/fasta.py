"""Parse FASTA alignments.

DendroPy's reader merges names that differ in case, and makes an object of each site.
"""

import re

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import error_at
from dendropy_cir.formats import limits
from dendropy_cir.formats.alphabets import without_space
from dendropy_cir.formats.newick import appended_tree_start
from dendropy_cir.formats.records import Sequences

_COMMENT_LINE = re.compile(r"^[ \t]*;.*", re.MULTILINE)


def parse_fasta(text: str) -> Sequences:
    """Parse a FASTA alignment, skipping ``;`` comments and any trees that follow it."""
    text = text[: appended_tree_start(text)]
    start = text.find(">")
    while start >= 0 and _COMMENT_LINE.match(text, text.rfind("\n", 0, start) + 1):
        start = text.find(">", _line_end(text, start))
    if start < 0 or _residues(text[:start]):
        raise InputError("FASTA must start with a line such as '>name'")
    limits.check_limit(text.count("\n>") + 1, limits.MAX_SEQUENCES, "sequences")
    labels, rows = [], []
    while start >= 0:
        header_end = _line_end(text, start)
        labels.append(text[start + 1 : header_end].strip())
        if not labels[-1]:
            raise error_at(text, start, "the sequence has no name")
        start = text.find(">", header_end)
        rows.append(_residues(text[header_end : start if start >= 0 else None]))
    return Sequences(labels, rows, undeclared_dots=True)


def _line_end(text: str, offset: int) -> int:
    end = text.find("\n", offset)
    return end if end >= 0 else len(text)


def _residues(lines: str) -> str:
    return without_space(_COMMENT_LINE.sub("", lines) if ";" in lines else lines)
