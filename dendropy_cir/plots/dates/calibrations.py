"""Each calibration beside its node's effective prior and its posterior."""

import math
from typing import TYPE_CHECKING

import numpy as np

from dendropy_cir.analyses.date.result import Dates
from dendropy_cir.clock.quantiles import quantiles_of
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats
from dendropy_cir.formats.calibrations import parse_age_density
from dendropy_cir.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLUMNS, _BINS = 5, 30
_SHOWN = np.array([0.005, 0.995])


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
    if not (columns := [at for at, text in enumerate(dates.calibrations) if text][::-1]):
        raise InputError("these dates have no calibrations to draw")
    across = min(len(columns), _MOST_COLUMNS)
    down = math.ceil(len(columns) / across)
    figure = canvas.new_figure(max(2.5 * across, 4.5), 1.9 * down + 0.6, "constrained")
    prior, posterior = (dates.prior_ages, dates.ages) if dates._has_data else (dates.ages, None)
    conflicts, clades, names, found = dates._conflicts, dates._clades, dates.names, []
    style = canvas.literal_style([*names, *clades])
    for place, column in enumerate(columns, 1):
        found.append(ax := figure.add_subplot(down, across, place))
        draws = [None if table is None else table[:, column] for table in (prior, posterior)]
        _draw_node(ax, str(dates.calibrations[column]), *draws)
        opposed = names[column] in conflicts.beyond_bounds + conflicts.opposed
        reshaped = names[column] in conflicts.reshaped
        remark = ": the data conflict" if opposed else ": reshaped" if reshaped else ""
        title = f"{canvas.one_line(names[column])}{remark}\n{canvas.one_line(clades[column])}"
        ax.set_title(title, size=7, color=canvas.ORANGE if remark else "black", wrap=True, **style)
    handles = found[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, fontsize=8, frameon=False)
    figure.supxlabel("age", size=9)
    return found


def _draw_node(ax: "Axes", text: str, prior: Floats | None, posterior: Floats | None) -> None:
    """Draw the calibration ``text`` over histograms of the node's prior and posterior ages."""
    density = parse_age_density(text)
    # A lone minimum's tail is so long that the draws must set that end.
    most = _SHOWN - [0, 0.1 * (text[0] == "L")]
    ends = [*quantiles_of(density, np.array([0.005, 0.5]) if text[0] == "L" else _SHOWN)]
    for draws, shown, label, colour in (
        (prior, most, "effective prior", canvas.GREY),
        (posterior, _SHOWN, "posterior", canvas.BLUE),
    ):
        if draws is not None:
            low, high = np.quantile(draws, shown)
            counts, edges = np.histogram(draws, _BINS, (low, high))
            heights = counts / len(draws) / np.diff(edges)
            ax.stairs(heights, edges, fill=True, alpha=0.45, color=colour, label=label)
            ends += [low, high]
    margin = 0.05 * (max(ends) - min(ends))
    ages = np.linspace(max(min(ends) - margin, margin / 100), max(ends) + margin, 400)
    ax.plot(ages, np.exp(density.log_density(ages)), color="black", lw=1, label="calibration")
    ax.set(xlim=(ages[-1], ages[0]), yticks=[])
    ax.tick_params(labelsize=7)
    canvas.hide_spines(ax, "left", "right", "top")
