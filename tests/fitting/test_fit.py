import copy
import warnings
from unittest import mock

import gpytorch
import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_ar1 import AR1LinearOperator, AR1MultiFidelityGP, AR1Warning, LevelSpec, NormalInverseGamma, fit_ar1
from gpytorch_ar1.fitting.objective import OBJECTIVES, LevelObjective
from gpytorch_ar1.inference.exact import ExactConditioner
from gpytorch_ar1.inference.recursion import support_of_rows
from tests.dense import Dense
from tests.problems import (
    DESIGNS,
    assert_close,
    assert_same_predictions,
    fitted,
    paper_example,
    points,
    rebuilt,
    rmse,
    simulator,
    table,
    top_search,
    with_level,
)

ROOT_TWO = np.sqrt(2)


def example(number, objective, theta):
    xs, ys, expensive = paper_example(number)
    levels = [
        LevelSpec(kernel="rbf", trend="constant", noise=0.0, integrate="none"),
        LevelSpec(kernel="rbf", lengthscale=theta / ROOT_TWO, trend="linear", noise=0.0, integrate="none"),
    ]
    model = fit_ar1(AR1MultiFidelityGP.from_levels(xs, ys, levels, warn=False), objective)
    grid = np.linspace(0, 1, 101)
    return *model.estimates(), rmse(model.predict(grid).mean, expensive(grid))


@pytest.mark.parametrize(
    ("objective", "theta", "beta", "variance", "error"),
    [
        ("ml", 0.24910, -3.4946, 32.753, 0.05673),
        ("concentrated", 0.25403, -3.6164, 40.25, 0.05350),
        ("reml", 0.25443, -3.6275, 40.64, None),
    ],
)
def test_example_1(objective, theta, beta, variance, error):
    low, high, measured = example(1, objective, 0.8)
    assert_close(ROOT_TWO * low.lengthscale, theta, 1e-5)
    assert_close(low.trend, beta, 1e-4)
    assert_close(low.variance, variance, 5e-3)
    assert_close(torch.cat([high.scale, high.trend]), [2, 20, -20], 1e-6)
    assert high.variance < 1e-12
    assert error is None or abs(measured - error) < 1e-5


def test_example_1_with_the_default_objective():
    low, high, measured = example(1, "map", 0.8)
    assert_close(ROOT_TWO * low.lengthscale, 0.25443, 0.01)
    assert_close(torch.cat([high.scale, high.trend]), [2, 20, -20], 1e-6)
    assert measured < 0.06


def test_example_2():
    _, high, measured = example(2, "ml", 0.07)
    assert_close(torch.cat([high.scale, high.trend]), [1.85879, 18.38586, -16.98648], 1e-5)
    assert_close([high.shape, 2 * high.rate], [0.5, 0.29191], 1e-5)
    assert_close(measured, 1.016, 1e-3)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("kind", ["nested", "partly nested"])
@pytest.mark.parametrize(
    "spec",
    [
        LevelSpec(),
        LevelSpec(scale="linear"),
        LevelSpec(noise="varying"),
        LevelSpec(kernel="matern52_product", trend="zero", scale=0.7),
        LevelSpec(kernel="rbf", trend="constant", prior=NormalInverseGamma([1.0, 0.0], 0.5, 2.0, 0.3)),
    ],
)
def test_analytic_gradient_equals_finite_differences(objective, kind, spec):
    model = fitted((14, 12, 10), kind, levels=[LevelSpec(noise=0.0, lengthscale=0.2)] * 2 + [spec])
    assert_gradient_equals_finite_differences(model, objective)


@pytest.mark.parametrize("kind", ["nested", "unrelated"])
def test_analytic_gradient_in_the_lengthscales_of_categories(kind):
    X, Y = table((16, 14), kind, width=4)
    X[:, 2:4] = (3 * X[:, 2:4]).floor()
    levels = [LevelSpec(noise=0.0, lengthscale=0.3), LevelSpec()]
    model = fit_ar1(AR1MultiFidelityGP(X, Y, levels=levels, categorical=[2, 3], warn=False))
    assert (assert_gradient_equals_finite_differences(model, "map")[:, 2:4].abs().amax(0) > 0.1).all()


