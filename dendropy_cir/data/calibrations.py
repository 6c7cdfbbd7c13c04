"""Calibrations from a tree's labels, a file or the caller, placed on the nodes of a rooted tree."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import dendropy

from dendropy_cir.common.arguments import checked
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown, warn
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.trees.copies import label_of
from dendropy_cir.data.trees.rooting import Clades, taxon_labels
from dendropy_cir.formats.calibrations import (
    is_calibration,
    marks_in_comment,
    parse_age_density,
    parse_phylobayes,
    split_node_number,
)
from dendropy_cir.formats.source import Readable, Source
from dendropy_cir.models.clock_priors import SOFT_TAIL, AgeDensity

Taxa: TypeAlias = Iterable[str | dendropy.Taxon]
_DATED_TIPS = "dated tips are not supported: all sequences must be of the present"
_TIP_DATE = re.compile(r"@\s*+(\d++\.?\d*+|\.\d++)'?$")


@dataclass(frozen=True, init=False)
class Calibration:
    """A calibration for dating: bounds on the age of the last common ancestor of some taxa.

    Parameters
    ----------
    taxa
        Two or more leaves, as names or DendroPy taxa.
    lower
        The minimum age, if there is one.
    upper
        The maximum age, if there is one. At least one bound is needed.
    hard
        Allow no age beyond the bounds. By default each is passed with a probability of 2.5%.

    Attributes
    ----------
    taxa
        The names of the leaves.
    lower
        The minimum age, or ``None``.
    upper
        The maximum age, or ``None``.
    density
        The density of the age, in MCMCTree's notation.

    Examples
    --------
    >>> Calibration(["human", "chimpanzee"], 6, 8).density
    'B(6, 8)'
    """

    taxa: tuple[str, ...]
    _distribution: AgeDensity = field(repr=False)
    _from_phylobayes: bool = field(default=False, repr=False, compare=False)

    def __init__(
        self,
        taxa: Taxa,
        lower: float | None = None,
        upper: float | None = None,
        *,
        hard: bool = False,
    ) -> None:
        low = 0.0 if lower is None else checked("the minimum age", lower, zero=True)
        high = math.inf if upper is None else checked("the maximum age", upper)
        tail = 0.0 if hard else SOFT_TAIL
        vars(self).update(taxa=taxon_labels(taxa), _distribution=AgeDensity(low, high, tail, tail))
        if len(set(self.taxa)) < 2:
            raise InputError(
                f"a calibration needs two taxa or more, not {listing(set(self.taxa)) or 'none'}; "
                + _DATED_TIPS
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of release 0.2 have the density under another name.
        vars(self).update({"_distribution" if k == "_law" else k: v for k, v in state.items()})

    @classmethod
    def parse(cls, taxa: Taxa, density: str) -> Self:
        """Make a calibration from a density in MCMCTree's notation.

        Parameters
        ----------
        taxa
            Two or more leaves, as names or DendroPy taxa.
        density
            Bounds such as ``">6<8"``, or a ``B``, ``L``, ``U`` or ``G`` density such as
            ``"G(49, 7)"``.

        Returns
        -------
        Calibration
            That density, on the age of the taxa's last common ancestor.
        """
        return cls._of(taxa, parse_age_density(str(density)))

    @classmethod
    def _of(cls, taxa: Taxa, distribution: AgeDensity, *, from_phylobayes: bool = False) -> Self:
        made = cls(taxa, 1.0)
        vars(made).update(_distribution=distribution, _from_phylobayes=from_phylobayes)
        return made

    @property
    def lower(self) -> float | None:
        """The minimum age, or ``None``."""
        return self._distribution.lower or None

    @property
    def upper(self) -> float | None:
        """The maximum age, or ``None``."""
        return self._distribution.upper if self._distribution.upper < math.inf else None

    @property
    def density(self) -> str:
        """The density of the age, in MCMCTree's notation."""
        return str(self._distribution)

    def __repr__(self) -> str:
        return f"Calibration.parse({self.taxa!r}, {self.density!r})"


Calibrations: TypeAlias = Readable | Calibration | Iterable[Calibration] | None
RootAge: TypeAlias = str | Sequence[float | None] | None


def read_calibrations(source: Readable) -> list[Calibration]:
    r"""Read a calibration file in PhyloBayes's layout.

    Parameters
    ----------
    source
        A path, ``"-"`` for standard input, or an open file. After an optional count, each line
        has two taxa, the maximum age and the minimum; -1 means no bound.

    Returns
    -------
    list of Calibration
        One for each line, with soft bounds.

    Raises
    ------
    InputError
        If the file is broken or holds no calibrations.

    Examples
    --------
    >>> import io
    >>> read_calibrations(io.StringIO("1\nhuman gorilla -1 7"))
    [Calibration.parse(('human', 'gorilla'), 'L(7)')]
    """
    opened = Source(source)
    with opened.named_in_errors():
        listed = parse_phylobayes(opened.text)
        return [
            Calibration._of(taxa, distribution, from_phylobayes=True)
            for taxa, distribution in listed
        ]


def as_calibrations(given: Calibrations) -> list[Calibration]:
    """Turn a ``calibrations`` argument into a list, reading its file if need be."""
    if given is None or isinstance(given, Calibration):
        return [given] if given else []
    if isinstance(given, str) or hasattr(given, "read") or not isinstance(given, Iterable):
        return read_calibrations(given)  # type: ignore[arg-type]
    listed = list(given)
    if odd := [each for each in listed if not isinstance(each, Calibration)]:
        raise InputError(f"calibrations must be Calibration objects, not {type(odd[0]).__name__}")
    return listed


