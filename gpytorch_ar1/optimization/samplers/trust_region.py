"""The local phase of a search of many inputs: a box around the best run, as in TuRBO (Eriksson and others, 2019)."""

import math
from typing import Self

import torch
from torch import Tensor

from gpytorch_ar1.optimization.maximizer import Score, best_by_sampling
from gpytorch_ar1.optimization.problems.ranges import Ranges
from gpytorch_ar1.optimization.problems.spaces import SearchSpace
from gpytorch_ar1.optimization.samplers.gain import LinearObjectives, ranking
from gpytorch_ar1.optimization.samplers.runs import Runs

_LEAST_INPUTS = 10
# Half of the box's width, in units of the inputs' ranges.
_FIRST_RADIUS, _LEAST_RADIUS, _MOST_RADIUS = 0.2, 0.004, 0.4
_GROWTH, _SHRINKAGE = 1.3, 0.75
# Cheap runs lie within this share of the radius or of the target's last steps, but are never packed more closely.
_SAMPLED_SHARE, _LEAST_SAMPLED_RADIUS = 0.65, 0.02
# Correlations of a cheap level with the target, judged from so many shared points: it is of some use, or all but exact.
_USEFUL, _EXACT, _LEAST_PAIRS = 0.5, 0.99, 5
_ROWS_PER_INPUT = 8


class TrustRegion:
    """The points of a space whose continuous inputs lie within ``radius`` of those of ``centre``."""

    def __init__(self, space: Ranges, centre: Tensor, radius: float) -> None:
        self._space, self._radius, self.continuous = space, radius, space.continuous
        self.centre = centre.clamp(0, 1).where(self.continuous, centre)
        self._box = torch.stack([self.centre - radius, self.centre + radius]).clamp(0, 1)

    @classmethod
    def of(cls, space: SearchSpace, runs: Runs, objectives: LinearObjectives, design_size: int) -> Self | None:
        """The region around the best of the target's ``runs``, or None if the whole space is to be searched.

        It grows after a run that was the best so far, and shrinks after any other. Once it has collapsed, one run is
        chosen from the whole space, and it starts again. It follows from the runs, so a journal need not hold it.
        """
        if not isinstance(space, Ranges) or space.continuous.sum() < _LEAST_INPUTS or objectives.num_objectives > 1:
            return None
        ended, radius, best = runs[~runs.pending], _FIRST_RADIUS, None
        for row, is_complete in enumerate(ended.complete.tolist()):
            if is_complete and (best is None or ranking(ended.values[[best, row]], objectives)[0] == 1):
                best = row
            if radius < _LEAST_RADIUS:
                radius = _FIRST_RADIUS
            elif row >= design_size:
                radius = min(radius * (_GROWTH if best == row else _SHRINKAGE), _MOST_RADIUS)
        return None if best is None or radius < _LEAST_RADIUS else cls(space, ended.points[best], radius)

    def nearest(self, runs: Runs) -> Runs:
        """Each level's runs that a local model is fitted to. Those far away would set its length-scales."""
        distances, is_kept = (runs.points - self.centre).norm(dim=-1), ~runs.complete
        for level in runs.levels_with_results:
            rows = (runs.complete & (runs.levels == level)).nonzero()[:, 0]
            is_kept[rows[distances[rows].argsort(stable=True)[: _ROWS_PER_INPUT * len(self.centre)]]] = True
        return runs[is_kept]

    def cheap_points(self, cheap: Runs, target: Runs, generator: torch.Generator) -> Tensor:
        """Random allowed points at which a cheap level would show the target's slopes; none if the two are unrelated.

        They close in on the centre only while the levels agree there. Otherwise the search would follow the cheap
        level's own details, into an optimum that is not the target's.
        """
        cheap, target, radius = cheap[cheap.complete], target[target.complete], _SAMPLED_SHARE * self._radius
        steps, order = (target.points - self.centre).square().mean(dim=-1).sqrt().sort(stable=True)
        rows, partners = (torch.cdist(target.points[order], cheap.points) < 1e-6).nonzero().T
        if len(rows) >= _LEAST_PAIRS:
            above, below = target.values[order[rows]], cheap.values[partners]
            if not (_correlations(above, below) > _USEFUL).any():
                return cheap.points[:0]
            if _correlations(above[:_LEAST_PAIRS], below[:_LEAST_PAIRS])[0] > _EXACT:
                radius = min(radius, max(_SAMPLED_SHARE * float(steps[:3].max()), _LEAST_SAMPLED_RADIUS))
        return self._space.allowed_among(type(self)(self._space, self.centre, radius).sample(32, generator))

    def maximize(
        self, score: Score, starts: Tensor, generator: torch.Generator, is_rough: bool = False
    ) -> tuple[Tensor, int, float]:
        """As `SearchSpace.maximize`, but never rough."""

        def score_if_allowed(points: Tensor) -> Tensor:
            return score(points).masked_fill(~self._space.are_allowed(points)[:, None], -math.inf)

        return best_by_sampling(score_if_allowed, self, self.confined(starts), generator, self._box)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        shares = torch.rand(count, len(self.centre), generator=generator, dtype=self.centre.dtype)
        return self.confined(self._box[0].lerp(self._box[1], shares).where(self.continuous, self.centre))

    def moved(self, points: Tensor, steps: Tensor, generator: torch.Generator) -> Tensor:
        steps = (2 * self._radius * steps).where(self.continuous, steps)
        return self.confined(self._space.moved(points, steps, generator))

    def confined(self, points: Tensor) -> Tensor:
        return self._space.confined(points.clamp(*self._box).where(self.continuous, points))


def _correlations(first: Tensor, second: Tensor) -> Tensor:
    """The size of the correlation between each column of one table and the same of another."""
    return torch.cosine_similarity(first - first.mean(dim=0), second - second.mean(dim=0), dim=0, eps=1e-150).abs()
