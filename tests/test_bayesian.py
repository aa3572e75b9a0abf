"""The Student-t chain against a brute-force simulation of the paper's hierarchy."""

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import IdentityMCObjective
from botorch.sampling.get_sampler import get_sampler
from scipy import integrate, stats

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, NormalInverseGamma, fit_ar1
from gpytorch_ar1.inference.student_chain import StudentChain, StudentConditional
from tests.dense import basis, correlation
from tests.problems import assert_close, designs, fitted, paper_example, points, queries, simulator, with_level

LENGTHSCALE = 0.35


def level_posterior(spec, x, y, lower_y):
    """The paper's posterior of one level: H, R⁻¹, the coefficients' mean and covariance over σ², α and Q/2."""
    H = basis(spec.trend, x)
    if lower_y is not None:
        H = np.c_[basis(spec.scale, x) * lower_y[:, None], H]
    inverse = np.linalg.inv(correlation(spec.kernel, x, x, spec.lengthscale))
    prior, size = spec.prior or NormalInverseGamma(), H.shape[1]
    precision = np.zeros((size, size)) if prior.mean is None else np.linalg.inv(prior.covariance)
    guess = np.zeros(size) if prior.mean is None else np.array(prior.mean)
    covariance = np.linalg.inv(H.T @ inverse @ H + precision)
    mean = covariance @ (H.T @ inverse @ y + precision @ guess)
    quadratic = (y - H @ mean) @ inverse @ (y - H @ mean) + (mean - guess) @ precision @ (mean - guess)
    shape = (len(y) - size * (prior.mean is None)) / 2 + (prior.shape or 0)
    return H, inverse, mean, covariance, shape, quadratic / 2 + (prior.rate or 0)


def simulate(specs, xs, ys, x, count=200_000):
    """Joint draws of the target at ``x``: σ², then the coefficients, then δ, level after level."""
    rng, draws = np.random.default_rng(0), None
    for level, spec in enumerate(specs):
        lower_y = simulator(xs[level], level - 1) if level else None
        H, inverse, mean, covariance, shape, rate = level_posterior(spec, xs[level], ys[level], lower_y)
        sigma = np.sqrt(rate / rng.gamma(shape, size=(count, 1)))
        coefficients = mean + sigma * rng.multivariate_normal(0 * mean, covariance, count)
        cross = correlation(spec.kernel, x, xs[level], spec.lengthscale)
        remaining = correlation(spec.kernel, x, x, spec.lengthscale) - cross @ inverse @ cross.T
        delta = (ys[level] - coefficients @ H.T) @ inverse @ cross.T + sigma * rng.multivariate_normal(
            0 * x[:, 0], remaining, count
        )
        trend = basis(spec.trend, x)
        gamma, beta = np.split(coefficients, [H.shape[1] - trend.shape[1]], 1)
        draws = delta + beta @ trend.T + ((gamma @ basis(spec.scale, x).T) * draws if level else 0)
    return draws


def problem(sizes, scale, prior):
    xs = designs(sizes)
    ys = [simulator(x, level) for level, x in enumerate(xs)]
    specs = []
    for level in range(len(sizes)):
        size = 1 + (level > 0) * (3 if scale == "linear" else 1)
        coefficients = {"mean": np.linspace(1, 0.2, size), "covariance": 0.3 + np.eye(size)}
        parts = {"jeffreys": {}, "variance": {"shape": 3, "rate": 0.8}, "coefficients": coefficients}
        parts["both"] = parts["variance"] | coefficients
        chosen = parts[("jeffreys", "both")[level % 2] if prior == "mixed" else prior]
        specs.append(LevelSpec("matern52", LENGTHSCALE, None, "constant", scale, 0.0, NormalInverseGamma(**chosen)))
    return specs, xs, ys, fit_ar1(AR1MultiFidelityGP.from_levels(xs, ys, specs))


