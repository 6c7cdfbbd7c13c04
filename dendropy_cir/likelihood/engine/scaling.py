"""Keeping partials in range by exact powers of two, which therefore change no result.

Entries may share a power only if something will mix them. Otherwise the one that underflows in
this subtree may be the one that counts in the end: a category of a chain that never moves, or a
state at a polytomy.
"""

from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints

STATE_AXIS, RATE_AXIS = 0, 2
NO_POWERS: Ints = np.zeros((1, 1, 1), dtype=np.int32)
_NOTHING = np.iinfo(np.int32).min


class Rescaling(NamedTuple):
    powers: Ints  # the true partial is the stored one times 2 ** powers
    factors: Floats  # what the stored one was multiplied by
    smallest: float  # of the scales met


def mixed_axes(*, states: bool, rates: bool) -> tuple[int, ...]:
    return (STATE_AXIS,) * states + (RATE_AXIS,) * rates


def rescale(partial: Floats, powers: Ints, shared: tuple[int, ...]) -> Rescaling:
    """Bring states × rows × rates near 1, in place, with one power along the shared axes."""
    scales = abs(partial)
    # A sum is as good a scale as the largest entry, and much faster along a short axis.
    if STATE_AXIS in shared and powers.shape[STATE_AXIS] == 1:
        scales = scales.sum(axis=STATE_AXIS, keepdims=True)
    if RATE_AXIS in shared and powers.shape[RATE_AXIS] == 1:
        scales = scales @ np.ones((scales.shape[RATE_AXIS], 1))
    empty = scales == 0
    sizes = np.where(empty, _NOTHING, np.maximum(np.frexp(scales)[1], -1000) + powers)
    top = sizes.max(axis=shared, keepdims=True)
    top[top == _NOTHING] = 0
    factors = np.ldexp(1.0, np.where(empty, 0, powers - top))
    partial *= factors
    return Rescaling(top, factors, float(scales.min()))
