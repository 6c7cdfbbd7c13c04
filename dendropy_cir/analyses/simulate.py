"""Simulate alignments under any model, with no time step."""

from typing import Literal, overload

import dendropy
import numpy as np

from dendropy_cir.common.arguments import as_generator, checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats, Ints, Seed
from dendropy_cir.data.arrays import Alignment, TreeArrays
from dendropy_cir.data.encode import encode_tree, to_matrix
from dendropy_cir.models.branches import category_changes, known_parts
from dendropy_cir.models.cir.formulas import draw_end_rates, log_mgf_bridge
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.model import Model, as_model
from dendropy_cir.models.rates.chain import RateChain
from dendropy_cir.models.substitution.reversible import data_type_of

_BLOCK_SIZE = 2**16  # sites x states in the arrays of one branch; they should stay in the cache


@overload
def simulate(
    tree: dendropy.Tree,
    model: Model | str,
    n_sites: int,
    *,
    rng: Seed = None,
    return_rates: Literal[False] = False,
) -> dendropy.CharacterMatrix: ...


@overload
def simulate(
    tree: dendropy.Tree,
    model: Model | str,
    n_sites: int,
    *,
    rng: Seed = None,
    return_rates: Literal[True],
) -> tuple[dendropy.CharacterMatrix, Floats]: ...


@overload
def simulate(
    tree: dendropy.Tree, model: Model | str, n_sites: int, *, rng: Seed = None, return_rates: bool
) -> dendropy.CharacterMatrix | tuple[dendropy.CharacterMatrix, Floats]: ...


def simulate(
    tree: dendropy.Tree,
    model: Model | str,
    n_sites: int,
    *,
    rng: Seed = None,
    return_rates: bool = False,
) -> dendropy.CharacterMatrix | tuple[dendropy.CharacterMatrix, Floats]:
    """Evolve ``n_sites`` independent sites down a tree, into a matrix in its taxon namespace.

    Every value of the model must be given, frequencies included. On each branch the end rate is
    drawn from its exact law, and then the end state given both rates. ``rng`` is a seed or a NumPy
    generator.

    With ``return_rates`` the result is ``(matrix, rates)``, for the same matrix. ``rates`` is nodes
    × sites, in the order of ``tree.postorder_node_iter()``. Under ``+I{p}`` it holds 0 at invariant
    sites, and the other rates already divided by 1 − p.

    >>> tree = dendropy.Tree.get(data="(a:0.1,b:0.2,c:0.3);", schema="newick")
    >>> chars, rates = simulate(tree, "K80{4}+CIR{0.5,1}", 100, rng=1, return_rates=True)
    >>> len(chars), chars.sequence_size, rates.shape
    (3, 100, (4, 100))
    """
    alignment, rates = simulate_alignment(
        encode_tree(tree), as_model(model), n_sites, as_generator(rng), keep_rates=return_rates
    )
    matrix = to_matrix(alignment, tree.taxon_namespace)
    return matrix if rates is None else (matrix, rates)


