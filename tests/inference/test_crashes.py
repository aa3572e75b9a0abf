import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_ar1.data.rows import Observations
from gpytorch_ar1.diagnostics import crashes
from gpytorch_ar1.diagnostics.crashes import find_crashes
from tests.problems import DESIGNS, assert_close, designs, points, table

pytestmark = pytest.mark.filterwarnings("error")


def observations(x, y, level=0, noise=np.nan):
    x, y = (torch.tensor(np.asarray(values), dtype=torch.float64) for values in (x, y))
    return Observations(x, torch.as_tensor(level).long().expand(len(y)), y, torch.full_like(y, noise))


def clean(sizes=(40, 12), *args, **kwargs):
    """Outputs between 2 and 10."""
    X, Y = table(sizes, *args, **kwargs)
    return observations(X[:, :-1], Y[:, 0] + 6, X[:, -1])


def crash(data, level, values):
    """Overwrite the first rows of a level, and return their places."""
    rows = (data.level == level).nonzero()[: len(values), 0]
    data.y[rows] = torch.tensor(values, dtype=torch.float64)
    return rows.tolist()


def named(data):
    return [outlier.index for outlier in find_crashes(data)]


@given(
    st.sampled_from(DESIGNS),
    st.integers(0, 2),
    st.lists(st.sampled_from([-999, 9999, 1e30, -1e30, -999.25, 32767, 1.7e308]), max_size=4),
    st.sampled_from([0.0, 0.1]),
    st.integers(0, 1000),
)
def test_exactly_the_crashed_rows_are_named(kind, level, values, noise, seed):
    data = clean((40, 20, 12), kind, seed=seed, noise=noise)
    rows = crash(data, level, values)
    found = [(outlier.level, outlier.index, outlier.value) for outlier in find_crashes(data)]
    assert found == [(level, row, value) for row, value in zip(rows, values, strict=True)]


@pytest.mark.parametrize("kind", DESIGNS)
@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("values", [[0], [0, 0, 0], [0, -999, 1e30]])
def test_zeros_are_found_and_no_crash_hides_another(kind, level, values):
    data = clean(kind=kind)
    rows = crash(data, level, values)
    assert named(data) == rows


def test_the_expected_value_is_near_the_lost_one_whatever_the_code():
    expected = []
    for code in (-999, 0, 1e30):
        data = clean()
        (row,) = crash(data, 1, [code])
        expected += [outlier.expected for outlier in find_crashes(data)]
    assert expected == [expected[0]] * 3
    assert_close(expected[0], clean().y[row], 0.2 * data.y[data.level == 0].std())


def test_a_point_that_crashes_at_every_level_is_named_at_each():
    data = clean((40, 20, 12))
    is_there = (data.x == data.x[data.level == 2][0]).all(1)
    data.y[is_there] = -999
    assert sorted(outlier.level for outlier in find_crashes(data)) == [0, 1, 2]
    assert named(data) == is_there.nonzero()[:, 0].tolist()


@pytest.mark.parametrize(("size", "count"), [(2, 1), (3, 2), (12, 6), (12, 9), (12, 11)])
@pytest.mark.parametrize("code", [-999, 1e30])
def test_codes_are_found_where_most_runs_crashed(size, count, code):
    data = clean((40, size))
    rows = crash(data, 1, [code] * count)
    assert named(data) == rows


def test_true_zeros_are_not_blamed_for_a_majority_of_codes():
    assert named(observations(points(5), [0, 0, -999, -999, -999])) == [2, 3, 4]


def test_a_repeated_crash_is_named_each_time():
    data = clean()
    (row,) = crash(data, 1, [-999])
    assert named(data.select(torch.tensor([*range(52), row]))) == [row, 52]


def test_rows_are_found_in_a_large_level():
    data = clean((3000, 12))
    rows = crash(data, 0, [0, -999] * 10)
    assert named(data) == rows


@pytest.mark.parametrize("sizes", [(40, 0, 12), (1, 1, 12)])
def test_levels_below_may_be_empty_or_tiny(sizes):
    data = clean(sizes, "unrelated")
    rows = crash(data, 2, [-999])
    assert named(data) == rows


