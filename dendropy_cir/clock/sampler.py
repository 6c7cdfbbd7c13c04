"""Run one segment of one chain with mici's no-U-turn sampler, and adapt the sampler's metric."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dendropy_cir.clock.posterior import Posterior
from dendropy_cir.clock.surrogate import Expansion
from dendropy_cir.common.types import Floats
from dendropy_cir.parallel.blas import one_blas_thread

_ACCEPTANCE = 0.8
_MOST_DOUBLINGS = 9
_WIDEST = 1.5  # in a coordinate, for the first metric


class Metric(NamedTuple):
    """A linear map from the sampler's coordinates to a position, which acts as a mass matrix.

    It is dense for the clock's values and the ages, and diagonal for the rest.
    """

    mixing: Floats
    scales: Floats

    def position(self, point: Floats) -> Floats:
        """The position at a point in the sampler's coordinates."""
        position, count = point * self.scales, len(self.mixing)
        position[:count] = self.mixing @ position[:count]
        return position

    def force(self, gradient: Floats) -> Floats:
        """Convert a gradient by the position, which is overwritten, to one by the point."""
        gradient[: len(self.mixing)] = gradient[: len(self.mixing)] @ self.mixing
        return gradient * self.scales

    def point(self, position: Floats) -> Floats:
        """The point in the sampler's coordinates at a position."""
        count = len(self.mixing)
        return (
            np.append(np.linalg.solve(self.mixing, position[:count]), position[count:])
            / self.scales
        )


class Segment(NamedTuple):
    """A job of consecutive draws from one chain.

    Without a ``step`` size it tunes one, and with one it gives its draws importance weights.
    """

    posterior: Posterior
    metric: Metric
    start: Floats
    n_draws: int
    seed: tuple[int, ...]
    step: float | None = None
    expansion: Expansion | None = None


class Draws(NamedTuple):
    """A segment's positions and log importance weights, its step size, and its divergences."""

    positions: Floats
    log_weights: Floats
    step: float
    n_divergent: int


def run_segment(job: Segment) -> Draws:
    """Draw one segment of a chain with the no-U-turn sampler."""
    import mici  # slow to import

    posterior, metric, rng = job.posterior, job.metric, np.random.default_rng(job.seed)

    def force(point: Floats) -> tuple[Floats, float]:
        value, gradient = posterior(metric.position(point))
        return -metric.force(gradient), -value

    system = mici.systems.EuclideanMetricSystem(lambda x: force(x)[1], grad_neg_log_dens=force)
    integrator = mici.integrators.LeapfrogIntegrator(system, job.step)
    move = mici.transitions.MultinomialDynamicIntegrationTransition(
        system, integrator, max_tree_depth=_MOST_DOUBLINGS
    )
    adapter = mici.adapters.DualAveragingStepSizeAdapter(_ACCEPTANCE)
    positions, log_weights = np.empty((job.n_draws, posterior.size)), np.zeros(job.n_draws)
    n_divergent = 0
    with one_blas_thread(), np.errstate(all="ignore"):
        momentum = rng.standard_normal(posterior.size)
        state = mici.states.ChainState(pos=metric.point(job.start), mom=momentum, dir=1)
        tuning = None if job.step else adapter.initialize(state, move)
        for index in range(job.n_draws):
            state.mom = rng.standard_normal(posterior.size)
            state, found = move.sample(state, rng)
            positions[index] = metric.position(state.pos)
            n_divergent += found["diverging"]
            if tuning:
                adapter.update(tuning, state, found, move)
                continue
            log_weights[index] = posterior.log_correction(positions[index])
            if job.expansion:
                drawn = posterior.state(positions[index])
                log_weights[index] += job.expansion.log_weight(drawn.lengths, drawn.residuals)
        if tuning:
            adapter.finalize(tuning, state, move, rng)
    return Draws(positions, log_weights, integrator.step_size, n_divergent)


def first_metric(posterior: Posterior, start: Floats) -> tuple[Floats, Metric]:
    """Find a position near the posterior mode, and a metric from the curvature there."""

    from scipy.optimize import minimize  # slow to import

    def cost(position: Floats) -> tuple[float, Floats]:
        value, gradient = posterior(position)
        return min(-value, 1e300), -gradient

    mode = minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 400}).x
    count, step = posterior.n_dense, 0.02
    rows = [
        (posterior(mode - offset)[1] - posterior(mode + offset)[1])[:count] / (2 * step)
        for offset in step * np.eye(count, posterior.size)
    ]
    curvatures, axes = np.linalg.eigh((np.array(rows) + np.transpose(rows)) / 2)
    mixing = axes / np.sqrt(np.maximum(abs(curvatures), _WIDEST**-2))
    return mode, Metric(mixing, np.ones(posterior.size))


def scattered(posterior: Posterior, mode: Floats, metric: Metric, seed: Sequence[int]) -> Floats:
    """An overdispersed start for a chain: if it can be, further from the mode than a draw."""
    away = metric.position(np.random.default_rng(seed).standard_normal(posterior.size))
    floor, reach = posterior(mode)[0] - 10 * posterior.size, 1.5
    while reach > 1e-6 and not posterior(mode + reach * away)[0] > floor:
        reach /= 2
    return np.asarray(mode + reach * away)


def learnt_metric(posterior: Posterior, old: Metric, positions: Floats) -> Metric:
    """Estimate a metric from warm-up draws: that in which they and their gradients spread alike.

    Few draws are enough for that.
    """
    count = len(old.mixing)
    points = np.hstack(
        [np.linalg.solve(old.mixing, positions[:, :count].T).T, positions[:, count:]]
    )
    points /= old.scales
    forces = np.array([old.force(posterior(position)[1]) for position in positions])
    scales = ((points.var(axis=0) + 1e-6) / (forces.var(axis=0) + 1e-6)) ** 0.25
    spreads = []
    for each in ((points / scales)[:, :count], (forces * scales)[:, :count]):
        spread = np.cov(each.T)
        spreads.append(spread + np.diag(spread.diagonal() + 1e-6) * count / len(each) / 4)
    half, inverse_half = _power(spreads[1], 0.5), _power(spreads[1], -0.5)
    covariance = inverse_half @ _power(half @ spreads[0] @ half, 0.5) @ inverse_half
    scales *= old.scales
    mixing = (old.mixing * scales[:count]) @ _power(covariance, 0.5)
    scales[:count] = 1
    return Metric(mixing, scales) if math.isfinite(mixing.sum() + scales.sum()) else old


def _power(matrix: Floats, exponent: float) -> Floats:
    sizes, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.maximum(sizes, 1e-12) ** exponent) @ axes.T)
