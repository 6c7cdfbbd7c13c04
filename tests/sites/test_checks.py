"""What compare does about flaws in the tree and the sequences, before it tests."""

import pickle
import re

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text, newick
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.scoring.inputs import Inputs
from dendropy_cir.sites.compare import confirming
from dendropy_cir.sites.compare.mending import Subject
from tests.support.running import as_json, run
from tests.support.twins import chars_of, labels_of, random_tree, rows_of, splits_of, tree_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(Set aside|Masked) as unrel")]

TREE = random_tree(14, seed=5, mean_length=0.08)
STILL = rows_of(dc.simulate(TREE, "JC+GC{0.5}", 1000, rng=1))
DRIFTING = rows_of(dc.simulate(TREE, "JC+CIR{0.3,1.5}", 2000, rng=1))
MODELS = ["JC+R2{0.5,0.5,0.5,1.5}+CIR"]  # quicker than free classes


def compared(tree=TREE, rows=STILL, **options):
    return dc.compare(tree, chars_of(rows), MODELS, **options)


def collapsed(tree=TREE):
    """A copy without its longest inner branches."""
    tree = tree.clone(1)
    inner = sorted(tree.internal_edges(exclude_seed_edge=True), key=lambda edge: -edge.length)
    for edge in inner[:5]:
        edge.collapse(adjust_collapsed_head_children_edge_lengths=True)
    return tree


def swapped(first, second):
    tree = tree_of(newick(TREE))
    one, other = map(tree.find_node_with_taxon_label, (first, second))
    one.taxon, other.taxon = other.taxon, one.taxon
    return tree


def shifted(rows, name, site):
    """The rows with one base deleted, so that the rest of that sequence is a column early."""
    return rows | {name: rows[name][: site - 1] + rows[name][site:] + "-"}


def test_clean_input_is_tested_as_it_is():
    result = compared()
    checks = result.checks
    assert (checks.set_aside, checks.masked, checks.n_resolved, checks.unmended) == ((), (), 0, ())
    assert sorted(checks.taxa) == sorted(STILL) and splits_of(result.tree) == splits_of(TREE)
    assert result.conclusion == "no evidence"


def test_polytomies_are_resolved_within_the_users_clades_and_their_tree_is_left_alone():
    given = collapsed()
    before, result = newick(given), compared(given)
    assert newick(given) == before
    assert result.checks.n_resolved == 5 and "added 5 branches" in result.verdict
    assert splits_of(given) < splits_of(result.tree) == splits_of(TREE)
    assert result.heterotachy.statistic == pytest.approx(compared().heterotachy.statistic, abs=0.02)


def test_a_wrong_clade_is_kept_while_polytomies_are_resolved():
    given = collapsed(swapped("t0", "t1"))
    assert splits_of(given) - splits_of(TREE)
    assert splits_of(given) < splits_of(compared(given).tree)


def test_a_frame_shift_is_masked_as_if_the_user_had_done_so():
    with pytest.warns(dc.InputWarning, match=r"Masked as unrelated.*sites \d+-\d+ of 't3'"):
        result = compared(rows=shifted(STILL, "t3", 700))
    ((taxon, first, last),) = result.checks.masked
    assert (taxon, first, last) == ("t3", pytest.approx(700, abs=15), pytest.approx(999, abs=15))
    row = shifted(STILL, "t3", 700)["t3"]
    by_hand = compared(
        rows=STILL | {"t3": row[: first - 1] + "?" * (last - first + 1) + row[last:]}
    )
    assert by_hand.checks.masked == () and result.conclusion == "no evidence"
    assert result.heterotachy.fit.log_likelihood == pytest.approx(
        by_hand.heterotachy.fit.log_likelihood, abs=0.01
    )


@pytest.mark.parametrize("rows", [STILL, DRIFTING], ids=["still", "drifting"])
def test_a_reversed_sequence_is_set_aside_as_if_the_user_had_done_so(rows):
    with pytest.warns(dc.InputWarning, match="Set aside as unrelated.*'t3'"):
        result = compared(rows=rows | {"t3": rows["t3"][::-1]})
    without = compared(rows={k: row for k, row in rows.items() if k != "t3"}, prune=True)
    assert result.checks.set_aside == ("t3",) and "t3" not in labels_of(result.tree)
    assert result.conclusion == without.conclusion
    assert result.heterotachy.statistic == pytest.approx(without.heterotachy.statistic, abs=0.02)


@pytest.mark.parametrize("taxon", ["t3", "t5", "t6"])
def test_a_pseudogene_is_set_aside(taxon):
    rng, row = np.random.default_rng(1), np.array(list(STILL[taxon]))
    redrawn = rng.random(len(row)) < 0.4  # at slow and fast sites alike
    row[redrawn] = rng.choice(list("ACGT"), redrawn.sum())
    result = compared(rows=STILL | {taxon: "".join(row)})
    assert (result.checks.set_aside, result.conclusion) == ((taxon,), "no evidence")


def test_a_fast_lineage_stays():
    tree = TREE.clone(1)
    tree.find_node_with_taxon_label("t3").edge.length = 2.0
    checks = compared(tree, rows_of(dc.simulate(tree, "JC+GC{0.5}", 1000, rng=1))).checks
    assert (checks.set_aside, checks.masked) == ((), ())


def test_with_too_many_broken_sequences_there_is_no_telling_which():
    rng = np.random.default_rng(1)
    broken = {f"t{n}": "".join(rng.permutation(list(STILL[f"t{n}"]))) for n in range(6)}
    result = compared(rows=STILL | broken)
    assert result.conclusion == "inconclusive" and "too many sequences" in result.verdict


