"""Studies on executors, and studies that are interrupted."""

import multiprocessing
import pickle
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from gpytorch_ar1 import Study

PROBLEM = {"bounds": [[0.0], [1.0]], "costs": [1, 10]}
# Only a failing test waits this long.
PATIENCE = 60


def bowl(x, level):
    return (x[0] - 0.3) ** 2 + level


def assert_finished(study, fn, budget):
    assert [trial.value for trial in study.trials] == [fn(trial.x, trial.level) for trial in study.trials]
    assert len({(trial.x[0], trial.level) for trial in study.trials}) == len(study.trials)
    assert budget - 10 < study.spent <= budget


def test_all_workers_run_at_once():
    study, meeting, arrivals = Study(**PROBLEM), threading.Barrier(3), iter(range(1000))

    def simulate(x, level):
        if next(arrivals) < 3:
            meeting.wait(PATIENCE)
        return bowl(x, level)

    with ThreadPoolExecutor(3) as executor:
        study.optimize(simulate, 70, executor, progress=False)
    assert_finished(study, bowl, 70)
    assert study.best_trial.x[0] == pytest.approx(0.3, abs=0.05)


def test_a_slow_run_does_not_hold_up_the_other_worker():
    study, others_went_on, arrivals = Study(**PROBLEM), threading.Event(), iter(range(1000))

    def simulate(x, level):
        arrival = next(arrivals)
        if arrival == 0:
            assert others_went_on.wait(PATIENCE)
        if arrival == 5:
            others_went_on.set()
        return bowl(x, level)

    with ThreadPoolExecutor(2) as executor:
        study.optimize(simulate, 30, executor, progress=False)
    assert_finished(study, bowl, 30)


def test_threads_that_ask_at_once_get_different_runs():
    # A slow `allowed` lets the other threads in between the choice of a run and its record.
    study = Study(**PROBLEM, allowed=lambda x: time.sleep(0.001) is None)
    with ThreadPoolExecutor(4) as executor:
        assert len(set(executor.map(lambda _: study.ask().x[0], range(4)))) == 4


def test_a_pickled_study_goes_on():
    study = Study(**PROBLEM)
    study.ask()
    assert pickle.loads(pickle.dumps(study)).ask().x == study.ask().x


def test_workers_limits_the_runs_under_way():
    study, in_flight = Study(**PROBLEM), []

    def simulate(x, level):
        in_flight.append(sum(trial.state == "pending" for trial in study.trials))
        return bowl(x, level)

    with ThreadPoolExecutor(8) as executor:
        study.optimize(simulate, 20, executor, workers=1, progress=False)
    assert set(in_flight) == {1}


def test_a_process_pool_runs_a_study_and_refuses_what_it_cannot_send():
    study = Study(**PROBLEM)
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as executor:
        with pytest.raises(ValueError, match="top level of a module"):
            study.optimize(lambda x, level: 0.0, 30, executor)
        assert study.trials == []
        # A NumPy function spares the workers from importing this module, and torch with it.
        study.optimize(np.add, 30, executor, progress=False)
    assert_finished(study, lambda x, level: x[0] + level, 30)


def test_a_dask_cluster_runs_a_study_and_reports_failures():
    distributed = pytest.importorskip("distributed")

    def simulate(x, level):
        if x[0] > 0.75:
            raise RuntimeError("diverged")
        return (x[0] - 0.3) ** 2

    study = Study(**PROBLEM)
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        study.optimize(simulate, 60, client.get_executor(), progress=False)
    outcomes = {(bool(trial.x[0] > 0.75), trial.state, trial.error) for trial in study.trials}
    assert outcomes == {(False, "complete", None), (True, "failed", "RuntimeError: diverged")}
    assert study.best_trial.x[0] == pytest.approx(0.3, abs=0.05)


