"""The compiled likelihood of many pattern batches and its gradients, in one call.

Each batch is a mixture of components. A component is the patterns that one site class takes under
one process, which is a substitution matrix with a rate chain.
"""

import math
from typing import NamedTuple

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.blocks import Block
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point
from dendropy_cir.likelihood.engine.forward import CHUNK, N_BUFFERS, Memory
from dendropy_cir.likelihood.engine.operators import Operators
from dendropy_cir.likelihood.engine.pruning import backward, prune
from dendropy_cir.likelihood.engine.reverse import Sums
from dendropy_cir.likelihood.engine.simd import LANES, at, view

LEAST_CHANCE_OF_CHANGE = 1e-10  # under +ASC; below this, rounding would show
# The columns of the tables. An entry is one pattern of one component.
PARTITION, FIRST_PATTERN, FIRST_COMPONENT = range(3)
CLASS, PROCESS, BLOCK, FIRST_ENTRY, TAPE = range(5)
FIRST_SOURCE, FIRST_ROOT_ROW, FIRST_SET, N_CODES = range(4)
NUMBERS, SUMS, PAIRS, N_STATES, N_RATES, N_PAIRS, MOVING, BY_MATRIX = range(8)


class Data(NamedTuple):
    """The batches, packed. ``batches``, ``components`` and ``blocks`` end in a row of totals."""

    batches: Ints
    components: Ints
    blocks: Ints
    steps: Ints
    slots: Ints
    starts: Ints  # blocks × nodes
    sizes: Ints
    sources: Ints
    root_rows: Ints
    state_sets: Floats
    patterns: Ints  # of each entry
    counts: Floats
    n_sites: Floats  # for each batch of the constant patterns of +ASC; 0 for the others


class Parameters(NamedTuple):
    """The model and the tree, packed."""

    processes: Ints
    numbers: Floats  # each process's arrays of ``Operators``, in their order
    pairs: Ints
    log_weights: Floats  # of each class
    scales: Floats
    lengths: Floats  # partitions × branches


class Results(NamedTuple):
    """What a call fills in. The gradients are left alone if ``sums`` is empty."""

    totals: Floats  # the log-likelihood of each batch; −∞ where a grid fails
    values: Floats  # of each pattern
    shares: Floats  # each entry's signed share of its pattern's likelihood
    by_length: Floats
    by_log_weight: Floats
    by_scale: Floats
    sums: Floats  # for each process: by the prior at the root, then the arrays of ``Sums``


class Workspace(NamedTuple):
    """Scratch memory. The two-dimensional arrays have a row for each component of one batch."""

    tape: Floats
    powers: Ints
    adjoints: Floats
    buffers: Floats
    decays: Floats
    matrices: Floats
    offsets: Ints
    plans: Ints
    lengths: Floats  # and a last row for their gradient
    waiting: Ints
    by_entry: Floats  # 2 × entries: the scaled likelihoods, and the logs of their scales
    by_pattern: Floats


@entry_point
def evaluate_batches(data: Data, model: Parameters, work: Workspace, out: Results) -> None:
    """Prune each batch's components, mix them, and run the reverse passes."""
    for batch in range(len(data.n_sites)):
        lengths = model.lengths[data.batches[batch, PARTITION]]
        first, last = data.batches[batch, FIRST_COMPONENT], data.batches[batch + 1, FIRST_COMPONENT]
        for component in range(first, last):
            scale = model.scales[data.components[component, CLASS]]
            for node in range(len(lengths)):
                work.lengths[component - first, node] = scale * lengths[node]
            operators, block, memory = _unpack(data, model, work, out, component, component - first)
            start, stop = _entries(data, component)
            totals, logs = work.by_entry[0][start:stop], work.by_entry[1][start:stop]
            prune(operators, block, memory, len(out.sums) > 0, work.waiting, totals, logs)
        out.totals[batch] = _mix(data, model, work, out, batch)
        if len(out.sums) and out.totals[batch] > -math.inf:
            for component in range(first, last):
                _differentiate(data, model, work, out, batch, component, component - first)


@compiled
def _entries(data: Data, component: int) -> tuple[int, int]:
    return data.components[component, FIRST_ENTRY], data.components[component + 1, FIRST_ENTRY]


@compiled
def _mix(data: Data, model: Parameters, work: Workspace, out: Results, batch: int) -> float:
    """Fill in the patterns' values and the entries' shares, and return the batch's total.

    Leaves the total's derivative by each pattern's value in ``by_pattern``.
    """
    first, last = data.batches[batch, FIRST_COMPONENT], data.batches[batch + 1, FIRST_COMPONENT]
    patterns = range(data.batches[batch, FIRST_PATTERN], data.batches[batch + 1, FIRST_PATTERN])
    entries = range(data.components[first, FIRST_ENTRY], data.components[last, FIRST_ENTRY])
    values, sums, shares = out.values, work.by_pattern, out.shares
    for pattern in patterns:
        values[pattern], sums[pattern] = -1e300, 0.0
    for entry in entries:
        values[data.patterns[entry]] = max(values[data.patterns[entry]], _log_scale(work, entry))
    for component in range(first, last):
        weight = math.exp(model.log_weights[data.components[component, CLASS]])
        start, stop = _entries(data, component)
        for entry in range(start, stop):
            shift = _log_scale(work, entry) - values[data.patterns[entry]]
            shares[entry] = weight * work.by_entry[0, entry] * (math.exp(shift) if shift else 1.0)
            sums[data.patterns[entry]] += shares[entry]
    for entry in entries:
        shares[entry] /= sums[data.patterns[entry]]
    total, constant, possible = 0.0, 0.0, True
    for pattern in patterns:
        values[pattern] += math.log(sums[pattern])
        possible &= values[pattern] < 1e-6
        sums[pattern] = data.counts[pattern]
        total += data.counts[pattern] * values[pattern]
        constant += math.exp(values[pattern]) if data.n_sites[batch] else 0.0
    if data.n_sites[batch]:
        possible &= 1 - constant > LEAST_CHANCE_OF_CHANGE
        total = -data.n_sites[batch] * math.log(1 - constant)
        for pattern in patterns:
            sums[pattern] = data.n_sites[batch] * math.exp(values[pattern]) / (1 - constant)
    return total if possible and math.isfinite(total) else -math.inf


