"""Calibrations from a tree's labels, a file or the caller, placed on the nodes of a rooted tree."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import dendropy

from dendropy_cir.common.arguments import checked
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown, warn
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.rooting import Clades, taxon_labels
from dendropy_cir.data.trees import label_of
from dendropy_cir.formats.calibrations import is_calibration, parse_age_law, parse_phylobayes
from dendropy_cir.formats.source import Readable, Source
from dendropy_cir.models.clock_priors import SOFT_TAIL, AgeLaw

Taxa: TypeAlias = Iterable[str | dendropy.Taxon]
_DATED_TIPS = "dated tips are not supported: all sequences must be of the present"
_TIP_DATE = re.compile(r"@\s*+(\d++\.?\d*+|\.\d++)'?$")


@dataclass(frozen=True, init=False)
class Calibration:
    """Bounds on the age of the last common ancestor of some taxa.

    Unless it is ``hard``, each bound is passed with a chance of 2.5%.

    >>> Calibration(["human", "chimpanzee"], 6, 8).density
    'B(6, 8)'
    """

    taxa: tuple[str, ...]
    _law: AgeLaw = field(repr=False)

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
        vars(self).update(taxa=taxon_labels(taxa), _law=AgeLaw(low, high, tail, tail))
        if len(set(self.taxa)) < 2:
            raise InputError(
                f"a calibration needs two taxa or more, not {listing(set(self.taxa)) or 'none'}; "
                + _DATED_TIPS
            )

    @classmethod
    def parse(cls, taxa: Taxa, density: str) -> Self:
        """With a density in MCMCTree's notation, such as ``">6<8"`` or ``"G(49, 7)"``."""
        return cls._of(taxa, parse_age_law(str(density)))

    @classmethod
    def _of(cls, taxa: Taxa, law: AgeLaw) -> Self:
        made = cls(taxa, 1.0)
        vars(made).update(_law=law)
        return made

    @property
    def lower(self) -> float | None:
        return self._law.lower or None

    @property
    def upper(self) -> float | None:
        return self._law.upper if self._law.upper < math.inf else None

    @property
    def density(self) -> str:
        return str(self._law)

    def __repr__(self) -> str:
        return f"Calibration.parse({self.taxa!r}, {self.density!r})"


Calibrations: TypeAlias = Readable | Calibration | Iterable[Calibration] | None
RootAge: TypeAlias = str | Sequence[float | None] | None


def read_calibrations(source: Readable) -> list[Calibration]:
    r"""Read PhyloBayes's file: a count, then two taxa, the maximum and the minimum on each line.

    >>> import io
    >>> read_calibrations(io.StringIO("1\nhuman gorilla -1 7"))
    [Calibration.parse(('human', 'gorilla'), 'L(7)')]
    """
    opened = Source(source)
    with opened.named_in_errors():
        return [Calibration._of(taxa, law) for taxa, law in parse_phylobayes(opened.text)]


def as_calibrations(given: Calibrations) -> list[Calibration]:
    if given is None or isinstance(given, Calibration):
        return [given] if given else []
    if isinstance(given, str) or hasattr(given, "read") or not isinstance(given, Iterable):
        return read_calibrations(given)  # type: ignore[arg-type]
    listed = list(given)
    if odd := [each for each in listed if not isinstance(each, Calibration)]:
        raise InputError(f"calibrations must be Calibration objects, not {type(odd[0]).__name__}")
    return listed


def labelled_calibrations(tree: dendropy.Tree) -> list[Calibration]:
    """Those in the labels of inner nodes, each with all the leaves of its clade."""
    leaves = [label_of(leaf) for leaf in tree.leaf_node_iter()]
    dates = {found[1] for label in leaves if (found := _TIP_DATE.search(label))}
    dated = [label for label in leaves if re.search(r"[<>]\s*+\.?\d|'[BLUG]\s*+[({]", label)]
    if dated or len(dates) > 1:
        example = (dated or [label for label in leaves if _TIP_DATE.search(label)])[0]
        raise InputError(f"the leaf {shown(example)} has a date, but {_DATED_TIPS}")
    found_on_nodes = []
    for node in tree.preorder_internal_node_iter():
        if is_calibration(label := label_of(node)):
            if len(node.child_nodes()) == 1:
                raise InputError(f"the calibration {shown(label)} is on a node with one child")
            found_on_nodes.append(Calibration.parse(map(label_of, node.leaf_iter()), label))
        elif label in ("B", "L", "U", "G", "SN", "ST", "S2N"):
            warn(
                f"the node label {shown(label)} is taken as a name; a calibration needs quotes, "
                "as in 'B(6,8)'"
            )
    return found_on_nodes


def place_calibrations(
    tree: TreeArrays,
    labelled: list[Calibration],
    listed: list[Calibration],
    root_age: RootAge,
    hard: bool,
) -> dict[int, AgeLaw]:
    """The law of each calibrated node, checked against the others."""
    clades, laws = Clades(tree), dict[int, AgeLaw]()
    for each in (*labelled, *listed, *_on_root(root_age, tree.labels)):
        node, law = clades.ancestor(each.taxa, "calibration"), each._law
        if each in labelled and clades.sizes[node] != len(each.taxa):
            raise InputError(
                f"the outgroup splits the group that {law} calibrates: {listing(each.taxa)}"
            )
        try:
            laws[node] = _both(laws.get(node, law), law)
        except InputError as error:
            raise InputError(f"the ancestor of {clades.name(node)}: {error}") from None
    if hard:
        laws = {node: replace(law, lower_tail=0.0, upper_tail=0.0) for node, law in laws.items()}
    for node, law in laws.items():
        for above in clades.above(node):
            if above in laws and laws[above].upper <= law.lower:
                raise InputError(
                    f"the calibrations contradict each other: the ancestor of {clades.name(node)} "
                    f"is at least {law.lower:g} old, but descends from that of "
                    f"{clades.name(above)}, which is at most {laws[above].upper:g}"
                )
    if laws and all(law.upper == math.inf and not law.gamma for law in laws.values()):
        raise InputError(
            "the calibrations are all minimum ages, which leaves the root unbounded; give some "
            "node a maximum, as with --root-age '<100' (root_age= in Python)"
        )
    return laws


def _on_root(given: RootAge, leaves: Sequence[str]) -> list[Calibration]:
    if given is None:
        return []
    if isinstance(given, str):
        return [Calibration.parse(leaves, given)]
    if not isinstance(given, Sequence) or len(given) != 2:
        raise InputError(f"root_age must be (minimum, maximum), or text like '<100', not {given!r}")
    bounds: Sequence[Any] = given
    return [Calibration(leaves, *bounds)]


def _both(first: AgeLaw, second: AgeLaw) -> AgeLaw:
    """Two calibrations of one node: the tighter bound on each side."""
    if first == second:
        return first
    if first.gamma or second.gamma:
        raise InputError(f"it has two calibrations, {first} and {second}")
    low = max(first, second, key=lambda law: law.lower)
    high = min(first, second, key=lambda law: law.upper)
    return replace(low, upper=high.upper, upper_tail=high.upper_tail)
