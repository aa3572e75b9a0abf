"""The columns of ``X`` that say how accurate a run is: the level column, and any continuous fidelities."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.data.dials import Dial
from gpytorch_ar1.data.tensors import as_float_tensor
from gpytorch_ar1.errors import RowsError

# A value this close to a level, as a share of the gap between levels, is that level after rounding.
_ROUNDING = 5e-4
_MOST_UNDECLARED_LEVELS = 20


@dataclass(frozen=True)
class FidelityColumns:
    """Where they stand, and what their values mean.

    Attributes:
        index: That of the level column. None if there is none, and so one level.
        values: Those that name the levels, from the cheapest to the target.
        dials: The continuous fidelities, in the order of their columns.
    """

    index: int | None
    values: tuple[float, ...]
    dials: tuple[Dial, ...] = ()

    @classmethod
    def read(cls, X: Tensor, index: int | None, declared: Any) -> "FidelityColumns":
        """Check the ``fidelity_feature`` and ``fidelities`` arguments against the training inputs."""
        width = X.shape[-1]
        if index is None:
            if declared is not None and len(declared) > 1:
                raise ValueError(
                    "fidelities= lists levels, but no column holds them. Name that with fidelity_feature=."
                )
            return cls(None, (0.0,))
        if not isinstance(index, int | np.integer) or not -width <= index < width:
            raise ValueError(f"fidelity_feature={index!r} is not a column of X. Pass an index below {width}.")
        if declared is None:
            return cls(int(index) % width, _distinct_levels(X[..., index]))
        values = as_float_tensor(declared, "fidelities")
        if values.ndim != 1 or not len(values) or not values.isfinite().all() or len(values.unique()) < len(values):
            raise ValueError(f"fidelities={declared!r} is not valid. List each level's value once, cheapest first.")
        return cls(int(index) % width, tuple(values.tolist()))

    @property
    def places(self) -> list[int]:
        """The indices of all these columns, ascending."""
        return sorted([dial.index for dial in self.dials] + ([] if self.index is None else [self.index]))

    def input_places(self, width: int) -> list[int]:
        """The indices of the other columns, in a table of this width."""
        return sorted(set(range(width)).difference(self.places))

    def drop(self, X: Tensor) -> Tensor:
        """The inputs in ``X``."""
        places, width = self.places, X.shape[-1]
        if places[0] == width - len(places):
            return X[..., : places[0]]
        return X[..., self.input_places(width)]

    def insert(self, x: Tensor, level: int, settings: Mapping[int, Tensor] | None = None) -> Tensor:
        """All columns, for the inputs ``x`` at the level of this index. Dials default to their targets."""
        values: dict[int, Any] = {dial.index: dial.target for dial in self.dials} | dict(settings or {})
        if self.index is not None:
            values[self.index] = self.values[level]
        for place in sorted(values):
            column = torch.as_tensor(values[place], dtype=x.dtype, device=x.device).expand(x.shape[:-1])
            x = torch.cat([x[..., :place], column[..., None], x[..., place:]], -1)
        return x

    def finite(self, X: Tensor) -> Tensor:
        """``X`` with 1 in place of an infinite target, for code that has no use for the dials."""
        for dial in self.dials:
            if math.isinf(dial.target):
                is_own = torch.arange(X.shape[-1], device=X.device) == dial.index
                X = X.masked_fill(is_own & (dial.target == X), 1.0)
        return X

    def distances(self, X: Tensor) -> Tensor:
        """``… x n x k``: how far each dial is from its target."""
        return torch.stack([dial.distance(X[..., dial.index], f"in column {dial.index}") for dial in self.dials], -1)

    def levels(self, X: Tensor) -> Tensor:
        """The level index of each training row."""
        if self.index is None:
            return X.new_zeros(X.shape[:-1], dtype=torch.long)
        position = self._locate(X[..., self.index].detach())
        undeclared = position != position.round()
        if undeclared.any():
            raise RowsError(
                f"The level column ({self.index}) of {{}} holds "
                f"{_listed(X[..., self.index][undeclared].unique()[:5].tolist())}, but the declared levels are "
                f"{_listed(self.values)}. Add the level to fidelities=, or correct those rows.",
                undeclared.nonzero()[:, -1].tolist(),
            )
        return position.long()

    def is_target(self, X: Tensor) -> bool:
        """Whether every query is exactly at the target level, which most are. That spares `positions`."""
        return self.index is None or (not X.is_meta and bool((X[..., self.index] == self.values[-1]).all()))

    def positions(self, X: Tensor) -> Tensor:
        """The level index of each query; 0.25 is a quarter of the way from level 0 to level 1."""
        if self.index is None:
            return X.new_zeros(X.shape[:-1])
        column = X[..., self.index]
        distance, nearest = (column.detach()[..., None] - column.new_tensor(self.values)).abs().min(-1)
        if X.is_meta or not distance.any():
            return nearest.to(X.dtype)
        position = self._locate(column)
        if position.isnan().any():
            raise ValueError(
                f"The level column ({self.index}) holds {column[position.isnan()][0]:g}, which is outside "
                f"the declared levels {_listed(self.values)}. Query one of them, or declare it with fidelities=."
            )
        return position

    def _locate(self, column: Tensor) -> Tensor:
        """Fractional level indices, and NaN for a value that is not at a level or between consecutive ones."""
        if len(self.values) == 1:
            matches = (column - self.values[0]).abs() <= _ROUNDING * (abs(self.values[0]) or 1e-6)
            return torch.zeros_like(column).masked_fill(~matches, torch.nan)
        ordered, ranks = column.new_tensor(self.values).sort()
        above = torch.searchsorted(ordered, column.detach().contiguous()).clamp(1, len(ordered) - 1)
        share = (column - ordered[above - 1]) / (ordered[above] - ordered[above - 1])
        nearest = share.detach().round().clamp(0, 1)
        at_level = (share - nearest).abs() <= _ROUNDING
        stride = ranks[above] - ranks[above - 1]
        between = (share > 0) & (share < 1) & (stride.abs() == 1)
        position = ranks[above - 1] + torch.where(at_level, nearest, share) * stride
        return position.masked_fill(~(at_level | between), torch.nan)


def looks_continuous(column: Tensor) -> bool:
    """Whether a column takes too many values to be read as levels that nobody has declared."""
    return len(_distinct_values(column)) > min(_MOST_UNDECLARED_LEVELS, max(4, column.shape[-1] / 2))


def _distinct_values(column: Tensor) -> np.ndarray:
    values = np.unique(column.detach().cpu().numpy())
    if len(values) > 1:
        gaps, size = np.diff(values), np.maximum(np.abs(values[1:]), np.abs(values[:-1]))
        small_beside_other_gaps = (gaps <= _ROUNDING * gaps.max()) & (gaps <= _ROUNDING * size)
        rounding = small_beside_other_gaps | (gaps <= 2e-7 * size) | (gaps <= 1e-14 * size.max())
        values = values[np.concatenate([[True], ~rounding])]
    return values


def _distinct_levels(column: Tensor) -> tuple[float, ...]:
    values = _distinct_values(column)
    if looks_continuous(column):
        raise ValueError(
            f"The level column takes {len(values)} values in {column.shape[-1]} rows, so it looks continuous. "
            "Point fidelity_feature= at the right column, or pass None if there is none. List its levels in "
            "fidelities=; or, if it is a mesh size or the like, give its exact value in target_fidelities=."
        )
    return tuple(values.tolist())


def _listed(values: Sequence[float]) -> str:
    return "[" + ", ".join(f"{value:g}" for value in values) + "]"
