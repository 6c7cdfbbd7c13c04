"""A model whose values are all known, as a weighted mixture of site classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.rates.chain import Diffusion, RateChain
from dendropy_cir.models.substitution.reversible import SubstitutionModel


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
        system = self.substitution.eigensystem()
        return replace(system, values=system.values * self.multiplier)


class ClassTable(NamedTuple):
    """Site classes as arrays, with the terms of each one's autocovariance in its columns.

    Take a rate's departure from the site's own long-run mean, over that mean. Two of those that lie
    d apart have the mean product Σ variance × exp(−decay × d).
    """

    weights: Floats
    scales: Floats
    multipliers: Floats
    variances: Floats
    decays: Floats


def class_table(classes: Sequence[SiteClass]) -> ClassTable:
    """The table of any classes."""
    terms = [autocovariance(each.distribution) for each in classes]
    columns = np.zeros((2, len(classes), max(len(decays) for _, decays in terms)))
    for row, (variances, decays) in enumerate(terms):
        columns[:, row, : len(decays)] = variances, decays
    weights, scales, multipliers = np.array([(c.weight, c.scale, c.multiplier) for c in classes]).T
    return ClassTable(weights, scales, multipliers, *columns)


def autocovariance(distribution: RateChain | Diffusion) -> tuple[Floats, Floats]:
    """The variances and the decays per unit of length of a ``ClassTable``, for one rate process.

    A site's long-run mean is over the rates that its own can reach.
    """
    if isinstance(distribution, Diffusion):
        return np.array([1 / distribution.alpha]), np.array([distribution.b + distribution.nu])
    rates, weights, generator = distribution.rates, distribution.weights, distribution.generator
    if generator is None:
        return np.zeros(1), np.zeros(1)
    root, linked = np.sqrt(weights), (generator != 0) | np.eye(len(rates), dtype=bool)
    exponents, vectors = np.linalg.eigh(generator * root[:, None] / root)
    reachable = np.linalg.matrix_power(linked, len(rates))
    means = reachable @ (weights * rates) / (reachable @ weights)
    departures = (rates - means) / np.where(means > 0, means, 1)
    return (root * departures @ vectors) ** 2, np.maximum(-exponents, 0)
