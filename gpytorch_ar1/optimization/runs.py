"""A study's trials as tensors, free of the user's units and direction."""

import math
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from gpytorch_ar1.optimization.ledger import inputs_of
from gpytorch_ar1.optimization.spaces import Space
from gpytorch_ar1.optimization.trial import Trial

# Results beyond this are stand-ins for infinity, whose squares would overflow a model.
_LARGEST_RESULT = 1e100


@dataclass(frozen=True)
class Runs:
    """``n`` runs in the order of their trials. Indexing by a mask selects some of them.

    Attributes:
        points: ``n x d``, in the unit cube.
        levels: ``n`` integers.
        costs: ``n``, what each took from the budget.
        gains: ``n`` results, signed so that more is better; NaN unless the run is complete.
        pending: ``n`` booleans.
    """

    points: Tensor
    levels: Tensor
    costs: Tensor
    gains: Tensor
    pending: Tensor

    @classmethod
    def from_trials(cls, trials: list[Trial], space: Space, sign: float) -> Self:
        points = space.to_points(inputs_of(trials, space.width))
        values = points.new_tensor([math.nan if trial.value is None else trial.value for trial in trials])
        return cls(
            points=points,
            levels=points.new_tensor([trial.level for trial in trials], dtype=torch.long),
            costs=points.new_tensor([trial.cost for trial in trials]),
            gains=sign * values.masked_fill(values.abs() > _LARGEST_RESULT, math.nan),
            pending=points.new_tensor([trial.state == "pending" for trial in trials], dtype=torch.bool),
        )

    @property
    def complete(self) -> Tensor:
        return self.gains.isfinite()

    @property
    def failed(self) -> Tensor:
        return ~self.complete & ~self.pending

    @property
    def levels_with_results(self) -> list[int]:
        return self.levels[self.complete].unique().tolist()

    def at(self, level: int) -> Self:
        return self[self.levels == level]

    def __getitem__(self, selection: Tensor | slice) -> Self:
        return type(self)(*(getattr(self, column.name)[selection] for column in fields(self)))

    def __len__(self) -> int:
        return len(self.levels)
