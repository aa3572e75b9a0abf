"""A level's kernel with the points on its right fixed. All that depends on those alone is computed once."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_ar1.kernels.inputs import mismatches
from gpytorch_ar1.kernels.kernel import Embedding, LevelKernel
from gpytorch_ar1.kernels.link import gap_variance, link_correlation
from gpytorch_ar1.kernels.stationary import Stationary
from gpytorch_ar1.kernels.terms import KernelTerm


class KernelValues(NamedTuple):
    """The ``… x n x m`` values of k, their derivatives in the level below at the left points, and a gradient."""

    covariance: Tensor
    slope: Tensor | None
    gradient: Tensor | None


@dataclass(frozen=True)
class _GradientWeights:
    """What the gradient of ``Σ_j weights_j k(x, x_j)`` needs: of r, the linear polynomials, and each squared one."""

    stationary: Tensor
    linear: Tensor | None
    pairs: tuple[Tensor, ...]


@dataclass(frozen=True)
class KernelColumns:
    """``k(·, x')`` for ``… x m`` points ``x'``.

    Attributes:
        scaled: What r needs of them; None under a user's kernel.
        linear: ``… x f x m``, their merged features times the variances.
        pairs: The same for each squared polynomial.
        slopes: The linear terms that move with the level below, with what multiplies their features' slopes.
    """

    kernel: LevelKernel
    right: Embedding
    scaled: Tensor | None
    linear: Tensor | None
    pairs: tuple[Tensor, ...]
    slopes: tuple[tuple[KernelTerm, Tensor], ...]
    gradient: _GradientWeights | None = None

    @classmethod
    def of(cls, kernel: LevelKernel, right: Embedding, wants_slope: bool = False) -> "KernelColumns":
        stationary, merged, points = kernel.stationary, right.merged, right.points
        scaled = stationary.columns(stationary.scaled(points.clipped)) if isinstance(stationary, Stationary) else None
        if merged is None or kernel.linear_weights is None:
            return cls(kernel, right, scaled, None, (), ())
        linear, *pairs = ((merged * weights).mT for weights in (kernel.linear_weights, *kernel.pair_weights))
        slopes = tuple(
            (term.kind, features.mT * (term.total / kernel.lower.spread))
            for term in (kernel.linear if wants_slope else ())
            if term.kind.feature_slopes(points) is not None and (features := term.kind.features(points)) is not None
        )
        return cls(kernel, right, scaled, linear, tuple(pairs), slopes)

    def with_gradient(self, weights: Tensor) -> "KernelColumns":
        """On the cheapest level: columns that also give the ``n x d`` gradient of ``Σ_j weights_j k(x, x_j)``."""
        kernel, stationary, view = self.kernel, self.kernel.stationary, self.kernel.view
        assert isinstance(stationary, Stationary)
        scaled = stationary.scaled(self.right.points.clipped)
        gradient = _GradientWeights(
            stationary.gradient_columns(scaled, kernel.others[0].variances[:, None] * weights),
            None if self.linear is None else view.slope_coefficients(self.linear @ weights),
            tuple(view.slope_coefficients(2 * (columns * weights).T) for columns in self.pairs),
        )
        return replace(self, gradient=gradient)

    def __call__(self, left: Embedding, lower: Tensor | None, wants_slope: bool = False) -> KernelValues:
        """``lower`` is the covariance of the level below between the two sets; None for zero."""
        kernel, points, right = self.kernel, left.points, self.right.points
        correlation, gradient = self._correlation(left)
        total, slope, grams = _mixed(kernel.others[0].variances, correlation), None, []
        if left.merged is not None and self.linear is not None:
            total, grams = (left.merged @ self.linear).add_(total), [left.merged @ own for own in self.pairs]
            for gram in grams:
                total.addcmul_(gram, gram)
        if kernel.link is not None:
            linked, slope = self._link(left, correlation, lower, wants_slope)
            total = total + linked
        for kind, columns in self.slopes:
            slope = _plus_product(slope, kind.feature_slopes(points), columns)  # type: ignore[arg-type]
        for term in kernel.separate:
            factor = _mixed(term.variances, correlation) if term.kind.correlations else term.total
            own, other = term.kind.features(points), term.kind.features(right)
            total = total + (factor if own is None or other is None else factor * term.kind.gram(own, other))
            if wants_slope and other is not None and (slopes := term.kind.feature_slopes(points)) is not None:
                moved = factor * term.kind.gram(slopes, other) / kernel.lower.spread
                slope = moved if slope is None else slope + moved
        if kernel.discretization is not None:
            total = total + kernel.discretization(points, right)
        if gradient is not None and self.gradient is not None and (powers := self.gradient.linear) is not None:
            for gram, columns in zip(grams, self.gradient.pairs, strict=True):
                powers = powers.addmm(gram, columns)
            (constant, linear, quadratic), inside = powers.chunk(3, -1), points.clipped.inside
            gradient = (gradient + constant).addcmul(inside, linear.addcmul(inside, quadratic))
        return KernelValues(total, slope, gradient)

    def _correlation(self, left: Embedding) -> tuple[Tensor, Tensor | None]:
        """Each candidate's ``… x K x n x m`` r, and the part of any gradient that is due to those."""
        stationary, points, right = self.kernel.stationary, left.points, self.right.points
        if not isinstance(stationary, Stationary):
            batch_shape = torch.broadcast_shapes(points.x.shape[:-2], right.x.shape[:-2])
            first, second = (side.unit.expand(*batch_shape, -1, -1) for side in (left, self.right))
            return stationary(first, second).to_dense()[..., None, :, :], None
        assert self.scaled is not None
        mismatch = None if points.codes is None or right.codes is None else mismatches(points.codes, right.codes)
        scaled = stationary.scaled(points.clipped)
        correlation, slopes = stationary.with_slope(scaled, self.scaled, mismatch, self.gradient is not None)
        if self.gradient is None:
            return correlation, None
        return correlation, stationary.gradient(scaled, slopes, self.gradient.stationary)

    def _link(
        self, left: Embedding, correlation: Tensor, lower: Tensor | None, wants_slope: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The sum of the terms with k_u, and its slope."""
        link, points, right = self.kernel.link, left.points, self.right.points
        assert link is not None
        # From left to right, so that the pull has the sign of the slope.
        gap = right.mean.unsqueeze(-2) - points.mean.unsqueeze(-1)
        variance = gap_variance(points.variance, right.variance, lower)
        if gap.ndim > 2:
            gap, variance = gap.unsqueeze(-3), variance.unsqueeze(-3)
        values, pull = link_correlation(gap, variance, link.squared_lengthscale)
        values = values * link.alone.addcmul(link.composed, correlation.index_select(-3, link.candidates))
        return values.sum(-3), (values * pull).sum(-3) if wants_slope else None


def kernel_matrix(kernel: LevelKernel, left: Embedding, right: Embedding, lower: Tensor | None) -> Tensor:
    """``… x n x m``, for points that meet only once."""
    return KernelColumns.of(kernel, right)(left, lower).covariance


def _mixed(variances: Tensor, correlation: Tensor) -> Tensor:
    """The weighted sum over the candidates."""
    if len(variances) == 1:
        return correlation.squeeze(-3) * variances
    shape = correlation.shape
    return (variances.unsqueeze(0) @ correlation.flatten(-2)).view(*shape[:-3], *shape[-2:])


def _plus_product(total: Tensor | None, left: Tensor, right: Tensor) -> Tensor:
    if total is None:
        return left @ right
    return total.addmm(left, right) if left.ndim == right.ndim == 2 else total + left @ right
