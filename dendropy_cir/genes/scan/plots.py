"""Pictures of a test of the genes."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from dendropy_cir.common.decisions import checked_fdr
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats
from dendropy_cir.genes.result import GeneRates
from dendropy_cir.genes.scan.result import GeneTest
from dendropy_cir.genes.scan.run import Scan
from dendropy_cir.output import canvas
from dendropy_cir.output.canvas import BLUE, FAINT, GREY, ORANGE, POINTS_PER_INCH
from dendropy_cir.runs.progress import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTH, _HEIGHT = 4.2, 3.6  # of the axes, in inches
_MARGINS = {"left": 0.8, "right": 0.3, "bottom": 0.65, "top": 0.5}
_TYPE, _NAME_TYPE = 9, 7
_MOST_NAMED, _LONGEST_NAME = 8, 24
_MANY_POINTS = 2000  # from which they are drawn as pixels, to keep a vector file small


def plot_volcano(test: GeneTest, *, fdr: float = 0.05, ax: "Axes | None" = None) -> "Axes":
    """Draw each gene's p-value against its factor, and name the clearest genes.

    Parameters
    ----------
    test
        The result of ``gene_test``.
    fdr
        The false discovery rate at which genes are coloured.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    order = _tested(test)
    found = test.adjusted_p_values[order] <= checked_fdr(fdr)
    factors, heights = test.factors[order], -np.log10(test.p_values[order])
    ax = _axes(
        ax, f"{found.sum():,} of {len(order):,} genes at an FDR of {100 * fdr:g}% (coloured)"
    )
    colours = np.where(found, np.where(test.z[order] > 0, ORANGE, BLUE), FAINT)
    ax.axvline(1, color=GREY, linewidth=0.6, zorder=0)
    _scatter(ax, factors, heights, colours)
    ax.set_xscale("log")
    reach = 1.15 * max(abs(np.log(factors)).max(), 0.2)
    ax.set_xlim(np.exp(-reach), np.exp(reach))
    ax.set_ylim(0, 1.08 * max(heights.max(), 2))
    _plain_log_ticks(ax, "x")
    what = (
        "on the foreground" if test.branches else f"where the trait rises by {test.trait_unit:,g}"
    )
    ax.set_xlabel(f"factor on the rate {what}", size=_TYPE)
    ax.set_ylabel("−log₁₀ p", size=_TYPE)
    _name_points(ax, (test.names[row] for row in order), factors, heights)
    return ax


