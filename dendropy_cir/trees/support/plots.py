"""A tree with the support of each inner branch on a row of its own."""

from typing import TYPE_CHECKING, Any

import dendropy
import numpy as np

from dendropy_cir.data.arrays import node_depths
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.rooting import rooted_at_midpoint
from dendropy_cir.output import canvas, rows
from dendropy_cir.output.canvas import FAINT, GREY, ORANGE, POINTS_PER_INCH
from dendropy_cir.output.on_tree import draw_branches
from dendropy_cir.output.tree_layout import rows_by_branch
from dendropy_cir.trees.support.result import BranchSupport

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TREE_INCHES = 4.2
_MOST_FOR_NAMES = 0.7  # of the width of the caller's axes


def plot_support(support: BranchSupport, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the first model's tree, with its support in a column for each model.

    Supported branches are black, others grey, and those that depend on the model orange.
    A tree that is not marked as rooted, and has no outgroup, is drawn from its midpoint.

    Parameters
    ----------
    support
        The result of ``branch_support``.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    canvas.check_drawable(support, BranchSupport, "branch_support")
    drawn, root_words = _rooted(support)
    tree = encode_tree(drawn, for_fitting=True)
    names = [canvas.one_line(label) for label in tree.labels]
    headings = ["clade", *(canvas.one_line(model) for model in support.models)]
    style = canvas.literal_style([*names, *headings])
    n_rows = len(tree.parents) - 1
    # In units of the type size: the widest name, and where each column ends.
    name_width = canvas.widest(names, 10, style) / 10 + 1
    widest_cell = "100.0/1.000" if support.bootstrap is None else "100.0/1.000/99.9"
    widest_cells = ["", *[widest_cell] * len(support.models)]
    widths = [
        canvas.widest([heading, cell], 10, style)
        for heading, cell in zip(headings, widest_cells, strict=True)
    ]
    ends = np.cumsum(np.array(widths) / 10 + 1.5)
    if ax is None:
        height = rows.rows_height(n_rows, row=0.15 if n_rows <= 80 else 0.12)
        size = rows.type_size(height, n_rows)
        width = _TREE_INCHES + size * name_width / POINTS_PER_INCH
        ax = rows.tree_axes(width, height, rows.GAP + size * ends[-1], bottom=0.7)
    size = rows.arrange_rows(canvas.checked_axes(ax), n_rows)

    depths, places = node_depths(tree), rows_by_branch(tree)
    leaves = set(tree.leaves.tolist())
    share = size * name_width / (POINTS_PER_INCH * ax.bbox.width / ax.figure.dpi)
    reach = (float(depths.max()) or 1.0) / (1 - min(share, _MOST_FOR_NAMES))
    ax.set_xlim(-0.01 * reach, reach)
    numbers = (node.annotations.get_value("clade") for node in drawn.postorder_node_iter())
    inner = {
        node: number - 1 for node, number in enumerate(numbers) if node not in leaves and number
    }
    supported, depends = support.supported.filled(), support.depends_on_model.filled()
    colours = np.where(depends, ORANGE, np.where(supported.all(axis=0), "black", FAINT)).tolist()
    draw_branches(ax, tree, depths, places, colors="black", lw=0.09 * size)
    ax.set_ylim(n_rows, -0.5)
    # A branch that no model could test stays a thin line.
    nodes = [node for node, column in inner.items() if support.supported[:, column].count()]
    marks = [colours[inner[node]] for node in nodes]
    spans = depths[tree.parents[nodes]], depths[nodes]
    ax.hlines(places[nodes], *spans, colors=marks, linewidths=0.4 * size, capstyle="projecting")
    rows.leaders(ax, places[nodes], depths[nodes], reach)
    for leaf, name in zip(tree.leaves.tolist(), names, strict=True):
        look: dict[str, Any] = {"size": size, "va": "center_baseline", **style}
        ax.annotate(name, (depths[leaf], places[leaf]), (3, 0), textcoords="offset points", **look)

    style |= {"ha": "right"}
    for heading, end in zip(headings, size * ends, strict=True):
        rows.label_row(ax, -1.2, heading, size, end, style | {"annotation_clip": False})
    for node, column in inner.items():
        strong, weak = (ORANGE, ORANGE) if depends[column] else ("black", GREY)
        plain, bold = style | {"color": weak}, style | {"color": strong, "weight": "bold"}
        rows.label_row(ax, places[node], str(column + 1), size, size * ends[0], plain)
        for model, end in enumerate(size * ends[1:]):
            look = bold if supported[model, column] else plain
            rows.label_row(ax, places[node], support._spelled(model, column), size, end, look)
    caption = f"distance from the root, in substitutions per site\n{root_words}"
    ax.set_xlabel(caption, size=9, **canvas.literal_style([caption]))
    rows.set_title(ax, "Branch support: " + "/".join(each.title for each in support._measures))
    key = "bold: " + ", ".join(f"{each.title} ≥ {each.high:g}" for each in support._measures)
    if len(support.models) > 1:
        key += "\norange: depends on the model"
    ax.annotate(key, (0, 1), (0, 8), "axes fraction", "offset points", size=8, color=GREY)
    return ax


def _rooted(support: BranchSupport) -> tuple[dendropy.Tree, str]:
    """The tree to draw, with its clades' numbers, and the words that say where its root is from."""
    if len(support.outgroup) > 1:
        return support.tree, f"rooted on the outgroup of {len(support.outgroup)} taxa"
    if support.outgroup:
        return support.tree, f"rooted on {canvas.one_line(support.outgroup[0])}"
    if support.tree.is_rooted:
        return support.tree, "rooted as the given tree was"
    return rooted_at_midpoint(support.tree), "rooted at the midpoint, as no outgroup was given"
