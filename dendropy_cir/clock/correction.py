"""Fit the loci's approximate likelihoods at the posterior, and measure what they still miss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from dendropy_cir.clock.locus import Locus
from dendropy_cir.clock.surrogate import (
    Check,
    Differences,
    Surrogate,
    excesses,
    expanded,
    gradients_beside,
)
from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.fitter import FitOptions, Fitter

_BRANCHES_IN_A_JOB, _DRAWS_IN_A_JOB = 64, 32
_REACH = 1.2  # of the differences, in posterior standard deviations
_LEAST_REACH, _MOST_REACH = 1e-3, 1.0  # in the log
_CHANCE = 3.5  # standard errors that a covariance may be from 0 among hundreds


class Runner(Protocol):
    """Runs jobs whose results are tuples of arrays."""

    def __call__(
        self, work: Callable[[Any], Sequence[Floats]], jobs: Sequence[Any], status: str
    ) -> list[Sequence[Floats]]:
        """Return the results in order. ``status`` says what the jobs are, and how many draws."""


class Excess(NamedTuple):
    """The true log-likelihood less its approximation, at the ``chosen`` draws."""

    chosen: list[int]
    log_weights: Floats
    # For each locus, tables by draw: its moves, and the gradients by those and by its values.
    tables: list[tuple[Floats, Floats, Floats]]

    @property
    def efficiency(self) -> float:
        """The effective sample size of the importance weights, as a share of those draws."""
        weights = np.exp(self.log_weights - self.log_weights.max())
        return float(weights.mean() ** 2 / (weights**2).mean())


@dataclass(frozen=True, eq=False)
class Approximation:
    """The loci with their approximate likelihoods. Log lengths are draws × loci × groups."""

    loci: Sequence[Locus]
    surrogates: Sequence[Surrogate]

    def _own(self, log_lengths: Floats) -> list[Floats]:
        return [log_lengths[:, at, : len(own.centre)] for at, own in enumerate(self.surrogates)]

    def expanded_at(self, log_lengths: Floats, run: Runner) -> "Approximation":
        """Approximate the likelihoods anew, about the middle of these draws."""
        plans, jobs = [], []
        for locus, own, logs in zip(
            self.loci, self.surrogates, self._own(log_lengths), strict=True
        ):
            roots = np.exp(logs / 3)  # in which a count's likelihood is nearly symmetric
            centre, spread = 3 * np.log(roots.mean(axis=0)), 3 * roots.std(axis=0) / roots.mean(0)
            reaches = np.clip(_REACH * spread, _LEAST_REACH, _MOST_REACH)
            position = own.values + own.response @ own.moves(centre)
            plans.append((_moved(locus, position, np.exp(centre)), centre, reaches))
            starts = range(0, len(centre), _BRANCHES_IN_A_JOB)
            ranges = (range(at, min(at + _BRANCHES_IN_A_JOB, len(centre))) for at in starts)
            jobs.append([Differences(*plans[-1], chosen) for chosen in ranges])
        tables = _by_locus(run, gradients_beside, jobs, "measuring each branch's likelihood")
        surrogates = [
            expanded(*plan, table) if len(table) else old
            for plan, table, old in zip(plans, tables, self.surrogates, strict=True)
        ]
        return Approximation([plan[0] for plan in plans], surrogates)

    def excess(self, log_lengths: Floats, count: int, run: Runner) -> Excess:
        """Compare with the true likelihood at up to ``count`` of these draws, evenly spaced."""
        chosen = np.unique(np.linspace(0, len(log_lengths) - 1, count).astype(int)).tolist()
        starts, logs = range(0, len(chosen), _DRAWS_IN_A_JOB), self._own(log_lengths[chosen])
        jobs = [
            [Check(locus, own, each[at : at + _DRAWS_IN_A_JOB]) for at in starts if each.size]
            for locus, own, each in zip(self.loci, self.surrogates, logs, strict=True)
        ]
        tables = _by_locus(run, excesses, jobs, "checking against the true likelihood")
        tables = [table if len(table) else np.zeros((len(chosen), 1)) for table in tables]
        split = [
            (own.moves(each), *np.split(table[:, 1:], [each.shape[1]], axis=1))
            for own, each, table in zip(self.surrogates, logs, tables, strict=True)
        ]
        return Excess(chosen, np.sum([table[:, 0] for table in tables], axis=0), split)  # type: ignore[arg-type]

    def refitted(self, excess: Excess) -> "Approximation":
        """Refit each approximation, so that the mean gradient of its excess is 0."""
        pairs = zip(self.surrogates, excess.tables, strict=True)
        return replace(self, surrogates=[own.refitted(*tables) for own, tables in pairs])

    def bias(self, ages: Floats, log_lengths: Floats, excess: Excess) -> Floats:
        """Estimate how far above the true posterior's each mean age is.

        To first order, the true likelihood would move it by its covariance with the log weight.
        The weight's linear part is known well from the gradients, and at every draw. The rest is
        known only at the checked draws, and counts as far as it exceeds chance.
        """
        linear = sum(
            own.moves(logs) @ (by_moves + by_values @ own.response).mean(axis=0)
            for own, logs, (_, by_moves, by_values) in zip(
                self.surrogates, self._own(log_lengths), excess.tables, strict=True
            )
        ) + np.zeros(len(ages))
        apart, rest = ages - ages.mean(axis=0), excess.log_weights - linear[excess.chosen]
        products = apart[excess.chosen] * (rest - rest.mean())[:, None]
        mean, chance = products.mean(axis=0), _CHANCE * products.std(axis=0) / np.sqrt(len(rest))
        return np.asarray(np.clip(mean, -chance, chance) - mean - linear @ apart / len(ages))


def _by_locus(run: Runner, work: Any, jobs: list[list[Any]], status: str) -> list[Floats]:
    """Run all the loci's jobs together, and join each locus's tables."""
    found = iter(run(work, [job for own in jobs for job in own], status))
    return [np.concatenate([next(found)[0] for _ in own] or [np.zeros(0)]) for own in jobs]


def _moved(locus: Locus, position: Floats, lengths: Floats) -> Locus:
    """The locus at other values and lengths, with grids of site rates that suit them."""
    optimiser = Fitter(locus.problem, FitOptions("fixed")).optimiser
    point = optimiser.loose(0).point(locus.template, *locus.decode(position, lengths))
    return replace(locus, point=point)
