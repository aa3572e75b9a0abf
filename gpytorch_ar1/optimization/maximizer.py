"""Maximise a score over points and levels together."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

Score = Callable[[Tensor], Tensor]
"""Maps ``n x d`` points to ``n x k`` scores, a column per level; ``-inf`` rules a run out."""

_RANDOM_POINTS = 384
_BEST_POINTS_PER_LEVEL = 4
_STEPS_PER_ROUND = 128
_LARGEST_STEPS = (0.4, 0.2, 0.05)
_POLISH_EVALUATIONS = 12
_ROWS_AT_ONCE = 1024
_ROUGH_STEPS = 48


class Region(Protocol):
    """Where to search; `Ranges` has the details."""

    continuous: Tensor

    def sample(self, count: int, generator: torch.Generator) -> Tensor: ...

    def moved(self, points: Tensor, steps: Tensor, generator: torch.Generator) -> Tensor: ...

    def confined(self, points: Tensor) -> Tensor: ...


def best_row(score: Score, points: Tensor) -> tuple[Tensor, int, float]:
    """The point and the column of the highest score among ``points``, and that score."""
    with torch.no_grad():
        return _best(points, torch.cat([score(chunk) for chunk in points.split(_ROWS_AT_ONCE)]))


def best_by_sampling(
    score: Score, region: Region, starts: Tensor, generator: torch.Generator, box: Tensor | None = None
) -> tuple[Tensor, int, float]:
    """Sample widely, then ever closer to each level's best points, and polish a winner of the last column.

    A model scores hundreds of points in the time of a few single ones, so this beats many gradient starts. A cheap run
    need not be placed to the last digit. The polish keeps within the ``2 x d`` corners of a ``box``.
    """
    with torch.no_grad():
        points = torch.cat([region.sample(_RANDOM_POINTS, generator), starts])
        points = torch.cat([points, neighbours(starts, _STEPS_PER_ROUND, _LARGEST_STEPS[0], region, generator)])
        scores = score(points)
        for largest_step in _LARGEST_STEPS:
            open_columns = scores[:, scores.isfinite().any(dim=0)] if scores.isfinite().any() else scores
            best_points = points[open_columns.topk(_BEST_POINTS_PER_LEVEL, dim=0).indices.flatten()]
            nearby = neighbours(best_points, _STEPS_PER_ROUND, largest_step, region, generator)
            points, scores = torch.cat([points, nearby]), torch.cat([scores, score(nearby)])
    point, column, value = _best(points, scores)
    if math.isfinite(value) and column == scores.shape[-1] - 1 and (free := region.continuous).any():

        def placed(coordinates: Tensor) -> Tensor:
            return region.confined(point.masked_scatter(free, coordinates)[None])

        bounds = [(0, 1)] * int(free.sum()) if box is None else box.T[free].tolist()
        moved, polished = _polish(lambda own: score(placed(own))[0, column], point[free], value, bounds)
        if polished > value:
            return placed(moved)[0], column, polished
    return point, column, value


@torch.no_grad()
def roughly_best(score: Score, region: Region, starts: Tensor, generator: torch.Generator) -> tuple[Tensor, int, float]:
    """The best of ``starts``, and of some neighbours of each level's best point: for a costly, smooth score."""
    scores = score(starts)
    nearby = neighbours(starts[scores.argmax(dim=0)], _ROUGH_STEPS, _LARGEST_STEPS[1], region, generator, 0.25)
    return _best(torch.cat([starts, nearby]), torch.cat([scores, score(nearby)]))


def neighbours(
    centres: Tensor, count: int, largest_step: float, region: Region, generator: torch.Generator, least: float = 0.01
) -> Tensor:
    """At distances from ``largest_step`` down to ``least`` times that."""
    points = centres[torch.arange(count) % len(centres)]
    lengths = largest_step * least ** torch.rand(count, 1, generator=generator, dtype=points.dtype)
    return region.moved(points, lengths * torch.randn(points.shape, generator=generator, dtype=points.dtype), generator)


def _best(points: Tensor, scores: Tensor) -> tuple[Tensor, int, float]:
    row, column = divmod(int(scores.argmax()), scores.shape[-1])
    return points[row], column, float(scores[row, column])


def _polish(score: Callable[[Tensor], Tensor], start: Tensor, start_value: float, bounds: list) -> tuple[Tensor, float]:
    visited = [(start, start_value)]

    def loss_and_gradient(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(coordinates, requires_grad=True)
        with torch.enable_grad():
            value = score(point)
            (gradient,) = torch.autograd.grad(value, point)
        if not (value.isfinite() and gradient.isfinite().all()):
            return 1 - start_value, np.zeros_like(coordinates)  # Worse than the start, so the search backs off.
        visited.append((point.detach(), value.item()))
        return -value.item(), -gradient.numpy()

    options = {"maxfun": max(_POLISH_EVALUATIONS, 2 * len(start)), "maxls": 6, "ftol": 1e-4}
    minimize(loss_and_gradient, start.numpy(), jac=True, bounds=bounds, options=options)
    return max(visited, key=lambda visit: visit[1])
