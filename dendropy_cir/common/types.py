"""Type aliases for arrays and seeds, and the states of each data type."""

import random
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = (
    int
    | random.Random
    | np.random.Generator
    | np.random.RandomState
    | np.random.SeedSequence
    | None
)

STATES = {"dna": "ACGT", "protein": "ARNDCQEGHILKMFPSTWYV", "binary": "01"}
"""The states of each data type, in the order of every matrix and frequency vector."""
