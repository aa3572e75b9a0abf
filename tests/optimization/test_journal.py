"""A study's journal: what survives, who may write, and what is refused."""

import gc
import json
import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
from codecs import BOM_UTF8
from pathlib import Path

import pytest

from gpytorch_ar1 import AR1Warning, Study
from tests.released_studies import TABLE, hill

FIXTURE = Path(__file__).parents[1] / "fixtures" / "journal_v1.jsonl"
PROBLEM = {"bounds": [[0.0, -1.0], [2.0, 1.0]], "costs": [1, 10]}
FIXTURE_TRIALS = [
    ([0.5, 0.25], 1, 0.0, "complete", 3.5, None),
    ([1.5, -0.5], 0, 1.0, "complete", -0.1, None),
    ([0.25, 0.75], 0, 1.0, "failed", None, "RuntimeError: the mesh folded"),
    ([1.0, 0.0], 1, 10.0, "pending", None, None),
    ([1.5, -0.5], 1, 10.0, "complete", 1.25, None),
]


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(FIXTURE, tmp_path / "study.jsonl"))


def summary(study):
    return [(t.x.tolist(), t.level, t.cost, t.state, t.value, t.error) for t in study.trials]


def reopened(path):
    with Study(**PROBLEM, storage=path) as study:
        return summary(study)


def assert_refused_untouched(path, message, **changes):
    content = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        Study(**(PROBLEM | changes), storage=path)
    assert path.read_bytes() == content


def test_a_version_1_journal_opens_whole_and_unchanged(path):
    with Study(**PROBLEM, storage=path) as study:
        assert summary(study) == FIXTURE_TRIALS
        assert (study.spent, study.best_trial.number) == (22.0, 4)
    assert path.read_bytes() == FIXTURE.read_bytes()


def test_a_released_journal_over_candidates_opens_whole_and_goes_on(tmp_path):
    released = FIXTURE.with_name("journal_v1_candidates.jsonl")
    path = Path(shutil.copy(released, tmp_path))
    records = {record["number"]: record for record in map(json.loads, released.read_text().splitlines()[1:])}
    with Study(**TABLE, storage=path) as study:
        for view in (study, Study.read(path)):
            trials = [vars(trial) | {"x": trial.x.tolist()} for trial in view.trials]
            assert [{name: trial[name] for name in records[0]} for trial in trials] == list(records.values())
        best = study.optimize(hill, budget=35, progress=False)
    assert (best.number, best.index) == (10, 13) and 30 < study.spent <= 35
    assert path.read_bytes().startswith(released.read_bytes())
    assert summary(Study.read(path)) == summary(study)


def test_a_view_of_candidates_makes_up_no_ranges_and_no_recommendation():
    view = Study.read(FIXTURE.with_name("journal_v1_candidates.jsonl"))
    assert repr(view).startswith("Study(20 candidates;")
    with pytest.raises(ValueError, match="does not hold the candidates"):
        view.recommend()


def test_a_reader_that_comes_before_the_first_line_is_told_to_wait(tmp_path):
    (tmp_path / "study.jsonl").touch()
    with pytest.raises(ValueError, match="Read it again"):
        Study.read(tmp_path / "study.jsonl")


def test_new_lines_are_appended_and_read_back_exactly(path):
    with Study(**PROBLEM, storage=path) as study:
        study.tell(study.ask(), 0.1 + 0.2)
        study.tell(study.ask(), float("nan"))
        with pytest.warns(AR1Warning, match="penalty"):
            study.add([1 / 3, 1e-300], 0, 1e300)
        study.ask()
    assert path.read_bytes().startswith(FIXTURE.read_bytes())
    assert reopened(path) == summary(study)


