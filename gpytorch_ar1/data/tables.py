"""Checking the tensors that users pass."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.data.tensors import as_float_tensor
from gpytorch_ar1.errors import RowsError


def read_training_tensors(X: Any, Y: Any, dials: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
    """Checked copies of the training data, of shapes ``batch_shape x n x (d+1)`` and ``batch_shape x n x m``."""
    X = as_float_tensor(X, "train_X")
    check_device(X.device)
    if X.ndim < 2 or X.shape[-1] < 2 or not X.numel():
        raise ValueError(
            f"train_X has shape {tuple(X.shape)}. Pass n x (d+1): at least one row, the inputs and a level column. "
            "from_levels takes one table per level instead."
        )
    Y = as_columns(Y, "train_Y", X.device)
    if Y.shape[:-1] != X.shape[:-1] or not Y.shape[-1]:
        batch = f" in a batch of {tuple(X.shape[:-2])}" if X.ndim > 2 else ""
        raise ValueError(
            f"train_Y has shape {tuple(Y.shape)} but train_X has {X.shape[-2]} rows{batch}. Pass one row for each."
        )
    check_finite(_without(X, dials), "train_X")
    check_outputs(Y, "train_Y")
    return X.detach().clone(), Y.detach().clone()


def read_variances(Yvar: Tensor, Y: Tensor, name: str) -> Tensor:
    """A checked copy of the noise variances of ``Y``. NaN stands for one that is not known."""
    if Yvar.shape != Y.shape:
        raise ValueError(
            f"{name} has shape {tuple(Yvar.shape)} but the outputs have {tuple(Y.shape)}. "
            "Pass one variance per value, or one per level with LevelSpec(noise=)."
        )
    check_variances(Yvar.masked_fill(Y.isnan() | Yvar.isnan(), 0), name)
    return Yvar.detach().masked_fill(Y.isnan(), torch.nan)


def read_points(X: Any, width: int, what: str, device: torch.device, dials: Sequence[int] = ()) -> Tensor:
    """A finite ``batch_shape x q x width`` query. ``what`` describes its columns for an error message."""
    X = as_float_tensor(X, "X", device)
    if X.ndim < 2:
        X = X.reshape(-1, 1) if width == 1 else X.reshape(1, -1)
    if X.shape[-1] != width:
        raise ValueError(f"X has {X.shape[-1]} columns, but {width} are expected: {what}.")
    if X.device != device:
        raise ValueError(f"X is on {X.device} and the model on {device}. Move one of them with .to().")
    check_finite(_without(X, dials), "X")
    return X


def as_columns(values: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A float tensor in which a plain vector has become one column."""
    values = as_float_tensor(values, name, device)
    if device is not None and values.device != device:
        raise ValueError(f"{name} is on {values.device} and the inputs on {device}. Move one of them with .to().")
    return values.reshape(-1, 1) if values.ndim < 2 else values


def check_finite(values: Tensor, name: str) -> None:
    # One sum is the cheapest test, and every posterior takes it.
    if not values.is_meta and not math.isfinite(values.detach().sum()):
        _refuse_rows(~values.isfinite(), f"{name} has NaN or inf in {{}}. Drop or correct them.")


def check_outputs(Y: Tensor, name: str) -> None:
    """A row may lack some of its outputs, as NaN or under a mask, but not all."""
    is_missing = Y.isnan()
    _refuse_rows(
        Y.isinf() | is_missing.all(-1, keepdim=True),
        f"{name} has NaN or inf in {{}}, or is masked there. Drop or correct them.",
    )


def check_device(device: torch.device) -> None:
    if device.type == "mps":
        raise ValueError("Apple's MPS device has no float64, in which the model computes. Use the CPU, with .cpu().")


def check_variances(values: Tensor, name: str) -> None:
    _refuse_rows(
        ~((values >= 0) & values.isfinite()),
        f"{name} is negative, NaN or inf in {{}}. Pass variances, or leave it out to learn the noise.",
    )


def _without(X: Tensor, dials: Sequence[int]) -> Tensor:
    """``X`` with zeros for the columns of dials, which may be infinite and are checked when they are read."""
    return X.index_fill(-1, X.new_tensor(dials, dtype=torch.long), 0.0) if dials else X


def _refuse_rows(is_bad: Tensor, message: str) -> None:
    if not is_bad.is_meta and is_bad.any():
        rows = torch.atleast_2d(is_bad).nonzero()[:, -2].unique()
        raise RowsError(message, rows.tolist())
