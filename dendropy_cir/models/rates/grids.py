"""The CIR diffusion as a finite rate chain: a spectral one, and a plain one that stays positive.

Both discretise equation 7 of Lepage et al. The method is ours: they suggest Monte Carlo for whole
trees (section 6).
"""

import math
from dataclasses import astuple, dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from dendropy_cir.common.types import Floats
from dendropy_cir.models.rates.chain import Diffusion, RateChain, trusted_chain

# A birth–death chain from rate 0 has a pole to integrate below this α, with more points a cell.
_POLE_BELOW_ALPHA = 2
_POINTS_WITH_A_POLE = 24


@dataclass(frozen=True)
class Grid:
    """How finely a spectral chain follows the diffusion."""

    n_rates: int
    tail: float  # stationary probability cut from each end
    knee: float  # rates are spaced linearly below this and logarithmically above


def spectral_chains(
    numbers: Floats, grids: tuple[Grid, ...], moving: bool
) -> tuple[Floats, Floats, Floats | None]:
    """The rates, weights and generators for rows of α, b and ν, on grids of one size.

    It is Galerkin's method on polynomials in ``z = log(1 + r / knee)``, collocated at Gauss nodes.
    The generator has negative entries off its diagonal, so this is no Markov chain, and a pattern
    that it does not resolve can come out at any value.
    """
    alpha, b, nu = numbers.T
    rates, weights, drift = unit_chains(tuple(alpha.tolist()), grids)
    if not moving:
        return rates, weights, None
    jumps = weights[:, None] - np.eye(grids[0].n_rates)
    return rates, weights, b[:, None, None] * drift + nu[:, None, None] * jumps


def chain_on(grid: Grid, distribution: Diffusion) -> RateChain:
    """The spectral chain of a diffusion, with its jumps."""
    numbers = np.array([astuple(distribution)])
    rates, weights, generators = spectral_chains(numbers, (grid,), distribution.moves)
    return trusted_chain(rates[0], weights[0], None if generators is None else generators[0])


@lru_cache(maxsize=128)
def unit_chains(
    alphas: tuple[float, ...], grids: tuple[Grid, ...]
) -> tuple[Floats, Floats, Floats]:
    """The rates, weights and generators at b = 1 of spectral chains with one number of rates."""
    alpha = np.array(alphas)[:, None]
    count = grids[0].n_rates
    tail, knee = np.array([(grid.tail, grid.knee) for grid in grids]).T[..., None]
    low = np.log1p(special.gammaincinv(alpha, tail) / alpha / knee)
    high = np.log1p(special.gammainccinv(alpha, tail) / alpha / knee)
    points, rates, masses = _fine_rule(alpha, low, high, knee, 1 / (2 * count + 16))

    # The Gauss nodes are the eigenvalues of the polynomials' Jacobi matrix.
    centres, steps, derivatives = _orthonormal_polynomials(points, masses, count)
    jacobi = centres.T[..., None] * np.eye(count) + steps.T[..., None] * np.eye(count, k=-1)
    nodes = np.linalg.eigvalsh(jacobi)
    # The recurrence keeps tiny weights to full relative accuracy; eigenvectors would not.
    values = np.zeros((count + 1, len(alphas), count))
    values[0] = 1
    for k in range(count - 1):
        current, previous = values[k], values[k - 1]  # at k = 0, the last row's zeros
        values[k + 1] = (nodes - centres[k, :, None]) * current - steps[k, :, None] * previous
        values[k + 1] /= steps[k + 1, :, None]
    values = values[:count].transpose(1, 0, 2)
    weights = 1 / np.square(values).sum(axis=1)

    derivatives *= np.sqrt(rates / alpha) / ((knee + rates) * (high - low))
    derivatives = derivatives.transpose(1, 0, 2)
    stiffness = values.mT @ (derivatives @ derivatives.mT) @ values
    node_rates = knee * np.expm1(low + (high - low) * nodes)
    generators = -stiffness * weights[:, None]
    return node_rates, weights, generators


def _fine_rule(
    alpha: Floats, low: Floats, high: Floats, knee: Floats, step: float
) -> tuple[Floats, Floats, Floats]:
    """A tanh-sinh rule for each gamma density on z from low to high: nodes, rates and masses.

    It is taken in logs, so it absorbs the density's pole at zero for any alpha.
    """
    reach = math.asinh(14 / min(alpha.min(), 1))
    ticks = step * np.arange(-math.ceil(reach / step), math.ceil(3.2 / step))
    stretched = np.pi * np.sinh(ticks)
    log_points = special.log_expit(stretched)
    log_low = np.log(low, np.full(low.shape, -np.inf), where=low > 0)
    log_z = np.logaddexp(log_points + np.log(high - low), log_low)
    z = np.exp(log_z)
    rates = knee * np.expm1(z)
    log_rates = np.where(z > 1e-20, np.log(np.maximum(rates, 1e-300)), np.log(knee) + log_z)
    log_masses = (alpha - 1) * log_rates - alpha * (rates - 1) + z
    log_masses += 2 * log_points - stretched + np.log(np.cosh(ticks))
    masses = np.exp(log_masses - log_masses.max(axis=1, keepdims=True))
    return np.exp(log_points), rates, masses / masses.sum(axis=1, keepdims=True)


