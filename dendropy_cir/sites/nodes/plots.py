"""Pictures of posterior rates on the tree."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dendropy_cir.common.arguments import checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.alignments.symbols import spell_state_sets
from dendropy_cir.data.encode import encode_alignment, encode_tree
from dendropy_cir.data.trees.labels import sequence_rows
from dendropy_cir.output import canvas
from dendropy_cir.output.canvas import BLUE, FAINT, GREY, ORANGE, POINTS_PER_INCH
from dendropy_cir.output.colours import add_colour_bar, drawable
from dendropy_cir.output.on_tree import draw_coloured_tree, draw_map
from dendropy_cir.output.rows import GAP, label_row, leaf_axes, set_title
from dendropy_cir.scoring.inputs import Chars
from dendropy_cir.sites.nodes.rates_result import SiteRates, site_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOP_SITES = 20
_MOST_LABELS = 12
_LABELS_ACROSS = 30  # how many site numbers fit side by side
_MOST_VECTOR_DOTS = 5000  # more are rasterised, to keep the file small
_LEAST_SPREAD = 1e-9  # lasting factors that differ by less are all the same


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
    canvas.check_drawable(rates, SiteRates, "site_rates")
    column = rates._column(checked_count("site", site, 1))
    tree = encode_tree(rates._tree, for_fitting=True)
    states = _leaf_states(chars, site, tree.labels)
    kinds = sorted(set(states), key=lambda state: (state == "?", -states.count(state), state))
    # In units of the type size, where each state's column starts, and then the names.
    starts = np.cumsum([0, *(0.2 + 1.0 * len(kind) for kind in kinds)])
    names, size, style, ax = leaf_axes(tree.labels, ax, 4.6, state_columns=starts[-1])
    branches = draw_coloured_tree(ax, tree, rates.mean[:, column], size)

    middles = dict(zip(kinds, size * (starts[:-1] + starts[1:]) / 2, strict=True))
    for kind, middle in middles.items():
        empty_rows = [row for row, state in enumerate(states) if state != kind]
        _dot_rows(ax, empty_rows, size, middle)
    for row, (name, state) in enumerate(zip(names, states, strict=True)):
        look = {"color": GREY} if state == "?" else {"weight": "bold"}
        label_row(ax, row, state, size, middles[state], style | look | {"ha": "center"})
        label_row(ax, row, name, size, GAP + size * starts[-1], style)

    ax.set_xlabel("distance from the root, in substitutions per site", size=9)
    title = f"Site {site}: mean rate {rates.site_mean[column]:.3g}"
    if np.ptp(rates.lasting_factor) > _LEAST_SPREAD:
        title += f", lasting {rates.lasting_factor[column]:.2g}"
    if rates.gain.any():
        title += f", gain {rates.gain[column]:.2f}"
    set_title(ax, title)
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
    canvas.check_drawable(rates, SiteRates, "site_rates")
    listed = site_list(rates.ranking[:_TOP_SITES] if sites is None else sites)
    shown = [checked_count("each site", site, 1) for site in listed]
    if not shown:
        raise InputError("the list of sites to draw is empty")
    columns = [rates._column(site) for site in shown]
    branch_rates = rates.mean[:, columns]
    if relative:
        branch_rates = drawable(branch_rates) / drawable(rates.site_mean[columns])
    is_by_gain = rates.gain.any() and shown == rates.ranking[: len(shown)].tolist()
    axis_label = "site, by falling gain" if is_by_gain else "site"
    tree = encode_tree(rates._tree, for_fitting=True)
    labels = [str(site) for site in shown]
    ax, cells, _ = draw_map(ax, tree, branch_rates, labels, axis_label)
    set_title(ax, "Rates by branch and site")
    add_colour_bar(ax, cells, "rate over the site's mean" if relative else "posterior mean rate")
    return ax


def _leaf_states(chars: Chars, site: int, leaves: Sequence[str]) -> list[str]:
    """Each leaf's state at the site, spelled as in an alignment."""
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
    discovered = np.searchsorted(rates.sites, rates.clade_sites(fdr))
    assert rates.clade_ratio is not None and rates.clade_probability is not None
    if ax is None:
        ax = canvas.new_axes(8, 3, left=0.8, right=0.3, bottom=0.55, top=0.8)
    canvas.checked_axes(ax)
    ratios = drawable(rates.clade_ratio)
    is_faster = rates.clade_probability[discovered] > 0.5
    ax.axhline(1, color=GREY, linewidth=0.6)
    rasterized = len(ratios) > _MOST_VECTOR_DOTS
    ax.plot(rates.sites, ratios, ".", color=FAINT, markersize=3, rasterized=rasterized)
    for direction, columns, colour, marker in (
        ("faster", discovered[is_faster], ORANGE, "^"),
        ("slower", discovered[~is_faster], BLUE, "v"),
    ):
        label = f"{direction} in the clade: {len(columns)}"
        ax.plot(
            rates.sites[columns], ratios[columns], marker, color=colour, markersize=4.5, label=label
        )
    label_gap = np.ptp(rates.sites) / _LABELS_ACROSS
    _number_sites(ax, rates.sites[discovered], ratios[discovered], label_gap)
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
        if len(placed) >= _MOST_LABELS:
            break
        is_above = ratio > 1
        neighbours = (other for other, other_is_above in placed if other_is_above == is_above)
        if all(abs(site - neighbour) > gap for neighbour in neighbours):
            placed.append((site, is_above))
            shift = (0, 5 if is_above else -11)
            ax.annotate(
                str(site), (site, ratio), shift, textcoords="offset points", ha="center", size=7
            )
