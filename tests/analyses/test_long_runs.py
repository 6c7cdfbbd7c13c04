"""Resuming after a kill, and the lines of a log."""

import io
import json
import math
import re
from pathlib import Path

import pytest

import dendropy_cir as dc
from dendropy_cir.common import progress
from dendropy_cir.fitting.checkpoints import FitStore
from dendropy_cir.fitting.fitter import Fitter
from tests.support.outside import ROOT
from tests.support.running import printed, run
from tests.support.twins import random_tree


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", [["compare", "-m", "JC", "--bootstrap", 2], ["rank", "-m", "JC,JC+G4,K80,K80+G4"]]
)
def test_the_same_command_resumes_and_gives_the_same_result(command, files, monkeypatch):
    flags = [*command, *files, "--branch-lengths", "scaled", "--json"]
    searches, maximise, limit = [], Fitter._maximise, math.inf

    def counted(fitter, template):
        if len(searches) == limit:
            raise KeyboardInterrupt
        searches.append(template)
        return maximise(fitter, template)

    monkeypatch.setattr(Fitter, "_maximise", counted)
    whole, n_searches = printed(*flags), len(searches)
    searches, limit = [], 3
    assert run(*flags, "-o", "out")[0] == 130
    with open("out.fits.checkpoint", "a") as stream:
        stream.write('{"key": "torn by a ki')
    searches, limit = [], math.inf
    status, output, errors = run(*flags, "-o", "out")
    assert (status, output, "resuming" in errors) == (0, whole, True)
    assert len(searches) == n_searches - 3 and not Path("out.fits.checkpoint").exists()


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
        return FitStore(tmp_path / "fits").n_resumed

    assert [ranked("JC"), ranked("JC"), ranked("K80"), ranked("JC", branch_lengths="scaled")] == [
        1,
        1,
        2,
        3,
    ]


def test_a_file_of_fits_of_every_released_format_opens(tmp_path):
    text = (ROOT / "tests" / "stored" / "fits-1.jsonl").read_text()
    (tmp_path / "fits").write_text(text)
    stored = [json.loads(line)["numbers"] for line in text.splitlines()[1:]]
    assert list(map(list, FitStore(tmp_path / "fits").known.values())) == stored != []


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
