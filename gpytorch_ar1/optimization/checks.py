"""Turn what a user passes to a study into plain numbers, or say what is wrong with it."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor


def finite_tensor(values: Any, name: str) -> Tensor:
    """A float64 copy, on the CPU, of a tensor, an array, a data frame or nested lists."""
    if isinstance(values, Tensor):
        tensor = values.detach().to("cpu", torch.float64, copy=True)
    else:
        try:
            tensor = torch.from_numpy(np.array(_without_tensors(values), dtype=np.float64, order="C"))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be numbers, in rows of equal length ({error}).") from error
    if not tensor.isfinite().all():
        rows = torch.atleast_1d(~tensor.isfinite()).nonzero()[:, 0].unique().tolist()
        raise ValueError(f"{name} holds NaN or inf, at positions {rows[:10]}. Pass finite numbers.")
    return tensor


def checked_costs(costs: Any) -> tuple[float, ...]:
    tensor = torch.atleast_1d(finite_tensor(costs, "costs"))
    if tensor.ndim != 1 or len(tensor) == 0 or (tensor <= 0).any():
        raise ValueError(f"costs is {tensor.tolist()}. Pass one positive number per level, such as [1, 10].")
    if (tensor.diff() < 0).any():
        raise ValueError(f"costs is {tensor.tolist()}. List the levels from the cheapest to the target.")
    return tuple(tensor.tolist())


def checked_level(level: Any, num_levels: int) -> int:
    """A level's index; negative ones count back from the target, as in a list."""
    if level not in range(-num_levels, num_levels):
        raise ValueError(f"level is {level!r}, but costs declares levels 0 to {num_levels - 1}. Pass one of these.")
    return int(level) % num_levels


def checked_result(result: Any) -> float | None:
    """A simulator's result as a float, or None for a failed run."""
    entries = flat_list(result)
    if len(entries) != 1 or not (entries[0] is None or _is_number(entries[0])):
        raise ValueError(f"A result must be one real number, or None or NaN for a failed run; got {result!r}.")
    value = math.nan if entries[0] is None else float(entries[0])
    return value if math.isfinite(value) else None


def flat_list(values: Any) -> list[Any]:
    """The entries of a scalar, a list, an array or a tensor, as Python objects."""
    return np.array(_without_tensors(values), dtype=object).ravel().tolist()


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) and not isinstance(value, complex)


def _without_tensors(values: Any) -> Any:
    """NumPy cannot read a tensor that has a gradient or lives on another device. `tolist` also unmasks to None."""
    if isinstance(values, Tensor | np.generic | np.ma.MaskedArray):
        return values.tolist()
    if isinstance(values, list | tuple):
        return [_without_tensors(entry) for entry in values]
    return values