@pytest.mark.parametrize("kind", ["nested", "unrelated"])
@torch.no_grad()
def test_the_objective_is_the_likelihood_of_the_predictor_under_every_link(kind):
    """The predictor's first conditioning is compared, since the search knows nothing of the link's slope."""
    model = fitted((20, 14, 12), kind, levels=[LevelSpec(noise=0.0, lengthscale=0.2)] * 2 + [LevelSpec()])
    hierarchy, (search, candidates) = model.hierarchies[0], top_search(model)
    rows, lower = hierarchy.rows, hierarchy.level_posteriors()[:-1]
    candidates.points[:, :2] -= 1
    free = [place for place, candidate in enumerate(candidates.models) if candidate.structure.rho is None]
    assert {candidates.models[place].structure.name for place in free} >= {"composed", "shift", "all", "sources"}
    for place in free:
        one = candidates.select([place])
        parameters = search.averaged(one, [0.0])
        prior = parameters.prior(hierarchy.box, rows[-1])
        conditioner = ExactConditioner(prior, support_of_rows(rows[-1], lower, rows[-2], prior.kernel.needs), rows[-1])
        covariance = conditioner.conditional.covariance(conditioner.own) / prior.spread**2
        covariance += torch.diag(prior.noise.of_rows(rows[-1]) + conditioner.conditional.jitter()) / prior.spread**2
        basis, y = (
            (conditioner.table / prior.spread).numpy()[:, :-1],
            conditioner.table[:, -1].numpy() / prior.spread.item(),
        )
        if search.shape.searches_scale:
            basis, y = basis[:, :1], y - basis[:, 1] * prior.coefficients[1].item()
        inverse = np.linalg.inv(covariance.numpy())
        residual = y - basis @ np.linalg.solve(basis.T @ inverse @ basis, basis.T @ inverse @ y)
        expected = np.linalg.slogdet(covariance.numpy())[1] + residual @ inverse @ residual
        value = LevelObjective("ml", search.shape, search.packing, search.data, one, False)(one.points).value
        assert_close(value - one.penalty - one.hyperprior(one.points)[0], expected, 1e-6 * abs(expected))


@torch.no_grad()
def assert_gradient_equals_finite_differences(model, objective):
    search, candidates = top_search(model, objective)
    point = candidates.mean + 0.3 * torch.randn_like(candidates.mean)
    point[:, :2] -= 1
    # Differences drown in rounding far from a prior that pins ρ, and where σ² is next to nothing.
    for place, candidate in enumerate(candidates.models):
        search.packing.unpack(point)["log_variance"][place] += 8 * (candidate.structure.name == "plane")
    is_pinned = candidates.rho_row[:, 0] > 1e3
    search.packing.unpack(point)["scale"][is_pinned] /= candidates.rho_row[is_pinned, :1]

    def evaluate(at, rescale=False):
        return LevelObjective(objective, search.shape, search.packing, search.data, candidates, rescale)(at)

    steps = 1e-5 * torch.eye(point.shape[1]).double()
    differences = torch.stack([evaluate(point + step).value - evaluate(point - step).value for step in steps], -1)
    torch.testing.assert_close(evaluate(point).gradient, differences / 2e-5, rtol=1e-5, atol=1e-5)
    if search.shape.has_common_factor:
        moved = evaluate(point, rescale=True)
        torch.testing.assert_close(vars(moved), vars(evaluate(moved.point)), rtol=1e-7, atol=1e-7)
    return differences / 2e-5


