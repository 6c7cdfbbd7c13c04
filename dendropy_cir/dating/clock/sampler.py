"""Run one segment of one chain, and adapt the sampler's step and metric."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.dating.clock.jumps import Jump, try_jumps
from dendropy_cir.dating.clock.nuts import N_TRAJECTORY_ROWS, N_UNIFORMS, Metric, transition
from dendropy_cir.dating.clock.posterior import Posterior

_ACCEPTANCE = 0.8
_JITTER = 0.2  # of the step, so that no orbit closes on itself every time
_WIDEST = 1.5  # in a coordinate, for the first metric
_MOST_FALL = 3.0  # in the log of alpha, on the way to the first mode
_THINNING, _MOST_KEPT = 4, 50  # of the draws of a segment whose lengths are kept


class Segment(NamedTuple):
    """A job of consecutive draws from one chain."""

    posterior: Posterior
    metric: Metric
    step: float
    doublings: int  # at most, of a trajectory
    n_draws: int
    start: Floats
    seed: tuple[int, ...]
    jumps: tuple[Jump, ...] = ()


class WarmUp(NamedTuple):
    """What a segment of warm-up found, in its last three quarters."""

    end: Floats
    step: Floats
    dense: Floats  # positions and gradients × draws × the metric's dense coordinates
    moments: Floats  # means and mean squares × positions and gradients × all coordinates
    ages: Floats
    log_lengths: Floats


class Draws(NamedTuple):
    """A segment's draws."""

    end: Floats
    n_gradients: int
    n_divergent: int
    table: Floats  # draws × the ages, the clock's values, and the branches' mean rates over loci
    locus_rates: Floats  # summed over the draws
    kept_ages: Floats  # of some of the draws
    positions: Floats  # of the same, in single precision
    log_lengths: Floats  # of the same


def _transitions(job: Segment, steps: list[float]) -> Iterator[tuple[Floats, float, int, bool]]:
    """Yield each position, in one array, with its ``transition``'s report.

    Each uses the last of ``steps``, to which the caller may add.
    """
    rng, position = np.random.default_rng(job.seed), job.start.copy()
    rows = np.zeros((N_TRAJECTORY_ROWS, len(position)))
    for _ in range(job.n_draws):
        momentum, uniforms = rng.standard_normal(len(position)), rng.random(N_UNIFORMS)
        step = steps[-1] * (1 + _JITTER * (2 * uniforms[0] - 1))
        settings = job.posterior.target, job.metric, step, job.doublings
        accepted, n_gradients, diverged = transition(position, *settings, momentum, uniforms, rows)
        if job.jumps:
            try_jumps(job.posterior, job.jumps, position, rng)
        yield position, accepted, n_gradients, diverged


