"""Pattern likelihoods given the rates at the internal nodes, for many draws of those rates."""

from collections.abc import Iterator

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.arrays import Patterns
from dendropy_cir.likelihood.topology import Skeleton
from dendropy_cir.models.branches import state_matrices
from dendropy_cir.models.cir.formulas import log_mgf_bridge, log_mgf_start
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.interface import Eigensystem

_BLOCK_SIZE = 2**15  # numbers in one node's partial likelihoods; they should stay in the cache


class SampledPruning:
    """Felsenstein's pruning with bridge matrices on internal branches.

    A branch's matrix is ``V M(Λ) V⁻¹`` (Lepage et al., Theorem 1, equation 29). The theorem calls
    it joint with the end rate, but it is conditional on that rate (see docs/model.md). So no
    density multiplies it here, where the end rates are drawn.

    Partial likelihoods are kept as logs. A shared scale would not do: under a large polytomy one
    state can fall hundreds of decades behind another, and then overtake it.
    """

    def __init__(
        self,
        tree: Skeleton,
        patterns: Patterns,
        system: Eigensystem,
        process: CIRProcess,
        rate_scale: float,
    ) -> None:
        self._tree = tree
        self._patterns = patterns
        self._system = system
        self._process = process
        self._values = rate_scale * system.values[:-1]  # the last is 0, and changes nothing
        self._order = _heavy_first_postorder(tree)

    def log_likelihoods(self, rates: Floats) -> Iterator[tuple[slice, slice, Floats]]:
        """Yield blocks of (draws, patterns, log-likelihoods), given ``rates`` as nodes × draws."""
        changes = self._changes(rates)
        codes = self._patterns.codes
        n_states = len(self._system.values)
        width = min(codes.shape[1], _BLOCK_SIZE // n_states)
        height = max(1, _BLOCK_SIZE // (n_states * max(width, self._patterns.state_sets.shape[0])))
        for first_draw in range(0, rates.shape[1], height):
            for first_pattern in range(0, codes.shape[1], width):
                draws = slice(first_draw, first_draw + height)
                columns = slice(first_pattern, first_pattern + width)
                yield draws, columns, self._prune(changes[:, draws], codes[:, columns])

    def _changes(self, rates: Floats) -> Floats:
        """Each branch's generating function less 1, as nodes × draws × eigenvalues.

        Above a leaf it is conditional on the start rate (Lepage et al., equation 27, with the sign
        of Ξ corrected). On an inner branch it is conditional on both ends (equations 18 and 28).
        """
        tree = self._tree
        alpha, b = self._process.alpha, self._process.b
        n_nodes, n_draws = rates.shape
        lengths, rates = tree.lengths[:, None, None], rates[:, :, None]
        logs = np.zeros((n_nodes, n_draws, len(self._values)))
        leaves = np.flatnonzero(tree.rows >= 0)
        inner = np.flatnonzero(tree.rows < 0)[1:]  # the root has no branch
        logs[leaves] = log_mgf_start(
            alpha, b, self._values, lengths[leaves], rates[tree.parents[leaves]]
        )
        logs[inner] = log_mgf_bridge(
            alpha, b, self._values, lengths[inner], rates[tree.parents[inner]], rates[inner]
        )
        return np.expm1(logs)

    def _prune(self, changes: Floats, codes: Ints) -> Floats:
        """Felsenstein's pruning for each draw of the rates."""
        tree, system = self._tree, self._system
        partials: dict[int, Floats] = {}  # draws x states x patterns
        with np.errstate(divide="ignore"):
            for node in self._order:
                matrices = state_matrices(system, changes[node])
                if tree.rows[node] >= 0:
                    by_code = np.log(matrices @ self._patterns.state_sets.T)
                    message = by_code.take(codes[tree.rows[node]], axis=2)
                else:
                    message = _log_product(matrices, partials.pop(node))
                parent = int(tree.parents[node])
                if parent in partials:
                    partials[parent] += message
                else:
                    partials[parent] = message
            return _log_product(system.frequencies[None], partials[0])[:, 0]


def _log_product(matrices: Floats, logs: Floats) -> Floats:
    """``log(matrices @ exp(logs))``; overwrites ``logs``."""
    peaks = logs.max(axis=1, keepdims=True, initial=-1e300)  # finite, even where all are -inf
    logs -= peaks
    result = matrices @ np.exp(logs, out=logs)
    np.log(result, out=result)
    result += peaks
    return result


def _heavy_first_postorder(tree: Skeleton) -> list[int]:
    """A postorder without the root, with large subtrees first, so that few partials wait."""
    sizes = [1] * len(tree.parents)
    for node in range(len(sizes) - 1, 0, -1):
        sizes[tree.parents[node]] += sizes[node]
    order, stack = [], [0]
    while stack:
        node = stack.pop()
        order.append(node)
        stack += sorted(tree.children[node], key=sizes.__getitem__, reverse=True)
    return order[:0:-1]
