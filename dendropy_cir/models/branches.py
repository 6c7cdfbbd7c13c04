"""What happens along one branch: the steps that transition matrices and simulation share."""

import math

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.rates.chain import RateChain

_NEGLIGIBLE = 1e-17  # a term this small beside the sum of a series no longer changes it


def state_matrices(system: Eigensystem, changes: Floats) -> Floats:
    """Transition matrices ``V diag(1 + changes) V⁻¹``, from generating functions less 1.

    This is ``V M(Λ) V⁻¹`` of Lepage et al. (section 4, and equation 29).

    The last axis of ``changes`` omits the zero eigenvalue. The identity is added last, so small
    probabilities on short branches keep their digits.
    """
    moved = (system.right[:, :-1] * changes[..., None, :]) @ system.left[:-1]
    matrices: Floats = np.maximum(np.eye(len(system.values)) + moved, 0)
    return matrices


def category_changes(chain: RateChain, values: Floats, t: float) -> tuple[Floats, Floats]:
    """A rate chain's transition probabilities over time t, alone and with substitutions.

    They are ``exp(G t)``, and ``exp((G + λ D) t) - exp(G t)`` as start × end × eigenvalues. G is
    the chain's generator, and D the diagonal matrix of its rates. The second over the first is the
    generating function less 1, given both end categories (Lepage et al., end of section 4).
    """
    count = len(chain.rates)
    if chain.generator is None:
        stays = np.eye(count)
        return stays, stays[:, :, None] * np.expm1(t * np.outer(chain.rates, values))
    # The corner of this block matrix's exponential is the difference, without a subtraction.
    losses = -values[:, None, None] * np.diag(chain.rates)
    blocks = np.zeros((len(values), 2 * count, 2 * count))
    blocks[:, :count, :count] = chain.generator - losses
    blocks[:, :count, count:] = losses
    blocks[:, count:, count:] = chain.generator
    exponentials = _positive_expm(t * blocks)
    moves = exponentials[-1, count:, count:]
    changes = -np.moveaxis(exponentials[:, :count, count:], 0, -1)
    return moves, changes


def _positive_expm(matrices: Floats) -> Floats:
    """Exponentials of matrices with no negative entry off the diagonal.

    Conditioning on a rare end category divides one tiny entry by another. Padé's method is only
    accurate next to the largest entry; a series of positive terms is accurate in each.
    """
    identity = np.eye(matrices.shape[-1])
    shifts = -matrices.diagonal(axis1=1, axis2=2).min(axis=1)[:, None, None]
    squarings = math.ceil(math.log2(max(shifts.max(), 1.0)))
    step = (matrices + shifts * identity) / 2.0**squarings
    total: Floats = identity + step
    term, order = step, 1
    while (term > _NEGLIGIBLE * total).any():
        order += 1
        term = term @ step / order
        total += term
    total *= np.exp(-shifts / 2.0**squarings)
    for _ in range(squarings):
        total = total @ total
    return total
