"""Lasting classes: what partitions share, the limit on the tree, and the search for the maximum."""

import io

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.fitting import multistart
from dendropy_cir.fitting.class_search import ClassSearch
from dendropy_cir.fitting.fitter import LONGEST_TREE, FitOptions, Fitter
from dendropy_cir.fitting.start_lengths import parsimony_lengths
from dendropy_cir.likelihood.classes import classes_at
from dendropy_cir.scoring.inputs import Inputs
from tests.support.twins import chars_of, random_tree, rows_of, tree_of

pytestmark = pytest.mark.slow

TREE = random_tree(10, seed=1, mean_length=0.12)


def fitter_for(chars, mode="free", tree=TREE):
    return Fitter(Inputs(chars).problem(tree, mode), FitOptions(mode))


def unlike_genes(drift, n_sites=400):
    """Genes of which a very different share of the sites is slow."""
    models = (
        f"JC+R2{{{slow},0.1,{1 - slow},2}}+CIR{{2,{drift}}}" for slow in (0.25, 0.5, 0.75) * 2
    )
    genes = [rows_of(dc.simulate(TREE, m, n_sites, rng=seed)) for seed, m in enumerate(models)]
    lines = (f"DNA, g{n} = {n * n_sites + 1}-{(n + 1) * n_sites}\n" for n in range(len(genes)))
    chars = chars_of({name: "".join(gene[name] for gene in genes) for name in genes[0]})
    return chars, dc.read_partitions(io.StringIO("".join(lines)))


def test_partitions_share_alpha_b_and_the_factors_ratio_in_fit_as_in_the_test():
    chars, partitions = unlike_genes(1)
    fit = dc.fit(TREE, chars, "JC+R2+CIR", partitions=partitions)
    rates = [model.rates for model in fit.model.models]
    assert len({(each.alpha, each.b) for each in rates}) == 1
    ratios = [each.classes.rates[0] / each.classes.rates[1] for each in rates]
    assert ratios == pytest.approx([ratios[0]] * 6)
    slow = [each.classes.weights[0] for each in rates]
    assert slow == pytest.approx([0.25, 0.5, 0.75] * 2, abs=0.15)
    assert fit.n_parameters == 17 + 5 + 6 + 3  # branches, speeds, weights, and the three shared
    tested = dc.compare(TREE, chars, ["JC+R2+CIR"], partitions=partitions).heterotachy.fit
    assert tested.n_parameters == fit.n_parameters
    assert tested.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.05)


def test_unlike_genes_do_not_hide_the_drift():
    chars, partitions = unlike_genes(3, 1000)
    whole, by_gene = (
        dc.compare(TREE, chars, ["JC+R3+CIR"], partitions=each).heterotachy
        for each in (None, partitions)
    )
    assert whole.significant and by_gene.statistic > 0.7 * whole.statistic


def test_a_saturated_class_cannot_take_the_tree_with_it():
    tree = random_tree(10, seed=1, mean_length=0.03)
    rows, rng = rows_of(dc.simulate(tree, "JC+G4{2}", 600, rng=1)), np.random.default_rng(1)
    noisy = chars_of({k: row + "".join(rng.choice(list("ACGT"), 25)) for k, row in rows.items()})
    gamma, fit = (dc.fit(tree, noisy, model) for model in ("JC+G4", "JC+R2+GC"))
    assert fit.tree_length / gamma.tree_length == pytest.approx(LONGEST_TREE, rel=0.05)
    assert fit.converged and "tree length" in fit.at_bounds
    assert "fastest class is saturated" in " ".join(fit.notes)


@pytest.mark.filterwarnings("ignore::dendropy_cir.AccuracyWarning")
def test_bursts_that_run_away_are_reported_on_their_bound():
    fit = dc.fit(TREE, dc.simulate(TREE, "Poisson", 300, rng=1), "LG+BURST")
    assert "burst" in fit.at_bounds and fit.model.parameters["burst"] == 5


