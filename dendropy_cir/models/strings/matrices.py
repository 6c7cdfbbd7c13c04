"""The first term of a model string: a substitution model, under any program's name for it."""

import os
import re

from dendropy_cir.common.arguments import checked, checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.models.interface import Family
from dendropy_cir.models.strings.refusals import refuse_matrix
from dendropy_cir.models.strings.terms import Term, all_known, name_of, read_term, split
from dendropy_cir.models.substitution import named
from dendropy_cir.models.substitution.paml import PLACES_IN_LOWER
from dendropy_cir.models.substitution.published import MATRICES, published_family
from dendropy_cir.models.substitution.reversible import SubstitutionModel, general_family

_CLASSES = {
    kind._FAMILY.name.upper(): kind
    for kind in (
        *(named.JC, named.K80, named.F81, named.HKY, named.TN93, named.SYM, named.GTR),
        *(named.Poisson, named.Binary),
    )
}
_PUBLISHED_CLASSES = {kind._NAME: kind for kind in (named.LG, named.WAG, named.JTT)}
_PUBLISHED = {name.upper(): name for name in MATRICES}
_ALIASES = {
    alias: name
    for name, aliases in {
        "JC": "JC69",
        "K80": "K2P",
        "HKY": "HKY85",
        "TN93": "TN TRN",
        "TNE": "TNEF TRNE TRNEF TN93EF",
        "K81": "K3P TPM1",
        "K81U": "K3PU K3PUF K81UF TPM1U TPM1UF",
        "TPM2U": "TPM2UF",
        "TPM3U": "TPM3UF",
        "TIM": "TIM1 TIM1UF",
        "TIM2": "TIM2UF",
        "TIM3": "TIM3UF",
        "TIME": "TIMEF TIM1E TIM1EF",
        "TIM2E": "TIM2EF",
        "TIM3E": "TIM3EF",
        "TVME": "TVMEF",
        "GTR": "REV",
        "GTR2": "JC2 BIN",
        "GTR20": "PROTGTR",
        "JTTDCMUT": "JTT-DCMUT",
    }.items()
    for alias in aliases.split()
}
_FREQUENCIES_OF_ALIAS = {"JC2": "equal", "BIN": "fitted", "PROTGTR": "fitted"}
# RAxML-NG means equal frequencies by these, and the other programs unequal ones.
_EQUAL_IN_RAXML = {"TIM1": "TIME", "TIM2": "TIM2E", "TIM3": "TIM3E"}
# Any other name yields to a file of that name, since matrices often come in such files.
_NEVER_FILES = {*_CLASSES, *_PUBLISHED_CLASSES, *named.TIED_FAMILIES}
_NEVER_FILES |= {"JC69", "K2P", "HKY85", "TN", "TRN", "JC2", "K3P", "K3PU"}
_GENERAL = re.compile(r"GTR(\d\d?)")
_MOST_STATES = 64
_MOST_PLUS_SIGNS_IN_A_PATH = 64
_CHOICES = (
    "JC, K80, F81, HKY, TN93, K81, TPM2, TPM3, TIM, TIM2, TIM3, TVM, SYM, GTR (DNA); "
    f"{', '.join(MATRICES)}, Poisson, GTR20 or the path of a PAML .dat file (protein); "
    "JC2, GTR2 (two states)"
)


def split_at_file(text: str) -> tuple[str | None, list[str]]:
    """The path of the model file that starts the string, if one does, and the other pieces."""
    pieces = split(text)
    name = name_of(pieces[0])
    is_reserved = name in _NEVER_FILES or _GENERAL.fullmatch(name) is not None
    if is_reserved and _ALIASES.get(name, name) in _CLASSES | _PUBLISHED_CLASSES:
        return None, pieces
    # A path may hold plus signs, so the longest is tried first. A reserved name alone is no path.
    fewest = 2 if is_reserved else 1
    for count in range(min(len(pieces), _MOST_PLUS_SIGNS_IN_A_PATH), fewest - 1, -1):
        path = "+".join(pieces[:count])
        if os.path.isfile(path):
            return path, pieces[count:]
    return None, pieces


def read_matrix(piece: str, text: str, *, from_raxml: bool) -> SubstitutionModel:
    """Parse the first term of the model string ``text`` into a substitution model.

    ``from_raxml`` says that the rest of the string is spelled as only RAxML-NG spells it.
    """
    refuse_matrix(piece, text)
    spelled = name_of(piece)
    kind, family = _look_up(_ALIASES.get(spelled, spelled), piece)
    term = read_term(piece)
    values = term.values or [None] * len(family.parameters)
    if _lists_every_class(term, family):
        values = _relative_to_last(term, family)
        from_raxml = True
    elif spelled == "PROTGTR" and len(values) != len(family.parameters):
        raise InputError(f"PROTGTR takes {len(family.parameters)} values, not {len(values)}")
    elif family.name == "GTR20" and len(values) == len(family.parameters) - 1:
        lower = [*values, 1.0]  # IQ-TREE's order; all 190 are the upper triangle
        values = [lower[place] for place in PLACES_IN_LOWER]
    if from_raxml and spelled in _EQUAL_IN_RAXML:
        family = named.TIED_FAMILIES[_EQUAL_IN_RAXML[spelled]]
    frequencies = "fitted" if spelled.startswith("DNA") else _FREQUENCIES_OF_ALIAS.get(spelled)
    return kind.of_family(family, values, frequencies)


def _look_up(name: str, piece: str) -> tuple[type[SubstitutionModel], Family]:
    """The class and the family of the substitution model with this name."""
    if name in _CLASSES:
        return _CLASSES[name], _CLASSES[name]._FAMILY
    if name in _PUBLISHED:
        kind = _PUBLISHED_CLASSES.get(name, named.PublishedMatrix)
        return kind, published_family(_PUBLISHED[name])
    if name in named.TIED_FAMILIES:
        return SubstitutionModel, named.TIED_FAMILIES[name]
    if code := re.fullmatch("(?:DNA)?([0-9]{6})", name):
        digits = code[1]
        return SubstitutionModel, named.tied_family(digits, classes=digits, frequencies="counted")
    if general := _GENERAL.fullmatch(name):
        n_states = checked_count("the number of states", int(general[1]), 2, _MOST_STATES)
        return SubstitutionModel, general_family(n_states)
    raise InputError(
        f"{piece!r} is neither a substitution model nor a file. The choices are {_CHOICES}"
    )


def _lists_every_class(term: Term, family: Family) -> bool:
    """Whether the term also lists the reference rate, as RAxML-NG's ``HKY{1/4}`` does."""
    one_more = len(term.values) == len(family.parameters) + 1
    return one_more and family.pairs[-1] == 1.0 and (term.slashed or term.name == "BIN")


def _relative_to_last(term: Term, family: Family) -> list[float | None]:
    """Divide a full list of exchangeabilities by the reference one, and leave that out.

    The list has one value for each class of state pairs, in the order of their first pairs.
    """
    if family.name.isdigit() and list(dict.fromkeys(family.name)) != sorted(set(family.name)):
        raise InputError("with a value for every digit, the digits must first appear in order")
    by_class = dict(zip(dict.fromkeys(family.pairs), all_known(term.values), strict=True))
    unit = checked("the rate of the last pair of states", by_class[1.0])
    return [by_class[name] / unit for name in family.parameters]
