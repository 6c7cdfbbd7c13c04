"""``+BURST``: its matrix, its limit, and its place in the analyses."""

import numpy as np
import pytest
from scipy import linalg

import dendropy_cir as dc
from tests.support.twins import GTR, random_tree


@pytest.mark.parametrize("matrix", [GTR, "LG"])
def test_the_matrix_is_the_square_root_formula_at_one_substitution_per_unit(matrix):
    plain = dc.Model.parse(matrix).substitution
    identity = np.eye(plain.n_states)
    expected = identity - linalg.sqrtm(identity - 2 * 0.7 * plain.rate_matrix()).real
    expected /= -plain.frequencies @ expected.diagonal()
    found = dc.Model.parse(matrix + "+BURST{0.7}").substitution.rate_matrix()
    np.testing.assert_allclose(found, expected, atol=1e-10)
    none = dc.Model.parse(matrix + "+BURST{0}").substitution.rate_matrix()
    np.testing.assert_allclose(none, plain.rate_matrix(), atol=1e-12)


def test_very_fast_drift_is_a_matrix_with_bursts():
    drifting = dc.transition_matrix(GTR + "+CIR{0.001,2000}", 0.5)
    rates = linalg.logm(drifting).real
    rates /= -np.array([0.3, 0.2, 0.15, 0.35]) @ rates.diagonal()
    bursts = dc.Model.parse(GTR + "+BURST{1}").substitution.rate_matrix()
    np.testing.assert_allclose(rates, bursts, atol=2e-3)


@pytest.mark.parametrize("text", ["LG+BURST+G4", "HKY{2}+F+BURST{0.5}", "LG+C10+BURST{2}+R2+CIR"])
def test_the_string_reads_back(text):
    model = dc.Model.parse(text)
    assert "+BURST" in str(model) and dc.Model.parse(str(model)) == model


@pytest.mark.slow
def test_its_size_is_recovered_and_every_analysis_takes_it():
    tree = random_tree(7, seed=1, mean_length=0.3)
    chars = dc.simulate(tree, "LG+BURST{0.7}", 2500, rng=1)
    fit, plain = (dc.fit(tree, chars, model) for model in ("LG+BURST", "LG"))
    assert 0.45 < fit.model.parameters["burst"] < 1.1 and fit.n_parameters == plain.n_parameters + 1
    assert fit.log_likelihood > plain.log_likelihood + 20
    found = dc.search(None, chars, "LG+BURST", rng=1)
    assert found.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)
    ranking = dc.rank_trees([tree, random_tree(7, seed=2)], chars, "LG+BURST", n_replicates=100)
    assert ranking.fits[0][0].log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)
    exact = dc.score(fit.tree, chars, "LG+BURST{2}+CIR{1,1}")
    sampled = dc.score(fit.tree, chars, exact.model, method="monte-carlo", n_samples=256, rng=1)
    assert sampled.log_likelihood == pytest.approx(exact.log_likelihood, abs=5 * sampled.error)


def test_a_free_matrix_goes_without():
    tree = random_tree(5, seed=1)
    chars = dc.simulate(tree, GTR, 300, rng=1)
    fit, plain = (dc.fit(tree, chars, model) for model in ("GTR+BURST", "GTR"))
    assert fit.n_parameters == plain.n_parameters and "held at 0" in str(fit)
    assert "BURST" not in dc.compare(tree, chars, ["GTR+R2+CIR"]).heterotachy.fit.name


@pytest.mark.slow
def test_a_wrong_matrix_passes_for_drift_only_without_bursts():
    tree, tested = random_tree(12, seed=1, mean_length=0.2), "+R2{0.5,0.5,0.5,1.5}+CIR"
    chars = dc.simulate(tree, "LG+BURST{3}+G4{1}", 400, rng=1)
    without, usual = (dc.compare(tree, chars, [m + tested]) for m in ("LG+BURST{0}", "LG"))
    assert without.heterotachy.significant and usual.conclusion == "no evidence"
