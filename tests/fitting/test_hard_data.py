"""Situations in which multi-fidelity models are known to fail, and the advice that the model gives."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from gpytorch_ar1 import AR1MultiFidelityGP, AR1Warning, LevelSpec, fit_ar1
from gpytorch_ar1.fitting import fixed_point
from gpytorch_ar1.fitting.level import LevelFit
from tests.problems import (
    assert_close,
    assert_same_predictions,
    designs,
    fitted,
    forrester,
    points,
    rebuilt,
    rmse,
    simulator,
    table,
)


def fit_levels(xs, ys, **options):
    return fit_ar1(AR1MultiFidelityGP.from_levels(xs, ys, warn=False, **options))


def coverage(prediction, truth):
    lower, upper = (end[:, 0].numpy() for end in prediction.interval())
    return np.mean((lower <= truth) & (truth <= upper))


@pytest.mark.parametrize("size", [0.3, 3.0, 8.0])
def test_two_target_rows_that_hide_the_discrepancy(size):
    coarse, grid = np.linspace(0, 1, 50), np.linspace(0, 1, 200)
    fine = coarse[[10, 38]]

    def target(x):
        return forrester(x) + size * np.sin(2 * np.pi * (x - fine[0]) / (fine[1] - fine[0]))

    model = fit_levels([coarse, fine], [forrester(coarse), target(fine)])
    assert coverage(model.predict(grid), target(grid)) >= 0.8
    assert model.predict([0.5]).stddev > 0.2 * forrester(coarse).std() > 100 * model.predict(fine).stddev.max()


def lacking_inputs(x):
    cheap = np.sin(7 * x[:, 0]) + np.cos(5 * x[:, 0] * x[:, 1])
    return cheap, 1.5 * cheap + 0.6 * x[:, 2] - 0.4 * x[:, 3] ** 2


@pytest.mark.parametrize("levels", [None, LevelSpec(link="linear"), LevelSpec("matern52", trend="linear")])
def test_a_cheap_level_ignores_the_inputs_that_are_constant_on_it(levels):
    x0, x1, x = np.split(np.random.default_rng(0).random((272, 4)), [60, 72])
    x0[:, 2:] = 0.5
    model = fit_levels([x0, x1], [lacking_inputs(x0)[0], lacking_inputs(x1)[1]], levels=levels)
    assert rmse(model.predict(x).mean, lacking_inputs(x)[1]) < 0.15
    assert_close(model.predict(x, 0).mean, model.predict(x * [1, 1, 0, 0], 0).mean, 1e-10)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["nested", "unrelated"])
def test_variances_agree_with_the_residuals(kind, seed):
    for estimate in fit_ar1(AR1MultiFidelityGP(*table((40, 14), kind, seed=seed), warn=False)).estimates():
        lower, upper = estimate.rate * stats.invgamma.ppf([0.025, 0.975], estimate.shape)
        assert lower < estimate.variance < upper


def test_an_interrupted_fit_leaves_the_model_as_it_was(monkeypatch):
    def finish(fit, finish=LevelFit.finish):
        if fit.parameters.space.index:
            raise KeyboardInterrupt
        return finish(fit)

    model, untouched = fitted(), fitted()
    monkeypatch.setattr(LevelFit, "finish", finish)
    with pytest.raises(KeyboardInterrupt):
        fit_ar1(model, "reml")
    assert_same_predictions(model, untouched, points(5), atol=0)


def test_a_scale_that_does_not_settle_is_reported(monkeypatch):
    monkeypatch.setattr(fixed_point, "_MOST_UPDATES", 1)
    monkeypatch.setattr(fixed_point, "_TOLERANCE", 0.0)
    with pytest.warns(AR1Warning, match="did not converge"):
        fit_ar1(AR1MultiFidelityGP(*table((25, 12), "unrelated", noise=0.1)))


def test_an_input_that_spans_decades_is_read_as_a_logarithm():
    exponents = np.random.default_rng(0).uniform(-4, 2, (245, 2))
    y, x = np.sin(exponents[:, 0]) + np.cos(exponents[:, 1]), 10**exponents
    model = fit_levels([x[:35], x[35:45]], [0.8 * y[:35] + 0.1, y[35:45]])
    assert rmse(model.predict(x[45:]).mean, y[45:]) < 0.05 * y.std()
    assert "Read as logarithms: x0, x1" in str(model.estimates())


def test_dense_float32_rows_of_a_smooth_function():
    xs = designs((1400, 500), "unrelated")
    model = fit_levels(
        [x.astype(np.float32) for x in xs], [simulator(x, t).astype(np.float32) for t, x in enumerate(xs)]
    )
    x = points(500)
    prediction = model.predict(x.float())
    assert rmse(prediction.mean, simulator(x, 1)) < 1e-3 * simulator(x, 1).std()
    assert (prediction.variance > 0).all()


@pytest.mark.parametrize("kind", ["nested", "unrelated"])
def test_a_middle_level_in_other_units(kind):
    X, Y = table((25, 14, 8), kind)
    other = torch.where(X[:, -1:] == 1, 1000 * Y + 273, Y)
    linear = LevelSpec(link="linear")
    first, second = (fit_ar1(AR1MultiFidelityGP(X, y, levels=linear)).predict(points(50)) for y in (Y, other))
    assert_close(first.mean, second.mean, 1e-5)
    assert_close(first.stddev, second.stddev, 1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_target_rows_in_one_corner(seed):
    coarse, fine = designs((60, 10), "unrelated", seed=seed)
    model = fit_levels([coarse, 0.3 * fine], [simulator(coarse, 0), simulator(0.3 * fine, 1)])
    inside, outside = 0.3 * points(100), 0.5 + 0.5 * points(100)
    assert model.predict(outside).stddev.median() > 10 * model.predict(inside).stddev.median()
    assert coverage(model.predict(outside), simulator(outside, 1)) >= 0.8


def test_thirty_inputs_of_which_three_matter():
    coarse, fine = designs((300, 30), width=30)
    x = points(300, 30).numpy()

    def code(x, level):
        return simulator(x[:, [4, 11, 27]], level)

    both, alone = fit_levels([coarse, fine], [code(coarse, 0), code(fine, 1)]), fit_levels([fine], [code(fine, 1)])
    assert rmse(both.predict(x).mean, code(x, 1)) < 0.5 * rmse(alone.predict(x).mean, code(x, 1))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["nested", "unrelated"])
@pytest.mark.parametrize("noisy", [0, 1])
def test_noise_is_found_at_its_own_level(noisy, kind, seed):
    X, Y = table((120, 50), kind, seed=seed, noise=0.1 * (np.arange(2) == noisy))
    rows = X[:, -1] == noisy
    # The variance of 50 draws can itself be nearly a factor of 2 from that of their law.
    drawn = np.var(Y[rows, 0].numpy() - simulator(X[rows, :2], noisy))
    estimates = fit_ar1(AR1MultiFidelityGP(X, Y)).estimates()
    assert 0.5 < estimates[noisy].noise / drawn < 2
    assert estimates[1 - noisy].noise == 0


def test_predictions_follow_new_data_and_parameters():
    X, Y = table((30, 12), "partly nested")
    model, x = fit_ar1(AR1MultiFidelityGP(X[:30], Y[:30])), points(10)
    before = model.predict(x).mean

    model.set_train_data(X, Y, strict=False)
    assert_same_predictions(model, rebuilt(model, X, Y), x, atol=0)
    assert (model.predict(x).mean - before).abs().max() > 1e-4

    other = fit_ar1(AR1MultiFidelityGP(X, Y), "reml")
    model.load_state_dict(other.state_dict())
    assert_same_predictions(model, other, x, atol=0)

    model.hierarchies[0].levels[0].log_lengthscale.data -= 1
    assert_same_predictions(model, rebuilt(model, X, Y), x, atol=0)
    assert (model.predict(x).mean - other.predict(x).mean).abs().max() > 1e-4


def test_a_refused_change_of_data_leaves_the_model_whole():
    X, Y = table()
    model = fitted(levels=LevelSpec(noise=0.0))
    with pytest.raises(ValueError, match="different outputs"):
        model.set_train_data(torch.cat([X, X[:1]]), torch.cat([Y, Y[:1] + 1]), strict=False)
    with pytest.raises(ValueError, match="strict=False"):
        model.set_train_data(X[1:], Y[1:])
    assert_same_predictions(model, fitted(levels=LevelSpec(noise=0.0)), points(3), atol=0)


def test_reversed_levels_get_one_warning():
    X, Y = table()
    X[:, -1] = torch.where(X[:, -1] == 0, 0.1, 0.05)
    with pytest.warns(AR1Warning, match="reverse order.*fidelities=") as caught:
        fit_ar1(fit_ar1(AR1MultiFidelityGP(X, Y)).condition_on_observations(X[:1], Y[:1]))
    assert len(caught) == 1 and caught[0].filename == __file__


def test_narrow_intervals_get_one_warning():
    model = AR1MultiFidelityGP(
        *table((30, 15), noise=(0, 0.3)), levels=[LevelSpec(), LevelSpec("rbf", 0.3, 1e-4, "constant", noise=0.0)]
    )
    with pytest.warns(AR1Warning, match="too narrow.*Let variance and noise be estimated") as caught:
        fit_ar1(model).cross_validate()
    assert len(caught) == 1


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_sound_data_get_no_advice(noise):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit_ar1(AR1MultiFidelityGP(*table((40, 15), noise=noise))).cross_validate()