def labelled_calibrations(tree: dendropy.Tree) -> list[Calibration]:
    """The calibrations in the labels, comments and annotations of a tree's inner nodes.

    Each names its whole clade. Dated tips and cross-bracing are refused.
    """
    leaves = [label_of(leaf) for leaf in tree.leaf_node_iter()]
    dates = {found[1] for label in leaves if (found := _TIP_DATE.search(label))}
    dated = [label for label in leaves if re.search(r"[<>]\s*+\.?\d|'[BLUG]\s*+[({]", label)]
    if dated or len(dates) > 1:
        example = (dated or [label for label in leaves if _TIP_DATE.search(label)])[0]
        raise InputError(f"the leaf {shown(example)} has a date, but {_DATED_TIPS}")
    for leaf in tree.leaf_node_iter():
        if marks := [mark for mark in _marks(leaf) if is_calibration(mark) and mark[0] != "@"]:
            raise InputError(
                f"the leaf {shown(label_of(leaf))} is dated {shown(marks[0])}, but {_DATED_TIPS}"
            )
    found_on_nodes, numbered = [], dict[int, dendropy.Node]()
    for node in tree.preorder_internal_node_iter():
        texts = [label := label_of(node), *_marks(node)]
        for number in {split_node_number(text)[0] for text in texts}:
            if number is not None and numbered.setdefault(number, node) is not node:
                raise InputError(
                    f"two nodes are marked #{number}, which asks MCMCTree to give them one age. "
                    "Such cross-bracing is not supported; remove the marks, and give each node "
                    "its own calibration"
                )
        if wanted := list(filter(is_calibration, texts)):
            if len(node.child_nodes()) == 1:
                raise InputError(f"the calibration {shown(wanted[0])} is on a node with one child")
            taxa = list(map(label_of, node.leaf_iter()))
            found_on_nodes += [Calibration.parse(taxa, text) for text in wanted]
        elif label in ("B", "L", "U", "G", "SN", "ST", "S2N"):
            warn(
                f"the node label {shown(label)} is taken as a name; a calibration needs quotes, "
                "as in 'B(6,8)'"
            )
    return found_on_nodes


def _marks(node: dendropy.Node) -> list[str]:
    """The calibrations and ``#n`` in a node's comments, from our reader or from DendroPy's."""
    texts: list[str] = []
    for owner in (node, node.edge):
        texts += map(str, getattr(owner, "comments", None) or ())
        values = (each.value for each in (owner.annotations if owner.has_annotations else ()))
        texts += [value for value in values if isinstance(value, str)]
    return [mark for text in texts for mark in marks_in_comment(text)]


def surviving_calibrations(
    tree: TreeArrays, distributions: dict[int, AgeDensity], kept: Collection[str]
) -> list[Calibration]:
    """The calibrations whose nodes remain once the tree is pruned to the ``kept`` leaves.

    The others must not slip down to younger nodes, and are dropped with a warning.
    """
    clades, found = Clades(tree), []
    for node, distribution in distributions.items():
        taxa = [tree.labels[row] for row in clades.rows(node) if tree.labels[row] in kept]
        if len(taxa) > 1 and clades.ancestor(taxa, "calibration") == node:
            found.append(Calibration._of(taxa, distribution))
        else:
            ancestor = f"the ancestor of {clades.name(node)}"
            warn(f"pruning removes {ancestor}, and its calibration {distribution}")
    return found


def place_calibrations(
    tree: TreeArrays,
    labelled: list[Calibration],
    listed: list[Calibration],
    root_age: RootAge,
    hard: bool,
) -> dict[int, AgeDensity]:
    """Map each calibrated node to its age density, refusing calibrations that conflict."""
    clades, distributions = Clades(tree), dict[int, AgeDensity]()
    for each in (*labelled, *listed, *_on_root(root_age, tree.labels)):
        node, distribution = clades.ancestor(each.taxa, "calibration"), each._distribution
        if each in labelled and clades.sizes[node] != len(each.taxa):
            raise InputError(
                f"the outgroup splits the group that {distribution} calibrates: "
                + listing(each.taxa)
            )
        try:
            distributions[node] = _merged(distributions.get(node, distribution), distribution)
        except InputError as error:
            raise InputError(f"the ancestor of {clades.name(node)}: {error}") from None
    if not hard and any(each._from_phylobayes for each in listed):
        warn(
            "the calibrations' bounds are soft here, with 2.5% beyond each, though PhyloBayes "
            "makes them hard by default; for that, use --hard-bounds (hard_bounds=True in Python)"
        )
    if hard:
        distributions = {
            node: replace(distribution, lower_tail=0.0, upper_tail=0.0)
            for node, distribution in distributions.items()
        }
    for node, distribution in distributions.items():
        for above in clades.above(node):
            if above in distributions and (
                distributions[above].upper < distribution.lower
                or distributions[above].hard_upper <= distribution.hard_lower
            ):
                raise InputError(
                    f"the calibrations contradict each other: the ancestor of {clades.name(node)} "
                    f"is at least {distribution.lower:g} old, but descends from that of "
                    f"{clades.name(above)}, which is at most {distributions[above].upper:g}"
                )
    if distributions and all(
        distribution.upper == math.inf and not distribution.gamma
        for distribution in distributions.values()
    ):
        raise InputError(
            "the calibrations are all minimum ages, which leaves the root unbounded; give some "
            "node a maximum, as with --root-age '<100' (root_age= in Python)"
        )
    return distributions


def _on_root(given: RootAge, leaves: Sequence[str]) -> list[Calibration]:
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
    if first.gamma or second.gamma:
        raise InputError(f"it has two calibrations, {first} and {second}")
    low = max(first, second, key=lambda distribution: distribution.lower)
    high = min(first, second, key=lambda distribution: distribution.upper)
    return replace(low, upper=high.upper, upper_tail=high.upper_tail)
