"""The function that a fit climbs: the log-likelihood on fixed grids, so smooth, and its slope."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.blocks import Block, make_blocks
from dendropy_cir.likelihood.engine.gradient import Differentiator, Gradient, Sums
from dendropy_cir.likelihood.engine.operators import ChainOperators
from dendropy_cir.likelihood.engine.pruning import Pruner
from dendropy_cir.likelihood.problem import Problem, scaled_system
from dendropy_cir.likelihood.quadrature.refinement import chain_on
from dendropy_cir.models.model import Model
from dendropy_cir.models.rates.chain import RateChain, RateModel
from dendropy_cir.models.rates.continuous import ContinuousRates
from dendropy_cir.models.rates.grids import Grid, spectral_chain
from dendropy_cir.parallel.team import over_blocks

BLOCK_PATTERNS = 5000
_TAPE_ENTRIES = 1 << 25  # for each thread, if no two patterns shared any subtree
_RELATIVE_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Slope:
    value: float
    parameters: dict[str, float]
    lengths: Floats


class Objective:
    """The log-likelihood by a model's unknown values and by the topology's lengths.

    ``groups`` gives each pattern its grid; the grid is ``None`` for a finite chain.
    """

    def __init__(
        self, problem: Problem, template: Model, groups: Sequence[tuple[Grid | None, Ints]]
    ) -> None:
        self._problem, self._template = problem, template
        self._b_is_free = any(p.name == "b" for p in template.rates._unknowns())
        start = template.rates._filled({p.name: p.start for p in template.rates._unknowns()})
        self._groups = []
        for grid, chosen in groups:
            n_rates = grid.n_rates if grid else len(start.chain().rates)
            entries = len(problem.topology.joins) * template.substitution.n_states * n_rates
            size = int(np.clip(_TAPE_ENTRIES // entries, 64, BLOCK_PATTERNS))
            self._groups.append(
                (grid, make_blocks(problem.topology, problem.patterns, chosen, size))
            )
        n_blocks = sum(len(blocks) for _, blocks in self._groups)
        self._threads = problem.threads if n_blocks > 1 else 1

    def _chain(self, rates: RateModel, grid: Grid | None) -> RateChain:
        if grid is None or not isinstance(rates, ContinuousRates):
            return rates.chain()
        process = rates.process
        if self._b_is_free:  # the slope in b needs a generator, even at b = 0
            return spectral_chain(process.alpha, process.b, grid)
        return chain_on(grid, process)

    def slope(self, values: Mapping[str, float], lengths: Floats) -> Slope | None:
        """The value and its derivatives; ``None`` where the grids fail."""
        problem, model = self._problem, self._template._filled(values)
        system = scaled_system(model)
        odds = problem.log_invariant_odds(model)
        variable = np.empty(len(problem.everything))
        started = []  # all at once, so that no core waits for the end of a group
        for grid, blocks in self._groups:
            operators = ChainOperators(system, self._chain(model.rates, grid), lengths)
            pruner = Pruner(problem.topology, problem.patterns.state_sets, operators)
            differentiator = Differentiator(pruner, operators)
            work = partial(_both_passes, pruner, differentiator, odds)
            started.append((differentiator, blocks, over_blocks(work, blocks, self._threads)))
        gathered = [_gathered(*group, variable) for group in started]
        gradients = [gradient for gradient in gathered if gradient is not None]
        if len(gradients) < len(gathered):
            return None
        totals = problem.with_invariant_sites(model, variable)
        by_name = self._by_substitution(values, gradients, variable, totals)
        by_name |= self._by_rates(values, gradients)
        by_length = np.sum([gradient.lengths for gradient in gradients], axis=0)
        if not np.isfinite([*by_name.values(), by_length.sum()]).all():
            return None
        return Slope(float(totals @ problem.patterns.counts), by_name, by_length)

    def _by_substitution(
        self,
        values: Mapping[str, float],
        gradients: list[Gradient],
        variable: Floats,
        totals: Floats,
    ) -> dict[str, float]:
        problem, template = self._problem, self._template
        counts, model = problem.patterns.counts, template._filled(values)
        by_matrix = np.sum([gradient.rate_matrix for gradient in gradients], axis=0)
        by_frequencies = np.sum([gradient.frequencies for gradient in gradients], axis=0)
        slopes = {}
        if template.invariant != 0:
            # The cap matters only at p = 0, where a constant site can be all but impossible.
            if_invariant = (counts * np.exp(np.minimum(-totals, 40))) @ problem.constant_states
            by_frequencies += (model.invariant or 0) * if_invariant
        if template.invariant is None:
            slopes["invariant"] = float(
                if_invariant @ model.substitution.frequencies
                - counts @ np.exp(variable - totals)
                + np.vdot(by_matrix, model.substitution.rate_matrix()) * model._rate_scale**2
            )

        def linearised(point: Mapping[str, float]) -> Floats:
            substitution = template.substitution._filled(point)
            return np.append(substitution.rate_matrix(), substitution.frequencies)

        adjoint = np.append(by_matrix * model._rate_scale, by_frequencies)
        for parameter in template.substitution._unknowns():
            slopes[parameter.name] = float(adjoint @ _tangent(linearised, values, parameter.name))
        return slopes

    def _by_rates(self, values: Mapping[str, float], gradients: list[Gradient]) -> dict[str, float]:
        def linearised(point: Mapping[str, float]) -> Floats:
            rates = self._template.rates._filled(point)
            parts = []
            for grid, _ in self._groups:
                chain = self._chain(rates, grid)
                still = np.zeros(len(chain.rates) ** 2)
                moves = still if chain.generator is None else chain.generator.ravel()
                parts += [chain.rates, np.log(chain.weights), moves]
            return np.concatenate(parts)

        adjoint = np.concatenate(
            [part.ravel() for g in gradients for part in (g.rates, g.log_weights, g.generator)]
        )
        return {
            parameter.name: float(adjoint @ _tangent(linearised, values, parameter.name))
            for parameter in self._template.rates._unknowns()
        }


def _both_passes(
    pruner: Pruner,
    differentiator: Differentiator,
    odds: Floats | None,
    block: Block,
) -> tuple[Floats, Sums] | None:
    tape = pruner.forward(block, record=True)
    values, counts = tape.values, block.counts
    if not (np.isfinite(values).all() and values.max() < 1e-6):
        return None
    with np.errstate(all="ignore"):
        if odds is not None:  # only the chance that a site is variable counts here
            counts = counts * np.exp(values - np.logaddexp(values, odds[block.patterns]))
        return values, differentiator.backward(block, tape, counts)


def _gathered(
    differentiator: Differentiator,
    blocks: list[Block],
    results: Iterable[tuple[Floats, Sums] | None],
    out: Floats,
) -> Gradient | None:
    """One group's gradient, with its patterns' log-likelihoods put in ``out``."""
    total = None
    with np.errstate(all="ignore"):
        for block, result in zip(blocks, results, strict=True):
            if result is None:
                return None
            out[block.patterns], sums = result
            if total is not None:
                sums.add(total)
            total = sums
        return None if total is None else differentiator.gradient(total)


def _tangent(
    build: Callable[[Mapping[str, float]], Floats], values: Mapping[str, float], name: str
) -> Floats:
    """How Q or the chain moves with one value. Differences serve, as no data are involved."""
    value = values[name]
    low, high = value * (1 - _RELATIVE_STEP), value * (1 + _RELATIVE_STEP) or _RELATIVE_STEP
    return (build({**values, name: high}) - build({**values, name: low})) / (high - low)
