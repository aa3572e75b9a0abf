"""Studies of random inputs: exploring where they are likely, and failure probabilities."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf_mixed
from scipy import stats

from gpytorch_ar1 import (
    AR1MultiFidelityGP,
    AR1Warning,
    Categorical,
    Float,
    Integer,
    LevelSpec,
    LogFailureUncertaintyReductionPerCost,
    Study,
    fit_ar1,
)

LOAD = stats.norm(5, 0.4)


def stress(params, level):
    return params["load"] ** 2 - (1 - level) * (2 + 0.3 * params["load"])


def new_study(**options):
    arguments = {"parameters": {"load": LOAD}, "costs": [1, 4], "constraints": {"stress": (None, 6.2**2)}}
    return Study(**arguments | {"direction": "reliability"} | options)


def add_runs(study, simulate, loads, level, **others):
    runs = [{"load": load} | others for load in loads]
    study.add(runs, level, [simulate(run, level) for run in runs])


def assert_estimates(study, truth, share):
    estimate = study.failure_probability()
    lower, upper = estimate.interval()
    assert float(estimate) == pytest.approx(truth, rel=share) and lower < truth < upper


def test_a_tolerance_stops_the_study_at_the_true_probability_and_a_restart_adds_nothing(tmp_path):
    with new_study(storage=tmp_path / "study.jsonl") as study:
        assert study.optimize(stress, 200, progress=False, tolerance=0.1) is None
        assert_estimates(study, LOAD.sf(6.2), 0.05)
        # Once a target run lies on the limit, any other confirms the estimate equally well.
        loads = np.array([trial.params["load"] for trial in study.trials if trial.level == 1])
        assert study.spent < 60 and abs(loads - 6.2).min() < 0.05
        count = len(study.trials)
        study.optimize(stress, 200, progress=False, tolerance=0.1)
        assert len(study.trials) == count
    assert_estimates(Study.read(tmp_path / "study.jsonl"), LOAD.sf(6.2), 0.05)


def test_the_probability_on_a_dial_is_that_of_the_limit_and_workers_share_the_runs():
    study = new_study(
        fidelities={"cells": Integer(2, 8, log=True)},
        costs=lambda level: level["cells"],
        target_fidelities={"cells": math.inf},
    )
    with ThreadPoolExecutor(2) as pool:
        # The finest mesh fails 2.2 times as often.
        study.optimize(lambda x, at: (x["load"] + 6.4 / at["cells"] ** 2) ** 2, 64, pool, progress=False)
    assert_estimates(study, LOAD.sf(6.2), 0.25)


def test_any_broken_limit_is_a_failure_and_other_parameters_are_uniform():
    def simulate(params, level):
        return {"stress": params["load"], "gap": params["span"] + (params["steel"] == "mild")}

    study = new_study(
        parameters={"load": LOAD, "span": Float(8, 12), "steel": Categorical(["mild", "hard"])},
        costs=[1],
        constraints={"stress": (4.2, 6.0), "gap": (None, 12.5)},
    )
    for steel in ("mild", "hard"):
        for span, shift in [(8, 0.0), (9.5, 0.2), (11, 0.4), (12, 0.6)]:
            add_runs(study, simulate, np.array([3.5, 4.7, 5.9]) + shift, 0, span=span, steel=steel)
    assert_estimates(study, 1 - (LOAD.cdf(6.0) - LOAD.cdf(4.2)) * (1 - 1 / 16), 0.03)


def test_a_limit_that_nothing_breaks_gives_a_warning_and_an_interval_and_draws_the_runs_towards_it():
    study = new_study(costs=[1], constraints={"stress": (None, 1e4)})
    add_runs(study, stress, np.linspace(3.5, 6.5, 8), 0)
    with pytest.warns(AR1Warning, match="No failure was seen"):
        estimate = study.failure_probability()
    assert float(estimate) == 0 < estimate.interval()[1] < 1e-6
    with pytest.warns(AR1Warning, match="budget ended before"):
        study.optimize(stress, 1, progress=False, tolerance=0.05)
    assert study.trials[-1].params["load"] > 6.5


def test_exploring_runs_where_the_inputs_are_likely():
    inputs = {"load": stats.lognorm(0.5), "bolts": stats.poisson(3)}
    study = Study(parameters=inputs, costs=[1], direction="explore")
    study.optimize(lambda params, level: math.sin(3 * params["load"]) + params["bolts"], 14, progress=False)
    # The bounds reach to a load of 21.
    assert np.median([trial.params["load"] for trial in study.trials[5:]]) < 2.5
    assert {type(trial.params["bolts"]) for trial in study.trials} == {int}


def test_a_journal_refuses_other_distributions(tmp_path):
    path, inputs = tmp_path / "study.jsonl", {"load": LOAD, "span": Float(8, 12)}
    with new_study(parameters=inputs, storage=path) as study:
        study.tell(study.ask(), 30.0)
    assert json.loads(path.read_text().splitlines()[0])["version"] == 2
    for other in [{"load": stats.norm(5, 0.41)}, {"load": Float(0, 10)}, {"span": Float(8, 13)}]:
        with pytest.raises(ValueError, match=r"as (norm\(5, 0.4\)|Float).*same distributions"):
            new_study(parameters=inputs | other, storage=path)
    with new_study(parameters=inputs | {"load": stats.norm(loc=5, scale=0.4)}, storage=path) as study:
        assert (study.trials[0].value, study.trials[0].is_feasible) == (30, True)


def test_the_acquisition_function_is_the_expected_fall_over_fantasies():
    X = torch.tensor([[0.0, 0], [0.3, 0], [0.55, 0], [1.0, 0], [0.1, 1], [0.5, 1], [0.9, 1]], dtype=torch.float64)
    Y = torch.stack([torch.sin(6 * X[:, 0]) + X[:, 0] * X[:, 1], torch.cos(5 * X[:, 0]) * (1 + X[:, 1])], dim=-1)
    spec = LevelSpec("matern52", lengthscale=0.3, link="linear", integrate="coefficients")
    model = fit_ar1(AR1MultiFidelityGP(X, Y, levels=spec, output_power=1, warn=False))
    points = torch.linspace(0, 1, 40, dtype=torch.float64)[:, None]
    acquisition = LogFailureUncertaintyReductionPerCost(model, [1, 4], points, {0: (0.1, 0.8), 1: (None, 0.5)})

    def uncertainty(mean, variance):
        first, second = map(stats.norm, mean, np.sqrt(variance))
        safe = (first.cdf(0.8) - first.cdf(0.1)) * second.cdf(0.5)
        return (safe * (1 - safe)).mean()

    draws = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(2**14)).T[..., None]
    for run, cost in [([0.78, 0.0], 1), ([0.26, 1.0], 4)]:
        joint = torch.cat([torch.cat([points, torch.ones_like(points)], dim=-1), X.new_tensor([run])])
        normals = [model.posterior(joint, [output]).distribution for output in range(2)]
        noisy = model.posterior(X.new_tensor([run]), observation_noise=True).variance.detach().numpy().reshape(2, 1, 1)
        mean = np.array([normal.mean[:-1].tolist() for normal in normals])[:, None]
        covariance = np.array([normal.covariance_matrix.tolist() for normal in normals])
        variance = covariance.diagonal(axis1=1, axis2=2)[:, None, :-1]
        step = covariance[:, -1:, :-1] / np.sqrt(noisy)
        fall = uncertainty(mean, variance) - uncertainty(mean + draws * step, variance - step**2)
        assert acquisition(X.new_tensor([[run]])).exp().item() == pytest.approx(fall / cost, rel=0.01)
    bounds, levels = X.new_tensor([[0, 0], [1, 1]]), [{1: 0.0}, {1: 1.0}]
    _, best = optimize_acqf_mixed(acquisition, bounds, 1, 2, levels, 32)
    assert best >= acquisition(torch.cartesian_prod(points[::4, 0], bounds[:, 1])[:, None]).max() - 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": None}, "limits to break"),
        ({"objectives": ["mass"]}, "no objectives"),
        ({"direction": "minimize"}, "risk measures"),
        ({"parameters": {"load": stats.norm(5, -1)}}, "load has no finite quantiles"),
        ({"parameters": {"load": stats.multivariate_normal([0, 0])}}, "of one variable"),
        ({"parameters": {"load": stats.poisson(3, loc=0.5)}}, "no whole numbers"),
        ({"linear_constraints": [({"load": 1}, (None, 6))]}, "use allowed"),
        ({"parameters": None, "candidates": [[1.0], [2.0]]}, "no candidates"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        new_study(**options)


def test_questions_of_the_wrong_kind_of_study_are_refused():
    optimum = Study([[0], [1]], costs=[1])
    for call, message in [
        (optimum.failure_probability, "direction='reliability'"),
        (lambda: optimum.optimize(stress, 10, tolerance=0.1), "direction='reliability'"),
        (lambda: new_study().optimize(stress, 10, tolerance=5), "between 0 and 1"),
        (new_study().failure_probability, "no result yet"),
        (new_study().recommend, "no optimum"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
