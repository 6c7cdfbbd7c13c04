"""Several loci, the mixed clock, and what is said about calibrations and more sequence."""

import io
import pickle
import runpy
from dataclasses import replace

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.dating.infinite_sites import removable_shares
from dendropy_cir.dating.verdict import inherited_sentence
from dendropy_cir.formats.calibrations import parse_age_density
from dendropy_cir.models.clock_priors import ClockModel, clock_priors
from tests.support.clocks import DATED, QUICK, assert_same_distribution, clock_data, tree_of
from tests.support.outside import ROOT
from tests.support.twins import random_tree

pytestmark = pytest.mark.slow

CALIBRATED = "(((a,b)'B(15,25)',(c,d)),(e,f))'B(80,120)';"


def joined(loci):
    rows = {taxon.label: "".join(str(own[taxon.label]) for own in loci) for taxon in loci[0]}
    size = len(next(iter(rows.values()))) // len(loci)
    lines = "".join(f"DNA, g{n} = {n * size + 1}-{(n + 1) * size}\n" for n in range(len(loci)))
    text = "".join(f">{label}\n{row}\n" for label, row in rows.items())
    return dc.read_alignment(io.StringIO(text)), dc.read_partitions(io.StringIO(lines))


@pytest.fixture(scope="module")
def dates():
    chars, partitions = joined([clock_data(4, 1500, seed) for seed in range(6)])
    return dc.date(
        tree_of(CALIBRATED), chars, "HKY", partitions=partitions, clock_each=True, **QUICK
    )


def test_each_locus_has_its_own_rates(dates):
    low, high = dates.intervals.T
    assert (
        dates.converged and ((low < [20, 30, 45, 60, 100]) & (high > [20, 30, 45, 60, 100])).all()
    )
    errors = []
    for seed, name in enumerate(dates.partition_rates):
        true = dc.simulate_clock(tree_of(DATED), dc.CIRProcess(4, 0.03), rate=0.002, rng=seed)
        to_leaves = [edge.head_node.is_leaf() for edge in dates.edges]
        rates = np.array([edge.length for edge in true.leaf_edge_iter()]) / [20, 20, 30, 30, 60, 60]
        errors.append(abs(np.log(dates.partition_rates[name][to_leaves] / rates)))
    # A branch has about 60 changes, and so an error of 0.13. One shows 1.45 times its rate.
    assert np.max(errors) < np.log(1.5) and np.median(errors) < 0.13
    own = [dates.parameters[f"rate[g{number}]"] for number in range(6)]
    assert dates.parameters["rate"] == pytest.approx(np.mean(own, axis=0))
    assert "removable" in str(dates) and dates.conflicts == []


def test_the_strict_clock_is_tested_against_each_locuss_own_lengths(dates):
    assert dates.rejects_strict_clock and "on 44 degrees" in dates.verdict  # 6 × 9 − 5 − 5
    loci = [clock_data(1e9, 1500, seed) for seed in range(6)]
    chars, partitions = joined(loci)
    options = QUICK | {"partitions": partitions, "clock_each": True, "clock": "strict"}
    steady = dc.date(tree_of(CALIBRATED), chars, "HKY", **options)
    free = sum(dc.fit(tree_of(DATED), own, "HKY").log_likelihood for own in loci)
    shared = dc.date(tree_of(CALIBRATED), chars, "HKY", **options | {"clock_each": False})
    gain = steady.strict_statistic - shared.strict_statistic
    assert gain == pytest.approx(2 * (free - shared.fit.log_likelihood), abs=0.5)
    assert steady.strict_p_value > 0.001


def test_all_of_it_survives_json_and_pickle(dates, tmp_path):
    dc.save_result(dates, tmp_path / "dates.json")
    for copy in (dc.load_result(tmp_path / "dates.json"), pickle.loads(pickle.dumps(dates))):
        assert str(copy) == str(dates) and (copy.prior_ages == dates.prior_ages).all()
        assert (copy.bias == dates.bias).all() and (copy.removable == dates.removable).all()
        assert (copy.partition_rates["g3"] == dates.partition_rates["g3"]).all()


def test_the_start_that_many_loci_take_leads_to_the_same_posterior(dates, monkeypatch):
    monkeypatch.setattr("dendropy_cir.dating.clock.sequences._FEW_LOCI", 2)
    chars, partitions = joined([clock_data(4, 1500, seed) for seed in range(6)])
    options = QUICK | {"partitions": partitions, "clock_each": True}
    other = dc.date(tree_of(CALIBRATED), chars, "HKY", **options)
    assert other.converged and other.ages[0, 0] != dates.ages[0, 0]
    assert_same_distribution(other.ages[:, 2], dates.ages[:, 2], 50)
    assert_same_distribution(other.parameters["alpha"], dates.parameters["alpha"], 50)


