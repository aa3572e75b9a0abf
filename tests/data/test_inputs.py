"""What each kind of input gets, through each way of handing data in."""

from functools import partial
from statistics import geometric_mean

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Normalize

from gpytorch_ar1 import AR1MultiFidelityGP, AR1Warning, LevelSpec, fit_ar1
from tests.problems import assert_close, designs, fitted, points, rmse, simulator, table, with_level


def constructor(X, y, fidelities, **options):
    return AR1MultiFidelityGP(X, y, fidelities=fidelities, **options)


def from_levels(X, y, fidelities, **options):
    masks = [np.isclose(X[:, -1], value, atol=1e-4) for value in fidelities]
    return AR1MultiFidelityGP.from_levels([X[mask, :-1] for mask in masks], [y[mask] for mask in masks], **options)


def from_dataframe(X, y, fidelities, **options):
    inputs = [f"input {index}" for index in range(X.shape[1] - 1)]
    frame = pd.DataFrame(X, columns=[*inputs, "mesh"]).assign(result=y)
    return AR1MultiFidelityGP.from_dataframe(frame, inputs, "result", "mesh", fidelities, **options)


def conditioning(X, y, fidelities, **options):
    """The last three rows arrive after a first fit."""
    return fit_ar1(constructor(X[:-3], y[:-3], fidelities, **options)).condition_on_observations(X[-3:], y[-3:])


@pytest.fixture(params=[constructor, from_levels, from_dataframe, conditioning])
def fit(request):
    def build(X, y, fidelities=(0, 1), **options):
        return fit_ar1(request.param(np.asarray(X), np.asarray(y), list(fidelities), **options))

    build.entry = request.param
    return build


def clean(sizes=(25, 12), kind="partly nested", **options):
    X, Y = table(sizes, kind, shuffle=False, **options)
    return X.numpy(), Y[:, 0].numpy()


def prediction(model, x):
    result = model.predict(x)
    return np.c_[result.mean, result.stddev]


TEST = points(30).numpy()


def test_float32_and_integers(fit):
    X, y = clean()
    expected = prediction(fit(X, y), TEST)
    single = fit(X.astype(np.float32), y.astype(np.float32))
    assert single.predict(TEST.astype(np.float32)).mean.dtype == torch.float32
    assert single.posterior(torch.tensor(with_level(TEST, 1)).float()).rsample().dtype == torch.float32
    assert_close(prediction(single, TEST), expected, 1e-3)
    # Both fits get the same rounded runs: to so smooth a code, rounding is noise.
    X, y, x = np.round(X * [1e6, 1e6, 1]), np.round(y * 1e7), np.round(TEST * 1e6)
    whole, fractions = fit(X.astype(int), y.astype(int)), fit(X / [1e6, 1e6, 1], y / 1e7)
    assert_close(prediction(whole, x.astype(int)) / 1e7, prediction(fractions, x / 1e6), 1e-4)


@pytest.mark.parametrize("convert", [np.ndarray.tolist, pd.DataFrame, torch.tensor, lambda a: a[::-1].copy()[::-1]])
def test_containers(convert):
    X, y = clean()
    expected = prediction(fit_ar1(AR1MultiFidelityGP(X, y)), TEST)
    by_levels = AR1MultiFidelityGP.from_levels(
        [convert(X[:25, :2]), convert(X[25:, :2])], [convert(y[:25]), convert(y[25:])]
    )
    for model in (AR1MultiFidelityGP(convert(X), convert(y)), by_levels):
        assert_close(prediction(fit_ar1(model), convert(TEST)), expected, 0)


@pytest.mark.parametrize(("factor", "offset"), [(1e8, 0), (1e-8, 0), (1, 1e6)])
def test_units_of_inputs_and_outputs_do_not_matter(fit, factor, offset):
    X, y = clean()
    # An error in proportion to the value depends on where zero is, so only the linear link ignores an offset.
    fit = partial(fit, levels=LevelSpec(link="linear" if offset else "auto"))
    model = fit(np.c_[factor * X[:, :2] + offset, X[:, 2]], factor * y + offset)
    result = (prediction(model, factor * TEST + offset) - [offset, 0]) / factor
    assert_close(result, prediction(fit(X, y), TEST), 1e-4)
    assert_close(
        model.posterior(with_level(factor * TEST + offset, 1)).variance[:, 0].sqrt() / factor, result[:, 1], 1e-6
    )


