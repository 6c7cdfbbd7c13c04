"""Pruning over the rates of one gene's path, compiled. No step depends on the sites.

A branch's length is ``span`` times its mean rate, times an independent factor. Given the rates at
its ends, that product is taken as gamma. Its Poisson likelihood then has a closed mean, which is
the branch's entry for that pair of rates. The hidden state at a node is its rate, on the grid of
``table``. A pair is two rates at a branch's ends, in either order; x is b t / 2 for a branch's time
t; and ``spare`` is scratch space.

The mean over a branch's integrated rate is that of Lepage et al., section 4. We depart from it by
taking that integral as gamma, and the mean of a whole gene's Poisson likelihood, not of exp(Qτ).
"""

import math
from typing import Any, NamedTuple

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.genes.paths.table import (
    LEAST_LOG_X,
    LOG_TRANSITION,
    LOG_X_STEP,
    MEAN,
    N_PAIRS,
    N_RATES,
    SHAPE,
    ProcessTable,
)
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point, summing
from dendropy_cir.likelihood.engine.pruning import dot
from dendropy_cir.likelihood.engine.simd import at, take_exps, take_logs

# The rows of ``Path.pairs``. Given a branch's ends, its length is gamma with that shape and mean.
# The others are the gradients of the pair's log-likelihood.
LENGTH, POSTERIOR_SHAPE, BY_X, BY_ALPHA, BY_VARIANCE, N_ROWS = range(6)
# The rows of the scratch space of ``fill_entries``. The table's three rows come first, then their
# slopes in log x and in log α. Next are the shape with the branch's factor, three logs, and each
# entry as ``_MULTIPLIER`` times exp(``_EXPONENT``).
_SLOPES_IN_X, _SLOPES_IN_ALPHA = 3, 6
_WIDENED, _LOG_OF_SHAPES, _LOG_OF_SCALES, _LOG_OF_LENGTH, _EXPONENT, _MULTIPLIER = range(9, 15)
N_SPARE_ROWS = 15
_LEAST_LOG_ENTRY = -200.0  # so that no product of two messages underflows


class Branches(NamedTuple):
    """A gene's tree, by the branch above each node. Where there is none, ``spans`` is 0."""

    joins: Ints  # the two children of each node after the leaves
    spans: Floats  # the length at a rate of 1
    log_x: Floats
    changes: Floats  # these two as in ``PoissonCounts``
    sites: Floats


class Path(NamedTuple):
    """The arrays that the passes over a gene's tree fill in, each with a row for each node."""

    entries: Floats  # rates above × rates below, with the chance of that transition
    log_scales: Floats  # of the entries
    pairs: Floats
    partials: Floats  # the likelihood of what lies below the node, by its rate
    messages: Floats  # the same with the node's branch, by the rate above it


@entry_point
def fill_entries(
    table: ProcessTable, tree: Branches, variance: float, path: Path, spare: Floats
) -> None:
    """Fill in each branch's ``entries``, ``log_scales`` and ``pairs``.

    ``variance`` is that of each branch's own factor, and ``spare`` is ``N_SPARE_ROWS`` × pairs.
    """
    weights = table.weights
    for node in range(len(tree.spans)):
        entries = path.entries[node]
        path.log_scales[node] = 0.0
        if tree.spans[node] == 0:  # without a branch, the rate cannot change
            for a in range(N_RATES):
                for b in range(N_RATES):
                    entries[a, b] = a == b
            continue
        _interpolate(table, tree.log_x[node], spare)
        count = tree.changes[node], tree.sites[node], tree.spans[node], variance
        _arguments_of_logs(at(spare, 0), *count)
        take_logs(at(spare, _LOG_OF_SHAPES * N_PAIRS), 3 * N_PAIRS)
        _pair_terms(at(spare, 0), at(path.pairs[node], 0), *count)
        path.log_scales[node] = _scaled_exponentials(at(spare, _EXPONENT * N_PAIRS))
        pair = 0
        for a in range(N_RATES):
            for b in range(a + 1):
                entry = spare[_MULTIPLIER, pair] * spare[_EXPONENT, pair]
                entries[a, b] = entry * weights[b]
                entries[b, a] = entry * weights[a]
                pair += 1


