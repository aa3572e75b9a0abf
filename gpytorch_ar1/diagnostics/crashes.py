"""Rows that look like crashed runs, which report -999, 0 or 1e30 in place of a result.

One such row ruins the fitted parameters, and then its own leave-one-out residual looks ordinary. So nothing here uses
the fit. A screen of the outputs names suspects, which all leave together, and a few fixed processes on the other rows
predict them. Both the predictions and their error bars come from those other rows alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import bdtrc, stdtrit

from gpytorch_ar1.data.box import Box
from gpytorch_ar1.data.rows import Observations, group_rows
from gpytorch_ar1.data.tensors import map_tensors
from gpytorch_ar1.kernels.stationary import correlation

Array = np.ndarray
Map = Callable[[Array], Array]

# Length-scales, in root mean square distances between rows, and their nuggets.
_LENGTHSCALES, _NUGGETS = np.array([[0.3, 1.0, 3.0, 1.0], [1e-6, 1e-6, 1e-6, 0.3]])
_MOST_NEIGHBOURS = 80
_MOST_ROUNDS = 3
# A residual must be this improbable under Student's distribution, and this many times the largest of the other rows.
# A simulator seldom returns an error code by chance, so less is asked of one.
_CODE_LIMITS, _OTHER_LIMITS = (1e-3, 1.5), (1e-6, 5.0)
# The error codes at which a true output may also stop.
_BOUNDS = (0.0, -1.0, 100.0)


@dataclass(frozen=True)
class Crash:
    """A row's level, its place among the observations, its output, and what the other rows predict for it."""

    level: int
    index: int
    value: float
    expected: float


@dataclass(frozen=True)
class _Runs:
    """A level's `Rows` as arrays. ``is_trusted`` changes as suspects are acquitted."""

    x: Array
    y: Array
    noise: Array
    index: Array
    match: Array
    is_trusted: Array


# Outputs may be as large or as small as a float can be. An infinite residual convicts, and an undefined one acquits.
@np.errstate(all="ignore")
def find_crashes(data: Observations) -> list[Crash]:
    """The rows that the others contradict, in their order. Outputs are in the user's units, where codes show."""
    level, y = data.level.cpu().numpy(), data.y.detach().cpu().numpy()
    if not any(_screen(y[level == index]).any() for index in np.unique(level)):
        return []
    data = map_tensors(data, lambda values: values.detach().cpu())
    crashes: list[Crash] = []
    below, box = None, Box.around(data.x)
    is_confirmed = _agreeing(box.to_unit(data.x).numpy(), level, y)
    for index, rows in enumerate(group_rows(data, box, [None] * (level.max() + 1))):
        x, y, noise = rows.x.numpy(), rows.y.numpy(), rows.noise.nan_to_num().numpy()
        runs = _Runs(
            x, y, noise, rows.index.numpy(), rows.match.numpy(), ~_screen(y) | is_confirmed[rows.index.numpy()]
        )
        expected = _acquit(runs, below)
        for row, mean in zip(runs.index[~runs.is_trusted], expected, strict=True):
            crashes += [Crash(index, copy, float(data.y[row]), float(mean)) for copy in _copies(data, row)]
        below = runs if len(y) > 1 else None
    return sorted(set(crashes), key=lambda crash: crash.index)


def _copies(data: Observations, row: int) -> list[int]:
    """The row and its exact repeats, which grouping has merged with it."""
    same = ((data.level == data.level[row]) & (data.y == data.y[row])).nonzero()[:, 0]
    return same[(data.x[same] == data.x[row]).all(1)].tolist()


def is_error_code(y: Array | float) -> Array:
    """0 and -1; with either sign 99, 100, 999, 1000 and so on, to single precision; and all from 1e36 on."""
    size = np.abs(y).clip(1, 1e36)
    power = 10 ** np.log10(size).round()
    return (y == 0) | (y == -1) | ((size >= 99) & ((size == power - 1) | (np.abs(size / power - 1) < 1e-7)))


