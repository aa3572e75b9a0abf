"""Sobol' indices against analytic ones, and against SciPy's estimators."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, fit_ar1, sensitivity
from gpytorch_ar1.plots import plot_sobol
from gpytorch_ar1.uncertainty import emulator
from gpytorch_ar1.uncertainty.distributions import InputDistribution, read_marginal
from tests.problems import assert_close, designs

QUICK = {"num_paths": 32, "num_points": 1024}
CUBE = InputDistribution((read_marginal((0, 1), "x"),) * 3)


@cache
def plane():
    """The target is ``a + b / 5`` and ``a (b - 15)``, for a in [0, 1] and b in [10, 20]; the cheap level has no b."""
    grid = np.array([(a, b) for a in np.linspace(0, 1, 5) for b in np.linspace(10, 20, 5)])
    frame = pd.DataFrame(np.vstack([grid, grid[::2]]), columns=["a", "b"]).assign(level=[0] * 25 + [1] * 13)
    frame["sum"], frame["product"] = frame.a + frame.level * frame.b / 5, frame.a * (frame.level * frame.b - 15)
    model = AR1MultiFidelityGP.from_dataframe(
        frame, ["a", "b"], ["sum", "product"], "level", levels=LevelSpec(link="linear"), warn=False
    )
    return fit_ar1(model)


def test_the_estimators_are_scipys_in_any_chunks(monkeypatch):
    def function(x):
        return 1e3 + np.sin(6 * x[..., 0]) + x[..., 1] * x[..., 2] ** 2

    design = stats.qmc.Sobol(6, seed=0).random(64)
    first, second = design[:, :3], design[:, 3:]
    mixed = np.stack([function(np.where(axis, second, first)) for axis in np.eye(3, dtype=bool)])
    values = {"f_A": function(first)[None], "f_B": function(second)[None], "f_AB": mixed[:, None]}
    expected = stats.sobol_indices(func=values, n=64)
    monkeypatch.setattr(emulator, "VALUES_PER_CHUNK", 100)
    origin = torch.tensor([[1e3]]).double()
    sums = sensitivity._sums(lambda x: torch.tensor(function(x))[None, :, None], 1, CUBE, origin, design, [0, 1, 2])
    actual = sensitivity._indices(sums / 64, origin, torch.zeros(3, dtype=torch.bool))
    assert_close(actual[:, 0, :, 0], [expected.first_order, expected.total_order], 1e-9)


def test_intervals_hold_the_error_of_integration_where_the_function_is_known():
    def paths(x):
        return torch.tensor(x.prod(-1))[None, ..., None].expand(64, -1, -1)

    variance, held = 1 / 27 - 1 / 64, []
    for seed in range(30):
        values, draws = sensitivity.estimate_indices(paths, lambda x: paths(x)[:1], CUBE, 512, seed)
        indices = sensitivity.SobolIndices(*values, tuple("abc"), ("y",), draws)
        for (lower, upper), truth in (indices.first_order_interval(), 1 / 192), (indices.total_interval(), 1 / 108):
            held.append((lower < truth / variance) & (truth / variance < upper))
            assert (upper - lower < 0.1).all()
    assert torch.stack(held).double().mean() > 0.9


@pytest.mark.parametrize(("width", "num_outputs"), [(200, 1), (3, 2000)])
def test_no_call_asks_for_more_than_a_chunk_of_numbers(monkeypatch, width, num_outputs):
    monkeypatch.setattr(emulator, "VALUES_PER_CHUNK", 100_000)
    sizes = []

    def paths(x, count=8):
        values = torch.tensor(x[:, :1]).expand(count, -1, num_outputs)
        sizes.extend([x.size, values.numel()])
        return values

    cube = InputDistribution(CUBE.marginals[:1] * width)
    indices, _ = sensitivity.estimate_indices(paths, lambda x: paths(x, 1), cube, 64, 0)
    assert max(sizes) <= 100_000
    assert_close(indices[1, 0], 1, 0.05)


def test_paths_get_more_points_only_while_those_narrow_the_intervals():
    def points_used(frequency):
        phases, used = torch.linspace(0, 6, 16).double()[:, None, None], []

        def mean(x):
            return torch.tensor(x.sum(1))[None, :, None]

        def paths(x):
            used.append(len(x))
            return mean(x) + 0.3 * torch.sin(frequency * torch.tensor(x[:, :1]) + phases)

        sensitivity.estimate_indices(paths, mean, CUBE, 2048, 0)
        return sum(used)

    assert points_used(3) <= 256 * 5 + 1 and points_used(3000) >= 2048 * 3


def test_indices_are_the_targets_per_input_and_output():
    indices = plane().sobol(**QUICK)
    assert_close(indices.first_order, [[0.2, 0.0], [0.8, 0.75]], 0.02)
    assert_close(indices.total, [[0.2, 0.25], [0.8, 1.0]], 0.02)
    frame = indices.to_frame("pandas").set_index(["output", "input"])
    assert frame.loc[("product", "a"), "total"] == indices.total[0, 1]
    assert frame.loc[("sum", "b"), "first_order_upper"] == indices.first_order_interval()[1][1, 0]
    assert f"a      {indices.first_order[0, 0]:.3f} [" in repr(indices)

    ax = plot_sobol(indices, output="product")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    assert_close([bar.get_width() for bar in ax.patches], [*indices.first_order[:, 1], *indices.total[:, 1]], 0)


@pytest.mark.parametrize(
    ("bounds", "share_of_a"),
    [
        ([[0, 10], [1, 15]], 0.5),
        (pd.DataFrame({"b": [10, 15], "a": [0, 1]}), 0.5),
        ({"b": (10, 15)}, 0.5),
        ({"b": 12.0}, 1.0),
        ({"a": 0.5, "b": 12.0}, 0.0),
        ([stats.norm(0.5, 0.1), stats.norm(15, 1.5)], 0.1),
        ([(0, 1), stats.uniform(10, 5)], 0.5),
    ],
)
def test_bounds_come_as_rows_names_or_distributions(bounds, share_of_a):
    indices = plane().subset_output([0]).sobol(bounds, num_paths=8, num_points=512)
    assert_close(indices.total[0], share_of_a, 0.03)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (10, 20)], "the data span"),
        ([[0, 10, 0], [1, 20, 1]], "without the level column"),
        ({"c": (0, 1)}, "not known"),
        ({"a": (1, 0)}, "bounds of a"),
        ({"a": (0, np.inf)}, "bounds of a"),
        ({"b": stats.beta}, "distribution of b"),
        ([stats.norm()], "1 entries"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        plane().sobol(bounds)


@pytest.mark.parametrize(
    ("bounds", "share"), [(None, 8 / 9), ({"alloy": ["steel", "tin"]}, 0.75), ({"alloy": "tin"}, 0)]
)
def test_a_categorical_input_is_uniform_over_its_categories(bounds, share):
    offsets = {"steel": 0.0, "tin": 1.0, "brass": 2.0}
    rows = [(x, alloy, 0, x + offset) for x in np.linspace(0, 1, 5) for alloy, offset in offsets.items()]
    frame = pd.DataFrame(rows, columns=["x", "alloy", "level", "y"])
    model = AR1MultiFidelityGP.from_dataframe(frame, ["x", "alloy"], "y", "level", categorical=["alloy"], warn=False)
    assert_close(fit_ar1(model).sobol(bounds, num_paths=8, num_points=512).total[:, 0], [1 - share, share], 0.03)


def test_a_constant_output_owes_nothing_to_any_input():
    model = fit_ar1(AR1MultiFidelityGP.from_levels(designs((8, 5)), [np.zeros(8), np.zeros(5)], warn=False))
    assert_close(model.sobol(num_paths=8, num_points=64).total_interval()[1], 0, 0)


def test_intervals_narrow_around_the_truth_as_rows_are_added():
    def interval(sizes):
        xs = designs(sizes, "unrelated")
        ys = [np.sin(2 * np.pi * x[:, 0]) + (1 + level) * np.cos(4 * np.pi * x[:, 1]) for level, x in enumerate(xs)]
        model = fit_ar1(AR1MultiFidelityGP.from_levels(xs, ys, warn=False))
        lower, upper = model.sobol([[0, 0], [1, 1]], num_paths=64, num_points=1024).total_interval()
        return lower[0, 0], upper[0, 0]

    (lower, upper), (rough_lower, rough_upper) = interval((60, 25)), interval((15, 8))
    assert lower < 0.2 < upper
    assert upper - lower < 0.4 * (rough_upper - rough_lower)
