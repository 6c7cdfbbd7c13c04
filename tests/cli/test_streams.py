"""The command on consoles, pipes and disks that misbehave, and in a shell that does not expand."""

import errno
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dendropy_cir.cli.main import main
from tests.support.outside import ROOT, existing
from tests.support.running import COMMAND, as_json, refusal

MODEL = ["-m", "JC+G4{0.5}"]


def process(*arguments, redirect="", encoding="utf-8", stdout=subprocess.PIPE):
    command = ["sh", "-c", f'exec "$@" {redirect}', "sh", *COMMAND, *arguments]
    environment = os.environ | {"PYTHONIOENCODING": encoding, "PYTHONPATH": str(ROOT)}
    return subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, env=environment)


class Failing(io.StringIO):
    def __init__(self, code):
        super().__init__()
        self.code = code

    def write(self, text):
        raise OSError(self.code, os.strerror(self.code))


def test_data_are_utf8_on_any_console(files):
    Path("greek.nwk").write_text("(Δα:0.1,é:0.2);", encoding="utf-8")
    done = process("simulate", "-t", "greek.nwk", *MODEL, "-n", "5", encoding="cp1252")
    assert done.stdout.decode("utf-8").splitlines()[::2] == [">Δα", ">é"]


@pytest.mark.parametrize("code", [errno.EPIPE, errno.EINVAL])
def test_a_reader_that_has_gone_costs_no_file(files, monkeypatch, code):
    pytest.importorskip("matplotlib")
    for stream in ("stdout", "stderr"):
        monkeypatch.setattr(sys, stream, Failing(code))
    assert main(["rates", *files, *MODEL, "-o", "out", "--plot", "x.png"]) == 141
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(Path().glob("out.*"))) == 6


def test_a_closed_pipe_is_quiet(files):
    reader, writer = os.pipe()
    os.close(reader)
    done = process("score", *files, *MODEL, stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "redirect", "status", "cause"),
    [
        ([], ">/dev/full", 1, b"standard output: No space"),
        (["--help"], ">/dev/full", 1, b"standard output: No space"),
        ([], ">&-", 1, b"standard output: it is closed"),
        (["--site-lh", "/dev/full"], "", 2, b"/dev/full: No space"),
        (["-s", "-"], "<&-", 2, b"standard input: cannot be read"),
    ],
)
def test_a_full_disk_or_a_closed_stream_gives_one_message(files, flags, redirect, status, cause):
    existing("/dev/full")
    done = process("score", *files, *MODEL, *flags, redirect=redirect)
    assert (done.returncode, done.stderr.count(b"\n")) == (status, 1), done.stderr
    assert cause in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("redirect", ["2>&-", "2>/dev/full"])
def test_lost_messages_neither_stop_the_work_nor_land_in_its_output(files, redirect):
    existing("/dev/full")
    Path("two.nwk").write_text(Path("tree.nwk").read_text() * 2)
    Path("more.fasta").write_text(Path("data.fasta").read_text() + ">spare\n" + "A" * 600)
    inputs = ["-s", "more.fasta", "-t", "two.nwk", "--threads", "2"]
    done = process("score", *inputs, *MODEL, redirect=redirect)
    assert (done.returncode, done.stdout[:9]) == (0, b"600 sites")


@pytest.mark.slow
def test_wildcards(files):
    Path("run [1]").mkdir()
    for name in ("gene2.fasta", "gene1.fasta"):
        shutil.copy("data.fasta", f"run [1]/{name}")
    options = ["-t", "tr?e.nwk", "-m", "JC", "--branch-lengths", "fixed"]
    genes = as_json("compare", "-s", "run [1]/gene*.fasta", *options)["genes"]
    assert [Path(gene["name"]).name for gene in genes] == ["gene1.fasta", "gene2.fasta"]
    assert "-s takes one file" in refusal("fit", "-s", "*/gene[12].fasta", *options)
    assert "none*.fa: cannot be read" in refusal("fit", "-s", "none*.fa", *options)


def test_a_file_whose_name_looks_like_a_pattern(files):
    shutil.copy("data.fasta", "gene[1].fasta")
    Path("gene1.fasta").write_text("another file")
    assert as_json("score", *files, "-s", "gene[1].fasta", *MODEL) == as_json(
        "score", *files, *MODEL
    )
