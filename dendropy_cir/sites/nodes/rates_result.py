"""The result of ``site_rates``, and its tables."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import dendropy
import numpy as np

from dendropy_cir.common.decisions import checked_fdr, discoveries
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import collected_warnings, listing
from dendropy_cir.common.tables import Record, Table, Tabular, printable
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.alignments.symbols import spell_state_sets
from dendropy_cir.data.arrays import Patterns
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.scoring.fit.composition import composition_sentence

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
_MOST_RESIDUES = 3  # in a cell of a printed table
_MOST_BRANCHES = 5  # in the sentence on stretched branches
_MOST_TAXA = 6  # in the sentence that names the clade
_N_PRINTED = 10  # sites, by default
_MOST_PRINTED = 40  # of a clade's discoveries
_USUAL_FDR = 0.05
# A branch is stretched if it has this many times its expected length, and a few substitutions more.
_STRETCHED = 3.0
_FEW_SUBSTITUTIONS = 10


@dataclass(frozen=True, eq=False)
class SiteRates(Tabular, Picklable):
    """The posterior rate of each site on each branch and at each node, from ``site_rates``.

    Rates are relative to a mean of 1, and columns are sites in alignment order. Rows follow the
    tree's postorder, so ``edges[i]`` is the branch above ``nodes[i]``, and the root, which has no
    branch, is the last node.

    Attributes
    ----------
    model
        The model, with any counted frequencies filled in.
    mean
        The posterior mean of the rate averaged along each branch, as branches × sites.
    node_mean, node_sd
        The posterior mean and standard deviation of the rate at each node, as nodes × sites.
    edges, nodes
        The tree's edges and nodes, in the order of the rows.
    names
        A distinct name for each node, and so for the branch above it.
    branch_names
        Each branch by its taxa: ``"A+B"`` is above the common ancestor of A and B.
    sites
        Each column's site number, from 1.
    site_mean
        Each site's mean rate over the whole tree, weighted by branch length.
    lasting_factor
        The posterior mean factor of each site's class: the part of its rate that never changes.
    gain
        Each site's gain in log-likelihood over the same model with rates that never change.
    clade
        All the taxa of the clade, if one was asked for.
    clade_ratio
        Each site's mean rate in the clade over that elsewhere; ``None`` without a clade.
    clade_probability
        Each site's posterior probability of being faster in the clade; ``None`` without a clade.
    composition, odd_clade
        Each sequence's p-value in the χ² test of composition, and the taxa of any clade that fails
        it. A shift in composition can pass for a change of rates.
    """

    model: AnyModel
    mean: Floats = field(repr=False)
    edges: tuple[dendropy.Edge, ...] = field(repr=False)
    node_mean: Floats = field(repr=False)
    node_sd: Floats = field(repr=False)
    nodes: tuple[dendropy.Node, ...] = field(repr=False)
    names: tuple[str, ...] = field(repr=False)
    site_mean: Floats = field(repr=False)
    lasting_factor: Floats = field(repr=False)
    gain: Floats = field(repr=False)
    sites: Ints = field(repr=False)
    _tree: dendropy.Tree = field(repr=False)
    _patterns: tuple[Patterns, ...] = field(default=(), repr=False)  # of each partition
    branch_names: tuple[str, ...] = field(default=(), repr=False)
    clade: tuple[str, ...] = field(default=(), repr=False)
    clade_ratio: Floats | None = field(default=None, repr=False)
    clade_probability: Floats | None = field(default=None, repr=False)
    composition: Mapping[str, float | None] = field(default_factory=dict, repr=False)
    odd_clade: tuple[str, ...] = field(default=(), repr=False)

    @property
    def ranking(self) -> Ints:
        """The site numbers (from 1), by falling gain."""
        return self.sites[np.argsort(-self.gain, kind="stable")]

    def clade_sites(self, fdr: float = 0.05) -> Ints:
        """List the sites that are faster or slower in the clade than elsewhere.

        Parameters
        ----------
        fdr
            The false discovery rate: under the model, at most this share of the sites listed is
            expected to have the wrong direction. It must be below 0.5.

        Returns
        -------
        numpy.ndarray
            Site numbers, from 1, with the most certain first.
        """
        if self.clade_probability is None:
            raise InputError("these rates have no clade: give site_rates one, as clade=[...]")
        wrong_direction = np.minimum(self.clade_probability, 1 - self.clade_probability)
        return self.sites[discoveries(wrong_direction, checked_fdr(fdr))]

    def _top_sites(self, count: int, fdr: float) -> list[int]:
        """The ``count`` sites of most gain or, with a clade, those that most surely differ in it.

        With a clade, the list grows to hold all the discoveries, up to ``_MOST_PRINTED``.
        """
        if self.clade_probability is None:
            return list(self.ranking[:count].tolist())
        n_discoveries = len(self.clade_sites(fdr))
        count = max(min(n_discoveries, _MOST_PRINTED), count)
        certainty = abs(self.clade_probability - 0.5)
        order = (-certainty).argsort(kind="stable")
        return list(self.sites[order[:count]].tolist())

    def _records(self) -> list[Record]:
        return site_records(self, SiteLabels(self), _USUAL_FDR)

    def _table(self) -> Table:
        sites = self._top_sites(_N_PRINTED, _USUAL_FDR)
        labels = SiteLabels(self)
        if self.clade:
            return clade_table(self, sites, labels, _USUAL_FDR)
        return top_sites_table(self, sites, labels)

    def _column(self, site: int) -> int:
        """The column of the arrays that holds this site, which is numbered from 1."""
        (columns,) = np.nonzero(self.sites == site)
        if not len(columns):
            raise InputError(
                f"site {site} is not among those scored, "
                f"which run from {self.sites.min()} to {self.sites.max()}"
            )
        return int(columns[0])

    def annotated_tree(self, sites: Iterable[int]) -> dendropy.Tree:
        """Copy the tree, with the rates of some sites as annotations.

        Parameters
        ----------
        sites
            Site numbers, from 1.

        Returns
        -------
        dendropy.Tree
            For site 7, each node has ``rate_7`` (on the branch above it), ``node_rate_7`` and
            ``node_sd_7``.
        """
        columns = {site: self._column(site) for site in site_list(sites)}
        tree = copy_tree(self._tree)
        arrays = {"rate": self.mean, "node_rate": self.node_mean, "node_sd": self.node_sd}
        for row, node in enumerate(tree.postorder_node_iter()):
            for site, column in columns.items():
                for name, array in arrays.items():
                    if row < len(array):  # the root has no branch, and so no "rate"
                        key = f"{name}_{site}"
                        node.annotations.drop(name=key)
                        node.annotations.add_new(key, rounded(array[row, column]))
        return tree


def site_list(sites: Iterable[int]) -> list[int]:
    """A ``sites`` argument as a list, refused if it is a string or a single number."""
    if isinstance(sites, str) or not isinstance(sites, Iterable):
        raise InputError(f"sites must be a list of site numbers, not {sites!r}")
    return list(sites)


def rounded(value: float) -> float:
    """A rate to the six digits that the files have."""
    return float(f"{value:.6g}")


class SiteLabels:
    """Describes sites for a reader: by partition, position in a reference sequence and residues."""

    def __init__(self, rates: SiteRates, positions: Ints | None = None) -> None:
        self._rates = rates
        self._positions = positions
        self._partitions = getattr(rates.model, "names", None)
        self._places: dict[int, tuple[int, int]] = {}  # each site's partition and pattern
        for partition, patterns in enumerate(rates._patterns):
            places = ((partition, pattern) for pattern in patterns.site_patterns.tolist())
            self._places |= zip(patterns.site_numbers.tolist(), places, strict=True)
        self._symbols = [
            spell_state_sets(patterns.state_sets, patterns.data_type)
            for patterns in rates._patterns
        ]
        self._inside = np.isin(encode_tree(rates._tree, for_fitting=True).labels, rates.clade)

    def place(self, site: int) -> dict[str, object]:
        """The site's partition and its position in the reference, each if there is one."""
        cells: dict[str, object] = {}
        if self._partitions:
            partition, _ = self._places[site]
            cells["partition"] = self._partitions[partition]
        if self._positions is not None:
            cells["position"] = int(self._positions[site - 1]) or None
        return cells

    def residues(self, site: int, most: int | None = None, inside: bool | None = None) -> str:
        """Count a site's residues, as in "L(30) M(8)", the commonest first and at most ``most``.

        ``inside`` restricts the count to the taxa in the clade, or to those outside it.
        """
        partition, pattern = self._places[site]
        codes = self._rates._patterns[partition].codes[:, pattern]
        if inside is not None:
            codes = codes[self._inside == inside]
        counts = Counter(self._symbols[partition][code] for code in codes.tolist())
        ranked = sorted(counts, key=lambda symbol: (symbol == "?", -counts[symbol], symbol))
        shown = ranked[:most]
        text = " ".join(f"{symbol}({counts[symbol]})" for symbol in shown)
        if len(shown) < len(ranked):
            text += " ..."
        return text