@pytest.mark.parametrize("mode", ["fixed", "scaled"])
@pytest.mark.parametrize(
    ("tree", "rows", "cause"),
    [(collapsed(), STILL, "polytomies"), (TREE, shifted(STILL, "t3", 100), "unrelated.*'t3'")],
    ids=["polytomies", "shift"],
)
def test_a_flaw_beside_lengths_that_are_not_free_is_inconclusive(tree, rows, cause, mode):
    result = compared(tree, rows, branch_lengths=mode)
    assert result.conclusion == "inconclusive" and splits_of(result.tree) == splits_of(tree)
    assert re.search(f"{cause}.*not free", result.verdict)


def test_drift_that_only_a_wrong_tree_shows_is_no_change():
    given = swapped("t0", "t1")
    result = compared(given, rows_of(dc.simulate(TREE, "JC+GC{2}", 2000, rng=1)))
    found = result.checks.confirmation
    assert result.heterotachy.significant and not result.heterotachy.weak
    assert result.conclusion == "inconclusive" and "is not significant" in result.verdict
    assert splits_of(result.tree) == splits_of(given)
    assert splits_of(tree_of(found.tree)) == splits_of(TREE)
    assert found.n_clades_lost == len(splits_of(given) - splits_of(TREE))


def test_drift_that_a_wrong_tree_hides_is_tested_on_the_preferred_one():
    rows, given = {name: row[:300] for name, row in DRIFTING.items()}, swapped("t6", "t11")
    result, there = compared(given, rows), compared(TREE, rows)
    assert result.conclusion == there.conclusion == "change" and "hides" in result.verdict
    assert splits_of(result.tree) == splits_of(TREE)
    assert result.heterotachy.statistic == pytest.approx(there.heterotachy.statistic, abs=0.02)
    assert result.checks.confirmation.given_statistic < there.heterotachy.statistic / 2
    kept = compared(dc.fit(given, chars_of(rows), "JC+G4").tree, rows, branch_lengths="scaled")
    assert kept.conclusion == "inconclusive" and splits_of(kept.tree) == splits_of(given)


def test_real_drift_holds_on_the_preferred_tree_with_the_numbers_of_a_whole_test(monkeypatch):
    rows = rows_of(dc.simulate(TREE, "JC+CIR{0.3,1.5}", 4000, rng=1))
    given = tree_of(newick(TREE))
    inner = sorted(given.internal_edges(exclude_seed_edge=True), key=lambda edge: edge.length)[3]
    child = inner.head_node.child_nodes()[0]
    uncle = inner.head_node.sibling_nodes()[0]
    inner.head_node.remove_child(child), inner.tail_node.remove_child(uncle)
    inner.head_node.add_child(uncle), inner.tail_node.add_child(child)
    with monkeypatch.context() as patch:
        patch.delattr(confirming, "_in_full")  # so clear a case needs no search for other maxima
        result = compared(given, rows)
    found = result.checks.confirmation
    there = compared(tree_of(found.tree), rows).heterotachy
    assert result.conclusion == "change" and "drift holds" in result.verdict
    assert found.statistic == pytest.approx(there.statistic, abs=0.3)
    assert found.rate_contrast == pytest.approx(there.rate_contrast, abs=0.02)


def test_the_checks_of_partitions_name_sites_as_in_the_file():
    inputs = Inputs(chars_of(shifted(STILL, "t3", 700)), "codons")
    fitter = Fitter(inputs.problem(TREE, "free"), FitOptions())
    taxa, ((taxon, first, last),) = Subject(TREE, fitter, inputs.model("JC")).unrelated()
    assert (taxa, taxon) == ([], "t3") and abs(first - 700) < 15 and last > 985


def test_each_gene_of_a_batch_is_checked():
    genes = {"clean": STILL, "reversed": STILL | {"t3": STILL["t3"][::-1]}}
    genes["shifted"] = shifted(STILL, "t5", 700)
    result = dc.compare_genes(collapsed(), {k: chars_of(v) for k, v in genes.items()}, MODELS)
    assert [row.set_aside for row in result.rows] == [(), ("t3",), ()]
    assert [[each.taxon for each in row.masked] for row in result.rows] == [[], [], ["t5"]]
    assert all(row.n_resolved >= 4 and row.conclusion == "no evidence" for row in result.rows)
    assert "t3" not in labels_of(tree_of(result.rows[1].tested_tree))


def test_what_was_done_is_saved_and_rates_uses_the_same_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = shifted(DRIFTING | {"t3": DRIFTING["t3"][::-1]}, "t5", 1600)
    (tmp_path / "data").write_text(alignment_text(chars_of(rows), "fasta"))
    (tmp_path / "tree").write_text(newick(collapsed()))
    status, output, errors = run("compare", "-s", "data", "-t", "tree", "-m", "JC", "-o", "out")
    assert status == 0 and "Set aside" in errors and "Set aside" in output
    saved = dc.load_result("out.json")
    assert saved.checks.set_aside == ("t3",) and saved.checks.masked[0].taxon == "t5"
    assert pickle.loads(pickle.dumps(saved)).checks == saved.checks
    status, _, errors = run("rates", "-s", "data", "--fit", "out.json")
    assert status == 0 and "other data" not in errors
    rates = as_json("rates", "-s", "data", "--fit", "out.json")
    assert "t3" not in rates["names"] and rates["model"] == str(saved.heterotachy.fit.model)
