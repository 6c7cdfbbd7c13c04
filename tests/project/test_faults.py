"""Commands on files in the manner of other programs, each with its known right outcome."""

import json
import re

import pytest

import dendropy_cir as dc
from tests.support.outside import SHARED, shared
from tests.support.running import as_json, refusal, run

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


TOOLS = FOLDER / "tools" / "cases.json"
TOOL_CASES = json.loads(TOOLS.read_text("utf-8")) if TOOLS.exists() else []


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments", ["-s constant.fasta -t polytomies.nwk", "-s shifted.fasta -t true.nwk"]
)
def test_imperfect_input_without_drift_shows_none(arguments, monkeypatch):
    monkeypatch.chdir(shared("faults/imperfect"))
    status, output, errors = run("compare", *arguments.split(), "--json")
    assert status == 0, errors
    assert json.loads(output)["conclusion"] == "no evidence"


def log_likelihoods(record):
    if "genes" in record:
        return [value for gene in record["genes"] for value in gene["log_likelihoods"].values()]
    return [record["log_likelihood"]]


@pytest.mark.slow
@pytest.mark.skipif(not TOOL_CASES, reason=f"{TOOLS} is absent")
@pytest.mark.parametrize("case", TOOL_CASES, ids=lambda case: case["what"].partition(";")[0])
def test_case_of_another_tool(case, monkeypatch, tmp_path):
    monkeypatch.chdir(TOOLS.parent)
    arguments = case["arguments"].split()
    if "refuses" in case:
        assert case["refuses"] in refusal(*arguments)
        return
    status, output, errors = run(*arguments, "--json")
    assert status == 0, errors
    record = json.loads(output)
    if "same_as" in case:
        expected = log_likelihoods(as_json(*case["same_as"].split()))
        assert log_likelihoods(record) == pytest.approx(expected, abs=1e-3)
    if "says" in case:
        assert re.search(f"warning: .*{re.escape(case['says'])}", errors)
    if "tree_length" in case:
        assert record["tree_length"] == pytest.approx(case["tree_length"], abs=2e-3)
    if "age" in case:
        *taxa, low, high = case["age"]
        (tmp_path / "dates.json").write_text(output)
        assert low < dc.load_result(tmp_path / "dates.json").tree.mrca(taxon_labels=taxa).age < high
