"""Errors for the models that other programs' strings can name and that are not supported."""

import re

from dendropy_cir.common.errors import InputError
from dendropy_cir.models.strings.terms import name_of

_MATRIX_MIXTURES = "mixtures of matrices are not supported; the mixtures here are +C10 to +C60"
_CODONS = "codon models are not supported; use a DNA model, or translate the alignment"
_GHOST = "GHOST models (+H, *H), with branch lengths for each class, are not supported"
_CODON_NAME = r"(MG|GY)(K|\dK\w*|KAP\d)?|ECM\w*|KOSI07\w*|SCHN05\w*"
# How IQ-TREE's .best_model.nex spells out a mixture such as LG+C20 or LG+C20+F.
_EXPANDED_MIXTURE = re.compile(
    r"\s*MIX{(?P<matrix>[\w.]+)\+(?P<counted>F(?:\+F)?,(?P=matrix)\+)?F(?P<mixture>C[1-6]0)PI1,",
    re.IGNORECASE,
)
_LONGEST_NAME = 100

_MATRICES = {
    r"MIX|LG4[MX]?|EX[23]|EHO|EX_EHO|UL[23]|(JTT)?CF4G?": _MATRIX_MIXTURES,
    _CODON_NAME: _CODONS,
    r"MK|ORDERED|GTRX|MULTI\d*\w*": "multistate models are not supported, but for JC2 and GTR2",
    r"GT(10|16|JC|HKY|GTR)[\w-]*": "genotype models are not supported",
    r"UNREST|NONREV|STRSYM|NQ\.\w+": "non-reversible models are not supported",
    r"(RY|WS|MK)?\d\d?\.\d\d?[ABC]?": "Lie-Markov models are not supported",
    r"STMTREV|DEN|Q\.LG|Q\.PFAM_GB": "this matrix is not built in; give its PAML .dat file",
    r"(ASC_)?(GTR|BIN|PROT)(GAMMA|CAT)\w*": (
        "the names of RAxML 8 are not supported; write GTR+G4 for GTRGAMMA, LG+G4 for PROTGAMMALG"
    ),
    r"MFP?": "MFP is not one model but a choice among them, which fit makes; name the one chosen",
    r"TEST(NEW)?(ONLY)?|AUTO": "this way of choosing a model is not supported; use MFP",
}
_SUFFIXES = {
    r"G\d*A": "gamma categories at their medians are not supported; +G takes their means",
    r"G\d*S": "gamma categories of unequal weight are not supported; those of +G are equal",
    r"IC": "a counted share of invariant sites is not supported; fit it (+I) or give it (+I{…})",
    r"ASC_\w+": "this correction is not supported; only Lewis's is (+ASC, +ASC_LEWIS)",
    r"B[OU]?": "branch scalers are not supported; scale the tree, or fit it with scaled lengths",
    r"H\d*": _GHOST,
    r"F[13]X4C?|CMIX\d*": _CODONS,
    r"FRY|FWS|FMK|F\d{4}": "tied frequencies are not supported; use +F, +FO or +FQ",
    r"FMIX|CF4|FC\d0PI\d+": "these profiles are not supported; only the whole of +C10 to +C60 is",
    r"MERGE": "merging partitions is not supported; MFP chooses a model for each as it is",
    r"MI?": "custom character maps are not supported",
    r"EA?": "models of sequencing error are not supported",
    r"P|N\d+|W[BH]|S": "polymorphism-aware models (PoMo) are not supported",
}


def refuse_matrix(piece: str, text: str) -> None:
    """Raise if the first ``piece`` of the string ``text`` is a known but unsupported model."""
    expanded = _EXPANDED_MIXTURE.match(text)
    if expanded:
        frequencies = "+F" if expanded["counted"] else ""
        short = f"{expanded['matrix']}+{expanded['mixture']}{frequencies}"
        raise InputError(f"MIX{{…}} is not supported; for the whole mixture, write {short}")
    _refuse(piece, _MATRICES)


def refuse_suffix(piece: str) -> None:
    """Raise if a later term of a model string is a known but unsupported one."""
    _refuse(piece, _SUFFIXES)


def _refuse(piece: str, reasons: dict[str, str]) -> None:
    """Raise the reason why a piece of a model string is unsupported, if one is known."""
    name = name_of(piece)[:_LONGEST_NAME]
    for pattern, reason in reasons.items():
        if re.fullmatch(pattern, name.partition("*")[0]):
            raise InputError(reason)
    fused = re.search(r"\*\s*([GRH])", piece, re.IGNORECASE)
    if fused:
        letter = fused[1]
        if letter in "Hh":
            raise InputError(_GHOST)
        raise InputError(
            f"*{letter} gives each rate category a matrix of its own, which is not supported; "
            f"+{letter} shares one"
        )
