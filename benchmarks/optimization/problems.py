"""The problems of the optimisation benchmark, each stated as a minimisation subject to ``g ≤ 0``."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from botorch.test_functions.multi_objective_multi_fidelity import MOMFBraninCurrin, MOMFPark

from benchmarks.borehole import flow

Simulator = Callable[[np.ndarray], float | Sequence[float]]


@dataclass(frozen=True)
class Problem:
    """Simulators, cheapest first, over a box or the rows of a table. Each returns the objectives, then every ``g``.

    With two objectives, ``minimum`` is minus the largest hypervolume below the origin. ``categories`` holds the columns
    of text of which ``candidates`` is the one-hot code. A study's first run is at ``start``, if there is one.
    """

    simulators: Sequence[Simulator]
    costs: Sequence[float]
    bounds: np.ndarray
    minimum: float
    target_runs: float
    candidates: np.ndarray | None = None
    num_objectives: int = 1
    num_constraints: int = 0
    categories: dict[str, list[str]] | None = None
    start: np.ndarray | None = None

    @property
    def table(self) -> object:
        """The candidates as a user would pass them."""
        return self.categories or self.candidates

    def row_of(self, params: dict[str, str]) -> int:
        return list(zip(*self.categories.values(), strict=True)).index(tuple(params.values()))

    @property
    def budget(self) -> float:
        return self.target_runs * self.costs[-1]

    @property
    def target_level(self) -> int:
        return len(self.costs) - 1

    def __call__(self, x: Sequence[float], level: int) -> list[float]:
        return np.ravel(self.simulators[level](np.asarray(x, dtype=float))).tolist()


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


def over_a_box(
    simulators: Sequence[Simulator], bounds: object, minimum: float, target_runs: int, **counts: int
) -> Problem:
    costs = [10.0**level for level in range(len(simulators))]
    return Problem(simulators, costs, np.array(bounds, dtype=float), minimum, target_runs, **counts)


def _unit_cube(dimension: int) -> list[list[int]]:
    return [[0] * dimension, [1] * dimension]


def synthetic_problems() -> dict[str, Problem]:
    """Six problems from the literature, each level ten times the cost of the one below."""
    best_borehole = borehole(np.array([1, 0, 1, 1, 1, 0, 0, 1]))
    branin_levels = [partial(branin, levels_down=steps) for steps in (2, 1, 0)]
    hartmann_levels = [partial(hartmann, levels_down=steps) for steps in (2, 1, 0)]
    return {
        "forrester": over_a_box([forrester_cheap, forrester], _unit_cube(1), -6.020740055767083, 12),
        "currin": over_a_box([currin_cheap, currin], _unit_cube(2), -13.798722044728434, 16),
        "branin": over_a_box(branin_levels, [[-5, 0], [10, 15]], 5 / (4 * np.pi), 28),
        "hartmann3": over_a_box(hartmann_levels, _unit_cube(3), -3.862779787332663, 28),
        "hartmann6": over_a_box([hartmann_cheap, hartmann], _unit_cube(6), -3.322368011415515, 50),
        "borehole": over_a_box([partial(borehole, accuracy=0.0), borehole], _unit_cube(8), best_borehole, 16),
    }


def gano(x: np.ndarray, error: float = 0.0) -> list[float]:
    objective = 4 * (x[0] + error) ** 2 + (x[1] + error) ** 3 + x[0] * x[1] + error
    return [objective, 1 / x[0] + 1 / (x[1] + error) - 2 - error / 100]


def limited_branin(x: np.ndarray) -> list[float]:
    return [branin(15 * x - np.array([5, 0])) + 5 * x[0], 0.2 - x[0] * x[1]]


def limited_branin_cheap(x: np.ndarray) -> list[float]:
    return [limited_branin(x)[0] - np.cos(x[0] / 2) - x[1] ** 3, 0.3 * x[0] - 0.7 * x[1] - x[0] * x[1]]


def limited_rosenbrock(x: np.ndarray, error: float = 0.0) -> list[float]:
    ripple = error * np.sin(10 * x[0] + 5 * x[1])
    return [(1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2 + ripple, x[0] ** 2 + (x[1] - 1) / 2 - ripple]


def constrained_problems() -> dict[str, Problem]:
    """Three problems from SMT-optim's benchmarks."""
    limited = partial(over_a_box, target_runs=20, num_constraints=1)
    return {
        "gano": limited([partial(gano, error=0.1), gano], [[0.1, 0.1], [10, 10]], 5.668354832126),
        "limited_branin": limited([limited_branin_cheap, limited_branin], _unit_cube(2), 5.575663828507),
        "limited_rosenbrock": limited(
            [partial(limited_rosenbrock, error=0.1), limited_rosenbrock], [[-2, -2], [2, 2]], 0.178484148713
        ),
    }


def two_objective_problems() -> dict[str, Problem]:
    """BoTorch's two multi-objective, multi-fidelity problems, at fidelities 0 and 1."""

    def evaluate(x: np.ndarray, function: Callable, fidelity: float) -> list[float]:
        return function(torch.tensor([[*x, fidelity]]))[0].tolist()

    return {
        name: over_a_box(
            [partial(evaluate, function=function, fidelity=fidelity) for fidelity in (0.0, 1.0)],
            _unit_cube(function.dim - 1),
            -function.max_hv,
            target_runs=25,
            num_objectives=2,
        )
        for name, function in {"branin_currin": MOMFBraninCurrin(), "park": MOMFPark()}.items()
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

    return Problem(
        simulators=[partial(_look_up, materials, -rows[:, -1]) for rows in levels],
        costs=[float(rows[:, -3].mean()) for rows in levels],
        bounds=np.stack([materials.min(axis=0), materials.max(axis=0)]),
        minimum=-float(levels[1][:, -1].max()),
        target_runs=45,
        candidates=materials,
    )


def hoip_problem(path: Path) -> Problem:
    """Find the solvent, cation and halides that bind most strongly, among those that have a target-level value.

    Args:
        path: A CSV file with those three columns, ``cost``, ``level`` and ``y``.
    """
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    names = ("halides", "cation", "solvent")
    levels = [{tuple(map(row.get, names)): row for row in rows if row["level"] == str(level)} for level in range(4)]
    salts = list(levels[-1])
    columns = np.array(salts).T
    codes = np.hstack([column[:, None] == np.unique(column) for column in columns]).astype(float)
    values = [np.array([float(level[salt]["y"]) for salt in salts]) for level in levels]
    return Problem(
        simulators=[partial(_look_up, codes, level) for level in values],
        costs=[float(level[salts[0]]["cost"]) for level in levels],
        bounds=np.array(_unit_cube(codes.shape[1]), dtype=float),
        minimum=float(values[-1].min()),
        target_runs=30,
        candidates=codes,
        categories=dict(zip(names, columns.tolist(), strict=True)),
    )


def _look_up(rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> float:
    return values[np.abs(rows - x).sum(axis=1).argmin()]
