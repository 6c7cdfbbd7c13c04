"""The densities of calibrated ages, in MCMCTree's seven shapes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats

SOFT_TAIL = 0.025
_HARD_BELOW = 1e-4  # MCMCTree's users write 1e-300 for a hard bound
_SKEW_NAMES = {3: "SN", 4: "ST", 7: "S2N"}  # by the count of their numbers
_SMALLEST = 1e-30  # of an age or a scale


@dataclass(frozen=True)
class AgeDensity:
    """A calibration density: bounds (B, L and U), a gamma (G), or a skewed one (SN, ST and S2N)."""

    lower: float = 0.0
    upper: float = math.inf
    lower_tail: float = SOFT_TAIL
    upper_tail: float = SOFT_TAIL
    offset: float = 0.1  # these two shape the Cauchy distribution above a lone minimum
    spread: float = 1.0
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
        if tiny := [size for size in sizes if 0 < abs(size) < _SMALLEST]:
            raise InputError(f"{tiny[0]:g} is too small to compute with")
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
            return [self.gamma[0] / self.gamma[1]]
        if self.skew:
            pairs = [self.skew[1:3], self.skew[4:6]] if len(self.skew) == 7 else [self.skew[:2]]
            return [location or scale for location, scale in pairs]
        mode = [self.lower * (1 + self.offset)] * (self.upper == math.inf)
        return [age for age in (self.lower, self.upper, *mode) if 0 < age < math.inf]

    def log_density(self, ages: Floats) -> Floats:
        """The log density at these positive ages. A skewed one is not rescaled for its cut at 0."""
        if self.gamma:
            shape, rate = self.gamma
            constant = math.log(rate) - math.lgamma(shape)
            return np.asarray((shape - 1) * np.log(rate * ages) - rate * ages + constant)
        with np.errstate(divide="ignore"):
            return _skewed(ages, *self.skew) if self.skew else self._bounded(ages)

    def _bounded(self, ages: Floats) -> Floats:
        """Flat or Cauchy between the bounds, with tails that meet it without a step."""
        low, high = self.lower, self.upper
        below, above = self.lower_tail * (low > 0), self.upper_tail * (high < math.inf)
        height, logs = (1 - below - above) / (high - low), np.zeros(ages.shape)
        if high == math.inf:
            skew, width = self.offset / self.spread, self.spread * low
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
        if numbers := self.gamma or self.skew:
            name = _SKEW_NAMES.get(len(numbers), "G")
            return f"{name}({', '.join(f'{value:g}' for value in numbers)})"
        name, bounds = "B", [self.lower, self.upper]
        more, usual = [self.lower_tail, self.upper_tail], [SOFT_TAIL, SOFT_TAIL]
        if self.lower == 0:
            name, bounds, more, usual = "U", bounds[1:], more[1:], usual[1:]
        elif self.upper == math.inf:
            name, bounds = "L", bounds[:1]
            more, usual = [self.offset, self.spread, more[0]], [0.1, 1.0, SOFT_TAIL]
        return f"{name}({', '.join(f'{value:g}' for value in bounds + more * (more != usual))})"


def _skewed(ages: Floats, *numbers: float) -> Floats:
    """The log density of Azzalini's skew normal or skew t, or of a mixture of two skew normals."""
    if len(numbers) == 7:
        first, second = _skewed(ages, *numbers[1:4]), _skewed(ages, *numbers[4:])
        return np.asarray(np.logaddexp(np.log(numbers[0]) + first, np.log(1 - numbers[0]) + second))
    location, scale, shape = numbers[:3]
    z = (ages - location) / scale
    if len(numbers) == 3:
        logs = special.log_ndtr(shape * z) - (z * z + math.log(2 * math.pi)) / 2
    else:
        df = numbers[3]
        logs = np.log(special.stdtr(df + 1, shape * z * np.sqrt((df + 1) / (df + z * z))))
        logs -= (df + 1) / 2 * np.log1p(z * z / df) + special.betaln(df / 2, 0.5) + math.log(df) / 2
    return np.asarray(logs + math.log(2 / scale))
