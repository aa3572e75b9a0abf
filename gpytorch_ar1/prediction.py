"""Pointwise predictions, with their intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from gpytorch_ar1.data.export import frame_of_outputs
from gpytorch_ar1.inference.moments import IndependentMoments, OutputMoments
from gpytorch_ar1.inference.posterior import OutputPosterior
from gpytorch_ar1.inference.recursion import points_per_chunk
from gpytorch_ar1.inference.slopes import link_slopes
from gpytorch_ar1.linalg.distributions import Moments


@dataclass(frozen=True)
class Prediction:
    """The predictive ``mean`` and standard deviation ``stddev`` at ``n`` points, each ``n x m``."""

    mean: Tensor
    stddev: Tensor
    _quantile: Callable[[float], Tensor] | None = field(default=None, repr=False)
    _outputs: Sequence[str] = field(default=(), repr=False)
    _labels: Any = field(default=None, repr=False)

    @property
    def variance(self) -> Tensor:
        return self.stddev.square()

    def interval(self, probability: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval."""
        score = float(ndtri(upper_tail(probability)))
        quantile = self._quantile or self._gaussian_quantile
        return quantile(-score), quantile(score)

    def to_frame(self, probability: float = 0.95, backend: str | None = None) -> Any:
        """A row per point: ``mean``, ``stddev``, ``lower``, ``upper``; with several outputs ``drag_mean`` and so on.

        ``backend`` is ``"pandas"``, ``"polars"`` or ``"pyarrow"``; by default the first that is installed. With pandas,
        points that came in a frame keep their index.
        """
        if self.mean.ndim > 2:
            raise ValueError(f"A frame has no batch dimensions, unlike shape {tuple(self.mean.shape)}. Pass one table.")
        lower, upper = self.interval(probability)
        columns = {"mean": self.mean, "stddev": self.stddev, "lower": lower, "upper": upper}
        return frame_of_outputs(columns, self._outputs, backend, self._labels)

    def named(self, outputs: Sequence[str], labels: Any) -> "Prediction":
        return replace(self, _outputs=outputs, _labels=labels)

    def _transformed_quantile(self, untransform: Callable[[Tensor], Tensor], score: float) -> Tensor:
        return untransform(self._gaussian_quantile(score))

    def _gaussian_quantile(self, score: float) -> Tensor:
        return self.mean + score * self.stddev

    def through(self, untransform: Callable[[Tensor], Tensor]) -> "Prediction":
        """This Gaussian prediction, carried through a monotone function by Gauss-Hermite quadrature."""
        quantile = partial(self._transformed_quantile, untransform)
        rule = [
            (float(node), weight / np.sqrt(2 * np.pi))
            for node, weight in zip(*np.polynomial.hermite_e.hermegauss(24), strict=True)
        ]
        mean = variance = torch.zeros_like(self.mean)
        for node, weight in rule:
            mean = mean + weight * quantile(node)
        for node, weight in rule:
            variance = variance + weight * (quantile(node) - mean).square()
        return Prediction(mean, variance.sqrt(), quantile)


def upper_tail(probability: float) -> float:
    """The probability below the upper end of a central interval."""
    if not 0 < probability < 1:
        raise ValueError(f"An interval's probability lies between 0 and 1, unlike {probability}. For 95 %, pass 0.95.")
    return (1 + probability) / 2


def predict_scale(posteriors: Sequence[OutputPosterior], x: Tensor, level: int, dtype: torch.dtype) -> Prediction:
    """Every output's slope in the level below at ``… x d`` points. Under a linear link and no power it is ρ."""
    means, deviations = [], []
    for posterior in posteriors:
        chunks = posterior.box.to_unit(x).flatten(0, -2).split(points_per_chunk(posterior.levels))
        slopes = [link_slopes(posterior.levels[: level + 1], posterior.power, chunk) for chunk in chunks]
        mean, deviation = (torch.cat(parts).view(x.shape[:-1]) for parts in zip(*slopes, strict=True))
        means.append(mean)
        deviations.append(deviation)
    return Prediction(torch.stack(means, -1).to(dtype), torch.stack(deviations, -1).to(dtype))


def predict_pointwise(moments: Moments, num_outputs: int) -> Prediction:
    """From the moments of all outputs. Those of a field have no quantiles of their own, and are Gaussian."""
    mean, stddev = (
        (values[..., None] if num_outputs == 1 else values.mT).contiguous()
        for values in (moments.mean, moments.variance().sqrt())
    )
    parts = moments.outputs if isinstance(moments, IndependentMoments) else [moments]
    quantiles = [part.quantiles() for part in parts if isinstance(part, OutputMoments)]
    return Prediction(mean, stddev, partial(_of_each_output, quantiles, mean.dtype) if quantiles else None)


def _of_each_output(quantiles: Sequence[Callable[[float], Tensor]], dtype: torch.dtype, score: float) -> Tensor:
    return torch.stack([quantile(score) for quantile in quantiles], -1).to(dtype)
