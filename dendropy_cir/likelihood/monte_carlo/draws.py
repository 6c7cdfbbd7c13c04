"""Randomised quasi-random draws of the rates at a tree's internal nodes."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammainccinv, ndtri

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.topology import Skeleton
from dendropy_cir.models.cir.formulas import draw_end_rates
from dendropy_cir.models.cir.process import CIRProcess

# Nodes further from the root than this many gain nothing from evenly spread draws.
_MAX_QUASI_RANDOM_NODES = 128
# Past this size of its parameters the χ² quantile is slow, and the distribution is close to normal.
_MAX_QUANTILE_PARAMETER = 5000.0
# The quantile function also underflows inside for shapes far below any that data give.
_MIN_QUANTILE_SHAPE = 0.01
_SOBOL_BITS = 32


def rate_draws(
    tree: Skeleton, process: CIRProcess, n_draws: int, block: int, rng: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    """Yield blocks of rates (nodes × draws) and importance weights, from one Sobol' sequence.

    Nodes take its coordinates in level order. Leaves get no rate: theirs is integrated exactly.
    Once weighted, the root's rate has the stationary gamma distribution (Lepage et al., equation
    30), and each other node's follows from its parent's (section 3).
    """
    from scipy.stats import qmc

    inner = np.flatnonzero(tree.rows < 0)
    n_quasi_random = min(len(inner), _MAX_QUASI_RANDOM_NODES) if process.b > 0 else 1
    sobol = qmc.Sobol(n_quasi_random, bits=_SOBOL_BITS, rng=rng)
    for done in range(0, n_draws, block):
        # SciPy warns if the first count is no power of two, though that adds no bias.
        pieces = [sobol.random(1), sobol.random(min(block, n_draws - done) - 1)]
        points = np.concatenate(pieces).T + 0.5 ** (_SOBOL_BITS + 1)

        # Fast sites are explained by rare high rates. Squaring the tail probability draws the
        # root's rate from a heavier tail, and keeps the weights below 2.
        rates = np.zeros((len(tree.rows), points.shape[1]))
        rates[0] = gammainccinv(process.alpha, points[0] ** 2) / process.alpha
        for rank, node in enumerate(inner[1:], 1):
            t = float(tree.lengths[node])
            start = rates[tree.parents[node]]
            if rank < n_quasi_random:
                rates[node] = _end_rates_at(points[rank], process, t, start, rng)
            else:
                rates[node] = draw_end_rates(process.alpha, process.b, t, start, rng)
        yield rates, 2 * points[0]


def _end_rates_at(
    quantiles: Floats, process: CIRProcess, t: float, start: Floats, rng: np.random.Generator
) -> Floats:
    """Exact draws from the transition distribution that rise with the given uniform numbers.

    The distribution is the non-central χ² of Lepage et al., section 3. The variable that has it is
    the end rate over ``unit``, and not the end rate itself as printed (see docs/model.md).
    """
    from scipy.stats import ncx2

    alpha, b = process.alpha, process.b
    ends = draw_end_rates(alpha, b, t, start, rng, normal=ndtri(quantiles))
    unit = -np.expm1(-b * t) / (2 * alpha)
    kept = start * np.exp(-b * t)
    if _MIN_QUANTILE_SHAPE <= alpha < _MAX_QUANTILE_PARAMETER:
        skewed = kept < _MAX_QUANTILE_PARAMETER * unit
        at_quantiles = unit * ncx2.ppf(quantiles[skewed], 2 * alpha, kept[skewed] / unit)
        ends[skewed] = np.where(np.isfinite(at_quantiles), at_quantiles, ends[skewed])
    return ends
