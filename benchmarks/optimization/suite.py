"""21 problems with cheap levels of five kinds and of many costs, and the rule that sets a third of them aside.

A problem is named ``TARGET-KIND-RATIO``, after its cheapest level's kind and the ratio of the target's cost to its.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.optimization import solvers
from benchmarks.optimization.multimodal import multimodal_problems
from benchmarks.optimization.problems import Problem, Simulator, synthetic_problems, with_useless_level


def _named(name: str, kind: str, ratio: float, problem: Problem) -> dict[str, Problem]:
    """The costs grow evenly from level to level. The budget is 16 target runs, or 20 with five inputs or more."""
    runs = min(16 if problem.bounds.shape[1] < 5 else 20, problem.target_runs)
    costs = np.geomspace(1, ratio, len(problem.simulators)).tolist()
    return {f"{name}-{kind}-{ratio}": replace(problem, costs=costs, target_runs=runs)}


def _shifted(problem: Problem) -> Problem:
    """Its cheapest level, moved by 8 % of each range, lies below the target."""
    cheap, step = problem.simulators[0], 0.08 * np.ptp(problem.bounds, axis=0)
    return replace(problem, simulators=[lambda x: cheap(x + step), problem.simulators[-1]])


def _through(curve: Callable[[Any], float], simulator: Simulator) -> Simulator:
    return lambda x: curve(simulator(x))


def _familiar() -> dict[str, Problem]:
    """Rules of the search were chosen or judged on these targets, so none can be set aside."""
    known = synthetic_problems() | multimodal_problems()
    cheap, target = known["styblinski_tang"].simulators
    saturated = replace(known["styblinski_tang"], simulators=[_through(lambda y: np.tanh(y / 80), cheap), target])
    return (
        _named("currin", "good", 1000, known["currin"])
        | _named("branin", "good", 100, known["branin"])
        | _named("borehole", "good", 5, known["borehole"])
        | _named("michalewicz", "shifted", 5, _shifted(known["michalewicz"]))
        | _named("hartmann3", "shifted", 50, _shifted(known["hartmann3"]))
        | _named("camel", "stretched", 20, known["camel"])
        | _named("himmelblau", "stretched", 100, known["himmelblau"])
        | _named("goldstein_price", "curved", 10, known["goldstein_price"])
        | _named("styblinski_tang", "curved", 200, saturated)
        | _named("levy", "poor", 30, with_useless_level(known["levy"]))
        | _named("hartmann6", "poor", 10, known["hartmann6"])
    )


def _fresh() -> dict[str, Problem]:
    """The minima are the best of many local searches, rounded down."""

    def problem(target: Any, kind: str, ratio: float, cheap: Any, ranges: list, minimum: float) -> dict[str, Problem]:
        cheap = partial(target, **cheap) if isinstance(cheap, dict) else cheap
        bounds = np.transpose(ranges).astype(float)
        return _named(target.__name__, kind, ratio, Problem([cheap, target], [], bounds, minimum, 20))

    rough_coating = _through(np.log, partial(solvers.coating, wavelengths=4))
    rough_epidemic = _through(np.square, partial(solvers.epidemic, steps=5))
    outbreak = [(0.3, 0.9), (0.1, 0.5), (0.08, 0.3), (-4, -2), (0, 10)]
    return (
        problem(solvers.absorber, "shifted", 50, {"resonance": 1.06}, [(0.7, 1.3), (0.02, 0.4)], 1.755)
        | problem(solvers.controller, "poor", 1000, {"delay": 0.0}, [(0.1, 4), (0.05, 1.5), (0, 4)], 1.16)
        | problem(solvers.reactor, "stretched", 20, {"activity": 1.6}, [(298, 398), (298, 398), (0.2, 3)], -0.53)
        | problem(solvers.coating, "curved", 5, rough_coating, [(0, 60), (0, 80), (20, 160), (40, 160)], 0.0009)
        | problem(solvers.epidemic, "curved", 30, rough_epidemic, outbreak, 0.003)
        | problem(solvers.slide, "shifted", 1000, {"drag": 0.0}, [(0.2, 2)] * 6, 1.559)
        | problem(solvers.heaters, "good", 200, {"cells": 12}, [(0.1, 0.9)] * 8, 0.42)
        | problem(solvers.fin, "good", 20, {"cells": 10}, [(0.05, 1)] * 10, -2.282)
        | problem(solvers.column, "poor", 100, solvers.column_as_a_sine, [(0.3, 1)] * 14, -12.57)
        | problem(solvers.steering, "stretched", 10, {"gain": 0.7}, [(-1, 1)] * 20, 1.05)
    )


def tuning_and_held_out() -> tuple[dict[str, Problem], dict[str, Problem]]:
    """Fixed before any study was run: in order of width and name, two in three fresh problems are held out."""
    fresh = sorted(_fresh().items(), key=lambda item: (item[1].bounds.shape[1], item[0]))
    tuning = _familiar() | dict(fresh[1::3])
    return tuning, {name: problem for name, problem in fresh if name not in tuning}


def reused_runs(shipped: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The single-level loop heeds neither the cheap levels nor its budget, so a longer run's beginning serves."""
    runs = {}
    for name, problem in _familiar().items():
        target = name.partition("-")[0]
        for key, run in shipped.items():
            if key.startswith(f"{target}-single-"):
                beginning = {column: run[column][: problem.target_runs] for column in ("levels", "values")}
                runs[key.replace(target, name, 1)] = beginning
    return runs
