"""The function that a fit climbs: the log-likelihood on fixed grids, so smooth, and its slope."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.classes import Classes, chain_of
from dendropy_cir.likelihood.engine.gradient import Derivatives
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.sheets import Sheet, SheetSlope, differentiate, evaluate, sheets_of
from dendropy_cir.likelihood.tangents import PartTemplate, lifted, part_templates
from dendropy_cir.models.mixture import SiteClass
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.grids import Grid


@dataclass(frozen=True, eq=False)
class Slope:
    value: float
    parameters: dict[str, float]
    lengths: Floats


class Objective:
    """The log-likelihood by a model's unknown values and by the topology's lengths.

    ``rungs`` gives, for each part, the grid of each class and pattern, and under +ASC of the
    constant patterns after them. The grids suit the ``values`` and ``lengths`` given here.
    """

    def __init__(
        self,
        problem: Problem,
        template: AnyModel,
        rungs: Sequence[Ints],
        values: Mapping[str, float],
        lengths: Floats,
    ) -> None:
        self.problem, self.template, self.parts = problem, template, part_templates(template)
        self.owners: list[int] = []
        self.sheets: list[Sheet] = []
        for index, classes in enumerate(self.classes(values, lengths)[0]):
            found = sheets_of(problem.parts[index], classes, rungs[index])
            self.owners += [index] * len(found)
            self.sheets += [sheet for _, sheet in found]

    def classes(self, values: Mapping[str, float], lengths: Floats) -> tuple[list[Classes], Floats]:
        """Those of each part, and the parts' speeds."""
        filled = self.template._filled(lifted(values))._parts()
        return [
            Classes(model._classes(speed), lengths, moving=part.moving)
            for part, (model, speed) in zip(self.parts, filled, strict=True)
        ], np.array([speed for _, speed in filled])

    def value(self, values: Mapping[str, float], lengths: Floats) -> float:
        classes = self.classes(values, lengths)[0]
        return sum(self.problem.team.map(evaluate, self.sheets, [classes[i] for i in self.owners]))

    def slope(self, values: Mapping[str, float], lengths: Floats) -> Slope | None:
        """The value and its derivatives; ``None`` where the grids fail."""
        classes, speeds = self.classes(values, lengths)
        tasks = [(classes[owner], bool(self.parts[owner].of_matrix)) for owner in self.owners]
        results = self.problem.team.map(differentiate, self.sheets, tasks)
        total, by_length, by_log_speed = 0.0, np.zeros(len(lengths)), np.zeros(len(speeds))
        by_name = dict.fromkeys((name for part in self.parts for name in part.names.values()), 0.0)
        found = zip(self.owners, self.sheets, results, strict=True)
        with np.errstate(all="ignore"):
            for owner, own in itertools.groupby(found, key=lambda each: each[0]):
                part, sums = self.parts[owner], _PartSums(classes[owner])
                for _, sheet, result in own:
                    if result is None:
                        return None
                    total += result.value
                    sums.add(sheet, result)
                own_lengths, slopes = sums.slopes(part, part.own(values), speeds[owner])
                by_length += own_lengths
                by_log_speed[owner] = own_lengths @ lengths
                for name, slope in slopes.items():
                    by_name[part.names[name]] += slope
        by_log_speed = self.template._by_log_speeds(speeds, by_log_speed)
        for part, slope in zip(self.parts, by_log_speed.tolist(), strict=True):
            if name := part.names.get("speed", ""):
                by_name[name] = slope / values[name]
        finite = math.isfinite(sum(by_name.values()) + by_length.sum())
        return Slope(total, by_name, by_length) if finite else None


