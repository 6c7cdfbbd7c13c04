"""Checks of the arrays and seeds that callers pass to the mathematical functions."""

import reprlib

import numpy as np
from numpy.typing import ArrayLike

from dendropy_cir._errors import InputError
from dendropy_cir._types import Floats, Ints, Seed


def as_floats(name: str, value: ArrayLike) -> Floats:
    """Real numbers as an array; text, None and complex numbers are refused, not converted."""
    try:
        if np.asarray(value).dtype.kind in "iuf":
            return np.asarray(value, dtype=float)
    except ValueError:  # a ragged list
        pass
    raise InputError(f"{name} must be a number or an array of numbers, not {reprlib.repr(value)}")


def non_negative(name: str, value: ArrayLike, *, infinite: bool = False) -> Floats:
    array = as_floats(name, value)
    valid = (array >= 0) & (infinite | np.isfinite(array))
    if not valid.all():
        wanted = "at least 0" if infinite else "finite and at least 0"
        raise InputError(f"{name} must be {wanted}, not {array[~valid][0]:g}")
    return array


def common_shape(**arrays: Floats | Ints | None) -> tuple[int, ...]:
    """The shape that the given arrays broadcast to."""
    shapes = {name: array.shape for name, array in arrays.items() if array is not None}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"these shapes do not broadcast together: {listed}") from None


def as_generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a whole number of at least 0, a numpy Generator or None, not {rng!r}"
        ) from None
