"""A comparison of models as a record for JSON."""

from typing import Any

import numpy as np

from dendropy_cir.scoring.records import (
    candidates_from,
    fit_from,
    fit_record,
    interval_from,
    number_or_none,
)
from dendropy_cir.sites.compare.checks import Confirmation, InputChecks, Stretch
from dendropy_cir.sites.compare.heterotachy import HeterotachyTest
from dendropy_cir.sites.compare.result import Comparison
from dendropy_cir.sites.compare.verdict import Verdict

_TEST_FIELDS = (
    *("statistic", "p_value", "significant", "weak", "rate_contrast", "null", "alternative"),
    *("converged", "mechanism", "jump_p_value", "drift_p_value"),
    *("bootstrap_p_value", "bootstrap_statistics"),
)


def comparison_record(result: Comparison) -> dict[str, Any]:
    """A comparison as a record for JSON."""
    return {
        "verdict": result._verdict().text,
        "conclusion": result.conclusion,
        "borderline": result.borderline,
        "tree_found_under": result.tree_found_under,
        "checks": result.checks and _checks_record(result.checks),
        "heterotachy": result.heterotachy and _test_record(result.heterotachy),
        "candidates": list(map(vars, result.candidates)),
        "fits": [fit_record(fit) for fit in result.fits],
    }


def _test_record(test: HeterotachyTest) -> dict[str, Any]:
    interval = test.rate_contrast_interval
    return {name: getattr(test, name) for name in _TEST_FIELDS} | {
        "rate_contrast_interval": interval and vars(interval),
        "superseded": dict(test.superseded),
        "fit": test.fit and fit_record(test.fit),
        "null_fit": test.null_fit and fit_record(test.null_fit),
        "jump_fits": [fit_record(fit) for fit in test.jump_fits],
    }


def _checks_record(checks: InputChecks) -> dict[str, Any]:
    return vars(checks) | {
        "masked": [stretch._asdict() for stretch in checks.masked],
        "composition": dict(checks.composition),
        "confirmation": checks.confirmation and vars(checks.confirmation),
    }


def comparison_from(record: dict[str, Any]) -> Comparison:
    """Rebuild a comparison with its saved verdict, whatever this release would conclude."""
    saved, fits = record["heterotachy"], tuple(map(fit_from, record["fits"]))
    if not fits:
        raise ValueError("it has no fits")
    return Comparison(
        fits,
        None if saved is None else _test_from(saved),
        Verdict(str(record["conclusion"]), bool(record["borderline"]), str(record["verdict"])),
        tree_found_under=record["tree_found_under"] and str(record["tree_found_under"]),
        checks=record["checks"] and _checks_from(record["checks"]),
        candidates=candidates_from(record),
    )


def _test_from(saved: dict[str, Any]) -> HeterotachyTest:
    interval = saved["rate_contrast_interval"]
    return HeterotachyTest(
        null=str(saved["null"]),
        alternative=str(saved["alternative"]),
        statistic=float(saved["statistic"]),
        p_value=float(saved["p_value"]),
        converged=bool(saved["converged"]),
        bootstrap_statistics=np.array(saved["bootstrap_statistics"], dtype=float),
        jump_p_value=number_or_none(saved["jump_p_value"]),
        drift_p_value=number_or_none(saved["drift_p_value"]),
        fit=saved["fit"] and fit_from(saved["fit"]),
        null_fit=saved["null_fit"] and fit_from(saved["null_fit"]),
        jump_fits=tuple(map(fit_from, saved["jump_fits"])),
        rate_contrast=number_or_none(saved["rate_contrast"]),
        rate_contrast_interval=interval and interval_from(interval),
        weak=None if saved["weak"] is None else bool(saved["weak"]),
        superseded=dict(saved["superseded"]),
    )


def _checks_from(saved: dict[str, Any]) -> InputChecks:
    return InputChecks(
        taxa=tuple(map(str, saved["taxa"])),
        set_aside=tuple(map(str, saved["set_aside"])),
        masked=tuple(Stretch(**stretch) for stretch in saved["masked"]),
        n_resolved=int(saved["n_resolved"]),
        composition={str(name): number_or_none(p) for name, p in saved["composition"].items()},
        odd_clade=tuple(map(str, saved["odd_clade"])),
        confirmation=saved["confirmation"] and Confirmation(**saved["confirmation"]),
        unmended=tuple(map(str, saved["unmended"])),
    )
