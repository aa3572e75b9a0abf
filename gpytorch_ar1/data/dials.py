"""Continuous fidelities, such as a mesh size or a number of samples. The manual calls them dials."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.data.cells import as_number
from gpytorch_ar1.data.frames import Frame
from gpytorch_ar1.data.names import index_of
from gpytorch_ar1.errors import RowsError

# A value within this share of the target's size is the target, after rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Dial:
    """Column ``index`` of ``X``, which is exact at ``target``. ``side`` is 1 if the runs lie above that, else -1."""

    index: int
    target: float
    side: float

    @classmethod
    def of(cls, index: int, target: float, column: Tensor, name: str) -> "Dial":
        """Check the dial's ``column`` in the training rows."""
        if len(column.unique()) < 2:
            raise _one_value(name, column.flatten()[0], "every row")
        above = column > target
        dial = cls(index, target, 1.0 if above.sum() > (column < target).sum() else -1.0)
        dial.distance(column, name)
        return dial

    def distance(self, column: Tensor, name: str) -> Tensor:
        """How far the values are from the target: their difference from it, or their inverse if it is infinite."""
        if math.isinf(self.target):
            distance = -self.side / column
            is_bad, rule = ~(-self.side * column > 0), "must have the sign of the target, and not be 0"
        else:
            distance = self.side * (column - self.target)
            is_bad = ~(distance >= -_ROUNDING * abs(self.target)) | column.isinf()
            rule = f"must all be finite and lie on one side of it, here {'above' if self.side > 0 else 'below'}"
        if not column.is_meta and is_bad.any():
            if column.isnan().any():
                raise _blank(name, column.isnan(), self.target)
            raise RowsError(
                f"The fidelity {name} is {column[is_bad][0]:g} in {{}}. With a target of {self.target:g} its values "
                f"{rule}. Correct those rows, or the target in target_fidelities=.",
                torch.atleast_1d(is_bad).nonzero()[:, -1].unique().tolist(),
            )
        return distance if math.isinf(self.target) else distance * (distance > _ROUNDING * abs(self.target))

    def check_reach(self, distance: Tensor, level: Tensor, name: str, output: str) -> None:
        """Refuse an output's rows if their highest level is short of the target, and no level shows by how much."""
        if not len(level) or any(len(distance[level == own].unique()) > 1 for own in level.unique()):
            return
        if (top := distance[level.argmax()]) > 0:
            where = "of its highest level, and varies on no other" if level.min() < level.max() else "of a training set"
            raise _one_value(name, self.value_at(top), f"every row with {output!r} {where}")

    def value_at(self, distance: Tensor) -> Tensor:
        """The inverse of `distance`."""
        return -self.side / distance if math.isinf(self.target) else self.target + self.side * distance


def dial_keys(targets: Any) -> list[Any]:
    """The columns that ``target_fidelities`` names, as it does."""
    if not isinstance(targets, Mapping | None):
        raise ValueError(f"target_fidelities={targets!r} is not valid. Pass a dict from columns to their exact values.")
    return list(targets or ())


def read_targets(targets: Any, names: Sequence[str]) -> dict[int, float]:
    """Read ``target_fidelities``, whose keys are among these columns. The result is by their places, ascending."""
    if targets is None:
        return {}
    found = {
        index_of(key, names, "In target_fidelities, the column"): as_number(targets[key]) for key in dial_keys(targets)
    }
    if len(found) < len(targets) or any(map(math.isnan, found.values())):
        raise ValueError(
            f"target_fidelities={targets!r} is not valid. Name each column once, with the number at which it is "
            "exact, such as 0 for a mesh size or math.inf for a count of cells."
        )
    return dict(sorted(found.items()))


def numbers_with_dials(frame: Frame, places: Sequence[int]) -> np.ndarray:
    """The frame's numbers, where the columns at ``places`` may also be infinite, or NaN for a blank."""
    block, others, special = frame.block.copy(), dict(frame.others), {}
    for place in places:
        values = np.array([as_number(cell) for cell in frame.cells(place)], dtype=np.float64)
        is_special = np.isinf(values) | frame.columns([place]).blanks()[:, 0]
        special[place], block[is_special, place] = (is_special, values[is_special]), 1.0
        if place in others:
            others[place] = np.where(is_special, 1.0, others[place].astype(object))
    numbers = replace(frame, block=block, others=others).numbers()
    for place, (is_special, values) in special.items():
        numbers[is_special, place] = values
    return numbers


def blanks_at_target(
    column: Tensor, level: Tensor, target: float, name: str, applies_to: Tensor | None = None
) -> Tensor:
    """The rows' values, with the target for blanks.

    A blank is refused on the levels that the dial ``applies_to``, and on those where a row here has another value.
    """
    is_blank = column.isnan()
    has_dial = level[~is_blank & (column != target)]
    if (
        is_bad := is_blank & torch.isin(level, has_dial if applies_to is None else torch.cat([has_dial, applies_to]))
    ).any():
        raise _blank(name, is_bad, target)
    return column.masked_fill(is_blank, target)


def _one_value(name: str, value: Tensor, rows: str) -> ValueError:
    return ValueError(
        f"The fidelity {name} is {value:g} in {rows}, which shows nothing of its effect. Add runs at other values, or "
        "leave the column out."
    )


def _blank(name: str, is_blank: Tensor, target: float) -> RowsError:
    return RowsError(
        f"The fidelity {name} is blank or NaN in {{}}. Fill in a finite value, or its target of {target:g}. Only a "
        "level to which it does not apply may leave it blank, in all its rows.",
        torch.atleast_1d(is_blank).nonzero()[:, -1].unique().tolist(),
    )
