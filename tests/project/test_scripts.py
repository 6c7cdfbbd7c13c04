"""DendroPy's own objects go in, and results suit a notebook or a script."""

import random
import sys

import dendropy
import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.saved import result_text
from tests.support.outside import ROOT
from tests.support.twins import tree_of

ODD = "<b>&x"  # a name that must stay text
NEWICK = f"[&R] ((('{ODD}':0.1,b:0.2):0.1,c:0.3):0.05,(d:0.1,e:0.2):0.1);"
GIVEN = "JC+CIR{0.5,1}"
STORED = ROOT / "tests" / "stored"


@pytest.fixture(scope="module")
def tree():
    return tree_of(NEWICK)


@pytest.fixture(scope="module")
def genes(tree):
    matrices = [dc.simulate(tree, "JC+G4{0.7}", size, rng=size) for size in (90, 120, 150)]
    for matrix, name in zip(matrices, ("cox1.2", "rag1", "atp6"), strict=True):
        matrix.label = name
    return matrices


@pytest.fixture(scope="module")
def joined(genes):
    return dendropy.DnaCharacterMatrix.concatenate(genes)


def data_set(*matrices):
    data = dendropy.DataSet()
    for matrix in matrices:
        data.add_char_matrix(matrix)
    return data


def test_every_form_of_partitions_gives_the_same_fit(tree, genes, joined):
    names = [matrix.label for matrix in genes]
    forms = [
        (joined, dict(zip(names, ["1-90", "91-210", "211-360"], strict=True))),
        (joined, dict(zip(names, [(1, 90), (91, 210), [211, 360]], strict=True))),
        (joined, dict(zip(names, [range(90), range(90, 210), np.arange(210, 360)], strict=True))),
        (joined, joined.character_subsets),
        (joined, list(joined.character_subsets.values())),
        (joined, data_set(joined)),
        (None, data_set(joined)),
        (None, data_set(*genes)),
        (data_set(*genes), None),
        (None, genes),
    ]
    fits = [dc.fit(tree, chars, "JC", partitions=partitions) for chars, partitions in forms]
    assert {(fit.model.names, fit.model.sites) for fit in fits} == {
        (tuple(names), ("1-90", "91-210", "211-360"))
    }
    assert np.ptp([fit.log_likelihood for fit in fits]) < 1e-6


def test_subsets_divide_no_fit_unless_they_are_given(tree, joined):
    assert isinstance(dc.fit(tree, data_set(joined), "JC").model, dc.Model)


@pytest.mark.parametrize(
    ("partitions", "cause"),
    [
        ({"a": (0, 90)}, "counted from 1"),
        ({"a": range(1, 361)}, "361"),
        ({"a": 90}, "expected its sites"),
        ({"a": [0.5, 1.5, 2]}, "expected its sites"),
        ({"a": "1-100", "b": "100-360"}, "overlap"),
        ({1: "1-360"}, "names must be text"),
        ({}, "partitions are empty"),
    ],
)
def test_bad_partitions_are_refused(tree, joined, partitions, cause):
    with pytest.raises(dc.InputError, match=cause):
        dc.fit(tree, joined, "JC", partitions=partitions)


@pytest.mark.slow
def test_subsets_and_labelled_matrices_are_genes(tree, genes, joined, tmp_path):
    options = {"process": dc.CIRProcess(2, 10), "branch_lengths": "fixed"}
    forms = [genes, joined, data_set(*genes), data_set(joined)]
    first, *others = (dc.gene_rates(tree, form, "JC", **options) for form in forms)
    assert first.names == ("cox1.2", "rag1", "atp6")
    for other in others:
        assert other.names == first.names and other.relative == pytest.approx(first.relative)
    tested = dc.compare_genes(tree, joined, ["JC+CIR"], branch_lengths="fixed")
    assert tested.to_dataframe()[["name", "n_sites"]].values.tolist() == [
        ["cox1.2", 90],
        ["rag1", 120],
        ["atp6", 150],
    ]
    dc.save_result(tested, tmp_path / "genes.json")
    assert dc.load_result(tmp_path / "genes.json").rows == tested.rows


