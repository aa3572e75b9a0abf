"""Propagated statistics against analytic ones, and against dense draws of the posterior."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from gpytorch_ar1 import AR1MultiFidelityGP, AR1Warning, fit_ar1
from gpytorch_ar1.plots import plot_distribution
from gpytorch_ar1.uncertainty import emulator, statistics
from tests.problems import assert_close, with_level
from tests.uncertainty.models import PLACES, field, forget_advice, planes, rough

QUICK = {"num_paths": 16, "num_points": 256}
NORMAL = {"b": stats.norm(0, 0.8), "a": stats.norm(1, 0.6)}


@cache
def standard():
    """``sum`` and ``gap`` are both N(1, 1)."""
    return planes().propagate(NORMAL, **QUICK)


def assert_holds(estimate, truth, tolerance):
    (lower, upper), truth = estimate.interval(0.999), torch.as_tensor(truth)
    assert_close(estimate.value, truth.expand_as(lower), tolerance)
    assert (lower <= truth).all() and (truth <= upper).all() and (upper - lower < 4 * tolerance).all()


def test_moments_and_quantiles_of_each_output():
    result = standard()
    assert_holds(result.mean, 1.0, 0.005)
    assert_holds(result.stddev, 1.0, 0.01)
    assert_holds(result.quantile(1e-6), stats.norm(1).ppf(1e-6), 0.03)
    frame = result.to_frame(backend="pandas").set_index(["output", "statistic"])
    assert frame.loc[("gap", "95%"), "value"] == pytest.approx(2.645, abs=0.02)
    assert frame.loc[("sum", "stddev"), "upper"] == result.stddev.interval()[1][0]
    assert f"{result.mean.value[0]:.4g} [" in repr(result)


@pytest.mark.parametrize(
    ("limits", "truth"),
    [
        ({"above": [1 + stats.norm.isf(1e-7), 1.0]}, [1e-7, 0.5]),
        ({"above": 3, "below": -2}, 2 * [stats.norm.sf(2) + stats.norm.sf(3)]),
        ({"above": 0, "below": 2}, 2 * [0.6827]),
        # The two hardly ever fail together.
        ({"above": {"gap": 5.0, "sum": 5.0}}, [2 * stats.norm.sf(4)]),
    ],
)
def test_probabilities(limits, truth):
    estimate = standard().probability(**limits)
    assert estimate.value.tolist() == pytest.approx(truth, rel=0.08)
    lower, upper = estimate.interval(0.999)
    assert (lower <= torch.tensor(truth)).all() and (torch.tensor(truth) <= upper).all() and (upper < 1.5 * lower).all()


def test_a_probability_near_one_has_as_many_digits():
    assert 1 - float(standard().probability(below={"sum": 1 + stats.norm.isf(1e-6)})) == pytest.approx(1e-6, rel=0.08)


def test_intervals_are_those_of_dense_draws_of_the_posterior(monkeypatch):
    monkeypatch.setattr(statistics, "_WIDENING", 1.0)
    monkeypatch.setattr(emulator, "VALUES_PER_CHUNK", 50_000)
    x = torch.tensor(stats.qmc.Sobol(2, seed=0).random(512))
    draws = rough().posterior(with_level(x, 1)).rsample(torch.Size([2000]))[..., 0].detach()
    result = rough().propagate([[0, 0], [1, 1]], num_paths=400, num_points=512)
    pairs = [
        (result.mean, draws.mean(1)),
        (result.stddev, draws.std(1)),
        (result.quantile(0.9), draws.quantile(0.9, 1)),
        (result.probability(above=2.2), (draws > 2.2).double().mean(1)),
    ]
    for estimate, dense in pairs:
        expected = np.quantile(dense, [0.5, 0.1, 0.9])
        assert_close(torch.cat([estimate.value, *estimate.interval(0.8)]), expected, 0.2 * np.ptp(expected))


def test_a_table_of_samples_keeps_their_dependence_and_their_error():
    a = np.random.default_rng(0).standard_normal(2000)
    result = planes().propagate(pd.DataFrame({"note": "x", "b": 0.5 * a, "a": a}), **QUICK)
    assert_close(result.stddev.value, [1.5 * a.std(), 0.5 * a.std()], 1e-3)
    ends = [planes().propagate(np.c_[a, a], num_paths=8, num_points=64, seed=seed).mean.interval() for seed in range(4)]
    assert np.mean([(upper - lower)[0].item() for lower, upper in ends]) == pytest.approx(8 / 2000**0.5, rel=0.25)
    assert float(result.probability(above={"sum": 3})) == pytest.approx(np.mean(a > 2), rel=0.05)
    for table in (np.c_[a, 0.5 * a], {"b": 0.5 * a, "a": a}):
        assert_close(planes().propagate(table, **QUICK).mean.value, result.mean.value, 1e-12)
    with pytest.warns(AR1Warning, match="too few for the quantile"):
        result.quantile(0.9999)
    with pytest.warns(AR1Warning, match="No failure was seen"):
        assert 1 / 2000 < result.probability(above={"sum": 9}).interval()[1] < 6 / 2000


def test_categories_in_distributions_and_in_tables():
    rows = [
        (x, alloy, 0, x + offset) for x in np.linspace(0, 1, 5) for alloy, offset in zip("abc", (0, 1, 5), strict=True)
    ]
    frame = pd.DataFrame(rows, columns=["x", "alloy", "level", "y"])
    model = AR1MultiFidelityGP.from_dataframe(frame, ["x", "alloy"], "y", "level", categorical=["alloy"], warn=False)
    fit_ar1(model)
    assert_close(model.propagate({"x": 0.5, "alloy": ["a", "b", "c"]}, **QUICK).mean.value, 2.5, 0.02)
    assert_close(model.propagate(frame[frame.alloy != "b"], **QUICK).mean.value, 3.0, 0.02)


def test_a_field_has_statistics_for_each_output_and_a_probability_for_all():
    result = field().propagate([[0, 0], [1, 1]], num_paths=8, num_points=128)
    assert_close(result.stddev.value, np.sqrt((PLACES**2 + (1 - PLACES) ** 2) / 12), 0.005)
    assert_close(result.quantile(0.5).value, 0.5, 0.01)
    assert_close(result.probability(above=0.5).value, 0.5, 0.02)
    assert float(result.probability(above=dict.fromkeys(result.outputs, 0.5))) == pytest.approx(0.75, abs=0.02)


def test_a_limit_that_is_never_broken_gets_an_upper_bound_and_a_warning():
    result = forget_advice(planes()).propagate({"a": (0, 1), "b": (0, 1)}, **QUICK)
    with pytest.warns(AR1Warning, match="No failure was seen"):
        estimate = result.probability(above={"sum": 3})
    assert estimate.value == estimate.interval()[0] == 0 < estimate.interval()[1] < 1e-9


def test_doubtful_inputs_get_warnings():
    model = forget_advice(planes())
    with pytest.warns(AR1Warning, match=r"says nothing of \['b'\]"):
        model.propagate({"a": 0.5}, **QUICK)
    with pytest.warns(AR1Warning, match="distribution lies outside the data, most of all in b"):
        model.propagate({"a": 0.5, "b": stats.norm(0, 9)}, **QUICK)
    with pytest.warns(AR1Warning, match="failure probability lies outside the data, most of all in a"):
        model.propagate({"a": stats.norm(0, 2), "b": 0.0}, **QUICK).probability(above={"sum": 8})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: planes().propagate({"a": 0.5, "c": (0, 1)}), "not known"),
        (lambda: planes().propagate(pd.DataFrame({"a": [1, 2, 3]})), "no column 'b'"),
        (lambda: planes().propagate(np.full((5, 2), np.nan)), "NaN or inf in rows 0"),
        (lambda: planes().propagate(np.ones((5, 3))), r"shape \(5, 3\)"),
        (lambda: planes().propagate(stats.multivariate_normal([0, 0])), "table of its samples"),
        (lambda: planes().propagate(NORMAL, num_paths=1), "num_paths"),
        (lambda: standard().probability(), "no limit to break"),
        (lambda: standard().probability(above={"stress": 1}), "not known"),
        (lambda: standard().probability(above=np.nan), "not valid"),
        (lambda: standard().probability(above={"sum": 1}, below=0), "one form"),
        (lambda: standard().quantile(99), "lies between"),
        (lambda: float(standard().mean), "each of 2 outputs"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_result_outlasts_refits_and_pickling_and_makes_nothing_on_the_default_device():
    model = copy.deepcopy(rough())
    with torch.device("meta"):
        result = model.propagate([[0, 0], [1, 1]], num_paths=8, num_points=64)
        before = result.probability(above=2.5).value
    model.set_train_data(targets=model.train_targets + 1)
    assert 0 < before == pickle.loads(pickle.dumps(result)).probability(above=2.5).value


def test_the_plot_shows_the_density_and_the_marks():
    ax = plot_distribution(standard(), output="gap")
    assert [line.get_xdata()[0] for line in ax.lines] == pytest.approx([1, -1.326, 3.326], abs=0.03)
    assert max(bar.get_height() for bar in ax.containers[0]) == pytest.approx(0.4, abs=0.04)
    assert ax.get_xlabel() == "gap"
