"""Marginal ancestral states."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import dendropy
import numpy as np

from dendropy_cir.common.tables import Record, Table, Tabular
from dendropy_cir.common.types import STATES, Floats, Ints
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.encode import to_matrix
from dendropy_cir.data.partitions import PartitionSource
from dendropy_cir.data.pickling import Picklable
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.data.trees.names import node_names
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.scoring.inputs import Chars, GivenModel
from dendropy_cir.sites.nodes.posteriors import posteriors, prepared

_SITES_SHOWN = 40  # of each sequence, in the printed table
_SURE = 0.95  # the probability from which that table counts a state as sure


@dataclass(frozen=True, eq=False)
class AncestralStates(Tabular, Picklable):
    """Marginal posteriors of the states at a tree's inner nodes, from ``ancestral_states``.

    Attributes
    ----------
    model
        The model, with any counted frequencies filled in.
    states
        The letters of the states, in the order of the last axis of ``probabilities``.
    probabilities
        The posteriors, as nodes × sites × states.
    nodes
        The inner nodes, in postorder.
    names
        A distinct name for each of them.
    sites
        Each column's site number, from 1.
    sequences
        The most probable states, as a sequence for each name.
    tree
        A copy of the tree, with the names on its inner nodes.
    """

    model: AnyModel
    states: str
    probabilities: Floats = field(repr=False)
    nodes: tuple[dendropy.Node, ...] = field(repr=False)
    names: tuple[str, ...] = field(repr=False)
    sites: Ints = field(repr=False)
    sequences: dendropy.CharacterMatrix = field(repr=False)
    tree: dendropy.Tree = field(repr=False)

    def _records(self) -> Iterator[Record]:
        """A row for each node and site."""
        columns = [f"p_{state}" for state in self.states]
        for name, by_site in zip(self.names, self.probabilities, strict=True):
            rows = zip(self.sites.tolist(), by_site.argmax(axis=1), by_site.round(6), strict=True)
            for site, best, row in rows:
                place = {"node": name, "site": site, "state": self.states[best]}
                yield place | dict(zip(columns, row.tolist(), strict=True))

    def _table(self) -> Table:
        """Each node from the root down, with how sure its sequence is and how that starts."""
        rows = []
        for name, by_site in zip(self.names[::-1], self.probabilities[::-1], strict=True):
            start = "".join(self.states[best] for best in by_site[:_SITES_SHOWN].argmax(axis=1))
            if len(by_site) > _SITES_SHOWN:
                start += "..."
            highest = by_site.max(axis=1)
            rows.append([name, f"{highest.mean():.3f}", f"{np.mean(highest >= _SURE):.0%}", start])
        header = ["node", "mean probability", f"sites at {_SURE} or more", "likeliest states"]
        note = (
            f"Each probability is that of a site's likeliest state, over {len(self.sites):,} "
            "sites. The attribute tree has these names on its nodes."
        )
        return Table(header, rows, left=(0, 3), notes=[note])


def likeliest_sequences(
    names: tuple[str, ...], probabilities: Floats, sites: Ints
) -> dendropy.CharacterMatrix:
    """The likeliest state at each site, as a sequence for each name."""
    n_states = probabilities.shape[2]
    best = probabilities.argmax(axis=2).astype(np.uint8)
    data_type = {len(states): name for name, states in STATES.items()}[n_states]
    return to_matrix(Alignment(names, best, np.eye(n_states), data_type, sites))


def ancestral_states(
    tree: dendropy.Tree,
    chars: Chars | None,
    model: GivenModel = None,
    *,
    partitions: PartitionSource = None,
    prune: bool = False,
) -> AncestralStates:
    """Compute the marginal posterior of each state at each inner node and site.

    Parameters
    ----------
    tree
        The tree, with branch lengths. Its leaves are matched to the sequences by label.
    chars
        The alignment, or ``None`` if ``partitions`` holds or names the data.
    model
        A model or a model string with every value given, such as a fit's ``model``. If neither
        this nor ``partitions`` gives one, it is chosen and fitted as by ``fit``, lengths and all.
    partitions
        A partition file, ``Partitions``, character subsets, a dict of sites, or a ``DataSet``.
        Each partition has its own model values and speed.
    prune
        Whether to drop the leaves that have no sequence, which are otherwise an error.

    Returns
    -------
    AncestralStates
        The posteriors, and the most probable sequences.

    Examples
    --------
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="((a:0.1,b:0.2):0.1,c:0.3,d:0.1);", schema="newick")
    >>> rows = {"a": "ACG", "b": "ACG", "c": "ATG", "d": "ATG"}
    >>> chars = dendropy.DnaCharacterMatrix.from_dict(rows)
    >>> result = dc.ancestral_states(tree, chars, "JC+CIR{0.5,1}")
    >>> [(name, str(result.sequences[name])) for name in result.names]
    [('Node2', 'ACG'), ('Node1', 'ATG')]
    """
    tree, problem, complete_model = prepared(tree, chars, model, partitions, prune)
    data_types = [partition.patterns.data_type for partition in problem.partitions]
    # With DNA beside protein, a base takes the column of the amino acid with its letter.
    data_type = "protein" if "protein" in data_types else data_types[0]
    states = STATES[data_type]
    sites = problem.site_numbers
    inner = np.delete(np.arange(len(problem.tree.parents)), problem.tree.leaves)
    probabilities = np.zeros((len(inner), len(sites), len(states)))
    by_partition = posteriors(problem, complete_model, states=True)
    for partition, posterior in zip(problem.partitions, by_partition, strict=True):
        patterns = partition.patterns
        shares = np.maximum(posterior.states[inner], 0)
        shares /= shares.sum(axis=2, keepdims=True)
        columns = [states.index(state) for state in STATES[patterns.data_type]]
        places = np.searchsorted(sites, patterns.site_numbers)[:, None]
        probabilities[:, places, columns] = shares[:, patterns.site_patterns]
    all_names = node_names(tree, problem.tree.labels)
    nodes = list(tree.postorder_node_iter())
    names = tuple(all_names[row] for row in inner)
    named_tree = copy_tree(tree)
    for node, name in zip(named_tree.postorder_internal_node_iter(), names, strict=True):
        node.taxon = None
        node.label = name
    return AncestralStates(
        model=complete_model,
        states=states,
        probabilities=probabilities,
        nodes=tuple(nodes[row] for row in inner),
        names=names,
        sites=sites,
        sequences=likeliest_sequences(names, probabilities, sites),
        tree=named_tree,
    )
