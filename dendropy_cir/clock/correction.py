"""Fit the loci's approximate likelihoods at the posterior, and measure what they still miss."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dendropy_cir.clock.chains import Runner
from dendropy_cir.clock.expansion import differences_at, expanded, gradients_beside
from dendropy_cir.clock.locus import Locus
from dendropy_cir.clock.surrogate import Check, Rows, Surrogate, excesses
from dendropy_cir.common.types import Floats, Ints

_BRANCHES_IN_A_JOB, _DRAWS_IN_A_JOB = 64, 32
_CHANCE = 3.5  # standard errors that a covariance may be from 0 among hundreds


class Excess(NamedTuple):
    """The true log-likelihood less its approximation, at the ``chosen`` draws."""

    chosen: list[int]
    by_locus: Floats  # loci × draws
    # For each locus, tables by draw: its moves, and the gradients by those and by its values.
    tables: list[tuple[Floats, Floats, Floats]]

    @property
    def log_weights(self) -> Floats:
        """The excess of all loci together."""
        return np.asarray(self.by_locus.sum(axis=0))


@dataclass(frozen=True, eq=False)
class Approximation:
    """The loci with their approximate likelihoods. Log lengths are draws × loci × groups."""

    loci: Sequence[Locus]
    surrogates: Sequence[Surrogate]

    @property
    def groups(self) -> list[Ints]:
        """Each locus's groups of branches."""
        return [locus.groups for locus in self.loci]

    def _own(self, log_lengths: Floats) -> list[Floats]:
        return [log_lengths[:, at, : len(own.centre)] for at, own in enumerate(self.surrogates)]

    def expanded_at(
        self, log_lengths: Floats, run: Runner, chosen: Iterable[int] | None = None
    ) -> "Approximation":
        """Approximate the likelihoods of all loci or the ``chosen`` anew, amid these draws."""
        loci, surrogates, logs = list(self.loci), list(self.surrogates), self._own(log_lengths)
        chosen = [at for at in (range(len(loci)) if chosen is None else chosen) if logs[at].size]
        plans = [differences_at(loci[at], surrogates[at], logs[at]) for at in chosen]
        jobs = [
            [
                plan._replace(chosen=plan.chosen[start : start + _BRANCHES_IN_A_JOB])
                for start in plan.chosen[::_BRANCHES_IN_A_JOB]
            ]
            for plan in plans
        ]
        tables = _by_locus(run, gradients_beside, jobs, "measuring each branch's likelihood")
        for at, plan, table in zip(chosen, plans, tables, strict=True):
            loci[at], surrogates[at] = plan.locus, expanded(plan, table)
        return Approximation(loci, surrogates)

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
        return Excess(chosen, np.array([table[:, 0] for table in tables]), split)  # type: ignore[arg-type]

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
    found = iter(run(work, [job for own in jobs for job in own], Rows, status))
    return [np.concatenate([next(found).table for _ in own] or [np.zeros(0)]) for own in jobs]
