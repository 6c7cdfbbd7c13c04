"""From a maximum of the likelihood to the ``Estimate`` that users get, with its notes."""

from dataclasses import replace

import dendropy
import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.fitting.contrast import rate_contrast
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.nesting import classes_in
from dendropy_cir.fitting.optimiser import FitPoint
from dendropy_cir.fitting.profiles import profile_intervals
from dendropy_cir.fitting.selection.contest import ModelCandidate, n_estimated
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.models.rates.continuous import CIR, ContinuousRates
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.scoring.fit.diagnostics import on_constant_sites, on_long_branches
from dendropy_cir.scoring.fit.notes import on_b, on_bounds, on_failures, on_idle_bursts
from dendropy_cir.scoring.fit.result import Estimate, Fit, fitted_data

_MOST_PARTITIONS_PROFILED = 12


def estimate_of(
    fitter: Fitter,
    model: AnyModel,
    candidates: tuple[ModelCandidate, ...] = (),
    *,
    intervals: bool = False,
) -> Estimate:
    """Fit the model, and gather its values, lengths, counts, notes and any rival ``candidates``."""
    problem, mode, template = fitter.problem, fitter.options.branch_lengths, fitter.template(model)
    fitter.maximum(model)
    with one_blas_thread():
        found = profile_intervals(fitter, template, _profiled(template) * intervals)
        point = fitter.maximum(model)
        fitted, all_lengths = _in_final_form(problem, template, point)
        lengths, n_branches = problem.determined(all_lengths)
        at_bounds, on_them = on_bounds(fitter, template, point)
        notes = on_failures(point, fitter.options.tolerance)
        notes += on_constant_sites(problem, fitted, lengths)
        notes += on_long_branches(problem, fitted, lengths) if mode == "free" else []
        notes += on_idle_bursts(model, template) + on_them + on_b(fitter, template, found)
    given, topology = problem.tree.lengths, problem.topology
    own_length = problem.lengths.sum()
    return Estimate(
        name=str(model),
        model=fitted,
        log_likelihood=point.log_likelihood,
        error=point.error,
        n_parameters=n_estimated(model, template)
        + {"free": n_branches, "scaled": 1, "fixed": 0}[mode],
        converged=point.converged and point.error <= fitter.options.tolerance,
        branch_lengths=mode,
        tree_length=float(lengths.sum()),
        tree_depth=_depth(problem, lengths),
        scale=float(all_lengths.sum() / own_length) if mode == "scaled" and own_length else None,
        at_bounds=tuple(at_bounds),
        intervals=found,
        notes=tuple(notes),
        site_log_likelihoods=point.pattern_values[problem.site_patterns],
        _lengths=np.nan_to_num(given)
        if mode == "fixed"
        else topology.original_lengths(lengths if mode == "free" else all_lengths, given),
        rate_contrast=rate_contrast(fitted, topology, lengths),
        candidates=candidates,
        _data=fitted_data(problem),
    )


def _profiled(template: AnyModel) -> list[int]:
    """The places of alpha, b and the rate of jumps; with many partitions, only the shared."""
    few, unknowns = len(template.unknown_columns) <= _MOST_PARTITIONS_PROFILED, template.unknowns()
    return sorted(
        {
            column
            for (model, _), own in zip(
                template.models_and_speeds(), template.unknown_columns, strict=True
            )
            for name, column in own.items()
            if name in ("alpha", "b", *["nu"] * isinstance(model.rates, CIR))
            and (few or unknowns[column].partition is None)
        }
    )


def _in_final_form(
    problem: Problem, template: AnyModel, point: FitPoint
) -> tuple[AnyModel, Floats]:
    """The fitted model and lengths, with classes from slow to fast and speeds at a mean of 1."""
    filled, lengths, models = template.at_values(point.values), point.lengths, []
    for (open_one, _), (model, _) in zip(
        template.models_and_speeds(), filled.models_and_speeds(), strict=True
    ):
        classes = classes_in(open_one)
        if classes and classes.unknowns() and isinstance(model.rates, ContinuousRates):
            weights, factors = model.rates.lasting_classes()
            factors, weights = zip(*sorted(zip(factors, weights, strict=True)), strict=True)
            classes = replace(classes, weights=weights, rates=factors)
            model = model.with_rates(replace(model.rates, classes=classes))
        models.append(model)
    if isinstance(filled, PartitionedModel) and getattr(template, "speeds", None) is None:
        speeds = np.array([speed for _, speed in filled.models_and_speeds()])
        # One sequence alone says nothing of its partition's speed.
        shares = filled.site_shares() * [each.present.sum() > 1 for each in problem.partitions]
        mean = np.average(speeds, weights=shares if shares.any() else None)
        relative = tuple((speeds / mean).tolist())
        filled = replace(filled, speeds=relative, _reference=0, _mean_one=False)
        lengths = lengths * mean
    return filled.with_models(models), lengths


def _depth(problem: Problem, lengths: Floats) -> float:
    """Half the longest path between two leaves."""
    heights = lengths.tolist()
    longest = 0.0
    for node, (left, right) in enumerate(problem.topology.joins, problem.topology.n_leaves):
        longest = max(longest, heights[left] + heights[right])
        heights[node] += max(heights[left], heights[right])
    return longest / 2


def with_tree(estimate: Estimate, tree: dendropy.Tree) -> Fit:
    """The estimate as a ``Fit``, with its lengths on a copy of the tree."""
    return Fit(**vars(estimate), tree=copy_tree(tree, estimate._lengths))
