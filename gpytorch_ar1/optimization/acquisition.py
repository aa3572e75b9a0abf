"""What a run at any level is worth to the search for the highest level's maximum."""

import torch
from botorch.acquisition.analytic import _log_ei_helper
from torch import Tensor

from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.optimization.runs import Runs
from gpytorch_ar1.optimization.surrogate import posterior_of, with_levels

_NUM_LEADERS = 6
# A standard deviation below this share of its level's spread is rounding error.
_LEAST_RELATIVE_STDDEV = 1e-8


class LogExpectedGain:
    """The highest level's expected improvement at a point, times the share of its variance that a run there removes.

    That share is the squared posterior correlation of the run with the highest level: 1 for a run of that level, and
    0 for a level that is unrelated to it or already known at the point. The improvement is counted from the best point
    *run* at the highest level, so an optimum that cheap runs have located stays worth confirming.

    Args:
        model: A model of the levels that have results.
        runs: The complete and the pending runs.
        daring: Multiplies the standard deviation in the expected improvement; near 0 only the prediction counts.

    Attributes:
        leaders: The points of those runs at which the highest level is predicted to be best.
    """

    def __init__(self, model: AR1MultiFidelityGP, runs: Runs, daring: float = 1.0) -> None:
        levels = runs.levels_with_results
        self._model, self._daring = model, daring
        self._levels = runs.levels.new_tensor(levels)
        with torch.no_grad():
            predicted = posterior_of(model, with_levels(runs.points, levels[-1]).unsqueeze(-2)).mean.flatten()
            X = self._at_every_level(runs.points[0])
            noise = posterior_of(model, X, observation_noise=True).variance - posterior_of(model, X).variance
        self._noise = noise.flatten().clamp_min(0)
        self._incumbent = predicted[runs.levels == levels[-1]].max()
        self.leaders = runs.points[predicted.argsort(descending=True)[:_NUM_LEADERS]]
        spreads = torch.stack([runs[runs.complete].at(level).gains.std(correction=0) for level in levels])
        self._least_variance = (_LEAST_RELATIVE_STDDEV * spreads).square().clamp_min(1e-100)

    def __call__(self, points: Tensor) -> Tensor:
        """``n x s`` log gains, for ``n x d`` points and the model's ``s`` levels."""
        posterior = posterior_of(self._model, self._at_every_level(points))
        covariance = posterior.distribution.covariance_matrix
        variance = covariance.diagonal(dim1=-2, dim2=-1).maximum(self._least_variance)
        stddev = variance[:, -1:].sqrt()
        reach = self._daring * stddev
        log_improvement = reach.log() + _log_ei_helper((posterior.mean[:, -1] - self._incumbent) / reach)
        correlation = covariance[:, :-1, -1] / stddev / (variance + self._noise)[:, :-1].sqrt()
        log_share = correlation.square().clamp(1e-100, 1).log()
        return torch.cat([log_improvement + log_share, log_improvement], dim=-1)

    def _at_every_level(self, points: Tensor) -> Tensor:
        repeated = points.unsqueeze(-2).expand(*points.shape[:-1], len(self._levels), -1)
        return with_levels(repeated, self._levels)
