"""The model's prior, in the forms that GPyTorch's training and its ``prior_mode`` ask for."""

from collections.abc import Sequence
from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from gpytorch_ar1.inference.hierarchy import Hierarchy
from gpytorch_ar1.inference.joint import joint_prior
from gpytorch_ar1.inference.outputs import Outputs
from gpytorch_ar1.linalg.distributions import AR1Normal, KnownMoments
from gpytorch_ar1.linalg.operator import AR1LinearOperator


def prior_distribution(
    outputs: Outputs, x: Tensor, level: Tensor, most_rows: int, is_marginal: bool = False
) -> AR1Normal:
    """The prior at ``… x n x d`` inputs and their levels. Several outputs come as a batch."""
    outputs.require_independent("The prior", "Fit it with fit_ar1, and score it with cross_validate.")
    data, hierarchies = outputs.data, outputs.hierarchies
    if x.shape[-2] > most_rows:
        raise ValueError(
            f"The prior is exact, and takes at most {most_rows:,} rows. To predict, call model.eval() or "
            "model.posterior; to fit variational levels, use fit_ar1."
        )
    if data.y.isnan().any() and torch.equal(x, data.x):
        raise ValueError(
            "Some rows lack some outputs, so the outputs have no prior on the same rows. Use fit_ar1 and "
            "cross_validate, or take the outputs one by one with subset_output."
        )
    model_batch, count = data.x.shape[:-2], data.y.shape[-1]
    shape = torch.broadcast_shapes(model_batch, x.shape[:-2])
    if not shape:
        return _of_one_table(hierarchies, x, level, is_marginal)
    # Each table has its own pattern of levels and nested points, so a batch shares no structure.
    members = torch.arange(model_batch.numel(), device="cpu").view(model_batch).expand(shape).flatten().tolist()
    xs, levels = x.expand(*shape, -1, -1).flatten(0, -3), level.expand(*shape, -1).flatten(0, -2)
    priors = [
        _of_one_table(hierarchies[count * member : count * (member + 1)], xs[at], levels[at], is_marginal)
        for at, member in enumerate(members)
    ]
    mean, covariance, noise = (
        torch.stack([getattr(prior, name) for prior in priors]).unflatten(0, shape)
        for name in ("mean", "covariance_matrix", "noise")
    )
    prior = AR1Normal(mean, DenseLinearOperator(covariance))
    prior.noise = noise
    return prior


def prior_moments(
    prior: Any, num_outputs: int, wanted: Sequence[int], added: bool | Tensor, dtype: torch.dtype
) -> KnownMoments:
    """The moments of the ``wanted`` outputs under a `prior_distribution`, with any ``added`` noise."""
    mean, covariance, own = prior.mean, prior.covariance_matrix, prior.noise
    if num_outputs == 1:
        mean, covariance, own = mean[..., None, :], covariance[..., None, :, :], own[..., None, :]
    mean, covariance, own = mean[..., wanted, :], covariance[..., wanted, :, :], own[..., wanted, :]
    covariance = covariance + (own * added if isinstance(added, bool) else added.mT).expand_as(mean).diag_embed()
    tables = mean, covariance.diagonal(dim1=-2, dim2=-1), covariance, own
    return KnownMoments(*(table.squeeze(mean.ndim - 2).to(dtype) for table in tables))


def _of_one_table(hierarchies: Sequence[Hierarchy], x: Tensor, level: Tensor, is_marginal: bool) -> AR1Normal:
    means, tensors, layouts, noises = zip(
        *(joint_prior(own, x, level, is_marginal) for own in hierarchies), strict=True
    )
    join = torch.stack if len(hierarchies) > 1 else lambda parts: parts[0]
    prior = AR1Normal(join(means), AR1LinearOperator(*map(join, zip(*tensors, strict=True)), layout=layouts[0]))
    prior.noise = join(noises)
    return prior
