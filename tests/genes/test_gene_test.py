"""``gene_test`` and its command, on genes whose answers are known."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.copies import copy_tree, prune_to
from dendropy_cir.data.write import newick
from dendropy_cir.genes.foreground import foreground_of
from dendropy_cir.saved import result_text
from tests.support.drawn import assert_legible, close_figures  # noqa: F401
from tests.support.gene_trees import N_SITES, counted_trees, on_leaves
from tests.support.running import read_tsv, refusal, run
from tests.support.twins import labels_of, random_tree

STORED = Path(__file__).parents[1] / "stored"
TREE = random_tree(40, seed=5, mean_length=0.06)
LONG = sorted(TREE.leaf_nodes(), key=lambda leaf: -leaf.edge.length)
LEAVES = list({leaf.parent_node: leaf.taxon.label for leaf in LONG}.values())[:5]
# Cherries with long stems, whose parents have other leaves.
CLADES = [node for node in TREE if len(node.leaf_nodes()) == 2 and node.edge.length > 0.045]
CLADES = [node for node in CLADES if len(node.parent_node.leaf_nodes()) != 4]
IN_CLADES = [leaf.taxon.label for node in CLADES for leaf in node.leaf_iter()]
PLANTED = 5  # the genes g0 to g4


def brownian(seed):
    """A trait at the leaves, and its change above each node in postorder."""
    rng, values = np.random.default_rng(seed), {None: 0.0}
    for node in TREE:
        values[node] = values[node.parent_node] + rng.normal() * (node.edge.length or 0) ** 0.5
    changes = [values[node] - values[node.parent_node] for node in TREE.postorder_node_iter()]
    return {leaf.taxon.label: values[leaf] for leaf in TREE.leaf_node_iter()}, np.array(changes)


@pytest.fixture(scope="module")
def rates():
    stems = np.array([8 if node in CLADES else 1 for node in TREE.postorder_node_iter()])
    factors = {
        0: on_leaves(TREE, LEAVES, 6),
        1: on_leaves(TREE, LEAVES, 0.05),
        2: on_leaves(TREE, LEAVES[:1], 12),  # as a misassembled sequence would be
        3: np.exp(3 * brownian(1)[1]),
        4: stems,
    }
    genes = counted_trees(TREE, 60, seed=5, factors=factors)
    genes["=g59"] = prune_to(genes.pop("g59"), set(labels_of(TREE)) - set(LEAVES))
    return dc.gene_rates(TREE, genes, foreground=LEAVES)


def discoveries(test):
    return np.flatnonzero(test.adjusted_p_values <= 0.05).tolist()


def test_genes_that_follow_the_foreground_are_found_and_one_long_branch_is_not(rates):
    test = dc.gene_test(rates, foreground=LEAVES)
    assert result_text(test) == result_text(rates.test) == result_text(dc.gene_test(rates))
    assert discoveries(test) == [0, 1] and test.z[0] > 3 > -3 > test.z[1]
    assert test.lower[0] < 6 < test.upper[0] < 5 * test.lower[0] and test.upper[1] < 0.5
    assert (test.convergence_p_values[:2] < 0.01).all() and len(test.lineages) == len(LEAVES)
    assert test.convergence_p_values[2] > 0.1 and test.rests_on[2] == LEAVES[0]
    assert not (test.convergence_p_values < test.p_values * (1 - 1e-9)).any()
    assert np.isnan([test.z[-1], test.p_values[-1], test.factors[-1]]).all()
    assert "2 of 59 (1 faster, 1 slower). Not tested" in " ".join(str(rates).split())


def test_the_stems_show_what_the_tips_do_not(rates):
    stems, tips = (dc.gene_test(rates, foreground=IN_CLADES, branches=b) for b in ("stems", "tips"))
    assert np.nanargmax(stems.z) == 4 and stems.p_values[4] < 0.002 and tips.z[4] < 1.5
    assert np.nansum(stems.branch_values) == len(CLADES) == len(stems.lineages)
    assert np.nansum(tips.branch_values) == len(IN_CLADES)


def test_a_gene_that_follows_a_trait_is_found_in_any_unit(rates):
    trait = brownian(1)[0]
    test = dc.gene_test(rates, trait=trait)
    assert discoveries(test) == [3] and test.lower[3] < np.exp(3 * 0.1) < test.upper[3]
    other = dc.gene_test(rates, trait={name: 5 + 1000 * value for name, value in trait.items()})
    assert other.z == pytest.approx(test.z, abs=1e-4)
    assert other.factors == pytest.approx(test.factors, rel=1e-4)
    assert other.trait_unit == 1000 * test.trait_unit and "rises by 100." in str(other)
    assert np.isnan(test.convergence_p_values).all() and "convergence" not in str(test)
    with pytest.warns(dc.InputWarning, match="no value of the trait are left out: 't1', 't2'"):
        fewer = dc.gene_test(rates, trait=trait | {"t1": None, "t2": np.nan, "dodo": 1})
    assert np.corrcoef(fewer.z, test.z)[0, 1] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("question", ["leaves", "clades", "trait"])
def test_random_questions_are_rejected_as_often_as_they_should_be(rates, question):
    rng, p_values, covered = np.random.default_rng(1), [], []
    small = [node for node in TREE if 2 <= len(node.leaf_nodes()) <= 5]
    for seed in range(2, 27):
        nodes = rng.choice(small, 3) if question == "clades" else rng.choice(TREE.leaf_nodes(), 5)
        leaves = [leaf.taxon.label for node in nodes for leaf in node.leaf_iter()]
        asked = {"trait": brownian(seed)[0]} if question == "trait" else {"foreground": leaves}
        test = dc.gene_test(rates, **asked)
        p_values += test.p_values[PLANTED:-1].tolist()
        covered += ((test.lower < 1) & (test.upper > 1))[PLANTED:-1].tolist()
    assert np.mean(np.less(p_values, 0.05)) == pytest.approx(0.05, abs=0.018)
    assert np.mean(np.less(p_values, 0.5)) == pytest.approx(0.5, abs=0.05)
    assert 0.91 < np.mean(covered) < 0.98


@pytest.mark.slow
def test_a_third_of_the_genes_being_faster_is_said_and_makes_no_other_slower():
    factors = dict.fromkeys(range(20), on_leaves(TREE, LEAVES, 4))
    test = dc.gene_rates(TREE, counted_trees(TREE, 60, 6, factors), foreground=LEAVES).test
    assert abs(np.mean(test.z[20:])) < 0.5 and np.median(test.factors[20:]) > 0.8
    assert len(discoveries(test)) > 12 and sum(row >= 20 for row in discoveries(test)) <= 1
    assert "The whole genome departs from chance" in " ".join(test.notes)


def test_a_gene_with_next_to_no_change_is_no_discovery_however_they_fall():
    genes = counted_trees(TREE, 30, 8)
    for name, leaves, count in (("one", 1, 1), ("two", 2, 1), ("misassembled", 1, 60)):
        lengths = (on_leaves(TREE, LEAVES[:leaves], 2) - 1) * count / N_SITES
        genes[name] = copy_tree(TREE, lengths)
    rates = dc.gene_rates(TREE, genes, process=dc.CIRProcess(3, 20), branch_lengths="fixed")
    one, two, misassembled = dc.gene_test(rates, foreground=LEAVES).p_values[-3:]
    share = sum(leaf.edge.length for leaf in LONG if leaf.taxon.label in LEAVES) / TREE.length()
    assert one > 0.9 * share and two > 0.9 * share**2 and misassembled > 0.05


def test_a_foreground_of_most_taxa_shows_a_gene_that_differs_in_the_rest(rates):
    most = set(labels_of(TREE)) - set(LEAVES)
    whole, tips = (dc.gene_test(rates, foreground=most, branches=b) for b in ("all", "tips"))
    assert whole.z[0] < -2.3 and not any("offers only" in note for note in tips.notes)
    for test in (whole, tips):
        assert 0.7 < np.nanstd(test.z[PLANTED:]) < 1.3


def test_a_foreground_may_be_a_table_of_0_and_1_with_further_species(rates, tmp_path):
    pandas = pytest.importorskip("pandas")
    table = {label: int(label in LEAVES) for label in labels_of(TREE)} | {"dodo": 1}
    path = tmp_path / "table.csv"
    path.write_text("".join(f"{name},{value}\n" for name, value in table.items()))
    with_missing = pandas.Series(table | {"moa": None}, dtype="boolean")
    for given in (table, path, with_missing, pandas.Series(LEAVES)):
        assert result_text(dc.gene_test(rates, foreground=given)) == result_text(rates.test)
    for given, message in (
        ({"t1": 1, "t2": 0, "dodo": 1}, "names 'dodo'"),
        (table | {"t1": 2}, "0 or 1"),
        (pandas.Series([1, 0], ["t1", "t1"]), "t1"),
        (with_missing.to_frame(), "one column"),
    ):
        with pytest.raises(dc.InputError, match=message):
            dc.gene_test(rates, foreground=given)


def test_a_mark_after_a_trees_file_chooses_among_its_marks(rates, tmp_path):
    text = newick(TREE).replace("t2:", "t2{Other}:")
    for leaf in LEAVES:
        text = text.replace(f"{leaf}:", f"{leaf}{{Test}}:")
    (path := tmp_path / "marked.nwk").write_text(text)
    assert result_text(dc.gene_test(rates, foreground=[path, "{Test}"])) == result_text(rates.test)
    with pytest.raises(dc.InputError, match="after any file"):
        dc.gene_test(rates, foreground=path)


def test_a_shift_of_all_genes_from_kept_lengths_is_said():
    genes = counted_trees(TREE, 30, 7, dict.fromkeys(range(30), on_leaves(TREE, LEAVES, 2)))
    options = {"process": dc.CIRProcess(3, 20), "branch_lengths": "fixed"}
    test = dc.gene_rates(TREE, genes, foreground=LEAVES, **options).test
    (note,) = (note for note in test.notes if "The whole genome shifts" in note)
    assert f"a factor of {np.median(test.factors):.2f}" in note
    assert np.median(test.factors) == pytest.approx(2, rel=0.15)


def test_a_small_foreground_is_said_to_be_one(rates):
    notes = " ".join(dc.gene_test(rates, foreground=[LONG[-1].taxon]).notes)
    assert "too small to show much" in notes and "only 1 branch" in notes and "One lineage" in notes
    assert dc.gene_test(rates, foreground=LEAVES[:1]).p_values[2] < 0.01 and not rates.test.notes


def test_a_set_of_faster_genes_stands_out_and_random_sets_do_not(rates):
    rng, order = np.random.default_rng(1), np.argsort(-np.nan_to_num(rates.test.z))
    sets = {f"random{n}": rng.choice(rates.names, 8, replace=False) for n in range(600)}
    sets["fast"] = [rates.names[row].upper() for row in order[:8]] + ["unknown"]
    sets |= {"lonely": ["g7", "=g59"], "all": rates.names}
    test = dc.gene_test(rates, gene_sets=sets)
    assert test.set_sizes[-3:].tolist() == [8, 1, 59] and np.isnan(test.set_p_values[-2:]).all()
    assert np.nanargmax(test.set_z) == 600 and test.set_p_values[600] < 1e-3
    assert np.mean(test.set_p_values[:600] < 0.05) == pytest.approx(0.045, abs=0.025)


def test_genes_that_vary_together_do_not_count_as_independent(rates):
    evidence = type(rates._evidence)(*(rows.copy() for rows in rates._evidence))
    for rows in evidence:
        rows[10:18] = rows[10]
    twins, rng = replace(rates, _evidence=evidence), np.random.default_rng(1)
    sets = {"twins": rates.names[10:18]}
    chosen = (rng.choice(labels_of(TREE), 5, replace=False).tolist() for _ in range(12))
    z = [dc.gene_test(twins, foreground=each, gene_sets=sets).set_z[0] for each in chosen]
    assert np.sqrt(np.mean(np.square(z))) < 1.5  # as independent genes they would give 2.4


def test_a_saved_fit_a_pickle_and_an_executor_give_the_same(rates, tmp_path):
    dc.save_result(rates, tmp_path / "rates.json")
    options = {"foreground": IN_CLADES, "gene_sets": {"set": ["g1", "g2"]}}
    wanted = dc.gene_test(rates, **options)
    with ThreadPoolExecutor(2) as executor:
        again = dc.gene_test(dc.load_result(tmp_path / "rates.json"), executor=executor, **options)
    dc.save_result(wanted, tmp_path / "test.json")
    for each in (again, dc.load_result(tmp_path / "test.json"), pickle.loads(pickle.dumps(wanted))):
        assert (result_text(each), str(each)) == (result_text(wanted), str(wanted))
    assert result_text(dc.gene_test(rates, rng=2, **options)) != result_text(wanted)


def test_rates_from_an_earlier_release_can_be_tested(rates):
    without = dc.gene_test(replace(rates, _evidence=None))
    assert stats.spearmanr(without.z[:-1], rates.test.z[:-1]).statistic > 0.85
    assert np.nanargmax(without.z) == 0 and "earlier release" in without.notes[0]
    old = dc.load_result(STORED / "gene-rates-3.json")
    stored = json.loads((STORED / "gene-rates-3.json").read_text())["genes"]
    saved = np.array([gene["p_value"] for gene in stored], dtype=float)
    assert old.p_values == pytest.approx(saved, nan_ok=True)
    assert np.isnan(dc.gene_test(old).p_values).tolist() == np.isnan(saved).tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to test"),
        ({"foreground": LEAVES, "trait": brownian(1)[0]}, "in another call"),
        ({"foreground": LEAVES, "branches": "leaves"}, "one of all, stems, tips"),
        ({"foreground": "dodo"}, "names 'dodo'"),
        ({"foreground": LEAVES, "trait_column": "mass"}, "give that too"),
        ({"trait": {"t1": 1, "t2": 2, "dodo": 3}}, "values for 2 of the genes' taxa"),
        ({"trait": dict.fromkeys(labels_of(TREE), 1)}, "the same value"),
        ({"trait": {"t1": "big"}}, "'big', which is not a finite number"),
        ({"trait": [1, 2]}, "must map taxa to numbers"),
        ({"foreground": LEAVES, "gene_sets": {"set": ["ENSG1"]}}, "no set has any of the genes"),
        ({"foreground": LEAVES, "gene_sets": {"set": "g1"}}, "must be a list of genes"),
    ],
)
def test_what_cannot_be_tested_is_refused(rates, options, message):
    with pytest.raises(dc.InputError, match=message):
        dc.gene_test(replace(rates, foreground=None, test=None), **options)


def test_the_command_writes_tables_a_result_and_pictures(rates, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    dc.save_result(rates, "fit.json")
    trait = brownian(1)[0]
    Path("mass.csv").write_text("".join(f"{name},{value!r}\n" for name, value in trait.items()))
    Path("sets.gmt").write_text("=one\t\tg1\tg2\tg3\nnone\t\tx\n")
    flags = ["gene-test", "--fit", "fit.json", "--trait", "mass.csv"]
    status, output, _ = run(*flags, "--gene-sets", "sets.gmt", "-o", "out", "--plot", "out.svg")
    saved = dc.load_result("out.json")
    assert status == 0 and output.strip() == str(saved) and Path("out.svg").exists()
    assert saved.z.tolist() == dc.gene_test(rates, trait=trait).z.tolist()
    rows = read_tsv("out.genes.tsv")
    assert [float(row["p_value"]) for row in rows] == saved.p_values.tolist()
    assert rows[-1]["gene"] == "'=g59" and "=g59" in saved.to_dataframe()["gene"].tolist()
    assert [(row["set"], row["z"] == "") for row in read_tsv("out.sets.tsv")] == [
        ("'=one", False),
        ("none", True),
    ]
    assert run(*flags, "--gene", "g3", "--plot", "g3.png")[0] == 0
    assert "is an input" in refusal(*flags, "-o", "fit", "--force")
    assert "no gene 'x'" in refusal(*flags, "--gene", "x", "--plot", "x.png")
    assert "holds a GeneTest" in refusal("gene-test", "--fit", "out.json")


def test_the_pictures_show_the_tests_numbers(rates):
    pytest.importorskip("matplotlib")
    test = rates.test
    ax = dc.plot_volcano(test)
    best = np.nanargmin(test.p_values)
    wanted = test.factors[best], -np.log10(test.p_values[best])
    assert tuple(ax.collections[0].get_offsets()[-1]) == pytest.approx(wanted)
    assert {"g0", "g1"} <= {text.get_text() for text in ax.texts}
    assert_legible(ax.figure)
    points = dc.plot_qq(test).collections[-1].get_offsets()
    assert np.sort(10 ** -points[:, 1]).tolist() == pytest.approx(np.sort(test.p_values)[:-1])
    assert np.sort(10 ** -points[:, 0]).tolist() == pytest.approx(np.arange(1, 60) / 60, abs=0.01)
    points = np.array(dc.plot_gene_trait(rates, test, "g0").collections[-1].get_offsets())
    _, chosen = foreground_of(TREE, encode_tree(TREE), LEAVES)
    assert sorted(points[points[:, 0] > 0.5, 1]) == sorted(rates.relative[0, chosen[:-1]])
    with pytest.raises(dc.InputError, match="could not be tested"):
        dc.plot_gene_trait(rates, test, "=g59")
