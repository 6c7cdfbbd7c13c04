"""Make a ``Surrogate`` in the middle of some draws, from two true gradients a branch."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.dating.approximation.locus import Locus
from dendropy_cir.dating.approximation.surrogate import Surrogate, skewless_powers
from dendropy_cir.fitting.fitter import FitOptions, Fitter

_CONFOUNDED = 0.5  # a partial correlation, above which two lengths are summed
_REACH = 1.2  # of the differences, in posterior standard deviations
_LEAST_REACH, _MOST_REACH = 1e-3, 1.0  # in the log
_MOST_TAKEN = 0.7  # the share of a length that a difference in any sum may take away
_COMMON_REACH = 3.0  # of the differences in all lengths, in sds that independent ones would give
_LEAST_CURVATURE = 0.002  # in any direction, as a share of the branches' own
_ENOUGH = 0.5  # in log-likelihood, for the model's values at the centre
_VALUE_STEP = 0.05  # in standard errors
_CLEAR_OF_BOUNDS = 3.0  # likewise
_STIFFENING = 20.0  # times the optimisation's damping, so that a flat value stays near its estimate


class Differences(NamedTuple):
    """A job: the true gradients with the ``chosen`` sums in turn moved to each side of a centre."""

    locus: Locus  # at the centre
    sums: Floats
    parts: Floats  # the inverse of that matrix
    centre: Floats
    reaches: Floats  # of all sums, in the log
    chosen: range


class Rows(NamedTuple):
    """One job's rows of a locus's table."""

    table: Floats


def differences_at(locus: Locus, old: Surrogate, log_lengths: Floats) -> Differences:
    """Choose the sums, the centre and the reaches that suit these draws."""
    # In its cube root, a count's likelihood is nearly symmetric.
    middle = np.exp(log_lengths / 3).mean(axis=0) ** 3
    sums = _confounded(old, middle)
    parts = np.asarray(np.linalg.inv(sums), float)
    roots = np.cbrt(np.exp(log_lengths) @ sums.T)
    lengths = np.maximum(parts @ roots.mean(axis=0) ** 3, middle / 2)
    centre = np.log(sums @ lengths)
    spreads = 3 * roots.std(axis=0) / roots.mean(axis=0)
    # The share by which each length moves with the share by which each sum does.
    levers = parts * np.exp(centre) / lengths[:, None]
    upward = np.log1p(_MOST_TAKEN / np.maximum(-levers.min(axis=0), 1e-9))
    downward = -np.log1p(-_MOST_TAKEN / levers.max(axis=0))
    wanted = np.clip(_REACH * spreads, _LEAST_REACH, _MOST_REACH)
    reaches = np.min([wanted, upward, downward], axis=0)
    optimiser = Fitter(locus.problem, FitOptions("fixed")).optimiser.loose(_ENOUGH)
    start = locus.decode(old.values + old.response @ old.moves(np.log(lengths)), lengths)
    moved = replace(locus, point=optimiser.optimise_from(locus.template, *start))
    return Differences(moved, sums, parts, centre, reaches, range(len(centre)))


def _confounded(old: Surrogate, lengths: Floats) -> Floats:
    """The sums that the data know best: the large terms of a Cholesky factor of the curvature.

    A length is added only to a better known one, so the matrix has an inverse.
    """
    curvature = old.curvature_at(lengths)
    units = np.sqrt(curvature.diagonal())
    order = np.argsort(-units)
    block = np.ix_(order, order)
    correlations = curvature / np.outer(units, units) + 1e-8 * np.eye(len(units))  # for rounding
    factor = np.zeros_like(curvature)
    factor[block] = np.linalg.cholesky(correlations[block]).T
    is_kept = (factor > _CONFOUNDED) | np.eye(len(units), dtype=bool)
    sums = factor * is_kept * units / lengths
    return np.asarray(sums / sums.diagonal()[:, None])


def _gradient(job: Differences, logs: Floats) -> Floats:
    """The true gradient at these logs of the sums: by those, and then by the model's values."""
    locus, parts = job.locus, job.parts
    _, by_values, by_lengths = locus.sure_gradient(locus.coordinates.start, parts @ np.exp(logs))
    return np.append(by_lengths @ parts * np.exp(logs), by_values)


def gradients_beside(job: Differences) -> Rows:
    """Compute the job's gradients, as sums × 2 sides × (log sums, then values)."""
    steps = np.diag(job.reaches)[job.chosen]
    sides = [(job.centre - step, job.centre + step) for step in steps]
    return Rows(np.array([[_gradient(job, logs) for logs in pair] for pair in sides]))


