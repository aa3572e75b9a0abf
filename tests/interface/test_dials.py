"""Continuous fidelities as users give them."""

import functools
import math
import pickle
import warnings

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import PosteriorMean, qMultiFidelityKnowledgeGradient
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import Log10

from gpytorch_ar1 import AR1MultiFidelityGP, AR1Warning, LevelSpec, fit_ar1
from tests.meshes import TARGETS, ladder, limit, scattered, solve
from tests.problems import assert_close, assert_same_predictions, points, rmse, table

X_TEST = points(60).numpy()
# The finest mesh of the ladder is off by 0.05.
GOOD = 0.01


def fit(X, Y, targets=None, **options):
    return fit_ar1(AR1MultiFidelityGP(X, Y, target_fidelities=targets or {2: 0.0}, **options))


@functools.cache
def default():
    with warnings.catch_warnings(action="error", category=AR1Warning):
        return fit(*ladder())


def runs():
    X, Y = ladder()
    return pd.DataFrame({"cells": 1 / X[:, 2], "span": X[:, 0], "stress": Y, "load": X[:, 1]})


def assert_finds_the_limit(prediction, truth=None, error=GOOD):
    truth = limit(X_TEST) if truth is None else truth
    lower, upper = (end.reshape(truth.shape).numpy() for end in prediction.interval())
    assert rmse(prediction.mean, truth) < error
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.85 and np.median(upper - lower) < 12 * error


def test_the_limit_and_the_order_are_found():
    model, estimate = default(), default().estimates()[0]
    assert_finds_the_limit(model.predict(X_TEST))
    assert_finds_the_limit(model.predict(X_TEST, fidelity={2: 0.3}), solve(X_TEST, 0.3))
    assert estimate.order["s2"] == pytest.approx(2, abs=0.15)
    (row,) = model.estimates().to_frame().query("parameter == 'order s2'").itertuples()
    assert 0.5 < row.lower < 2 < row.upper < 6 and "order s2" in str(estimate)
    assert (model.fidelity_feature, model.target_fidelities, len(estimate.lengthscale)) == (None, {2: 0.0}, 2)


def test_a_frame_with_an_infinite_target_is_read_by_name():
    model = fit_ar1(
        AR1MultiFidelityGP.from_dataframe(runs(), ["span", "load"], "stress", target_fidelities={"cells": math.inf})
    )
    x = pd.DataFrame({"load": X_TEST[:, 1], "span": X_TEST[:, 0]})
    assert_close(model.predict(x).mean, default().predict(X_TEST).mean, 1e-4)
    assert_close(model.posterior(x.assign(cells=math.inf)).mean, model.predict(x).mean, 1e-12)
    assert_close(model.predict(runs()).mean[:, 0], runs()["stress"], 1e-4)
    coarse = model.predict(x.assign(cells=4)).mean
    for fidelity in ({"cells": 4}, {"Cells": np.full(60, 4)}, {2: 4}):
        assert_close(model.predict(x.assign(cells=100), fidelity=fidelity).mean, coarse, 1e-12)
    assert list(model.estimates()[0].order) == ["cells"] and "cells → inf" in repr(model)


@pytest.mark.parametrize(("target", "to_dial"), [(1.0, lambda h: 1 - h), (-3.0, lambda h: 100 * h - 3)])
def test_the_dials_place_direction_and_units_do_not_matter(target, to_dial):
    X, Y = ladder()
    model = fit(np.c_[to_dial(X[:, 2]), X[:, :2]], Y, {0: target}, fidelity_feature=None, input_transform=Normalize(3))
    assert_close(model.predict(X_TEST).mean, default().predict(X_TEST).mean, 1e-4)


def test_two_dials_of_which_one_has_a_given_order():
    model = fit(*scattered(60, 2), TARGETS, levels=LevelSpec(order={3: 1}))
    assert_finds_the_limit(model.predict(X_TEST))
    assert model.estimates()[0].order == {"s2": pytest.approx(2, abs=0.2), "s3": pytest.approx(1)}


@functools.cache
def monte_carlo(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.random((150, 2)), 10 ** rng.uniform(1, 4, 150)]
    return fit(X, limit(X) + rng.normal(size=150) / np.sqrt(X[:, 2]), {2: math.inf})


def added_noise(model, count):
    noisy, latent = (model.predict(X_TEST, fidelity={2: count}, observation_noise=flag) for flag in (True, False))
    return (noisy.variance - latent.variance).mean()


def test_noise_falls_with_a_count_of_samples():
    for count in (20, 2000):
        assert 0.5 < count * added_noise(monte_carlo(0), count) < 2


