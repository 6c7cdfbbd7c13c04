"""The rate correlation against simulated rates, and its interval against fits with b held."""

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.fitting.correlation import rate_correlation
from tests.support.twins import HKY, random_tree, tree_of


@pytest.mark.parametrize(
    "rates",
    ["+R2{0.7,0.2,0.3,2.9}+CIR{1,0.4}+JUMP{0.3}", "+I{0.3}+CIR{2,1}", "+GAL4{1,0.8}", "+COV{1,2}"],
)
def test_it_is_that_of_simulated_rates(rates):
    model = dc.Model.parse("JC" + rates)
    _, true = dc.simulate(tree_of("(a:0.3,b:0.4);"), model, 100_000, rng=1, return_rates=True)
    assert rate_correlation(model, 0.7) == pytest.approx(np.corrcoef(true[:2])[0, 1], abs=0.015)


def test_a_few_saturated_sites_do_not_decide_it():
    def with_factor(factor):
        classes = dc.FreeRates(2, weights=[0.9999, 0.0001], rates=[1, factor])
        return rate_correlation(dc.Model(dc.JC(), dc.CIR(0.5, 0.02, classes=classes)), 1.0)

    assert with_factor(1000) == pytest.approx(with_factor(1), abs=0.01)


def test_the_distance_is_the_mean_path_between_leaves():
    tree = random_tree(9, seed=2)
    fit = dc.fit(tree, dc.simulate(tree, "JC", 50, rng=1), "JC+CIR{1,0.6}", branch_lengths="fixed")
    distance = np.mean(tree.phylogenetic_distance_matrix().distances())
    assert fit.rate_correlation == pytest.approx(np.exp(-0.6 * distance))


@pytest.mark.slow
def test_with_fitted_classes_the_interval_takes_in_every_fit_within_3_of_the_top():
    tree = random_tree(12, seed=3, mean_length=0.2)
    chars = dc.simulate(tree, HKY + "+CIR{0.5,0.6}", 1500, rng=1)
    test = dc.compare(tree, chars, [HKY + "+CIR"], branch_lengths="fixed").heterotachy
    interval = test.rate_correlation_interval
    distance = np.mean(tree.phylogenetic_distance_matrix().distances())
    drops = {}
    for b in np.arange(0.3, 1, 0.04).tolist():
        held = dc.fit(tree, chars, f"{HKY}+CIR{{?,{b}}}", branch_lengths="fixed")
        drops[np.exp(-b * distance)] = test.fit.log_likelihood - held.log_likelihood
    assert any(1.92 < drop < 3 for drop in drops.values())
    assert all(interval.lower < rho < interval.upper for rho, drop in drops.items() if drop < 3)
