"""The cost at which a study reaches the final result of a rival."""

import warnings
from dataclasses import dataclass
from functools import partial
from statistics import geometric_mean, median
from typing import Any, Self

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning

from benchmarks.optimization import rivals
from benchmarks.optimization.problems import Problem
from benchmarks.optimization.records import Records, median_and_range, print_table
from gpytorch_ar1 import AR1Warning, Study

LOOPS = {"single": rivals.single_level, "multi": rivals.multi_fidelity, "smt_optim": rivals.smt_optim}
# Regrets this close count as equal: an optimum in a corner is hit exactly, but for rounding.
REGRET_ROUNDING = 1e-9
# SMT-optim takes a run within this of a limit to be feasible, so every method may.
CONSTRAINT_TOLERANCE = 1e-4
# A study that has not reached its goal within the budget goes on to this multiple of it.
OVERTIME = 1.5


@dataclass(frozen=True)
class Curve:
    """After each target-level run of one optimisation, the cost so far in such runs, and the regret so far."""

    costs: np.ndarray
    regrets: np.ndarray

    @classmethod
    def of(cls, problem: Problem, record: dict[str, Any]) -> Self:
        levels = np.array(record["levels"])
        costs = (np.array(problem.costs)[levels] / problem.costs[-1]).cumsum()[levels == problem.target_level]
        values = np.array(record["values"])[levels == problem.target_level]
        if problem.num_objectives > 1:
            origin, gains = torch.zeros(problem.num_objectives, dtype=torch.float64), -torch.tensor(values)
            fronts = [DominatedPartitioning(origin, gains[: count + 1]) for count in range(len(gains))]
            return cls(costs, np.array([-front.compute_hypervolume().item() - problem.minimum for front in fronts]))
        # A run just beyond a limit may undercut the optimum, which earns it nothing.
        is_feasible = (values[:, 1:] <= CONSTRAINT_TOLERANCE).all(axis=1)
        return cls(costs, np.minimum.accumulate(np.where(is_feasible, abs(values[:, 0] - problem.minimum), np.inf)))

    def cost_to_reach(self, regret: float) -> float:
        return min(self.costs[self.regrets <= regret + REGRET_ROUNDING], default=np.inf)


def run_rival(method: str, problem: Problem, seed: int) -> dict[str, Any]:
    if method == "target_only":
        study = new_study(problem, seed, lowest=problem.target_level)
        study.optimize(partial(simulate, problem, problem.target_level), problem.budget, progress=False)
        return record_of(study, problem.target_level)
    with warnings.catch_warnings(action="ignore"):  # BoTorch reports every retry of its optimisers.
        history = LOOPS[method](problem, seed)
    return {"levels": history.levels, "values": history.values}


def run_study(problem: Problem, goal: float, seed: int) -> dict[str, Any]:
    """Until its regret is down to ``goal``. The study itself is told neither that nor the optimum."""
    study = new_study(problem, seed)

    def has_arrived() -> bool:
        return Curve.of(problem, record_of(study)).cost_to_reach(goal) < np.inf

    def stop_on_arrival(study: Study, trial: Any) -> None:
        if trial.level == problem.target_level and has_arrived():
            study.stop()

    for budget in (problem.budget, OVERTIME * problem.budget):
        with warnings.catch_warnings(action="ignore", category=AR1Warning):
            study.optimize(partial(simulate, problem, 0), budget, progress=False, callbacks=[stop_on_arrival])
        if has_arrived():
            break
    return record_of(study)


def new_study(problem: Problem, seed: int, lowest: int = 0) -> Study:
    names = names_of(problem)
    space = {"bounds": problem.bounds} if problem.candidates is None else {"candidates": problem.table}
    # Several objectives count from the origin, which the rival is told too.
    limited = names if problem.num_objectives > 1 else names[1:]
    study = Study(
        **space,
        costs=problem.costs[lowest:],
        seed=seed,
        objectives=names[: problem.num_objectives],
        constraints=dict.fromkeys(limited, (None, 0.0)),
    )
    if problem.start is not None:
        study.enqueue(problem.start)
    return study


def names_of(problem: Problem) -> list[str]:
    return [f"y{column}" for column in range(problem.num_objectives + problem.num_constraints)]


def simulate(problem: Problem, lowest: int, inputs: Any, level: int) -> dict[str, float]:
    x = problem.candidates[problem.row_of(inputs)] if isinstance(inputs, dict) else inputs
    return dict(zip(names_of(problem), problem(x, level + lowest), strict=True))


def record_of(study: Study, lowest: int = 0) -> dict[str, Any]:
    trials = study.trials
    return {"levels": [t.level + lowest for t in trials], "values": [list(t.values.values()) for t in trials]}


def race(records: Records, problems: dict[str, Problem], methods: list[str]) -> None:
    """Print a table per rival. The goal of a problem is that rival's median final regret."""
    rows: dict[str, list[list[str]]] = {method: [] for method in methods}
    ratios: dict[str, list[float]] = {method: [] for method in methods}
    for name, problem in problems.items():
        # The rivals of the target alone run the same whatever lies below it.
        target_name = name.removesuffix("_useless")
        theirs = {
            method: [
                Curve.of(problem, record | {"levels": _levels_in(problem, method, record)})
                for record in records.of(target_name, method, partial(run_rival, method, problem))
            ]
            for method in methods
        }
        goals = {method: median(curve.regrets[-1] for curve in curves) for method, curves in theirs.items()}
        study = partial(run_study, problem, min(goals.values()))
        ours = [Curve.of(problem, record) for record in records.of(name, "-".join(["study", *methods]), study)]
        for method, goal in goals.items():
            rival, own = ([curve.cost_to_reach(goal) for curve in curves] for curves in (theirs[method], ours))
            ratios[method].append(median(own) / median(rival))
            cells = [f"{goal:.2g}", median_and_range(rival), median_and_range(own), f"{ratios[method][-1]:.2f}"]
            rows[method].append([name, *cells])
    for method in methods:
        mean = ["geometric mean", "", "", "", f"{geometric_mean(ratios[method]):.2f}"]
        print_table(f"Against {method}", ["problem", "goal", "rival", "study", "ratio"], [*rows[method], mean])


def run_single_level(records: Records, problems: dict[str, Problem]) -> None:
    """Store that rival's runs, and run no study."""
    for name, problem in problems.items():
        runs = records.of(name, "single", partial(run_rival, "single", problem))
        print(f"{name}: {len(runs)} runs", flush=True)


def _levels_in(problem: Problem, method: str, record: dict[str, Any]) -> list[int]:
    is_alone = method in ("single", "target_only")
    return [problem.target_level] * len(record["levels"]) if is_alone else record["levels"]
