"""Two wide problems, on which a study is judged by its best feasible run within the budget."""

import warnings
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks.optimization.problems import Problem
from benchmarks.optimization.races import Curve, new_study, record_of, simulate
from benchmarks.optimization.records import Records, median_and_range, print_table
from gpytorch_ar1 import AR1Warning


def rosenbrock(x: np.ndarray, ripple: float = 0.0) -> float:
    """Tang and Paulson (arXiv:2405.07760), whose CAGES reaches a median of 2.97 within this budget."""
    valley = 100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2
    return (valley + ripple * np.sin(10 * x[:-1] + 5 * x[1:])).sum()


@cache
def _naca_2412() -> np.ndarray:
    """Its eight upper and eight lower Kulfan weights, and that of its leading edge."""
    from aerosandbox import KulfanAirfoil

    shape = KulfanAirfoil("naca2412")
    return np.r_[shape.upper_weights, shape.lower_weights, shape.leading_edge_weight]


def airfoil(x: np.ndarray, model_size: str = "xxxlarge") -> list[float]:
    """By NeuralFoil, given changes to NACA 2412's weights, and the angle of attack in degrees.

    The drag in counts, and the shortfalls of the lift, the moment and the thickness at a third of the chord.
    """
    from aerosandbox import KulfanAirfoil
    from neuralfoil import get_aero_from_kulfan_parameters

    weights = _naca_2412() + x[:-1]
    shape = KulfanAirfoil(
        upper_weights=weights[:8], lower_weights=weights[8:16], leading_edge_weight=weights[16], TE_thickness=0.0
    )
    flow = get_aero_from_kulfan_parameters(shape.kulfan_parameters, alpha=x[-1], Re=1e6, model_size=model_size)
    thickness = np.asarray(shape.local_thickness(1 / 3)).item()
    return [1e4 * flow["CD"].item(), 0.8 - flow["CL"].item(), -0.1 - flow["CM"].item(), 0.115 - thickness]


def wide_problems() -> dict[str, Problem]:
    """The airfoil is left out unless ``neuralfoil`` is installed. Its minimum is the least drag that is known."""
    box, levels = np.array([[0.0] * 12, [2.0] * 12]), [partial(rosenbrock, ripple=0.1), rosenbrock]
    problems = {"rosenbrock12": Problem(levels, [1.0, 10.0], box, 0.0, 40.7)}
    if find_spec("neuralfoil"):
        box, levels = np.array([[-0.1] * 17 + [1], [0.1] * 17 + [7]]), [partial(airfoil, model_size="xxsmall"), airfoil]
        problems["airfoil"] = Problem(levels, [1.0, 20.0], box, 48.9, 40, num_constraints=3, start=box.mean(0))
    return problems


def run_study(problem: Problem, seed: int) -> dict[str, Any]:
    study = new_study(problem, seed)
    with warnings.catch_warnings(action="ignore", category=AR1Warning):
        study.optimize(partial(simulate, problem, 0), problem.budget, progress=False)
    return record_of(study)


def compare_ends(records: Records, problems: dict[str, Problem]) -> None:
    rows = []
    for name, problem in problems.items():
        runs = records.of(name, "study", partial(run_study, problem))
        regrets, left = np.array([Curve.of(problem, run).regrets[-1] for run in runs]), ""
        if problem.start is not None:
            saving = problem(problem.start, problem.target_level)[0] - problem.minimum
            left = median_and_range(list(100 * regrets / saving))
        cheap_runs = [run["levels"].count(0) for run in runs]
        rows.append([name, median_and_range(list(regrets)), left, median_and_range(cheap_runs)])
    print_table("At the end of the budget", ["problem", "regret", "% of the saving left", "cheap runs"], rows)
