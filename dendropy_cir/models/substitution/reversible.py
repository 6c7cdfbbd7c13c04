"""The generic reversible substitution model and its eigensystem."""

import copy
import itertools
import math
import statistics
from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dendropy_cir.common.arguments import checked_or_unknown
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import STATES, Floats
from dendropy_cir.models.interface import Eigensystem, Family, SubstitutionInterface
from dendropy_cir.models.parameters import Parameter, braces, normalised
from dendropy_cir.models.substitution.checks import (
    FREQUENCY_SUFFIXES,
    Frequencies,
    checked_frequencies,
    checked_values,
    upper_triangle,
)
from dendropy_cir.models.substitution.eigensystems import BURST, Eigensystems

# Transitions are usually faster than transversions, so a fit starts them higher.
_TRANSITION_NAMES = ("kappa", "AG", "CT")
_TRANSITION_START = 3.0


def data_type_of(n_states: int) -> str | None:
    """The data type with this many states ("dna", "protein" or "binary"), or ``None``."""
    return next((kind for kind, states in STATES.items() if len(states) == n_states), None)


def state_names(n_states: int) -> list[str]:
    """The letters of the states, or s0, s1 and so on if no data type has this many."""
    kind = data_type_of(n_states)
    return list(STATES[kind]) if kind else [f"s{index}" for index in range(n_states)]


def general_family(n_states: int) -> Family:
    """The general time-reversible family on this many states."""
    pairs = tuple(a + b for a, b in itertools.combinations(state_names(n_states), 2))
    if n_states == 2:
        return Family("GTR2", 2, parameters=(), pairs=(1.0,), default_frequencies="counted")
    name = "GTR" if n_states == 4 else f"GTR{n_states}"
    return Family(name, n_states, parameters=pairs, pairs=pairs, default_frequencies="counted")


