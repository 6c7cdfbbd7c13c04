"""What site rates and ancestral states share: the posteriors at the nodes."""

import warnings

import dendropy
import numpy as np

from dendropy_cir.common.errors import AccuracyWarning, InputError
from dendropy_cir.common.messages import collected_warnings
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.likelihood.classes import classes_of
from dendropy_cir.likelihood.posteriors import Posteriors, partition_posteriors
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.quadrature.birth_death import distance
from dendropy_cir.likelihood.quadrature.refinement import refine
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.scoring.fit.run import fit
from dendropy_cir.scoring.inputs import Chars, GivenModel, Inputs

_TOLERANCE = 1e-4
_BUDGET_PER_LEAF = 1e-6  # for the errors of the grids that are used, over all sites
_MOST_SITE_ERROR = 1e-3  # beyond this, a site's posteriors are called unreliable


def posteriors(problem: Problem, model: AnyModel, *, states: bool) -> list[Posteriors]:
    """Compute each partition's posterior rates at the nodes, and with ``states`` its states.

    +ASC changes none of them, since every site is known to be variable.
    """
    model.require_values()
    classes = classes_of(model, problem.lengths)
    with one_blas_thread():
        budget = _BUDGET_PER_LEAF * problem.topology.n_leaves
        refinements = refine(problem, classes, _TOLERANCE, budget)
        values = np.concatenate([refined.values for refined in refinements])
        if not np.isfinite(values).all():
            raise InputError(f"there is no posterior: {problem.impossible(~np.isfinite(values))}")
        by_partition = [
            partition_posteriors(
                problem.tree, partition, partition_model, speed, refined.levels, states=states
            )
            for partition, (partition_model, speed), refined in zip(
                problem.partitions, model.models_and_speeds(), refinements, strict=True
            )
        ]
    misses = distance(np.concatenate([posterior.values for posterior in by_partition]), values)
    grid_errors = np.concatenate([refined.errors for refined in refinements])
    rough = misses + grid_errors > _MOST_SITE_ERROR
    if rough.any():
        warnings.warn(
            f"no grid resolves {problem.list_sites(rough)}: its posteriors are unreliable",
            AccuracyWarning,
            stacklevel=3,
        )
    return by_partition


def prepared(
    tree: dendropy.Tree,
    chars: Chars | None,
    model: GivenModel,
    partitions: PartitionSource,
    prune: bool,
) -> tuple[dendropy.Tree, Problem, AnyModel]:
    """The tree, pruned if that is asked for, its problem, and the model with its speeds.

    A model that is still to be chosen is fitted too, and the tree is then a copy with its lengths.
    """
    inputs = Inputs(chars, partitions, [model])
    tree = inputs.pruned(tree, prune)
    with collected_warnings():  # they are given again when the model is used
        is_open = inputs.request(model).is_open
    if is_open:
        with collected_warnings():
            fitted = fit(tree, inputs.alignment, model, partitions=inputs.partitions)
        tree, model = fitted.tree, fitted.model
    problem = inputs.problem(tree)
    complete_model = inputs.with_speeds(inputs.model(model), problem)
    return tree, problem, problem.bound(complete_model)