@summing
def _interpolate(table: ProcessTable, log_x: float, out: Floats) -> None:
    """Interpolate the table's three rows at ``log_x``, then their slopes in log x and log α."""
    place = (log_x - LEAST_LOG_X) / LOG_X_STEP
    size = table.bridges[0].size
    within = min(max(place, 1.0), len(table.bridges) - 2.000001)
    first = int(within) - 1
    steep = (place == within) / (2 * LOG_X_STEP)  # 0 beyond the table's ends
    t = within - first - 1
    # The weights of a Catmull-Rom spline through four entries, and their derivatives.
    w0, w1 = t * (t * (2 - t) - 1) / 2, (t * t * (3 * t - 5) + 2) / 2
    w2, w3 = t * (t * (4 - 3 * t) + 1) / 2, t * t * (t - 1) / 2
    d0, d1 = steep * (t * (4 - 3 * t) - 1), steep * t * (9 * t - 10)
    d2, d3 = steep * (t * (8 - 9 * t) + 1), steep * t * (3 * t - 2)
    rows, rows_by_alpha = at(table.bridges, first * size), at(table.bridges_by_alpha, first * size)
    _combine(at(out, 0), rows, size, w0, w1, w2, w3)
    _combine(at(out, size), rows, size, d0, d1, d2, d3)
    _combine(at(out, 2 * size), rows_by_alpha, size, w0, w1, w2, w3)


@summing
def _combine(out: Any, rows: Any, size: int, a: float, b: float, c: float, d: float) -> None:
    for i in range(size):
        out[i] = a * rows[i] + b * rows[size + i] + c * rows[2 * size + i] + d * rows[3 * size + i]


@summing
def _arguments_of_logs(
    rows: Any, changes: float, sites: float, span: float, variance: float
) -> None:
    """Fill in one branch's shapes with its own factor, and what ``_pair_terms`` needs the logs of.

    The factor multiplies 1 + 1/shape, the mean square over the squared mean, by 1 + its variance.
    """
    for pair in range(N_PAIRS):
        of_path = rows[SHAPE * N_PAIRS + pair]
        shape = of_path / (1 + variance * (1 + of_path))
        mean = span * rows[MEAN * N_PAIRS + pair]
        rows[_WIDENED * N_PAIRS + pair] = shape
        rows[_LOG_OF_SHAPES * N_PAIRS + pair] = 1 + changes / (shape + 2)
        rows[_LOG_OF_SCALES * N_PAIRS + pair] = 1 + sites * mean / shape
        rows[_LOG_OF_LENGTH * N_PAIRS + pair] = (
            mean * (shape + 2 + changes) / (shape + sites * mean)
        )


