"""A comparison of models as a record for JSON."""

from typing import Any

from dendropy_cir.scoring.records import fit_record, rebuilt
from dendropy_cir.sites.compare.checks import InputChecks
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
    verdict = Verdict(str(record["conclusion"]), bool(record["borderline"]), str(record["verdict"]))
    comparison = rebuilt(Comparison, record, _stored_verdict=verdict)
    if not comparison.fits:
        raise ValueError("it has no fits")
    return comparison
