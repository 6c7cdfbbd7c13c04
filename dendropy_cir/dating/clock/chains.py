"""Several MCMC chains, tuned together, that draw in rounds until they converge."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.dating.approximation.surrogate import Surrogate
from dendropy_cir.dating.clock import sampler
from dendropy_cir.dating.clock.jumps import Jump, jump_of
from dendropy_cir.dating.clock.nuts import MOST_DOUBLINGS
from dendropy_cir.dating.clock.posterior import Posterior, packed_clock
from dendropy_cir.dating.clock.sample import MOST_DIVERGENT, Plan, Sample, round_sizes, sample_of
from dendropy_cir.dating.clock.sampler import Draws, Segment, WarmUp
from dendropy_cir.dating.density.ages import AgePrior
from dendropy_cir.models.clock_priors import ClockModel
from dendropy_cir.runs.progress import duration
from dendropy_cir.runs.steps import Result

# The birth–death prior's steps are rounded by this share of each age's spread in the log, and
# by less on trees with fewer ages than this, where short steps of the sampler cost little.
_ROUNDING, _MANY_AGES, _LEAST_ROUNDING = 0.15, 50, 0.002
_PILOT = ((20, 6), (30, 7))  # draws and doublings
SHORT_WARM_UP, LONG_WARM_UP = 40, 80  # draws
_LAST_WARM_UP = 30  # draws, which tune only the step
_LEAST_GROWTH = 1.25  # of the draws, that is expected where only R-hat is still too high
_SLOW = 0.1  # the share of the median effective size, below which an age gets jumps
_MOST_JUMPING = 4  # ages
_SHORTER_STEP, _MOST_SHORTENINGS = 0.6, 3


class Runner(Protocol):
    """Runs jobs whose results are named tuples of arrays."""

    def __call__(
        self, work: Callable[[Any], Result], jobs: Sequence[Any], kind: type[Result], status: str
    ) -> list[Result]:
        """Return the results in order, which are of this ``kind``. ``status`` is for the user."""


class Sampling(NamedTuple):
    """What is to be sampled, apart from the data."""

    prior: AgePrior
    clock: ClockModel
    heights: Floats  # of the nodes, roughly and in any unit, to start from
    plan: Plan


class Visited(NamedTuple):
    """Some draws of the ages, with the log lengths of the loci's groups at each."""

    ages: Floats
    log_lengths: Floats


