"""Runs as people keep them, brought into the constructor's form: one row per run, and a last column for the level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.data.categories import Categories
from gpytorch_ar1.data.dataset import are_words, as_levels, as_list, categorical_keys
from gpytorch_ar1.data.dials import dial_keys, read_targets
from gpytorch_ar1.data.frames import Frame, as_frame, check_aligned, stack
from gpytorch_ar1.data.names import index_of, matches, numbered
from gpytorch_ar1.data.schema import Advise, named_after
from gpytorch_ar1.data.tables import as_columns, check_finite, check_outputs
from gpytorch_ar1.errors import listed


@dataclass(frozen=True)
class LongForm:
    """The constructor's ``train_X``, ``train_Y``, ``train_Yvar``, ``fidelities``, ``categorical`` and targets."""

    X: Frame | Tensor
    Y: Frame | Tensor
    Yvar: Any
    fidelities: Any
    categorical: list[int]
    has_level: bool = True
    targets: dict[int, float] = field(default_factory=dict)

    @property
    def num_inputs(self) -> int:
        return _shape(self.X)[1] - 1


def from_one_frame(
    table: Any,
    inputs: Any,
    outputs: Any,
    level: Any,
    fidelities: Any,
    noise: Any,
    categorical: Any,
    targets: Any,
    advise: Advise,
) -> LongForm:
    """A frame with a level column, or with the outputs of each level in columns of their own.

    The continuous fidelities in ``targets`` follow the inputs, unless they are among them. With those, no level column
    is needed.
    """
    frame, inputs = as_frame(table), as_list(inputs)
    if frame is None:
        raise ValueError(
            f"frame is a {type(table).__name__}. Pass a pandas, polars or Arrow frame or a dict of columns, "
            "or pass arrays to the constructor."
        )
    # A number that names no column of the frame is an index among the inputs.
    keys = {key: key if isinstance(key, Integral) and not frame.has([key]) else str(key) for key in dial_keys(targets)}
    inputs += [key for key in keys.values() if isinstance(key, str) and not matches([key], list(map(str, inputs)))[0]]
    names = [str(name) for name in inputs]
    dials = read_targets({own: targets[key] for key, own in keys.items()}, names)
    level = None if level is not None and matches([level], [names[place] for place in dials])[0] else level
    places = [
        index_of(str(key) if key in inputs else key, names, "categorical") for key in categorical_keys(categorical)
    ]
    if isinstance(outputs, Mapping):
        if level is not None or fidelities is not None:
            raise ValueError("outputs names the levels already, in its own order. Leave out level= and fidelities=.")
        return replace(_from_wide_frame(frame, inputs, outputs, noise, advise), categorical=places, targets=dials)
    if level is None and not dials:
        raise ValueError(
            "Pass level=, the column that names each row's level. If each level has its own output column, list them "
            "cheapest first: outputs={'coarse': 'drag_coarse', 'fine': 'drag_fine'}."
        )
    outputs, level = as_list(outputs), as_list(level)
    _check_used_once(inputs, outputs, *([level] if level else []))
    is_run = frame.select([*inputs, *outputs, *level]).filled_rows()
    if not is_run.any():
        raise ValueError("The frame has its columns, but no runs. Check the file, and any filter on its rows.")
    if isinstance(noise, Mapping) and _is_column_names(list(noise.values())):
        if set(noise) != set(outputs):
            raise ValueError(f"train_Yvar={noise!r} is not valid. Name one column for each of {listed(outputs)}.")
        noise = [noise[output] for output in outputs]
    if _is_column_names(noise):
        noise = _noise_columns(frame, noise, outputs, advise).rows(is_run)
    elif noise is not None:
        check_aligned(frame, named := as_frame(noise))
        noise = _kept(named or as_columns(noise, "train_Yvar"), is_run)
    frame = frame.rows(is_run)
    return LongForm(frame.select(inputs + level), frame.select(outputs), noise, fidelities, places, bool(level), dials)


