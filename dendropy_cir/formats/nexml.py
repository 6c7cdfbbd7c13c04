"""Parse NeXML alignments and trees. DendroPy's reader takes a missing branch length for zero."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import shown
from dendropy_cir.formats import limits
from dendropy_cir.formats.alphabets import DECLARED_TYPES, without_space
from dendropy_cir.formats.newick import ParsedTree
from dendropy_cir.formats.records import Placeholders, Sequences, check_rows

_TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"


def parse_nexml_data(text: str) -> Sequences:
    """Parse the one alignment of a NeXML file."""
    root = _document(text)
    blocks = root.findall("{*}characters")
    if len(blocks) != 1:
        raise InputError(f"the NeXML file has {len(blocks)} alignments, but it must have one")
    (block,) = blocks
    kind = block.get(_TYPE, "").rpartition(":")[2].removesuffix("Seqs").removesuffix("Cells")
    if kind.lower() not in DECLARED_TYPES:
        raise InputError(f"NeXML characters of type {shown(kind)} are not supported")
    names = _taxon_names(root)
    placeholders = Placeholders()
    by_id, by_symbol = _states(block, placeholders)
    rows = block.findall("{*}matrix/{*}row")
    labels = [_name(row, names) for row in rows]
    columns = _columns(block, rows, labels)
    n_sites = max(columns.values(), default=-1) + 1
    limits.check_limit(len(rows) * n_sites, limits.MAX_BYTES, "cells")
    sequences = Sequences(
        labels, rows=[], data_type=DECLARED_TYPES[kind.lower()], meanings=placeholders.meanings
    )
    for row in rows:
        written = row.findtext("{*}seq")
        if written is None:
            residues = _cells(row, columns, n_sites, by_id)
        elif kind == "Standard":
            residues = "".join(by_symbol.get(word, word) for word in written.split())
        else:
            residues = without_space(written).translate(
                {ord(symbol): state for symbol, state in by_symbol.items() if len(symbol) == 1}
            )
        sequences.rows.append(residues)
    return sequences


def parse_nexml_trees(text: str) -> list[ParsedTree]:
    """Parse all the trees of a NeXML file."""
    root = _document(text)
    if root.find("{*}trees/{*}network") is not None:
        raise InputError("NeXML networks are not supported")
    limits.check_limit(len(root.findall("{*}trees/{*}tree/{*}node")), limits.MAX_NODES, "nodes")
    names = _taxon_names(root)
    return [_tree(element, names) for element in root.iterfind("{*}trees/{*}tree")]


def _document(text: str) -> Element:
    """The root element of a NeXML text; entity definitions and other XML are refused."""
    if "<!ENTITY" in text:
        raise InputError("XML entity definitions are not read, since they can expand without end")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"the XML is broken: {error}") from None
    tag = root.tag.rpartition("}")[2]
    if tag != "nexml":
        raise InputError(f"this is XML of the kind {shown(tag)}, not NeXML")
    return root


def _taxon_names(root: Element) -> dict[str | None, str]:
    otus = root.findall("{*}otus/{*}otu")
    names = {otu.get("id"): otu.get("label") or otu.get("id", "") for otu in otus}
    if len(names) < len(otus):
        raise InputError("two <otu> elements have the same id")
    return names


def _name(element: Element, names: dict[str | None, str]) -> str:
    if element.get("otu") not in names:
        raise InputError(f"the element {shown(element.get('id', ''))} refers to no known <otu>")
    return names[element.get("otu")]


def _states(
    block: Element, placeholders: Placeholders
) -> tuple[dict[str | None, str], dict[str, str]]:
    """The character that stands for each state, by the state's id and by its symbol."""
    members: dict[str | None, str] = {}
    by_symbol: dict[str, str] = {}
    has_sequences = block.find("{*}matrix/{*}row/{*}seq") is not None
    for state in block.iterfind("{*}format/{*}states/*[@symbol]"):
        symbol = state.get("symbol", "")
        parts = [members.get(part.get("state"), "<?>") for part in state.iterfind("{*}member")]
        if parts and symbol not in ("?", "-"):
            meaning = "".join(sorted(set("".join(parts))))
        else:
            meaning = symbol if len(symbol) == 1 else f"<{symbol}>"
        members[state.get("id")] = meaning
        # Cells go by id, so only a row written as a sequence needs distinct symbols.
        if by_symbol.setdefault(symbol, meaning) != meaning and has_sequences:
            raise InputError(f"the state symbol {shown(symbol)} has two meanings")
    return (
        {key: placeholders.character(meaning) for key, meaning in members.items()},
        {key: placeholders.character(meaning) for key, meaning in by_symbol.items()},
    )


def _columns(block: Element, rows: list[Element], labels: list[str]) -> dict[str | None, int]:
    """The column of each <char>."""
    declared = [char.get("id") for char in block.iterfind("{*}format/{*}char")]
    used = [[cell.get("char") for cell in row.iterfind("{*}cell")] for row in rows]
    if [char for row in used for char in row] == declared:
        # DendroPy declares new characters for every row, and means them by position.
        check_rows(labels, [len(row) for row in used])
        return {char: column for row in used for column, char in enumerate(row)}
    return {char: column for column, char in enumerate(declared)}


def _cells(
    row: Element, columns: dict[str | None, int], n_sites: int, states: dict[str | None, str]
) -> str:
    residues = ["?"] * n_sites  # NeXML leaves out the cells that have no data
    for cell in row.iterfind("{*}cell"):
        if cell.get("char") not in columns or cell.get("state") not in states:
            raise InputError(f"row {shown(row.get('id', ''))} has an undeclared char or state")
        residues[columns[cell.get("char")]] = states[cell.get("state")]
    return "".join(residues)


def _tree(element: Element, names: dict[str | None, str]) -> ParsedTree:
    """Build a tree from a ``<tree>``'s nodes and edges; ``names`` are the taxa's, by id."""
    nodes = {node.get("id"): node for node in element.iterfind("{*}node")}
    edges = {edge.get("target"): edge for edge in element.iterfind("{*}edge")}
    edges = {target: edge for target, edge in edges.items() if edge.get("source") is not None}
    children: dict[str | None, list[str | None]] = {}
    for target, edge in edges.items():
        children.setdefault(edge.get("source"), []).append(target)
    roots = [node_id for node_id in nodes if node_id not in edges]
    tree = ParsedTree(name=element.get("label"))
    waiting = [(node_id, -1) for node_id in roots[:1]]
    while waiting and waiting[-1][0] in nodes:
        node_id, parent = waiting.pop()
        index = tree.add_node(parent)
        node = nodes[node_id]
        tree.labels[index] = _name(node, names) if "otu" in node.attrib else node.get("label")
        tree.lengths[index] = _length(edges[node_id]) if node_id in edges else None
        waiting += [(child, index) for child in reversed(children.get(node_id, []))]
    n_edges = len(element.findall("{*}edge[@source]"))
    if not len(tree.parents) == len(element.findall("{*}node")) == n_edges + 1:
        raise InputError(f"the nodes and edges of {shown(element.get('id', ''))} form no tree")
    tree.is_rooted = nodes[roots[0]].get("root") in ("true", "1")
    return tree


def _length(edge: Element) -> float | None:
    length = edge.get("length")
    try:
        return None if length is None else float(length)
    except ValueError:
        raise InputError(
            f"edge {shown(edge.get('id', ''))} has the length {shown(length or '')}, not a number"
        ) from None
