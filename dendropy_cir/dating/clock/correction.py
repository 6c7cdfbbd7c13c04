"""Fit the loci's approximate likelihoods at the posterior, and measure what they still miss."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.dating.clock.chains import Runner
from dendropy_cir.dating.clock.expansion import Rows, differences_at, expanded, gradients_beside
from dendropy_cir.dating.clock.local_terms import (
    cubic_factors,
    fitted_terms,
    linear_factors,
    no_terms,
    without_negligible,
)
from dendropy_cir.dating.clock.locus import Locus
from dendropy_cir.dating.clock.surrogate import Surrogate

_BRANCHES_IN_A_JOB, _DRAWS_IN_A_JOB = 64, 32
_CHANCE = 3.5  # standard errors that a covariance may be from 0 among hundreds
_TRIMMED = 0.1  # of the draws at each end, where a few far ones must not decide a mean


class Truth(NamedTuple):
    """A locus's true log-likelihood at some draws, with the model's values at their best."""

    log_lengths: Floats
    log_likelihoods: Floats
    gradients: Floats  # by the log lengths
    by_values: Floats  # the gradients by the model's values

    def excess(self, surrogate: Surrogate) -> tuple[Floats, Floats]:
        """The true log-likelihoods less the surrogate's, and that gap's gradients."""
        log_likelihoods, gradients = surrogate.at(self.log_lengths)
        return self.log_likelihoods - log_likelihoods, self.gradients - gradients


class Checked(NamedTuple):
    """The truth at the ``chosen`` ones of some draws, for each locus that has data."""

    chosen: list[int]
    truths: dict[int, Truth]


@dataclass(frozen=True, eq=False)
class Approximation:
    """The loci with their approximate likelihoods. Log lengths are draws × loci × groups."""

    loci: Sequence[Locus]
    surrogates: Sequence[Surrogate]
    checks: tuple[Checked, ...] = ()  # those that it was refitted to, since it was last expanded

    @property
    def groups(self) -> list[Ints]:
        """Each locus's groups of branches."""
        return [locus.groups for locus in self.loci]

    def _by_locus(self, log_lengths: Floats) -> list[Floats]:
        return [log_lengths[:, at, : len(own.centre)] for at, own in enumerate(self.surrogates)]

    def expanded_at(
        self, log_lengths: Floats, run: Runner, chosen: Iterable[int] | None = None
    ) -> "Approximation":
        """Approximate the likelihoods of all loci or the ``chosen`` anew, amid these draws."""
        loci, surrogates, logs = list(self.loci), list(self.surrogates), self._by_locus(log_lengths)
        chosen = [at for at in (range(len(loci)) if chosen is None else chosen) if logs[at].size]
        plans = [differences_at(loci[at], surrogates[at], logs[at]) for at in chosen]
        jobs = [
            [
                plan._replace(chosen=plan.chosen[start : start + _BRANCHES_IN_A_JOB])
                for start in plan.chosen[::_BRANCHES_IN_A_JOB]
            ]
            for plan in plans
        ]
        tables = _joined(run, gradients_beside, jobs, "measuring each branch's likelihood")
        for at, plan, table in zip(chosen, plans, tables, strict=True):
            loci[at], surrogates[at] = plan.locus, expanded(plan, table)
        return Approximation(loci, surrogates)

    def checked(self, log_lengths: Floats, count: int, run: Runner) -> Checked:
        """Compute the true likelihood at up to ``count`` of these draws, evenly spaced."""
        chosen = np.unique(np.linspace(0, len(log_lengths) - 1, count).astype(int)).tolist()
        logs = {at: own for at, own in enumerate(self._by_locus(log_lengths[chosen])) if own.size}
        jobs = [
            [
                Check(self.loci[at], self.surrogates[at], own[start : start + _DRAWS_IN_A_JOB])
                for start in range(0, len(chosen), _DRAWS_IN_A_JOB)
            ]
            for at, own in logs.items()
        ]
        tables = _joined(run, true_likelihoods, jobs, "checking against the true likelihood")
        truths = {}
        for (at, own), table in zip(logs.items(), tables, strict=True):
            gradients, by_values = np.split(table[:, 1:], [own.shape[1]], axis=1)
            truths[at] = Truth(own, table[:, 0], gradients, by_values)
        return Checked(chosen, truths)

    def spreads(self, checked: Checked) -> Floats:
        """For each locus, the sd of the true log-likelihood less its approximation."""
        spreads = np.zeros(len(self.loci))
        for at, truth in checked.truths.items():
            spreads[at] = truth.excess(self.surrogates[at])[0].std()
        return spreads

    def refitted(self, checked: Checked) -> "Approximation":
        """Refit each approximation to the true gradients of this check and of the earlier ones."""
        checks, surrogates = (*self.checks, checked), list(self.surrogates)
        for at, latest in checked.truths.items():
            truths = [check.truths[at] for check in checks]
            every = Truth(*map(np.concatenate, zip(*truths, strict=True)))
            surrogates[at] = _refitted(surrogates[at], every, latest.by_values.mean(axis=0))
        return replace(self, surrogates=surrogates, checks=checks)

    def bias(self, ages: Floats, log_lengths: Floats, checked: Checked) -> Floats:
        """Estimate how far above the true posterior's each mean age is.

        To first order, the true likelihood would move it by its covariance with the log weight.
        The weight's linear part is known well from the gradients, and at every draw. The rest is
        known only at the checked draws, and counts as far as it exceeds chance.
        """
        linear, log_weights = np.zeros(len(ages)), np.zeros(len(checked.chosen))
        logs = self._by_locus(log_lengths)
        for at, truth in checked.truths.items():
            excess, gradients = truth.excess(self.surrogates[at])
            terms = fitted_terms(linear_factors(logs[at].shape[1]), truth.log_lengths, gradients)
            linear += terms.scores(logs[at])[0][:, :-1] @ terms.coefficients
            log_weights += excess
        apart, rest = ages - ages.mean(axis=0), log_weights - linear[checked.chosen]
        products = apart[checked.chosen] * (rest - rest.mean())[:, None]
        mean, chance = products.mean(axis=0), _CHANCE * products.std(axis=0) / np.sqrt(len(rest))
        return np.asarray(np.clip(mean, -chance, chance) - mean - linear @ apart / len(ages))


