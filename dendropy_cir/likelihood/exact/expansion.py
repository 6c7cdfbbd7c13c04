"""The CIR likelihood in closed form, for small trees.

This generalises the three-leaf formula of Lepage et al. (section 6, equations 31 to 34) to any
tree. The paper treats star trees, and leaves those with inner branches to Monte Carlo. Here the
rates at the inner nodes are integrated exactly too: see ``weights``.

Given its integrated rate tau, a branch's transition matrix is ``I + Σ expm1(λ tau) Π``, summed
over the distinct non-zero eigenvalues λ with their projectors Π. Multiplying this out over all
branches gives terms that are each a coefficient, which depends on the pattern alone, times a
weight, which depends on the rate process alone. On three leaves these play the parts of B and of
the integral in equation 33. The paper expands in ``exp(λ tau)``, with a term for every eigenvalue;
``expm1`` keeps the digits of short branches, and equal eigenvalues share a term.

Two corrections apply to the paper's final formula (see docs/model.md). The second branch has the
length t₂ where t₃ is printed, and the root's state is averaged over its stationary frequencies.
"""

import math

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.arrays import Patterns, TreeArrays
from dendropy_cir.likelihood.exact.weights import EPSILON, decimal_weights, float_weights
from dendropy_cir.likelihood.topology import Skeleton, skeleton_of
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.interface import Eigensystem

MAX_TERMS = 4**11
"""The most terms that are summed: a resolved tree of seven DNA sequences, or of four proteins."""

MAX_DECIMAL_TERMS = 20_000
"""The most terms whose weights are worked out again, with more digits, when they cancel."""

_WANTED_ERROR = 1e-8
_LONGEST_COUNT = 10**15  # from here on, a message gives the number of terms only as a power
_SAME_EIGENVALUE = 1e-13  # relative to the largest in size
_BLOCK_SIZE = 2**20  # numbers in one array of coefficients


def exact_cost(tree: TreeArrays, system: Eigensystem) -> float:
    """The number of terms in the closed form; infinite if a float cannot hold it."""
    try:
        return float(len(_eigenvalue_groups(system)) ** _n_branches(skeleton_of(tree)))
    except OverflowError:
        return math.inf


def exact_log_likelihoods(
    tree: TreeArrays,
    patterns: Patterns,
    system: Eigensystem,
    process: CIRProcess,
    rate_scale: float = 1.0,
) -> tuple[Floats, Floats]:
    """Each pattern's log-likelihood, and a bound on its rounding error in log units.

    On three leaves this is the corrected formula that ends section 6 of Lepage et al.

    The bound is infinite where cancellation left nothing; the value is then only an upper limit.
    An impossible pattern gives -inf with a bound of 0. ``rate_scale`` multiplies every rate.
    """
    skeleton = skeleton_of(tree)
    groups = _eigenvalue_groups(system)
    n_branches = _n_branches(skeleton)
    n_terms = len(groups) ** n_branches
    if n_terms > MAX_TERMS:
        count = f"{len(groups)}^{n_branches}"
        if n_terms < _LONGEST_COUNT:
            count += f" = {n_terms:,}"
        raise InputError(
            f"the exact method needs {count} terms for this tree and model, and its limit is "
            f'{MAX_TERMS:,}; use method="quadrature"'
        )

    nonzero = [system.values[group].mean() for group in groups[1:]]
    eigenvalues = rate_scale * np.array([0.0, *nonzero])
    expansion = _EigenExpansion(skeleton, patterns, system, groups)
    weights, weight_errors = float_weights(skeleton, eigenvalues, process)
    logs, errors = expansion.evaluate(patterns.codes, weights, weight_errors)
    cancelled = errors > _WANTED_ERROR
    if cancelled.any() and 1 < n_terms <= MAX_DECIMAL_TERMS:
        weights, weight_errors = decimal_weights(skeleton, eigenvalues, process)
        logs[cancelled], errors[cancelled] = expansion.evaluate(
            patterns.codes[:, cancelled], weights, weight_errors
        )
    return logs, errors


def _n_branches(tree: Skeleton) -> int:
    return int(np.count_nonzero(tree.lengths))


def _eigenvalue_groups(system: Eigensystem) -> list[Ints]:
    """The indices of equal eigenvalues, starting with those that are 0."""
    values = system.values
    breaks = np.flatnonzero(np.diff(values) > _SAME_EIGENVALUE * -values[0]) + 1
    return list(reversed(np.split(np.arange(len(values)), breaks)))


