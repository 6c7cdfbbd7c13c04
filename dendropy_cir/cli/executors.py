"""The workers that ``--threads`` or ``--scheduler`` asks for."""

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager

from dendropy_cir.cli.streams import note
from dendropy_cir.runs.cluster import cluster, give_up
from dendropy_cir.runs.threads import Workers


@contextmanager
def workers_for(
    arguments: Namespace, n_jobs: int = 0
) -> Iterator[tuple[Executor | None, int | Workers]]:
    """Yield the ``executor`` and ``threads`` arguments that the flags ask for.

    The executor is for ``n_jobs`` jobs, or ``None`` to run them here. If workers are lost, the
    command ends with one message and status 1.
    """
    if arguments.scheduler is not None:
        if arguments.threads > 1:
            note("--threads does not apply to the work on the cluster, which sets its own")
        with cluster(arguments.scheduler, note) as workers:
            yield workers
        return
    if arguments.threads == 1 or n_jobs < 2:
        yield None, arguments.threads
        return
    from dendropy_cir.runs.processes import WorkerPool

    try:
        with WorkerPool(min(arguments.threads, n_jobs)) as pool:
            yield pool, arguments.threads
    except BrokenExecutor:
        give_up("a worker process died, perhaps for lack of memory; try fewer --threads")
