"""Data and programs from outside the project; a test that needs an absent one skips."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("DENDROPY_CIR_SHARED", ROOT.parent / "shared"))


def existing(path):
    if not Path(path).exists():
        pytest.skip(f"{path} is absent")
    return Path(path)


def shared(relative):
    return existing(SHARED / relative)


def program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")
