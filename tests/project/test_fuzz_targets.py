"""The fuzzer starts from inputs that are valid, or it would never get past the first check."""

import pytest

from fuzz.targets import TARGETS
from tests.formats.test_nexus import MIXED


@pytest.mark.parametrize("name", TARGETS)
def test_the_samples_are_read(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parse, samples = TARGETS[name]
    assert samples
    for sample in set(samples) - {MIXED}:
        parse(sample.encode())