@summing
def _pair_terms(
    rows: Any, out: Any, changes: float, sites: float, span: float, variance: float
) -> None:
    """Fill in one branch's ``pairs``, and leave its entries' exponents and multipliers in ``rows``.

    An entry holds Γ(shape + changes) / Γ(shape). Both are moved up by 2, and then taken by
    Stirling's series, which keeps its digits at any shape.
    """
    for pair in range(N_PAIRS):
        shape, rate = rows[_WIDENED * N_PAIRS + pair], rows[MEAN * N_PAIRS + pair]
        later = shape + changes
        log_of_shapes = rows[_LOG_OF_SHAPES * N_PAIRS + pair]
        log_of_scales = rows[_LOG_OF_SCALES * N_PAIRS + pair]
        after, slope_after = _remainder(later + 2)
        before, slope_before = _remainder(shape + 2)
        exponent = rows[LOG_TRANSITION * N_PAIRS + pair] + after - before
        exponent += (shape + 1.5) * log_of_shapes - shape * log_of_scales
        exponent += changes * (rows[_LOG_OF_LENGTH * N_PAIRS + pair] - 1)
        rows[_EXPONENT * N_PAIRS + pair] = exponent
        moved_before, moved_after = shape * (shape + 1), 1 / (later * (later + 1))
        rows[_MULTIPLIER * N_PAIRS + pair] = moved_before * moved_after

        length = span * rate * later / (shape + sites * span * rate)
        by_rate = (changes - sites * length) / rate
        by_shape = log_of_shapes - log_of_scales + (sites * length - changes) / shape
        by_shape += slope_after - slope_before
        by_shape += (2 * shape + 1) / moved_before - (2 * later + 1) * moved_after
        kept = shape / rows[SHAPE * N_PAIRS + pair]  # of the path's own shape
        by_path_shape = by_shape * kept * kept * (1 + variance)
        out[LENGTH * N_PAIRS + pair] = length
        out[POSTERIOR_SHAPE * N_PAIRS + pair] = later
        out[BY_VARIANCE * N_PAIRS + pair] = -by_shape * shape * (shape + kept)
        out[BY_X * N_PAIRS + pair] = _chained(rows, _SLOPES_IN_X, pair, by_path_shape, by_rate)
        out[BY_ALPHA * N_PAIRS + pair] = _chained(
            rows, _SLOPES_IN_ALPHA, pair, by_path_shape, by_rate
        )


@summing
def _chained(rows: Any, first: int, pair: int, by_shape: float, by_rate: float) -> float:
    """A pair's gradient by a value, from the slopes of the table's rows that start at ``first``."""
    slopes = at(rows, first * N_PAIRS + pair)
    through_bridge = by_shape * slopes[SHAPE * N_PAIRS] + by_rate * slopes[MEAN * N_PAIRS]
    return float(slopes[LOG_TRANSITION * N_PAIRS] + through_bridge)


@summing
def _remainder(x: float) -> tuple[float, float]:
    """For x of 2 or more, ``lgamma(x)`` less Stirling's formula; and ``digamma(x) − log(x)``."""
    inverse = 1 / x
    square = inverse * inverse
    value = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))
    return value, -inverse / 2 - square * (1 / 12 - square * (1 / 120 - square * (1 / 252)))


@compiled
def _scaled_exponentials(exponents: Any) -> float:
    """Replace the pairs' exponents by their exponentials over the largest; return its exponent."""
    largest = -math.inf
    for pair in range(N_PAIRS):
        largest = max(largest, exponents[pair])
    for pair in range(N_PAIRS):
        exponents[pair] = max(exponents[pair] - largest, _LEAST_LOG_ENTRY)
    take_exps(exponents, N_PAIRS)
    return largest


@compiled
def _lift(joins: Ints, node: int, entries: Floats, partial: Floats, messages: Floats) -> float:
    """Fill in a node's partial and message from its children's messages; return the log scale."""
    n_leaves = len(messages) - len(joins)
    join = node - n_leaves
    total = 0.0
    for rate in range(N_RATES):
        partial[rate] = 1.0
        if join >= 0:
            partial[rate] = messages[joins[join, 0], rate] * messages[joins[join, 1], rate]
        total += partial[rate]
    for rate in range(N_RATES):
        partial[rate] /= total
    for rate in range(N_RATES):
        messages[node, rate] = dot(at(entries, rate * N_RATES), at(partial, 0), N_RATES)
    return math.log(total)


@entry_point
def prune_path(weights: Floats, joins: Ints, path: Path) -> float:
    """Fill in ``partials`` and ``messages``, and return the log of the marginal likelihood."""
    total = 0.0
    for node in range(len(path.entries)):
        total += path.log_scales[node]
        total += _lift(joins, node, path.entries[node], path.partials[node], path.messages)
    return total + math.log(dot(at(weights, 0), at(path.partials[-1], 0), len(weights)))


