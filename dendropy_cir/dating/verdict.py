"""The sentences printed with dates: on the clock, the priors and convergence."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.dating.clock.sample import (
    MOST_BIAS,
    MOST_DIVERGENT,
    MOST_R_HAT,
    Plan,
    Sample,
    interval_widths,
)
from dendropy_cir.models.clock_priors import PER_UNIT_OF_TIME
from dendropy_cir.scoring.fit.result import Fit

_LEAST_KEPT = 0.1  # the autocorrelation of the rate along a branch, if it counts as inherited
_LEAST_ALPHA = 0.5
_DOUBT = 0.05  # the posterior probability of the other kind of clock
PRIOR_ONLY = "No data were used: these ages are what the calibrations and priors imply together."
_MEANINGS = {
    "rate": "(per site and unit of time)",
    "sigma2": "(variance of independent log rates)",
    "alpha": "(1 / variance of relative rates)",
    "b": "(per unit of time)",
    "inherited": "(share of the variance in log rate)",
    "index_of_dispersion": "(of changes at one site)",
    "alignment_dispersion": "(of changes at all sites)",
}
_PRIOR_NAMES = {name: f"{name} ({timed} × root age)" for name, timed in PER_UNIT_OF_TIME.items()}


def meanings(clock: str) -> dict[str, str]:
    """What each of a clock's values is, for the table."""
    if clock == "geometric":
        return _MEANINGS | {"sigma2": "(of log rate, per unit of time)"}
    return _MEANINGS


def hessian_sentence(clock: str, name: str) -> str:
    """Say that a file stood for the sequences, and what follows from that."""
    text = (
        f"The likelihood is MCMCTree's approximation from {name}. Without the sequences, its error "
        "is not known, and a strict clock is not tested."
    )
    if clock == "strict":
        text += " If the data reject one, the approximation is poor under it."
    return text


def strict_clock_sentence(
    clock: str, rejected: bool, statistic: float, degrees: int, p: float
) -> str:
    """Say whether the likelihood-ratio test rejects a strict clock."""
    size = f"p = {p:.2g}" if p >= 1e-300 else "p < 1e-300"
    test = f"(2ΔlnL = {statistic:.1f} on {degrees} degrees of freedom, {size})"
    if not rejected:
        return f"The data do not reject a strict clock {test}."
    advice = ", so these ages are not to be trusted; use the CIR clock" if clock == "strict" else ""
    return f"The data reject a strict clock {test}{advice}."


def b_sentence(determined: bool | None, b: Floats | None) -> str:
    """Say whether the data determine b, and if so give the half-life of a lineage's rate."""
    if determined is None or b is None:
        return ""
    median, low, high = np.quantile(math.log(2) / b, (0.5, 0.025, 0.975))
    if determined:
        return (
            f" They determine b: a lineage forgets half of its rate in {median:.3g} units of time "
            f"(95%: {low:.3g} to {high:.3g})."
        )
    return " They do not determine b, whose interval owes much to its prior, as may that of alpha."


def priors_sentence(
    clock: str, priors: Mapping[str, str], calibrations: Sequence[str | None]
) -> str:
    """Name the clock and its priors, and say what follows if the root or all is uncalibrated."""
    listed = "; ".join(
        f"{_PRIOR_NAMES.get(name, name)} {'~' if '(' in distribution else '='} {distribution}"
        for name, distribution in priors.items()
    )
    listed = f"Clock: {clock}. Priors: {listed}"
    if not any(calibrations):
        return f"There are no calibrations, so ages are relative to a root of 1. {listed}."
    if calibrations[-1] is None:
        listed += (
            ". The root has no calibration, so the oldest calibrated node is a priori anywhere "
            "between it and the present"
        )
    return f"{listed}."


def inherited_sentence(parameters: Mapping[str, Floats], duration: float) -> str:
    """Say how much of the variation in rate a lineage passes on, over the median ``duration``."""
    inherited = parameters.get("inherited")
    if inherited is None:
        return ""
    median, low, high = np.quantile(inherited, (0.5, 0.025, 0.975))
    probability = np.mean(inherited > 0.5)
    kept = float(np.median(np.exp(-parameters["b"] * duration)))
    if median > 0.5 and kept < _LEAST_KEPT:
        conclusion = (
            f"but it keeps only {kept:.0%} of a change over a typical branch, so the rates of "
            "neighbouring branches are nearly independent, and vary most on short ones"
        )
    elif min(probability, 1 - probability) <= _DOUBT:
        favoured = "an autocorrelated clock" if median > 0.5 else "independent rates"
        conclusion = f"so the data favour {favoured}"
    else:
        conclusion = "so the data do not choose between inherited and independent rates"
    return (
        f" The inherited rate gives {median:.0%} of the variance in log rate (95%: {low:.0%} to "
        f"{high:.0%}; over half with a probability of {probability:.2f}), {conclusion}."
    )


