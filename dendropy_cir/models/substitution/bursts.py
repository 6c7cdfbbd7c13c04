"""``+BURST``: the matrix of a chain whose clock advances in independent inverse Gaussian steps.

Very fast drift tends to this, so it is the part of ``+CIR`` that is no change of rates. Q keeps its
eigenvectors, and each eigenvalue λ becomes 1 − √(1 − 2κλ), up to the scale.
"""

from dataclasses import replace

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.parameters import Parameter

BURST = Parameter("burst", 0.3, 0.0, 1000.0, offset=0.3)


class Bursts:
    """The map from a plain eigensystem to the one with bursts of size ``kappa``."""

    def __init__(self, plain: Eigensystem, kappa: float) -> None:
        self._plain, self._roots = plain, np.sqrt(1 - 2 * kappa * plain.values)
        self._unscaled = 2 * plain.values / (1 + self._roots)  # over κ, so that κ = 0 is Q
        # What each eigenvalue adds to the mean rate of substitution.
        self._loadings = -plain.frequencies @ (plain.right * plain.left.T)
        self._mean_rate = float(self._loadings @ self._unscaled)
        self.system = replace(plain, values=self._unscaled / self._mean_rate)

    def by_kappa(self, by_eigenvalue: Floats) -> float:
        """The gradient with respect to κ, from that with respect to the new eigenvalues."""
        by_unscaled = by_eigenvalue - (by_eigenvalue @ self.system.values) * self._loadings
        return float(by_unscaled @ (self._unscaled**2 / (2 * self._roots))) / self._mean_rate

    def by_plain_matrix(self, by_matrix: Floats) -> Floats:
        """The gradient with respect to the plain Q, from that with respect to the new Q."""
        left, right = self._plain.left, self._plain.right
        by_scale = (right.T @ by_matrix @ left.T).diagonal() @ self.system.values
        by_unscaled = (by_matrix + by_scale * np.diag(self._plain.frequencies)) / self._mean_rate
        divided_differences = 2 / (self._roots[:, None] + self._roots)
        return np.asarray(left.T @ (right.T @ by_unscaled @ left.T * divided_differences) @ right.T)
