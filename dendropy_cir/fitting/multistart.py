"""Rough optimisations from many starts, on a sample of the patterns if they are many."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.class_starts import (
    has_searchable_classes,
    new_classes,
    searched_starts,
    without_classes,
)
from dendropy_cir.fitting.nesting import (
    Carry,
    Values,
    carried,
    categories_of,
    class_values,
    classes_in,
    inside,
    nested_models,
)
from dendropy_cir.fitting.optimiser import FitPoint, Optimiser
from dendropy_cir.fitting.start_lengths import parsimony_lengths
from dendropy_cir.likelihood.partition import PartitionData
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.continuous import ContinuousRates
from dendropy_cir.models.rates.discrete import FreeRates, Gamma
from dendropy_cir.models.rates.scalar import ALPHA

_HIDDEN_CHANGES = (1.0, 1.7, 3.0)  # factors on the lengths that parsimony counts
_SAMPLED_PATTERNS = 2500
# Of a partition. With fewer, a kind of change may be missing, and its matrix's rates run away.
_FEWEST_SAMPLED = 400
_ROUGH_GRIDS = 100.0  # the factor on the error that the grids may have
_ROUGH_GAIN = 0.05
_TWINS = 1.35  # two classes whose factors have a smaller ratio do the work of one
_EMPTY = 1e-4  # a class of less weight is wasted
_MOST_LAYOUTS = 3
_NEW_SLOW_WEIGHT, _NEW_FAST_WEIGHT = 0.15, 0.01  # of a wasted class that is put to work


class Multistart:
    """Finds the rough local maxima of each model, and remembers them."""

    def __init__(self, optimiser: Optimiser) -> None:
        whole = optimiser.problem
        size = max(_SAMPLED_PATTERNS, 20 * whole.topology.n_leaves)
        self._whole = whole
        self._problem, _ = whole.sample(size, _FEWEST_SAMPLED)
        self.counts = self._problem.counts
        self.thinning = len(whole.counts) / len(self._problem.counts)
        rough = replace(optimiser, problem=self._problem, rough=_ROUGH_GRIDS * self.thinning**0.5)
        self._optimiser = rough.loose(
            _ROUGH_GAIN * max(self.thinning, len(whole.partitions) ** 0.5)
        )
        self._optima: dict[AnyModel, list[FitPoint]] = {}

    def optima(self, template: AnyModel) -> list[FitPoint]:
        """The maxima found, the highest first."""
        if template not in self._optima:
            optima = self._explore(template)
            self._optima[template] = sorted(optima, key=lambda point: -point.log_likelihood)
        return self._optima[template]

    def optimised(self, template: AnyModel, values: Floats, lengths: Floats) -> FitPoint:
        """The rough optimum on the sample that this start leads to."""
        return self._optimise(self._optimiser.point(template, values, lengths), template)

    def _explore(self, template: AnyModel) -> list[FitPoint]:
        """Optimise a model from each of its starts, which come from simpler models if any."""
        models = [model for model, _ in template.models_and_speeds()]
        nested = nested_models(template)
        if not nested:
            if all(isinstance(model.rates, ContinuousRates) for model in models):
                from_gamma = self._start(template, _with_gamma(template), inside)
                return [self._optimise(from_gamma, template)]
            return [self._optimise(self.first_start(template), template)]
        if any(map(new_classes, models)):
            return self._with_classes(template, nested)
        starts = [self._start(template, simpler, inside) for simpler in nested]
        if not any(isinstance(model.rates, FreeRates) for model in models):  # with many maxima
            starts = [highest(starts)]
        return [self._optimise(start, template) for start in starts]

    def _with_classes(self, template: AnyModel, nested: list[AnyModel]) -> list[FitPoint]:
        """The rough optima of a model with lasting classes, from several layouts of them.

        Lasting classes have several maxima, most of them with two classes that have merged.
        """
        plain = without_classes(template)
        starts = [self._start(template, simpler, inside) for simpler in nested if simpler != plain]
        if has_searchable_classes(template):
            optimum = self.optima(plain)[0]
            starts += searched_starts(
                self._optimiser, template, optimum, self.thinning, _MOST_LAYOUTS
            )
            return [self._optimise(start, template) for start in starts]
        # Drift can change the roles of the classes that the model without it has found.
        layouts = [_with_frozen_class]
        if any(classes_in(model) == FreeRates(2) for model, _ in template.models_and_speeds()):
            layouts.append(_mostly_slow)  # with none to spare, two classes cannot change roles
        for layout in layouts:
            starts.append(self._start(template, plain, partial(_spread, layout)))
        optima = [self._optimise(start, template) for start in starts]
        if len(self._problem.partitions) > 1:  # where a class may be empty in one, and not in all
            return optima
        for slow in (False, True):
            best = highest(optima)
            values = carried(self._problem, template, template, best.values, partial(_reused, slow))
            if np.array_equal(values, best.values):
                break
            optima.append(self.optimised(template, values, best.lengths))
        return optima

    def _optimise(self, start: FitPoint, template: AnyModel) -> FitPoint:
        return self._optimiser.optimise(template, start)

    def _start(self, template: AnyModel, simpler: AnyModel, carry: Carry) -> FitPoint:
        optimum = self.optima(simpler)[0]
        values = carried(self._problem, template, simpler, optimum.values, carry)
        return self._optimiser.point(template, values, optimum.lengths)

    def first_start(self, template: AnyModel) -> FitPoint:
        """A start for a model in which no other is nested."""
        values = np.array([parameter.start for parameter in template.unknowns()])
        values = carried(self._whole, template, template, values, _from_the_data)
        # The partitions' speeds start from their shares of variable sites.
        shares = [(p.n_variable + 0.1) / (p.counts.sum() + 1) for p in self._whole.partitions]
        speeds = -np.log1p(-np.array(shares))
        columns = np.array([by_name.get("speed", -1) for by_name in template.unknown_columns])
        values[columns[columns >= 0]] = speeds[columns >= 0] / speeds[columns < 0][0]
        if self._optimiser.branch_lengths == "fixed":
            return self._optimiser.point(template, values, self._problem.lengths)
        filled = template.at_values(values)
        cheap = filled.with_models(
            Model(model.substitution, Gamma(ALPHA.start), ascertained=model.ascertained)
            for model, _ in filled.models_and_speeds()
        )
        trials = [
            self._optimiser.point(cheap, np.empty(0), lengths) for lengths in self._first_lengths()
        ]
        return self._optimiser.point(template, values, highest(trials).lengths)

    def _first_lengths(self) -> list[Floats]:
        """A few sets of lengths to start from. None depends on the unit of the tree's own."""
        counted = parsimony_lengths(self._problem)
        shape = counted
        if self._optimiser.branch_lengths == "scaled":
            given = self._problem.lengths
            shape = given * (counted.sum() / given.sum() if given.any() else 1.0)
        return [factor * shape for factor in _HIDDEN_CHANGES]