class Chains:
    """The chains' positions and tuning, and the posterior on which they move."""

    def __init__(
        self, target: Sampling, groups: Sequence[Ints], surrogates: Sequence[Surrogate], run: Runner
    ) -> None:
        """Scatter the chains about the mode, given the loci's groups and their likelihoods."""
        self._prior, self._clock, self._plan = target.prior, target.clock, target.plan
        self._groups, self._run = groups, run
        self._positions: list[Floats] = []
        self._levels: Floats | None = None  # as learnt last, for the next posterior
        self._jumps: dict[int, Jump] = {}  # by age
        self.use(surrogates)
        posterior = self._posterior
        start = posterior.start(target.heights)
        log_density, _ = posterior(start)
        if not log_density > -np.inf:
            raise InputError(
                "the priors give these data no probability that can be computed; check that the "
                "calibrations and the priors are in one unit of time"
            )
        mode, self._metric = sampler.first_metric(posterior, start)
        seeds = [(self._plan.seed, chain) for chain in range(self._plan.n_chains)]
        self._positions = [sampler.scattered(posterior, mode, self._metric, seed) for seed in seeds]
        self._step = 0.5 * posterior.size**-0.25
        self._n_rounds = 0

    def use(self, surrogates: Sequence[Surrogate]) -> None:
        """Go on with these likelihoods, and with all that the warm-up has learnt."""
        clock = packed_clock(self._clock, self._groups, surrogates, self._levels)
        self._posterior = Posterior(self._prior, clock)
        self._positions = [sampler.carried_over(self._posterior, old) for old in self._positions]

    def pilot(self) -> Visited:
        """Find the posterior roughly, and round the prior to suit it from the next ``use`` on."""
        for n_draws, doublings in _PILOT:
            visited = self.warm_up(n_draws, doublings)
        logs = np.log(visited.ages)
        spreads = (logs.T - logs.mean(axis=1)).std(axis=1)
        roundings = _ROUNDING * spreads * min(len(spreads) / _MANY_AGES, 1)
        self._prior = self._prior._replace(roundings=np.maximum(roundings, _LEAST_ROUNDING))
        return visited

    def warm_up(self, n_draws: int, doublings: int = MOST_DOUBLINGS) -> Visited:
        """Tune the step and the metric."""
        segments = self._tune_step(n_draws, doublings)
        self._metric = sampler.learnt_metric(self._metric, segments)
        dense_positions = np.vstack([segment.dense[0] for segment in segments])
        self._levels = self._posterior.learnt_levels(dense_positions)
        ages = np.vstack([segment.ages for segment in segments])
        return Visited(ages, np.concatenate([segment.log_lengths for segment in segments]))

    def _tune_step(self, n_draws: int, doublings: int) -> list[WarmUp]:
        status = f"warming up, round {self._n_rounds + 1}"
        segments = self._advance(sampler.warm_up, WarmUp, n_draws, doublings, status)
        self._step = float(np.median([segment.step for segment in segments]))
        return segments

    def _advance(
        self, work: Any, kind: Any, n_draws: int, doublings: int, status: str
    ) -> list[Any]:
        """Run a segment of each chain."""
        self._n_rounds += 1
        jumps = tuple(self._jumps.values())
        jobs = [
            Segment(
                posterior=self._posterior,
                metric=self._metric,
                step=self._step,
                doublings=doublings,
                n_draws=n_draws,
                start=position,
                seed=(self._plan.seed, chain, self._n_rounds),
                jumps=jumps,
            )
            for chain, position in enumerate(self._positions)
        ]
        segments = self._run(work, jobs, kind, f"{status}; {n_draws} draws on each chain")
        self._positions = [segment.end for segment in segments]
        return segments

    def draw_enough(self) -> tuple[Sample, Visited]:
        """Draw until the stopping rule is met; also return some of the draws with their lengths.

        If many steps diverge, the warm-up missed the posterior's narrowest part, and the draws
        start again with a shorter step.
        """
        self._tune_step(_LAST_WARM_UP, MOST_DOUBLINGS)
        for _ in range(_MOST_SHORTENINGS):
            sample, visited = self._draw_rounds(MOST_DIVERGENT)
            if sample.divergent <= MOST_DIVERGENT:
                return sample, visited
            self._step *= _SHORTER_STEP
        return self._draw_rounds(most_divergent=1.0)

    def _draw_rounds(self, most_divergent: float) -> tuple[Sample, Visited]:
        status = "sampling"
        rounds = []
        n_ages = self._posterior.n_ages
        for size in round_sizes(self._plan):
            start = time.monotonic()
            rounds.append(self._advance(sampler.draw, Draws, size, MOST_DOUBLINGS, status))
            pace = (time.monotonic() - start) / size
            tables = [[draws.table for draws in by_chain] for by_chain in rounds]
            table = np.concatenate(tables, axis=1)
            sample = sample_of(table, n_ages, len(self._prior.parents) - 1)
            segments = [draws for by_chain in rounds for draws in by_chain]
            n_draws = table[:, :, 0].size
            divergent = sum(draws.n_divergent for draws in segments) / n_draws
            if sample.is_enough(self._plan.min_ess) or divergent > most_divergent:
                break
            status = _status(sample, self._plan, pace)
            self._choose_jumps(sample, segments)
        locus_rates = np.sum([draws.locus_rates for draws in segments], axis=0) / n_draws
        ages = np.vstack([draws.kept_ages for draws in segments])
        visited = Visited(ages, np.concatenate([draws.log_lengths for draws in segments]))
        return replace(sample, locus_rates=locus_rates, divergent=divergent), visited

    def _choose_jumps(self, so_far: Sample, segments: Sequence[Draws]) -> None:
        """Give jumps to an age that mixes far more slowly than most, as one with two modes does."""
        sizes = so_far.ess[: self._posterior.n_ages]
        jumping = set(self._jumps)
        if sizes.min() < _SLOW * np.median(sizes) and len(jumping) < _MOST_JUMPING:
            jumping.add(int(sizes.argmin()))
        if jumping:
            positions = np.vstack([draws.positions for draws in segments])
            self._jumps = {age: jump_of(age, positions) for age in sorted(jumping)}


def sample_with(
    target: Sampling, groups: Sequence[Ints], surrogates: Sequence[Surrogate], run: Runner
) -> Sample:
    """Warm up and draw, with likelihoods that are given and not to be corrected."""
    chains = Chains(target, groups, surrogates, run)
    chains.pilot()
    for n_draws in (SHORT_WARM_UP, LONG_WARM_UP):
        chains.use(surrogates)
        chains.warm_up(n_draws)
    sample, _ = chains.draw_enough()
    return sample


def _status(so_far: Sample, plan: Plan, seconds_per_draw: float) -> str:
    """Say how far the chains are from their stopping rule, and how long they may yet need."""
    n_drawn = so_far.ages.shape[1]
    size = so_far.ess.min()
    needed = min(n_drawn * max(plan.min_ess / max(size, 1), _LEAST_GROWTH), plan.max_draws)
    left = duration((needed - n_drawn) * seconds_per_draw)
    return (
        f"sampling, with R-hat {so_far.r_hat.max():.3f} and effective size {size:.0f} after "
        f"{n_drawn:,} draws, and about {left} left in all"
    )
