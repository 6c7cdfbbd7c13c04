"""A comparison of models as a record for JSON."""

from typing import Any

from dendropy_cir.scoring.records import fit_record, rebuilt
from dendropy_cir.sites.compare.checks import InputChecks
from dendropy_cir.sites.compare.heterotachy import HeterotachyTest
from dendropy_cir.sites.compare.result import Comparison
from dendropy_cir.sites.compare.verdict import Verdict

_TEST_FIELDS = (
    "statistic",
    "p_value",
    "significant",
    "weak",
    "rate_contrast",
    "null",
    "alternative",
    "converged",
    "mechanism",
    "jump_p_value",
    "drift_p_value",
    "bootstrap_p_value",
    "bootstrap_statistics",
)


def comparison_record(result: Comparison) -> dict[str, Any]:
    """A comparison as a record for JSON."""
    return {
        "verdict": result._verdict().text,
        "conclusion": result.conclusion,
        "borderline": result.borderline,
        "tree_found_under": result.tree_found_under,
        "checks": _checks_record(result.checks) if result.checks else None,
        "heterotachy": _test_record(result.heterotachy) if result.heterotachy else None,
        "candidates": [vars(candidate) for candidate in result.candidates],
        "fits": [fit_record(fit) for fit in result.fits],
    }


def _test_record(test: HeterotachyTest) -> dict[str, Any]:
    interval = test.rate_contrast_interval
    return {name: getattr(test, name) for name in _TEST_FIELDS} | {
        "rate_contrast_interval": vars(interval) if interval else None,
        "superseded": dict(test.superseded),
        "fit": fit_record(test.fit) if test.fit else None,
        "null_fit": fit_record(test.null_fit) if test.null_fit else None,
        "jump_fits": [fit_record(fit) for fit in test.jump_fits],
    }


def _checks_record(checks: InputChecks) -> dict[str, Any]:
    return vars(checks) | {
        "masked": [stretch._asdict() for stretch in checks.masked],
        "composition": dict(checks.composition),
        "confirmation": vars(checks.confirmation) if checks.confirmation else None,
    }


def comparison_from(record: dict[str, Any]) -> Comparison:
    """Rebuild a comparison with its saved verdict, whatever this release would conclude."""
    verdict = Verdict(
        conclusion=str(record["conclusion"]),
        borderline=bool(record["borderline"]),
        text=str(record["verdict"]),
    )
    comparison = rebuilt(Comparison, record, _stored_verdict=verdict)
    if not comparison.fits:
        raise ValueError("it has no fits")
    return comparison
