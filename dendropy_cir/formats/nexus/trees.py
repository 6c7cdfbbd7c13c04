"""The trees of a NEXUS file, with numbered and translated leaves given their names."""

import re

from dendropy_cir.common.messages import shown
from dendropy_cir.formats.newick import ParsedTree, check_node_count, parse_tree
from dendropy_cir.formats.nexus.characters import read_matrix
from dendropy_cir.formats.nexus.commands import (
    DATA_BLOCKS,
    Command,
    commands,
    resolve_numbers,
    taxon_labels,
)
from dendropy_cir.formats.records import check_unique
from dendropy_cir.formats.tokens import QUOTED, unquote

_BLOCKS_WITH_TAXA = (*DATA_BLOCKS, "taxa", "distances", "unaligned")
_TREE_NAME = re.compile(rf"\s*+\*?\s*+({QUOTED}|[^=(]*+)\s*+=")
_TRANSLATION = re.compile(rf"\s*+({QUOTED}|[^\s,]++)\s++({QUOTED}|[^\s,]++)\s*+(?:,\s*+|\Z)")


def parse_nexus_trees(text: str) -> list[ParsedTree]:
    """Parse the trees of every TREES block."""
    trees, other_commands = [], []
    translation: dict[str, str] = {}
    taxa: list[str] | None = None
    check_node_count(text)
    for command in commands(text):
        if command.block != "trees":
            other_commands.append(command)
        elif command.name == "begin":
            translation, taxa = {}, None
        elif command.name == "translate":
            translation = _translation(command)
        elif command.name in ("tree", "utree"):
            tree = _tree(command)
            leaves = tree.leaves()
            written = [tree.labels[leaf] or "" for leaf in leaves]
            names = written
            if any(label.isdigit() and label not in translation for label in written):
                if taxa is None:
                    taxa = _taxa(other_commands)
                names = resolve_numbers(written, taxa)
            for leaf, label, name in zip(leaves, written, names, strict=True):
                tree.labels[leaf] = translation.get(label, name)
            trees.append(tree)
        elif "(" in command.body and command.name not in ("title", "link", "properties"):
            # Passing over it could lose a tree in silence.
            raise command.error(f"unknown command {shown(command.name)} in the TREES block")
    return trees


def _tree(command: Command) -> ParsedTree:
    name = _TREE_NAME.match(command.body)
    if not name:
        raise command.error("expected TREE name = (...)")
    tree, end = parse_tree(command.text, command.offset + name.end())
    if end < command.offset + len(command.body):
        raise command.error("a ';' is missing after the tree", end - command.offset)
    tree.name = unquote(name[1].strip()) or None
    return tree


def _translation(command: Command) -> dict[str, str]:
    """The taxon name for each key of a TRANSLATE command."""
    pairs = []
    offset = 0
    end = len(command.body.rstrip())
    while offset < end:
        pair = _TRANSLATION.match(command.body, offset)
        if not pair:
            raise command.error("TRANSLATE needs pairs of a key and a name, with commas", offset)
        pairs.append((unquote(pair[1]), unquote(pair[2])))
        offset = pair.end()
    check_unique([key for key, _ in pairs], "TRANSLATE key")
    return dict(pairs)


def _taxa(earlier: list[Command]) -> list[str]:
    """The taxa that leaf numbers count: those of TAXLABELS, or else the rows of the matrix."""
    taxon_lists = [
        command
        for command in earlier
        if command.name == "taxlabels" and command.block in _BLOCKS_WITH_TAXA
    ]
    if taxon_lists:
        if any(command.words() != taxon_lists[0].words() for command in taxon_lists):
            raise taxon_lists[-1].error("leaves are numbered, but the file has several TAXA blocks")
        sizes = [
            command.count("ntax")
            for command in earlier
            if command.block == "taxa" and command.name == "dimensions"
        ]
        return taxon_labels(taxon_lists[0], sizes[0] if sizes else None)
    for index, command in enumerate(earlier):
        if command.name == "matrix" and command.block in DATA_BLOCKS:
            return read_matrix(earlier[: index + 1]).labels
    return []
