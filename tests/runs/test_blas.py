"""The limit on BLAS, from threads that overlap."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import numpy  # noqa: F401 (loads a BLAS)
import pytest
from threadpoolctl import threadpool_limits

from dendropy_cir.runs import blas


def counts():
    return {library.num_threads for library in blas._controller().lib_controllers}


def overlap(limit):
    """Each thread's counts: the first in, the second once alone, and both at the end."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        uses = {first: limit(), second: limit()}
        for pool, use in uses.items():
            pool.submit(use.__enter__).result()
        inside = []
        for pool, use in uses.items():
            inside.append(pool.submit(counts).result())
            pool.submit(use.__exit__, None, None, None).result()
        return inside, [pool.submit(counts).result() for pool in uses]


@pytest.fixture
def three_threads():
    """Set from a thread that then ends, so that no one owns the limit."""
    with ThreadPoolExecutor(1) as pool:
        limits = pool.submit(threadpool_limits, 3, "blas").result()
    if counts() - {3}:
        pytest.skip("this BLAS has no limit for the whole process")
    yield
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limits.restore_original_limits).result()


def test_the_last_thread_to_leave_restores_the_count(three_threads):
    assert overlap(blas._BlasLimit()) == ([{1}, {1}], [{3}, {3}])


def test_the_callers_own_limit_still_works(three_threads):
    with ThreadPoolExecutor(1) as pool:
        use = blas.one_blas_thread()
        pool.submit(use.__enter__).result()
        pool.submit(use.__exit__, None, None, None).result()
        with threadpool_limits(2, "blas"):
            with blas.one_blas_thread():
                assert counts() == {1}
            assert counts() == {2}
    assert counts() == {3}


def test_a_limit_for_each_thread_is_restored_by_each(monkeypatch):
    class LikeMkl(threading.local):
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    controller = SimpleNamespace(lib_controllers=[LikeMkl()], limit=nullcontext)
    monkeypatch.setattr(blas, "_controller", lambda: controller)
    assert overlap(blas._BlasLimit()) == ([{1}, {1}], [{4}, {4}])