def _agreeing(x: Array, level: Array, y: Array) -> Array:
    """Which rows have a bound such as 0 or 100 that other rows confirm, as where a yield vanishes in a whole region.

    Another level confirms a row by the same value at the same point. Neighbours confirm it if the rows with that
    value lie together too often for chance, on its own level or on another.
    """
    agrees = np.zeros(len(y), dtype=bool)
    for bound in _BOUNDS:
        has_bound = y == bound
        for index in np.unique(level[has_bound]):
            own, rows = level == index, np.flatnonzero(has_bound)
            distance, nearest = KDTree(x[own]).query(x[rows], k=[1, 2, 3][: own.sum()])
            is_alike, is_own = has_bound[own][nearest], own[rows]
            agrees[rows] |= ~is_own & is_alike[:, 0] & (distance[:, 0] < 1e-5)
            if (count := is_own.sum()) > 3:
                # A row is the first of its own neighbours.
                others, share = is_alike[is_own, 1:], (count - 1) / (own.sum() - 1)
                if bdtrc(others.sum() - 1, others.size, share) < _CODE_LIMITS[0]:
                    agrees[rows] |= np.where(is_own, is_alike[:, 1:].any(1), is_alike.any(1))
    return agrees


def _screen(y: Array) -> Array:
    """The suspects: codes that dwarf all results, however many; and a minority of other codes and far values."""
    is_code, size = is_error_code(y), np.abs(y)
    results = size[~is_code | (size <= 1)]
    is_suspect = size > 10 * results.max() if len(results) else np.zeros_like(is_code)
    rest = np.flatnonzero(~is_suspect)
    if len(rest) >= 3:
        is_far = _is_far(y[rest])
        is_either = is_far | is_code[rest]
        is_suspect[rest] = is_either if 2 * is_either.sum() < len(rest) else is_far
    return is_suspect