def site_records(rates: SiteRates, labels: SiteLabels, fdr: float) -> list[dict[str, object]]:
    """A row for each site, as the columns of ``sites.tsv``."""
    rank = {site: place for place, site in enumerate(rates.ranking.tolist(), 1)}
    discovered = set(rates.clade_sites(fdr).tolist()) if rates.clade else set()
    names = rates.branch_names if rates.gain.any() else [None] * len(rates.mean)
    slowest, fastest = rates.mean.argmin(axis=0), rates.mean.argmax(axis=0)
    records = []
    for column, site in enumerate(rates.sites.tolist()):
        record = {
            "site": site,
            "mean_rate": rounded(rates.site_mean[column]),
            "gain": rounded(rates.gain[column]),
            "rank": rank[site],
            "lasting_factor": rounded(rates.lasting_factor[column]),
            **labels.place(site),
            "residues": labels.residues(site),
            "slowest_branch": names[slowest[column]],
            "fastest_branch": names[fastest[column]],
        }
        if rates.clade_ratio is not None and rates.clade_probability is not None:
            probability = rates.clade_probability[column]
            direction = "faster" if probability > 0.5 else "slower"
            record |= {
                "clade_ratio": rounded(rates.clade_ratio[column]),
                "clade_probability": round(float(probability), 4),
                "in_clade": direction if site in discovered else "",
                "clade_residues": labels.residues(site, inside=True),
                "other_residues": labels.residues(site, inside=False),
            }
        records.append(record)
    return records


