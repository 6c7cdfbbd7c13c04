"""Rate models with finitely many rates. A value left as ``None`` is fitted."""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import Self

import numpy as np
from scipy import special

from dendropy_cir.common.arguments import checked, checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.models.parameters import Parameter, braces, normalised, with_fields
from dendropy_cir.models.rates.chain import MAX_CATEGORIES, RateChain, RateModel, trusted_chain
from dendropy_cir.models.rates.scalar import ALPHA, ScalarRates

NU = Parameter("nu", 0.2, 0.0, 1000.0, offset=0.05)
ON = Parameter("on", 0.5, 1e-7, 1000.0, offset=0.02)
OFF = Parameter("off", 0.3, 1e-8, 1000.0, offset=0.02)


@dataclass(frozen=True)
class ConstantRate(ScalarRates):
    """The rate model in which every site evolves at rate 1."""

    _NAME = ""

    def chain(self) -> RateChain:
        return RateChain([1.0], [1.0])


@dataclass(frozen=True)
class Gamma(ScalarRates):
    """``+G``: equally likely categories at the means of a gamma distribution's slices (Yang 1994).

    Parameters
    ----------
    alpha
        The gamma shape, or ``None`` to estimate it.
    n_categories
        The number of categories.

    Examples
    --------
    >>> Gamma(0.5).chain().rates.round(4)
    array([0.0334, 0.2519, 0.8203, 2.8944])
    """

    alpha: float | None = None
    n_categories: int = 4
    _PARAMETERS = (ALPHA,)
    _NAME = "+G{n_categories}"

    def chain(self) -> RateChain:
        means = _gamma_means(self._known()["alpha"], self.n_categories)
        return trusted_chain(np.array(means), np.full(len(means), 1 / len(means)), None)


@lru_cache(maxsize=16)  # each value that a fit perturbs asks again
def _gamma_means(alpha: float, count: int) -> tuple[float, ...]:
    """The means of ``count`` equally likely slices of the gamma distribution of mean 1."""
    edges = special.gammaincinv(alpha, np.arange(count + 1) / count)
    partial_means = special.gammainc(alpha + 1, edges)
    return tuple(((partial_means[1:] - partial_means[:-1]) * count).tolist())


@dataclass(frozen=True)
class Galtier(ScalarRates):
    """``+GAL``: gamma categories between which a site jumps along the tree (Galtier 2001).

    A value left as ``None`` is estimated.

    Parameters
    ----------
    alpha
        The gamma shape.
    nu
        The rate of jumps per unit of branch length. A jump picks any category alike, the current
        one included. So the autocorrelation of the rate is ``exp(-nu t)``, and 0 gives ``Gamma``.
    n_categories
        The number of categories.
    """

    alpha: float | None = None
    nu: float | None = None
    n_categories: int = 4
    _PARAMETERS = (ALPHA, NU)
    _NAME = "+GAL{n_categories}"

    def chain(self) -> RateChain:
        values = self._known()
        categories = Gamma(values["alpha"], self.n_categories).chain()
        generator = values["nu"] * (categories.weights - np.eye(self.n_categories))
        return trusted_chain(categories.rates, categories.weights, generator)


