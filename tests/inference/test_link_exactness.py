"""The learned link against the dense joint Gaussian."""

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from gpytorch_ar1.kernels.terms import TERMS
from gpytorch_ar1.levels.structures import STRUCTURES
from tests.dense import conditioned
from tests.dense_link import DenseLink
from tests.linked import mixed_queries, unsearched
from tests.problems import DESIGNS, assert_close


def dense_of(model, query):
    return DenseLink(model, model.train_inputs[0], model.train_targets, query)


def assert_posterior(posterior, mean, covariance, unit):
    assert_close(posterior.mean[..., 0], mean, 1e-6 * unit)
    assert_close(posterior.distribution.covariance_matrix - torch.tensor(covariance), 0, 1e-6 * unit**2)
    assert_close(posterior.variance[..., 0] - torch.tensor(covariance).diagonal(), 0, 1e-6 * unit**2)


def assert_equals_dense(model, seed=1):
    query = torch.cat([mixed_queries(11, len(model.fidelities), seed), model.train_inputs[0][:2]])
    mean, covariance, noise = dense_of(model, query).posterior()
    # Under a logarithm, random parameters can predict far beyond the data, and rounding grows with the value.
    unit = model.train_targets.std() * max(np.abs(mean).max() / model.train_targets.abs().max(), 1)
    assert_posterior(model.posterior(query), mean, covariance, unit)
    assert_posterior(model.posterior(query, None, True), mean, covariance + np.diag(noise), unit)


def with_structure(structure, *args, **options):
    link = "nonlinear" if structure == "nonlinear" else "auto"
    model = unsearched(*args, structures=[structure], link=link, **options)
    assert list(model.estimates()[-1].link) == [structure]
    return model


def test_the_structures_reach_every_term():
    spaces = [unsearched(link=link).hierarchies[0].levels[-1].space for link in ("auto", "nonlinear")]
    assert {term for space in spaces for term in space.terms} == set(TERMS)


@pytest.mark.parametrize("kind", DESIGNS)
@pytest.mark.parametrize("structure", [structure.name for structure in STRUCTURES])
def test_each_structure_gives_the_dense_posterior(structure, kind):
    assert_equals_dense(with_structure(structure, kind=kind))


@settings(max_examples=30, phases=[Phase.generate])
@given(
    num_levels=st.integers(1, 4),
    kind=st.sampled_from(DESIGNS),
    seed=st.integers(0, 10_000),
    power=st.sampled_from([1, 0.5, 0]),
    sign=st.sampled_from([1, -1]),
    noisy=st.booleans(),
    extras=st.booleans(),
    integrate=st.sampled_from(["all", "coefficients", "none"]),
    inputs=st.sampled_from([None, None, [0, 1]]),
)
def test_any_mixture_gives_the_dense_posterior(num_levels, kind, seed, **options):
    assert_equals_dense(unsearched([16 - 2 * level for level in range(num_levels)], kind, seed, **options), seed)


@pytest.mark.parametrize("power", [1, 0.5, 0])
@pytest.mark.parametrize("kind", DESIGNS)
def test_the_likelihood_is_the_dense_one_with_the_powers_jacobian(kind, power):
    model = with_structure("all", kind=kind, power=power, noisy=kind != "nested", integrate="coefficients")
    X, y = model.train_inputs[0], model.train_targets
    assert_close(model.likelihood(model.train()(X)).log_prob(y), dense_of(model, X[:0]).log_likelihood(), 1e-6 * len(X))


@pytest.mark.parametrize("structure", ["nonlinear", "relative", "all"])
def test_predict_scale_is_the_slope_that_the_covariance_carries(structure):
    model, query = with_structure(structure, kind="nested", integrate="coefficients"), mixed_queries(7, 1)
    dense = dense_of(model, query)
    for level in (1, 2):
        slopes = dense.slopes[level][dense.queries]
        assert np.ptp(slopes) > 0.01
        assert_close(model.predict_scale(query[:, :-1], level).mean[:, 0], slopes, 1e-6)


@pytest.mark.parametrize("power", [1, 0.5, 0])
@pytest.mark.parametrize("kind", DESIGNS)
def test_new_rows_and_fantasies_condition_the_dense_posterior(kind, power):
    model, query = with_structure("all", kind=kind, power=power, noisy=kind == "unrelated"), mixed_queries(11, 3)
    mean, covariance, noise = dense_of(model, query).posterior()
    draws = mean[:4] + np.sqrt(covariance.diagonal()[:4]) * np.random.default_rng(0).normal(size=(2, 4))
    # A fantasy may have the sign that the power cannot take.
    draws[1, 2] = -1.0
    Y, unit = torch.tensor(draws)[..., None], model.train_targets.std()
    means, covariances = zip(*(conditioned(mean, covariance, y, noise[:4]) for y in draws), strict=True)

    assert_posterior(model.condition_on_observations(query[:4], Y).posterior(query[4:]), means, covariances[0], unit)
    in_turn = model.condition_on_observations(query[:1], Y[:, :1]).condition_on_observations(query[1:4], Y[:, 1:])
    assert_posterior(in_turn.posterior(query[4:]), means, covariances[0], unit)
    assert_posterior(
        model.condition_on_observations(query[:4], Y[0]).posterior(query[4:]), means[0], covariances[0], unit
    )


@pytest.mark.parametrize("power", [1, 0])
@pytest.mark.parametrize("kind", ["nested", "unrelated"])
def test_gradients_of_posteriors_and_fantasies_pass_gradcheck(kind, power):
    model, query = with_structure("all", (10, 8, 6), kind, power=power), mixed_queries(5, 3)
    Y = torch.tensor([[[1.0], [2.0]]]).double()

    def moments(x):
        X = torch.cat([x, query[:, 2:]], -1)
        posteriors = model.posterior(X[:3]), model.condition_on_observations(X[3:], Y).posterior(X[:3])
        return tuple(
            field
            for posterior in posteriors
            for field in (posterior.mean, posterior.variance, posterior.distribution.covariance_matrix)
        )

    assert torch.autograd.gradcheck(moments, query[:, :2].clone().requires_grad_(), fast_mode=True)
