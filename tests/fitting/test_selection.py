"""MFP, against fitting every candidate, and wherever it is the default."""

import io
import math
import re
import subprocess

import pytest

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text, newick
from dendropy_cir.fitting.selection.matrices import candidate_matrices
from tests.support.outside import program
from tests.support.running import as_json, refusal
from tests.support.twins import HKY, chars_of, random_tree, rows_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dendropy_cir.AccuracyWarning")]

TREE = random_tree(8, seed=2, mean_length=0.15)
DNA = dc.simulate(TREE, HKY + "+G4{0.5}", 600, rng=1)
PROTEIN = dc.simulate(TREE, "mtREV+G4{1}", 200, rng=1)


def lines(text):
    return dc.read_partitions(io.StringIO(text))


def joined(*matrices):
    pieces = list(map(rows_of, matrices))
    return {name: "".join(piece[name] for piece in pieces) for name in pieces[0]}


@pytest.fixture(scope="module")
def chosen():
    return dc.fit(TREE, DNA)


def test_no_model_is_mfp_and_the_winner_is_fitted_as_if_it_were_named(chosen):
    assert chosen.name == dc.fit(TREE, DNA, "MFP").name == "HKY+F+G4"
    assert chosen.bic == pytest.approx(dc.fit(TREE, DNA, chosen.name).bic, abs=0.01)
    assert chosen.candidates[0].model == chosen.name and "chosen by BIC" in str(chosen)
    assert dc.fit(TREE, DNA, "HKY").candidates == ()


def test_each_candidates_scores_are_those_of_its_own_fit(chosen):
    names = [each.model for each in chosen.candidates]
    for rates in ("", "+I", "+I+G4", "+R2", "+R3", "+CIR", "+R3+CIR"):
        assert "HKY+F" + rates in names
    for each in chosen.candidates:
        own = dc.fit(TREE, DNA, each.model)
        assert each.n_parameters == own.n_parameters
        assert each.log_likelihood == pytest.approx(own.log_likelihood, abs=0.1)
        assert each.bic == pytest.approx(
            each.n_parameters * math.log(600) - 2 * each.log_likelihood
        )


@pytest.mark.parametrize(
    ("truth", "like", "n_sites"),
    [
        ("TIM2{3,6,12}+F{0.4,0.1,0.2,0.3}", "GTR", 1500),
        ("K80{3}", "GTR", 300),
        ("TVM{0.3,5,2,1}+F{0.2,0.3,0.3,0.2}", "GTR", 800),
        ("WAG", "LG", 80),
        ("JC2", "GTR2", 300),
    ],
)
def test_with_given_rates_no_matrix_that_was_dropped_is_better(truth, like, n_sites):
    chars = dc.simulate(TREE, truth + "+G4{1}", n_sites, rng=2)
    fit = dc.fit(TREE, chars, "MFP+G4")
    matrices = candidate_matrices(dc.Model.parse(like).substitution)
    best = min(dc.fit(TREE, chars, dc.Model(each, dc.Gamma())).bic for each in matrices)
    assert fit.bic == pytest.approx(best, abs=0.05)
    assert all(each.model.endswith("+G4") for each in fit.candidates)


def test_the_bic_is_modelfinders_or_better(tmp_path):
    chars = dc.simulate(TREE, "TN93{3,9}+F{0.4,0.1,0.2,0.3}+I{0.4}", 800, rng=3)
    (tmp_path / "data").write_text(alignment_text(chars, "fasta"))
    (tmp_path / "tree").write_text(newick(TREE).removeprefix("[&U] "))
    command = [program("iqtree2"), "-s", "data", "-te", "tree", "-m", "MF", "-nt", "1", "-quiet"]
    subprocess.run(command, cwd=tmp_path, check=True)
    theirs = re.search(r"\(BIC\) score: (\S+)", (tmp_path / "data.iqtree").read_text())[1]
    assert dc.fit(TREE, chars).bic == pytest.approx(float(theirs), abs=0.5)


def test_drift_is_chosen_where_rates_drift(drifting):
    assert dc.fit(*drifting).name == "HKY+F+CIR"