class _EigenExpansion:
    """The coefficients of the closed form's terms, with magnitudes that bound their rounding.

    They generalise B in equation 32 of Lepage et al., and are summed over the root's state.
    """

    def __init__(
        self, tree: Skeleton, patterns: Patterns, system: Eigensystem, groups: list[Ints]
    ) -> None:
        self.tree = tree
        self.state_sets = patterns.state_sets
        self.frequencies = system.frequencies
        identity = np.eye(len(system.values))
        # Choices × states × states: the identity, then the projectors; and bounds on their entries.
        factors = [(system.right[:, group], system.left[group]) for group in groups[1:]]
        self.operators = np.array([identity, *(right @ left for right, left in factors)])
        self.magnitudes = np.array([identity, *(abs(right) @ abs(left) for right, left in factors)])

        # An eigensystem is right only to a rounding error in every entry of the symmetrised matrix,
        # zeros included. The sum is convex in the magnitudes, so the effect of that error is at
        # most the sum with a finite step in its direction, scaled down by the ratio of the two.
        step = 1 / (len(identity) * max(_n_branches(tree), 1))
        self.magnitudes[-1] += step * np.sqrt(self.frequencies / self.frequencies[:, None])
        widest_group = max(float(np.ptp(system.values[group])) for group in groups)
        merging_error = widest_group / -system.values[0]
        # Of a coefficient, as a share of the same product of magnitudes.
        self.relative_error = (8 * EPSILON + merging_error) / step

    def evaluate(
        self, codes: Ints, weights: Floats, weight_errors: Floats
    ) -> tuple[Floats, Floats]:
        """Sum the weighted terms into each pattern's log-likelihood, with a bound on its error."""
        totals = self._sum_terms(codes, self.operators, weights)
        slack = weight_errors + self.relative_error * np.abs(weights)
        bounds = self._sum_terms(codes, self.magnitudes, slack)
        sound = totals > 2 * bounds
        errors = np.where(bounds > 0, np.inf, 0.0)
        errors[sound] = -np.log1p(-bounds[sound] / totals[sound])
        with np.errstate(divide="ignore"):
            return np.log(np.where(sound, totals, np.abs(totals) + bounds)), errors

    def _sum_terms(self, codes: Ints, operators: Floats, weights: Floats) -> Floats:
        """For each pattern, the sum of the expansion's coefficients times their ``weights``."""
        # The root's children form two halves, which meet in a matrix product with the weights.
        # So no pattern's full list of coefficients is ever stored.
        first_half, second_half, n_first_branches = _halves(self.tree)
        table = weights.reshape(len(operators) ** n_first_branches, -1)
        block_size = max(1, _BLOCK_SIZE // (max(table.shape) * len(self.frequencies)))
        totals = np.empty(codes.shape[1])
        for start in range(0, len(totals), block_size):
            block_codes = codes[:, start : start + block_size]
            left = self._coefficients(first_half, block_codes, operators)
            right = self._coefficients(second_half, block_codes, operators)
            weighted = (left.reshape(-1, len(table)) @ table).reshape(right.shape)
            totals[start : start + block_size] = self.frequencies @ (weighted * right).sum(axis=2)
        return totals

    def _coefficients(self, siblings: list[int], codes: Ints, operators: Floats) -> Floats:
        """The coefficients of the subtrees of some siblings, as states × patterns × terms."""
        n_states, n_patterns = len(self.frequencies), codes.shape[1]
        shape = (n_states, n_patterns, -1)
        product = np.ones((n_states, n_patterns, 1))
        for node in siblings:
            if self.tree.rows[node] >= 0:
                below = self.state_sets[codes[self.tree.rows[node]]].T[:, :, None]
            else:
                below = self._coefficients(self.tree.children[node], codes, operators)
            if self.tree.lengths[node] > 0:
                below = np.tensordot(operators, below, 1).transpose(1, 2, 0, 3).reshape(shape)
            product = (product[:, :, :, None] * below[:, :, None, :]).reshape(shape)
        return product


def _halves(tree: Skeleton) -> tuple[list[int], list[int], int]:
    """The root's children in two runs of like size, and the number of branches in the first."""
    sizes = (tree.lengths > 0).astype(int)
    for node in range(len(sizes) - 1, 0, -1):
        sizes[tree.parents[node]] += sizes[node]
    children = tree.children[0]
    running = np.cumsum([0, *sizes[children]])
    cut = int(np.argmin(np.abs(2 * running - sizes[0])))
    return children[:cut], children[cut:], int(running[cut])