@pytest.mark.parametrize("factor", [1000, -1])
@pytest.mark.parametrize("sizes", [(25, 12), (25, 7)])
def test_units_and_sign_of_the_cheap_level_do_not_matter(fit, factor, sizes):
    X, y = clean(sizes)
    other = np.where(X[:, -1] == 0, factor * y + 273, y)
    linear = {"warn": False, "levels": LevelSpec(link="linear")}
    assert_close(prediction(fit(X, other, **linear), TEST), prediction(fit(X, y, **linear), TEST), 1e-4)
    # The default also asks whether ρ is near 1, which other units rule out.
    changed, same = (rmse(fit(X, values, warn=False).predict(TEST).mean, simulator(TEST, 1)) for values in (other, y))
    assert changed < 2 * same


@pytest.mark.parametrize("trend", ["auto", "linear"])
def test_a_constant_column_does_not_matter(fit, trend):
    X, y = clean()
    spec = LevelSpec(trend=trend)
    padded = fit(np.insert(X, 1, 7.0, 1), y, levels=spec)
    assert_close(prediction(padded, np.insert(TEST, 1, 7.0, 1)), prediction(fit(X, y, levels=spec), TEST), 1e-4)


def test_row_order_and_equal_repeats_do_not_matter(fit):
    X, y = clean()
    order = np.r_[np.random.default_rng(0).permutation(34), 3, 30, 34, 35, 36]
    assert_close(prediction(fit(X[order], y[order]), TEST), prediction(fit(X, y), TEST), 1e-5)
    repeated = fit(np.r_[X, X[[3, 30, 30]]], np.r_[y, y[[3, 30, 30]]])
    assert [estimate.num_rows for estimate in repeated.estimates()] == [25, 12]
    assert_close(repeated.predict(TEST).mean, fit_ar1(AR1MultiFidelityGP(X, y)).predict(TEST).mean, 5e-3)
    # A refit searches on from where the last fit stopped, which may move weight among the default's structures.
    linear = LevelSpec(link="linear")
    repeated = fit(np.r_[X, X[[3, 30, 30]]], np.r_[y, y[[3, 30, 30]]], levels=linear)
    assert_close(prediction(repeated, TEST), prediction(fit_ar1(AR1MultiFidelityGP(X, y, levels=linear)), TEST), 5e-3)


def test_repeats_that_disagree_mean_noise(fit):
    X, y = clean()
    X, y = np.r_[X, X[30:33]], np.r_[y, y[30:33] + np.array([0.1, -0.1, 0.1])]
    assert 0.001 < fit(X, y).estimates()[1].noise < 0.02
    with pytest.raises(ValueError, match=r"different outputs in rows 30, 31, 32, 37, 38, 39.*noise='auto'"):
        fit(X, y, levels=LevelSpec(noise=0.0))


def test_a_repeat_that_disagrees_means_noise_without_a_refit():
    model = fitted(levels=LevelSpec(lengthscale=0.3))
    X, y = model.train_inputs[0][:1], model.train_targets[:1]
    assert model.estimates()[int(X[0, -1])].noise == 0
    new = model.condition_on_observations(X, y + 0.2)
    assert_close(new.estimates()[int(X[0, -1])].noise, 0.02, 1e-9)
    assert y < new.posterior(X).mean < y + 0.2


def test_near_duplicates(fit):
    X, _ = clean()
    X = np.r_[X, X[[0, 1, 30]] + np.outer([1e-12, 1e-8, 1e-7], [1, 1, 0])]
    model = fit(X, np.where(X[:, 2], simulator(X[:, :2], 1), simulator(X[:, :2], 0)), levels=LevelSpec(noise=0.0))
    assert rmse(model.predict(TEST).mean, simulator(TEST, 1)) < 0.03
    assert (model.posterior(X).variance > 0).all()
    assert all(0 < estimate.jitter < 1e-6 for estimate in model.estimates())