def test_the_limit_of_noisy_runs_is_found():
    """The errors at the points of one design move together, so coverage is judged over several."""
    held, truth = [], limit(X_TEST)
    for seed in range(5):
        prediction = monte_carlo(seed).predict(X_TEST)
        lower, upper = (end[:, 0].numpy() for end in prediction.interval())
        assert rmse(prediction.mean, truth) < 0.015 and np.median(upper - lower) < 0.18
        held.append((lower <= truth) & (truth <= upper))
    assert np.mean(held) > 0.85


def test_a_noisy_level_with_a_dial_inflates_its_kernel_twice_as_much_as_its_noise():
    hierarchy = monte_carlo(0).hierarchies[0]
    parameters, rows = hierarchy.levels[0].read(), hierarchy.rows[0]
    inflated, plain = (parameters.frozen_prior(hierarchy.box, rows, flag) for flag in (True, False))
    on_noise = inflated.noise.of_rows(rows) / plain.noise.of_rows(rows)
    assert ((on_noise > 1) & (on_noise < 1.2)).all()
    assert float(inflated.kernel.variance / plain.kernel.variance) == pytest.approx(2 * float(on_noise[0]))


@pytest.mark.parametrize("blank", [0.0, np.nan])
def test_experiments_above_a_solver_see_its_limit(blank):
    (X, Y), x = ladder(), points(6, seed=5).numpy()
    tables = [X, np.c_[x, np.full(6, blank)]], [Y, 1.5 * limit(x) + 1]
    model = fit_ar1(AR1MultiFidelityGP.from_levels(*tables, target_fidelities={-1: 0.0}))
    assert_finds_the_limit(model.predict(X_TEST), 1.5 * limit(X_TEST) + 1, 1.5 * GOOD)
    assert [len(estimate.order) for estimate in model.estimates()] == [1, 0]


@pytest.mark.parametrize(
    "options",
    [
        {"output_power": 0},
        {"levels": LevelSpec(inducing_points=36)},
        {
            "levels": LevelSpec(
                gpytorch.kernels.RBFKernel(ard_num_dims=2), trend=lambda x: x.sum(-1) ** 0, inputs=[0, 1]
            )
        },
        {"levels": LevelSpec("matern52", trend="linear", order=2)},
    ],
    ids=["power", "inducing points", "custom", "named"],
)
def test_other_settings_extrapolate_too(options):
    assert_finds_the_limit(fit(*ladder(), **options).predict(X_TEST), error=2.5 * GOOD)


def test_categories_and_an_input_transform():
    X, _ = scattered(60)
    X[:, 1], x = np.floor(3 * X[:, 1]), np.c_[X_TEST[:, 0], np.floor(3 * X_TEST[:, 1])]
    cells = np.c_[1 / X[:, 2], 10 ** X[:, 0], X[:, 1]]
    model = fit(
        cells, solve(X, X[:, 2]), {0: math.inf}, fidelity_feature=0, categorical=[2], input_transform=Log10([1])
    )
    assert_finds_the_limit(model.predict(np.c_[10 ** x[:, 0], x[:, 1]]), limit(x))


def test_a_field_extrapolates():
    (X, Y), grid = ladder(), np.linspace(0, 1, 12)
    model = fit(X, np.outer(Y, grid) + np.outer(X[:, 1], grid**3), components=2)
    assert_finds_the_limit(model.predict(X_TEST), np.outer(limit(X_TEST), grid) + np.outer(X_TEST[:, 1], grid**3))


def test_files_and_pickles_predict_the_same_and_refit(tmp_path):
    default().save(tmp_path / "model.pt")
    for copy in (AR1MultiFidelityGP.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(default()))):
        assert_same_predictions(copy, default(), X_TEST, atol=1e-12)
    fine = np.c_[points(3, seed=7), np.full(3, 0.02)]
    refitted = fit_ar1(copy.condition_on_observations(fine, solve(fine, 0.02)))
    assert_finds_the_limit(refitted.predict(X_TEST))
    assert refitted.predict(fine[:, :2]).stddev.max() < default().predict(fine[:, :2]).stddev.min() / 3


def test_checks_and_analyses_are_of_the_limit():
    model = default()
    assert model.cross_validate().q2 > 0.99
    # At the coarsest mesh the second input would explain a third of the variance.
    assert_close(model.sobol([[0, 0], [1, 1]], num_paths=8, num_points=256).first_order[1], 0.09, 0.03)
    assert_close(model.propagate([(0, 1), 0.5], num_paths=8).mean.value, (1 - np.cos(4)) / 4 + 3.25, GOOD)
    assert_close(model.bayesian_posterior(np.c_[X_TEST, np.zeros(60)]).mean, model.predict(X_TEST).mean, 1e-3)


