"""Mixtures of site classes against their parts, and jumps and +ASC against closed forms."""

import io
import re
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import dendropy_cir as dc
from tests.likelihood.test_quadrature import star
from tests.support.twins import GTR, HKY, chars_of, every_pattern, random_rows, random_tree, tree_of

TREE = tree_of("((a:0.2,b:0.4):0.15,c:0.3,d:0.1);")
CHARS = chars_of(random_rows(TREE, 40, seed=1))
WEIGHTS, FACTORS = np.array([0.5, 0.3, 0.2]), np.array([0, 1, 3.5])
LASTING = "+R3{0.5,0,0.3,1,0.2,3.5}"


def stretched(tree, factor):
    copy = tree.clone(1)
    copy.scale_edges(max(factor, 1e-30))
    return copy


def by_class(rates):
    """Classes × sites: weight times likelihood, each from the model without classes."""
    scores = [dc.score(stretched(TREE, m), CHARS, HKY + rates, tolerance=1e-7) for m in FACTORS]
    return WEIGHTS[:, None] * np.exp([each.site_log_likelihoods for each in scores])


@pytest.mark.parametrize("method", ["exact", "quadrature", "monte-carlo"])
@pytest.mark.parametrize("rates", ["+CIR{0.7,0.8}", "+GC{0.7}"])
def test_a_class_is_the_model_on_a_stretched_tree(method, rates):
    result = dc.score(TREE, CHARS, HKY + LASTING + rates, method=method, n_samples=2048, rng=1)
    missed = abs(result.log_likelihood - np.log(by_class(rates).sum(axis=0)).sum())
    assert result.method == method and result.error < 0.1
    assert missed <= result.error * (4 if method == "monte-carlo" else 1) + 1e-6


def test_posteriors_mix_those_of_the_classes():
    rates = "+CIR{0.7,0.8}+JUMP{0.5}"
    shares = by_class(rates) / by_class(rates).sum(axis=0)
    found = dc.site_rates(TREE, CHARS, HKY + LASTING + rates)
    parts = [dc.site_rates(stretched(TREE, m), CHARS, HKY + rates) for m in FACTORS[1:]]
    np.testing.assert_allclose(found.lasting_factor, FACTORS @ shares, atol=1e-5)
    for name in ("mean", "node_mean"):
        own = zip(FACTORS[1:], shares[1:], parts, strict=True)
        expected = sum(factor * share * getattr(part, name) for factor, share, part in own)
        np.testing.assert_allclose(getattr(found, name), expected, atol=1e-4)
    variable = shares[0] < 1e-12
    states = [dc.ancestral_states(stretched(TREE, m), CHARS, HKY + rates) for m in FACTORS[1:]]
    expected = sum(s[:, None] * p.probabilities for s, p in zip(shares[1:], states, strict=True))
    mixed = dc.ancestral_states(TREE, CHARS, HKY + LASTING + rates).probabilities
    np.testing.assert_allclose(mixed[:, variable], expected[:, variable], atol=1e-5)


@pytest.mark.slow
def test_a_class_of_almost_no_weight_counts_where_only_it_explains_a_site():
    tree, chars = star(30, 25, 1e-4)
    light = 1e-25
    slow, fast = (dc.score(stretched(tree, m), chars, "JC+CIR{50,0.05}") for m in (1, 1000))
    assert fast.log_likelihood + np.log(light) > slow.log_likelihood + 10
    model = dc.Model(
        dc.JC(), dc.CIR(50, 0.05, classes=dc.FreeRates(2, weights=[1, light], rates=[1, 1000]))
    )
    result = dc.score(tree, chars, model)
    expected = np.logaddexp(slow.log_likelihood, fast.log_likelihood + np.log(light))
    assert abs(result.log_likelihood - expected) <= result.error + fast.error + 1e-7 < 3e-3


def test_classes_that_coarse_grids_make_negative_poison_no_site():
    tree = random_tree(200, seed=5)
    chars = dc.simulate(tree, HKY + "+CIR{0.5,0.1}", 60, rng=6)
    parts = [
        dc.score(stretched(tree, m), chars, HKY + "+CIR{0.5,0.01}", tolerance=1e-5)
        for m in (0.2, 1.8)
    ]
    expected = np.logaddexp(*(each.site_log_likelihoods for each in parts)) - np.log(2)
    result = dc.score(tree, chars, HKY + "+R2{0.5,0.2,0.5,1.8}+CIR{0.5,0.01}")
    assert abs(result.site_log_likelihoods - expected).sum() <= result.error + 2e-5 < 1.1e-3


@pytest.mark.filterwarnings("ignore:.*look like years")
def test_jumps_between_two_leaves_solve_the_renewal_equation():
    """With b = 0, the Laplace transform of the generating function is M / (1 − ν M)."""
    alpha, nu, s = 0.7, 1.5, 2.0
    distribution = stats.gamma(alpha, scale=1 / alpha)
    still = distribution.expect(lambda rate: 1 / (s + nu + 4 / 3 * rate))
    model = f"JC+GC{{{alpha}}}+JUMP{{{nu}}}"
    same = chars_of({"a": "A", "b": "A"})
    times, shares = np.polynomial.laguerre.laggauss(30)
    stays = [
        4
        * np.exp(dc.score(tree_of(f"(a:{t / s},b:0);"), same, model, tolerance=1e-7).log_likelihood)
        for t in times[:12]
    ]
    assert shares[:12] @ (np.array(stays) - 0.25) / 0.75 / s == pytest.approx(
        still / (1 - nu * still), rel=1e-4
    )
    np.testing.assert_allclose(
        dc.transition_matrix(model, times[:12] / s)[:, 0, 0], stays, atol=1e-6
    )


