"""Write trees and alignments as text.

DendroPy's tree writers recurse, and do not escape annotations.
"""

import math
import numbers
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any

import dendropy
import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import shown
from dendropy_cir.data.alignments.symbols import spell_state_sets
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.encode import encode_alignment
from dendropy_cir.data.trees.copies import label_of
from dendropy_cir.formats import tokens

_NEWICK_WORD = re.compile(r"[A-Za-z0-9_.|/+\-]+")
_NEXUS_WORD = re.compile(r"[A-Za-z0-9_.|]+")
_ANNOTATION_KEY = re.compile(r"[\w.%]+")
ROOTING = {True: "[&R] ", False: "[&U] ", None: ""}


def newick(tree: dendropy.Tree) -> str:
    """A tree as one line of Newick that ends in ``;``, with no line feed."""
    quote = _quoter(map(label_of, tree.preorder_node_iter()), _NEWICK_WORD)
    return ROOTING[tree.is_rooted] + _clades(tree, lambda node: quote(label_of(node)))


def newick_names(labels: Collection[str]) -> list[str]:
    """The labels of one Newick file, with any quotes that they need."""
    return list(map(_quoter(labels, _NEWICK_WORD), labels))


def nexus_trees(trees: Iterable[dendropy.Tree]) -> str:
    """A NEXUS file of trees, with each node's numeric annotations as ``[&key=value]``."""
    trees = list(trees)
    taxa = dict.fromkeys(label_of(leaf) for tree in trees for leaf in tree.leaf_node_iter())
    quote = _quoter(taxa, _NEXUS_WORD)
    lines = ["#NEXUS", "", "BEGIN TAXA;", f"  DIMENSIONS NTAX={len(taxa)};", "  TAXLABELS"]
    lines += [f"    {quote(label)}" for label in taxa]
    lines += ["  ;", "END;", "", "BEGIN TREES;"]
    for number, tree in enumerate(trees, start=1):
        name = quote(str(tree.label or f"tree{number}"))
        clades = _clades(tree, lambda node: quote(label_of(node)) + _annotations(node))
        lines.append(f"  TREE {name} = {ROOTING[tree.is_rooted]}{clades}")
    return "\n".join([*lines, "END;", ""])


def alignment_text(chars: dendropy.CharacterMatrix | Alignment, schema: str) -> str:
    """An alignment as FASTA, relaxed PHYLIP or NEXUS. Gaps and unknowns are written as ``?``."""
    writers = {"fasta": _fasta, "phylip": _phylip, "nexus": _nexus}
    if schema not in writers:
        raise InputError(f"unknown schema {schema!r}; choose from {', '.join(writers)}")
    alignment = encode_alignment(chars)
    spellings = spell_state_sets(alignment.state_sets, alignment.data_type)
    sets = {code: f"{{{states}}}" for code, states in enumerate(spellings) if len(states) > 1}
    if schema != "nexus" and sets and np.isin(alignment.codes, list(sets)).any():
        raise InputError(f"{schema.upper()} has no symbol for {min(sets.values())}; use NEXUS")
    table = dict(enumerate(spellings)) | sets
    rows = [
        codes.astype("<u4").tobytes().decode("utf-32-le").translate(table)
        for codes in alignment.codes
    ]
    return "\n".join([*writers[schema](alignment, rows), ""])


def _fasta(alignment: Alignment, rows: list[str]) -> list[str]:
    for label in alignment.labels:
        if label != label.strip() or len(label.splitlines()) != 1:
            raise InputError(f"FASTA cannot hold the name {shown(label)}; use NEXUS")
    return [f">{label}\n{row}" for label, row in zip(alignment.labels, rows, strict=True)]


def _phylip(alignment: Alignment, rows: list[str]) -> list[str]:
    for label in alignment.labels:
        if label.split() != [label] or label.startswith(">"):
            raise InputError(f"PHYLIP cannot hold the name {shown(label)}; use FASTA or NEXUS")
    return ["{} {}".format(*alignment.codes.shape), *_named_rows(alignment.labels, rows)]


def _nexus(alignment: Alignment, rows: list[str]) -> list[str]:
    """The lines of a NEXUS file whose DATA block holds these sequences."""
    quote = _quoter(alignment.labels, _NEXUS_WORD)
    data_type = {"dna": "DNA", "protein": "PROTEIN", "binary": 'STANDARD SYMBOLS="01"'}
    if alignment.data_type == "protein":
        rows = [row.replace("J", "{IL}") for row in rows]  # J is not a NEXUS symbol
    return [
        "#NEXUS",
        "",
        "BEGIN DATA;",
        "  DIMENSIONS NTAX={} NCHAR={};".format(*alignment.codes.shape),
        f"  FORMAT DATATYPE={data_type[alignment.data_type]} MISSING=? GAP=-;",
        "  MATRIX",
        *_named_rows(tuple(map(quote, alignment.labels)), rows),
        "  ;",
        "END;",
    ]


def _named_rows(names: tuple[str, ...], rows: list[str]) -> list[str]:
    # Ten columns suit strict PHYLIP, and two spaces suit PAML.
    width = max(8, *map(len, names))
    return [f"{name:{width}}  {row}" for name, row in zip(names, rows, strict=True)]


def _quoter(labels: Iterable[str], word: re.Pattern[str]) -> Callable[[str], str]:
    """A function that quotes the labels of one file, where they need it.

    Many programs cannot read quotes, so a file of plain words gets none. Once a label needs
    them, underscores are quoted too, since ``a_b`` and ``'a b'`` would be the same name.
    """
    all_plain = all(word.fullmatch(label) for label in labels if label)

    def quote(label: str) -> str:
        if "\n" in label or "\r" in label:
            raise InputError(f"the label {shown(label)} cannot be written: it has a line break")
        if not label or (word.fullmatch(label) and (all_plain or "_" not in label)):
            return label
        return tokens.quote(label)

    return quote


def _clades(tree: dendropy.Tree, describe: Callable[[dendropy.Node], str]) -> str:
    """The tree in Newick, without recursion; ``describe`` gives each node's label."""
    pieces = []
    waiting: list[dendropy.Node | str] = [";", tree.seed_node]
    while waiting:
        item = waiting.pop()
        if isinstance(item, str):
            pieces.append(item)
            continue
        length = "" if item.edge.length is None else f":{float(item.edge.length)!r}"
        waiting.append(describe(item) + length)
        if children := item.child_nodes():
            waiting.append(")")
            for child in reversed(children):
                waiting += [child, ","]
            waiting[-1] = "("
    return "".join(pieces)


def _annotations(node: dendropy.Node) -> str:
    pairs = [
        f"{annotation.name}={value}"
        for annotation in (node.annotations if node.has_annotations else ())
        if _ANNOTATION_KEY.fullmatch(str(annotation.name))
        and (value := _annotation_value(annotation.value))
    ]
    return f"[&{','.join(pairs)}]" if pairs else ""


def _annotation_value(value: Any) -> str:
    """Spell a number or a flat list of numbers; empty for the rest, which NEXUS cannot escape."""
    if isinstance(value, list | tuple | np.ndarray):
        items = [_number(item) for item in value]
        return f"{{{','.join(items)}}}" if items and all(items) else ""
    return _number(value)


def _number(value: Any) -> str:
    if isinstance(value, numbers.Integral):
        return str(int(value))
    return repr(float(value)) if isinstance(value, numbers.Real) and math.isfinite(value) else ""
