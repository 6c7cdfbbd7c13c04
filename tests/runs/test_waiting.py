"""Waits that wake up, so that Windows can deliver Ctrl-C."""

import _thread
import signal
import threading
import time
from concurrent.futures import Executor, Future

import pytest

from dendropy_cir.runs.jobs import run_jobs
from dendropy_cir.runs.progress import Progress
from dendropy_cir.runs.waiting import result_of


class Slow(Executor):
    def submit(self, *arguments):
        future = Future()
        future.set_running_or_notify_cancel()
        timer = threading.Timer(8, future.set_result, [None])
        timer.daemon = True
        timer.start()
        return future


@pytest.mark.parametrize(
    "wait",
    [
        lambda: result_of(Slow().submit()),
        lambda: run_jobs(abs, [1], Slow(), Progress(), "jobs"),
    ],
)
def test_an_interrupt_that_wakes_no_lock(wait):
    before, start = signal.signal(signal.SIGINT, signal.default_int_handler), time.monotonic()
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.1, _thread.interrupt_main).start()  # sets a flag, as Windows does
            wait()
    finally:
        signal.signal(signal.SIGINT, before)
    assert time.monotonic() - start < 5
