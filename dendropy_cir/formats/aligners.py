"""Parse Clustal and Stockholm: blocks of lines that each hold a name and a piece of its row."""

import re
from collections.abc import Iterable, Iterator

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import error_at, shown
from dendropy_cir.formats.records import Sequences

CLUSTAL_START = r"clustal|muscle|probcons|msaprobs|kalign|t-coffee|biopython"
STOCKHOLM_START = r"#\s*stockholm"

_LINE = re.compile(r"^.*", re.MULTILINE)
_STOCKHOLM_END = re.compile(r"^[ \t]*//[ \t]*$", re.MULTILINE)
_CONSERVATION = re.compile(r"\s[\s*:.]*+")

_Line = tuple[int, list[str]]  # offset in the file, and words; none between blocks


def parse_clustal(text: str) -> Sequences:
    """Parse a Clustal alignment, skipping conservation lines and residue counts."""
    start = _after_header(text, CLUSTAL_START, "Clustal must start with 'CLUSTAL'")
    labels, rows = _joined(text, _clustal_lines(text, start))
    return Sequences(labels, rows, undeclared_dots=True)


def parse_stockholm(text: str) -> Sequences:
    """Parse the one alignment of a Stockholm file, skipping its annotations."""
    start = _after_header(text, STOCKHOLM_START, "Stockholm must start with '# STOCKHOLM 1.0'")
    end = _STOCKHOLM_END.search(text, start)
    if not end:
        raise InputError("the file is cut off: a Stockholm alignment ends with '//'")
    if rest := text[end.end() :].lstrip():
        problem = "the file goes on after '//'; keep one alignment in it"
        raise error_at(text, len(text) - len(rest), problem)
    lines = (
        (line.start(), line[0].split())
        for line in _LINE.finditer(text, start, end.start())
        if not line[0].lstrip().startswith("#")
    )
    labels, rows = _joined(text, lines)
    return Sequences(labels, rows, meanings={".": "-", "_": "-"})


def _after_header(text: str, pattern: str, problem: str) -> int:
    header = re.match(rf"\s*+(?:{pattern}).*", text, re.IGNORECASE)
    if not header:
        raise InputError(problem)
    return header.end()


def _clustal_lines(text: str, start: int) -> Iterator[_Line]:
    for line in _LINE.finditer(text, start):
        words = [] if _CONSERVATION.fullmatch(line[0]) else line[0].split()
        if len(words) > 2 and words[-1].isdigit():  # the count of residues so far
            words.pop()
        yield line.start(), words


def _joined(text: str, lines: Iterable[_Line]) -> tuple[list[str], list[str]]:
    """The names, and the rows made of their pieces."""
    blocks = _blocks(text, lines)
    if not blocks:
        return [], []
    _, first_block = blocks[0]
    pieces: dict[str, list[str]] = {name: [] for name in first_block}
    for offset, block in blocks:
        if unshared := sorted(pieces.keys() ^ block.keys()):
            problem = f"sequence {shown(unshared[0])} is in only one of this block and the first"
            raise error_at(text, offset, problem)
        first, width = next((name, len(piece)) for name, piece in block.items())
        for name, piece in block.items():
            if len(piece) != width:
                problem = f"in this block, sequence {shown(name)} has {len(piece)} sites"
                raise error_at(text, offset, f"{problem}, but {shown(first)} has {width}")
            pieces[name].append(piece)
    return list(pieces), ["".join(row) for row in pieces.values()]


def _blocks(text: str, lines: Iterable[_Line]) -> list[tuple[int, dict[str, str]]]:
    """Split an interleaved alignment at blank lines: each block's offset, and sites by name."""
    blocks: list[tuple[int, dict[str, str]]] = []
    block: dict[str, str] = {}
    for offset, words in lines:
        if not words:
            block = {}
            continue
        if len(words) != 2:
            line = shown(" ".join(words))
            raise error_at(text, offset, f"expected a name and its sites, not {line}")
        name, sites = words
        if name in block:
            raise error_at(text, offset, f"duplicate sequence names: {shown(name)}")
        if not block:
            blocks.append((offset, block))
        block[name] = sites
    return blocks
