"""Draws of the dials' errors as functions. They are exact at the target and at a level's support."""

import math

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.kernels.discretization import DialError, Discretization, polynomial_features
from gpytorch_ar1.kernels.terms import Points
from gpytorch_ar1.linalg.regression import relative_jitter, safe_cholesky, solve_lower, with_diagonal
from gpytorch_ar1.sampling.features import ByCategory, normals
from gpytorch_ar1.sampling.spectra import sample_spectrum

_NUM_FEATURES = 512


class ErrorDraws:
    """``count`` draws. Random features stand in only for what the errors at the ``support`` leave open elsewhere."""

    def __init__(self, errors: Discretization, support: Points, count: int, rng: np.random.Generator) -> None:
        self._errors, self._support = errors, support
        pairs = [(error, candidate) for error in errors.errors for candidate in range(len(error.order))]
        self._features = [_ErrorFeatures(errors, *pair, support, count, rng) for pair in pairs]
        covariance = errors(support, support)
        # Rows at the target have no error, and must not make the factor singular.
        floor = relative_jitter(len(covariance)) * (covariance.diagonal() + 1e-12 * covariance.diagonal().sum())
        self._factor = safe_cholesky(with_diagonal(covariance, floor))[0]
        exact = normals(rng, covariance, len(covariance), count)
        self._correction = exact - solve_lower(self._factor, self._approximate(support))

    def __call__(self, points: Points) -> Tensor:
        """The ``n x count`` values."""
        if not points.t.requires_grad and not points.t.any():
            return self._correction.new_zeros(len(points.t), self._correction.shape[-1])
        return (
            self._approximate(points)
            + solve_lower(self._factor, self._errors(self._support, points)).T @ self._correction
        )

    def _approximate(self, points: Points) -> Tensor:
        return torch.stack([features(points) for features in self._features]).sum(0)


class _ErrorFeatures:
    """One candidate's error from one dial. Each feature is a random ``shape(x)`` times a random ``mesh(t)``."""

    def __init__(
        self,
        errors: Discretization,
        error: DialError,
        candidate: int,
        support: Points,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._errors, self._error, self._candidate, like = errors, error, candidate, support.x
        stationary, size = errors.stationary, _NUM_FEATURES
        spectrum = sample_spectrum(stationary.names[candidate], like.shape[-1], False, size, rng)
        self._frequencies, self._amplitudes = (
            like.new_tensor(spectrum.frequencies.T),
            like.new_tensor(2 * size * spectrum.weights).sqrt(),
        )
        scales = stationary.inverse_lengthscale[candidate, stationary.categories] / math.sqrt(2)
        self._corners = [ByCategory.of(scale * like.new_tensor(spectrum.stretch), rng) for scale in scales]
        linear, paired = (features.shape[-1] for features in polynomial_features(support))
        self._linear, self._paired = normals(rng, like, linear, size), normals(rng, like, 2, paired, size)
        self._phases, self._expansion = (
            like.new_tensor(rng.uniform(0, 2 * math.pi, (2, size))),
            normals(rng, like, 3, size),
        )
        # min(t, t')^(2p) is (t t')^p times an exponential correlation in p log t, whose spectrum is Cauchy's.
        self._cauchy = like.new_tensor(rng.standard_cauchy(size))
        self._weights = normals(rng, like, size, count) / math.sqrt(size)

    def __call__(self, points: Points) -> Tensor:
        error, candidate, (linear, paired) = self._error, self._candidate, polynomial_features(points)
        phase = self._errors.scaled(points).points[candidate] @ self._frequencies + self._phases[0]
        for column, corners in enumerate(self._corners):
            phase = phase + corners(points.codes[:, column])  # type: ignore[index]
        shapes = self._amplitudes * phase.cos(), linear @ self._linear, (paired @ self._paired).prod(0)
        shape = sum(variance[candidate].sqrt() * own for variance, own in zip(error.variances, shapes, strict=True))
        own = error.features(points.t)
        waves = (self._cauchy * own.log_power[candidate] + self._phases[1]).cos()
        mesh = own.regular[candidate] @ self._expansion + (2 * own.irregular[candidate]).sqrt() * waves
        return (shape * mesh) @ self._weights
