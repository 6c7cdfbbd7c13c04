"""Substitution probabilities along one branch, while the rate changes."""

import reprlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dendropy_cir.common.arguments import as_floats, common_shape, non_negative
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.models.branches import category_changes, state_matrices
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.mixture import SiteClass
from dendropy_cir.models.model import Model, as_model
from dendropy_cir.models.rates.chain import Diffusion, RateChain
from dendropy_cir.models.rates.grids import Grid, chain_on

_FINE_GRID = Grid(96, 1e-25, 0.5)


def transition_matrix(
    model: Model | str,
    t: ArrayLike,
    *,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
) -> Floats:
    """Compute the substitution probabilities along a branch on which the rate may change.

    The matrix is ``V M(Λ) V⁻¹``, where ``Q = V Λ V⁻¹`` and M is the generating function of the rate
    integrated along the branch. Without ``start`` it is averaged over the rates, invariant sites,
    lasting classes, profiles and jumps.

    Parameters
    ----------
    model
        A model or a model string with every value given.
    t
        The branch length, in expected substitutions per site.
    start, end
        The rate at the start of the branch, or at both ends, to condition on. They are rates for
        ``+CIR`` and ``+GC``, and indices into ``model.rates.chain()`` for all other models. Under
        ``+I{p}``, a rate is that of a variable site, before it is divided by 1 − p.

    Returns
    -------
    numpy.ndarray
        ``P[i, j]``, the probability of state j at the end of a branch that starts in state i.
        Arrays of arguments broadcast, and give a stack of matrices.

    Examples
    --------
    >>> transition_matrix("JC+CIR{0.5,1}", 0.3)[0].round(4)
    array([0.8044, 0.0652, 0.0652, 0.0652])
    >>> transition_matrix("JC+CIR{0.5,1}", 0.3, start=[0, 1, 5])[:, 0, 0].round(4)
    array([0.9615, 0.7648, 0.3911])
    >>> print(transition_matrix("JC+COV{1,1}", 0.3, start=0, end=0)[0, 0].round(4))
    0.9928
    """
    model, t = as_model(model), non_negative("t", t)
    if start is None and end is not None:
        raise InputError("end needs start as well")
    if start is None:
        model.require_values()
        return _averaged(model.site_classes(), t)
    system, rates = _system_and_rates(model)
    values = system.values[:-1]
    if isinstance(rates, CIRProcess):
        changes, reachable = _process_changes(rates, values, t, start, end)
    else:
        shares, joint = _chain_changes(rates, values, t, start, end)
        reachable = bool((shares > 0).all())
        changes = joint / shares[..., None] if reachable else joint
    if not reachable:
        raise InputError(f"under {model} the rate cannot go from start to end in time t")
    return state_matrices(system, changes)


def _averaged(classes: list[SiteClass], t: Floats) -> Floats:
    """Transition matrices averaged over the site classes, given the first state."""
    joint: Any = 0.0
    for each in classes:
        system, distribution, times = each.system, each.distribution, np.asarray(t * each.scale)
        values = system.values[:-1]
        if not isinstance(distribution, Diffusion):
            changes = _chain_changes(distribution, values, times, None, None)[1]
        elif distribution.nu:
            changes = _with_jumps(distribution, values, times)
        else:
            changes = _process_changes(distribution.process, values, times, None, None)[0]
        joint = joint + each.weight * system.frequencies[:, None] * state_matrices(system, changes)
    chances = sum(each.weight * each.substitution.frequencies for each in classes)
    return np.asarray(joint / np.asarray(chances)[:, None])


def _with_jumps(distribution: Diffusion, values: Floats, t: Floats) -> Floats:
    """The generating function less 1 under CIR with jumps, from a fine quadrature grid."""
    chain = chain_on(_FINE_GRID, distribution)
    assert chain.generator is not None
    root = np.sqrt(chain.weights)
    moves = chain.generator * root[:, None] / root
    exponents, vectors = np.linalg.eigh(moves + values[:, None, None] * np.diag(chain.rates))
    terms = np.expm1(t[..., None, None] * exponents) * (root @ vectors) ** 2
    return np.asarray(terms.sum(axis=-1))


