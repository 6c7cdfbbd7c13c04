"""The published amino-acid matrices and profiles, each read from ``tables/`` on first use."""

import tomllib
from functools import cache
from importlib import resources
from typing import Any

from dendropy_cir.models.interface import Family
from dendropy_cir.models.parameters import normalised, probabilities
from dendropy_cir.models.substitution import tables
from dendropy_cir.models.substitution.paml import empirical_family

MATRICES = (
    *("LG", "WAG", "JTT", "JTTDCMut", "DCMut", "Dayhoff", "VT", "PMB", "Blosum62"),
    *("Q.pfam", "Q.plant", "Q.insect", "Q.mammal", "Q.bird", "Q.yeast"),
    *("mtREV", "mtMAM", "mtART", "mtZOA", "mtMet", "mtVer", "mtInv", "cpREV"),
    *("rtREV", "HIVb", "HIVw", "FLU", "FLAVI"),
)
MIXTURES = ("C10", "C20", "C30", "C40", "C50", "C60")
_LEAST_WEIGHT = 0.001  # IQ-TREE raises smaller ones to this; only C60 has one


@cache
def published_family(name: str) -> Family:
    """Load the published amino-acid matrix of this name."""
    table = _table(name)
    triangle = [value for row in table["exchangeabilities"].values() for value in row]
    return empirical_family(name, triangle, table["frequencies"])


@cache
def published_profiles(name: str) -> tuple[tuple[tuple[float, ...], ...], tuple[float, ...]]:
    """The profiles of a mixture, and their weights."""
    rows = _table(name)["profiles"]
    profiles = tuple(probabilities("frequencies", row["frequencies"]) for row in rows)
    return profiles, normalised(max(row["weight"], _LEAST_WEIGHT) for row in rows)


def _table(name: str) -> dict[str, Any]:
    return tomllib.loads((resources.files(tables) / f"{name}.toml").read_text(encoding="utf-8"))
