"""The likelihood that GPyTorch's marginal likelihoods and BoTorch's cross-validation ask for."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal

# ExactMarginalLogLikelihood takes no other kind, and its public subclasses each own a noise parameter.
from gpytorch.likelihoods import _GaussianLikelihoodBase
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpytorch_ar1.linalg.distributions import AR1Normal

IN_PLACE_OF_ELBO = (
    "In place of VariationalELBO, train on minibatches with ExactMarginalLogLikelihood, as the deep-kernel tutorial "
    "does; or pass LevelSpec(inducing_points=) and call fit_ar1."
)


class AR1Likelihood(_GaussianLikelihoodBase):
    """Adds each row's noise to a distribution made by the model. The noise parameters belong to the levels."""

    def __init__(self, training_noise: Callable[[], Tensor]) -> None:
        super().__init__(noise_covar=None)
        self.follow(training_noise)

    def follow(self, training_noise: Callable[[], Tensor]) -> None:
        """Ask this method of the model. The reference is weak, so that a model's memory is freed with its last name."""
        self._training_noise: Callable[[], Callable[[], Tensor] | None] | None = weakref.WeakMethod(training_noise)

    @property
    def has_model(self) -> bool:
        return self._training_noise is not None and self._training_noise() is not None

    @property
    def noise(self) -> Tensor:
        """The noise variance of each training row, in the shape and units of ``train_targets``."""
        if self._training_noise is None or (training_noise := self._training_noise()) is None:
            raise ValueError("The noise belongs to the model's levels, and the model is gone. Keep it.")
        return training_noise()

    @noise.setter
    def noise(self, value: Any) -> None:
        raise ValueError("Each level has its own noise. Fix it with LevelSpec(noise=), or per row with train_Yvar.")

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> MultivariateNormal:
        if "noise" not in kwargs and (observed := getattr(function_dist, "observed", None)) is not None:
            function_dist = observed()
        noise = kwargs.get("noise", getattr(function_dist, "noise", None))
        if noise is None:
            raise ValueError("The noise depends on the rows' levels. Pass model(X) as it is, or pass noise=.")
        return AR1Normal(function_dist.mean, function_dist.lazy_covariance_matrix.add_diagonal(noise))

    def forward(self, function_samples: Tensor, *params: Any, **kwargs: Any) -> torch.distributions.Normal:
        # A noise-free level has a deviation of zero, which torch's check would refuse.
        noise = self._shaped_noise_covar(function_samples.shape, **kwargs).diagonal()
        return torch.distributions.Normal(function_samples, noise.sqrt(), validate_args=False)

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> LinearOperator:
        noise: Any = kwargs.get("noise")
        if noise is None and (noise := self.noise).shape[-1:] != base_shape[-1:]:
            raise ValueError(
                "Samples that are not of the training rows do not say which level they are of. "
                f"Pass their variances as noise=. {IN_PLACE_OF_ELBO}"
            )
        return DiagLinearOperator(noise.expand(base_shape))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_training_noise": None}