def warm_up(job: Segment) -> WarmUp:
    """Draw a segment while the step is tuned, by stochastic approximation of its log."""
    posterior, steps, pairs, states, gain = job.posterior, [job.step], [], [], 0.0
    for index, (position, accepted, _, _) in enumerate(_transitions(job, steps)):
        gain += 0.05 < accepted < 0.99  # a step that is far off keeps changing fast
        steps.append(steps[-1] * math.exp((accepted - _ACCEPTANCE) * 2 / (1 + gain) ** 0.6))
        if index >= job.n_draws // 4:
            pairs.append([position.copy(), posterior(position)[1]])
            states.append(posterior.state(position))
    table, step = np.swapaxes(pairs, 0, 1), np.exp(np.log(steps[len(steps) // 2 :]).mean())
    moments = np.array([table.mean(axis=1), (table**2).mean(axis=1)])
    ages, _, _, logs = map(np.array, zip(*states, strict=True))
    return WarmUp(position, step, table[:, :, : posterior.n_dense], moments, ages, logs)


def draw(job: Segment) -> Draws:
    """Draw a segment with a fixed step."""
    n_gradients, n_divergent, rows, kept = 0, 0, [], []
    rates = np.zeros(job.posterior.clock.groups.shape)
    for index, (position, _, n_steps, diverged) in enumerate(_transitions(job, [job.step])):
        state = job.posterior.state(position)
        if index % max(_THINNING, job.n_draws // _MOST_KEPT) == 0:
            kept.append((state.ages, position.astype(np.float32), state.log_lengths))
        rows.append(np.concatenate([state.ages, state.values, state.rates.mean(axis=0)]))
        n_gradients, n_divergent = n_gradients + n_steps, n_divergent + diverged
        rates += state.rates
    thinned = map(np.array, zip(*kept, strict=True))
    return Draws(position, n_gradients, n_divergent, np.array(rows), rates, *thinned)


def first_metric(posterior: Posterior, start: Floats) -> tuple[Floats, Metric]:
    """Find a position near the posterior mode, and a metric from the curvature there."""
    from scipy.optimize import Bounds, minimize  # slow to import

    def cost(position: Floats) -> tuple[float, Floats]:
        value, gradient = posterior(position)
        return min(-value, 1e300), -gradient

    # As alpha nears 0 the density has narrow peaks of no mass, from which no chain returns.
    lowest = np.full(posterior.size, -np.inf)
    lowest[posterior.alpha_coordinates] = start[posterior.alpha_coordinates] - _MOST_FALL
    settings = {"method": "L-BFGS-B", "bounds": Bounds(lowest), "options": {"maxiter": 400}}
    mode = minimize(cost, start, jac=True, **settings).x
    count, step = posterior.n_dense, 0.02
    rows = [
        (posterior(mode - offset)[1] - posterior(mode + offset)[1])[:count] / (2 * step)
        for offset in step * np.eye(count, posterior.size)
    ]
    curvatures, axes = np.linalg.eigh((np.array(rows) + np.transpose(rows)) / 2)
    mixing = np.ascontiguousarray(axes / np.sqrt(np.maximum(abs(curvatures), _WIDEST**-2)))
    return mode, Metric(mixing, (np.arange(posterior.size) >= count).astype(float))


def scattered(posterior: Posterior, mode: Floats, metric: Metric, seed: Sequence[int]) -> Floats:
    """An overdispersed start for a chain: if it can be, further from the mode than a draw."""
    normal = np.random.default_rng(seed).standard_normal(posterior.size)
    away, count = normal * metric.scales, len(metric.mixing)
    away[:count] = metric.mixing @ normal[:count]
    return _within_reach(posterior, mode, 1.5 * away)


def carried_over(posterior: Posterior, position: Floats) -> Floats:
    """A chain's start under a new approximation, in which its coordinates may mean wild lengths."""
    guesses = np.where(np.arange(posterior.size) < posterior.n_dense, position, 0)
    return _within_reach(posterior, guesses, position - guesses)


def _within_reach(posterior: Posterior, centre: Floats, away: Floats) -> Floats:
    """The end of a move from ``centre``, halved until the density there is not far too low."""
    floor, reach = posterior(centre)[0] - 10 * posterior.size, 1.0
    while reach > 1e-6 and not posterior(centre + reach * away)[0] > floor:
        reach /= 2
    return np.asarray(centre + reach * away)


def learnt_metric(old: Metric, found: Sequence[WarmUp]) -> Metric:
    """Estimate a metric from warm-up draws: that in which they and their gradients spread alike.

    Few draws are enough for that.
    """
    count, (means, squares) = len(old.mixing), np.mean([each.moments for each in found], axis=0)
    variances = np.maximum(squares - means**2, 0) + 1e-6
    scales = (variances[0] / variances[1]) ** 0.25
    scales[:count] = 0
    positions, gradients = np.concatenate([each.dense for each in found], axis=1)
    points, forces = np.linalg.solve(old.mixing, positions.T).T, gradients @ old.mixing
    units = ((points.var(axis=0) + 1e-6) / (forces.var(axis=0) + 1e-6)) ** 0.25
    spreads = []
    for each in (points / units, forces * units):
        spread = np.cov(each.T)
        spreads.append(spread + np.diag(spread.diagonal() + 1e-6) * count / len(each) / 4)
    half, inverse_half = _power(spreads[1], 0.5), _power(spreads[1], -0.5)
    covariance = inverse_half @ _power(half @ spreads[0] @ half, 0.5) @ inverse_half
    mixing = np.ascontiguousarray((old.mixing * units) @ _power(covariance, 0.5))
    return Metric(mixing, scales) if math.isfinite(mixing.sum() + scales.sum()) else old


def _power(matrix: Floats, exponent: float) -> Floats:
    sizes, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.maximum(sizes, 1e-12) ** exponent) @ axes.T)
