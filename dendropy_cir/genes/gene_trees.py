"""Gene trees in place of alignments: each branch's length stands for a count of changes."""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import dendropy
import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import collected_warnings, errors_in, shown, warn
from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.data.alignments.folders import gene_name, tree_files
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.read import holds_only_trees, load_trees
from dendropy_cir.data.trees.copies import tree_from_arrays
from dendropy_cir.formats.records import check_unique
from dendropy_cir.formats.source import Source
from dendropy_cir.genes.paths.gene import GeneCounts, cut_down
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.likelihood.topology import topology_of

_NO_CHANGE = 2e-5  # programs write a length of 0 as up to this
_SATURATED = 3.0  # substitutions per site, beyond which a length says nothing
_FEWEST_SITES = 20
_MOST_CONFLICT = 0.5  # of a gene's inner branches


class GeneTrees(dict[str, TreeArrays]):
    """The genes' trees by name."""


class CountedTree(NamedTuple):
    """A gene's tree on the species topology."""

    data: GeneCounts
    lengths: Floats  # by the nodes of the gene's own topology; 0 where they say nothing
    n_sites: int


def gene_trees_in(genes: Any) -> GeneTrees | None:
    """The ``genes`` argument as gene trees, or ``None`` if it does not hold trees."""
    if isinstance(genes, GeneTrees):
        return genes
    if isinstance(genes, dendropy.DataSet) and not genes.char_matrices:
        genes = [tree for trees in genes.tree_lists for tree in trees]
    if isinstance(genes, str | os.PathLike | dendropy.Tree):
        genes = [genes]
    if not isinstance(genes, Mapping | Sequence | dendropy.TreeList) or not len(genes):
        return None
    names: list[Any] = list(genes) if isinstance(genes, Mapping) else [None] * len(genes)
    listed = list(genes.values() if isinstance(genes, Mapping) else genes)
    if not _is_trees(listed[0]):
        return None
    named = [
        pair for name, given in zip(names, listed, strict=True) for pair in _named(name, given)
    ]
    labels = [name or f"gene{number}" for number, (name, _) in enumerate(named, 1)]
    check_unique(labels, "gene")
    return GeneTrees(zip(labels, (tree for _, tree in named), strict=True))


def _is_trees(given: Any) -> bool:
    """Whether this is a tree, or a file or a folder of nothing but trees."""
    if not isinstance(given, str | os.PathLike):
        return isinstance(given, dendropy.Tree)
    if not (os.path.isfile(given) or os.path.isdir(given)):  # a stream can be read only once
        return False
    with suppress(InputError):  # which reading it as an alignment will raise again
        source = Source(given)
        return bool(tree_files(source.folder)) if source.folder else holds_only_trees(source)
    return False


def _named(name: object, given: Any) -> Iterable[tuple[str | None, TreeArrays]]:
    """The trees of a ``Tree``, a file or a folder, each with any name that it has."""
    if name is not None and not isinstance(name, str):
        raise InputError(f"the names of genes must be text, not {name!r}")
    if isinstance(given, dendropy.Tree):
        name = name or (None if given.label is None else str(given.label))
        with errors_in(shown(name or "a gene tree")), collected_warnings():  # of negative lengths
            return [(name, encode_tree(given, for_fitting=True))]
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"gene trees cannot be mixed with a {type(given).__name__}")
    source = Source(given)
    if source.folder:
        return [pair for path in tree_files(source.folder) for pair in _named(None, path)]
    trees = load_trees(source)
    if len(trees) == 1:
        label, tree = trees[0]
        return [(name or label or gene_name(Path(source.name)), tree)]
    return trees


def species_topology(trees: GeneTrees) -> dendropy.Tree:
    """The commonest topology among the gene trees that have every taxon, without lengths."""
    taxa = sorted({label for tree in trees.values() for label in tree.labels})
    bits = {label: 1 << row for row, label in enumerate(taxa)}
    complete = [tree for tree in trees.values() if len(tree.labels) == len(taxa)]
    if not complete:
        raise InputError(f"no gene tree has all {len(taxa)} taxa, so give the species tree too")
    shapes = [
        frozenset(_split_lengths(tree, [bits[label] for label in tree.labels])) for tree in complete
    ]
    ((commonest, count),) = Counter(shapes).most_common(1)
    if count <= len(complete) / 2:
        raise InputError("the gene trees do not share one topology, so give the species tree too")
    tree = complete[shapes.index(commonest)]
    species = tree_from_arrays(replace(tree, lengths=np.full(len(tree.parents), math.nan)))
    species.is_rooted = False  # since programs draw gene trees from any node
    return species