def from_level_tables(Xs: Any, Ys: Any, noise: Any, fidelities: Any, categorical: Any, targets: Any) -> LongForm:
    """One table of inputs and one of outputs per level. Levels that share their inputs may leave runs blank."""
    if isinstance(Xs, Mapping):
        fidelities = list(Xs) if fidelities is None else as_levels(fidelities)
        Xs, Ys = _in_order(Xs, fidelities, "Xs"), _in_order(Ys, fidelities, "Ys")
        noise = _in_order(noise, fidelities, "train_Yvar") if isinstance(noise, Mapping) else noise
    if isinstance(Ys, Mapping) or hasattr(Xs, "columns"):
        raise ValueError("Pass one table per level: two lists, or two dicts by the levels' names.")
    if len(Xs) != len(Ys) or not len(Xs):
        raise ValueError(f"Got {len(Xs)} input tables and {len(Ys)} output tables. Pass a list of each, one per level.")
    xs, ys = _read_tables(Xs, "inputs"), _read_tables(Ys, "outputs")
    xs = _with_blank_dials(xs, dial_keys(targets))
    for level, (x, y) in enumerate(zip(xs, ys, strict=True)):
        check_aligned(x, y)
        if len(_shape(x)) != 2 or len(_shape(y)) != 2 or len(x) != len(y):
            raise ValueError(
                f"Level {level} has inputs of shape {_shape(x)} and outputs of shape {_shape(y)}. "
                "Pass n x d inputs and n x m outputs."
            )
    widths = [(_shape(x)[1], _shape(y)[1]) for x, y in zip(xs, ys, strict=True) if len(x)]
    if len(set(widths)) != 1:
        raise ValueError(
            f"The levels' numbers of (input, output) columns are {widths}. "
            "Give every level the same columns, and at least one level some rows."
            + (" A fidelity that does not apply to a level is a column of NaN there." if targets else "")
        )
    kept = [_runs(x, y, others=xs[:level] + xs[level + 1 :]) for level, (x, y) in enumerate(zip(xs, ys, strict=True))]
    for level, (x, y) in enumerate(zip(xs, ys, strict=True)):
        if isinstance(x, Tensor) and not targets:
            check_finite(x, f"Level {level}'s X")
        if isinstance(y, Tensor):
            check_outputs(torch.where(torch.from_numpy(kept[level]).to(y.device)[:, None], y, 0), f"Level {level}'s Y")
    X, Y = _stacked(xs, kept, "inputs"), _stacked(ys, kept, "outputs")
    names = X.names if isinstance(X, Frame) else numbered("x", X.shape[-1])
    places = [index_of(key, names, "categorical") for key in categorical_keys(categorical)]
    if isinstance(X, Frame) and any(isinstance(x, Tensor) and len(x) for x in xs):
        for place in places:
            if any(str(code) != label for label, code in Categories.of_column(X, place).codes.items()):
                raise ValueError(
                    f"{names[place]!r} has labels on some levels and codes on others. Pass a frame for every level."
                )
    fidelities = as_levels(range(len(xs)) if fidelities is None else fidelities)
    if len(fidelities) != len(xs):
        raise ValueError(f"fidelities has {len(fidelities)} entries. Pass one for each of the {len(xs)} tables.")
    X, noise = _with_levels(X, fidelities, kept), _stacked_noise(noise, xs, ys, kept)
    return LongForm(X, Y, noise, fidelities, places, targets=read_targets(targets, names))


def _with_blank_dials(xs: Sequence[Frame | Tensor], dials: Sequence[Any]) -> list[Frame | Tensor]:
    """Frames may leave out the column of a dial that another level has."""
    tables = list(xs)
    for name in dials:
        if isinstance(name, str) and any(isinstance(x, Frame) and x.has([name]) for x in xs):
            for level, x in enumerate(tables):
                if isinstance(x, Frame) and x.is_named and not x.has([name]):
                    tables[level] = x.with_column(name, np.full(len(x), np.nan))
    return tables


