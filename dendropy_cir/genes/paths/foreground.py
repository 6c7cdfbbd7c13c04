"""The test of one factor on a gene's foreground branches, against random foregrounds."""

from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.genes.paths.gene import PrunedGene
from dendropy_cir.genes.paths.paths import exchanged
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.genes.paths.shared import Shared

_STEP = 0.4  # of the grid, in the log of the speed
_REACH, _REACH_OF_THE_REST = 8, 2  # in steps to each side: for the foreground, and the others
_LIKE_IN_SIZE = 1.5  # the factor within which two pieces are of about one size
_FEWEST_CANDIDATES = 6
_REDRAWS = 10
_IN_THE_TAIL = 50  # of the pooled draws, beyond which p-values come from a fitted tail


def like_foregrounds(
    gene: PrunedGene, chosen: Bools, n_draws: int, rng: np.random.Generator
) -> Bools:
    """The foreground and random ones of its shape, as 1 + draws × the gene's nodes.

    ``chosen`` is by the nodes of the gene's tree as it was given. Each whole clade of it is
    replaced by a clade of about its size, and each other branch by one with about as many leaves
    on its smaller side. The tree counts as unrooted, so where it is drawn from changes nothing.
    """
    topology = gene.problem.topology
    nodes = topology.node_of_branch[chosen]
    real = np.isin(np.arange(len(topology.has_branch)), nodes) & topology.has_branch
    clades, branches = _pieces(gene)
    sets = np.zeros((n_draws, len(real)), dtype=bool)
    unmatched = real.copy()
    for pieces in (clades, branches):
        is_in_foreground = ~(pieces.members & ~real).any(axis=1)
        for piece in np.flatnonzero(is_in_foreground).tolist():
            if not (pieces.members[piece] & ~unmatched).any():  # or it is within a larger clade
                unmatched &= ~pieces.members[piece]
                _add_at_random(sets, pieces.members[_like(pieces.sizes, piece)], rng)
    return np.vstack([real, sets])


class _Pieces(NamedTuple):
    """Sets of branches of which foregrounds are made, the largest first."""

    members: Bools  # pieces × nodes
    sizes: Ints  # in leaves


def _pieces(gene: PrunedGene) -> tuple[_Pieces, _Pieces]:
    """The clades on both sides of every branch, each with that stem; and the single branches.

    Their order follows from the taxa's names alone, so that the same draws give the same sets.
    """
    topology, labels = gene.problem.topology, gene.problem.tree.labels
    itself = np.eye(len(topology.has_branch), dtype=bool)
    below = itself.copy()
    for node, (first, second) in enumerate(topology.joins, topology.n_leaves):
        below[node] |= below[first] | below[second]
    stems = np.tile(itself[topology.has_branch], (2, 1))
    sides = np.vstack([below[topology.has_branch], ~below[topology.has_branch]])
    leaves = sides[:, np.argsort(labels)]
    sizes = leaves.sum(axis=1)
    order = np.lexsort([*leaves.T, -sizes])
    clades = order[sizes[order] < len(labels) - 1]  # all but one leaf would be the whole tree
    # Of a branch that halves the tree, the side with the first name stands for it.
    is_smaller_side = 2 * sizes - leaves[:, 0] < len(labels)
    branches = order[is_smaller_side[order]]
    return (
        _Pieces((sides | stems)[clades] & topology.has_branch, sizes[clades]),
        _Pieces(stems[branches], sizes[branches]),
    )


def _like(sizes: Ints, piece: int) -> Bools:
    """Which pieces are of about this one's size."""
    distances = abs(np.log(sizes / sizes[piece]))
    enough = np.sort(distances)[:_FEWEST_CANDIDATES].max() if sizes[piece] > 1 else 0
    return np.asarray(distances <= max(np.log(_LIKE_IN_SIZE), enough) + 1e-9)