def test_pythons_own_generator_is_a_seed(tree):
    def simulated(rng):
        return str(dc.simulate(tree, "JC", 50, rng=rng)["b"])

    rng = random.Random(1)
    assert simulated(rng) == simulated(random.Random(1)) != simulated(rng)


@pytest.fixture(scope="module")
def results(tree, joined):
    other = tree_of(NEWICK.replace("b:0.2", "x").replace("c:", "b:").replace(",x", ",c:0.2"))
    tree.label, named = ODD, tree_of(NEWICK.replace("):0.05", f")'n{ODD}':0.05"))
    return {
        "site-rates": dc.site_rates(tree, joined, GIVEN, clade=[ODD, "b"]),
        "ancestors": dc.ancestral_states(named, joined, GIVEN),
        "support": dc.branch_support(tree, joined, ["JC", "K80"], rng=1),
        "ranking": dc.rank_trees([tree, other], joined, "JC", rng=1),
    }


@pytest.mark.parametrize("name", ["site-rates", "ancestors", "support", "ranking"])
def test_a_saved_result_comes_back_whole(results, name, tmp_path):
    result = results[name]
    dc.save_result(result, tmp_path / "saved.json")
    again = dc.load_result(tmp_path / "saved.json")
    assert (type(again), str(again)) == (type(result), str(result))
    assert result_text(again) == result_text(result)
    assert again.to_dataframe().equals(result.to_dataframe())
    assert ODD in str(result) and ODD not in result._repr_html_()
    assert "&lt;b&gt;&amp;x" in result._repr_html_()


def test_loaded_rates_and_ancestors_have_their_nodes(results, tmp_path):
    for name in ("site-rates", "ancestors"):
        dc.save_result(results[name], tmp_path / name)
    rates, ancestors = (dc.load_result(tmp_path / name) for name in ("site-rates", "ancestors"))
    assert [edge.length for edge in rates.edges] == [e.length for e in results["site-rates"].edges]
    assert rates.annotated_tree([1]).seed_node.annotations.get_value("node_rate_1") > 0
    assert [node.label for node in ancestors.nodes] == list(ancestors.names)
    assert str(ancestors.sequences["Node1"]) == str(results["ancestors"].sequences["Node1"])


def test_a_row_for_each_site(results):
    rates, ancestors = results["site-rates"], results["ancestors"]
    table = rates.to_dataframe()
    assert table["site"].tolist() == list(range(1, 361))
    assert table["gain"].to_numpy() == pytest.approx(rates.gain, rel=1e-5)
    chances = ancestors.to_dataframe().filter(like="p_").to_numpy()
    assert chances == pytest.approx(ancestors.probabilities.reshape(-1, 4), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "column", "values_of"),
    [
        ("fit-4", "estimate", lambda fit: list(fit.model.parameters.values())),
        ("comparison-4", "aic", lambda result: [fit.aic for fit in result._outcome().fits]),
        ("gene-rates-3", "speed", lambda rates: rates.speeds),
        ("dates-4", "hpd_upper", lambda dates: dates.hpd[:, 1]),
        ("site-rates-4", "mean_rate", lambda rates: rates.site_mean),
        ("ancestors-4", "p_A", lambda result: result.probabilities[:, :, 0].ravel()),
        ("support-4", "abayes", lambda support: support.abayes.T.ravel()),
        ("ranking-4", "au_p_value", lambda ranking: ranking.au_p_values.ravel()),
    ],
)
def test_each_stored_result_opens_as_a_table_of_numbers(name, column, values_of):
    result = dc.load_result(STORED / f"{name}.json")
    table = result.to_dataframe()
    assert table[column].dtype == float and "<table" in result._repr_html_()
    assert table[column].to_numpy() == pytest.approx(values_of(result), abs=1e-5, nan_ok=True)


def test_a_score_prints_and_needs_pandas_only_for_its_table(tree, joined, monkeypatch):
    score = dc.score(tree, joined, "JC")
    assert f"{score.log_likelihood:.4f}" in str(score)
    assert score.to_dataframe()["log_likelihood"].sum() == pytest.approx(score.log_likelihood)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(dc.InputError, match="pip install pandas"):
        score.to_dataframe()
