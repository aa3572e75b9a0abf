"""One level's prior, as plain tensors: ``Z(x) = offset + ρ(x) (Z_below(x) - centre) + f(x)ᵀβ + δ(x)``.

Inputs are in the centred unit cube and outputs in the user's units, after any power. ``offset`` and ``centre`` are
only nonzero where the trend's constant absorbs them, so they condition the regression without changing the model.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_ar1.kernels.kernel import LevelKernel
from gpytorch_ar1.levels.bases import Basis
from gpytorch_ar1.levels.noise import NoiseModel
from gpytorch_ar1.levels.normal_inverse_gamma import NormalInverseGamma
from gpytorch_ar1.linalg.regression import solve_lower

# Where a structure holds ρ near a value, its deviation is a share of that value, and at least a share of a typical ρ.
_RHO_DEVIATION, _LEAST_RHO_DEVIATION = 0.1, 1e-4


@dataclass(frozen=True)
class CoefficientPrior:
    """A Gaussian prior on the free coefficients, as extra rows of a whitened regression.

    Attributes:
        table: ``r x (k+1)``: the rows' basis, then their targets. A flat prior has no rows.
        follows_variance: Whether the table is still to be divided by σ.
        degrees_of_freedom: The rows that are left for estimating σ².
    """

    table: Tensor
    follows_variance: bool
    degrees_of_freedom: int

    def whitened(self, variance: Tensor) -> Tensor:
        """The table for each of a batch of σ²."""
        if self.follows_variance:
            return self.table * variance.rsqrt()[..., None, None]
        return self.table.expand(*variance.shape, -1, -1)


@dataclass(frozen=True)
class LevelPrior:
    """A level at given parameter values.

    Attributes:
        coefficients: ``(β, γ)``. The first ``num_free`` are estimated: all but a fixed ρ.
        coefficient_unit: A typical size of each coefficient.
        spread: A typical deviation of the level's outputs.
        conjugate: The user's prior on the coefficients and σ².
        held_rho: The value near which most candidates hold ρ, and their weight; None if most leave it free.
        inducing_points: ``m x d`` on a variational level, else None.
    """

    kernel: LevelKernel
    noise: NoiseModel
    trend: Basis
    scale: Basis
    offset: Tensor
    centre: Tensor
    spread: Tensor
    coefficients: Tensor
    coefficient_unit: Tensor
    num_trend: int
    num_free: int
    conjugate: NormalInverseGamma
    held_rho: tuple[float, float] | None
    integrated: bool
    inducing_points: Tensor | None

    def rho(self, x: Tensor) -> Tensor:
        return self.scale(x) @ self.coefficients[self.num_trend :]

    def basis(self, x: Tensor, lower_mean: Tensor) -> Tensor:
        """``… x n x (p+q)``: the trend's basis, then the scale's times the level below (H in the paper)."""
        trend = self.trend(x).expand(*lower_mean.shape, -1)
        if self.scale.form == "zero":
            return trend
        lower = (lower_mean - self.centre)[..., None]
        return torch.cat([trend, lower if self.scale.form == "constant" else self.scale(x) * lower], -1)

    def mean(self, x: Tensor, lower_mean: Tensor) -> Tensor:
        return self.offset + self.basis(x, lower_mean) @ self.coefficients

    def regression_table(self, basis: Tensor, y: Tensor) -> Tensor:
        """The basis of the free coefficients, then the part of ``y`` that they are to explain."""
        target = y - self.offset - basis[:, self.num_free :] @ self.coefficients[self.num_free :]
        return torch.cat([basis[:, : self.num_free], target[:, None]], -1)

    def to_user(self) -> tuple[Tensor, Tensor]:
        """The matrix and shift that turn ``coefficients`` into the user's ``(γ, β)`` over raw inputs."""
        num_scale = len(self.coefficients) - self.num_trend
        matrix = torch.block_diag(self.trend.to_raw(self.num_trend), self.scale.to_raw(num_scale))
        shift = torch.zeros_like(self.coefficients)
        if self.num_trend:
            shift[0] = self.offset
            if num_scale:
                matrix[0, self.num_trend] = -self.centre
        return matrix.roll(num_scale, 0), shift.roll(num_scale)

    def coefficient_prior(self, table: Tensor) -> CoefficientPrior:
        """The user's prior, or else a flat one that turns weakly proper where ``table`` leaves coefficients open."""
        if self.conjugate.mean is not None:
            return CoefficientPrior(self._informative_table(), True, len(table))
        unit = self.coefficient_unit[: self.num_free]
        identity = torch.ones_like(unit).diag()
        # Zero rows complete the right singular vectors when there are fewer rows than coefficients.
        scaled = torch.cat([table[:, :-1].detach() * (unit / self.spread), 0 * identity])
        _, singular_values, directions = torch.linalg.svd(scaled, full_matrices=False)
        rank = int((singular_values > 1e-7 * max(len(table), 1) ** 0.5).sum())
        open_directions = directions[rank:] if len(table) > rank else identity
        # In typical units ρ is near 1 and the trend near 0, both give or take 1.
        guess = torch.zeros_like(unit)
        guess[self.num_trend : self.num_trend + 1] = 1.0
        rows = torch.cat([open_directions / unit, open_directions @ guess[:, None]], -1)
        if self.held_rho is not None:
            rho, weight = self.held_rho
            row = [0.0] * self.num_trend + [1.0, rho]
            rows = torch.cat([rows, rows.new_tensor([row]) * (math.sqrt(weight) / self.rho_deviation(rho))])
        return CoefficientPrior(rows, False, len(table) - rank)

    def rho_deviation(self, rho: float) -> Tensor:
        """That of the normal prior which holds a constant ρ near this value."""
        return (_LEAST_RHO_DEVIATION * self.coefficient_unit[-1]).clamp_min(_RHO_DEVIATION * rho)

    def _informative_table(self) -> Tensor:
        matrix, shift = self.to_user()
        num_fixed = len(shift) - self.num_free
        shift = shift + matrix[:, self.num_free :] @ self.coefficients[self.num_free :]
        target = shift.new_tensor(self.conjugate.mean) - shift[num_fixed:]
        factor = torch.linalg.cholesky(shift.new_tensor(self.conjugate.covariance))
        return solve_lower(factor, torch.cat([matrix[num_fixed:, : self.num_free], target[:, None]], -1))
