"""The likelihood of each branch's length, approximated by that of a Poisson count.

It stands in for the true likelihood, whose cost grows with the sites.
"""

from typing import NamedTuple, Self

import numpy as np

from dendropy_cir.common.types import Floats

_TINY = 1e-9
_LEAST_SITES = 0.1  # as a share of what the sites without a change would give


class PoissonCounts(NamedTuple):
    """Each branch's likelihood is ``length ** changes * exp(−sites * length)``."""

    changes: Floats
    sites: Floats

    @classmethod
    def from_sites(cls, lengths: Floats, gradients: Floats, rises: Floats, falls: Floats) -> Self:
        """Match the true gradient, and the curvature that the sites' own gradients show.

        It takes one pass for all branches. ``rises`` is the sum of squares of the sites' positive
        gradients, and ``falls`` the size of the sum of the negative ones.
        """
        sites = np.maximum(lengths * rises - gradients, _LEAST_SITES * falls + _TINY)
        sites = np.maximum(sites, -gradients)
        return cls(lengths * (gradients + sites), sites)

    def blended(self, other: "PoissonCounts", share: float) -> "PoissonCounts":
        """These counts, with a share of the other's in place of their own."""
        return PoissonCounts(
            changes=(1 - share) * self.changes + share * other.changes,
            sites=(1 - share) * self.sites + share * other.sites,
        )

    def log_likelihoods(self, lengths: Floats) -> Floats:
        """Each branch's log-likelihood, but for a constant."""
        return np.asarray(self.changes * np.log(np.maximum(lengths, 1e-300)) - self.sites * lengths)
