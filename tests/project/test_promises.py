"""Every stored format has its fixture."""

from dendropy_cir import saved
from tests.support.outside import ROOT

STORED = ROOT / "tests" / "stored"


def test_every_format_version_has_a_fixture():
    wanted = []
    for kind in ("fit", "comparison"):
        wanted += [f"{kind}-{n}.json" for n in range(1, saved.FORMAT_VERSION + 1)]
    wanted += [f"dates-{n}.json" for n in range(2, saved.FORMAT_VERSION + 1)]
    for kind in ("site-rates", "ancestors", "support", "ranking"):
        wanted += [f"{kind}-{n}.json" for n in range(4, saved.FORMAT_VERSION + 1)]
    assert [name for name in wanted if not (STORED / name).exists()] == []
