"""The log-likelihood on fixed quadrature grids, and so smooth, with its gradients."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.batches import PatternBatch, batches_of
from dendropy_cir.likelihood.classes import classes_at
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.shards import Shard
from dendropy_cir.models.partitioned import AnyModel

# A shard is closed once it has this many patterns, or this many entries on its tapes.
_SHARD_PATTERNS, _SHARD_ENTRIES = 3000, 1 << 24
# Past this many partitions, a shard takes this many times the patterns.
_MANY_PARTITIONS, _LARGER_SHARDS = 12, 3


class Evaluation(NamedTuple):
    """A function's value, and its gradients by the model's values and by the lengths."""

    value: float
    parameters: Floats
    lengths: Floats


class Speeds:
    """Each partition's speed from the vector of values, and the gradient back."""

    def __init__(self, template: AnyModel) -> None:
        self._columns = np.array([columns.get("speed", -1) for columns in template.unknown_columns])
        self._given = np.array([speed for _, speed in template.models_and_speeds()])
        self._open = self._columns >= 0
        rescaled = getattr(template, "_mean_one", False) and self._open.any()
        self._shares = template.site_shares() if rescaled else None

    def at(self, values: Floats) -> Floats:
        """Each partition's speed at these values."""
        speeds = self._given.copy()
        speeds[self._open] = values[self._columns[self._open]]
        return speeds if self._shares is None else speeds / (self._shares @ speeds)

    def add_gradient(self, values: Floats, by_log_speeds: Floats, by_values: Floats) -> None:
        """Add the gradient by the logs of the speeds to the gradient by the model's values."""
        if self._shares is not None:
            by_log_speeds = by_log_speeds - self._shares * self.at(values) * by_log_speeds.sum()
        columns = self._columns[self._open]
        by_values[columns] += by_log_speeds[self._open] / values[columns]


class Objective:
    """The log-likelihood by the vector of a model's unknowns, and by the branch lengths.

    ``levels`` gives, for each partition, the grid of each class and pattern, and under +ASC of the
    constant patterns after them. The grids suit the ``values`` and ``lengths`` given here.
    """

    def __init__(
        self,
        problem: Problem,
        template: AnyModel,
        levels: Sequence[Ints],
        values: Floats,
        lengths: Floats,
    ) -> None:
        self.problem, self.template = problem, template
        self.speeds = Speeds(template)
        classes = classes_at(template, values, lengths)
        models = [
            (model, columns)
            for (model, _), columns in zip(
                template.models_and_speeds(), template.unknown_columns, strict=True
            )
        ]
        discount = _LARGER_SHARDS if len(levels) > _MANY_PARTITIONS else 1
        runs: list[list[tuple[int, PatternBatch]]] = []
        n_patterns = n_entries = math.inf  # so that the first batch opens a shard
        for owner, partition in enumerate(problem.partitions):
            for _, batch in batches_of(partition, classes[owner], levels[owner]):
                if n_patterns >= _SHARD_PATTERNS or n_entries >= _SHARD_ENTRIES:
                    runs.append([])
                    n_patterns = n_entries = 0
                runs[-1].append((owner, batch))
                n_patterns += len(batch.partition.counts) / discount
                n_entries += batch.n_entries
        self.shards: list[Shard] = []
        for run in runs:
            owners = [owner for owner, _ in run]
            first, last = owners[0], owners[-1]
            shard = Shard(
                batches=[batch for _, batch in run],
                owners=[owner - first for owner in owners],
                first=first,
                models=models[first : last + 1],
                n_values=len(template.unknowns()),
            )
            self.shards.append(shard)

    @property
    def n_entries(self) -> float:
        """The partial likelihoods that one evaluation computes at most, as a measure of cost."""
        return sum(batch.n_entries for shard in self.shards for batch in shard.batches)

    def tasks(self, values: Floats, lengths: Floats) -> list[tuple[Floats, Floats]]:
        """For each shard, the values and its rows of the partitions × branches ``lengths``."""
        return [
            (values, lengths[shard.first : shard.first + len(shard.models)])
            for shard in self.shards
        ]

    def by_partition(self, values: Floats, lengths: Floats) -> Evaluation | None:
        """The likelihood with lengths of partitions × branches; ``None`` where a grid fails.

        The lengths include the speeds, so the gradient by those values is 0.
        """
        total = 0.0
        by_values, by_lengths = np.zeros(len(values)), np.zeros(lengths.shape)
        results = self.problem.workers.map(Shard.gradient, self.shards, self.tasks(values, lengths))
        for shard, result in zip(self.shards, results, strict=True):
            if result is None:
                return None
            total += result.value
            by_values = by_values + result.by_values
            by_lengths[shard.first : shard.first + len(shard.models)] += result.by_lengths
        finite = math.isfinite(by_values.sum() + by_lengths.sum())
        return Evaluation(total, by_values, by_lengths) if finite else None

    def value(self, values: Floats, lengths: Floats) -> float:
        """The log-likelihood on one tree, times each partition's speed."""
        tasks = self.tasks(values, np.outer(self.speeds.at(values), lengths))
        return sum(self.problem.workers.map(Shard.value, self.shards, tasks))

    def gradient(self, values: Floats, lengths: Floats) -> Evaluation | None:
        """The log-likelihood on one tree, with its gradients; ``None`` where a grid fails."""
        speeds = self.speeds.at(values)
        evaluation = self.by_partition(values, np.outer(speeds, lengths))
        if evaluation is None:
            return None
        by_log_speeds = speeds * (evaluation.lengths @ lengths)
        self.speeds.add_gradient(values, by_log_speeds, evaluation.parameters)
        return evaluation._replace(lengths=speeds @ evaluation.lengths)