def test_two_thousand_dense_points(fit):
    x = np.linspace(0, 1, 2000)[:, None]
    X = np.r_[with_level(x, 0), with_level(x[::100], 1)]
    model = fit(X, np.r_[simulator(x, 0), simulator(x[::100], 1)], levels=LevelSpec("rbf", 0.3, noise=0.0))
    result = model.predict(TEST[:, :1])
    assert rmse(result.mean, simulator(TEST[:, :1], 1)) < 1e-3 and (result.stddev > 0).all()


@pytest.mark.parametrize("rounded", [np.float32, np.vectorize(lambda value: float(f"{value:.6g}"))])
def test_rounded_twins_and_level_values_are_matched(fit, rounded):
    X, y = clean(kind="nested")
    X[:, -1] = np.where(X[:, -1], 2 / 3, 1 / 3)
    other = np.r_[X[:25], rounded(X[25:])]
    assert_close(prediction(fit(other, y, (1 / 3, 2 / 3)), TEST), prediction(fit(X, y, (1 / 3, 2 / 3)), TEST), 1e-7)
    other[:5, -1] = rounded(other[:5, -1])
    assert_close(AR1MultiFidelityGP(other, y).fidelities, [1 / 3, 2 / 3], 1e-6)


@pytest.mark.parametrize("constant", [0.0, 5.0])
def test_constant_outputs(fit, constant):
    X, y = clean()
    assert_close(prediction(fit(X, np.full_like(y, constant)), TEST) - [constant, 0], 0, 1e-5)


def error_over_kriging(fit, X, y):
    alone = fit_ar1(AR1MultiFidelityGP(X[30:], y[30:]))
    both, alone = (rmse(model.predict(TEST).mean, simulator(TEST, 1)) for model in (fit(X, y), alone))
    return both / alone


@pytest.mark.parametrize(("cheap", "most"), [("constant", 1.5), ("identical", 0.5)])
def test_a_constant_or_identical_cheap_level(fit, cheap, most):
    X, y = clean((30, 22))
    y[:30] = 3.0 if cheap == "constant" else simulator(X[:30, :2], 1)
    assert error_over_kriging(fit, X, y) < most


def test_a_cheap_level_of_pure_noise(fit):
    """ρ̂ is near zero but not zero, which helps on one draw and hurts on the next."""
    ratios = []
    for seed in range(6):
        X, y = clean((30, 22), seed=seed)
        y[:30] = np.random.default_rng(seed).normal(size=30)
        ratios.append(error_over_kriging(fit, X, y))
    assert geometric_mean(ratios) < 1.5


def test_one_level_is_plain_kriging(fit):
    X, y = clean((20,))
    model = fit(X, y, (0,), levels=LevelSpec("rbf", 0.25, 2.0, "zero", noise=0.0))

    def kernel(left, right):
        return 2 * np.exp(-8 * ((left[:, None, :2] - right[:, :2]) ** 2).sum(-1))

    assert_close(model.predict(TEST).mean[:, 0], kernel(TEST, X) @ np.linalg.solve(kernel(X, X), y), 1e-8)


@pytest.mark.parametrize("count", range(5))
@pytest.mark.parametrize("short", [0, 1])
def test_a_level_with_very_few_rows(fit, count, short):
    X, y = clean((25, count) if short else (min(count, 3), 25), "unrelated")
    with pytest.warns(AR1Warning) as caught:
        model = fit(X, y)
    assert sum("Too few rows" in str(warning.message) for warning in caught) == 1
    lower, upper = model.predict(TEST, short).interval()
    truth = simulator(TEST, short)[:, None]
    assert np.mean((lower.numpy() < truth) & (truth < upper.numpy())) >= 0.8
    assert (upper - lower).max() < 60 * y.std()
    assert model.bayesian_posterior(with_level(TEST, 1)).quantile(0.9).isfinite().all()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("column", [0, 3])
def test_nan_or_inf_is_an_error_that_names_the_row(fit, bad, column):
    data = np.c_[clean()]
    data[35, column] = bad
    row = {from_levels: 10, conditioning: 1}.get(fit.entry, 35)
    with pytest.raises(ValueError, match=rf"NaN or inf in row {row}\b"):
        fit(data[:, :3], data[:, 3])


