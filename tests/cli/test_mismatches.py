"""Inputs that do not quite suit each other: types, rates, gaps, leaves, trees and saved fits."""

import json
from pathlib import Path

import pytest

import dendropy_cir as dc
from dendropy_cir.data.trees.copies import prune_to
from dendropy_cir.data.write import newick
from tests.project.test_saved import STORED
from tests.support.inputs import fasta
from tests.support.running import as_json, printed, refusal, run
from tests.support.twins import chars_of, random_tree, rows_of, tree_of

TREE = random_tree(7, seed=5, mean_length=0.2)
ROWS = rows_of(dc.simulate(TREE, "JC+CIR{0.5,1}", 120, rng=1))
SOME = {name: row for name, row in ROWS.items() if name not in ("t2", "t5")}
FILES = ["-s", "x.fa", "-t", "x.nwk"]
QUICK = "JC+R2{0.5,0.5,0.5,1.5}+CIR"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(**{"x.fa": fasta(ROWS), "x.nwk": newick(TREE), "some.fa": fasta(SOME)})


def write(**texts):
    for name, text in texts.items():
        Path(name).write_text(text)


def fitted(*flags):
    status, output, errors = run("fit", *flags, "--json")
    assert status == 0, errors
    return json.loads(output), errors


def test_the_sequences_decide_the_type_and_dna_is_never_silently_protein():
    write(auto="AUTO, a=1-60\nAUTO, b=61-120", wag="WAG+G4, a=1-120")
    assert fitted(*FILES, "-p", "auto", "-m", "+G4")[0]["name"] == "GTR+F+G4"
    assert "letters are those of DNA" in refusal("fit", *FILES, "-p", "wag")
    assert "those of DNA" in fitted(*FILES, "-m", "LG", "--data-type", "protein")[1]


def test_a_bare_matrix_takes_the_rates_of_the_model_or_is_called_constant():
    write(bare="JC, a=1-60\nK80+I, b=61-120", clean="JC+G4, a=1-60\nK80+I, b=61-120")
    taken, errors = fitted(*FILES, "-p", "bare", "-m", "HKY+G4")
    assert taken["model"] == fitted(*FILES, "-p", "clean")[0]["model"] and "constant" not in errors
    assert "rates for 'a', so they are constant" in fitted(*FILES, "-p", "bare", "-m", "HKY")[1]
    chosen, errors = fitted(*FILES, "-p", "bare")
    assert "constant" not in errors and "JC+G4" in [each["model"] for each in chosen["candidates"]]


def test_raxml_ngs_speeds_stretch_the_tree():
    write(speeds="JC+G4m{1}+BU{2}, a=1-120")
    (found,) = as_json("score", *FILES, "-p", "speeds")["results"]
    longer = tree_of(newick(TREE))
    longer.scale_edges(2)
    expected = dc.score(longer, chars_of(ROWS), "JC+G4{1}").log_likelihood
    assert found["log_likelihood"] == pytest.approx(expected)


NUMBERS = ("log_likelihood", "n_parameters", "bic", "tree_length", "tree_depth", "rate_contrast")


def assert_same_numbers(first, second):
    for name in NUMBERS:
        assert first[name] == pytest.approx(second[name], rel=5e-3), name


def test_a_partition_of_gaps_is_named_and_changes_nothing():
    write(padded=fasta({k: row + "-" * 90 for k, row in ROWS.items()}), p="a = 1-120\nb = 121-210")
    model = ["-t", "x.nwk", "-m", "JC+CIR{0.5,1}"]
    padded, errors = fitted("-s", "padded", "-p", "p", *model)
    assert "only gaps and unknowns are left out: 'b'" in errors
    assert_same_numbers(padded, fitted("-s", "x.fa", *model)[0])


def test_one_sequence_in_a_partition_does_not_set_the_scale():
    write(lone=fasta({k: r + ("A" if k == "t0" else "-") * 900 for k, r in ROWS.items()}))
    write(p="a = 1-120\nb = 121-1020")
    lone = fitted("-s", "lone", "-p", "p", "-t", "x.nwk", "-m", "JC")[0]
    assert lone["tree_length"] == pytest.approx(fitted(*FILES, "-m", "JC")[0]["tree_length"], 0.01)


def test_a_sequence_of_gaps_is_named_by_every_command_and_changes_nothing():
    write(gaps=fasta(ROWS | {"t2": "-" * 120, "t5": "N" * 120}))
    flags = ["-t", "x.nwk", "-m", "JC+CIR{0.5,1}"]
    assert_same_numbers(
        fitted("-s", "gaps", *flags)[0], fitted("-s", "some.fa", "--prune", *flags)[0]
    )
    for command in ("score", "fit", "rates", "ancestors", "rank", "search", "compare"):
        model = f"{QUICK},JC" if command == "compare" else "JC"
        status, _, errors = run(command, "-s", "gaps", "-t", "x.nwk", "-m", model)
        assert status == 0 and "only gaps and unknowns in" in errors and "'t5'" in errors, command