def _orthonormal_polynomials(
    points: Floats, masses: Floats, count: int
) -> tuple[Floats, Floats, Floats]:
    """Stieltjes' recurrence: its coefficients, and each polynomial's derivative times √mass."""
    centres = np.zeros((count, len(masses)))
    steps = np.zeros((count + 1, len(masses)))
    table = np.zeros((count + 2, 2, *masses.shape))  # value and derivative; the last stays zero
    table[0, 0] = np.sqrt(masses)
    for k in range(count):
        current, following = table[k], table[k + 1]
        centres[k] = np.square(current[0]) @ points
        np.multiply(points - centres[k, :, None], current, out=following)
        following -= steps[k, :, None] * table[k - 1]
        following[1] += current[0]
        steps[k + 1] = np.sqrt(np.vecdot(following[0], following[0]))
        following /= steps[k + 1, :, None]
    return centres, steps[:count], table[:count, 1]


def birth_death_chain(
    alpha: float, b: float, n_cells: int, low: float, high: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """The diffusion as a chain that moves between neighbouring cells, from ``low`` to ``high``.

    The cells are finite volumes, even in sqrt(r), so the chain is second-order accurate.
    Returns each cell's mean rate, its log weight, and its rates of moving up and down.
    """
    edges = np.linspace(math.sqrt(low), math.sqrt(high), n_cells + 1)
    width = edges[1] - edges[0]

    def log_density(root: Floats) -> Floats:
        return (2 * alpha - 1) * np.log(root) - alpha * (root**2 - 1)

    # Without a pole at zero, the midpoint rule is all but exact on the whole integrand.
    has_pole = low == 0 and alpha < _POLE_BELOW_ALPHA
    points, shares = np.polynomial.legendre.leggauss(_POINTS_WITH_A_POLE if has_pole else 1)
    roots = edges[:-1, None] + width * (points + 1) / 2
    log_masses = log_density(roots) + np.log(shares * width / 2)
    log_weights = special.logsumexp(log_masses, axis=1)
    rates = (np.exp(log_masses - log_weights[:, None]) * roots**2).sum(axis=1)
    if has_pole:  # the first cell has a closed form
        top = alpha * width**2
        series = special.hyp1f1(1, alpha + 1, top)
        log_weights[0] = 2 * alpha * math.log(width) + alpha - top + math.log(series / (2 * alpha))
        rates[0] = top / (alpha + 1) * special.hyp1f1(1, alpha + 2, top) / series
    up, down = _moves(alpha, edges, rates, log_density(edges[1:-1]), log_weights)
    return rates, log_weights - special.logsumexp(log_weights), b * up, b * down


def coarse_chain(alpha: float, n_cells: int, tail: float) -> tuple[Floats, Floats, Floats, Floats]:
    """A chain like ``birth_death_chain`` at b = 1, for few cells.

    The cells lie between the tails, which the outer ones take in. Their weights and means are
    exact, and smooth in α.
    """
    low = special.gammaincinv(alpha, tail) / alpha
    high = special.gammainccinv(alpha, tail) / alpha
    edges = np.linspace(math.sqrt(low), math.sqrt(high), n_cells + 1)
    roots = edges[1:-1]
    below = special.gammainc([[alpha], [alpha + 1]], alpha * roots**2)
    weights, moments = np.diff(below, prepend=0, append=1)
    log_density = alpha * (np.log(alpha * roots**2) - roots**2) - np.log(roots / 2)
    rates = moments / weights
    log_weights = np.log(weights)
    up, down = _moves(alpha, edges, rates, log_density - math.lgamma(alpha), log_weights)
    return rates, log_weights, up, down


def _moves(
    alpha: float, edges: Floats, rates: Floats, log_density: Floats, log_weights: Floats
) -> tuple[Floats, Floats]:
    """The rates of moving up and down at b = 1, from the density of √r at the inner edges."""
    # The flow across a face is density * diffusivity * gradient in r, between the cells' means.
    log_flows = log_density + np.log(edges[1:-1] / (2 * alpha * np.diff(rates)))
    up = np.exp(log_flows - log_weights[:-1])
    down = np.exp(log_flows - log_weights[1:])
    return up, down
