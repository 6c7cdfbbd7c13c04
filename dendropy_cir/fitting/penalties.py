"""Terms that an optimisation takes off the log-likelihood, to steer it or to hold it in."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.objective import Evaluation, Speeds
from dendropy_cir.models.partitioned import AnyModel

# Data that push the tree's length against its limit get about a percent beyond it.
_LIMIT_STRENGTH = 1000.0


class Penalty(NamedTuple):
    """A square penalty that draws some function of the values and lengths towards a target.

    If the target ``is_limit``, only a function above it is drawn back.
    """

    function: Callable[[Floats, Floats], Evaluation]
    target: float
    strength: float
    is_limit: bool = False

    def excess(self, value: float) -> float:
        """How far this value of the function lies from where it is wanted."""
        return max(value - self.target, 0.0) if self.is_limit else value - self.target

    def cost(self, values: Floats, lengths: Floats) -> float:
        """What the penalty takes off the log-likelihood at these values and lengths."""
        return self.strength * self.excess(self.function(values, lengths).value) ** 2 / 2


class LogTreeLength:
    """The log of the tree's length for an average site. Call it for its value and gradient."""

    def __init__(self, template: AnyModel) -> None:
        self._speeds, self._shares = Speeds(template), template.site_shares()

    def __call__(self, values: Floats, lengths: Floats) -> Evaluation:
        parts = self._shares * self._speeds.at(values)
        by_values = np.zeros(len(values))
        self._speeds.add_gradient(values, parts / parts.sum(), by_values)
        total = float(lengths.sum())
        return Evaluation(
            math.log(total * parts.sum()), by_values, np.full(len(lengths), 1 / total)
        )


def length_limit(template: AnyModel, log_length: float) -> Penalty:
    """The penalty that keeps the log of the tree's length from passing this one."""
    return Penalty(LogTreeLength(template), log_length, _LIMIT_STRENGTH, is_limit=True)
