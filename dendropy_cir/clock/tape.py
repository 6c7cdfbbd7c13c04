"""Reverse-mode differentiation of a compiled function that is made of many small stages.

Each stage takes a few numbers from the tape and puts a few on it. Its own derivatives come from
finite differences, and one reverse sweep chains them. Hamiltonian Monte Carlo stays exact with any
force that depends on the position alone, so their seven digits are plenty.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.compiler import compiled, to_fixed_tuple

ZERO, TOTAL, FIRST_FREE = range(3)  # slots on the tape: a constant, and the sum of the terms
POSITIVE, SIGNED = 1e-200, 1.0  # added to an input's size, to give the scale of its step
_STEP = 1e-7
_MOST_INPUTS = 8


class Tape(NamedTuple):
    """The record of one evaluation: its values, and the partial derivatives that link them."""

    values: Floats
    adjoints: Floats
    links: Ints  # each an output and an input
    gradients: Floats  # of the one by the other
    used: Ints  # values, and links
    inputs: Floats  # of the current stage


def new_tape(n_values: int, n_links: int) -> Tape:
    """An empty tape with room for so many values and links."""
    links, used = np.zeros((n_links, 2), dtype=np.int64), np.zeros(2, dtype=np.int64)
    values, adjoints = np.zeros((2, n_values))
    return Tape(values, adjoints, links, np.zeros(n_links), used, np.zeros(_MOST_INPUTS))


@compiled
def begin(tape: Tape, position: Floats) -> None:
    """Clear the tape, and put the position on it from slot ``FIRST_FREE``."""
    tape.used[0], tape.used[1] = FIRST_FREE, 0
    tape.values[TOTAL] = 0.0
    for value in position:
        put(tape, value)


@compiled
def put(tape: Tape, value: float) -> int:
    """Append a value to the tape, and return its slot."""
    slot: int = tape.used[0]
    tape.values[slot], tape.adjoints[slot], tape.used[0] = value, 0.0, slot + 1
    return slot


@compiled
def _link(tape: Tape, output: int, source: int, gradient: float) -> None:
    count = tape.used[1]
    tape.links[count, 0], tape.links[count, 1], tape.gradients[count] = output, source, gradient
    tape.used[1] = count + 1


@compiled
def add(tape: Tape, first: int, second: int) -> int:
    """Put the sum of the values in two slots on the tape, and return its slot."""
    slot: int = put(tape, tape.values[first] + tape.values[second])
    _link(tape, slot, first, 1.0)
    _link(tape, slot, second, 1.0)
    return slot


@compiled
def count_in(tape: Tape, term: int) -> None:
    """Add the value in a slot to the total that is being differentiated."""
    tape.values[TOTAL] += tape.values[term]
    tape.adjoints[term] += 1.0


def stage(*scales: float) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that compiles ``f(*inputs, *constants)`` into ``f(tape, slots, constants)``.

    The outputs, a tuple, go on the tape one after another, and the first one's slot is returned.
    ``scales`` has ``POSITIVE`` or ``SIGNED`` for each input.
    """
    count = len(scales)

    def record(plain: Callable[..., Any]) -> Any:
        function = compiled(plain)

        def run(tape: Tape, slots: Any, constants: Any) -> int:
            for index in range(count):
                tape.inputs[index] = tape.values[slots[index]]
            here = function(*(to_fixed_tuple(tape.inputs, count) + constants))
            first: int = tape.used[0]
            for output in here:
                put(tape, output)
            for index in range(count):
                if slots[index] == ZERO:
                    continue
                value = tape.inputs[index]
                tape.inputs[index] = value + _STEP * (abs(value) + scales[index])
                there = function(*(to_fixed_tuple(tape.inputs, count) + constants))
                per_step, tape.inputs[index] = 1 / (tape.inputs[index] - value), value
                for at in range(len(here)):
                    _link(tape, first + at, slots[index], (there[at] - here[at]) * per_step)
            return first

        run.__qualname__ = plain.__qualname__ + "_stage"
        return compiled(run)

    return record


@compiled
def sweep(tape: Tape, gradient: Floats) -> None:
    """Run the reverse sweep, and fill in the gradient by the position.

    It is that of the total, and of whatever else has been given an adjoint.
    """
    for link in range(tape.used[1] - 1, -1, -1):
        tape.adjoints[tape.links[link, 1]] += (
            tape.adjoints[tape.links[link, 0]] * tape.gradients[link]
        )
    for index in range(len(gradient)):
        gradient[index] = tape.adjoints[FIRST_FREE + index]