def highest(points: Iterable[FitPoint]) -> FitPoint:
    """The point with the highest log-likelihood."""
    return max(points, key=lambda point: point.log_likelihood)


def _from_the_data(partition: PartitionData, model: Model, same: Model, values: Values) -> Values:
    """The values, with any fitted frequencies at those counted in the partition."""
    if model.substitution.frequency_choice != "fitted":
        return values
    counted = np.maximum(partition.counted_frequencies, 1e-3)
    odds = (counted / counted[-1]).tolist()
    return values | dict(zip(model.substitution.odds_names(), odds, strict=False))


def _with_gamma(template: AnyModel) -> AnyModel:
    """The model with +G4, which finds the lengths for continuous rates cheaply."""
    return template.with_models(
        model.with_rates(Gamma(getattr(model.rates, "alpha", None)))
        for model, _ in template.models_and_speeds()
    )


def _with_frozen_class(count: int) -> tuple[list[float], list[float]]:
    """Starting classes with one nearly invariant, as at the highest maximum of much real data."""
    weights = 0.4 ** np.arange(count - 1)
    factors = 4.5 ** np.arange(count - 1)
    return [0.35, *(0.65 * weights / weights.sum())], [0.01, *factors]


def _mostly_slow(count: int) -> tuple[list[float], list[float]]:
    """The starting weights and factors of two classes, of which the slow one is the larger."""
    return [0.7, 0.3], [0.25, 2.75]


def _spread(
    layout: Callable[[int], tuple[list[float], list[float]]],
    partition: PartitionData,
    model: Model,
    plain: Model,
    values: Values,
) -> Values:
    """Classes in this layout, with drift that is fast enough to tell within them."""
    classes = classes_in(model)
    if classes is None or model == plain:
        return values
    alpha = min(plain.filled(values).parameters["alpha"], 5)
    values = values | class_values(*layout(classes.n_categories))
    return values | {"alpha": min(1.5 * alpha, 1.0), "b": max(3 * values.get("b", 0), 1.0)}


def _reused(
    slow: bool, partition: PartitionData, model: Model, same: Model, values: Values
) -> Values:
    """Put a class that is a twin, or empty, to work as a very slow or a very fast one."""
    if not new_classes(model):
        return values
    given_weights, given_factors = categories_of(model, values)
    slowest_first = sorted(zip(given_factors, given_weights, strict=True))
    factors = [factor for factor, _ in slowest_first]
    weights = [weight for _, weight in slowest_first]
    ratios = [(high + 0.01) / (low + 0.01) for low, high in itertools.pairwise(factors)]
    if min(weights) < _EMPTY:
        spare = int(np.argmin(weights))
    elif min(ratios) < _TWINS:
        spare = int(np.argmin(ratios))
        weights[spare + 1] += weights[spare]
    else:
        return values
    del weights[spare], factors[spare]
    if slow:
        return values | class_values([*weights, _NEW_SLOW_WEIGHT], [*factors, factors[0] / 10])
    return values | class_values([*weights, _NEW_FAST_WEIGHT], [*factors, 5 * factors[-1]])
