"""Parse fossil calibrations: MCMCTree's node labels, and PhyloBayes's file."""

import math
import re
from itertools import zip_longest

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import errors_in, shown
from dendropy_cir.formats.tokens import QUOTED, unquote
from dendropy_cir.models.age_density import AgeDensity

_NUMBER = r"\+?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?"
_BOUND = re.compile(rf"\s*+([<>])\s*+({_NUMBER})\s*+")
_CALL = re.compile(r"([A-Za-z]\w*+)\s*+[({](.*)[)}]", re.DOTALL)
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
UNQUOTED_CALIBRATION = re.compile(
    rf"(?:(?:[<>] *+{_NUMBER} *+){{1,2}}+|(?:{_NAMES}) *+[({{][\d\s.,eE+-]++[)}}])(?![^\s,:;)\[#])"
)
_NODE_NUMBER = re.compile(r"(?:\A|(?<=\s))#\s*+([0-9]{1,9})(?![\d.])")
_ATTRIBUTE = re.compile(r"""=\s*+("[^"]*+"|'[^']*+'|(?:[^,({]++|\([^)]*+\)|\{[^}]*+\})*+)""")
_NODE_MARK = re.compile(r"# ?[0-9]{1,3}")  # longer ones are colours
_BETWEEN = re.compile(r"\s*+,\s*+|\s++")
_WORD = re.compile(rf"{QUOTED}|\S++")
_CHOICES = "use '>a<b', B, L, U, G, SN, ST or S2N"


def is_calibration(label: str) -> bool:
    """Whether a node's label is meant as a calibration, and not as a name or a support value."""
    return bool(_MEANT_AS_ONE.search(split_node_number(label)[1]))


def split_node_number(label: str) -> tuple[int | None, str]:
    """Split a label into MCMCTree's ``#n``, by which nodes share an age, and the rest."""
    label = label.strip().strip("'\"")
    if found := _NODE_NUMBER.search(label):
        return int(found[1]), (label[: found.start()] + label[found.end() :]).strip(" '\"")
    return None, label


def marks_in_comment(comment: str) -> list[str]:
    """The calibrations and ``#n`` marks in a node's comment, or in FigTree's attributes there."""
    values = _ATTRIBUTE.findall(comment) if comment.startswith("&") else [comment]
    texts = (value.strip().strip("'\"") for value in values)
    return [text for text in texts if is_calibration(text) or _NODE_MARK.fullmatch(text)]


def parse_age_density(label: str) -> AgeDensity:
    """Parse a calibration in MCMCTree's notation, such as ``>6<8`` or ``B(6, 8)``."""
    text = split_node_number(label)[1]
    with errors_in(f"calibration {shown(text)}"):
        return _from_call(*found.groups()) if (found := _CALL.fullmatch(text)) else _bounds(text)


def _bounds(text: str) -> AgeDensity:
    if text.startswith(("@", "=")):
        raise InputError("a point calibration (@) is not supported; give narrow bounds")
    found, at = {}, 0
    while (bound := _BOUND.match(text, at)) and bound[1] not in found:
        found[bound[1]], at = _age(bound[2]), bound.end()
    if at < len(text) or not found:
        raise InputError(f"it cannot be read; {_CHOICES}")
    return AgeDensity(found.get(">", 0.0), found.get("<", math.inf))


def _from_call(name: str, listed: str) -> AgeDensity:
    """The age density that MCMCTree writes as ``name(listed)``, such as ``B(0.1, 0.2)``."""
    name = name.upper()
    if name not in _ARGUMENTS:
        raise InputError(f"the density {shown(name)} is not supported; {_CHOICES}")
    (fields, fewest), texts = _ARGUMENTS[name], _BETWEEN.split(listed.strip())
    numbers = [
        -_age(text[1:]) if field == "slant" and text.startswith("-") else _age(text)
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
    if name[0] == "S":
        return AgeDensity(skew=tuple(numbers))
    return AgeDensity(**dict(pairs), gamma=None, skew=None)


def _age(text: str) -> float:
    text = text.strip()
    if not re.fullmatch(_NUMBER, text, re.ASCII) or float(text) > 1e30:
        raise InputError(f"expected a number of at least 0, not {shown(text)}")
    return float(text)


def parse_phylobayes(text: str) -> list[tuple[tuple[str, str], AgeDensity]]:
    """Parse PhyloBayes's calibration file into pairs of taxa and their age densities.

    After the count, each line has two taxa, the maximum age and the minimum; -1 is no bound.
    """
    lines = [
        (number, words)
        for number, line in enumerate(text.split("\n"), 1)
        if (words := _WORD.findall(line)) and not words[0].startswith("#")
    ]
    declared = None
    if lines and len(lines[0][1]) == 1 and re.fullmatch(r"[0-9]{1,9}", lines[0][1][0]):
        declared = int(lines.pop(0)[1][0])
    found = []
    for number, words in lines:
        with errors_in(f"line {number}"):
            found.append(_phylobayes_line(words))
    if declared not in (None, len(found)):
        raise InputError(
            f"the first line declares {declared} calibrations, but {len(found)} follow"
        )
    if not found:
        raise InputError("the file holds no calibrations")
    return found


def _phylobayes_line(words: list[str]) -> tuple[tuple[str, str], AgeDensity]:
    """The two taxa and the age bounds on a PhyloBayes line, where −1 stands for no bound."""
    if len(words) != 4:
        raise InputError(
            "expected two taxa, the maximum age and the minimum, as in PhyloBayes; "
            f"found {shown(' '.join(words))}"
        )
    upper, lower = (None if re.fullmatch(r"-1(\.0*)?", word) else _age(word) for word in words[2:])
    if upper is not None and lower is not None and upper < lower:
        raise InputError(
            f"the bounds contradict each other: the maximum age comes first, and {upper:g} is "
            f"below the minimum {lower:g}"
        )
    distribution = AgeDensity(lower or 0.0, math.inf if upper is None else upper)
    return (unquote(words[0]), unquote(words[1])), distribution
