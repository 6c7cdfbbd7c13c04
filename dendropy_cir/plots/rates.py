"""Pictures of posterior rates on the tree."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dendropy_cir.analyses.inputs import Chars
from dendropy_cir.analyses.nodes.site_rates import SiteRates, site_list
from dendropy_cir.common.arguments import checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.alignments.symbols import spell_state_sets
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.encode import encode_alignment, encode_tree
from dendropy_cir.data.trees.labels import sequence_rows
from dendropy_cir.plots import canvas
from dendropy_cir.plots.canvas import FAINT, GREY, POINTS_PER_INCH
from dendropy_cir.plots.colours import add_colour_bar, drawable, rate_colours
from dendropy_cir.plots.rows import (
    GAP,
    TYPE_PER_ROW,
    arrange_rows,
    label_row,
    leaders,
    rows_height,
    set_title,
    tree_axes,
    type_size,
)
from dendropy_cir.plots.tree_layout import elbows, node_depths, rows_by_branch, rows_by_leaf

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TOP_SITES = 20


def plot_site(rates: SiteRates, site: int, chars: Chars, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the tree coloured by one site's rate, beside the leaves' states at that site.

    Each state has a column of its own, the commonest first, so that substitutions stand out.

    Parameters
    ----------
    rates
        The result of ``site_rates``.
    site
        The site's number, from 1.
    chars
        The alignment that gave the rates.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    canvas.require_matplotlib()
    from matplotlib.collections import LineCollection

    canvas.check_result(rates, SiteRates, "site_rates")
    column = rates._column(checked_count("site", site, 1))
    tree = encode_tree(rates._tree, for_fitting=True)
    states = _leaf_states(chars, site, tree.labels)
    kinds = sorted(set(states), key=lambda state: (state == "?", -states.count(state), state))
    names = [canvas.one_line(label) for label in tree.labels]
    style = canvas.literal_style(names)
    # In units of the type size, where each state's column starts, and then the names.
    starts = np.cumsum([0, *(0.2 + 1.0 * len(kind) for kind in kinds)])

    if ax is None:
        height = rows_height(len(names), row=0.19 if len(names) <= 40 else 0.135)
        size = type_size(height, len(names))
        margin = 2 * GAP + size * starts[-1] + canvas.widest(names, size, style)
        ax = tree_axes(4.6, height, margin, bottom=0.55)
    size = arrange_rows(canvas.checked_axes(ax), len(names))

    depths, rows = node_depths(tree), rows_by_leaf(tree)
    reach = float(depths.max()) or 1.0
    ax.set_xlim(-0.015 * reach, 1.02 * reach)
    leaders(ax, rows[tree.leaves], depths[tree.leaves], 1.02 * reach)
    along = rates.mean[:, column]
    colours, scale = rate_colours(along)
    branches = LineCollection(
        elbows(tree.parents, depths, rows),
        array=drawable(along),
        cmap=colours,
        norm=scale,
        linewidths=max(0.36 * size, 0.3),
        capstyle="round",
        joinstyle="round",
    )
    ax.add_collection(branches, autolim=False)
    middles = dict(zip(kinds, size * (starts[:-1] + starts[1:]) / 2, strict=True))
    for kind, middle in middles.items():
        _dot_rows(ax, [row for row, state in enumerate(states) if state != kind], size, middle)
    for row, (name, state) in enumerate(zip(names, states, strict=True)):
        look = {"color": GREY} if state == "?" else {"weight": "bold"}
        label_row(ax, row, state, size, middles[state], style | look | {"ha": "center"})
        label_row(ax, row, name, size, GAP + size * starts[-1], style)

    ax.set_xlabel("distance from the root, in substitutions per site", size=9)
    title = f"Site {site}: mean rate {rates.site_mean[column]:.3g}"
    if np.ptp(rates.lasting_factor) > 1e-9:
        title += f", lasting {rates.lasting_factor[column]:.2g}"
    set_title(ax, title + (f", gain {rates.gain[column]:.2f}" if rates.gain.any() else ""))
    add_colour_bar(ax, branches)
    return ax


def plot_rate_map(
    rates: SiteRates,
    sites: Iterable[int] | None = None,
    *,
    relative: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a heat map of rates beside the tree: a column for each site, a row for each branch.

    Parameters
    ----------
    rates
        The result of ``site_rates``.
    sites
        Site numbers from 1, in the order to draw them. The default is the 20 of most gain.
    relative
        Whether to colour each site relative to its own mean rate, or else all on one scale.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    canvas.require_matplotlib()
    from matplotlib.collections import LineCollection

    canvas.check_result(rates, SiteRates, "site_rates")
    shown = _checked_sites(rates.ranking[:TOP_SITES] if sites is None else sites)
    columns = [rates._column(site) for site in shown]
    along = rates.mean[:, columns]
    if relative:
        along = drawable(along) / drawable(rates.site_mean[columns])
    tree = encode_tree(rates._tree, for_fitting=True)
    names, n_rows = [canvas.one_line(name) for name in tree.labels], len(along)
    style = canvas.literal_style(names)

    map_width = min(max(0.19 * len(shown), 1.2), 12)
    tree_width = 2.6 if len(names) <= 40 else 3.6
    rows, edges, order = _map_rows(tree)
    n_labels = math.ceil((edges[-1] - edges[0]) / 2)  # only leaves are named
    if ax is None:
        height = rows_height(n_labels, row=0.2 if len(names) <= 40 else 0.125)
        margin = GAP + canvas.widest(names, type_size(height, n_labels), style)
        ax = tree_axes(
            tree_width + map_width, height, margin, bottom=0.45 + 0.08 * len(str(max(shown)))
        )
    size = arrange_rows(canvas.checked_axes(ax), n_labels)
    ax.set_ylim(edges[-1], edges[0])

    # Columns are centred on 0, 1, 2 and so on, and the tree lies to their left.
    depths = node_depths(tree)
    span = len(shown) * tree_width / map_width
    across = -0.5 - span * (0.99 - 0.96 * depths / (depths.max() or 1))
    ax.set_xlim(-0.5 - span, len(shown) - 0.5)
    leaders(ax, rows[:-1], across[:-1], -0.5)
    branches = LineCollection(
        elbows(tree.parents, across, rows),
        colors="black",
        linewidths=max(0.13 * size, 0.2),
        capstyle="projecting",
    )
    ax.add_collection(branches, autolim=False)
    inner = np.setdiff1d(np.arange(n_rows), tree.leaves)
    ax.plot(across[inner], rows[inner], "o", color="black", markersize=0.25 * size)
    colours, scale = rate_colours(along)
    cells = ax.pcolormesh(
        np.arange(len(shown) + 1) - 0.5,
        edges,
        drawable(along[order]),
        cmap=colours,
        norm=scale,
    )
    for row, name in zip(rows[tree.leaves], names, strict=True):
        label_row(ax, row, name, size, 0, style)

    _label_columns(ax, shown, map_width / (tree_width + map_width))
    ranked = rates.gain.any() and shown == rates.ranking[: len(shown)].tolist()
    ax.set_xlabel("site, by falling gain" if ranked else "site", size=9)
    ax.xaxis.label.set_x(1 - map_width / (tree_width + map_width) / 2)
    canvas.hide_spines(ax, "bottom")
    set_title(ax, "Rates by branch and site")
    add_colour_bar(ax, cells, "rate over the site's mean" if relative else "posterior mean rate")
    return ax


def _map_rows(tree: TreeArrays) -> tuple[Floats, Floats, Ints]:
    """Each node's height on the page, the edges of the rows, and their branches from the top.

    A leaf next to another leaf, as in a polytomy, gets a double row to make room for its name.
    """
    rows = rows_by_branch(tree)
    order = np.argsort(rows[:-1])
    leaf = np.pad(np.isin(order, tree.leaves), 1)
    edges = np.append(0, np.cumsum(1.0 + (leaf[1:-1] & (leaf[:-2] | leaf[2:])))) - 0.5
    return np.interp(rows, np.arange(len(edges)) - 0.5, edges), edges, order


def _checked_sites(sites: Iterable[int]) -> list[int]:
    if not (shown := [checked_count("each site", site, 1) for site in site_list(sites)]):
        raise InputError("the list of sites to draw is empty")
    return shown


def _leaf_states(chars: Chars, site: int, leaves: Sequence[str]) -> list[str]:
    alignment = encode_alignment(chars)
    (columns,) = np.nonzero(alignment.site_numbers == site)
    if not len(columns):
        raise InputError(f"the alignment has no site {site}; pass the one that gave the rates")
    spellings = spell_state_sets(alignment.state_sets, alignment.data_type)
    codes = alignment.codes[sequence_rows(leaves, alignment.labels), columns[0]]
    return [spellings[code] for code in codes]


def _dot_rows(ax: "Axes", rows: list[int], size: float, indent: float) -> None:
    """Draw dots in the empty places of a column of states, to lead the eye along each row."""
    from matplotlib.transforms import ScaledTranslation

    shift = ScaledTranslation((GAP + indent) / POINTS_PER_INCH, 0, ax.figure.dpi_scale_trans)
    place = ax.get_yaxis_transform() + shift
    ax.plot([1] * len(rows), rows, ".", color=FAINT, ms=size / 5, transform=place, clip_on=False)


def _label_columns(ax: "Axes", sites: list[int], share: float) -> None:
    """Number and divide the columns, or number as many as there is room for."""
    points = share * ax.bbox.width / ax.figure.dpi * POINTS_PER_INCH / len(sites)
    step = int(np.ceil(6 / points))
    ax.set_xticks(range(0, len(sites), step), [str(site) for site in sites[::step]], rotation=90)
    ax.tick_params(axis="x", length=2, labelsize=min(TYPE_PER_ROW * step * points, 8))
    if step == 1:  # or sites with one pattern would merge into one wide column
        ax.vlines(np.arange(1, len(sites)) - 0.5, *ax.get_ylim(), colors="white", linewidths=0.6)
