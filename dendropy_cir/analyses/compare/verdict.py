"""The verdict of a comparison of models, in sentences that can be quoted."""

import re
from typing import NamedTuple

from dendropy_cir.analyses.compare.heterotachy import (
    LEAST_CONTRAST,
    SIGNIFICANCE,
    HeterotachyTest,
    Outcome,
    simplest_fit,
)
from dendropy_cir.analyses.fit.diagnostics import is_about_data
from dendropy_cir.analyses.fit.result import Estimate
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
_OPENINGS = {
    "change": "Site rates change along the tree",
    "weak": "The evidence that site rates change along the tree is weak",
    "inconclusive": "The evidence that site rates change along the tree is inconclusive",
    "no evidence": "CIR finds no evidence that site rates change along the tree",
}
_NEAR_CONTRAST, _NEAR_P_FACTOR = 0.05, 2.0
_RUNAWAY, _LARGE_BURSTS = 10.0, 100.0


class Verdict(NamedTuple):
    """A comparison's conclusion, whether it is borderline, and the text that explains it."""

    conclusion: str  # a key of _OPENINGS, or "no verdict"
    borderline: bool
    text: str

    @property
    def headline(self) -> str:
        """The text's opening words."""
        return re.split(r":| \((?!borderline)|\. ", self.text)[0]


def verdict_of(outcome: Outcome) -> Verdict:
    """The conclusion of a comparison, with the size of the change and the evidence for it."""
    if (test := outcome.test) is None:
        reason = "Heterotachy was not tested: that needs a +CIR model with b left to fit."
        return Verdict("no verdict", False, reason)
    conclusion, evidence = conclusion_of(outcome), evidence_of(outcome)
    ending = _mechanism_sentence(test)
    ending += "" if test.converged else " A fit did not converge, so treat this with caution."
    ending += "".join(f" {note}" for note in runaway_notes(outcome))
    if conclusion == "no verdict":
        reason = "a bootstrap needs at least 19 replicates to reach the 5% level"
        return Verdict(conclusion, False, f"No verdict ({evidence}): {reason}.{ending}")
    if conclusion == "change":
        reason = f"The drift is significant ({evidence})."
    elif conclusion == "weak":
        reason = f"The drift is significant ({evidence}), but {_why_weak(test)}, and {OTHER_CAUSES}"
    elif conclusion == "inconclusive":
        reason = (
            f"The drift is not significant ({evidence}), but {_other_sign(outcome)}: rates may "
            "change in a way that drift misses."
        )
    else:
        reason = f"Rates that stay constant in time fit about as well ({evidence})."
    margin = _borderline_sentence(test)
    opening = _OPENINGS[conclusion] + " (borderline)" * bool(margin)
    text = f"{opening}: {_size_of_change(test, conclusion)}. {reason}{margin}{ending}"
    return Verdict(conclusion, bool(margin), text)


def conclusion_of(outcome: Outcome) -> str:
    """The verdict in short: "change", "weak", "inconclusive", "no evidence" or "no verdict"."""
    test = outcome.test
    if test is None or 0 < len(test.bootstrap_statistics) < round(1 / SIGNIFICANCE) - 1:
        return "no verdict"
    if test.significant:
        return "weak" if test.weak else "change"
    return "inconclusive" if _other_sign(outcome) else "no evidence"


def evidence_of(outcome: Outcome) -> str:
    """A phrase that gives the test's two models, its statistic and its p-value."""
    test, models = outcome.test, "+CIR against +GC"  # the test of format 1
    assert test
    if outcome.tested:
        models = f"{rates_name(outcome.tested[1])} against {rates_name(outcome.tested[0])}"
    statistic = test.statistic if test.free_rates_statistic is None else test.free_rates_statistic
    p_value = _say_p(test.guarded_p_value)
    if count := len(test.bootstrap_statistics):
        p_value = f"bootstrap {p_value} from {count} replicates"
    return f"{models}: 2ΔlnL = {statistic:.2f}, {p_value}"


def contrast_of(test: HeterotachyTest) -> str:
    """A phrase that gives the rate contrast and its interval; empty if the test has none."""
    if (interval := test.rate_contrast_interval) is None:
        return ""
    ends = f"{interval.lower:.2f} to {interval.upper:.2f}"
    return f"rate contrast {test.rate_contrast:.2f}, 95%: {ends}"


def _size_of_change(test: HeterotachyTest, conclusion: str) -> str:
    """A phrase that says how much rates change."""
    if (interval := test.rate_contrast_interval) is None:
        return "the tree is too small to measure the rate contrast between two halves"
    amount = f"about {test.rate_contrast:.0%}"
    if conclusion in ("no evidence", "inconclusive"):
        amount = f"at most {interval.upper:.0%}"
    return (
        f"a site's rate typically differs by {amount} between the two halves of the tree "
        f"({contrast_of(test)})"
    )


