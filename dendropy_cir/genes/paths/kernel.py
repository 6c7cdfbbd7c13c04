"""Pruning over the rates of one gene's path, compiled. No step depends on the sites.

A branch's length is ``span`` times its mean rate, which is gamma given the rates at its ends. Its
Poisson likelihood then has a closed mean, which is the branch's factor for that pair of rates.
The hidden state at a node is its rate, on the grid of ``table``. A pair is two rates at a branch's
ends, in either order; x is b t / 2 for a branch's time t; and ``spare`` is scratch space.

The mean over a branch's integrated rate is that of Lepage et al., section 4. We depart from it by
taking that integral as gamma, and the mean of a whole gene's Poisson likelihood, not of exp(Qτ).
"""

import math
from typing import Any, NamedTuple

from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.genes.paths.table import (
    LEAST_LOG_X,
    LOG_TRANSITION,
    LOG_X_STEP,
    MEAN,
    SHAPE,
    ProcessTable,
)
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point, summing
from dendropy_cir.likelihood.engine.pruning import dot
from dendropy_cir.likelihood.engine.simd import at

# The rows of ``Path.pairs``. Given a branch's ends, its length is gamma with that shape and mean.
LENGTH, POSTERIOR_SHAPE, BY_X, BY_ALPHA, N_ROWS = range(5)
# The rows of the scratch space of ``fill_factors``. The table's three rows come first, then their
# slopes in log x and in log α, and then each factor as ``_MULTIPLIER`` times exp(``_EXPONENT``).
_SLOPES_IN_X, _SLOPES_IN_ALPHA = 3, 6
_EXPONENT, _MULTIPLIER = 9, 10
N_SPARE_ROWS = 11
_SERIES_FROM = 2.5
_LEAST_LOG_FACTOR = -200.0  # so that no product of two messages underflows


class Branches(NamedTuple):
    """A gene's tree, by the branch above each node. Where there is none, ``spans`` is 0."""

    joins: Ints  # the two children of each node after the leaves
    spans: Floats  # the length at a rate of 1
    log_x: Floats
    changes: Floats  # these two as in ``PoissonCounts``
    sites: Floats


class Path(NamedTuple):
    """The arrays that the passes over a gene's tree fill in, each with a row for each node."""

    factors: Floats  # rates above × rates below, with the chance of that transition
    log_scales: Floats  # of the factors
    pairs: Floats
    partials: Floats  # the likelihood of what lies below the node, by its rate
    messages: Floats  # the same with the node's branch, by the rate above it


@entry_point
def fill_factors(table: ProcessTable, tree: Branches, path: Path, spare: Floats) -> None:
    """Fill in each branch's ``factors``, ``log_scales`` and ``pairs``.

    ``spare`` is ``N_SPARE_ROWS`` × pairs.
    """
    n_rates, n_pairs = len(table.weights), table.bridges.shape[2]
    for node in range(len(tree.spans)):
        factors = path.factors[node]
        log_scale = 0.0
        if tree.spans[node] > 0:
            _interpolate(table, tree.log_x[node], spare)
            log_scale = _pair_terms(tree, node, spare, path.pairs[node], n_pairs)
        path.log_scales[node] = log_scale
        pair = 0
        for a in range(n_rates):
            for b in range(a + 1):
                if tree.spans[node] > 0:
                    exponent = max(spare[_EXPONENT, pair] - log_scale, _LEAST_LOG_FACTOR)
                    factor = spare[_MULTIPLIER, pair] * math.exp(exponent)
                else:  # without a branch, the rate cannot change
                    factor = (a == b) / table.weights[a]
                factors[a, b] = factor * table.weights[b]
                factors[b, a] = factor * table.weights[a]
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


