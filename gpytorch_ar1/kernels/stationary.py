"""The stationary correlation r(x, x') of a level: its forms, its parameters with their priors, and its derivatives."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# A clamp whose gradient takes one step, not five.
from torch.nn.functional import hardtanh as bounded

from gpytorch_ar1.kernels.hyperparameters import Derivatives, Hyperparameter, Normal
from gpytorch_ar1.kernels.inputs import Clipped, bend_of, mismatches

KERNEL_NAMES = ("matern52", "rbf", "matern52_product", "matern32")
RADIAL_KERNELS = ("matern32", "matern52", "rbf")
LENGTHSCALE, WARP = "log_lengthscale", "warp"

# Correlations stop at exp(-70): smaller ones change nothing, and denormal numbers are slow.
_LARGEST_EXPONENT = 70.0
_WARP_DEVIATION = 0.5


def stationary_hyperparameters(width: int, is_warped: bool) -> list[Hyperparameter]:
    """The logs of the length-scales in the unit cube, and the strengths of the warps."""
    lengthscale = Hyperparameter(LENGTHSCALE, width, (math.log(1e-3), math.log(1e4)))
    return [lengthscale, Hyperparameter(WARP, width, (-8.0, 8.0))] if is_warped else [lengthscale]


def stationary_priors(
    counts: Sequence[bool], lower: tuple[list[float], list[float]] | None, deviations: tuple[float, float], copies: bool
) -> dict[str, Normal]:
    """Log length-scales lie around ``√2 - 2 + ½ log d``, and warps around those of the level below.

    Args:
        counts: Which inputs count.
        lower: The log length-scales of a lower level, NaN where it has none, and its warps.
        deviations: Each log length-scale's own deviation, and the one that they share.
        copies: Whether the lower length-scales are the mean instead.
    """
    typical = math.sqrt(2) - 2 + 0.5 * math.log(max(sum(counts), 1))
    lengthscales, warps = lower or ([math.nan] * len(counts), [0.0] * len(counts))
    means = [min(max(below, -4.0), 3.5) if copies and not math.isnan(below) else typical for below in lengthscales]
    return {LENGTHSCALE: Normal(means, *deviations), WARP: Normal(warps, _WARP_DEVIATION)}


@dataclass(frozen=True)
class Scaled:
    """``… x n`` points as each of ``K`` correlations sees them.

    Attributes:
        points: ``… x K x n x d``, warped and divided by the length-scales.
        stretch: The slopes of the warps.
    """

    points: Tensor
    stretch: Tensor


@dataclass(frozen=True)
class Stationary:
    """The correlations of ``K`` candidates.

    Attributes:
        names: Each candidate's kernel. The product kernel cannot be mixed with others.
        inverse_lengthscale: ``K x d``.
        strength: ``K x d`` strengths of the warps, or None.
        bend: ``K x 1 x d``, `bend_of` those.
        factors: ``K x 1 x 1``, what each kernel multiplies the squared distance by.
        categories: The inputs whose distance is 0 or 1.
    """

    names: tuple[str, ...]
    inverse_lengthscale: Tensor
    strength: Tensor | None
    bend: Tensor | None
    factors: Tensor
    categories: tuple[int, ...]

    @classmethod
    def of(cls, names: Sequence[str], values: Mapping[str, Tensor], categories: tuple[int, ...]) -> "Stationary":
        """From ``K x d`` log length-scales, and any warps, by name."""
        inverse, strength = values[LENGTHSCALE].neg().exp(), values[WARP].clone() if WARP in values else None
        factors = inverse.new_tensor([[[_factor(name)]] for name in names])
        bend = None if strength is None else bend_of(strength)[:, None]
        return cls(tuple(names), inverse, strength, bend, factors, categories)

    def scaled(self, x: Clipped) -> Scaled:
        """Of ``… x n x d`` coordinates."""
        x = x if x.inside.ndim == 2 else Clipped(x.inside.unsqueeze(-3), x.beyond.unsqueeze(-3))
        warped, slope = x.warp(self.bend)
        return Scaled(warped * self.inverse_lengthscale.unsqueeze(1), slope)

    def columns(self, right: Scaled) -> Tensor:
        """All that the correlations need of the points on their right."""
        return right.points if self.names[0] == "matern52_product" else _as_columns(right.points, self.factors)

    def __call__(self, left: Scaled, right: Scaled, mismatch: Tensor | None) -> Tensor:
        """``… x K x n x m``, given the `mismatches` of the points' categories."""
        return self.with_slope(left, self.columns(right), mismatch, False)[0]

    def with_slope(
        self, left: Scaled, columns: Tensor, mismatch: Tensor | None, wants_slope: bool
    ) -> tuple[Tensor, Tensor]:
        """The correlations, and their slopes ``-2 ∂r/∂s²`` at squared distance ``s²``."""
        if self.names[0] == "matern52_product":
            return (_product_correlation(left.points, columns),) * 2
        added = None
        if mismatch is not None:
            added = (mismatch @ self.inverse_lengthscale[:, self.categories].square().T).movedim(-1, -3)
        return self.radial(_product(_as_rows(left.points), columns), added, wants_slope)

    def radial(self, squared: Tensor, added: Tensor | None, wants_slope: bool) -> tuple[Tensor, Tensor]:
        """`with_slope`, from ``… x K x n x m`` squared distances times ``factors``, and what categories add to them.

        At distance ``s``, r is ``exp(-s² / 2)``, or ``(1 + t + t² / 3) exp(-t)`` with ``t = √5 s``,
        or ``(1 + t) exp(-t)`` with ``t = √3 s``.
        """
        if added is not None:
            squared = squared.addcmul(added, self.factors)
        runs = [(name, len(list(members))) for name, members in itertools.groupby(self.names)]
        if len(runs) == 1:
            return _radial(self.names[0], squared, wants_slope)
        blocks = zip(runs, squared.split_with_sizes([size for _, size in runs], -3), strict=True)
        matrices, slopes = zip(*(_radial(name, block, wants_slope) for (name, _), block in blocks), strict=True)
        matrix = torch.cat(matrices, -3)
        return matrix, torch.cat(slopes, -3) if wants_slope else matrix

    def gradient_columns(self, right: Scaled, weights: Tensor) -> Tensor:
        """What `gradient` needs of ``m`` points and their ``K x m`` weights ``w``."""
        factor = weights[..., None] * self.inverse_lengthscale[:, None]
        return torch.cat([factor * right.points, factor], -1).mT

    def gradient(self, left: Scaled, slopes: Tensor, columns: Tensor) -> Tensor:
        """``n x d``: the gradient of ``Σ_k Σ_j w_kj r_k(x, x_j)``, from the ``K x n x m`` slopes."""
        centre, total = torch.bmm(columns, slopes.mT).mT.chunk(2, -1)
        return (centre.addcmul(total, left.points, value=-1) * left.stretch).sum(0)


