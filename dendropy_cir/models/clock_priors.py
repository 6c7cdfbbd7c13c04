"""The priors for dating: of the clock's parameters, and of calibrated node ages."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

from dendropy_cir.common.arguments import checked, checked_choice
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import shown

FIXED, GAMMA, LOGNORMAL = range(3)
SOFT_TAIL = 0.025
_HARD_BELOW = 1e-4  # MCMCTree's users write 1e-300 for a hard bound
_PRIOR = re.compile(r"\s*(gamma|lognormal)\s*\(([^(),]*),([^(),]*)\)\s*", re.IGNORECASE)


class Prior(NamedTuple):
    """The prior of one clock parameter: a fixed value, a gamma or a lognormal.

    ``first`` and ``second`` are a gamma's shape and rate, or a lognormal's median and the standard
    deviation of its log.
    """

    kind: int
    first: float
    second: float = 0.0

    @classmethod
    def parse(cls, name: str, given: object) -> Self:
        """Read the prior of ``name`` from a number, or from text such as "gamma(2, 0.5)"."""
        try:
            if isinstance(given, str) and (found := _PRIOR.fullmatch(given)):
                kind = GAMMA if found[1].lower() == "gamma" else LOGNORMAL
                return cls(kind, *(checked(name, float(text)) for text in found.groups()[1:]))
            value = float(given) if isinstance(given, str) else given
            return cls(FIXED, checked(name, value, zero=name == "growth"))
        except ValueError:
            raise InputError(
                f"the prior of {name} must be gamma(shape, rate), lognormal(median, sd of the log) "
                f"or a fixed number, all positive; not {shown(str(given))}"
            ) from None

    @property
    def typical(self) -> float:
        """A central value: the fixed one, a gamma's mean or a lognormal's median."""
        return self.first / self.second if self.kind == GAMMA else self.first

    def __str__(self) -> str:
        if self.kind == FIXED:
            return f"{self.first:g}"
        return f"{'gamma' if self.kind == GAMMA else 'lognormal'}({self.first:g}, {self.second:g})"


_DEFAULTS = {
    "depth": Prior(LOGNORMAL, 0.2, 2.0),
    "alpha": Prior(LOGNORMAL, 10.0, 1.5),
    "turnover": Prior(LOGNORMAL, 1.0, 1.5),
    "growth": Prior(FIXED, 0.0),
}
_PER_UNIT_OF_TIME = {"depth": "rate", "turnover": "b"}  # each is that times the root's age


def clock_priors(given: Mapping[str, str | float] | None, clock: str) -> dict[str, Prior]:
    """Check the caller's priors, and complete them with the defaults.

    They are of depth or rate, alpha, turnover or b, and growth. A strict clock has only the first
    and the last.
    """
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"priors must be a dict, such as {{'alpha': 4}}, not {type(given).__name__}"
        )
    chosen, distributions = dict(given or {}), {}
    for name in chosen:
        checked_choice("the name of a prior", name, [*_DEFAULTS, *_PER_UNIT_OF_TIME.values()])
    for name, default in _DEFAULTS.items():
        named = [each for each in (name, _PER_UNIT_OF_TIME.get(name)) if each and each in chosen]
        if len(named) > 1:
            raise InputError(f"{name} is {named[1]} times the root's age: give a prior for one")
        if clock == "strict" and name in ("alpha", "turnover"):
            if named:
                raise InputError(f"a strict clock has no {named[0]}")
        elif named:
            distributions[named[0]] = Prior.parse(named[0], chosen[named[0]])
        else:
            distributions[name] = default
    if distributions["growth"].kind != FIXED:
        raise InputError("growth must be a fixed number")
    return distributions


@dataclass(frozen=True)
class AgeDensity:
    """A calibration density, in MCMCTree's four shapes: B, L, U and G."""

    lower: float = 0.0
    upper: float = math.inf
    lower_tail: float = SOFT_TAIL
    upper_tail: float = SOFT_TAIL
    offset: float = 0.1  # these two shape the Cauchy distribution above a lone minimum
    spread: float = 1.0
    gamma: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.gamma is None and self.lower == 0 and self.upper == math.inf:
            raise InputError("a calibration needs a minimum or a maximum age")
        if self.lower >= self.upper:
            raise InputError(
                f"the bounds contradict each other: the minimum age {self.lower:g} is not below "
                f"the maximum {self.upper:g}"
            )
        if self.lower_tail + self.upper_tail >= 1:
            raise InputError("the chances beyond the two bounds must sum to less than 1")

    @property
    def hard_lower(self) -> float:
        """The minimum age if that bound is hard, or else 0."""
        return self.lower if self.lower_tail < _HARD_BELOW else 0.0

    @property
    def hard_upper(self) -> float:
        """The maximum age if that bound is hard, or else infinity."""
        return self.upper if self.upper_tail < _HARD_BELOW else math.inf

    @property
    def typical(self) -> float:
        """An age well inside the calibration."""
        if self.gamma:
            return self.gamma[0] / self.gamma[1]
        return (self.lower + min(self.upper, 1.5 * self.lower or math.inf)) / 2

    def coefficients(self) -> tuple[float, ...]:
        """The density as eight numbers, in one form for all four shapes.

        Between the bounds its log is ``p log t − q t − log(1 + ((t − m) / s)²)``.

        The numbers are p, q, m, 1 / s, the minimum and the power below it, and the maximum and the
        rate of decay above it. The tails meet the middle without a step.
        """
        if self.gamma:
            return self.gamma[0] - 1, self.gamma[1], 0, 0, 0, 0, math.inf, 0
        low, high = self.lower, self.upper
        below, above = self.lower_tail * (low > 0), self.upper_tail * (high < math.inf)
        height, cauchy = (1 - below - above) / (high - low), (0.0, 0.0)
        if high == math.inf:
            skew, width = self.offset / self.spread, self.spread * low
            height = (1 - below) / ((math.pi / 2 + math.atan(skew)) * width * (1 + skew**2))
            cauchy = (low * (1 + self.offset), 1 / width)
        power = height * low / below - 1 if below >= _HARD_BELOW else 0
        return 0, 0, *cauchy, low, power, high, height / above if above >= _HARD_BELOW else 0

    def __str__(self) -> str:
        """The calibration in MCMCTree's notation."""
        if self.gamma:
            return "G({:g}, {:g})".format(*self.gamma)
        name, bounds = "B", [self.lower, self.upper]
        more, usual = [self.lower_tail, self.upper_tail], [SOFT_TAIL, SOFT_TAIL]
        if self.lower == 0:
            name, bounds, more, usual = "U", bounds[1:], more[1:], usual[1:]
        elif self.upper == math.inf:
            name, bounds = "L", bounds[:1]
            more, usual = [self.offset, self.spread, more[0]], [0.1, 1.0, SOFT_TAIL]
        return f"{name}({', '.join(f'{value:g}' for value in bounds + more * (more != usual))})"


# The names in pickles of release 0.2.
AgeLaw, Law = AgeDensity, Prior
