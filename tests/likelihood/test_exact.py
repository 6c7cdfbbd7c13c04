import decimal
import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

from dendropy_cir.common.errors import InputError
from dendropy_cir.data.encode import encode_tree, site_patterns
from dendropy_cir.data.read import load_alignment, read_trees
from dendropy_cir.likelihood.exact import expansion as exact
from dendropy_cir.likelihood.exact.expansion import MAX_TERMS, exact_cost, exact_log_likelihoods
from dendropy_cir.models.model import as_model
from tests.support.closed_forms import all_patterns, arrays_of, patterns_of, summed_log_likelihoods
from tests.support.outside import shared

HKY = "HKY{4}+F{0.1,0.2,0.3,0.4}"
GTR = "GTR{1.6,4,1.3,1.2,6,1}+F{0.24,0.28,0.26,0.22}"
COLUMNS = [[0, 0, 0, 0], [0, 1, 2, 3], [3, 1, 3, 1], [5, 1, 4, 3]]


def evaluate(newick, patterns, model, rate_scale=1.0):
    model = as_model(model)
    system = model.substitution.eigensystem()
    return exact_log_likelihoods(
        arrays_of(newick), patterns, system, model.rates.process, rate_scale
    )


def plainly(newick, patterns, model, rate_scale=1.0):
    model = as_model(model)
    return summed_log_likelihoods(
        arrays_of(newick), patterns, model.substitution, model.rates.process, rate_scale, digits=90
    )


def within_bounds(logs, errors, expected):
    return (np.abs(logs - expected) <= errors + np.spacing(np.abs(expected))).all()


@pytest.mark.parametrize(
    ("newick", "model"),
    [
        ("((a:0.3,b:0.1):0.2,c:0.5,d:0.05);", GTR + "+CIR{0.5,1}"),
        ("(a:0.3,b:0.1,c:0.5,d:0);", HKY + "+CIR{0.02,1000}"),
        ("((a:0.3,b:0.1):0.2,c:90);", "K80{3}+CIR{1000,1e-12}"),
        ("(((a:0.3):0.1,b:0.1):0.2);", HKY + "+GC{0.3}"),
        ("((a:1e-8,b:2e-9):1e-7,c:0.4,d:1e-6);", HKY + "+CIR{0.3,2}"),
        ("(a:1e-12,b:1e-11,c:1e-12);", GTR + "+GC{1000}"),
        ("(a:1e-7,b:1e-7,c:1e-6);", GTR + "+CIR{1e7,1e-12}"),
        ("(a:1e-4,b:1e-4,c:1e-3);", "GTR{1,0,0,1,0,1}+F{0.3,0.2,0.2,0.3}+CIR{0.5,1}"),
        ("(a:0.1,b:0.2,c:3);", "HKY{50}+F{0.0001,0.4999,0.0001,0.4999}+CIR{0.5,1}"),
    ],
)
def test_the_plain_sum_in_many_digits_lies_within_the_bound(newick, model):
    patterns = patterns_of([column[: len(arrays_of(newick).leaves)] for column in COLUMNS])
    logs, errors = evaluate(newick, patterns, model, 1.25)
    assert within_bounds(logs, errors, plainly(newick, patterns, model, 1.25))
    assert errors.max() < 1e-4


@pytest.mark.parametrize("length", [1e-2, 1e-4, 1e-6, 1e-9])
def test_without_more_digits_cancellation_is_detected(monkeypatch, length):
    newick, patterns = f"(a:{length},b:{length},c:{length},d:{length});", all_patterns(4)
    expected, tight = evaluate(newick, patterns, HKY + "+CIR{0.5,1}")
    monkeypatch.setattr(exact, "MAX_DECIMAL_TERMS", 0)
    logs, errors = evaluate(newick, patterns, HKY + "+CIR{0.5,1}")
    assert np.isfinite(logs).all() and within_bounds(logs, errors + tight, expected)
    assert errors[0] < 1e-10 and tight.max() <= 1e-8
    assert np.isinf(errors).any() == (length == 1e-9)


def test_underflow_is_not_mistaken_for_an_impossible_pattern():
    patterns = patterns_of([[0, 0, 0], [0, 1, 2]])
    logs, errors = evaluate("(a:1e-200,b:1e-200,c:1e-200);", patterns, "JC+CIR{0.5,1}")
    assert logs[0] == pytest.approx(math.log(0.25)) and np.isfinite(logs[1])
    assert errors[0] < 1e-12 and errors[1] == math.inf


def test_the_callers_decimal_context_is_ignored():
    arguments = "(a:1e-9,b:1e-9,c:1e-9);", all_patterns(3), "JC+CIR{0.5,1}"
    expected, _ = evaluate(*arguments)
    with decimal.localcontext(prec=3, traps=[decimal.Inexact, decimal.FloatOperation]):
        np.testing.assert_array_equal(evaluate(*arguments)[0], expected)


