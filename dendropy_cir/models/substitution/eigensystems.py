"""Reversible rate matrices and their eigensystems, many at once, with the chain rule back.

``+BURST`` is the matrix of a chain whose clock advances in independent inverse Gaussian steps,
which very fast drift tends to. Q keeps its eigenvectors, and each eigenvalue λ becomes
1 − √(1 − 2κλ), up to the scale.
"""

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.models.parameters import Parameter

# Larger bursts hardly change Q, so a fit would only trade them against the exchangeabilities.
BURST = Parameter("burst", 0.3, 0.0, 5.0, offset=0.3)
# Profiles do part of a protein matrix's job, and real data then ask for bursts of 50 or so.
BURST_IN_A_MIXTURE = Parameter("burst", 0.3, 0.0, 1000.0, offset=0.3)


class Eigensystems:
    """``Q = right @ diag(values) @ left`` for each matrix of a stack, at a mean rate of 1.

    ``exchangeabilities`` are the upper triangles, and the frequencies need not add up to 1.
    """

    def __init__(self, exchangeabilities: Floats, frequencies: Floats) -> None:
        count, n_states = frequencies.shape
        self._upper = np.triu_indices(n_states, 1)
        self._totals = frequencies.sum(axis=1, keepdims=True)
        frequencies = frequencies / self._totals
        self.frequencies = frequencies
        triangles = np.zeros((count, n_states, n_states))
        triangles[:, *self._upper] = exchangeabilities
        rates = triangles + triangles.mT
        self._rates = rates
        self._leaving = (rates * frequencies[:, None]).sum(axis=2)
        self._mean = (self._leaving * frequencies).sum(axis=1)[:, None, None]
        # The plain matrices are Q without bursts.
        self.plain = rates * frequencies[:, None] - self._leaving[:, None] * np.eye(n_states)
        self.plain /= self._mean

        root = np.sqrt(frequencies)
        symmetric = self.plain * root[..., None] / root[:, None]
        self._plain_values, vectors = np.linalg.eigh(symmetric)
        # The stationary eigenvalue and its vector are known exactly.
        self._plain_values[:, -1] = 0.0
        vectors[..., -1] = root
        self.right = vectors / root[..., None]
        self.left = vectors.mT * root[:, None]
        # What each eigenvalue adds to the mean rate of substitution.
        self._loadings = -(frequencies[..., None] * vectors**2).sum(axis=1)

    def values(self, bursts: Floats) -> Floats:
        """The eigenvalues in rising order, under bursts of these sizes."""
        _, unscaled, mean = self._under_bursts(bursts)
        return np.where(bursts[:, None] > 0, unscaled / mean, self._plain_values)

    def _under_bursts(self, bursts: Floats) -> tuple[Floats, Floats, Floats]:
        """The roots √(1 − 2κλ), the eigenvalues before scaling, and the mean rate under those."""
        roots = np.sqrt(1 - 2 * bursts[:, None] * self._plain_values)
        unscaled = 2 * self._plain_values / (1 + roots)  # over κ, so that κ = 0 is Q
        mean = (self._loadings * unscaled).sum(axis=1, keepdims=True)
        return roots, unscaled, mean

    def gradients(
        self, bursts: Floats, in_eigenbasis: Floats, by_frequencies: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The gradients by the exchangeabilities, the frequencies and the bursts.

        They follow from the gradient by ``left @ Q @ right``, and that by the frequencies at the
        root. The one by the bursts needs only the former's diagonal.
        """
        frequencies = self.frequencies
        roots, unscaled, mean = self._under_bursts(bursts)
        values = unscaled / mean
        by_values = in_eigenbasis.diagonal(axis1=1, axis2=2)
        by_log_scale = (by_values * values).sum(axis=1, keepdims=True)
        by_unscaled = (by_values - by_log_scale * self._loadings) / mean
        by_bursts = (by_unscaled * unscaled**2 / (2 * roots)).sum(axis=1)

        # Back through the bursts and their scaling, to the plain matrix.
        diagonal = (self.right * self.left.mT * values[:, None]).sum(axis=2)
        by_frequencies = by_frequencies + by_log_scale * diagonal
        of_mean = self.right.mT * frequencies[:, None] @ self.left.mT
        in_eigenbasis = (in_eigenbasis + by_log_scale[..., None] * of_mean) / mean[..., None]
        divided_differences = 2 / (roots[..., None] + roots[:, None])
        by_plain = self.left.mT @ (in_eigenbasis * divided_differences) @ self.right.mT

        # Back through the plain matrix's diagonal and scaling, to its inputs.
        by_entry = (by_plain - by_plain.diagonal(axis1=1, axis2=2)[..., None]) / self._mean
        by_mean = -(by_plain * self.plain).sum(axis=(1, 2), keepdims=True) / self._mean
        by_rates = (by_entry + by_mean * frequencies[..., None]) * frequencies[:, None]
        by_frequencies += (by_entry * self._rates).sum(axis=1) + 2 * by_mean[:, 0] * self._leaving
        by_frequencies -= (by_frequencies * frequencies).sum(axis=1, keepdims=True)
        by_exchangeabilities = (by_rates + by_rates.mT)[:, *self._upper]
        return by_exchangeabilities, by_frequencies / self._totals, by_bursts
