"""The substitution models that have names. A value left as ``None`` is fitted."""

from collections.abc import Iterable
from dataclasses import replace

from dendropy_cir.models.interface import Family
from dendropy_cir.models.substitution.checks import Frequencies
from dendropy_cir.models.substitution.published import published_family
from dendropy_cir.models.substitution.reversible import SubstitutionModel, general_family

_ALL_ALIKE = (1.0,) * 6
_TRANSITIONS: tuple[str | float, ...] = (1.0, "kappa", 1.0, 1.0, "kappa", 1.0)


def tied_family(name: str, classes: str, frequencies: str) -> Family:
    """The family of DNA models in which some of GTR's six exchangeabilities are equal.

    ``classes`` has a digit for each pair of bases, as in "010020". A class's parameter is named
    after its first pair, and GT's class is fixed at 1.
    """
    names = general_family(4).parameters
    fixed_digit = classes[-1]
    pairs = tuple(1.0 if digit == fixed_digit else names[classes.index(digit)] for digit in classes)
    free = tuple(dict.fromkeys(pair for pair in pairs if isinstance(pair, str)))
    return Family(name, 4, free, pairs, frequencies)


# The rest of IQ-TREE's reversible DNA models, which only strings can name. Each code has a name
# with equal frequencies, and one with counted frequencies.
TIED_FAMILIES = {
    name.upper(): tied_family(name, classes, frequencies)
    for classes, names in {
        "010020": ("TNe", ""),
        "012210": ("K81", "K81u"),
        "010212": ("TPM2", "TPM2u"),
        "012012": ("TPM3", "TPM3u"),
        "012230": ("TIMe", "TIM"),
        "010232": ("TIM2e", "TIM2"),
        "012032": ("TIM3e", "TIM3"),
        "012314": ("TVMe", "TVM"),
    }.items()
    for name, frequencies in zip(names, ("equal", "counted"), strict=True)
    if name
}


class _Named(SubstitutionModel):
    """A substitution model of a fixed family, whose constructor takes only its free values."""

    _FAMILY: Family

    def __init__(self, frequencies: Frequencies | None = None) -> None:
        self._set(self._FAMILY, (), frequencies)


class _WithKappa(_Named):
    """A DNA model with one ratio of transitions to transversions."""

    def __init__(self, kappa: float | None = None, frequencies: Frequencies | None = None) -> None:
        self._set(self._FAMILY, [kappa], frequencies)

    @property
    def kappa(self) -> float | None:
        """The rate of a transition over that of a transversion."""
        return self.family_values["kappa"]


class _WithSixRates(_Named):
    """A DNA model with a free exchangeability for each pair of bases."""

    def __init__(
        self, rates: Iterable[float | None] | None = None, frequencies: Frequencies | None = None
    ) -> None:
        self._set(self._FAMILY, [None] * 6 if rates is None else rates, frequencies)


class JC(_Named):
    """Jukes and Cantor's (1969) model of DNA: equal rates and equal frequencies.

    Parameters
    ----------
    frequencies
        Numbers, ``"counted"``, ``"fitted"`` or ``"equal"``, in place of the default.
    """

    _FAMILY = Family("JC", 4, (), _ALL_ALIKE, "equal")


class F81(_Named):
    """Felsenstein's (1981) model of DNA: equal exchangeabilities and counted frequencies.

    Parameters
    ----------
    frequencies
        Numbers, ``"counted"``, ``"fitted"`` or ``"equal"``, in place of the default.
    """

    _FAMILY = Family("F81", 4, (), _ALL_ALIKE, "counted")


class K80(_WithKappa):
    """Kimura's (1980) model of DNA: transitions and transversions, with equal frequencies.

    Parameters
    ----------
    kappa
        The rate of a transition over that of a transversion, or ``None`` to estimate it.
    frequencies
        Numbers, ``"counted"``, ``"fitted"`` or ``"equal"``, in place of the default.
    """

    _FAMILY = Family("K80", 4, ("kappa",), _TRANSITIONS, "equal")


