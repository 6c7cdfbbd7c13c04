"""An approximate likelihood of the branch lengths, whose cost does not depend on the sites.

It is Gaussian in a power of each length, the one that leaves that branch's likelihood no skew. It
is made at the posterior, from two true gradients a branch, and then tilted until the true gradient
and its own agree on average over the draws. The substitution model's values are not held, but
follow the lengths to their best.
"""

from collections import defaultdict
from typing import NamedTuple, Self

import numpy as np

from dendropy_cir.clock.locus import Locus
from dendropy_cir.common.types import Floats

_VALUE_STEP = 0.05  # in standard errors
_CLEAR_OF_BOUNDS = 3.0  # likewise
_STIFFENING = 20.0  # times the optimisation's damping, so that a flat value stays near its estimate
_LEAST_CURVATURE = 0.002  # in any direction, as a share of the branches' own
_COMMON_REACH = 3.0  # of the differences in all lengths, in sds that independent ones would give
_MOST_RESCALING = 1.5  # of a branch's curvature, at one time
_SATURATED = 2.0
_LEAST_POWER, _MOST_POWER = 0.02, 0.6


class Surrogate(NamedTuple):
    """The log-likelihood ``slopes · w − w · curvature · w / 2``, where w are the ``moves``."""

    centre: Floats  # the logs of the lengths
    powers: Floats
    slopes: Floats
    curvature: Floats
    values: Floats  # the coordinates of the model's values at the centre
    response: Floats  # of those to the moves
    covariance: Floats  # of those, given the lengths

    def moves(self, log_lengths: Floats) -> Floats:
        """The Box–Cox transform of each length over its centre."""
        return np.asarray(np.expm1(self.powers * (log_lengths - self.centre)) / self.powers)

    def refitted(self, moves: Floats, by_moves: Floats, by_values: Floats) -> Self:
        """Rescale each branch's curvature and tilt, by regressing the ``excesses`` on the moves."""
        middle, own = moves.mean(axis=0), self.curvature.diagonal()
        changes = (by_moves * (middle - moves)).mean(axis=0) / (moves.var(axis=0) * own + 1e-9)
        factors = np.sqrt(np.clip(1 + changes, 1 / _MOST_RESCALING, _MOST_RESCALING))
        curvature = self.curvature * np.outer(factors, factors)
        by_moves = by_moves.mean(axis=0) + (curvature - self.curvature) @ middle
        return self._replace(curvature=curvature).tilted(by_moves, by_values.mean(axis=0))

    def tilted(self, by_moves: Floats, by_values: Floats) -> Self:
        """Shift the slopes and values by the true gradients' excess over the surrogate's."""
        return self._replace(
            slopes=self.slopes + by_moves + by_values @ self.response,
            values=self.values + self.covariance @ by_values,
        )


def _powers(first: Floats, second: Floats, third: Floats) -> Floats:
    """The Box–Cox power that removes the skew, from three derivatives by the log length."""
    curvature = np.maximum(-second, 1e-12)
    root = np.sqrt(np.maximum(9 * curvature**2 - 8 * first * third, 0))
    return np.asarray(np.clip(-2 * third / (3 * curvature + root), _LEAST_POWER, _MOST_POWER))


def rough_surrogate(locus: Locus) -> Surrogate:
    """A first surrogate, to find the posterior: each branch's changes as a Poisson count."""
    # A saturated branch has no upper limit, but the data are sure that it is not short.
    lengths = np.minimum(locus.lengths, _SATURATED)
    sites = (locus.sites_across() + 1) / (1 + 6 * lengths) / (1 + lengths**2)
    added = np.minimum(1 / sites, 0.1)  # one change keeps the centre from a length of 0
    slopes, expected = -sites * added, sites * (lengths + added)
    powers = _powers(slopes, -expected, -expected)
    curvature, values = np.diag(expected + slopes * powers), locus.coordinates.start
    held = np.zeros((len(values), len(lengths))), np.zeros((len(values), len(values)))
    return Surrogate(np.log(lengths + added), powers, slopes, curvature, values, *held)


class Differences(NamedTuple):
    """A job: the true gradients with some branches in turn moved to each side of a centre."""

    locus: Locus
    centre: Floats
    reaches: Floats  # of all branches, in the log
    chosen: range


def gradients_beside(job: Differences) -> tuple[Floats]:
    """Compute the job's gradients, as branches × 2 sides × (log lengths, then values)."""
    position, found = job.locus.coordinates.start, []
    for branch in job.chosen:
        for sign in (-1, 1):
            lengths = np.exp(job.centre)
            lengths[branch] *= np.exp(sign * job.reaches[branch])
            _, by_values, by_lengths = job.locus.sure_gradient(position, lengths)
            found.append(np.append(by_lengths * lengths, by_values))
    return (np.reshape(found, (len(job.chosen), 2, -1)),)


