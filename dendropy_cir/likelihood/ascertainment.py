"""Lewis's correction: each site's likelihood is divided by the chance of not being constant."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.classes import Classes
from dendropy_cir.likelihood.engine.mixture import LEAST_CHANCE_OF_CHANGE
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.quadrature.refinement import refine
from dendropy_cir.models.partitioned import AnyModel

_CONSTANTS_TOLERANCE = 1e-9


def log_chance_of_change(constant_values: Floats) -> float:
    """The log of the chance that a site varies, from the constant patterns' log-likelihoods.

    It is NaN if the chance is too small to be computed.
    """
    chance = 1 - float(np.exp(constant_values).sum())
    return math.log(chance) if chance > LEAST_CHANCE_OF_CHANGE else math.nan


def effective_counts(constant_values: Floats, n_sites: float) -> Floats:
    """How the corrected total changes with each constant pattern's log-likelihood."""
    return n_sites * np.exp(constant_values - log_chance_of_change(constant_values))


class Ascertainment:
    """Adds the constant patterns to a problem where +ASC asks, and corrects the values by them.

    They get their effective counts, so that any method's error is that of the corrected total.
    """

    def __init__(self, problem: Problem, model: AnyModel, classes: Sequence[Classes]) -> None:
        self._sizes = [len(partition.counts) for partition in problem.partitions]
        ascertained = [
            index
            for index, (partition_model, _) in enumerate(model.models_and_speeds())
            if partition_model.ascertained
        ]
        partitions = list(problem.partitions)
        if ascertained:
            constants = problem.with_partitions(
                partitions[index].constants for index in ascertained
            )
            refinements = refine(
                constants, [classes[index] for index in ascertained], _CONSTANTS_TOLERANCE
            )
            for index, refinement in zip(ascertained, refinements, strict=True):
                counts = effective_counts(refinement.values, partitions[index].counts.sum())
                partitions[index] = partitions[index].with_constants(np.nan_to_num(counts, nan=1.0))
        self.problem = problem.with_partitions(partitions)

    def joined(self, by_partition: Sequence[Any]) -> Any:
        """Join the partitions' arrays into one, without the constant patterns that were added."""
        return np.concatenate(
            [array[:size] for array, size in zip(by_partition, self._sizes, strict=True)]
        )

    def corrected(self, by_partition: Sequence[Floats]) -> Floats:
        """The patterns' log-likelihoods, conditioned on variation in partitions under +ASC."""
        corrected = [
            values - log_chance_of_change(values[size:]) if len(values) > size else values
            for values, size in zip(by_partition, self._sizes, strict=True)
        ]
        return np.asarray(self.joined(corrected))
