"""Branch support as records, and as a tree for NEXUS."""

from typing import Any

import dendropy

from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.formats.tokens import quote
from dendropy_cir.output.files import tsv
from dendropy_cir.trees.support.result import BranchSupport, support_columns, support_records


def support_table(support: BranchSupport) -> str:
    """A TSV table of the support records. A name with a comma or a quote is quoted as in NEXUS."""
    rows: list[Any] = [support_columns(support)]
    for record in support_records(support):
        *values, leaves = record.values()
        names = (quote(name) if "," in name or "'" in name else name for name in leaves)
        rows.append([*values, ",".join(names)])
    return tsv(rows)


def annotated_tree(support: BranchSupport) -> dendropy.Tree:
    """A copy of the tree with the support as annotations only.

    NEXUS readers may take inner labels for taxa, so those are removed.
    """
    tree = copy_tree(support.tree)
    for node in tree.postorder_internal_node_iter():
        node.label = None
    return tree