@compiled
def _log_scale(work: Workspace, entry: int) -> float:
    """The log of an entry's scale; very low at a likelihood of 0, so that it sets no other's."""
    return float(work.by_entry[1, entry]) if work.by_entry[0, entry] else -1e300


@compiled
def _differentiate(
    data: Data,
    model: Parameters,
    work: Workspace,
    out: Results,
    batch: int,
    component: int,
    row: int,
) -> None:
    """Add one component's part to every gradient."""
    operators, block, memory = _unpack(data, model, work, out, component, row)
    site_class, (start, stop) = data.components[component, CLASS], _entries(data, component)
    seeds = work.by_entry[1][start:stop]
    for entry in range(start, stop):
        weight = work.by_pattern[data.patterns[entry]] * out.shares[entry]
        out.by_log_weight[site_class] += weight
        seeds[entry - start] = weight / work.by_entry[0, entry] if work.by_entry[0, entry] else 0.0
    process, (n, k) = (
        model.processes[data.components[component, PROCESS]],
        operators.exponents.shape,
    )
    by_prior, by_length = out.sums[process[SUMS] : process[SUMS] + n * k], work.lengths[-1]
    for node in range(len(by_length)):
        by_length[node] = 0.0
    pointer = at(out.sums, process[SUMS] + n * k)
    shape = (process[N_PAIRS], k, k) if process[MOVING] else (n, n if process[BY_MATRIX] else 1, k)
    exponents = view(pointer, shape)
    n_commutators = 2 if process[MOVING] and process[BY_MATRIX] else 0
    commutator = view(at(pointer, exponents.size), (n_commutators, n, n, LANES))
    sums = Sums(by_length, exponents, commutator, view(pointer, (0, 0)), view(pointer, (0, 0, 0)))
    backward(operators, block, memory, seeds, work.adjoints, sums, by_prior)
    partition = data.batches[batch, PARTITION]
    for node in range(len(by_length)):
        out.by_length[partition, node] += model.scales[site_class] * by_length[node]
        out.by_scale[site_class] += model.lengths[partition, node] * by_length[node]


@compiled
def _unpack(
    data: Data, model: Parameters, work: Workspace, out: Results, component: int, row: int
) -> tuple[Operators, Block, Memory]:
    """One component's views of the packed arrays."""
    process = model.processes[data.components[component, PROCESS]]
    n_states, n_rates, moving = process[N_STATES], process[N_RATES], process[MOVING] > 0
    n, k = n_states + -n_states % LANES, n_rates + -n_rates % LANES
    start = at(model.numbers, process[NUMBERS])
    rest = at(start, 2 * n * n + 2 * n + 2 * k + n * k)
    operators = Operators(
        work.lengths[row],
        n_states,
        n_rates,
        moving,
        view(start, (n, n)),
        view(at(start, n * n), (n, n)),
        view(at(start, 2 * n * n), (n,)),
        view(at(start, 2 * n * n + n), (n,)),
        view(at(start, 2 * n * n + 2 * n), (k,)),
        view(at(start, 2 * n * n + 2 * n + k), (k,)),
        view(at(start, 2 * n * n + 2 * n + 2 * k), (n, k)),
        view(rest, (4 if moving else 0, n, k, k)),
        view(rest, (0 if moving else n * n, n)),
        view(at(model.pairs, process[PAIRS]), (2, process[N_PAIRS])),
    )
    index, (first, last) = data.components[component, BLOCK], _entries(data, component)
    block_row, next_row = data.blocks[index], data.blocks[index + 1]
    block = Block(
        data.steps,
        data.slots,
        data.starts[index],
        data.sizes[index],
        data.sources[block_row[FIRST_SOURCE] : next_row[FIRST_SOURCE]],
        data.root_rows[block_row[FIRST_ROOT_ROW] : block_row[FIRST_ROOT_ROW] + last - first],
        view(at(data.state_sets, block_row[FIRST_SET]), (block_row[N_CODES], n_states)),
    )
    tape = data.components[component, TAPE] if len(out.sums) else 0
    room = process[N_PAIRS] * k * k if moving else n * n * k
    memory = Memory(
        work.tape[tape:],
        work.powers[tape:],
        work.offsets[row],
        work.plans[row],
        view(at(work.buffers, 0), (N_BUFFERS, CHUNK * n * k)),
        view(at(work.decays, 0), (n, k)),
        view(at(work.matrices, 0), (3, room)),
    )
    return operators, block, memory
