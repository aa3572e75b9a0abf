"""Search spaces: how a study's inputs are named, checked, scaled and searched."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from gpytorch_ar1.data.names import numbered
from gpytorch_ar1.errors import listed
from gpytorch_ar1.optimization.maximizer import Score, best_by_sampling, best_row, distance_to_nearest, roughly_best
from gpytorch_ar1.optimization.problems.parameters import Categorical, Float, Integer, Parameter
from gpytorch_ar1.optimization.values import as_plain, finite_tensor, read_table

Allowed = Callable[[Any], Any]
# A space of no more members than this is searched in full.
_MOST_MEMBERS_LISTED = 2048
_MOST_DESIGN_POINTS_TRIED = 2**16
_MOST_INPUTS_SHOWN = 8


class SearchSpace(ABC):
    """A search space. *x* holds the numbers of all its parameters; a *point*, the coordinates of those that vary.

    Args:
        parameters: By name, in the order of *x*.
        is_named: Whether the user chose those names.
        allowed: Says whether what the simulator would get may be run.
        given: The user's bounds or candidates, whose kind of array *x* comes in.

    Attributes:
        width: The number of inputs.
        dimension: How many of them vary.
        categorical: The columns of a point that are categories.
        resolution: Two points no further apart than this are the same run.
    """

    resolution = 0.0

    def __init__(
        self, parameters: dict[str, Parameter], is_named: bool, allowed: Allowed | None = None, given: Any = None
    ) -> None:
        if not (allowed is None or callable(allowed)):
            raise ValueError(f"allowed is {allowed!r}. Pass a function of the inputs that returns True or False.")
        self.parameters, self.is_named, self._allowed = parameters, is_named, allowed
        self._varying = {column: kind for column, kind in enumerate(parameters.values()) if kind.count > 1}
        self.width, self.dimension = len(parameters), len(self._varying)
        self.categorical = [at for at, kind in enumerate(self._varying.values()) if isinstance(kind, Categorical)]
        if self.dimension == 0:
            raise ValueError("The search space is a single point. Let at least one input vary.")
        self._tensor_options: dict[str, Any] | None = None
        if isinstance(given, Tensor):
            dtype = given.dtype if given.is_floating_point() else torch.float64
            self._tensor_options = {"dtype": dtype, "device": given.device}

    def to_points(self, x: Tensor) -> Tensor:
        return torch.stack([kind.to_coordinates(x[..., column]) for column, kind in self._varying.items()], dim=-1)

    def as_array(self, x: Sequence[float]) -> Tensor | np.ndarray:
        """A new copy of ``x``, in the kind of array that the space was given in."""
        return np.array(x) if self._tensor_options is None else torch.tensor(x, **self._tensor_options)

    def as_params(self, x: Sequence[float]) -> dict[str, Any]:
        return {name: kind.value_of(number) for (name, kind), number in zip(self.parameters.items(), x, strict=True)}

    def as_argument(self, x: Sequence[float]) -> Any:
        """What the simulator gets."""
        return self.as_params(x) if self.is_named else self.as_array(x)

    @property
    def is_restricted(self) -> bool:
        """Whether ``allowed`` was given."""
        return self._allowed is not None

    def allows(self, x: Sequence[float]) -> bool:
        if self._allowed is None:
            return True
        verdict = self._allowed(self.as_argument(x))
        if (answer := as_plain(verdict)) not in (True, False, [True], [False]):
            raise ValueError(f"allowed returned {verdict!r}. Let it return True or False.")
        return answer in (True, [True])

    def are_allowed(self, points: Tensor) -> Tensor:
        return torch.tensor([self.allows(x) for x in self.to_x(points).tolist()], dtype=torch.bool)

    def allowed_among(self, points: Tensor) -> Tensor:
        return points[self.are_allowed(points)] if self.is_restricted else points

    def is_new(self, points: Tensor, tried: Tensor) -> Tensor:
        """Which of ``points`` repeat none of ``tried``."""
        return distance_to_nearest(points, tried) > self.resolution

    def read(self, inputs: Any) -> list[Tensor | None]:
        """The *x* of each run that a user passed, by name wherever both sides have names. An empty row gives None."""
        frame, names = read_table(inputs), list(self.parameters)
        if frame is None or not (self.is_named or frame.has(names)):
            if self.categorical:
                raise ValueError(f"Pass the inputs by name, as a dict or a frame with {names}.")
            return (
                []
                if isinstance(inputs, list | tuple) and not inputs
                else list(torch.atleast_2d(finite_tensor(inputs, "x")))
            )
        if missing := [name for name in names if not frame.has([name])]:
            raise ValueError(f"The inputs lack {listed(missing)}. {frame.advice_on_absent(missing[0])}")
        takes_blanks = all(isinstance(kind, Categorical) and None in kind.choices for kind in self.parameters.values())
        is_filled = frame.filled_rows() | takes_blanks
        frame = frame.select(names).rows(is_filled)
        columns = [
            frame.values(place) if isinstance(kind, Categorical) else frame.columns([place]).numbers()[:, 0].tolist()
            for place, kind in enumerate(self.parameters.values())
        ]
        rows = zip(*columns, strict=True)
        return [self._from_values(next(rows)) if filled else None for filled in is_filled]

    def locate(self, x: Tensor) -> tuple[Tensor, int | None]:
        """The member of the space that ``x`` is, up to rounding, and its row number if it has one."""
        if x.shape != (self.width,):
            raise ValueError(f"x has shape {tuple(x.shape)}, but the study has {self.width} inputs. Pass one of each.")
        return self._locate(x)

    def description(self) -> dict[str, Any]:
        """What a journal stores to recognise the space."""
        described = [{"name": name} | kind.description() for name, kind in self.parameters.items()]
        return {"parameters": described} if self.is_named else {}

    @abstractmethod
    def summary(self) -> str:
        """The space as it was read, in a few words."""

    @abstractmethod
    def to_x(self, points: Tensor) -> Tensor:
        """``n x d``, the inputs of ``n`` points."""

    @abstractmethod
    def design(self, size: int, seed: int) -> Tensor:
        """About ``size`` allowed points or more, in an order whose every start is spread over the space."""

    @abstractmethod
    def maximize(
        self, score: Score, starts: Tensor, generator: torch.Generator, is_rough: bool = False
    ) -> tuple[Tensor, int, float]:
        """The allowed point and the column of the highest ``score``, and that score.

        It searches near ``starts`` too, and a rough search of a large space looks only there.
        """

    @abstractmethod
    def _locate(self, x: Tensor) -> tuple[Tensor, int | None]: ...

    def _from_values(self, values: Sequence[Any]) -> Tensor:
        numbers = [
            kind.number_of(value, name) for (name, kind), value in zip(self.parameters.items(), values, strict=True)
        ]
        return torch.tensor(numbers, dtype=torch.float64, device="cpu")


class Ranges(SearchSpace):
    """Every allowed combination of the parameters' values.

    Attributes:
        continuous: Which columns of a point take any value in [0, 1].
    """

    resolution = 1e-4

    def __init__(
        self, parameters: dict[str, Parameter], is_named: bool, allowed: Allowed | None, given: Any = None
    ) -> None:
        super().__init__(parameters, is_named, allowed, given)
        self.continuous = torch.tensor([math.isinf(kind.count) for kind in self._varying.values()], device="cpu")
        self._members = self._list_members()
        # By seed: how much of its sequence has been tried, and the allowed points in that.
        self._sequences: dict[int, tuple[int, Tensor]] = {}
        if allowed is not None and len(self.design(1, seed=0)) == 0:
            raise ValueError(
                f"allowed refused every point that was tried in {self.summary()}, so the feasible set is empty or "
                "tiny. Check its sense, or narrow the ranges to where it holds."
            )

    @classmethod
    def of_parameters(cls, parameters: Any, allowed: Allowed | None) -> Self:
        if not isinstance(parameters, Mapping):
            raise ValueError(f"parameters is {parameters!r}. Pass a dict such as {{'width': Float(0, 1)}}.")
        for name, kind in parameters.items():
            if not isinstance(name, str) or not isinstance(kind, Parameter):
                raise ValueError(f"parameters has {name!r}: {kind!r}. Map names to Float, Integer or Categorical.")
        return cls(dict(parameters), True, allowed)

    @classmethod
    def of_bounds(cls, bounds: Any, allowed: Allowed | None) -> Self:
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
        return cls(dict(zip(numbered("x", len(floats)), floats, strict=True)), False, allowed, bounds)

    def description(self) -> dict[str, Any]:
        kinds = [kind.description() for kind in self.parameters.values()]
        return super().description() or {"bounds": [[kind[end] for kind in kinds] for end in ("low", "high")]}

    def summary(self) -> str:
        ranges = [f"{name} in {kind.summary()}" for name, kind in self.parameters.items()]
        hidden = len(ranges) - _MOST_INPUTS_SHOWN
        return ", ".join(ranges[:_MOST_INPUTS_SHOWN]) + (f" and {hidden} more" if hidden > 0 else "")

    def to_x(self, points: Tensor) -> Tensor:
        coordinates = points.new_zeros(len(points), self.width)
        coordinates[:, list(self._varying)] = points
        kinds = self.parameters.values()
        x = torch.stack([kind.to_numbers(column) for kind, column in zip(kinds, coordinates.T, strict=True)], dim=-1)
        # Record the numbers that the simulator will get.
        return x if self._tensor_options is None else x.to(self._tensor_options["dtype"]).double()

    def design(self, size: int, seed: int) -> Tensor:
        tried, points = self._sequences.get(seed, (0, torch.empty(0, self.dimension, dtype=torch.float64)))
        while len(points) < size and tried < (_MOST_DESIGN_POINTS_TRIED if self._members is None else size):
            engine = SobolEngine(self.dimension, scramble=True, seed=seed)
            uniform = engine.draw(max(2 * tried, size), dtype=torch.float64)[tried:]
            tried, points = tried + len(uniform), torch.cat([points, self.allowed_among(self._spread(uniform))])
        self._sequences[seed] = tried, points
        return points[:size] if self._members is None else torch.cat([points[:size], self._members])

    def maximize(
        self, score: Score, starts: Tensor, generator: torch.Generator, is_rough: bool = False
    ) -> tuple[Tensor, int, float]:
        if self._members is not None:
            return best_row(score, self._members)

        def score_if_allowed(points: Tensor) -> Tensor:
            return score(points).masked_fill(~self.are_allowed(points.detach())[:, None], -math.inf)

        if is_rough:
            return roughly_best(score_if_allowed, self, starts, generator)
        if not self.is_restricted:
            return best_by_sampling(score, self, starts, generator)
        # Random points may all miss a small allowed region, which the designs have found.
        known = torch.cat([points[:64] for _, points in self._sequences.values()])
        return best_by_sampling(score_if_allowed, self, torch.cat([starts, known]), generator)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Random points, allowed or not."""
        return self._spread(torch.rand(count, self.dimension, generator=generator, dtype=torch.float64))

    def moved(self, points: Tensor, steps: Tensor, generator: torch.Generator) -> Tensor:
        """The members nearest to ``points + steps``. Now and then a category is drawn anew, or an integer moves by 1.

        Clamping lets them reach faces and corners.
        """
        result = (points + steps).clamp(0, 1)
        if self.continuous.all():
            return result
        jumps = torch.rand(points.shape, generator=generator) < 0.5 / (1 + (~self.continuous).sum())
        drawn = self.sample(len(points), generator)
        for at, kind in enumerate(self._varying.values()):
            if isinstance(kind, Categorical):
                result[:, at] = drawn[:, at].where(jumps[:, at], points[:, at])
            elif isinstance(kind, Integer):
                numbers = kind.to_numbers(result[:, at]) + jumps[:, at] * steps[:, at].sign()
                result[:, at] = kind.to_coordinates(numbers.clamp(kind.low, kind.high))
        return result

    def _locate(self, x: Tensor) -> tuple[Tensor, None]:
        pairs = zip(self.parameters.values(), x.tolist(), strict=True)
        return self._from_values(
            [kind.value_of(at) if isinstance(kind, Categorical) else at for kind, at in pairs]
        ), None

    def _spread(self, uniform: Tensor) -> Tensor:
        return torch.stack([kind.spread(uniform[:, at]) for at, kind in enumerate(self._varying.values())], dim=-1)

    def _list_members(self) -> Tensor | None:
        kinds = self._varying.values()
        if math.prod(kind.count for kind in kinds) > _MOST_MEMBERS_LISTED:
            return None
        axes = [
            kind.to_coordinates(torch.arange(kind.count, dtype=torch.float64) + getattr(kind, "low", 0))
            for kind in kinds
        ]
        return self.allowed_among(torch.cartesian_prod(*axes).reshape(-1, self.dimension))
