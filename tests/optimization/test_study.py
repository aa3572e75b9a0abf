"""What a study accepts, records and refuses."""

import copy
import math
from unittest.mock import patch

import numpy as np
import pytest
import torch

from gpytorch_ar1 import AR1Warning, Float, Study
from gpytorch_ar1.optimization.samplers import options, surrogate
from gpytorch_ar1.optimization.samplers.optimum import OptimumSampler

BOUNDS = [[0.0, -2.0], [1.0, 2.0]]
ROWS = [[0.0, 5.0, 1.0], [1.0, 5.0, 0.0], [0.0, 5.0, 1.0], [0.3, 5.0, 0.7], [0.6, 5.0, 0.1]]


@pytest.fixture
def study():
    return Study(BOUNDS, costs=[1, 10])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": None}, "exactly one of"),
        ({"candidates": ROWS}, "exactly one of"),
        ({"bounds": [0, 1]}, "Pass 2 x d"),
        ({"bounds": [[0, 1], [0, 1], [0, 1]]}, "Pass 2 x d"),
        ({"bounds": [[0, 3], [1, 2]]}, r"exceeds the upper one for inputs \[1\]"),
        ({"bounds": [[0], [math.inf]]}, "NaN or inf"),
        ({"bounds": [[0, 0], [1]]}, "rows of equal length"),
        ({"bounds": [[1], [1]]}, "single point"),
        ({"bounds": None, "candidates": [1, 2, 3]}, "Pass n x d"),
        ({"bounds": None, "candidates": [[1], [math.nan]]}, r"positions \[1\]"),
        ({"costs": []}, "one positive number per level"),
        ({"costs": [0, 1]}, "one positive number per level"),
        ({"costs": [10, 1]}, "from the cheapest"),
        ({"direction": "min"}, "'minimize' or 'maximize'"),
        ({"seed": 0.5}, "Pass an integer"),
    ],
)
def test_a_bad_problem_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Study(**({"bounds": BOUNDS, "costs": [1, 10]} | arguments))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 9}, "one run of the target level costs 10"),
        ({"budget": math.inf}, "NaN or inf"),
        ({"fn": None}, "Pass a function"),
        ({"workers": 2}, "together with an executor"),
        ({"executor": 4}, "such as ThreadPoolExecutor"),
    ],
)
def test_a_bad_call_of_optimize_costs_nothing(study, arguments, message):
    with pytest.raises(ValueError, match=message):
        study.optimize(**({"fn": lambda x, level: 0.0, "budget": 50} | arguments))
    assert (study.trials, study.spent, study.best_trial, study.model) == ([], 0, None, None)


@pytest.mark.parametrize(
    "y",
    [
        2,
        2.0,
        np.float32(2),
        np.int64(2),
        np.array(2.0),
        np.array([[2.0]]),
        [2],
        torch.tensor([2.0], requires_grad=True),
    ],
)
def test_tell_takes_any_single_number(study, y):
    study.tell(trial := study.ask(), y)
    assert (trial.state, trial.value, type(trial.value)) == ("complete", 2.0, float)


@pytest.mark.parametrize("y", [None, math.nan, -math.inf, torch.tensor(math.nan), np.ma.masked])
def test_no_number_is_a_failed_run_that_was_paid_for(study, y):
    study.tell(trial := study.ask(), y)
    assert (trial.state, trial.value, study.spent) == ("failed", None, 1)


@pytest.mark.parametrize("y", ["1.5", b"1", [1.0, 2.0], [], 1j, {"loss": 1.0}])
def test_anything_else_leaves_the_trial_pending(study, y):
    trial = study.ask()
    with pytest.raises(ValueError, match="one real number"):
        study.tell(trial, y)
    assert trial.state == "pending"


def test_a_trial_or_its_copy_is_told_once(study):
    trial = study.ask()
    study.tell(copy.deepcopy(trial), 1.0)
    with pytest.raises(ValueError, match="already told"):
        study.tell(trial, 2.0)
    assert trial.value == 1.0


def test_a_foreign_trial_is_refused(study):
    own, twin = study.ask(), Study(BOUNDS, costs=[1, 10]).ask()
    with pytest.raises(ValueError, match="another study"):
        study.tell(twin, 1.0)
    with pytest.raises(ValueError, match="Expected a Trial"):
        study.tell(own.x, 1.0)
    assert own.state == twin.state == "pending"


@pytest.mark.parametrize(("direction", "best"), [("minimize", -1.0), ("maximize", 0.0)])
def test_the_best_trial_is_of_the_target_level(direction, best):
    study = Study(BOUNDS, costs=[1, 10], direction=direction)
    study.add([[0.1, 0], [0.2, 0]], 0, [-100, 100])
    assert study.best_trial is None
    study.add([[0.1, 0], [0.2, 0], [0.3, 0]], -1, [-1, 0, None])
    assert (study.best_trial.value, study.best_trial.level) == (best, 1)


def test_earlier_results_are_free_and_recorded_once(study):
    for _ in range(2):
        study.add(np.array([[0.1, 0], [0.2, 1]]), torch.tensor([0.0, 1.0]), torch.tensor([[3.0], [4.0]]))
    assert [(trial.level, trial.value, trial.cost) for trial in study.trials] == [(0, 3, 0), (1, 4, 0)]


@pytest.mark.parametrize(
    ("x", "level", "y", "message"),
    [
        ([[0.5, 0], [math.inf, 0]], 0, [1, 2], "NaN or inf"),
        ([0.5], 0, 1, "has 2 inputs"),
        ([0.5, 0], 2, 1, "levels 0 to 1"),
        ([0.5, 0], 0.5, 1, "levels 0 to 1"),
        ([[0.5, 0], [0.6, 0]], 0, 1, "one result per row"),
        ([[0.5, 0], [0.6, 0]], 0, [1, "two"], "one real number"),
    ],
)
def test_bad_earlier_results_add_nothing(study, x, level, y, message):
    with pytest.raises(ValueError, match=message):
        study.add(x, level, y)
    assert study.trials == []


