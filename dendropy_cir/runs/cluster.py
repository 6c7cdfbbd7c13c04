"""Run jobs and pattern batches on a Dask cluster, which is checked before it gets any work."""

import logging
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

from dendropy_cir import __version__
from dendropy_cir.common.errors import InputError
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.runs.threads import Workers

CONNECT_SECONDS = 5


class ClusterWorkers(Workers):
    """Runs work on Dask workers, which keep their pattern batches and get only each step's tasks.

    A batch goes out as the result of a job, not as scattered data, so that Dask can make it again
    when its worker is lost.
    """

    def __init__(self, client: Any) -> None:
        super().__init__()
        self._client = client
        self._kept: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def map(
        self, work: Callable[[Any, Any], Any], batches: Sequence[Any], tasks: Sequence[Any]
    ) -> Iterator[Any]:
        """Yield ``work(batch, task)`` in the batches' order, sending each batch only once."""
        if len(batches) < 2:
            return map(work, batches, tasks)
        groups = [batch if isinstance(batch, tuple) else (batch,) for batch in batches]
        unsent = [member for group in groups for member in group if member not in self._kept]
        if unsent:
            futures = self._client.map(pickle.loads, list(map(pickle.dumps, unsent)), pure=False)
            self._kept.update(zip(unsent, futures, strict=True))
        remote_batches = [self._on_workers(batch) for batch in batches]
        pickles = {id(task): pickle.dumps(task) for task in tasks}
        pickled_tasks = [pickles[id(task)] for task in tasks]
        run = partial(_on_one_thread, work)
        futures = self._client.map(run, remote_batches, pickled_tasks, pure=False)
        return iter(list(self._client.gather(futures)))

    def _on_workers(self, batch: Any) -> Any:
        """The future that holds a batch on the workers, or a list of them for a tuple."""
        if isinstance(batch, tuple):
            return [self._kept[member] for member in batch]
        return self._kept[batch]


def _on_one_thread(work: Callable[[Any, Any], Any], batch: Any, task: bytes) -> Any:
    with one_blas_thread():
        return work(batch, pickle.loads(task))


@contextmanager
def cluster(address: str, note: Callable[[str], None]) -> Iterator[tuple[Executor, Workers]]:
    """Connect to Dask; yield an executor for whole jobs, and workers for pattern batches."""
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
            yield client.get_executor(pure=False), ClusterWorkers(client)
        except KilledWorker:
            give_up("one job killed several Dask workers in turn, perhaps for lack of memory")
        except Exception as error:
            if isinstance(error, CancelledError) or client.status != "running":
                give_up(f"the Dask scheduler at {address} was lost, or cancelled the jobs")
            raise


def _check_workers(client: Any, note: Callable[[str], None]) -> None:
    """Refuse workers that lack this release: another could silently give other numbers."""
    from importlib.metadata import PackageNotFoundError, version

    answers = client.run(version, "dendropy-cir", on_error="return")
    if not answers:
        note("the cluster has no workers yet; waiting for them")
    for worker, answer in answers.items():
        missing = isinstance(answer, PackageNotFoundError)
        if missing or (isinstance(answer, str) and answer != __version__):
            installed = "no dendropy-cir" if missing else f"dendropy-cir {answer}"
            raise InputError(
                f"the Dask worker {worker} has {installed}; install {__version__} there"
            )


def give_up(reason: str) -> NoReturn:
    """End the command with one error message and status 1."""
    raise SystemExit(f"dendropy-cir: error: {reason}") from None