class _PartSums:
    """One part's derivatives by its classes, and from them those by its unknowns."""

    def __init__(self, classes: Classes) -> None:
        self._classes = classes
        self._by_log_weights = np.zeros(len(classes.members))
        self._sums: dict[tuple[int, Grid | None], Derivatives] = {}

    def add(self, sheet: Sheet, result: SheetSlope) -> None:
        found = zip(sheet.layers, result.by_log_weights, result.derivatives, strict=True)
        for (member, grid, _), by_log_weight, derivatives in found:
            self._by_log_weights[member] += by_log_weight
            if (member, grid) in self._sums:
                derivatives.add(self._sums[member, grid])
            self._sums[member, grid] = derivatives

    def slopes(
        self, part: PartTemplate, own: Mapping[str, float], speed: float
    ) -> tuple[Floats, dict[str, float]]:
        classes, members = self._classes, self._classes.members
        by_length = np.zeros(len(classes.lengths))
        by_stretch, by_pace = np.zeros((2, len(members)))
        by_invariant_frequencies, by_burst = None, 0.0
        by_chain: dict[Grid | None, Any] = {}
        by_matrix: dict[int, tuple[int, Any]] = {}  # by the identity of the substitution model
        for (index, grid), sums in self._sums.items():
            each, operators = members[index], classes.operators(index, grid)
            gradient = sums.gradient(operators)
            by_length += each.stretch * gradient.lengths
            by_stretch[index] += gradient.lengths @ classes.lengths
            if each.pace:  # the other classes all follow one law
                by_pace[index] += gradient.rates @ operators.rates[: operators.n_rates] / each.pace
                flat = _flat(gradient.rates, gradient.log_weights, gradient.generator)
                by_chain[grid] = by_chain.get(grid, 0) + flat
                if part.of_bursts:
                    by_burst += each.pace * each.substitution._burst_slope(gradient.eigenvalues)
            else:
                by_invariant_frequencies = gradient.frequencies
            if part.of_matrix and gradient.rate_matrix is not None:
                flat = _flat(each.pace * gradient.rate_matrix, gradient.frequencies)
                key = id(each.substitution)
                by_matrix[key] = index, by_matrix.get(key, (index, 0))[1] + flat
        by_weight = self._by_log_weights / [each.weight for each in members]

        def chains(at: Sequence[SiteClass]) -> Floats:
            built = (chain_of(at[0], grid, moving=classes.moving) for grid in by_chain)
            return _flat(
                *(array for c in built for array in (c.rates, np.log(c.weights), c.generator))
            )

        def matrices(at: Sequence[SiteClass]) -> Floats:
            models = (at[index].substitution for index, _ in by_matrix.values())
            return _flat(*(array for m in models for array in (m.rate_matrix(), m.frequencies)))

        slopes = dict.fromkeys(part.of_rates, 0.0)
        for index, flat in by_matrix.values() if slopes else ():
            model = members[index].substitution
            by_rate = model._rate_slopes(flat[: -model.n_states].reshape(model.n_states, -1))
            slopes = {name: slope + by_rate[name] for name, slope in slopes.items()}
        for names, build, by_built in (
            (part.of_law, chains, list(by_chain.values())),
            (part.of_frequencies, matrices, [flat for _, flat in by_matrix.values()]),
        ):
            if names:
                adjoint, here = _flat(*by_built), build(members)
                for nudge in part.nudges(names, own, speed, members):
                    slopes[nudge.name] = float(adjoint @ (build(nudge.high) - here)) / nudge.step
        for nudge in part.nudges(part.of_mixture, own, speed, members):
            slope = by_weight @ nudge.of("weight") + by_stretch @ nudge.of("stretch")
            if by_invariant_frequencies is not None:  # under profiles they follow the weights
                low, high = (at[-1].substitution.frequencies for at in (nudge.low, nudge.high))
                slope += by_invariant_frequencies @ (high - low) / nudge.step
            slopes[nudge.name] = float(slope + by_pace @ nudge.of("pace"))
        return by_length, slopes | dict.fromkeys(part.of_bursts, by_burst)


def _flat(*arrays: Floats | None) -> Floats:
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays if array is not None)])