def test_the_observations_are_left_alone_and_their_order_and_input_units_do_not_matter():
    data = clean()
    rows = crash(data, 1, [0, -999])
    before, order = data.y.clone(), torch.randperm(52)
    moved = observations(data.x * torch.tensor([1e-6, 1e4]) + 1, data.y, data.level).select(order)
    assert named(data) == rows == sorted(order[named(moved)].tolist())
    assert torch.equal(data.y, before)


_GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 7)] * 2), -1).reshape(-1, 2)


@pytest.mark.parametrize("x", [_GRID, *(designs([40], seed=seed)[0] for seed in range(3))])
@pytest.mark.parametrize(
    "function",
    [
        pytest.param(lambda a, b: a * b, id="zero on two faces"),
        pytest.param(lambda a, b: np.sin(4 * (a - b)), id="crosses zero"),
        pytest.param(lambda a, b: np.maximum(a + b - 0.7, 0), id="stops at zero"),
        pytest.param(lambda a, b: np.minimum(60 + 30 * (a + b), 100), id="stops at 100"),
        pytest.param(lambda a, b: np.round(4 * a + 2 * b), id="counts"),
        pytest.param(lambda a, b: np.round(990 + 20 * a), id="counts through 999"),
        pytest.param(lambda a, b: np.exp(25 * a * b), id="ten decades"),
        pytest.param(lambda a, b: b + 100 * (a > 0.7), id="jump"),
        pytest.param(lambda a, b: 1e25 * (1 + a + b), id="huge units"),
        pytest.param(lambda a, b: 1e-300 * np.round(9 * a), id="tiny units"),
        pytest.param(lambda a, b: 1.0 * (a > 0.3), id="0 or 1"),
        pytest.param(lambda a, b: np.sign(a - 0.3), id="-1 or 1"),
        pytest.param(lambda a, b: 0 * a, id="constant"),
    ],
)
def test_true_values_that_look_like_crashes_pass(function, x):
    assert named(observations(x, function(*x.T))) == []


@pytest.mark.parametrize("seed", range(3))
def test_zeros_that_neighbours_or_another_level_confirm_are_results(seed):
    x = np.random.default_rng(seed).random((120, 3))
    y = np.where(x[:, 0] + x[:, 1] > 0.85, 35 + 30 * x[:, 2], 0)
    assert named(observations(np.r_[x, x[:20]], np.r_[y, 1.2 * y[:20]], [0] * 120 + [1] * 20)) == []
    y = np.r_[0, 50 + x[1:, 0]]
    assert named(observations(np.r_[x, x[:20]], np.r_[y, y[:20]], [0] * 120 + [1] * 20)) == []
    y[:8] = 0
    assert named(observations(x, y)) == list(range(8))


def test_a_given_noise_excuses_a_zero():
    x = points(40).numpy()
    y = np.r_[0, 3 + x[1:, 0]]
    assert named(observations(x, y, noise=0.01)) == [0]
    assert named(observations(x, y, noise=1.0)) == []


def test_predictions_equal_those_of_explicit_folds(monkeypatch):
    monkeypatch.setattr(crashes, "_LENGTHSCALES", np.array([0.7]))
    monkeypatch.setattr(crashes, "_NUGGETS", np.array([0.01]))
    x, count = points(15).numpy(), 12
    y, lower = np.sin(4 * x[:count, 0]), np.cos(3 * x[:, 1])
    mean, deviation, largest = crashes._predict(x, y, lower)

    z = (x - x[:count].mean(0)) / np.sqrt(x[:count].var(0).sum())
    u = (lower - lower[:count].mean()) / lower[:count].std()
    r = np.sqrt(5 / 2) * np.linalg.norm(z[:, None] - z, axis=-1) / 0.7
    K = (1 + r + r**2 / 3) * np.exp(-r) + 0.01 * np.eye(15) + 100 + z @ z.T + 10 * np.outer(u, u)

    def conditional(row):
        others = np.setdiff1d(np.arange(count), row)
        weights = np.linalg.solve(K[np.ix_(others, others)], K[others, row])
        return y.mean() + weights @ (y[others] - y.mean()), np.sqrt(K[row, row] - weights @ K[others, row])

    means, deviations = np.transpose([conditional(row) for row in range(15)])
    residuals = (y - means[:count]) / deviations[:count]
    sigma = np.sqrt(np.mean(residuals**2))
    assert_close(mean, means[count:], 1e-8)
    assert_close(deviation, sigma * deviations[count:], 1e-8)
    assert_close(largest, np.abs(residuals).max() / sigma, 1e-8)
