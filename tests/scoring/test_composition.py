"""The test of each sequence's composition, against SciPy and IQ-TREE, and the clade that fails."""

import re
import subprocess

import numpy as np
import pytest
from scipy import stats

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text, newick
from dendropy_cir.scoring.fit.composition import composition_test
from tests.support.outside import program, shared
from tests.support.running import printed
from tests.support.twins import chars_of, prepare, random_tree, rows_of

TREE = random_tree(12, seed=1, mean_length=0.05)
ROWS = rows_of(dc.simulate(TREE, "JC+G4{1}", 900, rng=1))
CLADE = ["t0", "t3", "t8", "t9"]


def rich_in_g(rows, names):
    """The rows with every fifth A of some sequences turned into G."""
    return rows | {name: re.sub("((?:A[^A]*){4})A", r"\1G", rows[name]) for name in names}


def composition(rows, tree=TREE):
    problem = prepare(tree, chars_of(rows))
    return composition_test(problem.tree, [each.patterns for each in problem.partitions])


def test_each_sequence_is_tested_against_the_pooled_counts_without_ambiguity():
    rows = rich_in_g(ROWS, ["t0"]) | {"t1": "-RN" * 100 + ROWS["t1"][300:]}
    counts = {name: np.array([row.count(base) for base in "ACGT"]) for name, row in rows.items()}
    shares = sum(counts.values()) / sum(counts.values()).sum()
    expected = {name: stats.chisquare(own, shares * own.sum())[1] for name, own in counts.items()}
    assert composition(rows).p_values == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore:.*only gaps and unknowns")
def test_a_sequence_without_data_has_no_p_value():
    assert composition(ROWS | {"t1": "-" * 900}).p_values["t1"] is None


def test_the_p_values_are_iqtrees(tmp_path):
    rows = rich_in_g(ROWS, CLADE)
    (tmp_path / "data").write_text(alignment_text(chars_of(rows), "fasta"))
    command = [program("iqtree2"), "-s", "data", "-m", "JC", "-n", "0", "-keep-ident", "-nt", "1"]
    log = subprocess.check_output(command, cwd=tmp_path, text=True)
    found = re.findall(r"(t\d+) +\S+% +(?:passed|failed) +(\S+)%", log)
    theirs = {name: float(percent) / 100 for name, percent in found}
    assert composition(rows).p_values == pytest.approx(theirs, abs=2e-4)


def test_a_clade_is_named_only_if_its_sequences_fail_together():
    heavy = rich_in_g(rich_in_g(ROWS, CLADE), CLADE)
    assert sorted(composition(heavy).odd_clade) == CLADE
    assert composition(ROWS).odd_clade == ()
    lone = composition(rich_in_g(rich_in_g(ROWS, ["t0"]), ["t0"]))
    assert lone.p_values["t0"] < 0.05 and lone.odd_clade == ()


@pytest.mark.slow
def test_the_clade_is_named_beside_the_verdict_and_the_list_of_sites(tmp_path):
    chars = chars_of(rich_in_g(rich_in_g(ROWS, CLADE), CLADE))
    words = f"for all {len(CLADE)} in the clade of"
    assert words in dc.compare(TREE, chars, ["JC+R2{0.5,0.5,0.5,1.5}+CIR"]).verdict
    assert sorted(dc.site_rates(TREE, chars, "JC+CIR{1,1}").odd_clade) == CLADE
    (tmp_path / "data").write_text(alignment_text(chars, "fasta"))
    (tmp_path / "tree").write_text(newick(TREE))
    listed = printed("rates", "-s", tmp_path / "data", "-t", tmp_path / "tree", "-m", "JC+CIR{1,1}")
    assert words in " ".join(listed.split())


def test_the_birds_rhodopsins_fail_it():
    chars = dc.read_alignment(shared("data/vision/RH1.dna.fa"))
    tree = dc.read_trees(shared("data/vision/RH1.iqtree.nwk"))[0]
    rates = dc.site_rates(tree, chars, "JC+G4{1}", prune=True)
    assert len(rates.odd_clade) == 15 and "Gallus_gallus" in " ".join(rates.odd_clade)
