"""Run the MCMC chains a segment at a time: in parallel, with checkpoints and progress."""

import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

import numpy as np

from dendropy_cir import __version__
from dendropy_cir.clock.chains import Plan, Runner
from dendropy_cir.clock.posterior import Posterior
from dendropy_cir.clock.sampler import Draws, Segment, run_segment
from dendropy_cir.common.progress import Log, progress_bar
from dendropy_cir.fitting.checkpoints import FitStore
from dendropy_cir.parallel.jobs import finished
from dendropy_cir.parallel.threads import Workers


@contextmanager
def chain_runner(
    posterior: Posterior,
    data_key: str,
    plan: Plan,
    threads: int,
    executor: Executor | None,
    store: FitStore | None,
    progress: bool | None,
) -> Iterator[Runner]:
    """Provide a function that runs a segment of each chain, or reads it from the checkpoint."""
    log, prior = Log(progress), [np.asarray(field).tolist() for field in posterior.tree]
    run_key = hashlib.sha256(
        ascii((__version__, data_key, prior, plan.n_chains)).encode()
    ).hexdigest()

    def run(jobs: Sequence[Segment], status: str) -> list[Draws]:
        if bar is not None:
            bar.set_description_str(f"sampling: {status}")
        keys = [f"{run_key} {job.seed} {job.n_draws}" for job in jobs]
        found = {}
        for key in keys:
            if store and (stored := store.arrays(key, (), (), (-1, posterior.size + 1))):
                step, n_divergent, table = stored
                found[key] = Draws(table[:, 1:].copy(), table[:, 0], float(step), int(n_divergent))
        waiting = [
            (key, _portable(job) if executor else job)
            for key, job in zip(keys, jobs, strict=True)
            if key not in found
        ]
        with closing(finished(run_segment, waiting, executor)) as futures:
            for key, future in futures:
                draws = found[key] = future.result()
                if store:
                    table = np.column_stack([draws.log_weights, draws.positions])
                    store.add(key, draws.step, draws.n_divergent, table)
        log.finished(f"drew {jobs[0].n_draws} a chain; before that: {status}")
        return [found[key] for key in keys]

    with ExitStack() as stack:
        if executor is None and threads > 1:
            from dendropy_cir.parallel.processes import WorkerPool

            executor = stack.enter_context(WorkerPool(min(threads, plan.n_chains)))
        bar = stack.enter_context(progress_bar(progress, bar_format="{desc} ({elapsed})"))
        yield run


def _portable(job: Segment) -> Segment:
    """A copy of the job for a worker process, where the likelihood has one thread."""
    if job.expansion is None:
        return job
    centre = replace(job.expansion.centre, problem=job.expansion.centre.problem.fresh())
    centre.problem.workers = Workers()
    return job._replace(expansion=replace(job.expansion, centre=centre))
