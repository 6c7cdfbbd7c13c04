"""The syntax of a model string: terms joined by plus signs, each a name with values in braces."""

import re
from dataclasses import dataclass

from dendropy_cir.common.errors import InputError

_TERM = re.compile(r"[^{}]*(?:{(?P<values>[^{}]*)}\s*(?:{(?P<second>[^{}]*)})?)?")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_ONE_PAIR = "values go in one pair of braces after the name, as in CIR{0.5,0.1}"


@dataclass(frozen=True)
class Term:
    """One term of a model string, such as ``CIR{0.5,?}``: a name and its values."""

    name: str  # in upper case
    values: list[float | None]
    slashed: bool  # the values are parted by slashes, as RAxML-NG prints them
    second: list[float | None] | None  # a second pair of braces, as in RAxML-NG's +R

    def up_to(self, *names: str) -> list[float | None]:
        """One value for each name, ``None`` for those left off the end; an error if too many."""
        if len(self.values) > len(names):
            wanted = f"only {', '.join(names)}" if names else "no values"
            raise InputError(f"it takes {wanted}, but has {len(self.values)} in its braces")
        return self.values + [None] * (len(names) - len(self.values))

    def refuse_values(self) -> None:
        """Raise ``InputError`` if the term has any values."""
        self.up_to()


def all_known(values: list[float | None]) -> list[float]:
    """The values of a term, refused if any is left unknown."""
    if None in values:
        raise InputError("give all of its values, or none")
    return [value for value in values if value is not None]


def split(text: str) -> list[str]:
    """Cut a model string at each plus sign that is outside braces."""
    pieces = []
    end = len(text)
    in_braces = False
    for mark in reversed(list(re.finditer("[+{}]", text))):
        if mark[0] != "+":
            in_braces = mark[0] == "}"
        elif not in_braces:
            pieces.append(text[mark.end() : end])
            end = mark.start()
    return [text[:end], *reversed(pieces)]


def name_of(text: str) -> str:
    """A term's name in upper case, without its values."""
    return text.partition("{")[0].strip().upper()


def read_term(text: str) -> Term:
    """Parse one term into its name and values."""
    match = _TERM.fullmatch(text.strip())
    if not match:
        raise InputError(_ONE_PAIR)
    name = name_of(text)
    second = None
    if match["second"] is not None:
        if not re.fullmatch(r"R\d*", name):
            raise InputError(_ONE_PAIR)
        second = _values(match["second"])
    listed = match["values"] or ""
    return Term(name, _values(listed), slashed="/" in listed, second=second)


def _values(text: str) -> list[float | None]:
    """The numbers within one pair of braces, with ``None`` for each that is blank or ``?``."""
    words = [word.strip() for word in re.split("[,/]", text)] if text else []
    for word in words:
        if word not in ("", "?") and not _NUMBER.fullmatch(word):
            raise InputError(f"{word!r} is not a number")
    return [None if word in ("", "?") else float(word) for word in words]
