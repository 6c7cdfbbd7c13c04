"""The partitions' models as arrays that follow from one vector of values, and the way back.

The vector is extended by the constants of the models, and by what is derived from a few values,
such as the weights of the classes. Everything else is an index, or slot, into that extended vector.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.classes import with_invariant_class
from dendropy_cir.models.model import Model
from dendropy_cir.models.parameters import Parameter
from dendropy_cir.models.rates.chain import Diffusion, RateChain, RateModel
from dendropy_cir.models.rates.continuous import ContinuousRates
from dendropy_cir.models.substitution.eigensystems import BURST

_STEP, _CHAIN_STEP = 1e-7, 1e-6  # of finite differences, relative to the value


class MatrixSlots(NamedTuple):
    """Where a substitution matrix finds its numbers."""

    exchangeabilities: tuple[int, ...]
    frequencies: tuple[int, ...]
    burst: int


class ChainSlots(NamedTuple):
    """Where a rate process finds α, b and ν; or else a finite chain its rates, weights and G."""

    slots: tuple[int, ...]
    n_rates: int | None  # None for a diffusion
    moving: bool


class ClassSlots(NamedTuple):
    """Where a site class finds its numbers."""

    weight: int
    scale: int
    multiplier: int
    matrix: MatrixSlots
    chain: ChainSlots


class _Derived(NamedTuple):
    """Slots that a function fills from a few values. Differences serve, as no data enter."""

    function: Callable[[Mapping[str, float]], Floats]
    parameters: list[Parameter]
    columns: list[int]
    slots: slice
    step: float

    def named_values(self, values: Floats) -> dict[str, float]:
        """This model's own values by name, out of the vector of all."""
        pairs = zip(self.parameters, values[self.columns].tolist(), strict=True)
        return {parameter.name: value for parameter, value in pairs}

    def jacobian(self, extended: Floats) -> Floats:
        """The derivatives of the derived numbers by each value, by finite differences."""
        values = self.named_values(extended)
        rows = []
        for parameter in self.parameters:
            step = step_of(parameter, values[parameter.name], self.step)
            moved = self.function(values | {parameter.name: values[parameter.name] + step})
            rows.append((moved - extended[self.slots]) / step)
        return np.array(rows)


def step_of(parameter: Parameter, value: float, relative: float) -> float:
    """The step of a forward difference by this parameter."""
    offset = parameter.offset if parameter.power > 0 else 0.0
    return relative * (value + offset)


