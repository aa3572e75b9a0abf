"""The slope of a level in the level below, in the output's own units."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpytorch_ar1.inference.conditional import CrossCovariance
from gpytorch_ar1.inference.recursion import LevelPosterior, run_recursion
from gpytorch_ar1.inference.state import squared_norm
from gpytorch_ar1.linalg.regression import solve_lower
from gpytorch_ar1.transforms.power import PowerTransform


def link_slopes(posteriors: Sequence[LevelPosterior], power: PowerTransform, x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and deviation of ``ρ(x) + ∂δ/∂m`` on the last level, at ``n x d`` points of the unit cube.

    Under a power it is multiplied by ``dy/dz`` on the level, over ``dy/dz`` on the level below.
    """
    posterior = posteriors[-1]
    prior, conditional, kernel = posterior.prior, posterior.conditional, posterior.prior.kernel
    basis, root = prior.scale(x), posterior.regression.covariance_root[prior.num_trend :]
    mean, restored = basis @ posterior.coefficients[prior.num_trend :], basis[:, : len(root)] @ root
    variance = squared_norm(restored)
    if not kernel.is_curved and power.is_identity:
        return mean, variance.sqrt()

    state = run_recursion(posteriors[:-1], x, needs=kernel.needs)
    embedding = kernel.embed(x, state.below(kernel.needs))
    cross = CrossCovariance.of(conditional)
    derivative = cross.columns(embedding, cross.at_all_points(conditional.support.lower_covariance(state)), True).slope
    if derivative is not None:
        explained = solve_lower(posterior.factor, derivative.T).T
        mean = mean + explained @ posterior.weights
        restored = (
            explained @ posterior.restoring + basis[:, : len(root)] @ posterior.restoring_basis[prior.num_trend :]
        )
        variance = (kernel.slope_variance(embedding) - squared_norm(explained)).clamp_min(0) + squared_norm(restored)
    ratio = torch.ones_like(mean)
    if not power.is_identity:
        own = power.expected(run_recursion(posteriors, x).mean, prior.noise.at(x, inflated=False))[1]
        ratio = own / power.expected(state.mean, posteriors[-2].prior.noise.at(x, inflated=False))[1]
    return ratio * mean, ratio * variance.sqrt()