def counted(gene: TreeArrays, rows: Sequence[int | None], species: TreeArrays) -> CountedTree:
    """Put a gene's lengths on the species tree.

    ``rows`` has each species' leaf in the gene, if any. A branch of the species tree with which the
    gene's tree conflicts gets no data.
    """
    present = np.array([row is not None for row in rows])
    bits = [0] * len(gene.labels)
    for place, row in enumerate(row for row in rows if row is not None):
        bits[row] = 1 << place
    by_split = _split_lengths(gene, bits)
    if not all(map(math.isfinite, by_split.values())):
        raise InputError("its tree lacks branch lengths")
    if np.median(list(by_split.values())) > _SATURATED / 2:
        raise InputError("its lengths are too long to be substitutions per site")
    topology = topology_of(cut_down(species, present)[0])
    clades = [1 << leaf for leaf in range(topology.n_leaves)]
    for first, second in topology.joins:
        clades.append(clades[first] | clades[second])
    splits = [_split(clade, clades[-1]) for clade in clades]
    lengths = np.array([by_split.get(split, 0.0) for split in splits]) * topology.has_branch
    conflicts = topology.has_branch & [
        split not in by_split and _conflicts(split, by_split) for split in splits
    ]
    has_data = _with_data(topology.has_branch, topology.n_leaves, conflicts, lengths)
    lengths = np.where(has_data & (lengths > _NO_CHANGE), lengths, 0.0)
    n_sites = estimated_sites(lengths[has_data])
    sites = has_data * n_sites / (1 + lengths)  # a long branch hides changes, and so says less
    return CountedTree(GeneCounts(PoissonCounts(sites * lengths, sites), present), lengths, n_sites)


def _with_data(has_branch: Bools, n_leaves: int, conflicts: Bools, lengths: Floats) -> Bools:
    """The branches whose lengths can be used, with a warning of any others."""
    n_inner = int(has_branch.sum()) - n_leaves
    if conflicts.sum() > max(_MOST_CONFLICT * n_inner, 1):
        raise InputError(
            f"its tree conflicts with {conflicts.sum()} of the species tree's {n_inner} inner "
            "branches; estimate its lengths on the species tree's topology"
        )
    if conflicts.any():
        warn("branches that conflict with the species tree are left out")
    if lengths.max() > _SATURATED:
        warn(f"branches of over {_SATURATED:g} substitutions per site are left out as saturated")
    return np.asarray(has_branch & ~conflicts & (lengths <= _SATURATED))


def estimated_sites(lengths: Floats) -> int:
    """About how many sites gave these lengths, from the length that one change gives a branch.

    The shortest branches above 0 have one change, and they are about as many as those with none.

    >>> estimated_sites(np.array([0, 0, 0.002, 0.002, 0.004, 0.01, 0.05]))
    500
    """
    changed = np.sort(lengths[lengths > 0])
    if not len(changed):
        return _FEWEST_SITES
    n_unchanged = len(lengths) - len(changed)
    one_change = changed[min(n_unchanged // 4, len(changed) // 2)]
    return max(round(1 / one_change), _FEWEST_SITES)


def _split_lengths(tree: TreeArrays, bits: Sequence[int]) -> dict[int, float]:
    """The length of each split, with these bits for the leaves; one whose bit is 0 is pruned."""
    clades = [0] * len(tree.parents)
    for leaf, bit in zip(tree.leaves.tolist(), bits, strict=True):
        clades[leaf] = bit
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        clades[parent] |= clades[node]
    lengths: dict[int, float] = defaultdict(float)
    for clade, length in zip(clades[:-1], tree.lengths.tolist(), strict=False):
        lengths[_split(clade, clades[-1])] += max(length, 0.0)
    lengths.pop(0, None)
    return dict(lengths)


def _split(clade: int, everyone: int) -> int:
    """The side of a clade's branch that lacks the first leaf."""
    return everyone ^ clade if clade & 1 else clade


def _conflicts(split: int, others: Iterable[int]) -> bool:
    """Whether no tree can have both this split and all the others."""
    return any(split & other not in (0, split, other) for other in others)
