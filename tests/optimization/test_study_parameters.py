"""Typed parameters, named levels, tables of candidates, and limits on the inputs."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
from botorch.models.transforms.input import Log10

from gpytorch_ar1 import AR1MultiFidelityGP, AR1Warning, Categorical, Float, Integer, Study

PARAMETERS = {"gap": Float(1e-4, 1.0, log=True), "ribs": Integer(2, 12), "alloy": Categorical(["steel", "tin", "zinc"])}
COSTS = {"coarse": 1, "fine": 5}
DESIGN = {"gap": 0.01, "ribs": 4, "alloy": "tin"}


def mass(params, level):
    penalty = {"steel": 1.0, "tin": 0.0, "zinc": 2.0}[params["alloy"]]
    return (math.log10(params["gap"]) + 3) ** 2 + 0.1 * (params["ribs"] - 7) ** 2 + penalty + 0.3 * (level == "coarse")


def new_study(**options):
    return Study(**({"parameters": PARAMETERS, "costs": COSTS} | options))


def test_a_mixed_optimum_is_found_with_values_of_the_declared_types():
    study = new_study()
    best = study.optimize(mass, 60, progress=False)
    assert (best.level, best.params["alloy"]) == ("fine", "tin") and best.value < 0.15
    assert {tuple(map(type, trial.params.values())) for trial in study.trials} == {(float, int, str)}
    assert len({(*trial.params.values(), trial.level) for trial in study.trials}) == len(study.trials)
    assert study.recommend().params["alloy"] == "tin"
    assert study.model.predict(best.x[None]).mean.item() == pytest.approx(best.value, abs=0.05)


def test_the_initial_design_covers_every_decade_and_category():
    study = new_study()
    opening = [study.ask().params for _ in range(8)]
    assert {math.floor(math.log10(params["gap"])) for params in opening} == {-4, -3, -2, -1}
    assert {params["alloy"] for params in opening} == {"steel", "tin", "zinc"}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Float(0, 1, log=True), "bound of 0 on a log scale"),
        (lambda: Float(2, 1), "lower one first"),
        (lambda: Integer(0.5, 3), "not a whole number"),
        (lambda: Categorical("abc"), "Pass a list"),
        (lambda: Categorical(["a", "a"]), "each one once"),
        (lambda: Categorical([len]), "journal cannot hold"),
        (lambda: new_study(parameters={"gap": (0, 1)}), "Float, Integer or Categorical"),
        (lambda: new_study(allowed=lambda params: False).ask(), "feasible set is empty"),
        (lambda: new_study(allowed=lambda params: None), "True or False"),
        (lambda: Study([[0, 0], [1, 1]], costs=[1], allowed=lambda x: x > 0.5), "True or False"),
        (lambda: new_study(runnable=[False, True]), "List the levels themselves"),
        (lambda: new_study().enqueue(DESIGN | {"level": "coarse"}), r"\['level'\] are not among the parameters"),
        (lambda: new_study(runnable=["medium"]), "declares the levels"),
        (lambda: new_study().add(DESIGN | {"alloy": "gold"}, "fine", 1.0), "no category 'gold'"),
        (lambda: new_study().add(DESIGN | {"ribs": 4.5}, "fine", 1.0), "whole number"),
        (lambda: new_study(parameters={"n": Integer(0, 10**8)}).enqueue({"n": -5}), "outside the bounds"),
        (lambda: new_study().add(DESIGN | {"gap": -1.0}, "fine", 1.0), "no logarithm"),
        (lambda: new_study().add({"gap": 0.1}, "fine", 1.0), r"lack \['ribs', 'alloy'\]"),
        (lambda: new_study().add([0.1, 4, 1], "fine", 1.0), "by name"),
        (lambda: new_study(runnable=["coarse"]).enqueue(DESIGN, "fine"), "not runnable"),
        (lambda: new_study(runnable=["coarse"]).ask(), "not runnable and has no results"),
        (lambda: new_study(allowed=lambda params: params["ribs"] > 5).enqueue(DESIGN), "allowed refuses"),
        (lambda: Study(candidates=pd.DataFrame({"a": ["x", None], "b": [1, 2]}), costs=[1]), "no text in row 1"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, dict])
def test_earlier_results_are_read_by_name(table):
    study = new_study(objectives=["mass"], constraints={"load": (None, 1)})
    inputs = table({"alloy": ["zinc", "tin"], "ribs": [3, 4], "gap": [0.5, 0.01]})
    study.add(inputs, ["coarse", "fine"], table({"load": [2.0, 0.5], "mass": [7.0, 8.0]}))
    assert (study.best_trial.params, study.best_trial.values) == (DESIGN, {"mass": 8.0, "load": 0.5})
    assert study.best_trial.x.tolist() == [0.01, 4, 1]


def test_the_model_knows_the_studys_names(tmp_path):
    kinds = {"a": Float(0, 1), "b": Float(0.1, 1, log=True), "holes": Categorical([2, 0, 1])}
    study = new_study(parameters=kinds, objectives=["mass"], direction="explore")
    runs = [{"a": a, "b": b, "holes": holes} for a in (0.1, 0.9) for b in (0.1, 0.9) for holes in (2, 0)]
    for level, offset in [("coarse", 5), ("fine", 0)]:
        study.add(runs, level, [run["a"] + 10 * run["holes"] + offset for run in runs])
    study.model.save(tmp_path / "model.pt")
    for model in (study.model, AR1MultiFidelityGP.load(tmp_path / "model.pt", input_transform=Log10([1]))):
        for query in (pd.DataFrame({"holes": [2], "b": [0.1], "a": [0.9]}), runs[4], [[0.9, 0.1, 0]]):
            means = [model.predict(query, level).mean.item() for level in COSTS]
            assert means == pytest.approx([25.9, 20.9], abs=0.05)
        assert model.names.outputs == ("mass",)


def test_a_simulator_in_your_own_loop_may_take_its_params_apart():
    study = new_study()
    trial = study.enqueue(DESIGN)
    study.tell(trial, trial.params.pop("gap"))
    assert study.best_trial.params == DESIGN


def test_allowed_is_never_violated_and_its_edge_is_reached():
    study = Study([[0, 0], [1, 1]], costs=[1, 4], allowed=lambda x: x.sum() >= 1)
    best = study.optimize(lambda x, level: (x**2).sum() + 0.1 * level, 35, progress=False)
    assert min(trial.x.sum() for trial in study.trials) >= 1
    assert best.value == pytest.approx(0.6, abs=0.02) and study.recommend().x.sum() >= 1


def test_an_explorer_does_not_nest_a_run_that_is_no_longer_allowed(tmp_path):
    problem = {"bounds": [[0], [1]], "costs": [1, 10], "direction": "explore", "storage": tmp_path / "study.jsonl"}
    with Study(**problem) as study:
        study.tell(study.enqueue([0.05]), 0.05)
    with Study(**problem, allowed=lambda x: x[0] > 0.5) as study:
        study.optimize(lambda x, level: x[0], 35, progress=False)
    assert min(trial.x[0] for trial in study.trials[1:]) > 0.5


def test_a_view_says_that_it_cannot_keep_to_allowed(tmp_path):
    with Study([[0], [1]], costs=[1], allowed=lambda x: x[0] > 0.5, storage=tmp_path / "study.jsonl") as study:
        study.add([[0.1], [0.6], [0.9]], 0, [1.0, 6.0, 9.0])
    view = Study.read(tmp_path / "study.jsonl")
    assert view.best_trial.number == 1
    with pytest.warns(AR1Warning, match="may violate"):
        view.recommend()


def test_a_small_space_of_whole_numbers_is_used_up():
    study = Study(parameters={"n": Integer(1, 3), "on": Categorical([False, True])}, costs=[1])
    best = study.optimize(lambda params, level: params["n"] - params["on"], 50, progress=False)
    assert (len(study.trials), best.params) == (6, {"n": 1, "on": True})


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame])
def test_the_rows_of_a_frame_reach_the_simulator_by_name(table):
    rows = [{"gap": 10.0**-a, "ribs": b, "alloy": c} for a in (1, 3) for b in (2, 7) for c in ("zinc", "tin")]
    study = Study(candidates=table(rows), costs=COSTS)
    best = study.optimize(mass, 25, progress=False)
    assert all(trial.params == rows[trial.index] for trial in study.trials)
    assert best.index == study.recommend().index == 7


def test_a_frame_of_numbers_is_still_an_array_to_the_simulator():
    study = Study(candidates=pd.DataFrame({"a": [1.0, 2.0], "b": [5.0, 3.0]}), costs=[1])
    assert study.optimize(lambda x, level: x[0] + x["b"] + (x**2).sum(), 2, progress=False).value == 18


def test_a_level_that_cannot_be_run_only_lends_its_data():
    study, x = Study([[0], [1]], costs={"archive": 1, "rig": 5}, runnable=["rig"]), np.linspace(0, 1, 9)
    study.add(x[:, None], "archive", np.cos(5 * x))
    best = study.optimize(lambda x, level: 2 * np.cos(5 * x[0]), 25, progress=False)
    assert {trial.level for trial in study.trials[9:]} == {"rig"}
    assert best.x[0] == pytest.approx(math.pi / 5, abs=0.002)


def test_an_enqueued_run_comes_next_and_once_across_restarts(tmp_path):
    for _ in range(2):
        with new_study(storage=tmp_path / "study.jsonl") as study:
            study.enqueue(DESIGN, "fine")
            study.optimize(mass, 5, progress=False)
        assert [(trial.params, trial.level, trial.cost) for trial in study.trials] == [(DESIGN, "fine", 5)]


def test_a_journal_that_lacks_a_category_is_refused(tmp_path):
    new_study(storage=tmp_path / "study.jsonl").close()
    fewer = PARAMETERS | {"alloy": Categorical(["steel", "tin", "gold"])}
    with pytest.raises(ValueError, match=r"alloy as .*zinc.* or wider ones"):
        new_study(parameters=fewer, storage=tmp_path / "study.jsonl")


@pytest.mark.parametrize(
    ("change", "cure"),
    [({"costs": [1, 5]}, "Pass the same names in costs"), ({"objectives": ["a"]}, "Leave objectives")],
)
def test_the_cure_for_another_journal_names_an_argument(tmp_path, change, cure):
    new_study(storage=tmp_path / "study.jsonl").close()
    with pytest.raises(ValueError, match=cure):
        new_study(**change, storage=tmp_path / "study.jsonl")


def test_the_ranges_are_shown_as_they_were_read(capsys):
    study = Study([(0, 1), (10, 20)], costs=[1])
    study.optimize(lambda x, level: 0.0, 1)
    ranges = "x0 in [0, 10], x1 in [1, 20]"
    assert ranges in repr(study) and ranges in capsys.readouterr().err.splitlines()[0]


def test_allowed_is_asked_afresh_for_each_choice():
    today = 0.3
    study = Study([[0, 0], [1, 1]], costs=[1, 10], allowed=lambda x: abs(x[1] - today) < 0.02)
    for today in (0.3, 0.7, 0.5):
        assert study.ask().x[1] == pytest.approx(today, abs=0.02)


def test_a_rare_allowed_region_is_found_and_covered():
    study = Study([[0] * 10, [1] * 10], costs=[1, 10], allowed=lambda x: x.sum() <= 1)
    x = np.array([trial.x for trial in study.ask_batch(20)])
    assert x.sum(axis=1).max() <= 1 and np.ptp(x, axis=0).min() > 0.15


def test_a_region_that_only_a_known_run_shows_is_searched_from_there():
    centre = np.array([0.3, 0.8, 0.6, 0.2])
    study = Study([[0] * 4, [1] * 4], costs=[1], allowed=lambda x: abs(x - centre).max() < 0.01)
    study.add(centre, 0, 1.0)
    assert 1e-3 < abs(study.ask().x - centre).max() < 0.01


def test_the_model_takes_none_as_a_category():
    study = Study(parameters={"coating": Categorical([None, "zinc"]), "x": Float(0, 1)}, costs=[1])
    study.add(
        [{"coating": coating, "x": x} for coating in (None, "zinc") for x in (0.1, 0.5, 0.9)], 0, [1, 2, 3, 5, 6, 7]
    )
    assert study.model.predict(study.to_frame()[["coating", "x"]]).mean.ravel().tolist() == pytest.approx(
        [1, 2, 3, 5, 6, 7], abs=0.05
    )
    assert study.model.predict(study.best_trial.params).mean.item() == pytest.approx(1, abs=0.05)
