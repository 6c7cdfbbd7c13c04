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

_FINE_GRID = Grid(n_rates=96, tail=1e-25, knee=0.5)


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

    Given both rates, this is the matrix of Theorem 1 of Lepage et al. (equation 29). They call it a
    joint probability, but it is conditional on the end rate; see ``joint_transition_matrix``.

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
    model = as_model(model)
    t = non_negative("t", t)
    if start is None and end is not None:
        raise InputError("end needs start as well")
    if start is None:
        model.require_values()
        return _averaged(model.site_classes(), t)
    system, rates = _system_and_rates(model)
    eigenvalues = system.values[:-1]  # without the zero
    if isinstance(rates, CIRProcess):
        changes, reachable = _process_changes(rates, eigenvalues, t, start, end)
    else:
        end_chances, joint = _chain_changes(rates, eigenvalues, t, start, end)
        reachable = bool((end_chances > 0).all())
        changes = joint / end_chances[..., None] if reachable else joint
    if not reachable:
        raise InputError(f"under {model} the rate cannot go from start to end in time t")
    return state_matrices(system, changes)


def _averaged(classes: list[SiteClass], t: Floats) -> Floats:
    """Transition matrices averaged over the site classes, given the first state."""
    joint: Any = 0.0
    for site_class in classes:
        system, distribution = site_class.system, site_class.distribution
        times = np.asarray(t * site_class.scale)
        eigenvalues = system.values[:-1]
        if not isinstance(distribution, Diffusion):
            _, changes = _chain_changes(distribution, eigenvalues, times, start=None, end=None)
        elif distribution.nu:
            changes = _with_jumps(distribution, eigenvalues, times)
        else:
            process = distribution.process
            changes, _ = _process_changes(process, eigenvalues, times, start=None, end=None)
        class_and_state = site_class.weight * system.frequencies[:, None]
        joint = joint + class_and_state * state_matrices(system, changes)
    frequencies = sum(
        site_class.weight * site_class.substitution.frequencies for site_class in classes
    )
    return np.asarray(joint / np.asarray(frequencies)[:, None])


def _with_jumps(distribution: Diffusion, eigenvalues: Floats, t: Floats) -> Floats:
    """The generating function less 1 under CIR with jumps, from a fine quadrature grid.

    The grid is taken as a finite chain, with ``exp((G + λ D) t)`` (Lepage et al., section 4).
    """
    chain = chain_on(_FINE_GRID, distribution)
    assert chain.generator is not None
    root_weights = np.sqrt(chain.weights)
    symmetric = chain.generator * root_weights[:, None] / root_weights
    tilted = symmetric + eigenvalues[:, None, None] * np.diag(chain.rates)
    exponents, vectors = np.linalg.eigh(tilted)
    terms = np.expm1(t[..., None, None] * exponents) * (root_weights @ vectors) ** 2
    return np.asarray(terms.sum(axis=-1))


def joint_transition_matrix(
    model: Model | str, t: ArrayLike, *, start: ArrayLike, end: ArrayLike
) -> Floats:
    """Compute the joint distribution of the state and the rate at the end of a branch.

    It is ``transition_matrix`` given both rates, times the distribution of the end rate: a density
    in ``end`` for ``+CIR``, and a probability for a finite chain. Where b t = 0, as under ``+GC``,
    the rate cannot move and there is no density.

    This is the joint distribution that Theorem 1 of Lepage et al. names. Their equation 29 lacks
    the factor for the end rate.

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
    model = as_model(model)
    t = non_negative("t", t)
    system, rates = _system_and_rates(model)
    eigenvalues = system.values[:-1]  # without the zero
    for name, rate in (("start", start), ("end", end)):
        as_floats(name, rate)  # None would mean "averaged out" below
    if isinstance(rates, CIRProcess):
        end_chances = np.asarray(rates.transition_density(t, start, end))
        changes, _ = _process_changes(rates, eigenvalues, t, start, end)
    else:
        end_chances, joint = _chain_changes(rates, eigenvalues, t, start, end)
        changes = joint / np.where(end_chances > 0, end_chances, 1.0)[..., None]
    return end_chances[..., None, None] * state_matrices(system, changes)


def _system_and_rates(model: Model) -> tuple[Eigensystem, CIRProcess | RateChain]:
    """The eigensystem of a variable site, sped up for ``+I``, and the distribution of its rate."""
    model.require_values()
    variable_classes = [site_class for site_class in model.site_classes() if site_class.multiplier]
    site_class = variable_classes[0]
    rates = site_class.distribution
    has_jumps = isinstance(rates, Diffusion) and rates.nu != 0
    if len(variable_classes) > 1 or has_jumps:
        raise InputError(
            f"under {model}, a matrix for given rates is not defined: with lasting classes or "
            "profiles it depends on the class too, and with jumps it has no closed form"
        )
    return site_class.system, rates.process if isinstance(rates, Diffusion) else rates


def _process_changes(
    process: CIRProcess,
    eigenvalues: Floats,
    t: Floats,
    start: ArrayLike | None,
    end: ArrayLike | None,
) -> tuple[Floats, bool]:
    """The generating function less 1, and whether every end rate can be reached."""
    start_rate = None if start is None else non_negative("start", start)
    end_rate = None if end is None else non_negative("end", end)
    common_shape(t=t, start=start_rate, end=end_rate)
    given_rates = (rate[..., None] for rate in (start_rate, end_rate) if rate is not None)
    changes = np.expm1(process.log_mgf(eigenvalues, t[..., None], *given_rates))
    if end_rate is None:
        return changes, True
    can_move = process.b * t > 0
    return changes, bool(np.all(can_move | (start_rate == end_rate)))


def _chain_changes(
    chain: RateChain, eigenvalues: Floats, t: Floats, start: ArrayLike | None, end: ArrayLike | None
) -> tuple[Floats, Floats]:
    """The probability of ``end``, and its product with the generating function less 1.

    The generating functions are those of a finite chain (Lepage et al., end of section 4).
    """
    start_index = None if start is None else _categories("start", start, chain)
    end_index = None if end is None else _categories("end", end, chain)
    shape = common_shape(t=t, start=start_index, end=end_index)
    given_indices = [indices for indices in (start_index, end_index) if indices is not None]
    end_chances = np.ones(shape)
    joint = np.empty((*shape, len(eigenvalues)))
    for length in np.unique(t):
        has_length = np.broadcast_to(t == length, shape)
        moves, changes = category_changes(chain, eigenvalues, float(length))
        categories = tuple(np.broadcast_to(indices, shape)[has_length] for indices in given_indices)
        if start_index is None:
            joint[has_length] = chain.weights @ changes.sum(axis=1)
        elif end_index is None:
            joint[has_length] = changes.sum(axis=1)[categories]
        else:
            end_chances[has_length] = moves[categories]
            joint[has_length] = changes[categories]
    return end_chances, joint


def _categories(name: str, value: ArrayLike, chain: RateChain) -> Ints:
    """Check that ``start`` or ``end`` holds indices of the chain's categories."""
    # A float is refused even if it is whole: start=1.0 most likely means a rate.
    indices = as_floats(name, value)
    is_float = np.asarray(value).dtype.kind == "f"
    out_of_range = (indices < 0) | (indices >= len(chain.rates))
    if is_float or out_of_range.any():
        raise InputError(
            f"this model has rate categories, so {name} must be an integer index from 0 to "
            f"{len(chain.rates) - 1}, not {reprlib.repr(value)}"
        )
    return indices.astype(int)
