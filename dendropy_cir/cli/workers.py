"""The executor that ``--threads`` or ``--scheduler`` asks for."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

from dendropy_cir import __version__
from dendropy_cir._errors import InputError
from dendropy_cir.cli.common import note

CONNECT_SECONDS = 5


@contextmanager
def executor_for(arguments: Namespace, n_jobs: int) -> Iterator[Executor | None]:
    """An executor for this many jobs, or ``None`` to run them here.

    If its workers are lost, the command ends with one message and status 1.
    """
    address = getattr(arguments, "scheduler", None)
    if address is not None and n_jobs > 1:
        if arguments.threads > 1:
            note("--threads does not apply to the jobs on the cluster, which sets its own")
        with _cluster(address) as executor:
            yield executor
        return
    if address is not None:
        note("--scheduler is not used: it shares out several trees, genes or bootstrap replicates")
    if arguments.threads == 1 or n_jobs < 2:
        yield None
        return
    from dendropy_cir.cli.pool import WorkerPool

    try:
        with WorkerPool(min(arguments.threads, n_jobs)) as pool:
            yield pool
    except BrokenExecutor:
        _give_up("a worker process died, perhaps for lack of memory; try fewer --threads")


def _give_up(reason: str) -> NoReturn:
    raise SystemExit(f"dendropy-cir: error: {reason}") from None


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError(
            '--scheduler needs Dask: run `pip install ".[dask]"` in a clone of dendropy-cir'
        ) from None
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler needs an address, such as tcp://HOST:8786")
    with ExitStack() as stack:
        # Dask logs tracebacks for the troubles that we put into one message.
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable()
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except Exception as error:  # a bad address fails in many ways
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        stack.callback(client.close)
        try:
            _check_workers(client)
            yield client.get_executor(pure=False)
        except KilledWorker:
            _give_up("one job killed several Dask workers in turn, perhaps for lack of memory")
        except Exception as error:
            if isinstance(error, CancelledError) or client.status != "running":
                _give_up(f"the Dask scheduler at {address} was lost, or cancelled the jobs")
            raise


def _check_workers(client: Any) -> None:
    """Another release on a worker could give other numbers, with nothing to show it."""
    from importlib.metadata import PackageNotFoundError, version

    answers = client.run(version, "dendropy-cir", on_error="return")
    if not answers:
        note("the cluster has no workers yet; waiting for them")
    for worker, answer in answers.items():
        missing = isinstance(answer, PackageNotFoundError)
        if missing or (isinstance(answer, str) and answer != __version__):
            found = "no dendropy-cir" if missing else f"dendropy-cir {answer}"
            raise InputError(f"the Dask worker {worker} has {found}; install {__version__} there")
