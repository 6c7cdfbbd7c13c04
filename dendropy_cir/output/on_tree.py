"""Draw a tree's branches, and rates with them: on the tree in colour, or as a map beside it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.arrays import TreeArrays, node_depths
from dendropy_cir.output import canvas
from dendropy_cir.output.canvas import POINTS_PER_INCH
from dendropy_cir.output.colours import drawable, rate_colours
from dendropy_cir.output.rows import (
    FEW_LEAVES,
    GAP,
    TYPE_PER_ROW,
    arrange_rows,
    label_row,
    leaders,
    rows_height,
    tree_axes,
    type_size,
)
from dendropy_cir.output.tree_layout import rows_by_branch, rows_by_leaf

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection


def draw_branches(
    ax: "Axes", tree: TreeArrays, across: Floats, rows: Floats, **look: Any
) -> "Collection":
    """Draw each branch as an elbow from its parent, given where each node lies on the page."""
    from matplotlib.collections import LineCollection

    above = tree.parents[:-1]
    xs = np.column_stack([across[above], across[above], across[:-1]])
    ys = np.column_stack([rows[above], rows[:-1], rows[:-1]])
    return ax.add_collection(LineCollection(list(np.dstack([xs, ys])), **look), autolim=False)


def draw_coloured_tree(ax: "Axes", tree: TreeArrays, rates: Floats, size: float) -> "Collection":
    """Draw a tree with a rate for each branch, on axes with a row for each leaf."""
    depths, rows = node_depths(tree), rows_by_leaf(tree)
    reach = float(depths.max()) or 1.0
    ax.set_xlim(-0.015 * reach, 1.02 * reach)
    leaders(ax, rows[tree.leaves], depths[tree.leaves], 1.02 * reach)
    look = {"linewidths": max(0.36 * size, 0.3), "capstyle": "round", "joinstyle": "round"}
    look |= rate_colours(rates)
    return draw_branches(ax, tree, depths, rows, array=drawable(rates), **look)


def draw_map(
    ax: "Axes | None", tree: TreeArrays, rates: Floats, columns: Sequence[str], caption: str
) -> tuple["Axes", "Collection", Floats]:
    """Draw branches × columns of rates beside the tree; NaN is left blank.

    Returns the axes, the cells, and each branch's height on the page.
    """
    names = [canvas.one_line(label) for label in tree.labels]
    columns = [canvas.one_line(label) for label in columns]
    style = canvas.literal_style([*names, *columns])
    map_width = min(max(0.19 * len(columns), 1.2), 12)
    tree_width = 2.6 if len(names) <= FEW_LEAVES else 3.6
    rows, edges, order = _map_rows(tree)
    n_labels = math.ceil((edges[-1] - edges[0]) / 2)  # only leaves are named
    if ax is None:
        height = rows_height(n_labels, row=0.2 if len(names) <= FEW_LEAVES else 0.125)
        margin = GAP + canvas.widest(names, type_size(height, n_labels), style)
        bottom = 0.45 + canvas.widest(columns[:200], 8, style) / POINTS_PER_INCH
        ax = tree_axes(tree_width + map_width, height, margin, bottom)
    size = arrange_rows(canvas.checked_axes(ax), n_labels)
    ax.set_ylim(edges[-1], edges[0])

    # Columns are centred on 0, 1, 2 and so on, and the tree lies to their left.
    depths = node_depths(tree)
    span = len(columns) * tree_width / map_width
    across = -0.5 - span * (0.99 - 0.96 * depths / (depths.max() or 1))
    ax.set_xlim(-0.5 - span, len(columns) - 0.5)
    leaders(ax, rows[:-1], across[:-1], -0.5)
    width = max(0.13 * size, 0.2)
    draw_branches(ax, tree, across, rows, colors="black", linewidths=width, capstyle="projecting")
    inner = np.setdiff1d(np.arange(len(rates)), tree.leaves)
    ax.plot(across[inner], rows[inner], "o", color="black", markersize=0.25 * size)

    sides = np.arange(len(columns) + 1) - 0.5
    colours = rate_colours(rates[np.isfinite(rates)])
    cells = ax.pcolormesh(sides, edges, drawable(rates[order]), **colours)
    for row, name in zip(rows[tree.leaves], names, strict=True):
        label_row(ax, row, name, size, 0, style)
    share = map_width / (tree_width + map_width)
    _label_columns(ax, columns, share, style)
    ax.set_xlabel(caption, size=9)
    ax.xaxis.label.set_x(1 - share / 2)
    canvas.hide_spines(ax, "bottom")
    return ax, cells, rows


def _map_rows(tree: TreeArrays) -> tuple[Floats, Floats, Ints]:
    """Each node's height on the page, the edges of the rows, and their branches from the top.

    A leaf next to another leaf, as in a polytomy, gets a double row to make room for its name.
    """
    rows = rows_by_branch(tree)
    order = np.argsort(rows[:-1])
    leaf = np.pad(np.isin(order, tree.leaves), 1)
    beside_a_leaf = leaf[:-2] | leaf[2:]
    heights = np.where(leaf[1:-1] & beside_a_leaf, 2.0, 1.0)
    edges = np.append(0, np.cumsum(heights)) - 0.5
    return np.interp(rows, np.arange(len(edges)) - 0.5, edges), edges, order


def _label_columns(ax: "Axes", labels: Sequence[str], share: float, style: dict[str, Any]) -> None:
    """Name and divide the columns, or name as many as there is room for."""
    points = share * ax.bbox.width / ax.figure.dpi * POINTS_PER_INCH / len(labels)
    step = int(np.ceil(6 / points))
    ax.set_xticks(range(0, len(labels), step), labels[::step], rotation=90, **style)
    ax.tick_params(axis="x", length=2, labelsize=min(TYPE_PER_ROW * step * points, 8))
    if step == 1:  # or columns with one pattern would merge into a wide one
        ax.vlines(np.arange(1, len(labels)) - 0.5, *ax.get_ylim(), colors="white", linewidths=0.6)
