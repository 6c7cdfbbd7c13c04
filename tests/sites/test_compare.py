"""The comparison of models, and the test of heterotachy."""

import math
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import dendropy_cir as dc
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.scoring.inputs import Inputs
from dendropy_cir.sites.compare import bootstrap, heterotachy
from tests.support.twins import HKY, chars_of, random_tree

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def changing(drifting):
    return dc.compare(*drifting, "HKY")


def test_the_default_models_are_fitted_as_fit_does_and_counted(drifting, changing):
    assert [fit.name for fit in changing.fits] == ["HKY+F", "HKY+F+G4", "HKY+F+GC", "HKY+F+CIR"]
    n_branches = 2 * 12 - 3
    for fit, n_rate_values in zip(changing.fits, (0, 1, 1, 2), strict=True):
        k = n_branches + 1 + 3 + n_rate_values
        assert fit.log_likelihood == dc.fit(*drifting, fit.name).log_likelihood
        assert fit.n_parameters == k
        assert fit.aic == pytest.approx(2 * k - 2 * fit.log_likelihood)
        assert fit.aicc - fit.aic == pytest.approx(2 * k * (k + 1) / (600 - k - 1))
        assert fit.bic == pytest.approx(k * math.log(600) - 2 * fit.log_likelihood)


def test_given_classes_are_tested_with_the_plain_boundary_mixture(drifting):
    result = dc.compare(*drifting, ["JC+R2{0.5,0.5,0.5,1.5}+CIR"], branch_lengths="scaled")
    test, (null, alternative) = result.heterotachy, result.fits
    assert test.statistic == pytest.approx(2 * (alternative.log_likelihood - null.log_likelihood))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-9, abs=0)


def test_the_table_and_the_verdict_are_shown(changing):
    test = changing.heterotachy
    assert test.significant and changing.verdict.startswith("Site rates change")
    assert "+G4 alone is no evidence" in " ".join(str(changing).split())
    assert "<td" in changing._repr_html_() and "HKY+F+CIR" in changing._repr_html_()


def test_with_b_at_zero_half_the_statistics_are_zero_and_few_are_large():
    tree, statistics = random_tree(6, seed=1, mean_length=0.2), []
    for seed in range(40):
        inputs = Inputs(dc.simulate(tree, "JC+GC{0.5}", 300, rng=seed))
        fitter = Fitter(inputs.problem(tree, "scaled"), FitOptions("scaled"))
        statistics.append(heterotachy.lasting_statistic(fitter, dc.Model.parse("JC+CIR")))
    assert 12 <= statistics.count(0) <= 28
    assert heterotachy.boundary_p_value(0) == 1
    assert sum(heterotachy.boundary_p_value(each) <= 0.05 for each in statistics) <= 5


def test_the_verdict_rests_on_lasting_classes(drifting, changing):
    test = changing.heterotachy
    assert (test.null_fit.name, test.fit.name) == ("HKY+F+BURST+R3+GC", "HKY+F+BURST+R3+CIR")
    gain = test.fit.log_likelihood - test.null_fit.log_likelihood
    assert (test.null, test.alternative) == (test.null_fit.name, test.fit.name)
    assert test.statistic == pytest.approx(2 * gain)
    expected = stats.chi2.sf(2 * gain, [1, 2]).sum() / 4
    assert test.p_value == pytest.approx(expected, rel=1e-9, abs=0)
    assert test.fit.n_parameters == changing.fits[-1].n_parameters + 5
    rescored = dc.score(test.fit.tree, drifting[1], str(test.fit.model))
    assert rescored.log_likelihood == pytest.approx(test.fit.log_likelihood, abs=2e-3)
    assert f"by about {100 * test.rate_contrast:.0f}% between the two halves" in changing.verdict
    assert test.rate_contrast == test.fit.rate_contrast and test.null_fit.rate_contrast == 0
    assert str(changing).count("p =") == 1
    assert (changing.conclusion, changing.borderline) == ("change", False)
    assert (test.weak, test.mechanism) == (False, None) and test.null_fit.name in str(changing)


