"""Calibrations from the caller or from a file."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import dendropy

from dendropy_cir.common.arguments import checked
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing
from dendropy_cir.data.trees.rooting import taxon_labels
from dendropy_cir.formats.calibration_files import parse_calibration_file
from dendropy_cir.formats.calibrations import parse_age_density
from dendropy_cir.formats.source import Readable, Source
from dendropy_cir.models.age_density import SOFT_TAIL, AgeDensity

Taxa: TypeAlias = Iterable[str | dendropy.Taxon]
DATED_TIPS = "dated tips are not supported: all sequences must be of the present"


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
    # By default, as in the program whose file it is from.
    _has_hard_bounds: bool = field(default=False, repr=False, compare=False)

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
        labels = taxon_labels(taxa)
        density = AgeDensity(low, high, lower_tail=tail, upper_tail=tail)
        vars(self).update(taxa=labels, _distribution=density)
        if len(set(self.taxa)) < 2:
            raise InputError(
                f"a calibration needs two taxa or more, not {listing(set(self.taxa)) or 'none'}; "
                + DATED_TIPS
            )

    @classmethod
    def parse(cls, taxa: Taxa, density: str) -> Self:
        """Make a calibration from a density in MCMCTree's notation.

        Parameters
        ----------
        taxa
            Two or more leaves, as names or DendroPy taxa.
        density
            Bounds such as ``">6<8"``, or a ``B``, ``L``, ``U``, ``G``, ``SN``, ``ST`` or ``S2N``
            density such as ``"G(49, 7)"``.

        Returns
        -------
        Calibration
            That density, on the age of the taxa's last common ancestor.
        """
        return cls._of(taxa, parse_age_density(str(density)))

    @classmethod
    def _of(cls, taxa: Taxa, distribution: AgeDensity, *, hard: bool = False) -> Self:
        made = cls(taxa, 1.0)
        vars(made).update(_distribution=distribution, _has_hard_bounds=hard)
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
    r"""Read the calibrations of PhyloBayes, treePL, LSD2 or IQ-TREE, or a spreadsheet's table.

    Parameters
    ----------
    source
        A path, ``"-"`` for standard input, or an open file. In PhyloBayes's layout, each line
        has two taxa, the maximum age and the minimum; -1 means no bound.

    Returns
    -------
    list of Calibration
        One for each node, with hard bounds, as those programs have them.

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
        listed = parse_calibration_file(opened.text)
        return [Calibration._of(taxa, density, hard=True) for taxa, density in listed]


def as_calibrations(given: Calibrations) -> list[Calibration]:
    """Turn a ``calibrations`` argument into a list, reading its file if need be."""
    if given is None or isinstance(given, Calibration):
        return [] if given is None else [given]
    if isinstance(given, str) or hasattr(given, "read") or not isinstance(given, Iterable):
        return read_calibrations(given)  # type: ignore[arg-type]
    listed = list(given)
    if strays := [item for item in listed if not isinstance(item, Calibration)]:
        raise InputError(
            f"calibrations must be Calibration objects, not {type(strays[0]).__name__}"
        )
    return listed
