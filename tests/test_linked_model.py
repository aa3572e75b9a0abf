"""What users do with a model, on one that a default fit gave a curved link and a power."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from botorch.acquisition import qMultiFidelityKnowledgeGradient
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import gmean, qmc

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, fit_ar1
from tests.dense_link import DenseLink
from tests.problems import assert_close, assert_same_predictions, designs, forrester, points, queries, rmse, with_level

KINDS = ("nested", "partly nested", "unrelated")


def code(x, level):
    """Multiplicative, and the target folds the cheap level over."""
    x = np.asarray(x)
    cheap = np.sin(7 * x[:, 0]) + np.cos(4 * x[:, 1] + x[:, 0])
    return np.exp(2 * cheap if level == 0 else 0.8 * cheap**2 + 0.3 * x[:, 1])


def rows(kind, sizes=(45, 18), noise=0.0, seed=0):
    xs, rng = designs(sizes, kind, seed=seed), np.random.default_rng(seed)
    y = np.concatenate([code(x, level) for level, x in enumerate(xs)])
    X = np.vstack([with_level(x, level) for level, x in enumerate(xs)])
    return torch.tensor(X), torch.tensor(y * np.exp(noise * rng.normal(size=len(y))))[:, None]


def assert_is_curved_and_powered(model):
    assert model.estimates()[-1].output_power == 0
    assert model.hierarchies[0].level_posteriors()[-1].prior.kernel.is_curved


@cache
def _fitted(kind, noise):
    model = fit_ar1(AR1MultiFidelityGP(*rows(kind, noise=noise), warn=False))
    assert_is_curved_and_powered(model)
    return model


def curved(kind="partly nested", noise=0.0):
    return copy.deepcopy(_fitted(kind, noise))


def log_error(model):
    return rmse(model.predict(points(300)).mean.log(), np.log(code(points(300), 1)))


@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_beats_a_linear_link_and_its_intervals_hold(kind):
    model, truth = curved(kind), torch.tensor(code(points(300), 1))[:, None]
    linear = fit_ar1(AR1MultiFidelityGP(*rows(kind), levels=LevelSpec(link="linear"), warn=False))
    assert rmse(model.predict(points(300)).mean, truth) < 0.2 * rmse(linear.predict(points(300)).mean, truth)
    lower, upper = model.predict(points(300)).interval(0.95)
    assert (lower > 0).all()
    assert ((lower < truth) & (truth < upper)).double().mean() > 0.8


@pytest.mark.parametrize("kind", KINDS)
def test_the_fitted_posterior_is_the_dense_one(kind):
    model, query = curved(kind, noise=0.05), queries(9, 2)
    mean, covariance, _ = DenseLink(model, model.train_inputs[0], model.train_targets, query).posterior()
    posterior = model.posterior(query)
    assert_close(posterior.mean[:, 0] / torch.tensor(mean), 1, 1e-6)
    assert_close((posterior.distribution.covariance_matrix.numpy() - covariance) / np.outer(mean, mean), 0, 1e-6)


def test_a_cheap_run_informs_the_target_with_the_sign_of_the_local_slope():
    model, x = curved("nested"), points(200)
    cheap = np.log(code(x, 0)) / 2
    pairs = torch.stack([torch.tensor(with_level(x, level)) for level in (0, 1)], -2)
    covariance = model.posterior(pairs).distribution.covariance_matrix[:, 0, 1].numpy()
    is_steep = np.abs(cheap) > 0.5
    assert (np.sign(covariance) == np.sign(cheap))[is_steep].mean() > 0.95


def test_the_knowledge_gradient_has_a_finite_gradient_at_both_levels():
    model, target = curved(), lambda X: torch.cat([X[..., :2], torch.ones_like(X[..., 2:])], -1)
    acquisition = qMultiFidelityKnowledgeGradient(model, num_fantasies=4, project=target)
    X = queries(10, 2).reshape(2, 5, 3).requires_grad_()
    (gradient,) = torch.autograd.grad(acquisition(X).sum(), X)
    assert gradient.isfinite().all()
    assert (gradient[:, 0, :2] != 0).all()


def test_fantasies_average_to_the_posterior():
    model, new, query = curved(), queries(3, 2), queries(6, 2, seed=5)
    after = model.fantasize(new, SobolQMCNormalSampler(torch.Size([2048]), seed=0)).posterior(query)
    before = model.posterior(query)
    assert_close((after.mean.mean(0) - before.mean) / before.variance.sqrt(), 0, 0.01)
    assert_close((after.mean.var(0) + after.variance[0]) / before.variance, 1, 0.02)


def test_training_mode_has_the_likelihoods_gradient_and_a_step_raises_it():
    model = curved(noise=0.05).train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)

    def value():
        return mll(model(*model.train_inputs), model.train_targets)

    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    start, gradients = value().item(), torch.autograd.grad(value(), trainable, materialize_grads=True)
    rise = sum(gradient.square().sum() for gradient in gradients)
    with torch.no_grad():
        for parameter, gradient in zip(trainable, gradients, strict=True):
            parameter += 1e-5 * gradient / rise.sqrt()
        assert (value().item() - start) / (1e-5 * rise.sqrt()) == pytest.approx(1, abs=0.01)
    assert log_error(model) < 1.1 * log_error(curved(noise=0.05))


@pytest.mark.parametrize("kind", KINDS)
def test_the_bayesian_posterior_has_the_same_median_and_samples_its_own_quantiles(kind):
    model, query = curved(kind), queries(6, 2)
    law, prediction = model.bayesian_posterior(query), model.posterior(query)
    assert_close((law.mean - prediction.mean) / prediction.variance.sqrt(), 0, 0.5)
    probabilities, samples = torch.tensor([0.05, 0.5, 0.95]).double(), law.rsample(torch.Size([4000]))
    shares = (samples[:, None] < law.quantile(probabilities)).double().mean(0)
    assert (samples > 0).all()
    assert_close(shares - probabilities[:, None, None], 0, 0.035)


@pytest.mark.parametrize("all_levels", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_cross_validation_agrees_with_leaving_each_row_out(kind, all_levels):
    model = curved(kind, noise=0.05)
    result, (X, Y) = model.cross_validate(all_levels=all_levels), rows(kind, noise=0.05)
    means, variances = [], []
    for row in result.index:
        kept = (X[:, :2] != X[row, :2]).any(-1) if all_levels else torch.arange(len(X)) != row
        model.set_train_data(X[kept], Y[kept], strict=False)
        prediction = model.predict(X[row, None, :2])
        means.append(prediction.mean[0])
        variances.append(prediction.variance[0])
    # The closed form keeps the link's features and slope as they were with the row.
    assert ((result.mean - torch.stack(means)).square() / torch.stack(variances)).mean().sqrt() < 0.5
    assert_close((result.variance / torch.stack(variances)).log().abs().median(), 0, 0.2)


@pytest.mark.parametrize("sparse_levels", [(0,), (1,), (0, 1)])
def test_variational_levels_keep_the_link_and_the_power(sparse_levels):
    X, Y = rows("unrelated", (150, 80), noise=0.02)
    levels = [LevelSpec(inducing_points=50 if level in sparse_levels else None) for level in (0, 1)]
    model = fit_ar1(AR1MultiFidelityGP(X, Y, levels=levels, warn=False))
    assert_is_curved_and_powered(model)
    assert log_error(model) < 0.05


def test_a_warm_refit_takes_in_new_rows_and_is_as_good_as_a_cold_one():
    new = queries(4, 2, seed=7)
    Y = torch.tensor(np.where(new[:, 2] == 0, code(new, 0), code(new, 1)))[:, None]
    warm = fit_ar1(curved().condition_on_observations(new, Y))
    cold = fit_ar1(AR1MultiFidelityGP(warm.train_inputs[0], warm.train_targets, warn=False))
    assert_is_curved_and_powered(warm)
    assert_close(warm.posterior(new).mean / Y, 1, 1e-3)
    assert log_error(warm) < 1.5 * log_error(cold)


def test_a_refit_gives_up_a_chosen_power_when_a_row_has_the_other_sign():
    new, Y = queries(1, 2, seed=7), torch.tensor([[-3.0]]).double()
    model = fit_ar1(curved().condition_on_observations(new, Y))
    assert model.estimates()[0].output_power == 1
    assert model.predict(points(5)).mean.isfinite().all()


@pytest.mark.parametrize("has_added_rows", [False, True])
def test_files_pickles_and_state_dicts_predict_the_same(tmp_path, has_added_rows):
    model = curved()
    if has_added_rows:
        model = model.condition_on_observations(queries(2, 2, seed=7), torch.tensor([[2.0], [3.0]]).double())
    model.save(tmp_path / "model.pt")
    fresh = AR1MultiFidelityGP(model.train_inputs[0], model.train_targets, warn=False)
    fresh.load_state_dict(model.state_dict())
    for other in (AR1MultiFidelityGP.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model)), fresh):
        assert_same_predictions(model, other, points(20), 1e-9)
        assert str(other.estimates()) == str(model.estimates())


def test_the_target_rejects_a_power_that_only_the_cheap_level_asks_for():
    xs = designs((45, 12))
    ys = [code(xs[0], 0), code(xs[1], 0) + 10 + 20 * xs[1][:, 0]]
    assert fit_ar1(AR1MultiFidelityGP.from_levels(xs[:1], ys[:1])).estimates()[0].output_power == 0
    assert fit_ar1(AR1MultiFidelityGP.from_levels(xs, ys)).estimates()[0].output_power == 1


def test_four_random_target_rows_serve_forresters_example():
    """With so few rows the structure "curve" counts: without it the error is a third larger."""
    grid, errors = np.linspace(0, 1, 200), []
    for seed in range(8):
        x0, x1 = (qmc.LatinHypercube(1, seed=seed + at).random(size)[:, 0] for at, size in [(0, 11), (100, 4)])
        model = AR1MultiFidelityGP.from_levels([x0, x1], [forrester(x0) / 2 + 10 * x0 - 10, forrester(x1)], warn=False)
        errors.append(rmse(fit_ar1(model).predict(grid).mean, forrester(grid)))
    assert gmean(errors) < 1.05