class StationaryBatch:
    """The ``B x n x n`` correlation ``matrix`` of a design under ``B`` candidates, ready to be differentiated.

    Args:
        names: Each candidate's kernel.
        x: ``B x n x d``, or ``1 x n x d`` for all.
        codes: ``B x n x c`` or ``1 x n x c`` categories, or None.
        categories: Their places among the inputs.
        values: ``B x d`` log length-scales, and any warps, by name.
    """

    def __init__(
        self,
        names: Sequence[str],
        x: Clipped,
        codes: Tensor | None,
        categories: tuple[int, ...],
        values: dict[str, Tensor],
    ) -> None:
        form = Stationary.of(names, values, categories)
        inverse_lengthscale, bend = form.inverse_lengthscale[:, None], form.bend
        warped, stretch = x.warp(bend)
        # How far each point moves against each parameter.
        self._points = self._motions = points = warped * inverse_lengthscale
        if bend is not None:
            bending = -x.warp_derivative(bend, warped, stretch) * inverse_lengthscale
            self._motions = torch.cat([points, bending], -1)
        self._form, self._mismatch = form, None if codes is None else mismatches(codes, codes)
        self._slope: Tensor | None = None
        if names[0] == "matern52_product":
            self.matrix = _product_correlation(points, points)
        else:
            added = None
            if self._mismatch is not None:
                added = torch.einsum("bijc,bc->bij", self._mismatch, form.inverse_lengthscale[:, categories].square())
            squared = torch.bmm(_as_rows(points), _as_columns(points, form.factors))
            self.matrix, self._slope = form.radial(squared, added, True)

    def contract(self, weights: Tensor, vector: Tensor, multiplier: Tensor) -> Derivatives:
        """``tr(weights ∂S)`` and ``∂S vector`` for the length-scales and warps, where ``∂S = multiplier ⊙ ∂R``.

        ``weights`` is symmetric, ``B x n x n``, and is overwritten. ``vector`` is ``B x n x 1``.
        """
        if self._slope is None:
            return {LENGTHSCALE: self._contract_by_axis(weights, vector, multiplier)}
        is_uniform = multiplier.shape[-1] == 1
        slope = self._slope if is_uniform else self._slope * multiplier
        # ∂R = slope ⊙ (z - z')(u - u') for points z and motions u. Expanding the product leaves matrix
        # products, with no n x n x d tensor.
        points, motions, size = self._points, self._motions, self._motions.shape[-1]
        width = points.shape[-1]
        copies = size // width
        weights = weights.mul_(slope)
        pull = points * weights.sum(-1, keepdim=True) - weights @ points
        traces = 2 * (motions * pull.repeat(1, 1, copies)).sum(-2)
        repeated = points.repeat(1, 1, copies)
        moments = slope @ (torch.cat([torch.ones_like(vector), motions, motions * repeated], -1) * vector)
        total, of_motions, of_both = moments.split([1, size, size], -1)
        of_offsets = (points * total - of_motions[..., :width]).repeat(1, 1, copies)
        products = of_both.addcmul(motions, of_offsets).addcmul_(repeated, of_motions, value=-1)
        if self._mismatch is not None:
            places = self._form.categories
            squares = self._form.inverse_lengthscale[:, places].square()
            traces[:, places] = torch.einsum("bij,bijc->bc", weights, self._mismatch) * squares
            products[..., places] = torch.einsum("bij,bijc->bic", slope * vector.mT, self._mismatch) * squares[:, None]
        return {LENGTHSCALE: (traces * multiplier[:, 0], products * multiplier) if is_uniform else (traces, products)}

    def _contract_by_axis(self, weights: Tensor, vector: Tensor, multiplier: Tensor) -> tuple[Tensor, Tensor]:
        traces, products, matrix = [], [], self.matrix * multiplier
        for axis in range(self._points.shape[-1]):
            distance = _axis_distance(self._points, self._points, axis)
            factor, first_terms = _matern(distance)
            derivative = matrix * first_terms * distance.square() / (3 * factor)
            traces.append((weights * derivative).sum((-2, -1)))
            products.append(derivative @ vector)
        return torch.stack(traces, -1), torch.cat(products, -1)


