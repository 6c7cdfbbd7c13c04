"""What ``date`` checks before it samples: the sequences, and the place of the root."""

import dendropy
import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing
from dendropy_cir.common.types import Floats
from dendropy_cir.data.alignments.masks import Stretch, stretch_listing
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.trees.rooting import Clades
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.trees.searching.broken import MOST_SET_ASIDE, broken_in, rough_fit

# A root is doubted if the leaves' distances from it vary by this share of their mean, and with a
# variance this many times that from the best root.
_LEAST_SPREAD, _LEAST_RATIO = 0.15, 5.0
_ADVICE = "The ages depend on the root: if it is arbitrary, name the outgroup with --outgroup."


def unrelated_sites(fitter: Fitter, model: AnyModel) -> tuple[list[Stretch], list[str]]:
    """The stretches to mask, which cover any broken sequence whole; and sentences on them."""
    problem = fitter.problem
    taxa, stretches = broken_in(problem, *rough_fit(fitter, model))
    if len(taxa) > MOST_SET_ASIDE * problem.present.sum():
        raise InputError(
            f"too many sequences are unrelated to the rest, so are they aligned? {listing(taxa, 5)}"
        )
    sentences = []
    if taxa:
        sentences.append(
            f"Set aside as unrelated to the other sequences: {listing(taxa, 5)}. A reversed or "
            "frame-shifted sequence is so, and its long branch would move the ages."
        )
    if stretches:
        sentences.append(
            "Masked as unrelated to the other sequences, and so likely misaligned: "
            f"{stretch_listing(tuple(stretches))}."
        )
    last = int(problem.site_numbers.max())
    return [*stretches, *(Stretch(taxon, 1, last) for taxon in taxa)], sentences


def on_a_drawn_root(tree: dendropy.Tree) -> list[str]:
    """A sentence if the root lies on a branch of no length, while the inner ones have lengths."""
    at_root = tree.seed_node.child_nodes()
    inner = [node for node in tree.internal_nodes(exclude_seed_node=True) if node not in at_root]
    has_lengths = sum(bool(node.edge.length) for node in inner) > len(inner) / 2
    if not has_lengths or all(node.edge.length for node in at_root):
        return []
    return [f"The tree's root lies on a branch of no length, as ASTRAL's does. {_ADVICE}"]


def on_a_better_root(tree: TreeArrays, lengths: Floats) -> list[str]:
    """A sentence if another root leaves the leaves at far more even distances from it."""
    clades = Clades(tree)
    n_nodes = len(tree.parents)
    below = np.zeros((n_nodes, len(tree.leaves)), dtype=bool)
    for node in range(n_nodes):
        below[node, clades.rows(node)] = True
    distances = np.tile(lengths[:-1] @ below[:-1], (n_nodes, 1))  # from each node to each leaf
    variances, means = np.empty((2, n_nodes - 1))
    for node in reversed(range(n_nodes - 1)):
        signs = np.where(below[node], 1, -1)
        distances[node] = distances[tree.parents[node]] - signs * lengths[node]
        # The best place on the branch evens out its two sides, as far as its length allows.
        gap = distances[node, ~below[node]].mean() - distances[node, below[node]].mean()
        from_root = distances[node] + signs * np.clip(gap / 2, 0, lengths[node])
        variances[node], means[node] = from_root.var(), from_root.mean()
    at_root = np.flatnonzero(tree.parents == n_nodes - 1)
    given = at_root[variances[at_root].argmin()]
    best = int(variances.argmin())
    if variances[given] < max(_LEAST_RATIO * variances[best], (_LEAST_SPREAD * means[given]) ** 2):
        return []
    side = below[best] if 2 * below[best].sum() <= len(tree.leaves) else ~below[best]
    named = listing([tree.labels[row] for row in np.flatnonzero(side)], 4)
    return [f"The sequences suggest another root, between {named} and the rest. {_ADVICE}"]