@dataclass(frozen=True)
class Covarion(ScalarRates):
    """``+COV``: sites switch between evolving and being invariable (Tuffley and Steel 1998).

    A site that is on evolves at ``(on + off) / on``, so the mean rate is 1. The chain lists off,
    then on, for each category.

    Parameters
    ----------
    on, off
        The rates of switching on and of switching off, or ``None`` to estimate them.
    gamma
        Categories that multiply a site's rate of evolution, but not its switching.
    """

    on: float | None = None
    off: float | None = None
    gamma: Gamma | None = None
    _PARAMETERS = (ON, OFF)
    _NAME = "+COV"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.gamma, Gamma | None):
            raise InputError(f"gamma must be a Gamma or None, not {self.gamma!r}")

    def chain(self) -> RateChain:
        values = self._known()
        on, off = values["on"], values["off"]
        across = self._across_sites.chain()
        rates = np.outer(across.rates, [0, (on + off) / on]).ravel()
        weights = np.outer(across.weights, [off, on]).ravel() / (on + off)
        generator = np.kron(np.eye(len(across.rates)), [[-on, on], [off, -off]]).astype(float)
        return trusted_chain(rates, weights, generator)

    @property
    def _across_sites(self) -> RateModel:
        return self.gamma or ConstantRate()

    def known_values(self) -> dict[str, float]:
        return super().known_values() | self._across_sites.known_values()

    def unknowns(self) -> list[Parameter]:
        return super().unknowns() + self._across_sites.unknowns()

    def filled(self, values: Mapping[str, float]) -> Self:
        if self.on is None and self.off is None:
            # ``off`` is searched as a multiple of ``on``: near zero, only their ratio matters.
            values = {**values, "off": values["off"] * values["on"]}
        model = super().filled(values)
        return replace(model, gamma=self.gamma.filled(values) if self.gamma else None)

    def spelled(self, digits: int | None = None) -> str:
        return super().spelled(digits) + self._across_sites.spelled(digits)


@dataclass(frozen=True)
class FreeRates(RateModel):
    """``+R``: rate categories with free weights and rates.

    Parameters
    ----------
    n_categories
        The number of categories.
    weights, rates
        One of each for every category, or neither to estimate them. They are rescaled to a total
        weight of 1 and a mean rate of 1.
    """

    n_categories: int = 4
    weights: Sequence[float] | None = field(default=None, kw_only=True)
    rates: Sequence[float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        count = checked_count("the number of categories", self.n_categories, 1, MAX_CATEGORIES)
        if self.weights is None and self.rates is None:
            return
        if (
            self.weights is None
            or self.rates is None
            or not len(self.weights) == len(self.rates) == count
        ):
            raise InputError(f"+R{count} takes {count} weights and {count} rates, or none")
        weights = normalised(checked("each weight", weight) for weight in self.weights)
        rates = [checked("each rate", rate, zero=True) for rate in self.rates]
        mean = checked("the mean rate", float(np.dot(weights, rates)))
        object.__setattr__(self, "weights", weights)
        object.__setattr__(self, "rates", normalised(rates, mean))

    def chain(self) -> RateChain:
        self._known()  # raises if any value is missing
        return trusted_chain(np.array(self.rates), np.array(self.weights), None)

    def known_values(self) -> dict[str, float]:
        if self.weights is None or self.rates is None:
            return {}
        values: dict[str, float] = {}
        for index, (weight, rate) in enumerate(zip(self.weights, self.rates, strict=True), 1):
            values[f"weight{index}"] = weight
            values[f"rate{index}"] = rate
        return values

    def unknowns(self) -> list[Parameter]:
        """The weights and rates to estimate, each as a multiple of the last category's."""
        if self.rates is not None:
            return []
        return list(_category_unknowns(self.n_categories))

    def filled(self, values: Mapping[str, float]) -> Self:
        if self.rates is not None:
            return self
        others = range(1, self.n_categories)
        weights = normalised([*(float(values[f"weight{index}"]) for index in others), 1.0])
        rates = [*(float(values[f"rate{index}"]) for index in others), 1.0]
        mean = math.fsum(map(operator.mul, weights, rates))
        return with_fields(self, weights=weights, rates=normalised(rates, mean))

    def spelled(self, digits: int | None = None) -> str:
        return f"+R{self.n_categories}" + braces(self.known_values().values(), digits)


@cache
def _category_unknowns(count: int) -> tuple[Parameter, ...]:
    """The free weight and rate of each category but the last, to which they are relative."""
    starts = Gamma(1.0, count).chain().rates
    unknowns: list[Parameter] = []
    for index, rate in enumerate(starts[:-1] / starts[-1], 1):
        unknowns.append(Parameter(f"weight{index}", 1.0, 1e-5, 1e5, offset=0.05))
        unknowns.append(Parameter(f"rate{index}", float(rate), 1e-9, 1e4, offset=0.005))
    return tuple(unknowns)
