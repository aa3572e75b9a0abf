"""The problems of the optimisation benchmark, each stated as a minimisation."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.borehole import flow

Simulator = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class Problem:
    """Simulators of one quantity, cheapest first, over a box or over the rows of a table."""

    simulators: Sequence[Simulator]
    costs: Sequence[float]
    bounds: np.ndarray
    minimum: float
    target_runs: int
    candidates: np.ndarray | None = None

    @property
    def budget(self) -> float:
        return self.target_runs * self.costs[-1]

    @property
    def target_level(self) -> int:
        return len(self.costs) - 1

    def __call__(self, x: Sequence[float], level: int) -> float:
        return float(self.simulators[level](np.asarray(x, dtype=float)))


def forrester(x: np.ndarray) -> float:
    return (6 * x[0] - 2) ** 2 * np.sin(12 * x[0] - 4)


def forrester_cheap(x: np.ndarray) -> float:
    return 0.5 * forrester(x) + 10 * (x[0] - 0.5) - 5


def currin(x: np.ndarray) -> float:
    decay = 1 - np.exp(-0.5 / max(x[1], 1e-12))
    return -decay * np.polyval([2300, 1900, 2092, 60], x[0]) / np.polyval([100, 500, 4, 20], x[0])


def currin_cheap(x: np.ndarray) -> float:
    return np.mean([currin(x + np.array([dx, dy])) for dx in (-0.05, 0.05) for dy in (-0.05, 0.05)])


def branin(x: np.ndarray, levels_down: int = 0) -> float:
    """Branin's valley, whose three constants drift a little further with each level below the target."""
    curvature = 5.1 / (4 * np.pi**2) - 0.01 * levels_down
    slope = 5 / np.pi - 0.1 * levels_down
    ripple = 1 - 1 / (8 * np.pi) - 0.05 * levels_down
    return (x[1] - curvature * x[0] ** 2 + slope * x[0] - 6) ** 2 + 10 * ripple * np.cos(x[0]) + 10


HARTMANN_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
HARTMANN_RATES = {
    3: np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]),
    6: np.array(
        [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]]
    ),
}
HARTMANN_CENTRES = {
    3: 1e-4 * np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]),
    6: 1e-4
    * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    ),
}


def hartmann(x: np.ndarray, levels_down: int = 0) -> float:
    """Four wells, whose depths drift a little further with each level below the target."""
    return _wells(x, HARTMANN_DEPTHS + levels_down * np.array([0.01, -0.01, -0.1, 0.1]))


def hartmann_cheap(x: np.ndarray) -> float:
    """The same four wells at quite different depths."""
    return _wells(x, np.array([0.5, 0.5, 2.0, 4.0]))


def _wells(x: np.ndarray, depths: np.ndarray) -> float:
    distances = (HARTMANN_RATES[len(x)] * (x - HARTMANN_CENTRES[len(x)]) ** 2).sum(axis=1)
    return -depths @ np.exp(-distances)


def borehole(x: np.ndarray, accuracy: float = 1.0) -> float:
    return -flow(x[None], accuracy).item()


def unrelated_waves(x: np.ndarray, bounds: np.ndarray) -> float:
    """A smooth function that says nothing about any of the targets."""
    unit = (x - bounds[0]) / (bounds[1] - bounds[0])
    return np.sin(7 * unit + np.arange(len(x))).sum() + np.cos(5 * unit.sum())


def _over_a_box(simulators: Sequence[Simulator], bounds: object, minimum: float, target_runs: int) -> Problem:
    costs = [10.0**level for level in range(len(simulators))]
    return Problem(simulators, costs, np.array(bounds, dtype=float), minimum, target_runs)


def _unit_cube(dimension: int) -> list[list[int]]:
    return [[0] * dimension, [1] * dimension]


def synthetic_problems() -> dict[str, Problem]:
    """Six problems from the literature, each level ten times the cost of the one below."""
    best_borehole = borehole(np.array([1, 0, 1, 1, 1, 0, 0, 1]))
    branin_levels = [partial(branin, levels_down=steps) for steps in (2, 1, 0)]
    hartmann_levels = [partial(hartmann, levels_down=steps) for steps in (2, 1, 0)]
    return {
        "forrester": _over_a_box([forrester_cheap, forrester], _unit_cube(1), -6.020740055767083, 12),
        "currin": _over_a_box([currin_cheap, currin], _unit_cube(2), -13.798722044728434, 16),
        "branin": _over_a_box(branin_levels, [[-5, 0], [10, 15]], 5 / (4 * np.pi), 28),
        "hartmann3": _over_a_box(hartmann_levels, _unit_cube(3), -3.862779787332663, 28),
        "hartmann6": _over_a_box([hartmann_cheap, hartmann], _unit_cube(6), -3.322368011415515, 50),
        "borehole": _over_a_box([partial(borehole, accuracy=0.0), borehole], _unit_cube(8), best_borehole, 16),
    }


def with_useless_level(problem: Problem) -> Problem:
    """The same target, above one cheap level that is unrelated to it."""
    simulators = [partial(unrelated_waves, bounds=problem.bounds), problem.simulators[-1]]
    return replace(problem, simulators=simulators, costs=[1.0, 10.0])


def cof_problem(path: Path) -> Problem:
    """Find the covalent organic framework of the highest xenon/krypton selectivity.

    Args:
        path: A CSV file with the inputs, then ``cost``, ``level`` and ``y``, that lists the same materials in the
            same order at levels 0 and 1. A level costs its mean run time.
    """
    with path.open(newline="") as file:
        table = np.array(list(csv.reader(file))[1:], dtype=float)
    levels = [table[table[:, -2] == level] for level in (0, 1)]
    materials = levels[0][:, :-3]

    def look_up(x: np.ndarray, rows: np.ndarray) -> float:
        return -rows[np.abs(materials - x).sum(axis=1).argmin(), -1]

    return Problem(
        simulators=[partial(look_up, rows=rows) for rows in levels],
        costs=[float(rows[:, -3].mean()) for rows in levels],
        bounds=np.stack([materials.min(axis=0), materials.max(axis=0)]),
        minimum=-float(levels[1][:, -1].max()),
        target_runs=45,
        candidates=materials,
    )
