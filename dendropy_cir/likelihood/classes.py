"""A partition's site classes on given branch lengths, as the operators that the engine takes."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.likelihood.engine.operators import Operators, stacked_operators, unstacked
from dendropy_cir.models.mixture import SiteClass
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.chain import Diffusion
from dendropy_cir.models.rates.grids import Grid, spectral_chains

# Each level is a number of rates, and the tail probability at which its grid is cut.
# Neighbours cut the tail at different places, so their difference shows that error too.
# Past 1e-25, rounding in the eigenvectors outweighs what the tail adds.
_LEVELS = (
    (4, 1e-13),
    (8, 1e-16),
    (12, 1e-19),
    (16, 1e-22),
    (24, 1e-25),
    (32, 1e-23),
    (48, 1e-25),
    (64, 1e-23),
    (96, 1e-25),
    (128, 1e-23),
    (192, 1e-25),
    (256, 1e-23),
    (384, 1e-25),
    (512, 1e-23),
)
# On a large tree, a far tail that is poorly resolved outweighs all else. It waits for fine grids.
_MANY_NODES, _DEEP_AGAIN = 1000, 128
N_LEVELS = len(_LEVELS)
N_MOVING_LEVELS = N_LEVELS - 3  # with a generator, the cost grows with the square of the rates
_DEEPEST_TAIL = 1e-25
_LONG_TREE = 20  # in total length
_LEAST_INVARIANT = 1e-14
_KEPT_ENTRIES = 1 << 22
SKIPPED = -1  # the level of a class that gives a pattern no weight


def with_invariant_class(values: Mapping[str, float]) -> dict[str, float]:
    """One partition's values, with any share of invariant sites above 0 to keep its class."""
    kept = dict(values)
    if kept.get("invariant") == 0:
        kept["invariant"] = _LEAST_INVARIANT
    return kept


def grid_of(n_rates: int, lengths: Floats) -> Grid:
    """The grid of a given size. A long tree tells low rates apart, so it needs more of them."""
    tail = next((tail for size, tail in _LEVELS if size >= n_rates), _DEEPEST_TAIL)
    if len(lengths) > _MANY_NODES and n_rates < _DEEP_AGAIN:
        tail = math.sqrt(tail)
    total = float(lengths.sum())
    if total < _LONG_TREE:
        return Grid(n_rates, tail, 2.0)
    # Where the branches themselves are saturated, as in a very fast class, only low rates differ.
    saturation = max(math.floor(math.log(4 * total / len(lengths), 4)), 0)
    return Grid(n_rates, tail, 4.0**-saturation)


def grid_for(site_class: SiteClass, level: int, lengths: Floats) -> Grid | None:
    """The class's grid at this quadrature level; ``None`` for a finite chain."""
    if isinstance(site_class.distribution, Diffusion):
        n_rates, _ = _LEVELS[level]
        return grid_of(n_rates, lengths * site_class.scale)
    return None


class Classes:
    """One partition's site classes on a tree, with the operators made for them so far."""

    def __init__(self, members: Sequence[SiteClass], lengths: Floats) -> None:
        self.members, self.lengths = members, lengths
        self.log_weights = np.log([member.weight for member in members])
        self.made: dict[Hashable, Operators] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Classes, (self.members, self.lengths)

    def operators(self, index: int, grid: Grid | None) -> Operators:
        """The pruning operators of one class on one grid of rates; lasting classes share them."""
        return next(operators_of_each([self], index, [grid]))

    def key(self, index: int, grid: Grid | None) -> Hashable:
        """What the operators of a class depend on, but for its scale."""
        member = self.members[index]
        return id(member.substitution), id(member.distribution), member.multiplier, grid


def operators_of_each(
    partitions: Sequence[Classes], index: int, grids: Sequence[Grid | None]
) -> Iterator[Operators]:
    """Each partition's operators for one class, built in stacks. All must have one shape."""
    n_rates = grids[0].n_rates if grids[0] else 1
    n_states = partitions[0].members[index].substitution.n_states
    stack_size = max(_KEPT_ENTRIES // (4 * n_states) // n_rates**2, 1)
    pairs = list(zip(partitions, grids, strict=True))
    for start in range(0, len(pairs), stack_size):
        run = pairs[start : start + stack_size]
        room = _KEPT_ENTRIES // len(run)  # a row that is kept holds on to its whole stack
        ready = {classes: classes.made.get(classes.key(index, grid)) for classes, grid in run}
        missing = [(classes, grid) for classes, grid in run if ready[classes] is None]
        if missing:
            stack = _stack([(classes.members[index], grid) for classes, grid in missing])
            for row, (classes, grid) in enumerate(missing):
                made = unstacked(stack, row, classes.lengths)
                ready[classes] = made
                if sum(kept.bases.size for kept in list(classes.made.values())) < room:
                    classes.made[classes.key(index, grid)] = made
        for classes, _ in run:
            operators = ready[classes]
            assert operators is not None
            yield operators._replace(lengths=classes.lengths * classes.members[index].scale)


def _stack(pairs: Sequence[tuple[SiteClass, Any]]) -> Operators:
    """The operators of some classes, each on its grid."""
    systems, chains = zip(
        *((member.system, member.distribution) for member, _ in pairs), strict=True
    )
    if isinstance(chains[0], Diffusion):
        numbers = np.array([(chain.alpha, chain.b, chain.nu) for chain in chains])
        arrays = spectral_chains(numbers, tuple(grid for _, grid in pairs), chains[0].moves)
    else:
        rates, weights = np.array([(chain.rates, chain.weights) for chain in chains]).swapaxes(0, 1)
        moving = chains[0].generator is not None
        generators = np.array([chain.generator for chain in chains]) if moving else None
        arrays = rates, weights, generators
    left, right, values, frequencies = (
        np.array([getattr(system, name) for system in systems])
        for name in ("left", "right", "values", "frequencies")
    )
    return stacked_operators(left, right, values, frequencies, *arrays)


def log_sum(logs: Floats) -> Floats:
    """``log(exp(logs).sum(axis=0))``."""
    if len(logs) == 1:
        return np.array(logs[0])
    top = logs.max(axis=0, initial=-1e300)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.log(np.exp(logs - top).sum(axis=0)) + top)


def mix(log_weights: Floats, logs: Floats, left_out: Bools | bool = False) -> tuple[Floats, Floats]:
    """Mix the site classes' log-likelihoods, which are classes × patterns, by their weights.

    Returns each pattern's log-likelihood, and each class's posterior share of it. A term that is
    ``left_out`` of the sum still gets a share, which tells how much it would have mattered.
    """
    terms = logs + log_weights
    values = log_sum(np.where(left_out, -np.inf, terms))
    with np.errstate(over="ignore", invalid="ignore"):
        return values, np.where(np.isneginf(terms), 0, np.exp(terms - values))


def classes_of(model: AnyModel, lengths: Floats) -> list[Classes]:
    """The site classes of each partition of a complete model."""
    return [
        Classes(partition_model.site_classes(speed), lengths)
        for partition_model, speed in model.models_and_speeds()
    ]


def classes_at(template: AnyModel, values: Floats, lengths: Floats) -> list[Classes]:
    """Each partition's site classes at a vector of values; an open invariant class is kept."""
    invariant = np.array(
        [unknown.name == "invariant" for unknown in template.unknowns()], dtype=bool
    )
    kept = np.where(invariant & (values == 0), _LEAST_INVARIANT, values)
    return classes_of(template.at_values(kept), lengths)
