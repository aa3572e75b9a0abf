"""What a level's posterior gains for the uncertainty of going beyond its finest runs.

Each dial adds two terms of rank one, so the posterior stays one Gaussian process. The first is the slope of the mean in
the log of the order, times the deviation of that by Laplace's approximation. The second is a share of the step that
the mean takes beyond the finest run. Both are further columns of the root ``restored``.
"""

from dataclasses import replace

import torch
from torch.nn.functional import pad

from gpytorch_ar1.inference.recursion import LevelPosterior
from gpytorch_ar1.kernels.discretization import ORDER_PRIOR
from gpytorch_ar1.linalg.regression import solve_lower

# That of the prior of the error's log variance, which the order must be told apart from.
_LOG_VARIANCE_DEVIATION = 3.0


def with_extrapolation(posterior: LevelPosterior) -> LevelPosterior:
    """The posterior with those terms, if the level has dials."""
    errors, points = posterior.prior.kernel.discretization, posterior.conditional.embedding.points
    if errors is None:
        return posterior
    count, restoring, basis = len(errors.errors), posterior.restoring, posterior.restoring_basis
    if posterior.prior.inducing_points is not None:
        # A variational level has rows enough to fix its orders.
        wider = (0, 2 * count)
        return replace(
            posterior,
            restoring=pad(restoring, wider),
            restoring_basis=pad(basis, wider),
            order_deviations=basis.new_zeros(count),
        )

    # A change ∂S of the covariance moves the weights as the outputs -∂S α would.
    moved = errors.sensitivities(points, points, posterior.dual_weights())[..., :2]
    whitened = -solve_lower(posterior.factor, moved.flatten(1))
    projection = restoring.T @ whitened
    weights, coefficients = whitened - restoring @ projection, -basis @ projection
    # The average information of the order and of the error's log variance, of which the second is integrated out.
    information = torch.einsum("nki,nkj->kij", whitened.view_as(moved), weights.view_as(moved)) / 2
    shared = information[:, 0, 1].square() / (information[:, 1, 1] + _LOG_VARIANCE_DEVIATION**-2)
    # Two meshes tell the order only by which limit would look smoother, and that is not to be trusted.
    has_three = basis.new_tensor([len(points.t[:, error.dial].unique()) > 2 for error in errors.errors])
    precision = has_three * (information[:, 0, 0] - shared).clamp_min(0) + ORDER_PRIOR.deviation**-2  # type: ignore[operator]
    deviations = precision.rsqrt() * basis.new_tensor(errors.learns_order)
    return replace(
        posterior,
        restoring=torch.cat([restoring, pad(weights[:, ::2] * deviations, (0, count))], -1),
        restoring_basis=torch.cat([basis, pad(coefficients[:, ::2] * deviations, (0, count))], -1),
        order_deviations=deviations,
    )