def test_a_cut_at_any_byte_keeps_every_finished_line(path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    content = b"\n".join(FIXTURE.read_bytes().splitlines()[:4]) + b"\n"
    for size in range(len(content) + 1):
        path.write_bytes(content[:size])
        finished = [json.loads(line) for line in content[:size].splitlines()[1:] if line.endswith(b"}")]
        values = {record["number"]: record["value"] for record in finished}
        with Study(**PROBLEM, storage=path) as study:
            study.add([2.0, 1.0], 0, 7.0)
        assert [trial[4] for trial in reopened(path)] == [*values.values(), 7.0]


def test_a_journal_saved_by_a_windows_editor_opens(path):
    path.write_bytes(BOM_UTF8 + b"\r\n".join(FIXTURE.read_bytes().splitlines()) + b"\r\n\r\n")
    with Study(**PROBLEM, storage=path) as study:
        study.add([2.0, 1.0], 0, 7.0)
    assert reopened(path) == [*FIXTURE_TRIALS, ([2.0, 1.0], 0, 0.0, "complete", 7.0, None)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": [[0.0, -1.0], [1.5, 1.0]]}, "same bounds"),
        ({"bounds": None, "candidates": [[0.0, -1.0], [2.0, 1.0]]}, "same bounds"),
        ({"costs": [1, 20]}, "same costs"),
        ({"direction": "maximize"}, "same direction"),
    ],
)
def test_a_journal_of_another_problem_is_refused(path, changes, message):
    path.write_bytes(path.read_bytes() + b'{"number": 5, "x"')
    assert_refused_untouched(path, message, **changes)
    assert reopened(path) == FIXTURE_TRIALS


def test_a_table_is_recognised_by_its_contents(tmp_path):
    path, rows = tmp_path / "new" / "table.jsonl", [[0.0], [1.0], [3.0]]
    with Study(candidates=rows, costs=[1, 10], storage=path) as study:
        study.add([3.0], 1, 2.0)
    assert_refused_untouched(path, "same candidates", bounds=None, candidates=[[0.0], [2.0], [3.0]])
    with Study(candidates=rows, costs=[1, 10], storage=path) as study:
        assert study.best_trial.index == 2


@pytest.mark.parametrize("content", [b"x,y\n1,2\n", b"notes", b'{"a": 1}', b"[1]\n", b"\x89PNG\r\n\xff\x00"])
def test_a_foreign_file_is_refused(path, content):
    path.write_bytes(content)
    assert_refused_untouched(path, "not a study's journal")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version": 1', b'"version": 3', "format version 3.*Upgrade"),
        (b'"value": 3.5', b'"value": 3.5.', "Line 2 .* is damaged"),
        (b'"value": 3.5', b'"value": "high"', "damaged record"),
        (b'"number": 3', b'"number": 7', "Trial 3 is missing"),
        (b'"level": 0', b'"height": 0', "damaged record"),
    ],
)
def test_a_newer_or_damaged_journal_is_refused(path, old, new, message):
    path.write_bytes(path.read_bytes().replace(old, new))
    assert_refused_untouched(path, message)


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(ValueError, match="writable file's path"):
        Study(**PROBLEM, storage=tmp_path)


def test_a_second_writer_is_refused_until_the_first_is_closed(path):
    first = Study(**PROBLEM, storage=path)
    assert_refused_untouched(path, "in use by another Study")
    first.close()
    assert reopened(path) == summary(first)
    with pytest.raises(ValueError, match="is closed"):
        first.tell(first.trials[3], 1.0)
    assert first.trials[3].state == "pending"


def test_a_forgotten_study_releases_its_journal(path):
    Study(**PROBLEM, storage=path).ask()
    gc.collect()
    assert len(reopened(path)) == len(FIXTURE_TRIALS) + 1


def test_a_failed_write_loses_nothing(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    with Study(**PROBLEM, storage=path) as study:
        pending = study.trials[3]
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full_disk)
            with pytest.raises(OSError, match="No space"):
                study.tell(pending, 123456.789)
        assert pending.state == "pending"
        study.tell(pending, 2.0)
    assert reopened(path) == summary(study)


def test_a_trial_can_be_told_after_reopening(path):
    with Study(**PROBLEM, storage=path) as study:
        sent_away = pickle.dumps(study.ask())
    with Study(**PROBLEM, storage=path) as study:
        study.tell(pickle.loads(sent_away), 4.0)
    assert reopened(path)[-1][3:5] == ("complete", 4.0)


