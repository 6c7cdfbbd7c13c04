"""A Dask cluster, checked before it gets any work."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

from dendropy_cir import __version__
from dendropy_cir.common.errors import InputError

CONNECT_SECONDS = 5


@contextmanager
def cluster_executor(address: str, note: Callable[[str], None]) -> Iterator[Executor]:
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
            _check_workers(client, note)
            yield client.get_executor(pure=False)
        except KilledWorker:
            give_up("one job killed several Dask workers in turn, perhaps for lack of memory")
        except Exception as error:
            if isinstance(error, CancelledError) or client.status != "running":
                give_up(f"the Dask scheduler at {address} was lost, or cancelled the jobs")
            raise


def _check_workers(client: Any, note: Callable[[str], None]) -> None:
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


def give_up(reason: str) -> NoReturn:
    raise SystemExit(f"dendropy-cir: error: {reason}") from None
