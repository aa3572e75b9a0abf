"""Reading the rows that are added to a model, or that replace its rows."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.data.dataset import Dataset
from gpytorch_ar1.data.frames import as_frame, check_aligned
from gpytorch_ar1.data.schema import Advise
from gpytorch_ar1.data.tables import check_outputs, check_variances, read_training_tensors, read_variances
from gpytorch_ar1.errors import rows_labelled
from gpytorch_ar1.interface.preprocessing import Preprocessor


def read_added_rows(
    old: Dataset, preprocessor: Preprocessor, table: Any, Y: Any, noise: Any, advise: Advise
) -> Dataset:
    """The arguments of ``condition_on_observations``, which are in the user's units and may have batch dimensions."""
    schema, device = old.schema, old.X.device
    frame = as_frame(table, schema.query_names)
    check_aligned(frame, as_frame(Y, schema.names.outputs), as_frame(noise, schema.names.outputs))
    with rows_labelled(frame.labels if frame is not None and frame.has_index else None):
        X = schema.with_checked_dials(schema.read_query(table, device, advise), old.X)
    Y = preprocessor.transform_outputs(X, schema.read_outputs(Y, "Y", device, advise).double())[0]
    if noise is not None:
        noise = schema.read_noise(noise, "noise", device, advise) * Y.new_tensor(preprocessor.noise_units)[..., None, :]
    new = checked_rows(old, X, Y, noise)
    # A fantasy's codes are not new categories of the data, unless a frame declares them.
    if frame is not None or X.ndim == Y.ndim == 2:
        new = replace(new, schema=schema.extended(table, X))
    return replace(new, labels=frame.labels if frame is not None and frame.has_index else None)


def checked_rows(old: Dataset, X: Tensor, Y: Tensor, noise: Tensor | None) -> Dataset:
    """Rows to add, which are in the units of the ``old`` ones already."""
    count, width = X.shape[-2], old.Y.shape[-1]
    if Y.shape[-2:] != (count, width):
        raise ValueError(f"Y has shape {tuple(Y.shape)}. Pass … x {count} x {width}: a row per row of X.")
    check_outputs(Y, "Y")
    if noise is not None:
        is_unknown = noise.isnan() | (Y.isnan() if noise.shape == Y.shape else False)
        check_variances(noise.masked_fill(is_unknown, 0), "noise")
    noise = Y.new_full((), torch.nan) if noise is None else noise
    return old.with_rows(X, Y, noise.expand(torch.broadcast_shapes(noise.shape, Y.shape[-2:])))


def read_replacement(
    old: Dataset, preprocessor: Preprocessor, inputs: Any, targets: Any, Yvar: Any, strict: bool, advise: Advise
) -> Dataset:
    """The arguments of ``set_train_data``. What is None stays as it was."""
    schema, width = old.schema, old.Y.shape[-1]
    inputs = inputs[0] if isinstance(inputs, tuple) else inputs
    frame, outputs = as_frame(inputs), as_frame(targets)
    check_aligned(frame, outputs, as_frame(Yvar))
    X = old.X if inputs is None else schema.with_checked_dials(schema.read_query(inputs, old.X.device, advise))
    Y = old.Y if targets is None else schema.read_outputs(targets, "targets", X.device, advise)
    if width > 1 and targets is not None and outputs is None and Y.shape == (width, len(X)):
        Y = Y.T
    X, Y = read_training_tensors(X, Y, schema.dial_places)
    if (X.shape[1:], Y.shape[1:]) != (old.X.shape[1:], old.Y.shape[1:]) or (strict and len(X) != len(old.X)):
        raise ValueError(
            f"The data have shapes {tuple(X.shape)} and {tuple(Y.shape)}, and the model's {tuple(old.X.shape)} and "
            f"{tuple(old.Y.shape)}. Keep the columns; to change the number of rows, pass strict=False."
        )
    if Yvar is not None:
        Yvar = read_variances(schema.read_noise(Yvar, "Yvar", X.device, advise), Y, "Yvar")
    elif old.has_noise:
        if len(X) != len(old.X):
            raise ValueError("The model has given noise variances. Pass those of the new rows as Yvar=.")
        Yvar = old.Yvar
        if not torch.equal(X.double(), old.X) and (Yvar != Yvar[0]).any():
            advise("The new rows get the old rows' noise variances, in order. Pass their own as Yvar=.")
    if outputs is not None and outputs.is_named and preprocessor.outcome_transform is not None:
        advise("As in GPyTorch, targets are taken to have passed the outcome transform. Apply it first.")
    labels = old.labels if inputs is None else None if frame is None else frame.labels
    return replace(old.with_rows(X, Y, Yvar, labels), schema=schema.extended(inputs, X))
