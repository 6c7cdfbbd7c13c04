"""Maximum likelihood for a family of models, each started from those nested in it."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.climb import Climber, Point
from dendropy_cir.models.model import Model
from dendropy_cir.models.rates.chain import RateModel
from dendropy_cir.models.rates.continuous import CIR, ContinuousGamma
from dendropy_cir.models.rates.discrete import (
    OFF,
    ConstantRate,
    Covarion,
    FreeRates,
    Galtier,
    Gamma,
    RedrawnFreeRates,
)
from dendropy_cir.models.rates.scalar import ALPHA

_NEARLY_CONSTANT = 5.0  # a gamma shape past which the constant rate is a rival
_TYPICAL_LENGTHS = (1e-3, 1e-2, 1e-1)


class Fitter:
    """Remembers its fits, so that a comparison fits each nested model once."""

    def __init__(self, climber: Climber) -> None:
        self.climber = climber
        self._fitted: dict[Model, Point] = {}

    def fit(self, template: Model) -> Point:
        """The maximum for a model whose counted frequencies are filled in."""
        if template not in self._fitted:
            self._fitted[template] = self._maximise(template)
        return self._fitted[template]

    def improve(self, template: Model, point: Point) -> None:
        """Climb again from a point that turned out higher than the fit."""
        self._fitted[template] = self.climber.climb(template, point)

    def _maximise(self, template: Model) -> Point:
        nested = [(simpler, self.fit(simpler)) for simpler in nested_models(template)]
        values = {parameter.name: parameter.start for parameter in template._unknowns()}
        if not nested:
            starts = [self._first_start(template, values)]
        else:
            # New values start inside their range: a bound can be a lesser, local maximum.
            starts = [self._inside(template, values, *pair) for pair in nested]
        if not isinstance(template.rates, FreeRates):  # which alone has many maxima
            starts = [_highest(starts)]
        best = _highest(self.climber.climb(template, start) for start in starts)

        gamma_alone = isinstance(template.rates, Gamma | ContinuousGamma)
        if gamma_alone and best.values.get("alpha", 0) > _NEARLY_CONSTANT:
            constant = template._with_rates(ConstantRate())
            nested.append((constant, self.fit(constant)))
        for simpler, point in nested:
            if best.log_likelihood < point.log_likelihood:
                same = self.climber.point(
                    template, values | _embedded(template, simpler, point), point.lengths
                )
                best = _highest([best, self.climber.climb(template, same)])
        return best

    def _inside(
        self, template: Model, values: dict[str, float], simpler: Model, point: Point
    ) -> Point:
        values = values | point.values
        if isinstance(template.rates, FreeRates) and template.rates != simpler.rates:
            values |= _embedded(template, simpler, point)
            for index in range(1, template.rates.n_categories):  # twins would never part
                values[f"rate{index}"] *= 0.8 ** (template.rates.n_categories - index)
        if template.invariant is None and simpler.invariant == 0:
            counts = self.climber.problem.patterns.counts
            constant = self.climber.problem.constant_states.any(axis=1)
            values["invariant"] = 0.5 * float(counts @ constant / counts.sum())
            if "alpha" in values:  # the invariant class takes over part of the variance
                values["alpha"] = min(2 * values["alpha"], ALPHA.upper)
        return self.climber.point(template, values, point.lengths)

    def _first_start(self, template: Model, values: dict[str, float]) -> Point:
        """The tree's own lengths, unless they are missing or in other units."""
        substitution = template.substitution
        if substitution._frequencies == "fitted":
            counted = np.maximum(self.climber.problem.counted_frequencies, 1e-3)
            values = values | dict(
                zip(substitution._odds_names(), counted / counted[-1], strict=False)
            )
        if self.climber.branch_lengths == "fixed":
            return self.climber.point(template, values, self._own_lengths)
        cheap = Model(substitution._filled(values), Gamma(ALPHA.start))
        mean = self._own_lengths[self.climber.problem.topology.has_branch].mean() or 1.0
        factors = [1.0] * bool(mean < 10) + [typical / mean for typical in _TYPICAL_LENGTHS]
        trials = [self.climber.point(cheap, {}, self._rescaled(factor)) for factor in factors]
        lengths = _highest(trials).lengths
        return self.climber.point(template, values, lengths)

    @cached_property
    def _own_lengths(self) -> Floats:
        problem = self.climber.problem
        given = problem.tree.lengths
        known = given[given > 0]
        typical = float(np.median(known)) if len(known) else 0.1
        return problem.topology.lengths(np.nan_to_num(given, nan=typical))

    def _rescaled(self, factor: float) -> Floats:
        problem, lengths = self.climber.problem, self._own_lengths * factor
        if self.climber.branch_lengths != "free":
            return lengths
        # From zero, the first slope is enormous; from saturation, there is none.
        shortest = 0.1 / problem.patterns.counts.sum()
        return np.clip(lengths, shortest, 3) * problem.topology.has_branch


def _highest(points: Iterable[Point]) -> Point:
    return max(points, key=lambda point: point.log_likelihood)


def nested_models(template: Model) -> list[Model]:
    """The models reached by putting one of this model's unknowns on a bound."""
    models = [template._with_rates(rates) for rates in _simpler_rates(template.rates)]
    return [*models, replace(template, invariant=0.0)] if template.invariant is None else models


def _simpler_rates(rates: RateModel) -> list[RateModel]:
    match rates:
        case CIR(b=None):
            return [ContinuousGamma(rates.alpha)]
        case Galtier(nu=None):
            return [Gamma(rates.alpha, rates.n_categories)]
        case RedrawnFreeRates(nu=None):
            return [rates.categories]
        case Covarion():
            always_on: list[RateModel] = (
                [rates.gamma or ConstantRate()] if rates.off is None else []
            )
            free_shape = rates.gamma is not None and rates.gamma.alpha is None
            return [*always_on, replace(rates, gamma=None)] if free_shape else always_on
        case FreeRates(rates=None):
            fewer = [FreeRates(rates.n_categories - 1)] if rates.n_categories > 2 else []
            return [Gamma(None, rates.n_categories), *fewer]
    return []


def _embedded(template: Model, simpler: Model, point: Point) -> dict[str, float]:
    """The values at which ``template`` is the fitted ``simpler``."""
    if template.invariant != simpler.invariant:
        return point.values | {"invariant": 0.0}
    match template.rates:
        case CIR():
            return point.values | {"b": 0.0}
        case Galtier() | RedrawnFreeRates():
            return point.values | {"nu": 0.0}
        case Covarion(on=on) if not isinstance(simpler.rates, Covarion):
            return point.values | {"off": OFF.lower} | ({"on": 1.0} if on is None else {})
        case FreeRates(n_categories=count):
            chain = simpler._filled(point.values).rates.chain()
            rates, weights = chain.rates.tolist(), chain.weights.tolist()
            if len(rates) < count:  # split the largest category
                largest = int(np.argmax(weights))
                weights[largest] /= 2
                rates.insert(largest, rates[largest])
                weights.insert(largest, weights[largest])
            values = {name: value for name, value in point.values.items() if name != "alpha"}
            for index in range(1, count):
                values[f"weight{index}"] = weights[index - 1] / weights[-1]
                values[f"rate{index}"] = rates[index - 1] / rates[-1]
            return values
    return point.values | {"alpha": ALPHA.upper}
