"""The log-likelihood on fixed grids, so smooth, and its gradient."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.batches import (
    BatchGradient,
    PatternBatch,
    batches_of,
    differentiate,
    evaluate,
)
from dendropy_cir.likelihood.classes import Classes, chain_of
from dendropy_cir.likelihood.engine.gradient import Derivatives
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.tangents import (
    PartitionTemplate,
    partition_templates,
    with_invariant_class,
)
from dendropy_cir.models.mixture import SiteClass
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.grids import Grid


@dataclass(frozen=True, eq=False)
class Evaluation:
    value: float
    parameters: dict[str, float]
    lengths: Floats


class Objective:
    """The log-likelihood by a model's unknown values and by the topology's lengths.

    ``levels`` gives, for each part, the grid of each class and pattern, and under +ASC of the
    constant patterns after them. The grids suit the ``values`` and ``lengths`` given here.
    """

    def __init__(
        self,
        problem: Problem,
        template: AnyModel,
        levels: Sequence[Ints],
        values: Mapping[str, float],
        lengths: Floats,
    ) -> None:
        self.problem, self.template, self.partitions = (
            problem,
            template,
            partition_templates(template),
        )
        self.owners: list[int] = []
        self.batches: list[PatternBatch] = []
        for index, classes in enumerate(self.classes(values, lengths)[0]):
            found = batches_of(problem.partitions[index], classes, levels[index])
            self.owners += [index] * len(found)
            self.batches += [batch for _, batch in found]

    def classes(self, values: Mapping[str, float], lengths: Floats) -> tuple[list[Classes], Floats]:
        """Those of each part, and the parts' speeds."""
        filled = self.template._filled(with_invariant_class(values))._partitions()
        return [
            Classes(model._classes(speed), lengths, moving=partition.moving)
            for partition, (model, speed) in zip(self.partitions, filled, strict=True)
        ], np.array([speed for _, speed in filled])

    def value(self, values: Mapping[str, float], lengths: Floats) -> float:
        classes = self.classes(values, lengths)[0]
        return sum(
            self.problem.workers.map(evaluate, self.batches, [classes[i] for i in self.owners])
        )

    def gradient(self, values: Mapping[str, float], lengths: Floats) -> Evaluation | None:
        """The value and its derivatives; ``None`` where the grids fail."""
        classes, speeds = self.classes(values, lengths)
        tasks = [(classes[owner], bool(self.partitions[owner].of_matrix)) for owner in self.owners]
        results = self.problem.workers.map(differentiate, self.batches, tasks)
        total, by_length, by_log_speed = 0.0, np.zeros(len(lengths)), np.zeros(len(speeds))
        by_name = dict.fromkeys(
            (name for partition in self.partitions for name in partition.names.values()), 0.0
        )
        found = zip(self.owners, self.batches, results, strict=True)
        with np.errstate(all="ignore"):
            for owner, own in itertools.groupby(found, key=lambda each: each[0]):
                partition, sums = self.partitions[owner], _PartitionSums(classes[owner])
                for _, batch, result in own:
                    if result is None:
                        return None
                    total += result.value
                    sums.add(batch, result)
                own_lengths, gradients = sums.gradients(
                    partition, partition.own(values), speeds[owner]
                )
                by_length += own_lengths
                by_log_speed[owner] = own_lengths @ lengths
                for name, gradient in gradients.items():
                    by_name[partition.names[name]] += gradient
        by_log_speed = self.template._by_log_speeds(speeds, by_log_speed)
        for partition, gradient in zip(self.partitions, by_log_speed.tolist(), strict=True):
            if name := partition.names.get("speed", ""):
                by_name[name] = gradient / values[name]
        finite = math.isfinite(sum(by_name.values()) + by_length.sum())
        return Evaluation(total, by_name, by_length) if finite else None


