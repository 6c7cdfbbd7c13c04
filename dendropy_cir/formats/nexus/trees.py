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
    trees, others = [], []
    translation: dict[str, str] = {}
    taxa: list[str] | None = None
    check_node_count(text)
    for command in commands(text):
        if command.block != "trees":
            others.append(command)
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
                taxa = _taxa(others) if taxa is None else taxa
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
    pairs, offset, end = [], 0, len(command.body.rstrip())
    while offset < end:
        pair = _TRANSLATION.match(command.body, offset)
        if not pair:
            raise command.error("TRANSLATE needs pairs of a key and a name, with commas", offset)
        pairs.append((unquote(pair[1]), unquote(pair[2])))
        offset = pair.end()
    check_unique([key for key, _ in pairs], "TRANSLATE key")
    return dict(pairs)


def _taxa(found: list[Command]) -> list[str]:
    """The taxa that leaf numbers count: those of TAXLABELS, or else the rows of the matrix."""
    lists = [c for c in found if c.name == "taxlabels" and c.block in _BLOCKS_WITH_TAXA]
    if lists:
        if any(command.words() != lists[0].words() for command in lists):
            raise lists[-1].error("leaves are numbered, but the file has several TAXA blocks")
        sizes = [c.count("ntax") for c in found if (c.block, c.name) == ("taxa", "dimensions")]
        return taxon_labels(lists[0], sizes[0] if sizes else None)
    for index, command in enumerate(found):
        if command.name == "matrix" and command.block in DATA_BLOCKS:
            return read_matrix(found[: index + 1]).labels
    return []