class SubstitutionModel(SubstitutionInterface):
    """A time-reversible substitution model, from any exchangeabilities and frequencies.

    ``Q[i, j] = exchangeability[i, j] * frequency[j]``, scaled so that one unit of time brings one
    expected substitution. States are in the order ``ACGT``, ``ARNDCQEGHILKMFPSTWYV`` or ``01``.

    Parameters
    ----------
    exchangeabilities
        A symmetric matrix, or its upper triangle row by row.
    frequencies
        Numbers, ``"counted"`` from the alignment, ``"fitted"`` or ``"equal"``.

    Examples
    --------
    >>> model = SubstitutionModel([1, 4, 1, 1, 4, 1], [0.1, 0.2, 0.3, 0.4])
    >>> str(model)
    'GTR{1,4,1,1,4,1}+F{0.1,0.2,0.3,0.4}'
    >>> float(-model.rate_matrix().diagonal() @ model.frequencies)  # doctest: +NUMBER
    1.000000000000
    """

    def __init__(self, exchangeabilities: ArrayLike, frequencies: Frequencies = "counted") -> None:
        triangle = upper_triangle(exchangeabilities)
        n_states = (1 + math.isqrt(1 + 8 * len(triangle))) // 2  # solves n (n - 1) / 2 = length
        family = general_family(n_states)
        self._set(family, triangle[: len(family.parameters)], frequencies)

    def _set(
        self, family: Family, values: Iterable[float | None], frequencies: Frequencies | None
    ) -> None:
        self.family = family
        self.family_values = checked_values(family, values)
        self.frequency_choice = checked_frequencies(family, frequencies)
        self._check_connected()

    @classmethod
    def of_family(
        cls, family: Family, values: Iterable[float | None], frequencies: Frequencies | None
    ) -> Self:
        model = object.__new__(cls)
        model._set(family, values, frequencies)
        return model

    @property
    def n_states(self) -> int:
        """The number of character states: 4 for DNA, 20 for protein."""
        return self.family.n_states

    @property
    def frequencies(self) -> Floats:
        """The stationary frequencies; an error while they are still to be counted or fitted."""
        if self.frequency_choice == "equal":
            return np.full(self.n_states, 1 / self.n_states)
        if isinstance(self.frequency_choice, str):
            raise InputError(
                f"the frequencies of {self} are {self.frequency_choice} from an alignment; "
                "without one, give them as +F{…} or +FQ"
            )
        return np.array(self.frequency_choice)

    @property
    def exchangeabilities(self) -> Floats:
        """The symmetric matrix of exchangeabilities, with a zero diagonal, before any bursts."""
        missing = [name for name, value in self.family_values.items() if value is None]
        if missing:
            raise InputError(f"{self} has no value for {', '.join(missing)}")
        return self._symmetric(self.family_values)

    def rate_matrix(self) -> Floats:
        """The instantaneous rate matrix Q, once every value is known.

        Returns
        -------
        numpy.ndarray
            States × states, scaled to one expected substitution per unit of time.
        """
        systems = _plain_system(self.with_bursts())
        if not any(self.burst_values) and None not in self.burst_values:
            return np.array(systems.plain[0])
        system = self.eigensystem()
        return np.asarray((system.right * system.values) @ system.left)

    def eigensystem(self) -> Eigensystem:
        return _eigensystem_of(self)

    def with_bursts(self, *kappa: float | None) -> Self:
        model = copy.copy(self)
        model.burst_values = tuple(
            checked_or_unknown("the size of bursts", size, zero=True) for size in kappa
        )
        return model

    def gains_from_bursts(self) -> bool:
        # Bursts move Q along Q², which is tried at values that have no pattern.
        n_values = len(self.family_values) + self.n_states
        generic = np.random.default_rng(0).uniform(1, 2, n_values).tolist()
        model = self.with_bursts()
        if model.frequency_choice in ("counted", "fitted"):
            model = model.with_frequencies(normalised(generic[-self.n_states :]))
        model = model.filled(dict(zip(self.family_values, generic, strict=False)))
        matrix = model.rate_matrix()
        upper = np.triu_indices(self.n_states, 1)
        current = (matrix / model.frequencies)[upper]
        moved = ((matrix @ matrix) / model.frequencies)[upper]

        # They gain if rescaling Q and changing its free exchangeabilities cannot make that move.
        free = [name for name, value in self.family_values.items() if value is None]
        free_directions = [[pair == name for pair in self.family.pairs] for name in free]
        basis = np.array([current, *free_directions]).T
        nearest = basis @ np.linalg.lstsq(basis, moved)[0]
        return not np.allclose(nearest, moved, rtol=0, atol=1e-9)

    def _symmetric(self, values: Mapping[str, float | None]) -> Floats:
        matrix = np.zeros((self.n_states, self.n_states))
        order = np.arange(self.n_states)
        matrix[order[:, None] < order] = [
            values[pair] if isinstance(pair, str) else pair for pair in self.family.pairs
        ]
        return matrix + matrix.T

    def _check_connected(self) -> None:
        """Refuse exchangeabilities whose zeros cut some states off from the others."""
        non_zero = {name: value != 0 for name, value in self.family_values.items()}
        linked = self._symmetric(non_zero) > 0
        steps = linked + np.eye(self.n_states)
        if not np.linalg.matrix_power(steps, self.n_states).all():
            raise InputError(
                f"the exchangeabilities of {self.family.name} leave some states unreachable"
            )

    def unknowns(self) -> list[Parameter]:
        unit = self._unit()
        unknowns = []
        for name, value in self.family_values.items():
            if value is None:
                start = unit * (_TRANSITION_START if name in _TRANSITION_NAMES else 1.0)
                unknowns.append(Parameter(name, start, unit * 1e-5, unit * 1e5, offset=unit * 0.02))
        if self.frequency_choice == "fitted":
            unknowns += [Parameter(name, 1.0, 1e-6, 1e6, offset=0.01) for name in self.odds_names()]
        if None in self.burst_values:
            unknowns.append(BURST)
        return unknowns

    def _unit(self) -> float:
        """The size of a typical rate. Where the last is fitted, the given ones set it."""
        last = self.family.pairs[-1]
        if isinstance(last, str) and self.family_values[last] is None:
            return statistics.median_low(value for value in self.family_values.values() if value)
        return 1.0

    def odds_names(self) -> list[str]:
        *others, last = state_names(self.n_states)
        return [f"frequency {state}/{last}" for state in others]

    def filled(self, values: Mapping[str, float]) -> Self:
        """A copy with the unknowns taken from ``values``, by name."""
        model = copy.copy(self)
        model.family_values = {
            name: values[name] if value is None else value
            for name, value in self.family_values.items()
        }
        if None in self.burst_values:
            model.burst_values = (float(values[BURST.name]),)
        if self.frequency_choice == "fitted":
            odds = [values[name] for name in self.odds_names()]
            model.frequency_choice = normalised([*odds, 1.0])
        return model

    def with_frequencies(self, frequencies: Frequencies | None) -> Self:
        model = copy.copy(self)
        model.frequency_choice = checked_frequencies(self.family, frequencies)
        return model

    def spelled(self, digits: int | None = None) -> str:
        # Default frequencies go without saying, except that counted ones are always spelled +F.
        default = self.family.default_frequencies
        implied = self.frequency_choice == default and default != "counted"
        frequencies = "" if implied else self._spell_frequencies(digits)
        return self._spell_matrix(digits) + frequencies + self._spell_bursts(digits)

    def _spell_bursts(self, digits: int | None = None) -> str:
        return "+BURST" + braces(self.burst_values, digits) if self.burst_values else ""

    def _spell_matrix(self, digits: int | None = None) -> str:
        """The matrix's term of the model string, with all its values or none.

        One short of all would be read in another order in ``GTR20``.
        """
        values = list(self.family_values.values())
        general = self.family.parameters == self.family.pairs
        if general and values[-1:] == [1.0] and all(value is None for value in values[:-1]):
            values = []
        return self.family.name + braces(values, digits)

    def _spell_frequencies(self, digits: int | None = None) -> str:
        if isinstance(self.frequency_choice, str):
            return FREQUENCY_SUFFIXES[self.frequency_choice]
        return "+F" + braces(self.frequency_choice, digits)

    def _key(self) -> tuple[object, ...]:
        return (
            self.family,
            tuple(self.family_values.values()),
            self.frequency_choice,
            self.burst_values,
        )

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, SubstitutionModel) and self._key() == other._key()
        )

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self._key())

    def __getstate__(self) -> dict[str, Any]:
        # A copy is about to change, and another process hashes strings differently.
        return {name: value for name, value in vars(self).items() if name != "_hash"}

    def __repr__(self) -> str:
        return f"<SubstitutionModel {self}>"


@lru_cache(maxsize=1024)
def _plain_system(model: SubstitutionModel) -> Eigensystems:
    upper = model.exchangeabilities[np.triu_indices(model.n_states, 1)]
    return Eigensystems(upper[None], model.frequencies[None])


@lru_cache(maxsize=1024)
def _eigensystem_of(model: SubstitutionModel) -> Eigensystem:
    if None in model.burst_values:
        raise InputError(f"{model} has no value for {BURST.name}")
    systems = _plain_system(model.with_bursts())
    values = systems.values(np.array(model.burst_values or [0.0]))
    return Eigensystem(values[0], systems.right[0], systems.left[0], model.frequencies)
