"""Commands on files in the manner of other programs, each with its known right outcome."""

import json
import re

import pytest

from tests.support.outside import SHARED
from tests.support.running import run

FOLDER = SHARED / "faults"
INDEX = FOLDER / "cases.json"
CASES = json.loads(INDEX.read_text("utf-8")) if INDEX.exists() else []
# A case describes its warning; these are the words that show it was given.
WARNINGS = {"constant sites": r"constant", "names t2": r"\bt2\b"}


@pytest.mark.skipif(not CASES, reason=f"{INDEX} is absent")
@pytest.mark.parametrize("case", CASES, ids=lambda case: " ".join(case["arguments"][2::2]))
def test_case(case, monkeypatch):
    monkeypatch.chdir(FOLDER)
    status, output, errors = run(*case["arguments"], "--json")
    assert status == 0, errors
    if "warning" in case:
        (pattern,) = (WARNINGS[start] for start in WARNINGS if case["warning"].startswith(start))
        assert re.search(f"warning: .*{pattern}", errors)
        return
    record = json.loads(output)
    (result,) = record.get("results", [record])
    tolerance = 0.05 if case["arguments"][0] == "fit" else 2e-3
    assert result["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=tolerance)
