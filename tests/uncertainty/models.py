"""Small models whose answers are known, shared so that each is fitted once."""

from functools import cache

import numpy as np
import pandas as pd

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, fit_ar1, nested_design

PLACES = np.linspace(0, 1, 12)


@cache
def planes():
    """``sum = a + b`` and ``gap = a - b`` on [-6, 6]², to many digits. The level column stands between the inputs."""
    frame = pd.DataFrame(nested_design([[-6, -6], [6, 6]], [16])[0].numpy(), columns=["a", "b"])
    X = frame.assign(level=0)[["a", "level", "b"]]
    Y = pd.DataFrame({"sum": frame.a + frame.b, "gap": frame.a - frame.b})
    return fit_ar1(AR1MultiFidelityGP(X, Y, fidelity_feature="level", levels=LevelSpec(trend="linear")))


@cache
def rough():
    """Two levels of a function of two inputs in [0, 1], on so few rows that the model is unsure."""
    xs = [design.numpy() for design in nested_design([[0, 0], [1, 1]], [12, 6])]
    ys = [np.sin(5 * x[:, 0]) + (1 + level) * x[:, 1] + level * np.cos(7 * x[:, 0]) / 4 for level, x in enumerate(xs)]
    levels = LevelSpec(link="linear", trend="constant", kernel="rbf")
    return fit_ar1(AR1MultiFidelityGP.from_levels(xs, ys, levels, output_power=1, warn=False))


@cache
def field():
    """The straight line from ``x0`` to ``x1`` at twelve places."""
    x = nested_design([[0, 0], [1, 1]], [14])[0].numpy()
    y = x[:, :1] * (1 - PLACES) + x[:, 1:] * PLACES
    return fit_ar1(AR1MultiFidelityGP.from_levels([x], [y], LevelSpec(trend="linear"), components=2, warn=False))


def forget_advice(model):
    """Each warning is given once per model, and the models are shared."""
    model.advisor.given.clear()
    return model
