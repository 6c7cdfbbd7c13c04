"""Maximum likelihood for a family of models, none of which ends below one nested in it."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.multistart import Multistart, highest
from dendropy_cir.fitting.nesting import (
    Values,
    carried,
    constant_alternative,
    embedded,
    nested_models,
)
from dendropy_cir.fitting.optimiser import FEW_PARTITIONS, FitPoint, Optimiser
from dendropy_cir.models.partitioned import AnyModel

_CLOSE = 3.0  # a rough lead that could be lost, in log units of the sample
_SAME_OPTIMUM = 0.1
_MOST_RATIO = 10.0  # between two models' estimates of one value, beyond which it is noise
_DOUBT = 1.0  # in the height of a rough optimum

Remember: TypeAlias = Callable[[AnyModel, object, Callable[[], FitPoint]], FitPoint]
"""The point that a search for this model, so tagged, found before; or else what it finds now."""


class Fitter:
    """Finds the maximum of each model, and remembers it, so that nested models are fitted once."""

    def __init__(
        self, optimiser: Optimiser, remember: Remember = lambda model, tag, find: find()
    ) -> None:
        self.optimiser, self._remember = optimiser, remember
        self._multistart = Multistart(optimiser)
        self._fitted: dict[AnyModel, FitPoint] = {}
        self._last_run: tuple[FitPoint, FitPoint] | None = None  # from the sample to all the data

    def fit(self, template: AnyModel) -> FitPoint:
        """The maximum for a model whose counted frequencies are filled in."""
        if (key := template._canonical()) not in self._fitted:
            self._fitted[key] = self._remember(template, None, partial(self._maximise, template))
        return self._fitted[key]

    def improve(self, template: AnyModel, values: Values, lengths: Floats) -> float:
        """Optimise from another start too, and keep the higher optimum. Returns the gain."""
        best = self.fit(template)

        def find() -> FitPoint:
            # What the sample makes of the start shows cheaply whether it leads anywhere new.
            start = self._multistart.optimised(template, values, lengths)
            known = self._multistart.optimised(template, best.values, best.lengths)
            if start not in self._distinct_optima([known, start]):
                return best
            return highest([best, self._from_sample(self.optimiser, template, start)])

        tag = (sorted(values.items()), lengths.tolist(), best.log_likelihood)
        found = self._fitted[template._canonical()] = self._remember(template, tag, find)
        return found.log_likelihood - best.log_likelihood

    def optimise_further(self, template: AnyModel, values: Values, lengths: Floats) -> None:
        """Optimise from a start that is known to be at least as high as the fit."""
        start = self.optimiser.point(template, values, lengths)
        self._fitted[template._canonical()] = highest(
            [self.fit(template), self.optimiser.optimise(template, start)]
        )

    def lesser_optima(self, template: AnyModel) -> list[FitPoint]:
        """The other maxima that were met; none from a sample, whose heights would mislead."""
        return self._multistart.optima(template)[1:] if self._multistart.thinning == 1 else []

    def far_above(self, template: AnyModel, simpler: AnyModel) -> bool:
        """Whether the rough optimisations alone show that the simpler model fits clearly worse."""
        own, other = (self._multistart.optima(each)[0] for each in (template, simpler))
        lead = own.log_likelihood - other.log_likelihood
        thinning = self._multistart.thinning
        return own.converged and other.converged and lead > _CLOSE * (3 * thinning - 1)

    def _maximise(self, template: AnyModel) -> FitPoint:
        """Optimise from the best rough optima, and from any nested model that fits better."""
        optimiser, starts = self.optimiser, self._distinct_optima(self._multistart.optima(template))
        if len(starts) > 1:
            loose = optimiser.loose(_SAME_OPTIMUM / 5)
            starts = [highest(self._from_sample(loose, template, start) for start in starts)]
            best = optimiser.optimise_from(template, starts[0].values, starts[0].lengths)
        else:
            best = self._from_sample(optimiser, template, starts[0])
        for simpler in nested_models(template) + constant_alternative(template, best.values):
            if self.far_above(template, simpler):
                continue
            point = self.fit(simpler)
            if best.log_likelihood < point.log_likelihood:
                values = carried(optimiser.problem, template, simpler, point.values, embedded)
                same = optimiser.point(template, values, point.lengths)
                best = highest([best, optimiser.optimise(template, same)])
        return best

    def _from_sample(self, optimiser: Optimiser, template: AnyModel, start: FitPoint) -> FitPoint:
        """Optimise on all the data from an optimum of the sample.

        With many partitions, most of the way would go to undoing the sample's noise in their own
        values. That noise is much the same under every model, so the last run shows it.
        """
        values, lengths = start.values, start.lengths
        if self._last_run and len(template._names) > FEW_PARTITIONS:
            values, lengths = _moved_like(template, start, *self._last_run)
        found = optimiser.optimise_from(template, values, lengths)
        self._last_run = start, found
        return found

    def _distinct_optima(self, optima: list[FitPoint]) -> list[FitPoint]:
        """The first rough optimum, and those that differ from it and could yet be higher."""
        kept, thinning = optima[:1], self._multistart.thinning
        for optimum in optima[1:]:
            behind = optima[0].log_likelihood - optimum.log_likelihood
            counts = self._multistart.counts
            apart = min((optimum.pattern_values - o.pattern_values) ** 2 @ counts for o in kept)
            # That sum of squares is also the variance of the difference, but for the thinning.
            doubt = 2 * math.sqrt(apart * (thinning - 1)) + _DOUBT
            if apart > 4 * _SAME_OPTIMUM * thinning and behind < doubt:
                kept.append(optimum)
        return kept


def _moved_like(
    template: AnyModel, start: FitPoint, before: FitPoint, after: FitPoint
) -> tuple[Values, Floats]:
    """The start's lengths and partitions' own values, in the ratio of ``after`` to ``before``."""
    values = dict(start.values)
    for parameter in template._unknowns():
        if parameter.partition is not None and before.values.get(name := parameter.name, 0) > 0:
            ratio = min(max(values[name] / before.values[name], 1 / _MOST_RATIO), _MOST_RATIO)
            values[name] = min(max(after.values[name] * ratio, parameter.lower), parameter.upper)
    return values, after.lengths * (start.lengths.sum() / (before.lengths.sum() or 1))
