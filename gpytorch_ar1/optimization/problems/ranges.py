"""A search space that is a range of values for each input."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from gpytorch_ar1.data.names import numbered
from gpytorch_ar1.optimization.maximizer import Score, best_by_sampling, best_row, neighbours, roughly_best
from gpytorch_ar1.optimization.problems.distributions import Distribution
from gpytorch_ar1.optimization.problems.linear import Polytope
from gpytorch_ar1.optimization.problems.parameters import Categorical, Float, Parameter
from gpytorch_ar1.optimization.problems.spaces import Allowed, SearchSpace
from gpytorch_ar1.optimization.values import finite_tensor
from gpytorch_ar1.uncertainty.distributions import is_distribution

# A space of no more members than this is searched in full.
_MOST_MEMBERS_LISTED = 2048
_MOST_INPUTS_SHOWN = 8
# A design is drawn in blocks. After some, it walks on from the allowed points that it has, if these are rare. Without
# any, it gives up after the last.
_BLOCK, _BLOCKS_BEFORE_WALKING, _MOST_BLOCKS = 128, 16, 512
_WALK_STEPS = 32


class Ranges(SearchSpace):
    """Every allowed combination of the parameters' values.

    Attributes:
        continuous: Which columns of a point take any value in [0, 1].
    """

    resolution = 1e-4

    def __init__(
        self,
        parameters: dict[str, Parameter],
        is_named: bool,
        allowed: Allowed | None,
        given: Any,
        linear_constraints: Any,
    ) -> None:
        super().__init__(parameters, is_named, allowed, given, linear_constraints)
        self._polytope = self._polytope_of_fixed()
        self._prepare(torch.empty(0, self.dimension, dtype=torch.float64))
        self.are_allowed(self.sample(1, torch.Generator()))  # A faulty `allowed` shows at once.

    @classmethod
    def of_parameters(cls, parameters: Any, allowed: Allowed | None, linear_constraints: Any) -> Self:
        if not isinstance(parameters, Mapping):
            raise ValueError(f"parameters is {parameters!r}. Pass a dict such as {{'width': Float(0, 1)}}.")
        for name, kind in parameters.items():
            if not isinstance(name, str) or not (isinstance(kind, Parameter) or is_distribution(kind)):
                raise ValueError(
                    f"parameters has {name!r}: {kind!r}. Map names to Float, Integer or Categorical, or to a SciPy "
                    "distribution of one variable."
                )
        kinds = {name: Distribution.of(own, name) if is_distribution(own) else own for name, own in parameters.items()}
        return cls(kinds, True, allowed, None, linear_constraints)

    @classmethod
    def of_bounds(cls, bounds: Any, allowed: Allowed | None, linear_constraints: Any) -> Self:
        if isinstance(bounds, Mapping):
            raise ValueError("bounds is a dict. Pass named inputs as parameters={'width': Float(0, 1)}.")
        corners = finite_tensor(bounds, "bounds")
        if corners.ndim != 2 or len(corners) != 2:
            raise ValueError(
                f"bounds has shape {tuple(corners.shape)}. Pass 2 x d: the lower bounds, then the upper ones, "
                "such as [[0, 0, 0], [1, 1, 1]]."
            )
        if reversed_inputs := (corners[0] > corners[1]).nonzero().flatten().tolist():
            raise ValueError(
                f"The lower bound exceeds the upper one for inputs {reversed_inputs}. "
                "Pass all lower bounds as the first row of bounds, and all upper ones as the second."
            )
        floats = [Float(*ends) for ends in corners.T.tolist()]
        return cls(
            dict(zip(numbered("x", len(floats)), floats, strict=True)), False, allowed, bounds, linear_constraints
        )

    def description(self) -> dict[str, Any]:
        kinds = [kind.description() for kind in self.parameters.values()]
        return super().description() or {"bounds": [[kind[end] for kind in kinds] for end in ("low", "high")]}

    def summary(self) -> str:
        ranges = [f"{name} in {kind.summary()}" for name, kind in self.parameters.items()]
        hidden = len(ranges) - _MOST_INPUTS_SHOWN
        return ", ".join(ranges[:_MOST_INPUTS_SHOWN]) + (f" and {hidden} more" if hidden > 0 else "")

    def to_x(self, points: Tensor) -> Tensor:
        coordinates = points.new_zeros(len(points), self.width)
        coordinates[:, list(self.varying)] = points
        kinds = self.parameters.values()
        x = torch.stack([kind.to_numbers(column) for kind, column in zip(kinds, coordinates.T, strict=True)], dim=-1)
        for column, number in self.fixed.items():
            x[:, column] = number
        # Record the numbers that the simulator will get.
        return x if self._tensor_options is None else x.to(self._tensor_options["dtype"]).double()

    def nearest_allowed(self, points: Tensor) -> Tensor:
        return self.allowed_among(self.confined(points)) if len(points) else points

    def design(self, size: int, seed: int) -> Tensor:
        if len(self._designs.get(seed, ())) < size:
            points = self._known[:0]
            for block in self._design_blocks(seed):
                if len(points := torch.cat([points, block])) >= size:
                    break
            self._designs[seed] = points
        points = self._designs[seed][:size]
        return points if self._members is None else torch.cat([points, self._members])

    def maximize(
        self, score: Score, starts: Tensor, generator: torch.Generator, is_rough: bool = False
    ) -> tuple[Tensor, int, float]:
        if self._members is not None:
            return best_row(score, self._members)

        def score_if_allowed(points: Tensor) -> Tensor:
            return score(points).masked_fill(~self.are_allowed(points)[:, None], -math.inf)

        if is_rough:
            return roughly_best(score_if_allowed, self, self.confined(starts), generator)
        if self.is_restricted:  # Random points may all miss a small allowed region, which a design finds.
            starts = torch.cat([starts, self.design(_BLOCK // 2, next(iter(self._designs), 0))])
        return best_by_sampling(score_if_allowed, self, self.confined(starts), generator)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Random points, which ``allowed`` has not seen."""
        points = self._spread(torch.rand(count, self.dimension, generator=generator, dtype=torch.float64))
        if self._polytope is not None:
            drawn = self.to_points(self._polytope.sample(count, generator))
            points = drawn.where(torch.from_numpy(self.linear.weights.any(axis=0))[list(self.varying)], points)
        return self.confined(points)

    def moved(self, points: Tensor, steps: Tensor, generator: torch.Generator) -> Tensor:
        """The members nearest to ``points + steps``. Now and then a category is drawn anew, or a step is taken.

        Clamping lets them reach faces and corners.
        """
        result = (points + steps).clamp(0, 1)
        if not self.continuous.all():
            jumps = torch.rand(points.shape, generator=generator) < 0.5 / (1 + (~self.continuous).sum())
            drawn = self._spread(torch.rand(points.shape, generator=generator, dtype=torch.float64))
            for at, kind in enumerate(self.varying.values()):
                if isinstance(kind, Categorical):
                    result[:, at] = drawn[:, at].where(jumps[:, at], points[:, at])
                elif kind.spacing:
                    numbers = kind.to_numbers(result[:, at]) + kind.spacing * (jumps[:, at] * steps[:, at].sign())
                    result[:, at] = kind.to_coordinates(kind.nearest(numbers))
        return self.confined(result)

    def confined(self, points: Tensor) -> Tensor:
        """Nearby points within the bounds and the linear constraints, on the steps, and with the fixed inputs."""
        is_category = torch.tensor([at in self.categorical for at in range(self.dimension)])
        points = points.where(is_category, points.clamp(0, 1))
        if self._polytope is not None:
            x = self._polytope.rounded(self._polytope.project(self.to_x(points)), self._stepped)
            inside = self.to_points(x.clamp(*map(torch.from_numpy, self._bounds())))
            points = points.where(is_category, inside)
        return self.to_points(self.to_x(points)) if self.fixed or self._stepped else points

    def _prepare(self, known: Tensor) -> None:
        free = {column: kind for column, kind in self.varying.items() if column not in self.fixed}
        self.continuous = torch.tensor(
            [column in free and math.isinf(kind.count) for column, kind in self.varying.items()]
        )
        self._stepped = {column: kind for column, kind in free.items() if isinstance(kind, Float) and kind.spacing}
        self._known = known
        self._members: Tensor | None = None
        self._designs: dict[int, Tensor] = {}
        if self.fixed:
            self._polytope = self._polytope_of_fixed()
        if math.prod(kind.count for kind in free.values()) <= _MOST_MEMBERS_LISTED:
            axes = [kind.all_coordinates() if at in free else known.new_zeros(1) for at, kind in self.varying.items()]
            grid = torch.cartesian_prod(*axes).reshape(-1, self.dimension)
            self._members = self.allowed_among(self.to_points(self.to_x(grid)))

    def _bounds(self) -> np.ndarray:
        """``2 x d``, the least and the greatest *x*."""
        ends = [(kind.low, kind.high) if isinstance(kind, Float) else (0, 0) for kind in self.parameters.values()]
        return np.array([(self.fixed[at],) * 2 if at in self.fixed else own for at, own in enumerate(ends)], float).T

    def _polytope_of_fixed(self) -> Polytope | None:
        return Polytope(self.linear, *self._bounds()) if len(self.linear) else None

    def _design_blocks(self, seed: int) -> Iterator[Tensor]:
        """Allowed points: those of a Sobol sequence or of the polytope, and then those of random walks."""
        engine, generator = SobolEngine(self.dimension, scramble=True, seed=seed), torch.Generator().manual_seed(seed)
        found = self._known[:0]
        for number in range(1, _MOST_BLOCKS + 1):
            if self._polytope is None:
                block = self.confined(self._spread(engine.draw(_BLOCK, dtype=torch.float64)))
            else:
                block = _farthest_first(self.sample(_BLOCK, generator))
            yield (allowed := self.allowed_among(block))
            found = torch.cat([found, allowed])
            if number == _BLOCKS_BEFORE_WALKING and self._members is not None:
                return
            if number == _BLOCKS_BEFORE_WALKING and not len(found):
                # A small region often lies in a corner, as shares with a limited sum do, or around the centre.
                shrunk = [anchor + (block - anchor) / 2**power for anchor in (0, 0.5, 1) for power in range(1, 7)]
                tried = torch.cat(shrunk)
                tried[:, self.categorical] = block[:, self.categorical].repeat(len(shrunk), 1)
                found = self.nearest_allowed(torch.cat([self._known, tried]))[: _BLOCK - 1]
            if number >= _BLOCKS_BEFORE_WALKING and 0 < len(found) < _BLOCK:
                break
        while len(found):
            yield (found := self._walked(found, generator))

    def _walked(self, starts: Tensor, generator: torch.Generator) -> Tensor:
        """The ends of random walks that take only allowed steps, of lengths from a third of the box to very short."""
        points = starts[torch.linspace(0, len(starts) - 1, _BLOCK).long()]
        for _ in range(_WALK_STEPS):
            proposed = neighbours(points, _BLOCK, 0.3, self, generator)
            points = proposed.where(self.are_allowed(proposed)[:, None], points)
        return _farthest_first(points)

    def _locate(self, x: Tensor) -> tuple[Tensor, None]:
        pairs = zip(self.parameters.values(), x.tolist(), strict=True)
        return self._from_values(
            [kind.value_of(at) if isinstance(kind, Categorical) else at for kind, at in pairs]
        ), None

    def _spread(self, uniform: Tensor) -> Tensor:
        return torch.stack([kind.spread(uniform[:, at]) for at, kind in enumerate(self.varying.values())], dim=-1)


def _farthest_first(points: Tensor) -> Tensor:
    """The points in an order in which each is the farthest from those before it."""
    distances = torch.cdist(points, points).numpy()
    order, nearest = [0], distances[0].copy()
    while len(order) < len(points):
        nearest[order[-1]] = -1
        order.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, distances[order[-1]])
    return points[order]
