"""Per-site results as text files."""

from collections import Counter
from collections.abc import Iterator, Sequence

import dendropy
import numpy as np

from dendropy_cir.common.messages import collected_warnings, listing
from dendropy_cir.common.tables import Table, printable
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.alignments.symbols import spell_state_sets
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.names import branch_names
from dendropy_cir.data.trees.rooting import Clades
from dendropy_cir.output.files import tsv
from dendropy_cir.scoring.fit.composition import composition_sentence
from dendropy_cir.sites.nodes.ancestors import AncestralStates
from dendropy_cir.sites.nodes.site_rates import SiteRates

_CAUTION = (
    "The gain is a site's log-likelihood over the same model with rates that never change. "
    "It ranks sites; it is not a test for any one of them. A+B is the branch above the common "
    "ancestor of A and B."
)
_NO_CHANGE = "Rates never change under this model, so every gain is 0."
_WHOLE_GENE = (
    "Rates are relative to the branch lengths, and a speed-up of the whole gene goes into those "
    "lengths. So a site can be at its slowest on the very branch where its gene runs fastest."
)
_WHOLE_CLADE = (
    "A speed-up of the whole gene goes into the branch lengths, so each ratio is relative to what "
    "the other sites do."
)
_MOST_RESIDUES, _MOST_BRANCHES = 3, 5
_STRETCHED, _FEW_SUBSTITUTIONS = 3.0, 10


def site_likelihoods_text(values: Sequence[Floats]) -> str:
    """The site log-likelihoods of some trees in TREE-PUZZLE's layout, which CONSEL reads.

    Trees go by number, as names may hold blanks.
    """
    rows = [
        f"Tree{number} " + " ".join(f"{value:.10f}" for value in sites.tolist())
        for number, sites in enumerate(values, 1)
    ]
    return "\n".join([f"{len(values)} {len(values[0])}", *rows, ""])


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


class SiteLabels:
    """Describes sites for a reader: by partition, position in a reference sequence and residues."""

    def __init__(self, rates: SiteRates, positions: Ints | None = None) -> None:
        self._rates, self._positions = rates, positions
        self._partitions = getattr(rates.model, "names", None)
        self._places: dict[int, tuple[int, int]] = {}  # each site's partition and pattern
        for index, own in enumerate(rates._patterns):
            pairs = ((index, pattern) for pattern in own.site_patterns.tolist())
            self._places |= zip(own.site_numbers.tolist(), pairs, strict=True)
        self._symbols = [spell_state_sets(own.state_sets, own.data_type) for own in rates._patterns]
        self._inside = np.isin(encode_tree(rates._tree, for_fitting=True).labels, rates.clade)

    def place(self, site: int) -> dict[str, object]:
        """The site's partition and its position in the reference, each if there is one."""
        found: dict[str, object] = {}
        if self._partitions:
            found["partition"] = self._partitions[self._places[site][0]]
        if self._positions is not None:
            found["position"] = int(self._positions[site - 1]) or None
        return found

    def residues(self, site: int, most: int | None = None, inside: bool | None = None) -> str:
        """Count a site's residues, as in "L(30) M(8)", the commonest first and at most ``most``.

        ``inside`` restricts the count to the taxa in the clade, or to those outside it.
        """
        index, pattern = self._places[site]
        codes = self._rates._patterns[index].codes[:, pattern]
        codes = codes if inside is None else codes[self._inside == inside]
        counts = Counter(self._symbols[index][code] for code in codes.tolist())
        ranked = sorted(counts, key=lambda symbol: (symbol == "?", -counts[symbol], symbol))
        listed = " ".join(f"{symbol}({counts[symbol]})" for symbol in ranked[:most])
        return listed + " ..." * (len(ranked[:most]) < len(ranked))


def site_records(rates: SiteRates, labels: SiteLabels, fdr: float) -> list[dict[str, object]]:
    """A row for each site, as the columns of ``sites.tsv``."""
    rank = {site: place for place, site in enumerate(rates.ranking.tolist(), 1)}
    listed = set(rates.clade_sites(fdr).tolist()) if rates.clade else set()
    names = rates.branch_names if rates.gain.any() else [None] * len(rates.mean)
    slowest, fastest = rates.mean.argmin(axis=0), rates.mean.argmax(axis=0)
    records = []
    for column, site in enumerate(rates.sites.tolist()):
        record = {
            "site": site,
            "mean_rate": _rounded(rates.site_mean[column]),
            "gain": _rounded(rates.gain[column]),
            "rank": rank[site],
            "lasting_factor": _rounded(rates.lasting_factor[column]),
            **labels.place(site),
            "residues": labels.residues(site),
            "slowest_branch": names[slowest[column]],
            "fastest_branch": names[fastest[column]],
        }
        if rates.clade_ratio is not None and rates.clade_probability is not None:
            probability = rates.clade_probability[column]
            record |= {
                "clade_ratio": _rounded(rates.clade_ratio[column]),
                "clade_probability": round(float(probability), 4),
                "in_clade": ("faster" if probability > 0.5 else "slower") * (site in listed),
                "clade_residues": labels.residues(site, inside=True),
                "other_residues": labels.residues(site, inside=False),
            }
        records.append(record)
    return records


