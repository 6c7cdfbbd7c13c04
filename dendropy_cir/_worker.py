"""A Python process that runs pickled calls, and never outlives the one that started it.

``multiprocessing`` would import the user's script again, and its pools wait for running jobs.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_START = "import sys; sys.path[:] = sys.argv[1:]; from dendropy_cir._worker import serve; serve()"


class Worker:
    """For one caller at a time."""

    def __init__(self) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", _START, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is ours to handle
        )

    def call(self, work: Callable[..., _Result], /, *arguments: object) -> _Result:
        request = pickle.dumps((work, arguments))
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
            reply: tuple[_Result, Exception | None] = pickle.load(self._process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            raise BrokenExecutor("a worker process died") from None
        if reply[1] is not None:
            raise reply[1]
        return reply[0]

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                pipe.close()


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a stray print must not corrupt them
    requests: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    while True:
        try:
            work, arguments = pickle.loads(requests.get())
            reply = pickle.dumps((work(*arguments), None))
        except Exception as error:
            error.add_note(f"In the worker:\n{traceback.format_exc()}")
            reply = pickle.dumps((None, error))
        try:
            replies.write(reply)
            replies.flush()
        except OSError:
            os._exit(0)


def _listen(requests: SimpleQueue[bytes]) -> None:
    """Reads on during a job, since the end of the input says that our caller has gone."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)
