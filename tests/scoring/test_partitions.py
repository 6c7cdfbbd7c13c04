"""Partitioned analyses against their partitions taken one by one."""

import io
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.write import newick
from tests.support.running import as_json, printed, refusal
from tests.support.twins import HKY, chars_of, random_tree

pytestmark = pytest.mark.filterwarnings("ignore:.*only gaps and unknowns")

TREE = random_tree(8, seed=2, mean_length=0.2)
MODELS, SPEEDS = [HKY + "+CIR{0.5,1}", "LG+G4{1}", "JC"], [1.5, 0.5, 1.0]


def stretched(factor, tree=TREE):
    copy = tree.clone(1)
    copy.scale_edges(factor)
    return copy


def rows_of(chars):
    return {taxon.label: str(row) for taxon, row in chars.items()}


PIECES = [
    rows_of(dc.simulate(stretched(speed), model, 90, rng=1))
    for model, speed in zip(MODELS, SPEEDS, strict=True)
]
PIECES[2]["t3"] = "?" * 90  # a taxon that the last partition lacks
# The partitions take turns, site by site.
FASTA = "".join(
    f">{name}\n{''.join(map(''.join, zip(*(piece[name] for piece in PIECES), strict=True)))}\n"
    for name in PIECES[0]
)
SPANS = [TREE.length()] * 2 + [TREE.length() - TREE.find_node_with_taxon_label("t3").edge.length]
NEXUS = "#nexus begin sets; charset x = 1-.\\3; charset y = 2-.\\3; charset z = 3-.\\3; "
NEXUS += "charpartition m = "
NEXUS += ", ".join(
    f"{m}: {n}{{{s * t}}}" for m, n, s, t in zip(MODELS, "xyz", SPEEDS, SPANS, strict=True)
)
NEXUS += "; end;"
PARTITIONS = dc.read_partitions(io.StringIO(NEXUS))
CHARS = dc.read_alignment(io.StringIO(FASTA), partitions=PARTITIONS)


def each_alone(function):
    return [
        function(stretched(speed), chars_of(piece, "protein" if "LG" in model else "dna"), model)
        for piece, model, speed in zip(PIECES, MODELS, SPEEDS, strict=True)
    ]


def test_dna_beside_protein_is_scored_with_the_files_models_and_tree_lengths():
    result = dc.score(TREE, CHARS, partitions=PARTITIONS)
    expected = np.column_stack([each.site_log_likelihoods for each in each_alone(dc.score)]).ravel()
    np.testing.assert_allclose(result.site_log_likelihoods, expected, atol=1e-4)
    assert result.model.speeds == pytest.approx(SPEEDS)
    assert dc.score(TREE, CHARS, result.model).log_likelihood == result.log_likelihood


def test_rna_beside_protein_keeps_its_u():
    rna = re.sub(
        r"(?m)^[^>].*",
        lambda row: "".join("U" if c == "T" and n % 3 != 1 else c for n, c in enumerate(row[0])),
        FASTA,
    )
    assert rows_of(dc.read_alignment(io.StringIO(rna), partitions=PARTITIONS)) == rows_of(CHARS)
    with pytest.raises(dc.InputError, match="'x' has no T"):
        dc.score(
            TREE, dc.read_alignment(io.StringIO(rna), data_type="protein"), partitions=PARTITIONS
        )


def test_posteriors_stay_in_alignment_order():
    rates = dc.site_rates(TREE, CHARS, partitions=PARTITIONS)
    ancestors = dc.ancestral_states(TREE, CHARS, partitions=PARTITIONS)
    alone = zip(SPEEDS, each_alone(dc.site_rates), each_alone(dc.ancestral_states), strict=True)
    for first, (speed, own_rates, own_states) in enumerate(alone):
        np.testing.assert_allclose(rates.mean[:, first::3], speed * own_rates.mean, atol=1e-4)
        np.testing.assert_allclose(rates.gain[first::3], own_rates.gain, atol=1e-4)
        columns = [ancestors.states.index(state) for state in own_states.states]
        np.testing.assert_allclose(
            ancestors.probabilities[:, first::3, columns], own_states.probabilities, atol=1e-5
        )


def test_the_files_models_win_and_say_so_and_a_rate_model_replaces_their_rates():
    with pytest.warns(dc.InputWarning, match="own models win over GTR.* in 3 of 3"):
        assert [
            str(m) for m in dc.score(TREE, CHARS, "GTR", partitions=PARTITIONS).model.models
        ] == MODELS
    replaced = dc.score(TREE, CHARS, "+G4{2}", partitions=PARTITIONS).model
    assert [str(model) for model in replaced.models] == [
        f"{name}+G4{{2}}" for name in (HKY, "LG", "JC")
    ]


