"""Branch support as records, and as a tree for NEXUS."""

from typing import Any

import dendropy

from dendropy_cir.data.trees.copies import copy_tree, label_of
from dendropy_cir.formats.tokens import quote
from dendropy_cir.output.files import none_if_nan, tsv
from dendropy_cir.trees.support.result import BranchSupport

_NUMBERS = ("sh_alrt", "abayes", "lead")
_COLUMNS = ("clade", "model", *_NUMBERS, "supported", "depends_on_model", "old_label", "leaves")


def support_records(support: BranchSupport) -> list[dict[str, Any]]:
    """A record of the support for each clade and model."""
    nodes = zip(support._columns, support.fits[0].tree.postorder_node_iter(), strict=True)
    labels = {column: label_of(node) for column, node in nodes if label_of(node)}
    supported, depends = support.supported.tolist(), support.depends_on_model.tolist()
    arrays, records = (support.sh_alrt, support.abayes, support.leads), []
    for column, clade in enumerate(support.clades):
        for row, model in enumerate(support.models):
            numbers = [none_if_nan(each[row, column]) for each in arrays]
            verdicts = [supported[row][column], depends[column]]  # None where they are masked
            values = [column + 1, model, *numbers, *verdicts, labels.get(column), clade]
            records.append(dict(zip(_COLUMNS, values, strict=True)))
    return records


def support_table(support: BranchSupport) -> str:
    """A TSV table of the support records. A name with a comma or a quote is quoted as in NEXUS."""
    rows: list[Any] = [_COLUMNS]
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
