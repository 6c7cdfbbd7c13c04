"""No stage is silent for long, and counted ones say how long they will take."""

import threading
from types import SimpleNamespace

import pytest

from dendropy_cir.runs import progress
from dendropy_cir.runs.progress import Count, Progress


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def test_the_time_left_follows_the_pace_of_the_tasks_that_were_run(clock):
    count = Count("genes", 100)
    for _ in range(50):
        count.advance(resumed=True)
    assert str(count) == "genes: 50 of 100"
    for clock.now in (30, 60):
        count.advance()
    assert str(count) == "genes: 52 of 100, about 24 min left"


def test_a_stage_that_says_nothing_is_spoken_for(clock, monkeypatch):
    lines, said = [], threading.Event()

    def printed(*more, **options):
        lines.extend(more)
        said.set()

    monkeypatch.setattr(progress, "QUIET_SECONDS", 25)
    monkeypatch.setattr(progress, "_WAKE_SECONDS", 0.001)
    monkeypatch.setattr(progress, "print", printed, raising=False)
    before = threading.active_count()
    with Progress(None), Progress(None) as inner, inner.counting("chains", 4) as count:
        clock.now = 10
        count.advance()
        inner.doing("warming up")
        clock.now = 26
        assert said.wait(60)
    assert lines == ["dendropy-cir: now chains: 1 of 4, about 20 s left; warming up (26 s in all)"]
    assert threading.active_count() == before
