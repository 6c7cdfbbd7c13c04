"""Released programs keep working, and every stored format has its fixture."""

import json

import pytest

from dendropy_cir.analyses.genes import checkpoint
from dendropy_cir.report import saved
from tests.project import surface
from tests.support.outside import ROOT

STORED = ROOT / "tests" / "stored"
RELEASES = {path.name: json.loads(path.read_text()) for path in STORED.glob("surface-*.json")}


def breaches(released, names, flags):
    for key, old in released.items():
        new = (names | flags).get(key)
        if new is None:
            yield f"{key} is gone"
        elif key in flags:
            same = all(new[part] == old[part] for part in ("takes", "default"))
            narrower = new["choices"] and not set(old["choices"] or [None]) <= set(new["choices"])
            if not same or narrower or new["required"] > old["required"]:
                yield f"{key} has changed"
        else:
            for name, (place, default) in old.items():
                now_place, now_default = new.get(name, ("gone", "gone"))
                if now_place == "gone" or place not in (None, now_place):
                    yield f"{key} has lost or moved {name}"
                elif default not in ("required", now_default):
                    yield f"{key} has another default for {name}"
            if any(default == "required" for name, (_, default) in new.items() if name not in old):
                yield f"{key} needs a new argument"


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_argument_and_flag_is_kept(release):
    assert list(breaches(RELEASES[release], surface.names(), surface.flags())) == []


def test_a_loss_would_be_seen():
    names, flags = surface.names(), surface.flags()
    del names["Fit.aic"], names["fit"]["threads"], flags["rank --replicates"]
    names["score"]["tolerance"][1] = "0.1"
    names["simulate"]["more"] = [None, "required"]
    flags["score --method"]["choices"].pop()
    assert len(list(breaches(RELEASES["surface-0.1.0.json"], names, flags))) == 6


def test_every_format_version_has_a_fixture():
    wanted = [f"checkpoint-{n}.jsonl" for n in range(1, checkpoint.FORMAT_VERSION + 1)]
    for kind in ("fit", "comparison"):
        wanted += [f"{kind}-{n}.json" for n in range(1, saved.FORMAT_VERSION + 1)]
    wanted += [f"dates-{n}.json" for n in range(2, saved.FORMAT_VERSION + 1)]
    assert [name for name in wanted if not (STORED / name).exists()] == []
