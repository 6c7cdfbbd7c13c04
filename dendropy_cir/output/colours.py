"""The colour scale of rates: blue below 1, grey at 1 and orange above, by the logarithm."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.output.canvas import inches_from_top_left

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

# Blue and orange stay apart in all the common kinds of colour blindness. The middle is grey,
# since the usual white would hide the branches at rate 1.
_COLOURS = ("#08306b", "#3f8fd0", "#c4c4c4", "#e67e14", "#7f1d04")
_FEWEST_DOUBLINGS = 2  # or a slight departure from 1 would look extreme
_MOST_DOUBLINGS = 4  # or rates near zero would wash out all the others
_BAR = (0.0, 0.28, 2.4, 0.11)  # in inches from the top left corner of the axes
BAR_HEADROOM = 0.55  # inches
# Which ends of the bar are pointed, by whether any rates lie below its range, and above it.
_POINTED_ENDS = {
    (False, False): "neither",
    (True, False): "min",
    (False, True): "max",
    (True, True): "both",
}


def rate_colours(rates: Floats, fewest_doublings: int = _FEWEST_DOUBLINGS) -> dict[str, Any]:
    """matplotlib's ``cmap`` and ``norm``: from 1/2ⁿ to 2ⁿ, just wide enough for these rates."""
    from matplotlib.colors import LinearSegmentedColormap, LogNorm

    reach = np.abs(np.log2(drawable(rates))).max()
    limit = 2.0 ** min(max(math.ceil(reach), fewest_doublings), _MOST_DOUBLINGS)
    colours = LinearSegmentedColormap.from_list("rate", _COLOURS, 255)
    return {"cmap": colours, "norm": LogNorm(1 / limit, limit)}


def drawable(rates: Floats) -> Floats:
    """Rates with 0 raised a little, since a logarithmic scale would leave it blank."""
    return np.maximum(rates, 1e-12)


def add_colour_bar(
    ax: "Axes", coloured: "ScalarMappable", label: str = "posterior mean rate"
) -> None:
    """Add a colour bar above ``ax``, of the same size however tall the tree is."""
    places = np.ma.masked_invalid(coloured.norm(np.ma.asarray(coloured.get_array())))
    has_lower, has_higher = bool(places.min() < 0), bool(places.max() > 1)
    bar = ax.figure.colorbar(
        coloured,
        cax=ax.inset_axes(_BAR, transform=inches_from_top_left(ax)),
        orientation="horizontal",
        extend=_POINTED_ENDS[has_lower, has_higher],
    )
    doublings = round(math.log2(coloured.get_clim()[1]))
    powers = range(-doublings, doublings + 1, 2 if doublings == _MOST_DOUBLINGS else 1)
    bar.set_ticks(
        [2.0**power for power in powers],
        labels=[f"1/{2**-power}" if power < 0 else str(2**power) for power in powers],
    )
    bar.minorticks_off()
    bar.ax.tick_params(labelsize=8, length=2, pad=2)
    bar.ax.spines["outline"].set_visible(False)
    bar.ax.text(1.08, 0.5, label, size=8, va="center", transform=bar.ax.transAxes)
