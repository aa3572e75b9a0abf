"""The Pareto front of a study's trials, and the table of them all."""

from importlib.util import find_spec
from typing import Any

import torch
from botorch.utils.multi_objective import is_non_dominated

from gpytorch_ar1.data.export import make_frame
from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.storage.penalties import penalised
from gpytorch_ar1.optimization.trial import Trial


def pareto_front(trials: list[Trial], problem: Problem) -> list[Trial]:
    """The feasible target-level runs that no other matches in every objective and beats in one, in their order."""
    penalties, target = penalised(trials, problem.goals.outputs), problem.fidelities.labels[-1]
    runs = [trial for trial in trials if trial.is_feasible and trial.level == target and trial.number not in penalties]
    if not runs or not problem.goals.signs:
        return []
    gains = torch.tensor([problem.goals.gains(trial.values) for trial in runs], dtype=torch.float64)
    return [trial for trial, is_best in zip(runs, is_non_dominated(gains, deduplicate=False), strict=True) if is_best]


def frame_of(trials: list[Trial], problem: Problem, backend: str | None) -> Any:
    """A row per trial. A parameter or a result whose name is taken gets the prefix ``params_`` or ``values_``."""
    first, last = (
        {name: [getattr(trial, name) for trial in trials] for name in names}
        for names in (("number", "level", "state", "cost"), ("is_feasible", "error"))
    )
    if any(trial.index is not None for trial in trials):
        first["index"] = [trial.index for trial in trials]
    returned = [name for trial in trials for name in trial.values if name != "cost"]
    groups = {"params": list(problem.space.parameters), "values": list(dict.fromkeys(problem.goals.outputs + returned))}
    for group, names in groups.items():
        for name in names:
            blank = None if group == "params" else float("nan")
            cells = [getattr(trial, group).get(name, blank) for trial in trials]
            first[f"{group}_{name}" if name in first | last else name] = cells
    if backend not in (None, "pandas") or not find_spec("pandas"):
        first = {name: _of_one_type(cells) for name, cells in first.items()}
    return make_frame(first | last, backend)


def _of_one_type(cells: list[Any]) -> list[Any]:
    """Only pandas holds categories of mixed types, such as ``1`` and ``"auto"``."""
    types = {type(cell) for cell in cells if cell is not None}
    common = float if types == {int, float} else str
    return cells if len(types) < 2 else [None if cell is None else common(cell) for cell in cells]
