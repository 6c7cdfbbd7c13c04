"""Pattern batches packed for one compiled call: the unit of work of a thread or a worker."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.batches import PatternBatch
from dendropy_cir.likelihood.engine import mixture
from dendropy_cir.likelihood.engine.blocks import Block
from dendropy_cir.likelihood.engine.forward import CHUNK, N_BUFFERS
from dendropy_cir.likelihood.engine.mixture import Data, Parameters, Results, Workspace
from dendropy_cir.likelihood.engine.operators import padded
from dendropy_cir.likelihood.engine.workspace import scratch
from dendropy_cir.likelihood.model_arrays import ModelArrays
from dendropy_cir.likelihood.processes import Built, Process, ProcessStack
from dendropy_cir.models.model import Model


class ShardResult(NamedTuple):
    """A shard's log-likelihood, and its gradients by the values and by its partitions' lengths."""

    value: float
    by_values: Floats
    by_lengths: Floats


class _Packed(NamedTuple):
    data: Data
    tape_size: int  # for a batch whose passes can be reversed
    slots_size: int  # for one pass that cannot


class _BuiltModel(NamedTuple):
    """The model at some values, packed for the engine."""

    parameters: Parameters  # without the lengths
    stacks: list[Built]
    n_sums: int  # that the reverse passes need


@dataclass(frozen=True, eq=False)
class Shard:
    """Batches of a run of partitions, which start at ``first``. ``owners`` count from there."""

    batches: Sequence[PatternBatch]
    owners: Sequence[int]
    first: int
    models: Sequence[tuple[Model, Mapping[str, int]]]
    n_values: int

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @cached_property
    def arrays(self) -> ModelArrays:
        """The partitions' site classes."""
        return ModelArrays(self.models, self.n_values)

    @cached_property
    def _components(self) -> list[tuple[int, Process]]:
        """Each component's class and process."""
        components = []
        for batch, owner in zip(self.batches, self.owners, strict=True):
            for component in batch.components:
                index = int(self.arrays.first_class[owner]) + component.member
                slots = self.arrays.classes[index]
                # The classes of a partition have one multiplier, but for the invariant one.
                first = self.arrays.classes[self.arrays.first_class[owner]]
                multiplier = first.multiplier if slots.chain == first.chain else slots.multiplier
                process = Process(slots.matrix, slots.chain, component.grid, multiplier)
                components.append((index, process))
        return components

    @cached_property
    def _processes(self) -> list[list[Process]]:
        """The distinct processes, grouped by shape."""
        by_shape: dict[object, dict[Process, None]] = {}
        for _, process in self._components:
            by_shape.setdefault(process.shape, {})[process] = None
        return [list(processes) for processes in by_shape.values()]

    @cached_property
    def _stacks(self) -> list[ProcessStack]:
        return [ProcessStack(processes, self.n_values) for processes in self._processes]

    @cached_property
    def _process_numbers(self) -> dict[Process, int]:
        """Each process's place, counted through all the stacks."""
        in_order = (process for processes in self._processes for process in processes)
        return {process: number for number, process in enumerate(in_order)}

    @cached_property
    def _kept(self) -> _Packed | None:
        return self._pack() if all(batch.keep for batch in self.batches) else None

    def _pack(self) -> _Packed:
        """Join the batches' patterns and pruning steps into the flat arrays of the engine."""
        numbers = self._process_numbers
        listed = iter(self._components)
        batches, patterns = [], []
        components: list[tuple[int, ...]] = []
        blocks: dict[int, tuple[int, Block]] = {}  # by id: each distinct block, with its number
        n_patterns = n_entries = tape_size = slots_size = 0
        for batch, owner in zip(self.batches, self.owners, strict=True):
            batches.append((owner, n_patterns, len(components)))
            tape = 0
            for component, block in zip(batch.components, batch.blocks(), strict=True):
                site_class, process = next(listed)
                index, _ = blocks.setdefault(id(block), (len(blocks), block))
                components.append((site_class, numbers[process], index, n_entries, tape))
                patterns.append(n_patterns + component.chosen)
                n_entries += len(component.chosen)
                n_states, n_rates, _, _ = process.shape
                size = padded(n_states) * padded(n_rates)
                n_codes = len(block.state_sets) + 1
                tape += (n_codes + len(block.sources)) * size
                height = (block.slots.max() + 1) * block.sizes[-1]
                slots_size = max(slots_size, int(n_codes + height) * size)
            n_patterns += len(batch.partition.counts)
            tape_size = max(tape_size, tape)
        distinct = [block for _, block in blocks.values()]
        sizes = [
            (len(block.sources), len(block.root_rows), block.state_sets.size) for block in distinct
        ]
        n_codes_each = [*(len(block.state_sets) for block in distinct), 0]
        block_table = np.column_stack([np.cumsum([(0, 0, 0), *sizes], axis=0), n_codes_each])
        data = Data(
            batches=np.array([*batches, (0, n_patterns, len(components))], dtype=np.int64),
            components=np.array([*components, (0, 0, 0, n_entries, 0)], dtype=np.int64),
            blocks=block_table.astype(np.int64),
            steps=distinct[0].steps,
            slots=distinct[0].slots,
            starts=np.array([block.starts for block in distinct]),
            sizes=np.array([block.sizes for block in distinct]),
            sources=_joined(block.sources for block in distinct),
            root_rows=_joined(block.root_rows for block in distinct),
            state_sets=_joined(block.state_sets.ravel() for block in distinct),
            patterns=_joined(patterns).astype(np.int64),
            counts=_joined(batch.partition.counts for batch in self.batches),
            n_sites=np.array([batch.n_sites or 0.0 for batch in self.batches], dtype=float),
        )
        return _Packed(data, tape_size, slots_size)

    def entries(self) -> tuple[Ints, Ints]:
        """The class and the pattern of each entry of ``Results.shares``."""
        data = (self._kept or self._pack()).data
        sizes = np.diff(data.components[:, mixture.FIRST_ENTRY])
        return data.components[:-1, mixture.CLASS].repeat(sizes), data.patterns

    def forward(self, extended: Floats, lengths: Floats) -> Results:
        """The likelihoods alone, from the vector of all slots and the partitions' lengths."""
        results, _ = self._run(extended, lengths, with_gradient=False)
        return results

    def value(self, task: tuple[Floats, Floats]) -> float:
        """The log-likelihood at these values and lengths; −∞ where a grid fails."""
        values, lengths = task
        return float(self.forward(self.arrays.extended(values), lengths).totals.sum())

    def gradient(self, task: tuple[Floats, Floats]) -> ShardResult | None:
        """The log-likelihood and its gradients; ``None`` where a grid fails."""
        values, lengths = task
        arrays = self.arrays
        extended = arrays.extended(values)
        results, built_stacks = self._run(extended, lengths, with_gradient=True)
        if np.isneginf(results.totals).any():
            return None
        if not self.n_values:  # so ``values`` is empty, as their gradient is
            return ShardResult(float(results.totals.sum()), values, results.by_length)
        by_slots = np.zeros(len(extended))
        start = 0
        with np.errstate(all="ignore"):
            np.add.at(by_slots, arrays.weights, results.by_log_weight / extended[arrays.weights])
            np.add.at(by_slots, arrays.scales, results.by_scale)
            for stack, built in zip(self._stacks, built_stacks, strict=True):
                count = len(built.operators.rates)
                width = stack.n_sums(built.operators)
                sums = results.sums[start : start + count * width]
                start += count * width
                stack.add_gradient(extended, built, sums.reshape(count, width), by_slots)
            by_values = arrays.by_values(extended, by_slots)
        return ShardResult(float(results.totals.sum()), by_values, results.by_length)

    def _built(self, extended: Floats) -> _BuiltModel:
        """Build the operators at these values, and pack them."""
        with np.errstate(all="ignore"):
            built_stacks = [stack.build(extended) for stack in self._stacks]
            log_weights = np.log(extended[self.arrays.weights])
        table, numbers, pairs, n_sums = _packed_processes(self._stacks, built_stacks)
        parameters = Parameters(
            processes=table,
            numbers=numbers,
            pairs=pairs,
            log_weights=log_weights,
            scales=extended[self.arrays.scales],
            lengths=np.empty((0, 0)),
        )
        return _BuiltModel(parameters, built_stacks, n_sums)

    @cached_property
    def _complete(self) -> _BuiltModel:
        """The packed operators of models without unknowns, which need to be built only once."""
        return self._built(self.arrays.extended(np.empty(0)))

    def _run(
        self, extended: Floats, lengths: Floats, *, with_gradient: bool
    ) -> tuple[Results, list[Built]]:
        """Build the operators at these values, and make the one compiled call."""
        packed = self._kept or self._pack()
        data = packed.data
        n_classes = len(self.arrays.classes)
        model = self._built(extended) if self.n_values else self._complete
        parameters = model.parameters._replace(lengths=lengths)
        results = Results(
            totals=np.empty(len(self.batches)),
            values=np.empty(len(data.counts)),
            shares=np.empty(len(data.patterns)),
            by_length=np.zeros(lengths.shape),
            by_log_weight=np.zeros(n_classes),
            by_scale=np.zeros(n_classes),
            sums=np.zeros(model.n_sums if with_gradient else 0),
        )
        workspace = _workspace(packed, model.stacks, with_gradient)
        mixture.evaluate_batches(data, parameters, workspace, results)
        return results, model.stacks


