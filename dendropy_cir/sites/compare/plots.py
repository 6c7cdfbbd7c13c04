"""The picture of a comparison of models."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dendropy_cir.output import canvas
from dendropy_cir.output.canvas import FAINT, GREY, ORANGE, POINTS_PER_INCH
from dendropy_cir.output.rows import GAP, label_row
from dendropy_cir.sites.compare.result import Comparison
from dendropy_cir.sites.compare.verdict import contrast_of, evidence_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TYPE = 9  # the size of the type, in points
_COLUMN = 56  # the width of a column of numbers, in points


def plot_comparison(comparison: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """Draw how far each model is behind the best, and mark the test of heterotachy.

    The axis is linear up to one unit of log-likelihood, and logarithmic beyond.

    Parameters
    ----------
    comparison
        The result of ``compare``.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    canvas.check_drawable(comparison, Comparison, "compare")
    fits = comparison._outcome().fits
    test = comparison.heterotachy
    names = [canvas.one_line(fit.name) for fit in fits]
    style: dict[str, Any] = canvas.literal_style(names) | {"size": _TYPE}
    log_likelihoods = [fit.log_likelihood for fit in fits]
    behind = max(log_likelihoods) - np.array(log_likelihoods)
    least_aic, least_bic = min(fit.aic for fit in fits), min(fit.bic for fit in fits)
    columns = {
        "ΔlnL": behind.tolist(),
        "ΔAIC": [fit.aic - least_aic for fit in fits],
        "ΔBIC": [fit.bic - least_bic for fit in fits],
    }

    if ax is None:
        ax = canvas.new_axes(
            3.8,
            0.36 * max(len(fits), 2),
            left=0.3 + canvas.widest(names, _TYPE, style) / POINTS_PER_INCH,
            right=0.2 + len(columns) * _COLUMN / POINTS_PER_INCH,
            bottom=0.6,
            top=1.0 if test else 0.4,
        )
    canvas.checked_axes(ax)
    rows = np.arange(len(fits))
    ax.hlines(rows, 0, behind, colors=FAINT, linewidths=2)
    ax.plot(behind, rows, "o", color="black", markersize=5, zorder=3)
    ax.set_xscale("symlog", linthresh=1, linscale=0.5)
    ax.set_xlim(-0.2, max(1.6 * behind.max(), 2))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel("log-likelihood behind the best model (log scale above 1)", size=_TYPE)
    ax.set_ylim(len(fits) - 0.5, -0.5)
    ax.set_yticks(rows, names, **style)
    ax.tick_params(axis="x", labelsize=8)
    ax.tick_params(axis="y", length=0)
    canvas.hide_spines(ax, "top", "right", "left")
    _add_columns(ax, columns)
    if test:
        fit_names = [fit.name for fit in fits]
        null = fit_names.index(test.null)
        alternative = fit_names.index(test.alternative)
        _mark_test(ax, comparison, (behind[null], null), (behind[alternative], alternative))
    return ax


def _add_columns(ax: "Axes", columns: dict[str, list[float]]) -> None:
    """Write columns of numbers to the right of the axes, under their headers."""
    style = {"ha": "right", "annotation_clip": False, "color": "black"}
    for place, (header, values) in enumerate(columns.items(), 1):
        indent = place * _COLUMN - GAP
        label_row(ax, -0.5, header, _TYPE, indent, style | {"va": "bottom", "color": GREY})
        for row, value in enumerate(values):
            label_row(ax, row, f"{value:,.2f}", _TYPE, indent, style)


def _mark_test(
    ax: "Axes", comparison: Comparison, null: tuple[float, int], alternative: tuple[float, int]
) -> None:
    """Join the two tested models: along the null's row, and then across to the other's.

    Each is given as its point in the plot: how far it is behind the best, and its row.
    """
    _, null_row = null
    alternative_behind, _ = alternative
    corner = (alternative_behind, null_row)
    test = comparison.heterotachy
    assert test
    label = f"the test, {evidence_of(comparison._outcome())}\n{contrast_of(test)}".strip()
    look: dict[str, Any] = {"color": ORANGE, "solid_capstyle": "butt"}
    (gap,) = ax.plot(*zip(corner, null, strict=True), linewidth=10, label=label, **look)
    ax.plot(*zip(corner, alternative, strict=True), linewidth=1.2, **look)
    ax.legend(
        handles=[gap],
        loc="lower left",
        bbox_to_anchor=(0, 0.22),  # clear of the columns' headers
        bbox_transform=canvas.inches_from_top_left(ax),
        frameon=False,
        fontsize=_TYPE,
        borderaxespad=0,
        borderpad=0,
    )
    caution = "" if test.converged else " (a fit did not converge)"
    ax.set_title(comparison._verdict().headline + caution, loc="left", size=11, y=1, pad=48)
