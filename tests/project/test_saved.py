"""Saved fits and comparisons open again, whole."""

import json
from pathlib import Path

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.saved import result_text
from tests.support.twins import chars_of, tree_of

STORED = Path(__file__).parents[1] / "stored"
ROWS = {"=a b": "AACCGGTTAC", "ü'": "AACCGATTAT", "c_1": "AATCGGTCGC", "d": "GATCGGTCGA"}
NEWICK = "[&R] (('=a b':0.1,'ü''':0.2)95:0.1,(c_1:0.3,d:0.1)clade:0.2);"


def reopened(result, folder):
    dc.save_result(result, folder / "result.json")
    return dc.load_result(folder / "result.json")


@pytest.mark.filterwarnings("ignore::dendropy_cir.AccuracyWarning")
@pytest.mark.parametrize(
    "model",
    ["JC", "TN93+FO+I+CIR", "K80+R2", "JC+COV+G2", "JC+GAL3", "JC+R2+CIR+JUMP", "HKY+BURST"],
)
def test_a_fit_comes_back_whole(model, tmp_path):
    chars = chars_of(ROWS)
    fit = dc.fit(tree_of(NEWICK), chars, model, intervals=True)
    again = reopened(fit, tmp_path)
    assert (again.model, again.intervals, str(again)) == (fit.model, fit.intervals, str(fit))
    assert result_text(again) == result_text(fit)
    assert again.tree.is_rooted
    assert [node.label for node in again.tree.postorder_internal_node_iter()][:2] == ["95", "clade"]
    rescored = dc.score(again.tree, chars, again.model)
    np.testing.assert_allclose(rescored.site_log_likelihoods, again.site_log_likelihoods, atol=1e-3)


def test_a_search_keeps_its_clades(tmp_path):
    found = dc.search(tree_of("(('=a b',d),c_1,'ü''');"), chars_of(ROWS), "JC", rng=1)
    again = reopened(found, tmp_path)
    assert found.gained and (again.gained, again.lost) == (found.gained, found.lost)
    assert (type(again), again.gain, str(again)) == (dc.Search, found.gain, str(found))


def test_a_model_file_may_be_gone(tmp_path):
    rng, path = np.random.default_rng(1), tmp_path / "own.dat"
    path.write_text(" ".join(map(str, [*rng.uniform(0.1, 2, 190), *rng.dirichlet([9] * 20)])))
    tree = tree_of("(a:0.3,b:0.2,c:0.4);")
    chars = dc.simulate(tree, "LG+G4{1}", 100, rng=1)
    fit = dc.fit(tree, chars, f"{path}+G4{{1}}")
    path.unlink()
    again = reopened(fit, tmp_path)
    assert dc.score(again.tree, chars, again.model).log_likelihood == pytest.approx(
        fit.log_likelihood, abs=1e-9
    )


def contains(new, old):
    """Whether each old value is still there, in its field or among those that were superseded."""
    if isinstance(old, dict):
        new = new | new.get("superseded", {})
        return all(
            key in ("written_by", "format_version") or contains(new.get(key), old[key])
            for key in old
        )
    if isinstance(old, list):
        return len(new) == len(old) and all(map(contains, new, old))
    return new == (pytest.approx(old, rel=1e-12) if isinstance(old, float) else old)


@pytest.mark.parametrize(
    "name",
    [
        *("search-2.json", "gene-rates-3.json", "gene-rates-5.json", "gene-test-5.json"),
        *(
            f"{kind}-{n}.json"
            for kind in ("site-rates", "ancestors", "support", "ranking")
            for n in (4, 5)
        ),
        "gene-comparison-4.json",
        *(f"{kind}-{n}.json" for kind in ("fit", "comparison") for n in (1, 2, 3, 4, 5)),
    ],
)
def test_files_of_every_released_format_still_open(name):
    stored = json.loads((STORED / name).read_text())
    assert contains(json.loads(result_text(dc.load_result(STORED / name))), stored)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 99', "version 99.*upgrade"),
        ('"format": "dendropy-cir"', '"format": "other"', "not a result saved"),
        ('"log_likelihood"', '"lnL"', "damaged: 'log_likelihood' is missing"),
        ('"n_parameters": ', '"n_parameters": "x", "y": ', "damaged: n_parameters"),
        ('"site_log_likelihoods": ', '"site_log_likelihoods": 1, "y": ', "damaged: site_log"),
        ('"error": ', f'"error": {10**400}, "y": ', "damaged"),
        ('"kind"', "", "not a JSON result"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(old, new, message, tmp_path):
    (tmp_path / "x").write_text((STORED / "fit-1.json").read_text().replace(old, new))
    with pytest.raises(dc.InputError, match=message):
        dc.load_result(tmp_path / "x")


def test_only_force_replaces_a_file(tmp_path):
    fit, path = dc.load_result(STORED / "fit-1.json"), tmp_path / "x"
    path.write_text("mine")
    with pytest.raises(dc.InputError, match="already exists"):
        dc.save_result(fit, path)
    assert path.read_text() == "mine"
    dc.save_result(fit, path, force=True)
    assert dc.load_result(path).model == fit.model


@pytest.mark.parametrize("version", [2, 3])
def test_an_older_comparison_has_its_verdicts_statistic_and_p_value(version, tmp_path):
    path = STORED / f"comparison-{version}.json"
    stored, old = json.loads(path.read_text()), dc.load_result(path)
    was = stored["heterotachy"]
    for each in (old, reopened(old, tmp_path)):
        test = each.heterotachy
        assert (test.statistic, test.p_value) == (
            was["free_rates_statistic"],
            was["guarded_p_value"],
        )
        assert (test.null, test.alternative) == (was["null_fit"]["name"], was["fit"]["name"])
        assert test.superseded["p_value"] == was["p_value"] and each.verdict == stored["verdict"]


def test_a_comparison_of_format_2_keeps_its_verdict_by_the_correlation(tmp_path):
    stored = json.loads((STORED / "comparison-2.json").read_text())
    stored["heterotachy"] |= {"free_rates_p_value": 1e-9, "guarded_p_value": 1e-9, "weak": False}
    (tmp_path / "old.json").write_text(json.dumps(stored | {"verdict": "Site rates may change."}))
    old = dc.load_result(tmp_path / "old.json")
    for each in (old, reopened(old, tmp_path)):
        assert (each.verdict, each.conclusion) == ("Site rates may change.", "change")
        assert (each.heterotachy.weak, each.heterotachy.rate_contrast_interval) == (False, None)


def test_a_comparison_of_format_1_keeps_its_verdict_and_can_be_shown_and_saved_again(tmp_path):
    stored, old = (
        json.loads((STORED / "comparison-1.json").read_text()),
        dc.load_result(STORED / "comparison-1.json"),
    )
    for each in (old, reopened(old, tmp_path)):
        assert each.verdict == stored["verdict"] and each.fits[-1].name in str(each)
        assert each.heterotachy.p_value == stored["heterotachy"]["guarded_p_value"]
        assert (each.heterotachy.fit, each.heterotachy.weak) == (None, None)
