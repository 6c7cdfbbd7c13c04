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
        found = []
        for batch, owner in zip(self.batches, self.owners, strict=True):
            for component in batch.components:
                index = int(self.arrays.first_class[owner]) + component.member
                own = self.arrays.classes[index]
                # The classes of a partition have one multiplier, but for the invariant one.
                first = self.arrays.classes[self.arrays.first_class[owner]]
                multiplier = first.multiplier if own.chain == first.chain else own.multiplier
                found.append((index, Process(own.matrix, own.chain, component.grid, multiplier)))
        return found

    @cached_property
    def _stacks(self) -> tuple[list[ProcessStack], dict[Process, int]]:
        """The distinct processes by shape, and their numbers in that order."""
        by_shape: dict[object, dict[Process, None]] = {}
        for _, process in self._components:
            by_shape.setdefault(process.shape, {})[process] = None
        numbers = {p: n for n, p in enumerate(p for own in by_shape.values() for p in own)}
        return [ProcessStack(list(own), self.n_values) for own in by_shape.values()], numbers

    @cached_property
    def _kept(self) -> _Packed | None:
        return self._pack() if all(batch.keep for batch in self.batches) else None

    def _pack(self) -> _Packed:
        """Join the batches' patterns and pruning steps into the flat arrays of the engine."""
        numbers, listed = self._stacks[1], iter(self._components)
        batches, patterns = [], []
        components, blocks = list[tuple[int, ...]](), dict[int, tuple[int, Block]]()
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
                size, n_codes = (
                    padded(process.shape[0]) * padded(process.shape[1]),
                    len(block.state_sets) + 1,
                )
                tape += (n_codes + len(block.sources)) * size
                height = (block.slots.max() + 1) * block.sizes[-1]
                slots_size = max(slots_size, int(n_codes + height) * size)
            n_patterns, tape_size = n_patterns + len(batch.partition.counts), max(tape_size, tape)
        distinct = [block for _, block in blocks.values()]
        sizes = [(len(b.sources), len(b.root_rows), b.state_sets.size) for b in distinct]
        n_codes_each = [*(len(block.state_sets) for block in distinct), 0]
        data = Data(
            np.array([*batches, (0, n_patterns, len(components))], dtype=np.int64),
            np.array([*components, (0, 0, 0, n_entries, 0)], dtype=np.int64),
            np.column_stack([np.cumsum([(0, 0, 0), *sizes], axis=0), n_codes_each]).astype(
                np.int64
            ),
            distinct[0].steps,
            distinct[0].slots,
            np.array([block.starts for block in distinct]),
            np.array([block.sizes for block in distinct]),
            _joined(block.sources for block in distinct),
            _joined(block.root_rows for block in distinct),
            _joined(block.state_sets.ravel() for block in distinct),
            _joined(patterns).astype(np.int64),
            _joined(batch.partition.counts for batch in self.batches),
            np.array([batch.n_sites or 0.0 for batch in self.batches], dtype=float),
        )
        return _Packed(data, tape_size, slots_size)

    def entries(self) -> tuple[Ints, Ints]:
        """The class and the pattern of each entry of ``Results.shares``."""
        data = (self._kept or self._pack()).data
        sizes = np.diff(data.components[:, mixture.FIRST_ENTRY])
        return data.components[:-1, mixture.CLASS].repeat(sizes), data.patterns

    def forward(self, extended: Floats, lengths: Floats) -> Results:
        """The likelihoods alone, from the vector of all slots and the partitions' lengths."""
        return self._run(extended, lengths, with_gradient=False)[0]

    def value(self, task: tuple[Floats, Floats]) -> float:
        """The log-likelihood at these values and lengths; −∞ where a grid fails."""
        return float(self.forward(self.arrays.extended(task[0]), task[1]).totals.sum())

    def gradient(self, task: tuple[Floats, Floats]) -> ShardResult | None:
        """The log-likelihood and its gradients; ``None`` where a grid fails."""
        arrays, extended = self.arrays, self.arrays.extended(task[0])
        found, built = self._run(extended, task[1], with_gradient=True)
        if np.isneginf(found.totals).any():
            return None
        if not self.n_values:
            return ShardResult(float(found.totals.sum()), task[0], found.by_length)
        by_slots, start = np.zeros(len(extended)), 0
        with np.errstate(all="ignore"):
            np.add.at(by_slots, arrays.weights, found.by_log_weight / extended[arrays.weights])
            np.add.at(by_slots, arrays.scales, found.by_scale)
            for stack, own in zip(self._stacks[0], built, strict=True):
                count, width = len(own.operators.rates), stack.n_sums(own.operators)
                sums = found.sums[start : (start := start + count * width)]
                stack.add_gradient(extended, own, sums.reshape(count, width), by_slots)
            by_values = arrays.by_values(extended, by_slots)
        return ShardResult(float(found.totals.sum()), by_values, found.by_length)

    def _built(self, extended: Floats) -> tuple[Parameters, list[Built], int]:
        """The model packed, but for its lengths; its stacks; and how many sums they need."""
        with np.errstate(all="ignore"):
            built = [stack.build(extended) for stack in self._stacks[0]]
            log_weights = np.log(extended[self.arrays.weights])
        table, numbers, pairs, n_sums = _packed_processes(self._stacks[0], built)
        scales, no_lengths = extended[self.arrays.scales], np.empty((0, 0))
        return Parameters(table, numbers, pairs, log_weights, scales, no_lengths), built, n_sums

    @cached_property
    def _complete(self) -> tuple[Parameters, list[Built], int]:
        """The same for models without unknowns, which need to be built only once."""
        return self._built(self.arrays.extended(np.empty(0)))

    def _run(
        self, extended: Floats, lengths: Floats, *, with_gradient: bool
    ) -> tuple[Results, list[Built]]:
        """Build the operators at these values, and make the one compiled call."""
        packed, n_classes = self._kept or self._pack(), len(self.arrays.classes)
        model, built, n_sums = self._built(extended) if self.n_values else self._complete
        data, model = packed.data, model._replace(lengths=lengths)
        found = Results(
            np.empty(len(self.batches)),
            np.empty(len(data.counts)),
            np.empty(len(data.patterns)),
            np.zeros(lengths.shape),
            np.zeros(n_classes),
            np.zeros(n_classes),
            np.zeros(n_sums * with_gradient),
        )
        mixture.evaluate_batches(data, model, _workspace(packed, built, with_gradient), found)
        return found, built


