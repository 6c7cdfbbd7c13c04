"""Fits to one prepared tree and alignment. Workers can run them, without DendroPy objects."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dendropy
import numpy as np

from dendropy_cir.analyses.checkpoints import FitStore, data_digest, key_of
from dendropy_cir.analyses.fit.diagnostics import on_constant_sites, on_long_branches
from dendropy_cir.analyses.fit.notes import (
    on_b,
    on_bounds,
    on_failures,
    on_idle_bursts,
    on_saturated_classes,
)
from dendropy_cir.analyses.fit.result import Estimate, Fit, FittedData, fitted_data
from dendropy_cir.common.arguments import checked, checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.progress import Log, progress_bar
from dendropy_cir.common.types import Floats
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.fitting.contrast import rate_contrast
from dendropy_cir.fitting.correlation import path_shares
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.nesting import classes_in
from dendropy_cir.fitting.optimiser import FitPoint, Optimiser
from dendropy_cir.fitting.profiles import profile_intervals
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.models.rates.continuous import CIR, ContinuousRates
from dendropy_cir.parallel.blas import one_blas_thread

# The predicted gain at which an optimisation stops. Large data can afford less, and show it less.
_LEAST_GAIN, _MOST_GAIN, _GAIN_PER_PATTERN = 1e-4, 2e-3, 1e-7
_MOST_GAIN_IN_PARTITIONS = 0.005
_MOST_PARTITIONS_PROFILED = 12


@dataclass(frozen=True)
class FitOptions:
    """The checked options of ``fit`` that all fitting commands share."""

    branch_lengths: str = "free"
    tolerance: float = 1e-3
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        checked("tolerance", self.tolerance)
        checked_count("max_iterations", self.max_iterations, 1)


class Reporter:
    """Shows each step on a bar, and each finished fit in the log."""

    def __init__(self, bar: Any = None, log: Log | None = None) -> None:
        self._bar, self._log, self._told = bar, log or Log(False), set[str]()

    def step(self, model: AnyModel, log_likelihood: float) -> None:
        """Show one step of the optimiser."""
        if self._bar is None:
            self._log.tick()
            return
        own = model._partitions()[0][0]
        name = ("+I" if own.invariant != 0 else "") + str(own.rates) or "one rate"
        self.doing(f"fitting {name}: lnL {log_likelihood:.3f}")

    def doing(self, what: str) -> None:
        """Show the present work on the bar."""
        self._log.tick()
        if self._bar is not None:
            self._bar.set_description_str(what, refresh=False)
            self._bar.update()

    def finished(self, name: str, log_likelihood: float) -> None:
        """Log a finished fit."""
        self.reached(f"fitted {name}: lnL {log_likelihood:.3f}")

    def reached(self, line: str) -> None:
        """Log a line, unless it was logged before."""
        if line not in self._told:
            self._told.add(line)
            self._log.finished(line)


@contextmanager
def fitting_progress(shown: bool | None) -> Iterator[Reporter]:
    """Open a progress bar and a log, and give the ``Reporter`` that writes to them."""
    with progress_bar(shown, bar_format="{desc} ({n} steps, {elapsed})") as bar:
        yield Reporter(bar, Log(shown))


class Estimator:
    """Turns the ``Fitter``'s maxima into ``Estimate``s, and keeps them in any checkpoint."""

    def __init__(
        self,
        problem: Problem,
        options: FitOptions,
        reporter: Reporter | None = None,
        store: FitStore | None = None,
    ) -> None:
        if all(partition.missing.all() for partition in problem.partitions):
            raise InputError("there is nothing to fit: the sequences hold only gaps and unknowns")
        self.problem, self.options, self.store = problem, options, store
        self._reporter = reporter or Reporter()
        enough = min(max(_GAIN_PER_PATTERN * len(problem.counts), _LEAST_GAIN), _MOST_GAIN)
        enough = max(enough, min(_LEAST_GAIN * len(problem.partitions), _MOST_GAIN_IN_PARTITIONS))
        optimiser = Optimiser(
            problem,
            options.branch_lengths,
            options.tolerance,
            options.max_iterations,
            self._reporter.step,
            enough,
        )
        self.fitter = Fitter(optimiser, self.remember)

    def template(self, model: AnyModel) -> AnyModel:
        """The model as the fitter takes it."""
        bound = self.problem.bound(model)
        if not isinstance(bound, PartitionedModel):
            return bound
        reference = int(np.argmax([partition.n_variable for partition in self.problem.partitions]))
        return replace(
            bound, _reference=reference, _mean_one=self.options.branch_lengths == "fixed"
        )

    def key(self, model: AnyModel, tag: object) -> str:
        """The checkpoint key of a model on these data and options."""
        return key_of(self._digest, [model], self.options, tag)

    @cached_property
    def _digest(self) -> bytes:
        return data_digest(self.problem)

    @cached_property
    def _data(self) -> FittedData:
        return fitted_data(self.problem)

    def remember(self, template: AnyModel, tag: object, find: Callable[[], FitPoint]) -> FitPoint:
        """The point stored for this model and tag; else what ``find`` gives, which is stored."""
        if self.store is None:
            return find()
        key, names = self.key(template, tag), [each.name for each in template._unknowns()]
        numbers = self.store.known.get(key, [])
        if len(numbers) == 1 + len(names) + len(self.problem.topology.has_branch):
            values, lengths = dict(zip(names, numbers[1:], strict=False)), numbers[1 + len(names) :]
            point = self.fitter.optimiser.point(template, values, np.array(lengths))
            return replace(point, converged=bool(numbers[0]))
        point = find()
        values = point.values
        self.store.add(
            key, [point.converged * 1.0, *map(values.__getitem__, names), *point.lengths.tolist()]
        )
        return point

    def maximum(self, model: AnyModel) -> FitPoint:
        """The model's maximum-likelihood point, or an error if it cannot be computed."""
        with one_blas_thread():
            point = self.fitter.fit(self.template(model))
        if not math.isfinite(point.log_likelihood):
            raise InputError(f"the likelihood under {model} cannot be computed on this tree")
        self._reporter.finished(str(model), point.log_likelihood)
        return point

    def estimate(self, model: AnyModel, *, intervals: bool = False) -> Estimate:
        """Fit the model, and gather its values, lengths, counts and notes."""
        problem, mode, template = self.problem, self.options.branch_lengths, self.template(model)
        self.maximum(model)
        with one_blas_thread():
            found = profile_intervals(self.fitter, template, _profiled(template) * intervals)
            point = self.maximum(model)
            fitted, all_lengths = _in_final_form(problem, template, point)
            lengths, n_branches = problem.determined(all_lengths)
            at_bounds, on_them = on_bounds(template, point, mode)
            notes = on_failures(point, self.options.tolerance)
            notes += on_constant_sites(problem, fitted, lengths)
            notes += on_long_branches(problem, lengths) if mode == "free" else []
            distance = float(path_shares(problem.topology, problem.present) @ lengths)
            notes += on_saturated_classes(fitted, distance) + on_idle_bursts(model, template)
            notes += on_them + on_b(self.fitter, template, found)
        given, topology = problem.tree.lengths, problem.topology
        own_length = topology.lengths(given).sum()
        counted = [own.substitution for own, _ in model._partitions()]
        return Estimate(
            name=str(model),
            model=fitted,
            log_likelihood=point.log_likelihood,
            error=point.error,
            n_parameters=len(template._unknowns())
            + sum(each.n_states - 1 for each in counted if each._frequencies == "counted")
            + {"free": n_branches, "scaled": 1, "fixed": 0}[mode],
            converged=point.converged and point.error <= self.options.tolerance,
            branch_lengths=mode,
            tree_length=float(lengths.sum()),
            tree_depth=_depth(problem, lengths),
            scale=float(all_lengths.sum() / own_length)
            if mode == "scaled" and own_length
            else None,
            at_bounds=tuple(at_bounds),
            intervals=found,
            notes=tuple(notes),
            site_log_likelihoods=point.pattern_values[problem.site_patterns],
            _lengths=np.nan_to_num(given)
            if mode == "fixed"
            else topology.original_lengths(lengths if mode == "free" else all_lengths, given),
            _distance=distance,
            rate_contrast=rate_contrast(fitted, topology, lengths),
            _data=self._data,
        )