def test_a_fit_has_each_partitions_own_maximum_and_is_saved(tmp_path):
    fit = dc.fit(TREE, CHARS, partitions=PARTITIONS, branch_lengths="scaled")
    alone = each_alone(partial(dc.fit, branch_lengths="scaled"))
    assert fit.log_likelihood == pytest.approx(sum(each.log_likelihood for each in alone), abs=3e-3)
    assert (fit.n_parameters, np.mean(fit.model.speeds)) == (3, pytest.approx(1))
    scales = [each.scale * speed for each, speed in zip(alone, SPEEDS, strict=True)]
    assert fit.scale * np.array(fit.model.speeds) == pytest.approx(scales, rel=0.01)
    dc.save_result(fit, tmp_path / "fit.json")
    again = dc.load_result(tmp_path / "fit.json")
    assert (again.model, str(again)) == (fit.model, str(fit))
    assert dc.score(again.tree, CHARS, again.model).log_likelihood == pytest.approx(
        fit.log_likelihood, abs=2e-3
    )


def test_on_fixed_lengths_the_speeds_keep_a_mean_of_1():
    fit = dc.fit(TREE, CHARS, partitions=PARTITIONS, branch_lengths="fixed")
    assert (fit.n_parameters, np.mean(fit.model.speeds)) == (2, pytest.approx(1))
    assert dc.score(TREE, CHARS, fit.model).log_likelihood == pytest.approx(
        fit.log_likelihood, abs=2e-3
    )
    assert fit.log_likelihood > dc.score(TREE, CHARS, partitions=PARTITIONS).log_likelihood


def test_partitions_without_variable_sites_are_fitted_and_spare_sites_counted():
    chars = chars_of({name: "ACGT" * 5 + "????" + row + "AA" for name, row in PIECES[0].items()})
    partitions = dc.read_partitions(
        io.StringIO("DNA, same = 1-20\nDNA, gaps = 21-24\nDNA, x = 25-114")
    )
    with pytest.warns(dc.InputWarning, match="2 of the 116 sites lie in no partition"):
        fit = dc.fit(TREE, chars, "HKY+G4", partitions=partitions)
    expected = dc.fit(TREE, chars_of(PIECES[0]), "HKY+G4").log_likelihood + 20 * np.log(0.25)
    assert fit.converged and fit.log_likelihood == pytest.approx(expected, abs=0.01)
    assert (fit.n_sites, fit.n_parameters) == (110, 13 + 2 * 5 + 1)


@pytest.mark.slow
def test_the_test_shares_one_b_and_its_fit_can_be_simulated(drifting):
    result = dc.compare(
        *drifting, ["JC+CIR"], partitions="codons", branch_lengths="scaled", bootstrap=1, rng=1
    )
    test = result.heterotachy
    assert len({model.rates.b for model in test.fit.model.models}) == 1
    for null, alternative in (result.fits, (test.null_fit, test.fit)):
        assert alternative.n_parameters - null.n_parameters == 1
    assert test.bootstrap_statistics[0] < 8 < test.statistic
    _, rates = dc.simulate(
        test.fit.tree, replace(test.fit.model, speeds=(0.1, 1, 3)), 600, rng=1, return_rates=True
    )
    assert [rates[:, first::3].mean() for first in range(3)] == pytest.approx([0.1, 1, 3], rel=0.4)


@pytest.mark.slow
def test_every_command_takes_partitions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"data": FASTA, "tree": newick(TREE), "parts": NEXUS}.items():
        Path(name).write_text(text)
    flags, expected = (
        ["-s", "data", "-t", "tree", "-p", "parts"],
        dc.score(TREE, CHARS, partitions=PARTITIONS),
    )
    (found,) = as_json("score", *flags)["results"]
    assert found["log_likelihood"] == pytest.approx(expected.log_likelihood)
    (found,) = as_json("score", *flags, "--sites", "1-30")["results"]
    assert found["log_likelihood"] == pytest.approx(
        expected.site_log_likelihoods[:30].sum(), abs=1e-3
    )
    assert "partition y" in printed("fit", *flags, "-o", "out")
    (ranked,) = as_json("rank", *flags)["results"]
    assert ranked["log_likelihood"] == dc.load_result("out.json").log_likelihood
    assert len(as_json("rates", "-s", "data", "--fit", "out.json")["lasting_factor"]) == 270
    assert printed("ancestors", *flags).count(">") == 6
    genes = as_json("compare", *flags, "--each-partition", "--branch-lengths", "fixed")["genes"]
    assert [(row["name"], row["n_taxa"]) for row in genes] == [("x", 8), ("y", 8), ("z", 7)]
    matrices = (HKY + "+BURST", "LG+BURST", "JC")
    assert [row["alternative"] for row in genes] == [f"{name}+R3+CIR" for name in matrices]
    assert "parts is an input" in refusal("score", *flags, "--site-lh", "parts", "--force")
    assert "-m/--model" in refusal("score", *flags[:4])
