"""Per-site results as text files."""

from collections.abc import Iterator, Sequence

import numpy as np

from dendropy_cir.analyses.nodes.ancestors import AncestralStates
from dendropy_cir.analyses.nodes.site_rates import SiteRates
from dendropy_cir.common.tables import Table
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.report.files import tsv

_CAUTION = (
    "The gain is a site's log-likelihood over the same model with rates that never change. "
    "It ranks sites; it is not a test for any one of them."
)


def site_likelihoods_text(values: Sequence[Floats]) -> str:
    """TREE-PUZZLE's layout, which CONSEL reads. Trees go by number, as names may hold blanks."""
    rows = [
        f"Tree{number} " + " ".join(f"{value:.10f}" for value in sites.tolist())
        for number, sites in enumerate(values, 1)
    ]
    return "\n".join([f"{len(values)} {len(values[0])}", *rows, ""])


def _rounded(values: Floats) -> list[float]:
    return [float(f"{value:.6g}") for value in values.tolist()]


def site_table(rates: SiteRates) -> str:
    rank = {site: place for place, site in enumerate(rates.ranking.tolist(), 1)}
    columns = zip(
        rates.sites.tolist(),
        *map(_rounded, (rates.site_mean, rates.gain, rates.lasting_factor)),
        strict=True,
    )
    rows = ([site, mean, gain, rank[site], factor] for site, mean, gain, factor in columns)
    return tsv([["site", "mean_rate", "gain", "rank", "lasting_factor"], *rows])


def matrix_table(names: Sequence[str], sites: Ints, values: Floats) -> str:
    """One row a site, and one column for each branch or node."""
    header: list[object] = ["site", *names[: len(values)]]
    rows = ([site, *_rounded(row)] for site, row in zip(sites.tolist(), values.T, strict=True))
    return tsv([header, *rows])


def ancestor_table(result: AncestralStates) -> str:
    def rows() -> Iterator[list[object]]:
        yield ["node", "site", "state", *(f"p_{state}" for state in result.states)]
        for name, by_site in zip(result.names, result.probabilities, strict=True):
            best = by_site.argmax(axis=1)
            for site, state, row in zip(result.sites.tolist(), best, by_site.round(6), strict=True):
                yield [name, site, result.states[state], *row.tolist()]

    return tsv(rows())


def top_sites_table(rates: SiteRates, sites: list[int]) -> Table:
    changing = rates.gain.any()
    rows = []
    for site in sites:
        column = rates._column(site)
        along = rates.mean[:, column]
        ends = [
            f"{along[row]:.3g} {rates.names[row]}" for row in (np.argmin(along), np.argmax(along))
        ]
        rows.append(
            [str(site), f"{rates.gain[column]:.3f}", f"{rates.site_mean[column]:.3g}"]
            + (ends if changing else ["", ""])
        )
    note = _CAUTION if changing else "Rates never change under this model, so every gain is 0."
    header = ["site", "gain", "mean rate", "slowest branch", "fastest branch"]
    return Table(header, rows, left=(3, 4), notes=[note])
