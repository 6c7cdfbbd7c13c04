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
_FARTHEST_FALL = 10  # in log density for each coordinate, from a centre to a chain's start
_OVERDISPERSION = 1.5  # of the chains' starts, over the spread of a draw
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
    rng = np.random.default_rng(job.seed)
    position = job.start.copy()
    rows = np.zeros((N_TRAJECTORY_ROWS, len(position)))
    for _ in range(job.n_draws):
        momentum = rng.standard_normal(len(position))
        uniforms = rng.random(N_UNIFORMS)
        step = steps[-1] * (1 + _JITTER * (2 * uniforms[0] - 1))
        accepted, n_gradients, diverged = transition(
            position,
            job.posterior.target,
            job.metric,
            step,
            job.doublings,
            momentum,
            uniforms,
            rows,
        )
        if job.jumps:
            try_jumps(job.posterior, job.jumps, position, rng)
        yield position, accepted, n_gradients, diverged


def warm_up(job: Segment) -> WarmUp:
    """Draw a segment while the step is tuned, by stochastic approximation of its log."""
    posterior = job.posterior
    steps = [job.step]
    pairs, states = [], []
    n_near = 0.0  # of the draws whose step was not far off; only they slow the tuning down
    for index, (position, accepted, _, _) in enumerate(_transitions(job, steps)):
        if 0.05 < accepted < 0.99:
            n_near += 1
        steps.append(steps[-1] * math.exp((accepted - _ACCEPTANCE) * 2 / (1 + n_near) ** 0.6))
        if index >= job.n_draws // 4:
            _, gradient = posterior(position)
            pairs.append([position.copy(), gradient])
            states.append(posterior.state(position))
    table = np.swapaxes(pairs, 0, 1)  # positions and gradients × draws × coordinates
    return WarmUp(
        end=position,
        step=np.exp(np.log(steps[len(steps) // 2 :]).mean()),
        dense=table[:, :, : posterior.n_dense],
        moments=np.array([table.mean(axis=1), (table**2).mean(axis=1)]),
        ages=np.array([state.ages for state in states]),
        log_lengths=np.array([state.log_lengths for state in states]),
    )


def draw(job: Segment) -> Draws:
    """Draw a segment with a fixed step."""
    n_gradients = n_divergent = 0
    rows, kept = [], []
    rates = np.zeros(job.posterior.clock.groups.shape)
    thinning = max(_THINNING, job.n_draws // _MOST_KEPT)
    for index, (position, _, n_steps, diverged) in enumerate(_transitions(job, [job.step])):
        state = job.posterior.state(position)
        if index % thinning == 0:
            kept.append((state.ages, position.astype(np.float32), state.log_lengths))
        rows.append(np.concatenate([state.ages, state.values, state.rates.mean(axis=0)]))
        n_gradients += n_steps
        n_divergent += diverged
        rates += state.rates
    kept_ages, positions, log_lengths = map(np.array, zip(*kept, strict=True))
    return Draws(
        end=position,
        n_gradients=n_gradients,
        n_divergent=n_divergent,
        table=np.array(rows),
        locus_rates=rates,
        kept_ages=kept_ages,
        positions=positions,
        log_lengths=log_lengths,
    )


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
    n_dense = posterior.n_dense
    step = 0.02  # of the central differences
    rows = [
        (posterior(mode - offset)[1] - posterior(mode + offset)[1])[:n_dense] / (2 * step)
        for offset in step * np.eye(n_dense, posterior.size)
    ]
    curvatures, axes = np.linalg.eigh((np.array(rows) + np.transpose(rows)) / 2)
    mixing = np.ascontiguousarray(axes / np.sqrt(np.maximum(abs(curvatures), _WIDEST**-2)))
    scales = (np.arange(posterior.size) >= n_dense).astype(float)
    return mode, Metric(mixing, scales)


def scattered(posterior: Posterior, mode: Floats, metric: Metric, seed: Sequence[int]) -> Floats:
    """An overdispersed start for a chain: if it can be, further from the mode than a draw."""
    normal = np.random.default_rng(seed).standard_normal(posterior.size)
    n_dense = len(metric.mixing)
    away = normal * metric.scales
    away[:n_dense] = metric.mixing @ normal[:n_dense]
    return _within_reach(posterior, mode, _OVERDISPERSION * away)


def carried_over(posterior: Posterior, position: Floats) -> Floats:
    """A chain's start under a new approximation, in which its coordinates may mean wild lengths."""
    guesses = np.where(np.arange(posterior.size) < posterior.n_dense, position, 0)
    return _within_reach(posterior, guesses, position - guesses)


def _within_reach(posterior: Posterior, centre: Floats, away: Floats) -> Floats:
    """The end of a move from ``centre``, halved until the density there is not far too low."""
    floor = posterior(centre)[0] - _FARTHEST_FALL * posterior.size
    reach = 1.0
    while reach > 1e-6 and not posterior(centre + reach * away)[0] > floor:
        reach /= 2
    return np.asarray(centre + reach * away)


def learnt_metric(old: Metric, segments: Sequence[WarmUp]) -> Metric:
    """Estimate a metric from warm-up draws: that in which they and their gradients spread alike.

    Few draws are enough for that.
    """
    n_dense = len(old.mixing)
    means, squares = np.mean([segment.moments for segment in segments], axis=0)
    position_variances, gradient_variances = np.maximum(squares - means**2, 0) + 1e-6
    scales = (position_variances / gradient_variances) ** 0.25
    scales[:n_dense] = 0
    positions, gradients = np.concatenate([segment.dense for segment in segments], axis=1)
    points = np.linalg.solve(old.mixing, positions.T).T
    forces = gradients @ old.mixing
    units = ((points.var(axis=0) + 1e-6) / (forces.var(axis=0) + 1e-6)) ** 0.25
    spreads = []
    for draws in (points / units, forces * units):
        spread = np.cov(draws.T)
        spreads.append(spread + np.diag(spread.diagonal() + 1e-6) * n_dense / len(draws) / 4)
    point_spread, force_spread = spreads
    half, inverse_half = _power(force_spread, 0.5), _power(force_spread, -0.5)
    covariance = inverse_half @ _power(half @ point_spread @ half, 0.5) @ inverse_half
    mixing = np.ascontiguousarray((old.mixing * units) @ _power(covariance, 0.5))
    return Metric(mixing, scales) if math.isfinite(mixing.sum() + scales.sum()) else old


def _power(matrix: Floats, exponent: float) -> Floats:
    eigenvalues, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.maximum(eigenvalues, 1e-12) ** exponent) @ axes.T)
