"""Variational levels, and predictions in bounded memory."""

from unittest import mock

import numpy as np
import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, fit_ar1
from gpytorch_ar1.inference.recursion import RecursionState
from tests.dense import conditioned, correlation
from tests.problems import (
    assert_close,
    assert_same_predictions,
    fitted,
    points,
    queries,
    rebuilt,
    rmse,
    simulator,
    table,
)


@pytest.mark.parametrize("sparse", [0, 1, 2])
@pytest.mark.parametrize("integrate", ["none", "coefficients"])
def test_inducing_points_at_every_distinct_row_give_the_exact_model(sparse, integrate):
    X, Y = table((16, 12, 9), "partly nested", noise=0.1)
    repeated = X[:, -1] == sparse
    X, Y, inducing = torch.cat([X, X[repeated]]), torch.cat([Y, Y[repeated] + 0.05]), X[repeated, :2]
    settings = {
        "kernel": "matern52",
        "lengthscale": 0.3,
        "variance": 0.7,
        "trend": "linear",
        "noise": 0.01,
        "integrate": integrate,
    }
    levels = [LevelSpec(**settings, inducing_points=inducing if level == sparse else None) for level in range(3)]
    models = [fit_ar1(AR1MultiFidelityGP(X, Y, levels=specs, warn=False)) for specs in (levels, LevelSpec(**settings))]
    posteriors = [model.posterior(queries(9, 3)) for model in models]
    assert_close(posteriors[0].mean, posteriors[1].mean, 1e-6)
    assert_close(*(posterior.distribution.covariance_matrix for posterior in posteriors), 1e-6)


def test_a_variational_level_equals_titsias_formulas():
    X, Y = table((2500,), noise=0.3)
    z, x, y = points(30).numpy(), points(5, seed=2).numpy(), Y[:, 0].numpy()
    model = fit_ar1(
        AR1MultiFidelityGP(X, Y, levels=LevelSpec("matern52", 0.5, 1.0, "zero", noise=0.09, inducing_points=z))
    )
    zz, zn, zx, xx = (correlation("matern52", a, b, 0.5) for a, b in ((z, z), (z, X[:, :2].numpy()), (z, x), (x, x)))
    sigma = np.linalg.inv(zz + zn @ zn.T / 0.09)
    posterior = model.posterior(np.c_[x, np.zeros(5)])
    assert_close(posterior.mean[:, 0], zx.T @ sigma @ zn @ y / 0.09, 1e-6)
    assert_close(posterior.distribution.covariance_matrix, xx - zx.T @ (np.linalg.inv(zz) - sigma) @ zx, 1e-6)


@pytest.fixture(scope="module")
def large():
    return fitted((16_000, 20), noise=(0.2, 0.0), levels=[LevelSpec(inducing_points=40), LevelSpec()])


def test_many_noisy_rows_beat_an_exact_fit_on_a_few(large):
    x, few = points(300), fitted((250, 20), noise=(0.2, 0.0))
    assert rmse(large.predict(x).mean, simulator(x, 1)) < 0.5 * rmse(few.predict(x).mean, simulator(x, 1))
    assert_close(large.estimates()[0].noise, 0.04, 0.004)


def test_a_deterministic_code_keeps_honest_intervals():
    model, x = (
        fitted((1000, 20), width=3, levels=[LevelSpec(inducing_points=40, noise=0.0), LevelSpec()]),
        points(300, 3),
    )
    for level in range(2):
        prediction = model.predict(x, level)
        error = prediction.mean[:, 0] - torch.tensor(simulator(x, level))
        assert error.std() < 0.1 and (error.abs() < 1.96 * prediction.stddev[:, 0]).double().mean() > 0.85


def test_everything_else_works_on_top_of_a_variational_level(large, tmp_path):
    query = queries(5, 2)
    fantasy = large.fantasize(query[:2], SobolQMCNormalSampler(torch.Size([2]), seed=0))
    joint, noisy = large.posterior(query), large.posterior(query[:2], observation_noise=True)
    noise = (noisy.variance - joint.variance[:2])[:, 0].numpy()
    mean, _ = conditioned(
        joint.mean[:, 0].numpy(),
        joint.distribution.covariance_matrix.numpy(),
        fantasy.train_targets[0, -2:].numpy(),
        noise,
    )
    assert_close(fantasy.posterior(query[2:]).mean[0, :, 0], mean, 1e-6)
    large.save(tmp_path / "model.pt")
    assert_same_predictions(large, AR1MultiFidelityGP.load(tmp_path / "model.pt"), points(3), atol=0)
    assert large.cross_validate().q2 > 0.99
    assert_close(large.bayesian_posterior(query).mean, joint.mean, 1e-2)


def test_predict_works_in_chunks_without_a_joint_covariance():
    model, x = fitted(), points(80_000)
    expected = model.predict(x[-5:])
    with (
        mock.patch.object(RecursionState, "joint_covariance", side_effect=AssertionError),
        mock.patch("torch.linalg.cholesky_ex", side_effect=AssertionError),
        mock.patch("torch.linalg.solve_triangular", wraps=torch.linalg.solve_triangular) as solve,
    ):
        prediction = model.predict(x)
        assert max(call.args[1].numel() for call in solve.call_args_list) <= 2**19
        assert_close(model.posterior(torch.nn.functional.pad(x, (0, 1), value=1.0)).variance, prediction.variance, 1e-9)
    assert_close(prediction.mean[-5:], expected.mean, 1e-9)


def test_a_fit_of_very_many_rows_leaves_its_posterior_for_the_first_prediction():
    X, Y = table((8000, 12), "unrelated", noise=0.05)
    levels = [LevelSpec("rbf", lengthscale=0.5, trend="constant", inducing_points=30), LevelSpec()]
    model = fit_ar1(AR1MultiFidelityGP(X, Y, levels=levels, warn=False))
    with mock.patch("gpytorch_ar1.inference.hierarchy.condition_sparsely", side_effect=AssertionError):
        model.predict(points(3))
    assert_same_predictions(model, rebuilt(model, X, Y, levels=levels), points(5))
