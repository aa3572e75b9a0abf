"""A Gaussian-process classifier of where runs pass or fail, learned from all levels together."""

import math
from functools import lru_cache
from itertools import product

import torch
from torch import Tensor
from torch.special import log_ndtr

# The settings to choose from: the length-scale in units of the cube's diagonal, the variance of a level's own part
# beside the shared part's 1, and that of the noise, which stands for failures that have nothing to do with the point.
_LENGTHSCALES, _OWN_VARIANCES, _NOISES = (0.8, 0.25), (1e-8, 0.3), (1e-8, 0.5)
_SWEEPS, _DAMPING = 25, 0.6
_MOST_ROWS = 200


class Classifier:
    """A run passes where ``f(x) + g_level(x) + noise > 0``, for Gaussian processes ``f`` and ``g_level``.

    The posterior is that of expectation propagation (Rasmussen and Williams, section 3.6).

    Args:
        points: ``n x d``, scaled to the unit cube.
        levels: ``n`` indices.
        passed: ``n`` booleans.
        lengthscale: That of both processes, in units of the cube's diagonal.
        own_variance: That of ``g_level``.
        noise: Its variance.

    Attributes:
        log_evidence: The log chance of these verdicts under these settings.
    """

    def __init__(
        self, points: Tensor, levels: Tensor, passed: Tensor, lengthscale: float, own_variance: float, noise: float
    ) -> None:
        self._points, self._levels, self._own_variance, self._noise = points, levels, own_variance, noise
        self._lengthscale = lengthscale * math.sqrt(points.shape[-1])
        prior = self._correlation(points) * (1 + own_variance * (levels[:, None] == levels).double())
        signs = 2.0 * passed.double() - 1
        # Each verdict is replaced by a Gaussian observation, which is held as its precision and its weighted value.
        precisions, weighted = torch.full_like(signs, 1e-3), torch.zeros_like(signs)
        for sweep in range(_SWEEPS + 1):
            values = weighted / precisions
            self._factor = torch.linalg.cholesky(prior + torch.diag(1 / precisions))
            inverse = torch.cholesky_inverse(self._factor)
            self._weights, diagonal = inverse @ values, inverse.diagonal()
            # What the other runs say of each one.
            mean, variance = values - self._weights / diagonal, (1 / diagonal - 1 / precisions).clamp_min(1e-12)
            scale = (variance + noise).sqrt()
            z = signs * mean / scale
            if sweep < _SWEEPS:
                hazard = (-z.square() / 2 - log_ndtr(z)).exp() / math.sqrt(2 * math.pi)
                curvature = hazard * (z + hazard) / scale.square()
                matched = (curvature / (1 - curvature * variance)).clamp_min(1e-6)
                precisions = precisions.lerp(matched, _DAMPING)
                weighted = weighted.lerp(matched * mean + signs * hazard / scale * (1 + matched * variance), _DAMPING)
        sites = log_ndtr(z) + (self._weights.square() / diagonal - diagonal.log()) / 2
        self.log_evidence = float(sites.sum() - self._factor.diagonal().log().sum() - values @ self._weights / 2)

    def __call__(self, points: Tensor, num_levels: int) -> tuple[Tensor, Tensor]:
        """The log chance of passing, and the squared correlation with the last level. Both are ``n x num_levels``."""
        levels = torch.arange(num_levels)
        sharing = 1 + self._own_variance * (levels[:, None] == self._levels).double()
        cross = self._correlation(points)[:, None] * sharing
        whitened = torch.linalg.solve_triangular(self._factor.T, cross.flatten(0, 1), upper=True, left=False)
        whitened = whitened.view(cross.shape)
        prior = self._correlation(self._points[:1])[0, 0]
        variance = (prior * (1 + self._own_variance) - whitened.square().sum(dim=-1)).clamp_min(0) + self._noise
        covariance = prior - (whitened * whitened[:, -1:]).sum(dim=-1)
        shares = (covariance.square() / (variance * variance[:, -1:])).clamp_max(1)
        return log_ndtr(cross @ self._weights / variance.sqrt()), shares.masked_fill(levels == levels[-1], 1.0)

    def _correlation(self, points: Tensor) -> Tensor:
        """Matérn's 5/2 with the rows, plus a constant for how often runs pass at all."""
        distances = math.sqrt(5) * torch.cdist(points, self._points) / self._lengthscale
        return 1 + (1 + distances + distances.square() / 3) * (-distances).exp()


def fit_classifier(points: Tensor, levels: Tensor, passed: Tensor) -> Classifier:
    """The classifier of the most evidence. A search asks for the same one many times, so the last few are kept."""
    if len(points) > _MOST_ROWS:
        # The runs nearest to one of the other verdict fix the edge, and the latest are where the search is.
        gaps = torch.cdist(points, points).masked_fill(passed[:, None] == passed, math.inf).amin(dim=-1)
        for verdict in (passed, ~passed):
            gaps[verdict.nonzero()[-_MOST_ROWS // 4 :]] = 0
        kept = gaps.argsort(stable=True)[:_MOST_ROWS]
        points, levels, passed = points[kept], levels[kept], passed[kept]
    return _fit(tuple(map(tuple, points.tolist())), tuple(levels.tolist()), tuple(passed.tolist()))


@lru_cache(maxsize=4)
def _fit(points: tuple[tuple[float, ...], ...], levels: tuple[int, ...], passed: tuple[bool, ...]) -> Classifier:
    rows = torch.tensor(points, dtype=torch.float64), torch.tensor(levels), torch.tensor(passed)
    own_variances = _OWN_VARIANCES if len(set(levels)) > 1 else _OWN_VARIANCES[-1:]
    fits = (Classifier(*rows, *settings) for settings in product(_LENGTHSCALES, own_variances, _NOISES))
    return max(fits, key=lambda fit: fit.log_evidence)