def test_a_profile_mixture_may_have_larger_bursts():
    chars = dc.simulate(TREE, "LG+C10+BURST{60}+G1", 400, rng=1)
    fit = dc.fit(TREE, chars, "LG+C10+BURST+G1", branch_lengths="fixed")
    assert fit.model.parameters["burst"] > 10 and not fit.at_bounds


def test_the_search_on_a_table_finds_the_classes_that_made_the_data():
    tree = random_tree(30, seed=1, mean_length=0.15)
    fitter = fitter_for(
        dc.simulate(tree, "JC+R2{0.7,0.2,0.3,2.8667}+GC{8}", 3000, rng=1), "fixed", tree
    )
    plain = fitter.template(dc.Model.parse("JC+GC"))
    point = fitter.fit(plain)
    classes = classes_at(plain, point.values, point.lengths)
    (best,) = ClassSearch(fitter.problem.partitions, classes).best(2, 1, 1.0)
    order = np.argsort(best.factors)
    assert best.weights[0, order] == pytest.approx([0.7, 0.3], abs=0.03)
    rates = best.speeds[0] * best.factors[order] / tree.length()
    assert rates == pytest.approx([0.2, 2.8667], rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_no_random_start_beats_the_nulls_maximum(seed):
    truth = "JC+R4{0.3,0.02,0.4,0.5,0.28,2,0.02,12}+GC{3}"
    fitter = fitter_for(dc.simulate(TREE, truth, 400, rng=seed))
    template = fitter.template(dc.Model.parse("JC+R3+GC"))
    best, rng = fitter.fit(template), np.random.default_rng(seed)
    for _ in range(6):
        values = np.array([each.start for each in template.unknowns()])
        values *= rng.lognormal(0, 1.2, len(values))
        found = fitter.optimiser.loose(0.01).optimise_from(template, values, best.lengths)
        assert found.log_likelihood < best.log_likelihood + 0.1


def test_a_sample_of_the_patterns_leads_to_the_same_maximum(monkeypatch):
    chars = dc.simulate(TREE, "JC+R3{0.5,0.1,0.49,1.5,0.01,15}+GC{4}", 3000, rng=1)
    whole = dc.fit(TREE, chars, "JC+R3+GC")
    monkeypatch.setattr(multistart, "_SAMPLED_PATTERNS", 200)
    assert fitter_for(chars)._multistart.thinning > 2
    assert dc.fit(TREE, chars, "JC+R3+GC").log_likelihood > whole.log_likelihood - 0.1


@pytest.mark.parametrize("mode", ["free", "scaled"])
def test_the_unit_of_the_starting_lengths_changes_nothing(drifting, mode):
    tree, chars = drifting
    longer = tree.clone(1)
    longer.scale_edges(1000)
    first, second = (
        dc.compare(each, chars, ["JC+R3+CIR"], partitions="codons", branch_lengths=mode).heterotachy
        for each in (tree, longer)
    )
    assert first.statistic == pytest.approx(second.statistic, abs=0.02)
    assert first.rate_contrast_interval.lower == pytest.approx(
        second.rate_contrast_interval.lower, abs=0.01
    )


def test_starting_lengths_follow_the_changes_on_each_branch():
    tree = tree_of("((a:1,b:1):1,c:1,d:1);")
    rows = {"a": "C" * 30 + "A" * 970, "b": "A" * 1000, "c": "A" * 900 + "G" * 100}
    problem = Inputs(chars_of(rows | {"d": "A" * 900 + "G" * 60 + "A" * 40})).problem(tree)
    lengths = parsimony_lengths(problem)
    by_leaf = dict(zip(problem.tree.labels, lengths.tolist(), strict=False))
    assert by_leaf == pytest.approx({"a": 0.03, "b": 0, "c": 0.04, "d": 0}, abs=0.004)
    assert lengths.sum() == pytest.approx(0.13, abs=0.015)