class HKY(_WithKappa):
    """Hasegawa, Kishino and Yano's (1985) model of DNA: K80 with counted frequencies.

    Parameters
    ----------
    kappa
        The rate of a transition over that of a transversion, or ``None`` to estimate it.
    frequencies
        Numbers, ``"counted"``, ``"fitted"`` or ``"equal"``, in place of the default.

    Examples
    --------
    >>> str(HKY(kappa=12))
    'HKY{12}+F'
    """

    _FAMILY = Family("HKY", 4, ("kappa",), _TRANSITIONS, "counted")


class TN93(_Named):
    """Tamura and Nei's (1993) model of DNA: two rates of transition, and counted frequencies.

    Parameters
    ----------
    ag, ct
        The rates of A↔G and C↔T over that of a transversion, or ``None`` to estimate them.
    frequencies
        Numbers, ``"counted"``, ``"fitted"`` or ``"equal"``, in place of the default.
    """

    _FAMILY = Family("TN93", 4, ("AG", "CT"), (1.0, "AG", 1.0, 1.0, "CT", 1.0), "counted")

    def __init__(
        self,
        ag: float | None = None,
        ct: float | None = None,
        frequencies: Frequencies | None = None,
    ) -> None:
        self._set(self._FAMILY, [ag, ct], frequencies)


class GTR(_WithSixRates):
    """The general time-reversible model of DNA (Tavaré 1986), with counted frequencies.

    Parameters
    ----------
    rates
        The exchangeabilities AC, AG, AT, CG, CT and, unless it is 1, GT. ``None``, for one or for
        all, leaves them to be estimated.
    frequencies
        Numbers, ``"counted"``, ``"fitted"`` or ``"equal"``, in place of the default.
    """

    _FAMILY = general_family(4)


class SYM(_WithSixRates):
    """Zharkikh's (1994) model of DNA: GTR with equal frequencies.

    Parameters
    ----------
    rates
        The exchangeabilities, as for ``GTR``.
    frequencies
        Numbers, ``"counted"``, ``"fitted"`` or ``"equal"``, in place of the default.
    """

    _FAMILY = replace(general_family(4), name="SYM", default_frequencies="equal")


class Binary(_Named):
    """The model of two states, 0 and 1, with counted frequencies: ``GTR2`` in a model string.

    Parameters
    ----------
    frequencies
        Numbers, ``"counted"``, ``"fitted"`` or ``"equal"``, in place of the default.
    """

    _FAMILY = general_family(2)


class Poisson(_Named):
    """The model of amino acids with equal rates and equal frequencies.

    Parameters
    ----------
    frequencies
        Numbers, ``"counted"``, ``"fitted"`` or ``"equal"``, in place of the default.
    """

    _FAMILY = Family("Poisson", 20, (), (1.0,) * 190, "equal")


class PublishedMatrix(SubstitutionModel):
    """An amino-acid matrix that comes with the package, and so needs no file to be read back."""

    _NAME: str

    def __init__(self, frequencies: Frequencies | None = None) -> None:
        self._set(published_family(self._NAME), (), frequencies)


class LG(PublishedMatrix):
    """Le and Gascuel's (2008) amino-acid matrix, with its own frequencies.

    Parameters
    ----------
    frequencies
        Numbers, ``"counted"``, ``"fitted"`` or ``"equal"``, in place of the default.
    """

    _NAME = "LG"


class WAG(PublishedMatrix):
    """Whelan and Goldman's (2001) amino-acid matrix, with its own frequencies.

    Parameters
    ----------
    frequencies
        Numbers, ``"counted"``, ``"fitted"`` or ``"equal"``, in place of the default.
    """

    _NAME = "WAG"


class JTT(PublishedMatrix):
    """Jones, Taylor and Thornton's (1992) amino-acid matrix, with its own frequencies.

    Parameters
    ----------
    frequencies
        Numbers, ``"counted"``, ``"fitted"`` or ``"equal"``, in place of the default.
    """

    _NAME = "JTT"
