"""What a study pays for choosing four runs at once, beside choosing them one at a time."""

from functools import partial
from statistics import geometric_mean, median
from typing import Any

from benchmarks.optimization.problems import Problem
from benchmarks.optimization.races import REGRET_ROUNDING, Curve, new_study, record_of, simulate
from benchmarks.optimization.records import Records, median_and_range, print_table

# Batches go on to this multiple of the budget, so that a ratio above 1.5 is still measured.
_OVERTIME = 3


def run_batches(problem: Problem, size: int, budget: float, goal: float, seed: int) -> dict[str, Any]:
    """Until the budget is spent, or the regret is down to ``goal``."""
    study = new_study(problem, seed)
    while study.spent < budget:
        for trial in study.ask_batch(size):
            study.tell(trial, simulate(problem, 0, trial.x, trial.level))
        if study.best_trial is not None and study.best_trial.value - problem.minimum <= goal + REGRET_ROUNDING:
            break
    return record_of(study)


def compare_batches(records: Records, problems: dict[str, Problem]) -> None:
    """The goal is the median final regret of one run at a time."""
    rows, ratios = [], []
    for name, problem in problems.items():
        single = records.of(name, "batches_of_1", partial(run_batches, problem, 1, problem.budget, -1.0))
        goal = median(Curve.of(problem, run).regrets[-1] for run in single)
        batched = records.of(name, "batches_of_4", partial(run_batches, problem, 4, _OVERTIME * problem.budget, goal))
        theirs, ours = ([Curve.of(problem, run).cost_to_reach(goal) for run in runs] for runs in (single, batched))
        ratios.append(median(ours) / median(theirs))
        rows.append([name, f"{goal:.2g}", median_and_range(theirs), median_and_range(ours), f"{ratios[-1]:.2f}"])
    rows.append(["geometric mean", "", "", "", f"{geometric_mean(ratios):.2f}"])
    print_table("Batches", ["problem", "goal", "one at a time", "four at a time", "ratio"], rows)
