"""The verdict of a comparison of models, in sentences that can be quoted."""

import re
from typing import NamedTuple

from dendropy_cir.common.decisions import SIGNIFICANCE
from dendropy_cir.models.rates.discrete import Covarion, Galtier
from dendropy_cir.scoring.fit.composition import composition_sentence
from dendropy_cir.scoring.fit.diagnostics import is_about_data
from dendropy_cir.scoring.fit.result import Estimate
from dendropy_cir.sites.compare.checks import (
    Confirmation,
    InputChecks,
    polytomy_sentences,
    sequence_sentences,
)
from dendropy_cir.sites.compare.heterotachy import LEAST_CONTRAST, HeterotachyTest, Outcome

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
# A verdict is borderline if the contrast's lower end, or the p-value, is this near its threshold.
_NEAR_CONTRAST = 0.05
_NEAR_P_FACTOR = 2.0
_FEWEST_REPLICATES = round(1 / SIGNIFICANCE) - 1  # with fewer, no bootstrap can be significant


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
    test = outcome.test
    if test is None:
        reason = "Heterotachy was not tested: that needs a +CIR model with b left to fit."
        return Verdict("no verdict", borderline=False, text=reason)
    conclusion = conclusion_of(outcome)
    evidence = evidence_of(outcome)
    checks = outcome.checks or InputChecks()
    ending = _mechanism_sentence(test)
    if not test.converged:
        ending += " A fit did not converge, so treat this with caution."
    ending += "".join(f" {sentence}" for sentence in _on_the_input(checks))
    if conclusion == "no verdict":
        reason = "a bootstrap needs at least 19 replicates to reach the 5% level"
        text = f"No verdict ({evidence}): {reason}."
        return Verdict(conclusion, borderline=False, text=text + ending)
    doubt = _doubt(test, checks)
    if doubt:
        numbers = "; ".join(filter(None, [evidence, contrast_of(test)]))
        text = f"{_OPENINGS[conclusion]}: {doubt}. Do not rely on the test ({numbers})."
        return Verdict(conclusion, borderline=False, text=text + ending)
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
    opening = _OPENINGS[conclusion]
    if margin:
        opening += " (borderline)"
    text = f"{opening}: {_size_of_change(test, conclusion)}. {reason}{margin}{ending}"
    return Verdict(conclusion, borderline=bool(margin), text=text)


def conclusion_of(outcome: Outcome) -> str:
    """The verdict in short: "change", "weak", "inconclusive", "no evidence" or "no verdict"."""
    test = outcome.test
    checks = outcome.checks or InputChecks()
    if test is None or 0 < len(test.bootstrap_statistics) < _FEWEST_REPLICATES:
        return "no verdict"
    if _doubt(test, checks):
        return "inconclusive"
    if test.significant:
        is_weak_on_preferred_tree = checks.confirmation is not None and checks.confirmation.weak
        return "weak" if test.weak or is_weak_on_preferred_tree else "change"
    return "inconclusive" if _other_sign(outcome) else "no evidence"


def _doubt(test: HeterotachyTest, checks: InputChecks) -> str:
    """A phrase on why the input makes the test unreliable; empty if it does not."""
    if checks.unmended:
        return "; and ".join(checks.unmended)
    if test.significant and checks.confirmation and checks.confirmation.p_value > SIGNIFICANCE:
        return "the drift is significant on your tree, but not on the tree that the data prefer"
    return ""


def _on_the_input(checks: InputChecks) -> list[str]:
    """Sentences on what was done to the input, and on what it still holds that may mislead."""
    sentences = sequence_sentences(checks) + polytomy_sentences(checks)
    if checks.confirmation:
        sentences.append(_confirmation_sentence(checks.confirmation))
    if checks.odd_clade:
        sentences.append(composition_sentence(checks.composition, checks.odd_clade))
    return sentences


def _confirmation_sentence(retest: Confirmation) -> str:
    """A sentence on the tree that the data prefer, and on what the test gives there."""
    preference = (
        f"Under +G4 the data prefer a tree without {retest.n_clades_lost} of your clades, by "
        f"{retest.gain:.1f} log units"
    )
    if retest.given_statistic is not None:
        return (
            f"{preference}. Your tree hides some of the drift (2ΔlnL = "
            f"{retest.given_statistic:.2f} on it), so all numbers here are from the preferred tree."
        )
    if retest.p_value > SIGNIFICANCE:
        fate = "is not significant"
    elif retest.weak:
        fate = "is weak"
    else:
        fate = "holds"
    size = "" if retest.rate_contrast is None else f", rate contrast {retest.rate_contrast:.2f}"
    return (
        f"{preference}, and there the drift {fate} "
        f"(2ΔlnL = {retest.statistic:.2f}, {_say_p(retest.p_value)}{size})."
    )


def evidence_of(outcome: Outcome) -> str:
    """A phrase that gives the test's two models, its statistic and its p-value."""
    test = outcome.test
    assert test
    alternative, null = (rates_name(outcome.named(name)) for name in (test.alternative, test.null))
    p_value = _say_p(test.p_value)
    n_replicates = len(test.bootstrap_statistics)
    if n_replicates:
        p_value = f"bootstrap {p_value} from {n_replicates} replicates"
    return f"{alternative} against {null}: 2ΔlnL = {test.statistic:.2f}, {p_value}"


