"""The store of finished steps, and the keys that it derives."""

import shutil
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.runs import steps as module
from dendropy_cir.runs.digests import digest_of
from dendropy_cir.runs.steps import Steps
from tests.support.outside import ROOT


class Result(NamedTuple):
    table: np.ndarray
    rows: list
    converged: bool


@dataclass
class Job:
    model: object
    codes: np.ndarray
    options: dict
    rng: np.random.Generator


def job():
    return Job(dc.Model.parse("HKY{2}+G4"), np.arange(5000), {"a": 1.0}, np.random.default_rng(1))


def test_a_result_comes_back_exactly_and_only_at_its_own_place(tmp_path):
    table = np.array([[np.nan, -np.inf], [1 / 3, 5e-324]]).T
    Steps.in_file(tmp_path / "kept").of(job()).keep(Result(table, [np.arange(3)], np.True_))
    again = Steps.in_file(tmp_path / "kept")
    found = again.of(job()).stored(Result)
    np.testing.assert_array_equal(found.table, table, strict=True)
    np.testing.assert_array_equal(found.rows[0], np.arange(3), strict=True)
    assert found.converged is True
    assert again.stored(Result) is again.of(job()).of(1).stored(Result) is None


def test_every_field_of_a_job_is_in_its_key():
    changes = {
        "model": dc.Model.parse("HKY{2.0000001}+G4"),
        "codes": np.arange(5000) * (np.arange(5000) != 2500),
        "options": {"a": 1.5},
        "rng": np.random.default_rng(2),
    }
    assert list(changes) == [field.name for field in fields(Job)]
    keys = [digest_of(replace(job(), **{name: value})) for name, value in changes.items()]
    assert len({*keys, digest_of(job()), digest_of(job())}) == 5
    assert digest_of([[1], 2]) != digest_of([1, [2]]) and digest_of({9, 1}) == digest_of({1, 9})


def test_matrices_from_files_of_one_name_have_other_keys(tmp_path):
    keys = set()
    for first in (1, 2):
        numbers = [first, *[1] * 189, *[0.05] * 20]
        (tmp_path / "matrix.dat").write_text(" ".join(map(str, numbers)))
        keys.add(digest_of(dc.Model.parse(f"{tmp_path / 'matrix.dat'}+G4")))
    assert len(keys) == 2


def test_a_file_that_is_cut_anywhere_keeps_its_whole_steps(tmp_path):
    path, result = tmp_path / "kept", Result(np.ones(2), [], True)
    for number in range(2):
        Steps.in_file(path).of(number).keep(result)
    whole = path.read_bytes()
    for size in range(0, len(whole), 7):
        path.write_bytes(whole[:size])
        Steps.in_file(path).of("later").keep(result)
        again = Steps.in_file(path)
        found = [again.of(tag).stored(Result) is not None for tag in (0, 1, "later")]
        n_whole = whole[: size + 1].count(b"\n") - 1
        assert found == [n_whole > 0, n_whole > 1, True]


@pytest.mark.parametrize("old", sorted((ROOT / "tests" / "stored").glob("*.jsonl")), ids=str)
def test_an_older_checkpoint_is_passed_over_with_a_note(old, tmp_path):
    path = shutil.copy(old, tmp_path)
    with pytest.warns(dc.InputWarning, match="from another release"):
        steps = Steps.in_file(path)
    assert not steps.lines
    steps.of(1).keep(Result(np.ones(1), [], True))
    assert Steps.in_file(path).of(1).stored(Result).converged


def test_so_is_one_of_this_format_from_another_release(tmp_path, monkeypatch):
    Steps.in_file(tmp_path / "kept").keep(Result(np.ones(1), [], True))
    monkeypatch.setattr(module, "__version__", "99")
    with pytest.warns(dc.InputWarning, match="from another release"):
        assert Steps.in_file(tmp_path / "kept").stored(Result) is None


def test_another_file_is_left_alone(tmp_path):
    (path := tmp_path / "kept").write_text("my notes")
    with pytest.raises(dc.InputError, match="not a checkpoint"):
        Steps.in_file(path)
    assert path.read_text() == "my notes"


def test_a_run_without_a_seed_gets_its_own_again(tmp_path):
    seeds = [Steps.in_file(tmp_path / name).seeded(None) for name in "aab"]
    assert seeds[0] == seeds[1] != seeds[2] and Steps.in_file(tmp_path / "a").seeded(3) == 3