class _PartitionSums:
    """One part's derivatives by its classes, and from them those by its unknowns."""

    def __init__(self, classes: Classes) -> None:
        self._classes = classes
        self._by_log_weights = np.zeros(len(classes.members))
        self._sums: dict[tuple[int, Grid | None], Derivatives] = {}

    def add(self, batch: PatternBatch, result: BatchGradient) -> None:
        found = zip(batch.components, result.by_log_weights, result.derivatives, strict=True)
        for (member, grid, _), by_log_weight, derivatives in found:
            self._by_log_weights[member] += by_log_weight
            if (member, grid) in self._sums:
                derivatives.add(self._sums[member, grid])
            self._sums[member, grid] = derivatives

    def gradients(
        self, partition: PartitionTemplate, own: Mapping[str, float], speed: float
    ) -> tuple[Floats, dict[str, float]]:
        classes, members = self._classes, self._classes.members
        by_length = np.zeros(len(classes.lengths))
        by_class_scale, by_multiplier = np.zeros((2, len(members)))
        by_invariant_frequencies, by_burst = None, 0.0
        by_chain: dict[Grid | None, Any] = {}
        by_matrix: dict[int, tuple[int, Any]] = {}  # by the identity of the substitution model
        for (index, grid), sums in self._sums.items():
            each, operators = members[index], classes.operators(index, grid)
            gradient = sums.gradient(operators)
            by_length += each.scale * gradient.lengths
            by_class_scale[index] += gradient.lengths @ classes.lengths
            if each.multiplier:  # the other classes all follow one distribution
                by_multiplier[index] += (
                    gradient.rates @ operators.rates[: operators.n_rates] / each.multiplier
                )
                flat = _flat(gradient.rates, gradient.log_weights, gradient.generator)
                by_chain[grid] = by_chain.get(grid, 0) + flat
                if partition.of_bursts:
                    by_burst += each.multiplier * each.substitution._burst_gradient(
                        gradient.eigenvalues
                    )
            else:
                by_invariant_frequencies = gradient.frequencies
            if partition.of_matrix and gradient.rate_matrix is not None:
                flat = _flat(each.multiplier * gradient.rate_matrix, gradient.frequencies)
                key = id(each.substitution)
                by_matrix[key] = index, by_matrix.get(key, (index, 0))[1] + flat
        by_weight = self._by_log_weights / [each.weight for each in members]

        def chains(at: Sequence[SiteClass]) -> Floats:
            built = (chain_of(at[0], grid, moving=classes.moving) for grid in by_chain)
            return _flat(
                *(array for c in built for array in (c.rates, np.log(c.weights), c.generator))
            )

        def matrices(at: Sequence[SiteClass]) -> Floats:
            models = (at[index].substitution for index, _ in by_matrix.values())
            return _flat(*(array for m in models for array in (m.rate_matrix(), m.frequencies)))

        gradients = dict.fromkeys(partition.of_rates, 0.0)
        for index, flat in by_matrix.values() if gradients else ():
            model = members[index].substitution
            by_rate = model._rate_gradients(flat[: -model.n_states].reshape(model.n_states, -1))
            gradients = {name: slope + by_rate[name] for name, slope in gradients.items()}
        for names, build, by_built in (
            (partition.of_distribution, chains, list(by_chain.values())),
            (partition.of_frequencies, matrices, [flat for _, flat in by_matrix.values()]),
        ):
            if names:
                adjoint, here = _flat(*by_built), build(members)
                for difference in partition.differences(names, own, speed, members):
                    gradients[difference.name] = (
                        float(adjoint @ (build(difference.high) - here)) / difference.step
                    )
        for difference in partition.differences(partition.of_mixture, own, speed, members):
            slope = by_weight @ difference.of("weight") + by_class_scale @ difference.of("scale")
            if by_invariant_frequencies is not None:  # under profiles they follow the weights
                low, high = (
                    at[-1].substitution.frequencies for at in (difference.low, difference.high)
                )
                slope += by_invariant_frequencies @ (high - low) / difference.step
            gradients[difference.name] = float(slope + by_multiplier @ difference.of("multiplier"))
        return by_length, gradients | dict.fromkeys(partition.of_bursts, by_burst)


def _flat(*arrays: Floats | None) -> Floats:
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays if array is not None)])
