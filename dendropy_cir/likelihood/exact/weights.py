"""The weights of the closed form, which no site pattern affects.

A term chooses for each branch either the identity or one non-zero eigenvalue. Its weight is the
expected product of ``expm1(eigenvalue * tau)`` over the branches that chose an eigenvalue, with
tau the branch's integrated rate. That is a mixed difference of the joint generating function, and
it holds all the cancellation that short branches cause. So extra digits are needed here only,
once for all patterns.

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
_MAX_DIGITS = 150

_Numbers: TypeAlias = NDArray[Any]  # of floats, or of Decimals
_Branch: TypeAlias = Callable[[float, _Numbers, _Numbers], tuple[_Numbers, _Numbers]]


def float_weights(tree: Skeleton, values: Floats, process: CIRProcess) -> tuple[Floats, Floats]:
    """The terms' weights in double precision, and bounds on their errors.

    ``values`` are the distinct eigenvalues, 0 first.
    """
    alpha = process.alpha

    def branch(t: float, offsets: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        added, slopes = branch_exponents(alpha, process.b, values[:, None], t, slopes)
        return offsets + added, slopes

    offsets, slopes = _exponents(tree, 0, branch, np.zeros(1))
    # Differences ignore the constant 1, and leaving it out saves digits.
    weights = np.expm1(-offsets - alpha * np.log1p(slopes / alpha))
    errors = _MGF_ERROR * np.abs(weights) + 1e-290  # the floor stands for underflow
    _fold_branches(weights, len(values), np.subtract)
    _fold_branches(errors, len(values), np.add)
    weights[0] = 1.0
    return weights, errors


def decimal_weights(tree: Skeleton, values: Floats, process: CIRProcess) -> tuple[Floats, Floats]:
    """The terms' weights and error bounds, with enough digits that the smallest survives."""
    lengths = tree.lengths[tree.lengths > 0]
    lost = -np.minimum(np.log10(lengths) + math.log10(np.abs(values[1:]).min()), 0).sum()
    digits = min(18 + math.ceil(lost), _MAX_DIGITS)
    guard = 6 + math.ceil(math.log10(max(process.alpha, 1)))
    alpha, b = Decimal.from_float(process.alpha), Decimal.from_float(process.b)

    def branch(t: float, offsets: _Numbers, slopes: _Numbers) -> tuple[_Numbers, _Numbers]:
        maps = [_decimal_branch(alpha, b, Decimal(eta), Decimal(t), slopes) for eta in values]
        return offsets + np.array([m[0] for m in maps]), np.array([m[1] for m in maps])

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

    The limit on terms keeps this recursion shallow.
    """
    offsets = slopes = zero
    for child in tree.children[node]:
        if tree.lengths[child] > 0:
            below = branch(float(tree.lengths[child]), *_exponents(tree, child, branch, zero))
            offsets = np.add.outer(offsets, below[0]).ravel()
            slopes = np.add.outer(slopes, below[1]).ravel()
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
    """`branch_exponents` in decimal arithmetic."""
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
