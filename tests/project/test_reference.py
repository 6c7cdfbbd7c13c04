"""Reference values and real data, where they are present."""

import json

import pytest

import dendropy_cir as dc
from tests.support.outside import SHARED, shared

FILES = [SHARED / "reference" / name for name in ("cases.json", "classes.json")]
CASES = [case for path in FILES if path.exists() for case in json.loads(path.read_text())] or [None]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case and f"{case['tree']} {case['model']}")
def test_reference_case(case):
    folder = shared("reference/cases.json").parent
    tree, chars = (
        dc.read_trees(folder / case["tree"])[0],
        dc.read_alignment(folder / case["alignment"]),
    )
    result = dc.score(tree, chars, case["model"])
    assert result.log_likelihood == pytest.approx(
        case["log_likelihood"], abs=case["tolerance"], rel=0
    )


@pytest.mark.parametrize(
    ("name", "model", "least"),
    [
        ("primates", "GTR+F+CIR", -5723.1),
        ("pythonidae", "GTR+F+CIR", -21913.1),
        ("actinopterygii", "GTR+F+CIR", -130417.5),
        ("avian-ovomucoids", "LG+CIR", -3106.3),
    ],
)
def test_cir_fits_of_real_data(name, model, least):
    tree = dc.read_trees(shared(f"data/{name}.nwk"))[0]
    result = dc.fit(tree, dc.read_alignment(shared(f"data/{name}.nex")), model)
    assert result.converged
    assert result.log_likelihood >= least
