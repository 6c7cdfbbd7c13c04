"""What the other folders may ask of a model, beyond what the manual shows.

Users hold these objects too, but may not rely on the members declared here, and the reference
leaves them out.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats
from dendropy_cir.models.parameters import Parameter


@dataclass(frozen=True, eq=False)
class Eigensystem:
    """``Q = right @ diag(values) @ left``, with values ascending and the last exactly 0."""

    values: Floats
    right: Floats
    left: Floats
    frequencies: Floats


@dataclass(frozen=True)
class Family:
    """What the models of one name share."""

    name: str
    n_states: int
    parameters: tuple[str, ...]
    pairs: tuple[str | float, ...]  # upper triangle by rows: a parameter's name or a constant
    default_frequencies: str | tuple[float, ...]


class Parameterised(ABC):
    """Anything with values that may be left to fit."""

    @abstractmethod
    def unknowns(self) -> list[Parameter]:
        """The values left to fit."""

    @abstractmethod
    def spelled(self, digits: int | None = None) -> str:
        """The model string; with all digits, it reads back as an equal model."""

    def require_values(self) -> None:
        """Raise ``InputError`` if any value is still unknown."""
        missing = [parameter.label for parameter in self.unknowns()]
        if missing:
            raise InputError(
                f"the model {self} has no value for {', '.join(missing)}: "
                "give values in braces, as in HKY{4}+CIR{0.5,0.1}, or estimate them with fit"
            )

    def __str__(self) -> str:
        return self.spelled()


class SubstitutionInterface(Parameterised):
    """What other folders may use of a substitution model."""

    family: Family
    frequency_choice: str | tuple[float, ...]  # "counted", "fitted", "equal", or the numbers
    family_values: dict[str, float | None]  # the exchangeabilities that the family names
    burst_values: tuple[float | None, ...] = ()  # κ under +BURST, and empty without it

    @classmethod
    @abstractmethod
    def of_family(cls, family: Family, values: Any, frequencies: Any) -> Self:
        """A model of this family, without the public constructor."""

    @abstractmethod
    def eigensystem(self) -> Eigensystem:
        """The eigensystem of Q, once every value is known."""

    @abstractmethod
    def with_bursts(self, *kappa: float | None) -> Self:
        """A copy under ``+BURST`` with this κ, or without it if none is given."""

    @abstractmethod
    def gains_from_bursts(self) -> bool:
        """Whether bursts give a matrix that no choice of the unknown exchangeabilities gives."""

    @abstractmethod
    def with_frequencies(self, frequencies: Any) -> Self:
        """A copy with other frequencies."""

    @abstractmethod
    def odds_names(self) -> list[str]:
        """The unknowns that stand for fitted frequencies: each state's over the last one's."""


class RatesInterface(Parameterised):
    """What other folders may use of a rate model."""

    @abstractmethod
    def filled(self, values: Mapping[str, float]) -> Self:
        """A copy with the unknowns taken from ``values``, by name."""

    @abstractmethod
    def known_values(self) -> dict[str, float]:
        """The values that are known, by name."""

    @abstractmethod
    def distribution(self) -> Any:
        """The ``RateChain`` or ``Diffusion`` that a site follows within its class."""

    @abstractmethod
    def lasting_classes(self) -> tuple[Sequence[float], Sequence[float]]:
        """The weights and the factors of the lasting classes."""


class ModelInterface(Parameterised):
    """A model of a whole alignment. A plain ``Model`` is its own one partition."""

    @abstractmethod
    def models_and_speeds(self) -> list[tuple[Any, float]]:
        """Each partition's ``Model`` and speed."""

    @abstractmethod
    def with_models(self, models: Iterable[Any]) -> Self:
        """A copy with these models in the partitions."""

    @abstractmethod
    def site_shares(self) -> Floats:
        """Each partition's share of the sites."""

    @property
    @abstractmethod
    def unknown_columns(self) -> list[dict[str, int]]:
        """For each partition's unknowns, "speed" among them, their places in ``unknowns``."""

    @abstractmethod
    def at_values(self, values: Floats) -> Self:
        """The complete model at this vector of its unknowns."""

    def values_by_partition(self, values: Floats) -> list[dict[str, float]]:
        """Each partition's own values by name, from the vector of all."""
        listed = values.tolist()
        return [
            {name: listed[column] for name, column in columns.items()}
            for columns in self.unknown_columns
        ]

    def shared_column(self, name: str) -> int | None:
        """The place of the unknown of this name that belongs to no one partition, if any does."""
        labels = [parameter.label for parameter in self.unknowns()]
        return labels.index(name) if name in labels else None

    def with_rates(self, rates: Any) -> Self:
        """A copy with this rate model in every partition."""
        return self.with_models(
            replace(model, rates=rates) for model, _ in self.models_and_speeds()
        )


class PartitionInterface(ModelInterface):
    """The model of one partition."""

    @abstractmethod
    def filled(self, values: Mapping[str, float]) -> Self:
        """A copy with the unknowns taken from ``values``, by name."""

    @property
    @abstractmethod
    def rate_scale(self) -> float:
        """The factor on the rates of variable sites."""

    @abstractmethod
    def site_classes(self, speed: float = 1.0) -> list[Any]:
        """The ``SiteClass``es, on a tree scaled by ``speed``, once every value is known."""


class PartitionsInterface(ModelInterface):
    """What other folders may use of a partitioned model."""

    partition_sizes: tuple[int, ...]  # in sites
    shared_names: tuple[frozenset[str], ...]
