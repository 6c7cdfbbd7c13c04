"""The picture of sample paths: a rate that drifts, beside one that jumps."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dendropy_cir.common.arguments import as_generator, checked, checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats, Seed
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.rates.chain import RateChain, RateModel, trusted_chain
from dendropy_cir.models.rates.continuous import CIR
from dendropy_cir.output import canvas
from dendropy_cir.output.canvas import BLUE, GREY, ORANGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (BLUE, ORANGE, "black", "#56b4e9", "#e69f00", "#cc79a7", "#009e73")  # Okabe and Ito's
_MOST_CHANGES = 1000  # more along one path would be a solid block of ink


def plot_paths(
    cir: CIR | CIRProcess,
    covarion: RateModel | None = None,
    *,
    length: float | None = None,
    n_paths: int = 3,
    rng: Seed = None,
    ax: "NDArray[Any] | None" = None,
) -> NDArray[Any]:
    """Draw sample paths of a rate that drifts, beside those of a rate that jumps.

    Parameters
    ----------
    cir
        The drifting rate, with every value given. With lasting classes, the paths are those of a
        class with the factor 1.
    covarion
        Any rate model with a finite chain. The default is the on–off chain with the mean, variance
        and autocorrelation of ``cir``.
    length
        The length of the paths in substitutions per site; by default ``8 / b``.
    n_paths
        The number of paths under each model.
    rng
        A seed, a ``random.Random`` or a NumPy generator.
    ax
        A 2 × 2 array of axes to draw on. By default a new figure is made.

    Returns
    -------
    numpy.ndarray
        The 2 × 2 axes: the rate above its integral, and ``cir`` to the left of ``covarion``.
    """
    canvas.require_matplotlib()
    jump_rate = cir.distribution().nu if isinstance(cir, CIR) else 0.0
    process = cir.process if isinstance(cir, CIR) else cir
    if not isinstance(process, CIRProcess):
        raise InputError(
            f"expected a CIR or a CIRProcess, not {type(cir).__name__}; a fit's is fit.model.rates"
        )
    if not isinstance(covarion, RateModel | None):
        raise InputError(f"covarion must be a rate model such as Covarion(1, 2), not {covarion!r}")
    # Without jumps, but with the same variance and autocorrelation.
    equivalent = CIRProcess(process.alpha, process.b + jump_rate)
    chain = _matching_chain(equivalent) if covarion is None else covarion.chain()
    if length is None:
        length = 8 / equivalent.b if equivalent.b else 1.0
    length = checked("length", length)
    n_paths = checked_count("n_paths", n_paths, 1)
    fastest = max(equivalent.b, 0 if chain.generator is None else -chain.generator.min())
    if fastest * length > _MOST_CHANGES:
        raise InputError(
            f"rates change too often to draw over a length of {length:g}; "
            f"give a length of at most {_MOST_CHANGES / fastest:.3g}"
        )
    generator = as_generator(rng)
    axes = _panels(ax)

    times = np.linspace(0, length, 500 + int(10 * equivalent.b * length))
    for number, rates in enumerate(_paths(process, jump_rate, times, n_paths, generator)):
        look: dict[str, Any] = {"color": _COLOURS[number % len(_COLOURS)], "linewidth": 1}
        axes[0, 0].plot(times, rates, **look)
        axes[1, 0].plot(times, _integral(times, (rates[:-1] + rates[1:]) / 2), **look)
        jumps, levels = _jump_path(chain, length, generator)
        axes[1, 1].plot(jumps, _integral(jumps, levels[:-1]), **look)
        # Paths share their levels, so each is drawn thinner than the one beneath it.
        look["linewidth"] = 1 + 2.6 * (n_paths - 1 - number) / max(n_paths - 1, 1)
        axes[0, 1].plot(jumps, levels, drawstyle="steps-post", **look)

    chain_title = "Covarion, same variance and memory" if covarion is None else covarion.spelled(3)
    cir_title = CIR(process.alpha, process.b, nu=jump_rate).spelled(3)
    _annotate(axes, (cir_title, chain_title or "Constant rate"), length)
    return axes


def _paths(
    process: CIRProcess, jump_rate: float, times: Floats, n_paths: int, rng: np.random.Generator
) -> Floats:
    """Draw CIR paths with jumps at ``jump_rate``, as paths × times.

    After any jump within a step, the rate at its end has the stationary distribution.
    """
    if not jump_rate:
        return process.sample_paths(times, n_paths, rng=rng)
    rates = [process.sample_stationary(n_paths, rng=rng)]
    for step in np.diff(times):
        drifted = process.sample_transition(step, rates[-1], rng=rng)
        stays = rng.random(n_paths) < np.exp(-jump_rate * step)
        rates.append(np.where(stays, drifted, process.sample_stationary(n_paths, rng=rng)))
    return np.array(rates).T


def _matching_chain(process: CIRProcess) -> RateChain:
    """The on–off covarion chain with the variance and autocorrelation of a CIR process.

    Its variance is off / on, and its autocorrelation ``exp(-(on + off) t)``. The CIR process has
    1 / α and ``exp(-b t)`` (Lepage et al., section 3, where 1 / α is σ² / 2b).
    """
    on = process.alpha / (1 + process.alpha)
    weights = np.array([1 - on, on])
    return trusted_chain(np.array([0, 1 / on]), weights, process.b * (weights - np.eye(2)))


def _jump_path(chain: RateChain, length: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw one path of a chain: the times of its start, jumps and end, and the rate from each."""
    count = len(chain.rates)
    moves = np.zeros((count, count)) if chain.generator is None else np.maximum(chain.generator, 0)
    times = [0.0]
    states = [rng.choice(count, p=chain.weights)]
    while (leaving := moves[states[-1]].sum()) > 0:
        time = times[-1] + rng.exponential(1 / leaving)
        if time >= length:
            break
        times.append(time)
        states.append(rng.choice(count, p=moves[states[-1]] / leaving))
    return np.array([*times, length]), chain.rates[[*states, states[-1]]]


