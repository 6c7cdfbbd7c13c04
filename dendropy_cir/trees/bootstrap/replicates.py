"""The trees of the bootstrap's replicates, and their consensus."""

import io
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain

import dendropy
import numpy as np

from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.read import read_trees
from dendropy_cir.data.trees.copies import attach, label_of
from dendropy_cir.data.write import ROOTING, newick_names
from dendropy_cir.trees.outgroup import Outgroup
from dendropy_cir.trees.searching.leaves import Leaves
from dendropy_cir.trees.searching.unrooted import fits_among, nested


@dataclass(frozen=True, eq=False)
class Replicates(Picklable):
    """The trees of an ultrafast bootstrap under one model.

    Attributes
    ----------
    newicks
        Each replicate's tree, as Newick without lengths.
    consensus
        Their extended majority-rule consensus, labelled with the bootstrap in percent. A branch has
        its mean length in the replicates that have it.
    settled
        Whether the supports had stopped changing when the last trees were collected.
    gain
        The most that a tree which the bootstrap met gains in log-likelihood over the tested tree.
    """

    newicks: tuple[str, ...] = field(repr=False)
    consensus: dendropy.Tree = field(repr=False)
    settled: bool
    gain: float

    def trees(self) -> dendropy.TreeList:
        """Read the replicates' trees as DendroPy trees.

        Returns
        -------
        dendropy.TreeList
            A new tree for each replicate, on the taxa of the consensus.
        """
        taxa = {label_of(leaf): leaf.taxon for leaf in self.consensus.leaf_node_iter()}
        trees = dendropy.TreeList(taxon_namespace=self.consensus.taxon_namespace)
        for tree in read_trees(io.StringIO("\n".join(self.newicks)), schema="newick"):
            copy = trees.new_tree(is_rooted=self.consensus.is_rooted)
            for leaf in tree.leaf_node_iter():
                name = label_of(leaf)
                leaf.taxon = taxa[name]
                leaf.label = None if leaf.taxon else name
            copy.seed_node = tree.seed_node
        return trees


def percent(value: float) -> str:
    """A bootstrap value as it is printed. It keeps a decimal, so that 94.6 cannot pass for 95."""
    return f"{round(value, 1):g}"


def counted(groups: Iterable[Collection[int]]) -> Counter[int]:
    """How many of the groups hold each number."""
    return Counter(chain.from_iterable(groups))


def resolved_at_random(
    splits: Collection[int], leaves: Leaves, rng: np.random.Generator
) -> set[int]:
    """These inner splits, and random ones that resolve their polytomies."""
    resolved = set(splits)
    if len(resolved) >= len(leaves.labels) - 3:
        return resolved
    for clade, children in nested(splits, leaves.everything).items():
        around = [side for side in (*children, leaves.everything ^ clade) if side]
        while len(around) > 3:
            joined = around.pop(rng.integers(len(around))) | around.pop(rng.integers(len(around)))
            around.append(joined)
            resolved.add(leaves.split(joined))
    return resolved


def as_newicks(
    trees: Iterable[Collection[int]], leaves: Leaves, outgroup: Outgroup
) -> tuple[str, ...]:
    """Trees of inner splits as Newick, rooted on any outgroup."""
    names = {1 << leaf: name for leaf, name in enumerate(newick_names(leaves.labels))}
    rooting = ROOTING[True] if outgroup.names else ""
    newicks = []
    for splits in trees:
        texts = dict(names)
        for clade, children in nested(outgroup.clades(splits), leaves.everything).items():
            texts[clade] = f"({','.join(map(texts.pop, children))})"
        newicks.append(f"{rooting}{texts[leaves.everything]};")
    return tuple(newicks)


def consensus_of(
    trees: Sequence[Collection[int]],
    lengths: Iterable[Mapping[int, float]],
    leaves: Leaves,
    like: dendropy.Tree,
) -> dendropy.Tree:
    """The tree of the commonest splits that fit together, on the taxa of the tree ``like``.

    ``trees`` are the replicates' inner splits, and ``lengths`` their branch lengths by split.
    """
    counts = counted(trees)
    kept: list[int] = []
    for split in sorted(counts, key=lambda split: (-counts[split], split)):
        if fits_among(split, kept):
            kept.append(split)
    sums = defaultdict[int, float](float)
    for splits, by_split in zip(trees, lengths, strict=True):
        for split, length in by_split.items():
            if split in splits or split not in counts:  # the latter are the leaves' branches
                sums[split] += length
    tips = {label_of(leaf): leaf for leaf in like.leaf_node_iter()}
    nodes = {}
    for leaf, name in enumerate(leaves.labels):
        node = nodes[1 << leaf] = dendropy.Node(taxon=tips[name].taxon, label=tips[name].label)
        node.edge.length = sums[1 << leaf if leaf else leaves.everything ^ 1] / len(trees)
    for clade, children in nested(kept, leaves.everything).items():
        node = nodes[clade] = dendropy.Node()
        if clade != leaves.everything:
            node.label = percent(100 * counts[clade] / len(trees))
            node.edge.length = sums[clade] / counts[clade]
        for child in children:
            attach(node, nodes[child])
    tree = dendropy.Tree(taxon_namespace=like.taxon_namespace)
    tree.seed_node = nodes[leaves.everything]
    return tree
