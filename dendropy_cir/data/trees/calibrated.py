"""Find the calibrations in a tree's labels, and place all calibrations on its nodes."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dendropy

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import errors_in, listing, shown, warn
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.calibrations import DATED_TIPS, Calibration, RootAge
from dendropy_cir.data.trees.copies import label_of
from dendropy_cir.data.trees.rooting import Clades
from dendropy_cir.formats.calibrations import is_calibration, marks_in_comment, split_node_number
from dendropy_cir.models.age_density import AgeDensity

# MCMCTree's a@1998; a whole date; or a year after a bar, as IQ-TREE takes it.
_TIP_DATE = re.compile(
    r"(@\s*+(?:\d++\.?\d*+|\.\d++)|[|_/ ](?:19|20)\d\d-[01]\d-[0-3]\d"
    r"|\|(?:19|20)\d\d(?:\.\d++|-[01]\d)?)'?$"
)


def labelled_calibrations(tree: dendropy.Tree) -> list[Calibration]:
    """The calibrations in the labels, comments and annotations of a tree's inner nodes.

    Each names its whole clade. Dated tips and cross-bracing are refused.
    """
    _refuse_dated_tips(tree)
    calibrations: list[Calibration] = []
    numbered: dict[int, dendropy.Node] = {}
    bare: list[str] = []  # labels such as B, which may have lost their arguments
    has_names = False
    for node in tree.preorder_internal_node_iter():
        label = label_of(node)
        texts = [label, *_marks(node)]
        for number in {split_node_number(text)[0] for text in texts}:
            if number is not None and numbered.setdefault(number, node) is not node:
                raise InputError(
                    f"two nodes are marked #{number}, which asks MCMCTree to give them one age. "
                    "Such cross-bracing is not supported; remove the marks, and give each node "
                    "its own calibration"
                )
        if densities := list(filter(is_calibration, texts)):
            if len(node.child_nodes()) == 1:
                raise InputError(
                    f"the calibration {shown(densities[0])} is on a node with one child"
                )
            taxa = list(map(label_of, node.leaf_iter()))
            calibrations += [Calibration.parse(taxa, text) for text in densities]
        elif label in ("B", "L", "U", "G", "SN", "ST", "S2N"):
            bare.append(label)
        elif label and not node.is_leaf() and label[0].isalpha():
            has_names = True
    if bare and not has_names:
        raise InputError(
            f"the node label {shown(bare[0])} looks like what is left of a calibration, which "
            "needs quotes, as in 'B(6,8)'; if it is only a name, remove it"
        )
    return calibrations


def _refuse_dated_tips(tree: dendropy.Tree) -> None:
    """Refuse leaves that have a calibration, or whose names end in dates that differ."""
    leaves = [label_of(leaf) for leaf in tree.leaf_node_iter()]
    dates = {date[1] for label in leaves if (date := _TIP_DATE.search(label))}
    dated = [label for label in leaves if re.search(r"[<>]\s*+\.?\d|'[BLUG]\s*+[({]", label)]
    if dated or len(dates) > 1:
        examples = dated or [label for label in leaves if _TIP_DATE.search(label)]
        raise InputError(f"the leaf {shown(examples[0])} has a date, but {DATED_TIPS}")
    for leaf in tree.leaf_node_iter():
        if marks := [mark for mark in _marks(leaf) if is_calibration(mark) and mark[0] != "@"]:
            raise InputError(
                f"the leaf {shown(label_of(leaf))} is dated {shown(marks[0])}, but {DATED_TIPS}"
            )


def _marks(node: dendropy.Node) -> list[str]:
    """The calibrations and ``#n`` in a node's comments, from our reader or from DendroPy's."""
    texts: list[str] = []
    for owner in (node, node.edge):
        texts += map(str, getattr(owner, "comments", None) or ())
        if owner.has_annotations:
            values = (annotation.value for annotation in owner.annotations)
            texts += [value for value in values if isinstance(value, str)]
    return [mark for text in texts for mark in marks_in_comment(text)]


