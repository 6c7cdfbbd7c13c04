"""The executor that ``--threads`` or ``--scheduler`` asks for."""

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager

from dendropy_cir.cli.files import note
from dendropy_cir.parallel.cluster import cluster_executor, give_up


@contextmanager
def executor_for(arguments: Namespace, n_jobs: int) -> Iterator[Executor | None]:
    """An executor for this many jobs, or ``None`` to run them here.

    If its workers are lost, the command ends with one message and status 1.
    """
    address = getattr(arguments, "scheduler", None)
    if address is not None and n_jobs > 1:
        if arguments.threads > 1:
            note("--threads does not apply to the jobs on the cluster, which sets its own")
        with cluster_executor(address, note) as executor:
            yield executor
        return
    if address is not None:
        note("--scheduler is not used: it shares out several trees, genes or bootstrap replicates")
    if arguments.threads == 1 or n_jobs < 2:
        yield None
        return
    from dendropy_cir.parallel.processes import WorkerPool

    try:
        with WorkerPool(min(arguments.threads, n_jobs)) as pool:
            yield pool
    except BrokenExecutor:
        give_up("a worker process died, perhaps for lack of memory; try fewer --threads")
