"""Six test functions with several minima, each with a cheap level of our own."""

from functools import partial

import numpy as np

from benchmarks.optimization.problems import Problem, over_a_box


def camel(x: np.ndarray) -> float:
    return (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2 + x[0] * x[1] + 4 * (x[1] ** 2 - 1) * x[1] ** 2


def camel_stretched(x: np.ndarray) -> float:
    return camel(0.7 * x) + x[0] * x[1] - 15


def himmelblau(x: np.ndarray) -> float:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def himmelblau_stretched(x: np.ndarray) -> float:
    return himmelblau(x * np.array([0.5, 0.8])) + x[1] ** 3 - (x[0] + 1) ** 2


def log_goldstein_price(x: np.ndarray) -> float:
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = 30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2)
    return np.log(first * second)


def log_goldstein_price_bent(x: np.ndarray) -> float:
    return np.sqrt(1 + log_goldstein_price(x)) + 0.1 * np.sin(x[0] + 2 * x[1])


def styblinski_tang(x: np.ndarray, error: float = 0.0) -> float:
    return ((1 - 0.1 * error) * x**4 - (16 - error) * x**2 + (5 + error) * x).sum() / 2


def michalewicz(x: np.ndarray, steepness: int = 10) -> float:
    return -(np.sin(x) * np.sin(np.arange(1, len(x) + 1) * x**2 / np.pi) ** (2 * steepness)).sum()


def levy(x: np.ndarray, ripple: float = 10.0) -> float:
    w = 1 + (x - 1) / 4
    middle = ((w[:-1] - 1) ** 2 * (1 + ripple * np.sin(np.pi * w[:-1] + 1) ** 2)).sum()
    return np.sin(np.pi * w[0]) ** 2 + middle + (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)


def levy_tilted(x: np.ndarray) -> float:
    return 0.8 * levy(x, ripple=7.0) + 0.1 * x.sum()


def multimodal_problems() -> dict[str, Problem]:
    """In the first two, the cheap level is roughly the target at stretched inputs."""
    problem = partial(over_a_box, target_runs=25)
    return {
        "camel": problem([camel_stretched, camel], [[-2, -2], [2, 2]], -1.0316284534898774),
        "himmelblau": problem([himmelblau_stretched, himmelblau], [[-4, -4], [4, 4]], 0.0),
        "goldstein_price": problem([log_goldstein_price_bent, log_goldstein_price], [[-2, -2], [2, 2]], np.log(3)),
        "styblinski_tang": problem(
            [partial(styblinski_tang, error=1.0), styblinski_tang], [[-5] * 3, [5] * 3], 3 * -39.16616570377142
        ),
        "michalewicz": problem(
            [partial(michalewicz, steepness=5), michalewicz], [[0, 0], [np.pi, np.pi]], -1.8013034100985532
        ),
        "levy": problem([levy_tilted, levy], [[-5] * 4, [5] * 4], 0.0),
    }
