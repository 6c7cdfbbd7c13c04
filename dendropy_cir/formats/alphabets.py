"""The symbols that files use, and which data type a set of them suggests."""

from collections.abc import Iterable, Mapping

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import STATES

_IUPAC = "R=AG Y=CT M=AC K=GT S=CG W=AT B=CGT D=AGT H=ACT V=ACG U=T"
_AMBIGUOUS = {"dna": _IUPAC, "protein": "B=DN Z=EQ J=IL", "binary": ""}
_MISSING = {"dna": "N?-~X*!", "protein": "X?-~*UO!", "binary": "?-~"}
_LEAST_SHARE_OF_BASES = 0.7  # for DNA that holds letters of other alphabets
_WHITE_SPACE = dict.fromkeys(map(ord, " \t\n\f\v"))


def _masks(data_type: str) -> dict[str, int]:
    masks = {state: 1 << index for index, state in enumerate(STATES[data_type])}
    anything = sum(masks.values())
    for definition in _AMBIGUOUS[data_type].split():
        symbol, _, states = definition.partition("=")
        masks[symbol] = sum(masks[state] for state in states)
    masks |= dict.fromkeys(_MISSING[data_type], anything)
    return masks | {symbol.lower(): mask for symbol, mask in masks.items()}


MASKS = {data_type: _masks(data_type) for data_type in STATES}
"""For each data type, each symbol's states as bits in the order of ``STATES``."""

DECLARED_TYPES = {
    **dict.fromkeys(("dna", "rna", "nucleotide"), "dna"),
    **dict.fromkeys(("binary", "standard", "restriction", "infinite"), "binary"),
    "protein": "protein",
}
"""The data type for each name that NEXUS, NeXML or DendroPy uses, in lower case."""

FOREIGN_MISSING = {"dna": "*!", "protein": "!", "binary": ""}
"""Read as missing data, but with a warning: a VCF's spanning deletion, and MACSE's frameshift."""

TYPE_NAMES = {"dna": "DNA", "protein": "protein", "binary": "binary (0/1)"}


def without_space(text: str) -> str:
    """The text with its white space removed."""
    return text.translate(_WHITE_SPACE)


def guess_data_type(counts: Mapping[str, int]) -> tuple[str, bool]:
    """The data type that symbols with these counts most likely have, and whether it is in doubt.

    One stray letter must not turn DNA into protein, so the shares decide, not mere presence.
    """
    telling = {
        symbol: n for symbol, n in counts.items() if symbol.isalnum() and symbol not in "NXnx"
    }
    total = sum(telling.values())
    bases = sum(n for symbol, n in telling.items() if symbol in "ACGTUacgtu")
    if all(symbol in MASKS["dna"] for symbol in telling):
        return "dna", bases < 0.5 * total
    if sum(n for symbol, n in telling.items() if symbol.isdigit()) > 0.5 * total:
        return "binary", False
    if bases > _LEAST_SHARE_OF_BASES * total:
        return "dna", False
    return "protein", False


def type_with_states(symbols: Iterable[str]) -> str:
    """The data type of STANDARD characters with these states."""
    states = {symbol.upper() for symbol in symbols} - set("?-~*")
    if states in (set("ACGT"), set("ACGU")):
        return "dna"
    return "protein" if states == set(STATES["protein"]) else "binary"


def checked_data_type(data_type: str) -> str:
    """Turn a name such as ``RNA`` into ``dna``, ``protein`` or ``binary``, or refuse it."""
    if str(data_type).lower() not in DECLARED_TYPES:
        choices = ", ".join(STATES)
        raise InputError(f"the data type {data_type!r} is not supported; choose from {choices}")
    return DECLARED_TYPES[data_type.lower()]
