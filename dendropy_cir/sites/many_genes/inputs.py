"""Pair each gene with its tree, and read neither until its turn comes."""

import itertools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import PurePath
from typing import Any, TypeAlias

import dendropy

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, warn
from dendropy_cir.data.alignments.folders import gene_name
from dendropy_cir.data.alignments.sequences import present_rows
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.encode import encode_alignment
from dendropy_cir.data.read import holds_trees, load_alignment, read_trees
from dendropy_cir.data.trees.copies import prune_to
from dendropy_cir.formats.source import Source
from dendropy_cir.models.model import Model
from dendropy_cir.scoring.gene_inputs import Alignments, named_alignments
from dendropy_cir.scoring.inputs import Inputs

_Path: TypeAlias = str | os.PathLike[str]
_Tree: TypeAlias = dendropy.Tree | _Path
Trees: TypeAlias = _Tree | Iterable[_Tree] | Mapping[str, _Tree] | None


@dataclass(frozen=True)
class NamedGene:
    """A named gene, with a function that reads its tree and alignment when they are needed."""

    name: str
    load: Callable[[], tuple[dendropy.Tree | None, Alignment]] = field(repr=False)
    model: Model | None = None  # from a partition file


def paired_genes(
    trees: Trees,
    alignments: Alignments,
    alignment_from: Callable[[Source], Alignment] = load_alignment,
    trees_from: Callable[[Source], Sequence[dendropy.Tree]] = read_trees,
    *,
    needs_trees: bool = False,
    prune: bool = False,
) -> list[NamedGene]:
    """Pair each alignment with its tree, as genes that are read later.

    A tree that all share is pruned to each gene, and the genes' own trees only if ``prune``.
    """
    named = named_alignments(alignments)
    if not isinstance(trees, Mapping | str | os.PathLike | dendropy.Tree | None):
        trees = list(trees) if isinstance(trees, Iterable) else [trees]
        if len(trees) == 1:
            trees = trees[0]
    if isinstance(trees, str | os.PathLike):
        trees = list(trees_from(Source(trees)))
    shared_tree, trees_by_gene = _trees_by_name(trees, list(named))
    if shared_tree is not None and not isinstance(shared_tree, dendropy.Tree):
        raise InputError(f"expected a DendroPy Tree or a path, not {type(shared_tree).__name__}")

    def tree_from(source: Source) -> dendropy.Tree:
        first, *others = trees_from(source)
        if others:
            raise InputError(f"{source.name} holds {len(others) + 1} trees, and a gene takes one")
        return first

    def gene_tree(name: str, source: Source | None) -> dendropy.Tree | None:
        tree = trees_by_gene.get(name)
        if tree is not None:
            return tree_from(Source(tree)) if isinstance(tree, str | os.PathLike) else tree
        if trees is not None:
            raise InputError("no tree was given for this gene")
        if source is None or not (needs_trees or holds_trees(source)):
            return None
        try:
            return tree_from(source)
        except InputError as error:
            raise InputError(f"{error}; no other tree was given") from None

    def load(name: str) -> tuple[dendropy.Tree | None, Alignment]:
        given = named[name]
        source = Source(given) if isinstance(given, str | os.PathLike) else None
        alignment = alignment_from(source) if source else encode_alignment(given)
        tree = gene_tree(name, source) if shared_tree is None else shared_tree
        if isinstance(tree, dendropy.Tree) and (prune or shared_tree is not None):
            tree = prune_to(tree, alignment.labels)
        return tree, alignment

    return [NamedGene(name, partial(load, name)) for name in named]


def _trees_by_name(trees: Trees, names: list[str]) -> tuple[Any, Mapping[str, Any]]:
    """Sort the trees into (the one that all genes share, those of each gene by name)."""
    if isinstance(trees, Mapping):
        return None, trees
    if isinstance(trees, str | os.PathLike | dendropy.Tree) or not isinstance(trees, Iterable):
        return trees, {}
    listed = list(trees)
    if len(listed) == 1:
        return listed[0], {}
    by_name = _by_their_labels(listed, names) or _by_their_files(listed, names)
    if by_name:
        return None, by_name
    if len(listed) != len(names):
        raise InputError(
            f"{len(names)} genes take one tree for all or one each, not {len(listed)} trees"
        )
    return None, dict(zip(names, listed, strict=True))


