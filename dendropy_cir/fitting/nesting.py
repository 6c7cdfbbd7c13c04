"""Which models are nested in which, and how a simpler model's values carry over."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.partition import PartitionData
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.chain import RateModel
from dendropy_cir.models.rates.continuous import CIR, ContinuousGamma, ContinuousRates
from dendropy_cir.models.rates.discrete import (
    OFF,
    ConstantRate,
    Covarion,
    FreeRates,
    Galtier,
    Gamma,
)
from dendropy_cir.models.rates.scalar import ALPHA

Values: TypeAlias = dict[str, float]  # of one partition
Carry: TypeAlias = Callable[[PartitionData, Model, Model, Values], Values]
"""From a partition, its model, a simpler one and that one's values, the model's own values."""

_NEARLY_CONSTANT = 5.0  # a gamma shape past which the constant rate is a rival
_FIRST_CHANGE, _FIRST_CHANGE_IN_CLASSES = 0.1, 0.4  # b + nu at a start, if no fit suggests it


def nested_models(template: AnyModel) -> list[AnyModel]:
    """The models reached by putting some of this model's unknowns on a bound."""
    models = [model for model, _ in template.models_and_speeds()]
    simpler = [_nested(model) for model in models]
    return [
        template.with_models(
            choices[min(rank, len(choices) - 1)] if choices else model
            for model, choices in zip(models, simpler, strict=True)
        )
        for rank in range(max(map(len, simpler)))
    ]


def constant_alternative(template: AnyModel, values: Floats) -> list[AnyModel]:
    """The model with one rate, if gamma rates came out nearly constant."""
    shapes = [
        by_name["alpha"] for by_name in template.values_by_partition(values) if "alpha" in by_name
    ]
    plain = all(
        isinstance(model.rates, Gamma | ContinuousGamma) and not classes_in(model)
        for model, _ in template.models_and_speeds()
    )
    nearly = plain and len(shapes) > 0 and min(shapes) > _NEARLY_CONSTANT
    return [template.with_rates(ConstantRate())] if nearly else []


def with_plain_gamma(model: AnyModel) -> AnyModel:
    """The model with +G4 for its rates, and without +I or any bursts that are left to fit."""
    return model.with_models(
        replace(
            part,
            substitution=part.substitution.with_bursts(
                *filter(None, part.substitution.burst_values)
            ),
            rates=Gamma(),
            invariant=0.0,
        )
        for part, _ in model.models_and_speeds()
    )


def classes_in(model: Model) -> FreeRates | None:
    """The lasting classes of a model's continuous rates, if it has any."""
    return model.rates.classes if isinstance(model.rates, ContinuousRates) else None


def fits_classes(template: AnyModel) -> bool:
    """Whether any partition has lasting classes whose values are open."""
    classes = (classes_in(model) for model, _ in template.models_and_speeds())
    return any(free and free.unknowns() for free in classes)


def _nested(model: Model) -> list[Model]:
    """The models one step simpler than a partition's: in their rates, or without +I."""
    models = [model.with_rates(rates) for rates in _simpler_rates(model.rates)]
    return [*models, replace(model, invariant=0.0)] if model.invariant is None else models


def _simpler_rates(rates: RateModel) -> list[RateModel]:
    """The rate models one step simpler than this one, whose fits can start its own."""
    match rates:
        case ContinuousRates():
            return _simpler_continuous(rates)
        case Galtier(nu=None):
            return [Gamma(rates.alpha, rates.n_categories)]
        case Covarion():
            simpler: list[RateModel] = []
            if rates.off is None:  # sites may be always on
                simpler.append(rates.gamma or ConstantRate())
            if rates.gamma is not None and rates.gamma.alpha is None:
                simpler.append(replace(rates, gamma=None))
            return simpler
        case FreeRates(rates=None):
            fewer = [FreeRates(rates.n_categories - 1)] if rates.n_categories > 2 else []
            return [Gamma(None, rates.n_categories), *fewer]
    return []


def _simpler_continuous(rates: ContinuousRates) -> list[RateModel]:
    """The models nested in a continuous one: without jumps or drift, or with fewer classes."""
    simpler: list[RateModel] = []
    if isinstance(rates, CIR):
        still = ContinuousGamma(rates.alpha, classes=rates.classes)
        if rates.nu is None:
            simpler.append(still if rates.b == 0 else replace(rates, nu=0.0))
        if rates.b is None:
            simpler.append(still if rates.nu == 0 else replace(rates, b=0.0))
        if rates.nu is None:
            return simpler  # which bring the classes with them
    if rates.classes and rates.classes.unknowns():
        count = rates.classes.n_categories
        simpler.append(replace(rates, classes=FreeRates(count - 1) if count > 3 else None))
    return simpler


