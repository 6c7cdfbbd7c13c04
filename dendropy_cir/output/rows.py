"""Axes for a tree whose rows run down the page, with labels that fit them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.output import canvas
from dendropy_cir.output.canvas import FAINT, POINTS_PER_INCH
from dendropy_cir.output.colours import BAR_HEADROOM

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_TYPE, _SMALLEST_TYPE = 9.0, 2.5  # points
_TITLE_TYPE = 11.0
TYPE_PER_ROW = 0.78
_MOST_INCHES = 150  # PDF readers stop at 200
FEW_LEAVES = 40  # a tree with more is drawn with tighter rows
GAP = 5  # points between the axes and a label


def leaf_axes(
    labels: Sequence[str],
    ax: "Axes | None",
    width: float,
    state_columns: float = 0,
    *,
    on_the_left: Sequence[str] = (),
    bottom: float = 0.55,
) -> tuple[list[str], float, dict[str, Any], "Axes"]:
    """Set up a row for each leaf; return the names, their size and style, and the axes.

    ``state_columns`` is the room to keep before the names, in units of the type size. New axes
    also have room for the texts ``on_the_left``, and so many inches at the ``bottom``.
    """
    names = [canvas.one_line(label) for label in labels]
    style = canvas.literal_style([*names, *on_the_left])
    if ax is None:
        roomy, tight = (0.19, 0.135) if state_columns else (0.22, 0.16)  # inches a row
        height = rows_height(len(names), row=roomy if len(names) <= FEW_LEAVES else tight)
        size = type_size(height, len(names))
        indent = GAP + size * state_columns if state_columns else 0
        right = GAP + indent + canvas.widest(names, size, style)
        left = canvas.widest(on_the_left, size, style) if on_the_left else 0
        ax = tree_axes(width, height, right, bottom, left)
    return names, arrange_rows(canvas.checked_axes(ax), len(names)), style, ax


def rows_height(n_rows: int, row: float) -> float:
    """The height in inches of axes with this many rows, each ideally ``row`` inches high."""
    return min(max(n_rows * row, 1.2), _MOST_INCHES)


def type_size(height: float, n_rows: int) -> float:
    """The font size in points that fits this many rows into ``height`` inches."""
    return min(TYPE_PER_ROW * height * POINTS_PER_INCH / n_rows, _LARGEST_TYPE)


def tree_axes(
    width: float, height: float, right_points: float, bottom: float, left_points: float = 0
) -> "Axes":
    """New axes for a tree, with room for labels at its sides and a colour bar above."""
    left, right = 0.25 + left_points / POINTS_PER_INCH, 0.2 + right_points / POINTS_PER_INCH
    return canvas.new_axes(
        width, height, left=left, right=right, bottom=bottom, top=BAR_HEADROOM + 0.3
    )


def arrange_rows(ax: "Axes", n_rows: int) -> float:
    """Make room for rows that run down the axes, and return the size of type that fits them."""
    ax.set_ylim(n_rows - 0.5, -0.5)
    ax.set_yticks([])
    ax.grid(False)
    ax.tick_params(labelsize=8)
    canvas.hide_spines(ax, "left", "right", "top")
    return type_size(ax.bbox.height / ax.figure.dpi, n_rows)


def leaders(ax: "Axes", rows: Floats, starts: Floats, end: float) -> None:
    """Draw dotted lines that lead the eye along each row, from its start to ``end``."""
    ax.hlines(rows, starts, end, colors=FAINT, linewidths=0.6, linestyles="dotted", zorder=1)


def label_row(
    ax: "Axes", row: float, text: str, size: float, indent: float, style: dict[str, Any]
) -> None:
    """Write text on a row, ``indent`` points right of the axes, unless it is too small to read."""
    if size >= _SMALLEST_TYPE:
        look: dict[str, Any] = {"size": size, "va": "center_baseline", **style}
        units = ("axes fraction", "data")
        ax.annotate(text, (1, row), (GAP + indent, 0), units, "offset points", **look)


def label_nodes(
    ax: "Axes", points: Floats, labels: Sequence[str], colours: Sequence[str], **style: Any
) -> None:
    """Ring some points of the tree, and name them in the left margin, a row or more apart."""
    if style["size"] < _SMALLEST_TYPE:
        return
    from matplotlib.collections import LineCollection

    order = np.argsort(points[:, 1])
    edge, _ = ax.get_xlim()
    steps = np.arange(len(order))
    last_row = ax.get_ylim()[0] - 0.5
    # Each is pushed down by those above it, but leaves a row for each of those below.
    pushed_down = np.maximum.accumulate(points[order, 1] - steps)
    places = np.minimum(pushed_down, last_row - steps[-1]) + steps
    lines = []
    for index, place in zip(order.tolist(), places.tolist(), strict=True):
        look: dict[str, Any] = style | {
            "ha": "right",
            "va": "center_baseline",
            "color": colours[index],
        }
        ax.annotate(
            labels[index], (0, place), (-2, 0), ("axes fraction", "data"), "offset points", **look
        )
        lines.append([(edge, place), (0.98 * edge, points[index, 1]), points[index]])
    rings: dict[str, Any] = {"s": (0.45 * style["size"]) ** 2, "c": "white", "linewidths": 0.8}
    ax.scatter(points[:, 0], points[:, 1], edgecolors=colours, zorder=3, **rings)
    dotted: dict[str, Any] = {"colors": canvas.GREY, "linewidths": 0.5, "linestyles": "dotted"}
    ax.add_collection(LineCollection(lines, zorder=0, **dotted), autolim=False)


def set_title(ax: "Axes", text: str, **style: Any) -> None:
    """Put a title above the space kept for the colour bar, in smaller type if it is too long."""
    room = (ax.figure.figure.bbox.x1 - ax.bbox.x0) / ax.figure.dpi * POINTS_PER_INCH
    width = canvas.widest([text], _TITLE_TYPE, canvas.literal_style([text]))
    size = min(_TITLE_TYPE, _TITLE_TYPE * room / width)
    ax.set_title(text, loc="left", size=size, y=1, pad=BAR_HEADROOM * POINTS_PER_INCH, **style)
