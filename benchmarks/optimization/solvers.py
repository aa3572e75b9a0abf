"""Small design problems of textbook physics, each a minimisation. Ranges and cheap levels are our own.

The defaults give the target, and the other arguments a cheap level.
"""

from functools import cache

import numpy as np
from numpy import exp, log, pi, sin, sqrt
from scipy.fft import dstn, idstn
from scipy.linalg import eigvalsh_tridiagonal, solve_banded

from benchmarks.regression.simulators import runge_kutta


def absorber(x: np.ndarray, resonance: float = 1.0) -> float:
    """The log of a structure's peak response, given the frequency and the damping of a tuned mass on it."""
    s = 1j * np.linspace(0.5, 1.5, 600)
    coupling = x[0] ** 2 + 2 * x[1] * x[0] * s
    stiffness = s**2 + 0.02 * s + resonance**2 + 0.05 * s**2 * coupling / (s**2 + coupling)
    return -log(abs(stiffness).min())


def controller(x: np.ndarray, delay: float = 0.8) -> float:
    """The log of the error and effort after a step, given the three gains that control a plant of three lags."""
    step, lags, integral, last, loss = 0.1, [0.0] * 3, 0.0, 1.0, 0.0
    commands = [0.0] * round(delay / step)
    for _ in range(200):
        error = 1 - lags[-1]
        integral += step * error
        commands.append(min(max(x[0] * error + x[1] * integral + x[2] * (error - last) / step, -4), 4))
        command, last = commands.pop(0), error
        lags = [lag + step * (source - lag) for source, lag in zip([command, *lags[:-1]], lags, strict=True)]
        loss += step * (abs(error) + 0.05 * (command - 1) ** 2)
    return log(loss)


def reactor(x: np.ndarray, activity: float = 1.0) -> float:
    """Minus the yield of B in 2A → B → C less a charge for time, given a ramp's two temperatures and its duration."""

    def rate(time: float, a: float, b: float) -> list[float]:
        temperature = x[0] + (x[1] - x[0]) * time / x[2]
        formed, lost = 4000 * exp(-2500 / temperature) * a**2, 620_000 * exp(-5000 / temperature) * b
        return [1.0, -activity * formed, activity * (formed - lost)]

    return 0.08 * x[2] - runge_kutta(rate, [0.0, 1.0, 0.0], x[2], 40)[2]


def coating(x: np.ndarray, wavelengths: int = 31) -> float:
    """The mean reflectance of glass in visible light, given the thicknesses in nanometres of four layers on it."""
    wavenumbers, admittance = 2 * pi / np.linspace(420, 680, wavelengths), 1.52
    for index, thickness in zip((2.1, 1.38, 2.1, 1.38), x, strict=True):
        turn = 1j * np.tan(wavenumbers * index * thickness)
        admittance = index * (admittance + index * turn) / (index + admittance * turn)
    return np.mean(abs((1 - admittance) / (1 + admittance)) ** 2)


def _infected(x: np.ndarray, steps: int) -> np.ndarray:
    contact, onset, recovery, log_seed, caution = x
    susceptible, exposed, infected, curve, step = 1.0, 10**log_seed, 0.0, [], 5 / steps
    for _ in range(16):
        for _ in range(steps):
            new, ill = contact * susceptible * infected / (1 + caution * infected), onset * exposed
            susceptible, exposed = susceptible - step * new, exposed + step * (new - ill)
            infected += step * (ill - recovery * infected)
        curve.append(infected)
    return np.array(curve)


@cache
def _observed() -> np.ndarray:
    return _infected(np.array([0.55, 0.28, 0.14, -2.7, 4.0]), 25) * (1 + 0.05 * sin(2.4 * np.arange(16)))


def epidemic(x: np.ndarray, steps: int = 25) -> float:
    """The root mean square misfit of an SEIR model to an outbreak, given its five parameters."""
    return sqrt(np.mean((_infected(x, steps) - _observed()) ** 2))


def slide(x: np.ndarray, drag: float = 0.5) -> float:
    """The time that a bead takes along a wire 3 m across and 1 m down, given the depths of six points on it."""
    drops, speed, time = np.diff([0, *x, 1.0]), 0.0, 0.0
    for drop in np.repeat(drops / 10, 10):
        length = np.hypot(drop, 3 / 70)
        # A bead that would come to rest creeps on.
        after = sqrt(max(speed**2 * exp(-2 * drag * length) + 2 * 9.81 * drop, 0.25))
        speed, time = after, time + 2 * length / (speed + after)
    return time


def heaters(x: np.ndarray, cells: int = 48) -> float:
    """The root mean square departure from 1 of a cooled square's temperature, given the places of four heaters."""
    nodes = np.arange(1, cells) / cells
    across, along = (exp(-0.5 * ((nodes - places[:, None]) / 0.1) ** 2) for places in (x[:4], x[4:]))
    curvatures = (2 * cells * sin(pi * nodes / 2)) ** 2
    source = across.T * [150, 200, 250, 300] @ along
    temperature = idstn(dstn(source, type=1) / (np.add.outer(curvatures, curvatures) + 20), type=1)
    return sqrt(np.mean((temperature - 1) ** 2))


def fin(x: np.ndarray, cells: int = 100) -> float:
    """Minus the heat that a fin of a fixed volume sheds, given its relative thickness at ten places."""
    thickness = np.interp((np.arange(cells) + 0.5) / cells, np.linspace(0, 1, len(x)), x)
    links, cooling = cells * thickness / thickness.mean(), 4 / cells * np.r_[np.ones(cells - 1), 0.5]
    onward = np.r_[links[1:], 0]
    temperature = solve_banded((1, 1), [-links, links + onward + cooling, -onward], links[0] * np.eye(cells)[0])
    return -(2 / cells + cooling @ temperature)


def _bending_stiffness(x: np.ndarray) -> np.ndarray:
    return np.repeat(x / x.mean(), 5) ** 2


def column(x: np.ndarray) -> float:
    """Minus the buckling load of a pinned column of a fixed volume, given the relative areas of its 14 pieces."""
    root = sqrt(_bending_stiffness(x))
    return -eigvalsh_tridiagonal(2 * root**2, -root[1:] * root[:-1])[0] * (len(root) + 1) ** 2


def column_as_a_sine(x: np.ndarray) -> float:
    """Rayleigh's estimate, which does not see a weak piece give way."""
    stiffness = _bending_stiffness(x)
    return -(pi**2) * np.average(stiffness, weights=sin(np.linspace(0, pi, len(stiffness) + 2)[1:-1]) ** 2)


def steering(x: np.ndarray, gain: float = 1.0) -> float:
    """The log of the cost of bringing van der Pol's oscillator to rest, given the force in each of 20 periods."""
    place, speed, cost, step = 1.0, 0.0, 0.0, 0.025
    for force in np.repeat(gain * x, 10).tolist():
        speed += step * ((1 - place**2) * speed - place + force)
        place += step * speed
        cost += step * (place**2 + speed**2 + force**2)
    return log(cost)
