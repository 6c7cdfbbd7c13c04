"""Pair each gene with its tree, and read neither until its turn comes."""

import itertools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import PurePath
from typing import Any, TypeAlias

import dendropy
import numpy as np

from dendropy_cir.analyses.inputs import Chars, Inputs
from dendropy_cir.common.errors import InputError
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.encode import encode_alignment
from dendropy_cir.data.read import holds_trees, load_alignment, read_trees
from dendropy_cir.data.trees import prune_to
from dendropy_cir.formats.records import check_unique
from dendropy_cir.formats.source import Source
from dendropy_cir.models.model import Model

_Path: TypeAlias = str | os.PathLike[str]
_Tree: TypeAlias = dendropy.Tree | _Path
Alignments: TypeAlias = Iterable[Chars | _Path] | Mapping[str, Chars | _Path]
Trees: TypeAlias = _Tree | Iterable[_Tree] | Mapping[str, _Tree] | None


@dataclass(frozen=True)
class Gene:
    name: str
    load: Callable[[], tuple[dendropy.Tree | None, Alignment]] = field(repr=False)
    model: Model | None = None  # from a partition file


def _only_tree(source: Source) -> dendropy.Tree:
    trees = read_trees(source)
    if len(trees) > 1:
        raise InputError(f"{source.name} holds {len(trees)} trees, and a gene takes one")
    return trees[0]


def paired_genes(
    trees: Trees,
    alignments: Alignments,
    alignment_from: Callable[[Source], Alignment] = load_alignment,
    tree_from: Callable[[Source], dendropy.Tree] = _only_tree,
    needs_trees: bool = False,
) -> list[Gene]:
    named = _named(alignments)
    shared, own = _trees_by_name(trees, list(named))
    if isinstance(shared, str | os.PathLike):
        shared = tree_from(Source(shared))
    elif shared is not None and not isinstance(shared, dendropy.Tree):
        raise InputError(f"expected a DendroPy Tree or a path, not {type(shared).__name__}")

    def load(name: str) -> tuple[dendropy.Tree | None, Alignment]:
        given = named[name]
        source = Source(given) if isinstance(given, str | os.PathLike) else None
        alignment = alignment_from(source) if source else encode_alignment(given)
        if shared is not None:
            return prune_to(shared, alignment.labels), alignment
        tree = own.get(name)
        if isinstance(tree, str | os.PathLike):
            return tree_from(Source(tree)), alignment
        if tree is not None:
            return tree, alignment
        if trees is not None:
            raise InputError("no tree was given for this gene")
        if source is None or not (needs_trees or holds_trees(source)):
            return None, alignment
        try:
            return tree_from(source), alignment
        except InputError as error:
            raise InputError(f"{error}; no other tree was given") from None

    return [Gene(name, partial(load, name)) for name in named]


def _named(alignments: Alignments) -> Mapping[str, Any]:
    single = isinstance(alignments, str | os.PathLike | dendropy.CharacterMatrix)
    if single or not isinstance(alignments, Iterable):
        raise InputError(
            f"expected a list or a mapping of alignments, not one {type(alignments).__name__}"
        )
    if not isinstance(alignments, Mapping):
        listed = list(alignments)
        names = [
            os.fspath(given) if isinstance(given, str | os.PathLike) else f"gene {number}"
            for number, given in enumerate(listed, 1)
        ]
        check_unique(names, "gene")
        alignments = dict(zip(names, listed, strict=True))
    if not alignments:
        raise InputError("there are no genes to compare")
    if odd := [name for name in alignments if not isinstance(name, str)]:
        raise InputError(f"the names of genes must be text, not {odd[0]!r}")
    return alignments


def _trees_by_name(trees: Trees, names: list[str]) -> tuple[Any, Mapping[str, Any]]:
    """The tree that all genes share, or else those of their own."""
    if isinstance(trees, Mapping):
        return None, trees
    if isinstance(trees, str | os.PathLike | dendropy.Tree) or not isinstance(trees, Iterable):
        return trees, {}
    listed = list(trees)
    if len(listed) == 1:
        return listed[0], {}
    if len(listed) != len(names):
        raise InputError(
            f"{len(names)} genes take one tree for all or one each, not {len(listed)} trees"
        )
    if all(isinstance(tree, str | os.PathLike) for tree in listed):
        _check_order(names, [os.fspath(tree) for tree in listed])
    return None, dict(zip(names, listed, strict=True))


def _check_order(names: Sequence[str], paths: Sequence[str]) -> None:
    """Genes often share their taxa, so the wrong gene's tree would fit without complaint."""
    genes, trees = ([PurePath(p).name.partition(".")[0] for p in each] for each in (names, paths))
    if sorted(genes) == sorted(trees):
        for name, path, gene, tree in zip(names, paths, genes, trees, strict=True):
            if gene != tree:
                raise InputError(
                    f"the tree files are named after the genes, but come in another order: "
                    f"{name} would get {path}"
                )


def partition_genes(trees: Trees, inputs: Inputs) -> list[Gene]:
    """A gene for each partition, without the sequences that it lacks."""
    assert inputs.partitions is not None
    pieces = {}
    for name, piece in zip(inputs.partitions.names, inputs.pieces, strict=True):
        present = np.asarray(~np.asarray(piece.state_sets.all(axis=1))[piece.codes].all(axis=1))
        labels = tuple(itertools.compress(piece.labels, present))
        pieces[name] = replace(piece, labels=labels, codes=piece.codes[present])
    genes = zip(paired_genes(trees, pieces), inputs.own_models, strict=True)
    return [replace(gene, model=model) for gene, model in genes]
