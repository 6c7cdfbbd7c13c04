"""The weights of the closed form, which no site pattern affects.

A term chooses for each branch either the identity or one non-zero eigenvalue. Its weight is the
expected product of ``expm1(eigenvalue * tau)`` over the branches that chose an eigenvalue, with
tau the branch's integrated rate. That is a mixed difference of the joint generating function, and
it holds all the cancellation that short branches cause. So extra digits are needed here only,
once for all patterns.

The joint generating function extends section 6 of Lepage et al. beyond star trees. Given the rate
r at its top, a branch contributes ``Ψ exp(-r Ξ)`` (equations 24 to 27), which is written here as
``exp(-offset - slope r)``. Siblings add their offsets and slopes, as in equation 34. An inner
branch maps that form to itself, which is the step that the paper does not take. The slope is Ξ with
its sign corrected: equation 25 prints the opposite one (see docs/model.md).

Terms are numbered with one digit for each branch of positive length, in preorder; the digit 0
is the identity.
"""

import decimal
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.topology import Skeleton
from dendropy_cir.models.cir.formulas import branch_exponents
from dendropy_cir.models.cir.process import CIRProcess

EPSILON = float(np.finfo(float).eps)

# Relative error of one minus a generating function, with the subtractions that follow.
_MGF_ERROR = 16 * EPSILON
_UNDERFLOW_ERROR = 1e-290
_KEPT_DIGITS = 18  # of the smallest weight, after all cancellation
_GUARD_DIGITS = 6
_MAX_DIGITS = 150

_Numbers: TypeAlias = NDArray[Any]  # of floats, or of Decimals
_Branch: TypeAlias = Callable[[float, _Numbers, _Numbers], tuple[_Numbers, _Numbers]]


def float_weights(tree: Skeleton, values: Floats, process: CIRProcess) -> tuple[Floats, Floats]:
    """The terms' weights in double precision, and bounds on their errors.

    ``values`` are the distinct eigenvalues, 0 first. The root's rate is integrated over its gamma
    distribution as after equation 34 of Lepage et al., whose ω and ν are both α here.
    """
    alpha = process.alpha

    def branch(t: float, offsets: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        added, slopes = branch_exponents(alpha, process.b, values[:, None], t, slopes)
        return offsets + added, slopes

    offsets, slopes = _exponents(tree, 0, branch, np.zeros(1))
    # Differences ignore the constant 1, and leaving it out saves digits.
    weights = np.expm1(-offsets - alpha * np.log1p(slopes / alpha))
    errors = _MGF_ERROR * np.abs(weights) + _UNDERFLOW_ERROR
    _fold_branches(weights, len(values), np.subtract)
    _fold_branches(errors, len(values), np.add)
    weights[0] = 1.0
    return weights, errors


def decimal_weights(tree: Skeleton, values: Floats, process: CIRProcess) -> tuple[Floats, Floats]:
    """The terms' weights and error bounds, with enough digits that the smallest survives.

    The formula is that of ``float_weights``.
    """
    lengths = tree.lengths[tree.lengths > 0]
    lost_digits = -np.minimum(np.log10(lengths) + math.log10(np.abs(values[1:]).min()), 0).sum()
    digits = min(_KEPT_DIGITS + math.ceil(lost_digits), _MAX_DIGITS)
    guard = _GUARD_DIGITS + math.ceil(math.log10(max(process.alpha, 1)))
    alpha, b = Decimal.from_float(process.alpha), Decimal.from_float(process.b)

    def branch(t: float, offsets: _Numbers, slopes: _Numbers) -> tuple[_Numbers, _Numbers]:
        maps = [_decimal_branch(alpha, b, Decimal(eta), Decimal(t), slopes) for eta in values]
        added = np.array([offset for offset, _ in maps])
        return offsets + added, np.array([slope for _, slope in maps])

    # A context of our own: the caller's may round or trap differently.
    traps: list[Any] = [decimal.InvalidOperation, decimal.DivisionByZero]
    with decimal.localcontext(
        decimal.Context(digits + guard, decimal.ROUND_HALF_EVEN, traps=traps)
    ):
        offsets, slopes = _exponents(tree, 0, branch, np.array([Decimal(0)]))
        weights = np.exp(-offsets - alpha * _ln(1 + slopes / alpha))
        _fold_branches(weights, len(values), np.subtract)
    errors = np.full(len(weights), 10.0**-digits)
    _fold_branches(errors, len(values), np.add)
    return weights.astype(float), errors


def _exponents(
    tree: Skeleton, node: int, branch: _Branch, zero: _Numbers
) -> tuple[_Numbers, _Numbers]:
    """The offset and slope of each term below a node: it is ``exp(-offset - slope r)`` at rate r.

    On a star tree, they are −Σ log Ψ and Σ Ξ in equation 34 of Lepage et al.
    The limit on terms keeps this recursion shallow.
    """
    offsets = slopes = zero
    for child in tree.children[node]:
        if tree.lengths[child] > 0:
            at_child = _exponents(tree, child, branch, zero)
            child_offsets, child_slopes = branch(float(tree.lengths[child]), *at_child)
            offsets = np.add.outer(offsets, child_offsets).ravel()
            slopes = np.add.outer(slopes, child_slopes).ravel()
    return offsets, slopes


def _fold_branches(terms: _Numbers, n_choices: int, operation: np.ufunc) -> None:
    """On each branch in turn, combine every eigenvalue's entry with the identity's, in place."""
    stride = 1
    while stride < len(terms):
        view = terms.reshape(-1, n_choices, stride)
        view[:, 1:] = operation(view[:, 1:], view[:, :1])
        stride *= n_choices


def _decimal_branch(
    alpha: Decimal, b: Decimal, eta: Decimal, t: Decimal, end_slopes: _Numbers
) -> tuple[_Numbers, _Numbers]:
    """One branch's offsets and slopes: ``branch_exponents`` in decimal arithmetic.

    At an end slope of 0 they are −log Ψ and the corrected Ξ (Lepage et al., equations 24 and 25).
    ``g`` is the paper's b̄ (equation 26), with σ² = 2b / α.
    """
    if b == 0:
        return end_slopes * 0, end_slopes - eta * t
    radicand_shift = -4 * b * eta / alpha
    g = (b * b + radicand_shift).sqrt()
    with decimal.localcontext() as context:
        context.prec += max(0, -(g * t).adjusted())  # what 1 - decay is about to lose
        decay = (-g * t).exp()
        span = (1 - decay) / g
    excess = radicand_shift / (g + b)
    half_excess = excess * span / 2
    divisors = end_slopes * (span * b / alpha) + (1 - half_excess)
    offsets = (_ln(divisors) + excess * t / 2) * alpha
    return offsets, (end_slopes * (decay + half_excess) - eta * span) / divisors


def _ln(numbers: _Numbers) -> Any:
    return np.array([number.ln() for number in numbers])
