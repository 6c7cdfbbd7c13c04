"""The executor that ``--threads`` or ``--scheduler`` asks for."""

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager


@contextmanager
def executor_for(arguments: Namespace, n_jobs: int) -> Iterator[Executor | None]:
    if arguments.threads == 1 or n_jobs < 2:
        yield None
        return
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    with ProcessPoolExecutor(min(arguments.threads, n_jobs), get_context("spawn")) as pool:
        yield pool