@compiled
def _pair_terms(tree: Branches, node: int, rows: Floats, out: Floats, n_pairs: int) -> float:
    """Fill in one branch's ``pairs``, and leave its factors' exponents and multipliers in ``rows``.

    Returns the largest of those exponents. The ratio of gamma functions is taken by Stirling's
    formula and its remainder, which keeps its digits at any shape.
    """
    changes, sites, span = tree.changes[node], tree.sites[node], tree.spans[node]
    largest = -math.inf
    for pair in range(n_pairs):
        shape, rate = rows[SHAPE, pair], rows[MEAN, pair]
        ratio = (shape + changes) / (shape + sites * span * rate)  # posterior mean over prior mean
        kept = shape / (shape + changes)
        log_ratio = math.log(ratio)
        length = span * rate * ratio
        after, slope_after = _remainder(shape + changes)
        before, slope_before = _remainder(shape)
        exponent = rows[LOG_TRANSITION, pair] + changes * (math.log(span * rate) - 1)
        exponent = exponent + (shape + changes) * log_ratio + after - before
        rows[_EXPONENT, pair] = exponent
        rows[_MULTIPLIER, pair] = math.sqrt(kept)
        largest = max(largest, exponent)
        by_rate = (changes - sites * length) / rate
        by_shape = log_ratio + (sites * length - changes + (1 - kept) / 2) / shape
        by_shape = by_shape + slope_after - slope_before
        out[LENGTH, pair] = length
        out[POSTERIOR_SHAPE, pair] = shape + changes
        for row, first in ((BY_X, _SLOPES_IN_X), (BY_ALPHA, _SLOPES_IN_ALPHA)):
            through_bridge = (
                by_shape * rows[first + SHAPE, pair] + by_rate * rows[first + MEAN, pair]
            )
            out[row, pair] = rows[first + LOG_TRANSITION, pair] + through_bridge
    return largest


@compiled
def _remainder(x: float) -> tuple[float, float]:
    """``lgamma(x)`` less Stirling's formula, and the derivative of that."""
    value = derivative = 0.0
    while x < _SERIES_FROM:
        step = math.log(1 + 1 / x)
        value += (x + 0.5) * step - 1
        derivative += step - (x + 0.5) / (x * (x + 1))
        x += 1
    inverse = 1 / x
    square = inverse * inverse
    value += inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))
    return value, derivative - square * (1 / 12 - square * (1 / 120 - square * (1 / 252)))


@compiled
def _lift(joins: Ints, node: int, factors: Floats, partial: Floats, messages: Floats) -> float:
    """Fill in a node's partial and message from its children's messages; return the log scale."""
    n_rates = len(partial)
    n_leaves = len(messages) - len(joins)
    join = node - n_leaves
    total = 0.0
    for rate in range(n_rates):
        partial[rate] = 1.0
        if join >= 0:
            partial[rate] = messages[joins[join, 0], rate] * messages[joins[join, 1], rate]
        total += partial[rate]
    for rate in range(n_rates):
        partial[rate] /= total
    for rate in range(n_rates):
        messages[node, rate] = dot(at(factors, rate * n_rates), at(partial, 0), n_rates)
    return math.log(total)


@entry_point
def prune_path(weights: Floats, joins: Ints, path: Path) -> float:
    """Fill in ``partials`` and ``messages``, and return the log of the marginal likelihood."""
    total = 0.0
    for node in range(len(path.factors)):
        total += path.log_scales[node]
        total += _lift(joins, node, path.factors[node], path.partials[node], path.messages)
    return total + math.log(dot(at(weights, 0), at(path.partials[-1], 0), len(weights)))


