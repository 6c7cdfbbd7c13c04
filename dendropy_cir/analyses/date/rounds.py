"""Run the jobs of a dating a round at a time: in parallel, with checkpoints and progress."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dendropy_cir.clock.correction import Runner
from dendropy_cir.common.progress import Log, progress_bar
from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.checkpoints import Steps, key_of
from dendropy_cir.parallel.blas import one_blas_thread
from dendropy_cir.parallel.jobs import finished
from dendropy_cir.parallel.threads import Workers


@contextmanager
def job_runner(
    steps: Steps, threads: int, executor: Executor | None, progress: bool | None
) -> Iterator[Runner]:
    """Provide a function that runs a round of jobs, or reads their results from the checkpoint."""
    log, history = Log(progress), ""

    def run(
        work: Callable[[Any], Sequence[Floats]], jobs: Sequence[Any], status: str
    ) -> list[Sequence[Floats]]:
        nonlocal history
        if bar is not None:
            bar.set_description_str(f"sampling: {status}")
        history = key_of(history.encode(), [], status)  # a round depends on all before it
        found: list[Any] = [steps.stored_whole((history, at)) for at in range(len(jobs))]
        waiting = (
            (at, _portable(job) if executor else job)
            for at, job in enumerate(jobs)
            if found[at] is None
        )
        with closing(finished(partial(_quietly, work), waiting, executor)) as futures:
            for at, future in futures:
                found[at] = future.result()
                steps.keep_whole((history, at), found[at])
                log.tick()
        log.finished(f"sampling: {status}")
        return found

    with ExitStack() as stack:
        if executor is None and threads > 1:
            from dendropy_cir.parallel.processes import WorkerPool

            executor = stack.enter_context(WorkerPool(threads))
        bar = stack.enter_context(progress_bar(progress, bar_format="{desc} ({elapsed})"))
        stack.enter_context(one_blas_thread())
        yield run


def _quietly(work: Callable[[Any], Sequence[Floats]], job: Any) -> Sequence[Floats]:
    with one_blas_thread(), np.errstate(all="ignore"):
        return [np.ascontiguousarray(each).reshape(np.shape(each)) for each in work(job)]


def _portable(job: Any) -> Any:
    """A copy of the job for a worker process, where any likelihood has one thread."""
    if not hasattr(job, "locus"):
        return job
    locus = replace(job.locus, problem=job.locus.problem.fresh())
    locus.problem.workers = Workers()
    return job._replace(locus=locus)