def _integral(times: Floats, mean_rates: Floats) -> Floats:
    """The integrated rate at each time, from the mean rate between each time and the next."""
    return np.concatenate([[0], np.cumsum(np.diff(times) * mean_rates)])


def _panels(given: "NDArray[Any] | None") -> NDArray[Any]:
    """The caller's 2 × 2 axes, checked, or else new ones."""
    if given is None:
        figure = canvas.new_figure(8, 5.2, "constrained")
        return np.asarray(figure.subplots(2, 2, sharex=True, sharey="row"))
    axes = np.asarray(given, dtype=object)
    if axes.shape != (2, 2):
        raise InputError("ax must be a 2 × 2 array of axes, as from pyplot.subplots(2, 2)")
    for panel in axes.flat:
        canvas.checked_axes(panel)
    return axes


def _annotate(axes: NDArray[Any], titles: tuple[str, str], length: float) -> None:
    """Add titles, axis labels and the dashed lines of a constant rate to the panels."""
    top: Axes
    bottom: Axes
    for (top, bottom), title in zip(axes.T, titles, strict=True):
        top.set_title(title if len(title) <= 40 else f"{title[:39]}…", loc="left", size=10)
        for panel, ends in ((top, [1, 1]), (bottom, [0, length])):
            (mean,) = panel.plot([0, length], ends, "--", color=GREY, linewidth=0.8, zorder=1)
            panel.set_xlim(0, length)
            canvas.hide_spines(panel, "top", "right")
        bottom.legend([mean], ["constant rate"], loc="upper left", frameon=False, fontsize=8)
        bottom.set_xlabel("branch length")
    axes[0, 0].set_ylabel("rate")
    axes[1, 0].set_ylabel("integrated rate")
