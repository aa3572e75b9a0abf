"""Which of a study's runs crashed, and returned a number such as 0, -999 or 1e30 in place of a result."""

import math

import torch

from gpytorch_ar1.data.rows import Observations
from gpytorch_ar1.diagnostics.crashes import find_crashes, is_error_code
from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.trial import Trial
from gpytorch_ar1.optimization.values import on_cpu_with_gradients

# Squares of larger results would overflow a model.
_LARGEST_RESULT = 1e100


def penalised(trials: list[Trial], problem: Problem) -> dict[int, float]:
    """The penalty of each trial that returned one, by the trial's number."""
    return {number: value for number, value in contradicted(trials, problem).items() if is_penalty(value)}


def is_penalty(value: float) -> bool:
    """Whether a contradicted result is one that somebody typed. Any other may be the narrow optimum that is sought."""
    return bool(is_error_code(value)) or float(f"{value:.0e}") == value


@on_cpu_with_gradients()
def contradicted(trials: list[Trial], problem: Problem) -> dict[int, float]:
    """The results that the other runs contradict, as a model would point them out, by their trials' numbers."""
    found: dict[int, float] = {}
    for name in problem.goals.outputs if problem.penalties else []:
        told = [trial for trial in trials if trial.state in ("complete", "failed") and name in trial.values]
        found |= {trial.number: trial.values[name] for trial in told if abs(trial.values[name]) >= _LARGEST_RESULT}
        if told:
            points = problem.space.points_of(told)
            levels = torch.tensor([problem.fidelities.index(trial.level) for trial in told])
            y = points.new_tensor([trial.values[name] for trial in told])
            crashes = find_crashes(Observations(points, levels, y, torch.full_like(y, math.nan)))
            found |= {told[crash.index].number: crash.value for crash in crashes}
    return found
