"""A model as a plain torch module, which can be traced and exported."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from gpytorch_ar1.data.tensors import map_tensors
from gpytorch_ar1.inference.posterior import OutputPosterior
from gpytorch_ar1.interface.preprocessing import Preprocessor
from gpytorch_ar1.transforms.field import Field


class Predictor(torch.nn.Module):
    """One level's ``(mean, stddev)``, each ``n x m``, at ``n x d`` raw inputs. A refit leaves it as it is.

    It is what `predict` computes, in float64 and with continuous fidelities at their targets. It checks only the
    inputs' shape, and takes all points at once.
    """

    def __init__(self, posteriors: Sequence[OutputPosterior], field: Field | None, level: int) -> None:
        super().__init__()
        first = posteriors[0]
        self.posteriors, self.field = tuple(posteriors), deepcopy(field)
        self.level, self.is_target = level, level == len(first.levels) - 1
        self.num_inputs = len(first.levels[0].prior.kernel.view.counts)

    @classmethod
    def of(cls, posteriors: Sequence[Any], outputs: torch.nn.Module, preprocessor: Preprocessor, level: int) -> Self:
        for name, transform in preprocessor.transforms.items():
            raise ValueError(
                f"A predictor cannot hold the model's {name} ({type(transform).__name__}). Transform the tables "
                "yourself and fit again; output_power=0 takes the place of Log."
            )
        return cls(posteriors, getattr(outputs, "field", None), level)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not torch.jit.is_tracing() and (x.ndim != 2 or x.shape[1] != self.num_inputs):
            raise ValueError(
                f"x has shape {tuple(x.shape)}. Pass n x {self.num_inputs}, without the level and fidelity columns."
            )
        points = x.double()
        if num_dials := len(self.posteriors[0].box.width) - self.num_inputs:
            points = torch.nn.functional.pad(points, (0, num_dials))
        position = None if self.is_target else points.new_full(points.shape[:1], self.level)
        predictives = [posterior.at(points, position) for posterior in self.posteriors]
        mean = torch.stack([predictive.mean for predictive in predictives], -1)
        variance = torch.stack([predictive.variance() for predictive in predictives], -1)
        if self.field is not None:
            mean = self.field.mean(mean, position)
            variance = self.field.variance(variance, position) + self.field.leftover(position)
        dtype = x.dtype if x.is_floating_point() else torch.float64
        return mean.to(dtype), variance.sqrt().to(dtype)

    def by_products(self) -> "Predictor":
        """The same for a runtime that has no triangular solve."""
        posteriors = []
        for own in self.posteriors:
            steps = tuple(replace(step, whitening=step.whitening.by_products()) for step in own.recursion.steps)
            updates = tuple(replace(update, whitening=update.whitening.by_products()) for update in own.updates)
            posteriors.append(replace(own, recursion=replace(own.recursion, steps=steps), updates=updates))
        return Predictor(posteriors, self.field, self.level)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a move to another device. The algebra stays float64, as the model's does."""

        def move(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        self.posteriors = map_tensors(self.posteriors, move)
        return super()._apply(move, recurse)