def plain_p_value(comparison):
    """That of +CIR against +GC, without lasting classes."""
    null, alternative = comparison.fits
    return heterotachy.boundary_p_value(2 * (alternative.log_likelihood - null.log_likelihood))


def test_lasting_rates_do_not_hide_drift():
    tree = random_tree(20, seed=2, mean_length=0.1)
    chars = dc.simulate(tree, "JC+I{0.4}+CIR{1,0.7}", 1600, rng=1)
    result = dc.compare(tree, chars, ["JC+CIR"], branch_lengths="scaled")
    assert plain_p_value(result) > 0.05 and result.conclusion == "change"


def test_the_users_own_classes_are_tested_and_jumps_told_from_drift():
    tree = random_tree(20, seed=2, mean_length=0.2)
    chars = dc.simulate(tree, "JC+GC{0.1}+JUMP{1}", 1000, rng=1)
    result = dc.compare(tree, chars, ["JC+R2+CIR+JUMP"], branch_lengths="fixed")
    test = result.heterotachy
    assert (test.fit.name, test.mechanism) == ("JC+R2+CIR", "jumps")
    assert "prefer jumps to drift" in result.verdict and len(test.jump_fits) == 2


def test_lasting_classes_stop_a_false_alarm_from_rates_that_are_not_gamma():
    tree = random_tree(20, seed=2, mean_length=0.1)
    chars = dc.simulate(tree, "JC+R2{0.9,0.5,0.1,5.5}", 1500, rng=1)
    result = dc.compare(tree, chars, ["JC+CIR"])
    assert plain_p_value(result) < 0.001 and result.conclusion == "no evidence"


def test_a_list_gets_its_null_and_a_list_without_cir_no_test(drifting):
    listed = dc.compare(*drifting, ["JC+G4", "JC+I{0.1}+CIR{0.5,?}"], branch_lengths="fixed")
    names = ["JC+G4", "JC+I{0.1}+GC{0.5}", "JC+I{0.1}+CIR{0.5,?}"]
    assert [fit.name for fit in listed.fits] == names
    untested = dc.compare(*drifting, ["JC", "JC+COV"], branch_lengths="fixed")
    assert untested.heterotachy is None and "not tested" in untested.verdict


def test_the_bootstrap_is_seeded_whatever_runs_it(drifting):
    options, models = {"rng": 5, "branch_lengths": "scaled"}, [HKY + "+R2{0.5,0.5,0.5,1.5}+CIR"]
    here = dc.compare(*drifting, models, bootstrap=19, **options).heterotachy
    with ThreadPoolExecutor(2) as pool:
        there = dc.compare(*drifting, models, bootstrap=5, executor=pool, **options).heterotachy
    assert here.bootstrap_statistics.tolist()[:5] == there.bootstrap_statistics.tolist()
    assert 0 < here.bootstrap_statistics.max() < 12 < here.statistic
    assert here.p_value == here.bootstrap_p_value == 1 / 20 and here.significant


def test_replicates_have_the_gaps_of_the_data(drifting, monkeypatch):
    rows = {taxon.label: str(sequence) for taxon, sequence in drifting[1].items()}
    rows = {label: "?" * 40 * n + row[40 * n :] for n, (label, row) in enumerate(rows.items())}
    seen = []

    def spy(fitter, model):
        (part,) = fitter.problem.partitions
        seen.append(part.missing[:, part.patterns.site_patterns])
        return 0.0

    monkeypatch.setattr(bootstrap, "lasting_statistic", spy)
    dc.compare(drifting[0], chars_of(rows), ["JC+CIR"], bootstrap=1, branch_lengths="fixed", rng=1)
    labels = [leaf.taxon.label for leaf in drifting[0].leaf_node_iter()]
    assert np.array_equal(seen[0], [[symbol == "?" for symbol in rows[name]] for name in labels])


