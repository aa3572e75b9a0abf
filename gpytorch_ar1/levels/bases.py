"""The regression bases of a level's trend and scale."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_ar1.data.box import Box

DEGREES = {"auto": 0, "zero": -1, "constant": 0, "linear": 1, "quadratic": 2}


@dataclass(frozen=True)
class Basis:
    """A named polynomial basis, or a user's function of the raw inputs.

    Polynomials are evaluated on the unit cube, where they are well conditioned. Their order is
    ``1, x_1, …, x_d``, then ``x_i x_j`` for ``i ≤ j``. ``keeps`` is 0 for the inputs that they leave out.
    """

    form: str | Callable[[Tensor], Tensor]
    box: Box
    keeps: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        """The ``n x p`` basis at ``n x d`` points of the unit cube. Dials are left out."""
        x = x if x.shape[-1] == len(self.box.width) else x[..., : len(self.box.width)]
        if callable(self.form):
            return _checked(self.form, self.box.to_raw(x))
        degree = DEGREES[self.form]
        if degree < 1:
            return x.new_ones(x.shape[0], degree + 1)
        padded = torch.nn.functional.pad(x if self.keeps is None else x * self.keeps, (1, 0), value=1.0)
        if degree == 1:
            return padded
        first, second = torch.triu_indices(padded.shape[-1], padded.shape[-1], device=x.device)
        return padded[:, first] * padded[:, second]

    def to_raw(self, size: int) -> Tensor:
        """The ``size x size`` matrix that turns this basis's coefficients into those over raw inputs."""
        centre, width = self.box.centre, self.box.width
        if callable(self.form) or size <= 1:
            return centre.new_ones(size).diag()
        # Row i writes the i-th of (1, unit inputs) in terms of (1, raw inputs).
        affine = torch.cat([centre.new_ones(1), 1 / width]).diag()
        affine[1:, 0] = -centre / width
        first, second = torch.triu_indices(*affine.shape, device=centre.device)[:, :size]
        straight = affine[first][:, first] * affine[second][:, second]
        crossed = affine[first][:, second] * affine[second][:, first]
        return (straight + crossed * (first != second)).T


def _checked(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    values = torch.as_tensor(function(x), dtype=x.dtype, device=x.device)
    if values.ndim not in (1, 2) or len(values) != len(x):
        raise ValueError(
            f"A basis function returned shape {tuple(values.shape)} for inputs of shape {tuple(x.shape)}. "
            "It must return one row per point and one column per coefficient."
        )
    if not values.isfinite().all():
        raise ValueError("A basis function returned NaN or inf. It must be finite wherever the model is used.")
    return values[:, None] if values.ndim == 1 else values
