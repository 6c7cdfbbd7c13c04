"""From the sums of a reverse pass to derivatives by Q and by the rate chain."""

from dataclasses import dataclass

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.engine.operators import LEFT_TRANSPOSED, RIGHT_TRANSPOSED, Operators


@dataclass(frozen=True, eq=False)
class Gradient:
    """Partial derivatives, each with the rest held fixed."""

    lengths: Floats
    rate_matrix: Floats | None  # if it was asked for
    eigenvalues: Floats
    frequencies: Floats
    rates: Floats
    log_weights: Floats
    generator: Floats | None  # if the chain has one


@dataclass(eq=False)
class Derivatives:
    """Sums over patterns, from which the gradient follows at a cost that no site affects."""

    lengths: Floats
    prior: Floats  # by the chance of each state and rate at the root
    exponents: Floats
    commutator: Floats | None

    def add(self, other: "Derivatives") -> None:
        for name, array in vars(self).items():
            if array is not None:
                array += getattr(other, name)

    def gradient(self, operators: Operators) -> Gradient:
        n, k = operators.n_states, operators.n_rates
        values, left, right = operators.values, operators.left, operators.right
        generator = in_eigenbasis = None
        if len(operators.bases):
            first, second = operators.pairs[:, : len(self.exponents)]
            blocks = operators.bases[LEFT_TRANSPOSED, first] @ self.exponents
            blocks = blocks @ operators.bases[RIGHT_TRANSPOSED, second]
            by_rate, generator = blocks.diagonal(axis1=1, axis2=2), blocks[:n, :k, :k].sum(axis=0)
            if self.commutator is not None:
                # Between distinct eigenvalues the derivative is a commutator over their gap,
                # which is cheap. Equal or close ones need the full product of their rates.
                gaps = values[:, None] - values
                in_eigenbasis = right.T @ self.commutator @ left.T / np.where(gaps == 0, 1, gaps)
                in_eigenbasis[first, second] = by_rate @ operators.rates
        else:
            by_rate, in_eigenbasis = self.exponents.diagonal().T, self.exponents @ operators.rates
        return Gradient(
            self.lengths,
            None if in_eigenbasis is None else (left.T @ in_eigenbasis @ right.T)[:n, :n],
            by_rate[:n] @ operators.rates,
            (self.prior @ operators.weights)[:n],
            (values[:n] @ by_rate[:n])[:k],
            (operators.frequencies @ self.prior * operators.weights)[:k],
            generator,
        )
