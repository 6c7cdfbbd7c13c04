"""Convert between sequence symbols, bit masks and sets of states."""

from collections.abc import Iterable

import numpy as np

from dendropy_cir.common.types import STATES, Floats
from dendropy_cir.formats.alphabets import MASKS


def mask_of(symbols: Iterable[str], data_type: str) -> int:
    """The bit mask of all the states that the symbols allow, or 0 if one is unknown."""
    union = 0
    for symbol in symbols:
        if symbol not in MASKS[data_type]:
            return 0
        union |= MASKS[data_type][symbol]
    return union


def number_masks(masks: Iterable[int], data_type: str) -> tuple[dict[int, int], Floats]:
    """Give each mask a code: the single states in order, then missing data, then the others."""
    bits = [1 << index for index in range(len(STATES[data_type]))]
    ordered = list(dict.fromkeys([*bits, sum(bits), *sorted(masks)]))
    state_sets = (np.array(ordered)[:, None] & np.array(bits) > 0).astype(np.float64)
    return {mask: code for code, mask in enumerate(ordered)}, state_sets


def spell_state_sets(state_sets: Floats, data_type: str) -> list[str]:
    """One symbol for each state set, or all its states where no symbol stands for it."""
    symbols = {mask: symbol for symbol, mask in reversed(MASKS[data_type].items())}  # T, not U
    symbols[MASKS[data_type]["?"]] = "?"
    spellings = []
    for allowed in state_sets:
        states = "".join(STATES[data_type][index] for index in np.flatnonzero(allowed))
        spellings.append(symbols.get(mask_of(states, data_type), states))
    return spellings
