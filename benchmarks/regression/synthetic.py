"""Cases generated from functions and seeds, and the functions that are set aside."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.regression import formulas, simulators, wide
from benchmarks.regression.case import Case, from_levels, generator_for

DESIGNS = ("nested", "loose", "noisy", "spiky", "varying")
_NOISE = 0.04  # of each level's spread
_BAD_SHARE = 0.05
_TEST_ROWS = 300


@dataclass(frozen=True)
class Function:
    """The levels, each input's range, and each level's number of rows."""

    levels: Callable[..., formulas.Levels]
    ranges: Sequence[tuple[float, float]]
    sizes: Sequence[int]

    @property
    def name(self) -> str:
        return self.levels.__name__


_UNIT = [(0.0, 1.0)]
_WING = [(150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6), (1700, 2500)]

TUNING = [
    Function(formulas.forrester, _UNIT, (11, 4)),
    Function(formulas.perdikaris, _UNIT, (50, 14)),
    Function(formulas.phase, _UNIT, (51, 16)),
    Function(formulas.currin, _UNIT * 2, (40, 10)),
    Function(formulas.branin3, [(-5, 10), (0, 15)], (80, 40, 20)),
    Function(formulas.bohachevsky, [(-5, 5)] * 2, (50, 12)),
    Function(formulas.alos3, _UNIT * 3, (80, 18)),
    Function(formulas.park, _UNIT * 4, (60, 12)),
    Function(simulators.springs, [(1, 4)] * 4, (120, 20)),
    Function(formulas.rosenbrock, [(-2, 2)] * 5, (120, 50, 20)),
    Function(formulas.borehole, _UNIT * 8, (100, 20)),
    Function(formulas.cutajar, _UNIT, (40, 15)),
    Function(formulas.xiong, [(0, 10)], (20, 10, 5)),
    Function(formulas.himmelblau, [(-4, 4)] * 2, (50, 14)),
    Function(formulas.camel, [(-2, 2)] * 2, (60, 16)),
    Function(formulas.paciorek, [(0.3, 1)] * 2, (60, 15)),
    Function(formulas.gano, [(0.1, 10)] * 2, (30, 7)),
    Function(formulas.rastrigin, [(-0.1, 0.2)] * 2, (60, 30, 12)),
    Function(simulators.pendulum, [(0.2, 2), (0.5, 2), (0.05, 0.6)], (70, 15)),
    Function(simulators.reactor, [(320, 380), (0.3, 3), (4000, 9000)], (60, 25, 9)),
    Function(simulators.plate, [(0.2, 0.8), (0.2, 0.8), (0.06, 0.25)], (70, 25, 9)),
    Function(formulas.park2, _UNIT * 4, (40, 8)),
    Function(formulas.flood, [(500, 3000), (15, 50), (3, 7), (30, 300)], (60, 12)),
    Function(simulators.predators, [(0.8, 1.4), (0.6, 1.1), (0.6, 1.2), (0.4, 0.8)], (80, 30, 10)),
    Function(simulators.projectile, [(15, 60), (0.3, 1.2), (0.002, 0.02), (0, 10)], (60, 16)),
    Function(simulators.pipe, [(0.005, 0.1), (0.08, 0.3), (1e-5, 1e-3), (5e-7, 5e-6)], (70, 25, 10)),
    Function(formulas.friedman, _UNIT * 5, (100, 18)),
    Function(simulators.column, [(0.5, 3), (0.02, 0.05), (7e10, 2.1e11), (2e8, 4.5e8), (0.001, 0.006)], (80, 20)),
    Function(formulas.circuit, [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)], (80, 14)),
    Function(simulators.diffusion, [(-1.5, 1.5)] * 7, (100, 20)),
    Function(formulas.arm, _UNIT * 4 + [(0, np.pi / 2)] * 4, (120, 24)),
    Function(formulas.trid, [(-100, 100)] * 10, (150, 35)),
    Function(formulas.wing, [*_WING, (0.025, 0.08)], (90, 40, 15)),
    Function(wide.building, [(0.4, 2)] * 16, (120, 30)),
    Function(wide.darcy, [(-2, 2)] * 24, (160, 60, 25)),
    Function(wide.network, [(-1, 1)] * 40, (200, 50)),
]

# No default may be chosen with these in view.
HELD_OUT = [
    Function(simulators.droplet, [(1, 20)], (30, 10)),
    Function(simulators.gas, [(320, 600), (0.5, 12)], (40, 16, 7)),
    Function(simulators.slit, [(0, 2), (0.1, 0.9)], (50, 14)),
    Function(simulators.exchanger, [(0.5, 5), (1, 4), (1, 4), (20, 80)], (60, 14)),
    Function(simulators.photocell, [(2, 9), (-10, -8), (1, 1.4), (0.002, 0.03), (0.5, 10)], (60, 16)),
    Function(simulators.rocket, [(20, 60), (30, 90), (1800, 2500), (8, 30), (0.003, 0.015), (0, 3000)], (70, 18)),
    Function(wide.lifting_line, [(0.5, 1.5)] * 7 + [(0, 0.15)] * 7 + [(5, 12)], (80, 22)),
    Function(wide.river, [(0, 6)] * 10 + [(0.3, 1.2)] * 10 + [(0.4, 1.2)] * 10, (100, 30)),
]


def latin_hypercube(size: int, width: int, generator: np.random.Generator) -> np.ndarray:
    return (generator.random((size, width)).argsort(0) + generator.random((size, width))) / size


def spread_subset(points: np.ndarray, size: int) -> np.ndarray:
    """From the first point on, always the one farthest from those taken."""
    taken = [0]
    while len(taken) < size:
        taken.append(int(cdist(points, points[taken]).min(1).argmax()))
    return points[taken]


def generate(function: Function, design: str, seed: int) -> Case:
    """``loose`` gives each level its own Latin hypercube; the others take each level's points from the level below."""
    name = f"{function.name}-{design}-{seed}"
    generator, (low, high) = generator_for(name), np.transpose(function.ranges)
    points = [latin_hypercube(function.sizes[0], len(low), generator)]
    for size in function.sizes[1:]:
        is_loose = design == "loose"
        points.append(latin_hypercube(size, len(low), generator) if is_loose else spread_subset(points[-1], size))
    *xs, x_test = (low + (high - low) * x for x in [*points, generator.random((_TEST_ROWS, len(low)))])
    ys, truths = [function.levels(*x.T)[level] for level, x in enumerate(xs)], function.levels(*x_test.T)
    if design in ("noisy", "varying"):
        for y, x, truth in zip(ys, points, truths, strict=True):
            growth = 10 ** x[:, 0] / 2 if design == "varying" else 1.0
            y += _NOISE * growth * truth.std() * generator.normal(size=len(y))
    case = from_levels(name, xs, ys, x_test, truths[-1])
    return _spoil(case, function.sizes[0], truths[0].std(), generator) if design == "spiky" else case


def _spoil(case: Case, cheap_rows: int, spread: float, generator: np.random.Generator) -> Case:
    """Some runs of the cheapest level are off by a half to one and a half of its spread, either way."""
    rows, Y = np.sort(generator.choice(cheap_rows, round(_BAD_SHARE * cheap_rows) or 1, replace=False)), case.Y.copy()
    Y[rows, 0] += spread * generator.uniform(0.5, 1.5, len(rows)) * generator.choice([-1, 1], len(rows))
    return replace(case, Y=Y, bad_rows=rows)


def _designs_of(function: Function) -> Sequence[str]:
    """The held-out functions take three designs each, in turn."""
    if function not in HELD_OUT:
        return DESIGNS
    return [DESIGNS[(3 * HELD_OUT.index(function) + step) % len(DESIGNS)] for step in range(3)]


def generate_all(functions: Iterable[Function], seeds: Sequence[int]) -> list[Case]:
    return [
        generate(function, design, seed) for function in functions for design in _designs_of(function) for seed in seeds
    ]