@entry_point
def posterior_means(
    table: ProcessTable, tree: Branches, path: Path, above: Floats, shares: Floats, out: Floats
) -> None:
    """After ``prune_path``, put the posterior means of the rows of ``pairs`` in ``out``.

    ``out`` is rows × nodes of zeros. The row by log α takes in the change of the chain's weights
    too. ``above``, (nodes + 1) × rates, and ``shares``, by pair, are scratch space.
    """
    root = len(tree.spans) - 1
    n_leaves = root + 1 - len(tree.joins)
    below = above[root + 1]
    for rate in range(N_RATES):
        above[root, rate] = table.weights[rate]
    for node in range(root, -1, -1):
        outside, partial, entries = above[node], path.partials[node], path.entries[node]
        total = dot(at(outside, 0), at(path.messages[node], 0), N_RATES)
        for b in range(N_RATES):
            below[b] = 0.0
        for a in range(N_RATES):
            outside[a] /= total
            for b in range(N_RATES):
                below[b] += outside[a] * entries[a, b]
        if tree.spans[node] > 0:
            pair = 0
            for a in range(N_RATES):
                for b in range(a):
                    shares[pair + b] = outside[a] * entries[a, b] * partial[b]
                    shares[pair + b] += outside[b] * entries[b, a] * partial[a]
                shares[pair + a] = outside[a] * entries[a, a] * partial[a]
                pair += a + 1
            for row in (LENGTH, BY_X, BY_ALPHA, BY_VARIANCE):
                out[row, node] = dot(at(shares, 0), at(path.pairs[node, row], 0), N_PAIRS)
        if tree.spans[node] > 0 or node == root:
            for b in range(N_RATES):
                out[BY_ALPHA, node] += below[b] * partial[b] * table.log_weights_by_alpha[b]
        n_children = 2 * (node >= n_leaves)
        for side in range(n_children):
            child = tree.joins[node - n_leaves, side]
            sibling = tree.joins[node - n_leaves, 1 - side]
            for rate in range(N_RATES):
                above[child, rate] = below[rate] * path.messages[sibling, rate]


@entry_point
def draw_rates(
    weights: Floats, joins: Ints, path: Path, uniforms: Floats, spare: Floats, out: Ints
) -> None:
    """After ``prune_path``, draw the nodes' rates into ``out[0]``, and their pairs into ``out[1]``.

    Each of those is nodes × draws, like ``uniforms``. ``spare`` is rates × rates.
    """
    root = len(path.entries) - 1
    _cumulate(weights, path.partials[root], spare[0])
    for draw in range(uniforms.shape[1]):
        out[0, root, draw] = _drawn(at(spare, 0), uniforms[root, draw])
    for join in range(len(joins) - 1, -1, -1):
        parent = root + 1 - len(joins) + join
        for side in range(2):
            node = joins[join, side]
            for a in range(N_RATES):
                _cumulate(path.entries[node, a], path.partials[node], spare[a])
            for draw in range(uniforms.shape[1]):
                a = out[0, parent, draw]
                b = _drawn(at(spare, a * N_RATES), uniforms[node, draw])
                out[0, node, draw] = b
                out[1, node, draw] = max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


@compiled
def _cumulate(chances: Floats, partial: Floats, out: Floats) -> None:
    """The running sums of each rate's chance times its partial likelihood."""
    total = 0.0
    for rate in range(N_RATES):
        total += chances[rate] * partial[rate]
        out[rate] = total


@compiled
def _drawn(sums: Any, uniform: float) -> int:
    """The rate in whose share of some running sums a uniform number falls."""
    threshold = uniform * sums[N_RATES - 1]
    rate = 0
    for index in range(N_RATES - 1):
        rate += sums[index] <= threshold
    return rate
