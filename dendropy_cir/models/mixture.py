"""A model whose values are all known, as a weighted mixture of site classes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.rates.chain import Diffusion, RateChain
from dendropy_cir.models.substitution.reversible import SubstitutionModel

SATURATED = 10.0  # substitutions per site between two leaves


@dataclass(frozen=True, eq=False)
class SiteClass:
    """Sites that evolve on the tree times ``scale``, with each rate times ``multiplier``.

    A stretch speeds up the changes of rate along with the substitutions; a pace does not.
    Invariant sites have a pace of 0.
    """

    weight: float
    substitution: SubstitutionModel
    distribution: RateChain | Diffusion
    scale: float
    multiplier: float

    @property
    def factor(self) -> float:
        """What multiplies the site's rate for good."""
        return self.scale * self.multiplier

    @property
    def system(self) -> Eigensystem:
        """Of Q at this pace."""
        system = self.substitution._eigensystem()
        return replace(system, values=system.values * self.multiplier)


def rate_moments(classes: Sequence[SiteClass], distance: float) -> Floats:
    """The mean of a site's rate, of its square, and of its product with the rate that far away.

    The factor of a saturated class cannot be measured, and a few such sites would outweigh all the
    others. So it counts as just saturated.
    """
    moments = np.zeros(3)
    for each in classes:
        if each.scale * distance > SATURATED:
            each = replace(each, scale=SATURATED / distance)
        if isinstance(distribution := each.distribution, Diffusion):
            kept = math.exp(-(distribution.b + distribution.nu) * each.scale * distance)
            own = [1.0, 1 + 1 / distribution.alpha, 1 + kept / distribution.alpha]
        else:
            own = [float(distribution.weights @ distribution.rates**power) for power in (1, 2)]
            own.append(_mean_product(distribution, each.scale * distance))
        moments += each.weight * each.factor ** np.array([1, 2, 2]) * own
    return moments


def correlation_of(moments: Floats) -> float:
    """Of a site's rates at the two points; 1 if rates do not vary."""
    mean, square, product = moments.tolist()
    variance = square - mean**2
    return float(1 - max(square - product, 0) / variance) if variance > 1e-12 * square else 1.0


def _mean_product(chain: RateChain, distance: float) -> float:
    if chain.generator is None:
        return float(chain.weights @ chain.rates**2)
    squares, decays = _spectrum(chain, chain.rates)
    return float(squares @ np.exp(-decays * distance))


def _spectrum(chain: RateChain, values: Floats) -> tuple[Floats, Floats]:
    """The mean product of the categories' values, d apart, is ``squares @ exp(-decays * d)``."""
    assert chain.generator is not None
    root = np.sqrt(chain.weights)
    exponents, vectors = np.linalg.eigh(chain.generator * root[:, None] / root)
    return (root * values @ vectors) ** 2, np.maximum(-exponents, 0)


def relative_autocovariance(distribution: RateChain | Diffusion) -> list[tuple[float, float]]:
    """Of a site's rate over its own long-run mean, as terms ``variance * exp(-decay * d)``."""
    if isinstance(distribution, Diffusion):
        return [(1 / distribution.alpha, distribution.b + distribution.nu)]
    if distribution.generator is None:
        return []
    reachable = np.linalg.matrix_power(
        (distribution.generator != 0) | np.eye(len(distribution.rates), dtype=bool),
        len(distribution.rates),
    )
    means = (
        reachable @ (distribution.weights * distribution.rates) / (reachable @ distribution.weights)
    )
    variances, decays = _spectrum(
        distribution, (distribution.rates - means) / np.where(means > 0, means, 1)
    )
    return list(zip(variances.tolist(), decays.tolist(), strict=True))