def expanded(job: Differences, beside: Floats) -> Surrogate:
    """Build the surrogate by central differences, from ``gradients_beside`` for all the sums."""
    locus, centre, reaches = job.locus, job.centre, job.reaches
    count = len(centre)
    indices = np.arange(count)
    slopes, by_values = np.split(_gradient(job, centre), [count])
    low, high = beside[indices, :, indices].T  # each sum's slope, on each side of its centre
    second = (high - low) / (2 * reaches)
    third = (high - 2 * slopes + low) / reaches**2
    powers = skewless_powers(slopes, second, third)
    factors = np.exp(powers * reaches)
    spans = (factors - 1 / factors) / powers
    changes = (beside[:, 1] - beside[:, 0]) / spans[:, None]
    curvature = -(changes[:, :count] + changes[:, :count].T) / 2
    cross = changes[:, count:].T  # the derivatives by a model's value and a sum
    diagonal = np.maximum((low * factors - high / factors) / spans, abs(slopes) / 4 + 1e-6)
    curvature[indices, indices] = diagonal
    units = np.sqrt(np.outer(diagonal, diagonal))

    # On a common factor the branches' curvatures nearly cancel, and their errors do not.
    step = np.median(reaches) / np.sqrt(count) * _COMMON_REACH
    shorter, longer = (
        _gradient(job, centre + side)[:count] * np.exp(-powers * side) for side in (-step, step)
    )
    missed = (shorter - longer) / (2 * step) - curvature.sum(axis=1)
    weights = diagonal / diagonal.sum()
    half = np.outer(missed - missed.sum() / 2 * weights, weights)
    curvature += half + half.T

    covariance = _value_covariance(locus, job.parts @ np.exp(centre), by_values)
    eigenvalues, axes = np.linalg.eigh((curvature - cross.T @ covariance @ cross) / units)
    if eigenvalues[0] < min(np.linalg.eigvalsh(curvature / units)[0], 0) - 0.1:
        # The values are not at a clear maximum, so they are held.
        eigenvalues, axes = np.linalg.eigh(curvature / units)
        covariance = 0 * covariance
    curvature = (axes * np.maximum(eigenvalues, _LEAST_CURVATURE)) @ axes.T * units
    # One Newton step takes the model's values to their best at the centre.
    values = locus.coordinates.start + covariance @ by_values
    response = covariance @ cross
    slopes = slopes + by_values @ response
    return Surrogate(job.sums, centre, powers, slopes, curvature, values, response, covariance)


def _value_covariance(locus: Locus, lengths: Floats, here: Floats) -> Floats:
    """The covariance of the model's values given the lengths; 0 for those near a bound.

    It is from differences of the gradient, which is ``here`` at the start. One difference serves a
    kind of value in all partitions.
    """
    coordinates = locus.coordinates
    position = coordinates.start
    free = np.minimum(position - coordinates.lower, coordinates.upper - position) > _CLEAR_OF_BOUNDS
    # The partition that each value belongs to; "" for a speed, or for a value that all share.
    owners = np.array(
        ["" if p.name == "speed" else (p.partition or "") for p in coordinates.parameters],
        dtype=str,
    )
    groups: dict[str | int, list[int]] = defaultdict(list)  # the values that are moved together
    for index in np.flatnonzero(free).tolist():
        key: str | int = coordinates.parameters[index].name if owners[index] else index
        groups[key].append(index)
    curvature = np.zeros((len(position), len(position)))
    for group in groups.values():
        moved = position.copy()
        moved[group] += _VALUE_STEP
        _, by_values, _ = locus.sure_gradient(moved, lengths)
        change = (here - by_values) / _VALUE_STEP
        for index in group:
            curvature[index] = change * (owners == owners[index]) if owners[index] else change
    is_shared = owners == ""
    curvature[np.ix_(~is_shared, is_shared)] = curvature[np.ix_(is_shared, ~is_shared)].T
    block = np.ix_(free, free)
    eigenvalues, axes = np.linalg.eigh((curvature + curvature.T)[block] / 2)
    stiffened = (axes * abs(eigenvalues)) @ axes.T + np.diag(
        _STIFFENING * coordinates.damping()[free]
    )
    covariance = np.zeros_like(curvature)
    covariance[block] = np.linalg.inv(stiffened)
    return covariance