def _profiled(template: AnyModel) -> tuple[str, ...]:
    """Alpha, b and the rate of jumps; with many partitions, only those that they share."""
    few = len(template._names) <= _MOST_PARTITIONS_PROFILED
    return tuple(
        known
        for (model, _), names in zip(template._partitions(), template._names, strict=True)
        for name, known in names.items()
        if name in ("alpha", "b", *["nu"] * isinstance(model.rates, CIR)) and (few or name == known)
    )


def _in_final_form(
    problem: Problem, template: AnyModel, point: FitPoint
) -> tuple[AnyModel, Floats]:
    """The fitted model and lengths, with classes from slow to fast and speeds at a mean of 1."""
    filled, lengths, models = template._filled(point.values), point.lengths, []
    for (open_one, _), (model, _) in zip(template._partitions(), filled._partitions(), strict=True):
        classes = classes_in(open_one)
        if classes and classes._unknowns() and isinstance(model.rates, ContinuousRates):
            factors, weights = zip(
                *sorted(zip(*model.rates._lasting()[::-1], strict=True)), strict=True
            )
            classes = replace(classes, weights=weights, rates=factors)
            model = model._with_rates(replace(model.rates, classes=classes))
        models.append(model)
    if isinstance(filled, PartitionedModel) and getattr(template, "speeds", None) is None:
        speeds = np.array([speed for _, speed in filled._partitions()])
        # One sequence alone says nothing of its partition's speed.
        shares = filled._shares() * [
            partition.present.sum() > 1 for partition in problem.partitions
        ]
        mean = np.average(speeds, weights=shares if shares.any() else None)
        filled = replace(
            filled, speeds=tuple((speeds / mean).tolist()), _reference=0, _mean_one=False
        )
        lengths = lengths * mean
    return filled._each(models), lengths


def _depth(problem: Problem, lengths: Floats) -> float:
    heights = lengths.tolist()
    longest = 0.0
    for node, (left, right) in enumerate(problem.topology.joins, problem.topology.n_leaves):
        longest = max(longest, heights[left] + heights[right])
        heights[node] += max(heights[left], heights[right])
    return longest / 2


def with_tree(estimate: Estimate, tree: dendropy.Tree) -> Fit:
    """The estimate as a ``Fit``, with its lengths on a copy of the tree."""
    return Fit(**vars(estimate), tree=copy_tree(tree, estimate._lengths))
