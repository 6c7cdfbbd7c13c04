"""Checks of the numbers, arrays and seeds that callers pass."""

import math
import numbers
import random
import reprlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats, Ints, Seed


def as_floats(name: str, value: ArrayLike) -> Floats:
    """Convert real numbers to a float array; text, None and complex numbers are refused."""
    try:
        if np.asarray(value).dtype.kind in "iuf":
            return np.asarray(value, dtype=float)
    except ValueError:  # a ragged list
        pass
    raise InputError(f"{name} must be a number or an array of numbers, not {reprlib.repr(value)}")


def non_negative(name: str, value: ArrayLike, *, infinite: bool = False) -> Floats:
    """Return ``value`` as floats of at least 0, which must be finite unless ``infinite``."""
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
    """Turn a seed, or a generator of Python or NumPy, into one that can spawn others."""
    if isinstance(rng, random.Random):
        return np.random.default_rng(rng.getrandbits(128))
    if isinstance(rng, np.random.RandomState):
        return np.random.default_rng(int.from_bytes(rng.bytes(16)))
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            "rng must be a whole number of at least 0, a random.Random, a numpy Generator or None, "
            f"not {rng!r}"
        ) from None
    if generator.bit_generator.seed_seq is None:  # then it cannot spawn
        return np.random.default_rng(int.from_bytes(generator.bytes(16)))
    return generator


def checked(name: str, value: object, *, zero: bool = False) -> float:
    """Return ``value`` as a finite float that is positive, or zero where that is allowed."""
    # Floats are tested first, since the test for a Real is slow.
    if not isinstance(value, float) and (
        isinstance(value, bool) or not isinstance(value, numbers.Real)
    ):
        raise InputError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        wanted = "zero or positive" if zero else "positive"
        raise InputError(f"{name} must be finite and {wanted}, not {number:g}")
    return number


def checked_or_unknown(name: str, value: object, *, zero: bool = False) -> float | None:
    """Return ``value`` as a ``checked`` float, or ``None`` for a value that is to be fitted."""
    return None if value is None else checked(name, value, zero=zero)


def checked_count(name: str, value: object, lower: int, upper: int | None = None) -> int:
    """Return ``value`` as an integer within the inclusive bounds, or raise ``InputError``."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        count = int(value)
        if count >= lower and (upper is None or count <= upper):
            return count
    wanted = f"of at least {lower}" if upper is None else f"from {lower} to {upper}"
    raise InputError(f"{name} must be a whole number {wanted}, not {value!r}")


def checked_choice(name: str, value: str, choices: Sequence[str]) -> str:
    """Return ``value`` if it is one of the choices, or raise ``InputError``."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
