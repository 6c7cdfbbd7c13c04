"""A dated tree, with its intervals, its calibrations and its rates."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.dating.clock.quantiles import quantiles_of
from dendropy_cir.dating.result import Dates
from dendropy_cir.formats.calibrations import parse_age_density
from dendropy_cir.output import canvas, rows
from dendropy_cir.output.colours import add_colour_bar, drawable, rate_colours
from dendropy_cir.output.on_tree import draw_branches
from dendropy_cir.output.tree_layout import rows_by_leaf

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INTERVAL = "#009e73"
_CLOCKS = {"cir": "a CIR", "independent": "an independent"}
_LEGEND_DROP = 0.5  # inches below the axes
_FURTHEST = 2.0  # the axis ends at this many root ages, whatever reaches beyond


def plot_chronogram(dates: Dates, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a dated tree, with 95% bars, calibrations, and branches coloured by rate.

    The calibrated nodes are named in the margin, in orange if the data conflict with them.

    Parameters
    ----------
    dates
        The result of ``date``. Nodes are drawn at their median ages.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    canvas.check_drawable(dates, Dates, "date")
    tree = encode_tree(dates.tree, for_fitting=True)
    calibrated = np.flatnonzero([bool(text) for text in dates.calibrations])
    node_names = [canvas.one_line(dates.names[column]) for column in calibrated]
    names, size, style, ax = rows.leaf_axes(
        tree.labels, ax, width=6.5, on_the_left=node_names, bottom=_LEGEND_DROP + 0.3
    )
    places = rows_by_leaf(tree)
    inner = np.unique(tree.parents[:-1])
    ages = np.zeros(len(places))
    ages[inner] = np.median(dates.ages, axis=0)
    bounds = [
        (row, _bounds(text))
        for row, text in zip(places[inner], dates.calibrations, strict=True)
        if text
    ]
    ends = [*dates.intervals[:, 1], *(end for _, pair in bounds for end in pair)]
    ax.set_xlim(1.03 * min(max(filter(math.isfinite, ends)), _FURTHEST * ages[-1]), 0)

    look: dict[str, Any] = {"color": _INTERVAL, "alpha": 0.35, "linewidth": max(0.7 * size, 0.6)}
    ax.hlines(places[inner], *dates.intervals.T, label="central 95% interval", zorder=1, **look)
    rates = np.median(dates.branch_rates, axis=0)
    relative = rates / (rates @ tree.lengths[:-1] / tree.lengths.sum())
    look = {"linewidths": max(0.25 * size, 0.3), "capstyle": "round"}
    look |= rate_colours(relative, fewest_doublings=1)
    branches = draw_branches(ax, tree, ages, places, array=drawable(relative), **look)
    labels = ["minimum age", "maximum age"]
    if not all(parse_age_density(text).is_bounds for text in dates.calibrations if text):
        labels = ["minimum age, or a density's 2.5%", "maximum age, or a density's 97.5%"]
    for side, (marker, label) in enumerate(zip("<>", labels, strict=True)):
        marks = [(pair[side], row) for row, pair in bounds if 0 < pair[side] < math.inf]
        if marks:
            ax.plot(*np.transpose(marks), marker, color="black", markersize=4.5, label=label)
    for row, name in enumerate(names):
        rows.label_row(ax, row, name, size, 0, style)
    ax.set_xlabel("age" if bounds else "age, as a share of the root's", size=9)
    if node_names:
        opposed = dates._conflicts.beyond_bounds + dates._conflicts.opposed
        colours = [
            canvas.ORANGE if dates.names[column] in opposed else canvas.GREY
            for column in calibrated
        ]
        points = np.column_stack([ages, places])[inner[calibrated]]
        rows.label_nodes(ax, points, node_names, colours, size=size, **style)
    ax.grid(axis="x", color="#eeeeee", linewidth=0.6)  # a tall tree's top is far from its axis
    ax.set_axisbelow(True)
    _add_legend(ax)
    title = f"Ages under {_CLOCKS.get(dates.clock, f'a {dates.clock}')} clock"
    if not dates._has_data:
        title += ", without data"
    if not dates.converged:
        title += ", NOT converged"
    rows.set_title(ax, title)
    add_colour_bar(ax, branches, "rate, over the tree's mean")
    return ax


def _add_legend(ax: "Axes") -> None:
    """Put the legend in one row under the axis, where nothing else is written."""
    from matplotlib.transforms import ScaledTranslation

    drop = ScaledTranslation(0, -_LEGEND_DROP, ax.figure.dpi_scale_trans)
    place: dict[str, Any] = {"bbox_to_anchor": (0, 0), "bbox_transform": ax.transAxes + drop}
    spacing: dict[str, Any] = {"columnspacing": 1, "handletextpad": 0.4, "borderaxespad": 0}
    ax.legend(loc="upper left", ncols=3, fontsize=8, frameon=False, **place, **spacing)


def _bounds(calibration: str) -> Floats:
    """A calibration's minimum and maximum age; for a named distribution, its central 95%."""
    density = parse_age_density(calibration)
    if density.is_bounds:
        return np.array([density.lower, density.upper])
    return quantiles_of(density, np.array([0.025, 0.975]))
