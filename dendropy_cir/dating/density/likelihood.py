"""One locus's approximate log-likelihood and its gradient, compiled.

It is that of a ``Surrogate``. ``known`` and ``rows`` are as in ``branches``.
"""

import math
from typing import NamedTuple

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.dating.density.branches import (
    ANGLE,
    BY_LOG_TOTAL,
    CENTRE,
    CUBE,
    FOURTH,
    LINEAR,
    LOG_TOTAL,
    MIDDLE,
    PER_SPREAD,
    POWER,
    SLOPE,
    SQUARE,
    TURN,
)
from dendropy_cir.likelihood.engine.compiler import entry_point, summing

# The rows of the scratch array, each with one entry more than there are branches. The Gaussian part
# uses them first, and then the local terms reuse the first two.
_MOVED, _RATIOS, _PER_LOG, N_LIKELIHOOD_ROWS = range(4)
_SCORES, _BY_SCORES = range(2)
_SUMMED, _ADDED = range(2)  # the rows of ``Likelihoods.pairs``
MOST_SCORE = 4.0  # at which the scores of the local terms level off


class Likelihoods(NamedTuple):
    """What the loci's approximate likelihoods hold beyond their constants by group."""

    n_seen: Ints  # for each locus, how many groups its data bear on; they come first
    curvatures: Floats  # loci × groups × groups, in single precision to halve the reading
    saturations: Floats
    pairs: Ints  # 2 × the other parts of the sums: the group whose sum it is, and the one added
    weights: Floats  # of those parts
    pair_starts: Ints  # where each locus's start, and where the last's end
    factors: Ints  # three of each local term that has several groups
    coefficients: Floats
    term_starts: Ints


@summing
def log_likelihood(
    likelihoods: Likelihoods, locus: int, known: Floats, rows: Floats, scratch: Floats
) -> float:
    """The log-likelihood at the groups' log totals; its derivatives by them are put in ``rows``."""
    total: float = _gaussian(likelihoods, locus, known, rows, scratch)
    return float(total + _add_local_terms(likelihoods, locus, known, rows, scratch))


@summing
def _gaussian(
    likelihoods: Likelihoods, locus: int, known: Floats, rows: Floats, scratch: Floats
) -> float:
    """Return the Gaussian part of the log-likelihood, and put its derivatives in ``rows``."""
    n_seen, curvature = likelihoods.n_seen[locus], likelihoods.curvatures[locus]
    pairs, weights, starts = likelihoods.pairs, likelihoods.weights, likelihoods.pair_starts
    logs, pulls, total = rows[LOG_TOTAL], rows[BY_LOG_TOTAL], 0.0
    moved, ratios, per_log = scratch[_MOVED], scratch[_RATIOS], scratch[_PER_LOG]
    saturation = likelihoods.saturations[locus]
    for group in range(len(pulls)):
        pulls[group], ratios[group] = 0.0, 1.0  # of its sum to its own length
    for pair in range(starts[locus], starts[locus + 1]):
        group, other = pairs[_SUMMED, pair], pairs[_ADDED, pair]
        ratios[group] += weights[pair] * math.exp(logs[other] - logs[group])
    for group in range(n_seen):
        if saturation:
            angle, turn = arcsine(math.exp(logs[group]), saturation)
            move = (angle - known[ANGLE, group]) / known[TURN, group]
            per_log[group] = turn / known[TURN, group]
        else:
            power, away = known[POWER, group], logs[group] - known[CENTRE, group]
            if ratios[group] != 1:
                away += math.log(ratios[group])
            per_log[group] = math.exp(power * away)
            move = (per_log[group] - 1) / power
        moved[group], row = move, curvature[group]
        pull = row[group] * move
        for other in range(group):  # the matrix is symmetric, so half of it is read
            pull += row[other] * moved[other]
            pulls[other] += row[other] * move
        pulls[group] = pull
    for group in range(n_seen):
        slope, move = known[SLOPE, group], moved[group]
        total += (slope - pulls[group] / 2) * move
        pulls[group] = moved[group] = (slope - pulls[group]) * per_log[group] / ratios[group]
    for pair in range(starts[locus], starts[locus + 1]):
        group, other = pairs[_SUMMED, pair], pairs[_ADDED, pair]
        pulls[other] += moved[group] * weights[pair] * math.exp(logs[other] - logs[group])
    return total


@summing
def _add_local_terms(
    likelihoods: Likelihoods, locus: int, known: Floats, rows: Floats, scratch: Floats
) -> float:
    """The sum of the ``LocalTerms``; its derivatives are added to those in ``rows``."""
    n_seen, factors, total = likelihoods.n_seen[locus], likelihoods.factors, 0.0
    scores, by_scores, per_log = scratch[_SCORES], scratch[_BY_SCORES], scratch[_PER_LOG]
    for group in range(n_seen):
        by_scores[group] = per_log[group] = 0.0
        if known[PER_SPREAD, group]:
            root = math.exp(rows[LOG_TOTAL, group] / 3)
            distance = (root - known[MIDDLE, group]) * known[PER_SPREAD, group]
            kept = 1 / math.sqrt(1 + (distance / MOST_SCORE) ** 2)
            score = scores[group] = distance * kept
            per_log[group] = kept**3 * root * known[PER_SPREAD, group] / 3
            linear, square = known[LINEAR, group], known[SQUARE, group] * score
            cube, fourth = known[CUBE, group] * score**2, known[FOURTH, group] * score**3
            total += score * (linear + square + cube + fourth)
            by_scores[group] = linear + 2 * square + 3 * cube + 4 * fourth
    scores[n_seen], by_scores[n_seen], coefficients = 1.0, 0.0, likelihoods.coefficients
    for term in range(likelihoods.term_starts[locus], likelihoods.term_starts[locus + 1]):
        a, b, c = factors[term, 0], factors[term, 1], factors[term, 2]
        first, second, third = scores[a], scores[b], coefficients[term] * scores[c]
        total += first * second * third
        by_scores[a] += second * third
        by_scores[b] += first * third
        by_scores[c] += first * second * coefficients[term]
    for group in range(n_seen):
        rows[BY_LOG_TOTAL, group] += by_scores[group] * per_log[group]
    return total


@entry_point
def arcsine(length: float, saturation: float) -> tuple[float, float]:
    """The transform of a length by dos Reis and Yang (2011), and its derivative by the log length.

    It is 2 arcsin √p, where p is the share of sites that differ if all changes are equally likely,
    and so tends to the ``saturation``.
    """
    differing = -saturation * math.expm1(-length / saturation)
    by_log = length * math.exp(-length / saturation) / math.sqrt(differing * (1 - differing))
    return 2 * math.asin(math.sqrt(differing)), by_log