@pytest.mark.parametrize("kind", DESIGNS)
def test_ml_maximises_the_dense_likelihood_of_the_top_level(kind):
    X, Y = table((14, 12), kind, noise=0.1)
    spec = LevelSpec(kernel="matern52", trend="constant", noise=0.01, integrate="none")
    estimates = fit_ar1(AR1MultiFidelityGP(X, Y, levels=spec, warn=False), "ml").estimates()
    best = Dense(estimates, [spec] * 2, X, Y).log_likelihood()
    for name in ("lengthscale", "variance", "scale", "trend"):
        for factor in (0.98, 1.02):
            moved = copy.copy(estimates[1])
            object.__setattr__(moved, name, factor * getattr(moved, name))
            assert Dense([estimates[0], moved], [spec] * 2, X, Y).log_likelihood() < best + 1e-6


def test_same_seed_same_result_and_no_global_state_changes():
    state, filters = torch.get_rng_state(), list(warnings.filters)
    first, second = fitted(kind="unrelated"), fitted(kind="unrelated")
    assert_same_predictions(first, second, points(5), atol=0)
    assert_same_predictions(fit_ar1(first), second, points(5), atol=0)
    assert torch.equal(state, torch.get_rng_state())
    assert (warnings.filters, torch.get_default_dtype(), torch.get_num_threads()) == (filters, torch.float32, 1)


def test_the_kernel_is_chosen_by_evidence():
    x = points(60, 1)
    for y, kernel in ((torch.sin(9 * x), "rbf"), ((x - 0.4).abs(), "matern52")):
        assert fit_ar1(AR1MultiFidelityGP.from_levels([x], [y], LevelSpec(noise=0.0))).estimates()[0].kernel == kernel


def test_only_long_fits_show_progress(capsys):
    fitted()
    assert capsys.readouterr().err == ""
    with mock.patch("gpytorch_ar1.interface.fit._SECONDS_BEFORE_PROGRESS_BAR", 0):
        fitted()
    assert "Fitting" in capsys.readouterr().err


def test_fit_gpytorch_mll_runs_the_tuned_fit():
    model = AR1MultiFidelityGP(*table())
    mll = fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert not mll.training
    assert_same_predictions(model, fitted(), points(5), atol=0)


@pytest.mark.parametrize("kind", ["nested", "unrelated"])
@pytest.mark.parametrize("route", ["adam", "botorch"])
@pytest.mark.parametrize("fast", [False, True])
def test_gradient_training_improves_the_model_and_keeps_the_structure(kind, route, fast):
    X, Y = table(kind=kind, seed=1)
    model, x = AR1MultiFidelityGP(X, Y), points(100)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    with pytest.warns(AR1Warning, match="not been fitted"):
        error_before = rmse(model.predict(x).mean, simulator(x, 1))
    loss_before = -mll(model(X), Y[:, 0]).item()
    with (
        gpytorch.settings.fast_computations(log_prob=fast),
        mock.patch.object(AR1LinearOperator, "to_dense", side_effect=AssertionError),
        mock.patch("torch.linalg.cholesky_ex", wraps=torch.linalg.cholesky_ex) as cholesky,
    ):
        if route == "adam":
            optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
            for _ in range(50):
                optimizer.zero_grad()
                (-mll(model(X), model.train_targets)).backward()
                optimizer.step()
        else:
            fit_gpytorch_mll(mll, optimizer=fit_gpytorch_mll_scipy, optimizer_kwargs={"options": {"maxiter": 30}})
    assert {call.args[0].shape[-1] for call in cholesky.call_args_list} == {30, 10}
    assert -mll(model.train()(X), Y[:, 0]).item() < loss_before - 0.5
    assert rmse(model.predict(x).mean, simulator(x, 1)) < 0.6 * error_before


def test_training_gradients_pass_gradcheck():
    X, Y = table((8, 6, 5), "partly nested")
    model = AR1MultiFidelityGP(X, Y, levels=LevelSpec(scale="linear"), warn=False)
    assert torch.autograd.gradcheck(lambda *_: model.likelihood(model(X)).log_prob(Y[:, 0]), tuple(model.parameters()))


