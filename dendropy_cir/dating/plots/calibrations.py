"""Each calibration beside its node's effective prior and its posterior."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats
from dendropy_cir.data.trees.copies import label_of
from dendropy_cir.dating.clock.quantiles import quantiles_of
from dendropy_cir.dating.result import Dates
from dendropy_cir.formats.calibrations import parse_age_density
from dendropy_cir.output import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 30
_FONT_SIZE = 7  # points
_PANEL_WIDTH, _LEAST_WIDTH, _PAGE_WIDTH = 2.5, 5.5, 12.5  # inches
_SHORT_NAMES = 30  # letters of two taxa, that fit on one line
_MOST_RATIO = 3.0  # of the highest peak in a panel to the lowest
_COLOURS = {"effective prior": canvas.GREY, "posterior": canvas.BLUE}
_FILL_OPACITY = "73"  # 45%, as the last two digits of a hexadecimal colour
_SHOWN = np.array([0.005, 0.995])  # the quantiles between which a distribution is drawn


def plot_calibrations(dates: Dates) -> "list[Axes]":
    """Draw each calibration's density with its node's effective prior and posterior.

    Parameters
    ----------
    dates
        The result of ``date``. One without data has no posterior to draw.

    Returns
    -------
    list of matplotlib.axes.Axes
        One for each calibrated node, from the root down, in a new figure. The title of a node
        whose distributions conflict says so.
    """
    canvas.check_drawable(dates, Dates, "date")
    columns = [column for column, text in enumerate(dates.calibrations) if text][::-1]
    if not columns:
        raise InputError("these dates have no calibrations to draw")
    prior, posterior = (dates.prior_ages, dates.ages) if dates._has_data else (dates.ages, None)
    remarks = _remarks(dates)
    titles = [_title(dates, column, remarks) for column in columns]
    style = canvas.literal_style(line for title in titles for line in title)
    widest = canvas.widest([line for title in titles for line in title], _FONT_SIZE, style)
    width = max(_PANEL_WIDTH, 0.2 + widest / canvas.POINTS_PER_INCH)
    across = min(len(columns), max(int(_PAGE_WIDTH / width), 1))
    down = math.ceil(len(columns) / across)
    figure = canvas.new_figure(max(width * across, _LEAST_WIDTH), 2.0 * down + 0.6, "constrained")
    panels = []
    is_lowered = False
    for place, (column, title) in enumerate(zip(columns, titles, strict=True), 1):
        ax = figure.add_subplot(down, across, place)
        panels.append(ax)
        draws = [None if table is None else table[:, column] for table in (prior, posterior)]
        is_lowered |= _draw_node(ax, str(dates.calibrations[column]), *draws)
        colour = canvas.ORANGE if dates.names[column] in remarks else "black"
        ax.set_title("\n".join(title), size=_FONT_SIZE, color=colour, **style)
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, fontsize=8, frameon=False)
    caption = (
        f"age (a density that would dwarf another is lowered to {_MOST_RATIO:g} times its height)"
    )
    figure.supxlabel(caption if is_lowered else "age", size=8)
    return panels


def _remarks(dates: Dates) -> dict[str, str]:
    """A few words for each node that has a conflict, by its name."""
    conflicts = dates._conflicts
    remarks = dict.fromkeys(conflicts.reshaped, "prior far from calibration")
    return remarks | dict.fromkeys(conflicts.beyond_bounds + conflicts.opposed, "the data conflict")


def _title(dates: Dates, column: int, remarks: dict[str, str]) -> list[str]:
    """The lines of a panel's title: the node with any remark, and two taxa that it joins."""
    name = dates.names[column]
    leaves = dates.nodes[column].leaf_nodes()
    first, last = (canvas.one_line(label_of(leaf)) for leaf in (leaves[0], leaves[-1]))
    heading = canvas.one_line(name) + (f": {remarks[name]}" if name in remarks else "")
    if len(first + last) <= _SHORT_NAMES:
        return [heading, f"{first} and {last}"]
    return [heading, first, f"and {last}"]


def _draw_node(ax: "Axes", text: str, prior: Floats | None, posterior: Floats | None) -> bool:
    """Draw the calibration ``text`` over histograms of the node's prior and posterior ages.

    Returns whether any of them was lowered, to leave the flattest in sight.
    """
    density = parse_age_density(text)
    # A lone minimum's tail is so long that less of it is shown, and of the prior that it gives.
    is_minimum = text[0] == "L"
    ends = [*quantiles_of(density, np.array([0.005, 0.5]) if is_minimum else _SHOWN)]
    if prior is not None:
        ends += [*np.quantile(prior, [0.005, 0.9] if is_minimum else _SHOWN)]
    if posterior is not None:
        ends += [*np.quantile(posterior, _SHOWN)]
    margin = 0.05 * (max(ends) - min(ends))
    ages = np.linspace(max(min(ends) - margin, margin / 100), max(ends) + margin, 400)
    histograms = {}
    for draws, label in ((prior, "effective prior"), (posterior, "posterior")):
        if draws is not None:
            low, high = np.quantile(draws, _SHOWN)
            counts, edges = np.histogram(draws, _BINS, (low, min(high, ages[-1])))
            histograms[label] = counts / len(draws) / np.diff(edges), edges
    curve = np.exp(density.log_density(ages))
    peaks = [curve.max(), *(heights.max() for heights, _ in histograms.values())]
    ceiling = _MOST_RATIO * min(filter(None, peaks))

    def lowered(heights: Floats) -> Floats:
        return heights * float(ceiling / max(heights.max(), ceiling))

    for label, (heights, edges) in histograms.items():
        # The outline shows a posterior that is narrower than a line.
        look: dict[str, Any] = {
            "facecolor": _COLOURS[label] + _FILL_OPACITY,
            "edgecolor": _COLOURS[label],
            "linewidth": 0.5,
        }
        ax.stairs(lowered(heights), edges, fill=True, label=label, **look)
    ax.plot(ages, lowered(curve), color="black", lw=1, label="calibration")
    ax.set(xlim=(ages[-1], ages[0]), yticks=[])
    ax.locator_params(axis="x", nbins=4)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.tick_params(labelsize=_FONT_SIZE)
    canvas.hide_spines(ax, "left", "right", "top")
    return bool(max(peaks) > ceiling)
