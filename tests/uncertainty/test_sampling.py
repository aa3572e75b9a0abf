"""The samplers and the weighted statistics, on functions that are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gpytorch_ar1.uncertainty.distributions import InputDistribution, read_marginal
from gpytorch_ar1.uncertainty.rare_events import importance_sample
from gpytorch_ar1.uncertainty.smc import sample_posterior
from gpytorch_ar1.uncertainty.weighted import jackknife_error, quantiles, streamed_quantiles, thinned


def four_branches(x):
    gap, total = x[:, 0] - x[:, 1], x[:, 0] + x[:, 1]
    return -np.minimum(3 + 0.1 * gap**2 - abs(total) / 2**0.5, 6 / 2**0.5 - abs(gap))


@pytest.mark.parametrize(
    ("marginal", "width", "margin", "truth"),
    [
        (stats.norm(), 2, four_branches, 4.4573e-3),
        (stats.norm(), 30, lambda x: x.sum(1) - 30**0.5 * stats.norm.isf(1e-7), 1e-7),
        (stats.expon(), 4, lambda x: x.sum(1) - stats.gamma(4).isf(1e-7), 1e-7),
        ((0, 1), 3, lambda x: 0.01 - x.sum(1), 1e-6 / 6),
        (stats.poisson(2), 1, lambda x: x[:, 0] - 10.5, stats.poisson(2).sf(10)),
    ],
)
def test_importance_sampling_finds_rare_probabilities_and_knows_its_error(marginal, width, margin, truth):
    distribution = InputDistribution((read_marginal(marginal, "x"),) * width)
    sample = importance_sample(distribution, [margin], 2**14, np.random.default_rng(0))
    fails = margin(sample.x) > 0
    error = jackknife_error(sample.without_each_group() @ fails)
    assert abs(sample.weights @ fails - truth) < 3.5 * error < 0.25 * truth


@given(seed=st.integers(0, 999), tail=st.floats(0.02, 0.5), size=st.integers(1, 400))
def test_streamed_quantiles_are_the_sorted_ones_to_within_a_bin(seed, tail, size):
    rng = np.random.default_rng(seed)
    values, weights = rng.standard_normal((3, 400, 2)), rng.dirichlet(np.ones(400))
    exact = np.stack([quantiles(own, weights[None], tail)[0] for own in values])
    for own, quantile in zip(values, exact, strict=True):
        assert (weights @ (own > quantile) < tail).all() and (weights @ (own >= quantile) >= tail).all()
    parts = [(values[:, start : start + size], weights[start : start + size]) for start in range(0, 400, size)]
    low, high = exact.min(0) - 0.1, exact.max(0) + 0.1
    assert (abs(streamed_quantiles(parts, tail, low, high) - exact) <= (high - low) / 32).all()


def test_thinning_keeps_every_weight_on_average():
    rng = np.random.default_rng(0)
    weights, chances, total = rng.random(12), np.r_[30.0, 0.5 + rng.random(11)], np.zeros(12)
    for _ in range(3000):
        kept, new = thinned(weights, chances, weights, 8, rng)
        total[kept] += new / 3000
    np.testing.assert_allclose(total, weights, rtol=0.2)


def test_tempering_weighs_two_narrow_modes_rightly():
    def log_likelihood(u):
        return -np.minimum((u[:, 0] - 1.5) ** 2, (u[:, 0] + 0.5) ** 2) / 2e-4 - (u[:, 1] - u[:, 0]) ** 2 / 2e-6

    samples = sample_posterior(log_likelihood, 3, 4096, np.random.default_rng(0))
    is_right = samples[:, 0] > 0.5
    assert is_right.mean() == pytest.approx(1 / (1 + np.exp(1.5**2 - 0.5**2)), abs=0.025)
    spreads = samples[~is_right, 0].std(), (samples[:, 1] - samples[:, 0]).std(), samples[:, 2].std()
    assert spreads == pytest.approx((1e-2, 1e-3, 1), rel=0.06)