def plot_qq(test: GeneTest, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the genes' p-values against those that chance would give.

    The band holds 95% of those, if the genes are independent. A few points above it are genes that
    stand out; a whole curve above it is a genome that differs.

    Parameters
    ----------
    test
        The result of ``gene_test``.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    order = _tested(test)
    ranks = np.arange(1, len(order) + 1)
    # The p-value of each rank has a beta distribution.
    high, expected, low = -np.log10(
        special.betaincinv(ranks, ranks[::-1], [[0.025], [0.5], [0.975]])
    )
    observed = -np.log10(test.p_values[order])
    share = np.mean(test.p_values[order] <= 0.05)
    ax = _axes(ax, f"{share:.1%} of {len(order):,} genes have p ≤ 0.05")
    ax.fill_between(expected, low, high, color=FAINT, alpha=0.4, linewidth=0)
    ax.plot([0, expected[0]], [0, expected[0]], color=GREY, linewidth=0.6)
    _scatter(ax, expected, observed, np.full(len(order), "black"))
    ax.set_xlim(0, 1.1 * expected[0])
    ax.set_ylim(0, 1.08 * max(observed[0], high[0]))
    ax.set_xlabel("−log₁₀ p by chance (grey: 95%)", size=_TYPE)
    ax.set_ylabel("−log₁₀ p", size=_TYPE)
    return ax


def plot_gene_trait(
    rates: GeneRates, test: GeneTest, gene: str, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw one gene's rate on each branch against the trait's change there, or the foreground.

    Each rate has its 95% interval, and the blue line shows the test's factor. The points may lie
    flatter than the line, since the fit draws each rate towards the gene's mean.

    Parameters
    ----------
    rates
        The result of ``gene_rates``.
    test
        The result of ``gene_test`` on those rates.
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
    canvas.check_drawable(test, GeneTest, "gene_test")
    if test.names != rates.names or len(test.branch_values) != len(rates.branch_names):
        raise InputError("the test is not one of these rates: their genes or their trees differ")
    row = rates._row(gene)
    if np.isnan(test.p_values[row]):
        raise InputError(f"the gene {gene!r} could not be tested, for lack of data")
    values = _on_branches_of(rates, row, test.branch_values)
    edges = np.flatnonzero(rates._names_its_branch[row] & np.isfinite(values))
    values, relative = values[edges], rates.relative[row, edges]
    factor = test.factors[row]
    title = f"{_short(gene)}: factor {factor:.2f} (blue), p = {test.p_values[row]:.2g}"
    ax = _axes(ax, title)
    # The line goes through the mean of the rates.
    unit = test.trait_unit or 1
    level = relative.mean() / np.mean(factor ** (values / unit))
    places = values.copy()
    if test.branches:
        for side, is_on_it in enumerate((values == 0, values > 0)):  # each in the tree's order
            places[is_on_it] = side + np.linspace(-0.4, 0.4, is_on_it.sum() + 2)[1:-1]
            ax.hlines(level * factor**side, side - 0.4, side + 0.4, colors=BLUE)
        ax.set_xticks([0, 1], ["other branches", "foreground"])
        ax.set_xlim(-0.5, 1.5)
    else:
        span = np.array([values.min(), values.max()])
        ax.plot(span, level * factor ** (span / unit), color=BLUE)
        ax.set_xlabel("the trait's change along the branch", size=_TYPE)
    ends = rates.lower[row, edges], rates.upper[row, edges]
    ax.vlines(places, *ends, colors=FAINT, linewidths=0.6, zorder=1)
    is_marked = values > 0 if test.branches else np.zeros(len(edges), dtype=bool)
    _scatter(ax, places, relative, np.where(is_marked, ORANGE, "black"))
    ax.set_yscale("log")
    _plain_log_ticks(ax, "y")
    ax.set_ylabel("rate over the gene's mean", size=_TYPE)
    influence = abs((values - values.mean()) * np.log(relative))
    order = np.argsort(-influence, kind="stable")
    _name_points(
        ax, (rates.branch_names[edges[at]] for at in order), places[order], relative[order]
    )
    return ax


def overview(test: GeneTest, fdr: float) -> "Axes":
    """The volcano plot and the Q–Q plot side by side; returns the first."""
    _tested(test)
    figure = canvas.new_figure(2 * _WIDTH + 2, _HEIGHT + 1, "none")
    left, right = (figure.add_axes((start, 0.14, 0.405, 0.76)) for start in (0.075, 0.575))
    plot_qq(test, ax=right)
    return plot_volcano(test, fdr=fdr, ax=left)


def _on_branches_of(rates: GeneRates, row: int, by_edge: Floats) -> Floats:
    """Values by edge, averaged over the edges that a gene joins; NaN where none has a value."""
    scan = Scan(rates, 0, None, Progress())
    tree, genes = scan.tree, scan.genes.rows(slice(row, row + 1))
    by_branch = np.full(len(tree.lengths) + 1, np.nan)
    np.fmax.at(by_branch, tree.branch_of_edge, by_edge)
    is_known = genes.averaged(np.isfinite(by_branch[:-1]) * 1.0) > 0
    return tree.on_edges(
        np.where(is_known, genes.averaged(np.nan_to_num(by_branch[:-1])), np.nan)[0]
    )


def _tested(test: GeneTest) -> list[int]:
    """The rows of the genes that were tested, by rising p-value."""
    canvas.check_drawable(test, GeneTest, "gene_test")
    rows = [int(row) for row in np.argsort(test.p_values, kind="stable") if test.p_values[row] >= 0]
    if not rows:
        raise InputError("no gene could be tested, so there is nothing to draw")
    return rows


def _axes(ax: "Axes | None", title: str) -> "Axes":
    """The given axes or new ones, with this title."""
    ax = canvas.new_axes(_WIDTH, _HEIGHT, **_MARGINS) if ax is None else canvas.checked_axes(ax)
    ax.set_title(title, loc="left", size=_TYPE + 1, **canvas.literal_style([title]))
    ax.tick_params(labelsize=_TYPE - 1)
    canvas.hide_spines(ax, "top", "right")
    return ax


def _scatter(ax: "Axes", x: Floats, y: Floats, colours: np.ndarray) -> None:
    """Draw points, with the first on top."""
    many = len(x) > _MANY_POINTS
    ax.scatter(x[::-1], y[::-1], 5 if many else 12, colours[::-1], linewidths=0, rasterized=many)


def _plain_log_ticks(ax: "Axes", which: str) -> None:
    """Label a logarithmic axis with a few round numbers, and no powers of ten."""
    from matplotlib import ticker

    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    if high / low < 6:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def _short(name: str) -> str:
    name = canvas.one_line(name)
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


def _name_points(ax: "Axes", names: Iterable[str], x: Floats, y: Floats) -> None:
    """Name the first few points, on whichever side the name covers no other of them or name."""
    from matplotlib.transforms import Bbox

    to_pixels = ax.figure.dpi / POINTS_PER_INCH
    ax.autoscale_view()
    half = _NAME_TYPE * to_pixels / 2
    points = np.column_stack([x, y])[:_MOST_NAMED]
    pixels = ax.transData.transform(points)
    taken: list[Bbox] = []
    for name, point, (across, up) in zip(map(_short, names), points, pixels, strict=False):
        style = canvas.literal_style([name])
        width = (canvas.widest([name], _NAME_TYPE, style) + 4) * to_pixels
        for side in (1, -1):
            left, right = sorted([across, across + side * width])
            box = Bbox.from_extents(left, up - half, right, up + half)
            is_inside = ax.bbox.x0 <= left and right <= ax.bbox.x1
            if is_inside and not box.count_overlaps(taken) and not box.count_contains(pixels):
                taken.append(box)
                ax.annotate(
                    name,
                    tuple(point),
                    (4 * side, 0),
                    textcoords="offset points",
                    ha="left" if side > 0 else "right",
                    va="center",
                    size=_NAME_TYPE,
                    **style,
                )
                break
