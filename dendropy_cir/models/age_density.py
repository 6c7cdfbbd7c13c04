"""The densities of calibrated ages, in MCMCTree's seven shapes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats

SOFT_TAIL = 0.025
_HARD_BELOW = 1e-4  # MCMCTree's users write 1e-300 for a hard bound
# The skewed shapes are told apart by the count of their numbers.
_SKEW_NORMAL, _SKEW_T, _TWO_SKEW_NORMALS = 3, 4, 7
_SKEW_NAMES = {_SKEW_NORMAL: "SN", _SKEW_T: "ST", _TWO_SKEW_NORMALS: "S2N"}
_USUAL_OFFSET = 0.1
_USUAL_SPREAD = 1.0
_SMALLEST = 1e-30  # of an age or a scale


@dataclass(frozen=True)
class AgeDensity:
    """A calibration density: bounds (B, L and U), a gamma (G), or a skewed one (SN, ST and S2N)."""

    lower: float = 0.0
    upper: float = math.inf
    lower_tail: float = SOFT_TAIL
    upper_tail: float = SOFT_TAIL
    offset: float = _USUAL_OFFSET  # these two shape the Cauchy distribution above a lone minimum
    spread: float = _USUAL_SPREAD
    gamma: tuple[float, float] | None = None
    skew: tuple[float, ...] | None = None  # the numbers in MCMCTree's order

    def __post_init__(self) -> None:
        if self.is_bounds and self.lower == 0 and self.upper == math.inf:
            raise InputError("a calibration needs a minimum or a maximum age")
        if self.lower == self.upper > 0:
            raise InputError(
                "a fixed age is not supported; give narrow bounds, such as "
                f"{0.99 * self.lower:.4g} and {1.01 * self.lower:.4g}"
            )
        if self.lower >= self.upper:
            raise InputError(
                f"the bounds contradict each other: the minimum age {self.lower:g} is not below "
                f"the maximum {self.upper:g}"
            )
        sizes = (self.lower, self.upper, self.spread, *(self.gamma or ()), *(self.skew or ()))
        for size in sizes:
            if 0 < abs(size) < _SMALLEST:
                raise InputError(f"{size:g} is too small to compute with")
        if self.lower_tail + self.upper_tail >= 1:
            raise InputError("the chances beyond the two bounds must sum to less than 1")

    @property
    def is_bounds(self) -> bool:
        """Whether it is given by a minimum or a maximum age, and not by a named distribution."""
        return self.gamma is None and self.skew is None

    @property
    def hard_lower(self) -> float:
        """The minimum age if that bound is hard, or else 0."""
        return self.lower if self.lower_tail < _HARD_BELOW else 0.0

    @property
    def hard_upper(self) -> float:
        """The maximum age if that bound is hard, or else infinity."""
        return self.upper if self.upper_tail < _HARD_BELOW else math.inf

    @property
    def landmarks(self) -> list[float]:
        """The ages near which the density changes fastest."""
        if self.gamma:
            shape, rate = self.gamma
            return [shape / rate]
        if self.skew:
            components = [self.skew]
            if len(self.skew) == _TWO_SKEW_NORMALS:
                _, first, second = _split_mixture(self.skew)
                components = [first, second]
            return [location or scale for location, scale, *_ in components]
        ages = [self.lower, self.upper]
        if self.upper == math.inf:
            ages.append(self.lower * (1 + self.offset))  # the Cauchy distribution's mode
        return [age for age in ages if 0 < age < math.inf]

    def log_density(self, ages: Floats) -> Floats:
        """The log density at these positive ages. A skewed one is not rescaled for its cut at 0."""
        if self.gamma:
            shape, rate = self.gamma
            constant = math.log(rate) - math.lgamma(shape)
            return np.asarray((shape - 1) * np.log(rate * ages) - rate * ages + constant)
        with np.errstate(divide="ignore"):
            return _skewed(ages, self.skew) if self.skew else self._bounded(ages)

    def _bounded(self, ages: Floats) -> Floats:
        """The log density of bounds: flat or Cauchy, with tails that meet it without a step."""
        low, high = self.lower, self.upper
        below = self.lower_tail if low > 0 else 0.0
        above = self.upper_tail if high < math.inf else 0.0
        height = (1 - below - above) / (high - low)  # the density at a bound
        logs = np.zeros(ages.shape)  # relative to that height
        if high == math.inf:
            skew = self.offset / self.spread
            width = self.spread * low
            height = (1 - below) / ((math.pi / 2 + math.atan(skew)) * width * (1 + skew**2))
            logs = math.log1p(skew**2) - np.log1p(((ages - low) / width - skew) ** 2)
        if low > self.hard_lower:
            logs = np.where(ages < low, (height * low / below - 1) * np.log(ages / low), logs)
        if high < self.hard_upper:
            logs = np.where(ages > high, (high - ages) * height / above, logs)
        allowed = (ages >= self.hard_lower) & (ages <= self.hard_upper)
        return np.where(allowed, logs + math.log(height), -math.inf)

    def __str__(self) -> str:
        """The calibration in MCMCTree's notation."""
        if self.gamma:
            return _call("G", self.gamma)
        if self.skew:
            return _call(_SKEW_NAMES.get(len(self.skew), "G"), self.skew)
        if self.lower == 0:
            name, bounds = "U", [self.upper]
            options = [self.upper_tail]
            defaults = [SOFT_TAIL]
        elif self.upper == math.inf:
            name, bounds = "L", [self.lower]
            options = [self.offset, self.spread, self.lower_tail]
            defaults = [_USUAL_OFFSET, _USUAL_SPREAD, SOFT_TAIL]
        else:
            name, bounds = "B", [self.lower, self.upper]
            options = [self.lower_tail, self.upper_tail]
            defaults = [SOFT_TAIL, SOFT_TAIL]
        return _call(name, bounds if options == defaults else bounds + options)


def _call(name: str, numbers: Sequence[float]) -> str:
    """A name with its numbers in brackets, such as ``B(1, 2)``."""
    return f"{name}({', '.join(f'{value:g}' for value in numbers)})"


def _split_mixture(
    numbers: tuple[float, ...],
) -> tuple[float, tuple[float, ...], tuple[float, ...]]:
    """Split the numbers of S2N into the first skew normal's weight, and the numbers of each."""
    return numbers[0], numbers[1:4], numbers[4:]


def _skewed(ages: Floats, numbers: tuple[float, ...]) -> Floats:
    """The log density of Azzalini's skew normal or skew t, or of a mixture of two skew normals."""
    if len(numbers) == _TWO_SKEW_NORMALS:
        weight, first, second = _split_mixture(numbers)
        first_logs, second_logs = _skewed(ages, first), _skewed(ages, second)
        mixed = np.logaddexp(np.log(weight) + first_logs, np.log(1 - weight) + second_logs)
        return np.asarray(mixed)
    location, scale, shape = numbers[:3]
    z = (ages - location) / scale
    if len(numbers) == _SKEW_NORMAL:
        logs = special.log_ndtr(shape * z) - (z * z + math.log(2 * math.pi)) / 2
    else:
        df = numbers[3]
        logs = np.log(special.stdtr(df + 1, shape * z * np.sqrt((df + 1) / (df + z * z))))
        logs -= (df + 1) / 2 * np.log1p(z * z / df) + special.betaln(df / 2, 0.5) + math.log(df) / 2
    return np.asarray(logs + math.log(2 / scale))
