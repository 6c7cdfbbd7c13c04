"""Many patches at once, under any model and on all sites, with their own lengths fitted.

The partials of a wide model on long data do not fit in memory. So each sweep goes through the
data sheet by sheet, and takes one Newton step for every patch that is still being fitted.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.fitting.climb import Climber
from dendropy_cir.likelihood.ascertainment import effective_counts, log_chance_of_change
from dendropy_cir.likelihood.classes import N_MOVING_RUNGS, Classes, classes_of
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.sheets import Sheet, sheets_of
from dendropy_cir.likelihood.tangents import lifted
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.searching.partials import Partials
from dendropy_cir.searching.patches import Patch
from dendropy_cir.searching.trials import Terms, Trial
from dendropy_cir.searching.unrooted import Links, branches
from dendropy_cir.searching.vectors import Vectors

_TAPES = 4
_LEAVES_BETWEEN_SCALINGS = 4
_MOST_SWEEPS = 40


class _Task(NamedTuple):
    classes: Classes
    tree: Links
    patches: Sequence[Patch]


class Judge:
    """``rungs`` are those of a fit of the tree."""

    def __init__(self, problem: Problem, classes: Sequence[Classes], rungs: Sequence[Ints]) -> None:
        self._problem, self._classes, self._rungs = problem, classes, rungs
        self._starts = np.cumsum([0, *(len(part.counts) for part in problem.parts)])
        self._owners: list[int] = []
        self._places: list[Ints] = []
        self._sheets: list[Sheet] = []
        for owner, (part, own) in enumerate(zip(problem.parts, rungs, strict=True)):
            for places, sheet in sheets_of(part, classes[owner], own, _TAPES):
                self._owners.append(owner)
                self._places.append(self._starts[owner] + places)
                self._sheets.append(sheet)

    def finer(self) -> "Judge":
        """With the next grid everywhere, and no class left out."""
        rungs = [own + (own < N_MOVING_RUNGS - 1) for own in self._rungs]
        return Judge(self._problem, self._classes, rungs)

    def _tasks(self, tree: Links, trials: Sequence[Trial]) -> list[_Task]:
        patches = [trial.patch for trial in trials]
        tasks = [_Task(own, tree, patches) for own in self._classes]
        return [tasks[owner] for owner in self._owners]

    def fit(
        self, tree: Links, trials: Sequence[Trial], tick: Callable[[int], None] = lambda left: None
    ) -> None:
        """Step each trial until it is done. ``tick`` hears how many are not."""
        for _ in range(_MOST_SWEEPS):
            if not (trials := [trial for trial in trials if not trial.done]):
                break
            tick(len(trials))
            totals: list[Terms] = []
            for found in self._problem.team.map(_terms, self._sheets, self._tasks(tree, trials)):
                totals = list(map(Terms.plus, totals, found)) if totals else found
            for trial, terms in zip(trials, totals, strict=True):
                trial.step(terms)
        for trial in trials:
            trial.return_to_best()

    def gains_by_pattern(self, tree: Links, trials: Sequence[Trial]) -> Floats:
        """Trials × patterns; NaN where a grid fails."""
        gains = np.zeros((len(trials), self._starts[-1]))
        results = self._problem.team.map(_gains, self._sheets, self._tasks(tree, trials))
        listed = zip(self._owners, self._places, self._sheets, results, strict=True)
        for owner, places, sheet, found in listed:
            if sheet.n_sites is None:
                gains[:, places] = found
            else:
                gains[:, self._starts[owner] : self._starts[owner + 1]] += found
        return gains


def judge_at(climber: Climber, template: AnyModel, values: Mapping[str, float]) -> Judge:
    """On the tree of the climber's problem, with the grids that a fit would take there."""
    problem = climber.problem
    classes = classes_of(template._filled(lifted(values)), problem.lengths)
    return Judge(problem, classes, climber.point(template, values, problem.lengths).rungs)


def _partials(sheet: Sheet, task: _Task) -> tuple[Partials, Floats]:
    """With the tree's own values, on the same grids as the patches'."""
    vectors = Vectors([(sheet, task.classes)], _LEAVES_BETWEEN_SCALINGS)
    vectors.borrow(3 * len(task.tree))
    partials = Partials(vectors, task.tree)
    return partials, partials.by_pattern(next(branches(task.tree)))[0]


def _change(sheet: Sheet, values: Floats, own: Floats) -> Floats:
    """In each pattern's log-likelihood; for the constant patterns of +ASC, in that of any site."""
    if sheet.n_sites is None:
        return values - own
    return np.array([log_chance_of_change(own) - log_chance_of_change(values)])


def _gains(sheet: Sheet, task: _Task) -> Floats:
    partials, own = _partials(sheet, task)
    found = (partials.of_patch(p).by_pattern(next(branches(p.links)))[0] for p in task.patches)
    return np.array([_change(sheet, values, own) for values in found])


def _terms(sheet: Sheet, task: _Task) -> list[Terms]:
    (partials, own), found = _partials(sheet, task), []
    for patch in task.patches:
        local = partials.of_patch(patch)
        each = [local.by_pattern(branch) for branch in branches(patch.links)]
        values, change = each[0][0], _change(sheet, each[0][0], own)
        first, second = np.array([ratios for _, ratios in each]).T
        counts, scores = sheet.part.counts, np.column_stack([first, np.ones(len(first))])
        if sheet.n_sites is None:
            gain, moments = float(change @ counts), scores.T * counts @ scores
            terms = Terms(gain, counts @ first, counts @ (second - first**2), moments)
        else:
            counts = effective_counts(values, sheet.n_sites)
            slopes = counts @ first
            bends = counts @ second + slopes**2 / sheet.n_sites
            terms = Terms(change[0] * sheet.n_sites, slopes, bends, 0 * scores.T @ scores)
        found.append(terms if math.isfinite(terms.bends.sum()) else terms._replace(gain=math.nan))
    return found
