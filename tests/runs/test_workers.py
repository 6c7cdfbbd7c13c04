"""Worker processes and a real Dask cluster on loopback, whole and with a worker killed."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pytest

import dendropy_cir as dc
from dendropy_cir.runs.cluster import ClusterWorkers
from dendropy_cir.runs.processes import WorkerPool
from tests.support.running import COMMAND, as_json, refusal


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_worker_returns_results_and_errors_and_reports_its_death():
    with WorkerPool(1) as pool:
        assert pool.submit(print, "noise").result() is None
        assert pool.submit(int, "11", base=2).result() == 3
        with pytest.raises(dc.InputError, match="XYZ"):
            pool.submit(dc.Model.parse, "XYZ").result()
        with pytest.raises(BrokenExecutor):
            pool.submit(os._exit, 1).result()


def test_stopping_does_not_wait_for_a_running_job():
    with WorkerPool(1) as pool:
        pool.submit(int).result()
        job = pool.submit(time.sleep, 3600)
        wait_for(job.running)
    assert "before this job could complete" in str(job.exception(60))


def test_a_busy_worker_dies_with_its_caller():
    job = "import sys, time; print('busy', file=sys.stderr, flush=True); time.sleep(3600)"
    script = "from dendropy_cir.runs.processes import WorkerPool as Pool\n"
    script += f"(pool := Pool(1)).submit(exec, {job!r}).result()"
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as caller:
        assert caller.stderr.readline() == b"busy\n"
        caller.kill()
        # The worker holds the same pipe, which closes only when it has gone.
        assert caller.communicate(timeout=60)[1] == b""


def test_the_standard_process_pool_serves(drifting):
    tree, chars = drifting
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        (there,) = dc.score_trees([tree], chars, "JC+CIR{1,1}", executor=pool)
    assert there.log_likelihood == dc.score(tree, chars, "JC+CIR{1,1}").log_likelihood


@pytest.fixture
def gene_flags(files, drifting):
    for seed in range(8):
        chars = dc.simulate(drifting[0], "JC+CIR{0.4,0.5}", 300, rng=seed)
        chars.write(path=f"gene{seed}", schema="fasta")
    return [
        "compare",
        "-s",
        *(f"gene{n}" for n in range(8)),
        "-t",
        "tree.nwk",
        "-m",
        "JC,JC+R2{0.5,0.5,0.5,1.5}+CIR",
    ]


def n_finished():
    path = Path("out.checkpoint")
    return path.read_text().count("\n") - 1 if path.exists() else 0


@pytest.mark.slow
def test_ctrl_c_keeps_the_finished_genes(gene_flags):
    command = [*COMMAND, *gene_flags, "--threads", "2", "-o", "out", "--bootstrap", "3"]
    default = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=default) as process:
        wait_for(lambda: n_finished() > 0)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1] == b"dendropy-cir: interrupted\n"
    assert process.returncode == 130 and 0 < n_finished() < 8


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_rows_though_a_worker_is_killed(gene_flags):
    distributed = pytest.importorskip("distributed")
    # A new process loads the cached kernels, as workers do. Freshly compiled ones round otherwise.
    expected, killed = json.loads(subprocess.check_output([*COMMAND, *gene_flags, "--json"])), []
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:

        def kill_a_busy_worker():
            wait_for(lambda: n_finished() > 0)
            wait_for(lambda: any(w.processing for w in cluster.scheduler.workers.values()))
            busy = max(cluster.scheduler.workers.values(), key=lambda w: len(w.processing))
            killed.append((busy.address, n_finished()))
            os.kill(busy.pid, signal.SIGKILL)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        found = as_json(*gene_flags, "--scheduler", cluster.scheduler_address, "-o", "out")
        killer.join()
        ((address, finished_by_then),) = killed
        assert finished_by_then < 8 and address not in cluster.scheduler.workers
    assert found == expected


def test_a_scheduler_that_is_not_there_is_named(gene_flags, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("dendropy_cir.runs.cluster.CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:  # bound, but not listening
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert address in refusal(*gene_flags, "--scheduler", address)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert 'pip install ".[dask]"' in refusal(*gene_flags, "--scheduler", address)


@pytest.mark.slow
def test_workers_keep_the_batches_of_one_alignment_and_outlast_a_kill(files, monkeypatch):
    distributed = pytest.importorskip("distributed")
    flags = ["fit", *files, "-m", "HKY+G4", "-p", "codons"]
    monkeypatch.setattr("dendropy_cir.likelihood.objective._SHARD_PATTERNS", 1)  # as on large data
    expected, share_out, steps, sent = as_json(*flags), ClusterWorkers.map, [], []
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:

        def with_a_kill(workers, work, batches, tasks):
            steps.append(len(batches))
            for own in batches if batches[1:] else ():  # a single batch is not sent
                members = own if isinstance(own, tuple) else [own]
                sent.extend(each for each in members if each not in workers._kept)
            if len(steps) == 10:
                holder = max(cluster.scheduler.workers.values(), key=lambda w: len(w.has_what))
                assert holder.has_what
                os.kill(holder.pid, signal.SIGKILL)
            return share_out(workers, work, batches, tasks)

        monkeypatch.setattr(ClusterWorkers, "map", with_a_kill)
        assert as_json(*flags, "--scheduler", cluster.scheduler_address) == expected
    assert len(steps) > 10 and len(sent) < sum(steps) / 2


@pytest.mark.slow
def test_the_genes_rates_and_their_test_are_the_same_on_processes_and_on_a_cluster(drifting, files):
    distributed = pytest.importorskip("distributed")
    Path("genes").mkdir()
    for name, chars in dc.simulate_genes(drifting[0], "JC", 80, dc.CIRProcess(2, 5), 9, rng=1)[
        0
    ].items():
        chars.write(path=f"genes/{name}", schema="fasta")
    flags = ["gene-rates", "-s", "genes", "-t", "tree.nwk", "-m", "JC"]

    def numbers(*more):
        found = as_json(*flags, *more)
        own = ("speed", "variation", "gain", "efficiency")
        by_gene = [gene[name] for gene in found["genes"] for name in own]
        Path("fit.json").write_text(json.dumps(found))
        test = as_json("gene-test", "--fit", "fit.json", "--foreground", "t0,t3,t5", *more)
        by_gene += [*test["z"], *test["upper"], *test["convergence_p_values"]]
        return [found["log_likelihood"], *found["process"].values(), *by_gene]

    # A process that has just compiled the kernels can round otherwise than one that loads them.
    expected = pytest.approx(numbers(), rel=1e-9)
    assert numbers("--threads", 2) == expected
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        assert numbers("--scheduler", cluster.scheduler_address) == expected
