"""Simulators that are misspelt, hang, die or return penalties, and executors that cannot start them."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch

from gpytorch_ar1 import AR1Warning, Study

PROBLEM = {"bounds": [[0.0], [1.0]], "costs": [1, 5]}
# Only a failing test waits this long.
PATIENCE = 60

needs_fork = pytest.mark.skipif(sys.platform == "win32", reason="a spawned worker takes seconds to import torch")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def bowl(x, level):
    return (x[0] - 0.3) ** 2 + 0.1 * level


def forked_pool(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("fork"))


@pytest.mark.parametrize(("broken_level", "error"), [(0, NameError), (1, KeyError), (1, FileNotFoundError)])
def test_a_broken_simulator_stops_early_and_its_runs_are_made_good(tmp_path, broken_level, error):
    def broken(x, level):
        if level >= broken_level:
            raise error("solver")
        return bowl(x, level)

    with Study(**PROBLEM, storage=tmp_path / "study.jsonl") as study, pytest.raises(error, match="solver"):
        study.optimize(broken, 5000, progress=False)
    assert 3 <= sum(trial.state == "failed" for trial in study.trials) <= 5 and study.spent < 50
    with Study(**PROBLEM, storage=tmp_path / "study.jsonl") as mended:
        mended.optimize(bowl, study.spent + 5, progress=False)
    assert {trial.state for trial in mended.trials} == {"complete"}


@pytest.mark.parametrize(("budget", "retries", "tries"), [(12, 0, 1), (5000, 3, 4)])
def test_a_slip_is_raised_however_small_the_budget_and_however_many_the_retries(budget, retries, tries):
    study = Study(**PROBLEM)
    with pytest.raises(AttributeError, match="misspelt"):
        study.optimize(lambda x, level: x.misspelt if level else x[0], budget, progress=False, retries=retries)
    assert sum(trial.attempts for trial in study.trials if trial.level == 1) == tries
    assert study.optimize(bowl, study.spent, progress=False) is not None


class Unreachable(Executor):
    """Fails to send each task, either at once or later, as loky does."""

    def __init__(self, at_once):
        self.at_once = at_once

    def submit(self, fn, *arguments):
        if self.at_once:
            raise RuntimeError("cannot schedule new futures after shutdown")
        future = Future()
        future.set_exception(pickle.PicklingError("cannot pickle a lock"))
        return future


@pytest.mark.parametrize(("at_once", "message"), [(True, "after shutdown"), (False, "could not start.*a lock")])
def test_a_run_that_never_started_costs_nothing(at_once, message):
    study = Study(**PROBLEM)
    with pytest.raises((RuntimeError, ValueError), match=message):
        study.optimize(bowl, 50, Unreachable(at_once), workers=2, progress=False)
    assert study.spent == 0
    study.optimize(bowl, 12, progress=False)
    assert {(trial.state, trial.attempts) for trial in study.trials} == {("complete", 1)}


def dies_at_one(x, level):
    if x[0] == 1:
        os._exit(139)
    return bowl(x, level)


@needs_fork
@pytest.mark.parametrize("workers", [1, 2])
def test_a_point_that_kills_its_worker_fails_alone_after_a_few_restarts(tmp_path, workers):
    deaths = 0
    for _ in range(5):
        with Study(**PROBLEM, storage=tmp_path / "study.jsonl") as study, forked_pool(workers) as pool:
            study.enqueue([1.0], 0)
            try:
                study.optimize(dies_at_one, 9, pool, progress=False)
            except BrokenExecutor:
                deaths += 1
    fatal, *others = study.trials
    assert 2 <= deaths <= 3 and (fatal.state, fatal.cost) == ("failed", 1) and "died" in fatal.error
    assert all(trial.state == "complete" or trial.x[0] == 1 for trial in others) and len(others) >= 2


def test_a_run_that_ends_after_ctrl_c_is_recorded(tmp_path):
    release, arrivals = threading.Event(), iter(range(1000))

    def simulate(x, level):
        if next(arrivals) == 0:
            release.wait(PATIENCE)
        return bowl(x, level)

    def interrupt(study, trial):
        raise KeyboardInterrupt

    with Study(**PROBLEM, storage=tmp_path / "study.jsonl") as study, ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            study.optimize(simulate, 50, pool, progress=False, callbacks=[interrupt])
        assert sorted(trial.state for trial in study.trials) == ["complete", "pending"]
        release.set()
    assert [trial.state for trial in Study.read(tmp_path / "study.jsonl").trials] == ["complete"] * 2


def test_results_leave_a_worker_as_plain_numbers():
    sent = []

    class Watched(ThreadPoolExecutor):
        def submit(self, fn, *arguments):
            sent.append(super().submit(fn, *arguments))
            return sent[-1]

    with Watched(1) as pool:
        Study(**PROBLEM).optimize(lambda x, level: {"value": torch.tensor(2.0)}, 5, pool, progress=False)
    assert [type(future.result()["value"]) for future in sent] == [float]


def returns_its_solver(x, level):
    return {"value": 2.0, "lock": threading.Lock(), "stiffness": torch.eye(2).to_sparse()}


@needs_fork
def test_objects_beside_the_numbers_do_not_lose_a_result():
    study = Study([[0.0], [1.0]], costs=[1])
    study.tell(study.ask(), returns_its_solver(None, 0))
    with forked_pool(1) as pool:
        study.optimize(returns_its_solver, 2, pool, progress=False)
    assert [trial.values for trial in study.trials] == [{"value": 2.0}] * 2


def hangs_at_one(x, level):
    time.sleep(PATIENCE if x[0] == 1 else 0)
    return bowl(x, level)


@needs_fork
def test_a_process_pool_ends_a_hung_run_and_keeps_its_worker():
    study = Study(**PROBLEM)
    hung = study.enqueue([1.0], 0)
    with forked_pool(1) as pool:
        study.optimize(hangs_at_one, 8, pool, progress=False, timeout=1)
    assert hung.state == "failed" and "timeout of 1 s" in hung.error
    assert study.best_trial is not None


@pytest.mark.parametrize("workers", [0, 1, 2])
def test_a_hung_thread_is_left_and_counted_as_lost(workers):
    study, release = Study(**PROBLEM), threading.Event()
    hung = study.enqueue([1.0], 0)

    def simulate(x, level):
        release.wait(PATIENCE if x[0] == 1 else 0)
        return bowl(x, level)

    with ThreadPoolExecutor(workers or 1) as pool:
        try:
            study.optimize(simulate, 8, pool if workers else None, progress=False, timeout=1)
        except TimeoutError as error:
            assert workers == 1 and "Every worker is lost" in str(error)
        finally:
            release.set()
    assert hung.state == "failed" and (study.best_trial is None) == (workers == 1)


@pytest.mark.parametrize(("retries", "state", "cost"), [(0, "failed", 1), (1, "failed", 2), (3, "complete", 3)])
def test_each_retry_is_charged(retries, state, cost):
    study, calls = Study(**PROBLEM), iter(range(1000))
    study.optimize(lambda x, level: None if next(calls) < 2 else 1.0, 10, progress=False, retries=retries)
    assert (study.trials[0].state, study.trials[0].cost, study.trials[0].attempts) == (state, cost, cost)


def test_a_crash_uses_up_no_retry(tmp_path):
    def crash(x, level):
        raise SystemExit

    with Study(**PROBLEM, storage=tmp_path / "study.jsonl") as study, pytest.raises(SystemExit):
        study.optimize(crash, 10, progress=False, retries=1)
    with Study(**PROBLEM, storage=tmp_path / "study.jsonl") as study:
        calls = iter(range(1000))
        study.optimize(lambda x, level: 1.0 if next(calls) else None, 10, progress=False, retries=1)
    assert (study.trials[0].state, study.trials[0].cost, study.trials[0].attempts) == ("complete", 2, 3)


def test_a_retry_that_a_stop_forestalls_is_not_charged():
    study = Study(**PROBLEM)
    study.optimize(lambda x, level: study.stop(), 10, progress=False, retries=1)
    assert study.spent == 1
    study.optimize(bowl, 10, progress=False)
    assert (study.trials[0].state, study.trials[0].cost) == ("complete", 2)


def test_callbacks_hear_of_a_run_that_keeps_ending_the_process():
    study, heard = Study(**PROBLEM), []
    for _ in range(3):
        with pytest.raises(SystemExit):
            study.optimize(lambda x, level: sys.exit(), 10, progress=False)
    study.optimize(bowl, 10, progress=False, callbacks=[lambda study, trial: heard.append(trial)])
    assert heard == study.trials and heard[0].state == "failed"


@pytest.mark.parametrize("penalty", [1e30, 1e300, -999.0, 1e6])
def test_a_penalty_is_pointed_out_and_kept_from_the_model(penalty):
    study = Study(**PROBLEM)
    study.add([[0.0], [0.2], [0.4], [0.5]], 1, [bowl([x], 1) for x in (0.0, 0.2, 0.4, 0.5)])
    with pytest.warns(AR1Warning, match="Trial 4 .* looks like a penalty"):
        study.add([0.9], 1, penalty)
    assert study.best_trial.value == pytest.approx(0.11)
    assert study.model.predict([[0.3]]).mean.item() == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("results", [[3.1, 250.2, 14.3, -999.0], [0.0, 0.0, 0.0, 1e30]])
def test_a_penalty_is_found_among_wide_results_and_among_zeros(results):
    study = Study(**PROBLEM)
    with pytest.warns(AR1Warning, match="Trial 3 .* looks like a penalty"):
        study.add([[0.0], [0.2], [0.4], [0.6]], 1, results)
    assert study.best_trial.number == 0


@pytest.mark.filterwarnings("error::gpytorch_ar1.AR1Warning")
def test_minus_999_within_reach_of_the_other_results_is_a_result():
    study = Study(**PROBLEM)
    study.add([[0.0], [0.2], [0.4], [0.6]], 1, [-800, -500, -650, -999])
    assert study.best_trial.value == -999


@pytest.mark.filterwarnings("error::gpytorch_ar1.AR1Warning")
def test_results_that_span_many_decades_are_no_penalties():
    study = Study(**PROBLEM, direction="maximize")
    study.add([[step / 10] for step in range(10)], 1, [1.7 * 300.0**step for step in range(10)])
    assert study.best_trial.number == 9


def test_a_new_journal_and_its_folder_are_synced(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    path = tmp_path / "new" / "study.jsonl"
    Study(**PROBLEM, storage=path).close()
    assert {place.stat().st_ino for place in (path, path.parent, tmp_path)} <= set(synced)


def test_a_failure_is_reported_on_a_line_of_its_own(capsys, monkeypatch):
    monkeypatch.setattr("logging.root.handlers", [])
    calls = iter(range(1000))
    Study(**PROBLEM).optimize(lambda x, level: 1 / next(calls), 8)
    assert "Trial 0 failed at level 0 with ZeroDivisionError: division by zero" in capsys.readouterr().err.splitlines()


def test_a_timeout_leaves_the_simulator_in_the_calling_thread():
    threads = set()
    Study(**PROBLEM).optimize(
        lambda x, level: threads.add(threading.current_thread()) or 1.0, 5, progress=False, timeout=PATIENCE
    )
    assert threads == {threading.current_thread()} or sys.platform == "win32"


def test_a_failed_subprocess_leaves_the_end_of_its_error_output():
    def simulate(x, level):
        subprocess.run(
            [sys.executable, "-S", "-c", "import sys; sys.exit('-' * 9000 + 'mesh' + ' folded')"],
            check=True,
            capture_output=True,
        )

    study = Study(**PROBLEM)
    study.optimize(simulate, 5, progress=False)
    assert study.trials[0].error.endswith("--mesh folded") and len(study.trials[0].error) < 3000


@pytest.mark.parametrize("penalties", [True, False])
def test_a_crashed_zero_is_not_the_best_trial_unless_penalties_are_off(penalties, tmp_path, recwarn):
    x = np.linspace(0, 1, 15)
    with Study(**PROBLEM, penalties=penalties, storage=tmp_path / "study.jsonl") as study:
        study.add(x[:, None], 1, np.where(x == x[6], 0, 50 + np.sin(4 * x)))
    assert study.best_trial.number == Study.read(tmp_path / "study.jsonl").best_trial.number == (14 if penalties else 6)
    assert any("Trial 6 returned 0" in str(told.message) for told in recwarn) == penalties


@pytest.mark.filterwarnings("error::gpytorch_ar1.AR1Warning")
@pytest.mark.parametrize("unit", [1e15, 1e19])
def test_each_level_is_judged_in_its_own_units(unit):
    study = Study(**PROBLEM, direction="maximize")
    study.add([[0.1], [0.2], [0.3]], 0, [0.3, 0.5, 0.7])
    study.add([[0.1], [0.2], [0.3]], 1, unit * np.array([3.1, 22, 140]))
    assert study.best_trial.number == 5


def test_a_narrow_optimum_is_pointed_out_and_still_counts():
    study, x = Study(**PROBLEM), np.linspace(0, 1, 15)
    with pytest.warns(AR1Warning, match="Trial 6 .* counts as a result"):
        study.add(x[:, None], 1, np.where(x == x[6], -312.7, np.sin(4 * x)))
    assert study.best_trial.number == 6
