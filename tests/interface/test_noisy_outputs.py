"""Replicates, skewed noise, and names and starts that have to do with noise."""

import warnings

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.input import InputPerturbation

from gpytorch_ar1 import AR1MultiFidelityGP, AR1Warning, LevelSpec, fit_ar1
from tests.problems import assert_close, points, table


def gauge():
    """Twenty readings at each of five points. All agree at the first, and a tenth are higher at the others."""
    x = np.repeat(np.linspace(0, 1, 5), 20)
    return x, np.round(4 * x) + (np.arange(100) % 10 == 9) * (x > 0)


def test_every_replicate_counts_once_some_differ():
    x, y = gauge()
    model = fit_ar1(AR1MultiFidelityGP.from_levels([x], [y], warn=False))
    assert model.estimates()[0].num_rows == len(model.cross_validate().index) == 100
    assert_close(model.predict(x[::20]).mean[:, 0], y.reshape(5, 20).mean(1), 0.07)


def test_a_differing_replicate_that_is_added_makes_the_equal_ones_count():
    x, y = np.repeat(np.linspace(0, 1, 5), 9), np.repeat([0.0, 1.0, 0.5, 2.0, 1.0], 9)
    spec = LevelSpec("rbf", 0.05, 100.0, "constant", noise="learn", integrate="coefficients")
    model = AR1MultiFidelityGP.from_levels([x], [y], spec, warn=False)
    added = model.condition_on_observations(torch.zeros(1, 2).double(), torch.ones(1, 1).double())
    assert_close(added.predict([0.0]).mean, 0.1, 1e-3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("power", [0, 0.5])
def test_under_a_power_the_mean_is_that_of_a_run(power, sign):
    rng = np.random.default_rng(0)
    x, noise = rng.random(300), rng.normal(size=300)
    noise = (noise - noise.mean()) / noise.std()
    y = sign * (np.exp(x + 0.8 * noise) if power == 0 else (4 + x + noise) ** 2)
    model = fit_ar1(AR1MultiFidelityGP.from_levels([x], [y], output_power=power, warn=False))
    expected = sign * np.mean(np.exp(x + 0.32) if power == 0 else (4 + x) ** 2 + 1)
    X, latent, noisy = model.train_inputs[0], model.predict(x), model.predict(x, observation_noise=True)
    means = (
        latent.mean,
        noisy.mean,
        model.posterior(X).mean,
        model.cross_validate().mean,
        model.bayesian_posterior(X).mean,
    )
    for mean in (*means, model.sample_paths(64)(X)):
        assert mean.mean().item() == pytest.approx(expected, rel=0.02)

    lower, upper = (end[:, 0].numpy() for end in noisy.interval(0.8))
    assert_close([np.mean(y < lower), np.mean(y > upper)], 0.1, 0.035)
    variance = np.exp(2 * x + 0.64) * np.expm1(0.64) if power == 0 else 4 * (4 + x) ** 2 + 2
    assert noisy.variance.mean().item() == pytest.approx(variance.mean(), rel=0.1)
    assert_close(latent.interval(1e-9)[0], latent.mean, 1e-6)


@pytest.mark.parametrize("built_with", [{}, {"input_transform": Normalize(3), "outcome_transform": Standardize(1)}])
@pytest.mark.parametrize(
    ("name", "new"), [("input_transform", InputPerturbation(torch.zeros(1, 3))), ("outcome_transform", Log())]
)
def test_a_transform_cannot_be_changed_later(name, new, built_with):
    model = AR1MultiFidelityGP(*table(), warn=False, **built_with)
    before = model.predict(points(3)).mean
    for change in (lambda: setattr(model, name, new), lambda: delattr(model, name)):
        with pytest.raises(ValueError, match=f"Pass {name}= to the constructor"):
            change()
    assert_close(model.predict(points(3)).mean, before, 0)


class Deep(gpytorch.kernels.Kernel):
    def __init__(self, width):
        super().__init__()
        self.net = torch.nn.Sequential(torch.nn.Linear(width, 32), torch.nn.SiLU(), torch.nn.Linear(32, 4))
        self.base = gpytorch.kernels.RBFKernel()

    def forward(self, left, right, **options):
        return self.base.forward(self.net(8 * left - 4), self.net(8 * right - 4), **options)


@pytest.mark.parametrize("noise", ["learn", "auto"])
def test_adam_trains_a_deep_kernel_whose_noise_is_estimated(noise):
    latent = torch.randn(400, 6)
    x, y = latent @ torch.randn(6, 60), latent[:, 0].sin() + latent[:, 1:3].sum(1).tanh() + 0.1 * torch.randn(400)
    model = AR1MultiFidelityGP.from_levels([x[:200]], [y[:200]], LevelSpec(Deep(60), trend="constant", noise=noise))
    mll, adam = (
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model),
        torch.optim.Adam(model.parameters(), 0.01),
    )
    for _ in range(40):
        adam.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        adam.step()
    assert (model.predict(x[200:]).mean[:, 0] - y[200:]).std() < 0.35 * y.std()
    assert model.estimates()[0].lengthscale is None and "lengthscale" not in str(model.estimates())


@pytest.mark.parametrize("route", ["column", "series", "wide", "added"])
@pytest.mark.parametrize(
    ("name", "is_named"),
    [
        ("drag_std", True),
        ("SD drag", True),
        ("dragStdErr", True),
        ("sigma", True),
        ("drag_var", False),
        ("sigma2", False),
    ],
)
def test_noise_that_is_named_as_a_deviation_is_pointed_out(name, is_named, route):
    x = np.linspace(0, 1, 18)
    runs = pd.DataFrame({"x": x, "drag": np.sin(5 * x), name: 0.01, "mesh": [0, 0, 1] * 6})
    with warnings.catch_warnings(record=True, action="always", category=AR1Warning) as told:
        if route == "wide":
            AR1MultiFidelityGP.from_dataframe(runs, "x", {"fine": "drag"}, train_Yvar={"fine": name})
        elif route == "added":
            model = AR1MultiFidelityGP.from_dataframe(runs, "x", "drag", "mesh")
            model.condition_on_observations(runs[:1], runs[:1], noise=runs[name][:1])
        else:
            AR1MultiFidelityGP.from_dataframe(
                runs, "x", "drag", "mesh", train_Yvar=name if route == "column" else runs[name]
            )
    assert any(repr(name).casefold() in str(warning.message).casefold() for warning in told) == is_named