def _packed_processes(
    stacks: Sequence[ProcessStack], built_stacks: Sequence[Built]
) -> tuple[Ints, Floats, Ints, int]:
    """The table of processes, their numbers and pairs, and how many sums they need."""
    tables, numbers, pairs = [], [], []
    starts = np.zeros(3, dtype=np.int64)  # of the next stack's numbers, sums and pairs
    for stack, built in zip(stacks, built_stacks, strict=True):
        operators = built.operators
        count = len(operators.rates)
        n_pairs = operators.pairs.shape[1]
        arrays = (  # in the order in which ``engine.mixture`` unpacks them
            operators.left,
            operators.right,
            operators.values,
            operators.frequencies,
            operators.rates,
            operators.weights,
            operators.exponents,
            operators.bases,
            operators.projectors,
        )
        rows = np.hstack([array.reshape(count, -1) for array in arrays])
        widths = np.array([rows.shape[1], stack.n_sums(operators), 0])
        shape = stack.n_states, stack.n_rates, n_pairs, stack.moving, stack.by_matrix
        offsets = starts + widths * np.arange(count)[:, None]
        tables.append(np.hstack([offsets, np.tile(shape, (count, 1))]))
        numbers.append(rows.ravel())
        pairs.append(operators.pairs.ravel())
        starts = starts + widths * count + [0, 0, 2 * n_pairs]
    n_sums = int(starts[mixture.SUMS])
    return _joined(tables).astype(np.int64), _joined(numbers), _joined(pairs), n_sums


