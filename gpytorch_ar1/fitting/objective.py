"""A level's fitting objective, with its analytic gradient and curvature, for a batch of candidates at once."""

import math

import torch
from torch import Tensor

from gpytorch_ar1.fitting.candidates import CandidateBatch
from gpytorch_ar1.fitting.covariance import SCALE, CovarianceBatch, GivenCorrelation
from gpytorch_ar1.fitting.data import FitData, FitShape
from gpytorch_ar1.fitting.newton import Evaluation
from gpytorch_ar1.kernels.hyperparameters import Packing
from gpytorch_ar1.kernels.terms import OWN
from gpytorch_ar1.levels.noise import NOISE
from gpytorch_ar1.linalg.regression import LeastSquares, log_determinant, solve_lower, solve_upper

OBJECTIVES = ("map", "reml", "concentrated", "ml")


def log_variance_bounds(objective: str) -> tuple[float, float]:
    """An exact fit would send the variances to zero. Without priors they can also grow along with the length-scales,
    until nothing but rounding errors is left of the kernel."""
    return math.log(1e-24), math.log(1e12 if objective == "map" else 1e5)


class LevelObjective:
    """``log|S| + log|HᵀS⁻¹H| + yᵀPy`` plus the hyperprior and any penalty, on the scale of -2 log likelihood.

    Only restricted objectives have the second term. With ``P`` the projected inverse of ``S`` and ``α = P y``, the
    gradient is ``tr((P - ααᵀ) ∂S)``. The curvature is the average information ``(∂S α)ᵀ P (∂S α)``, which costs
    O(n²) and lets Newton's method finish in about ten steps.

    Args:
        name: One of `OBJECTIVES`.
        shape: That of the data.
        packing: That of the points.
        data: Each candidate's data, or one set for all.
        candidates: The ``B`` candidates.
        rescales: Whether to first move each candidate to the best common factor of its variances. That needs no new
            factorisation, and is what profiling σ² out does. Valid with ``has_common_factor`` only.
    """

    def __init__(
        self, name: str, shape: FitShape, packing: Packing, data: FitData, candidates: CandidateBatch, rescales: bool
    ) -> None:
        self.name, self.shape, self.packing, self.data = name, shape, packing, data
        self.candidates, self.rescales = candidates, rescales
        self.kernels = [model.kernel for model in candidates.models]
        self.used = candidates.present.any(0).tolist()
        self.variances, self.own = packing.span([OWN.parameter, NOISE]), packing.places[OWN.parameter].start
        self.is_restricted = name in ("map", "reml") or shape.follows_variance
        self.prior_table = data.prior_table.expand(len(self.kernels), -1, -1)
        if any(model.structure.rho is not None for model in candidates.models):
            row = torch.nn.functional.pad(candidates.rho_row, (shape.num_trend, 0))
            self.prior_table = torch.cat([self.prior_table, row[:, None]], -2)

    def __call__(self, points: Tensor, correlation: GivenCorrelation | None = None) -> Evaluation:
        """Evaluate the candidates at ``B x P`` points."""
        shape, candidates, size, own = self.shape, self.candidates, self.shape.num_rows, self.own
        values, variances = self.packing.unpack(points), points[:, self.variances].exp() * candidates.present
        covariance = CovarianceBatch(shape, self.data, values, variances, self.used, self.kernels, correlation)
        factor, info = torch.linalg.cholesky_ex(covariance.matrix.mT)
        failed = info > 0
        factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed[:, None], 1.0)

        whitened, num_prior_rows = solve_lower(factor, self.data.table), self.prior_table.shape[-2]
        if num_prior_rows:
            is_relative = shape.follows_variance
            prior_rows = self.prior_table * variances[:, :1, None].rsqrt() if is_relative else self.prior_table
            whitened = torch.cat([whitened, prior_rows], -2)
        regression = LeastSquares.solve(whitened)
        residual, profiled = regression.residual, regression.orthonormal
        if shape.searches_scale:
            # γ is in the covariance too, so it cannot be profiled out.
            first, gamma = shape.num_trend, values[SCALE][..., None]
            scale_columns = profiled[..., first:] @ regression.triangle[:, first:, first:]
            residual = residual + profiled[..., first:] @ regression.projection[:, first:] - scale_columns @ gamma
            profiled = profiled[..., :first]

        value = log_determinant(factor) + candidates.penalty
        if self.is_restricted:
            value = value + log_determinant(regression.triangle)
        if self.rescales:
            shift, points = self._best_shift(points, residual), points.clone()
            points[:, self.variances] += shift[:, None] * candidates.present
            residual = residual * (-0.5 * shift).exp()[:, None, None]
            value = value.add(shift, alpha=self._counted_rows - self._log_variance_weight)
        value = value + residual.square().sum((-2, -1))

        # weights = P - ααᵀ, where only restricted objectives project the basis out of S⁻¹.
        low_rank = torch.cat([residual, regression.orthonormal], -1) if self.is_restricted else residual
        solved = solve_upper(factor, low_rank[:, :size])
        weights = torch.cholesky_inverse(factor).mT.baddbmm_(solved, solved.mT, alpha=-1)
        gradient, directions = self.packing.pack_derivatives(covariance.derivatives(weights, solved[..., :1]))

        directions = solve_lower(factor, directions)
        if num_prior_rows:
            directions = torch.nn.functional.pad(directions, (0, 0, 0, num_prior_rows))
        if shape.follows_variance:
            gradient[:, own] -= low_rank[:, size:].square().sum((-2, -1))
            directions[:, size:, own] = residual[:, size:, 0]
        if shape.searches_scale:
            gradient[:, self.packing.places[SCALE]] -= 2 * (scale_columns * residual).sum(-2)
            directions[..., self.packing.places[SCALE]] += math.sqrt(2) * scale_columns
        directions = directions.baddbmm(profiled, profiled.mT @ directions, alpha=-1)
        curvature = torch.baddbmm(candidates.precision, directions.mT, directions, beta=2)

        hyperprior, pull = candidates.hyperprior(points)
        value, gradient = value + hyperprior, gradient.add_(pull)
        self._add_variance_terms(points[:, own], value, gradient[:, own], curvature[:, own, own])
        value = value.masked_fill_(failed, math.inf).nan_to_num_(math.inf, math.inf)
        return Evaluation(points, value, gradient, curvature)

    @property
    def _counted_rows(self) -> int:
        """The rows that count towards the estimate of a common variance."""
        return self.shape.num_rows if self.name == "ml" else self.shape.degrees_of_freedom

    @property
    def _log_variance_weight(self) -> int:
        """The multiple of log σ² that the objective has beside its determinants."""
        shape = self.shape
        if shape.follows_variance:
            return shape.num_free
        return shape.degrees_of_freedom - shape.num_rows if self.name == "concentrated" else 0

    def _best_shift(self, points: Tensor, residual: Tensor) -> Tensor:
        candidates, count = self.candidates, self._counted_rows
        pull = (candidates.hyperprior(points)[1][:, self.variances] * candidates.present).sum(-1)
        shift = (residual.square().sum((-2, -1)) / (count + pull).clamp_min(count / 2)).log()
        shift = shift.clamp(*(bound - points[:, self.own] for bound in log_variance_bounds(self.name)))
        # The prior on ρ does not scale with the variances.
        return shift * (candidates.rho_row[:, 0] == 0)

    def _add_variance_terms(self, log_variance: Tensor, value: Tensor, gradient: Tensor, curvature: Tensor) -> None:
        """Add, in place, the terms in log σ² alone: its weight above, and the user's inverse gamma prior."""
        if weight := self._log_variance_weight + 2 * (self.shape.variance_shape or 0.0):
            value += weight * log_variance
            gradient += weight
        if self.shape.variance_shape is not None:
            term = 2 * self.data.rate / log_variance.exp()
            value += term
            gradient -= term
            curvature += term
