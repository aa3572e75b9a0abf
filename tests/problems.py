"""Small seeded problems that the tests share."""

import numpy as np
import torch
from scipy.stats import qmc

from gpytorch_ar1 import AR1MultiFidelityGP, fit_ar1
from gpytorch_ar1.fitting.batching import FitControl
from gpytorch_ar1.fitting.level import LevelFit

DESIGNS = ("nested", "partly nested", "unrelated")


def simulator(x, level):
    """A smooth code in which each level scales the last and adds a term of its own."""
    x = np.asarray(x)
    y = np.sin(5 * x[:, 0]) + np.cos(3 * x.sum(-1))
    for t in range(1, level + 1):
        y = (1.4 - 0.2 * t) * y + 0.3 * np.sin((3 + t) * x[:, -1] + t) + 0.5
    return y


def designs(sizes, kind="nested", width=2, seed=0):
    rng = np.random.default_rng(seed)
    result = []
    for size in sizes:
        x = qmc.LatinHypercube(width, seed=rng).random(size)
        if result and kind != "unrelated":
            shared = size if kind == "nested" else size // 2
            x[:shared] = rng.permutation(result[-1])[:shared]
        result.append(x)
    return result


def table(sizes=(30, 10), kind="nested", width=2, seed=0, noise=0.0, shuffle=True):
    """``train_X`` and ``train_Y``. ``noise`` is a standard deviation, or one per level."""
    rng = np.random.default_rng(seed + 1000)
    xs = designs(sizes, kind, width, seed)
    X = np.vstack([with_level(x, level) for level, x in enumerate(xs)])
    y = np.concatenate([simulator(x, level) for level, x in enumerate(xs)])
    y += np.repeat(np.broadcast_to(noise, len(sizes)), sizes) * rng.normal(size=len(y))
    order = rng.permutation(len(y)) if shuffle else np.arange(len(y))
    return torch.tensor(X[order]), torch.tensor(y[order, None])


def with_level(x, level):
    return np.c_[x, np.broadcast_to(level, len(x))]


def points(count, width=2, seed=1):
    return torch.tensor(np.random.default_rng(seed + 2000).random((count, width)))


def queries(count, num_levels, width=2, seed=1):
    """Points at mixed levels."""
    return torch.tensor(with_level(points(count, width, seed), np.arange(count) % num_levels))


def fitted(*args, levels=None, objective="map", **kwargs):
    return fit_ar1(AR1MultiFidelityGP(*table(*args, **kwargs), levels=levels, warn=False), objective)


def top_search(model, objective="map"):
    """The search of a fitted model's target level, with one candidate of each kind."""
    hierarchy = model.hierarchies[0]
    control, lower = FitControl(objective, 0, lambda: None), hierarchy.level_posteriors()[:-1]
    job = LevelFit(hierarchy.levels[-1].read(), hierarchy.box, hierarchy.rows, lower, control).next_job(0)
    return job.search, job.search.candidates(list(dict.fromkeys(job.starts.models)))


def rebuilt(model, X, Y, **options):
    """A new model on other rows, with the parameters of ``model``."""
    new = AR1MultiFidelityGP(X, Y, fidelities=model.fidelities, warn=False, **options)
    new.load_state_dict(model.state_dict())
    return new


def rmse(mean, truth):
    return float(np.sqrt(np.mean((np.ravel(mean) - np.ravel(truth)) ** 2)))


def assert_close(actual, expected, atol):
    actual, expected = (np.asarray(v.detach() if isinstance(v, torch.Tensor) else v) for v in (actual, expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=float(atol))


def assert_same_predictions(first, second, x, atol=1e-6):
    for level in range(-len(first.fidelities), 0):
        one, other = first.predict(x, level), second.predict(x, level)
        assert_close(one.mean, other.mean, atol)
        assert_close(one.variance, other.variance, atol)


def forrester(x):
    return (6 * x - 2) ** 2 * np.sin(12 * x - 4)


def paper_example(number, fine_rows=(0, 4, 6, 10)):
    """The designs and outputs of the paper's Example 1 or 2, and its expensive code."""

    def expensive(x):
        return forrester(x) + (number == 2) * np.sin(10 * np.cos(5 * x))

    coarse = np.linspace(0, 1, 11)
    fine = coarse[list(fine_rows)]
    return [coarse, fine], [0.5 * forrester(coarse) + 10 * (coarse - 0.5) - 5, expensive(fine)], expensive
