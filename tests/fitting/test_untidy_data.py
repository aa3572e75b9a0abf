"""Runs that did not converge, noise that varies, and inputs with few values."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import gmean, qmc

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, fit_ar1

BAD = [7, 31]


def points(count, seed, width=2):
    return qmc.LatinHypercube(width, seed=seed).random(count)


def cheap(x):
    return np.sin(4 * x[:, 0]) + x[:, 1] ** 2 - 0.8


def costly(x):
    return 1.5 * cheap(x) + 0.4 * x[:, 0] * x[:, 1]


def spoiled(offsets=(0.8, -0.5), seed=0):
    x = [points(50, 2 * seed), points(10, 2 * seed + 1)]
    y = [cheap(x[0]), costly(x[1])]
    y[0][BAD] += offsets
    return x, y


def fitted(x, y, **options):
    return fit_ar1(AR1MultiFidelityGP.from_levels(x, y, warn=False, **options))


def error(model, truth=costly):
    x = points(300, 9)
    return np.sqrt(np.mean((model.predict(x).mean.numpy().ravel() - truth(x)) ** 2))


def coverage(prediction, y):
    lower, upper = (end.numpy().ravel() for end in prediction.interval(0.95))
    return (lower <= y) & (y <= upper)


@pytest.fixture(scope="module")
def robust():
    return fitted(*spoiled())


def test_unconverged_runs_cost_no_more_than_their_absence():
    errors = []
    for x, y in (spoiled(seed=seed) for seed in range(5)):
        robust, trusting = fitted(x, y), fitted(x, y, levels=LevelSpec(outliers="keep"))
        without = fitted([np.delete(x[0], BAD, 0), x[1]], [np.delete(y[0], BAD), y[1]])
        assert robust.outliers().rows == BAD and not trusting.outliers().rows
        errors.append([error(model) for model in (robust, without, trusting)])
    robust, without, trusting = gmean(errors)
    assert robust < 1.15 * without < trusting / 5


def test_the_table_of_outliers_says_what_the_runs_should_have_given(robust):
    x, y = spoiled()
    table = robust.outliers().to_frame()
    np.testing.assert_array_equal(table["observed"], y[0][BAD])
    np.testing.assert_allclose(table["predicted"], cheap(x[0][BAD]), atol=0.01)
    assert list(table["level"]) == ["0", "0"] and (table["weight"] < 1e-3).all()


def test_a_down_weighed_row_is_a_row_with_a_large_given_noise(robust):
    x, _ = spoiled()
    np.testing.assert_allclose(robust.predict(x[0][BAD], 0).mean.ravel(), cheap(x[0][BAD]), atol=0.01)
    assert len(robust.train_targets) == 60


def test_the_warning_names_the_rows_by_their_labels_once():
    x, y = spoiled()
    table = pd.DataFrame({"a": x[0][:, 0], "b": x[0][:, 1], "y": y[0]}, index=[f"run{row}" for row in range(50)])
    model = AR1MultiFidelityGP.from_levels([table[["a", "b"]]], [table[["y"]]])
    with pytest.warns(UserWarning, match=r"run7.*run31.*model\.outliers\(\)"):
        fit_ar1(model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit_ar1(model)
    assert list(model.outliers().to_frame().index) == ["run7 (level 0)", "run31 (level 0)"]


def test_a_bad_run_of_the_target_level_is_found():
    x = [points(50, 0), points(30, 1)]
    y = [cheap(x[0]), costly(x[1]) + 0.7 * (np.arange(30) == 4)]
    model = fitted(x, y)
    assert model.outliers().rows == [54] and error(model) < 0.005


@pytest.mark.parametrize("code", [-999.0, 1e30])
def test_an_error_code_has_no_weight(code):
    x, y = spoiled((0.0, 0.0))
    y[0][7] = code
    model = fitted(x, y)
    assert model.outliers().rows == [7] and model.outliers().weight.item() == 0 and error(model) < 0.005


def test_outliers_are_saved_and_survive_added_rows(robust, tmp_path):
    robust.save(tmp_path / "model.pt")
    loaded, x = AR1MultiFidelityGP.load(tmp_path / "model.pt"), points(20, 3)
    torch.testing.assert_close(loaded.predict(x).mean, robust.predict(x).mean, rtol=0, atol=1e-7)
    X, Y = torch.tensor([[0.5, 0.5, 1.0]], dtype=torch.float64), torch.tensor(costly(np.array([[0.5, 0.5]])))[:, None]
    grown = loaded.condition_on_observations(X, Y)
    assert grown.outliers().rows == BAD and error(grown) < 0.005
    assert fit_ar1(grown).outliers().rows == BAD


def test_a_level_without_noise_trusts_every_row():
    x, y = spoiled()
    model = fitted(x, y, levels=LevelSpec(noise=0.0))
    assert not model.outliers().rows
    np.testing.assert_allclose(model.predict(x[0][BAD], 0).mean.ravel(), y[0][BAD], atol=1e-3)


@pytest.mark.parametrize(
    "shape",
    [
        lambda x: cheap(x) + (x[:, 0] > 0.6),
        lambda x: np.maximum(cheap(x), 0),
        lambda x: cheap(x) + 2 * np.exp(-((x - 0.4) ** 2).sum(1) / 0.02),
    ],
    ids=["step", "zeros", "peak"],
)
def test_steps_zeros_and_peaks_stay_signal(shape):
    x = points(80, 0)
    assert not fitted([x, x[:12]], [shape(x), 1.2 * shape(x[:12])]).outliers().rows


def test_a_spike_that_the_level_above_confirms_stays_signal():
    x = points(50, 0)
    y = cheap(x) + 0.8 * (np.arange(50) == 7)
    assert not fitted([x, x[:14]], [y, 1.5 * y[:14] + 0.01 * x[:14, 0]]).outliers().rows


@pytest.mark.parametrize("noise", ["auto", "varying"])
def test_intervals_follow_a_noise_that_grows_tenfold(noise):
    rng = np.random.default_rng(0)

    def run(function, x):
        return function(x) + 0.02 * 10 ** x[:, 0] * rng.normal(size=len(x))

    x, new = [points(150, 0), points(80, 1)], points(3000, 2)
    model = fitted(x, [run(cheap, x[0]), run(costly, x[1])], levels=LevelSpec(noise=noise))
    covered = coverage(model.predict(new, observation_noise=True), run(costly, new))
    for third in range(3):
        assert 0.90 <= covered[(3 * new[:, 0]).astype(int) == third].mean() <= 0.98


def test_rows_without_a_given_noise_get_the_levels_own():
    rng, x = np.random.default_rng(0), points(160, 0)
    is_given = np.arange(160) < 60
    y = cheap(x) + np.where(is_given, 0.5, 0.05) * rng.normal(size=160)
    X = torch.tensor(np.c_[x, np.zeros(160)])
    Yvar = torch.tensor(np.where(is_given, 0.25, np.nan))[:, None]
    model = fit_ar1(AR1MultiFidelityGP(X, torch.tensor(y)[:, None], Yvar, warn=False))
    assert model.estimates()[0].noise ** 0.5 == pytest.approx(0.05, rel=0.2)
    assert error(model, cheap) < 0.03


@pytest.mark.parametrize("values", [[0.0, 1.0], [0.0, 0.5, 1.0]])
def test_intervals_stay_open_between_the_values_of_a_factorial_design(values):
    def weight(x):
        return np.prod((0.5 + x) ** [0.76, 0.3, -0.6, 0.5], axis=1)

    grid, x = np.array(list(itertools.product(values, repeat=4))), points(300, 9, 4)
    model = fitted(
        [grid, grid[1::2] if len(values) > 2 else grid],
        [0.9 * weight(grid), weight(grid[1::2] if len(values) > 2 else grid)],
    )
    assert coverage(model.predict(x), weight(x)).mean() > 0.9
    assert model.predict(grid).stddev.max() < 0.01
    paths = model.sample_paths(400, seed=0)(np.c_[x[:5], np.ones(5)])
    np.testing.assert_allclose(paths.std(0), model.predict(x[:5]).stddev, rtol=0.2)
