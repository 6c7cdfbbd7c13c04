"""Resuming after a kill, and the lines of a log."""

import io
import re

import dendropy_cir as dc
from dendropy_cir.runs import progress
from dendropy_cir.runs.steps import Steps
from tests.support.running import run
from tests.support.twins import random_tree


def test_a_fit_of_many_partitions_is_the_same_after_a_resume(tmp_path):
    tree = random_tree(9, seed=1)
    chars = dc.simulate(tree, "HKY{3}+FQ+G4{1}", 9000, rng=1)
    genes = "".join(f"DNA, gene{n} = {500 * n + 1}-{500 * n + 500}\n" for n in range(18))
    options = {"partitions": dc.read_partitions(io.StringIO(genes))}
    whole = dc.compare(tree, chars, ["HKY", "HKY+G4"], **options)
    dc.compare(tree, chars, ["HKY"], checkpoint=tmp_path / "fits", **options)
    resumed = dc.compare(tree, chars, ["HKY", "HKY+G4"], checkpoint=tmp_path / "fits", **options)
    assert [fit.model for fit in resumed.fits] == [fit.model for fit in whole.fits]


def test_fits_are_reused_only_for_the_same_inputs(drifting, tmp_path):
    def ranked(model, **options):
        dc.rank_trees(drifting[:1], drifting[1], model, checkpoint=tmp_path / "fits", **options)
        return len(Steps.in_file(tmp_path / "fits").lines)

    assert [ranked("JC"), ranked("JC"), ranked("K80"), ranked("JC", branch_lengths="scaled")] == [
        1,
        1,
        2,
        3,
    ]


def test_a_long_run_logs_each_fit_unless_it_is_quiet(files, monkeypatch):
    flags = ["compare", *files, "-m", "JC,JC+G4"]
    assert run(*flags)[2] == ""
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    lines = run(*flags)[2].splitlines()
    assert [
        re.fullmatch(r"dendropy-cir: fitted (\S+): lnL -[\d.]+ \(\d+ s; .*", line)[1]
        for line in lines
    ] == ["JC", "JC+G4"]
    assert run(*flags, "--quiet")[2] == ""