def _why_weak(test: HeterotachyTest) -> str:
    if test.rate_contrast_interval is None:
        return "its size is unknown"
    return f"the contrast may be under {LEAST_CONTRAST}"


def _other_sign(outcome: Outcome) -> str:
    """A phrase on any sign other than drift that rates change; empty if there is none."""
    best = min(outcome.fits, key=lambda fit: fit.bic)
    if _switches(best):
        return f"BIC prefers {best.name}, in which rates change"
    return "jumps are" if outcome.test and outcome.test.mechanism in ("jumps", "both") else ""


def _borderline_sentence(test: HeterotachyTest) -> str:
    """A sentence if the verdict is so near a threshold that similar data could give another."""
    interval, p_value = test.rate_contrast_interval, test.guarded_p_value
    at_floor = p_value * (1 + len(test.bootstrap_statistics)) <= 1 < len(test.bootstrap_statistics)
    if 1 / _NEAR_P_FACTOR < p_value / SIGNIFICANCE < _NEAR_P_FACTOR and not at_floor:
        near = f"the p-value is close to {SIGNIFICANCE}"
    elif test.significant and interval and abs(interval.lower - LEAST_CONTRAST) < _NEAR_CONTRAST:
        near = f"the contrast's lower end is close to {LEAST_CONTRAST}, under which drift is weak"
    else:
        return ""
    return f" This verdict is near its threshold: {near}."


def runaway_notes(outcome: Outcome) -> list[str]:
    """Warnings if a significant test rests on an inflated tree length or on extreme bursts."""
    assert outcome.test
    fit, plain = outcome.tested[1], simplest_fit(outcome.listed, outcome.test)
    notes = []
    if fit.tree_length > _RUNAWAY * plain.tree_length:
        notes.append(
            f"The tested fit makes the tree {fit.tree_length / plain.tree_length:.0f} times as "
            f"long as {plain.name} does, which can make up for a fault of the model: confirm the "
            "test with a richer substitution model, and with the bootstrap."
        )
    # On DNA the likelihood is nearly flat in the size of bursts, so a large one means nothing.
    proteins = (
        own for own, _ in outcome.tested[0].model._partitions() if own.substitution.n_states > 4
    )
    if any(own.parameters.get("burst", 0) > _LARGE_BURSTS for own in proteins):
        notes.append(
            "Do not rely on this: the matrix is too far from the data for bursts to mend, and what "
            "is left can pass for drift. Repeat the test under a matrix that fits better."
        )
    return notes if outcome.test.significant else []


def rates_name(fit: Estimate) -> str:
    """The rate terms of a fitted model's string, such as "+R3+CIR", without their values."""
    rates = fit.model._partitions()[0][0].rates
    return re.sub(r"\{[^}]*\}", "", str(rates))


def _mechanism_sentence(test: HeterotachyTest) -> str:
    """A sentence on whether the data prefer drift or jumps, if that was tested."""
    if test.mechanism is None:
        return ""
    return (
        f" {_MECHANISMS[test.mechanism]} (adding jumps to drift, {_say_p(test.jump_p_value or 0)}; "
        f"adding drift to jumps, {_say_p(test.drift_p_value or 0)})."
    )


def remarks(outcome: Outcome) -> list[str]:
    """The paragraphs that follow the verdict: AIC's and BIC's choices, and the fits' notes."""
    fits, test = outcome.fits, outcome.test
    by_aic, by_bic = min(fits, key=lambda f: f.aic), min(fits, key=lambda f: f.bic)
    notes = [
        f"AIC prefers {by_aic.name}, and BIC {by_bic.name}. A gain over +G4 alone is no evidence "
        "of heterotachy, since lasting rates or a poor matrix can give it too."
    ]
    if test and outcome.tested and test.p_value <= SIGNIFICANCE and not test.significant:
        notes[0] += f" Here they explain the gain of {test.alternative} over {test.null}."
    notes += filter(is_about_data, (simplest_fit(fits, test) if outcome.tested else by_aic).notes)
    for fit in fits:
        if own := [note for note in fit.notes if not is_about_data(note)]:
            notes.append(f"{fit.name}: {' '.join(own)}")
    return notes


def _switches(fit: Estimate) -> bool:
    """Whether this is a covarion model that did not end as its constant special case."""
    rates = fit.model._partitions()[0][0].rates
    if isinstance(rates, Galtier):
        return bool(rates.nu)
    return isinstance(rates, Covarion) and not {"on", "off"} & set(fit.at_bounds)


def _say_p(value: float) -> str:
    return f"p = {value:.2g}" if value > 1e-300 else "p < 1e-300"