@pytest.mark.parametrize("newick", ["(a:0,b:0,c:0.3);", "((a:0,c:0.3):0,b:0);", "(a:0,b:0,c:0);"])
def test_conflict_across_zero_lengths_is_impossible_and_certain(newick):
    rows = {label: row for row, label in enumerate(arrays_of(newick).labels)}
    patterns = all_patterns(3)
    logs, errors = evaluate(newick, patterns, HKY + "+CIR{0.5,1}")
    conflict = patterns.codes[rows["a"]] != patterns.codes[rows["b"]]
    assert np.isneginf(logs[conflict]).all() and not errors[conflict].any()
    assert np.exp(logs).sum() == pytest.approx(1, abs=1e-13)


def test_protein_under_continuous_gamma_matches_numerical_integration():
    substitution, distribution = as_model("LG").substitution, stats.gamma(2, scale=0.5)
    columns = np.array([[0, 0, 0], [3, 17, 9], [17, 17, 4]])

    def integrand(rate):
        matrices = [linalg.expm(substitution.rate_matrix() * rate * t) for t in (0.1, 0.4, 0.9)]
        given_root = np.prod([m[:, c] for m, c in zip(matrices, columns.T, strict=True)], axis=0)
        return substitution.frequencies @ given_root * distribution.pdf(rate)

    expected, _ = integrate.quad_vec(integrand, 0, 25, epsrel=1e-11)
    logs, _ = evaluate("(a:0.1,b:0.4,c:0.9);", patterns_of(columns, 20), "LG+GC{2}")
    np.testing.assert_allclose(logs, np.log(expected), atol=1e-9)


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(
    lengths=st.lists(st.sampled_from([0, 0.01, 0.1, 0.7, 1.9]), min_size=5, max_size=5),
    alpha=st.floats(0.02, 1000),
    b=st.sampled_from([0, 1e-12, 0.3, 1000]),
)
def test_patterns_sum_to_one_wherever_the_root_is(lengths, alpha, b):
    p, q, r, s, m = lengths
    model = f"{HKY}+CIR{{{alpha},{b}}}"
    first, *others = (
        np.exp(evaluate(newick, all_patterns(4), model)[0])
        for newick in (
            f"((a:{p},b:{q}):{m},c:{r},d:{s});",
            f"(a:{p / 2},(b:{q},(c:{r},(d:{s / 4}):{3 * s / 4}):{m}):{p / 2});",
            f"((((a:{p},b:{q}):{m},c:{r}):{s},d:0):0.3);",
        )
    )
    assert first.sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(others, [first, first], rtol=1e-7)


def test_missing_data_on_a_deep_tree_leaves_the_smaller_tree(monkeypatch):
    deep = "(((a:0.1,b:0.2):0.3,c:0.1):0.2,(d:0.3,e:0.4):0.1,f:0.5);"
    columns = np.array(COLUMNS)
    expected, _ = evaluate(
        "((a:0.4,c:0.1):0.2,d:0.4,f:0.5);", patterns_of(columns), HKY + "+CIR{1,1}"
    )
    monkeypatch.setattr(exact, "_BLOCK_SIZE", 1)
    logs, _ = evaluate(deep, patterns_of(np.insert(columns, [1, 3], 4, axis=1)), HKY + "+CIR{1,1}")
    np.testing.assert_allclose(logs, expected, atol=1e-10)


@pytest.mark.parametrize(
    ("newick", "model", "terms"),
    [
        ("(a:1,b:1,c:1);", HKY, 4**3),
        ("((a:1,b:1):1,c:1);", "K80{2}", 3**3),
        ("((a:1,b:0):0,c:1,d:1);", "JC", 2**3),
        ("(a:1,b:1);", "Poisson", 2),
        ("((a:1,b:1):1,c:1,d:1);", "LG", 20**5),
    ],
)
def test_terms_are_counted_after_merging(newick, model, terms):
    assert exact_cost(arrays_of(newick), as_model(model).substitution.eigensystem()) == terms


@pytest.mark.parametrize(("n_leaves", "count"), [(12, "16,777,216"), (2000, r"4\^2000 terms")])
def test_large_trees_are_refused_with_the_alternative(n_leaves, count):
    newick = "(" + ",".join(f"t{k}:0.1" for k in range(n_leaves)) + ");"
    assert exact_cost(arrays_of(newick), as_model(HKY).substitution.eigensystem()) > MAX_TERMS
    with pytest.raises(InputError, match=f'{count}.*{MAX_TERMS:,}.*method="quadrature"'):
        evaluate(newick, patterns_of([[0] * n_leaves]), HKY + "+CIR{1,1}")


def test_closed_form_reference_cases():
    path = shared("reference/cases.json")
    cases = [case for case in json.loads(path.read_text()) if "closed form" in case["source"]]
    assert cases
    for case in cases:
        tree, model = (
            encode_tree(read_trees(path.parent / case["tree"])[0]),
            as_model(case["model"]),
        )
        patterns = site_patterns(tree, load_alignment(path.parent / case["alignment"]))
        logs, errors = exact_log_likelihoods(
            tree, patterns, model.substitution.eigensystem(), model.rates.process
        )
        assert logs @ patterns.counts == pytest.approx(case["log_likelihood"], abs=1e-9)
        assert errors @ patterns.counts < case["tolerance"]
