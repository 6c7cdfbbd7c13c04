"""Parse Newick trees, with the extensions of PAML and HyPhy, or from a model file of PHAST's.

DendroPy's reader recurses, folds case, and takes decimal commas for new leaves.
"""

import re
from collections import Counter
from dataclasses import dataclass, field

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import error_at, shown
from dendropy_cir.formats import limits
from dendropy_cir.formats.calibrations import UNQUOTED_CALIBRATION, marks_in_comment
from dendropy_cir.formats.tokens import QUOTED, comment_end, skip_blank, unquote

_TAG = re.compile(r"\{[^{}():;\[\]\n]*+\}")  # HyPhy's mark on a branch, as in {Test}
_TOKEN = re.compile(rf"\s*+({QUOTED}|(?:[^\s(),:;\[\]{{]++|{_TAG.pattern}|\{{)++|.|\Z)")
_NUMBER = re.compile(r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_DECIMAL_COMMA = re.compile(r"[+-]?\d++,\d++(?:[eE][+-]?\d+)?\s*+(?:[,);\[{]|\Z)")
_PAML_MARK = re.compile(r"[#$@] ?[\d.]++(?![^\s(),:;\[])")
_GLUED_MARK = re.compile(r"[#$][\d.]*+\Z")  # right after a length, as in :0.1#1
_PAML_COUNTS = re.compile(r"(?:\d{1,9}\s++)?(\d{1,9})\s++(?=[(\[])")
_PAML_REMARK = re.compile(r"/\*[^*]*+\*/|/.*")
_COMMENT_OR_QUOTED = re.compile(rf"\[[^\[\]]*+\]|{QUOTED}")
_ANOTHER_TREE = re.compile(r"(?:.*+\n)?\s*+(?:\[[^\]]*+\]\s*+)?\(")
_TREE_LINE = re.compile(r"^[ \t]*+(?:\[[^\]\n]*+\][ \t]*+)*+\(", re.MULTILINE)
TREE_NAME = re.compile(r"([^\t\n(\[;]{1,1000}+)\t[ \t]*+(?=(?:\[&[RUru]\]\s*+)?\()")  # before a tab
_PHAST_START = re.compile(r"\s*+(?:ALPHABET|ORDER|SUBST_MOD|BACKGROUND|TREE):")
_PHAST_TREE = re.compile(r"^TREE:", re.MULTILINE)
_ROOTING = re.compile(r"\[&([RU])\]", re.IGNORECASE)
_LONGEST_NAME = 10_000


@dataclass
class ParsedTree:
    """A parsed tree as lists in preorder, which are cheap to check before any Node is made."""

    parents: list[int] = field(default_factory=list)  # -1 at the root
    labels: list[str | None] = field(default_factory=list)
    lengths: list[float | None] = field(default_factory=list)
    name: str | None = None
    is_rooted: bool | None = None
    # By node: PAML's marks, HyPhy's tags, and the comments that hold a calibration.
    marks: dict[int, list[str]] = field(default_factory=dict)

    def add_node(self, parent: int) -> int:
        """Append a node with no label or length, and return its index."""
        self.parents.append(parent)
        self.labels.append(None)
        self.lengths.append(None)
        return len(self.parents) - 1

    def mark(self, node: int, text: str) -> None:
        """Attach a PAML mark, a HyPhy tag or a calibration to a node."""
        self.marks.setdefault(node, []).append(text)

    def leaves(self) -> list[int]:
        """The indices of the leaves, from left to right."""
        internal = set(self.parents)
        return [node for node in range(len(self.parents)) if node not in internal]


def check_node_count(text: str) -> None:
    """Refuse too many nodes by counting punctuation, which is far quicker than parsing."""
    if text.count(",") + text.count("(") > limits.MAX_NODES:
        bare = _COMMENT_OR_QUOTED.sub("", text)
        limits.check_limit(bare.count(",") + bare.count("("), limits.MAX_NODES, "tree nodes")


def parse_newick(text: str) -> tuple[list[ParsedTree], list[str]]:
    """Parse all the trees of a Newick or PAML tree file; return them and any warnings."""
    check_node_count(text)
    if phast_start := phast_tree_start(text):
        tree, _ = parse_tree(text, phast_start)
        return [tree], []
    counts = _PAML_COUNTS.match(text, skip_blank(text, 0))
    declared = int(counts[1]) if counts else None
    offset = counts.end() if counts else 0
    trees: list[ParsedTree] = []
    while len(trees) != declared and (start := skip_blank(text, offset)) < len(text):
        if remark := _PAML_REMARK.match(text, start):
            offset = remark.end()
        elif text[start] == ";":
            offset = start + 1
        else:
            named = TREE_NAME.match(text, start)
            tree, offset = parse_tree(text, named.end() if named else offset)
            tree.name = unquote(named[1].strip()) if named else None
            trees.append(tree)
    if declared is not None and len(trees) < declared:
        raise InputError(f"the first line declares {declared} trees, but the file has {len(trees)}")
    if _ANOTHER_TREE.match(text, offset):  # as in PAML, what follows the count is notes
        return trees, [f"the first line declares {declared} tree(s), so those after are not read"]
    return trees, []


def phast_tree_start(text: str) -> int | None:
    """The offset of the tree, if this is a model file of PHAST's, as PhyloAcc takes too."""
    if not _PHAST_START.match(text):
        return None
    heading = _PHAST_TREE.search(text)
    return heading.end() if heading else None


def appended_tree_start(text: str) -> int | None:
    """The offset of any trees that follow a FASTA or PHYLIP alignment, as in HyPhy's files."""
    last_header = max(text.rfind("\n>"), 0)
    if text.find("(", last_header) < 0:  # far quicker than the search
        return None
    tree_line = _TREE_LINE.search(text, last_header)
    return tree_line.start() if tree_line and text.find(",", tree_line.end()) >= 0 else None


def parse_appended_trees(text: str) -> tuple[list[ParsedTree], list[str]] | None:
    """Parse the trees that follow an alignment, as ``parse_newick``; ``None`` if there are none."""
    start = appended_tree_start(text)
    if start is None:
        return None
    blank_lines = "\n" * text.count("\n", 0, start)  # so that errors have the file's line numbers
    return parse_newick(blank_lines + text[start:])


def parse_tree(text: str, offset: int) -> tuple[ParsedTree, int]:
    """Parse the tree at ``offset``; return it and the offset just past it."""
    tags: dict[int, str] = {}
    tree, end = _parse_clades(text, offset, tags)
    if tags:  # braces that alone tell leaves apart are part of their names
        leaves = tree.leaves()
        uses = Counter(tree.labels[leaf] for leaf in leaves)
        for leaf in leaves:
            if leaf in tags and uses[tree.labels[leaf]] > 1:
                tree.labels[leaf] = f"{tree.labels[leaf]}{tags[leaf]}"
    return tree, end


def without_tags(word: str) -> str:
    """Strip HyPhy's trailing branch tags, such as ``{Test}``, from a word."""
    end = len(word)
    while word.endswith("}", 0, end):
        opening = max(word.rfind("{", 0, end), 0)
        tag = _TAG.fullmatch(word, opening, end)
        if not tag:
            break
        end = tag.start()
    return word[:end]


def _parse_clades(text: str, offset: int, tags: dict[int, str]) -> tuple[ParsedTree, int]:
    """Parse one tree and return it with its end offset; nodes' ``{tags}`` go into ``tags``."""
    start = skip_blank(text, offset)
    if not text.startswith("(", start):
        opening = shown(text[start : start + 40].partition("\n")[0])
        raise error_at(text, start, f"a tree must start with '(', not {opening}")
    rooting = _ROOTING.search(text, offset, start)
    tree = ParsedTree(is_rooted=rooting[1] in "Rr" if rooting else None)
    node = tree.add_node(-1)
    depth = 0
    offset = start
    closed = False  # whether the children of this node have been read
    while True:
        token, token_start, token_end = _next_token(text, offset, tree, node)
        is_blank = not closed and tree.labels[node] is None and tree.lengths[node] is None
        if closed and (calibration := UNQUOTED_CALIBRATION.match(text, token_start)):
            if tree.labels[node] is None:
                tree.labels[node] = calibration[0]
            else:
                tree.mark(node, calibration[0])
            offset = calibration.end()
            continue
        if token.endswith("}"):
            written = token
            token = without_tags(written)
            if written != token and (token or not is_blank):
                tree.mark(node, written[len(token) :])
            if not token and not is_blank:
                offset = token_end
                continue
            token = token or written
            tags[node] = written[len(token) :]
        if token == "(" and is_blank:
            depth += 1
            limits.check_limit(depth, limits.MAX_TREE_DEPTH, "nested clades")
            node = tree.add_node(node)
        elif token == "," and depth:
            node = tree.add_node(tree.parents[node])
            closed = False
        elif token == ")" and depth:
            node = tree.parents[node]
            closed = True
            depth -= 1
        elif token == ":" and tree.lengths[node] is None:
            tree.lengths[node], token_end = _length(text, token_end, tree, node)
        elif token in (";", "") and not depth:
            return tree, token_end
        elif (
            not depth
            and "\n" in text[offset:token_start]
            and (token == "(" or TREE_NAME.match(text, token_start))
        ):
            return tree, offset  # one tree a line, with no semicolons
        elif token in ("(", ")", ",", ":", ";", "]", ""):
            raise error_at(text, token_start, _misplaced(token, depth))
        elif not is_blank and (mark := _PAML_MARK.match(text, token_start)):
            token_end = mark.end()
            tree.mark(node, mark[0])
        elif tree.labels[node] is None and tree.lengths[node] is None:
            tree.labels[node] = unquote(token)
        elif not closed and tree.lengths[node] is None and text[offset:token_start] == " ":
            tree.labels[node] = f"{tree.labels[node]} {token}"  # a name with unquoted spaces
            limits.check_limit(
                len(tree.labels[node] or ""), _LONGEST_NAME, "characters in one name"
            )
        else:
            raise error_at(
                text, token_start, f"unexpected {shown(token)}; is a ',' or a ';' missing?"
            )
        offset = token_end


def _next_token(text: str, offset: int, tree: ParsedTree, node: int) -> tuple[str, int, int]:
    """The next token (empty at the end), with its start and end. Comments go to the ``node``."""
    while match := _TOKEN.match(text, offset):
        token = match[1]
        if token == "[":
            offset = comment_end(text, match.start(1))
            for mark in marks_in_comment(text[match.end(1) : offset - 1]):
                tree.mark(node, mark)
        elif token.startswith("'") and (len(token) == 1 or not token.endswith("'")):
            raise error_at(text, match.start(1), "the quote that opens here is never closed")
        else:
            return token, match.start(1), match.end()
    return "", len(text), len(text)


def _length(text: str, offset: int, tree: ParsedTree, node: int) -> tuple[float, int]:
    """Read the branch length after a colon; return it and the offset that follows it."""
    token, token_start, token_end = _next_token(text, offset, tree, node)
    if comma := _DECIMAL_COMMA.match(text, token_start):
        number = shown(comma[0].rstrip(",);[{ \n"))
        raise error_at(text, token_start, f"the length {number} has a decimal comma; write a point")
    written = token
    token = without_tags(written) or written
    if written != token:
        tree.mark(node, written[len(token) :])
    glued_mark = _GLUED_MARK.search(token)
    if glued_mark and glued_mark.start() > 0:
        token = token[: glued_mark.start()]
        token_end = token_start + glued_mark.start()
    if not _NUMBER.fullmatch(token):
        culprit = shown(token) if token else "the end of the file"
        raise error_at(text, token_start, f"expected a branch length after ':', not {culprit}")
    return float(token), token_end


def _misplaced(token: str, depth: int) -> str:
    """The error message for punctuation that cannot stand here."""
    if token in (";", ""):
        return f"the tree ends with {depth} '(' still open; is it cut off?"
    if token in (",", ")"):
        return f"{token!r} comes after the last ')' of the tree: the parentheses are unbalanced"
    return f"unexpected {token!r}; is a ',' or ';' missing, or does a name need quotes?"
