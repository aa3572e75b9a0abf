"""Continuous fidelities against the dense Gaussian, and their derivatives against finite differences."""

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec
from gpytorch_ar1.fitting.objective import LevelObjective
from tests.dense import conditioned
from tests.dense_dial import dense_posterior
from tests.inference.test_link_exactness import assert_posterior
from tests.inference.test_paths import assert_follow_the_posterior
from tests.meshes import mixed_queries, scattered, unsearched
from tests.problems import assert_close, top_search


def dense_at(model, query, given_orders=()):
    X, size = torch.cat([model.train_inputs[0], query]).numpy(), len(model.train_targets)
    distances = np.c_[X[:, 2:3], 1 / X[:, 3:]]
    mean, covariance, noise = dense_posterior(model, distances, X[:, :2], model.train_targets.numpy(), given_orders)
    return mean[size:], covariance[size:, size:], noise[size:]


@settings(max_examples=16, phases=[Phase.generate])
@given(
    num_dials=st.integers(1, 2),
    noisy=st.booleans(),
    seed=st.integers(0, 10_000),
    order=st.sampled_from([None, {2: 1.5}]),
)
def test_the_posterior_at_mixed_fidelities_is_the_dense_one(num_dials, noisy, seed, order):
    model, query = unsearched(num_dials, noisy, seed, order=order), mixed_queries(num_dials)
    mean, covariance, noise = dense_at(model, query, [0] if order else [])
    assert_posterior(model.posterior(query), mean, covariance, model.train_targets.std())
    assert_posterior(model.posterior(query, None, True), mean, covariance + np.diag(noise), model.train_targets.std())


def test_new_rows_and_fantasies_condition_the_dense_posterior():
    model, query = unsearched(2, noisy=True), mixed_queries(2).roll(-2, 0)
    mean, covariance, noise = dense_at(model, query)
    y = mean[:3] + 0.1
    expected = conditioned(mean, covariance, y, noise[:3])
    for Y in (torch.tensor(y)[:, None], torch.tensor(y)[None, :, None]):
        posterior = model.condition_on_observations(query[:3], Y).posterior(query[3:])
        assert_posterior(
            posterior, expected[0].reshape(posterior.mean.shape[:-1]), expected[1], model.train_targets.std()
        )


def test_gradients_in_the_dials_pass_gradcheck():
    model, query = unsearched(2, noisy=True), mixed_queries(2)[2:6]

    def moments(X):
        posteriors = (
            model.posterior(X[:3], None, True),
            model.condition_on_observations(X[3:], X[None, 3:, :1]).posterior(X[:3]),
        )
        return tuple(
            value for own in posteriors for value in (own.mean, own.variance, own.distribution.covariance_matrix)
        )

    assert torch.autograd.gradcheck(moments, query.requires_grad_(), fast_mode=True)


def test_gradients_at_the_target_are_finite():
    query = mixed_queries(2).requires_grad_()
    posterior = unsearched(2, noisy=True, order=0.5).posterior(query, None, True)
    gradient = torch.autograd.grad(posterior.mean.sum() + posterior.variance.sum(), query)[0]
    assert gradient.isfinite().all() and gradient[:, :2].abs().min() > 0


@pytest.mark.parametrize(
    "options", [{}, {"categorical": [1]}, {"levels": LevelSpec("rbf", trend="constant", noise=0.0)}]
)
@torch.no_grad()
def test_the_analytic_gradient_of_the_fit_equals_finite_differences(options):
    X, Y = scattered(16, 2)
    X[:, 1] = np.floor(3 * X[:, 1])
    search, candidates = top_search(AR1MultiFidelityGP(X, Y, target_fidelities={2: 0, 3: np.inf}, **options))
    objective = LevelObjective("map", search.shape, search.packing, search.data, candidates, False)
    point = candidates.mean + 0.3 * torch.randn_like(candidates.mean)
    point[:, :2] -= 1
    steps = 1e-5 * torch.eye(point.shape[1]).double()
    differences = torch.stack([objective(point + step).value - objective(point - step).value for step in steps], -1)
    torch.testing.assert_close(objective(point).gradient, differences / 2e-5, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("noisy", [False, True])
@torch.no_grad()
def test_the_objective_is_the_likelihood_of_training_mode(noisy):
    model = unsearched(2, noisy, integrate="none")
    level, (search, candidates) = model.hierarchies[0].levels[0], top_search(model)
    one = candidates.select([[own.is_noisy for own in candidates.models].index(noisy)])
    one.points[:, :2] -= 1
    level.write(search.averaged(one, [0.0]))
    level.write(level.read().with_coefficients(model.hierarchies[0].level_posteriors()[0].regression.coefficients))
    value = LevelObjective("ml", search.shape, search.packing, search.data, one, False)(one.points).value
    value = value - one.penalty - one.hyperprior(one.points)[0] + 22 * (2 * np.pi * level.scaling.spread**2).log()
    assert_close(model.likelihood(model.train()(*model.train_inputs)).log_prob(model.train_targets), -value / 2, 1e-6)


def test_paths_follow_the_posterior_at_any_fidelity():
    assert_follow_the_posterior(unsearched(2), mixed_queries(2))
