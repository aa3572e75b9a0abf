"""A study's trials as tensors."""

import math
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.storage.penalties import penalised
from gpytorch_ar1.optimization.trial import Trial


@dataclass(frozen=True)
class Runs:
    """``n`` runs in the order of their trials, without the discarded ones. Indexing by a mask selects some of them.

    Attributes:
        numbers: ``n``, those of the trials.
        x: ``n x d``, the inputs in the user's units.
        points: The same as the search sees them.
        levels: ``n`` indices.
        settings: ``n x k``, the values of the continuous fidelities. Without any, the one column is the level's index.
        costs: ``n``, what each took from the budget.
        measured_costs: ``n``, the costs that they reported, or NaN.
        values: ``n x m`` results, in the order of `Goals.outputs`; NaN where one is missing, and for a penalty.
        complete: ``n`` booleans. A run that is not complete may still have some results.
        pending: ``n`` booleans.
        feasible: ``n`` booleans, as `Trial.is_feasible`.
    """

    numbers: Tensor
    x: Tensor
    points: Tensor
    levels: Tensor
    settings: Tensor
    costs: Tensor
    measured_costs: Tensor
    values: Tensor
    complete: Tensor
    pending: Tensor
    feasible: Tensor

    @classmethod
    def from_trials(cls, trials: list[Trial], problem: Problem) -> Self:
        outputs, penalties = problem.goals.outputs, penalised(trials, problem)
        trials = [trial for trial in trials if trial.state != "discarded"]
        x = torch.tensor([trial._coordinates for trial in trials], dtype=torch.float64, device="cpu")
        x = x.reshape(-1, problem.space.width)
        usable = [trial.state != "pending" and trial.number not in penalties for trial in trials]
        values = [
            [trial.values.get(name, math.nan) if is_usable else math.nan for name in outputs]
            for trial, is_usable in zip(trials, usable, strict=True)
        ]
        return cls(
            numbers=x.new_tensor([trial.number for trial in trials], dtype=torch.long),
            x=x,
            points=problem.space.to_points(x),
            levels=x.new_tensor([problem.fidelities.index(trial.level) for trial in trials], dtype=torch.long),
            settings=x.new_tensor([problem.fidelities.numbers(trial.level) for trial in trials]).reshape(
                len(trials), len(problem.fidelities.dials) or 1
            ),
            costs=x.new_tensor([trial.cost for trial in trials]),
            measured_costs=x.new_tensor([trial.values.get("cost", math.nan) for trial in trials]),
            values=x.new_tensor(values).reshape(-1, len(outputs)),
            complete=x.new_tensor(
                [trial.state == "complete" and trial.number not in penalties for trial in trials]
            ).bool(),
            pending=x.new_tensor([trial.state == "pending" for trial in trials], dtype=torch.bool),
            feasible=x.new_tensor([trial.is_feasible and trial.number not in penalties for trial in trials]).bool(),
        )

    @property
    def has_results(self) -> Tensor:
        return self.values.isfinite().any(dim=-1)

    @property
    def failed(self) -> Tensor:
        return ~self.complete & ~self.pending

    @property
    def levels_with_results(self) -> list[int]:
        return self.levels[self.complete].unique().tolist()

    def includes(self, other: "Runs") -> bool:
        """Whether all the other runs are among these, with the same inputs and results."""
        if not torch.isin(other.numbers, self.numbers).all():
            return False
        own = self[torch.searchsorted(self.numbers, other.numbers)]
        return torch.equal(own.x, other.x) and torch.allclose(own.values, other.values, 0, 0, equal_nan=True)

    def at(self, level: int) -> Self:
        return self[self.levels == level]

    def __getitem__(self, selection: Tensor | slice) -> Self:
        return type(self)(*(getattr(self, column.name)[selection] for column in fields(self)))

    def __len__(self) -> int:
        return len(self.levels)