def expanded(locus: Locus, centre: Floats, reaches: Floats, beside: Floats) -> Surrogate:
    """Build the surrogate about ``centre`` by central differences of ``gradients_beside``."""
    count, position, own = len(centre), locus.coordinates.start, np.arange(len(centre))
    _, by_values, slopes = locus.sure_gradient(position, np.exp(centre))
    slopes, (low, high) = slopes * np.exp(centre), beside[own, :, own].T
    powers = _powers(slopes, (high - low) / (2 * reaches), (high - 2 * slopes + low) / reaches**2)
    factors = np.exp(powers * reaches)
    spans = (factors - 1 / factors) / powers
    changes = (beside[:, 1] - beside[:, 0]) / spans[:, None]
    curvature, cross = -(changes[:, :count] + changes[:, :count].T) / 2, changes[:, count:].T
    diagonal = np.maximum((low * factors - high / factors) / spans, abs(slopes) / 4 + 1e-6)
    curvature[own, own], units = diagonal, np.sqrt(np.outer(diagonal, diagonal))
    # On a common factor the branches' curvatures nearly cancel, and their errors do not.
    step = np.median(reaches) / np.sqrt(count) * _COMMON_REACH
    sides = [
        locus.sure_gradient(position, np.exp(centre + side))[2]
        * np.exp(centre + (1 - powers) * side)
        for side in (-step, step)
    ]
    missed, weights = (
        (sides[0] - sides[1]) / (2 * step) - curvature.sum(axis=1),
        diagonal / diagonal.sum(),
    )
    half = np.outer(missed - missed.sum() / 2 * weights, weights)
    curvature += half + half.T
    covariance = _value_covariance(locus, np.exp(centre), by_values)
    sizes, axes = np.linalg.eigh((curvature - cross.T @ covariance @ cross) / units)
    if sizes[0] < min(np.linalg.eigvalsh(curvature / units)[0], 0) - 0.1:
        # The values are not at a clear maximum, so they are held.
        (sizes, axes), covariance = np.linalg.eigh(curvature / units), 0 * covariance
    curvature = (axes * np.maximum(sizes, _LEAST_CURVATURE)) @ axes.T * units
    found = Surrogate(centre, powers, slopes, curvature, position, covariance @ cross, covariance)
    return found.tilted(np.zeros(count), by_values)


class Check(NamedTuple):
    """A job: compare an approximation with the true likelihood at some draws of the log lengths."""

    locus: Locus
    surrogate: Surrogate
    log_lengths: Floats


def excesses(job: Check) -> tuple[Floats]:
    """For each draw, the true log-likelihood less the surrogate's, and that gap's gradient.

    The gradient is with respect to the moves, and then to the model's values.
    """
    own, found = job.surrogate, []
    for logs, moves in zip(job.log_lengths, own.moves(job.log_lengths), strict=True):
        lengths, pulls = np.exp(logs), own.curvature @ moves
        true, by_values, by_lengths = job.locus.sure_gradient(
            own.values + own.response @ moves, lengths
        )
        by_moves = by_lengths * lengths / (1 + own.powers * moves) - own.slopes + pulls
        found.append([true - (own.slopes - pulls / 2) @ moves, *by_moves, *by_values])
    return (np.array(found),)


def _value_covariance(locus: Locus, lengths: Floats, here: Floats) -> Floats:
    """The covariance of the model's values given the lengths; 0 for those near a bound.

    It is from differences of the gradient, which is ``here`` at the start. One difference serves a
    kind of value in all partitions.
    """
    coordinates, position = locus.coordinates, locus.coordinates.start
    free = np.minimum(position - coordinates.lower, coordinates.upper - position) > _CLEAR_OF_BOUNDS
    owners = np.array(
        [(p.partition or "") * (p.name != "speed") for p in coordinates.parameters], dtype=str
    )
    groups = defaultdict(list)
    for index in np.flatnonzero(free).tolist():
        parameter = coordinates.parameters[index]
        groups[parameter.name if owners[index] else "", "" if owners[index] else index].append(
            index
        )
    curvature = np.zeros((len(position), len(position)))
    for group in groups.values():
        moved = position.copy()
        moved[group] += _VALUE_STEP
        change = (here - locus.sure_gradient(moved, lengths)[1]) / _VALUE_STEP
        for index in group:
            curvature[index] = change * (owners == owners[index]) if owners[index] else change
    curvature[np.ix_(owners != "", owners == "")] = curvature[np.ix_(owners == "", owners != "")].T
    block, covariance = np.ix_(free, free), np.zeros_like(curvature)
    sizes, axes = np.linalg.eigh((curvature + curvature.T)[block] / 2)
    stiffened = (axes * abs(sizes)) @ axes.T + np.diag(_STIFFENING * coordinates.damping()[free])
    covariance[block] = np.linalg.inv(stiffened)
    return covariance
