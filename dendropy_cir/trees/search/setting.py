"""What the stages of one search share, and how they keep their finished steps."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from dendropy_cir.common.arguments import checked_count
from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.optimiser import FitPoint
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.jobs import Kept, run_jobs
from dendropy_cir.runs.steps import Result, Steps
from dendropy_cir.trees.searching.leaves import Leaves
from dendropy_cir.trees.searching.unrooted import Links, as_numbers, from_numbers

_Job = TypeVar("_Job")


@dataclass(frozen=True)
class Effort:
    """How hard a search tries: its hill climbs in a round, and its idle rounds before it stops."""

    n_climbs: int = 4  # in a round
    patience: int = 3  # rounds in a row without a gain

    def __post_init__(self) -> None:
        checked_count("n_climbs", self.n_climbs, 1)
        checked_count("patience", self.patience, 0)


class SearchState(NamedTuple):
    """A tree with the values of a model's unknowns."""

    log_likelihood: float
    values: Floats
    tree: Links

    def flat(self) -> "FlatState":
        """The state as a checkpoint keeps it."""
        return FlatState(self.log_likelihood, self.values, as_numbers(self.tree))


class FlatState(NamedTuple):
    """A ``SearchState`` with its tree as numbers."""

    log_likelihood: float
    values: Floats
    tree: list[float]

    def linked(self) -> SearchState:
        """The state that ``flat`` was called on."""
        return SearchState(self.log_likelihood, self.values, from_numbers(self.tree))


@dataclass(frozen=True, eq=False)
class Setting:
    """The data, model, options and checkpoint that the stages of one search share.

    Every step hands on its result as numbers, so that a resumed search goes the same way.
    """

    leaves: Leaves
    template: AnyModel
    options: FitOptions
    reporter: Reporter
    executor: Executor | None
    steps: Steps

    def fitter(self, problem: Problem) -> Fitter:
        """A fitter for one tree, with the search's options."""
        return Fitter(problem, self.options, self.reporter)

    def state(self, problem: Problem, point: FitPoint) -> SearchState:
        """The state of the search at a fitted point."""
        tree = self.leaves.links(problem, point.lengths)
        return SearchState(point.log_likelihood, point.values, tree)

    def optimised(self, problem: Problem, template: AnyModel, values: Floats) -> SearchState:
        """The state at the optimum that is reached from these values and the problem's lengths."""
        optimiser = self.fitter(problem).optimiser
        return self.state(problem, optimiser.optimise_from(template, values, problem.lengths))

    def climbs(
        self,
        what: str,
        work: Callable[[_Job], Result],
        kind: type[Result],
        jobs: Mapping[Any, _Job],
    ) -> list[Result]:
        """Run one round's hill climbs, or read them from the checkpoint by their keys.

        Without an executor, they run on the threads.
        """
        steps = [self.steps.of("climb", key) for key in jobs]
        executor = self.executor or self.leaves.workers.pool
        kept = Kept(kind, steps.__getitem__)
        return run_jobs(work, list(jobs.values()), executor, self.reporter, what, kept=kept)
