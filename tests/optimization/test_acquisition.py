"""The two criteria, against BoTorch's own formulas and against conditioning on the run."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf_mixed
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, LogGainPerCost, LogVarianceReductionPerCost, fit_ar1
from gpytorch_ar1.optimization.samplers.gain import log_chance_within
from tests.problems import assert_close, points, table, with_level

COSTS = [2.0, 10.0]
# Wide error bars keep every point out of the far tail, which the criterion shortens on purpose.
LEVEL = LevelSpec("matern52", lengthscale=0.3, variance=1.0, trend="constant", noise=0.01, integrate="none")


def two_outputs(levels):
    X, Y = table((12, 5), "partly nested")
    return fit_ar1(AR1MultiFidelityGP(X, torch.cat([Y, X[:, :1] - Y], dim=-1), levels=levels, warn=False))


@pytest.fixture(scope="module")
def model():
    return two_outputs([LEVEL, replace(LEVEL, noise=0.0)])


def runs(level, count=6):
    return torch.tensor(with_level(points(count), level))[:, None]


def at_target_rows(model):
    X = model.train_inputs[0]
    return model.posterior(X[X[:, -1] == 1]).mean.detach()


def variance_after(model, run, queries):
    return model.condition_on_observations(run, torch.zeros(1, model.num_outputs)).posterior(queries).variance


@pytest.mark.parametrize("direction", ["maximize", "minimize"])
def test_a_target_run_is_worth_its_expected_improvement(model, direction):
    first, is_up = model.subset_output([0]), direction == "maximize"
    best = at_target_rows(first).max() if is_up else at_target_rows(first).min()
    expected = LogExpectedImprovement(first, best, maximize=is_up)(runs(1)) - np.log(10)
    assert_close(LogGainPerCost(model, COSTS, {0: direction})(runs(1)), expected.detach(), 1e-6)


@pytest.mark.parametrize("level", [0, 1])
def test_a_cheap_or_noisy_run_is_worth_the_share_of_variance_that_it_removes(level):
    first = two_outputs(LEVEL).subset_output([0])
    gain, improvement = LogGainPerCost(first, COSTS), LogExpectedImprovement(first, at_target_rows(first).max())
    for run, dear in zip(runs(level), runs(1), strict=True):
        share = 1 - variance_after(first, run, dear) / first.posterior(dear).variance
        assert_close(gain(run) - improvement(dear), (share / COSTS[level]).log().item(), 1e-6)


def test_a_constraint_multiplies_by_its_chance(model):
    known, posterior = at_target_rows(model), model.posterior(runs(1))
    limit = known[:, 1].median().item() + 1e-3
    best = known[known[:, 1] <= limit, 0].min()
    improvement = LogExpectedImprovement(model.subset_output([0]), best, maximize=False)(runs(1))
    chance = torch.special.log_ndtr((limit - posterior.mean[:, 0, 1]) / posterior.variance[:, 0, 1].sqrt())
    gain = LogGainPerCost(model, COSTS, {0: "minimize"}, {1: (None, limit)})
    assert_close(gain(runs(1)), (improvement + chance - np.log(10)).detach(), 1e-6)


def test_two_objectives_are_worth_their_expected_hypervolume(model):
    reference = torch.tensor([-2.0, -3.0], dtype=torch.float64)
    partitioning = FastNondominatedPartitioning(reference, at_target_rows(model))
    expected = ExpectedHypervolumeImprovement(model, reference.tolist(), partitioning)(runs(1))
    gain = LogGainPerCost(model, COSTS, {0: "maximize", 1: "maximize"}, ref_point=reference)
    assert_close(gain(runs(1)).exp() * 10, expected.detach(), 1e-6)


@given(st.floats(-3, 3), st.floats(0.8, 5), st.floats(-1, 1), st.floats(0.01, 2) | st.just(np.inf))
def test_the_chance_of_a_range_is_the_normal_laws(mean, stddev, lower, width):
    arguments = [[mean]], [[stddev]], [[lower, lower + width]]
    chance = log_chance_within(*(torch.tensor(argument, dtype=torch.float64) for argument in arguments)).exp()
    assert_close(chance, norm.sf(lower, mean, stddev) - norm.sf(lower + width, mean, stddev), 1e-7)


@pytest.mark.parametrize("level", [0, 1])
def test_exploring_counts_the_fall_in_the_targets_variance(model, level):
    first, grid = model.subset_output([0]), points(20, seed=5)
    queries = torch.tensor(with_level(grid, 1))
    falls = [(first.posterior(queries).variance - variance_after(first, run, queries)).mean() for run in runs(level)]
    criterion = LogVarianceReductionPerCost(first, COSTS, grid)
    assert_close(criterion(runs(level)).exp() * COSTS[level], torch.stack(falls).detach(), 1e-8)


@pytest.mark.parametrize("options", [{}, {"points": points(20)}], ids=["gain", "variance"])
def test_botorch_chooses_a_batch_of_good_and_different_runs(model, options):
    criterion = (LogVarianceReductionPerCost if options else LogGainPerCost)(model.subset_output([0]), COSTS, **options)
    bounds, levels = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64), [{2: 0.0}, {2: 1.0}]
    X, _ = optimize_acqf_mixed(criterion, bounds, q=2, num_restarts=2, raw_samples=64, fixed_features_list=levels)
    assert (X[0] - X[1]).norm() > 0.02
    assert criterion(X[:1]) >= criterion(torch.cat([runs(0), runs(1)])).max()


def test_a_frame_of_points_is_read_by_name():
    X, Y = table((12, 5), "partly nested")
    frame = pd.DataFrame(torch.cat([X, Y], dim=-1).numpy(), columns=["a", "b", "level", "y"])
    model = fit_ar1(AR1MultiFidelityGP.from_dataframe(frame, ["a", "b"], "y", "level", levels=LEVEL, warn=False))
    by_name, by_place = frame[["b", "a"]], frame[["a", "b"]].to_numpy()
    assert_close(*(LogVarianceReductionPerCost(model, COSTS, z)(runs(0)).detach() for z in (by_name, by_place)), 1e-12)


def test_a_cheap_run_earns_nothing_by_an_output_that_its_level_does_not_report(model):
    X, first = model.train_inputs[0], model.subset_output([0])
    dear = X[X[:, -1] == 1]
    second = fit_ar1(AR1MultiFidelityGP(dear, dear[:, :1], fidelities=[0, 1], levels=LEVEL, warn=False))
    gain = LogGainPerCost(ModelListGP(first, second), COSTS, {1: "minimize"}, X_pending=runs(0)[0] * 0.5)
    assert (gain(runs(0)) < gain(runs(1)) - 50).all()


def test_bad_arguments_are_named(model):
    with pytest.raises(ValueError, match="Pass dicts by output"):
        LogGainPerCost(model, COSTS, "minimize")
    with pytest.raises(ValueError, match="the level column among them"):
        LogGainPerCost(model, COSTS, {0: "minimize"})(runs(0)[..., :2])
    with pytest.raises(ValueError, match="Pass objectives"):
        LogGainPerCost(model, COSTS)
    with pytest.raises(ValueError, match="one per level"):
        LogGainPerCost(model, [1.0], {0: "minimize"})
    with pytest.raises(ValueError, match=r"no outputs \[2\]"):
        LogGainPerCost(model, COSTS, {2: "minimize"})
    with pytest.raises(ValueError, match="without the level column"):
        LogVarianceReductionPerCost(model, COSTS, points(5, width=3))
