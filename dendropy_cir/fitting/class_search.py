"""A search for the lasting classes from many starts, on a table of likelihoods by rate.

While the tree's shape and the matrix are held, and rates do not change, a site's likelihood depends
on its rate alone. Tabulated once, it makes a step of the EM algorithm cost two matrix products, so
dozens of starts cost less than one optimisation on the tree.

A rate is measured here as a site's expected number of substitutions on the whole tree.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.classes import Classes, log_sum
from dendropy_cir.likelihood.partition import PartitionData
from dendropy_cir.models.rates.discrete import ConstantRate

_SLOWEST, _FASTEST_PER_BRANCH = 0.004, 8.0  # the ends of the table
_LOG_STEP = 0.3  # between its rates
_LEAST_LOG = -200  # keeps products from underflow
_LARGEST_ALPHA = 30.0  # a narrower gamma would fall between the table's rates
_LEAST_WEIGHT = 1e-4
_MOST_STARTS, _FEWEST_STARTS, _STARTS_TIMES_PARTITIONS = 24, 6, 400
_ROUNDS, _STEPS_IN_A_ROUND = 3, 50
_SHARE_KEPT = 0.6  # of the layouts, after each round
_SAME_LAYOUT = 0.1  # in the sum of the squared differences of the sites' log-likelihoods
_ONE_RATE = ConstantRate().chain()


class Layouts(NamedTuple):
    """Several layouts of lasting classes. Each array has a first axis for them."""

    alpha: Floats
    factors: Floats  # by class
    speeds: Floats  # by partition; a class's mean rate there is its factor times this
    weights: Floats  # by partition and class

    def chosen(self, which: int | Sequence[int] | np.ndarray) -> "Layouts":
        """One of the layouts, without the first axis, or some of them."""
        return Layouts._make(array[which] for array in self)

    @property
    def mean_rates(self) -> Floats:
        """Each partition's mean rate."""
        return np.asarray(self.speeds * (self.weights * self.factors[..., None, :]).sum(axis=-1))