def prior_odds_sentence(inherited: Floats | None) -> str:
    """Say, from draws of the prior, how far it leans to an autocorrelated clock."""
    if inherited is None:
        return ""
    return (
        " The inherited rate gives over half of the variance in log rate with a prior probability "
        f"of {np.mean(inherited > 0.5):.2f}."
    )


def infinite_sites_sentence(ages: Floats, removable: Floats) -> str:
    """Give the infinite-sites plot's line through the origin, and what more data could remove."""
    means, widths = ages.mean(axis=0), interval_widths(ages)
    slope = widths @ means / (means @ means)
    r_squared = 1 - np.sum((widths - slope * means) ** 2) / (widths @ widths)
    return (
        f"The intervals are {slope:.2f} times the ages (R² = {r_squared:.2f}, through the origin). "
        f"Unlimited sequence could remove {removable.min():.0%} to {removable.max():.0%} of each, "
        "if the clock is right; only better calibrations can remove the rest."
    )


def errors_sentence(model: str | None, ages: Floats, ess: Floats, bias: Floats | None) -> str:
    """Say how far the mean ages may be off: by chance, and by our approximate likelihood."""
    widths = interval_widths(ages)
    varies = widths > 0
    chance = 2 * (ages.std(axis=0) / np.sqrt(np.maximum(ess, 1)))[varies] / widths[varies]
    text = (
        f" As a share of its interval, a mean age may be off by up to {chance.max():.1%} by chance"
    )
    if bias is None:
        return f"{text}."
    largest_bias = (abs(bias[varies]) / widths[varies]).max()
    return (
        f"{text}, and by about {largest_bias:.1%} at most through "
        f"the approximation to the likelihood under {model}."
    )


def integral_sentence(alpha: Floats | None) -> str:
    """Say if alpha is too small for the approximate distribution of a branch's length."""
    if alpha is None or np.median(alpha) >= _LEAST_ALPHA:
        return ""
    return (
        f" With alpha below {_LEAST_ALPHA}, the branches' lengths follow the CIR process only "
        "roughly, which those figures leave out."
    )


def convergence_sentence(n_chains: int, n_draws: int, converged: bool) -> str:
    """Say how many draws the chains made, and whether they converged."""
    outcome = "converged" if converged else "did NOT converge"
    return f"{n_chains} chains of {n_draws // n_chains:,} draws {outcome}."


def failure_notes(sample: Sample, plan: Plan, strict_converged: bool, fit: Fit | None) -> list[str]:
    """A note for each check that the run failed: R-hat and ESS, bias, divergences, fits."""
    notes = []
    if not sample.is_enough(plan.min_ess):
        notes.append(
            f"The chains did not converge in {plan.max_draws:,} draws each: R-hat is up to "
            f"{sample.r_hat.max():.3f} (wanted: {MOST_R_HAT}), and the least effective size "
            f"{sample.ess.min():.0f} (wanted: {plan.min_ess}). Allow more with --max-draws; "
            "if this run had -o (checkpoint= in Python), that extends its chains."
        )
    if not sample.largest_bias <= MOST_BIAS:
        advice = "Look for saturated branches or short loci, or try a simpler model."
        if not sample.is_enough(plan.min_ess):
            advice = "A longer run corrects that, once its chains have converged."
        notes.append(
            "The approximate likelihood is still too far from the true one: it may move a mean age "
            f"by {sample.largest_bias:.0%} of its interval (allowed: {MOST_BIAS:.0%}). {advice}"
        )
    if sample.divergent > MOST_DIVERGENT:
        notes.append(
            f"The sampler diverged in {sample.divergent:.0%} of its steps, and may have missed "
            "part of the posterior. Look for calibrations that the data or other calibrations "
            "oppose."
        )
    if not strict_converged or (fit and not fit.converged):
        notes.append("A fit did not converge, so the test of the strict clock may be wrong.")
    return notes
