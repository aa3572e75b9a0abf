"""The correlation k_u along the value of the level below: its parameter with its prior, and its derivatives."""

import torch
from torch import Tensor

from gpytorch_ar1.kernels.hyperparameters import Derivatives, Hyperparameter, Normal

LINK_LENGTHSCALE = Hyperparameter("log_link_lengthscale", 1, (-3.0, 3.0))
LINK_PRIOR = Normal(0.3, 1.0)


def gap_variance(left: Tensor, right: Tensor, covariance: Tensor | None) -> Tensor:
    """``v = C(x, x) + C(x', x') - 2 C(x, x')``, from ``… x n`` and ``… x m`` variances and their covariance."""
    total = left.unsqueeze(-1) + right.unsqueeze(-2)
    return (total if covariance is None else total.sub(covariance, alpha=2)).relu()


def link_correlation(gap: Tensor, variance: Tensor, squared_lengthscale: Tensor) -> tuple[Tensor, Tensor]:
    """A squared exponential in the level below, averaged over that level's uncertainty, and ``-∂ log k_u / ∂u``.

    With ``gap = u - u'`` and its ``variance`` v, ``k_u = (1 + v/ℓ²)^(-1/2) exp(-gap² / (2 (ℓ² + v)))``.
    It is an expectation of kernels, and so positive definite. The arguments broadcast.
    """
    total = squared_lengthscale + variance
    pull = gap / total
    return (-0.5 * gap * pull).clamp_min(-70.0).exp_() * (total / squared_lengthscale).rsqrt_(), pull


class LinkBatch:
    """The ``B x n x n`` ``matrix`` of k_u on a design under ``B`` candidates, ready to be differentiated."""

    def __init__(self, gap: Tensor, variance: Tensor, values: dict[str, Tensor]) -> None:
        squared = (2 * values[LINK_LENGTHSCALE.name]).exp()[..., None]
        self.matrix, pull = link_correlation(gap, variance, squared)
        self._derivative = self.matrix * torch.addcmul(variance / (squared + variance), pull, pull * squared)

    def contract(self, weights: Tensor, vector: Tensor, multiplier: Tensor) -> Derivatives:
        """As `StationaryBatch.contract`, but ``weights`` is left as it is."""
        derivative = self._derivative * multiplier
        return {LINK_LENGTHSCALE.name: ((weights * derivative).sum((-2, -1))[:, None], derivative @ vector)}
