"""Pictures of the genes' rates on the tree."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.genes.paths.gene import cut_down
from dendropy_cir.genes.result import GeneRates
from dendropy_cir.output import canvas
from dendropy_cir.output.colours import add_colour_bar
from dendropy_cir.output.on_tree import draw_coloured_tree, draw_map
from dendropy_cir.output.rows import label_row, leaf_axes, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOP_GENES = 30
_SCALE = "rate over the gene's mean"


def plot_gene(rates: GeneRates, gene: str, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the shared tree, cut down to one gene's taxa and coloured by that gene's rate.

    The leaves of any foreground are in bold.

    Parameters
    ----------
    rates
        The result of ``gene_rates``.
    gene
        The gene's name.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    canvas.check_drawable(rates, GeneRates, "gene_rates")
    row = rates._row(gene)
    whole = encode_tree(rates.tree, for_fitting=True)
    present = np.isfinite(rates.mean[row, whole.leaves])
    tree, kept = cut_down(whole, present)
    relative = rates.relative[row, kept[:-1]]
    is_stem = np.isnan(rates.mean[row, kept[:-1]])  # above all its taxa
    tree.lengths[:-1][is_stem] = 0
    names, size, style, ax = leaf_axes(tree.labels, ax, 4.6)
    branches = draw_coloured_tree(ax, tree, np.nan_to_num(relative, nan=1.0), size)
    caption = "distance from the root on the shared tree"
    if (has_no_rate := np.isnan(relative) & ~is_stem).any():
        branches.set_array(np.ma.masked_array(branches.get_array(), has_no_rate))
        branches.set_cmap(branches.get_cmap().with_extremes(bad="black"))
        caption += " (black: no rate)"
    for place, (leaf, name) in enumerate(zip(whole.leaves[present], names, strict=True)):
        bold = rates.foreground is not None and rates.foreground[leaf]
        label_row(ax, place, name, size, 0, style | {"weight": "bold" if bold else "normal"})
    ax.set_xlabel(caption, size=9)
    title = canvas.one_line(gene)
    if rates.factors is not None and rates.p_values is not None and rates.p_values[row] >= 0:
        title += f": {rates.factors[row]:.2g}× on the foreground, p = {rates.p_values[row]:.2g}"
    set_title(ax, title, **canvas.literal_style([title]))
    add_colour_bar(ax, branches, _SCALE)
    return ax


def plot_gene_map(
    rates: GeneRates,
    genes: Iterable[str] | None = None,
    *,
    fdr: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a heat map of rates beside the tree: a column for each gene, a row for each branch.

    A cell is blank where the gene has no such branch. A cross marks a speed-up that comes from one
    stretch (a run of the gene's sites, which may be misaligned). A triangle marks each branch of
    any foreground, the branches that were tested for another rate.

    Parameters
    ----------
    rates
        The result of ``gene_rates``.
    genes
        Their names, in the order to draw them. The default is the 30 with the least p-values on
        the foreground, or else with the most gain in log-likelihood over proportional lengths.
    fdr
        The false discovery rate of the speed-ups that may get a cross, as for ``GeneRates.shifts``.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    canvas.check_drawable(rates, GeneRates, "gene_rates")
    caption = "gene"
    if genes is None:
        genes = rates._ranking()[:_TOP_GENES]
        if len(genes) < len(rates.names):
            caption = f"the first {len(genes)} of {len(rates.names):,} genes"
        caption += ", by falling gain" if rates.p_values is None else ", by rising p-value"
    shown = [genes] if isinstance(genes, str) else list(genes)
    if not shown:
        raise InputError("the list of genes to draw is empty")
    columns = {rates._row(gene): place for place, gene in enumerate(dict.fromkeys(shown))}
    tree = encode_tree(rates.tree, for_fitting=True)
    names = [rates.names[row] for row in columns]
    ax, cells, rows = draw_map(ax, tree, rates.relative[list(columns)].T, names, caption)
    crossed = [
        (columns[row], rows[edge]) for row, edge in rates._listed_stretches(fdr) if row in columns
    ]
    if crossed:
        ax.plot(*np.transpose(crossed), "x", color="black", markersize=3.5, markeredgewidth=0.7)
    if rates.foreground is not None:
        marked = rows[:-1][rates.foreground]
        ax.plot(np.full(len(marked), -0.75), marked, ">", color="black", markersize=3.5)
    marks = {
        "▸ foreground": rates.foreground is not None,
        "× from one stretch": bool(crossed),
        "white: no data": np.isnan(rates.relative[list(columns)]).any(),
    }
    key = "; ".join(text for text, is_shown in marks.items() if is_shown)
    set_title(ax, "Rates by branch and gene" + (f" ({key})" if key else ""))
    add_colour_bar(ax, cells, _SCALE)
    return ax
