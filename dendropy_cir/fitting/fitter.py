"""Maximum likelihood for a family of models, none of which ends below one nested in it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.arguments import checked, checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.class_starts import (
    has_searchable_classes,
    searched_starts,
    without_classes,
)
from dendropy_cir.fitting.multistart import Multistart, highest
from dendropy_cir.fitting.nesting import (
    carried,
    constant_alternative,
    embedded,
    fits_classes,
    nested_models,
    with_plain_gamma,
)
from dendropy_cir.fitting.optimiser import FitPoint, Optimiser
from dendropy_cir.fitting.penalties import LogTreeLength, Penalty, length_limit
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.models.rates.continuous import ContinuousRates
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.runs.steps import Steps

_CLOSE = 3.0  # a rough lead that could be lost, in log units of the sample
_SAME_OPTIMUM = 0.1
_DOUBT = 1.0  # in the height of a rough optimum
# The predicted gain at which an optimisation stops. Large data can afford less, and show it less.
_LEAST_GAIN, _MOST_GAIN, _GAIN_PER_PATTERN = 1e-5, 2e-3, 1e-7
_GAIN_PER_PARTITION, _MOST_GAIN_IN_PARTITIONS = 1e-4, 0.005
LONGEST_TREE = 1.9  # with fitted lasting classes, as a multiple of the tree's length under +G4


@dataclass(frozen=True)
class FitOptions:
    """The checked options of ``fit`` that all fitting commands share."""

    branch_lengths: str = "free"
    tolerance: float = 1e-3
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        checked("tolerance", self.tolerance)
        checked_count("max_iterations", self.max_iterations, 1)


class _Estimates(NamedTuple):
    """What a checkpoint keeps of a fitted point."""

    values: Floats
    lengths: Floats
    converged: bool


class _Lead(NamedTuple):
    """What a checkpoint keeps of two models' rough optimisations."""

    is_clear: bool


