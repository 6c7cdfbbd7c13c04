"""Maximum likelihood for a family of models, none of which ends below one nested in it."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.climb import Climber, Point
from dendropy_cir.fitting.nesting import Values, carried, constant_rival, embedded, nested_models
from dendropy_cir.fitting.scout import Scout, highest
from dendropy_cir.models.partitioned import AnyModel

_CLOSE = 3.0  # a rough lead that could be lost, in log units of the sample
_SAME_TOP = 0.1
_DOUBT = 1.0  # in the height of a rough top

Remember: TypeAlias = Callable[[AnyModel, object, Callable[[], Point]], Point]
"""The point that a search for this model, so tagged, found before; or else what it finds now."""


class Fitter:
    """Remembers its fits, so that a comparison fits each nested model once."""

    def __init__(
        self, climber: Climber, remember: Remember = lambda model, tag, find: find()
    ) -> None:
        self.climber, self._remember = climber, remember
        self._scout = Scout(climber)
        self._fitted: dict[AnyModel, Point] = {}

    def fit(self, template: AnyModel) -> Point:
        """The maximum for a model whose counted frequencies are filled in."""
        if template not in self._fitted:
            self._fitted[template] = self._remember(
                template, None, partial(self._maximise, template)
            )
        return self._fitted[template]

    def improve(self, template: AnyModel, values: Values, lengths: Floats) -> float:
        """Climb from another start too, and keep the higher top. Returns the gain."""
        best = self.fit(template)

        def find() -> Point:
            # What the sample makes of the start shows cheaply whether it leads anywhere new.
            start = self._scout.climbed(template, values, lengths)
            known = self._scout.climbed(template, best.values, best.lengths)
            if start not in self._contenders([known, start]):
                return best
            return highest([best, self.climber.climb_from(template, start.values, start.lengths)])

        tag = (sorted(values.items()), lengths.tolist(), best.log_likelihood)
        self._fitted[template] = self._remember(template, tag, find)
        return self._fitted[template].log_likelihood - best.log_likelihood

    def climb_on(self, template: AnyModel, values: Values, lengths: Floats) -> None:
        """From a place that is known to be as high as the fit, or higher."""
        start = self.climber.point(template, values, lengths)
        self._fitted[template] = highest([self.fit(template), self.climber.climb(template, start)])

    def lesser_tops(self, template: AnyModel) -> list[Point]:
        """The other maxima that were met; none from a sample, whose heights would mislead."""
        return self._scout.tops(template)[1:] if self._scout.thinning == 1 else []

    def far_above(self, template: AnyModel, simpler: AnyModel) -> bool:
        """Whether the rough climbs alone show that the simpler model fits clearly worse."""
        own, other = (self._scout.tops(each)[0] for each in (template, simpler))
        lead = own.log_likelihood - other.log_likelihood
        thinning = self._scout.thinning
        return own.converged and other.converged and lead > _CLOSE * (3 * thinning - 1)

    def _maximise(self, template: AnyModel) -> Point:
        climber, starts = self.climber, self._contenders(self._scout.tops(template))
        if len(starts) > 1:
            loose = climber.loose(_SAME_TOP / 5)
            starts = [highest(loose.climb_from(template, s.values, s.lengths) for s in starts)]
        best = climber.climb_from(template, starts[0].values, starts[0].lengths)
        for simpler in nested_models(template) + constant_rival(template, best.values):
            if self.far_above(template, simpler):
                continue
            point = self.fit(simpler)
            if best.log_likelihood < point.log_likelihood:
                values = carried(climber.problem, template, simpler, point.values, embedded)
                same = climber.point(template, values, point.lengths)
                best = highest([best, climber.climb(template, same)])
        return best

    def _contenders(self, tops: list[Point]) -> list[Point]:
        """The first rough top, and those that differ from it and could yet be higher."""
        kept, thinning = tops[:1], self._scout.thinning
        for top in tops[1:]:
            behind = tops[0].log_likelihood - top.log_likelihood
            counts = self._scout.counts
            apart = min((top.pattern_values - o.pattern_values) ** 2 @ counts for o in kept)
            # That sum of squares is also the variance of the difference, but for the thinning.
            doubt = 2 * math.sqrt(apart * (thinning - 1)) + _DOUBT
            if apart > 4 * _SAME_TOP * thinning and behind < doubt:
                kept.append(top)
        return kept
