"""The Pareto front of a study's trials."""

import torch
from botorch.utils.multi_objective import is_non_dominated

from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.storage.penalties import penalised
from gpytorch_ar1.optimization.trial import Trial
from gpytorch_ar1.optimization.values import on_cpu_with_gradients


@on_cpu_with_gradients()
def pareto_front(trials: list[Trial], problem: Problem) -> list[Trial]:
    """The feasible target-level runs that no other matches in every objective and beats in one, in their order."""
    penalties, target = penalised(trials, problem), problem.fidelities.labels[problem.fidelities.answer_level]
    runs = [trial for trial in trials if trial.is_feasible and trial.level == target and trial.number not in penalties]
    if not runs or not problem.goals.signs:
        return []
    gains = torch.tensor([problem.goals.gains(trial.values) for trial in runs], dtype=torch.float64)
    return [trial for trial, is_best in zip(runs, is_non_dominated(gains, deduplicate=False), strict=True) if is_best]