@pytest.mark.parametrize(
    "function", [dc.score, dc.fit, dc.site_rates, dc.ancestral_states, dc.search, dc.branch_support]
)
def test_pruning_on_request(function):
    chars, before = chars_of(SOME), newick(TREE)
    with pytest.raises(dc.InputError, match=r"no sequence: 't\d', 't\d'; to drop.*prune=True"):
        function(TREE, chars, "JC")
    found, wanted = (
        function(TREE, chars, "JC", prune=True),
        function(prune_to(TREE, SOME), chars, "JC"),
    )
    if hasattr(found, "log_likelihood"):
        assert found.log_likelihood == pytest.approx(wanted.log_likelihood, abs=0.01)
    for name in ("names", "clades"):
        assert getattr(found, name, None) == getattr(wanted, name, None)
    assert newick(TREE) == before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dendropy_cir.AccuracyWarning")
def test_a_pruned_nodes_calibration_does_not_slip_to_a_younger_one():
    tree = tree_of("((((t0,t1)'B(1,2,0,0)',t2)'B(7,8)',t3),(t4,t6))'B(9,10,0,0)';")
    with pytest.warns(
        dc.InputWarning, match=r"ancestor of t0 and t2, and its calibration B\(7, 8\)"
    ):
        options = {"clock": "strict", "max_draws": 10, "rng": 1}
        dates = dc.date(tree, chars_of(SOME), prior_only=True, prune=True, **options)
    assert sorted(filter(None, dates.calibrations)) == ["B(1, 2, 0, 0)", "B(9, 10, 0, 0)"]


@pytest.mark.slow
def test_gene_trees_in_one_file_go_in_order_or_by_name():
    whole, small = newick(TREE), newick(prune_to(random_tree(7, seed=1), SOME))
    write(small=small, ordered=whole + small, named=f"other\t{whole}some\t{small}x\t{whole}")
    write(short=f"x\t{whole}other\t{small}")
    flags = ["compare", "-s", "x.fa", "some.fa", "-m", f"{QUICK},JC", "--branch-lengths", "fixed"]
    _, output, errors = run(*flags, "-t", "x.nwk", "small", "--json")
    expected = json.loads(output)
    assert "go in order: small to some.fa" in errors
    assert as_json(*flags, "-t", "ordered") == as_json(*flags, "-t", "named") == expected
    status, output, _ = run(*flags, "-t", "short")
    assert status == 1 and "some.fa failed: no tree was given" in output


def test_a_fit_remembers_its_sites_and_knows_other_data():
    printed("fit", *FILES, "--sites", "2-120\\3", "-m", "JC+CIR{1,1}", "-o", "fit")
    write(shuffled=fasta(dict(reversed(ROWS.items()))).lower().replace(">T", ">t"))
    write(other=fasta(ROWS | {"t1": ROWS["t0"]}))
    for name in ("x.fa", "shuffled"):
        status, output, errors = run("rates", "-s", name, "--fit", "fit.json", "--json")
        assert status == 0 and "warning" not in errors
        assert json.loads(output)["sites"] == list(range(2, 121, 3))
    assert (
        "on other data"
        in run("rates", "-s", "other", "--sites", "2-120\\3", "--fit", "fit.json")[2]
    )
    assert "made on 40 sites" in run("ancestors", "-s", "other", "--fit", "fit.json")[2]


def test_a_fit_of_an_earlier_format_knows_other_data_by_its_likelihood():
    record = as_json("fit", *FILES, "-m", "JC")
    del record["alignment"]
    write(old=json.dumps(record | {"format_version": 2}), other=fasta(ROWS | {"t1": ROWS["t0"]}))
    assert "warning" not in run("rates", "-s", "x.fa", "--fit", "old")[2]
    assert "on other data" in run("rates", "-s", "other", "--fit", "old")[2]
    assert dc.load_result(STORED / "fit-3.json")._data.sites == "1-30"


def test_a_file_of_many_genes_leads_on_to_one_of_them():
    flags = ["-s", "x.fa", "some.fa", "-t", "x.nwk", "-m", f"{QUICK},JC", "-o", "genes"]
    row = as_json("compare", *flags)["genes"][1]
    advice = refusal("rates", "-s", "some.fa", "--fit", "genes.json")
    assert "many genes" in advice
    command = advice.partition("dendropy-cir rates")[2].partition(",")[0].split()
    words = {"GENE": "some.fa", "TREE": "x.nwk", "'MODEL'": row["lasting_model"]}
    status, _, errors = run("rates", *(words.get(word, word) for word in command))
    found = float(errors.partition("lnL ")[2].rstrip(".\n"))
    assert status == 0 and found == pytest.approx(row["log_likelihoods"][QUICK], abs=0.01)


def test_aicc_is_no_number_with_more_parameters_than_sites():
    fit = dc.fit(TREE, chars_of({k: row[:12] for k, row in ROWS.items()}), "JC")
    assert f"{fit.aic:.2f}, n/a, {fit.bic:.2f}" in str(fit)
