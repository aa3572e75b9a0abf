"""A solver whose answers converge with a mesh size and a count of steps, and models of it."""

import math
from dataclasses import replace

import numpy as np
import torch

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec
from tests.problems import designs

TARGETS = {2: 0.0, 3: math.inf}


def limit(x):
    return np.sin(4 * x[:, 0]) + x[:, 0] * x[:, 1] + 3


def solve(x, size, steps=math.inf, order=2):
    return limit(x) + (2 * size) ** order * (1 + np.cos(3 * x[:, 1])) + 2 * x[:, 0] / steps


def ladder(sizes=(0.4, 0.2, 0.1), counts=(24, 12, 8), seed=0):
    """Nested runs on three meshes: ``X`` with the mesh size last, and ``Y``."""
    X = np.vstack([np.c_[x, np.full(len(x), size)] for x, size in zip(designs(counts, seed=seed), sizes, strict=True)])
    return X, solve(X, X[:, 2])


def scattered(count, num_dials=1, seed=0):
    """Runs that each have a mesh of their own and, with two dials, a count of steps."""
    rng = np.random.default_rng(seed)
    X = np.c_[rng.random((count, 2)), 0.08 * 5 ** rng.random(count), rng.integers(2, 12, count)][:, : 2 + num_dials]
    return X, solve(X, *X[:, 2:].T)


def unsearched(num_dials=1, noisy=False, seed=0, **spec):
    """A model of one level with two random candidates."""
    targets = dict(list(TARGETS.items())[:num_dials])
    model = AR1MultiFidelityGP(*scattered(22, num_dials, seed), levels=LevelSpec(**spec), target_fidelities=targets)
    level, rng = model.hierarchies[0].levels[0], np.random.default_rng(seed)
    start, models = level.read(), [own for own in level.space.candidates if own.is_noisy == noisy]
    values = {
        name: value.detach()
        + torch.tensor(rng.uniform(-0.4, 0.4, (2, value.shape[1]))) * (name not in level.space.given)
        for name, value in start.values.items()
    }
    values["log_lengthscale"] -= 0.7
    values["log_noise"] += 4
    level.write(replace(start, weights={models[0]: 0.6, models[-1]: 0.4}, values=values))
    return model.eval()


def mixed_queries(num_dials=1, count=8):
    """The first two are at the target, and the next is finer than all runs."""
    X = scattered(count, num_dials, seed=99)[0]
    X[:2, 2:], X[2, 2:] = list(TARGETS.values())[:num_dials], [0.03, 40][:num_dials]
    return torch.tensor(X)
