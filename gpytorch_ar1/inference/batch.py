"""One output's posteriors on a batch of training sets, which answer as one `OutputPosterior` does."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.inference.posterior import OutputPosterior, Predictive
from gpytorch_ar1.inference.recursion import LevelPosterior


@dataclass(frozen=True)
class Batch:
    """Divides tensors among the members of a batch, and joins their results. The batch's dimensions are kept.

    ``trailing`` counts a tensor's dimensions after those of the batch, against which it broadcasts.
    """

    shape: Sequence[int]

    def split(self, tensor: Tensor, trailing: int) -> Iterator[Tensor]:
        tensor = tensor[(None,) * (len(self.shape) + trailing - tensor.ndim)]
        tensor = tensor.expand(*torch.broadcast_shapes(tensor.shape[:-trailing], self.shape), *tensor.shape[-trailing:])
        places: Any = ([slice(at, at + 1) for at in range(size)] if size > 1 else [slice(None)] for size in self.shape)
        return (tensor[index] for index in product([...], *places, *[[slice(None)]] * trailing))

    def join(self, parts: list[Tensor], trailing: int) -> Tensor:
        parts = torch.broadcast_tensors(*parts)
        for dim, size in enumerate(reversed(self.shape), trailing + 1):
            parts = [torch.cat(parts[first : first + size], -dim) for first in range(0, len(parts), size)]
        return parts[0]


@dataclass(frozen=True)
class PredictiveBatch:
    batch: Batch
    members: tuple[Predictive, ...]

    @property
    def mean(self) -> Tensor:
        return self.batch.join([member.mean for member in self.members], 1)

    def variance(self) -> Tensor:
        return self.batch.join([member.variance() for member in self.members], 1)

    def covariance(self) -> Tensor:
        return self.batch.join([member.covariance() for member in self.members], 2)


@dataclass(frozen=True)
class PosteriorBatch:
    batch: Batch
    members: tuple[OutputPosterior, ...]

    @property
    def levels(self) -> tuple[LevelPosterior, ...]:
        """The first member's, which have about the sizes of all."""
        return self.members[0].levels

    def at(self, x: Tensor, position: Tensor | None) -> PredictiveBatch:
        parts = zip(self.members, self.batch.split(x, 2), self._positions(position), strict=True)
        return PredictiveBatch(self.batch, tuple(member.at(x, position) for member, x, position in parts))

    def noise(self, predictive: PredictiveBatch, position: Tensor | None) -> Tensor:
        parts = zip(self.members, predictive.members, self._positions(position), strict=True)
        return self.batch.join([member.noise(own, position) for member, own, position in parts], 1)

    def quantile(
        self, x: Tensor, position: Tensor | None, mean: Tensor, variance: Tensor, is_noisy: bool, score: float
    ) -> Tensor:
        split = self.batch.split
        parts = zip(
            self.members, split(x, 2), self._positions(position), split(mean, 1), split(variance, 1), strict=True
        )
        return self.batch.join(
            [own.quantile(x, at, mean, variance, is_noisy, score) for own, x, at, mean, variance in parts], 1
        )

    def conditioned(self, x: Tensor, position: Tensor, y: Tensor, noise: Tensor) -> "PosteriorBatch":
        columns = (self.batch.split(column, 1) for column in (position, y, noise))
        parts = zip(self.members, self.batch.split(x, 2), *columns, strict=True)
        return PosteriorBatch(self.batch, tuple(member.conditioned(*arguments) for member, *arguments in parts))

    def _positions(self, position: Tensor | None) -> list[Tensor | None]:
        return [None] * len(self.members) if position is None else list(self.batch.split(position, 1))