def _by_their_labels(trees: Sequence[Any], names: list[str]) -> dict[str, dendropy.Tree]:
    """Each gene's tree, if the trees are named after any genes, with or without file suffixes."""
    labels = [getattr(tree, "label", None) for tree in trees]
    if not all(isinstance(label, str) for label in labels):
        return {}
    matched: dict[str, dendropy.Tree] = {}
    # From the whole name to its barest stem. A match under a stricter key is kept.
    for key in (str, os.path.basename, gene_name, lambda name: gene_name(name).partition(".")[0]):
        n_trees = Counter(key(str(label)) for label in labels)
        n_genes = Counter(map(key, names))
        by_key = {key(str(label)): tree for label, tree in zip(labels, trees, strict=True)}
        one_to_one = {
            name: by_key[key(name)]
            for name in names
            if n_trees[key(name)] == n_genes[key(name)] == 1
        }
        matched = one_to_one | matched
    if not matched and len(trees) == len(names):
        warn(f"no tree is named after a gene, so they go in order: {labels[0]} to {names[0]}")
    return matched


def _by_their_files(trees: Sequence[Any], names: list[str]) -> dict[str, _Path]:
    """Each gene's tree file, if any file has in its path the words that set a gene's name apart.

    Genes often share their taxa, so the wrong gene's tree would fit without complaint.
    """
    if not all(isinstance(tree, str | os.PathLike) for tree in trees):
        return {}
    tree_words = _distinctive_words([os.fspath(tree) for tree in trees])
    gene_words = _distinctive_words(
        [str(PurePath(name).parent / gene_name(name)) for name in names]
    )
    trees_with_word = defaultdict(set)
    for index, words in enumerate(tree_words):
        for word in words:
            trees_with_word[word].add(index)
    trees_without_words = {index for index, words in enumerate(tree_words) if not words}
    matched: dict[str, _Path] = {}
    for name, words in zip(names, gene_words, strict=True):
        if words:
            fitting = set.intersection(*(trees_with_word[word] for word in words))
        else:
            fitting = trees_without_words
        fewest_words = min((len(tree_words[index]) for index in fitting), default=0)
        closest = [
            trees[index] for index in sorted(fitting) if len(tree_words[index]) == fewest_words
        ]
        if len(closest) > 1:
            raise InputError(f"the name of {name} is in several tree files: {listing(closest, 3)}")
        if closest:
            matched[name] = closest[0]
    has_words = dict(zip(names, map(bool, gene_words), strict=True))
    if not any(has_words[name] for name in matched):
        return {}
    in_order = dict(zip(names, trees, strict=False))
    if len(names) == len(trees) and matched.items() < in_order.items():
        name = next(name for name in names if name not in matched)
        warn(
            f"some tree files are named after no gene, and go in order: {in_order[name]} to {name}"
        )
        return in_order
    return matched


def _distinctive_words(paths: Sequence[str]) -> list[set[str]]:
    """The runs of letters and digits in each path, less those that are in all."""
    words = [set(re.findall(r"[^\W_]+", path)) for path in paths]
    common = set.intersection(*words)
    return [path_words - common for path_words in words]


def partition_genes(trees: Trees, inputs: Inputs, **options: Any) -> list[NamedGene]:
    """A gene for each partition, without the sequences that it lacks."""
    assert inputs.partitions is not None
    pieces = {}
    for name, piece in zip(inputs.partitions.names, inputs.pieces, strict=True):
        present = present_rows(piece)
        labels = tuple(itertools.compress(piece.labels, present))
        pieces[name] = replace(piece, labels=labels, codes=piece.codes[present])
    genes = zip(paired_genes(trees, pieces, **options), inputs.own_models, strict=True)
    return [replace(gene, model=model) for gene, model in genes]