def branch_table(rates: SiteRates) -> str:
    """A TSV table of the branches, which gives the taxa behind the names in the other tables."""
    tree = encode_tree(rates._tree, for_fitting=True)
    columns = rates.names, branch_names(tree), Clades(tree).sizes.tolist(), tree.lengths.tolist()
    return tsv([["name", "branch", "n_taxa", "length"], *zip(*columns, strict=True)])


def matrix_table(names: Sequence[str], sites: Ints, values: Floats) -> str:
    """A TSV table of values, with a row for each site and a column for each branch or node."""
    header: list[object] = ["site", *names[: len(values)]]
    rows = zip(sites.tolist(), values.T, strict=True)
    return tsv([header, *([site, *map(_rounded, row.tolist())] for site, row in rows)])


def ancestor_table(result: AncestralStates) -> str:
    """A TSV table of the ancestral states' posteriors, with a row for each node and site."""

    def rows() -> Iterator[list[object]]:
        yield ["node", "site", "state", *(f"p_{state}" for state in result.states)]
        for name, by_site in zip(result.names, result.probabilities, strict=True):
            best = by_site.argmax(axis=1)
            for site, state, row in zip(result.sites.tolist(), best, by_site.round(6), strict=True):
                yield [name, site, result.states[state], *row.tolist()]

    return tsv(rows())


def top_sites_table(rates: SiteRates, sites: list[int], labels: SiteLabels) -> Table:
    """A printed table of these sites, with the branches on which each is slowest and fastest."""
    changing = rates.gain.any()
    records = []
    for site in sites:
        column = rates._column(site)
        along = rates.mean[:, column]
        record = {
            "site": site,
            **labels.place(site),
            "gain": f"{rates.gain[column]:.3f}",
            "mean rate": f"{rates.site_mean[column]:.3g}",
            "residues": labels.residues(site, _MOST_RESIDUES),
        }
        for name, row in (("slowest", np.argmin(along)), ("fastest", np.argmax(along))):
            where = f"{along[row]:.3g} {rates.branch_names[row]}"
            record[f"site is {name} on"] = where if changing else ""
        records.append(record)
    return _table(
        records, [_CAUTION if changing else _NO_CHANGE, _WHOLE_GENE, *_on_composition(rates)]
    )


def clade_table(rates: SiteRates, sites: list[int], labels: SiteLabels, fdr: float) -> Table:
    """A printed table of these sites in and outside the clade, and a count of those that differ."""
    ratios, probabilities = rates.clade_ratio, rates.clade_probability
    assert ratios is not None and probabilities is not None
    listed = rates.clade_sites(fdr)
    records = [
        {
            "site": site,
            **labels.place(site),
            "ratio": f"{ratios[rates._column(site)]:.3g}",
            "P(faster) ": f"{probabilities[rates._column(site)]:.3f}{' *'[site in listed]}",
            "in the clade": labels.residues(site, _MOST_RESIDUES, inside=True),
            "elsewhere": labels.residues(site, _MOST_RESIDUES, inside=False),
        }
        for site in sites
    ]
    faster = int(np.sum(probabilities[np.searchsorted(rates.sites, listed)] > 0.5))
    found = (
        f"At a false discovery rate of {100 * fdr:g}% (marked *), {faster} of the "
        f"{len(rates.sites)} sites are faster in the clade and {len(listed) - faster} slower. "
        "The ratio is the site's mean rate in the clade over that elsewhere. The probabilities "
        "take the model's drift as given, so test for it first, with compare."
    )
    if unseen := len(set(listed.tolist()) - set(sites)):
        found += f" {unseen} of those sites are not shown: raise --top, or write them all with -o."
    members = f"The clade is {listing(rates.clade, 6)}, with the branch that leads to it."
    notes = [printable(members), found if rates.gain.any() else _NO_CHANGE, _WHOLE_CLADE]
    return _table(records, notes + _on_composition(rates))


def _on_composition(rates: SiteRates) -> list[str]:
    """A sentence on a clade that fails the test of composition, if one does."""
    return [composition_sentence(rates.composition, rates.odd_clade)] if rates.odd_clade else []


def on_stretched_branches(rates: SiteRates, given: dendropy.Tree) -> list[str]:
    """A sentence on the branches that the fit made far longer than the given tree has them."""
    with collected_warnings():  # the fit has given them
        before, after = (encode_tree(tree, for_fitting=True) for tree in (given, rates._tree))
    if not before.lengths.sum() > 0:
        return []
    expected = before.lengths * after.lengths.sum() / before.lengths.sum()
    # A few substitutions more or less are chance.
    chance = _FEW_SUBSTITUTIONS / len(rates.sites)
    stretched = np.flatnonzero((after.lengths > _STRETCHED * expected + chance) & (expected > 0))
    named = [
        f"{rates.branch_names[node]} ({after.lengths[node] / expected[node]:.0f} times)"
        for node in stretched[np.argsort((expected - after.lengths)[stretched])][:_MOST_BRANCHES]
    ]
    where = printable(", ".join(named))
    return [f"Against the given tree, the whole gene runs fast on {where}."] * bool(named)


def _table(records: list[dict[str, object]], notes: list[str]) -> Table:
    header = list(records[0])
    rows = [["-" if cell is None else str(cell) for cell in row.values()] for row in records]
    numbers = ("site", "position", "gain", "mean rate", "ratio", "P(faster) ")
    left = [place for place, name in enumerate(header) if name not in numbers]
    return Table(header, rows, left, notes)
