"""The exact distribution of a branch's length given its end rates, by its Laplace transform."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from dendropy_cir.common.types import Floats

Complexes: TypeAlias = NDArray[np.complex128]

_DAMPING, _TERMS, _AVERAGED = 16.0, 24, 10  # of Abate and Whitt's Euler summation
_STEPS = np.arange(_TERMS + _AVERAGED + 1)
_SHARES = (-1.0) ** _STEPS * np.append(
    [0.5, *np.ones(_TERMS)], special.bdtrc(np.arange(_AVERAGED), _AVERAGED, 0.5)
)


class Bridges(NamedTuple):
    """The rate process on each node's branch, conditioned on the rates at both ends.

    The fields are b t / 2, the square roots of the end rates, and the length at a rate of 1.
    """

    x: Floats
    start: Floats
    end: Floats
    span: Floats


def log_transform(alpha: float, bridges: Bridges, s: Complexes) -> Complexes:
    """The log Laplace transform ``log E[exp(−s × length)]``, with a row of s for each bridge."""
    x, start, end, span = (each[:, None] for each in bridges)
    y = np.sqrt(x * x + 2 * x * span * np.pad(s, ((0, 0), (1, 0))) / alpha)
    log_ratio = np.log(2 * y) - y - np.log(-np.expm1(-2 * y))  # of y / sinh(y)
    z = alpha * start * end / x * np.exp(log_ratio)
    z = np.where(z.real < 0, -z, z)  # the series in z is even
    with np.errstate(all="ignore"):
        bessel = np.log(special.ive(alpha - 1, z)) + z.real - (alpha - 1) * np.log(z / 2)
    bessel = np.where(abs(z) < 1e-3, z * z / (4 * alpha) - special.gammaln(alpha), bessel)
    logs = alpha * log_ratio - (start**2 + end**2) * alpha / (2 * x) * y / np.tanh(y) + bessel
    return np.asarray(logs[:, 1:] - logs[:, :1])


def inverted(transform: Callable[[Complexes], Complexes], points: Floats) -> Floats:
    """Invert Laplace transforms by Euler summation, each at its own point."""
    s = np.asarray((_DAMPING / 2 + 1j * np.pi * _STEPS) / points[:, None], dtype=complex)
    return np.asarray(np.exp(_DAMPING / 2) / points * (transform(s).real @ _SHARES))