@pytest.mark.parametrize(
    "design",
    [
        ("cir", 1, 6, "cir", 0, 2000),  # an alpha of 0.46, which can draw the first mode to 0
        ("independent", 1, 0, "independent", 100, 500),  # a σ² of 2.5, with saturated branches
        ("independent", 4, 412, "independent", 0, 500),  # a locus with a σ² of 30, nearly constant
    ],
)
def test_very_uneven_clocks_converge_and_cover_the_ages(design, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    found = runpy.run_path(str(ROOT / "benchmarks" / "clock_calibration.py"))["outcome"](design)
    assert found["converged"] and np.mean(abs(found["ages"] - 0.5) < 0.475) > 0.85


def test_a_small_alpha_is_remarked_on(dates):
    rough = replace(dates, parameters=dates.parameters | {"alpha": dates.parameters["alpha"] / 50})
    assert "roughly" in str(rough) and "roughly" not in str(dates)


def test_the_picture_of_the_calibrations(dates):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    root, pair = dc.plot_calibrations(dates)
    ages, density = pair.lines[0].get_data()
    assert density[(ages > 15) & (ages < 25)] == pytest.approx(0.095)
    for patch, draws in zip(root.patches, (dates.prior_ages, dates.ages), strict=True):
        heights, edges, _ = patch.get_data()
        assert heights * np.diff(edges) @ edges[1:] == pytest.approx(draws[:, -1].mean(), rel=0.02)
    with pytest.raises(dc.InputError, match="no calibrations"):
        dc.plot_calibrations(dc.date(tree_of(DATED), None, prior_only=True, **QUICK))
    pyplot.close("all")


def test_a_clock_for_each_partition_needs_partitions():
    with pytest.raises(dc.InputError, match="needs partitions"):
        dc.date(tree_of(DATED), clock_data(4, 50, 1), "JC", clock_each=True)


def test_what_is_removable_against_a_closed_form():
    """With two gamma calibrations, the scale given their ratio is gamma with both shapes."""
    ages = np.random.default_rng(1).gamma([30, 70], [1, 2], (4000, 2))
    calibrations = {0: parse_age_density("G(30,1)"), 1: parse_age_density("G(70,0.5)")}
    found = removable_shares(
        ages, {}, calibrations, ClockModel("strict", clock_priors(None, "strict"))
    )
    assert found == pytest.approx(1 - np.sqrt([0.3, 0.7]), abs=0.015)


def test_nothing_is_removable_once_the_sequences_are_long():
    priors = {"rate": "gamma(20,12000)", "ages": "birth_death(0.05,0.01,0.5)"}
    options = QUICK | {"clock": "strict", "priors": priors, "min_ess": 1500, "max_draws": 50_000}
    short, long = (
        dc.date(tree_of(CALIBRATED), clock_data(1e9, n_sites, 1), "HKY", **options).removable
        for n_sites in (200, 200_000)
    )
    assert short[1] > 0.4 and long.max() < 0.06


@pytest.mark.parametrize("drifts", [True, False])
def test_the_mixed_clock_tells_inherited_rates_from_independent_ones(drifts):
    tree, rng = random_tree(100, seed=2), np.random.default_rng(1)
    tree.resolve_polytomies()
    for node in tree.preorder_node_iter():
        count, parent = len(node.leaf_nodes()) - 1, node.parent_node
        node.age = count and parent.age * rng.beta(count, 1) if parent else 1
        node.edge.length = parent and parent.age - node.age
    evolved = dc.simulate_clock(tree, dc.CIRProcess(3 if drifts else 1e9, 1), rate=0.3, rng=1)
    for edge in list(evolved.postorder_edge_iter())[:-1]:
        edge.length *= 1 if drifts else rng.lognormal(0, 0.4)
    found = dc.date(tree, dc.simulate(evolved, "JC", 3000, rng=1), "JC", clock="mixed", **QUICK)
    assert (np.median(found.parameters["inherited"]) > 0.5) == drifts
    assert ("favour an autocorrelated" if drifts else "favour independent") in found.verdict


def test_the_default_priors_of_the_mixed_clock_favour_neither_kind():
    prior = dc.date(tree_of(DATED), None, clock="mixed", prior_only=True, min_ess=2000, rng=1)
    assert np.mean(prior.parameters["inherited"] > 0.5) == pytest.approx(0.5, abs=0.07)


def test_a_path_that_forgets_within_a_branch_is_not_called_autocorrelated():
    slow, fast = (
        inherited_sentence({"inherited": np.array([0.7, 0.8]), "b": np.full(2, b)}, 2.0)
        for b in (0.1, 1.5)
    )
    assert "favour an autocorrelated" in slow
    assert "favour" not in fast and "keeps only 5%" in fast