class ModelArrays:
    """The site classes of some partitions, one after another, by a vector of ``n_values``.

    Each partition comes as its model, and the column of the vector for each of its unknowns.
    """

    def __init__(self, models: Iterable[tuple[Model, Mapping[str, int]]], n_values: int) -> None:
        self.n_values = n_values
        self._extended = [0.0] * n_values
        self._constants: dict[float, int] = {}
        self._known: dict[Hashable, range] = {}
        self._derived: list[_Derived] = []
        by_partition = [self._classes_of(model, columns) for model, columns in models]
        self.classes = [site_class for classes in by_partition for site_class in classes]
        self.first_class: Ints = np.cumsum([0, *map(len, by_partition)])
        slots = [(member.weight, member.scale, member.multiplier) for member in self.classes]
        self.weights, self.scales, self.multipliers = np.array(slots).T

    @cached_property
    def _fixed(self) -> Floats:
        return np.array(self._extended)

    def extended(self, values: Floats) -> Floats:
        """The vector of all slots."""
        extended = self._fixed.copy()
        extended[: self.n_values] = values
        for derived in self._derived:
            extended[derived.slots] = derived.function(derived.named_values(values))
        return extended

    def by_values(self, extended: Floats, by_slots: Floats) -> Floats:
        """The gradient by the values, from that by all slots."""
        gradient = by_slots[: self.n_values].copy()
        for derived in self._derived:
            gradient[derived.columns] += derived.jacobian(extended) @ by_slots[derived.slots]
        return gradient

    def _slot(self, given: float | None, column: int | None = None) -> int:
        """The slot of a given constant, or else the ``column`` of an unknown."""
        if given is None:
            assert column is not None
            return column
        if given not in self._constants:
            self._constants[given] = len(self._extended)
            self._extended.append(given)
        return self._constants[given]

    def _derive(
        self,
        key: Hashable,
        function: Callable[[Mapping[str, float]], Floats],
        parameters: list[Parameter],
        columns: Mapping[str, int],
        step: float,
    ) -> range:
        """Slots for a function's results. Partitions that share its values share them."""
        used_columns = [columns[parameter.name] for parameter in parameters]
        key = (key, *used_columns)
        if key not in self._known:
            first = len(self._extended)
            starts = {parameter.name: parameter.start for parameter in parameters}
            self._extended += function(starts).tolist()
            self._known[key] = range(first, len(self._extended))
            if parameters:
                slots = slice(first, len(self._extended))
                self._derived.append(_Derived(function, parameters, used_columns, slots, step))
        return self._known[key]

    def _classes_of(self, model: Model, columns: Mapping[str, int]) -> list[ClassSlots]:
        """The slots of each site class of one partition's model."""
        substitution, unknowns = model.substitution, model.unknowns()
        lasting = model.rates.classes if isinstance(model.rates, ContinuousRates) else None
        of_lasting = lasting.unknowns() if lasting else []
        of_chain = [each for each in model.rates.unknowns() if each not in of_lasting]
        elsewhere = {each.name for each in (*substitution.unknowns(), *of_chain)}
        starts = {unknown.name: unknown.start for unknown in unknowns}
        example = model.filled(starts).site_classes()
        mixture = self._derive(
            (lasting, model.invariant, model.profiles, model.profiles and substitution),
            partial(_mixture_numbers, model, starts),
            [each for each in unknowns if each.name not in elsewhere],
            columns,
            _STEP,
        )
        chain = self._chain_of(model.rates, of_chain, columns, example[0].distribution)
        one_rate = ChainSlots(slots=(self._slot(1.0),) * 2, n_rates=1, moving=False)
        pairs = tuple(
            self._slot(substitution.family_values[pair], columns.get(pair))
            if isinstance(pair, str)
            else self._slot(pair)
            for pair in substitution.family.pairs
        )
        given_burst = substitution.burst_values[0] if substitution.burst_values else 0.0
        burst = self._slot(given_burst, columns.get(BURST.name))
        count = len(example)
        classes = []
        for index, site_class in enumerate(example):
            frequencies: Sequence[int]
            if model.profiles and not site_class.multiplier:  # the mean profile follows the weights
                frequencies = mixture[3 * count :]
            elif substitution.frequency_choice == "fitted":
                frequencies = [*map(columns.__getitem__, substitution.odds_names()), self._slot(1)]
            else:
                frequencies = list(map(self._slot, site_class.substitution.frequencies.tolist()))
            classes.append(
                ClassSlots(
                    weight=mixture[index],
                    scale=mixture[count + index],
                    multiplier=mixture[2 * count + index],
                    matrix=MatrixSlots(pairs, tuple(frequencies), burst),
                    chain=chain if site_class.multiplier else one_rate,
                )
            )
        return classes

    def _chain_of(
        self,
        rates: RateModel,
        unknowns: list[Parameter],
        columns: Mapping[str, int],
        example: RateChain | Diffusion,
    ) -> ChainSlots:
        """The slots of a rate process's numbers."""
        if isinstance(example, Diffusion):  # an open b or ν starts above 0, and so it moves
            names = ("alpha", "b", "nu")
            slots = tuple(
                self._slot(getattr(rates, name, 0.0), columns.get(name)) for name in names
            )
            return ChainSlots(slots, n_rates=None, moving=example.moves)
        derived = self._derive(
            rates, partial(_chain_numbers, rates), unknowns, columns, _CHAIN_STEP
        )
        return ChainSlots(tuple(derived), len(example.rates), example.generator is not None)


def _mixture_numbers(model: Model, others: dict[str, float], values: Mapping[str, float]) -> Floats:
    """The classes' weights, scales and multipliers, and any frequencies that follow the weights."""
    classes = model.filled(others | with_invariant_class(values)).site_classes()
    numbers = np.array(
        [(member.weight, member.scale, member.multiplier) for member in classes]
    ).T.ravel()
    if model.profiles and not classes[-1].multiplier:
        return np.append(numbers, classes[-1].substitution.frequencies)
    return numbers


def _chain_numbers(rates: RateModel, values: Mapping[str, float]) -> Floats:
    """A finite chain's rates, weights and any generator, as one vector."""
    chain = rates.filled(values).chain()
    generator = np.empty(0) if chain.generator is None else chain.generator.ravel()
    return np.concatenate([chain.rates, chain.weights, generator])
