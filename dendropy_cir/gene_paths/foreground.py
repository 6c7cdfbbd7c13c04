"""The test of one factor on a gene's foreground branches, against random foregrounds."""

import numpy as np

from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.data.trees.rooting import Clades
from dendropy_cir.gene_paths.gene import PrunedGene
from dendropy_cir.gene_paths.paths import exchanged
from dendropy_cir.gene_paths.poisson import PoissonCounts
from dendropy_cir.gene_paths.shared import Shared

_STEP, _REACH, _REACH_OF_THE_REST = 0.4, 8, 2  # in the log of the speed; then in such steps
_LIKE_IN_SIZE, _FEWEST_CANDIDATES = 1.5, 6
_REDRAWS = 10
_IN_THE_TAIL = 50  # of the pooled draws, beyond which p-values come from a fitted tail


def like_foregrounds(
    gene: PrunedGene, chosen: Bools, n_draws: int, rng: np.random.Generator
) -> Bools:
    """The foreground and random ones of its shape, as 1 + draws × the gene's nodes.

    ``chosen`` is by the nodes of the gene's tree as it was given. Each whole clade of it is
    replaced by a clade of about its size, and each other branch by one above such a clade.
    """
    tree, topology = gene.problem.tree, gene.problem.topology
    parents, sizes, numbers = tree.parents, Clades(tree).sizes, np.arange(len(tree.parents))
    first, whole, chosen = numbers.copy(), np.ones(len(parents), dtype=bool), chosen.copy()
    upper = np.append(sizes[:-1] < sizes[parents[:-1]], False)  # the last piece of each branch
    for node, parent in enumerate(parents[:-1].tolist()):
        first[parent] = min(first[parent], first[node])
        chosen[parent] |= chosen[node] and not upper[node]
        whole[parent] &= whole[node] and (chosen[node] or not upper[node])
    chosen &= upper
    whole &= chosen
    sets, taken = np.zeros((n_draws, len(parents)), dtype=bool), len(parents)
    for node in np.flatnonzero(chosen)[::-1].tolist():
        if node >= taken:  # within a clade that has been placed
            continue
        taken = first[node] if whole[node] else node
        candidates, waiting = _like(sizes, upper, node), np.arange(n_draws)
        for attempt in range(_REDRAWS):
            drawn = rng.choice(candidates, len(waiting))[:, None]
            new = (numbers <= drawn) & (numbers >= (first[drawn] if whole[node] else drawn))
            fits = ~(new & sets[waiting]).any(axis=1) | (attempt == _REDRAWS - 1)
            sets[waiting[fits]] |= new[fits]
            if not len(waiting := waiting[~fits]):
                break
    found = np.zeros((1 + n_draws, len(topology.has_branch) + 1), dtype=bool)
    rows, nodes = np.nonzero(np.vstack([chosen, sets]))
    found[rows, topology.node_of_branch[nodes]] = True
    return np.ascontiguousarray(found[:, :-1])


def _like(sizes: Ints, upper: Bools, node: int) -> Ints:
    """The branches above clades of about this node's size."""
    nodes = np.flatnonzero(upper)
    distances = abs(np.log(sizes[nodes] / sizes[node]))
    enough = np.sort(distances)[:_FEWEST_CANDIDATES].max() if sizes[node] > 1 else 0
    return np.compress(distances <= max(np.log(_LIKE_IN_SIZE), enough) + 1e-9, nodes)


def factors_on(
    gene: PrunedGene, shared: Shared, speed: float, counts: PoissonCounts, sets: Bools, refit: bool
) -> tuple[Floats, Floats]:
    """For each set of branches, its best factor, and the signed root of twice the gain.

    With ``refit`` the speed of the other branches is fitted too. Both are sought on a grid.
    """
    offsets = _STEP * np.arange(-_REACH, _REACH + 1)
    paths = [shared.posterior(gene, speed * np.exp(offset), counts) for offset in offsets]
    rest = list(range(_REACH - refit * _REACH_OF_THE_REST, _REACH + refit * _REACH_OF_THE_REST + 1))
    heights, places = _peaks(exchanged(paths, rest, sets))
    best, row = _peaks(heights)
    null = _peaks(np.array([paths[index].log_likelihood for index in rest]))[0]
    along = [np.interp(at, range(len(rest)), own) for at, own in zip(row, places, strict=True)]
    log_factors = _STEP * (along - row - rest[0])
    return np.exp(log_factors), np.sign(log_factors) * np.sqrt(2 * np.maximum(best - null, 0))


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
    squares, count = roots[:, 1:] ** 2, roots.shape[1] - 1
    sums = squares.sum(axis=1, keepdims=True)
    variances = np.hstack([sums / count, (sums - squares) / (count - 1)])
    sizes = abs(roots) / np.sqrt(np.maximum(variances, 1))
    own, pool = sizes[:, 0], np.sort(sizes[:, 1:], axis=None)
    counted = (1 + len(pool) - np.searchsorted(pool, own - 1e-9)) / (1 + len(pool))
    n_tail = min(_IN_THE_TAIL, len(pool) // 10)
    threshold = pool[-n_tail - 1]
    # The tail is never thinner than the normal's at that point, which ties in the pool would hide.
    scale = max(pool[-n_tail:].mean() - threshold, 1 / max(threshold, 1))
    fitted = (n_tail + 1) / (1 + len(pool)) * np.exp(-np.maximum(own - threshold, 0) / scale)
    return np.asarray(np.where(own > pool[-1], np.minimum(fitted, counted), counted))
