"""A foreground as separate lineages, and random foregrounds of like shape."""

from typing import NamedTuple

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Bools, Ints
from dendropy_cir.genes.scan.branches import Unrooted

BRANCHES = ("all", "stems", "tips")
_LIKE_IN_SIZE = 1.5  # the factor within which two clades are of about one size
_FEWEST_CANDIDATES = 12
_REDRAWS = 10


class BranchClades(NamedTuple):
    """The clades on both sides of every branch, the largest first."""

    members: Bools  # clades × branches, with the stem
    stems: Ints
    taxa: Bools  # clades × taxa

    @staticmethod
    def of(tree: Unrooted) -> "BranchClades":
        """The clades of a tree, but for those of all taxa save one, which are the whole tree."""
        itself = np.eye(len(tree.lengths), dtype=bool)
        members = np.vstack([tree.within, ~tree.within | itself])
        taxa = np.vstack([tree.sides, ~tree.sides])
        sizes = taxa.sum(axis=1)
        order = np.argsort(-sizes, kind="stable")
        order = order[sizes[order] < len(tree.taxa) - 1]
        return BranchClades(members[order], order % len(tree.lengths), taxa[order])


class Lineage(NamedTuple):
    """One origin of the foreground: a clade of the unrooted tree, or a run of inner branches."""

    name: str
    tested: Bools  # its branches that are tested
    n_taxa: int  # beyond its stem
    is_clade: bool


def foreground_lineages(tree: Unrooted, edges: Bools, branches: str) -> list[Lineage]:
    """The lineages of a foreground of these edges; an error if they cannot be tested."""
    lineages = _lineages_of(tree, tree.from_edges(edges), branches)
    if not lineages:
        lacking = "no tips" if branches == "tips" else "no branch with data on both sides"
        raise InputError(f"the foreground has {lacking}")
    is_tested = np.any([lineage.tested for lineage in lineages], axis=0)
    if is_tested[tree.sides.sum(axis=1) == 1].all():
        raise InputError("every taxon with data is in the foreground, so none is left to compare")
    return lineages


def _lineages_of(tree: Unrooted, chosen: Bools, branches: str) -> list[Lineage]:
    """The lineages of the ``chosen`` branches, each with those that are to be tested."""
    clades = BranchClades.of(tree)
    left = chosen.copy()
    is_tip = tree.sides.sum(axis=1) == 1
    lineages = []
    for members, stem, taxa in zip(*clades, strict=True):
        # By its tips, since taxa on both sides of the root are one lineage too.
        if left[members & is_tip].all():
            tested = _tested(tree, members & left, stem, branches)
            left &= ~members
            lineages.append(Lineage(_name(tree, taxa), tested, int(taxa.sum()), is_clade=True))
    touching = np.isclose(tree.distances, np.add.outer(tree.lengths, tree.lengths) / 2, 0, 1e-9)
    while left.any():
        stem = int(left.argmax())  # which has the most taxa beyond it
        run = np.arange(len(left)) == stem
        while (joining := left & ~run & tree.within[stem] & touching[run].any(axis=0)).any():
            run |= joining
        left &= ~run
        tested, taxa = _tested(tree, run, stem, branches), tree.sides[stem]
        lineages.append(Lineage(_name(tree, taxa), tested, int(taxa.sum()), is_clade=False))
    return [lineage for lineage in lineages if lineage.tested.any()]


def _tested(tree: Unrooted, members: Bools, stem: int, branches: str) -> Bools:
    """Those of a lineage's branches that are to be tested."""
    if branches == "stems":
        return np.asarray(np.arange(len(members)) == stem)
    if branches == "tips":
        return np.asarray(members & (tree.sides.sum(axis=1) == 1))
    return members


def _name(tree: Unrooted, taxa: Bools) -> str:
    """A lineage's taxa, or the first two and the number of the others."""
    names = np.compress(taxa, tree.taxa).tolist()
    if len(names) <= 3:
        return ", ".join(names)
    return f"{names[0]}, {names[1]} and {len(names) - 2} more"


def random_lineages(
    tree: Unrooted, lineages: list[Lineage], branches: str, n_draws: int, rng: np.random.Generator
) -> list[Bools]:
    """For each lineage, draws × branches: a random one of about its size, outside the foreground.

    A foreground that takes much of the tree is matched by clades that take as much of the rest.
    Where its lineages are too many for that, single branches take up to half of the rest.
    """
    clades = BranchClades.of(tree)
    real = np.any([lineage.tested for lineage in lineages], axis=0)
    pairs = zip(clades.members, clades.stems, strict=True)
    whole = np.array([_tested(tree, members, stem, branches) for members, stem in pairs])
    single = np.eye(len(real), dtype=bool)
    share_left = 1 - real.sum() / whole.any(axis=0).sum()
    taken = np.zeros((n_draws, len(real)), dtype=bool)
    drawn = []
    for lineage in lineages:
        if lineage.is_clade and branches != "stems":
            pieces, sizes, n_pieces = whole, clades.taxa.sum(axis=1), 1
            size = max(lineage.n_taxa * share_left, 1)
        else:
            pieces, sizes, n_pieces = single, tree.sides.sum(axis=1), int(lineage.tested.sum())
            size = min(lineage.n_taxa, len(tree.taxa) - lineage.n_taxa)
        is_free = ~(pieces & real).any(axis=1)
        if 2 * len(lineages) > is_free.sum():
            chance = min((~real).sum() / 2 / len(lineages), 1)
            drawn.append(_drawn(taken, single[~real], rng) & (rng.random((n_draws, 1)) < chance))
            continue
        candidates = pieces[is_free][_like(sizes[is_free], size)]
        drawn.append(np.any([_drawn(taken, candidates, rng) for _ in range(n_pieces)], axis=0))
    return drawn


def _like(sizes: Ints, size: float) -> Bools:
    """Which pieces are of about this size, or are among the nearest to it."""
    distances = abs(np.log(sizes / size))
    enough = np.sort(distances)[:_FEWEST_CANDIDATES].max() if size > 1 else distances.min()
    return np.asarray(distances <= max(np.log(_LIKE_IN_SIZE), enough) + 1e-9)


def _drawn(taken: Bools, candidates: Bools, rng: np.random.Generator) -> Bools:
    """One candidate for each draw, if possible without what is ``taken``; to which it is added."""
    drawn = np.zeros_like(taken)
    waiting = np.arange(len(taken))
    for _ in range(_REDRAWS):
        drawn[waiting] = candidates[rng.integers(len(candidates), size=len(waiting))]
        waiting = waiting[(drawn[waiting] & taken[waiting]).any(axis=1)]
    taken |= drawn
    return drawn