def _add_at_random(sets: Bools, candidates: Bools, rng: np.random.Generator) -> None:
    """Add one candidate to each set, and if possible one that does not overlap it."""
    waiting = np.arange(len(sets))
    for attempt in range(_REDRAWS):
        new = candidates[rng.integers(len(candidates), size=len(waiting))]
        is_last_attempt = attempt == _REDRAWS - 1
        fits = ~(new & sets[waiting]).any(axis=1) | is_last_attempt
        sets[waiting[fits]] |= new[fits]
        waiting = waiting[~fits]


def factors_on(
    gene: PrunedGene, shared: Shared, speed: float, counts: PoissonCounts, sets: Bools, refit: bool
) -> tuple[Floats, Floats]:
    """For each set of branches, its best factor, and the signed root of twice the gain.

    With ``refit`` the speed of the other branches is fitted too. Both are sought on a grid.
    """
    offsets = _STEP * np.arange(-_REACH, _REACH + 1)
    paths = [shared.posterior(gene, speed * np.exp(offset), counts) for offset in offsets]
    reach = _REACH_OF_THE_REST if refit else 0
    backgrounds = list(range(_REACH - reach, _REACH + reach + 1))
    # Maximise over the foreground's speed, and then over that of the other branches.
    heights, foreground_places = _peaks(exchanged(paths, backgrounds, sets))
    best, background_places = _peaks(heights)
    null, _ = _peaks(np.array([paths[index].log_likelihood for index in backgrounds]))
    best_places = [
        np.interp(background, range(len(backgrounds)), places)
        for background, places in zip(background_places, foreground_places, strict=True)
    ]
    log_factors = _STEP * (best_places - background_places - backgrounds[0])
    signed_roots = np.sign(log_factors) * np.sqrt(2 * np.maximum(best - null, 0))
    return np.exp(log_factors), signed_roots


def _peaks(heights: Floats) -> tuple[Floats, Floats]:
    """The maximum along the last axis, and its place, by a parabola through the highest three."""
    count = heights.shape[-1]
    if count == 1:
        return heights[..., 0], np.zeros(heights.shape[:-1])
    middle = np.clip(heights.argmax(axis=-1), 1, count - 2)[..., None]
    low, centre, high = (np.take_along_axis(heights, middle + d, -1)[..., 0] for d in (-1, 0, 1))
    gradient, curvature = (high - low) / 2, 2 * centre - low - high
    step = np.clip(gradient / np.maximum(curvature, 1e-12), -1, 1)
    return centre + step * (gradient - curvature * step / 2), middle[..., 0] + step


def pooled_p_values(roots: Floats) -> Floats:
    """Two-sided p-values from genes × signed roots: the foreground's, then those of random ones.

    Each is measured in the spread of its gene's other random ones, so that erratic genes pool with
    the rest. Beyond the whole pool, its largest few give an exponential tail.
    """
    squares = roots[:, 1:] ** 2
    n_random = roots.shape[1] - 1
    sums = squares.sum(axis=1, keepdims=True)
    variances = np.hstack([sums / n_random, (sums - squares) / (n_random - 1)])
    sizes = abs(roots) / np.sqrt(np.maximum(variances, 1))
    observed = sizes[:, 0]
    pool = np.sort(sizes[:, 1:], axis=None)
    counted = (1 + len(pool) - np.searchsorted(pool, observed - 1e-9)) / (1 + len(pool))
    n_tail = min(_IN_THE_TAIL, len(pool) // 10)
    threshold = pool[-n_tail - 1]
    # The tail is never thinner than the normal's at that point, which ties in the pool would hide.
    scale = max(pool[-n_tail:].mean() - threshold, 1 / max(threshold, 1))
    fitted = (n_tail + 1) / (1 + len(pool)) * np.exp(-np.maximum(observed - threshold, 0) / scale)
    return np.asarray(np.where(observed > pool[-1], np.minimum(fitted, counted), counted))
