"""Reading whatever users pass as tensors, and moving records of tensors between devices."""

import copy
import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

Record = TypeVar("Record")


def as_float_tensor(values: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A tensor, array, frame or list as a float tensor. Floats keep their precision; the rest become float64.

    Tensors stay on their device and in their graph; anything else is put on ``device`` (default: the CPU).
    """
    if not isinstance(values, Tensor):
        try:
            if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
                return as_float_tensor(torch.stack(list(values)), name)
            array = _unmasked(values)
            if array.dtype not in (np.float32, np.float64) and not np.iscomplexobj(array):
                array = array.astype(np.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"{name} must be a rectangular table of numbers ({error}). "
                "For a data frame with named levels, use from_dataframe."
            ) from error
        values = torch.from_numpy(array.copy()).to(device or "cpu")
    if values.is_complex():
        raise ValueError(f"{name} is complex. Model the real and imaginary parts as two outputs.")
    if isinstance(values, MaskedTensor):
        return as_float_tensor(values.get_data(), name).masked_fill(~values.get_mask(), torch.nan)
    return values if values.is_floating_point() else values.double()


def _unmasked(values: Any) -> np.ndarray:
    """An array with NaN for what is masked. NumPy's own conversion would keep the hidden values."""
    if isinstance(values, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in values):
        return np.array([_unmasked(row) for row in values])
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    return np.asarray(values)


def map_tensors(record: Record, function: Callable[[Tensor], Tensor]) -> Record:
    """A copy of nested dataclasses, tuples and modules, with ``function`` applied to every tensor."""
    mapped: Any = record
    if isinstance(record, Tensor):
        mapped = function(record)
    elif isinstance(record, torch.nn.Module):
        mapped = copy.deepcopy(record)._apply(function)
    elif isinstance(record, tuple):
        mapped = tuple(map_tensors(item, function) for item in record)
    elif dataclasses.is_dataclass(record) and not isinstance(record, type):
        fields = (field.name for field in dataclasses.fields(record))
        mapped = dataclasses.replace(record, **{name: map_tensors(getattr(record, name), function) for name in fields})
    return mapped


def concatenated(records: Sequence[Record]) -> Record:
    """Dataclasses of one form, with their tensors joined along the first dimension."""
    parts: Any = records
    if len(parts) == 1 or parts[0] is None:
        return records[0]
    if isinstance(parts[0], Tensor):
        return torch.cat(list(parts))  # type: ignore[return-value]
    return type(parts[0])(*map(concatenated, zip(*(vars(part).values() for part in parts), strict=True)))


def median(values: Tensor, dim: int = 0) -> Tensor:
    """The lower median of the values that are not NaN. CUDA refuses torch's own under deterministic algorithms."""
    middle = ((~values.isnan()).sum(dim, keepdim=True) - 1).clamp_min(0) // 2
    return values.sort(dim).values.gather(dim, middle).squeeze(dim)


def digest(*parts: Tensor | str) -> int:
    """A fingerprint of values that fits an int64 buffer."""
    state = hashlib.blake2b(digest_size=7)
    for part in parts:
        state.update(part.encode() if isinstance(part, str) else part.detach().cpu().numpy().tobytes())
    return int.from_bytes(state.digest(), "little")


def keep_freed_memory() -> None:
    """Let a loop over large temporary tensors reuse their memory, which saves up to a third of its time.

    glibc hands freed memory back to the system beyond twice the largest block that it has freed, up to 32 MB, and each
    pass would then fault its pages in anew. So this frees one such block, which is never touched.
    """
    torch.empty(4_000_000, dtype=torch.float64, device="cpu")
