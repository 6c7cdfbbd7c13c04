"""A model's values: how they are spelled, and what the optimiser is told about an unknown one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

from dendropy_cir.common.arguments import checked
from dendropy_cir.common.errors import InputError

_Frozen = TypeVar("_Frozen")
# How far a sum may be from 1 through the rounding of floats, and through that of printed values.
_FLOAT_ROUNDING = 1e-13
_PRINTED_ROUNDING = 0.025


@dataclass(frozen=True)
class Parameter:
    """A value left to fit. The search runs on ``log(value ** power + offset)``.

    An offset keeps the gradient alive near zero, so that a bound there can be reached and left.
    """

    name: str
    start: float
    lower: float
    upper: float
    offset: float = 0.0
    power: int = 1
    partition: str | None = None  # if it belongs to one alone

    @property
    def label(self) -> str:
        """The name that users read, as ``alpha[gene1]`` if it belongs to one partition."""
        return self.name if self.partition is None else f"{self.name}[{self.partition}]"


def normalised(values: Iterable[float], total: float | None = None) -> tuple[float, ...]:
    """Divide by ``total`` (the sum by default), unless it is 1 but for rounding.

    Doing it twice changes nothing, so a printed model reads back bit for bit.
    """
    values = tuple(values)
    try:
        total = math.fsum(values) if total is None else total
    except OverflowError:
        raise InputError("the values are too large to add up") from None
    if abs(total - 1) < _FLOAT_ROUNDING:
        return values
    return tuple(value / total for value in values)


def probabilities(name: str, values: Iterable[object], *, zero: bool = False) -> tuple[float, ...]:
    """Shares that sum to 1, after the rounding of printed values is undone."""
    shares = [checked(f"each of the {name}", value, zero=zero) for value in values]
    if abs(sum(shares) - 1) > _PRINTED_ROUNDING:
        raise InputError(f"the {name} must sum to 1, but sum to {sum(shares):g}")
    return normalised(shares)


def braces(values: Iterable[float | None], digits: int | None = None) -> str:
    """Spell values for a model string; an unknown one is ``?``."""
    values = tuple(values)
    if all(value is None for value in values):
        return ""
    return "{" + ",".join(_spell(value, digits) for value in values) + "}"


def _spell(value: float | None, digits: int | None) -> str:
    if value is None:
        return "?"
    return repr(value).removesuffix(".0") if digits is None else f"{value:.{digits}g}"


def with_fields(original: _Frozen, **changes: object) -> _Frozen:
    """Copy a frozen dataclass with some fields changed.

    Unlike ``dataclasses.replace`` it skips the checks, which a fit would repeat at every step.
    """
    copy = object.__new__(type(original))
    vars(copy).update(vars(original), **changes)
    return copy