@pytest.mark.parametrize("kind", ["nested", "unrelated"])
def test_a_gpytorch_kernel_trains_to_the_optimum_of_the_built_in_one(kind):
    def fit(kernel):
        return fitted(
            (20, 12), kind, levels=LevelSpec(kernel=kernel, trend="constant", noise=0.01), noise=0.1, objective="reml"
        )

    kernel = gpytorch.kernels.MaternKernel(ard_num_dims=2)
    own, built_in = fit(kernel), fit("matern52")
    assert own.estimates()[0].kernel == "MaternKernel"
    assert_close(own.estimates()[0].lengthscale / built_in.estimates()[0].lengthscale, 1, 1e-2)
    assert_same_predictions(own, built_in, points(10), atol=5e-3)
    assert not kernel.raw_lengthscale.any()


def test_a_gpytorch_kernel_takes_a_fixed_lengthscale_in_the_users_units():
    models = [
        fitted(levels=LevelSpec(kernel=k, lengthscale=[0.2, 0.3], variance=1.0, noise=0.0, trend="constant"))
        for k in ("rbf", gpytorch.kernels.RBFKernel())
    ]
    assert_same_predictions(*models, points(5))


def test_a_periodic_kernel_extrapolates():
    x = torch.linspace(0, 1, 40).double()
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.PeriodicKernel())
    kernel.base_kernel.period_length = 0.26
    model = fit_ar1(
        AR1MultiFidelityGP.from_levels([x], [(8 * torch.pi * x).sin()], LevelSpec(kernel=kernel, trend="constant"))
    )
    assert_close(model.predict(x + 1).mean[:, 0], (8 * torch.pi * x).sin(), 0.02)


def searched_sizes(fit):
    """The row counts at which ``fit`` evaluates an objective."""
    with mock.patch.object(LevelObjective, "__call__", autospec=True, side_effect=LevelObjective.__call__) as call:
        fit()
    return [arguments.args[0].shape.num_rows for arguments in call.call_args_list]


@pytest.mark.parametrize("route", ["condition", "set_train_data", "state_dict", "warm_start"])
def test_a_refit_skips_unchanged_levels_and_matches_a_new_fit(route):
    X, Y = table((40, 16), shuffle=False)
    old = model = fit_ar1(AR1MultiFidelityGP(X[:-1], Y[:-1]))
    if route == "condition":
        model = old.condition_on_observations(X[-1:], Y[-1:])
    elif route == "set_train_data":
        model.set_train_data(X, Y, strict=False)
    else:
        model = rebuilt(old, X, Y) if route == "state_dict" else AR1MultiFidelityGP(X, Y)
    assert set(searched_sizes(lambda: fit_ar1(model, warm_start=old if route == "warm_start" else None))) == {16}
    assert_same_predictions(model, fit_ar1(AR1MultiFidelityGP(X, Y)), points(20), atol=5e-3)


def test_other_outputs_or_another_objective_are_fitted_afresh():
    X, Y = table()
    model = fitted()
    model.set_train_data(targets=100 * Y.cos())
    assert_same_predictions(fit_ar1(model), fit_ar1(AR1MultiFidelityGP(X, 100 * Y.cos())), points(5), atol=0)
    assert_same_predictions(fit_ar1(fitted(), "reml"), fitted(objective="reml"), points(5), atol=0)


def test_a_large_level_is_searched_on_a_subset_and_polished_on_all_rows():
    X, Y = table((700, 20), width=3, noise=(0.02, 0.0))
    model = AR1MultiFidelityGP(X, Y)
    sizes = searched_sizes(lambda: fit_ar1(model))
    assert sizes[0] < 300 and 700 in sizes
    assert_close(model.estimates()[0].noise / 0.02**2, 1, 0.2)
    assert rmse(model.posterior(with_level(points(200, 3), 0)).mean, simulator(points(200, 3), 0)) < 0.01


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="objective='mle' is not known"):
        fit_ar1(fitted(), "mle")
    with pytest.raises(ValueError, match="warm_start has other inputs"):
        fit_ar1(fitted(), warm_start=fitted(width=3))