def carried(
    problem: Problem, template: AnyModel, other: AnyModel, values: Floats, carry: Carry
) -> Floats:
    """The template's vector from the ``other`` model's, by ``carry`` in each partition.

    A shared value is the median of the partitions' own, by sites.
    """
    unknowns = template.unknowns()
    offers: list[list[tuple[float, float]]] = [[] for _ in unknowns]
    for partition, (model, _), columns, (source, _), given in zip(
        problem.partitions,
        template.models_and_speeds(),
        template.unknown_columns,
        other.models_and_speeds(),
        other.values_by_partition(values),
        strict=True,
    ):
        by_name = carry(partition, model, source, given)
        for name, column in columns.items():
            offers[column].append(
                (by_name.get(name, unknowns[column].start), partition.counts.sum())
            )
    return within_bounds(template, np.array(list(map(_median, offers)), dtype=float))


def within_bounds(template: AnyModel, values: Floats) -> Floats:
    """The vector of a model's unknowns, with each moved into its range."""
    unknowns = template.unknowns()
    return np.clip(
        values, [unknown.lower for unknown in unknowns], [unknown.upper for unknown in unknowns]
    )


def unchanged(partition: PartitionData, model: Model, other: Model, values: Values) -> Values:
    """The values of another model, as far as this one has them."""
    return values


def _median(offered: list[tuple[float, float]]) -> float:
    """The weighted median of (value, weight) pairs."""
    values, weights = zip(*sorted(offered), strict=True)
    return float(values[int(np.searchsorted(np.cumsum(weights), sum(weights) / 2))])


def class_values(weights: Sequence[float], rates: Sequence[float]) -> Values:
    """The unknowns of free rates, which are multiples of the fastest category's."""
    *others, (top_rate, top_weight) = sorted(zip(rates, weights, strict=True))
    values: Values = {}
    for index, (rate, weight) in enumerate(others, 1):
        values[f"weight{index}"] = weight / top_weight
        values[f"rate{index}"] = rate / top_rate
    return values


def categories_of(model: Model, values: Values) -> tuple[list[float], list[float]]:
    """The weights and rates of the model's free or lasting categories."""
    rates = model.filled(values).rates
    if isinstance(rates, ContinuousRates):
        weights, factors = rates.lasting_classes()
        return list(weights), list(factors)
    return rates.chain().weights.tolist(), rates.chain().rates.tolist()


def embedded(partition: PartitionData, model: Model, simpler: Model, values: Values) -> Values:
    """The values at which ``model`` is the fitted ``simpler``."""
    if model.invariant != simpler.invariant:
        return values | {"invariant": 0.0}
    if model.rates == simpler.rates:
        return values
    rates = classes_in(model) if classes_in(model) != classes_in(simpler) else model.rates
    match rates:
        case CIR() | Galtier():
            return {"b": 0.0, "nu": 0.0} | values
        case Covarion(on=on) if not isinstance(simpler.rates, Covarion):
            return values | {"off": OFF.lower} | ({"on": 1.0} if on is None else {})
        case FreeRates(n_categories=count):
            weights, factors = categories_of(simpler, values)
            while len(factors) < count:  # split the largest category
                largest = int(np.argmax(weights))
                weights[largest] /= 2
                factors.append(factors[largest])
                weights.append(weights[largest])
            return values | class_values(weights, factors)
    return values | {"alpha": ALPHA.upper}


def inside(partition: PartitionData, model: Model, simpler: Model, values: Values) -> Values:
    """Starting values for ``model`` near the fitted ``simpler``, but off their bounds.

    A bound can be a lesser maximum.
    """
    values = dict(values)
    free = model.rates if isinstance(model.rates, FreeRates) else classes_in(model)
    if free and free not in (simpler.rates, classes_in(simpler)) and free.unknowns():
        values = embedded(partition, model, simpler, values)
        for index in range(1, free.n_categories):  # twins would never part
            values[f"rate{index}"] *= 0.8 ** (free.n_categories - index)
    if model.invariant is None and simpler.invariant == 0:
        values["invariant"] = 0.5 * (1 - partition.n_variable / partition.counts.sum())
        if "alpha" in values:  # the invariant class takes over part of the variance
            values["alpha"] *= 2
    if isinstance(model.rates, CIR) and model.rates != simpler.rates:
        # Drift and jumps share out the change that either one found alone.
        change = values.get("b", 0) + values.get("nu", 0)
        if change == 0:
            change = _FIRST_CHANGE_IN_CLASSES if free else _FIRST_CHANGE
        n_kinds = 2 if model.rates.b is None and model.rates.nu is None else 1
        values |= dict.fromkeys(("b", "nu"), change / n_kinds)
        if "alpha" in values and free:  # without variance within a class, nothing could change
            values["alpha"] = min(values["alpha"], 2.0)
    return values
