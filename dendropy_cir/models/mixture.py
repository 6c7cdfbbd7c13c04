"""A model whose values are all known, as a weighted mixture of site classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.rates.chain import Diffusion, RateChain
from dendropy_cir.models.substitution.reversible import SubstitutionModel

SATURATED = 10.0  # substitutions per site between two leaves


@dataclass(frozen=True, eq=False)
class SiteClass:
    """Sites that evolve on the tree times ``scale``, with each rate times ``multiplier``.

    The scale speeds up the changes of rate along with the substitutions; the multiplier does not.
    Invariant sites have a multiplier of 0.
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
        """The eigensystem of this class's Q."""
        system = self.substitution._eigensystem()
        return replace(system, values=system.values * self.multiplier)


class ClassTable(NamedTuple):
    """Site classes as arrays, with the terms of each one's autocovariance in its columns.

    Two rates that lie d apart, before the factor, have the mean product Σ square × exp(−decay × d).
    ``variances`` are the same for the rate's departure from the site's own long-run mean, over it.
    """

    weights: Floats
    scales: Floats
    multipliers: Floats
    means: Floats
    squares: Floats
    variances: Floats
    decays: Floats


def class_table(classes: Sequence[SiteClass]) -> ClassTable:
    """The table of any classes."""
    terms = [autocovariance(each.distribution) for each in classes]
    columns = np.zeros((3, len(classes), max(own.shape[1] for _, own in terms)))
    for row, (_, own) in enumerate(terms):
        columns[:, row, : own.shape[1]] = own
    weights, scales, multipliers = np.array([(c.weight, c.scale, c.multiplier) for c in classes]).T
    means = np.array([mean for mean, _ in terms])
    return ClassTable(weights, scales, multipliers, means, *columns)


def diffusion_terms(alpha: Any, decay: Any) -> Floats:
    """The array of ``autocovariance`` for a diffusion, or for many; jumps add ν to its decay b."""
    zero = 0 * alpha
    terms = [[zero + 1, 1 / alpha], [zero, 1 / alpha], [zero, decay]]
    return np.moveaxis(np.array(terms, dtype=float), 1, -1)


def autocovariance(distribution: RateChain | Diffusion) -> tuple[float, Floats]:
    """The mean rate, and the rate's autocovariance as a sum of decaying exponentials.

    The array has a column for each exponential. Its rows are the coefficient in the mean product of
    two rates, the coefficient for their relative departures from the site's long-run mean, and the
    decay per unit of length. That mean is over the rates that the site's own can reach.
    """
    if isinstance(distribution, Diffusion):
        return 1.0, diffusion_terms(distribution.alpha, distribution.b + distribution.nu)
    rates, weights, generator = distribution.rates, distribution.weights, distribution.generator
    if generator is None:
        return float(weights @ rates), np.array([[weights @ rates**2], [0], [0]])
    root, linked = np.sqrt(weights), (generator != 0) | np.eye(len(rates), dtype=bool)
    exponents, vectors = np.linalg.eigh(generator * root[:, None] / root)
    reachable = np.linalg.matrix_power(linked, len(rates))
    means = reachable @ (weights * rates) / (reachable @ weights)
    departures = (rates - means) / np.where(means > 0, means, 1)
    sizes = (root * np.array([rates, departures]) @ vectors) ** 2
    return float(weights @ rates), np.vstack([sizes, np.maximum(-exponents, 0)])


def rate_moments(table: ClassTable, distance: float) -> Floats:
    """Each class's part in the mean of a rate, its square, and its product with one that far away.

    The factor of a saturated class cannot be measured, and a few such sites would outweigh all the
    others. So it counts as just saturated.
    """
    scales = np.minimum(table.scales, SATURATED / distance if distance else np.inf)
    kept = np.exp(-table.decays * scales[:, None] * distance)
    own = np.array([table.means, table.squares.sum(axis=1), (table.squares * kept).sum(axis=1)]).T
    factors = (scales * table.multipliers)[:, None] ** np.array([1, 2, 2])
    return np.asarray(table.weights[:, None] * factors * own)


def correlation_of(moments: Floats) -> float:
    """The correlation of a site's rates at the two points; 1 if rates do not vary."""
    mean, square, product = moments.tolist()
    variance = square - mean**2
    return float(1 - max(square - product, 0) / variance) if variance > 1e-12 * square else 1.0