def _workspace(packed: _Packed, built_stacks: Sequence[Built], with_gradient: bool) -> Workspace:
    """This thread's working arrays for one compiled call."""
    data = packed.data
    n_nodes = len(data.steps)
    row_size = matrices_size = 0
    for built in built_stacks:
        _, n_states, n_rates = built.operators.exponents.shape
        n_pairs = built.operators.pairs.shape[1]
        row_size = max(row_size, n_states * n_rates)
        matrices_size = max(matrices_size, n_pairs * n_rates**2, n_states**2 * n_rates)
    most_components = int(np.diff(data.batches[:, mixture.FIRST_COMPONENT]).max())
    tape_size = packed.tape_size if with_gradient else packed.slots_size
    return Workspace(
        tape=scratch("tape", tape_size),
        powers=scratch("powers", tape_size, np.int32),
        adjoints=scratch("adjoints", packed.slots_size if with_gradient else 0),
        buffers=scratch("buffers", N_BUFFERS * CHUNK * row_size),
        decays=np.empty(row_size),
        matrices=scratch("matrices", 3 * matrices_size),
        offsets=np.empty((most_components, n_nodes + 1), dtype=np.int64),
        plans=np.empty((most_components, n_nodes + 1), dtype=np.int64),
        lengths=np.empty((most_components + 1, n_nodes)),
        waiting=np.empty(n_nodes + 1, dtype=np.int64),
        by_entry=np.empty((2, len(data.patterns))),
        by_pattern=np.empty(len(data.counts)),
    )


def _joined(arrays: Iterable[Any]) -> Any:
    listed = list(arrays)
    return listed[0] if len(listed) == 1 else np.concatenate(listed)
