"""The rows of a NEXUS MATRIX command, interleaved or not."""

import re
from contextlib import suppress

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import shown
from dendropy_cir.formats.alphabets import without_space
from dendropy_cir.formats.nexus.commands import BREAK_IN_COMMENT, Command
from dendropy_cir.formats.records import Placeholders, check_unique
from dendropy_cir.formats.tokens import QUOTED, unquote

STATE_SET = r"\([^(){}]*+\)|\{[^(){}]*+\}"
_STATE_SET = re.compile(STATE_SET)
_LINE = re.compile(rf"({QUOTED}|\S++)(.*)")
_LABEL = re.compile(rf"\s*+({QUOTED}|\S++)")
_RESIDUES = re.compile(rf"\s*+((?:[^\s({{]++|{STATE_SET}|\S)++)")


def set_members(state_set: str) -> str:
    """The symbols in a state set such as ``{AG}`` or ``(0,1)``."""
    return without_space(state_set.strip("(){}")).replace(",", "")


class MatrixReader:
    """Reads the rows of a MATRIX command in whichever layout fits its declared dimensions."""

    def __init__(self, matrix: Command, n_taxa: int | None, n_sites: int) -> None:
        self._matrix = matrix
        self._n_taxa = n_taxa
        self._n_sites = n_sites
        self.placeholders = Placeholders()

    def read(self, interleaved: bool) -> tuple[list[str], list[str]]:
        """The labels and the rows. A row goes on after a comment of several lines, if it can."""
        body = self._matrix.body
        try:
            return self._read(body, interleaved)
        except InputError:
            if BREAK_IN_COMMENT in body:
                with suppress(InputError):
                    return self._read(body.replace(BREAK_IN_COMMENT, "\n"), interleaved)
            raise

    def read_unnamed(self, taxa: list[str], interleaved: bool) -> list[str]:
        """The rows of a matrix with NOLABELS, which come in the order of the taxa."""
        lines = [self._residues(line) for line in self._matrix.body.split("\n")]
        filled = [line for line in lines if line]
        if interleaved:
            rows = ["".join(filled[row :: len(taxa)]) for row in range(len(taxa))]
        else:
            blocks = [block.split() for block in "\n".join(lines).split("\n\n") if block.strip()]
            if len(blocks) not in (1, len(taxa)) and set(map(len, blocks)) == {len(taxa)}:
                raise self._matrix.error("the MATRIX looks interleaved; declare INTERLEAVE")
            words = _RESIDUES.findall(self._matrix.body.rstrip())
            rows = self._filled_in_turn([self._residues(word) for word in words])
        self._check_lengths(taxa, rows)
        if len(rows) != len(taxa):
            raise self._matrix.error(f"the MATRIX has {len(rows)} rows, for {len(taxa)} TAXLABELS")
        return rows

    def _filled_in_turn(self, words: list[str]) -> list[str]:
        """Join whole words into rows, so that a short row cannot borrow from a long one."""
        rows: list[list[str]] = []
        room = 0
        for word in words:
            if len(word) > room:
                rows.append([])
                room = self._n_sites
            rows[-1].append(word)
            room -= len(word)
        return ["".join(row) for row in rows]

    def _read(self, body: str, interleaved: bool) -> tuple[list[str], list[str]]:
        """Read the rows line by line, or else as running freely over and along the lines.

        Most files start every line with a name, and some that interleave do not say so.
        """
        lines = [(unquote(line[1]), self._residues(line[2])) for line in _LINE.finditer(body)]
        try:
            return self._by_lines(lines, interleaved)
        except InputError as error:
            problem = error
        all_named = all(residues for _, residues in lines) and len(dict(lines)) == self._n_taxa
        if all_named:
            raise problem
        if not interleaved:
            try:
                return self._by_count()
            except InputError as error:
                problem = error
        if nameless := self._by_blocks(lines):
            return nameless
        raise problem

    def _by_lines(
        self, lines: list[tuple[str, str]], interleaved: bool
    ) -> tuple[list[str], list[str]]:
        """The names and sequences, from lines that each start with a name, which may recur."""
        chunks: dict[str, list[str]] = {}
        for label, residues in lines:
            chunks.setdefault(label, []).append(residues)
        rows = ["".join(parts) for parts in chunks.values()]
        if interleaved and len(chunks) != self._n_taxa and len(set(map(len, rows))) > 1:
            # A repeated name would otherwise be reported as a row of the wrong length.
            check_unique([label for label, _ in lines[: self._n_taxa or 0]], "sequence")
        self._check_lengths(list(chunks), rows)
        self._check_row_count(len(rows))
        return list(chunks), rows

    def _by_blocks(self, lines: list[tuple[str, str]]) -> tuple[list[str], list[str]] | None:
        """Interleaved blocks of which only the first has names, as PhyML accepts; or None."""
        n_taxa = self._n_taxa or len(lines)
        if not lines or len(lines) % n_taxa:
            return None
        chunks = [residues for _, residues in lines[:n_taxa]]
        chunks += [self._residues(first + rest) for first, rest in lines[n_taxa:]]
        rows = [chunks[row::n_taxa] for row in range(n_taxa)]
        widths = {tuple(map(len, row)) for row in rows}
        names = [label for label, _ in lines[:n_taxa]]
        if len(widths) > 1 or sum(min(widths)) != self._n_sites or not chunks[0]:
            return None
        if set(names) & {first for first, _ in lines[n_taxa:]}:
            return None
        return names, ["".join(row) for row in rows]

    def _by_count(self) -> tuple[list[str], list[str]]:
        """The names and sequences, taking NCHAR sites after each name across any line breaks."""
        body = self._matrix.body
        offset = 0
        labels, rows = [], []
        while name := _LABEL.match(body, offset):
            labels.append(unquote(name[1]))
            chunks = []
            length = 0
            offset = name.end()
            while length < self._n_sites and (word := _RESIDUES.match(body, offset)):
                chunks.append(self._residues(word[1]))
                length += len(chunks[-1])
                offset = word.end()
            if length != self._n_sites:
                actual = f"{length} sites"
                if length > self._n_sites and len(chunks) > 1:
                    actual = f"{length - len(chunks[-1])} sites before {shown(chunks[-1])}"
                raise self._wrong_length(labels[-1], actual, name.start(1))
            rows.append("".join(chunks))
        self._check_row_count(len(rows))
        return labels, rows

    def _residues(self, text: str) -> str:
        if "(" in text or "{" in text:
            text = _STATE_SET.sub(
                lambda state_set: self.placeholders.character(set_members(state_set[0])), text
            )
        return without_space(text)

    def _wrong_length(self, label: str, actual: str, within: int = 0) -> InputError:
        problem = f"in the MATRIX, sequence {shown(label)} has {actual}, but NCHAR={self._n_sites}"
        return self._matrix.error(problem, within)

    def _check_lengths(self, labels: list[str], rows: list[str]) -> None:
        for label, row in zip(labels, rows, strict=False):
            if len(row) != self._n_sites:
                raise self._wrong_length(label, f"{len(row)} sites")

    def _check_row_count(self, n_rows: int) -> None:
        if self._n_taxa not in (None, n_rows):
            raise self._matrix.error(f"the MATRIX has {n_rows} sequences, but NTAX={self._n_taxa}")