def _in_order(tables: Any, levels: Sequence[Any], name: str) -> list[Any]:
    if not isinstance(tables, Mapping) or set(tables) != set(levels):
        raise ValueError(f"{name} must be a dict with a table for each of the levels {listed(levels)}.")
    return [tables[level] for level in levels]


def _with_levels(X: Frame | Tensor, fidelities: Sequence[Any], kept: Sequence[np.ndarray]) -> Frame | Tensor:
    """The stacked rows with a last column for their levels. In a tensor, words are 0, 1, …."""
    counts = [rows.sum() for rows in kept]
    if isinstance(X, Frame):
        levels = np.repeat(np.array(fidelities, dtype=object), counts)
        if are_words(fidelities):
            return replace(X.with_column("", np.full(len(X), np.nan)), others={**X.others, len(X.names): levels})
        return X.with_column("", levels.astype(float))
    values = np.repeat(range(len(fidelities)) if are_words(fidelities) else fidelities, counts)
    return torch.cat([X, X.new_tensor(values)[:, None]], -1)


def _from_wide_frame(
    frame: Frame, inputs: list[Any], outputs: Mapping[Any, Any], noise: Any, advise: Advise
) -> LongForm:
    columns = [as_list(names) for names in outputs.values()]
    _check_used_once(inputs, *columns)
    if len({len(names) for names in columns}) != 1:
        raise ValueError(f"outputs={outputs!r} is not valid. Give each level the same number of columns, in one order.")
    ys = [frame.select(names) for names in columns]
    kept = [y.filled_rows() for y in ys]
    for y in ys:
        y.numbers(may_be_blank=True)  # A bad cell is named while its column still has its own name.

    def long(parts: Sequence[Frame]) -> Frame:
        runs = [replace(part.rows(rows), names=parts[-1].names) for part, rows in zip(parts, kept, strict=True)]
        return stack(runs, np.concatenate([part.labels for part in runs]))

    if noise is not None:
        if not isinstance(noise, Mapping) or set(noise) != set(outputs):
            raise ValueError(
                f"train_Yvar must name the columns of variances of each of {list(outputs)}, as outputs does."
            )
        noise = long([_noise_columns(frame, noise[level], columns[-1], advise) for level in outputs])
    X = _with_levels(long([frame.select(inputs)] * len(ys)), list(outputs), kept)
    return LongForm(X, long(ys), noise, list(outputs), [])


def _check_used_once(*groups: Sequence[Any]) -> None:
    used = [name for group in groups for name in group]
    if len(groups) < 2 or not all(map(len, groups)) or len(set(used)) < len(used):
        raise ValueError("Name at least one input and one output, and use each column once.")


def _is_column_names(noise: Any) -> bool:
    return isinstance(noise, str) or (isinstance(noise, list | tuple) and all(isinstance(name, str) for name in noise))


def _noise_columns(frame: Frame, names: Any, outputs: Sequence[Any], advise: Advise) -> Frame:
    if len(as_list(names)) != len(outputs):
        raise ValueError(f"train_Yvar={names!r} is not valid. Name one column for each of {listed(outputs)}, in order.")
    selected = frame.select(as_list(names))
    selected.numbers(may_be_blank=True)  # A bad cell is named while its column still has its own name.
    return replace(named_after(selected, list(map(str, outputs)), advise), names=tuple(map(str, outputs)))


def _read_tables(tables: Sequence[Any], what: str) -> list[Frame | Tensor]:
    read: list[Frame | Tensor] = []
    device = next((table.device for table in tables if isinstance(table, Tensor)), None)
    for level, table in enumerate(tables):
        frame = as_frame(table)
        if frame is not None and (frame.is_named or frame.others or frame.has_index):
            read.append(frame)
        else:
            read.append(as_columns(table if frame is None else frame.block, f"The {what} of level {level}", device))
    return read


