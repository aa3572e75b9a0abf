"""The scikit-learn adapter, through that library's own checks and tools."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, fit_ar1
from gpytorch_ar1.sklearn import MultiFidelityRegressor
from tests.meshes import ladder, solve
from tests.problems import points

QUICK = LevelSpec(kernel="rbf", trend="constant")


def drag(runs):
    cheap = 2 + np.sin(9 * runs["span"]) + (runs["skin"] == "rough")
    return cheap.where(runs["mesh"] == "coarse", 2 * cheap + 1)


def draw(meshes, seed):
    generator = np.random.default_rng(seed)
    skins = generator.choice(["rough", "smooth"], len(meshes))
    return pd.DataFrame({"mesh": meshes, "span": generator.random(len(meshes)), "skin": skins})


RUNS, NEW = draw(["coarse"] * 40 + ["fine"] * 8, 0), draw(["fine", "coarse"] * 5, 1)
NAMED = {"fidelity_feature": "mesh", "fidelities": ["coarse", "fine"], "categorical": ["skin"], "levels": QUICK}


def test_it_passes_scikit_learns_checks():
    # A given length-scale keeps the many fits quick.
    check_estimator(MultiFidelityRegressor(levels=LevelSpec(lengthscale=5.0, noise="learn"), warn=False), on_skip=None)


@pytest.mark.parametrize("power", [1, 0])
def test_each_row_is_predicted_at_its_level_as_the_model_does(power):
    y = np.c_[drag(RUNS), drag(RUNS) ** 2] * np.random.default_rng(0).lognormal(0, 0.1, (len(RUNS), 2))
    mean, stddev = MultiFidelityRegressor(**NAMED, output_power=power).fit(RUNS, y).predict(NEW, return_std=True)
    model = fit_ar1(AR1MultiFidelityGP(RUNS, y, **NAMED, output_power=power))
    for mesh, rows in NEW.groupby("mesh"):
        prediction = model.predict(rows, mesh)
        np.testing.assert_allclose(mean[rows.index], prediction.mean, rtol=1e-8)
        np.testing.assert_allclose(stddev[rows.index], prediction.stddev, rtol=1e-6)


def test_a_continuous_fidelity_is_followed_and_extrapolated():
    (X, y), x = ladder(), points(10).numpy()
    runs = pd.DataFrame({"cells": 1 / X[:, 2], "a": X[:, 0], "b": X[:, 1]})
    regressor = clone(MultiFidelityRegressor(target_fidelities={"cells": np.inf})).fit(runs, y)
    cells = np.tile([np.inf, 4], 5)
    new = pd.DataFrame({"cells": cells, "a": x[:, 0], "b": x[:, 1]})
    np.testing.assert_allclose(regressor.predict(new), solve(x, 1 / cells), atol=0.02)
    with pytest.raises(ValueError, match="'a' must hold finite numbers"):
        regressor.predict(new.assign(a=np.inf))


def test_a_search_over_a_pipeline_finds_that_the_level_column_matters():
    scaling = make_column_transformer((StandardScaler(), ["span"]), remainder="passthrough")
    regressor = MultiFidelityRegressor(1, fidelities=["coarse", "fine"], categorical=[2], warn=False)
    choices = [LevelSpec(kernel="rbf", scale=0.0), QUICK]
    search = GridSearchCV(
        make_pipeline(scaling, regressor),
        {"multifidelityregressor__levels": choices},
        cv=KFold(2, shuffle=True, random_state=0),
        error_score="raise",
    ).fit(RUNS, drag(RUNS))
    assert search.best_index_ == 1
    np.testing.assert_allclose(search.predict(NEW), drag(NEW), atol=0.02)


def test_without_a_level_column_all_columns_are_inputs():
    X = np.random.default_rng(0).random((40, 2))
    y = np.sin(3 * X[:, 0]) + X[:, 1]
    np.testing.assert_allclose(MultiFidelityRegressor().fit(X[:30], y[:30]).predict(X[30:]), y[30:], atol=0.01)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="fidelity_feature"):
        MultiFidelityRegressor(fidelities=["coarse", "fine"]).fit(RUNS, drag(RUNS))
    regressor = MultiFidelityRegressor(**NAMED).fit(RUNS, drag(RUNS))
    with pytest.raises(ValueError, match="medium"):
        regressor.predict(NEW.assign(mesh="medium"))
    with pytest.raises(ValueError, match="same order"):
        regressor.predict(NEW[["span", "mesh", "skin"]])