def contrast_of(test: HeterotachyTest) -> str:
    """A phrase that gives the rate contrast and its interval; empty if the test has none."""
    interval = test.rate_contrast_interval
    if interval is None:
        return ""
    ends = f"{interval.lower:.2f} to {interval.upper:.2f}"
    return f"rate contrast {test.rate_contrast:.2f}, 95%: {ends}"


def _size_of_change(test: HeterotachyTest, conclusion: str) -> str:
    """A phrase that says how much rates change."""
    interval = test.rate_contrast_interval
    if interval is None:
        return "the tree is too small to measure the rate contrast between two halves"
    amount = f"about {test.rate_contrast:.0%}"
    if conclusion in ("no evidence", "inconclusive"):
        amount = f"at most {interval.upper:.0%}"
    return (
        f"a site's rate typically differs by {amount} between the two halves of the tree "
        f"({contrast_of(test)})"
    )


def _why_weak(test: HeterotachyTest) -> str:
    """A phrase on why significant drift counts only as weak evidence."""
    if test.rate_contrast_interval is None:
        return "its size is unknown"
    where = "" if test.weak else " on the tree that the data prefer"
    return f"the contrast may be under {LEAST_CONTRAST}{where}"


def _other_sign(outcome: Outcome) -> str:
    """A phrase on any sign other than drift that rates change; empty if there is none."""
    best = min(outcome.fits, key=lambda fit: fit.bic)
    if _switches(best):
        return f"BIC prefers {best.name}, in which rates change"
    if outcome.test and outcome.test.mechanism in ("jumps", "both"):
        return "jumps are"  # follows "the drift is not significant, but"
    return ""


def _borderline_sentence(test: HeterotachyTest) -> str:
    """A sentence if the verdict is so near a threshold that similar data could give another."""
    interval = test.rate_contrast_interval
    p_value = test.p_value
    n_replicates = len(test.bootstrap_statistics)
    # The least p-value that a bootstrap can give does not say how near the threshold it is.
    at_floor = n_replicates > 1 and p_value * (1 + n_replicates) <= 1
    if 1 / _NEAR_P_FACTOR < p_value / SIGNIFICANCE < _NEAR_P_FACTOR and not at_floor:
        near = f"the p-value is close to {SIGNIFICANCE}"
    elif test.significant and interval and abs(interval.lower - LEAST_CONTRAST) < _NEAR_CONTRAST:
        near = f"the contrast's lower end is close to {LEAST_CONTRAST}, under which drift is weak"
    else:
        return ""
    return f" This verdict is near its threshold: {near}."


def rates_name(fit: Estimate) -> str:
    """The rate terms of a fitted model's string, such as "+R3+CIR", without their values."""
    first_model, _ = fit.model.models_and_speeds()[0]
    return re.sub(r"\{[^}]*\}", "", str(first_model.rates))


def _mechanism_sentence(test: HeterotachyTest) -> str:
    """A sentence on whether the data prefer drift or jumps, if that was tested."""
    if test.mechanism is None:
        return ""
    return (
        f" {_MECHANISMS[test.mechanism]} (adding jumps to drift, {_say_p(test.jump_p_value or 0)}; "
        f"adding drift to jumps, {_say_p(test.drift_p_value or 0)})."
    )


def input_warnings(outcome: Outcome) -> list[str]:
    """The warnings on sequences that were not tested as given, and on suspect data."""
    return sequence_sentences(outcome.checks or InputChecks()) + outcome.data_notes


def remarks(outcome: Outcome) -> list[str]:
    """The paragraphs that follow the verdict: AIC's and BIC's choices, and the fits' notes."""
    fits = outcome.fits
    checks = outcome.checks
    by_aic = min(fits, key=lambda fit: fit.aic)
    by_bic = min(fits, key=lambda fit: fit.bic)
    notes = [
        f"AIC prefers {by_aic.name}, and BIC {by_bic.name}. A gain over +G4 alone is no evidence "
        "of heterotachy, since lasting rates or a poor matrix can give it too."
    ]
    if checks and not checks.odd_clade:
        on_composition = composition_sentence(checks.composition, ())
        if on_composition:
            notes.append(on_composition)
    notes += outcome.data_notes
    for fit in fits:
        fit_notes = [note for note in fit.notes if not is_about_data(note)]
        if fit_notes:
            notes.append(f"{fit.name}: {' '.join(fit_notes)}")
    return notes


def _switches(fit: Estimate) -> bool:
    """Whether this is a covarion model that did not end as its constant special case."""
    first_model, _ = fit.model.models_and_speeds()[0]
    rates = first_model.rates
    if isinstance(rates, Galtier):
        return bool(rates.nu)
    return isinstance(rates, Covarion) and not {"on", "off"} & set(fit.at_bounds)


def _say_p(value: float) -> str:
    return f"p = {value:.2g}" if value > 1e-300 else "p < 1e-300"
