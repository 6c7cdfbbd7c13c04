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
        """The lasting factor on the site's rate: the scale times the multiplier."""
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
    """Put site classes into a table, padded with zeros where a class has fewer terms."""
    terms = [autocovariance(site_class.distribution) for site_class in classes]
    most_terms = max(len(decays) for _, decays in terms)
    all_variances, all_decays = np.zeros((2, len(classes), most_terms))
    for row, (variances, decays) in enumerate(terms):
        all_variances[row, : len(decays)] = variances
        all_decays[row, : len(decays)] = decays
    weights, scales, multipliers = np.array([(c.weight, c.scale, c.multiplier) for c in classes]).T
    return ClassTable(weights, scales, multipliers, all_variances, all_decays)


def autocovariance(distribution: RateChain | Diffusion) -> tuple[Floats, Floats]:
    """The variances and the decays per unit of length of a ``ClassTable``, for one rate process.

    A site's long-run mean is over the rates that its own can reach. A diffusion has one term:
    equation 10 of Lepage et al., with the rate of jumps added to b.
    """
    if isinstance(distribution, Diffusion):
        return np.array([1 / distribution.alpha]), np.array([distribution.b + distribution.nu])
    rates, weights, generator = distribution.rates, distribution.weights, distribution.generator
    if generator is None:
        return np.zeros(1), np.zeros(1)
    root_weights = np.sqrt(weights)
    exponents, vectors = np.linalg.eigh(generator * root_weights[:, None] / root_weights)
    linked = (generator != 0) | np.eye(len(rates), dtype=bool)
    reachable = np.linalg.matrix_power(linked, len(rates))
    means = reachable @ (weights * rates) / (reachable @ weights)
    departures = (rates - means) / np.where(means > 0, means, 1)
    variances = (root_weights * departures @ vectors) ** 2
    decays = np.maximum(-exponents, 0)
    return variances, decays
