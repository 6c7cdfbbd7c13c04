"""Translate aligned coding DNA to protein."""

import itertools
from dataclasses import replace

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, warn
from dendropy_cir.common.types import STATES, Bools
from dendropy_cir.data.alignments.symbols import mask_of, number_masks
from dendropy_cir.data.arrays import Alignment

_STOP, _UNKNOWN = "*", "?"
_STANDARD = "FFLLSSSSYY**CC*WLLLLPPPPHHQQRRRRIIIMTTTTNNKKSSRRVVVVAAAADDEEGGGG"  # bases as TCAG
# NCBI's tables by number, as their differences from the standard code. Those in which a codon can
# be either a stop or an amino acid have the amino acid.
GENETIC_CODES = {
    1: "",
    2: "AGA* AGG* ATAM TGAW",
    3: "ATAM CTTT CTCT CTAT CTGT TGAW",
    4: "TGAW",
    5: "AGAS AGGS ATAM TGAW",
    6: "TAAQ TAGQ",
    9: "AAAN AGAS AGGS TGAW",
    10: "TGAC",
    11: "",
    12: "CTGS",
    13: "AGAG AGGG ATAM TGAW",
    14: "AAAN AGAS AGGS TAAY TGAW",
    15: "TAGQ",
    16: "TAGL",
    21: "AAAN AGAS AGGS ATAM TGAW",
    22: "TAGL TCA*",
    23: "TTA*",
    24: "AGAS AGGK TGAW",
    25: "TGAG",
    26: "CTGA",
    27: "TAAQ TAGQ TGAW",
    28: "TAAQ TAGQ TGAW",
    29: "TAAY TAGY",
    30: "TAAE TAGE",
    31: "TAAE TAGE TGAW",
    32: "TAGW",
    33: "AGAS AGGK TAAY TGAW",
}


def checked_code(translate: object) -> int | None:
    """The number of the genetic code that a ``translate`` argument asks for, if any."""
    if translate is None or translate is False:
        return None
    if not isinstance(translate, int | np.integer) or translate not in GENETIC_CODES:
        raise InputError(
            f"there is no genetic code {translate!r}; give NCBI's number, such as 1 for the "
            "standard code, 2 for vertebrate mitochondria or 5 for those of invertebrates"
        )
    return int(translate)


def amino_acids(code: int) -> dict[str, str]:
    """Each codon's amino acid, or ``*`` for a stop.

    >>> amino_acids(1)["TGA"], amino_acids(2)["TGA"]
    ('*', 'W')
    """
    codons = map("".join, itertools.product("TCAG", repeat=3))
    changes = {change[:3]: change[3] for change in GENETIC_CODES[code].split()}
    return dict(zip(codons, _STANDARD, strict=True)) | changes


def translated(alignment: Alignment, code: int) -> Alignment:
    """The protein that DNA codes for, from its first site on. Protein is returned as it is.

    A stop, or a codon that leaves its amino acid open, is missing data. Each amino acid has the
    number of its codon's first site.
    """
    if alignment.data_type == "protein":
        return alignment
    if alignment.data_type != "dna":
        raise InputError(f"{alignment.data_type} data cannot be translated")
    n_rows, n_sites = alignment.codes.shape
    if 2 * np.sum(np.diff(alignment.site_numbers) > 1) >= n_sites - 1:
        raise InputError("most of its sites are not neighbours, as in one codon position alone")
    if n_sites % 3:
        raise InputError(f"its {n_sites:,} sites are not whole codons, so it cannot be translated")
    table = amino_acids(code)
    bases = [np.compress(allowed, list(STATES["dna"])) for allowed in alignment.state_sets]
    shape = (len(bases),) * 3
    codons = np.ravel_multi_index(tuple(alignment.codes[:, at::3] for at in range(3)), shape)
    seen, places = np.unique(codons, return_inverse=True)
    letters = []
    for codon in np.transpose(np.unravel_index(seen, shape)):
        spellings = itertools.product(*(bases[base] for base in codon))
        meanings = {table["".join(spelling)] for spelling in spellings}
        letters.append(meanings.pop() if len(meanings) == 1 else _UNKNOWN)
    protein = np.array(letters)[places].reshape(n_rows, -1)
    _check_stops(alignment.labels, protein == _STOP, protein != _UNKNOWN, code)
    masks = [mask_of(letter, "protein") for letter in letters]
    code_of_mask, state_sets = number_masks(masks, "protein")
    codes = np.array([code_of_mask[mask] for mask in masks], dtype=alignment.codes.dtype)
    return replace(
        alignment,
        codes=codes[places].reshape(n_rows, -1),
        state_sets=state_sets,
        data_type="protein",
        site_numbers=alignment.site_numbers[::3],
    )


def _check_stops(labels: tuple[str, ...], is_stop: Bools, is_known: Bools, code: int) -> None:
    """Warn of stops within some sequences, and refuse them in most."""
    n_known_from_here = np.cumsum(is_known[:, ::-1], axis=1)[:, ::-1]
    has_inner_stop = (is_stop & (n_known_from_here > 1)).any(axis=1)
    n_stopped, n_present = int(has_inner_stop.sum()), int(is_known.any(axis=1).sum())
    if n_stopped > n_present / 2:
        raise InputError(
            f"{n_stopped} of its {n_present} sequences have a stop codon before their end, under "
            f"genetic code {code}; check that code, and that the codons start at site 1"
        )
    if n_stopped:
        stopped = np.compress(has_inner_stop, labels).tolist()
        warn(f"stop codons within {listing(stopped, 3)} are taken as missing data")
