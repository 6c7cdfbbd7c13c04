"""A comparison of models, in words that can be quoted."""

import re
from collections.abc import Sequence

from dendropy_cir.analyses.compare.heterotachy import (
    SIGNIFICANCE,
    HeterotachyTest,
    lacks_profiles,
    on_runaway,
    plainest,
)
from dendropy_cir.analyses.fit.result import Estimate
from dendropy_cir.analyses.fit.suspects import is_about_data
from dendropy_cir.models.rates.discrete import Covarion, Galtier

OTHER_CAUSES = (
    "a wrong tree, conflict among genes, or frequencies that vary can give as much. To rule those "
    "out, look for a better tree (search); test each gene on its own tree (compare, with several "
    "files); and give codon positions or genes their own models (-p), use a protein mixture "
    "such as LG+C20+F, or leave out taxa of unusual composition."
)
_MECHANISMS = {
    "drift": "The data prefer drift to jumps",
    "jumps": "The data prefer jumps to drift",
    "both": "The data ask for both drift and jumps",
    "undecided": "The data cannot tell drift from jumps",
}


def verdict(fits: Sequence[Estimate], test: HeterotachyTest | None) -> str:
    if test is None:
        return "Heterotachy was not tested: that needs a +CIR model with b left to fit."
    assert test.fit and test.null_fit and test.rate_correlation_interval
    evidence = (
        f"{rates_name(test.fit)} against {rates_name(test.null_fit)}: "
        f"2ΔlnL = {test.free_rates_statistic:.2f}, {_p(test.free_rates_p_value or 0)}"
    )
    count = len(test.bootstrap_statistics)
    if test.bootstrap_p_value is not None:
        evidence += f", bootstrap {_p(test.bootstrap_p_value)} from {count} replicates"
    interval = test.rate_correlation_interval
    size = (
        f"a site's rates at two typical leaves have a correlation of {test.rate_correlation:.2f} "
        f"(95%: {interval.lower:.2f} to {interval.upper:.2f}), where 1 would mean no change"
    )
    ending = _on_jumps(test)
    ending += "" if test.converged else " A fit did not converge, so treat this with caution."
    ending += "".join(f" {note}" for note in on_runaway(test, test.fit, plainest(fits, test)))
    if count and 1 / (count + 1) > SIGNIFICANCE:
        return (
            f"No verdict ({evidence}): a bootstrap needs at least 19 replicates to reach the 5% "
            f"level.{ending}"
        )
    if test.significant and lacks_profiles(test.fit):
        doubt = f" but weak for protein, and {OTHER_CAUSES}" if test.weak else "."
        return (
            f"Site rates may change along the tree: {size}. The drift is significant ({evidence})"
            f"{doubt} Amino-acid sites that each keep to a few states can pass even for strong "
            f"drift, so repeat the test with a profile mixture before you rely on it.{ending}"
        )
    if test.significant and test.weak:
        return (
            f"Site rates change little, if at all: {size}. The drift is significant ({evidence}) "
            f"but weak, and {OTHER_CAUSES}{ending}"
        )
    if test.significant:
        opening = "Site rates change along the tree"
        return f"{opening}: {size}. The drift is significant ({evidence}).{ending}"
    best = min(fits, key=lambda fit: fit.bic)
    if _switches(best) or test.mechanism in ("jumps", "both"):
        sign = f"BIC prefers {best.name}, in which rates change" if _switches(best) else "jumps are"
        return (
            f"The evidence that site rates change along the tree is inconclusive: {size}. The "
            f"drift is not significant ({evidence}), but {sign}: rates may change in a way that "
            f"drift misses.{ending}"
        )
    return (
        f"CIR finds no evidence that site rates change along the tree: {size}. Rates that stay "
        f"constant in time fit about as well ({evidence}).{ending}"
    )


def rates_name(fit: Estimate) -> str:
    """The part of a tested model's name that is about rates, without any values."""
    rates = fit.model._parts()[0][0].rates
    return re.sub(r"\{[^}]*\}", "", str(rates))


def _on_jumps(test: HeterotachyTest) -> str:
    if test.mechanism is None:
        return ""
    return (
        f" {_MECHANISMS[test.mechanism]} (adding jumps to drift, {_p(test.jump_p_value or 0)}; "
        f"adding drift to jumps, {_p(test.drift_p_value or 0)})."
    )


def remarks(fits: Sequence[Estimate], test: HeterotachyTest | None) -> list[str]:
    by_aic, by_bic = min(fits, key=lambda f: f.aic), min(fits, key=lambda f: f.bic)
    notes = [
        f"AIC prefers {by_aic.name}, and BIC {by_bic.name}. A gain over +G4 alone is no evidence "
        "of heterotachy, since rates that last can give it too."
    ]
    if test and test.fit and test.p_value <= SIGNIFICANCE and not test.significant:
        notes[0] += f" Here they explain the gain of {test.alternative} over {test.null}."
    notes += filter(is_about_data, (plainest(fits, test) if test and test.fit else by_aic).notes)
    for fit in fits:
        if own := [note for note in fit.notes if not is_about_data(note)]:
            notes.append(f"{fit.name}: {' '.join(own)}")
    return notes


def _switches(fit: Estimate) -> bool:
    """Whether this is a covarion model that did not end as its constant special case."""
    rates = fit.model._parts()[0][0].rates
    if isinstance(rates, Galtier):
        return bool(rates.nu)
    return isinstance(rates, Covarion) and not {"on", "off"} & set(fit.at_bounds)


def _p(value: float) -> str:
    return f"p = {value:.2g}" if value > 1e-300 else "p < 1e-300"