class ClassSearch:
    """Finds the likeliest lasting classes of some partitions, which share α and the factors.

    ``classes`` are each partition's under a fitted model that has no lasting ones.
    """

    def __init__(self, partitions: Sequence[PartitionData], classes: Sequence[Classes]) -> None:
        lengths = classes[0].lengths
        fastest = _FASTEST_PER_BRANCH * np.count_nonzero(lengths)
        self._log_rates = np.arange(math.log(_SLOWEST), math.log(fastest), _LOG_STEP)
        self._rates = np.exp(self._log_rates)
        self._counts = [partition.counts for partition in partitions]
        self._sizes = np.array([counts.sum() for counts in self._counts])
        self.fitted_rates = np.array(
            [fitted.members[0].scale * lengths.sum() for fitted in classes]
        )
        self._tables = [
            _likelihoods(partition, fitted, self._rates / lengths.sum())
            for partition, fitted in zip(partitions, classes, strict=True)
        ]

    def best(self, n_classes: int, most: int, margin: float) -> list[Layouts]:
        """At most this many distinct maxima, within a margin of the highest, which comes first."""
        layouts = self._starts(n_classes)
        for _ in range(_ROUNDS):
            layouts, heights = self._climbed(layouts)
            order = np.argsort(-heights.sum(axis=1), kind="stable")
            layouts = layouts.chosen(order[: max(math.ceil(_SHARE_KEPT * len(order)), most)])
        kept: list[Layouts] = []
        kept_sites: list[Floats] = []
        counts = np.concatenate(self._counts)
        for index, sites in enumerate(self._site_values(layouts)):
            behind = (kept_sites[0] - sites) @ counts if kept else 0
            is_new = all((sites - known) ** 2 @ counts > _SAME_LAYOUT for known in kept_sites)
            if is_new and behind < margin and len(kept) < most:
                kept.append(layouts.chosen(index))
                kept_sites.append(sites)
        if len(self._tables) == 1:
            return kept
        return [self._with_best_shifts(layout) for layout in kept]

    def _starts(self, n_classes: int) -> Layouts:
        """Scattered layouts, which are the same in every run."""
        n_partitions = len(self._tables)
        rng = np.random.default_rng(0)
        count = min(max(_STARTS_TIMES_PARTITIONS // n_partitions, _FEWEST_STARTS), _MOST_STARTS)
        weights = rng.dirichlet(np.full(n_classes, 1.5), count)
        factors = np.exp(np.sort(rng.normal(0, 1.2, (count, n_classes))))
        factors[::2, 0] /= 30  # much real data have a class that is nearly invariant
        factors[::3, -1] *= 4  # or a rare one that is very fast
        weights[::3, -1] /= 10
        weights /= weights.sum(axis=1, keepdims=True)
        return Layouts(
            alpha=np.exp(rng.uniform(-0.3, 2.5, count)),
            factors=factors / (weights * factors).sum(axis=1, keepdims=True),
            speeds=np.tile(self.fitted_rates, (count, 1)),
            weights=np.repeat(weights[:, None], n_partitions, axis=1),
        )

    def _with_best_shifts(self, layout: Layouts) -> Layouts:
        """Let each partition try other speeds, at which other classes take over its sites."""
        n_classes = len(layout.factors)
        shifted = [self.fitted_rates / factor for factor in layout.factors]
        speeds = np.array([layout.speeds, *shifted])
        weights = np.full((len(speeds), *layout.weights.shape), 1 / n_classes)
        weights[0] = layout.weights
        alpha = np.full(len(speeds), layout.alpha)
        factors = np.tile(layout.factors, (len(speeds), 1))
        climbed, heights = self._climbed(Layouts(alpha, factors, speeds, weights), hold_shared=True)
        best = heights.argmax(axis=0), np.arange(len(self._tables))
        return layout._replace(speeds=climbed.speeds[best], weights=climbed.weights[best])

    def _masses(self, layouts: Layouts) -> Floats:
        """Layouts × partitions × classes × rates: the chance of each class and rate."""
        means = np.maximum(layouts.speeds[..., None] * layouts.factors[:, None], _SLOWEST)
        alpha = layouts.alpha[:, None, None, None]
        logs = alpha * (self._log_rates - self._rates / means[..., None])
        masses = np.exp(np.maximum(logs - logs.max(axis=-1, keepdims=True), _LEAST_LOG))
        masses[..., :1] /= -np.expm1(-alpha * _LOG_STEP)  # the slowest stands for all below it
        return np.asarray(masses * (layouts.weights / masses.sum(axis=-1))[..., None])

    def _site_values(self, layouts: Layouts) -> Floats:
        """Layouts × patterns: the log-likelihoods, but for a constant in each pattern."""
        by_rate = self._masses(layouts).sum(axis=2)
        return np.hstack(
            [np.log(by_rate[:, index] @ table.T) for index, table in enumerate(self._tables)]
        )

    def _climbed(self, layouts: Layouts, hold_shared: bool = False) -> tuple[Layouts, Floats]:
        """The layouts after a round of EM steps, and their log-likelihoods by partition."""
        for _ in range(_STEPS_IN_A_ROUND):
            masses = self._masses(layouts)
            by_rate = masses.sum(axis=2)
            for index, (table, counts) in enumerate(zip(self._tables, self._counts, strict=True)):
                masses[:, index] *= (counts / (by_rate[:, index] @ table.T) @ table)[:, None]
            layouts = self._maximised(layouts, masses, hold_shared)
        starts = np.cumsum([0, *map(len, self._counts[:-1])])
        weighted = self._site_values(layouts) * np.concatenate(self._counts)
        return layouts, np.add.reduceat(weighted, starts, axis=1)

    def _maximised(self, old: Layouts, expected: Floats, hold_shared: bool) -> Layouts:
        """The M step, from the expected number of sites in each class and at each rate."""
        sites = expected.sum(axis=-1)
        rates = expected @ self._rates
        weights = np.maximum(sites / self._sizes[:, None], _LEAST_WEIGHT)
        speeds = (rates / old.factors[:, None]).sum(axis=2) / self._sizes
        if hold_shared:
            return old._replace(speeds=speeds, weights=weights)
        factors = (rates / speeds[..., None]).sum(axis=1) / (sites.sum(axis=1) + 1e-12)
        # As in the fit itself, no class may lengthen the tree without end.
        loads = (weights * (speeds * self._sizes)[..., None]).sum(axis=1)
        factors = np.clip(factors, 1e-6, 1.5 * (self.fitted_rates @ self._sizes) / loads)
        means = np.maximum(speeds[..., None] * factors[:, None], _SLOWEST)
        below_the_table = _LOG_STEP / np.expm1(old.alpha * _LOG_STEP)
        log_rates = expected @ self._log_rates - expected[..., 0] * below_the_table[:, None, None]
        spread = (rates / means - log_rates + sites * (np.log(means) - 1)).sum(axis=(1, 2))
        spread = np.maximum(spread / self._sizes.sum(), 1e-6)
        # This solves log α − ψ(α) = spread to 1.5% (Minka 2002, "Estimating a Gamma distribution").
        alpha = (3 - spread + np.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)
        return Layouts(np.clip(alpha, 0.1, _LARGEST_ALPHA), factors, speeds, weights)


def _likelihoods(partition: PartitionData, classes: Classes, scales: Floats) -> Floats:
    """Patterns × scales: each pattern's likelihood on the tree times each, over its highest."""
    constant = [
        replace(site_class, distribution=_ONE_RATE, scale=1.0) for site_class in classes.members
    ]
    terms = []
    for index, site_class in enumerate(constant):
        if site_class.factor == 0:
            logs = np.tile(
                partition.if_invariant(site_class.substitution.frequencies), (len(scales), 1)
            )
        else:
            operators = Classes(constant, classes.lengths).operators(index, None)
            stretched = (operators._replace(lengths=classes.lengths * scale) for scale in scales)
            logs = np.array(
                [partition.evaluate(scaled, partition.everything)[0] for scaled in stretched]
            )
        terms.append(logs + math.log(site_class.weight))
    logs = log_sum(np.array(terms)).T
    return np.ascontiguousarray(
        np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), _LEAST_LOG))
    )