def test_the_knowledge_gradient_values_finer_runs_more():
    X, Y = scattered(14)
    X[:, 2] = 1 - 2 * X[:, 2]
    model = fit_ar1(AR1MultiFidelityGP(X, Y, data_fidelities=[2]))
    project = functools.partial(project_to_target_fidelity, target_fidelities=model.target_fidelities, d=3)
    assert model.target_fidelities == {2: 1.0}
    best = project(torch.tensor(X_TEST))[PosteriorMean(model)(project(torch.tensor(X_TEST))[:, None]).argmax()]
    acquisition = qMultiFidelityKnowledgeGradient(model, num_fantasies=8, project=project)
    candidates = torch.stack([torch.cat([best[:2], best.new_tensor([s])]) for s in (0.0, 1.0)])[:, None]
    bounds = torch.tensor([[0.0] * 3, [1.0] * 3]).double()
    coarse, exact = acquisition.evaluate(candidates, bounds=bounds, num_restarts=1, raw_samples=32)
    assert exact > coarse


def test_an_unnamed_continuous_last_column_is_botorchs_fidelity():
    with pytest.warns(AR1Warning, match="read as a continuous fidelity"):
        assert AR1MultiFidelityGP(*scattered(14)).target_fidelities == {2: 1.0}
    X, Y = table()
    assert AR1MultiFidelityGP(X, Y, data_fidelities=[2]).fidelities == [0, 1]
    both = AR1MultiFidelityGP(
        scattered(14, 2)[0] / [1, 1, 1, 12], np.arange(14.0), data_fidelities=[2], iteration_fidelity=3
    )
    assert both.target_fidelities == {2: 1.0, 3: 1.0}


def test_two_meshes_give_a_warning_and_wide_intervals_unless_the_order_is_given():
    X, Y = ladder((0.4, 0.2), (24, 12))
    with pytest.warns(AR1Warning, match="two values.*order="):
        unknown = fit(X, Y).predict(X_TEST)
    with warnings.catch_warnings(action="error", category=AR1Warning):
        known = fit(X, Y, levels=LevelSpec(order=2)).predict(X_TEST)
    assert_finds_the_limit(known, error=0.03)
    assert_finds_the_limit(unknown, error=0.3)
    assert unknown.stddev.median() > 2 * known.stddev.median()


@pytest.mark.parametrize(
    "drift", [np.log, lambda h: 0.05 / h, lambda h: 0.3 * np.cos(97 * h)], ids=["log", "grows", "swings"]
)
def test_meshes_that_do_not_converge_give_a_warning_and_wide_intervals(drift):
    X, _ = ladder((0.4, 0.2, 0.1, 0.05), (24, 12, 8, 6))
    with pytest.warns(AR1Warning, match="no regular convergence"):
        model = fit(X, limit(X) + drift(X[:, 2]) * (1 + X[:, 0]))
    assert model.predict(X_TEST).stddev.median() > 0.1


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (0.1, {}, "is 0.1 in every row"),
        (np.r_[-0.1, np.full(43, 0.2)], {}, "-0.1 in row 0.*one side"),
        (np.r_[np.nan, 0.1, np.full(42, 0.2)], {}, "blank or NaN in row 0"),
        (np.r_[0.0, np.full(43, 2.0)], {"target_fidelities": {2: math.inf}}, "is 0 in row 0"),
        (None, {"target_fidelities": {5: 0}}, "column=5 is not known"),
        (None, {"target_fidelities": {2: "fine"}}, "Name each column once, with the number"),
        (None, {"target_fidelities": [2]}, "Pass a dict"),
        (None, {"categorical": [2]}, "or a fidelity"),
        (None, {"fidelities": [0.4, 0.2, 0.1]}, "no column holds them"),
        (None, {"levels": LevelSpec(order={0: 2})}, "is no continuous fidelity"),
        (None, {"levels": LevelSpec(order=2), "target_fidelities": None}, "order= is for a continuous fidelity"),
    ],
)
def test_bad_data_and_settings_are_named(values, options, message):
    X, Y = ladder()
    X[:, 2] = X[:, 2] if values is None else values
    with pytest.raises(ValueError, match=message):
        AR1MultiFidelityGP(X, Y, **{"target_fidelities": {2: 0.0}, **options})


@pytest.mark.parametrize(
    ("fidelity", "message"),
    [
        ({2: -0.1}, "one side"),
        ({2: math.nan}, "finite"),
        ({0: 0.1}, "no continuous"),
        (0.1, "Pass a dict"),
        ({2: [1, 2]}, "one per point"),
    ],
)
def test_a_bad_fidelity_in_a_query_is_named(fidelity, message):
    with pytest.raises(ValueError, match=message):
        default().predict(X_TEST, fidelity=fidelity)
