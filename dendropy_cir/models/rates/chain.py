"""The rate chain: the one form of rate variation that the likelihood engine knows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.interface import RatesInterface
from dendropy_cir.models.parameters import Parameter, braces, probabilities

MAX_CATEGORIES = 256
_ROUNDING = 1e-9  # the relative error that is allowed in a given generator


@dataclass(frozen=True)
class Diffusion:
    """The parameters of a CIR process with jumps: the continuous counterpart of a rate chain.

    At the rate ``nu``, a site's rate is redrawn from its gamma distribution. Lepage et al. (section
    7.2) suggest jumps but give no model of them, so this form is ours.
    """

    alpha: float
    b: float = 0.0
    nu: float = 0.0

    @property
    def process(self) -> CIRProcess:
        """The CIR process that the rate follows between jumps."""
        return CIRProcess(self.alpha, self.b)

    @property
    def moves(self) -> bool:
        """Whether a site's rate ever changes, by drift or by jumps."""
        return self.b > 0 or self.nu > 0


class RateModel(RatesInterface):
    """The base of all models of how rates vary across sites and along the tree."""

    def chain(self) -> "RateChain":
        """The model's rate categories as a Markov chain, once every value is known.

        Returns
        -------
        RateChain
            The rates, their weights and the generator. ``CIR`` and ``ContinuousGamma`` have a
            continuum of rates, and raise ``InputError`` instead.
        """
        raise InputError(f"{self} has a continuum of rates, not a finite chain")

    def distribution(self) -> "RateChain | Diffusion":
        return self.chain()

    def lasting_classes(self) -> tuple[Sequence[float], Sequence[float]]:
        return [1.0], [1.0]

    def known_values(self) -> dict[str, float]:
        return {}

    def unknowns(self) -> list[Parameter]:
        return []

    def filled(self, values: Mapping[str, float]) -> Self:
        return self

    def _known(self) -> dict[str, float]:
        """The values by name; an error if any is still unknown."""
        if missing := self.unknowns():
            raise InputError(f"{self} has no value for {', '.join(p.name for p in missing)}")
        return self.known_values()


class RateChain(RateModel):
    """A rate model given as a Markov chain on finitely many rates.

    In Lepage et al. (section 4), the generator is G, and the rates are the diagonal of D.

    Parameters
    ----------
    rates
        The rate of each category. They are used as given, not rescaled.
    weights
        The stationary probability of each category.
    generator
        The matrix of the rates at which a site moves between categories; without one, a site keeps
        its rate. It must be reversible: ``weights[i] * generator[i, j]`` is symmetric.

    Examples
    --------
    >>> str(RateChain([0, 2], [0.5, 0.5], [[-1, 1], [1, -1]]))
    '+CHAIN2{0.5,0,0.5,2,-1,1,1,-1}'
    """

    rates: Floats
    weights: Floats
    generator: Floats | None

    def __init__(
        self, rates: ArrayLike, weights: ArrayLike, generator: ArrayLike | None = None
    ) -> None:
        self.rates = _finite("rates", rates)
        count = self.rates.size
        if self.rates.ndim != 1 or not 0 < count <= MAX_CATEGORIES or self.rates.min() < 0:
            raise InputError(f"rates must be a list of 1 to {MAX_CATEGORIES} numbers, none below 0")
        shares = _finite("weights", weights)
        if shares.shape != (count,):
            raise InputError(f"{count} rates need {count} weights, not {shares.size}")
        self.weights = _finite("weights", probabilities("weights", shares))
        self.generator = None if generator is None else self._checked_generator(generator)

    def _checked_generator(self, given: ArrayLike) -> Floats:
        """The generator as an array, if it is a rate matrix reversible under the weights."""
        generator = _finite("generator", given)
        count = len(self.rates)
        if generator.shape != (count, count):
            raise InputError(f"the generator must be {count} × {count}, not {generator.shape}")
        if (generator - np.diag(generator.diagonal())).min() < 0:
            raise InputError("the generator has a negative rate off its diagonal")
        if (abs(generator.sum(axis=1)) > _ROUNDING * abs(generator.diagonal())).any():
            raise InputError("each row of the generator must sum to 0")
        flow = self.weights[:, None] * generator
        if not np.allclose(flow, flow.T, rtol=_ROUNDING, atol=0):
            raise InputError(
                "the chain must be reversible: weights[i] * generator[i, j] "
                "must equal weights[j] * generator[j, i]"
            )
        return generator

    def chain(self) -> Self:
        return self

    def spelled(self, digits: int | None = None) -> str:
        values = np.column_stack([self.weights, self.rates]).ravel().tolist()
        if self.generator is not None:
            values += self.generator.ravel().tolist()
        return f"+CHAIN{len(self.rates)}" + braces(values, digits)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RateChain) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __repr__(self) -> str:
        return f"<RateChain {self}>"


def _finite(name: str, given: ArrayLike) -> Floats:
    """A read-only copy of these numbers, which must all be finite."""
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the chain's {name} must be an array of numbers") from None
    if not np.isfinite(array).all():
        raise InputError(f"the chain's {name} must be finite")
    array.flags.writeable = False
    return array


def trusted_chain(rates: Floats, weights: Floats, generator: Floats | None) -> RateChain:
    """Make a ``RateChain`` without its checks, from arrays that are known to be valid."""
    chain = object.__new__(RateChain)
    chain.rates, chain.weights, chain.generator = rates, weights, generator
    return chain