@pytest.mark.parametrize("method", ["exact", "monte-carlo"])
def test_only_quadrature_takes_jumps(method):
    with pytest.raises(dc.InputError, match=r"JUMP.*quadrature"):
        dc.score(TREE, CHARS, "JC+CIR{1,1}+JUMP{1}", method=method)


def test_a_matrix_for_given_rates_needs_a_single_class():
    average = dc.transition_matrix(HKY + LASTING + "+CIR{1,1}", 0.3)
    parts = dc.transition_matrix(HKY + "+CIR{1,1}", 0.3 * FACTORS)
    np.testing.assert_allclose(average, np.tensordot(WEIGHTS, parts, 1))
    with pytest.raises(dc.InputError, match="lasting classes"):
        dc.transition_matrix(HKY + LASTING + "+CIR{1,1}", 0.3, start=1)


EVERY = every_pattern(TREE)
VARIABLE = np.array([len(set(column)) > 1 for column in zip(*EVERY.values(), strict=True)])
SNPS = chars_of({name: "".join(np.array(list(row))[VARIABLE]) for name, row in EVERY.items()})


@pytest.mark.parametrize(
    ("rates", "method"),
    [
        ("", "auto"),
        ("+I{0.3}+GAL3{1,1}", "auto"),
        (LASTING + "+CIR{0.7,0.8}", "quadrature"),
        ("+CIR{1,1}", "exact"),
    ],
)
def test_under_asc_the_variable_patterns_have_all_the_probability(rates, method):
    plain = np.exp(dc.score(TREE, SNPS, GTR + rates, tolerance=1e-6).site_log_likelihoods)
    result = dc.score(TREE, SNPS, GTR + rates + "+ASC", method=method)
    assert (
        abs(result.site_log_likelihoods - np.log(plain / plain.sum())).sum() <= result.error + 1e-5
    )


def test_monte_carlo_under_asc_has_an_honest_error():
    model = HKY + "+CIR{2,0.5}+ASC"
    truth = dc.score(TREE, SNPS, model).log_likelihood
    runs = [dc.score(TREE, SNPS, model, method="monte-carlo", rng=seed) for seed in range(10)]
    assert 0.3 < np.std([(run.log_likelihood - truth) / run.error for run in runs]) < 2


def test_constant_sites_under_asc_are_counted_and_can_be_dropped():
    text = ">a\nAACRG\n>b\nACCAG\n>c\nAC-AT\n>d\nACCAT\n"
    with pytest.raises(
        dc.InputError, match=r"3 are constant.*\(1 of them\).*1, 3, 4.*--sites variable"
    ):
        dc.score(TREE, dc.read_alignment(io.StringIO(text)), "JC+ASC")
    kept = dc.read_alignment(io.StringIO(text), sites="variable")
    assert [str(row) for row in kept.values()] == ["AG", "CG", "CT", "CT"]
    assert dc.score(TREE, kept, "JC+ASC").log_likelihood < 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "rates",
    [
        LASTING + "+CIR{0.5,1}",
        "+I{0.2}+CIR{0.4,0.5}+JUMP{2}",
        LASTING + "+GC{0.3}+JUMP{1}",
        "+R2{0.8,0.1,0.2,4.6}+CIR{1,1}+ASC",
    ],
)
def test_simulated_patterns_have_the_scored_frequencies(rates):
    chars, n_sites = SNPS if "ASC" in rates else chars_of(EVERY), 60_000
    columns = ["".join(column) for column in zip(*map(str, chars.values()), strict=True)]
    rows = {
        taxon.label: str(row)
        for taxon, row in dc.simulate(TREE, HKY + rates, n_sites, rng=1).items()
    }
    tally = Counter(map("".join, zip(*(rows[name] for name in "abcd"), strict=True)))
    seen = np.array([tally[column] for column in columns])

    def p_value(claimed):
        expected = n_sites * np.exp(dc.score(TREE, chars, HKY + claimed).site_log_likelihoods)
        kept = expected > 5
        return stats.chi2.sf(((seen - expected) ** 2 / expected)[kept].sum(), kept.sum())

    assert seen.sum() == n_sites and p_value(rates) > 0.001
    assert p_value(re.sub(r"JUMP{.}", "JUMP{0}", rates).replace(",1}", ",0}")) < 1e-4


def test_a_profile_mixture_is_the_mean_of_its_profiles():
    tree, model = random_tree(5, seed=1), dc.Model.parse("LG+C10+CIR{1,0.5}")
    chars = dc.simulate(tree, model, 25, rng=1)
    parts = [
        each.weight
        * np.exp(
            dc.score(tree, chars, dc.Model(each.substitution, model.rates)).site_log_likelihoods
        )
        for each in model.site_classes()
    ]
    np.testing.assert_allclose(
        dc.score(tree, chars, model).site_log_likelihoods, np.log(sum(parts)), atol=1e-4
    )
