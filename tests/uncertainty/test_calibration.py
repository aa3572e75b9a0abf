"""Calibration against closed forms, and against the likelihood summed over a grid."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from gpytorch_ar1 import AR1Warning
from gpytorch_ar1.plots import plot_calibration
from gpytorch_ar1.uncertainty import emulator
from gpytorch_ar1.uncertainty.distributions import InputDistribution, read_marginal
from gpytorch_ar1.uncertainty.likelihood import ReadingsModel
from gpytorch_ar1.uncertainty.readings import Readings
from tests.problems import assert_close, with_level
from tests.uncertainty.models import PLACES, field, forget_advice, planes, rough

A = np.linspace(-3, 3, 6)
KNOWN = {"noise": 0.01, "discrepancy": False, "num_samples": 512}


@cache
def both_parameters():
    """Two readings of the sum and one of the gap, each with its own noise, and the closed form."""
    y, noise = pd.DataFrame({"gap": [np.nan, -0.5], "sum": [1.2, 1.4]}), {"gap": 0.25, "sum": 0.04}
    fit = planes().calibrate(None, y, {"b": stats.norm(), "a": stats.norm()}, noise=noise, discrepancy=False)
    basis, precision = np.array([[1, 1], [1, 1], [-1, 1]]), np.diag([25, 25, 4])
    covariance = np.linalg.inv(np.eye(2) + basis.T @ precision @ basis)
    return fit, covariance @ basis.T @ precision @ [1.2, 1.4, -0.5], covariance


def test_a_linear_simulator_gives_the_closed_form():
    fit, mean, covariance = both_parameters()
    stddev = covariance.diagonal() ** 0.5
    assert_close(fit.mean, mean, 0.1 * stddev.min())
    assert_close(fit.samples.T.cov(), covariance, 0.12 * covariance.max())
    assert_close(fit.interval(0.9)[1], mean + 1.645 * stddev, 0.2 * stddev.min())
    assert list(fit.to_frame("pandas")) == ["b", "a"] and fit.to_frame("pandas").a[3] == fit.samples[3, 1]
    assert f"a  {fit.mean[1]:.4g} [" in repr(fit) and fit.noise.tolist() == [0.04, 0.25]
    outputs, prediction = np.array([[1, 1], [-1, 1]]), fit.predict()
    assert_close(prediction.mean[0], outputs @ mean, 0.06)
    assert prediction.stddev[0].tolist() == pytest.approx(
        (outputs @ covariance @ outputs.T).diagonal() ** 0.5, rel=0.15
    )


def test_likelihood_and_prediction_are_those_of_the_dense_formulas(monkeypatch):
    monkeypatch.setattr(emulator, "VALUES_PER_CHUNK", 50)
    x, y, rng = np.array([0.1, 0.4, 0.6, 0.9]), np.array([1.5, 1.8, np.nan, 0.3]), np.random.default_rng(0)
    frozen, prior = emulator.Emulator(rough()), InputDistribution((read_marginal((0, 1), "x1"),))
    model = ReadingsModel(frozen, Readings.read(x, y, None, frozen.inputs.select([0]), frozen), [1], prior, True, rng)
    unknowns, points = rng.standard_normal((5, 4)), np.array([0.1, 0.4, 0.9, 0.7])
    values, (means, variances) = model.log_likelihood(unknowns), model.conditional(unknowns, points[3:, None], [0])
    for index, row in enumerate(unknowns):
        noise, size, length = (
            model.setting(name, row[None], [0]).item() for name in ("noise", "discrepancy", "lengthscale")
        )
        X = with_level(torch.tensor(np.c_[points, np.full(4, stats.norm.cdf(row[0]))]), 1)
        posterior = rough().posterior(X).distribution
        r = 5**0.5 * abs(points[:, None] - points) / np.ptp(frozen.inputs.rows[:, 0]) / length
        mean = posterior.mean.detach().numpy()
        K = posterior.covariance_matrix.detach().numpy() + size**2 * (1 + r + r**2 / 3) * np.exp(-r)
        observed, seen = K[:3, :3] + noise**2 * np.eye(3), y[[0, 1, 3]]
        dense = stats.multivariate_normal(mean[:3], observed).logpdf(seen) + 1.5 * np.log(2 * np.pi)
        gain = np.linalg.solve(observed, K[:3, 3])
        expected = dense, mean[3] + gain @ (seen - mean[:3]), K[3, 3] - gain @ K[:3, 3]
        assert (values[index], means[index].item(), variances[index].item()) == pytest.approx(expected, rel=1e-5)


def test_noise_is_learned_for_the_measured_output_alone():
    a = np.linspace(-3, 3, 12)
    errors = 0.3 * np.random.default_rng(0).standard_normal(12)
    fit = planes().calibrate({"a": a}, {"gap": a - 2 + errors}, {"b": (-4, 4)}, discrepancy=False, num_samples=512)
    assert fit.noise[0].isnan() and fit.noise[1] == pytest.approx(errors.var(ddof=1), rel=0.2)
    assert_close(fit.mean, 2 - errors.mean(), 0.02)


def test_a_discrepancy_makes_up_for_a_wrong_simulator_and_its_lack_is_noticed():
    def reality(a):
        return a + 1 + np.sin(a)

    model, new = forget_advice(planes()), pd.DataFrame({"a": [-2.2, 1.3]}, index=["left", "right"])
    fit = model.calibrate(A, {"sum": reality(A)}, {"b": (-4, 4)}, noise=1e-4, num_samples=512)
    frame = fit.predict(new).to_frame(backend="pandas")
    assert reality(new.a).between(frame.sum_lower, frame.sum_upper).all() and (frame.sum_stddev < 0.2).all()
    with pytest.warns(AR1Warning, match="No value of the parameters explains"):
        model.calibrate(A, {"sum": reality(A)}, {"b": (-4, 4)}, **KNOWN)


def test_a_few_sensors_calibrate_a_field_and_predict_the_rest():
    line = 0.3 + 0.4 * PLACES
    y = np.where(np.isin(np.arange(12), [1, 5, 9]), line, np.nan)
    with torch.device("meta"):
        fit = field().calibrate(None, y, {0: (0, 1), 1: (0, 1)}, noise=1e-6, num_samples=64)
        prediction = fit.predict()
    assert_close(fit.mean, [0.3, 0.7], 0.02)
    assert_close(prediction.mean[0], line, 0.01)
    assert fit.samples.shape == (64, 2)


def test_doubtful_calibrations_get_warnings():
    model = forget_advice(planes())
    with pytest.warns(AR1Warning, match=r"leave \['b'\] about at the prior"):
        model.calibrate(None, {"sum": [1.0]}, {"a": (-4, 4), "b": (0, 0.01)}, **KNOWN)
    with pytest.warns(AR1Warning, match=r"push \['b'\] to the very end"):
        model.calibrate([0.0], {"sum": [1.3]}, {"b": (-4, 1)}, **KNOWN)
    with pytest.warns(AR1Warning) as caught:
        model.calibrate({"a": 20.0, "b": 0.0}, {"sum": 21.0, "gab": 19.0}, {"b": (-4, 40)}, **KNOWN)
    expected = "in x and in parameters", "['gab'] of y is not used", "prior lies outside", "of x lies outside"
    assert all(words in str(warning.message) for words, warning in zip(expected, caught, strict=True))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"c": (0, 1)}}, "not known"),
        ({"parameters": {}}, "must be a dict"),
        ({"parameters": {"b": (1, 0)}}, "bounds of b"),
        ({"parameters": {"a": (0, 1), "b": (0, 1)}}, "none is left for x"),
        ({"x": None}, "x is None"),
        ({"x": A[:4]}, "x has 4 rows"),
        ({"x": pd.DataFrame({"b": A})}, "no column 'a'"),
        ({"y": A}, "a column for each"),
        ({"y": {"drag": A}}, "no column 'sum'"),
        ({"y": np.full((6, 2), np.nan)}, "no reading"),
        ({"noise": -1.0}, "noise of sum"),
        ({"noise": {"gap": 1.0}}, "noise of sum"),
        ({"noise": "learn"}, "None to learn"),
        ({"discrepancy": "no"}, "True or False"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        planes().calibrate(**{"x": A, "y": {"sum": A}, "parameters": {"b": (0, 1)}} | changes)


def test_the_plot_shows_each_pair_of_parameters():
    fit = both_parameters()[0]
    axes = plot_calibration(fit)
    assert_close(np.asarray(axes[1, 0].collections[0].get_offsets()), fit.samples, 0)
    assert [ax.get_xlabel() for ax in axes[1]] == ["b", "a"] and not axes[0, 1].get_visible()
    with pytest.raises(ValueError, match="2 x 2 axes"):
        plot_calibration(fit, ax=axes[0])
