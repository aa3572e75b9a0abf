"""Sample paths against the posterior that they are drawn from."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RQKernel

from gpytorch_ar1 import AR1MultiFidelityGP, AR1Warning, LevelSpec, fit_ar1
from gpytorch_ar1.inference.recursion import run_recursion
from gpytorch_ar1.kernels.columns import kernel_matrix
from gpytorch_ar1.kernels.terms import TERMS
from gpytorch_ar1.levels.structures import STRUCTURES
from gpytorch_ar1.sampling.prior import PriorDraws
from gpytorch_ar1.sampling.spectra import sample_spectrum
from tests.dense import correlation
from tests.linked import mixed_queries, unsearched
from tests.problems import DESIGNS, assert_close, fitted, queries, table

COUNT = 1500
SHARED = ("own", "categories")


def rational_quadratic():
    """A free α runs into the thousands on smooth rows, where the kernel's rounding is as large as the variance."""
    kernel = RQKernel()
    kernel.raw_alpha.requires_grad_(False)
    return kernel


def assert_follow_the_posterior(model, query):
    """The mean within five standard errors, the variance within 20 %, and the correlations within 0.15."""
    posterior, values = model.posterior(query), model.sample_paths(COUNT)(query)[..., 0]
    deviation = posterior.variance[:, 0].sqrt()
    scores = (values - posterior.mean[:, 0]) / deviation
    assert_close(scores.mean(0), 0, 5 / COUNT**0.5)
    assert_close(scores.var(0), 1, 0.2)
    assert_close(scores.T.corrcoef(), posterior.distribution.covariance_matrix / deviation.outer(deviation), 0.15)


@pytest.mark.parametrize("kernel", ["rbf", "matern32", "matern52", "matern52_product"])
def test_a_spectrum_adds_up_to_its_correlation_also_at_tiny_distances(kernel):
    spectrum = sample_spectrum(kernel, 2, False, 16384, np.random.default_rng(0))
    steps = np.outer([0.01, 0.1, 1.0], [0.6, 0.8])
    # A third difference is all high frequencies, as a posterior variance is.
    for step, contrast in zip(steps, ([1, -3, 3, -1], [1, -3, 3, -1], [1, 1, 0, 0]), strict=True):
        x = np.outer(range(4), step)
        variance = np.abs(contrast @ np.exp(1j * x @ spectrum.frequencies.T)) ** 2 @ spectrum.weights
        assert variance == pytest.approx(contrast @ correlation(kernel, x, x, 1.0) @ contrast, rel=0.1, abs=0)


@pytest.mark.parametrize("term", TERMS, ids=lambda term: term.name)
def test_prior_draws_have_the_covariance_of_each_term(term):
    hierarchies = (
        unsearched(structures=[s.name]).hierarchies[0] for s in STRUCTURES if term.name in (*s.terms, *SHARED)
    )
    hierarchy, level = next(
        (hierarchy, level)
        for hierarchy in hierarchies
        for level in hierarchy.levels[:0:-1]
        if any(level.space.has(candidate.structure, term) for candidate in level.read().weights)
    )
    with torch.no_grad():
        getattr(level, term.parameter).add_(12.0)
    rng, posteriors = np.random.default_rng(0), hierarchy.level_posteriors()
    kernel, x = posteriors[level.index].prior.kernel, hierarchy.box.to_unit(mixed_queries(12, 1)[:, :-1])
    state = run_recursion(posteriors[: level.index], x, needs=kernel.needs)
    lower, embedding = state.covariance(state), kernel.embed(x, state.below(kernel.needs))
    errors = torch.tensor(rng.multivariate_normal(np.zeros(12), lower.numpy(), 512).T)
    draws = PriorDraws(kernel, embedding, errors, torch.eye(12).double(), COUNT, rng)(embedding, errors)
    covariance = kernel_matrix(kernel, embedding, embedding, lower)
    deviation = covariance.diagonal().sqrt()
    assert_close((draws.cov() - covariance) / deviation.outer(deviation), 0, 0.15)


@pytest.mark.parametrize(
    ("kind", "power", "noisy"), [(DESIGNS[0], 0.5, False), (DESIGNS[1], 1, False), (DESIGNS[2], 0, True)]
)
def test_paths_follow_a_posterior_with_every_term(kind, power, noisy):
    assert_follow_the_posterior(
        unsearched(kind=kind, structures=["all"], power=power, noisy=noisy), mixed_queries(12, 3)
    )


@pytest.mark.parametrize(
    "spec",
    [
        LevelSpec(),
        LevelSpec(kernel="rbf", trend="linear", scale="linear", integrate="none"),
        LevelSpec(kernel="matern52_product", noise=1e-3),
        LevelSpec(kernel=rational_quadratic(), link="nonlinear"),
        LevelSpec(inducing_points=12),
    ],
    ids=["default", "plugged in", "product", "custom", "variational"],
)
def test_paths_follow_a_fitted_posterior_at_and_between_levels(spec):
    query = queries(12, 2)
    query[:2, -1] = 0.4
    assert_follow_the_posterior(fitted((50, 15), "unrelated", levels=spec), query)


def test_paths_follow_added_rows_and_an_unseen_category():
    model, query = unsearched((16, 12), power=0), mixed_queries(14, 2)
    query[-3:, 2] = 7.0
    Y = model.posterior(query[:4]).mean + 0.2
    model = model.condition_on_observations(query[:2], Y[:2]).condition_on_observations(query[2:4], Y[2:])
    assert_follow_the_posterior(model, query[4:])
    assert_close(model.sample_paths(5)(query[:4]) - Y, 0, 1e-4)


def test_paths_pass_through_rows_without_noise():
    model = unsearched(kind="partly nested", structures=["all"])
    assert_close(model.sample_paths(5)(model.train_inputs[0])[..., 0] - model.train_targets, 0, 1e-4)


def test_a_level_without_rows_has_paths():
    model = fit_ar1(AR1MultiFidelityGP(*table((15,)), fidelities=[0, 1], warn=False))
    assert_follow_the_posterior(model, queries(6, 2))


def test_paths_pass_gradcheck():
    paths, query = unsearched((10, 8, 6), structures=["all"], power=0).sample_paths(2), mixed_queries(3, 3)
    x = query[:, :2].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: paths(torch.cat([x, query[:, 2:]], -1)), x, fast_mode=True)


def test_a_custom_kernel_that_is_too_rough_warns():
    spec = LevelSpec(kernel=MaternKernel(nu=0.5), noise=0.0)
    model = fit_ar1(AR1MultiFidelityGP(*table((30,), width=6), levels=spec))
    with pytest.warns(AR1Warning, match="too rough"):
        model.sample_paths(2)
