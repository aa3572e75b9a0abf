"""Studies whose fidelity is continuous."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from gpytorch_ar1 import Categorical, Float, Integer, LevelSpec, Study, plots

CELLS = {"cells": Integer(4, 16, log=True)}
LIMIT = {"cells": math.inf}


def cost(level):
    return level["cells"] ** 2


def solve(params, level):
    """The optimum is at 0.3 in the limit, at 0.33 on 16 cells, and at 0.78 on 4."""
    return (params["x"] - 0.3) ** 2 - 15.36 * params["x"] / level["cells"] ** 2


def new_study(**options):
    return Study(**{"parameters": {"x": Float(0, 1)}, "fidelities": CELLS, "costs": cost} | options)


def test_the_best_trial_is_at_the_finest_mesh_and_the_recommendation_at_the_limit():
    study = new_study(target_fidelities=LIMIT)
    best = study.optimize(solve, 1400, progress=False)
    assert best.level == {"cells": 16} and best.params["x"] == pytest.approx(0.33, abs=0.01)
    assert study.recommend().params["x"] == pytest.approx(0.3, abs=0.01)
    assert study.model.predict({"x": 0.9}).mean.item() == pytest.approx(0.36, abs=0.01)
    assert study.model.predict({"x": 0.9, "cells": 4}).mean.item() == pytest.approx(-0.504, abs=0.01)
    assert study.spent == sum(cost(trial.level) for trial in study.trials) <= 1400
    assert [text.get_text() for text in plots.plot_study(study).get_legend().texts][:2] == [
        "other settings",
        "cells = 16",
    ]


def test_the_default_target_is_the_dearest_end_and_may_be_the_low_one():
    study = new_study(fidelities={"size": Float(1 / 16, 1 / 4)}, costs=lambda level: level["size"] ** -2)
    best = study.optimize(lambda params, level: solve(params, {"cells": 1 / level["size"]}), 1400, progress=False)
    assert best.level == {"size": 1 / 16} and best.params["x"] == pytest.approx(0.33, abs=0.01)


@pytest.mark.parametrize(("power", "wanted"), [(0.01, range(10, 17)), (6, range(4, 8))])
def test_the_setting_follows_the_cost(power, wanted):
    study = new_study(costs=lambda level: level["cells"] ** power, direction="explore")
    for cells, count in [(4, 24), (8, 3), (16, 4)]:
        # The cheapest runs leave a gap.
        xs = np.linspace(0, 0.5, count)
        study.add({"x": xs}, {"cells": cells}, np.sin(9 * xs) + 8 * np.cos(7 * xs) / cells**2)
    assert (trial := study.ask()).level["cells"] in wanted and trial.params["x"] > 0.6


def test_two_dials_are_explored_in_parallel_at_measured_costs():
    def simulate(params, level):
        value = math.sin(5 * params["x"]) + params["x"] * (4 / level["cells"] ** 2 + level.pop("step"))
        return {"value": value, "cost": level["cells"] / 1000}

    dials, targets = CELLS | {"step": Float(0.05, 0.2)}, LIMIT | {"step": 0}
    study = new_study(fidelities=dials, target_fidelities=targets, costs="measured", direction="explore")
    for cells, step, count in [(4, 0.2, 24), (8, 0.125, 4), (16, 0.05, 4)]:
        xs, level = [{"x": x} for x in np.linspace(0, 1, count)], {"cells": cells, "step": step}
        study.add(xs, level, [simulate(params, dict(level)) for params in xs])
    with ThreadPoolExecutor(2) as pool:
        study.optimize(simulate, 0.03, pool, progress=False)
    x = np.linspace(0, 1, 20)
    # The finest setting is off by 0.066.
    assert np.abs(study.model.predict({"x": x}).mean.numpy()[:, 0] - np.sin(5 * x)).max() < 0.035
    assert study.costs == pytest.approx([level["cells"] / 1000 for level in study.levels], rel=0.02)
    assert 0.02 < study.spent < 0.032


def test_a_journal_keeps_any_setting_and_takes_only_wider_ranges(tmp_path):
    path = tmp_path / "study.jsonl"
    with new_study(storage=path, target_fidelities=LIMIT) as study:
        study.tell(study.ask({"cells": 7}), 1.0)
        for _ in range(2):
            study.add([{"x": 0.1}, {"x": 0.1}], [{"cells": 40}, {"cells": 41}], [-5.0, -5.0])
        study.enqueue({"x": 0.5})
        assert study.best_trial is None and study.spent == 49
    assert json.loads(path.read_text().splitlines()[0])["version"] == 2
    view = Study.read(path)
    assert [trial.level["cells"] for trial in view.trials] == [7, 40, 41, 16]
    assert (view.levels, view.costs) == (study.levels, study.costs)
    for options, message in [
        ({"target_fidelities": None}, "target_fidelities"),
        ({"fidelities": {"cells": Integer(4, 8, log=True)}}, "wider"),
        ({"costs": lambda level: level["cells"]}, "same costs"),
        ({"fidelities": None, "target_fidelities": None, "costs": [1, 2]}, "same fidelities"),
    ]:
        with pytest.raises(ValueError, match=message):
            new_study(storage=path, **{"target_fidelities": LIMIT} | options)
    with new_study(storage=path, target_fidelities=LIMIT, fidelities={"cells": Integer(4, 40, log=True)}) as study:
        assert study.best_trial.number == 1 and study.ask().cost == 256
    assert Study.read(path).levels[-1] == {"cells": 40}


def test_a_sheet_has_a_column_for_each_dial():
    study = new_study(costs="measured")
    study.ask_batch(2)
    sheet = study.to_frame().assign(value=[1.0, 2.0], cost=[3.0, 5.0])
    with pytest.raises(ValueError, match="trial 0 at level"):
        study.tell_frame(sheet.assign(cells=5))
    study.tell_frame(sheet)
    assert (study.spent, study.costs[0], study.trials[0].attrs) == (8, 4, {})
    other, table = new_study(), study.to_frame()
    other.add(table, table, table)
    other.add({"x": 0.5}, pd.DataFrame({"cells": [9]}), 3.0)
    assert [(t.level["cells"], t.value, t.attrs) for t in other.trials] == [(4, 1, {}), (4, 2, {}), (9, 3, {})]


def test_a_given_order_reaches_the_models():
    study = new_study(target_fidelities=LIMIT, model_options={"levels": LevelSpec(order={"cells": 1.5})})
    for cells, count in [(4, 8), (8, 3), (16, 3)]:
        for trial in study.ask_batch(count, {"cells": cells}):
            study.tell(trial, solve(trial.params, trial.level))
    assert study.ask().level in study.levels
    assert study.model.estimates()[0].order == {"cells": pytest.approx(1.5)}


def test_measured_costs_must_be_there_and_rise_towards_the_assumed_target():
    study = new_study(costs="measured")
    with pytest.raises(ValueError, match="key 'cost'"):
        study.tell(study.ask(), 1.0)
    study.add({"x": [0.1, 0.2]}, {"cells": [4, 16]}, {"value": [1, 2], "cost": [9, 1]})
    with pytest.raises(ValueError, match="cost less at a higher cells"):
        study.ask()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"costs": [1, 2]}, "function of a level"),
        ({"fidelities": None}, "needs fidelities"),
        ({"fidelities": None, "costs": [1], "target_fidelities": LIMIT}, "needs fidelities"),
        ({"fidelities": {"cells": Categorical([4, 8])}}, "Float or an Integer"),
        ({"fidelities": {"x": Float(1, 2)}, "costs": "measured"}, "share a name"),
        ({"target_fidelities": {"cells": 8}}, "one side"),
        ({"target_fidelities": {"size": 0}}, "not known"),
        ({"costs": lambda level: 1}, "cost the same"),
        ({"costs": lambda level: level["cells"] - 4}, "one positive number"),
        ({"runnable": [0]}, "leave it out"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        new_study(**options)


@pytest.mark.parametrize(
    ("level", "message"),
    [(8, "Pass a dict"), ({"cells": 4.5}, "whole"), ({"cells": 2}, "not runnable"), ({"cells": 17}, "one side")],
)
def test_a_bad_level_is_named(level, message):
    with pytest.raises(ValueError, match=message):
        new_study().ask(level)
