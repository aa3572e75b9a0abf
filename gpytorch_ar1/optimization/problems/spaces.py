"""Search spaces: how a study's inputs are named, checked, scaled and searched."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from gpytorch_ar1.data.frames import Frame
from gpytorch_ar1.errors import listed
from gpytorch_ar1.optimization.maximizer import Score
from gpytorch_ar1.optimization.problems.linear import LinearConstraints
from gpytorch_ar1.optimization.problems.parameters import Categorical, Parameter
from gpytorch_ar1.optimization.trial import Trial
from gpytorch_ar1.optimization.values import as_plain, finite_tensor, named_entries, read_table

Allowed = Callable[[Any], Any]


class SearchSpace(ABC):
    """A search space. *x* holds the numbers of all its parameters; a *point*, the coordinates of those that vary.

    Args:
        parameters: By name, in the order of *x*.
        is_named: Whether the user chose those names.
        allowed: Says whether what the simulator would get may be run.
        given: The user's bounds or candidates, whose kind of array *x* comes in.
        linear_constraints: As a study takes them.

    Attributes:
        width: The number of inputs.
        dimension: How many of them vary.
        varying: Those parameters, by their column of *x*.
        fixed: The numbers at which `restricted` holds some inputs, by their column of *x*.
        categorical: The columns of a point that are categories.
        resolution: Two points no further apart than this are the same run.
    """

    resolution = 0.0

    def __init__(
        self,
        parameters: dict[str, Parameter],
        is_named: bool,
        allowed: Allowed | None = None,
        given: Any = None,
        linear_constraints: Any = None,
    ) -> None:
        if not (allowed is None or callable(allowed)):
            raise ValueError(f"allowed is {allowed!r}. Pass a function of the inputs that returns True or False.")
        self.parameters, self.is_named, self._allowed = parameters, is_named, allowed
        self.varying = {column: kind for column, kind in enumerate(parameters.values()) if kind.count > 1}
        self.width, self.dimension = len(parameters), len(self.varying)
        self.categorical = [at for at, kind in enumerate(self.varying.values()) if isinstance(kind, Categorical)]
        if self.dimension == 0:
            raise ValueError("The search space is a single point. Let at least one input vary.")
        self.linear = LinearConstraints(linear_constraints, parameters, is_named)
        self.fixed: dict[int, float] = {}
        self._tensor_options: dict[str, Any] | None = None
        if isinstance(given, Tensor):
            dtype = given.dtype if given.is_floating_point() else torch.float64
            self._tensor_options = {"dtype": dtype, "device": given.device}

    @property
    def device(self) -> torch.device:
        """Where a trial's *x* lies."""
        return torch.device("cpu") if self._tensor_options is None else self._tensor_options["device"]

    def restricted(self, fixed: Any, known: Tensor) -> Self:
        """The space for one choice. It holds the ``fixed`` inputs, and asks ``allowed`` afresh.

        Args:
            fixed: Values by name, or None.
            known: Points that were run, from which to search a region that random points miss.
        """
        space = copy.copy(self)
        space.fixed = {} if fixed is None else self.read_some(fixed, "fixed")
        for column, (name, kind) in enumerate(self.parameters.items()):
            if column in space.fixed and not kind.contains(space.fixed[column]):
                raise ValueError(
                    f"fixed has {name} = {space.fixed[column]}, outside {kind.summary()}. Widen the bounds."
                )
        space._prepare(known)
        return space

    def to_points(self, x: Tensor) -> Tensor:
        return torch.stack([kind.to_coordinates(x[..., column]) for column, kind in self.varying.items()], dim=-1)

    def points_of(self, trials: list[Trial]) -> Tensor:
        x = torch.tensor([trial._coordinates for trial in trials], dtype=torch.float64)
        return self.to_points(x.reshape(-1, self.width))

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

    def contains(self, x: Sequence[float]) -> bool:
        """Whether a run lies within the bounds and keeps the linear constraints."""
        kinds = self.parameters.values()
        return all(kind.contains(at) for kind, at in zip(kinds, x, strict=True)) and self.linear.hold_for_run(x)

    def has_fixed_inputs(self, x: Sequence[float]) -> bool:
        kinds = list(self.parameters.values())
        return all(kinds[column].is_same(x[column], number) for column, number in self.fixed.items())

    def allows(self, x: Sequence[float]) -> bool:
        """The answer of ``allowed``."""
        if self._allowed is None:
            return True
        verdict = self._allowed(self.as_argument(x))
        if (answer := as_plain(verdict)) not in (True, False, [True], [False]):
            raise ValueError(f"allowed returned {verdict!r}. Let it return True or False.")
        return answer in (True, [True])

    def are_allowed(self, points: Tensor) -> Tensor:
        """Which of the space's own points keep the linear constraints and pass ``allowed``."""
        verdicts = np.ones(len(points), dtype=bool)
        if self.is_restricted or len(self.linear):
            x = self.to_x(points.detach()).numpy()
            precision = torch.finfo((self._tensor_options or {}).get("dtype", torch.float64)).eps
            verdicts = self.linear.hold(x, max(2 * precision, 1e-10))
            if self.is_restricted:
                verdicts[verdicts] = [self.allows(row) for row in x[verdicts].tolist()]
        return torch.from_numpy(verdicts)

    def allowed_among(self, points: Tensor) -> Tensor:
        return points[self.are_allowed(points)]

    def is_new(self, points: Tensor, tried: Tensor) -> Tensor:
        """Which of ``points`` repeat none of ``tried``."""
        tree = KDTree(tried.numpy(), balanced_tree=False)
        distances = tree.query(points.detach().numpy(), distance_upper_bound=2 * self.resolution + 1e-100)[0]
        return torch.from_numpy(distances > self.resolution)

    def read(self, inputs: Any) -> list[Tensor | None]:
        """The *x* of each run that a user passed, by name wherever both sides have names. An empty row gives None."""
        frame, names = read_table(inputs), list(self.parameters)
        if frame is not None:  # A study's own table has a prefix on the names that it uses itself.
            frame = frame.preferring("params_", names)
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
        rows = zip(*(self.read_column(frame, name) for name in names), strict=True)
        return [self._from_values(next(rows)) if filled else None for filled in is_filled]

    def read_column(self, frame: Frame, name: str, may_be_blank: bool = False) -> list[Any]:
        """A parameter's values in a table, with None for a blank."""
        column = frame.select([name])
        return column.values(0) if isinstance(self.parameters[name], Categorical) else column.floats(may_be_blank)

    def read_some(self, params: Any, argument: str) -> dict[int, float]:
        """The numbers of some inputs by their column of *x*, from their values by name, or by index if unnamed."""
        names, numbers = list(self.parameters), {}
        if (entries := named_entries(params)) is None:
            raise ValueError(f"{argument} is {params!r}. Pass a dict with some of {names}.")
        for key, value in entries.items():
            name = names[key] if not self.is_named and key in range(len(names)) else key
            if name not in names:
                raise ValueError(f"{argument} has {key!r}, which is not among the parameters {names}. Use those names.")
            numbers[names.index(name)] = self.parameters[name].number_of(as_plain(value), name)
        return numbers

    def changed(self, x: Sequence[float], params: Any) -> Tensor:
        """``x`` with some inputs replaced by name, or all of them by an array."""
        if not self.is_named and not isinstance(params, Mapping) and named_entries(params) is None:
            return finite_tensor(params, "params")
        numbers = dict(enumerate(x)) | self.read_some(params, "params")
        return torch.tensor(list(numbers.values()), dtype=torch.float64, device="cpu")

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
    def nearest_allowed(self, points: Tensor) -> Tensor:
        """Points that may be run in the place of those of earlier runs. A point that has none is left out."""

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

    def _prepare(self, known: Tensor) -> None:  # noqa: B027
        """Work out anew what depends on `fixed` and on ``allowed``."""

    @abstractmethod
    def _locate(self, x: Tensor) -> tuple[Tensor, int | None]: ...

    def _from_values(self, values: Sequence[Any]) -> Tensor:
        numbers = [
            kind.number_of(value, name) for (name, kind), value in zip(self.parameters.items(), values, strict=True)
        ]
        return torch.tensor(numbers, dtype=torch.float64, device="cpu")
