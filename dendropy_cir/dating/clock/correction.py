"""Fit the loci's approximate likelihoods at the posterior, and measure what they still miss."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.dating.approximation.expansion import (
    Rows,
    differences_at,
    expanded,
    gradients_beside,
)
from dendropy_cir.dating.approximation.local_terms import (
    cubic_factors,
    fitted_terms,
    linear_factors,
    no_terms,
    without_negligible,
)
from dendropy_cir.dating.approximation.locus import Locus
from dendropy_cir.dating.approximation.surrogate import Surrogate
from dendropy_cir.dating.clock.chains import Runner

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
    # By locus, all that it was refitted to since it was last expanded.
    truths: Mapping[int, Truth] = field(default_factory=dict)

    @property
    def groups(self) -> list[Ints]:
        """Each locus's groups of branches."""
        return [locus.groups for locus in self.loci]

    def _by_locus(self, log_lengths: Floats) -> list[Floats]:
        """Each locus's draws of the log lengths of its seen groups."""
        return [
            log_lengths[:, index, : len(surrogate.centre)]
            for index, surrogate in enumerate(self.surrogates)
        ]

    def expanded_at(
        self, log_lengths: Floats, run: Runner, chosen: Iterable[int] | None = None
    ) -> "Approximation":
        """Approximate the likelihoods of all loci or the ``chosen`` anew, amid these draws."""
        loci, surrogates = list(self.loci), list(self.surrogates)
        logs = self._by_locus(log_lengths)
        if chosen is None:
            chosen = range(len(loci))
        with_data = [index for index in chosen if logs[index].size]
        plans = [differences_at(loci[index], surrogates[index], logs[index]) for index in with_data]
        jobs = [
            [
                plan._replace(chosen=plan.chosen[start : start + _BRANCHES_IN_A_JOB])
                for start in plan.chosen[::_BRANCHES_IN_A_JOB]
            ]
            for plan in plans
        ]
        tables = _joined(run, gradients_beside, jobs, "measuring each branch's likelihood")
        for index, plan, table in zip(with_data, plans, tables, strict=True):
            loci[index] = plan.locus
            surrogates[index] = expanded(plan, table)
        truths = {index: truth for index, truth in self.truths.items() if index not in with_data}
        return Approximation(loci, surrogates, truths)

    def checked(
        self, log_lengths: Floats, count: int, run: Runner, loci: Iterable[int] | None = None
    ) -> Checked:
        """Compute the true likelihood of all loci or these, at up to ``count`` of the draws."""
        if loci is None:
            loci = range(len(self.loci))
        chosen = np.unique(np.linspace(0, len(log_lengths) - 1, count).astype(int)).tolist()
        by_locus = self._by_locus(log_lengths[chosen])
        logs = {index: by_locus[index] for index in loci if by_locus[index].size}
        jobs = [
            [
                Check(
                    self.loci[index], self.surrogates[index], draws[start : start + _DRAWS_IN_A_JOB]
                )
                for start in range(0, len(chosen), _DRAWS_IN_A_JOB)
            ]
            for index, draws in logs.items()
        ]
        tables = _joined(run, true_likelihoods, jobs, "checking against the true likelihood")
        truths = {}
        for (index, draws), table in zip(logs.items(), tables, strict=True):
            gradients, by_values = np.split(table[:, 1:], [draws.shape[1]], axis=1)
            truths[index] = Truth(draws, table[:, 0], gradients, by_values)
        return Checked(chosen, truths)

    def spreads(self, checked: Checked) -> Floats:
        """For each locus, the sd of the true log-likelihood less its approximation."""
        spreads = np.zeros(len(self.loci))
        for index, truth in checked.truths.items():
            excess, _ = truth.excess(self.surrogates[index])
            spreads[index] = excess.std()
        return spreads

    def refitted(self, checked: Checked) -> "Approximation":
        """Refit each approximation to the true gradients of this check and of the earlier ones."""
        surrogates, truths = list(self.surrogates), dict(self.truths)
        for index, latest in checked.truths.items():
            pooled = latest
            if index in truths:
                pooled = Truth(*map(np.concatenate, zip(truths[index], latest, strict=True)))
            truths[index] = pooled
            surrogates[index] = _refitted(surrogates[index], pooled, latest.by_values.mean(axis=0))
        return replace(self, surrogates=surrogates, truths=truths)

    def bias(self, ages: Floats, log_lengths: Floats, checked: Checked) -> Floats:
        """Estimate how far above the true posterior's each mean age is.

        To first order, the true likelihood would move it by its covariance with the log weight.
        The weight's linear part is known well from the gradients, and at every draw. The rest is
        known only at the checked draws, and counts as far as it exceeds chance.
        """
        linear, log_weights = np.zeros(len(ages)), np.zeros(len(checked.chosen))
        logs = self._by_locus(log_lengths)
        for index, truth in checked.truths.items():
            excess, gradients = truth.excess(self.surrogates[index])
            terms = fitted_terms(linear_factors(logs[index].shape[1]), truth.log_lengths, gradients)
            scores, _ = terms.scores(logs[index])
            linear += scores[:, :-1] @ terms.coefficients
            log_weights += excess
        apart = ages - ages.mean(axis=0)
        rest = log_weights - linear[checked.chosen]
        products = apart[checked.chosen] * (rest - rest.mean())[:, None]
        mean = products.mean(axis=0)
        chance = _CHANCE * products.std(axis=0) / np.sqrt(len(rest))
        return np.asarray(np.clip(mean, -chance, chance) - mean - linear @ apart / len(ages))


def _refitted(old: Surrogate, truth: Truth, by_values: Floats) -> Surrogate:
    """Tilt a surrogate by the typical excess of the true gradients, and fit terms to the rest."""
    logs = truth.log_lengths
    plain = old._replace(terms=no_terms(0))
    sums = np.exp(logs) @ old.sums.T
    _, excess_gradients = truth.excess(plain)
    by_sums = excess_gradients / np.exp(logs) @ np.linalg.inv(old.sums)
    by_moves = np.sort(by_sums * sums / (1 + old.powers * old.moves(logs)), axis=0)
    cut = int(_TRIMMED * len(logs))
    tilted = plain._replace(
        slopes=old.slopes + by_moves[cut : len(logs) - cut].mean(axis=0),
        values=old.values + old.covariance @ by_values,
    )
    factors = cubic_factors(old.curvature_at(np.exp(logs).mean(axis=0)))
    _, remaining_gradients = truth.excess(tilted)
    terms = fitted_terms(factors, logs, remaining_gradients)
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
    through_values = surrogate.by_logs(log_lengths, by_values @ surrogate.response)
    gradients = by_lengths * lengths + through_values
    return Rows(np.column_stack([log_likelihoods, gradients, by_values]))


def _joined(run: Runner, work: Any, jobs: list[list[Any]], status: str) -> list[Floats]:
    """Run all the loci's jobs together, and join each locus's tables."""
    all_jobs = [job for locus_jobs in jobs for job in locus_jobs]
    results = iter(run(work, all_jobs, Rows, status))
    return [np.concatenate([next(results).table for _ in locus_jobs]) for locus_jobs in jobs]
