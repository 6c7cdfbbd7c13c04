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
    problem = fitter.problem
    mode = fitter.options.branch_lengths
    template = fitter.template(model)
    fitter.maximum(model)
    with one_blas_thread():
        profiles = profile_intervals(fitter, template, _profiled(template) if intervals else [])
        point = fitter.maximum(model)  # a profile may have found a higher one
        fitted, all_lengths = _in_final_form(problem, template, point)
        lengths, n_branches = problem.determined(all_lengths)
        at_bounds, bound_notes = on_bounds(fitter, template, point)
        notes = on_failures(point, fitter.options.tolerance)
        notes += on_constant_sites(problem, fitted, lengths)
        if mode == "free":
            notes += on_long_branches(problem, fitted, lengths)
        notes += on_idle_bursts(model, template) + bound_notes + on_b(fitter, template, profiles)
    given, topology = problem.tree.lengths, problem.topology
    given_length = problem.lengths.sum()
    scale = float(all_lengths.sum() / given_length) if mode == "scaled" and given_length else None
    n_lengths = {"free": n_branches, "scaled": 1, "fixed": 0}[mode]
    if mode == "fixed":
        tree_lengths = np.nan_to_num(given)
    else:
        tree_lengths = topology.original_lengths(lengths if mode == "free" else all_lengths, given)
    return Estimate(
        name=str(model),
        model=fitted,
        log_likelihood=point.log_likelihood,
        error=point.error,
        n_parameters=n_estimated(model, template) + n_lengths,
        converged=point.converged and point.error <= fitter.options.tolerance,
        branch_lengths=mode,
        tree_length=float(lengths.sum()),
        tree_depth=_depth(problem, lengths),
        scale=scale,
        at_bounds=tuple(at_bounds),
        intervals=profiles,
        notes=tuple(notes),
        site_log_likelihoods=point.pattern_values[problem.site_patterns],
        _lengths=tree_lengths,
        rate_contrast=rate_contrast(fitted, topology, lengths),
        candidates=candidates,
        _data=fitted_data(problem),
    )


def _profiled(template: AnyModel) -> list[int]:
    """The places of alpha, b and the rate of jumps; with many partitions, only the shared."""
    few_partitions = len(template.unknown_columns) <= _MOST_PARTITIONS_PROFILED
    unknowns = template.unknowns()
    profiled: set[int] = set()
    for (model, _), columns in zip(
        template.models_and_speeds(), template.unknown_columns, strict=True
    ):
        names = ("alpha", "b", "nu") if isinstance(model.rates, CIR) else ("alpha", "b")
        for name, column in columns.items():
            if name in names and (few_partitions or unknowns[column].partition is None):
                profiled.add(column)
    return sorted(profiled)


def _in_final_form(
    problem: Problem, template: AnyModel, point: FitPoint
) -> tuple[AnyModel, Floats]:
    """The fitted model and lengths, with classes from slow to fast and speeds at a mean of 1."""
    filled = template.at_values(point.values)
    lengths = point.lengths
    models = []
    for (unfilled, _), (model, _) in zip(
        template.models_and_speeds(), filled.models_and_speeds(), strict=True
    ):
        classes = classes_in(unfilled)
        if classes and classes.unknowns() and isinstance(model.rates, ContinuousRates):
            weights, factors = model.rates.lasting_classes()
            factors, weights = zip(*sorted(zip(factors, weights, strict=True)), strict=True)
            classes = replace(classes, weights=weights, rates=factors)
            model = model.with_rates(replace(model.rates, classes=classes))
        models.append(model)
    if isinstance(filled, PartitionedModel) and getattr(template, "speeds", None) is None:
        speeds = np.array([speed for _, speed in filled.models_and_speeds()])
        # One sequence alone says nothing of its partition's speed.
        shares = filled.site_shares() * [
            partition.present.sum() > 1 for partition in problem.partitions
        ]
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