def _packed_processes(
    stacks: Sequence[ProcessStack], built: Sequence[Built]
) -> tuple[Ints, Floats, Ints, int]:
    """The table of processes, their numbers and pairs, and how many sums they need."""
    tables, numbers, pairs, starts = [], [], [], np.zeros(3, dtype=np.int64)
    for stack, (*_, operators) in zip(stacks, built, strict=True):
        count, n_pairs = len(operators.rates), operators.pairs.shape[1]
        rows = np.hstack([array.reshape(count, -1) for array in operators[4:-1]])
        widths = np.array([rows.shape[1], stack.n_sums(operators), 0])
        shape = stack.n_states, stack.n_rates, n_pairs, stack.moving, stack.by_matrix
        offsets = starts + widths * np.arange(count)[:, None]
        tables.append(np.hstack([offsets, np.tile(shape, (count, 1))]))
        numbers.append(rows.ravel())
        pairs.append(operators.pairs.ravel())
        starts = starts + widths * count + [0, 0, 2 * n_pairs]
    return _joined(tables).astype(np.int64), _joined(numbers), _joined(pairs), int(starts[1])


def _workspace(packed: _Packed, built: Sequence[Built], with_gradient: bool) -> Workspace:
    """This thread's working arrays for one compiled call."""
    data, shapes = packed.data, [own.operators.exponents.shape[1:] for own in built]
    size, n_nodes = max(n * k for n, k in shapes), len(data.steps)
    room = max(
        max(own.operators.pairs.shape[1] * k, n * n) * k
        for own, (n, k) in zip(built, shapes, strict=True)
    )
    most = int(np.diff(data.batches[:, mixture.FIRST_COMPONENT]).max())
    tape_size = packed.tape_size if with_gradient else packed.slots_size
    return Workspace(
        scratch("tape", tape_size),
        scratch("powers", tape_size, np.int32),
        scratch("adjoints", packed.slots_size * with_gradient),
        scratch("buffers", N_BUFFERS * CHUNK * size),
        np.empty(size),
        scratch("matrices", 3 * room),
        np.empty((most, n_nodes + 1), dtype=np.int64),
        np.empty((most, n_nodes + 1), dtype=np.int64),
        np.empty((most + 1, n_nodes)),
        np.empty(n_nodes + 1, dtype=np.int64),
        np.empty((2, len(data.patterns))),
        np.empty(len(data.counts)),
    )


def _joined(arrays: Iterable[Any]) -> Any:
    listed = list(arrays)
    return listed[0] if len(listed) == 1 else np.concatenate(listed)