def surviving_calibrations(
    tree: TreeArrays, distributions: Mapping[int, AgeDensity], kept: Collection[str]
) -> list[Calibration]:
    """The calibrations whose nodes remain once the tree is pruned to the ``kept`` leaves.

    The others must not slip down to younger nodes, and are dropped with a warning.
    """
    clades = Clades(tree)
    survivors = []
    for node, distribution in distributions.items():
        taxa = [tree.labels[row] for row in clades.rows(node) if tree.labels[row] in kept]
        if len(taxa) > 1 and clades.ancestor(taxa, "calibration") == node:
            survivors.append(Calibration._of(taxa, distribution))
        else:
            ancestor = f"the ancestor of {clades.name(node)}"
            warn(f"pruning removes {ancestor}, and its calibration {distribution}")
    return survivors


def place_calibrations(
    tree: TreeArrays,
    labelled: list[Calibration],
    listed: list[Calibration],
    root_age: RootAge,
    hard: bool | None,
) -> dict[int, AgeDensity]:
    """Map each calibrated node to its age density, refusing calibrations that conflict.

    If ``hard`` is ``None``, bounds are hard where the program whose file gave them has them so.
    """
    clades = Clades(tree)
    placed: dict[int, AgeDensity] = {}
    for calibration in (*labelled, *listed, *_on_root(root_age, tree.labels)):
        node = clades.ancestor(calibration.taxa, "calibration")
        density = calibration._distribution
        if hard or (hard is None and calibration._has_hard_bounds):
            density = replace(density, lower_tail=0.0, upper_tail=0.0)
        if calibration in labelled and clades.sizes[node] != len(calibration.taxa):
            raise InputError(
                f"the outgroup splits the group that {density} calibrates: "
                f"{listing(calibration.taxa)}"
            )
        with errors_in(f"the ancestor of {clades.name(node)}"):
            placed[node] = _merged(placed.get(node, density), density)
    _check_consistent(placed, clades)
    return placed


def _check_consistent(placed: dict[int, AgeDensity], clades: Clades) -> None:
    """Refuse calibrations that make a node older than its ancestor, or leave the root unbounded."""
    for node, density in placed.items():
        for above in clades.above(node):
            older = placed.get(above)
            if older and (older.upper < density.lower or older.hard_upper <= density.hard_lower):
                raise InputError(
                    f"the calibrations contradict each other: the ancestor of {clades.name(node)} "
                    f"is at least {density.lower:g} old, but descends from that of "
                    f"{clades.name(above)}, which is at most {older.upper:g}"
                )
    only_minima = all(
        density.upper == math.inf and density.is_bounds for density in placed.values()
    )
    if placed and only_minima:
        raise InputError(
            "the calibrations are all minimum ages, which leaves the root unbounded; give some "
            "node a maximum, as with --root-age '<100' (root_age= in Python)"
        )


def _on_root(given: RootAge, leaves: Sequence[str]) -> list[Calibration]:
    """The calibration that ``root_age`` asks for, as a list of one or none."""
    if given is None:
        return []
    if isinstance(given, str):
        return [Calibration.parse(leaves, given)]
    if not isinstance(given, Sequence) or len(given) != 2:
        raise InputError(f"root_age must be (minimum, maximum), or text like '<100', not {given!r}")
    bounds: Sequence[Any] = given
    return [Calibration(leaves, *bounds)]


def _merged(first: AgeDensity, second: AgeDensity) -> AgeDensity:
    """Merge two calibrations of one node, keeping the tighter bound on each side."""
    if first == second:
        return first
    if not (first.is_bounds and second.is_bounds):
        raise InputError(f"it has two calibrations, {first} and {second}")
    low = max(first, second, key=lambda distribution: distribution.lower)
    high = min(first, second, key=lambda distribution: distribution.upper)
    return replace(low, upper=high.upper, upper_tail=high.upper_tail)