def correlation(name: str, left: Tensor, right: Tensor) -> Tensor:
    """``… x n x m`` of one radial kernel, between points that are divided by their length-scales."""
    return _radial(name, _as_rows(left) @ _as_columns(right, _factor(name)), False)[0]


def _factor(name: str) -> float:
    return {"rbf": -0.5, "matern32": 3.0}.get(name, 5.0)


def _product_correlation(left: Tensor, right: Tensor) -> Tensor:
    """``… x n x m``: Matérn-5/2 in each input, multiplied over the inputs."""
    product = _matern(_axis_distance(left, right, 0))[0]
    for axis in range(1, left.shape[-1]):
        product = product * _matern(_axis_distance(left, right, axis))[0]
    return product


def _radial(name: str, squared: Tensor, wants_slope: bool) -> tuple[Tensor, Tensor]:
    """One kernel's correlations and slopes, from the squared distances times its factor, which may be overwritten."""
    is_spare = not squared.requires_grad
    if name == "rbf":
        matrix = bounded(squared, -_LARGEST_EXPONENT, 0.0, is_spare).exp_()
        return matrix, matrix
    # The lower bound keeps the square root's gradient finite where points coincide.
    distance = bounded(squared, 1e-30, _LARGEST_EXPONENT**2, is_spare).sqrt_()
    if name == "matern32":
        decay = distance.neg().exp_()
        matrix = decay.addcmul(decay, distance)
        return matrix, 3 * decay if wants_slope else matrix
    matrix, first_terms = _matern(distance)
    return matrix, first_terms.mul_(5 / 3) if wants_slope else matrix


def _matern(distance: Tensor) -> tuple[Tensor, Tensor]:
    """Matérn-5/2 at ``r = √5 distance``, and its first two terms ``(1 + r) exp(-r)``."""
    decay = distance.neg().exp_()
    linear_term = distance * decay
    first_terms = decay + linear_term
    return torch.addcmul(first_terms, distance, linear_term, value=1 / 3), first_terms


def _axis_distance(left: Tensor, right: Tensor, axis: int) -> Tensor:
    difference = left[..., :, None, axis] - right[..., None, :, axis]
    return (math.sqrt(5) * difference.abs()).clamp_max(_LARGEST_EXPONENT)


def _as_rows(points: Tensor) -> Tensor:
    """``(z, |z|², 1)``, whose product with `_as_columns` of other points is a multiple of their squared distances."""
    norm = (points * points).sum(-1, keepdim=True)
    return torch.cat([points, norm, torch.ones_like(norm)], -1)


def _as_columns(points: Tensor, factors: Tensor | float) -> Tensor:
    """``factors (-2 z, 1, |z|²)``, transposed."""
    norm = (points * points).sum(-1, keepdim=True)
    return (factors * torch.cat([-2 * points, torch.ones_like(norm), norm], -1)).mT


def _product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, which takes three times as many steps as ``bmm`` to differentiate."""
    return torch.bmm(left, right) if left.ndim == right.ndim == 3 else left @ right
