"""The borehole function at any number of levels and rows, for the speed benchmarks."""

from collections.abc import Sequence

import numpy as np

_LOW = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
_HIGH = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])


def flow(x: np.ndarray, accuracy: float = 1.0) -> np.ndarray:
    """At ``n x 8`` points of the unit cube. An accuracy of 0 is the usual cheap version."""
    well, radius, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = (_LOW + x * (_HIGH - _LOW)).T
    log_ratio = np.log(radius / well)
    resistance = (
        1.5 - 0.5 * accuracy + 2 * length * upper_flow / (log_ratio * well**2 * conductivity) + upper_flow / lower_flow
    )
    return ((5 + (2 * np.pi - 5) * accuracy) * upper_flow * (upper_head - lower_head) / (log_ratio * resistance))[
        :, None
    ]


def points(count: int, seed: int = 1) -> np.ndarray:
    return np.random.default_rng(seed).random((count, 8))


def table(sizes: Sequence[int], is_nested: bool = True, cheap_noise: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """``X`` and ``Y``. ``cheap_noise`` is level 0's standard deviation, as a share of its spread."""
    xs = [points(size, 100 if is_nested else 100 + level) for level, size in enumerate(sizes)]
    ys = [flow(x, accuracy) for x, accuracy in zip(xs, np.linspace(1, 0, len(sizes))[::-1], strict=True)]
    ys[0] += cheap_noise * ys[0].std() * np.random.default_rng(0).normal(size=ys[0].shape)
    return np.vstack([np.c_[x, np.full(len(x), level)] for level, x in enumerate(xs)]), np.vstack(ys)


def error(mean: np.ndarray, x: np.ndarray) -> float:
    """The root mean squared error over the spread."""
    return float(np.sqrt(np.mean((np.asarray(mean) - flow(x)) ** 2)) / flow(x).std())
