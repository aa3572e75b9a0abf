"""Simulators with two levels, cheapest first, and the distributions of their inputs.

Those in the ``HELD_OUT`` lists were fixed before any default was chosen, and no default was chosen on them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import cos, cosh, exp, sin, sqrt
from scipy import stats

from gpytorch_ar1 import AR1MultiFidelityGP, fit_ar1, nested_design

Array = np.ndarray


@dataclass(frozen=True)
class Problem:
    """The levels, each input's distribution, and each level's number of rows. The target fails above ``limit``."""

    levels: Callable[..., list[Array]]
    inputs: list[Any]
    sizes: tuple[int, ...]
    limit: float = 0.0

    @property
    def name(self) -> str:
        return self.levels.__name__

    def target(self, x: Array) -> Array:
        return self.levels(*x.T)[-1]

    def sample(self, unit: Array) -> Array:
        return np.column_stack([marginal.ppf(column) for marginal, column in zip(self.inputs, unit.T, strict=True)])

    def fitted(self, seed: int) -> AR1MultiFidelityGP:
        xs = [design.numpy() for design in nested_design(self.inputs, self.sizes, seed)]
        ys = [self.levels(*x.T)[level] for level, x in enumerate(xs)]
        return fit_ar1(AR1MultiFidelityGP.from_levels(xs, ys, warn=False), progress=False)


def multimodal(a: Array, b: Array) -> list[Array]:
    """Bichon's function, with the middle level of mfEGRA (arXiv:1910.02497)."""
    target = (a**2 + 4) * (b - 1) / 20 - sin(2.5 * a) - 2
    return [target + sin(5 * (a + b / 2) / 22 + 1.25), target]


def four_branches(a: Array, b: Array) -> list[Array]:
    """A series system. The cheap level is ours: two of its branches are flatter, and the others nearer."""

    def excess(curvature: float, distance: float) -> Array:
        return -np.minimum(3 + curvature * (a - b) ** 2 - abs(a + b) / sqrt(2), distance / sqrt(2) - abs(a - b))

    return [excess(0.06, 5.5), excess(0.1, 6.0)]


def oscillator(mass: Array, first: Array, second: Array, reach: Array, force: Array, time: Array) -> list[Array]:
    """An undamped oscillator under a pulse. The cheap level is ours: it lacks the second spring."""

    def excess(stiffness: Array) -> Array:
        return abs(2 * force * sin(sqrt(stiffness / mass) * time / 2) / stiffness) - 3 * reach

    return [excess(first), excess(first + second)]


def cantilever(load: Array, side_load: Array, modulus: Array, width: Array, height: Array) -> list[Array]:
    """The tip's deflection. The cheap level lacks shear, and the stiffening under large deflections."""
    bending = 4 / (modulus * width * height) * np.hypot(load / height**2, side_load / width**2)
    return [bending, bending * (1 + 8 * height**2) / (1 + bending**2) ** 0.25]


def dike(discharge: Array, strickler: Array, slope: Array, bed: Array) -> list[Array]:
    """A river's level under a Gumbel discharge. The cheap level takes the river to be infinitely wide."""
    wide = depth = (discharge / (60 * strickler * sqrt(slope))) ** 0.6
    for _ in range(12):
        depth = wide * (1 + depth / 30) ** 0.4
    return [bed + wide, bed + depth]


_NORMAL = stats.norm
_OSCILLATOR = [(1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (1, 0.2)]
_BEAM = [
    stats.lognorm(0.2),
    _NORMAL(0.4, 0.1),
    stats.lognorm(0.08, scale=2e4),
    _NORMAL(0.1, 0.004),
    _NORMAL(0.15, 0.006),
]
_RIVER = [stats.gumbel_r(400, 90), stats.truncnorm(-3, 3, 30, 4), stats.uniform(8e-4, 4e-4), stats.triang(0.5, -0.5)]
TUNING = [
    Problem(multimodal, [_NORMAL(1.5, 1), _NORMAL(2.5, 1)], (40, 10)),
    Problem(four_branches, [_NORMAL(), _NORMAL()], (80, 20)),
    Problem(oscillator, [_NORMAL(*pair) for pair in _OSCILLATOR], (60, 12)),
]
HELD_OUT = [Problem(cantilever, _BEAM, (50, 10), 1.3), Problem(dike, _RIVER, (40, 8), 7.0)]


def vessel(pressure: Array, radius: Array, wall: Array, strength: Array) -> list[Array]:
    """Lamé's stress in a closed tube, over the yield strength. The cheap level takes the wall to be thin."""
    thick = sqrt(3) * pressure / (1 - (radius / (radius + wall)) ** 2)
    return [sqrt(3) * pressure * radius / (2 * wall) / strength, thick / strength]


def braking(speed: Array, friction: Array, delay: Array) -> list[Array]:
    """A car's stopping distance. The cheap level lacks drag, and the fading of the brakes at speed."""
    grip = 9.81 * friction * (1 - 0.1 * np.tanh((speed - 28) / 6))
    return [speed * delay + speed**2 / (2 * 9.81 * friction), speed * delay + np.log1p(8e-4 * speed**2 / grip) / 1.6e-3]


_TUBE = [stats.gumbel_r(20, 2), _NORMAL(100, 3), stats.lognorm(0.07, scale=12), stats.weibull_min(18, scale=360)]
_CAR = [_NORMAL(27, 3), stats.beta(14, 6), stats.lognorm(0.3, scale=1.1)]
# A study chooses its own rows.
RELIABILITY_HELD_OUT = [Problem(vessel, _TUBE, (), 1.1), Problem(braking, _CAR, (), 170.0)]


def damped(time: Array, frequency: Array, damping: Array) -> list[Array]:
    """A free vibration. The cheap level lacks the sine term."""
    decay = exp(-damping * time)
    return [
        decay * cos(frequency * time),
        decay * (cos(frequency * time) + damping / frequency * sin(frequency * time)),
    ]


def fin(place: Array, slenderness: Array, tip_loss: Array) -> list[Array]:
    """The temperature along a cooling fin. The cheap level has an insulated tip."""

    def profile(loss: Array | float) -> Array:
        rest = slenderness * (1 - place)
        return (cosh(rest) + loss * np.sinh(rest)) / (cosh(slenderness) + loss * np.sinh(slenderness))

    return [profile(0.0), profile(tip_loss)]


def growth(time: Array, rate: Array, capacity: Array, start: Array) -> list[Array]:
    """Logistic growth. The cheap level takes five steps of Euler's method."""
    size = start
    for _ in range(5):
        size = size + time / 5 * rate * size * (1 - size / capacity)
    return [size, capacity / (1 + (capacity / start - 1) * exp(-rate * time))]


# The experiments set the first input, which lies in [0, 1]. The others are the parameters.
_UNIT = stats.uniform()
CALIBRATION_TUNING = [Problem(damped, [_UNIT, stats.uniform(3, 4), stats.uniform(0.3, 1.7)], (60, 15))]
CALIBRATION_HELD_OUT = [
    Problem(fin, [_UNIT, stats.lognorm(0.3, scale=1.5), stats.uniform(0, 0.8)], (40, 10)),
    Problem(growth, [_UNIT, stats.uniform(3, 3), _NORMAL(1, 0.1), stats.uniform(0.05, 0.15)], (60, 15)),
]
