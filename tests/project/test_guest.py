"""The library leaves its caller's process as it found it, and copes with how it finds it."""

import io
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.common.messages import collected_warnings, warn
from dendropy_cir.runs.processes import WorkerPool
from tests.support.inputs import NEWICK, ROWS, fasta
from tests.support.outside import ROOT

QUICK = {"branch_lengths": "fixed", "n_replicates": 10, "rng": 1}


@pytest.fixture
def small():
    return dc.read_trees(io.StringIO(NEWICK))[0], dc.read_alignment(io.StringIO(fasta()))


def test_only_the_command_touches_the_warning_filters():
    words = ("catch_warnings(", "simplefilter(", "filterwarnings(", "showwarning")
    sources = (ROOT / "dendropy_cir").rglob("*.py")
    touching = [path.name for path in sources if any(w in path.read_text("utf-8") for w in words)]
    assert touching == ["main.py"]


def test_a_collector_takes_the_warnings_of_its_own_thread_alone():
    with pytest.warns(dc.InputWarning) as shown, ThreadPoolExecutor(1) as pool:
        with collected_warnings() as collected:
            warn("mine", dc.AccuracyWarning)
            pool.submit(warn, "theirs").result()
        warn("later")
    assert [(type(each), str(each)) for each in collected] == [(dc.AccuracyWarning, "mine")]
    assert [str(each.message) for each in shown] == ["theirs", "later"]


def test_rankings_that_overlap_leave_warnings_working(small, monkeypatch):
    from dendropy_cir.trees.rank import run

    prepare, first_is_in, second_is_in = run.Inputs.problems, threading.Event(), threading.Event()

    def overlapping(*arguments, **options):
        if first_is_in.is_set():
            second_is_in.set()
            first.result(30)
        first_is_in.set()
        second_is_in.wait(30)
        return prepare(*arguments, **options)

    monkeypatch.setattr(run.Inputs, "problems", overlapping)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(dc.rank_trees, [small[0]], small[1], "JC", **QUICK)
        first_is_in.wait(30)
        dc.rank_trees([small[0]], small[1], "JC", **QUICK)
    with pytest.raises(dc.AccuracyWarning):  # the suite's filters make it an error
        warnings.warn("heard", dc.AccuracyWarning, stacklevel=1)


def test_a_doubt_about_every_tree_is_given_once(small):
    chars = dc.read_alignment(io.StringIO(fasta(ROWS | {"spare": "A" * 12})))
    with pytest.warns(dc.InputWarning, match="'spare'") as shown:
        dc.rank_trees([small[0]] * 3, chars, "JC", **QUICK)
    assert len(shown) == 1


@pytest.mark.filterwarnings("error")
def test_a_count_of_draws_that_is_no_power_of_two_is_quiet(small):
    result = dc.score(*small, "JC+CIR{1,1}", method="monte-carlo", n_samples=300, rng=1)
    exact = dc.score(*small, "JC+CIR{1,1}").log_likelihood
    assert result.log_likelihood == pytest.approx(exact, abs=5 * result.error)


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("progress", [None, True])
@pytest.mark.parametrize("stream", [None, closed()], ids=["none", "closed"])
def test_no_standard_error(drifting, monkeypatch, stream, progress):
    usual = dc.fit(*drifting, "JC", branch_lengths="scaled").log_likelihood
    monkeypatch.setattr(sys, "stderr", stream)
    found = dc.fit(*drifting, "JC", branch_lengths="scaled", progress=progress)
    assert found.log_likelihood == usual
    if sys.platform != "win32":
        with pytest.raises(OSError, match="closed"):  # which a team of threads works around
            WorkerPool(1)


def test_results_print_in_a_legacy_code_page(drifting, small, monkeypatch):
    small[0].label = "Δα"
    ranking = dc.rank_trees([small[0]], small[1], "JC", **QUICK)
    assert "1 Δα" in str(ranking)
    comparison = dc.compare(*drifting, "JC", branch_lengths="fixed")
    assert "2ΔlnL" in str(comparison)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert b"2dlnL" in str(comparison).encode("cp1252") and b"2dlnL" in comparison.verdict.encode(
        "cp1252"
    )
    print(ranking, flush=True)
    assert rb"1 \u0394\u03b1" in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize(
    "source",
    [np.random.RandomState, lambda seed: np.random.Generator(np.random.Philox(key=seed))],
    ids=["RandomState", "keyed"],
)
def test_generators_that_cannot_spawn(small, source):
    def drawn(rng):
        options = {"method": "monte-carlo", "n_samples": 64, "rng": rng}
        return dc.score_trees([small[0]], small[1], "JC+CIR{1,1}", **options)[0].log_likelihood

    reused = source(1)
    assert drawn(source(1)) == drawn(reused) != drawn(reused)