class Fitter:
    """Finds each model's maximum on one tree and alignment. It holds no DendroPy object.

    It remembers the maxima, in any checkpoint too, so that nested models are fitted once.
    """

    def __init__(
        self,
        problem: Problem,
        options: FitOptions,
        reporter: Reporter | None = None,
        steps: Steps | None = None,
    ) -> None:
        if all(partition.missing.all() for partition in problem.partitions):
            raise InputError("there is nothing to fit: the sequences hold only gaps and unknowns")
        self.problem = problem
        self.options = options
        self.steps = steps or Steps()
        self.reporter = reporter or Reporter()
        enough = min(max(_GAIN_PER_PATTERN * len(problem.counts), _LEAST_GAIN), _MOST_GAIN)
        for_partitions = _GAIN_PER_PARTITION * (len(problem.partitions) - 1)
        enough = max(enough, min(for_partitions, _MOST_GAIN_IN_PARTITIONS))
        self.optimiser = Optimiser(
            problem,
            options.branch_lengths,
            options.tolerance,
            options.max_iterations,
            self.reporter.step,
            enough,
            self.limits,
        )
        self._loose = self.optimiser.loose(_SAME_OPTIMUM / 5)
        self._multistart = Multistart(self.optimiser)
        self._fitted: dict[AnyModel, FitPoint] = {}

    def on(self, problem: Problem, branch_lengths: str | None = None) -> "Fitter":
        """A fitter like this for another tree or other data, or with lengths treated otherwise."""
        options = replace(
            self.options, branch_lengths=branch_lengths or self.options.branch_lengths
        )
        return Fitter(problem, options, self.reporter, self.steps)

    def template(self, model: AnyModel) -> AnyModel:
        """The model with its counted frequencies filled in, and a partition as unit of speed."""
        bound = self.problem.bound(model)
        if not isinstance(bound, PartitionedModel):
            return bound
        reference = int(np.argmax([partition.n_variable for partition in self.problem.partitions]))
        return replace(
            bound, _reference=reference, _mean_one=self.options.branch_lengths == "fixed"
        )

    def limits(self, template: AnyModel) -> list[Penalty]:
        """The limit on the tree's length, if the model has lasting classes to fit.

        A rare class can saturate, and its factor then grows without end for next to no gain. The
        factors have a mean of 1, so it would take the whole tree with it.
        """
        if self.options.branch_lengths == "fixed" or not fits_classes(template):
            return []
        gamma = with_plain_gamma(template)
        point = self.fit(gamma)
        if not point.lengths.any():
            return []
        log_length = LogTreeLength(gamma)(point.values, point.lengths).value
        return [length_limit(template, log_length + math.log(LONGEST_TREE))]

    @cached_property
    def own_steps(self) -> Steps:
        """The steps that depend on this tree, these data and these options."""
        return self.steps.of(self.problem, self.options)

    def remember(self, template: AnyModel, tag: object, find: Callable[[], FitPoint]) -> FitPoint:
        """The point stored for this model and tag; else what ``find`` gives, which is stored."""
        step = self.own_steps.of(template, tag)
        stored = step.stored(_Estimates)
        if stored is not None:
            point = self.optimiser.point(template, stored.values, stored.lengths)
            return replace(point, converged=stored.converged)
        point = find()
        step.keep(_Estimates(point.values, point.lengths, point.converged))
        return point

    def maximum(self, model: AnyModel) -> FitPoint:
        """The model's maximum-likelihood point, or an error if it cannot be computed."""
        with one_blas_thread():
            point = self.fit(self.template(model))
        if not math.isfinite(point.log_likelihood):
            raise InputError(f"the likelihood under {model} cannot be computed on this tree")
        self.reporter.finished(str(model), point.log_likelihood)
        return point

    def fit(self, template: AnyModel) -> FitPoint:
        """The maximum for a model whose counted frequencies are filled in."""
        if template not in self._fitted:
            self._fitted[template] = self.remember(
                template, None, partial(self._maximise, template)
            )
        return self._fitted[template]

    def rough(self, template: AnyModel, enough: float) -> FitPoint:
        """A point within about ``enough`` of a maximum, from one start and no simpler model."""

        def find() -> FitPoint:
            start = self._multistart.first_start(template)
            return self.optimiser.loose(enough).optimise_from(template, start.values, start.lengths)

        return self.remember(template, ("rough", enough), find)

    def improve(self, template: AnyModel, values: Floats, lengths: Floats) -> float:
        """Optimise from another start too, and keep the higher optimum. Returns the gain."""
        best = self.fit(template)

        def find() -> FitPoint:
            # What the sample makes of the start shows cheaply whether it leads anywhere new.
            start = self._multistart.optimised(template, values, lengths)
            known = self._multistart.optimised(template, best.values, best.lengths)
            tried = self._distinct_optima(self._multistart.optima(template))
            if start not in self._distinct_optima([known, *tried, start]):
                return best
            optimum = self._loose.optimise_from(template, start.values, start.lengths)
            if optimum.log_likelihood < best.log_likelihood:
                return best
            optimum = self.optimiser.optimise_from(template, optimum.values, optimum.lengths)
            return highest([best, optimum])

        tag = values, lengths, best.values, best.lengths
        optimum = self._fitted[template] = self.remember(template, tag, find)
        return optimum.log_likelihood - best.log_likelihood

    def optimise_further(self, template: AnyModel, values: Floats, lengths: Floats) -> None:
        """Optimise from a start that is known to be at least as high as the fit."""
        start = self.optimiser.point(template, values, lengths)
        self._fitted[template] = highest(
            [self.fit(template), self.optimiser.optimise(template, start)]
        )

    def lesser_optima(self, template: AnyModel) -> list[FitPoint]:
        """The other maxima that were met; none from a sample, whose heights would mislead."""
        return self._multistart.optima(template)[1:] if self._multistart.thinning == 1 else []

    def far_above(self, template: AnyModel, simpler: AnyModel) -> bool:
        """Whether the rough optimisations alone show that the simpler model fits clearly worse."""
        step = self._step_of_lead(template, simpler)
        return step.remembered(_Lead, partial(self._lead, template, simpler)).is_clear

    def _step_of_lead(self, template: AnyModel, simpler: AnyModel) -> Steps:
        return self.own_steps.of("lead", template, simpler)

    def _lead(self, template: AnyModel, simpler: AnyModel) -> _Lead:
        rich_optimum = self._multistart.optima(template)[0]
        simple_optimum = self._multistart.optima(simpler)[0]
        lead = rich_optimum.log_likelihood - simple_optimum.log_likelihood
        thinning = self._multistart.thinning
        converged = rich_optimum.converged and simple_optimum.converged
        return _Lead(bool(converged and lead > _CLOSE * (3 * thinning - 2)))

    def pass_on(self, template: AnyModel, problem: Problem, lengths: Floats) -> None:
        """Store the fit as that of another form of this tree, whose branches have these lengths."""
        other = self.on(problem)
        other.remember(template, None, lambda: replace(self.fit(template), lengths=lengths))
        for simpler in nested_models(template):
            lead = _Lead(self.far_above(template, simpler))
            other._step_of_lead(template, simpler).keep(lead)

    def _maximise(self, template: AnyModel) -> FitPoint:
        """Optimise from the best rough optima, and from any nested model that fits better."""
        optimiser = self.optimiser
        starts = self._starts(template)
        if len(starts) > 1:
            optima = [
                self._loose.optimise_from(template, start.values, start.lengths) for start in starts
            ]
            level = highest(optima).log_likelihood - self._loose.enough
            starts = [point for point in optima if point.log_likelihood >= level]
        best = optimiser.optimise_from(template, starts[0].values, starts[0].lengths)
        for simpler in nested_models(template) + constant_alternative(template, best.values):
            if self.far_above(template, simpler):
                continue
            point = self.fit(simpler)
            if best.log_likelihood < point.log_likelihood:
                values = carried(optimiser.problem, template, simpler, point.values, embedded)
                same = optimiser.point(template, values, point.lengths)
                best = highest([best, optimiser.optimise(template, same)])
        return best

    def _starts(self, template: AnyModel) -> list[FitPoint]:
        """The rough optima that are worth optimising on all the patterns."""
        optima = self._distinct_optima(self._multistart.optima(template))
        if self._multistart.thinning == 1:
            return optima
        if not has_searchable_classes(template):
            return [self._beyond_the_sample(template, optimum) for optimum in optima]
        # A sample may lack the few sites of a rare class, so the classes are sought in all of them.
        plain = self.fit(without_classes(template))
        searched = searched_starts(self._loose, template, plain, thinning=1, most=1)
        return [self._beyond_the_sample(template, optima[0]), *searched]

    def _beyond_the_sample(self, template: AnyModel, start: FitPoint) -> FitPoint:
        """A sample's optimum, with its lengths moved as the other patterns move them under +G4."""
        models = (model for model, _ in template.models_and_speeds())
        costly = all(isinstance(model.rates, ContinuousRates) for model in models)
        if not costly or not start.lengths.any():
            return start
        gamma = with_plain_gamma(template)
        sampled = self._multistart.optima(gamma)[0].lengths
        whole = self.fit(gamma).lengths
        stretch = start.lengths.sum() / sampled.sum()
        lengths = np.maximum(start.lengths + stretch * (whole - sampled), stretch * whole / 2)
        return replace(start, lengths=lengths)

    def _distinct_optima(self, optima: list[FitPoint]) -> list[FitPoint]:
        """The first rough optimum, and those that differ from it and could yet be higher."""
        kept = optima[:1]
        thinning = self._multistart.thinning
        for optimum in optima[1:]:
            behind = optima[0].log_likelihood - optimum.log_likelihood
            counts = self._multistart.counts
            apart = min(
                (optimum.pattern_values - other.pattern_values) ** 2 @ counts for other in kept
            )
            # That sum of squares is also the variance of the difference, but for the thinning.
            doubt = 2 * math.sqrt(apart * (thinning - 1)) + _DOUBT
            if apart > 4 * _SAME_OPTIMUM * thinning and behind < doubt:
                kept.append(optimum)
        return kept
