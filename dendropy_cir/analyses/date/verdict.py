"""The sentences printed with dates: on the clock, the priors and convergence."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dendropy_cir.analyses.fit.result import Fit
from dendropy_cir.clock.chains import LEAST_EFFICIENCY, MOST_R_HAT, Plan, Sample
from dendropy_cir.common.messages import listing
from dendropy_cir.common.types import Floats
from dendropy_cir.formats.calibrations import parse_age_density

_MOST_DIVERGENT = 0.02
PRIOR_ONLY = "No data were used: these ages are what the calibrations and priors imply together."
MEANINGS = {
    "rate": "(per site and unit of time)",
    "alpha": "(1 / variance of relative rates)",
    "b": "(per unit of time)",
    "index_of_dispersion": "(of changes at one site)",
    "alignment_dispersion": "(of changes at all sites)",
}
_PRIOR_NAMES = {"depth": "depth (rate × root age)", "turnover": "turnover (b × root age)"}


def strict_clock_sentence(
    clock: str, rejected: bool, statistic: float, degrees: int, p: float
) -> str:
    """Say whether the likelihood-ratio test rejects a strict clock."""
    size = f"p = {p:.2g}" if p >= 1e-300 else "p < 1e-300"
    test = f"(2ΔlnL = {statistic:.1f} on {degrees} degrees of freedom, {size})"
    if not rejected:
        return f"The data do not reject a strict clock {test}."
    advice = ", so these ages are not to be trusted; use the CIR clock" * (clock == "strict")
    return f"The data reject a strict clock {test}{advice}."


def b_sentence(determined: bool | None, b: Floats | None) -> str:
    """Say whether the data determine b, and if so give the half-life of a lineage's rate."""
    if determined is None or b is None:
        return ""
    middle, low, high = np.quantile(math.log(2) / b, (0.5, 0.025, 0.975))
    if determined:
        return (
            f" They determine b: a lineage forgets half of its rate in {middle:.3g} units of time "
            f"(95%: {low:.3g} to {high:.3g})."
        )
    return " They do not determine b, whose interval owes much to its prior, as may that of alpha."


def priors_sentence(priors: Mapping[str, str], calibrations: Sequence[str | None]) -> str:
    """List the priors, and say what follows if the root or the whole tree is uncalibrated."""
    listed = "; ".join(
        f"{_PRIOR_NAMES.get(name, name)} {'~' if '(' in distribution else '='} {distribution}"
        for name, distribution in priors.items()
    )
    if not any(calibrations):
        return f"There are no calibrations, so ages are relative to a root of 1. Priors: {listed}."
    if calibrations[-1] is None:
        listed += (
            ". The root has no calibration, so the oldest calibrated node is a priori anywhere "
            "between it and the present"
        )
    return f"Priors: {listed}."


def conflict_notes(
    names: Sequence[str], ages: Floats, calibrations: Sequence[str | None]
) -> list[str]:
    """A note on any nodes whose median age lies outside their calibration's soft bounds."""
    beyond = [
        name
        for name, age, text in zip(names, np.median(ages, axis=0), calibrations, strict=True)
        if text and not parse_age_density(text).lower <= age <= parse_age_density(text).upper
    ]
    remark = (
        f"The median age lies beyond the soft bounds of {listing(beyond)}: check those fossils."
    )
    return [remark] * bool(beyond)


def convergence_sentence(n_chains: int, n_draws: int, converged: bool) -> str:
    """Say how many draws the chains made, and whether they converged."""
    outcome = "converged" if converged else "did NOT converge"
    return f"{n_chains} chains of {n_draws // n_chains:,} draws {outcome}."


def weights_sentence(model: str, efficiency: float) -> str:
    """Say how efficient the importance weights for the true likelihood are."""
    return f" Their weights, by the true likelihood under {model}, are {efficiency:.0%} efficient."


def failure_notes(found: Sample, plan: Plan, strict_converged: bool, fit: Fit | None) -> list[str]:
    """A note for each check that the run failed: R-hat and ESS, weights, divergences, fits."""
    notes = []
    if not found.is_enough(plan.min_ess):
        notes.append(
            f"The chains did not converge in {plan.max_draws:,} draws each: R-hat is up to "
            f"{found.r_hat.max():.3f} (wanted: {MOST_R_HAT}), and the least effective size "
            f"{found.ess.min():.0f} (wanted: {plan.min_ess}). Allow more with --max-draws."
        )
    if found.efficiency < LEAST_EFFICIENCY:
        notes.append(
            "The approximate likelihood is too far from the true one to be corrected, so the "
            "ages rest on it alone. Look for saturated branches, or try a simpler model."
        )
    if found.divergent > _MOST_DIVERGENT:
        notes.append(
            f"The sampler diverged in {found.divergent:.0%} of its steps, and may have missed part "
            "of the posterior. Look for calibrations that the data or other calibrations oppose."
        )
    if not strict_converged or (fit and not fit.converged):
        notes.append("A fit did not converge, so the test of the strict clock may be wrong.")
    return notes
