"""Parse fossil calibrations in MCMCTree's notation, as on the nodes of a tree."""

import math
import re
import unicodedata
from itertools import zip_longest

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import errors_in, shown
from dendropy_cir.models.age_density import AgeDensity

_NUMBER = r"\+?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?"
_BOUND = re.compile(rf"\s*+([<>])\s*+({_NUMBER})\s*+")
_CALL = re.compile(r"([A-Za-z]\w*+)\s*+[({](.*)[)}]", re.DOTALL)
# For each density, the names of its arguments and how many of them are required.
_ARGUMENTS = {
    "B": (("lower", "upper", "lower_tail", "upper_tail"), 2),
    "L": (("lower", "offset", "spread", "lower_tail"), 1),
    "U": (("upper", "upper_tail"), 1),
    "G": (("shape", "rate"), 2),
    "SN": (("location", "scale", "slant"), 3),
    "ST": (("location", "scale", "slant", "degrees of freedom"), 4),
    "S2N": (("weight", *("location", "scale", "slant") * 2), 7),
}
_POSITIVE = ("shape", "rate", "spread", "scale", "degrees of freedom")
_NAMES = "|".join(_ARGUMENTS)
_MEANT_AS_ONE = re.compile(
    rf"\A[<>@]|\A=\s*+\.?\d|[<>]\s*+[\d.]|\A(?:{_NAMES})\s*+[({{]|\b(?:{_NAMES})\s*+[({{]\s*+[\d.]"
    r"|\A\w++\s*+[({]\s*+[\d.+-]++\s*+,",
    re.IGNORECASE,
)
# ape writes B(20,30) as B-20-30-, and ete3 as B_20_30_.
_REWRITTEN = re.compile(rf"(?:{_NAMES})[-_]++[\d.][\d.eE_+-]*(?<=[-_])")
UNQUOTED_CALIBRATION = re.compile(
    rf"(?:(?:[<>] *+{_NUMBER} *+){{1,2}}+|(?:{_NAMES}) *+[({{][\d\s.,eE+-]++[)}}])(?![^\s,:;)\[#])"
)
_NODE_NUMBER = re.compile(r"(?:\A|(?<=\s))#\s*+([0-9]{1,9})(?![\d.])")
_ATTRIBUTE = re.compile(r"""=\s*+("[^"]*+"|'[^']*+'|(?:[^,({]++|\([^)]*+\)|\{[^}]*+\})*+)""")
_NODE_MARK = re.compile(r"# ?[0-9]{1,3}")  # longer ones are colours
_BETWEEN = re.compile(r"\s*+,\s*+|\s++")
_LARGEST_NUMBER = 1e30
_CHOICES = "use '>a<b', B, L, U, G, SN, ST or S2N"


def is_calibration(label: str) -> bool:
    """Whether a node's label is meant as a calibration, and not as a name or a support value."""
    _, text = split_node_number(label)
    return bool(_MEANT_AS_ONE.search(text) or _REWRITTEN.fullmatch(text))


def split_node_number(label: str) -> tuple[int | None, str]:
    """Split a label into MCMCTree's ``#n``, by which nodes share an age, and the rest."""
    label = unicodedata.normalize("NFKC", label).strip().strip("'\"")  # full-width signs are signs
    if mark := _NODE_NUMBER.search(label):
        return int(mark[1]), (label[: mark.start()] + label[mark.end() :]).strip(" '\"")
    return None, label


def marks_in_comment(comment: str) -> list[str]:
    """The calibrations and ``#n`` marks in a node's comment, or in FigTree's attributes there."""
    values = _ATTRIBUTE.findall(comment) if comment.startswith("&") else [comment]
    texts = (value.strip().strip("'\"") for value in values)
    return [text for text in texts if is_calibration(text) or _NODE_MARK.fullmatch(text)]


def parse_age_density(label: str) -> AgeDensity:
    """Parse a calibration in MCMCTree's notation, such as ``>6<8`` or ``B(6, 8)``."""
    _, text = split_node_number(label)
    with errors_in(f"calibration {shown(text)}"):
        if call := _CALL.fullmatch(text):
            return _from_call(name=call[1], listed=call[2])
        return _bounds(text)


def _bounds(text: str) -> AgeDensity:
    """The age density of bounds such as ``>6<8``."""
    if text.startswith(("@", "=")):
        raise InputError("a point calibration (@) is not supported; give narrow bounds")
    if _REWRITTEN.fullmatch(text):
        raise InputError(
            "a program such as ape or ete3 seems to have replaced its parentheses and commas; "
            "restore them, or write bounds as in '>6<8', which those programs keep"
        )
    age_by_sign: dict[str, float] = {}
    offset = 0
    while (bound := _BOUND.match(text, offset)) and bound[1] not in age_by_sign:
        sign, age = bound.groups()
        age_by_sign[sign] = parse_age(age)
        offset = bound.end()
    if offset < len(text) or not age_by_sign:
        raise InputError(f"it cannot be read; {_CHOICES}")
    return AgeDensity(age_by_sign.get(">", 0.0), age_by_sign.get("<", math.inf))


def _from_call(name: str, listed: str) -> AgeDensity:
    """The age density that MCMCTree writes as ``name(listed)``, such as ``B(0.1, 0.2)``."""
    name = name.upper()
    if name not in _ARGUMENTS:
        raise InputError(f"the density {shown(name)} is not supported; {_CHOICES}")
    fields, fewest = _ARGUMENTS[name]
    texts = _BETWEEN.split(listed.strip())
    numbers = [
        -parse_age(text[1:]) if field == "slant" and text.startswith("-") else parse_age(text)
        for text, field in zip_longest(texts, fields[: len(texts)])
    ]
    if not fewest <= len(numbers) <= len(fields):
        counts = f"{fewest} to {len(fields)}" if fewest < len(fields) else fewest
        raise InputError(f"{name} takes {counts} numbers, not {len(numbers)}")
    pairs = list(zip(fields, numbers, strict=False))
    if zero := [field for field, number in pairs if field in _POSITIVE and number == 0]:
        raise InputError(f"its {zero[0]} must be above 0")
    if name == "S2N" and numbers[0] > 1:
        raise InputError("its first number is a weight, and must be from 0 to 1")
    if name == "G":
        return AgeDensity(gamma=(numbers[0], numbers[1]))
    if name in ("SN", "ST", "S2N"):
        return AgeDensity(skew=tuple(numbers))
    return AgeDensity(**dict(pairs), gamma=None, skew=None)


def parse_age(text: str) -> float:
    """Parse a number that is not negative."""
    text = text.strip()
    if not re.fullmatch(_NUMBER, text, re.ASCII) or float(text) > _LARGEST_NUMBER:
        raise InputError(f"expected a number of at least 0, not {shown(text)}")
    return float(text)
