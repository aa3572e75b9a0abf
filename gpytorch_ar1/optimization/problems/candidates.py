"""A search space that is the rows of a table."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

import narwhals as nw
import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.data.frames import Frame, as_native
from gpytorch_ar1.data.names import is_placeholder, numbered
from gpytorch_ar1.errors import name_rows, warn
from gpytorch_ar1.optimization.maximizer import Score, best_row
from gpytorch_ar1.optimization.problems.parameters import (
    ROUNDING,
    VISIBLE_SHARE,
    Categorical,
    Float,
    Integer,
    Numerals,
    Parameter,
)
from gpytorch_ar1.optimization.problems.spaces import Allowed, SearchSpace
from gpytorch_ar1.optimization.values import finite_tensor, is_number, read_table


class Candidates(SearchSpace):
    """A finite set of rows. Equal rows are one candidate, known by the first of them."""

    def __init__(self, candidates: Any, allowed: Allowed | None, linear_constraints: Any) -> None:
        frame = None if nw.dependencies.is_into_series(as_native(candidates)) else read_table(candidates)
        if frame is not None and len(set(frame.names)) < len(frame.names):
            frame = None
        self._had_padding = frame is not None and any(name != name.strip() for name in frame.names)
        if frame is None:
            parameters, self._rows = _read_array(candidates)
            self._places = np.arange(len(self._rows))
        else:  # Empty rows are skipped, and a trial's index still counts them.
            self._places = frame.filled_rows().nonzero()[0]
            parameters, self._rows = _read_frame(_without_debris(frame.rows(self._places)))
        super().__init__(parameters, frame is not None, allowed, candidates, linear_constraints)
        self._is_numeric = not any(isinstance(kind, Categorical) for kind in parameters.values())
        self._points = self.to_points(self._rows)
        self._row_of = {tuple(point): row for row, point in reversed(list(enumerate(self._points.tolist())))}
        self._prepare(self._points[:0])
        if len(self._members) == 0:
            raise ValueError(
                "allowed or linear_constraints refused every candidate, so the feasible set is empty. Check them."
            )

    def as_params(self, x: Sequence[float]) -> dict[str, Any]:
        params = super().as_params(x)
        return _PaddedParams(params) if self._had_padding else params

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
        return self._rows[[self._row_of[tuple(point)] for point in points.tolist()]]

    def nearest_allowed(self, points: Tensor) -> Tensor:
        return points[~self.is_new(points, self._members)]

    def design(self, size: int, seed: int) -> Tensor:
        return self._members[torch.randperm(len(self._members), generator=torch.Generator().manual_seed(seed))]

    def maximize(
        self, score: Score, starts: Tensor, generator: torch.Generator, is_rough: bool = False
    ) -> tuple[Tensor, int, float]:
        return best_row(score, self._members)

    def _prepare(self, known: Tensor) -> None:
        points = self._points
        if self.fixed:
            points = points[torch.tensor([self.has_fixed_inputs(row) for row in self._rows.tolist()])]
        self._members = self.allowed_among(points)

    def _locate(self, x: Tensor) -> tuple[Tensor, int]:
        index = self._row_of.get(tuple(self.to_points(x).tolist()))
        if index is None or not torch.equal(x, self._rows[index]):
            errors = ((x - self._rows).abs() / self._tolerances()).amax(dim=-1)
            if errors[index := int(errors.argmin())] > 1:
                shown = x.tolist() if self._is_numeric else self.as_params(x.tolist())
                raise ValueError(f"x = {shown} is not a row of candidates. Append it to them, or leave this run out.")
        return self._rows[index], int(self._places[index])

    def _tolerances(self) -> Tensor:
        """The rounding that each cell may have had, on its own scale. A 0 takes its column's least."""
        sizes, widths = self._rows.abs(), self._rows.amax(dim=0) - self._rows.amin(dim=0)
        least = sizes.masked_fill(sizes == 0, math.inf).amin(dim=0).nan_to_num(posinf=1e-6)
        return (ROUNDING * sizes.maximum(least)).minimum(VISIBLE_SHARE * widths.where(widths > 0, math.inf))


class UnlistedCandidates(SearchSpace):
    """A table known only from a journal, which holds its size and not its rows. It cannot be searched."""

    def __init__(self, parameters: dict[str, Parameter], count: int, width: int, linear_constraints: Any) -> None:
        kinds = parameters or dict.fromkeys(numbered("x", width), Float(0, 1))
        super().__init__(kinds, bool(parameters), linear_constraints=linear_constraints)
        self._count = count

    def summary(self) -> str:
        return f"{self._count} candidates"

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ValueError("A journal does not hold the candidates. Open it with Study(candidates=..., storage=...).")

    to_x = nearest_allowed = design = maximize = _refuse

    def contains(self, x: Sequence[float]) -> bool:
        return self.linear.hold_for_run(x)

    def _locate(self, x: Tensor) -> tuple[Tensor, None]:
        return x, None


class _PaddedParams(dict[str, Any]):
    """Also answers to a name with the spaces that it had in its table."""

    def __missing__(self, name: Any) -> Any:
        if not isinstance(name, str) or name == name.strip():
            raise KeyError(name)
        return self[name.strip()]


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


def _without_debris(frame: Frame) -> Frame:
    """Without the empty columns and the spaces around names that a file leaves. A doubtful header gets a warning."""
    is_empty = frame.blanks().all(axis=0) & np.array([is_placeholder(name) for name in frame.names])
    frame = frame.columns(np.flatnonzero(~is_empty).tolist())
    if doubt := frame.doubt_about_header():
        warn(f"candidates may have been misread: {doubt}")
    names = tuple(name.strip() for name in frame.names)
    return replace(frame, names=names) if len(set(names)) == len(names) else frame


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
                    "Fill in or drop those rows. If they mean 'none', write a word that the reader keeps as text."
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
