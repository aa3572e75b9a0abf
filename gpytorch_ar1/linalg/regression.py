"""Cholesky factors that do not fail, and generalised least squares."""

from dataclasses import dataclass

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

# Rounding leaves this share of a prior variance unresolved, so no posterior variance is reported below it.
VARIANCE_FLOOR = 1e-13


def relative_jitter(num_rows: int) -> float:
    """The share of its diagonal that is added to a kernel matrix. Rounding errors grow with the rows."""
    return VARIANCE_FLOOR * max(num_rows, 1)


def jitter_beside(noise: Tensor, wanted: Tensor) -> Tensor:
    """The jitter that rows still need: noise steadies a matrix just as well."""
    return (wanted - noise).detach().clamp_min(0)


def with_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """``matrix + diag(diagonal)``, written into ``matrix``."""
    matrix.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return matrix


def safe_cholesky(matrix: Tensor, size: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The lower Cholesky factor, and the jitter per row that it needed (usually none).

    Jitter is relative to ``size`` (default: the diagonal), so that the data's units do not matter.
    """
    size = (matrix.diagonal(dim1=-2, dim2=-1) if size is None else size).detach()
    jitter = torch.zeros_like(size)
    # LAPACK works on columns: given the transpose of a symmetric matrix, it copies without reordering.
    factor, failed = torch.linalg.cholesky_ex(matrix.mT)
    share = VARIANCE_FLOOR
    while not matrix.is_meta and failed.any():
        share *= 10
        if share > 1e-2:
            raise NotPSDError(
                "A covariance matrix is not positive definite, even with 1 % added to its diagonal. "
                "Check that the model's parameters are finite and that a custom kernel is valid."
            )
        size = torch.where(size > 0, size, size.amax(-1, keepdim=True))
        jitter = torch.where(failed[..., None] > 0, share * size, jitter)
        factor, failed = torch.linalg.cholesky_ex(matrix + jitter.diag_embed())
    return factor, jitter


def solve_lower(factor: Tensor, columns: Tensor) -> Tensor:
    """``factor⁻¹ columns``."""
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def solve_upper(factor: Tensor, columns: Tensor) -> Tensor:
    """``factor⁻ᵀ columns``."""
    return torch.linalg.solve_triangular(factor.mT, columns, upper=True)


@dataclass(frozen=True)
class Whitening:
    """Multiplies rows by ``L⁻ᵀ``, given ``upper = Lᵀ``; by a triangular solve, unless it has an ``inverse``."""

    upper: Tensor
    inverse: Tensor | None = None

    def by_products(self) -> "Whitening":
        """The same for a runtime that has no triangular solve."""
        return Whitening(self.upper, inverse_root(self.upper.mT))

    def __call__(self, rows: Tensor) -> Tensor:
        if self.inverse is None:
            return torch.linalg.solve_triangular(self.upper, rows, upper=True, left=False)
        # An inverse alone loses the digits that cancel in the variance near a noise-free row. One correction by the
        # residual brings them back.
        rough = rows @ self.inverse
        return rough + (rows - rough @ self.upper) @ self.inverse


def log_determinant(factor: Tensor) -> Tensor:
    """The log-determinant of a matrix, from a triangular root."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)


@dataclass(frozen=True)
class LeastSquares:
    """The regression of a whitened target on a whitened basis ``orthonormal @ triangle``."""

    orthonormal: Tensor
    triangle: Tensor
    projection: Tensor
    residual: Tensor

    @classmethod
    def solve(cls, table: Tensor) -> "LeastSquares":
        """Regress the last column of a ``batch_shape x n x (k+1)`` table on the others."""
        basis, target = table[..., :-1], table[..., -1:]
        orthonormal, triangle = torch.linalg.qr(basis)
        projection = orthonormal.mT @ target
        return cls(orthonormal, triangle, projection, target - orthonormal @ projection)

    @property
    def coefficients(self) -> Tensor:
        return solve_upper(self.triangle.mT, self.projection)[..., 0]

    @property
    def covariance_root(self) -> Tensor:
        """``batch_shape x k x k``: the coefficients' covariance is this times its transpose."""
        return inverse_root(self.triangle.mT)


def inverse_root(factor: Tensor) -> Tensor:
    """``factor⁻ᵀ``, a root of the inverse of ``factor factorᵀ``."""
    return solve_upper(factor, factor.new_ones(factor.shape[-1]).diag())
