"""Site rates and ancestral states as tables for files, and as records for JSON."""

from collections.abc import Sequence
from dataclasses import replace

from dendropy_cir.common.tables import Record
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.names import branch_names
from dendropy_cir.data.trees.rooting import Clades
from dendropy_cir.output.files import records_tsv, tsv
from dendropy_cir.scoring.records import rebuilt, record_of, tree_from
from dendropy_cir.sites.nodes.ancestors import AncestralStates, likeliest_sequences
from dendropy_cir.sites.nodes.rates_result import SiteRates, rounded


def branch_table(rates: SiteRates) -> str:
    """A TSV table of the branches, which gives the taxa behind the names in the other tables."""
    tree = encode_tree(rates._tree, for_fitting=True)
    columns = rates.names, branch_names(tree), Clades(tree).sizes.tolist(), tree.lengths.tolist()
    return tsv([["name", "branch", "n_taxa", "length"], *zip(*columns, strict=True)])


def matrix_table(names: Sequence[str], sites: Ints, values: Floats) -> str:
    """A TSV table of values, with a row for each site and a column for each branch or node."""
    header: list[object] = ["site", *names[: len(values)]]
    rows = zip(sites.tolist(), values.T, strict=True)
    return tsv([header, *([site, *map(rounded, row.tolist())] for site, row in rows)])


def ancestor_table(result: AncestralStates) -> str:
    """A TSV table of the ancestral states' posteriors, with a row for each node and site."""
    return records_tsv(result._records())


def site_rates_record(rates: SiteRates) -> Record:
    """The site rates as a record for JSON."""
    return record_of(rates, omit=("nodes", "edges"))


def site_rates_from(record: Record) -> SiteRates:
    """Rebuild ``SiteRates`` from what ``site_rates_record`` wrote."""
    tree = tree_from(record["tree"])
    nodes = tuple(tree.postorder_node_iter())
    edges = tuple(node.edge for node in nodes[:-1])  # the root, which is last, has no branch
    rates = rebuilt(SiteRates, record, nodes=nodes, edges=edges)
    if rates.mean.shape != (len(rates.edges), len(rates.sites)):
        raise ValueError("its rates do not match its tree and sites")
    return rates


def ancestors_record(result: AncestralStates) -> Record:
    """The ancestral states as a record for JSON."""
    return record_of(result, omit=("nodes", "sequences"))


def ancestors_from(record: Record) -> AncestralStates:
    """Rebuild ``AncestralStates`` from what ``ancestors_record`` wrote."""
    result = rebuilt(AncestralStates, record, nodes=(), sequences=None)
    nodes = tuple(result.tree.postorder_internal_node_iter())
    if result.probabilities.shape != (len(nodes), len(result.sites), len(result.states)):
        raise ValueError("its probabilities do not match its tree and sites")
    sequences = likeliest_sequences(result.names, result.probabilities, result.sites)
    return replace(result, nodes=nodes, sequences=sequences)
