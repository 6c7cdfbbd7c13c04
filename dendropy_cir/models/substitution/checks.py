"""Checks of the exchangeabilities and frequencies that a substitution model is given."""

import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dendropy_cir.common.arguments import checked_or_unknown
from dendropy_cir.common.errors import InputError
from dendropy_cir.models.interface import Family
from dendropy_cir.models.parameters import probabilities

Frequencies: TypeAlias = str | Iterable[float]
FREQUENCY_SUFFIXES = {"counted": "+F", "fitted": "+FO", "equal": "+FQ"}


def checked_values(family: Family, given: Iterable[float | None]) -> dict[str, float | None]:
    """The family's exchangeabilities by name. Where every pair has one, the last defaults to 1."""
    values = list(given)
    general = bool(family.parameters) and family.parameters == family.pairs
    if general and len(values) == len(family.parameters) - 1:
        values.append(1.0)
    if len(values) != len(family.parameters):
        raise InputError(
            f"{family.name} takes {len(family.parameters)} values "
            f"({', '.join(family.parameters[:6]) or 'none'}), not {len(values)}"
        )
    by_name = {
        name: checked_or_unknown(name, value, zero=True)
        for name, value in zip(family.parameters, values, strict=True)
    }
    if general and values[-1] is None and not any(by_name.values()):
        # Only ratios matter, so with no rate given the last is the unit.
        by_name[family.parameters[-1]] = 1.0
    return by_name


def upper_triangle(exchangeabilities: ArrayLike) -> list[float]:
    """The exchangeabilities above the diagonal by rows, from a matrix or from such a list."""
    try:
        given = np.asarray(exchangeabilities, dtype=float)
    except (TypeError, ValueError):
        raise InputError("exchangeabilities must be an array of numbers") from None
    if given.ndim == 2 and given.shape[0] == given.shape[1]:
        if not np.allclose(given, given.T, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError("exchangeabilities must be symmetric, as the model is reversible")
        given = given[np.triu_indices(len(given), 1)]
    is_triangular = math.sqrt(1 + 8 * given.size).is_integer()  # the size is n (n - 1) / 2
    if given.ndim != 1 or not given.size or not is_triangular:
        raise InputError(
            "exchangeabilities must be a square matrix or its upper triangle, "
            f"not an array of shape {given.shape}"
        )
    return [float(value) for value in given]


def checked_frequencies(family: Family, given: Frequencies | None) -> str | tuple[float, ...]:
    """The frequencies as numbers or as their keyword; ``None`` gives the family's default."""
    if given is None:
        return family.default_frequencies
    if isinstance(given, str):
        if given not in FREQUENCY_SUFFIXES:
            choices = ", ".join(FREQUENCY_SUFFIXES)
            raise InputError(f"frequencies must be numbers or one of {choices}, not {given!r}")
        return given
    values = list(given)
    if len(values) != family.n_states:
        raise InputError(f"{family.name} needs {family.n_states} frequencies, not {len(values)}")
    return probabilities("frequencies", values)
