"""Statistics of weighted samples. A weight is a probability, so a sample of a tail alone has weights of a small sum."""

from collections.abc import Iterable

import numpy as np

from gpytorch_ar1.uncertainty.mixture import systematic_sample

_BINS = 32


def jackknife_error(replicates: np.ndarray) -> np.ndarray:
    """The standard error of a statistic, from its ``k x …`` values with each of ``k`` groups left out."""
    return replicates.std(0) * np.sqrt(len(replicates) - 1)


def thinned(
    weights: np.ndarray, chances: np.ndarray, keys: np.ndarray, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of at most ``size`` points that stand in for all, and their new weights.

    Each is picked in proportion to its chance, evenly along the order of the ``keys``.
    """
    if len(weights) <= size:
        return np.arange(len(weights)), weights
    order = np.argsort(keys)
    kept = np.unique(order[systematic_sample(chances[order], size, rng)])
    return kept, weights[kept] / (size * chances[kept] / chances.sum()).clip(max=1)


def quantiles(values: np.ndarray, weights: np.ndarray, tail: float) -> np.ndarray:
    """``k x m``: what each column of ``n x m`` values exceeds with probability ``tail``, under ``k x n`` weights."""
    order, columns = np.argsort(-values, 0), np.arange(values.shape[1])
    ranks = ((row[order].cumsum(0) < tail).sum(0).clip(max=len(values) - 1) for row in weights)
    return np.stack([values[order[rank, columns], columns] for rank in ranks])


def streamed_quantiles(
    parts: Iterable[tuple[np.ndarray, np.ndarray]], tail: float, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The same for ``count x n x m`` values that come in parts, each with its weights, without keeping them.

    The ``count x m`` quantiles lie between ``low`` and ``high``, where a histogram is kept and interpolated.
    """
    step, masses = ((high - low) / _BINS).clip(1e-300), np.zeros(0)
    for values, weights in parts:
        count, _, width = values.shape
        masses = masses if masses.size else np.zeros((count, width, _BINS + 2))
        # The first bin has all that is above the range, and the last all that is below.
        bins = np.ceil((high - values).clip(-step, step * (_BINS + 1)) / step).clip(0, _BINS + 1).astype(int)
        places = bins + (_BINS + 2) * np.arange(count * width).reshape(count, 1, width)
        np.add.at(masses.reshape(-1), places.ravel(), np.broadcast_to(weights[:, None], values.shape).ravel())
    above = np.cumsum(masses, -1, out=masses)
    last = (above[..., 1:_BINS] < tail).sum(-1, keepdims=True)
    before, after = (np.take_along_axis(above, last + offset, -1)[..., 0] for offset in (0, 1))
    share = (tail - before).clip(0, after - before) / (after - before).clip(1e-300)
    return high - step * (last[..., 0] + np.where(after < tail, 1, share))