def _shape(table: Frame | Tensor) -> tuple[int, ...]:
    return table.block.shape if isinstance(table, Frame) else tuple(table.shape)


def _values(table: Frame | Tensor) -> np.ndarray:
    return table.block if isinstance(table, Frame) else table.detach().cpu().double().numpy()


def _runs(x: Frame | Tensor, y: Frame | Tensor, others: Sequence[Frame | Tensor]) -> np.ndarray:
    """The rows that are runs: all, unless another level has the same inputs, so that a blank means 'not run'."""
    has_output = y.filled_rows() if isinstance(y, Frame) else (~np.isnan(_values(y))).sum(-1) > 0
    if not has_output.all() and any(np.array_equal(_values(x), _values(other), equal_nan=True) for other in others):
        return has_output
    return has_output | x.filled_rows() if isinstance(x, Frame) else np.ones(len(y), dtype=bool)


def _kept(table: Frame | Tensor, rows: np.ndarray) -> Frame | Tensor:
    """The marked rows, of a table that has not lost the others already."""
    if len(table) != len(rows):
        return table
    return table.rows(rows) if isinstance(table, Frame) else table[torch.from_numpy(rows).to(table.device)]


def _stacked(tables: Sequence[Frame | Tensor], kept: Sequence[np.ndarray], what: str) -> Frame | Tensor:
    """All levels' runs. Named columns are put in the order of the first level that has names."""
    parts = {level: _kept(table, kept[level]) for level, table in enumerate(tables) if len(table)}
    if all(isinstance(part, Tensor) for part in parts.values()):
        return torch.cat([part for part in parts.values() if isinstance(part, Tensor)])
    frames = {level: _with_labels(part, kept[level]) for level, part in parts.items()}
    named = [frame.names for frame in frames.values() if frame.is_named]
    # A single column cannot be confused, and each level often has its own name for it.
    is_named = bool(named) and (len(named[0]) > 1 or all(all(matches(names, named[0])) for names in named))
    for level, frame in frames.items():
        if is_named and frame.is_named and not frame.has(named[0]):
            raise ValueError(
                f"The {what} of level {level} are called {listed(frame.names)}, and those before {listed(named[0])}. "
                "Give them the same names, or pass arrays whose columns are in one order."
            )
        frame = frame.select(named[0]) if is_named and frame.is_named else frame
        frames[level] = replace(frame, names=named[0] if is_named else frame.names, is_named=is_named)
    labels = [f"{label} (level {level})" for level, frame in frames.items() for label in frame.labels]
    return stack(list(frames.values()), np.array(labels, dtype=object))


def _with_labels(table: Frame | Tensor, kept: np.ndarray) -> Frame:
    if isinstance(table, Frame):
        return table
    frame = Frame.of_columns(range(table.shape[-1]), list(table.detach().cpu().numpy().T))
    return replace(frame, labels=kept.nonzero()[0])


def _stacked_noise(noise: Any, xs: Sequence[Any], ys: Sequence[Any], kept: Sequence[np.ndarray]) -> Any:
    """Variances come as one table per level, or as one for all rows."""
    if noise is None:
        return None
    if isinstance(noise, list | tuple) and len(noise) == len(kept) and sum(map(len, kept)) != len(kept):
        tables = _read_tables(noise, "variances")
        for table, x, y in zip(tables, xs, ys, strict=True):
            check_aligned(table, x, y)
        return _stacked(tables, kept, "variances")
    for own in (xs, ys):
        if (frame := as_frame(noise)) is not None and all(isinstance(t, Frame) and t.has_index for t in own):
            check_aligned(frame, replace(own[0], labels=np.concatenate([table.labels for table in own])))
    return _kept(frame or as_columns(noise, "train_Yvar"), np.concatenate(kept))