def test_optimize_runs_left_over_trials_first_and_charges_them_once(path):
    with Study(**PROBLEM, storage=path) as study:
        study.optimize(lambda x, level: x[0] + level, budget=22, progress=False)
        assert (len(study.trials), study.spent, study.trials[3].value) == (5, 22.0, 2.0)


def signal_and_wait(started, finish):
    started.set()
    finish.wait(60)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_neither_keeps_nor_releases_the_lock(path):
    context = multiprocessing.get_context("fork")
    started, finish = context.Event(), context.Event()
    study = Study(**PROBLEM, storage=path)
    worker = context.Process(target=signal_and_wait, args=(started, finish))
    worker.start()
    try:
        assert started.wait(60)
        assert_refused_untouched(path, "in use")
        study.close()
        assert reopened(path) == FIXTURE_TRIALS
    finally:
        finish.set()
        worker.join()


HANGS_ON_ITS_FOURTH_RUN = f"""
import sys
from gpytorch_ar1 import Study

def simulate(x, level):
    if len(study.trials) == 4:
        print("hanging", flush=True)
        sys.stdin.read()
    return x[0]

study = Study(**{PROBLEM}, storage=sys.argv[1])
study.optimize(simulate, budget=40, progress=False)
"""


def test_a_killed_process_frees_the_journal_and_its_study_resumes(tmp_path):
    path = tmp_path / "study.jsonl"
    command = [sys.executable, "-c", HANGS_ON_ITS_FOURTH_RUN, str(path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=FIXTURE.parents[2]) as process:
        try:
            assert process.stdout.readline().strip() == b"hanging"
            assert_refused_untouched(path, "in use")
        finally:
            process.kill()
    with Study(**PROBLEM, storage=path) as study:
        assert [trial.state for trial in study.trials] == ["complete"] * 3 + ["pending"]
        study.optimize(lambda x, level: x[0], budget=40, progress=False)
        assert all(trial.value == trial.x[0] for trial in study.trials)
        assert 30 < study.spent <= 40


def test_a_result_that_the_disk_refuses_is_named_and_saved_later(path, monkeypatch):
    def fill_the_disk(x, level):
        monkeypatch.setattr(os, "fsync", lambda descriptor: os.write(-1, b""))
        return 123.25

    with Study(**PROBLEM, storage=path) as study:
        with pytest.raises(OSError, match=r"study\.jsonl.*123\.25"):
            study.optimize(fill_the_disk, 22, progress=False)
        assert study.trials[3].values == {"value": 123.25}
        monkeypatch.undo()
        study.optimize(lambda x, level: 0.0, 22, progress=False)
    assert reopened(path)[3][3:5] == ("complete", 123.25)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not let an open file be replaced")
def test_a_journal_that_is_copied_over_or_deleted_goes_on_at_its_path(path):
    with Study(**PROBLEM, storage=path) as study:
        os.replace(shutil.copy(path, path.with_name("copy")), path)
        study.tell(3, 1.5)
        assert_refused_untouched(path, "in use")
        assert Study.read(path).trials[3].value == 1.5
        path.unlink()
        with pytest.warns(AR1Warning, match="was deleted"):
            study.add([2.0, 1.0], 0, 7.0)
    assert reopened(path) == summary(study)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not let an open file be replaced")
@pytest.mark.parametrize("put", [os.replace, shutil.copy])
def test_a_journal_that_something_else_changed_is_left_alone(path, put):
    older = b"".join(path.read_bytes().splitlines(keepends=True)[:3])
    path.with_name("older").write_bytes(older)
    with Study(**PROBLEM, storage=path) as study:
        put(path.with_name("older"), path)
        with pytest.raises(OSError, match=r"changed or replaced.*1\.5"):
            study.tell(3, 1.5)
    assert path.read_bytes() == older


def test_the_version_rises_only_with_what_an_earlier_release_would_misread(path):
    def versions():
        return [line["version"] for line in map(json.loads, path.read_text().splitlines()) if "format" in line]

    with Study(**PROBLEM, storage=path) as study:
        study.tell(3, {"value": 1.0, "folder": "runs/3"}, params={0: 1.25})
        study.amend(3, 2.0)
        assert versions() == [1]
        study.discard(0)
        study.discard(1)
    assert versions() == [1, 2] and reopened(path) == summary(study)
