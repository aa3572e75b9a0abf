"""A search space that is the rows of a table."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any, NoReturn

import narwhals as nw
import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.data.frames import Frame
from gpytorch_ar1.data.names import numbered
from gpytorch_ar1.errors import name_rows, warn
from gpytorch_ar1.optimization.maximizer import Score, best_row, distance_to_nearest
from gpytorch_ar1.optimization.problems.parameters import ROUNDING, Categorical, Float, Integer, Numerals, Parameter
from gpytorch_ar1.optimization.problems.spaces import Allowed, SearchSpace
from gpytorch_ar1.optimization.values import finite_tensor, is_number, read_table


class Candidates(SearchSpace):
    """A finite set of rows. Equal rows are one candidate, known by the first of them."""

    def __init__(self, candidates: Any, allowed: Allowed | None) -> None:
        frame = None if nw.dependencies.is_into_series(candidates) else read_table(candidates)
        if frame is not None and len(set(frame.names)) < len(frame.names):
            frame = None
        parameters, self._rows = _read_array(candidates) if frame is None else _read_frame(frame)
        super().__init__(parameters, frame is not None, allowed, candidates)
        self._is_numeric = not any(isinstance(kind, Categorical) for kind in parameters.values())
        lower, upper = self._rows.aminmax(dim=0)
        self._tolerance = ROUNDING * (upper - lower).maximum(lower.abs())
        self._points = self._members = self.to_points(self._rows)
        if allowed is not None:
            self._members = self._points[[self.allows(row) for row in self._rows.tolist()]]
        if len(self._members) == 0:
            raise ValueError("allowed refused every candidate, so the feasible set is empty. Check its sense.")

    def as_argument(self, x: Sequence[float]) -> Any:
        if self.is_named and self._is_numeric:
            return NamedRow.of(self.as_params(x))
        return super().as_argument(x)

    def description(self) -> dict[str, Any]:
        digest = hashlib.sha256(self._rows.numpy().astype("<f8").tobytes()).hexdigest()
        return {"candidates": {"shape": list(self._rows.shape), "sha256": digest}} | super().description()

    def summary(self) -> str:
        return f"{len(self._rows)} candidates"

    def to_x(self, points: Tensor) -> Tensor:
        return self._rows[[self._nearest(point) for point in points]]

    def design(self, size: int, seed: int) -> Tensor:
        return self._members[torch.randperm(len(self._members), generator=torch.Generator().manual_seed(seed))]

    def maximize(
        self, score: Score, starts: Tensor, generator: torch.Generator, is_rough: bool = False
    ) -> tuple[Tensor, int, float]:
        return best_row(score, self._members)

    def _locate(self, x: Tensor) -> tuple[Tensor, int]:
        index = self._nearest(self.to_points(x))
        if ((x - self._rows[index]).abs() > self._tolerance).any():
            shown = x.tolist() if self._is_numeric else self.as_params(x.tolist())
            raise ValueError(f"x = {shown} is not a row of candidates. Append it to them, or leave this run out.")
        return self._rows[index], index

    def _nearest(self, point: Tensor) -> int:
        return int(distance_to_nearest(self._points, point[None]).argmin())


class UnlistedCandidates(SearchSpace):
    """A table known only from a journal, which holds its size and not its rows. It cannot be searched."""

    def __init__(self, parameters: dict[str, Parameter], count: int, width: int) -> None:
        super().__init__(parameters or dict.fromkeys(numbered("x", width), Float(0, 1)), is_named=bool(parameters))
        self._count = count

    def summary(self) -> str:
        return f"{self._count} candidates"

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ValueError("A journal does not hold the candidates. Open it with Study(candidates=..., storage=...).")

    to_x = design = maximize = _refuse

    def _locate(self, x: Tensor) -> tuple[Tensor, None]:
        return x, None


class NamedRow(np.ndarray):
    """A row of a frame of numbers: an array, which also gives its entries by name as a dict does."""

    _params: dict[str, Any]

    @classmethod
    def of(cls, params: dict[str, Any]) -> "NamedRow":
        row = np.array(list(params.values()), dtype=np.float64).view(cls)
        row._params = params
        return row

    def keys(self) -> Any:
        return self._params.keys()

    def values(self) -> Any:
        return self._params.values()

    def items(self) -> Any:
        return self._params.items()

    def get(self, name: str, default: Any = None) -> Any:
        return self._params.get(name, default)

    def copy(self, order: Any = "C") -> "NamedRow":
        row = super().copy(order)
        vars(row).update(vars(self))
        return row

    def __contains__(self, entry: Any) -> bool:
        return entry in (self._params if isinstance(entry, str) else np.asarray(self))

    def __getitem__(self, key: Any) -> Any:
        return self._params[key] if isinstance(key, str) else np.asarray(self)[key]

    def __array_wrap__(self, array: np.ndarray, *context: Any) -> Any:  # type: ignore[override]
        """What is computed from a row is a plain array or number."""
        return np.asarray(array)[()]

    def __reduce__(self) -> Any:
        return (NamedRow.of, (self._params,)) if hasattr(self, "_params") else np.asarray(self).__reduce__()


def _read_array(candidates: Any) -> tuple[dict[str, Parameter], Tensor]:
    rows = finite_tensor(candidates, "candidates")
    if rows.ndim != 2 or len(rows) == 0:
        raise ValueError(f"candidates has shape {tuple(rows.shape)}. Pass n x d: a row per candidate.")
    floats = [Float(column.min(), column.max()) for column in rows.T]
    return dict(zip(numbered("x", len(floats)), floats, strict=True)), rows


def _read_frame(frame: Frame) -> tuple[dict[str, Parameter], Tensor]:
    """The parameter and the numbers of each column. Text is a category, unless the whole table reads as numbers."""
    if len(frame) == 0:
        raise ValueError("candidates has no rows. Pass a row per candidate.")
    columns = [frame.values(place) for place in range(len(frame.names))]
    is_numeric = all(_reads_as_number(cell) for cells in columns for cell in cells)
    parameters: dict[str, Parameter] = {}
    for place, (name, cells) in enumerate(zip(frame.names, columns, strict=True)):
        is_text = [isinstance(cell, str) for cell in cells]
        if is_numeric and any(is_text):
            columns[place] = numbers = [float(cell) for cell in cells]
            parameters[name] = Numerals(min(numbers), max(numbers), cells=list(dict.fromkeys(cells)))
        elif not any(is_text) or any(map(is_number, cells)):
            columns[place] = numbers = frame.columns([place]).numbers()[:, 0].tolist()
            kind = Integer if all(isinstance(cell, int) for cell in cells) else Float
            parameters[name] = kind(min(numbers), max(numbers))
        else:
            if not all(is_text):
                raise ValueError(
                    f"Column {name!r} of candidates has no text in {name_rows(frame.labels[~np.array(is_text)])}. "
                    "Fill in or drop those rows."
                )
            if doubt := frame.doubt_about_text(place):
                warn(f"Column {name!r} of candidates is read as categories, but {doubt}")
            positions = {choice: position for position, choice in enumerate(sorted(set(cells)))}
            parameters[name], columns[place] = Categorical(list(positions)), [positions[cell] for cell in cells]
    return parameters, finite_tensor(columns, "candidates").T.contiguous()


def _reads_as_number(cell: Any) -> bool:
    try:
        return (is_number(cell) or isinstance(cell, str)) and math.isfinite(float(cell))
    except ValueError:
        return False
