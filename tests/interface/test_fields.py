"""Outputs that form a field: ``components=``."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.models.transforms import Log
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.linalg import block_diag

from gpytorch_ar1 import AR1MultiFidelityGP, AR1Warning, LevelSpec, fit_ar1
from tests.dense import conditioned
from tests.problems import assert_close, assert_same_predictions, points, queries, rebuilt, rmse, table, with_level

PLACES = np.linspace(0, 1, 12)
KINDS = [3, "auto"]


def curves(X):
    """A bump that moves with the first input, on a slope that follows the second."""
    first, second, level = np.asarray(X).T[..., None]
    bump = np.exp(-((PLACES - 0.3 - 0.4 * first) ** 2) / (0.12 - 0.03 * level))
    return torch.tensor((0.8 + 0.2 * level) * bump + second * PLACES + 0.1 * level)


X = table((24, 10), "partly nested", shuffle=False)[0]
Y = curves(X)


@cache
def field(components):
    return fit_ar1(AR1MultiFidelityGP(X, Y, components=components))


def moments(posterior):
    return posterior.mean.flatten().numpy(), posterior.distribution.covariance_matrix.numpy()


def test_the_posterior_is_that_of_the_coefficients_on_the_basis_plus_what_it_leaves_out():
    model, query = field(3), queries(4, 2)
    (view,), centre = model.outputs.field.bases, model.outputs.field.centre.numpy()
    basis, units, leftover = view.directions.numpy(), view.units.numpy(), view.leftover.numpy()
    level = X[:, -1].long().numpy()
    plain = AR1MultiFidelityGP(X, (Y.numpy() - centre[level]) / units[level] @ basis.T, output_power=1, warn=False)
    plain.outputs.load_state_dict(model.outputs.state_dict(), strict=False)

    level = query[:, -1].long().numpy()
    mean, covariance = centre[level].ravel(), block_diag(*(shapes.T @ shapes for shapes in view.missed.numpy()[level]))
    np.fill_diagonal(covariance, leftover[level])
    for index, direction in enumerate(basis):
        loading = np.kron(np.eye(4), direction[:, None]) * units[level].reshape(-1, 1)
        own_mean, own_covariance = moments(plain.posterior(query, output_indices=[index]))
        mean, covariance = mean + loading @ own_mean, covariance + loading @ own_covariance @ loading.T
    posterior = model.posterior(query)
    assert_close(moments(posterior)[0], mean, 1e-7)
    assert_close(moments(posterior)[1], covariance, 1e-7)
    assert_close(posterior.variance.flatten(), covariance.diagonal(), 1e-9)


@pytest.mark.parametrize("components", [1, 2, "auto"])
def test_the_intervals_hold_what_the_basis_leaves_out(components):
    x = points(200)
    lower, upper = field(components).predict(x).interval()
    truth = curves(with_level(x, 1))
    assert ((lower < truth) & (truth < upper)).double().mean() > 0.88


@pytest.mark.parametrize("components", [2, 3, 4])
def test_a_sum_over_neighbouring_outputs_has_the_variance_of_its_errors(components):
    query, weights = torch.tensor(with_level(points(200), 1))[:, None], torch.tensor(PLACES < 0.3).double()
    total = field(components).posterior(query, posterior_transform=ScalarizedPosteriorTransform(weights))
    errors = total.mean.flatten() - curves(query[:, 0]) @ weights
    assert 0.5 < errors.square().mean() / total.variance.mean() < 2


def test_few_rows_of_many_outputs_narrow_the_intervals_together():
    model, x = fit_ar1(AR1MultiFidelityGP(X[:30], Y[:30], components="auto")), points(200)
    errors, narrowed = model.predict(x).mean - curves(with_level(x, 1)), model.predict(x).stddev
    model.outputs.field.narrowing.fill_(1.0)
    assert narrowed.mean() < 0.9 * model.predict(x).stddev.mean()
    assert (errors.abs() < 1.96 * narrowed).double().mean() > 0.9


def test_an_automatic_basis_is_accurate_and_stops_at_the_fields_rank():
    x = points(100)
    assert rmse(field("auto").predict(x).mean, curves(with_level(x, 1))) < 0.01
    model = fit_ar1(AR1MultiFidelityGP(X, Y[:, [3, 8]] @ torch.randn(2, 30).double(), components="auto"))
    assert len(model.outputs.field.bases[0].directions) == 2 and "components: 2 principal" in repr(model)


@pytest.mark.parametrize("components", KINDS)
def test_all_ways_to_ask_agree(components):
    model, query = field(components), queries(3, 2)
    posterior = model.posterior(query)
    covariance = moments(posterior)[1].reshape(3, 12, 3, 12)
    assert_close(model.predict(query[:1, :2], 0).mean, posterior.mean[:1], 1e-9)
    assert_close(model.predict(query[1:2, :2]).variance, posterior.variance[1:2], 1e-9)
    assert_close(moments(model.posterior(query, [5]))[1], covariance[:, 5, :, 5], 1e-9)
    assert_close(moments(model.posterior(query, [7, 2]))[1], covariance[:, [7, 2]][..., [7, 2]].reshape(6, 6), 1e-9)
    assert_close(model(query).covariance_matrix[5], covariance[:, 5, :, 5], 1e-9)
    assert_close(model.posterior(query.expand(2, 3, 3)).variance[1], posterior.variance, 1e-9)
    total = model.posterior(query, posterior_transform=ScalarizedPosteriorTransform(torch.ones(12).double()))
    assert_close(moments(total)[1], covariance.sum((1, 3)), 1e-9)
    noisy = model.posterior(query, observation_noise=torch.full((3, 12), 0.5))
    assert_close(noisy.variance - posterior.variance, 0.5, 1e-9)
    assert_close(moments(pickle.loads(pickle.dumps(posterior)))[1], moments(posterior)[1], 0)


def assert_drawn_from(draws, posterior, atol):
    mean, covariance = moments(posterior)
    deviation = np.sqrt(covariance.diagonal())
    draws, correlation = (draws.flatten(1).numpy() - mean) / deviation, covariance / np.outer(deviation, deviation)
    assert np.abs(correlation.diagonal(1)).max() > 0.5
    assert_close(draws.mean(0), 0, atol)
    assert_close(np.cov(draws.T), correlation, atol)


@pytest.mark.parametrize("components", KINDS)
def test_samples_have_the_posteriors_correlations(components):
    posterior = field(components).posterior(queries(3, 2, seed=3))
    assert_drawn_from(posterior.rsample(torch.Size([20_000])), posterior, 0.05)
    assert_drawn_from(SobolQMCNormalSampler(torch.Size([2048]), seed=0)(posterior), posterior, 0.05)


@pytest.mark.parametrize("components", [2, 5])
def test_paths_have_them_at_each_point(components):
    model, query = field(components), queries(2, 2, seed=3)
    for point, draws in zip(query, model.sample_paths(600)(query).unbind(1), strict=True):
        assert_drawn_from(draws, model.posterior(point[None]), 0.2)


def test_sobol_indices_are_those_of_each_output():
    Y = X[:, :1] * torch.tensor(1 - PLACES) + X[:, 1:2] * torch.tensor(PLACES) + X[:, 2:]
    model = fit_ar1(AR1MultiFidelityGP(X, Y, components=2))
    indices = model.sobol([[0, 0], [1, 1]], num_paths=16, num_points=256)
    assert_close(indices.first_order[1], PLACES**2 / (PLACES**2 + (1 - PLACES) ** 2), 0.02)


def test_every_entry_point_gives_the_same_model():
    outputs = [f"p{index}" for index in range(12)]
    frame = pd.DataFrame(np.c_[X, Y], columns=["a", "b", "mesh", *outputs])
    by_levels = AR1MultiFidelityGP.from_levels([X[:24, :2], X[24:, :2]], [Y[:24], Y[24:]], components=np.int64(3))
    named = AR1MultiFidelityGP.from_dataframe(frame, ["a", "b"], outputs, "mesh", components=3)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(named.likelihood, named))
    for model in (fit_ar1(by_levels), named):
        assert_same_predictions(model, field(3), points(5))
    assert {"p11_mean", "p0_lower"} <= set(named.predict(frame[-2:]).to_frame().columns)
    assert [estimate.output for estimate in named.estimates()][-1] == "principal component 2"


@pytest.mark.parametrize("components", KINDS)
@pytest.mark.parametrize("is_conditioned", [False, True])
def test_files_pickles_and_state_dicts_predict_the_same(components, is_conditioned, tmp_path):
    def extended(model, new=queries(2, 2, seed=5)):  # noqa: B008
        return model.condition_on_observations(new, curves(new)) if is_conditioned else model

    model = extended(field(components))
    model.save(tmp_path / "field.pt")
    others = [AR1MultiFidelityGP.load(tmp_path / "field.pt"), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)]
    for other in others:
        assert_same_predictions(model, other, points(5), atol=0)
    assert_same_predictions(model, extended(rebuilt(model, X, Y, components=components)), points(5))
    all_rows = rebuilt(model, model.train_inputs[0], model.train_targets.T, components=components)
    assert_same_predictions(model, all_rows, points(5))


def test_cross_validation_equals_a_model_without_the_point_on_the_same_basis():
    options = {"components": 3, "levels": LevelSpec(lengthscale=0.5, noise=0.0)}
    model = fit_ar1(AR1MultiFidelityGP(X, Y, **options))
    result = model.cross_validate()
    assert_close(result.observed, Y[24:], 0)
    for place in (0, 9):
        row = X[24 + place]
        kept = (X[:, :2] != row[:2]).any(1)
        expected = rebuilt(model, X[kept], Y[kept], **options).posterior(row[None])
        assert_close(result.mean[place], expected.mean[0], 1e-6)
        assert_close(result.variance[place], expected.variance[0], 1e-6)
    assert "over 12 outputs" in repr(result)


def test_conditioning_on_a_whole_basis_is_gaussian_conditioning():
    model = fit_ar1(AR1MultiFidelityGP(X, Y[:, [2, 6, 10]], components=3, levels=LevelSpec("matern52", 0.5, noise=0.0)))
    new, query = queries(2, 2, seed=5), queries(3, 2)
    observed = curves(new)[:, [2, 6, 10]]
    expected = conditioned(*moments(model.posterior(torch.cat([new, query]))), observed.flatten().numpy(), np.zeros(6))
    for values in (observed, observed[None]):
        mean, covariance = moments(model.condition_on_observations(new, values).posterior(query))
        assert_close(mean, expected[0], 1e-6)
        assert_close(covariance.reshape(9, 9), expected[1], 1e-8)


def test_a_refit_takes_new_rows_into_the_basis():
    new = torch.tensor(with_level(points(8, seed=6), 1))
    model = fit_ar1(field(3).condition_on_observations(new, curves(new)))
    whole = fit_ar1(AR1MultiFidelityGP(torch.cat([X, new]), torch.cat([Y, curves(new)]), components=3))
    assert_same_predictions(model, whole, points(5), atol=0)


def test_fantasies_average_to_the_posterior():
    model, query = field(3), queries(2, 2)
    fantasy = model.fantasize(queries(2, 2, seed=5), SobolQMCNormalSampler(torch.Size([512]), seed=0))
    before, after = model.posterior(query), fantasy.posterior(query)
    assert_close((after.mean.mean(0) - before.mean) / before.variance.sqrt(), 0, 0.05)
    assert_close((after.mean.var(0) + after.variance[0]) / before.variance, 1, 0.05)


@pytest.mark.parametrize("is_noisy", [False, True])
def test_botorch_maximises_a_function_of_the_field(is_noisy):
    options = {
        "objective": GenericMCObjective(lambda y, X: y[..., 8] - y[..., 2]),
        "sampler": SobolQMCNormalSampler(torch.Size([32]), seed=0),
    }
    acquisition = (
        qLogNoisyExpectedImprovement(field(3), X[24:], prune_baseline=False, **options)
        if is_noisy
        else qLogExpectedImprovement(field(3), (Y[24:, 8] - Y[24:, 2]).max(), **options)
    )
    bounds = torch.tensor([[0.0] * 3, [1.0] * 3]).double()
    best, _ = optimize_acqf(acquisition, bounds, 1, num_restarts=1, raw_samples=32, fixed_features={2: 1.0})
    assert_close(best, 1, 0.1)


def test_a_field_moves_with_the_model_and_makes_nothing_on_the_default_device():
    query = queries(2, 2)
    with torch.device("meta"):
        model = fit_ar1(AR1MultiFidelityGP(X, Y, components="auto", levels=LevelSpec("matern52", noise=0.0)))
        assert not model.posterior(query).rsample().is_meta and not model.sample_paths(1)(query).is_meta
    assert model.to("meta").posterior(query.to("meta")).variance.is_meta


def test_given_noise_and_an_outcome_transform():
    noise = torch.tensor(np.random.default_rng(0).normal(0, 0.03, (6, *Y.shape)))
    models = [fit_ar1(AR1MultiFidelityGP(X, Y + draw, torch.full_like(Y, 0.03**2), components=4)) for draw in noise]
    errors = torch.stack([model.predict(X[24:, :2]).mean - Y[24:] for model in models])
    assert errors.norm() < 0.7 * noise[:, 24:].norm()
    model = fit_ar1(AR1MultiFidelityGP(X, Y.exp(), components=3, outcome_transform=Log()))
    assert_close(model.predict(points(4)).interval()[0].log(), field(3).predict(points(4)).interval()[0], 1e-4)


@pytest.mark.parametrize(
    ("outputs", "options", "message"),
    [
        (Y, {"components": 13}, "a count from 1 to 12"),
        (Y, {"components": 0.99}, "a count from 1 to 12"),
        (Y, {"components": 3, "output_power": 0}, "Pass outcome_transform=Log"),
        (Y, {"components": 3, "levels": LevelSpec(noise=0.1)}, "pass known noise as train_Yvar"),
        (Y.masked_fill(Y.eq(Y[7, 3]), torch.nan), {"components": 3}, "some are missing in row 7"),
    ],
)
def test_what_has_no_basis_is_refused(outputs, options, message):
    with pytest.raises(ValueError, match=message):
        AR1MultiFidelityGP(X, outputs, **options)


def test_more_components_than_the_rows_span_are_pointed_out():
    with pytest.warns(AR1Warning, match="span only 2"):
        AR1MultiFidelityGP(X, Y[:, [3, 8]].repeat(1, 4), components=5)
