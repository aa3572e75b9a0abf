"""The curvature that rows cannot show, along an input that takes only two or three values.

Each such input has one feature: the polynomial that is zero at its values. So the likelihood, and predictions at those
values, do not depend on this term. Only the intervals between them widen.
"""

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.kernels.terms import KernelTerm, Points

# By the number of values: the feature's peak between them, as a share of the input's effect.
_SHARES = {2: 0.25, 3: 0.1}


class UnseenCurvature(KernelTerm):
    """Cubic features with these ``4 x d`` coefficients, highest power first, in the output's units."""

    is_linear = False

    def __init__(self, coefficients: Tensor) -> None:
        super().__init__("unseen_curvature", 0.0)
        self.coefficients = coefficients

    def features(self, points: Points) -> Tensor:
        x, (cubic, quadratic, linear, constant) = points.x.clamp(-0.5, 0.5), self.coefficients
        return ((cubic * x + quadratic) * x + linear) * x + constant

    def __reduce__(self) -> tuple[object, tuple[Tensor]]:  # type: ignore[override]
        return UnseenCurvature, (self.coefficients,)


def curvature_coefficients(x: Tensor, residual: Tensor) -> Tensor:
    """Those of `UnseenCurvature`, for a level's ``n x d`` coordinates and its outputs less the scaled level below."""
    coefficients, effects, residual = np.zeros((4, x.shape[-1])), {}, residual - residual.mean()
    counts = ((x.sort(0).values.diff(dim=0) > 0).sum(0) + 1).tolist()
    columns = [column for column, count in enumerate(counts) if count in _SHARES and len(x) >= 2 * count]
    for column in columns:
        values, places = np.unique(x[:, column].cpu().numpy(), return_inverse=True)
        means = np.bincount(places, residual.cpu().numpy()) / np.bincount(places)
        effects[column], polynomial = np.mean(means[places] ** 2), np.poly(values)
        # Values that crowd in a part of the box leave the rest to the level's own kernel.
        peak = np.abs(np.polyval(polynomial, np.linspace(-0.5, 0.5, 21))).max()
        coefficients[-len(polynomial) :, column] = _SHARES[len(values)] * polynomial / peak
    for column, effect in effects.items():
        # An input may have no effect at its ends and yet have one between them.
        coefficients[:, column] *= np.sqrt((effect + np.mean(list(effects.values()))) / 2)
    return torch.as_tensor(coefficients, dtype=x.dtype, device=x.device)
