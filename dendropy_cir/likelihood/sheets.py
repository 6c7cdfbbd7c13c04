"""A batch of patterns with a fixed grid for each class: what one core differentiates at a time."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.ascertainment import effective_counts, log_chance_of_change
from dendropy_cir.likelihood.batches import Part
from dendropy_cir.likelihood.classes import SKIPPED, Classes, chain_of, grid_for
from dendropy_cir.likelihood.engine.blocks import Block
from dendropy_cir.likelihood.engine.gradient import Derivatives
from dendropy_cir.likelihood.engine.operators import padded
from dendropy_cir.likelihood.engine.pruning import Pass, recorded_passes
from dendropy_cir.models.rates.chain import Diffusion
from dendropy_cir.models.rates.grids import Grid

_TAPE_ENTRIES = 1 << 25  # for each thread, if no two patterns shared any subtree
_KEPT_ROWS = 1 << 24  # likewise; past this, blocks are made anew at each step
_COST_OF_A_LAYER = 1.5e7  # in multiplications, if no two patterns shared any subtree


class Layer(NamedTuple):
    """The patterns that one class takes on one grid."""

    member: int
    grid: Grid | None
    chosen: Ints


class Sheet:
    """``n_sites`` is given only for the constant patterns of +ASC."""

    def __init__(
        self, part: Part, layers: list[Layer], *, keep: bool = True, n_sites: float | None = None
    ) -> None:
        self.part, self.layers, self.n_sites = part, layers, n_sites
        self._keep = keep
        self._kept: list[Block] = []

    def blocks(self) -> list[Block]:
        blocks = self._kept or [self.part.block(layer.chosen) for layer in self.layers]
        self._kept = blocks if self._keep else []
        return blocks

    def mixed(self, classes: Classes, passes: Sequence[Pass]) -> tuple[Floats, list[Floats]]:
        """Each pattern's log-likelihood, and each layer's signed share of it."""
        logs = [
            done.log_magnitudes + classes.log_weights[layer.member]
            for layer, done in zip(self.layers, passes, strict=True)
        ]
        top, totals = np.full(len(self.part.counts), -1e300), np.zeros(len(self.part.counts))
        for layer, own in zip(self.layers, logs, strict=True):
            top[layer.chosen] = np.maximum(top[layer.chosen], own)
        terms = []
        for layer, own, done in zip(self.layers, logs, passes, strict=True):
            terms.append(np.copysign(np.exp(own - top[layer.chosen]), done.totals))
            totals[layer.chosen] += terms[-1]
        shares = [t / totals[layer.chosen] for layer, t in zip(self.layers, terms, strict=True)]
        return np.log(totals) + top, shares


def sheets_of(
    part: Part, classes: Classes, rungs: Ints, tapes: int = 1
) -> list[tuple[Ints, Sheet]]:
    """Sheets that cover the part, each with its patterns' places in it.

    Under +ASC, the rungs go on with those of the constant patterns, whose sheet comes last.
    The sheets are small enough for this many ``tapes`` to be kept at once.
    """
    size = len(part.counts)
    found = _sheets(part, classes, rungs[:, :size], tapes, None)
    if rungs.shape[1] > size:
        found += _sheets(part.constants, classes, rungs[:, size:], tapes, part.counts.sum())
    return found


def _sheets(
    part: Part, classes: Classes, rungs: Ints, tapes: int, n_sites: float | None
) -> list[tuple[Ints, Sheet]]:
    rungs = _levelled(part, classes, rungs)
    grids, widths = {}, np.zeros(len(part.counts))
    for index, each in enumerate(classes.members):
        for rung in np.unique(rungs[index][rungs[index] != SKIPPED]).tolist():
            grid = grids[index, rung] = grid_for(each, rung, classes.lengths)
            n_rates = grid.n_rates if grid else len(chain_of(each, None).rates)
            widths[rungs[index] == rung] += padded(n_rates) * padded(each.substitution.n_states)
    n_joins = len(part.topology.joins)
    most = max(int(_TAPE_ENTRIES / (tapes * n_joins * max(widths.mean(), 1))), 64)
    keep = n_joins * int(np.count_nonzero(rungs != SKIPPED)) < _KEPT_ROWS
    sheets = []
    for places, batch in part.batches(most):
        layers = []
        for index, own in enumerate(rungs[:, places]):
            used = np.unique(own[own != SKIPPED]).tolist()
            for rung, finer in itertools.zip_longest(used, used[1:]):
                chosen = np.flatnonzero(own == rung)
                if finer is None or _pays(
                    batch, len(chosen), grids[index, rung], grids[index, finer]
                ):
                    layers.append(Layer(index, grids[index, rung], chosen))
                else:
                    own[chosen] = finer
        sheets.append((places, Sheet(batch, layers, keep=keep, n_sites=n_sites)))
    return sheets


def _levelled(part: Part, classes: Classes, rungs: Ints) -> Ints:
    """On few patterns, building a second grid costs more than it saves."""
    gridded = np.array([isinstance(each.law, Diffusion) for each in classes.members])
    rungs = np.where(gridded[:, None], rungs, np.minimum(rungs, 0))  # a finite chain has no finer
    used = (rungs != SKIPPED) & gridded[:, None]
    if not used.any():
        return rungs
    low, high = int(rungs[used].min()), int(rungs[used].max())
    grids = (grid_for(classes.members[0], rung, classes.lengths) for rung in (low, high))
    return rungs if _pays(part, int(used.sum()), *grids) else np.where(used, high, rungs)


def _pays(part: Part, n_patterns: int, grid: Grid | None, finer: Grid | None) -> bool:
    """Whether a layer of their own costs these patterns less than the finer grid would."""
    assert grid is not None and finer is not None
    n, n_joins = part.patterns.state_sets.shape[1], len(part.topology.joins)
    cheap, dear = (n_joins * n * k * (2 * n + k) for k in (grid.n_rates, finer.n_rates))
    # Each branch's matrices cost about as much as some tens of patterns.
    return bool(n_patterns * (dear - cheap) > _COST_OF_A_LAYER + 40 * cheap)


def seeds_of(done: Pass, weights: Floats) -> Floats:
    """What makes a reverse pass differentiate ``weights @ log(likelihoods)``."""
    return np.where(done.totals == 0, 0, weights / done.totals)


@dataclass(frozen=True, eq=False)
class SheetSlope:
    value: float
    by_log_weights: list[float]  # of each layer
    derivatives: list[Derivatives]


def evaluate(sheet: Sheet, classes: Classes) -> float:
    """The value of ``differentiate`` alone; −∞ where the grids fail."""
    pieces = zip(sheet.layers, sheet.blocks(), strict=True)
    with np.errstate(all="ignore"):
        passes = [Pass(classes.operators(own.member, own.grid), block) for own, block in pieces]
        return _total(sheet, sheet.mixed(classes, passes)[0])


def _total(sheet: Sheet, values: Floats) -> float:
    total = float(values @ sheet.part.counts)
    if sheet.n_sites is not None:
        total = -sheet.n_sites * log_chance_of_change(values)
    return total if math.isfinite(total) and values.max() < 1e-6 else -math.inf


def differentiate(sheet: Sheet, task: tuple[Classes, bool]) -> SheetSlope | None:
    """``None`` where the grids fail."""
    classes, by_matrix = task
    operators = [classes.operators(layer.member, layer.grid) for layer in sheet.layers]
    with np.errstate(all="ignore"):
        passes = recorded_passes(list(zip(operators, sheet.blocks(), strict=True)))
        values, shares = sheet.mixed(classes, passes)
        if (value := _total(sheet, values)) == -math.inf:
            return None
        counts = sheet.part.counts
        if sheet.n_sites is not None:
            counts = effective_counts(values, sheet.n_sites)
        weights = [counts[layer.chosen] * s for layer, s in zip(sheet.layers, shares, strict=True)]
        derivatives = [
            done.derivatives(seeds_of(done, own), by_matrix=by_matrix)
            for done, own in zip(passes, weights, strict=True)
        ]
    return SheetSlope(value, [float(own.sum()) for own in weights], derivatives)
