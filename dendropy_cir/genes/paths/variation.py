"""How the genes' rates vary along the tree: the four values that all genes share.

A branch's rate is the mean of a CIR path, times a factor of its own. Genes fall into three equally
likely classes of *volatility*, which multiply the variances of both by 1/ratio, 1 and the ratio.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.genes.paths.gene import Gene
from dendropy_cir.genes.paths.paths import GenePosterior, PathPosterior, branches_of
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.genes.paths.table import ProcessTable, process_table

ALPHA_BOUNDS = (0.1, 1e3)
_VARIANCE_OFFSET = 0.05  # below which the variance's coordinate is linear, so that it can reach 0
_CLASS_POWERS = np.array([-1.0, 0.0, 1.0])  # of the ratio


class Variation(NamedTuple):
    """The path's α and b, the variance of a branch's own factor, and the ratio of volatilities."""

    alpha: float
    b: float
    branch_variance: float = 0.0
    volatility_ratio: float = 1.0

    @property
    def volatilities(self) -> Floats:
        """What multiplies the two variances in each class of genes."""
        return np.ones(1) if self.volatility_ratio == 1 else self.volatility_ratio**_CLASS_POWERS

    @property
    def class_alphas(self) -> Floats:
        """Each class's α, which stops where the chain of rates could no longer hold the process."""
        return np.maximum(self.alpha / self.volatilities, ALPHA_BOUNDS[0])

    def coordinates(self) -> Floats:
        """The values on scales that suit an optimiser.

        A ratio and its inverse are one model, so the likelihood is smooth in its squared log.
        """
        logs = np.log([self.alpha, self.b, self.branch_variance + _VARIANCE_OFFSET])
        return np.append(logs, math.log(self.volatility_ratio) ** 2)

    @staticmethod
    def at(coordinates: Floats) -> "Variation":
        """The values that have these ``coordinates``."""
        log_alpha, log_b, log_variance, squared_log_ratio = coordinates.tolist()
        return Variation(
            alpha=math.exp(log_alpha),
            b=math.exp(log_b),
            branch_variance=max(math.exp(log_variance) - _VARIANCE_OFFSET, 0.0),
            volatility_ratio=math.exp(math.sqrt(squared_log_ratio)),
        )

    def posterior(
        self, gene: Gene, times: Floats, speed: float, counts: PoissonCounts
    ) -> GenePosterior:
        """The posterior of a gene's rates, on branches of these times."""
        tree = branches_of(gene.joins, times, self.b, speed, counts)
        return GenePosterior(
            [PathPosterior(table, tree, variance) for table, variance in _classes(self)]
        )

    def gradient(self, by_alpha: Floats, by_b: float, by_variance: Floats) -> Floats:
        """The gradient by the coordinates, from those by each class's log α and variance."""
        by_alpha = by_alpha * (self.class_alphas > ALPHA_BOUNDS[0])
        by_variance = by_variance * self.volatilities
        by_ratio = 0.0
        if self.volatility_ratio > 1:
            by_log_ratio = _CLASS_POWERS @ (by_variance * self.branch_variance - by_alpha)
            by_ratio = by_log_ratio / (2 * math.log(self.volatility_ratio))
        by_log_variance = by_variance.sum() * (self.branch_variance + _VARIANCE_OFFSET)
        return np.array([by_alpha.sum(), by_b, by_log_variance, by_ratio])

    def speed_precision(self, times: Floats, expected: Floats) -> float:
        """About the curvature by a gene's log speed, given its branches' expected changes."""
        # A Gaussian process that is seen all along a tree gives its mean with this variance.
        of_path = 1 / (self.alpha * (1 + self.b * times.sum() / 2))
        of_branches = 1 / np.sum(expected / (1 + self.branch_variance * expected))
        return float(1 / (of_path + of_branches))


@lru_cache(maxsize=2)  # every gene asks in turn
def _classes(variation: Variation) -> list[tuple[ProcessTable, float]]:
    """Each class's table of the process, and its variance of the branches' factors."""
    variances = variation.branch_variance * variation.volatilities
    tables = map(process_table, variation.class_alphas.tolist())
    return list(zip(tables, variances.tolist(), strict=True))
