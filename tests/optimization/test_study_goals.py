"""Constraints, several objectives, exploring, measured costs, and what a study reports."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from gpytorch_ar1 import AR1Warning, Categorical, Float, Integer, Study
from gpytorch_ar1.optimization.samplers.gain import nondominated_cells
from tests.optimization.searching import assert_only_the_search_achieves

UNIT, SQUARE = [[0.0], [1.0]], [[0.0, 0.0], [1.0, 1.0]]
LIMITED = {"costs": [1, 4], "objectives": {"mass": "minimize"}, "constraints": {"stress": (None, 1.0)}}


def beam(x, level):
    """The cheap level understates the stress, so its optimum is infeasible."""
    return {"mass": x[0] + x[1], "stress": 2 - x[0] - 2 * x[1] + x[1] ** 2 - 0.1 * (1 - level)}


def test_constraints_are_judged_at_the_target_level():
    study = Study(SQUARE, **LIMITED)
    best = study.optimize(beam, 40, progress=False)
    assert best.is_feasible and best.level == 1 and best.value == pytest.approx(0.75, abs=0.02)
    advice = study.recommend()
    assert beam(advice.x, 1)["stress"] <= 1.001 and advice.mean == pytest.approx(0.75, abs=0.02)


def explored(simulate, budget):
    study = Study(UNIT, costs=[1, 10], direction="explore")
    assert study.optimize(simulate, budget, progress=False) is None
    return study


def errors_of(study, simulate):
    x = np.linspace(0, 1, 100)
    return study.model.predict(x[:, None]).mean.numpy().ravel() - simulate([x], 1)


def test_a_small_feasible_band_is_searched_for():
    study = Study(UNIT, costs=[1, 4], objectives={"gain": "maximize"}, constraints={"pitch": (0.30, 0.32)})
    best = study.optimize(lambda x, level: {"gain": x[0], "pitch": x[0] ** 2 + 0.05 * level}, 30, progress=False)
    assert 0.5 <= best.x[0] <= 0.52


def test_an_empty_feasible_set_is_named():
    study = Study(UNIT, **LIMITED)
    with pytest.warns(AR1Warning, match="feasible set may be empty"):
        assert study.optimize(lambda x, level: {"mass": x[0], "stress": 5 + x[0]}, 20, progress=False) is None
    with pytest.raises(ValueError, match="feasible set may be empty"):
        study.recommend()


def test_the_front_holds_the_feasible_target_runs_that_nothing_beats():
    study = Study(UNIT, costs=[1, 4], objectives={"a": "minimize", "b": "maximize"}, constraints={"c": (0, None)})
    results = [(1, 1, 0), (2, 3, 1), (2, 2, 1), (0, 9, -1), (0, 9, 1)]
    study.add(np.linspace(0, 1, 5)[:, None], [1, 1, 1, 1, 0], [dict(zip("abc", row, strict=True)) for row in results])
    assert [trial.number for trial in study.pareto_trials] == [0, 1]
    with pytest.raises(ValueError, match="Read pareto_trials"):
        _ = study.best_trial


def test_two_objectives_spread_over_their_front():
    def simulate(x, level):
        return {"a": (x[0] - 0.2) ** 2 + 0.1 * level, "b": -((x[0] - 0.7) ** 2) * (1 + level)}

    study = Study(UNIT, costs=[1, 4], objectives={"a": "minimize", "b": "maximize"})
    assert study.optimize(simulate, 42, progress=False) is None
    front = sorted(trial.x[0] for trial in study.pareto_trials)
    assert np.diff([0.2, *front, 0.7]).max() < 0.15
    assert study.recommend("b").x[0] == pytest.approx(0.7, abs=0.03)


def test_a_result_that_lacks_a_key_is_kept_until_it_is_mended(tmp_path):
    refusal = pytest.raises(ValueError, match=r"lacks \['stress'\]")
    with Study(SQUARE, **LIMITED, storage=tmp_path / "study.jsonl") as study, refusal:
        study.optimize(lambda x, level: {"mass": 3.0, "Stress": 0.5}, 20, progress=False)
    with Study(SQUARE, **LIMITED, storage=tmp_path / "study.jsonl") as study:
        (trial,) = study.trials
        assert (trial.state, trial.values) == ("pending", {"mass": 3.0, "Stress": 0.5})
        study.tell(0, {"mass": 3.0, "stress": 0.5})
        assert trial.is_feasible and study.spent == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {"stress": (2, 1)}}, "empty feasible set"),
        ({"constraints": {"stress": 1.0}}, r"Pass \(lower, upper\)"),
        ({"constraints": {"stress": (None, None)}}, "no limit"),
        ({"objectives": {"cost": "minimize"}}, "measured cost"),
        ({"objectives": {"mass": "min"}}, "'minimize' or 'maximize'"),
        ({"direction": "maximize"}, "contradicts"),
        ({"objectives": ["mass"], "direction": "explore"}, "no constraints on results"),
    ],
)
def test_bad_goals_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Study(SQUARE, **(LIMITED | options))


def test_measured_costs_are_charged_and_planned_with():
    study = Study(UNIT, costs=[1, 10])
    study.optimize(lambda x, level: {"value": (x[0] - 0.3) ** 2, "cost": [0.5, 2.0][level]}, 16, progress=False)
    assert {(trial.level, trial.cost) for trial in study.trials} == {(0, 0.5), (1, 2.0)}
    assert 14 < study.spent <= 16


def test_a_result_from_a_cache_does_not_make_its_level_free():
    study = Study(UNIT, costs=[5])
    study.tell(study.ask(), {"value": 1.0, "cost": 0})
    study.optimize(lambda x, level: x[0], 12, progress=False, callbacks=[lambda s, t: t.number > 5 and s.stop()])
    assert [trial.cost for trial in study.trials] == [0, 5, 5]


def test_exploring_makes_the_target_accurate_everywhere():
    def simulate(x, level):
        """The initial design barely resolves this wave, so more cheap runs have to be chosen."""
        return np.sin(38 * x[0]) * (1 + level) + level * x[0]

    study = assert_only_the_search_achieves(
        2e-4, lambda study: errors_of(study, simulate).std(), lambda: explored(simulate, 80)
    )
    with pytest.raises(ValueError, match="no optimum"):
        study.recommend()


def test_the_recommendation_sees_through_a_lucky_run():
    study, x = Study(UNIT, costs=[1], direction="maximize"), np.linspace(0, 1, 41)
    y = -4 * (x - 0.4) ** 2 + 0.1 * np.random.default_rng(0).normal(size=41)
    y[24] = y.max() + 0.01
    study.add(x[:, None], 0, y)
    advice, prediction = study.recommend(), study.model.predict(study.recommend().x[None])
    assert study.best_trial.x[0] == pytest.approx(0.6) and (advice.params["x0"] - 0.4) ** 2 < 0.2**2 / 2
    assert (advice.mean, advice.stddev) == pytest.approx((prediction.mean.item(), prediction.stddev.item()))


def test_a_callback_sees_each_trial_and_may_stop_the_study():
    study, seen = Study(SQUARE, **LIMITED), []

    def stop_at_three(study, trial):
        seen.append((trial.number, trial.state))
        if len(seen) == 3:
            study.stop()

    study.optimize(beam, 100, progress=False, callbacks=[stop_at_three])
    assert seen == [(number, "complete") for number in range(3)] and len(study.trials) == 3


@pytest.mark.parametrize("backend", ["pandas", "polars"])
def test_a_live_journal_is_read_and_tabulated(tmp_path, backend):
    with Study(SQUARE, **LIMITED, storage=tmp_path / "study.jsonl") as study:
        study.add([0.5, 0.25], 1, {"mass": 2.0, "stress": 0.5, "sag": 7.0})
        study.ask()
        view = Study.read(tmp_path / "study.jsonl")
        with pytest.raises(ValueError, match="read-only"):
            view.tell(1, None)
    frame = view.to_frame(backend)
    assert list(frame["state"]) == ["complete", "pending"] and view.best_trial.number == 0
    assert [frame[name][0] for name in ("x0", "x1", "mass", "stress", "sag")] == [0.5, 0.25, 2.0, 0.5, 7.0]


def test_an_explorer_finds_a_curved_link_under_a_fast_wave():
    def simulate(x, level):
        return (x[0] - 1.4) * np.sin(25 * x[0]) ** 2 if level else np.sin(25 * x[0])

    assert_only_the_search_achieves(
        0.05, lambda study: errors_of(study, simulate).std(), lambda: explored(simulate, 140)
    )


def test_what_is_left_of_an_explorers_budget_buys_only_so_many_free_runs():
    study, x = Study(UNIT, costs=[1e-9, 1], direction="explore"), np.linspace(0, 1, 30)
    study.add(x[:, None], 0, np.sin(5 * x))
    study.optimize(lambda x, level: np.sin(5 * x[0]) + level * x[0], 1.5, progress=False)
    assert sum(trial.level for trial in study.trials) == 1 and len(study.trials) < 80


def test_a_whole_design_resumes_with_its_pending_runs_on_two_workers(tmp_path):
    def simulate(params, level):
        mass = params["thickness"] * params["ribs"] * {"steel": 2, "titanium": 1}[params["alloy"]]
        return {
            "mass": mass,
            "sag": 1 / params["thickness"],
            "ribs_used": params["ribs"],
            "cost": 1 + 3 * (level == "fine"),
        }

    design = {
        "parameters": {
            "thickness": Float(0.01, 1, log=True),
            "ribs": Integer(1, 5),
            "alloy": Categorical(["steel", "titanium"]),
        },
        "costs": {"coarse": 1, "fine": 5},
        "objectives": ["mass", "sag"],
        "constraints": {"ribs_used": (1.5, None)},
        "storage": tmp_path / "study.jsonl",
    }
    with Study(**design) as study:
        left = [study.ask() for _ in range(3)]
    with Study(**design) as study, ThreadPoolExecutor(2) as executor:
        study.optimize(simulate, 34, executor, progress=False)
    view = Study.read(design["storage"])
    assert [trial.params for trial in view.trials[:3]] == [trial.params for trial in left]
    assert all(trial.values == simulate(trial.params, trial.level) for trial in view.trials)
    assert view.pareto_trials and all(trial.params["ribs"] >= 2 for trial in view.pareto_trials)


def test_a_recommendation_takes_categories_without_an_order():
    offsets = {"a": 0.0, "b": 3.0, "c": -1.0, "d": 2.0}
    study = Study(parameters={"rate": Float(1e-4, 1, log=True), "kind": Categorical([*offsets, "untried"])}, costs=[1])
    runs = [{"rate": rate, "kind": kind} for kind in offsets for rate in np.geomspace(1e-4, 1, 6)]
    study.add(runs, 0, [(np.log10(run["rate"]) + 2) ** 2 + offsets[run["kind"]] for run in runs])
    advice = study.recommend()
    assert advice.params == {"rate": pytest.approx(0.01, rel=0.2), "kind": "c"}
    assert advice.mean == pytest.approx(-1, abs=0.05)


@pytest.mark.parametrize("lack", [{}, {"stress": np.nan}])
def test_a_cheap_level_need_not_compute_a_constraint(lack, tmp_path):
    def simulate(x, level):
        return {"mass": (x[0] - 0.7) ** 2 + 0.1 * (1 - level)} | ({"stress": 2 * x[0]} if level else lack)

    with Study(UNIT, **LIMITED, storage=tmp_path / "study.jsonl") as study:
        assert study.optimize(simulate, 32, progress=False).x[0] == pytest.approx(0.5, abs=0.02)
    assert {trial.state for trial in Study.read(tmp_path / "study.jsonl").trials} == {"complete"}


def test_a_failed_run_teaches_the_results_that_it_has():
    study, x = Study(UNIT, **LIMITED), np.linspace(0, 1, 9)
    study.add(x[:, None], 1, {"mass": np.sin(6 * x), "stress": np.where(x < 0.3, x, np.nan)})
    assert study.best_trial.number == 0 and study.trials[6].state == "failed"
    assert study.model.predict([[0.75]]).mean[0, 0].item() == pytest.approx(np.sin(4.5), abs=0.02)


def test_many_objectives_are_scalarised_into_few_boxes_that_nothing_dominates():
    front = torch.nn.functional.normalize(torch.rand(30, 8, dtype=torch.float64), dim=-1)
    lower, _ = nondominated_cells(front, torch.zeros(8, dtype=torch.float64))
    # Each corner touches the region that the front dominates.
    assert len(lower) <= 64 and (front - lower[:, None]).amin(dim=-1).amax(dim=-1).abs().max() < 1e-12
