"""Sample the ages given sequences: approximate their likelihood at the posterior, and check it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.dating.approximation.locus import Locus
from dendropy_cir.dating.approximation.surrogate import rough_surrogate
from dendropy_cir.dating.clock.chains import LONG_WARM_UP, SHORT_WARM_UP, Chains, Runner, Sampling
from dendropy_cir.dating.clock.correction import Approximation
from dendropy_cir.dating.clock.sample import MOST_BIAS, Sample
from dendropy_cir.models.clock_priors import ClockModel, clock_priors

_FITTED_DRAWS, _CHECKED_DRAWS = 48, 96  # over all chains; the second grows with each try
_MOST_SPREAD = 1.0  # of a locus's log weights; beyond it the pilot missed the posterior
_BY_BRANCH = 0.25  # what each branch may add to that spread, in quadrature
_MOST_EXPANSIONS, _MOST_TRIES = 5, 6
_FEW_LOCI = 16  # with more, a CIR clock starts from the posterior under independent rates
_OF_PROCESS = ("alpha", "turnover", "b")  # the priors that only a CIR path has


def sample_sequences(target: Sampling, loci: Sequence[Locus], run: Runner) -> Sample:
    """Warm up and draw; and again with a refitted likelihood, as long as it proves biased."""
    approximation = Approximation(loci, [rough_surrogate(locus) for locus in loci])
    if "alpha" in target.clock.priors and len(loci) > _FEW_LOCI:
        approximation = _under_independent_rates(target, approximation, run)
    chains = Chains(target, approximation.groups, approximation.surrogates, run)
    logs = chains.pilot().log_lengths
    approximation = _expanded(chains, approximation, list(range(len(loci))), logs, run)
    for attempt in range(1, _MOST_TRIES + 1):
        chains.use(approximation.surrogates)
        logs = chains.warm_up(LONG_WARM_UP).log_lengths
        approximation = approximation.refitted(approximation.checked(logs, _FITTED_DRAWS, run))
        chains.use(approximation.surrogates)
        sample, (ages, logs) = chains.draw_enough()
        checked = approximation.checked(logs, attempt * _CHECKED_DRAWS, run)
        sample = replace(sample, bias=approximation.bias(ages, logs, checked))
        if sample.largest_bias <= MOST_BIAS or not sample.is_enough(target.plan.min_ess):
            break
        far_off = np.flatnonzero(approximation.spreads(checked) > _usual_spreads(approximation))
        approximation = _expanded(
            chains, approximation.refitted(checked), far_off.tolist(), logs, run
        )
    return sample


def _under_independent_rates(target: Sampling, rough: Approximation, run: Runner) -> Approximation:
    """Approximate the likelihoods at the posterior under independent rates, as a start for CIR.

    The rough likelihood takes too many short branches for empty. Many loci of those draw alpha and
    b to extremes from which no chain returns, but do not so mislead σ².
    """
    priors = {"sigma2": clock_priors(None, "independent")["sigma2"]}
    priors |= {
        name: prior for name, prior in target.clock.priors.items() if name not in _OF_PROCESS
    }
    simpler = target._replace(clock=ClockModel("independent", priors))
    chains = Chains(simpler, rough.groups, rough.surrogates, run)
    better = rough.expanded_at(chains.pilot().log_lengths, run)
    chains.use(better.surrogates)
    return better.expanded_at(chains.warm_up(SHORT_WARM_UP).log_lengths, run)


def _expanded(
    chains: Chains,
    approximation: Approximation,
    chosen: list[int],
    log_lengths: Floats,
    run: Runner,
) -> Approximation:
    """Approximate the chosen loci at these draws; and those that miss again, at new draws."""
    allowed = np.array(_MOST_SPREAD)
    for _ in range(_MOST_EXPANSIONS):
        if not chosen:
            break
        approximation = approximation.expanded_at(log_lengths, run, chosen)
        chains.use(approximation.surrogates)
        log_lengths = chains.warm_up(SHORT_WARM_UP).log_lengths
        checked = approximation.checked(log_lengths, _FITTED_DRAWS, run, chosen)
        chosen = np.flatnonzero(approximation.spreads(checked) > allowed).tolist()
        approximation = approximation.refitted(checked)
        allowed = _usual_spreads(approximation)
    return approximation


def _usual_spreads(approximation: Approximation) -> Floats:
    """How far each locus's log weights may spread: good approximations' errors add up too."""
    n_seen = [len(surrogate.centre) for surrogate in approximation.surrogates]
    return np.asarray(np.maximum(_MOST_SPREAD, _BY_BRANCH * np.sqrt(n_seen)))
