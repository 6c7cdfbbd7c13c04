"""The sites and taxa that a MrBayes or PAUP block takes out of its analysis."""

import re

from dendropy_cir.common.messages import shown
from dendropy_cir.formats.nexus.commands import Command
from dendropy_cir.formats.records import Sequences
from dendropy_cir.formats.tokens import QUOTED, unquote

_PROGRAMS = ("mrbayes", "paup")
_ANALYSES = (
    *("mcmc", "ss", "hsearch", "bandb", "alltrees", "nj", "upgma"),
    *("bootstrap", "jackknife", "lscores", "pscores", "svdquartets"),
)
_OF_SITES = ("exclude", "include")
_OF_TAXA = ("delete", "restore", "undelete")
# PAUP's own sets, which parsimony can do without and a likelihood cannot.
_BY_CONTENT = re.compile(r"\b(?:uninf|constant|gapped|missambig)\b", re.IGNORECASE)
_ITEM = re.compile(rf"(\d{{1,9}})\s*-\s*(\d{{1,9}}|\.)(?![^\s,])|{QUOTED}|[^\s,]+")
_TAXSET = re.compile(rf"\s*+\*?\s*+({QUOTED}|[^\s=(]++)[^=]*+=")
_OPTIONS = re.compile(r"/\s*+((?:only|prune|cleartrees|condense)\b.*)", re.IGNORECASE | re.DOTALL)


def apply_deletions(nexus_commands: list[Command], sequences: Sequences) -> None:
    """Leave out what the blocks have excluded and deleted by the time of their first analysis."""
    taxa = _Taxa(sequences.labels)
    deleted: set[int] = set()
    has_run = False
    for command in nexus_commands:
        if command.name == "taxset":
            taxa.define(command)
        if command.block not in _PROGRAMS:
            continue
        if command.name in _ANALYSES:
            has_run = True
        if command.name not in _OF_SITES + _OF_TAXA:
            continue
        if has_run:
            sequences.notes.append(
                f"the {command.block.upper()} block has several analyses, on other sites or taxa; "
                "those of the first are read"
            )
            break
        options = _OPTIONS.search(command.body)
        listed = command.body[: options.start()] if options else command.body
        is_only = options is not None and "only" in options[1].lower().split()
        if command.name in _OF_SITES:
            _switch_sites(sequences, command.name == "include", listed, is_only)
        elif command.name == "delete":
            deleted = taxa.rows(command, listed) | (set() if is_only else deleted)
        else:
            deleted = (taxa.everyone if is_only else deleted) - taxa.rows(command, listed)
        if deleted == taxa.everyone:
            last_deletion = command
    if deleted and deleted == taxa.everyone:
        raise last_deletion.error("all the taxa are deleted")
    if deleted:
        _drop_rows(sequences, deleted)


def _switch_sites(sequences: Sequences, included: bool, listed: str, is_only: bool) -> None:
    """Record an INCLUDE or an EXCLUDE. With /ONLY, all other sites go the other way."""
    defined = {name.lower() for name in sequences.charsets}
    for name in {name.lower() for name in _BY_CONTENT.findall(listed)} - defined:
        listed = re.sub(rf"(?i)\b{name}\b", "", listed)
        if not included:
            sequences.notes.append(
                f"EXCLUDE {name.upper()} is not applied, since a likelihood needs those sites"
            )
    if is_only:
        sequences.switches.append((not included, "all"))
    sequences.switches.append((included, listed))


class _Taxa:
    """Resolves lists of taxa: by name, by number, by range and by TAXSET."""

    def __init__(self, labels: list[str]) -> None:
        self.everyone = set(range(len(labels)))
        self._known = {"all": self.everyone} | {str(row + 1): {row} for row in self.everyone}
        self._known |= {_folded(label): {row} for row, label in enumerate(labels)}
        self._known |= {label: {row} for row, label in enumerate(labels)}
        self._definitions: list[tuple[str, Command, str]] = []

    def define(self, command: Command) -> None:
        """Note a TAXSET. It is resolved only if it is used, so a faulty one may lie unused."""
        if start := _TAXSET.match(command.body):
            name = _folded(unquote(start[1]))
            self._definitions.append((name, command, command.body[start.end() :]))

    def rows(self, command: Command, listed: str) -> set[int]:
        """The rows that a command lists."""
        rows: set[int] = set()
        waiting = [(command, listed)]
        opened: set[str] = set()  # so that sets which name each other cannot loop
        taxsets = {name: (definition, members) for name, definition, members in self._definitions}
        while waiting:
            command, listed = waiting.pop()
            for item in _ITEM.finditer(listed):
                name = unquote(item[0])
                if known := self._known.get(name) or self._known.get(_folded(name)):
                    rows |= known
                elif item[1]:
                    first = int(item[1])
                    last = len(self.everyone) if item[2] == "." else int(item[2])
                    if not 1 <= first <= last <= len(self.everyone):
                        raise command.error(f"there are no taxa {shown(name)}")
                    rows |= set(range(first - 1, last))
                elif _folded(name) not in taxsets:
                    raise command.error(f"{shown(name)} is neither a taxon nor a TAXSET")
                elif _folded(name) not in opened:
                    opened.add(_folded(name))
                    waiting.append(taxsets[_folded(name)])
        return rows


def _folded(name: str) -> str:
    return name.lower().replace(" ", "_")


def _drop_rows(sequences: Sequences, deleted: set[int]) -> None:
    first_row = sequences.rows[0]
    match_symbol = sequences.match_symbol
    kept = [row for row in range(len(sequences.rows)) if row not in deleted]
    sequences.labels = [sequences.labels[row] for row in kept]
    sequences.rows = [sequences.rows[row] for row in kept]
    if match_symbol and 0 in deleted:  # the row that it refers to is gone
        sequences.rows = [
            "".join(
                above if symbol == match_symbol else symbol
                for symbol, above in zip(row, first_row, strict=False)
            )
            for row in sequences.rows
        ]
