"""A comparison of models, in words that can be quoted."""

from collections.abc import Sequence

from dendropy_cir.analyses.compare.heterotachy import SIGNIFICANCE, HeterotachyTest
from dendropy_cir.analyses.fit.result import NO_CONSTANT_SITES, Estimate
from dendropy_cir.models.rates.discrete import Covarion, Galtier, Gamma

TRY_INVARIANT_SITES = "Invariant sites can hide changes of rate: add +I to the model to allow them."


def verdict(fits: Sequence[Estimate], test: HeterotachyTest | None) -> str:
    if test is None:
        return "Heterotachy was not tested: that needs a +CIR model with b left to fit."
    evidence = f"CIR against continuous gamma: 2ΔlnL = {test.statistic:.2f}, {_p(test.p_value)}"
    count = len(test.bootstrap_statistics)
    if test.bootstrap_p_value is not None:
        evidence += f", bootstrap {_p(test.bootstrap_p_value)} from {count} replicates"
    caution = "" if test.converged else " A fit did not converge, so treat this with caution."
    if count and 1 / (count + 1) > SIGNIFICANCE:
        return (
            f"No verdict ({evidence}): a bootstrap needs at least 19 replicates to reach the 5% "
            f"level.{caution}"
        )
    if test.free_rates_p_value is not None:
        evidence += f"; with free rates on both sides, {_p(test.free_rates_p_value)}"
    if not test.significant:
        if doubt := _doubt(fits, test):
            opening = "The evidence that site rates change along the tree is inconclusive"
            return f"{opening} ({evidence}). {doubt}{caution}"
        return (
            f"CIR finds no evidence that site rates change along the tree ({evidence}). "
            f"Gamma rates that stay constant in time fit about as well.{caution}"
        )
    fit = next(fit for fit in fits if fit.name == test.alternative)
    span = fit.intervals.get("b")
    sure = f" (95%: {span.lower:.3g} to {span.upper:.3g})" if span else ""
    return (
        f"Site rates change along the tree ({evidence}). With b = "
        f"{fit.model.parameters['b']:.3g}{sure}, a site's rate has a half-life of "
        f"{fit.derived['half_life']:.3g} substitutions per site, on a tree of depth "
        f"{fit.tree_depth:.3g}.{caution}"
    )


def _doubt(fits: Sequence[Estimate], test: HeterotachyTest) -> str | None:
    """What speaks for change, though the guarded test does not reject."""
    if (test.bootstrap_p_value or test.p_value) <= SIGNIFICANCE:
        return "CIR beats gamma, but constant rates that are not gamma could explain that."
    best = min(fits, key=lambda fit: fit.bic)
    if test.free_rates_p_value is not None and test.free_rates_p_value <= SIGNIFICANCE:
        sign = "free rates fit better when they may change"
    elif _switches(best):
        sign = f"BIC prefers {best.name}, in which rates change"
    else:
        return None
    return f"CIR does not beat gamma, but {sign}: they may do so in a way that CIR misses."


def _switches(fit: Estimate) -> bool:
    """Whether this is a covarion model that did not end as its constant special case."""
    if isinstance(fit.model.rates, Galtier):
        return bool(fit.model.rates.nu)
    return isinstance(fit.model.rates, Covarion) and not {"on", "off"} & set(fit.at_bounds)


def remarks(fits: Sequence[Estimate], test: HeterotachyTest | None) -> list[str]:
    by_aic, by_bic = min(fits, key=lambda f: f.aic), min(fits, key=lambda f: f.bic)
    notes = [f"AIC prefers {by_aic.name}, and BIC {by_bic.name}."]
    warning = "A gain over +G4 alone is no evidence of heterotachy"
    by_name = {fit.name: fit for fit in fits}
    if test:
        null, alternative = by_name[test.null], by_name[test.alternative]
        rivals = [
            fit
            for fit in fits
            if isinstance(fit.model.rates, Gamma) and fit.name == test.null.replace("+GC", "+G4")
        ]
        for rival in rivals:
            warning += (
                f": from +G4, continuous gamma changes lnL by "
                f"{null.log_likelihood - rival.log_likelihood:+.2f} with no change of rates, and "
                f"letting them change adds {alternative.log_likelihood - null.log_likelihood:.2f}"
            )
    notes[0] += f" {warning}."
    ascertained = any(NO_CONSTANT_SITES in fit.notes for fit in fits)
    if ascertained:
        notes.append(NO_CONSTANT_SITES)
    elif test and not test.significant and "+I" not in test.alternative:
        notes.append(TRY_INVARIANT_SITES)
    for fit in fits:
        if own := [note for note in fit.notes if note != NO_CONSTANT_SITES]:
            notes.append(f"{fit.name}: {' '.join(own)}")
    return notes


def _p(value: float) -> str:
    return f"p = {value:.2g}" if value > 1e-300 else "p < 1e-300"
