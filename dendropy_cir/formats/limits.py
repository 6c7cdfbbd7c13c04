"""Bounds on the size of input, far above real use, so that a damaged file fails quickly."""

from dendropy_cir.common.errors import InputError

MAX_BYTES = 2**30
MAX_PACKED_RATIO = 300  # alignments shrink 3- to 100-fold; one repeated byte shrinks 1,000-fold
PACKED_ALLOWANCE = 2**26  # bytes to which any compressed file may expand, whatever the ratio
MAX_PATTERN_RATIO = 2000  # symbols that counted site patterns stand for, over their file's size
PATTERN_ALLOWANCE = 2**22
MAX_SEQUENCES = 1_000_000
MAX_SITES = 100_000_000
MAX_NODES = 5_000_000  # over all the trees of a file
MAX_TREE_DEPTH = 100_000
MAX_NESTING = 100  # of comments in comments, and of character sets in character sets


def check_limit(count: int, limit: int, things: str) -> None:
    """Raise ``InputError`` if there are more ``things`` than the limit."""
    if count > limit:
        raise InputError(f"too many {things}: the limit is {limit:,}")


def check_shape(n_sequences: int, n_sites: int) -> None:
    """Refuse an empty or outsize alignment before any memory is spent on it."""
    check_limit(n_sequences, MAX_SEQUENCES, f"sequences ({n_sequences:,})")
    check_limit(n_sites, MAX_SITES, f"sites ({n_sites:,})")
    if not n_sequences or not n_sites:
        raise InputError(f"the alignment is empty: {n_sequences} sequences of {n_sites} sites")
