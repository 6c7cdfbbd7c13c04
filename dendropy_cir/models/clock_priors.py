"""The clocks, and the priors of their parameters and of the uncalibrated ages."""

import re
from collections.abc import Mapping
from typing import NamedTuple, Self

from dendropy_cir.common.arguments import checked, checked_choice
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import shown

FIXED, GAMMA, LOGNORMAL, BIRTH_DEATH, MULTIPLICATIVE = range(5)
_KINDS = {
    "gamma": GAMMA,
    "lognormal": LOGNORMAL,
    "birth_death": BIRTH_DEATH,
    "multiplicative_birth_death": MULTIPLICATIVE,
}
_KIND_NAMES = {kind: name for name, kind in _KINDS.items()}
_OF_AGES = (BIRTH_DEATH, MULTIPLICATIVE)
_CALL = re.compile(r"\s*(?P<kind>\w+)\s*\((?P<numbers>[^()]*)\)\s*")
# Each clock's parameters, besides its mean rate.
CLOCKS = {
    "cir": ("alpha", "turnover"),
    "strict": (),
    "independent": ("sigma2",),
    "mixed": ("sigma2", "alpha", "turnover"),
    "geometric": ("diffusion",),
}
# Each key is its value times the root's age.
# Only the geometric clock's σ² is per unit of time.
PER_UNIT_OF_TIME = {"depth": "rate", "diffusion": "sigma2", "turnover": "b"}
ALTERNATIVES = PER_UNIT_OF_TIME | {"growth": "ages"}
# The priors of these may have a third number: the Dirichlet concentration of the loci's shares.
_BY_LOCUS = ("depth", "rate", "diffusion", "sigma2")


class Prior(NamedTuple):
    """A fixed value, a gamma or a lognormal for a clock's parameter, or a birth–death process.

    The numbers are a gamma's shape and rate, or a lognormal's median and the standard deviation of
    its log, and then the Dirichlet concentration of the loci's shares. For the process they are the
    rates of birth and death, and the sampled fraction.
    """

    kind: int
    first: float
    second: float = 0.0
    third: float = 1.0

    @classmethod
    def parse(cls, name: str, given: object) -> Self:
        """Read the prior of ``name`` from a number, or from text such as "gamma(2, 0.5)"."""
        call = _CALL.fullmatch(given) if isinstance(given, str) else None
        kind = _KINDS.get(call["kind"].lower()) if call else FIXED
        texts = call["numbers"].split(",") if call else []
        most_numbers = 3 if name in _BY_LOCUS else 2
        try:
            numbers = [checked(name, float(text), zero=name == "ages") for text in texts]
            if name == "ages":
                if kind in _OF_AGES and len(numbers) == 3 and numbers[2] <= 1:
                    return cls(kind, *numbers)
            elif kind == FIXED:
                value = float(given) if isinstance(given, str) else given
                return cls(FIXED, checked(name, value, zero=name == "growth"))
            elif kind in (GAMMA, LOGNORMAL) and 2 <= len(numbers) <= most_numbers:
                return cls(kind, *numbers)
        except ValueError:
            pass
        wanted = (
            "birth_death(birth rate, death rate, sampled fraction) or "
            "multiplicative_birth_death of the same, with a fraction from 0 to 1"
            if name == "ages"
            else "gamma(shape, rate), lognormal(median, sd of the log) or a fixed number, "
            "all positive"
        )
        raise InputError(f"the prior of {name} must be {wanted}; not {shown(str(given))}")

    @property
    def typical(self) -> float:
        """A central value: the fixed one, a gamma's mean or a lognormal's median."""
        return self.first / self.second if self.kind == GAMMA else self.first

    def __str__(self) -> str:
        if self.kind == FIXED:
            return f"{self.first:g}"
        numbers = [self.first, self.second]
        if self.kind in _OF_AGES or self.third != 1:
            numbers.append(self.third)
        return f"{_KIND_NAMES[self.kind]}({', '.join(f'{value:g}' for value in numbers)})"


_DEFAULTS = {
    "depth": Prior(LOGNORMAL, 0.2, 2.0),
    "sigma2": Prior(LOGNORMAL, 0.1, 1.5),
    "diffusion": Prior(LOGNORMAL, 0.2, 1.5),  # the CIR clock's 2 × turnover / alpha at its medians
    "alpha": Prior(LOGNORMAL, 10.0, 1.5),
    "turnover": Prior(LOGNORMAL, 1.0, 1.5),
    "growth": Prior(FIXED, 0.0),
}
# Under the mixed clock, this gives even odds that over half of the variation is inherited.
_MIXED_SIGMA2 = Prior(LOGNORMAL, 0.03, 2.0)


def clock_priors(given: Mapping[str, str | float] | None, clock: str) -> dict[str, Prior]:
    """Check the caller's priors, and complete them with the defaults.

    There is one for depth or rate, one for each of the clock's parameters, and one for growth
    or ages.
    """
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"priors must be a dict, such as {{'alpha': 4}}, not {type(given).__name__}"
        )
    chosen = dict(given or {})
    names = ("depth", *CLOCKS[clock], "growth")
    names_in_any_clock = list(dict.fromkeys([*_DEFAULTS, *ALTERNATIVES.values()]))
    for name in chosen:
        checked_choice("the name of a prior", name, names_in_any_clock)
        if name not in (*names, *map(ALTERNATIVES.get, names)):
            article = "an" if clock.startswith("i") else "a"
            raise InputError(f"{article} {clock} clock has no {name}")

    distributions: dict[str, Prior] = {}
    for name in names:
        alternative = ALTERNATIVES.get(name)
        if alternative is not None and alternative in chosen:
            if name in chosen:
                link = f"is {alternative} times the root's age"
                if name == "growth":
                    link = "shapes the ages"
                raise InputError(f"{name} {link}: give a prior for one of {name} and {alternative}")
            distributions[alternative] = Prior.parse(alternative, chosen[alternative])
        elif name in chosen:
            distributions[name] = Prior.parse(name, chosen[name])
        elif name == "sigma2" and clock == "mixed":
            distributions[name] = _MIXED_SIGMA2
        else:
            distributions[name] = _DEFAULTS[name]
    if distributions.get("growth", _DEFAULTS["growth"]).kind != FIXED:
        raise InputError("growth must be a fixed number")
    return distributions


class ClockModel(NamedTuple):
    """A clock by its name, with the priors of its values and of the ages."""

    name: str
    priors: Mapping[str, Prior]

    @property
    def timed(self) -> list[str]:
        """The values whose priors are given per unit of time."""
        names = [PER_UNIT_OF_TIME.get(name) for name in ("depth", *CLOCKS[self.name])]
        return [name for name in names if name and name in self.priors]