@pytest.mark.parametrize("sizes", [(13, 10), (14, 12, 10)])
@pytest.mark.parametrize("scale", ["constant", "linear"])
@pytest.mark.parametrize("prior", ["jeffreys", "both", "variance", "coefficients", "mixed"])
def test_moments_quantiles_and_samples_agree_with_brute_force(sizes, scale, prior):
    specs, xs, ys, model = problem(sizes, scale, prior)
    x = np.array([[0.3, 0.55], [0.36, 0.5], [1.4, -0.3]])
    draws, posterior = simulate(specs, xs, ys, x), model.bayesian_posterior(with_level(x, len(sizes) - 1))
    deviation = draws.std(0)
    assert_close((posterior.mean[:, 0].numpy() - draws.mean(0)) / deviation, 0, 0.01)
    assert_close(posterior.variance[:, 0].numpy() / deviation**2, 1, 0.03)

    probabilities = np.array([0.005, 0.025, 0.3, 0.5, 0.9, 0.975])
    quantiles = posterior.quantile(probabilities)[..., 0].numpy()
    error = np.sqrt(probabilities * (1 - probabilities) / len(draws))[:, None]
    assert_close(((draws[:, None] < quantiles).mean(0) - probabilities[:, None]) / error, 0, 4.5)

    samples = posterior.rsample(torch.Size([20_000]))[..., 0].numpy()
    for direction in ([1, -1, 0], [0, 0, 1], [3, 0, 1]):
        assert stats.ks_2samp(samples @ direction, draws @ direction).pvalue > 1e-4


@pytest.mark.parametrize("prior", ["jeffreys", "both", "variance", "coefficients"])
def test_estimates_are_the_papers_posteriors(prior):
    specs, xs, ys, model = problem((13, 10), "linear", prior)
    _, _, mean, covariance, shape, rate = level_posterior(specs[1], xs[1], ys[1], simulator(xs[1], 0))
    estimate = model.estimates()[1]
    assert_close(torch.cat([estimate.scale, estimate.trend]), mean, 1e-8)
    assert_close(estimate.coefficient_covariance / estimate.variance, covariance, 1e-8)
    assert_close([estimate.shape, estimate.rate], [shape, rate], 1e-8)
    expected = stats.t(2 * shape, mean, np.sqrt(rate / shape * covariance.diagonal())).interval(0.9)
    assert_close(torch.stack(estimate.coefficient_interval(0.9)), expected, 1e-7)
    assert_close(estimate.variance_interval(), stats.invgamma(shape, scale=rate).interval(0.95), 1e-8)
    assert f"{mean[1]:.5g}" in repr(model.estimates()).split("scale x0")[-2].splitlines()[0]


def example_2(fine_rows):
    xs, ys, _ = paper_example(2, fine_rows)
    levels = [
        LevelSpec("rbf", theta / np.sqrt(2), trend=trend, noise=0.0)
        for theta, trend in ((0.25, "constant"), (0.07, "linear"))
    ]
    return fit_ar1(AR1MultiFidelityGP.from_levels(xs, ys, levels, warn=False))


def test_example_2_has_infinite_variance_and_the_reference_quantiles():
    posterior = example_2((0, 4, 6, 10)).bayesian_posterior([[0.25, 1], [0.25, 0]])
    assert posterior.variance[0].isinf() and posterior.variance[1].isfinite()
    assert_close(posterior.quantile([0.025, 0.5, 0.975])[:, 0, 0], [-8.1, 0.0, 8.1], 0.06)


def test_example_2_with_nine_rows():
    posterior = example_2((0, 1, 2, 4, 5, 6, 7, 9, 10)).bayesian_posterior([[0.25, 1]])
    assert_close(posterior.variance, 0.77822, 1e-5)
    assert_close(posterior.quantile([0.025, 0.5, 0.975])[:, 0, 0], [-2.54, -0.77, 0.99], 0.01)


@pytest.mark.parametrize("freedom", [(30, 8), (20, 1), (2, 40), (3, 3)])
@pytest.mark.parametrize(
    ("slope", "own", "shift", "growth"),
    [(1, 1e-3, 0, 1e-4), (-1, 0.3, 0.2, 0.1), (1, 0.7, -0.3, 0.05), (0.01, 1, 0.5, 0.3)],
)
def test_quadrature_equals_adaptive_integration(freedom, slope, own, shift, growth):
    def link(*values):
        return StudentConditional(*(torch.tensor([float(v)]).double() for v in values[:-1]), values[-1])

    probabilities = np.array([0.01, 0.2, 0.975])
    quantiles = StudentChain([link(0, 1, 0, 0, freedom[0]), link(slope, own, shift, growth, freedom[1])]).quantile(
        probabilities
    )
    for probability, z in zip(probabilities, quantiles[0].tolist(), strict=True):
        angle = np.linspace(-np.pi / 2, np.pi / 2, 40_001)[1:-1]
        u = np.tan(angle)
        conditional = stats.t.cdf((z - slope * u) / np.hypot(own, shift + growth * u), freedom[1])
        reached = integrate.trapezoid(stats.t.pdf(u, freedom[0]) * (1 + u**2) * conditional, angle)
        assert_close(reached, probability, 0.02 * min(probability, 1 - probability))