def simulate_alignment(
    tree: TreeArrays,
    model: Model,
    n_sites: int,
    rng: np.random.Generator,
    *,
    keep_rates: bool = False,
) -> tuple[Alignment, Floats | None]:
    """`simulate` on arrays: the leaves' sequences and, if kept, every node's rates."""
    n_sites = checked_count("n_sites", n_sites, 1)
    system, law = known_parts(model)
    n_states = len(system.values)
    data_type = data_type_of(n_states)
    if data_type is None:
        raise InputError(f"a model of {n_states} states fits no data type; it needs 2, 4 or 20")
    if not (np.isfinite(tree.lengths[:-1]) & (tree.lengths[:-1] >= 0)).all():
        raise InputError("to simulate, every branch needs a finite length of at least 0")

    values = system.values[:-1]
    walk = _Diffusion(law, values) if isinstance(law, CIRProcess) else _Jumps(law, values)
    states = np.empty((len(tree.parents), n_sites), dtype=np.uint8)
    states[:] = rng.choice(n_states, n_sites, p=system.frequencies)  # invariant sites keep these
    variable = np.flatnonzero(rng.random(n_sites) >= (model.invariant or 0.0))
    rates = np.zeros(states.shape) if keep_rates else None

    # Backwards through the postorder, a node's first child is the last to need its rates.
    root = len(tree.parents) - 1
    first_children = set(np.unique(tree.parents, return_index=True)[1].tolist())
    leaves = set(tree.leaves.tolist())
    waiting: dict[int, Floats | Ints] = {}
    for node in range(root, -1, -1):
        if node == root:
            here = walk.start(len(variable), rng)
        else:
            parent = int(tree.parents[node])
            above = waiting.pop(parent) if node in first_children else waiting[parent]
            here, changes = walk.step(above, float(tree.lengths[node]), rng)
            states[node, variable] = _draw_states(system, states[parent, variable], changes, rng)
        if node not in leaves:
            waiting[node] = here
        if rates is not None:
            rates[node, variable] = walk.rates(here) * model._rate_scale

    sites = np.arange(1, n_sites + 1)
    return Alignment(tree.labels, states[tree.leaves], np.eye(n_states), data_type, sites), rates


class _Diffusion:
    """Sites that each hold a rate of the CIR process."""

    def __init__(self, process: CIRProcess, values: Floats) -> None:
        self._alpha, self._b, self._values = process.alpha, process.b, values

    def start(self, n_sites: int, rng: np.random.Generator) -> Floats | Ints:
        return rng.gamma(self._alpha, 1 / self._alpha, n_sites)

    def step(
        self, held: Floats | Ints, t: float, rng: np.random.Generator
    ) -> tuple[Floats | Ints, Floats]:
        """What the sites hold after time t, and their generating functions less 1."""
        start = self.rates(held)
        if self._b * t == 0:
            return start, np.expm1(np.outer(start, t * self._values))
        end = draw_end_rates(self._alpha, self._b, t, start, rng)
        changes = np.empty((len(start), len(self._values)))
        block = _BLOCK_SIZE // len(self._values)
        for first in range(0, len(start), block):
            part = slice(first, first + block)
            changes[part] = log_mgf_bridge(
                self._alpha, self._b, self._values, t, start[part, None], end[part, None]
            )
        return end, np.expm1(changes, out=changes)

    def rates(self, held: Floats | Ints) -> Floats:
        return np.asarray(held, dtype=float)


class _Jumps:
    """Sites that each hold a category of a finite chain. The methods are those of `_Diffusion`."""

    def __init__(self, chain: RateChain, values: Floats) -> None:
        self._chain, self._values = chain, values

    def start(self, n_sites: int, rng: np.random.Generator) -> Floats | Ints:
        return rng.choice(len(self._chain.rates), n_sites, p=self._chain.weights)

    def step(
        self, held: Floats | Ints, t: float, rng: np.random.Generator
    ) -> tuple[Floats | Ints, Floats]:
        start = np.asarray(held, dtype=int)
        moves, changes = category_changes(self._chain, self._values, t)
        end = start if self._chain.generator is None else _draw_rows(moves[start], rng)
        return end, changes[start, end] / moves[start, end, None]

    def rates(self, held: Floats | Ints) -> Floats:
        return self._chain.rates.take(np.asarray(held, dtype=int))


def _draw_states(
    system: Eigensystem, start: Ints, changes: Floats, rng: np.random.Generator
) -> Ints:
    """Only the one row of each site's transition matrix that it needs is built."""
    rows = (system.right[start, :-1] * changes) @ system.left[:-1]
    rows[np.arange(len(start)), start] += 1
    return _draw_rows(np.maximum(rows, 0), rng)


def _draw_rows(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """One index from each row; never one of probability 0."""
    running = probabilities.cumsum(axis=1)
    thresholds = (1 - rng.random(len(running))) * running[:, -1]
    indices: Ints = (running < thresholds[:, None]).sum(axis=1)
    return indices
