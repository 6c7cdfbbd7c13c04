"""The published amino-acid matrices, and both orders of GTR20's values."""

import os
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.models.substitution.published import MATRICES
from tests.models.proteins import proteins, run_iqtree, site_values
from tests.project.test_saved import reopened

# The log-likelihoods that IQ-TREE 2.0.7 gives to `proteins()`.
IN_IQTREE = {
    "LG": -1570.4432,
    "WAG": -1526.7615,
    "JTT": -1551.5068,
    "JTTDCMut": -1550.984,
    "DCMut": -1587.7327,
    "Dayhoff": -1588.3099,
    "VT": -1513.4994,
    "PMB": -1493.3133,
    "Blosum62": -1504.6163,
    "Q.pfam": -1566.0739,
    "Q.plant": -1627.8048,
    "Q.insect": -1580.3901,
    "Q.mammal": -1585.8278,
    "Q.bird": -1610.6819,
    "Q.yeast": -1603.6241,
    "mtREV": -1634.937,
    "mtMAM": -1757.0063,
    "mtART": -1718.993,
    "mtZOA": -1663.0251,
    "mtMet": -1641.0154,
    "mtVer": -1683.9433,
    "mtInv": -1634.1243,
    "cpREV": -1560.3839,
    "rtREV": -1548.2899,
    "HIVb": -1616.5504,
    "HIVw": -1644.9076,
    "FLU": -1603.9448,
    "FLAVI": -1666.7954,
}
TABLE = " ".join(map(str, [*range(1, 191), *[0.05] * 20]))


def listed(values):
    return "{" + ",".join(map(str, values)) + "}"


@pytest.mark.parametrize("name", IN_IQTREE)
def test_each_matrix_gives_the_recorded_likelihood(name):
    model = dc.Model.parse(name.swapcase())
    assert str(model) == name
    found = dc.score(*proteins(), model).log_likelihood
    assert found == pytest.approx(IN_IQTREE[name], abs=2e-4)


@pytest.mark.parametrize("name", MATRICES)
def test_each_matrix_matches_iqtree_at_every_site(name, tmp_path):
    np.testing.assert_allclose(site_values(name), run_iqtree(tmp_path, name)[1], atol=1e-4)


def test_gtr20_is_the_lower_triangle_with_189_values_and_the_upper_with_190():
    matrix = dc.LG().exchangeabilities / dc.LG().exchangeabilities[-1, -2]
    lower, upper = matrix[np.tril_indices(20, -1)], matrix[np.triu_indices(20, 1)]
    for text in ("GTR20" + listed(lower[:-1]), "GTR20" + listed(upper), "PROTGTR" + listed(upper)):
        model = dc.Model.parse(text)
        np.testing.assert_array_equal(model.substitution.exchangeabilities, matrix)
        assert str(model).count(",") == 189
        assert dc.Model.parse(str(model)) == model
    with pytest.raises(dc.InputError, match="PROTGTR takes 190 values, not 189"):
        dc.Model.parse("PROTGTR" + listed(upper[:-1]))


def test_an_open_value_of_gtr20_keeps_its_pair():
    model = dc.Model.parse("GTR20" + listed([1, 2, "?", *range(4, 190)]))
    assert [parameter.name for parameter in model.unknowns()] == ["RN"]
    assert dc.Model.parse(str(model)) == model


def test_iqtree_reads_189_values_alike(tmp_path):
    values = np.random.default_rng(1).uniform(0.1, 5, 189).round(2).tolist()
    # Later releases rewrite 189 values into this form, the only one that 2.0.7 takes.
    spaced = " ".join(map(str, [*values, 1, *[0.05] * 20]))
    theirs = run_iqtree(tmp_path, f"GTR20{{{spaced}}}+FQ")[1]
    np.testing.assert_allclose(site_values(f"GTR20{listed(values)}+FQ"), theirs, atol=1e-4)


def test_a_file_wins_over_the_name_of_a_matrix_but_for_the_oldest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = dc.fit(*proteins(), "Q.pfam", branch_lengths="fixed")
    for name in ("Q.pfam", "LG", "TIM2"):
        (tmp_path / name).write_text(TABLE)
    assert dc.Model.parse("Q.pfam+G4").substitution.exchangeabilities[-1, -2] == 190
    assert dc.Model.parse("LG+G4").substitution == dc.LG()
    assert dc.Model.parse("TIM2").substitution.n_states == 4
    assert reopened(fit, tmp_path).model == fit.model


@pytest.mark.parametrize("matrix", ["mtZOA", "LG", "own.dat"])
@pytest.mark.parametrize(
    "rest",
    [
        "+G4{1}+ASC",
        "+FQ+I{0.1}",
        "+C10+CIR{1,2}",
        "+C10" + listed([0.5, *[0.05] * 10]) + "+F" + listed([0.04, 0.06] * 10) + "+G1",
    ],
    ids=["corrected", "equal", "profiles", "one more profile"],
)
def test_a_saved_model_comes_back(matrix, rest, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.dat").write_text(TABLE)
    model = dc.Model.parse(matrix + rest)
    fit = replace(dc.fit(*proteins(), "LG", branch_lengths="fixed"), model=model)
    (tmp_path / "own.dat").unlink()
    assert reopened(fit, tmp_path).model == model


def test_a_hash_follows_neither_a_changed_copy_nor_a_pickle():
    model = dc.LG()
    hash(model)
    assert hash(model.with_frequencies("equal")) == hash(dc.LG("equal")) != hash(model)
    check = (
        "import pickle, sys, dendropy_cir as dc;assert pickle.load(sys.stdin.buffer) in {dc.LG()}"
    )
    environment = os.environ | {"PYTHONHASHSEED": "12345"}
    command = [sys.executable, "-c", check]
    subprocess.run(command, input=pickle.dumps(model), env=environment, check=True)
