"""Small solvers with 15 to 40 inputs. The equations are those of textbooks; ranges, outputs and levels are our own."""

from itertools import product

import numpy as np
from numpy import cos, exp, pi, sin, sqrt

from benchmarks.regression.formulas import Array, Levels


def building(*storeys: Array) -> Levels:
    """A shear building's lowest frequency, from its stiffnesses: Rayleigh's for a straight sway, and exact."""
    stiffness, floors = np.transpose(storeys), np.arange(1, len(storeys) + 1)
    drift = np.eye(len(floors)) - np.eye(len(floors), k=-1)
    exact = np.linalg.eigvalsh(drift.T @ (stiffness[:, :, None] * drift))[:, 0]
    return [sqrt(stiffness.sum(1) / (floors**2).sum()), sqrt(exact)]


def _grid_conductance(along: Array, across: Array) -> Array:
    """From the first to the last row of ``n x n`` nodes. A run has ``(n - 1) x n`` links along the flow."""
    side = along.shape[2]
    difference, same = np.diff(np.eye(side), axis=0), np.eye(side)
    incidence = np.vstack([np.kron(difference, same), np.kron(same, difference)])
    free, first_row = incidence[:, side:-side], incidence[:, :side].sum(1)

    def conductance(links: Array) -> float:
        drops = first_row - free @ np.linalg.solve(free.T * links @ free, free.T @ (links * first_row))
        return links @ drops**2

    return np.array([conductance(np.append(*pair)) for pair in zip(along, across, strict=True)])


def network(*logs: Array) -> Levels:
    """The conductance of a 5 × 5 grid of 40 resistors: with the cross links cut, and whole."""
    links = exp(np.transpose(logs))
    along, across = links[:, :20].reshape(-1, 4, 5), links[:, 20:].reshape(-1, 5, 4)
    return [(1 / (1 / along).sum(1)).sum(1), _grid_conductance(along, across)]


def darcy(*weights: Array) -> Levels:
    """The flow through a square whose log permeability is a series of 24 sines, on 4², 6² and 12² nodes."""
    waves = list(product(range(1, 5), range(1, 7)))

    def permeability(x: Array, y: Array) -> Array:
        modes = [np.outer(sin(pi * i * x), sin(pi * j * y)) / np.hypot(i, j) for i, j in waves]
        return exp(np.tensordot(np.transpose(weights), modes, 1))

    def flow(side: int) -> Array:
        nodes = np.linspace(0, 1, side)
        middles, widths = (nodes[1:] + nodes[:-1]) / 2, np.r_[0.5, np.ones(side - 2), 0.5]
        return _grid_conductance(permeability(middles, nodes) * widths, permeability(nodes, middles))

    return [flow(side) for side in (4, 6, 12)]


def lifting_line(*inputs: Array) -> Levels:
    """A wing's lift coefficient, from 7 chords, 7 angles and its span: by strips, and by Prandtl's lifting line."""
    angles = (np.arange(20) + 0.5) * pi / 40
    stations = np.array([np.interp(cos(angles), np.linspace(0, 1, 7), unit) for unit in np.eye(7)])
    chord, attack, span = np.transpose(inputs[:7]) @ stations, np.transpose(inputs[7:14]) @ stations, inputs[14]
    widths, orders = sin(angles) / sin(angles).sum(), np.arange(1, 40, 2)
    matrix = sin(np.outer(angles, orders)) * (
        (2 * span[:, None] / (pi * chord))[..., None] + orders / sin(angles)[:, None]
    )
    first = np.linalg.solve(matrix, attack[..., None])[:, 0, 0]
    return [2 * pi * (chord * attack) @ widths / (chord @ widths), pi * span * first / (chord @ widths)]


def river(*inputs: Array) -> Levels:
    """The oxygen deficit below 10 reaches, each with an outfall, a travel time and a rate of aeration.

    The cheap level takes one implicit step a reach of Streeter and Phelps's equations. The target takes 50, and its
    decay slows as the oxygen runs out.
    """

    def deficit_after(steps: int, half_saturation: float) -> Array:
        demand = deficit = 0.0
        for load, days, aeration in zip(inputs[:10], inputs[10:20], inputs[20:], strict=True):
            demand, step = demand + load, days / steps
            for _ in range(steps):
                decay = 0.35 * (9 - deficit) / (9 - deficit + half_saturation)
                demand = demand / (1 + step * decay)
                deficit = (deficit + step * decay * demand) / (1 + step * aeration)
        return deficit

    return [deficit_after(1, 0.0), deficit_after(50, 1.0)]