def test_dask_really_repeats_a_run_and_its_client_is_refused(tmp_path):
    distributed = pytest.importorskip("distributed")

    def simulate(x, level):
        with (tmp_path / "calls").open("a") as calls:
            calls.write("x")

    study = Study([[0.0], [1.0]], costs=[1])
    cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        with pytest.raises(ValueError, match="get_executor"):
            study.optimize(simulate, 4, client)
        study.optimize(simulate, 4, client.get_executor(), progress=False, retries=3)
    assert (tmp_path / "calls").read_text() == "xxxx"


class ScriptedExecutor(Executor):
    """Holds two runs, then ends the first with ``error`` and the second with the result 5."""

    def __init__(self, error):
        self.error, self.futures = error, []

    def submit(self, fn, *arguments):
        self.futures.append(Future())
        if len(self.futures) == 3:
            self.futures[0].set_exception(self.error)
            self.futures[1].set_result(5.0)
        return self.futures[-1]


@pytest.mark.parametrize("error", [BrokenExecutor, KeyboardInterrupt])
def test_a_broken_executor_blames_no_trial_and_loses_no_result(error):
    study, executor = Study(**PROBLEM), ScriptedExecutor(error())
    with pytest.raises(error):
        study.optimize(bowl, 30, executor, workers=3, progress=False)
    assert [trial.state for trial in study.trials] == ["pending", "complete", "pending"]
    assert executor.futures[2].cancelled()


def test_an_interrupted_study_goes_on_where_it_stopped(tmp_path):
    def simulate(x, level):
        if len(study.trials) == 3:
            raise KeyboardInterrupt
        return bowl(x, level)

    with Study(**PROBLEM, storage=tmp_path / "study.jsonl") as study:
        with pytest.raises(KeyboardInterrupt):
            study.optimize(simulate, 30, progress=False)
        assert [trial.state for trial in study.trials] == ["complete", "complete", "pending"]
        study.optimize(bowl, 30, progress=False)
    with Study(**PROBLEM, storage=tmp_path / "study.jsonl") as reopened:
        assert_finished(reopened, bowl, 30)


def test_a_simulator_that_returns_text_stops_the_study():
    study = Study(**PROBLEM)
    with pytest.raises(ValueError, match="one real number"):
        study.optimize(lambda x, level: "0.5", 30, progress=False)
    assert [trial.state for trial in study.trials] == ["pending"]


def test_optimize_leaves_a_trial_that_was_asked_by_hand_to_its_owner():
    study = Study(**PROBLEM)
    mine = study.ask()
    study.optimize(bowl, 20, progress=False)
    assert [trial for trial in study.trials if trial.state == "pending"] == [mine]


def test_dask_times_a_run_from_its_start_and_not_from_its_queueing():
    distributed = pytest.importorskip("distributed")
    study = Study([[0.0], [1.0]], costs=[1])
    hung, quick = study.enqueue([1.0]), study.enqueue([0.0])
    cluster = distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, processes=False, dashboard_address=None, resources={"licence": 1}
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        blocker = client.submit(time.sleep, 1.5, resources={"licence": 1})
        executor = client.get_executor(resources={"licence": 1})
        study.optimize(lambda x, level: time.sleep(2.5 * x[0]) or 1.0, 2, executor, progress=False, timeout=1)
        assert blocker.done()
    assert (hung.state, quick.state) == ("failed", "complete")


def test_submitit_runs_a_study_and_reports_failures(tmp_path):
    submitit = pytest.importorskip("submitit")
    study = Study([[0.0], [1.0]], costs=[1])
    study.enqueue([0.0])
    executor = submitit.AutoExecutor(tmp_path, cluster="debug")
    study.optimize(lambda x, level: 1 / float(x[0]), 3, executor, workers=2, progress=False, timeout=PATIENCE)
    assert "ZeroDivisionError" in study.trials[0].error
    assert [trial.value * trial.x[0] for trial in study.trials[1:]] == pytest.approx([1, 1])
