"""The likelihood of each branch's length, approximated by that of a Poisson count.

The clock and the genes' paths both put this in the place of the true likelihood, whose cost grows
with the sites, and then correct their draws by importance weights.
"""

from typing import NamedTuple, Self

import numpy as np

from dendropy_cir.common.types import Floats

_TINY = 1e-9
_LEAST_SITES = 0.1  # as a share of what the sites without a change would give


class PoissonCounts(NamedTuple):
    """Each branch's likelihood is ``x ** changes * exp(−sites * x)``, at x = length + shift."""

    changes: Floats
    shifts: Floats
    sites: Floats

    @classmethod
    def through(cls, lengths: Floats, gradients: Floats) -> Self:
        """Match the true gradient at three lengths of each branch, which are rows.

        The first row is matched exactly.
        """
        order = np.argsort(lengths, axis=0)
        a, b, c = np.take_along_axis(lengths, order, 0)
        high, middle, low = np.take_along_axis(gradients, order, 0)
        first, second = (high - middle) / (b - a), (middle - low) / (c - b)
        ratio = np.maximum(first / np.maximum(second, _TINY), 1 + _TINY)
        shifts = np.clip((c - ratio * a) / (ratio - 1), 1e-4 * c, 10 * c)
        changes = np.maximum((high - low) * (a + shifts) * (c + shifts) / (c - a), _TINY)
        even = changes / (lengths[0] + shifts)
        return cls(changes, shifts, np.maximum(even - gradients[0], 1e-3 * even))

    @classmethod
    def from_sites(cls, lengths: Floats, gradients: Floats, rises: Floats, falls: Floats) -> Self:
        """Match the true gradient, and the curvature that the sites' own gradients show.

        It takes one pass for all branches, and has no shifts. ``rises`` is the sum of squares of
        the sites' positive gradients, and ``falls`` the size of the sum of the negative ones.
        """
        sites = np.maximum(lengths * rises - gradients, _LEAST_SITES * falls + _TINY)
        sites = np.maximum(sites, -gradients)
        return cls(lengths * (gradients + sites), np.zeros(len(lengths)), sites)

    def blended(self, other: "PoissonCounts", share: float) -> "PoissonCounts":
        """These counts, with a share of the other's in place of their own."""
        pairs = zip(self, other, strict=True)
        return PoissonCounts(*((1 - share) * own + share * theirs for own, theirs in pairs))

    def log_likelihoods(self, lengths: Floats) -> Floats:
        """Each branch's log-likelihood, but for a constant."""
        shifted = np.maximum(lengths + self.shifts, 1e-300)
        return np.asarray(self.changes * np.log(shifted) - self.sites * shifted)

    def residuals(self, lengths: Floats) -> Floats:
        """Each branch's signed root of twice its loss in log-likelihood."""
        excess = (lengths + self.shifts) * self.sites / self.changes - 1
        return np.asarray(np.sign(excess) * np.sqrt(2 * self.changes * (excess - np.log1p(excess))))
