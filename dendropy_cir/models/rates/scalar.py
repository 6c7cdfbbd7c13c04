"""The base of the rate models whose values are plain fields."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from dendropy_cir.common.arguments import checked_count, checked_or_unknown
from dendropy_cir.models.parameters import Parameter, braces, with_fields
from dendropy_cir.models.rates.chain import MAX_CATEGORIES, RateModel

# Searched through the variance 1/alpha, whose lower bound is a constant rate in all but name.
ALPHA = Parameter("alpha", 0.7, 0.02, 1e7, offset=0.2, power=-1)


@dataclass(frozen=True)
class ScalarRates(RateModel):
    """A rate model whose values are fields, named and bounded by ``_PARAMETERS``."""

    _PARAMETERS: ClassVar[tuple[Parameter, ...]] = ()
    _NAME: ClassVar[str]  # may refer to {n_categories}

    def __post_init__(self) -> None:
        for parameter in self._PARAMETERS:
            name = parameter.name
            may_be_zero = parameter.lower == 0
            value = checked_or_unknown(name, getattr(self, name), zero=may_be_zero)
            object.__setattr__(self, name, value)
        if hasattr(self, "n_categories"):
            checked_count("the number of categories", self.n_categories, 1, MAX_CATEGORIES)

    def _by_name(self) -> dict[str, Any]:
        """The value of each parameter, by name; ``None`` if it is unknown."""
        return {parameter.name: getattr(self, parameter.name) for parameter in self._PARAMETERS}

    def known_values(self) -> dict[str, float]:
        return {name: value for name, value in self._by_name().items() if value is not None}

    def unknowns(self) -> list[Parameter]:
        return [p for p in self._PARAMETERS if getattr(self, p.name) is None]

    def filled(self, values: Mapping[str, float]) -> Self:
        return with_fields(self, **self._changes(values))

    def _changes(self, values: Mapping[str, float]) -> dict[str, Any]:
        """The fields that ``filled`` replaces, with their new values."""
        return {p.name: float(values[p.name]) for p in ScalarRates.unknowns(self)}

    def spelled(self, digits: int | None = None) -> str:
        return self._NAME.format(**vars(self)) + braces(self._by_name().values(), digits)