def test_an_input_transform_over_the_level_column_is_harmless(fit):
    X, y = clean((20, 12, 9))
    assert_close(
        prediction(fit(X, y, range(3), input_transform=Normalize(3)), TEST), prediction(fit(X, y, range(3)), TEST), 0
    )


def test_queries_between_and_outside_the_levels(fit):
    model = fit(*clean())
    with pytest.warns(AR1Warning, match="blend"):
        assert_close(
            model.posterior(with_level(TEST, 0.5)).mean,
            (model.predict(TEST, 0).mean + model.predict(TEST).mean) / 2,
            1e-9,
        )
    with pytest.raises(ValueError, match=r"1.5, which is outside the declared levels \[0, 1\]"):
        model.posterior(with_level(TEST, 1.5))
    with pytest.raises(ValueError, match="2 columns, but 3 are expected"):
        model.posterior(TEST)
    with pytest.raises(ValueError, match="without the level column"):
        model.predict(with_level(TEST, 1))
    with pytest.raises(ValueError, match="level=2 is not known"):
        model.predict(TEST, 2)


@pytest.mark.parametrize("entry", [constructor, from_dataframe, conditioning])
@pytest.mark.parametrize("value", [0.5, 2.0])
def test_a_row_of_an_undeclared_level(entry, value):
    X, y = clean()
    X[35, -1] = value
    with pytest.raises(ValueError, match=r"of row (35|1)\b.*Add the level to fidelities="):
        entry(X, y, [0, 1])


@pytest.mark.parametrize(("entry", "scale"), [(constructor, 3), (from_dataframe, 1)])
def test_a_continuous_level_column(entry, scale):
    """The constructor reads one in [0, 1] as BoTorch's models do."""
    X, y = clean()
    with pytest.raises(ValueError, match=r"looks continuous.*fidelity_feature="):
        entry(scale * X[:, ::-1], y, None)


def test_wrong_widths():
    X, y = clean()
    with pytest.raises(ValueError, match="Give every level the same columns"):
        AR1MultiFidelityGP.from_levels([X, X[:, :2]], [y, y])
    with pytest.raises(ValueError, match="has 37 rows"):
        AR1MultiFidelityGP(X, y[1:])
    with pytest.raises(ValueError, match="2 columns, but 3 are expected"):
        fitted().condition_on_observations(X[:, :2], y)


def test_too_many_rows_for_an_exact_level(fit):
    X, y = clean((15_001, 12), "unrelated")
    with pytest.raises(ValueError, match=r"15,001 rows.*inducing_points.*max_exact_rows"):
        fit(X, y)
    with pytest.raises(ValueError, match="limit of 25 rows"):
        fit(*clean((10, 26), "unrelated"), max_exact_rows=25, warn=False)


def test_the_level_column_may_stand_anywhere_and_descend():
    X, y = clean()
    moved = np.c_[np.where(X[:, -1], 0.05, 0.1), X[:, :2]]
    model = fit_ar1(AR1MultiFidelityGP(moved, y, fidelity_feature=0, fidelities=[0.1, 0.05]))
    expected = fit_ar1(AR1MultiFidelityGP(X, y)).predict(TEST).mean
    assert_close(model.posterior(np.c_[np.full(30, 0.05), TEST]).mean, expected, 1e-9)


def test_the_model_keeps_its_own_copy_of_the_data():
    X, Y = table()
    model = AR1MultiFidelityGP(X, Y)
    X.zero_(), Y.zero_()
    assert_close(prediction(fit_ar1(model), TEST), prediction(fitted(), TEST), 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kernel": "gauss"}, "Pass one of 'auto'"),
        ({"trend": 1.0}, "basis function"),
        ({"noise": -1.0}, "0.0 or more"),
        ({"variance": 0.0}, "positive"),
        ({"lengthscale": [1.0, 2.0, 3.0]}, "3 length-scales for 2 inputs"),
        ({"inducing_points": 2.5}, "count of 2 or more"),
        ({"trend": lambda x: x.T[:1]}, "one row per point"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    xs = designs((9, 6))
    with pytest.raises(ValueError, match=message):
        AR1MultiFidelityGP.from_levels(xs, [x[:, 0] for x in xs], LevelSpec(**settings))
