"""Rate models with a continuum of rates. A value left as ``None`` is fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dendropy_cir.common.errors import InputError
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.parameters import Parameter, braces
from dendropy_cir.models.rates.chain import Diffusion
from dendropy_cir.models.rates.discrete import NU, FreeRates
from dendropy_cir.models.rates.scalar import ALPHA, ScalarRates

B = Parameter("b", 0.1, 0.0, 1000.0, offset=0.05)


@dataclass(frozen=True, repr=False)
class ContinuousRates(ScalarRates):
    """A rate model with a continuum of rates, whose chain is built to the accuracy asked for."""

    classes: FreeRates | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.classes, FreeRates | None):
            raise InputError(f"classes must be a FreeRates or None, not {self.classes!r}")

    @property
    def process(self) -> CIRProcess:
        """The ``CIRProcess`` within a class and between any jumps, once every value is known."""
        return self.distribution().process

    def distribution(self) -> Diffusion:
        values = self._by_name().values()
        if None in values:
            self._known()  # raises, and names the missing values
        return Diffusion(*values)

    def lasting_classes(self) -> tuple[Sequence[float], Sequence[float]]:
        if self.classes is None:
            return super().lasting_classes()
        if self.classes.weights is None or self.classes.rates is None:
            self._known()  # raises, and names the missing values
        return self.classes.weights or (), self.classes.rates or ()

    def known_values(self) -> dict[str, float]:
        return super().known_values() | (self.classes.known_values() if self.classes else {})

    def unknowns(self) -> list[Parameter]:
        return super().unknowns() + (self.classes.unknowns() if self.classes else [])

    def _changes(self, values: Mapping[str, float]) -> dict[str, Any]:
        changes = super()._changes(values)
        changes["classes"] = self.classes.filled(values) if self.classes else None
        return changes

    def spelled(self, digits: int | None = None) -> str:
        return (self.classes.spelled(digits) if self.classes else "") + super().spelled(digits)

    def __repr__(self) -> str:
        values = self._by_name()
        if values.get("nu") == 0:
            del values["nu"]
        if self.classes:
            values["classes"] = self.classes
        arguments = ", ".join(f"{name}={value!r}" for name, value in values.items())
        return f"{type(self).__name__}({arguments})"


@dataclass(frozen=True, repr=False)
class ContinuousGamma(ContinuousRates):
    """``+GC``: each site keeps one rate, drawn from a continuous gamma distribution of mean 1.

    Parameters
    ----------
    alpha
        The gamma shape, or ``None`` to estimate it.
    classes
        Lasting classes. A site's rate is multiplied by the factor of its class.
    """

    alpha: float | None = None
    _PARAMETERS = (ALPHA,)
    _NAME = "+GC"


@dataclass(frozen=True, repr=False)
class CIR(ContinuousRates):
    """``+CIR``: gamma-distributed site rates that drift along the tree as a CIR diffusion.

    This is the model of Lepage et al. (section 3), to which lasting classes and jumps are added.
    Time is in expected substitutions per site. A value left as ``None`` is estimated.

    Parameters
    ----------
    alpha
        The shape of the stationary gamma distribution.
    b
        The speed of drift: rates have the autocorrelation ``exp(-b t)``. With 0, and no jumps, the
        model is ``ContinuousGamma``.
    classes
        Lasting classes. A site stays in one, and evolves on the tree with every length multiplied
        by that class's factor.
    nu
        The rate at which a site also jumps to a new draw from the gamma distribution.

    Examples
    --------
    >>> CIR(alpha=0.5, b=0.1).process.sigma2
    0.4
    >>> str(CIR(classes=FreeRates(3), nu=None))
    '+R3+CIR+JUMP'
    """

    alpha: float | None = None
    b: float | None = None
    nu: float | None = field(default=0.0, kw_only=True)
    _PARAMETERS = (ALPHA, B, NU)

    def known_values(self) -> dict[str, float]:
        values = super().known_values()
        if values.get("nu") == 0:  # a model without jumps has no such parameter
            del values["nu"]
        return values

    def spelled(self, digits: int | None = None) -> str:
        lasting = self.classes.spelled(digits) if self.classes else ""
        jumps = "" if self.nu == 0 else "+JUMP" + braces([self.nu], digits)
        return f"{lasting}+CIR{braces([self.alpha, self.b], digits)}{jumps}"
