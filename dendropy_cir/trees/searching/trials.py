"""Newton's method for the few lengths of one rearrangement."""

import math
import operator
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.engine.one_branch import LONGEST, SHORTEST
from dendropy_cir.trees.searching.rearrangements import Rearrangement
from dendropy_cir.trees.searching.unrooted import branches, connect

_ENOUGH = 1e-3  # a predicted gain
_ENOUGH_OF_A_LOSS = 1e-3  # the same as a share, for a move that is far behind
_SAFETY_FACTOR, _MARGIN = 3.0, 1.0  # a factor on the predicted gain, and log units besides
_RIDGE = 0.01
_MOST_HALVINGS = 6


class Terms(NamedTuple):
    """A rearrangement's gain in log-likelihood, and its derivatives by its branch lengths.

    They are sums over sites, with the branches in the order of ``branches``.
    """

    gain: float  # over the tree as it is
    gradients: Floats
    curvatures: Floats  # second derivatives, by each length alone
    moments: Floats  # of the sites' gradients, with a last row and column for the number 1

    def plus(self, other: "Terms") -> "Terms":
        """The sum with the terms of other sites."""
        return Terms._make(map(operator.add, self, other))


class Trial:
    """The optimisation of one rearrangement's branch lengths, in place, a Newton step at a time.

    It stops once it is clearly above or below ``goal``, or a step would gain less than ``enough``.
    ``gain`` is the highest so far, and −∞ while the quadrature grids have failed.
    """

    def __init__(
        self, rearrangement: Rearrangement, goal: float = -math.inf, enough: float = _ENOUGH
    ) -> None:
        self.rearrangement = rearrangement
        self.goal = goal
        self._enough = enough
        self._branches = list(branches(rearrangement.links))
        lengths = [rearrangement.links[near][far] for near, far in self._branches]
        self._best = self._lengths = np.array(lengths)
        self._margin = _MARGIN
        self._ridge = _RIDGE
        self.restart()

    def restart(self) -> None:
        """Forget the gain, so that the trial can go on from its lengths on other grids."""
        self.gain = -math.inf
        self.done = False
        self._halvings = 0

    def _move(self, lengths: Floats) -> None:
        self._lengths = lengths
        for branch, length in zip(self._branches, lengths.tolist(), strict=True):
            connect(self.rearrangement.links, *branch, length)

    def return_to_best(self) -> None:
        """Restore the best lengths found so far."""
        self._move(self._best)

    def step(self, terms: Terms) -> None:
        """Take a Newton step from the terms at the current lengths, or backtrack if they lost."""
        if not terms.gain > self.gain:
            self._halvings += 1
            # A site that needs changes on two branches makes them look exchangeable.
            self._ridge = math.sqrt(self._ridge)
            self.done = self._halvings > _MOST_HALVINGS or self.gain == -math.inf
            self._move(self._best if self.done else (self._best + self._lengths) / 2)
            return
        self.gain = float(terms.gain)
        self._best = self._lengths
        self._halvings = 0
        curvature = _curvature(terms, self._ridge)
        change, predicted_gain = _newton(self._best, terms.gradients, curvature)
        enough = max(self._enough, -_ENOUGH_OF_A_LOSS * self.gain)
        self.done = predicted_gain < enough or self._is_decided(predicted_gain)
        if not self.done:
            self._move(np.clip(self._best + change, SHORTEST, LONGEST))

    def _is_decided(self, predicted_gain: float) -> bool:
        """Whether the trial's gain will clearly end above, or below, its goal.

        The margin shrinks with each step, since predictions mean little far from the optimum.
        """
        margin = self._margin
        self._margin = margin / 4
        if self.gain > self.goal > -math.inf:
            return predicted_gain < (self.gain - self.goal) / 2
        return self.gain + _SAFETY_FACTOR * predicted_gain + margin < self.goal


def _newton(lengths: Floats, gradients: Floats, curvature: Floats) -> tuple[Floats, float]:
    """A bounded Newton step in the lengths, and its predicted gain."""
    lowest = np.maximum(lengths / 30, SHORTEST) - lengths  # a site may need a change there
    highest = np.minimum(3 * lengths + 0.05, LONGEST) - lengths
    change = _bounded_maximum(gradients, curvature, lowest, highest)
    predicted_gain = float(gradients @ change - change @ curvature @ change / 2)
    # From near zero, the likelihood rises like a logarithm, and Newton's steps would only double.
    logarithmic = (lengths**2 * np.diag(curvature) > 0.3) & (gradients > 0)
    growth = np.clip(change / lengths, 0, 0.6) * logarithmic
    return np.minimum(change / (1 - growth), highest), predicted_gain


def _bounded_maximum(
    gradients: Floats, curvature: Floats, lowest: Floats, highest: Floats
) -> Floats:
    """The maximum of a quadratic within bounds, found by bounded least squares."""
    from scipy.optimize import lsq_linear  # slow to import

    scales = np.sqrt(np.diag(curvature))
    root = np.linalg.cholesky(curvature / np.outer(scales, scales))
    target = np.linalg.solve(root, gradients / scales)
    bounds = lowest * scales, highest * scales
    return np.asarray(lsq_linear(root.T, target, bounds, method="bvls").x / scales)


def _curvature(terms: Terms, ridge: float) -> Floats:
    """Approximate the negative Hessian from its diagonal and the site gradients' correlations."""
    moments = terms.moments[:-1, :-1]
    n_sites = terms.moments[-1, -1]
    means = terms.moments[-1, :-1] / n_sites
    spread = moments - np.outer(means, means) * n_sites
    deviations = np.sqrt(np.maximum(np.diag(spread), 1e-9 * np.diag(moments) + 1e-12))
    correlations = (1 - ridge) * spread / np.outer(deviations, deviations)
    np.fill_diagonal(correlations, 1)
    roots = np.sqrt(np.maximum(-terms.curvatures, 0.3 * deviations**2))
    return np.asarray(correlations * np.outer(roots, roots))
