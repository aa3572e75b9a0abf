"""Conditioning a level exactly on its rows."""

from dataclasses import replace

import torch
from torch import Tensor

from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.inference.conditional import ConditionalPrior, Support
from gpytorch_ar1.inference.extrapolation import with_extrapolation
from gpytorch_ar1.inference.recursion import CoefficientFit, LevelPosterior
from gpytorch_ar1.levels.prior import LevelPrior
from gpytorch_ar1.linalg.regression import LeastSquares, jitter_beside, safe_cholesky, solve_lower, with_diagonal


class ExactConditioner:
    """Conditions a level on its rows. The kernel's matrix is computed once, for any number of values of ρ."""

    def __init__(self, prior: LevelPrior, support: Support, rows: Rows) -> None:
        self.conditional, self.rows = ConditionalPrior.of(prior, support), rows
        self.own, self.derivative = self.conditional.own_covariance()
        self.table = prior.regression_table(prior.basis(rows.x, support.below.mean), rows.y)
        self.coefficient_prior = prior.coefficient_prior(self.table)

    def __call__(self, coefficients: Tensor | None = None) -> LevelPosterior:
        """The posterior; with other ``coefficients`` in place of the prior's free ones, if given."""
        return with_extrapolation(self._condition(coefficients))

    def _condition(self, coefficients: Tensor | None) -> LevelPosterior:
        conditional = self.conditional
        if coefficients is not None:
            conditional = replace(conditional, prior=replace(conditional.prior, coefficients=coefficients))
        posterior = self._solve(conditional)
        if not conditional.prior.kernel.is_curved:
            return posterior
        alpha = posterior.dual_weights()
        if self.derivative is None:
            return replace(posterior, conditional=replace(posterior.conditional, link_weights=alpha))
        return self._solve(replace(conditional, link_weights=alpha, link_slope=self.derivative @ alpha))

    def _solve(self, conditional: ConditionalPrior) -> LevelPosterior:
        """Factorise ``S = k⁻(D, D) + N``, and estimate ``λ = (HᵀS⁻¹H)⁻¹ HᵀS⁻¹ y``."""
        prior, size, free = conditional.prior, len(self.rows), conditional.prior.num_free
        noise = prior.noise.of_rows(self.rows)
        jitter = jitter_beside(noise, conditional.jitter())
        factor, more_jitter = safe_cholesky(with_diagonal(conditional.covariance(self.own), noise + jitter))

        whitened = solve_lower(factor, self.table)
        regression = LeastSquares.solve(torch.cat([whitened, self.coefficient_prior.whitened(prior.kernel.variance)]))
        fit = CoefficientFit(
            coefficients=torch.cat([regression.coefficients, prior.coefficients[free:]]),
            covariance_root=regression.covariance_root,
            quadratic=regression.residual.square().sum(),
            prior=self.coefficient_prior,
            jitter=(jitter + more_jitter).sum() / max(size, 1),
        )
        conditional = conditional.without_lower_covariance()
        if not prior.integrated:
            weights = whitened[:, -1] - whitened[:, :-1] @ prior.coefficients[:free]
            return LevelPosterior(conditional, factor, weights, factor[:, :0], factor.new_zeros(free, 0), fit)
        if conditional.support.lower is None:
            # S does not depend on ρ here, so its estimate is final and can scale the lower covariance too.
            conditional = replace(conditional, prior=replace(prior, coefficients=fit.coefficients))
        weights, restoring = regression.residual[:size, 0], -regression.orthonormal[:size]
        return LevelPosterior(conditional, factor, weights, restoring, fit.covariance_root, fit)