def joint_transition_matrix(
    model: Model | str, t: ArrayLike, *, start: ArrayLike, end: ArrayLike
) -> Floats:
    """Compute the joint distribution of the state and the rate at the end of a branch.

    It is ``transition_matrix`` given both rates, times the distribution of the end rate: a density
    in ``end`` for ``+CIR``, and a probability for a finite chain. Where b t = 0, as under ``+GC``,
    the rate cannot move and there is no density.

    Parameters
    ----------
    model, t, start, end
        As for ``transition_matrix``, but both rates are required.

    Returns
    -------
    numpy.ndarray
        ``P[i, j]``, the joint density of state j and the rate ``end``, from state i and the rate
        ``start``.

    Examples
    --------
    >>> joint = joint_transition_matrix("JC+COV{1,3}", 0.3, start=0, end=[0, 1])
    >>> joint[:, 0].sum(axis=1).round(4)  # still off, and switched on
    array([0.8253, 0.1747])
    """
    model, t = as_model(model), non_negative("t", t)
    system, rates = _system_and_rates(model)
    values = system.values[:-1]
    for name, rate in (("start", start), ("end", end)):
        as_floats(name, rate)  # None would mean "averaged out" below
    if isinstance(rates, CIRProcess):
        shares = np.asarray(rates.transition_density(t, start, end))
        changes, _ = _process_changes(rates, values, t, start, end)
    else:
        shares, joint = _chain_changes(rates, values, t, start, end)
        changes = joint / np.where(shares > 0, shares, 1.0)[..., None]
    return shares[..., None, None] * state_matrices(system, changes)


def _system_and_rates(model: Model) -> tuple[Eigensystem, CIRProcess | RateChain]:
    """The eigensystem of a variable site, sped up for ``+I``, and the distribution of its rate."""
    model.require_values()
    first, *others = (each for each in model.site_classes() if each.multiplier)
    rates = first.distribution
    if others or (isinstance(rates, Diffusion) and rates.nu):
        raise InputError(
            f"under {model}, a matrix for given rates is not defined: with lasting classes or "
            "profiles it depends on the class too, and with jumps it has no closed form"
        )
    return first.system, rates.process if isinstance(rates, Diffusion) else rates


def _process_changes(
    process: CIRProcess, values: Floats, t: Floats, start: ArrayLike | None, end: ArrayLike | None
) -> tuple[Floats, bool]:
    """The generating function less 1, and whether every end rate can be reached."""
    first = None if start is None else non_negative("start", start)
    last = None if end is None else non_negative("end", end)
    common_shape(t=t, start=first, end=last)
    given = (rate[..., None] for rate in (first, last) if rate is not None)
    changes = np.expm1(process.log_mgf(values, t[..., None], *given))
    return changes, last is None or bool(np.all((process.b * t > 0) | (first == last)))


def _chain_changes(
    chain: RateChain, values: Floats, t: Floats, start: ArrayLike | None, end: ArrayLike | None
) -> tuple[Floats, Floats]:
    """The probability of ``end``, and its product with the generating function less 1."""
    first = None if start is None else _categories("start", start, chain)
    last = None if end is None else _categories("end", end, chain)
    shape = common_shape(t=t, start=first, end=last)
    shares, joint = np.ones(shape), np.empty((*shape, len(values)))
    for length in np.unique(t):
        here = np.broadcast_to(t == length, shape)
        moves, changes = category_changes(chain, values, float(length))
        index = tuple(np.broadcast_to(k, shape)[here] for k in (first, last) if k is not None)
        if first is None:
            joint[here] = chain.weights @ changes.sum(axis=1)
        elif last is None:
            joint[here] = changes.sum(axis=1)[index]
        else:
            shares[here], joint[here] = moves[index], changes[index]
    return shares, joint


def _categories(name: str, value: ArrayLike, chain: RateChain) -> Ints:
    """Check that ``start`` or ``end`` holds indices of the chain's categories."""
    # A float is refused even if it is whole: start=1.0 most likely means a rate.
    indices = as_floats(name, value)
    if np.asarray(value).dtype.kind == "f" or ((indices < 0) | (indices >= len(chain.rates))).any():
        raise InputError(
            f"this model has rate categories, so {name} must be an integer index from 0 to "
            f"{len(chain.rates) - 1}, not {reprlib.repr(value)}"
        )
    return indices.astype(int)
