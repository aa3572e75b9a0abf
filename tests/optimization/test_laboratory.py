"""A study as a laboratory uses it: batches, mixtures, spreadsheets and corrections."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy.spatial.distance import pdist

from gpytorch_ar1 import AR1Warning, Categorical, Float, Integer, LevelSpec, Study
from gpytorch_ar1.optimization.problems.linear import LinearConstraints, Polytope
from gpytorch_ar1.optimization.samplers.options import SurrogateOptions

pytestmark = pytest.mark.filterwarnings("error::gpytorch_ar1.AR1Warning")

LAB = {
    "parameters": {"T": Float(50, 120, step=0.5), "solvent": Categorical(["water", "=oil"])},
    "costs": {"sim": 1, "lab": 100},
    "objectives": {"yield": "maximize"},
}
SUM_OF_ONE = ({"a": 1, "b": 1, "c": 1}, (1, 1))


@pytest.fixture
def study(tmp_path):
    with Study(**LAB, storage=tmp_path / "study.jsonl") as study:
        study.ask_batch(4, "lab")
        yield study
    for reopened in (Study.read(tmp_path / "study.jsonl"), Study(**LAB, storage=tmp_path / "study.jsonl")):
        pd.testing.assert_frame_equal(reopened.to_frame(), study.to_frame())
        reopened.close()


def through_a_file(frame):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)))


def test_a_batch_is_spread_and_holds_the_optimum():
    study, T = Study(parameters={"T": Float(50, 120)}, costs={"sim": 1, "lab": 100}), np.linspace(50, 120, 12)
    study.add({"T": T}, "sim", (T - 73) ** 2)
    study.add({"T": T[[0, 5, 11]]}, "lab", 2 * (T[[0, 5, 11]] - 73) ** 2)
    batch = study.ask_batch(4, level="lab")
    assert [trial.level for trial in batch] == ["lab"] * 4 and study.spent == 400
    assert pdist([trial.x for trial in batch]).min() > 3 and batch[0].params["T"] == pytest.approx(73, abs=2)


def test_a_fixed_input_is_held_and_the_others_are_best_for_it():
    study, x = Study([[0, 0], [1, 1]], costs=[1]), np.random.default_rng(0).random((20, 2))
    waiting = study.enqueue([0.5, 0.5])
    assert study.ask(fixed={1: 0.123}).x[1] == 0.123 and waiting.cost == 0
    study.add(x, 0, (x[:, 0] - x[:, 1]) ** 2 + x[:, 1])
    assert study.ask(fixed={1: 0.8}).x.tolist() == [pytest.approx(0.8, abs=0.05), 0.8]
    assert study.recommend(fixed={1: 0.3}).x.tolist() == [pytest.approx(0.3, abs=0.05), 0.3]


def test_candidates_are_limited_by_fixed_inputs_and_linear_constraints():
    rows = [{"a": a, "b": b, "kind": kind} for a in range(3) for b in range(3) for kind in "xy"]
    study = Study(candidates=rows, costs=[1], linear_constraints=[({"a": 1, "b": 1}, (2, 2))])
    with pytest.warns(AR1Warning, match="Only 3 of the 4"):
        batch = study.ask_batch(4, fixed={"kind": "y"})
    assert sorted(tuple(trial.params.values()) for trial in batch) == [(0, 2, "y"), (1, 1, "y"), (2, 0, "y")]


def test_steps_are_written_as_a_person_would():
    study = Study(parameters={"a": Float(0.1, 0.75, step=0.1), "n": Integer(1, 10, step=4)}, costs=[1])
    runs = [trial.params for trial in study.ask_batch(21, 0)]
    assert {run["a"] for run in runs} == {0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7} and {run["n"] for run in runs} == {1, 5, 9}


@pytest.mark.parametrize("steps", [(None, None, None), (0.01, 0.01, 0.01), (None, 0.05, None)])
def test_a_mixture_is_optimised_within_its_constraints(steps):
    shares = {name: Float(0, 1, step=step) for name, step in zip("abc", steps, strict=True)}
    arguments = {"parameters": shares, "costs": [1], "linear_constraints": [SUM_OF_ONE, ({"a": 1, "b": -1}, (None, 0))]}
    study = Study(**arguments)
    study.optimize(lambda p, level: (p["a"] - 0.5) ** 2 + (p["b"] - 0.3) ** 2 + (p["c"] - 0.2) ** 2, 10, progress=False)
    x = np.array([trial.x for trial in study.trials] + [advice := study.recommend().x])
    assert len(x) == 11 and abs(x.sum(axis=1) - 1).max() < 1e-9 and (x[:, 0] - x[:, 1]).max() < 1e-9
    assert advice == pytest.approx([0.4, 0.4, 0.2], abs=0.03)
    assert steps[1] is None or np.array_equal(x[:, 1], np.round(np.round(x[:, 1] / steps[1]) * steps[1], 2))
    # That leaves a single point, which the search may have run.
    assert Study(**arguments).ask(fixed={"c": 1.0}).x == pytest.approx([0, 0, 1], abs=1e-9)


@pytest.mark.parametrize("limits", [(1, 1), (0.999, 1.001)])
def test_a_simplex_is_sampled_uniformly(limits):
    constraints = LinearConstraints([(dict.fromkeys("abcde", 1), limits)], dict.fromkeys("abcde", Float(0, 1)), True)
    x = Polytope(constraints, np.zeros(5), np.ones(5)).sample(4000, torch.Generator().manual_seed(0)).numpy()
    # Each share follows Beta(1, 4).
    assert x.mean(axis=0) == pytest.approx(0.2, abs=0.01) and x.var(axis=0) == pytest.approx(4 / 150, rel=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Study(**LAB, linear_constraints=[({"T": 1}, (130, None))]), "No point within the bounds"),
        (lambda: Study(**LAB, linear_constraints=[({"solvent": 1}, (0, 1))]), "no numeric input"),
        (lambda: Study(**LAB, linear_constraints=({"T": 1}, (0, 1))), "Pass a list of"),
        (lambda: Study(**LAB, linear_constraints=[({"T": 1}, (2, 1))]), "has the limits"),
        (lambda: Study(**LAB, model_options={"noise": "learn"}), "Pass a dict with some of"),
        (lambda: Study(**LAB, model_options={"output_power": 3}), "output_power"),
        (lambda: Study(**LAB).ask(fixed={"t": 60}), "not among the parameters"),
        (lambda: Study(**LAB).ask(fixed={"T": 20}), "outside"),
        (lambda: Study(**LAB, runnable=["lab"]).ask("sim"), "not runnable"),
        (lambda: Study(**LAB).ask_batch(0), "1 or more"),
        (lambda: Study(**LAB).recommend(risk=-1), "0 or more"),
        (lambda: Float(0, 1, step=2), "bad step"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("table", [through_a_file, lambda frame: pl.read_csv(io.StringIO(frame.to_csv()))])
def test_a_sheet_goes_out_and_comes_back_in_any_order(study, table):
    sheet = study.to_frame()
    sheet["yield"], sheet["note"] = [71.5, None, None, 60.0], ["cloudy", None, None, None]
    sheet.loc[2, "state"], sheet.loc[3, ["T", "cost"]] = "Failed", [80.25, 130.0]
    for _ in range(2):
        study.tell_frame(table(sheet[::-1]))
    assert [(trial.state, trial.value, trial.cost) for trial in study.trials] == [
        ("complete", 71.5, 100),
        ("pending", None, 100),
        ("failed", None, 100),
        ("complete", 60, 130),
    ]
    assert study.trials[3].params["T"] == 80.25 and study.trials[0].attrs == {"note": "cloudy"}


def test_a_changed_row_is_amended_but_an_old_sheet_undoes_no_correction(study):
    blank = study.to_frame()
    study.tell_frame(first := blank.assign(**{"yield": [17.2, 60, 61, 62]}))
    with pytest.warns(AR1Warning, match=r"\[0\].* amended"):
        study.tell_frame(blank.assign(**{"yield": [71.2, 60, 61, 62]}))
    study.tell_frame(blank)
    with pytest.warns(AR1Warning, match="before a correction"):
        study.tell_frame(first)
    assert study.best_trial.value == 71.2


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("number", 9, "names no trial"),
        ("number", 0, "several rows"),
        ("yield", "71,5", "decimal"),
        ("level", "sim", "at level 'sim'"),
    ],
)
def test_a_sheet_with_a_bad_row_records_nothing(study, column, cell, message):
    sheet = study.to_frame().assign(**{"yield": 1.0}).astype(object)
    sheet.loc[3, column] = cell
    with pytest.raises(ValueError, match=message):
        study.tell_frame(sheet)
    assert {trial.state for trial in study.trials} == {"pending"}


def test_text_stays_text_and_other_entries_are_kept(study):
    entries = {
        "folder": Path("runs"),
        "@note": "=1+1",
        "peaks": np.array([1.0, np.nan]),
        "steps": 3,
        "more": {"a": True},
    }
    study.tell(0, {"yield": 1.0} | entries, params={"solvent": "=oil"})
    assert study.trials[0].attrs == entries | {"folder": "runs", "peaks": [1, None]}
    sheet = study.to_frame()
    assert sheet.loc[0, ["solvent", "'@note"]].tolist() == ["'=oil", "'=1+1"]
    study.tell_frame(through_a_file(sheet))
    pd.testing.assert_frame_equal(study.to_frame(), sheet)


def test_other_entries_come_back_from_a_simulator():
    study = Study([[0], [1]], costs=[1])
    study.optimize(lambda x, level: {"value": 1.0, "folder": Path("runs"), "mesh": {"cells": [4]}}, 1, progress=False)
    assert study.trials[0].attrs == {"folder": "runs", "mesh": {"cells": [4]}}


def test_what_was_really_run_is_recorded_and_never_ignored(study):
    study.tell(0, 70.0, params={"T": 80.2})
    with pytest.warns(AR1Warning, match=r"amend\(1, params=\{'T': 81"):
        study.tell(1, {"yield": 71.0, "T": 81.1})
    with pytest.warns(AR1Warning, match="cannot be the answer"):
        study.tell(2, 72.0, params={"T": 125})
    assert study.trials[0].x[0] == 80.2 and study.best_trial.number == 1


def test_corrections_reach_the_model_the_search_and_a_repeated_add(tmp_path):
    problem = {"bounds": [[0], [1]], "costs": [1], "storage": tmp_path / "study.jsonl", "penalties": False}
    x = np.linspace(0, 1, 8)[:, None]
    y = (x[:, 0] - 0.35) ** 2 - 0.5 * (x[:, 0] > 0.8)
    with Study(**problem) as study:
        study.add(x, 0, y)
        study.discard(first := study.ask())
        assert first.x[0] > 0.8 and study.recommend().x[0] > 0.8
        study.amend(6, y[6] + 0.5)
        study.amend(7, 0.55**2, params=[0.9])
        assert [study.ask().x[0], study.recommend().x[0]] == pytest.approx([0.35, 0.35], abs=0.03)
        study.discard(2)
    with Study(**problem) as study:
        study.add(x, 0, y)
        assert (len(study.trials), study.spent, study.best_trial.number, len(study.model.train_targets)) == (
            10,
            2,
            3,
            7,
        )


def test_a_run_outside_the_bounds_informs_and_is_the_answer_only_once_they_widen(tmp_path):
    def opened(high, choices):
        parameters = {"x": Float(0, high), "kind": Categorical(choices)}
        return Study(parameters=parameters, costs=[1], direction="maximize", storage=tmp_path / "study.jsonl")

    with opened(1, ["b", "c"]) as study:
        study.add({"x": [0, 0.2, 0.4, 1.5, 2], "kind": "c"}, 0, [0, 0.04, 0.16, 2.25, 4])
        advice = study.recommend(fixed={"kind": "c"})
        assert study.best_trial.number == 2 and (advice.x[0], advice.mean) == pytest.approx((1, 1), abs=0.1)
        assert 0 <= study.ask().x[0] <= 1
    opened(2, ["b", "d", "c", "a"]).close()
    assert Study.read(tmp_path / "study.jsonl").best_trial.params == {"x": 2, "kind": "c"}
    with pytest.raises(ValueError, match="or wider ones"):
        opened(1, ["a", "b", "c", "d"])


def test_risk_prefers_what_is_known():
    study = Study([[0], [1]], costs=[1], model_options={"levels": LevelSpec("rbf", 0.1, 1.0, trend="zero", noise=0.01)})
    study.add([[0.1], [0.1], [0.2]], 0, [0.3, 0.35, 1.0])
    grid = study.model.predict(np.linspace(0, 1, 201)[:, None])
    bold, careful = study.recommend(), study.recommend(risk=2)
    assert careful.mean + 2 * careful.stddev == pytest.approx((grid.mean + 2 * grid.stddev).min().item(), abs=0.005)
    assert careful.stddev < bold.stddev / 2 and careful.mean > bold.mean


def test_the_search_gets_the_model_options_in_its_own_coordinates():
    parameters = {"held": Float(3, 3), "T": Float(50, 150), "rate": Float(0.01, 100, log=True)}
    spec = LevelSpec(lengthscale={"rate": 2, "T": 10, "held": 1}, trend=lambda x: x, inputs=["rate"], noise="learn")
    options = SurrogateOptions({"levels": spec}, Study(parameters=parameters, costs=[1])._problem)
    (converted,) = options.for_search(torch.tensor([0]), [0])["levels"]
    assert (converted.lengthscale, converted.inputs, converted.noise) == (pytest.approx([0.1, 0.5]), [1], "learn")
    assert converted.trend(torch.tensor([[0.5, 0.75]], dtype=torch.float64))[0].tolist() == pytest.approx([3, 100, 1])
