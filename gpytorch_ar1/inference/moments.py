"""The moments of outputs at queries. Each is computed when it is asked for: often only the mean is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.data.tensors import keep_freed_memory
from gpytorch_ar1.inference.recursion import points_per_chunk

# A posterior keeps what its points' covariance needs until they fill this many chunks.
_MOST_CHUNKS_KEPT = 16


@dataclass(frozen=True)
class Queries:
    """``… x q x d`` inputs in float64 and their fractional level indices, which are None at the target.

    Attributes:
        model_batch: The model's batch shape.
        shape: That of the results: ``… x q``, broadcast against the model's batch.
        dtype: That of the results.
    """

    x: Tensor
    position: Tensor | None
    model_batch: torch.Size
    shape: torch.Size
    dtype: torch.dtype

    @classmethod
    def of(cls, x: Tensor, position: Tensor | None, model_batch: torch.Size, dtype: torch.dtype) -> "Queries":
        shape = torch.broadcast_shapes((*model_batch, 1), x.shape[:-1]) if model_batch else x.shape[:-1]
        return cls(x, position, model_batch, shape, dtype)


class OutputMoments:
    """One output's ``… x q`` moments, from an `OutputPosterior` or a `PosteriorBatch`.

    Many points are taken in chunks, unless gradients would keep all chunks in memory anyway.

    Args:
        added: The variances to add, or whether to add the levels' noise.
        is_pointwise: Whether the covariance is not likely to be wanted.
    """

    def __init__(self, posterior: Any, queries: Queries, added: Tensor | bool, is_pointwise: bool = False) -> None:
        self._posterior, self._queries, self._added, self._shape = posterior, queries, added, queries.shape
        if isinstance(added, Tensor):
            self._shape = torch.broadcast_shapes(self._shape, added.shape)
        x, self._predictive = queries.x, None
        most = points_per_chunk(posterior.levels) * (1 if is_pointwise else _MOST_CHUNKS_KEPT)
        if x.shape[:-1].numel() <= most or (x.requires_grad and torch.is_grad_enabled()):
            self._predictive = posterior.at(x, queries.position)
            mean = self._predictive.mean
        else:
            mean, self._variance, self._noise = _in_chunks(posterior, queries)
        self.mean = self._result(mean).contiguous()

    def variance(self) -> Tensor:
        variance = self._variance if self._predictive is None else self._predictive.variance()
        return self._result(variance if self._added is False else variance + self._added_variance())

    def covariance(self) -> Tensor:
        predictive = self._predictive or self._posterior.at(self._queries.x, self._queries.position)
        covariance = predictive.covariance()
        # Rounding may leave a variance just below zero.
        diagonal = covariance.diagonal(dim1=-2, dim2=-1).neg().clamp_min(0)
        diagonal = diagonal if self._added is False else diagonal + self._added_variance()
        return (covariance + diagonal.diag_embed()).to(self._queries.dtype).expand(*self._shape, -1)

    def noise(self) -> Tensor:
        """The variance of an observation's noise at each point."""
        return self._result(self._level_noise())

    def quantiles(self) -> Callable[[float], Tensor]:
        """The function from a normal score to each point's quantile."""
        moments = self.mean.double(), self.variance().double()
        return partial(self._posterior.quantile, self._queries.x, self._queries.position, *moments, self._added is True)

    def _level_noise(self) -> Tensor:
        if self._predictive is None:
            return self._noise
        return self._posterior.noise(self._predictive, self._queries.position)

    def _added_variance(self) -> Tensor:
        return self._added if isinstance(self._added, Tensor) else self._level_noise()

    def _result(self, values: Tensor) -> Tensor:
        values = values if values.dtype == self._queries.dtype else values.to(self._queries.dtype)
        return values if values.shape == self._shape else values.expand(self._shape)


class IndependentMoments:
    """Those of several outputs, which come as a batch: ``… x m x q``."""

    def __init__(self, outputs: Sequence[OutputMoments]) -> None:
        self.outputs = outputs
        self.mean = torch.stack([output.mean for output in outputs], -2)

    def variance(self) -> Tensor:
        return torch.stack([output.variance() for output in self.outputs], -2)

    def covariance(self) -> Tensor:
        return torch.stack([output.covariance() for output in self.outputs], -3)

    def noise(self) -> Tensor:
        return torch.stack([output.noise() for output in self.outputs], -2)


def independent_moments(
    posteriors: Sequence[Any], queries: Queries, added: Tensor | bool, is_pointwise: bool
) -> list[OutputMoments]:
    """Those of each posterior. A tensor of ``added`` variances has a column for each."""
    # All outputs together must not keep much more than one would.
    is_pointwise = is_pointwise or len(posteriors) > _MOST_CHUNKS_KEPT
    columns: Any = [added] * len(posteriors) if isinstance(added, bool) else added.unbind(-1)
    return [OutputMoments(own, queries, column, is_pointwise) for own, column in zip(posteriors, columns, strict=True)]


def _in_chunks(posterior: Any, queries: Queries) -> tuple[Tensor, ...]:
    """The mean, the variance and the noise, in memory that does not grow with the training rows times the points."""
    x, position, shape = queries.x, queries.position, queries.shape
    if not queries.model_batch:
        x, position, shape = (
            x.flatten(0, -2),
            None if position is None else position.flatten(),
            torch.Size([shape.numel()]),
        )
    keep_freed_memory()
    results = x.new_empty(3, *shape)
    size = max(points_per_chunk(posterior.levels) // x.shape[:-2].numel(), 1)
    for start in range(0, shape[-1], size):
        chunk = slice(start, start + size)
        at = None if position is None else position[..., chunk]
        # With the points next to each other in memory, the steps over a few inputs are vectorised.
        predictive = posterior.at(x[..., chunk, :].mT.contiguous().mT, at)
        for place, values in enumerate([predictive.mean, predictive.variance(), posterior.noise(predictive, at)]):
            results[place, ..., chunk] = values
    return results.view(3, *queries.shape).unbind()
