"""The picture of one clade against the rest."""

from typing import TYPE_CHECKING

import numpy as np

from dendropy_cir.analyses.nodes.site_rates import SiteRates
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.plots import canvas
from dendropy_cir.plots.canvas import BLUE, FAINT, GREY, ORANGE
from dendropy_cir.plots.colours import drawable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS, _LABELS_ACROSS = 12, 30


def plot_clade(rates: SiteRates, fdr: float = 0.05, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each site's rate in a clade over its rate elsewhere, along the alignment.

    Parameters
    ----------
    rates
        The result of ``site_rates`` with a ``clade``.
    fdr
        The sites of ``rates.clade_sites(fdr)`` are coloured, and the most certain are numbered.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    canvas.check_drawable(rates, SiteRates, "site_rates")
    listed = np.searchsorted(rates.sites, rates.clade_sites(fdr))
    assert rates.clade_ratio is not None and rates.clade_probability is not None
    if ax is None:
        ax = canvas.new_axes(8, 3, left=0.8, right=0.3, bottom=0.55, top=0.8)
    canvas.checked_axes(ax)
    ratios, faster = drawable(rates.clade_ratio), rates.clade_probability[listed] > 0.5
    ax.axhline(1, color=GREY, linewidth=0.6)
    ax.plot(rates.sites, ratios, ".", color=FAINT, markersize=3, rasterized=len(ratios) > 5000)
    for kind, own, colour, marker in (
        ("faster", listed[faster], ORANGE, "^"),
        ("slower", listed[~faster], BLUE, "v"),
    ):
        label = f"{kind} in the clade: {len(own)}"
        ax.plot(rates.sites[own], ratios[own], marker, color=colour, markersize=4.5, label=label)
    _number_sites(ax, rates.sites[listed], ratios[listed], np.ptp(rates.sites) / _LABELS_ACROSS)
    ax.set_yscale("log", base=2)
    reach = 1.4 * max(ratios.max(), 1 / ratios.min(), 2)
    ax.set_ylim(1 / reach, reach)
    ax.yaxis.set_major_formatter(
        lambda value, _: f"{value:g}" if value >= 1 else f"1/{1 / value:g}"
    )
    ax.set_xlabel("site", size=9)
    ax.set_ylabel("rate in the clade / rate elsewhere", size=9)
    ax.tick_params(labelsize=8)
    canvas.hide_spines(ax, "top", "right")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=9)
    title = f"{len(rates.clade)} taxa against the rest, at a false discovery rate of {100 * fdr:g}%"
    ax.set_title(title, loc="left", size=11, y=1, pad=30)
    return ax


def _number_sites(ax: "Axes", sites: Ints, ratios: Floats, gap: float) -> None:
    """Label the first sites, leaving out any that would crowd an earlier label."""
    placed: list[tuple[int, bool]] = []
    for site, ratio in zip(sites.tolist(), ratios.tolist(), strict=True):
        up = ratio > 1
        if len(placed) < _MOST_LABELS and all(abs(site - s) > gap or u != up for s, u in placed):
            placed.append((site, up))
            shift = (0, 5 if up else -11)
            ax.annotate(
                str(site), (site, ratio), shift, textcoords="offset points", ha="center", size=7
            )