def test_earlier_results_are_matched_to_their_rows():
    study = Study(candidates=ROWS, costs=[1, 10])
    study.add(np.float32(ROWS[3]), 1, 1.0)
    assert (study.best_trial.index, study.best_trial.x.tolist()) == (3, ROWS[3])
    with pytest.raises(ValueError, match="not a row of candidates"):
        study.add([0.3, 6.0, 0.7], 1, 1.0)


def test_x_comes_in_the_kind_of_array_that_the_bounds_came_in(study):
    assert study.ask().x.dtype == np.float64
    assert Study(torch.tensor(BOUNDS), costs=[1, 10]).ask().x.dtype == torch.float32
    assert Study(torch.tensor([[0], [1]]), costs=[1, 10]).ask().x.dtype == torch.float64


def test_an_input_with_equal_bounds_is_held():
    study = Study([[0, 7], [1, 7]], costs=[1, 10])
    x = np.stack([study.ask().x for _ in range(5)])
    assert (len(set(x[:, 0])), set(x[:, 1])) == (5, {7})


def test_a_simulator_may_overwrite_its_input(study):
    def simulate(x, level):
        value = x[0]
        x[:] = 99
        return value

    study.optimize(simulate, budget=12, progress=False)
    assert [trial.x[0] for trial in study.trials] == [trial.value for trial in study.trials]


def test_a_table_is_used_up_without_a_repeat():
    study = Study(candidates=ROWS, costs=[1, 10])
    best = study.optimize(lambda x, level: abs(x[0] - 0.3) + level, budget=1000, progress=False)
    runs = [(trial.index, trial.level) for trial in study.trials]
    assert best.index == 3
    assert len(set(runs)) == len(runs)
    assert {index for index, level in runs if level == 1} == {0, 1, 3, 4}
    with pytest.raises(ValueError, match="Every candidate"):
        study.ask()


def test_the_model_predicts_in_the_users_units_and_sign(study):
    x = np.random.default_rng(0).uniform(*BOUNDS, size=(12, 2))
    study.add(x, 0, 500 + x.sum(axis=1))
    study.add(x[:6], 1, 1000 + 2 * x[:6].sum(axis=1))
    assert study.model is study.model
    assert study.model.predict([[0.5, 1.0]]).mean.item() == pytest.approx(1003, abs=0.05)


def test_the_progress_bar_shows_cost_and_best_value(study, capsys):
    study.optimize(lambda x, level: 4.25, budget=10)
    shown = capsys.readouterr().err
    assert "cost 10/10" in shown
    assert "best=4.25" in shown


def test_replicates_all_count_and_a_repeated_call_adds_nothing(study):
    for results in ([7, 7, 9], [7, 7, 9], [7, 7, 7, 9]):
        study.add([[0.5, 0]] * len(results), 1, results)
    assert [trial.value for trial in study.trials] == [7, 7, 9, 7]


def test_a_point_is_matched_on_its_own_scale():
    study = Study(candidates=[[10.0**power] for power in range(-9, 1)], costs=[1])
    study.add([np.float32(1e-7)], 0, 1.0)
    with pytest.raises(ValueError, match="not a row"):
        study.add([5e-7], 0, 1.0)
    ranged = Study(parameters={"gap": Float(1e-9, 1), "time": Float(1e9, 1e9 + 100)}, costs=[1])
    ranged.add({"gap": 1e-10, "time": 1e9 - 50}, 0, 1.0)
    assert study.trials[0].index == 2 and ranged.trials[0].params == {"gap": 1e-10, "time": 1e9 - 50}


def test_a_study_runs_under_another_default_device_and_leaves_it_to_the_simulator():
    def run():
        study = Study([[0], [1]], costs=[1, 3], linear_constraints=[({0: 1}, (None, 0.9))])
        study.optimize(
            lambda x, level: devices.append(torch.empty(0).device.type) or (x[0] - 0.3) ** 2, 14, progress=False
        )
        study.amend(0, 0.5, {0: 0.9})
        return [trial.x[0] for trial in study.trials], study.recommend().mean, study.best_trial.number

    devices = []
    expected = run()
    with torch.device("meta"):
        assert run() == expected
    assert devices[-1] == "meta"


def test_runs_that_cost_nothing_do_not_go_on_for_ever():
    study = Study([[0], [1]], costs=[1])
    with (
        pytest.warns(AR1Warning, match="cost of about 0"),
        patch.object(OptimumSampler, "choose_by_model", return_value=None),
    ):
        study.optimize(
            lambda x, level: {"value": x[0], "cost": 0},
            2,
            progress=False,
            callbacks=[lambda s, t: t.number > 40 and s.stop()],
        )
    assert len(study.trials) == 30


def test_a_large_level_takes_inducing_points(monkeypatch):
    monkeypatch.setattr(options, "_MOST_EXACT_ROWS", 30)
    monkeypatch.setattr(options, "_INDUCING_POINTS", 12)
    study, x = Study([[0], [1]], costs=[1, 10]), np.linspace(0, 1, 40)[:, None]
    study.add(x, 0, (x - 0.3) ** 2)
    study.add(x[::13], 1, 2 * (x[::13] - 0.3) ** 2)
    with patch.object(surrogate, "AR1MultiFidelityGP", wraps=surrogate.AR1MultiFidelityGP) as build:
        assert study.ask(1).x[0] == pytest.approx(0.3, abs=0.03)
    assert [spec.inducing_points for spec in build.call_args.kwargs["levels"]] == [12, None]