@entry_point
def posterior_means(
    table: ProcessTable, tree: Branches, path: Path, above: Floats, out: Floats
) -> None:
    """After ``prune_path``, add the posterior mean of each row of ``pairs`` to ``out``.

    ``out`` is rows × nodes, and ``above``, (nodes + 1) × rates, is for the pass down. The row by
    log α takes in the change of the chain's weights too.
    """
    n_rates = len(table.weights)
    root = len(tree.spans) - 1
    n_leaves = root + 1 - len(tree.joins)
    below = above[root + 1]
    for rate in range(n_rates):
        above[root, rate] = table.weights[rate]
    for node in range(root, -1, -1):
        outside, partial, factors = above[node], path.partials[node], path.factors[node]
        total = dot(at(outside, 0), at(path.messages[node], 0), n_rates)
        for b in range(n_rates):
            below[b] = 0.0
        for a in range(n_rates):
            outside[a] /= total
            for b in range(n_rates):
                below[b] += outside[a] * factors[a, b]
        for b in range(n_rates if tree.spans[node] > 0 or node == root else 0):
            out[BY_ALPHA, node] += below[b] * partial[b] * table.log_weights_by_alpha[b]
        pairs = path.pairs[node]
        pair = 0
        length, by_x, by_alpha = 0.0, 0.0, 0.0
        for a in range(n_rates if tree.spans[node] > 0 else 0):
            for b in range(a + 1):
                share = outside[a] * factors[a, b] * partial[b]
                share += outside[b] * factors[b, a] * partial[a] if b < a else 0.0
                length += share * pairs[LENGTH, pair]
                by_x += share * pairs[BY_X, pair]
                by_alpha += share * pairs[BY_ALPHA, pair]
                pair += 1
        out[LENGTH, node], out[BY_X, node] = length, by_x
        out[BY_ALPHA, node] += by_alpha
        n_children = 2 * (node >= n_leaves)
        for side in range(n_children):
            child = tree.joins[node - n_leaves, side]
            sibling = tree.joins[node - n_leaves, 1 - side]
            for rate in range(n_rates):
                above[child, rate] = below[rate] * path.messages[sibling, rate]


@entry_point
def draw_rates(weights: Floats, joins: Ints, path: Path, uniforms: Floats, out: Ints) -> None:
    """After ``prune_path``, draw the nodes' rates into ``out[0]``, and their pairs into ``out[1]``.

    Each of those is nodes × draws, like ``uniforms``.
    """
    n_rates = len(weights)
    root = len(path.factors) - 1
    for join in range(len(joins), -1, -1):  # the first round is for the root alone
        parent = root + 1 - len(joins) + join
        for side in range(2 if parent <= root else 1):
            node = joins[join, side] if parent <= root else root
            partial = path.partials[node]
            for draw in range(uniforms.shape[1]):
                a = out[0, parent, draw] if parent <= root else 0
                chances = path.factors[node, a] if parent <= root else weights
                left = uniforms[node, draw] * dot(at(chances, 0), at(partial, 0), n_rates)
                b = 0
                while b < n_rates - 1 and (left := left - chances[b] * partial[b]) >= 0:
                    b += 1
                out[0, node, draw] = b
                out[1, node, draw] = max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


@entry_point
def prune_with_factors(
    weights: Floats,
    joins: Ints,
    path: Path,
    others: Floats,
    chosen: Bools,
    spare: Floats,
    out: Floats,
) -> None:
    """After ``prune_path``, fill ``out`` with the gains if ``chosen`` branches use ``others``.

    ``chosen`` is sets × nodes, the factors ``others`` scales × nodes × rates × rates, and ``out``
    sets × scales. The factors' own ``log_scales`` are left out. Only the nodes from those branches
    up are pruned again. ``spare`` is (nodes + 1) × (rates + 2).
    """
    n_rates, n_nodes = len(weights), len(path.factors)
    n_leaves = n_nodes - len(joins)
    root = n_nodes - 1
    messages = path.messages
    partial = spare[n_nodes, :n_rates]
    log_scales = spare[:n_nodes, n_rates]
    stale = spare[:n_nodes, n_rates + 1]  # above 0 where a node must be pruned again
    for node in range(n_nodes):
        log_scales[node] = _lift(joins, node, path.factors[node], partial, messages)
        for rate in range(n_rates):
            spare[node, rate] = messages[node, rate]
    before = math.log(dot(at(weights, 0), at(partial, 0), n_rates))
    for which in range(len(chosen)):
        for node in range(n_nodes):
            stale[node] = chosen[which, node] or node == root
            if node >= n_leaves:
                stale[node] += stale[joins[node - n_leaves, 0]] + stale[joins[node - n_leaves, 1]]
        for scale in range(len(others)):
            total = -before
            for node in range(n_nodes):
                if stale[node]:
                    factors = others[scale, node] if chosen[which, node] else path.factors[node]
                    total += _lift(joins, node, factors, partial, messages) - log_scales[node]
            out[which, scale] = total + math.log(dot(at(weights, 0), at(partial, 0), n_rates))
        for node in range(n_nodes):
            for rate in range(n_rates if stale[node] else 0):
                messages[node, rate] = spare[node, rate]
