"""Maximum likelihood: what it finds, and what it says."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

import dendropy_cir as dc
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.likelihood import partition
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.scoring.fit.estimate import estimate_of
from tests.support.twins import HKY, chars_of, every_pattern, example, prepare, random_tree, tree_of


def lengths_of(tree):
    return np.array([edge.length for edge in tree.postorder_edge_iter()][:-1])


@pytest.fixture(scope="module")
def data():
    tree = random_tree(10, seed=1, mean_length=0.2)
    return tree, dc.simulate(tree, HKY + "+CIR{0.4,0.6}", 600, rng=2)


@pytest.mark.parametrize(
    ("truth", "template"),
    [
        (HKY + "+CIR{0.5,0.8}", "HKY+FO+CIR"),
        ("GTR{1.5,4,0.7,1.2,6}+FQ+I{0.2}+GC{1.5}", "GTR+FQ+I+GC"),
        ("K80{3}+COV{0.7,0.3}", "K80+COV"),
        ("K80{3}+GAL4{0.6,0.5}", "K80+GAL4"),
        ("JC+R2{0.7,0.4,0.3,2.4}", "JC+R2"),
        ("JC+R2{0.6,0.2,0.4,2.2}+CIR{1,0.8}", "JC+R2+CIR{1,?}"),
        ("K80{3}+CIR{0.5,0}+JUMP{0.7}", "K80+GC+JUMP"),
    ],
)
def test_known_values_come_back_from_exact_pattern_frequencies(truth, template):
    tree = tree_of("((a:0.2,b:0.4):0.3,(c:0.1,d:0.5):0.2,e:0.3);")
    chars = chars_of(every_pattern(tree))
    counts = 1e7 * np.exp(dc.score(tree, chars, truth, tolerance=1e-8).site_log_likelihoods)
    flat = prepare(tree_of("((a,b),(c,d),e);"), chars, branch_lengths="free")
    assert (flat.partitions[0].patterns.site_patterns == np.arange(len(counts))).all()
    problem = Problem(flat.tree, replace(flat.partitions[0].patterns, counts=counts))
    result = estimate_of(Fitter(problem, FitOptions()), dc.Model.parse(template))
    assert result.converged
    assert result.model.parameters == pytest.approx(dc.Model.parse(truth).parameters, rel=5e-3)
    np.testing.assert_allclose(result._lengths[:-1], lengths_of(tree), rtol=5e-3)


@pytest.mark.parametrize("mode", ["free", "scaled", "fixed"])
def test_the_reported_value_is_the_score_of_what_is_returned(data, mode):
    result = dc.fit(*data, "HKY+CIR", branch_lengths=mode)
    again = dc.score(result.tree, data[1], str(result.model), tolerance=1e-7)
    assert result.converged
    assert result.log_likelihood == pytest.approx(again.log_likelihood, abs=1e-3)
    assert result.n_parameters == 6 + {"free": 17, "scaled": 1, "fixed": 0}[mode]
    assert result.tree_length == pytest.approx(result.tree.length())
    longest = max(result.tree.phylogenetic_distance_matrix().distances())
    assert result.tree_depth == pytest.approx(longest / 2)
    if mode != "free":
        np.testing.assert_allclose(
            lengths_of(result.tree), lengths_of(data[0]) * (result.scale or 1)
        )


def test_a_derivative_free_search_finds_the_same_maximum(data):
    likelihood = dc.TreeLikelihood(*data)

    def loss(logs):
        return -likelihood.score(dc.Model(dc.K80(4), dc.CIR(*np.exp(logs)))).log_likelihood

    theirs = optimize.minimize(loss, [0, 0], method="Powell")
    ours = dc.fit(*data, "K80{4}+CIR", branch_lengths="fixed")
    assert ours.log_likelihood == pytest.approx(-theirs.fun, abs=1e-3)
    assert ours.model.substitution.kappa == 4
    alpha, b = ours.model.rates.alpha, ours.model.rates.b
    assert ours.derived == pytest.approx(
        {
            "sigma2": 2 * b / alpha,
            "half_life": math.log(2) / b,
            "index_of_dispersion": 1 + 2 / (alpha * b),
        }
    )


@pytest.mark.parametrize("factor", [None, 0, 1e-6, 1e7])
def test_missing_zero_or_dated_lengths_lead_to_the_same_fit(data, factor):
    tree = data[0].clone(1)
    for edge in tree.postorder_edge_iter():
        edge.length = None if factor is None else (edge.length or 0) * factor
    for mode in ("free", "scaled") if factor else ("free",):
        expected = dc.fit(*data, "HKY+G4", branch_lengths=mode).log_likelihood
        result = dc.fit(tree, data[1], "HKY+G4", branch_lengths=mode)
        assert result.log_likelihood == pytest.approx(expected, abs=1e-3)


def test_a_root_and_a_unifurcation_keep_their_shares_and_count_once():
    tree = tree_of("[&R] (((a:0.1):0.3,b:0.2):0.1,(c:0.1,d:0.2):0.3):0.5;")
    result = dc.fit(tree, dc.simulate(tree, "JC", 300, rng=1), "JC")
    a, above_a, _, left, _, _, right = lengths_of(result.tree)
    assert (above_a / a, right / left) == pytest.approx((3, 3))
    assert result.n_parameters == 5


def test_two_sequences_give_the_jukes_cantor_distance():
    result = dc.fit(tree_of("(a,b);"), chars_of({"a": "A" * 100, "b": "A" * 80 + "C" * 20}), "JC")
    assert result.tree.length() == pytest.approx(-0.75 * math.log(1 - 4 / 3 * 0.2), rel=1e-3)


def test_a_negative_length_is_repaired_with_a_warning():
    chars = chars_of({"a": "AACGTT", "b": "AACGTC", "c": "GACGTT"})
    with pytest.warns(dc.InputWarning, match="negative"):
        result = dc.fit(tree_of("(a:-0.1,b:0.1,c:0.1);"), chars, "JC")
    assert lengths_of(result.tree).min() >= 0


@pytest.mark.slow
def test_a_ladder_of_5000_leaves_is_fitted_and_saved(tmp_path):
    newick = "(" * 4999 + "t0:0.02" + "".join(f",t{i}:0.02):0.01" for i in range(1, 5000))
    tree = tree_of(newick + ";")
    result = dc.fit(tree, dc.simulate(tree, "JC", 20, rng=1), "JC", branch_lengths="scaled")
    assert result.scale == pytest.approx(1, abs=0.06)
    dc.save_result(result, tmp_path / "ladder.json")
    assert dc.load_result(tmp_path / "ladder.json").tree_length == result.tree_length


NESTED = [
    ("", "+G4"), ("", "+GC"), ("", "+I"), ("", "+COV"), ("+GC", "+CIR"), ("+G4", "+GAL4"),
    ("+G4", "+R4"), ("+G4", "+COV+G4"), ("+G4", "+I+G4"), ("+I", "+I+G4"), ("+CIR", "+I+CIR"),
    ("+I+GC", "+I+CIR"), ("+R2", "+R3"), ("+R3", "+R4"), ("+COV", "+COV+G4"),
    ("+GC", "+R3+GC"), ("+R3+GC", "+R3+CIR"), ("+CIR", "+R3+CIR"), ("+CIR", "+CIR+JUMP"),
    ("+GC+JUMP", "+CIR+JUMP"), ("+R3+CIR", "+R3+CIR+JUMP"), ("+R3+GC", "+R4+GC"),
]  # fmt: skip


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*bound:dendropy_cir.AccuracyWarning")
@pytest.mark.parametrize("truth", ["", "+I{0.4}", "+GC{0.5}"])
def test_no_model_scores_below_one_nested_in_it(truth):
    tree = random_tree(7, seed=3, mean_length=0.15)
    chars = dc.simulate(tree, "K80{3}" + truth, 300, rng=4)
    rates = {suffix for pair in NESTED for suffix in pair}
    found = {suffix: dc.fit(tree, chars, "K80" + suffix).log_likelihood for suffix in rates}
    assert [pair for pair in NESTED if found[pair[1]] < found[pair[0]] - 1e-3] == []


def test_b_reaches_zero_exactly_and_says_so():
    tree = random_tree(12, seed=5)
    result = dc.fit(tree, dc.simulate(tree, "JC+I{0.5}", 500, rng=6), "JC+CIR", intervals=True)
    assert result.model.rates.b == result.intervals["b"].lower == 0
    assert result.at_bounds == ("b",)
    assert result.derived["half_life"] == math.inf
    assert "cannot determine whether b is above 0" in " ".join(result.notes)


def test_without_rate_variation_b_is_undetermined():
    tree = tree_of("(a:0.1,b:0.1,c:0.1);")
    chars = chars_of({"a": "CAA" * 20, "b": "ACA" * 20, "c": "AAC" * 20})
    with pytest.warns(dc.AccuracyWarning, match="alpha ended on its upper bound"):
        result = dc.fit(tree, chars, "JC+CIR", branch_lengths="fixed", intervals=True)
    assert "cannot determine b" in " ".join(result.notes)
    assert (result.intervals["b"].lower, result.intervals["b"].upper) == (0, math.inf)


def test_interval_ends_are_where_a_refit_loses_1_92():
    tree, chars = example()
    result = dc.fit(tree, chars, "HKY+CIR", intervals=True)
    for name, spelling in (("alpha", "{%r,?}"), ("b", "{?,%r}")):
        interval = result.intervals[name]
        assert interval.lower < 0.5 < interval.upper  # the truth
        for end in (interval.lower, interval.upper):
            refit = dc.fit(tree, chars, "HKY+CIR" + spelling % end)
            assert result.log_likelihood - refit.log_likelihood == pytest.approx(1.9207, abs=0.02)


def test_running_out_of_iterations_is_reported(data):
    with pytest.warns(dc.AccuracyWarning, match="did not converge"):
        assert not dc.fit(*data, "GTR+CIR", max_iterations=2).converged


def test_the_same_result_every_time_and_on_any_number_of_threads(data, monkeypatch):
    monkeypatch.setattr(partition, "BATCH_PATTERNS", 100)
    first, second = (dc.fit(*data, "HKY+CIR", threads=threads) for threads in (1, 2))
    assert (first.model, first.log_likelihood) == (second.model, second.log_likelihood)


def test_progress_goes_to_standard_error_on_request(data, capsys):
    dc.fit(*data, "JC")
    assert capsys.readouterr() == ("", "")
    dc.fit(*data, "JC", progress=True)
    captured = capsys.readouterr()
    assert (captured.out, "fitting one rate: lnL" in captured.err) == ("", True)


@pytest.mark.parametrize(
    ("newick", "rows", "mode", "message"),
    [
        ("(a,b);", "AC", "scaled", "lacks branch lengths"),
        ("(a,b);", "AC", "fixed", "no branch lengths"),
        ("(a:0,b:0);", "AC", "scaled", "site 1.*free"),
        ("(a:1,b:1);", "--", "free", "nothing to fit"),
        ("(a:1,b:1);", "AC", "loose", "free, scaled, fixed"),
    ],
)
def test_refusals(newick, rows, mode, message):
    with pytest.raises(dc.InputError, match=message):
        dc.fit(
            tree_of(newick),
            chars_of(dict(zip("ab", rows, strict=True))),
            "JC+G4",
            branch_lengths=mode,
        )