def _refitted(old: Surrogate, truth: Truth, by_values: Floats) -> Surrogate:
    """Tilt a surrogate by the typical excess of the true gradients, and fit terms to the rest."""
    logs, plain = truth.log_lengths, old._replace(terms=no_terms(0))
    sums = np.exp(logs) @ old.sums.T
    by_sums = truth.excess(plain)[1] / np.exp(logs) @ np.linalg.inv(old.sums)
    by_moves = np.sort(by_sums * sums / (1 + old.powers * old.moves(logs)), axis=0)
    cut = int(_TRIMMED * len(logs))
    tilted = plain._replace(
        slopes=old.slopes + by_moves[cut : len(logs) - cut].mean(axis=0),
        values=old.values + old.covariance @ by_values,
    )
    factors = cubic_factors(old.curvature_at(np.exp(logs).mean(axis=0)))
    terms = fitted_terms(factors, logs, truth.excess(tilted)[1])
    return tilted._replace(terms=without_negligible(terms, logs))


class Check(NamedTuple):
    """A job: the true likelihood at some draws, with the model's values that a surrogate gives."""

    locus: Locus
    surrogate: Surrogate
    log_lengths: Floats


def true_likelihoods(job: Check) -> Rows:
    """A row for each draw: the log-likelihood, and its gradients as in ``Truth``."""
    locus, surrogate, log_lengths = job
    values = surrogate.values + surrogate.moves(log_lengths) @ surrogate.response.T
    lengths = np.exp(log_lengths)
    rows = [locus.sure_gradient(*pair) for pair in zip(values, lengths, strict=True)]
    log_likelihoods, by_values, by_lengths = map(np.array, zip(*rows, strict=True))
    gradients = by_lengths * lengths + surrogate.by_logs(
        log_lengths, by_values @ surrogate.response
    )
    return Rows(np.column_stack([log_likelihoods, gradients, by_values]))


def _joined(run: Runner, work: Any, jobs: list[list[Any]], status: str) -> list[Floats]:
    """Run all the loci's jobs together, and join each locus's tables."""
    results = iter(run(work, [job for own in jobs for job in own], Rows, status))
    return [np.concatenate([next(results).table for _ in own]) for own in jobs]
