"""A model whose values are all known, as a weighted mixture of site classes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.rates.chain import Diffusion, RateChain
from dendropy_cir.models.substitution.reversible import SubstitutionModel


@dataclass(frozen=True, eq=False)
class SiteClass:
    """Sites that evolve on the tree times ``stretch``, with each rate of the law times ``pace``.

    A stretch speeds up the changes of rate along with the substitutions; a pace does not.
    Invariant sites have a pace of 0.
    """

    weight: float
    substitution: SubstitutionModel
    law: RateChain | Diffusion
    stretch: float
    pace: float

    @property
    def factor(self) -> float:
        """What multiplies the site's rate for good."""
        return self.stretch * self.pace

    @property
    def system(self) -> Eigensystem:
        """Of Q at this pace."""
        system = self.substitution._eigensystem()
        return replace(system, values=system.values * self.pace)


def rate_correlation(classes: Sequence[SiteClass], distance: float) -> float:
    """The correlation of a site's rates at two points that far apart; 1 if rates do not vary."""
    mean = square = product = 0.0
    for each in classes:
        if isinstance(law := each.law, Diffusion):
            own_mean, own_square = 1.0, 1 + 1 / law.alpha
            own_product = 1 + math.exp(-(law.b + law.nu) * each.stretch * distance) / law.alpha
        else:
            own_mean, own_square = law.weights @ law.rates, law.weights @ law.rates**2
            own_product = _mean_product(law, each.stretch * distance)
        mean += each.weight * each.factor * own_mean
        square += each.weight * each.factor**2 * own_square
        product += each.weight * each.factor**2 * own_product
    variance = square - mean**2
    return float(1 - max(square - product, 0) / variance) if variance > 1e-12 else 1.0


def _mean_product(chain: RateChain, distance: float) -> float:
    if chain.generator is None:
        return float(chain.weights @ chain.rates**2)
    root = np.sqrt(chain.weights)
    exponents, vectors = np.linalg.eigh(chain.generator * root[:, None] / root)
    return float(np.exp(np.minimum(exponents, 0) * distance) @ (root * chain.rates @ vectors) ** 2)