def test_one_level_is_exactly_student_t():
    model = fitted((7,), levels=LevelSpec(trend="constant"))
    posterior = model.bayesian_posterior(queries(3, 1))
    law = stats.t(6, posterior.mean, (posterior.variance * 4 / 6).sqrt())
    assert_close(posterior.quantile(0.001), law.ppf(0.001), 1e-5)
    assert_close(posterior.density(law.ppf(0.8)).numpy() / law.pdf(law.ppf(0.8)), 1, 1e-4)


def test_density_is_the_slope_of_the_quantiles():
    posterior = problem((14, 12, 10), "constant", "jeffreys")[-1].bayesian_posterior(queries(6, 3))
    low, middle, high = posterior.quantile([0.79, 0.8, 0.81])
    assert_close(posterior.density(middle) * (high - low), 0.02, 1e-4)
    assert posterior.density(torch.tensor([0.0, 1.0])).shape == (2, 6, 1)


@pytest.mark.parametrize("kind", ["partly nested", "unrelated"])
def test_other_designs_keep_the_gaussian_mean_and_rescale_its_variance(kind):
    spec = LevelSpec(kernel="matern52", noise=0.0, integrate="coefficients")
    model = fitted((20, 12), kind, levels=spec, objective="reml")
    X = model.train_inputs[0]
    query = torch.cat([queries(8, 2), X[X[:, -1] == 1][:1]])
    bayesian, gaussian = model.bayesian_posterior(query), model.posterior(query)
    assert_close(bayesian.mean, gaussian.mean, 1e-7)
    # Each level's share of the variance is rescaled from its fitted σ² to the posterior mean of σ².
    gains = [estimate.rate / (estimate.shape - 1) / estimate.variance for estimate in model.estimates()]
    ratios = (bayesian.variance / gaussian.variance)[:-1]
    assert min(gains) - 1e-3 < ratios.min() < ratios.max() < max(gains) + 1e-3
    assert bayesian.variance[-1] < 1e-6
    assert_close(bayesian.rsample(torch.Size([20_000])).var(0)[:-1] / bayesian.variance[:-1], 1, 0.08)


def test_given_variances_leave_a_gaussian():
    model = fitted((12, 8), levels=LevelSpec(variance=0.5, trend="constant", scale=1.1, noise=0.0))
    bayesian, gaussian = model.bayesian_posterior(queries(4, 2)), model.posterior(queries(4, 2))
    assert_close(bayesian.variance, gaussian.variance, 1e-9)
    assert_close(bayesian.quantile(0.9), gaussian.quantile(torch.tensor(0.9).double()), 1e-4)


def test_botorch_samples_it_in_batches_with_gradients():
    model = problem((13, 10), "constant", "jeffreys")[-1]
    sampler = get_sampler(model.bayesian_posterior(queries(2, 2)[None]), torch.Size([256]), seed=0)

    def improvement(x):
        posterior = model.bayesian_posterior(torch.nn.functional.pad(x, (0, 1), value=1.0))
        return IdentityMCObjective()(sampler(posterior)).logsumexp(-1).mean(0)

    x = points(6).reshape(3, 2, 2)
    assert_close(improvement(x)[1], improvement(x[1:2])[0], 1e-9)
    assert torch.autograd.gradcheck(improvement, x.requires_grad_())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mean": [1.0]}, "both mean and covariance"),
        ({"shape": 1.0}, "both shape and rate"),
        ({"shape": -1.0, "rate": 1.0}, "positive"),
        ({"mean": [1.0, 2.0], "covariance": [1.0, 2.0, 3.0]}, "2 x 2 matrix"),
        ({"mean": [1.0, 2.0], "covariance": [[1.0, 2.0], [2.0, 1.0]]}, "positive definite"),
        ({"mean": [1.0, 2.0], "covariance": 1.0}, "Level 0's prior covers 2 coefficients"),
    ],
)
def test_bad_priors_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted(levels=LevelSpec(prior=NormalInverseGamma(**arguments)))
