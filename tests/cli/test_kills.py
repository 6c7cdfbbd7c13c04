"""A kill or a full disk at any stage loses nothing: the same command finishes the work."""

import errno
import os
import shutil
from pathlib import Path

import pytest

import dendropy_cir as dc
from dendropy_cir.cli import streams
from dendropy_cir.data.write import alignment_text, newick
from dendropy_cir.runs.steps import Steps
from tests.support.running import printed, refusal, run
from tests.support.twins import tree_of

TREE = "[&R](((a:.1,b:.1):.1,(c:.1,d:.1):.1):.1,(e:.2,f:.2):.1);"
ONE = ["-s", "../genes/g1.fasta", "-t", "../tree.nwk"]
PLOT = ["--plot", "out.png"]
COMMANDS = {
    "fit": ["fit", *ONE, "-m", "JC+CIR", *PLOT],
    "compare": ["compare", *ONE, "-m", "JC", "--bootstrap", 2, *PLOT],
    "genes": ["compare", "-s", "../genes/g1.fasta", "../genes/g2.fasta", *ONE[2:], "-m", "JC"],
    "rank": ["rank", *ONE, "-m", "JC,K80"],
    "search": ["search", *ONE[:2], "-m", "JC", "--support", *PLOT],
    "rates": ["rates", *ONE, "-m", "JC+CIR", *PLOT],
    "ancestors": ["ancestors", *ONE, "-m", "K80"],
    "gene-rates": ["gene-rates", "-s", "../genes", *ONE[2:], "-mJC", "--foreground", "a", *PLOT],
    "date": ["date", *ONE, "-mJC", "--clock=strict", "--chains=2", "--min-ess=20", *PLOT],
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder, beside the data."""
    pytest.importorskip("matplotlib")
    for name in ("genes", "run"):
        (tmp_path / name).mkdir()
    (tmp_path / "tree.nwk").write_text(newick(tree := tree_of(TREE)))
    for seed in (1, 2):
        chars = dc.simulate(tree, "JC+CIR{0.5,1}", 150, rng=seed)
        (tmp_path / "genes" / f"g{seed}.fasta").write_text(alignment_text(chars, "fasta"))
    monkeypatch.chdir(tmp_path / "run")


def files_here():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


class Disk:
    """Stands in for ``os.fsync``, and fails once at each stage with what was written torn.

    A stage is a kind of step, the second output, or the picture. Kills and full disks take turns.
    """

    def __init__(self, monkeypatch):
        self.kept, self.failures, self.to_fail, self._stage = [], [], False, None
        keep, sync = Steps.keep, os.fsync

        def watched(steps, result):
            self._stage, self._key = type(result).__name__, steps._key
            keep(steps, result)

        def failing(descriptor):
            is_output = any(name.endswith(".tmp") for name in os.listdir())
            n_outputs = sum("checkpoint" not in name for name in os.listdir())
            stage = f"output {n_outputs}" if is_output else self._stage
            is_last = n_outputs == self.n_outputs
            if self.to_fail and stage not in self.failures and (n_outputs <= 2 or is_last):
                self.failures.append(stage)
                os.ftruncate(descriptor, os.fstat(descriptor).st_size - 9)
                if len(self.failures) % 2 == self.turn:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                raise KeyboardInterrupt
            if not is_output:
                self.kept.append(self._key)
            sync(descriptor)

        self.n_outputs = self.turn = None
        monkeypatch.setattr(Steps, "keep", watched)
        monkeypatch.setattr(os, "fsync", failing)


@pytest.mark.slow
@pytest.mark.parametrize("turn", [0, 1])
@pytest.mark.parametrize("name", COMMANDS)
def test_the_same_command_finishes_after_a_failure_at_each_stage(name, turn, folder, monkeypatch):
    command, disk = [*COMMANDS[name], "-o", "out"], Disk(monkeypatch)
    whole, steps, wanted = printed(*command), disk.kept, files_here()
    for written in wanted:
        os.remove(written)
    disk.n_outputs = sum("checkpoint" not in each for each in wanted)
    disk.kept, disk.to_fail, disk.turn = [], True, turn
    while (ended := run(*command))[0]:
        assert ended[0] == 130 or "No space left on device" in ended[2]
    assert ended[1] == whole and f"output {disk.n_outputs}" in disk.failures
    assert len(disk.failures) >= 4
    assert sorted(disk.kept) == sorted(steps)  # so none was done twice
    found = files_here()
    assert found.keys() == wanted.keys() and "out.fits.checkpoint" not in found
    assert all(found[each] == wanted[each] for each in wanted if "checkpoint" not in each)
    assert "already exists" in refusal(*command)


def test_only_the_same_command_replaces_what_it_wrote_and_only_if_that_is_unchanged(
    folder, monkeypatch
):
    def full(text):
        raise OSError(errno.ENOSPC, "cannot write to standard output")

    command = ["fit", *ONE, "-m", "JC", "-o", "out"]
    with monkeypatch.context() as patch:
        patch.setattr(streams, "_print_as_utf8", full)
        assert run(*command)[0] == 1
    assert files_here().keys() == {"out.json", "out.nwk", "out.fits.checkpoint"}
    assert "out.json already exists" in run(*command, "-m", "K80")[2]
    shutil.move("out.nwk", "kept")
    Path("out.nwk").write_text("my own tree")
    assert "out.nwk already exists" in run(*command)[2]
    shutil.move("kept", "out.nwk")
    assert "resuming" in run(*command)[2] and files_here().keys() == {"out.json", "out.nwk"}


def test_pictures_alone_have_a_checkpoint_too(folder, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    command = [*COMMANDS["date"], "--root-age", "<1", "--plot-calibrations", "fossils.png"]
    with monkeypatch.context() as patch:
        patch.setattr("dendropy_cir.dating.plots.calibrations.plot_calibrations", interrupt)
        assert run(*command)[0] == 130
    monkeypatch.setattr("dendropy_cir.dating.clock.sampler.draw", interrupt)
    assert run(*command)[0] == 0 and files_here().keys() == {"out.png", "fossils.png"}