def from_lower(lower):
    return {"rate_contrast_interval": dc.Interval(lower, 2.0, ()), "weak": lower < 0.2}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"p_value": 0.3}, "no evidence"),
        (from_lower(0.1), "is weak:.*wrong tree.*among genes.*frequencies.*search.*-p"),
        (from_lower(0.19), r"is weak \(borderline\):.*lower end is close to 0.2"),
        (from_lower(0.21), r"^Site rates change along the tree \(borderline\):"),
        ({"p_value": 0.06}, "no evidence.*at most.*close to 0.05"),
        (
            {"bootstrap_statistics": np.zeros(19), "p_value": 0.05},
            "^Site rates change along the tree:",
        ),
        ({"jump_p_value": 0.5, "drift_p_value": 0.01}, "prefer drift to jumps"),
        ({"jump_p_value": 0.5, "drift_p_value": 0.3}, "cannot tell drift from jumps"),
        ({"converged": False}, "caution"),
        ({"bootstrap_statistics": np.zeros(5)}, "at least 19 replicates"),
        ({"bootstrap_statistics": np.full(30, 1e6), "p_value": 1}, "no evidence.*bootstrap p = 1"),
    ],
)
def test_the_verdict_follows_the_evidence(changing, changes, words):
    changed = replace(changing, heterotachy=replace(changing.heterotachy, **changes))
    assert re.search(words, changed.verdict)


def test_a_covarion_that_wins_is_not_called_no_evidence(changing):
    test = replace(changing.heterotachy, p_value=1)
    model = dc.Model.parse("JC+COV{1,1}")
    winner = replace(changing.fits[0], name="JC+COV", model=model, log_likelihood=0)
    assert "BIC prefers JC+COV" in dc.Comparison((*changing.fits, winner), test).verdict
    still = replace(winner, model=dc.Model.parse("JC+GAL4{1,0}"))
    for fit in (still, replace(winner, at_bounds=("off",))):
        assert "no evidence" in dc.Comparison((*changing.fits, fit), test).verdict


def test_data_without_their_constant_sites_bring_a_warning(drifting):
    rows = {taxon.label: str(sequence) for taxon, sequence in drifting[1].items()}
    variable = [column for column in zip(*rows.values(), strict=True) if len(set(column)) > 1]
    chars = chars_of(dict(zip(rows, map("".join, zip(*variable, strict=True)), strict=True)))
    with pytest.warns(dc.InputWarning, match="No site is constant"):
        text = str(dc.compare(drifting[0], chars, ["HKY", "HKY+G4"]))
    assert text.count("No site is constant") == 1
    large = random_tree(60, seed=1, mean_length=0.3)  # where none are expected
    assert not dc.fit(large, dc.simulate(large, "JC", 100, rng=1), "JC").notes


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ([], {}, "empty"),
        (["JC", "LG"], {}, "LG is a protein model"),
        (["JC+G4"], {"bootstrap": 5}, "needs a .CIR"),
        ("JC", {"bootstrap": -1}, "bootstrap"),
        ("JC", {"executor": 2}, "concurrent.futures"),
    ],
)
def test_refusals(drifting, models, options, message):
    with pytest.raises(dc.InputError, match=message):
        dc.compare(*drifting, models, **options)


def test_protein_gets_the_same_words_as_dna(changing):
    protein = replace(
        changing.heterotachy.fit, model=dc.Model.parse("LG+R3{0.5,1,0.3,2,0.2,3}+CIR{1,1}")
    )
    changed = replace(changing, heterotachy=replace(changing.heterotachy, fit=protein))
    assert changed.verdict == changing.verdict


def test_a_gene_in_a_batch_has_the_verdict_that_it_has_alone(drifting, changing):
    (row,) = dc.compare_genes(drifting[0], {"gene": drifting[1]}, "HKY").rows
    assert (row.verdict, row.conclusion) == (changing.verdict, changing.conclusion)
    assert row.rate_contrast == changing.heterotachy.rate_contrast
