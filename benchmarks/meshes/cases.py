"""Mesh studies generated from the solvers, and the rule that sets a third of the solvers aside.

A case's last columns are its dials. Its test rows have them at their targets, which is how they are recognised.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.meshes import solvers
from benchmarks.regression.case import Case, generator_for
from benchmarks.regression.synthetic import latin_hypercube, spread_subset

DESIGNS = ("ladder", "scattered")
_TEST_ROWS = 200


@dataclass(frozen=True)
class Solver:
    """``coarsest`` has a count per dial, which each mesh of the ladder multiplies by ``refinement``.

    The model sees the mesh size, one over the count, unless the solver ``is_sampled``: then it sees the count.
    """

    solve: Callable[..., float]
    ranges: Sequence[tuple[float, float]]
    coarsest: Sequence[int]
    sizes: Sequence[int] = (60, 30, 15, 8)
    refinement: int = 2
    is_sampled: bool = False

    @property
    def name(self) -> str:
        return self.solve.__name__

    def run(self, points: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``X`` and ``Y`` of runs at points of the unit cube."""
        low, high = np.transpose(self.ranges)
        outputs = [[self.solve(*row)] for row in np.c_[counts, low + (high - low) * points].tolist()]
        return np.c_[points, counts if self.is_sampled else 1 / counts], np.array(outputs)


SOLVERS = [
    Solver(solvers.logistic, [(2, 10)], [3], sizes=(14, 9, 6, 4)),
    Solver(solvers.pendulum, [(0.3, 2.8), (0.5, 2)], [4], sizes=(32, 16, 9, 5)),
    Solver(solvers.kepler, [(0.1, 0.45), (0.9, 1.2), (2, 4)], [6]),
    Solver(solvers.slab, [(0.03, 0.3), (0, 1.5), (0, 1)], [3, 2]),
    Solver(solvers.wing, [(0.2, 1.5), (0.5, 3), (0, 2)], [4]),
    Solver(solvers.convection, [(2, 20), (1, 10), (0, 5), (0.5, 1.5)], [4]),
    Solver(solvers.tree, [(0.85, 1.15), (0.15, 0.45), (0.5, 2), (0, 0.06)], [3]),
    Solver(
        solvers.reliability,
        [(0.8, 1.2), (0.5, 1.5), (0.2, 0.6), (2, 3), (0.2, 0.5)],
        [50],
        refinement=4,
        is_sampled=True,
    ),
    Solver(solvers.oscillator, [(2, 4), (0.1, 0.6), (0, 1), (0.8, 1.6), (0.5, 1), (0, 1)], [4], sizes=(90, 45, 22, 11)),
]

# Fixed before any model was scored: every third solver, in order of width and then of name.
HELD_OUT = sorted(SOLVERS, key=lambda solver: (len(solver.ranges), solver.name))[2::3]
TUNING = [solver for solver in SOLVERS if solver not in HELD_OUT]


def nested_points(sizes: Sequence[int], width: int, generator: np.random.Generator) -> np.ndarray:
    """The rows of all meshes, the coarsest first: a Latin hypercube, and ever smaller spread subsets of it."""
    coarsest = latin_hypercube(sizes[0], width, generator)
    return np.vstack([coarsest, *(spread_subset(coarsest, size) for size in sizes[1:])])


def generate(solver: Solver, design: str, seed: int) -> Case:
    """A ``ladder`` refines all dials together. ``scattered`` moves each run's dials by up to half a refinement."""
    name, width = f"{solver.name}-{design}-{seed}", len(solver.ranges)
    generator = generator_for(name)
    refinements = np.repeat(np.arange(len(solver.sizes), dtype=float), solver.sizes)[:, None]
    if design == "ladder":
        points = nested_points(solver.sizes, width, generator)
    else:
        points = np.vstack([latin_hypercube(size, width, generator) for size in solver.sizes])
        refinements = refinements + generator.uniform(-0.5, 0.5, (len(points), len(solver.coarsest)))
    counts = np.round(np.multiply(solver.coarsest, solver.refinement**refinements))
    limits = np.full((_TEST_ROWS, len(solver.coarsest)), math.inf)
    return Case(name, *solver.run(points, counts), *solver.run(generator.random((_TEST_ROWS, width)), limits))


def generate_all(chosen: Iterable[Solver], seeds: Sequence[int]) -> list[Case]:
    return [generate(solver, design, seed) for solver in chosen for design in DESIGNS for seed in seeds]


def target_fidelities(case: Case) -> dict[int, float]:
    """The columns that are constant in the test rows, with their values there."""
    return {column: float(values[0]) for column, values in enumerate(case.X_test.T) if (values == values[0]).all()}


def _additive(x: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.exp(-1.4 * x) * np.cos(3.5 * np.pi * x) + size**2 * np.sin(40 * x) / 10


def _non_additive(x: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.sin(10 * np.pi * x / (5 + size)) + 0.2 * np.sin(8 * np.pi * x)


# The functions of Heo, Boutelet, Wang and Sung, with the median RMSE of their DNAmf, as read from their plots.
PUBLISHED = {"additive": (_additive, 0.13), "non-additive": (_non_additive, 0.25)}


def published(name: str, seed: int) -> Case:
    """On the authors' five meshes, with their numbers of nested rows."""
    (function, _), sizes, x_test = PUBLISHED[name], (17, 8, 4, 2, 1), np.linspace(0, 1, _TEST_ROWS)[:, None]
    x = nested_points(sizes, 1, generator_for(f"{name}-{seed}"))
    size, zero = np.repeat(2.5 * 0.7 ** np.arange(len(sizes)), sizes)[:, None], np.zeros_like(x_test)
    return Case(f"{name}-{seed}", np.c_[x, size], function(x, size), np.c_[x_test, zero], function(x_test, zero))
