"""Run the jobs of a dating a round at a time: in parallel, with checkpoints and progress."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dendropy_cir.dating.clock.chains import Runner
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.runs.jobs import Kept, run_jobs
from dendropy_cir.runs.progress import Progress
from dendropy_cir.runs.steps import Result, Steps
from dendropy_cir.runs.threads import Workers


@contextmanager
def job_runner(
    steps: Steps, threads: int, executor: Executor | None, progress: Progress
) -> Iterator[Runner]:
    """Provide a function that runs a round of jobs, or reads their results from the checkpoint."""
    of_round = steps

    def run(
        work: Callable[[Any], Result], jobs: Sequence[Any], kind: type[Result], status: str
    ) -> list[Result]:
        # The run is deterministic, so the kinds and sizes of the rounds so far stand for their
        # inputs. A longer run then shares all the rounds with which a shorter one began.
        nonlocal of_round
        shapes = [(type(job).__name__, getattr(job, "n_draws", 0)) for job in jobs]
        of_round = of_round.of(kind.__name__, shapes)
        jobs = list(map(_portable, jobs)) if executor else jobs
        kept = Kept(kind, of_round.of)
        results = run_jobs(partial(_quietly, work), jobs, executor, progress, status, kept=kept)
        progress.reached(status)
        return results

    with ExitStack() as stack:
        if executor is None and threads > 1:
            from dendropy_cir.runs.processes import WorkerPool

            executor = stack.enter_context(WorkerPool(threads))
        stack.enter_context(one_blas_thread())
        yield run


def _quietly(work: Callable[[Any], Result], job: Any) -> Result:
    """The job's result, with its arrays laid out as those from a checkpoint are."""
    with one_blas_thread(), np.errstate(all="ignore"):
        result = work(job)
    fields = [np.ascontiguousarray(field).reshape(np.shape(field)) for field in result]
    return type(result)(*fields)


def _portable(job: Any) -> Any:
    """A copy of the job for a worker process, where any likelihood has one thread."""
    if not hasattr(job, "locus"):
        return job
    locus = replace(job.locus, problem=job.locus.problem.fresh())
    locus.problem.workers = Workers()
    return job._replace(locus=locus)
