"""The Cox–Ingersoll–Ross diffusion that a site's rate follows."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dendropy_cir.common.arguments import (
    as_floats,
    as_generator,
    checked,
    checked_count,
    common_shape,
    non_negative,
)
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats, Seed
from dendropy_cir.models.cir import formulas
from dendropy_cir.models.cir.special import exp_remainder

# A smaller b t counts as 0, since the transition density divides by it.
_LEAST_DRIFT = 1e-290


@dataclass(frozen=True)
class CIRProcess:
    """The rate process ``dR = b (1 − R) dt + σ √R dB``, with ``σ² = 2 b / alpha``.

    Time is branch length, in expected substitutions per site, and rates are relative to their mean
    of 1. The methods take arrays of times and rates, and broadcast them.

    This is equation 7 of Lepage et al. (arXiv math/0506145), with a = 1.

    Parameters
    ----------
    alpha
        The shape of the stationary gamma distribution.
    b
        The speed of mean reversion, per unit of time. At 0, rates never change.

    Examples
    --------
    >>> process = CIRProcess(alpha=0.5, b=2)
    >>> process.sigma2
    8.0
    >>> process.conditional_mean([0, 0.5, 100], start=3).round(4)
    array([3.    , 1.7358, 1.    ])
    """

    alpha: float
    b: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", checked("alpha", self.alpha))
        object.__setattr__(self, "b", checked("b", self.b, zero=True))

    @classmethod
    def from_sigma2(cls, b: float, sigma2: float) -> Self:
        """Make the process from the coefficients of its equation.

        Parameters
        ----------
        b, sigma2
            b and σ², both above 0.

        Returns
        -------
        CIRProcess
            The process with ``alpha = 2 b / σ²``.

        Examples
        --------
        >>> CIRProcess.from_sigma2(b=2, sigma2=8)
        CIRProcess(alpha=0.5, b=2.0)
        """
        return cls(2 * checked("b", b) / checked("sigma2", sigma2), b)

    @classmethod
    def from_dispersion(cls, alpha: float, index: float) -> Self:
        """Make the process from its gamma shape and its long-run index of dispersion.

        This inverts equation 11 of Lepage et al. Their equation 12 calls ``σ² / b`` the gamma
        parameter, but that ratio is ``2 / alpha``, so their estimate of b is corrected here.

        Parameters
        ----------
        alpha, index
            The shape, and the index, which must be above 1.

        Returns
        -------
        CIRProcess
            The process with ``b = 2 / (alpha (index − 1))``.

        Examples
        --------
        >>> CIRProcess.from_dispersion(alpha=0.5, index=3)
        CIRProcess(alpha=0.5, b=2.0)
        """
        alpha = checked("alpha", alpha)
        index = checked("the index of dispersion", index)
        if index <= 1:
            raise InputError(f"the index of dispersion must be above 1, not {index:g}")
        return cls(alpha, 2 / (alpha * (index - 1)))

    @property
    def sigma2(self) -> float:
        """``σ² = 2 b / alpha``, the variance that a rate of 1 gains per unit of time."""
        return 2 * self.b / self.alpha

    @property
    def half_life(self) -> float:
        """``ln 2 / b``, the branch length over which the autocorrelation halves."""
        return math.log(2) / self.b if self.b else math.inf

    def stationary_density(self, rate: ArrayLike) -> Floats:
        """The density of the stationary distribution: the gamma with shape alpha and mean 1.

        This is equation 30 of Lepage et al., whose ω and ν both equal alpha.

        Parameters
        ----------
        rate
            The rates at which to evaluate it.

        Returns
        -------
        numpy.ndarray
            The density at each rate.

        Examples
        --------
        >>> print(CIRProcess(1, 2).stationary_density(1).round(4))
        0.3679
        """
        rate = non_negative("rate", rate)
        return np.exp(formulas.log_gamma_density(self.alpha, 1 / self.alpha, rate))

    def transition_density(self, t: ArrayLike, start: ArrayLike, end: ArrayLike) -> Floats:
        """The density of the rate ``end``, a time t after the rate was ``start``.

        With ``c = alpha / (1 − exp(−b t))``, the distribution of ``2 c R_t`` is non-central χ² with
        ``2 alpha`` degrees of freedom and non-centrality ``2 c start exp(−b t)``. It needs b t > 0.
        Lepage et al. (section 3) give this distribution for ``R_t`` itself, without the factor 2 c.

        Parameters
        ----------
        t, start, end
            The time that passes, and the rates before and after it.

        Returns
        -------
        numpy.ndarray
            The density in ``end``.

        Examples
        --------
        >>> print(CIRProcess(0.5, 2).transition_density(0.1, start=1, end=1.2).round(4))
        0.3869
        """
        t, start, end = non_negative("t", t), non_negative("start", start), non_negative("end", end)
        common_shape(t=t, start=start, end=end)
        if (self.b * t < _LEAST_DRIFT).any():
            raise InputError(
                "where b or t is 0 the end rate equals the start rate, so it has no density"
            )
        return np.exp(formulas.log_transition_density(self.alpha, self.b, t, start, end))

    def conditional_mean(self, t: ArrayLike, start: ArrayLike) -> Floats:
        """The mean of the rate, a time t after it was ``start`` (Lepage et al., equation 8).

        Parameters
        ----------
        t, start
            The time that passes, and the rate at time 0.

        Returns
        -------
        numpy.ndarray
            ``start k + 1 − k``, with ``k = exp(−b t)``.

        Examples
        --------
        >>> print(CIRProcess(0.5, 2).conditional_mean(0.5, start=0).round(4))
        0.6321
        """
        t, start = _time_and_start(t, start)
        return start * np.exp(-self.b * t) - np.expm1(-self.b * t)

    def conditional_variance(self, t: ArrayLike, start: ArrayLike) -> Floats:
        """The variance of the rate, a time t after it was ``start`` (Lepage et al., equation 9).

        Parameters
        ----------
        t, start
            The time that passes, and the rate at time 0.

        Returns
        -------
        numpy.ndarray
            ``(1 − k) (2 start k + 1 − k) / alpha``, with ``k = exp(−b t)``.

        Examples
        --------
        >>> print(CIRProcess(0.5, 2).conditional_variance(100, start=3))
        2.0
        """
        t, start = _time_and_start(t, start)
        remembered = np.exp(-self.b * t)
        forgotten = -np.expm1(-self.b * t)
        return forgotten * (2 * start * remembered + forgotten) / self.alpha

    def autocovariance(self, t: ArrayLike) -> Floats:
        """The covariance of the stationary rates at two times (Lepage et al., equation 10).

        Parameters
        ----------
        t
            The time between them.

        Returns
        -------
        numpy.ndarray
            ``exp(−b t) / alpha``.

        Examples
        --------
        >>> process = CIRProcess(0.5, 2)
        >>> process.autocovariance([0, process.half_life])
        array([2., 1.])
        """
        return np.exp(-self.b * non_negative("t", t)) / self.alpha

    def index_of_dispersion(self, t: ArrayLike = math.inf) -> Floats:
        """Variance over mean of the number of events in time t, when they occur at the rate R.

        The long-run index is equation 11 of Lepage et al., and that for a finite t precedes it.

        Parameters
        ----------
        t
            The time over which events are counted. The default gives the long-run index.

        Returns
        -------
        numpy.ndarray
            ``1 + 2 (b t − 1 + exp(−b t)) / (alpha b² t)``, which tends to ``1 + 2 / (alpha b)``. At
            b = 0 it is ``1 + t / alpha``.

        Examples
        --------
        >>> CIRProcess(0.5, 2).index_of_dispersion([0, 1, math.inf]).round(4)
        array([1.    , 2.1353, 3.    ])
        """
        t = non_negative("t", t, infinite=True)
        # The memory is the integral in their equation 4, over the stationary variance.
        finite_t = np.where(np.isinf(t), 0.0, t)
        finite_memory = finite_t * exp_remainder(self.b * finite_t)
        long_run_memory = 1 / self.b if self.b else math.inf
        memory: Floats = np.where(np.isinf(t), long_run_memory, finite_memory)
        return 1 + 2 * memory / self.alpha

    def mgf(
        self,
        eta: ArrayLike,
        t: ArrayLike,
        start: ArrayLike | None = None,
        end: ArrayLike | None = None,
    ) -> Floats:
        """The moment generating function of τ, the rate integrated over a time t.

        Given ``start``, this is equation 27 of Lepage et al., with the sign of their Ξ corrected.
        Given both rates, it is their equation 28 divided by the transition density.

        Parameters
        ----------
        eta, t
            The function's argument, which is at most 0, and the time.
        start
            The rate at time 0. By default it has the stationary distribution.
        end
            The rate at time t, to condition on as well as ``start``. Where b t = 0 the rate cannot
            move, and different values of the two give the limit as b t → 0.

        Returns
        -------
        numpy.ndarray
            ``E[exp(eta τ)]``.

        Examples
        --------
        >>> process = CIRProcess.from_sigma2(b=1.3, sigma2=1.9)
        >>> print(process.mgf(-1.2, 0.7, start=0.8).round(8))
        0.51271157
        >>> process.mgf(-1.2, 0.7, start=0.8, end=[0, 3]).round(4)
        array([0.7161, 0.2388])
        """
        return np.exp(self.log_mgf(eta, t, start, end))

    def log_mgf(
        self,
        eta: ArrayLike,
        t: ArrayLike,
        start: ArrayLike | None = None,
        end: ArrayLike | None = None,
    ) -> Floats:
        """The log of ``mgf``, which stays accurate where that underflows or rounds to 1.

        Parameters
        ----------
        eta, t, start, end
            As for ``mgf``.

        Returns
        -------
        numpy.ndarray
            ``log E[exp(eta τ)]``.

        Examples
        --------
        >>> print(CIRProcess(0.5, 0).log_mgf(-1, 100, start=20))
        -2000.0
        """
        eta = as_floats("eta", eta)
        t = non_negative("t", t)
        valid = np.isfinite(eta) & (eta <= 0)
        if not valid.all():
            raise InputError(f"eta must be finite and at most 0, not {eta[~valid][0]:g}")
        start_rate = None if start is None else non_negative("start", start)
        end_rate = None if end is None else non_negative("end", end)
        common_shape(eta=eta, t=t, start=start_rate, end=end_rate)
        if start_rate is None:
            if end_rate is not None:
                raise InputError("end needs start as well")
            return formulas.log_mgf_stationary(self.alpha, self.b, eta, t)
        if end_rate is None:
            return formulas.log_mgf_start(self.alpha, self.b, eta, t, start_rate)
        return formulas.log_mgf_bridge(self.alpha, self.b, eta, t, start_rate, end_rate)

    def sample_stationary(self, size: int, *, rng: Seed = None) -> Floats:
        """Draw independent rates from the stationary gamma distribution.

        Parameters
        ----------
        size
            The number of rates.
        rng
            A seed, a ``random.Random`` or a NumPy generator.

        Returns
        -------
        numpy.ndarray
            The rates.

        Examples
        --------
        >>> print(CIRProcess(0.5, 2).sample_stationary(100_000, rng=1).var().round(1))
        2.0
        """
        return as_generator(rng).gamma(self.alpha, 1 / self.alpha, checked_count("size", size, 1))

    def sample_transition(self, t: ArrayLike, start: ArrayLike, *, rng: Seed = None) -> Floats:
        """Draw the rate a time t after each rate in ``start``, exactly, with no time step.

        Parameters
        ----------
        t, start
            The time that passes, and the rate at time 0.
        rng
            A seed, a ``random.Random`` or a NumPy generator.

        Returns
        -------
        numpy.ndarray
            The rates at time t.

        Examples
        --------
        >>> ends = CIRProcess(0.5, 2).sample_transition(0.5, np.full(100_000, 3), rng=1)
        >>> print(ends.mean().round(1))
        1.7
        """
        t, start = _time_and_start(t, start)
        end = formulas.draw_end_rates(self.alpha, self.b, t, start, as_generator(rng))
        return end[()]  # a scalar, if the arguments were scalars

    def sample_paths(
        self,
        times: ArrayLike,
        n_paths: int = 1,
        *,
        start: ArrayLike | None = None,
        rng: Seed = None,
    ) -> Floats:
        """Draw sample paths of the rate, exactly, at the given times.

        Parameters
        ----------
        times
            The times, in ascending order.
        n_paths
            The number of independent paths.
        start
            The rate at time 0, one for all paths or one for each. By default it is drawn from the
            stationary distribution.
        rng
            A seed, a ``random.Random`` or a NumPy generator.

        Returns
        -------
        numpy.ndarray
            The rates, as paths × times.

        Examples
        --------
        >>> paths = CIRProcess(0.5, 2).sample_paths([0, 0.1, 0.2], 2, start=3, rng=1)
        >>> paths.shape, paths[:, 0]
        ((2, 3), array([3., 3.]))
        """
        times = non_negative("times", times)
        n_paths = checked_count("n_paths", n_paths, 1)
        if times.ndim != 1 or (np.diff(times) < 0).any():
            raise InputError("times must be a list of numbers in ascending order")
        generator = as_generator(rng)
        if start is None:
            start = self.sample_stationary(n_paths, rng=generator)
        rates = non_negative("start", start)
        if rates.shape not in ((), (n_paths,)):
            raise InputError(f"start must be one rate, or one for each of the {n_paths} paths")

        rates = np.broadcast_to(rates, n_paths)
        paths = np.empty((n_paths, len(times)))
        for column, step in enumerate(np.diff(times, prepend=0.0)):
            rates = formulas.draw_end_rates(self.alpha, self.b, step, rates, generator)
            paths[:, column] = rates
        return paths


def _time_and_start(t: ArrayLike, start: ArrayLike) -> tuple[Floats, Floats]:
    t, start = non_negative("t", t), non_negative("start", start)
    common_shape(t=t, start=start)
    return t, start
