"""Gaussian distributions that keep the operator's structure and small variances, and compute only what is read."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol, Self

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import (
    AddedDiagLinearOperator,
    BlockDiagLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
)
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from gpytorch_ar1.linalg.operator import AR1LinearOperator

# A pickle holds the covariance of up to this many points, and beyond that the means to compute it.
_MOST_POINTS_PICKLED = 2048


class Moments(Protocol):
    """The ``… x q`` moments of one output, or the ``… x m x q`` of several."""

    mean: Tensor

    def variance(self) -> Tensor: ...

    def covariance(self) -> Tensor: ...

    def noise(self) -> Tensor: ...


class KnownMoments:
    """Moments that are all at hand, and need no model."""

    def __init__(self, mean: Tensor, variance: Tensor, covariance: Tensor, noise: Tensor) -> None:
        self.mean, self._values = mean, (variance, covariance, noise)

    @classmethod
    def of(cls, moments: Moments) -> "KnownMoments":
        return cls(
            moments.mean, *(moment().detach() for moment in (moments.variance, moments.covariance, moments.noise))
        )

    def variance(self) -> Tensor:
        return self._values[0]

    def covariance(self) -> Tensor:
        return self._values[1]

    def noise(self) -> Tensor:
        return self._values[2]


class OnDemand:
    """A posterior whose variance and covariance are computed when first read, in the gradient mode of its making."""

    _moments: Any = None
    _has_gradients: bool

    def _defer(self, moments: Any) -> Self:
        self._moments, self._has_gradients = moments, torch.is_grad_enabled()
        del self._covar
        return self

    def _compute(self, moment: Callable[[], Any]) -> Any:
        if torch.is_grad_enabled() == self._has_gradients:
            return moment()
        with torch.set_grad_enabled(self._has_gradients):
            return moment()

    @cached_property
    def _covar(self) -> LinearOperator:
        return self._compute(self._operator)

    def _operator(self) -> LinearOperator:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        moments = self._moments
        if moments is None or moments.mean.shape[-1] > _MOST_POINTS_PICKLED:
            return vars(self)
        return {**vars(self), "_moments": self._computed()}

    def _computed(self) -> Any:
        return KnownMoments.of(self._moments)


class AR1Normal(OnDemand, MultivariateNormal):
    """A multivariate normal that knows the observation noise of its rows.

    Attributes:
        observed: Gives the distribution of the noisy rows, where that is more than this one and the noise.
    """

    observed: Callable[[], "AR1Normal"] | None = None

    @classmethod
    def of(cls, moments: Moments) -> "AR1Normal":
        return cls(moments.mean, DiagLinearOperator(moments.mean))._defer(moments)

    @cached_property
    def noise(self) -> Tensor | None:
        return None if self._moments is None else self._compute(self._moments.noise)

    @property
    def variance(self) -> Tensor:
        # GPyTorch raises variances to an absolute floor, which is wrong for outputs in small units.
        if self._moments is not None:
            return self._compute(self._moments.variance)
        return self.lazy_covariance_matrix.diagonal().clamp_min(0).expand(self.batch_shape + self.event_shape)

    @property
    def base_sample_shape(self) -> torch.Size:
        return super().base_sample_shape if self._moments is None else self.event_shape

    def rsample(self, sample_shape: torch.Size = torch.Size(), base_samples: Tensor | None = None) -> Tensor:  # noqa: B008
        if self._moments is None or base_samples is None or base_samples.shape[-self.loc.ndim :] != self.loc.shape:
            return super().rsample(sample_shape, base_samples)
        # What Monte Carlo acquisition functions call. One point needs no covariance.
        if self.loc.shape[-1] == 1:
            return torch.addcmul(self.loc, self.stddev, base_samples)
        return self.loc + torch.einsum("...ij,...j->...i", psd_safe_cholesky(self.covariance_matrix), base_samples)

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix
        if not isinstance(covariance, AR1LinearOperator):
            return super().log_prob(value)
        size = self.event_shape[-1]
        if value.shape[-1] != size:
            raise ValueError(
                f"The targets have shape {tuple(value.shape)}, but their last dimension must hold the {size} rows. "
                "Pass model.train_targets."
            )
        quadratic, log_determinant = covariance.inv_quad_logdet((value - self.loc)[..., None], logdet=True)
        assert quadratic is not None and log_determinant is not None
        return -0.5 * (quadratic + log_determinant + size * math.log(2 * math.pi))

    def _operator(self) -> LinearOperator:
        return DenseLinearOperator(self._moments.covariance())


class IndependentOutputs(OnDemand, MultitaskMultivariateNormal):
    """The joint distribution of several outputs."""

    @classmethod
    def of(cls, moments: Moments) -> "IndependentOutputs":
        return cls(moments.mean.mT, DiagLinearOperator(moments.mean.flatten(-2)), interleaved=False)._defer(moments)

    @property
    def variance(self) -> Tensor:
        return super().variance if self._moments is None else self._compute(self._moments.variance).mT.contiguous()

    def _operator(self) -> LinearOperator:
        return BlockDiagLinearOperator(DenseLinearOperator(self._moments.covariance()))


class CorrelatedOutputs(OnDemand, MultitaskMultivariateNormal):
    """The joint distribution of a field's outputs. Sampling it forms no covariance matrix."""

    @classmethod
    def of(cls, moments: Any) -> "CorrelatedOutputs":
        mean = moments.mean.mT.contiguous()
        return cls(mean, DiagLinearOperator(mean.flatten(-2)))._defer(moments)

    @property
    def variance(self) -> Tensor:
        return super().variance if self._moments is None else self._compute(self._moments.variance).mT

    @property
    def base_sample_shape(self) -> torch.Size:
        size, count = self.event_shape
        return torch.Size([size, count if self._moments is None else self._moments.normals_per_point])

    def get_base_samples(self, sample_shape: torch.Size = torch.Size()) -> Tensor:  # noqa: B008
        return torch.randn(self._extended_shape(sample_shape), dtype=self.loc.dtype, device=self.loc.device)

    def rsample(self, sample_shape: torch.Size = torch.Size(), base_samples: Tensor | None = None) -> Tensor:  # noqa: B008
        if self._moments is None or (base_samples is not None and base_samples.shape[-2:] == self.event_shape):
            return super().rsample(sample_shape, base_samples)
        return self._moments.sample(self.get_base_samples(sample_shape) if base_samples is None else base_samples)

    def _operator(self) -> LinearOperator:
        shared, own = self._moments.joint_covariance()
        return AddedDiagLinearOperator(RootLinearOperator(shared), DiagLinearOperator(own))

    def _computed(self) -> Any:
        moments = copy.copy(self._moments)
        moments.coefficients = KnownMoments.of(moments.coefficients)
        return moments
