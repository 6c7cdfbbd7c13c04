"""Per-site results as text files."""

from collections.abc import Iterator, Sequence

from dendropy_cir._types import Floats, Ints
from dendropy_cir.analysis.ancestors import AncestralStates
from dendropy_cir.analysis.site_rates import SiteRates
from dendropy_cir.report.files import tsv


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
        rates.sites.tolist(), _rounded(rates.site_mean), _rounded(rates.gain), strict=True
    )
    rows = ([site, mean, gain, rank[site]] for site, mean, gain in columns)
    return tsv([["site", "mean_rate", "gain", "rank"], *rows])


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