def _is_far(y: Array) -> Array:
    """Whether a gap in the distances from the median parts a value from the majority."""
    distance = np.abs(y - np.median(y))
    steps = np.unique(distance[distance >= np.sort(distance)[len(y) // 2]])
    # Many different values beyond a modest gap are the far side of a jump.
    is_among_last = np.arange(len(steps))[:0:-1] <= 3
    is_gap = (steps[1:] > np.where(is_among_last, 10, 1000) * steps[:-1]) & ((steps[:-1] > 0) | is_among_last)
    return distance > steps[:-1][is_gap].min(initial=np.inf)


def _acquit(runs: _Runs, below: _Runs | None) -> Array:
    """Trust the suspects that the trusted rows explain, and return the predictions of those that remain.

    Each round's acquitted rows speak in the next, so a peak is climbed from its flanks.
    """
    expected = runs.y[:0]
    for _ in range(_MOST_ROUNDS):
        suspects = np.flatnonzero(~runs.is_trusted)
        if not len(suspects):
            break
        expected, is_contradicted = _judge(runs, suspects, below)
        runs.is_trusted[suspects[~is_contradicted]] = True
        expected = expected[is_contradicted]
        if is_contradicted.all():
            break
    return expected


def _judge(runs: _Runs, suspects: Array, below: _Runs | None) -> tuple[Array, Array]:
    """The suspects' predictions, and whether each one's output is too far from its own."""
    known = _neighbours(runs, runs.x[suspects])
    rows, y = np.r_[known, suspects], runs.y[suspects]
    forward, backward = _straightening(runs.y[known])
    lower = None if below is None else _level_below(below, runs.x[rows], runs.match[rows], len(known))
    z, z_known = forward(y), forward(runs.y[known])
    mean, deviation, largest = _predict(runs.x[rows], z_known, lower)
    # An output that stops at a bound, as a yield does at 0, is explained by any prediction beyond that bound.
    mean = mean.clip(np.minimum(z, z_known.min()), np.maximum(z, z_known.max()))
    is_code, expected = is_error_code(y), backward(mean)
    probability, factor = np.where(is_code[:, None], _CODE_LIMITS, _OTHER_LIMITS).T
    limit = np.maximum(-stdtrit(len(known) - 1, probability / 2), factor * largest)
    error, spread = np.abs(y - expected), runs.y[known].std()
    # Few or scattered rows give error bars so wide that they would excuse any code. But 0 among ones is no crash.
    span = np.ptp(runs.y[known]) or abs(runs.y[known[0]])
    is_improbable = (np.abs(z - mean) > limit * deviation) | (is_code & (error > 4 * span))
    # True zeros lie mostly on the box's faces, where the other rows must extrapolate.
    least = np.where((np.abs(runs.x[suspects]) > 0.499).any(1), 1.5, 0.1) * spread
    return expected, is_improbable & (error > np.maximum(least, 5 * np.sqrt(runs.noise[suspects])))


def _neighbours(runs: _Runs, points: Array) -> Array:
    """The trusted rows nearest to the points, of which a few stand for many."""
    trusted = np.flatnonzero(runs.is_trusted)
    if len(trusted) <= _MOST_NEIGHBOURS:
        return trusted
    distance = cdist(runs.x[trusted], points[:: 1 + len(points) // 32], "sqeuclidean").min(1)
    return trusted[np.argpartition(distance, _MOST_NEIGHBOURS)[:_MOST_NEIGHBOURS]]


def _straightening(y: Array) -> tuple[Map, Map]:
    """A map under which ``y`` is more nearly normal, and its inverse.

    For outputs of one sign it is ``asinh(y / min|y|)``, a logarithm that also takes 0 and the other sign, unless
    they are likelier as they are by two nats, Jacobian included.
    """
    if np.ptp(y) and (y.min() >= 0 or y.max() <= 0):
        width = max(np.abs(y[y != 0]).min(), 1e-100)
        loss = np.log(np.arcsinh(y / width).std() / y.std()) + np.log(np.hypot(width, y)).mean()
        if len(y) * loss < 2:
            return (lambda y: np.arcsinh(y / width)), (lambda z: width * np.sinh(z))
    return np.positive, np.positive


def _level_below(below: _Runs, x: Array, match: Array, count: int) -> Array:
    """Its straightened outputs at ``x``: that of a trusted row at the same point, or else a prediction."""
    values, is_missing = below.y[match], (match < 0) | ~below.is_trusted[match]
    if is_missing.any():
        known = _neighbours(below, x[is_missing])
        forward, backward = _straightening(below.y[known])
        z = forward(below.y[known])
        mean = _predict(np.r_[below.x[known], x[is_missing]], z, None)[0]
        values[is_missing] = backward(mean.clip(z.min(), z.max()))
    return _straightening(values[:count])[0](values)


def _predict(x: Array, y: Array, lower: Array | None) -> tuple[Array, Array, float]:
    """Predict the last ``m`` of ``(n + m) x d`` points from the ``n`` outputs at the first.

    The covariance is ``K = σ² (r + nugget I + 100 + x x' + 10 u u')``, with ``u`` the level below, standardised.
    A known row's leave-one-out residual is ``e_i = (K⁻¹y)_i / √(K⁻¹)_ii``. σ² is the mean of ``e²``, and ``r`` and the
    nugget are those with the best leave-one-out density.

    Returns:
        The ``m`` means, the ``m`` deviations, and the largest ``|e_i| / σ``.
    """
    count = len(y)
    if not np.ptp(y):
        return np.full(len(x) - count, y[0]), np.full(len(x) - count, abs(y[0]) or 1.0), 1.0
    x = _standardised(x, count)
    features = np.c_[np.full(len(x), 10.0), x]
    if lower is not None:
        features = np.c_[features, np.sqrt(10) * _standardised(lower[:, None], count)]
    points = torch.from_numpy(x / (np.sqrt(2) * _LENGTHSCALES[:, None, None]))
    covariance = correlation("matern52", points, points[:, :count]).numpy() + features @ features[:count].T
    inverse = np.linalg.inv(covariance[:, :count] + _NUGGETS[:, None, None] * np.eye(count))
    weights, precision = inverse @ (y - y.mean()), inverse.diagonal(0, 1, 2)
    squares = weights**2 / precision
    best = (np.log(squares.mean(1)) - np.log(precision).mean(1)).argmin()
    cross, variance = covariance[best, count:], squares[best].mean()
    unexplained = 1 + (features[count:] ** 2).sum(1) - (cross @ inverse[best] * cross).sum(1)
    deviation = np.sqrt(variance * (unexplained.clip(0) + _NUGGETS[best]))
    return y.mean() + cross @ weights[best], deviation, float(np.sqrt(squares[best].max() / variance))


def _standardised(x: Array, count: int) -> Array:
    """Such that the first ``count`` rows have a mean of 0, and a mean square norm of 1."""
    return (x - x[:count].mean(0)) / (np.sqrt(x[:count].var(0).sum()) or 1.0)
