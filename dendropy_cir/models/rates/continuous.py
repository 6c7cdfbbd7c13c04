"""Rate models with a continuum of rates. A value left as ``None`` is fitted."""

from dataclasses import dataclass

from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.parameters import Parameter
from dendropy_cir.models.rates.scalar import ALPHA, ScalarRates

B = Parameter("b", 0.1, 0.0, 1000.0, offset=0.05)


class ContinuousRates(ScalarRates):
    """A rate model with a continuum of rates, whose chain is built to the accuracy asked for."""

    @property
    def process(self) -> CIRProcess:
        """The rate process, once every value is known."""
        values = self._known()
        return CIRProcess(values["alpha"], values.get("b", 0.0))


@dataclass(frozen=True)
class ContinuousGamma(ContinuousRates):
    """``+GC``: each site keeps one rate from the gamma law of mean 1 and shape ``alpha``."""

    alpha: float | None = None
    _PARAMETERS = (ALPHA,)
    _NAME = "+GC"


@dataclass(frozen=True)
class CIR(ContinuousRates):
    """``+CIR``: gamma rates of shape ``alpha`` that drift, with autocorrelation ``exp(-b t)``.

    Time is in expected substitutions per site, and ``b = 0`` is ``ContinuousGamma``.

    >>> CIR(alpha=0.5, b=0.1).process.sigma2
    0.4
    """

    alpha: float | None = None
    b: float | None = None
    _PARAMETERS = (ALPHA, B)
    _NAME = "+CIR"