def test_only_the_matrix_is_chosen_beside_rates_with_drift():
    fit = dc.fit(TREE, PROTEIN, "MFP+CIR{1,?}")
    assert fit.name == "mtREV+CIR{1,?}"
    assert not all(each.fitted for each in fit.candidates)


def test_asc_is_added_where_no_site_is_constant():
    fit = dc.fit(TREE, dc.simulate(TREE, "K80{4}+ASC", 500, rng=1))
    assert fit.model.ascertained and not any("+I" in each.model for each in fit.candidates)
    assert fit.tree_length == pytest.approx(TREE.length(), rel=0.3)


def test_each_partition_chooses_what_its_line_leaves_open():
    text = "".join(f">{name}\n{row}\n" for name, row in joined(DNA, PROTEIN, DNA, PROTEIN).items())
    partitions = lines("DNA, a = 1-600\nAA, b = 601-800\nJC+R2, c = 801-1400\nWAG, d = 1401-1600")
    chars = dc.read_alignment(io.StringIO(text), partitions=partitions)
    fit = dc.fit(TREE, chars, partitions=partitions)
    names = [re.sub(r"\{[^}]*\}", "", str(model)) for model in fit.model.models]
    assert names == ["HKY+F+G4", "mtREV+G4", "JC+R2", "WAG+G4"]
    assert {each.partition for each in fit.candidates} == {None, "a", "b", "d"}
    anew = dc.fit(TREE, chars, "MFP+G4", partitions=partitions).model.models
    assert [str(model)[:3] for model in anew] == ["HKY", "mtR"] * 2


def test_compare_keeps_gtr_for_dna_and_chooses_a_proteins_matrix_without_drift():
    models = ["+R2{0.5,0.5,0.5,1.5}+CIR"]
    dna, protein = (dc.compare(TREE, chars, models) for chars in (DNA, PROTEIN))
    assert dna.heterotachy.alternative.startswith("GTR") and dna.candidates == ()
    assert protein.heterotachy.alternative.startswith("mtREV")
    assert all(each.model.endswith("+G4") for each in protein.candidates)


def test_a_matrix_far_from_lg_is_no_sign_of_change():
    tree = random_tree(12, seed=1)
    chars = dc.simulate(tree, "Poisson+GC{0.8}", 250, rng=1)
    assert dc.compare(tree, chars).conclusion == "no evidence"
    under_lg = dc.compare(tree, chars, "LG")
    assert under_lg.heterotachy.significant and under_lg.conclusion == "inconclusive"
    assert "matrix is too far" in under_lg.verdict


def test_every_function_that_fits_chooses_by_default(chosen):
    assert dc.search(None, DNA, rng=1).name == chosen.name
    assert [fit.name for fit in dc.branch_support(TREE, DNA, rng=1).fits] == [chosen.name]
    assert chosen.name in dc.rank_trees([TREE, random_tree(8, seed=3)], DNA, rng=1).verdict
    rates = dc.site_rates(chosen.tree, DNA, chosen.model)
    assert dc.site_rates(TREE, DNA).mean == pytest.approx(rates.mean, rel=1e-3)
    states = dc.ancestral_states(chosen.tree, DNA, chosen.model).probabilities
    assert dc.ancestral_states(TREE, DNA).probabilities == pytest.approx(states, abs=1e-3)


def test_the_commands_choose_by_default_and_the_table_is_saved(chosen, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").write_text(alignment_text(DNA, "fasta"))
    (tmp_path / "tree").write_text(newick(TREE))
    files = ["-s", "data", "-t", "tree"]
    assert as_json("fit", *files, "-o", "out")["name"] == chosen.name
    saved = dc.load_result("out.json").candidates
    assert [each.model for each in saved] == [each.model for each in chosen.candidates]
    for command in ("rates", "ancestors", "search"):
        assert as_json(command, *files)["model"].startswith("HKY")
    assert "MFP needs a fit" in refusal("score", *files, "-m", "MFP")
    assert "merg" in refusal("fit", *files, "-m", "MFP+MERGE").lower()


def test_frequencies_cannot_go_with_an_open_matrix():
    with pytest.raises(dc.InputError, match="frequencies need"):
        dc.fit(TREE, chars_of(rows_of(DNA)), "MFP+FO")
