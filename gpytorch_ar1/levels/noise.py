"""A level's observation noise: whether it is estimated, its variance at any row, and its derivatives for the fit."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.kernels.hyperparameters import Derivatives
from gpytorch_ar1.levels.spec import LevelSpec

NOISE = "log_noise"


@dataclass(frozen=True)
class NoiseModel:
    """The noise of one level at given parameters, in the units in which the level is modelled.

    Attributes:
        variance: The estimate, or the value that the user gave.
        inflation: The factor on it by which intervals allow for the estimate's error.
    """

    variance: Tensor
    inflation: Tensor | float = 1.0

    def at(self, x: Tensor, inflated: bool = True) -> Tensor:
        """The ``… x n`` variances of new runs at ``… x n x d`` points of the unit cube."""
        return (self.variance * self.inflation if inflated else self.variance).expand(x.shape[:-1])

    def of_rows(self, rows: Rows) -> Tensor:
        """Each row's variance: the one that the user gave, or else the level's own."""
        return torch.where(rows.noise.isnan(), self.at(rows.x), rows.noise)


class NoiseBatch:
    """The ``B x n`` noise ``variances`` of a level's rows under ``B`` candidates, ready to be differentiated.

    Args:
        given: The variances that the user gave, and 0 for the other rows.
        is_estimated: 1 for those other rows.
        variance: ``B x 1``, the level's own.
    """

    def __init__(self, given: Tensor, is_estimated: Tensor, variance: Tensor) -> None:
        self._estimated = variance * is_estimated
        self.variances = given + self._estimated

    def contract(self, weights: Tensor, vector: Tensor) -> Derivatives:
        """``tr(weights ∂S)`` and ``∂S vector`` for each parameter, as in `StationaryBatch.contract`."""
        trace = (weights.diagonal(dim1=-2, dim2=-1) * self._estimated).sum(-1, keepdim=True)
        return {NOISE: (trace, vector * self._estimated[..., None])}


def estimates_noise(spec: LevelSpec, rows: Rows) -> bool:
    """Whether any row is left whose noise neither the settings nor the data give."""
    return spec.estimates_noise and bool(rows.noise.isnan().any())


def starting_noise(spec: LevelSpec, rows: Rows, spread: float) -> float:
    """The level's variance before a fit. Where every row has its own, a new run gets their mean."""
    if estimates_noise(spec, rows):
        # From a small noise, gradient descent shrinks a flexible kernel's features until it explains nothing.
        share = 0.1 if spec.noise == "learn" or isinstance(spec.kernel, Kernel) else 1e-4
        return rows.replicate_variance or share * spread**2
    if len(rows) and not rows.noise.isnan().any():
        return float(rows.noise.mean())
    return 0.0 if spec.estimates_noise else float(spec.noise)


def possible_noise(spec: LevelSpec, rows: Rows, is_noisy: bool) -> list[bool]:
    """Whether the level may be noise-free, noisy or either. ``is_noisy`` holds where nothing is estimated."""
    if not estimates_noise(spec, rows):
        return [is_noisy]
    return [True] if spec.noise == "learn" or rows.replicate_variance else [False, True]
