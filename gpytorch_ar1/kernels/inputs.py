"""How a level sees the inputs: which of them it uses, which are categories, and how their axes are bent."""

from dataclasses import dataclass

import torch
from torch import Tensor

_LEGENDRE_INVERSE_VARIANCES = (12.0, 180.0, 2800.0)


@dataclass(frozen=True)
class Clipped:
    """Centred unit inputs, as the nearest point ``inside`` the cube and the step ``beyond`` it.

    Outside the cube, warps and polynomials go on along their tangents, as a logarithm would fail and a cubic run wild.
    """

    inside: Tensor
    beyond: Tensor

    @classmethod
    def of(cls, x: Tensor) -> "Clipped":
        inside = x.clamp(-0.5, 0.5)
        return cls(inside, x - inside)

    def warp(self, bend: Tensor | None) -> tuple[Tensor, Tensor]:
        """``log(1 + b x) / b``, or ``x`` without a bend, and its derivative in ``x``."""
        if bend is None:
            return self.inside + self.beyond, torch.ones_like(self.inside)
        bent = bend * self.inside
        slope = (1 + bent).reciprocal()
        return (bent.log1p() / bend).addcmul(self.beyond, slope), slope

    def warp_derivative(self, bend: Tensor, warped: Tensor, slope: Tensor) -> Tensor:
        """The derivative of `warp` in its strength."""
        reach, outside = self.inside * slope, self.beyond * slope
        return ((reach - warped + outside) / bend).addcmul_(outside, reach, value=-1) * (1 - bend.square() / 4)


@dataclass(frozen=True)
class InputView:
    """The map from the centred unit cube to the coordinates of a level's kernel.

    Attributes:
        counts: Per input, whether the level depends on it and the rows say how.
        keeps: Per input, 0 for a category or an input that the level ignores, else 1. None if all are kept.
        categories: The places of the categorical inputs that the level depends on.
        log_ratio: Per input, the log of its largest value over its smallest if it is read as a logarithm, else 0.
            None if none is.
        legendre_scales: ``3 x d``, what makes the polynomials orthonormal on the cube and divides them by √d.
        key: Equal for views that are equal.
    """

    counts: Tensor
    keeps: Tensor | None
    categories: tuple[int, ...]
    log_ratio: Tensor | None
    legendre_scales: Tensor
    key: str

    @classmethod
    def of(cls, varies: Tensor, ignores: Tensor, categorical: tuple[int, ...], log_ratio: Tensor) -> "InputView":
        ignored = ignores.tolist()
        keeps = log_ratio.new_tensor([not (flag or at in categorical) for at, flag in enumerate(ignored)])
        numeric = varies * keeps
        scales = (keeps.new_tensor(_LEGENDRE_INVERSE_VARIANCES) / numeric.sum().clamp_min(1)).sqrt()
        return cls(
            varies & ~ignores,
            keeps if categorical or any(ignored) else None,
            tuple(at for at in categorical if not ignored[at]),
            log_ratio.clone() if log_ratio.any() else None,
            scales[:, None] * numeric,
            repr((varies.tolist(), ignored, categorical, log_ratio.tolist())),
        )

    @property
    def numeric(self) -> Tensor:
        """Per input, whether it counts and is no category."""
        return self.legendre_scales[0] > 0

    def coordinates(self, x: Tensor) -> Tensor:
        """``… x d``: the numeric inputs, again in the centred unit cube, with zeros for the others and no dials."""
        x = x if x.shape[-1] == len(self.counts) else x[..., : len(self.counts)]
        if self.log_ratio is not None:
            low, high = _warped_ends(self.log_ratio)
            x = (Clipped.of(x).warp(bend_of(self.log_ratio))[0] - (low + high) / 2) / (high - low)
        return x if self.keeps is None else x * self.keeps

    def dial_distances(self, x: Tensor) -> Tensor:
        """``… x k``: the columns after the inputs, from 0 at the target to 1 at the coarsest run."""
        t = x[..., len(self.counts) :]
        return t + 0.5 if t.shape[-1] else t

    def midpoint_slopes(self) -> Tensor | float:
        """The derivative of `coordinates` at the middle of the box."""
        if self.log_ratio is None:
            return 1.0
        return 1 / _warped_ends(self.log_ratio).diff(dim=0)[0]

    def codes(self, x: Tensor) -> Tensor | None:
        """``… x c``: the categorical inputs."""
        return x[..., self.categories].detach() if self.categories else None

    def legendre(self, x: Tensor, clipped: Clipped) -> Tensor:
        """``… x 3 x d``: Legendre polynomials of degrees 1 to 3 of each of ``… x d`` coordinates."""
        inside, beyond = clipped.inside, clipped.beyond
        quadratic = inside * (x + beyond)
        cubic = (inside * quadratic.addcmul(inside, beyond)).sub(x, alpha=0.15)
        return torch.stack([x, quadratic - 1 / 12, cubic], -2) * self.legendre_scales

    def slope_coefficients(self, weights: Tensor) -> Tensor:
        """For ``… x 3d`` weights on `legendre`, those of its derivative on the powers 0 to 2 of ``inside``."""
        linear, quadratic, cubic = (weights * self.legendre_scales.flatten()).chunk(3, -1)
        return torch.cat([linear - 0.15 * cubic, 2 * quadratic, 3 * cubic], -1)


def mismatches(left: Tensor, right: Tensor) -> Tensor:
    """``… x n x m x c``: 1 where the codes of ``… x n x c`` and ``… x m x c`` points differ, else 0."""
    return ((left[..., :, None, :] - right[..., None, :, :]).abs() > 1e-9).to(left.dtype)


def bend_of(strength: Tensor) -> Tensor:
    """The ``b`` under which a length-scale is ``exp(strength)`` times longer at the upper end than at the lower."""
    # The tiny shift spares the formulas their limit at zero.
    return 2 * (strength / 2 + 1e-7).tanh()


def _warped_ends(strength: Tensor) -> Tensor:
    return Clipped.of(strength.new_tensor([[-0.5], [0.5]])).warp(bend_of(strength))[0]
