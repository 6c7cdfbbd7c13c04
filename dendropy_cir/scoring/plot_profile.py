"""The picture of the profile likelihood of b."""

import math
from typing import TYPE_CHECKING

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.profiles import CRITICAL_DROP
from dendropy_cir.models.rates.continuous import B
from dendropy_cir.output import canvas
from dendropy_cir.output.canvas import BLUE, GREY
from dendropy_cir.scoring.fit.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEEPEST = 3 * CRITICAL_DROP  # a first step can overshoot far, and would flatten the rest


def plot_profile(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the profile likelihood of b, with its 95% interval.

    Parameters
    ----------
    fit
        A fit of a +CIR model with b unknown, made with ``intervals=True``.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    canvas.check_drawable(fit, Fit, "fit")
    if "b" not in fit.intervals:
        raise InputError(
            f"this fit of {fit.name} has no interval for b: "
            "fit a +CIR model with b left to fit, and with intervals=True"
        )
    interval, best = fit.intervals["b"], fit.model.parameters["b"]
    values, heights = np.array(interval.profile).T
    drops = np.maximum(fit.log_likelihood - heights, 0)
    upper = interval.upper if math.isfinite(interval.upper) else values[-1]
    ends = min(values[0], interval.lower), max(values[-1], upper)
    grid, curve = _interpolated(values, drops, best, ends)

    if ax is None:
        ax = canvas.new_figure(5.8, 4.0, "constrained").add_subplot()
    canvas.checked_axes(ax)
    ax.plot(grid, -curve, color=BLUE, label="interpolated")
    ax.plot(values, -drops, "o", color=BLUE, markersize=4.5, label="computed")
    ax.axhline(-CRITICAL_DROP, color=GREY, linestyle="--", linewidth=0.8, label="1.92 below")

    seen = grid[curve <= _DEEPEST]
    _lay_out_b(ax, min(seen[0], interval.lower), max(seen[-1], upper))
    shaded = interval.lower, min(interval.upper, ax.get_xlim()[1])
    ax.axvspan(*shaded, color=BLUE, alpha=0.12, linewidth=0, label="95% interval")
    ax.set_ylim(-min(max(1.1 * curve.max(), 1.3 * CRITICAL_DROP), _DEEPEST), 0.2)
    ax.set_xlabel("b, per substitution per site")
    ax.set_ylabel("log-likelihood, from its maximum")
    span = f"{_rounded(interval.lower)} to {_rounded(interval.upper)}"
    ax.set_title(f"b = {_rounded(best)} (95%: {span})", loc="left", size=11, pad=24)
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4,
        columnspacing=1,
        handlelength=1.4,
        handletextpad=0.5,
        frameon=False,
        fontsize=8,
        borderaxespad=0.2,
        borderpad=0.2,
    )
    canvas.hide_spines(ax, "top", "right")
    return ax


def _rounded(value: float) -> str:
    if math.isinf(value):
        return "∞"
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _interpolated(
    values: Floats, drops: Floats, best: float, ends: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Values of b between the ends, and the drop in log-likelihood at each."""
    from scipy.interpolate import PchipInterpolator

    knots = np.log(values + B.offset)
    knots, distinct = np.unique(knots, return_index=True)
    values, drops = values[distinct], drops[distinct]
    if len(knots) < 2:
        return values, drops
    first, last = (math.log(end + B.offset) for end in ends)
    places = np.union1d(np.linspace(first, last, 400), knots)
    if B.lower < best < B.upper:
        # About a peak the drop is nearly a parabola, and so its signed root nearly a line.
        curve = PchipInterpolator(knots, np.sign(values - best) * np.sqrt(drops))(places) ** 2
    else:
        # At a bound the profile is not flat, which the root would hide.
        curve = PchipInterpolator(knots, drops)(places)
    return np.maximum(np.exp(places) - B.offset, 0), curve


def _lay_out_b(ax: "Axes", low: float, high: float) -> None:
    """Set the axis of b: linear, unless the range is so wide that the peak would be lost."""
    if high > 20 * max(low, 0.25):
        ax.set_xscale("symlog", linthresh=0.1, linscale=0.5)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_xlim(0.8 * low if low else -0.02, 1.2 * high)
    else:
        margin = 0.04 * (high - low)
        if margin == 0:
            margin = 0.01
        ax.set_xlim(low - margin, high + margin)
