"""Run several MCMC chains, tuned together, in rounds until they converge."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dendropy_cir.clock import sampler
from dendropy_cir.clock.correction import Approximation, Excess, Runner
from dendropy_cir.clock.density.ages import AgePrior
from dendropy_cir.clock.locus import Locus
from dendropy_cir.clock.nuts import MOST_DOUBLINGS
from dendropy_cir.clock.posterior import Posterior, packed_clock
from dendropy_cir.clock.sample import (
    MOST_BIAS,
    MOST_DIVERGENT,
    Plan,
    Sample,
    round_sizes,
    sample_of,
)
from dendropy_cir.clock.sampler import Draws, Segment, WarmUp
from dendropy_cir.clock.surrogate import rough_surrogate
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats
from dendropy_cir.models.clock_priors import Prior, clock_priors
from dendropy_cir.parallel.progress import duration

# The birth–death prior's steps are rounded by this share of each age's spread in the log, and
# by less on trees with fewer ages than this, where short steps of the sampler cost little.
_ROUNDING, _MANY_AGES, _LEAST_ROUNDING = 0.15, 50, 0.002
_PILOT = ((20, 6), (30, 7))  # draws and doublings, on the rough likelihood
_WARM_UP, _LAST_WARM_UP = (40, 80), 30  # draws; the last tunes only the step
_TILTING_DRAWS, _CHECKED_DRAWS = 48, 96  # over all chains
_MOST_SPREAD = 1.0  # of a locus's log weights; beyond it the pilot missed the posterior
_BY_BRANCH = 0.25  # what each branch may add to that spread, in quadrature
_MOST_EXPANSIONS, _MOST_TRIES = 5, 3
_LEAST_GROWTH = 1.25  # of the draws, that is expected where only R-hat is still too high
_SHORTER_STEP = 0.6
_FEW_LOCI, _OF_PROCESS = 16, ("alpha", "turnover", "b")


class Chains:
    """The state of a run: the chains' positions, their tuning, and the approximate likelihood."""

    def __init__(
        self,
        prior: AgePrior,
        priors: Mapping[str, Prior],
        loci: Sequence[Locus],
        heights: Floats,
        plan: Plan,
        run: Runner,
    ) -> None:
        """Scatter the chains about the mode that is found from these rough heights of the nodes."""
        self._prior, self._priors, self._plan, self._run = prior, priors, plan, run
        self._positions: list[Floats] = []
        self._levels: Floats | None = None  # as learnt last, for the next posterior
        self._approximate(Approximation(loci, [rough_surrogate(locus) for locus in loci]))
        if "alpha" in priors and len(loci) > _FEW_LOCI:
            # The rough likelihood takes too many short branches for empty. Many loci of those draw
            # alpha and b to extremes from which no chain returns, but do not so mislead σ².
            kept = {name: own for name, own in priors.items() if name not in _OF_PROCESS}
            simpler = {"sigma2": clock_priors(None, "independent")["sigma2"]} | kept
            self._approximate(Chains(prior, simpler, loci, heights, plan, run).approximated())
        posterior = self._posterior
        if not posterior(start := posterior.start(heights))[0] > -math.inf:
            raise InputError(
                "the priors give these data no probability that can be computed; check that the "
                "calibrations and the priors are in one unit of time"
            )
        mode, self._metric = sampler.first_metric(posterior, start)
        seeds = [(plan.seed, chain) for chain in range(plan.n_chains)]
        self._positions = [sampler.scattered(posterior, mode, self._metric, seed) for seed in seeds]
        self._step, self._n_rounds = 0.5 * posterior.size**-0.25, 0

    def approximated(self) -> Approximation:
        """Warm up, only to approximate the likelihood at this clock's posterior."""
        self._approximate(self._approximation.expanded_at(self._pilot(), self._run))
        return self._approximation.expanded_at(self._warm_up(_WARM_UP[0])[1], self._run)

    def sample(self) -> Sample:
        """Warm up and draw; and again with a new approximate likelihood, if it proves biased."""
        logs = self._pilot()
        for _ in range(_MOST_TRIES):
            excess = self._expand(logs)
            self._approximate(self._approximation.refitted(excess))
            excess = self._excess(self._warm_up(_WARM_UP[1])[1])
            self._approximate(self._approximation.refitted(excess))
            self._warm_up(_LAST_WARM_UP, learn=False)
            result, ages, logs = self._draw_enough()
            for _ in range(_MOST_TRIES):
                if result.divergent <= MOST_DIVERGENT:
                    break
                self._step *= _SHORTER_STEP  # the warm-up missed the posterior's narrowest part
                result, ages, logs = self._draw_enough()
            excess = self._excess(logs, _CHECKED_DRAWS)
            bias = self._approximation.bias(ages, logs, excess)
            result = replace(result, bias=bias)
            if result.largest_bias <= MOST_BIAS or not result.is_enough(self._plan.min_ess):
                break
        return result

    def _pilot(self) -> Floats:
        """Find the posterior roughly, and round the prior to suit it; return the log lengths."""
        for n_draws, doublings in _PILOT:
            ages, logs = self._warm_up(n_draws, doublings)
        spreads = (np.log(ages).T - np.log(ages).mean(axis=1)).std(axis=1)
        roundings = _ROUNDING * spreads * min(len(spreads) / _MANY_AGES, 1)
        self._prior = self._prior._replace(roundings=np.maximum(roundings, _LEAST_ROUNDING))
        return logs

    def _expand(self, logs: Floats) -> Excess:
        """Approximate the likelihoods at these draws; and those that miss again, at new draws."""
        chosen, allowed = np.arange(len(self._approximation.loci)), np.array(_MOST_SPREAD)
        for _ in range(_MOST_EXPANSIONS):
            self._approximate(self._approximation.expanded_at(logs, self._run, chosen.tolist()))
            logs = self._warm_up(_WARM_UP[0])[1]
            excess = self._excess(logs)
            if not len(chosen := np.flatnonzero(excess.by_locus.std(axis=1) > allowed)):
                break
            # Near the posterior, a good approximation's errors still add up over the branches.
            allowed = np.maximum(_MOST_SPREAD, _BY_BRANCH * np.sqrt(self._posterior.clock.n_seen))
        return excess

    def _excess(self, log_lengths: Floats, count: int = _TILTING_DRAWS) -> Excess:
        return self._approximation.excess(log_lengths, count, self._run)

    def _approximate(self, approximation: Approximation) -> None:
        groups = [locus.groups for locus in approximation.loci]
        clock = packed_clock(self._priors, groups, approximation.surrogates, self._levels)
        self._approximation, self._posterior = approximation, Posterior(self._prior, clock)
        self._positions = [sampler.carried_over(self._posterior, old) for old in self._positions]

    def _advance(
        self, work: Any, kind: Any, n_draws: int, doublings: int, status: str
    ) -> list[Any]:
        """Run a segment of each chain."""
        self._n_rounds += 1
        common = self._posterior, self._metric, self._step, doublings, n_draws
        jobs = [
            Segment(*common, place, (self._plan.seed, chain, self._n_rounds))
            for chain, place in enumerate(self._positions)
        ]
        found = self._run(work, jobs, kind, f"{status}; {n_draws} draws on each chain")
        self._positions = [each.end for each in found]
        return found

    def _warm_up(
        self, n_draws: int, doublings: int = MOST_DOUBLINGS, learn: bool = True
    ) -> tuple[Floats, Floats]:
        """Tune the step and the metric; return the draws of the ages and of the log lengths."""
        found = self._advance(
            sampler.warm_up, WarmUp, n_draws, doublings, f"warming up, round {self._n_rounds + 1}"
        )
        self._step = float(np.median([each.step for each in found]))
        if learn:
            self._metric = sampler.learnt_metric(self._metric, found)
            self._levels = self._posterior.learnt_levels(np.vstack([w.dense[0] for w in found]))
        return np.vstack([each.ages for each in found]), np.concatenate(
            [each.log_lengths for each in found]
        )

    def _draw_enough(self) -> tuple[Sample, Floats, Floats]:
        """Draw until the stopping rule is met; also return thinned ages with their log lengths."""
        status, rounds, n_ages = "sampling", [], self._posterior.n_ages
        for size in round_sizes(self._plan):
            start = time.monotonic()
            rounds.append(self._advance(sampler.draw, Draws, size, MOST_DOUBLINGS, status))
            pace = (time.monotonic() - start) / size
            table = np.concatenate([[each.table for each in own] for own in rounds], axis=1)
            result = sample_of(table, n_ages, len(self._prior.parents) - 1)
            if result.is_enough(self._plan.min_ess):
                break
            status = _status(result, self._plan, pace)
        found, n_draws = [each for own in rounds for each in own], table[:, :, 0].size
        result = replace(
            result,
            locus_rates=np.sum([each.locus_rates for each in found], axis=0) / n_draws,
            divergent=sum(each.counts[1] for each in found) / n_draws,
        )
        ages = np.vstack([each.table[:: sampler.THINNING, :n_ages] for each in found])
        return result, ages, np.concatenate([each.log_lengths for each in found])


def _status(so_far: Sample, plan: Plan, seconds_per_draw: float) -> str:
    """Say how far the chains are from their stopping rule, and how long they may yet need."""
    n_drawn, size = so_far.ages.shape[1], so_far.ess.min()
    needed = min(n_drawn * max(plan.min_ess / max(size, 1), _LEAST_GROWTH), plan.max_draws)
    left = duration((needed - n_drawn) * seconds_per_draw)
    return (
        f"sampling, with R-hat {so_far.r_hat.max():.3f} and effective size {size:.0f} after "
        f"{n_drawn:,} draws, and about {left} left in all"
    )
