"""Branch support as records, and as a tree for NEXUS."""

import math
from typing import Any

import dendropy

from dendropy_cir.analyses.support.result import BranchSupport
from dendropy_cir.data.trees.copies import copy_tree, label_of

COLUMNS = (
    "clade",
    "model",
    "sh_alrt",
    "abayes",
    "lead",
    "supported",
    "depends_on_model",
    "old_label",
    "leaves",
)


def support_records(support: BranchSupport) -> list[dict[str, Any]]:
    """A record of the support for each clade and model."""
    nodes = zip(support._columns, support.fits[0].tree.postorder_node_iter(), strict=True)
    labels = {column: label_of(node) for column, node in nodes if label_of(node)}
    supported, depends = support.supported, support.depends_on_model
    records = []
    for column, clade in enumerate(support.clades):
        for row, model in enumerate(support.models):
            numbers = (
                each[row, column] for each in (support.sh_alrt, support.abayes, support.leads)
            )
            values: list[object] = [
                column + 1,
                model,
                *(None if math.isnan(n) else float(n) for n in numbers),
            ]
            values += [
                bool(supported[row, column]),
                bool(depends[column]),
                labels.get(column),
                clade,
            ]
            records.append(dict(zip(COLUMNS, values, strict=True)))
    return records


def support_rows(support: BranchSupport) -> list[list[object]]:
    """The support records as rows of a table, under a header.

    A name that holds a comma or a quote is quoted as in NEXUS.
    """
    rows: list[list[object]] = [list(COLUMNS)]
    for record in support_records(support):
        *values, leaves = record.values()
        rows.append([*values, ",".join(map(_quoted, leaves))])
    return rows


def _quoted(name: str) -> str:
    """A taxon's name as an item of a comma-separated list."""
    return "'" + name.replace("'", "''") + "'" if "," in name or "'" in name else name


def annotated_tree(support: BranchSupport) -> dendropy.Tree:
    """A copy of the tree with the support as annotations only.

    NEXUS readers may take inner labels for taxa, so those are removed.
    """
    tree = copy_tree(support.tree)
    for node in tree.postorder_internal_node_iter():
        node.label = None
    return tree
