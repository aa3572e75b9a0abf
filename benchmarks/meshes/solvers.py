"""Small solvers of textbook problems whose exact answers are known. Ranges and outputs are our own.

Each takes its numbers of cells, steps or samples, and then its inputs. An infinite number gives the exact answer.
"""

import math

import numpy as np
from numpy import cos, exp, log, pi, sin, sqrt
from scipy.fft import dst
from scipy.linalg import expm, solve_banded
from scipy.optimize import brentq
from scipy.special import ellipk, iv, ndtr
from scipy.stats import binom

from benchmarks.regression.case import generator_for
from benchmarks.regression.simulators import runge_kutta


def pendulum(cells: float, amplitude: float, length: float) -> float:
    """The period, by the midpoint rule over the angle. The pendulum lingers where it turns, so the order is 1/2."""
    if math.isinf(cells):
        return 4 * sqrt(length / 9.81) * ellipk(sin(amplitude / 2) ** 2)
    angles = amplitude * (np.arange(cells) + 0.5) / cells
    return 4 * amplitude * np.mean(1 / sqrt(2 * 9.81 / length * (cos(angles) - cos(amplitude))))


def convection(cells: float, speed: float, decay: float, source: float, inflow: float) -> float:
    """Mean ``u`` where ``-u'' + speed u' + decay u = source``, ``u(0) = inflow``, ``u(1) = 0``. Upwind: order 1."""
    if math.isinf(cells):
        rates, balance = np.roots([-1, speed, decay]), source / decay
        weights = np.linalg.solve([np.ones(2), exp(rates)], [inflow - balance, -balance])
        return balance + weights @ (np.expm1(rates) / rates)
    behind, ahead = cells**2 + speed * cells, cells**2
    bands = np.outer([-ahead, behind + ahead + decay, -behind], np.ones(int(cells) - 1))
    load = source + behind * inflow * (np.arange(cells - 1) == 0)
    return (inflow / 2 + solve_banded((1, 1), bands, load).sum()) / cells


def tree(steps: float, strike: float, volatility: float, maturity: float, interest: float) -> float:
    """A call option on a binomial tree. The error jumps about, as the strike falls on or between the nodes."""
    discount, spread = exp(-interest * maturity), volatility * sqrt(maturity)
    if math.isinf(steps):
        centre = -log(strike * discount) / spread
        return ndtr(centre + spread / 2) - strike * discount * ndtr(centre - spread / 2)
    rise, rises = exp(spread / sqrt(steps)), np.arange(steps + 1)
    chance = (discount ** (-1 / steps) - 1 / rise) / (rise - 1 / rise)
    return discount * binom.pmf(rises, steps, chance) @ np.maximum(rise ** (2 * rises - steps) - strike, 0)


def wing(strips: float, gradient: float, wavenumber: float, phase: float) -> float:
    """The lift of an elliptic wing in a wavy gust, by strips. The chord falls steeply at the tips: order 3/2."""
    rate = gradient + 1j * wavenumber
    if math.isinf(strips):
        return (exp(1j * phase) * pi * iv(1, rate) / rate).real
    span = np.linspace(-1, 1, int(strips) + 1)
    return 2 / strips * sqrt(1 - span**2) @ exp(rate * span + 1j * phase).real


def oscillator(
    steps: float, stiffness: float, damping: float, force: float, frequency: float, place: float, speed: float
) -> float:
    """The place of a driven mass at time 3, by the trapezoidal rule: order 2."""
    # The last two states are the cosine and the sine of the driving phase.
    rates = 3 * np.array([[0, 1, 0, 0], [-stiffness, -damping, force, 0], [0, 0, 0, -frequency], [0, 0, frequency, 0]])
    if math.isinf(steps):
        return expm(rates)[0] @ [place, speed, 1, 0]
    step = np.linalg.solve(np.eye(4) - rates / (2 * steps), np.eye(4) + rates / (2 * steps))
    return np.linalg.matrix_power(step, int(steps))[0] @ [place, speed, 1, 0]


def logistic(steps: float, growth: float) -> float:
    """A population at time 1 that starts at a hundredth of its capacity, by Heun's method of order 3."""
    if math.isinf(steps):
        return 1 / (1 + 99 * exp(-growth))

    def change(size: float) -> float:
        return growth * size * (1 - size) / steps

    size = 0.01
    for _ in range(int(steps)):
        size += (change(size) + 3 * change(size + 2 / 3 * change(size + change(size) / 3))) / 4
    return size


def kepler(steps: float, eccentricity: float, axis: float, duration: float) -> float:
    """A planet's place along its major axis, some time after perihelion, by Runge and Kutta's method of order 4."""
    if math.isinf(steps):
        anomaly = brentq(lambda angle: angle - eccentricity * sin(angle) - duration / axis**1.5, 0, 100)
        return axis * (cos(anomaly) - eccentricity)
    nearest = axis * (1 - eccentricity)
    start = [nearest + 0j, 1j * sqrt((1 + eccentricity) / nearest)]
    return runge_kutta(lambda place, speed: [speed, -place / abs(place) ** 3], start, duration, int(steps))[0].real


def slab(cells: float, steps: float, diffusivity: float, loss: float, heating: float) -> float:
    """The mean temperature at time 1 of a warm, heated slab with cold faces: order 2 in space, and 1 in time."""
    if math.isinf(cells):
        waves = pi * np.arange(1, 4000, 2)
        shares, curvatures = 8 / waves**2, waves**2
    else:  # Sines diagonalise the central differences.
        shares = dst(np.ones(int(cells) - 1), type=1, norm="ortho") ** 2 / cells
        curvatures = (2 * cells * sin(pi * np.arange(1, cells) / (2 * cells))) ** 2
    rates = diffusivity * curvatures + loss
    remaining = exp(-rates) if math.isinf(steps) else (1 + rates / steps) ** -steps
    return shares @ (remaining + heating / rates * (1 - remaining))


def reliability(
    samples: float, dead: float, live: float, live_spread: float, strength: float, strength_spread: float
) -> float:
    """The chance that two normal loads exceed a normal strength, by Monte Carlo: noise of order 1/2, and no bias."""
    means, spreads = np.array([dead, live, -strength]), np.array([0.1 * dead, live_spread, strength_spread])
    if math.isinf(samples):
        return ndtr(means.sum() / np.linalg.norm(spreads))
    draws = generator_for(f"{samples} {means} {spreads}").normal(means, spreads, (int(samples), 3))
    return np.mean(draws.sum(1) > 0)
