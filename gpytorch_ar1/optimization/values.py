"""Turn what a user passes to a study into plain Python values, or say what is wrong with it."""

import math
import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import narwhals as nw
import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.data.frames import Frame, as_frame, as_mapping, as_native


class TableRow(dict[Any, Any]):
    """The entries of a frame's row or of a pandas series, whose labels, unlike a dict's keys, may be incidental."""


@contextmanager
def on_cpu_with_gradients() -> Iterator[None]:
    """A study computes on the CPU and takes gradients, whatever default device and mode its caller has set."""
    # A device context slows every operation, so it is entered only where it is needed.
    with (
        torch.inference_mode(False),
        nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"),
    ):
        yield


def finite_tensor(values: Any, name: str) -> Tensor:
    """A float64 copy, on the CPU, of a tensor, an array, a data frame or nested lists."""
    if isinstance(values, Tensor):
        tensor = values.detach().to("cpu", torch.float64, copy=True)
    else:
        try:
            tensor = torch.from_numpy(np.array(_numbers_in(values), dtype=np.float64, order="C"))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be numbers, in rows of equal length ({error}).") from error
    if not tensor.isfinite().all():
        rows = torch.atleast_1d(~tensor.isfinite()).nonzero()[:, 0].unique().tolist()
        raise ValueError(f"{name} holds NaN or inf, at positions {rows[:10]}. Pass finite numbers.")
    return tensor


def finite_or_none(result: Any, name: str = "A result") -> float | None:
    """One number as a float; None for None, NaN and inf."""
    entries = flat_list(result)
    if len(entries) != 1 or not (entries[0] is None or is_number(entries[0])):
        raise ValueError(f"{name} must be one real number, or None or NaN for a failed run; got {result!r}.")
    value = math.nan if entries[0] is None else float(entries[0])
    return value if math.isfinite(value) else None


def flat_list(values: Any) -> list[Any]:
    """The entries of a scalar, a list, an array or a tensor, as Python objects. A blank is None."""
    blank = getattr(nw.dependencies.get_pandas(), "NA", None)
    return [None if entry is blank else entry for entry in np.array(_numbers_in(values), dtype=object).ravel()]


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) and not isinstance(value, complex)


def as_plain(values: Any) -> Any:
    """Python's own numbers and lists in place of tensors and arrays, on whatever device. A masked entry is None."""
    if isinstance(values, Tensor | np.generic | np.ndarray):
        return values.tolist()
    if isinstance(values, list | tuple):
        return [as_plain(entry) for entry in values]
    if (entries := named_entries(values)) is not None:
        return {name: as_plain(entry) for name, entry in entries.items()}
    return values


def as_json(entry: Any, non_finite: bool = True) -> Any:
    """Numbers, text, lists and dicts, with words for anything else, such as a path or a solver's object.

    Without ``non_finite``, NaN and inf become None.
    """
    try:
        if isinstance(entry, Mapping):
            return {str(name): as_json(part, non_finite) for name, part in entry.items()}
        entry = _numbers_in(entry) if isinstance(entry, Tensor | np.generic | np.ma.MaskedArray) else entry
        entry = np.asarray(entry).tolist() if hasattr(entry, "__array__") else entry
        if isinstance(entry, list | tuple):
            return [as_json(part, non_finite) for part in entry]
        if is_number(entry) and not isinstance(entry, int):
            return float(entry) if non_finite or math.isfinite(entry) else None
        return entry if type(entry) in (int, bool) else None if flat_list(entry) == [None] else str(entry)
    except Exception:
        return f"a {type(entry).__name__}"


def named_entries(values: Any) -> dict[Any, Any] | None:
    """A mapping, or a row of a pandas frame, as a dict. None for anything else."""
    if isinstance(values, tuple) or (entries := as_mapping(values)) is None:
        return None
    return dict(entries) if isinstance(values, Mapping) and not isinstance(values, TableRow) else TableRow(entries)


def result_entries(result: Any) -> dict[Any, Any] | None:
    """As `named_entries`, and a frame of one row too, as a look-up in a table gives."""
    if (
        nw.dependencies.is_into_dataframe(as_native(result))
        and (frame := read_table(result)) is not None
        and len(frame) == 1
    ):
        return TableRow({name: frame.values(place)[0] for place, name in enumerate(frame.names)})
    return named_entries(result)


def read_table(table: Any) -> Frame | None:
    """A table with named columns, read as a model reads it. A dict of single values or a labelled series is one row."""
    if nw.dependencies.is_pandas_like_dataframe(table := as_native(table)) and not any(
        isinstance(name, str) for name in table.columns
    ):
        return None
    frame = as_frame(_numbers_in(named_entries(table) or table))
    return frame if frame is not None and frame.is_named and not frame.is_series else None


def _numbers_in(values: Any) -> Any:
    """What NumPy can read: no tensor with a gradient or on another device. `tolist` also unmasks to None."""
    if isinstance(values, Mapping):
        return {name: _numbers_in(entry) for name, entry in values.items()}
    if isinstance(values, list | tuple):
        return [_numbers_in(entry) for entry in values]
    return values.tolist() if isinstance(values, Tensor | np.generic | np.ma.MaskedArray) else values
