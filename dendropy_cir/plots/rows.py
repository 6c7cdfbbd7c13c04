"""Axes for a tree whose rows run down the page, with labels that fit them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dendropy_cir.common.types import Floats
from dendropy_cir.plots import canvas
from dendropy_cir.plots.canvas import FAINT, POINTS_PER_INCH
from dendropy_cir.plots.colours import BAR_HEADROOM

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_TYPE, _SMALLEST_TYPE = 9.0, 2.5  # points
TYPE_PER_ROW = 0.78
_MOST_INCHES = 150  # PDF readers stop at 200
GAP = 5  # points between the axes and a label


def leaf_axes(
    labels: Sequence[str], ax: "Axes | None", width: float, state_columns: float = 0
) -> tuple[list[str], float, dict[str, Any], "Axes"]:
    """Set up a row for each leaf; return the names, their size and style, and the axes.

    ``state_columns`` is the room to keep before the names, in units of the type size.
    """
    names = [canvas.one_line(label) for label in labels]
    style = canvas.literal_style(names)
    if ax is None:
        roomy, tight = (0.19, 0.135) if state_columns else (0.22, 0.16)  # inches a row
        height = rows_height(len(names), row=roomy if len(names) <= 40 else tight)
        size = type_size(height, len(names))
        indent = GAP + size * state_columns if state_columns else 0
        ax = tree_axes(width, height, GAP + indent + canvas.widest(names, size, style), bottom=0.55)
    return names, arrange_rows(canvas.checked_axes(ax), len(names)), style, ax


def rows_height(n_rows: int, row: float) -> float:
    """The height in inches of axes with this many rows, each ideally ``row`` inches high."""
    return min(max(n_rows * row, 1.2), _MOST_INCHES)


def type_size(height: float, n_rows: int) -> float:
    """The font size in points that fits this many rows into ``height`` inches."""
    return min(TYPE_PER_ROW * height * POINTS_PER_INCH / n_rows, _LARGEST_TYPE)


def tree_axes(width: float, height: float, label_points: float, bottom: float) -> "Axes":
    """New axes for a tree, with room for labels to the right and a colour bar above."""
    right = 0.2 + label_points / POINTS_PER_INCH
    return canvas.new_axes(
        width, height, left=0.25, right=right, bottom=bottom, top=BAR_HEADROOM + 0.3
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
        at = ("axes fraction", "data")
        ax.annotate(text, (1, row), (GAP + indent, 0), at, "offset points", **look)


def set_title(ax: "Axes", text: str, **style: Any) -> None:
    """Put a title above the space kept for the colour bar."""
    ax.set_title(text, loc="left", size=11, y=1, pad=BAR_HEADROOM * POINTS_PER_INCH, **style)
