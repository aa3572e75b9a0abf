"""The measurements against which a model is calibrated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpytorch_ar1.data.frames import as_frame, check_aligned
from gpytorch_ar1.data.names import matches
from gpytorch_ar1.data.schema import by_name, named_after
from gpytorch_ar1.errors import listed, name_rows
from gpytorch_ar1.uncertainty.emulator import Emulator
from gpytorch_ar1.uncertainty.inputs import Inputs, as_array


@dataclass(frozen=True)
class Readings:
    """``n`` experiments, which measured ``k`` of the model's outputs.

    Attributes:
        x: ``n x d``, the inputs that are not parameters.
        y: ``n x k``, with NaN where an experiment lacks an output.
        noise: ``n x k`` variances, or None if they are to be learned.
        outputs: The indices of the measured outputs.
    """

    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray | None
    outputs: list[int]

    @classmethod
    def read(cls, x: Any, y: Any, noise: Any, controls: Inputs, emulator: Emulator) -> "Readings":
        """The arguments are those of `AR1MultiFidelityGP.calibrate`. ``controls`` are the inputs that ``x`` has."""
        check_aligned(as_frame(x), as_frame(y), as_frame(noise))
        _review_unused(x, y, controls, emulator)
        values = _by_output(y, "y", emulator)
        if np.isinf(values).any() or np.isnan(values).all():
            rows = np.flatnonzero(np.isinf(values).any(1))
            found = f"inf in {name_rows(rows)} (counted from 0)" if len(rows) else "no reading"
            raise ValueError(f"y has {found}. Pass finite readings, with NaN where an output was not measured.")
        points = read_controls(x, controls, len(values))
        if len(points) != len(values):
            raise ValueError(f"x has {len(points)} rows and y has {len(values)}. Pass one row of each per experiment.")
        outputs = np.flatnonzero(~np.isnan(values).all(0)).tolist()
        variances = None if noise is None else _read_noise(noise, values, outputs, emulator)[:, outputs]
        return cls(points, values[:, outputs], variances, outputs)


def read_controls(x: Any, controls: Inputs, count: int) -> np.ndarray:
    """The points of ``x``. If every input is a parameter, there are ``count`` points without a column."""
    if controls.names and x is None:
        raise ValueError(f"x is None. Pass the experiments' {listed(controls.names)}, or list those in parameters.")
    if controls.names:
        return controls.read_points(x, "x")
    if x is not None and np.size(x):
        raise ValueError("Every input of the model is among the parameters, so none is left for x. Pass x=None.")
    return np.empty((count, 0))


def _review_unused(x: Any, y: Any, controls: Inputs, emulator: Emulator) -> None:
    """Point out columns that are probably meant to count, and do not."""
    names, advise = emulator.inputs.names, controls.advise
    if (frame := as_frame(x)) and (
        both := [name for name in names if name not in controls.names and frame.has([name])]
    ):
        advise(f"{listed(both)} is in x and in parameters. It is calibrated, and its column of x is not used.")
    if (frame := as_frame(y, emulator.outputs)) and not frame.has(emulator.outputs):
        unknown = [name for name in frame.names if not matches([name], [*names, *emulator.outputs])[0]]
        if unknown and any(frame.has([name]) for name in emulator.outputs):
            advise(f"{listed(unknown)} of y is not used. The model's outputs are {listed(emulator.outputs)}.")


def _by_output(table: Any, what: str, emulator: Emulator) -> np.ndarray:
    """``n x m``. A table with names may leave outputs out, which then are NaN."""
    names = emulator.outputs
    if (frame := as_frame(table, names)) is not None:
        if present := [at for at, name in enumerate(names) if frame.has([name])]:
            values = np.full((len(frame), len(names)), np.nan)
            values[:, present] = frame.select([names[at] for at in present]).numbers(may_be_blank=True)
            return values
        table = by_name(frame, names, emulator.outputs_are_named, emulator.inputs.advise).numbers(may_be_blank=True)
    values = as_array(table, what)
    values = values if values.ndim > 1 else values.reshape(-1, 1) if len(names) == 1 else values.reshape(1, -1)
    if values.ndim > 2 or values.shape[1] != len(names):
        raise ValueError(
            f"{what} has shape {values.shape}. Pass a column for each of {listed(names)}, or name those that it has."
        )
    return values


def _read_noise(noise: Any, y: np.ndarray, outputs: list[int], emulator: Emulator) -> np.ndarray:
    if isinstance(noise, bool | str):
        raise ValueError(f"noise={noise!r} is not valid. Pass the readings' variance, or None to learn it.")
    if (frame := as_frame(noise, emulator.outputs)) is not None:
        noise = named_after(frame, [emulator.outputs[at] for at in outputs], emulator.inputs.advise)
        noise = noise.numbers(may_be_blank=True) if len(noise.names) == y.shape[1] == 1 and noise.is_series else noise
    is_number = frame is None and as_array(noise, "noise").size == 1
    given = as_array(noise, "noise").reshape(1, 1) if is_number else _by_output(noise, "noise", emulator)
    if len(given) not in (1, len(y)):
        raise ValueError(f"noise has {len(given)} rows and y has {len(y)}. Pass one variance, or one per reading.")
    variances = np.where(np.isnan(y), 0.0, given)
    if not (is_valid := np.isfinite(variances) & (variances >= 0)).all():
        name = emulator.outputs[is_valid.all(0).argmin()]
        raise ValueError(f"The noise of {name} is missing, negative or inf. Pass its variance, or noise=None.")
    return variances