def top_sites_table(rates: SiteRates, sites: list[int], labels: SiteLabels) -> Table:
    """A printed table of these sites, with the branches on which each is slowest and fastest."""
    rates_change = rates.gain.any()
    records = []
    for site in sites:
        column = rates._column(site)
        branch_rates = rates.mean[:, column]
        record = {
            "site": site,
            **labels.place(site),
            "gain": f"{rates.gain[column]:.3f}",
            "mean rate": f"{rates.site_mean[column]:.3g}",
            "residues": labels.residues(site, _MOST_RESIDUES),
        }
        for name, row in (
            ("slowest", np.argmin(branch_rates)),
            ("fastest", np.argmax(branch_rates)),
        ):
            where = f"{branch_rates[row]:.3g} {rates.branch_names[row]}"
            record[f"site is {name} on"] = where if rates_change else ""
        records.append(record)
    on_the_gain = _CAUTION if rates_change else _NO_CHANGE
    return _table(records, [on_the_gain, _WHOLE_GENE, *_on_composition(rates)])


def clade_table(rates: SiteRates, sites: list[int], labels: SiteLabels, fdr: float) -> Table:
    """A printed table of these sites in and outside the clade, and a count of those that differ."""
    ratios, probabilities = rates.clade_ratio, rates.clade_probability
    assert ratios is not None and probabilities is not None
    discovered = rates.clade_sites(fdr)
    records = []
    for site in sites:
        column = rates._column(site)  # first, since it refuses a site that was not scored
        place = labels.place(site)
        mark = "*" if site in discovered else " "
        record = {
            "site": site,
            **place,
            "ratio": f"{ratios[column]:.3g}",
            "P(faster) ": f"{probabilities[column]:.3f}{mark}",
            "in the clade": labels.residues(site, _MOST_RESIDUES, inside=True),
            "elsewhere": labels.residues(site, _MOST_RESIDUES, inside=False),
        }
        records.append(record)
    n_faster = int(np.sum(probabilities[np.searchsorted(rates.sites, discovered)] > 0.5))
    n_slower = len(discovered) - n_faster
    summary = (
        f"At a false discovery rate of {100 * fdr:g}% (marked *), {n_faster} of the "
        f"{len(rates.sites)} sites are faster in the clade and {n_slower} slower. "
        "The ratio is the site's mean rate in the clade over that elsewhere. The probabilities "
        "take the model's drift as given, so test for it first, with compare."
    )
    n_unseen = len(set(discovered.tolist()) - set(sites))
    if n_unseen:
        summary += (
            f" {n_unseen} of those sites are not shown: raise --top, or write them all with -o "
            "(to_dataframe in Python)."
        )
    members = f"The clade is {listing(rates.clade, _MOST_TAXA)}, with the branch that leads to it."
    notes = [printable(members), summary if rates.gain.any() else _NO_CHANGE, _WHOLE_CLADE]
    return _table(records, notes + _on_composition(rates))


def _on_composition(rates: SiteRates) -> list[str]:
    """A sentence on a clade that fails the test of composition, if one does."""
    if not rates.odd_clade:
        return []
    return [composition_sentence(rates.composition, rates.odd_clade)]


def on_stretched_branches(rates: SiteRates, given: dendropy.Tree) -> list[str]:
    """A sentence on the branches that the fit made far longer than the given tree has them."""
    with collected_warnings():  # the fit has already given these warnings
        before, after = (encode_tree(tree, for_fitting=True) for tree in (given, rates._tree))
    if not before.lengths.sum() > 0:
        return []
    expected = before.lengths * after.lengths.sum() / before.lengths.sum()
    # A few substitutions more or less are chance.
    chance = _FEW_SUBSTITUTIONS / len(rates.sites)
    stretched = np.flatnonzero((after.lengths > _STRETCHED * expected + chance) & (expected > 0))
    most_excess_first = stretched[np.argsort((expected - after.lengths)[stretched])]
    named = [
        f"{rates.branch_names[node]} ({after.lengths[node] / expected[node]:.0f} times)"
        for node in most_excess_first[:_MOST_BRANCHES]
    ]
    if not named:
        return []
    where = printable(", ".join(named))
    return [f"Against the given tree, the whole gene runs fast on {where}."]


def _table(records: list[dict[str, object]], notes: list[str]) -> Table:
    """A printed table of these records, with the numbers aligned right and the text left."""
    header = list(records[0])
    rows = [["-" if cell is None else str(cell) for cell in row.values()] for row in records]
    numbers = ("site", "position", "gain", "mean rate", "ratio", "P(faster) ")
    left = [place for place, name in enumerate(header) if name not in numbers]
    return Table(header, rows, left, notes)
