"""A batch of candidate models, each with its hyperparameters and their prior."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from gpytorch_ar1.levels.space import CandidateModel


@dataclass(frozen=True)
class CandidateBatch:
    """``B`` candidates, each a vector of ``P`` packed hyperparameters.

    Attributes:
        points: ``B x P``.
        free: ``B x P``, the entries that may move.
        present: ``B x V``, 1 for each of the variances (the terms', then the noise) that the candidate has.
        mean: ``B x P``, of the hyperprior, whose value is ``(point - mean)ᵀ precision (point - mean)``.
        precision: ``B x P x P``.
        penalty: ``B``, what is added to the objective, such as the evidence that a candidate must gain to be chosen.
        rho_row: ``B x 2``: 1 and the mean of ρ's prior, over its deviation, in typical units. 0 for a flat prior.
    """

    models: list[CandidateModel]
    points: Tensor
    free: Tensor
    present: Tensor
    mean: Tensor
    precision: Tensor
    penalty: Tensor
    rho_row: Tensor

    @classmethod
    def joined(cls, batches: Sequence["CandidateBatch"]) -> "CandidateBatch":
        if len(batches) == 1:
            return batches[0]
        tensors = (torch.cat([getattr(batch, field.name) for batch in batches]) for field in fields(cls)[1:])
        return cls([model for batch in batches for model in batch.models], *tensors)

    def select(self, numbers: Sequence[int]) -> "CandidateBatch":
        index = torch.tensor(numbers, device=self.points.device)
        tensors = (getattr(self, field.name).index_select(0, index) for field in fields(self)[1:])
        return CandidateBatch([self.models[number] for number in numbers], *tensors)

    def hyperprior(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The hyperprior's values at ``B x P`` points, and their gradients."""
        offset = points - self.mean
        pull = (offset[:, None] @ self.precision)[:, 0]
        return (offset * pull).sum(-1), 2 * pull
