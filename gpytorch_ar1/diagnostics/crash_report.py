"""The warning about rows that look like crashed runs."""

from collections.abc import Iterator

import torch
from torch import Tensor

from gpytorch_ar1.data.dataset import Dataset
from gpytorch_ar1.data.rows import Observations
from gpytorch_ar1.data.tensors import median
from gpytorch_ar1.diagnostics.advice import Advisor
from gpytorch_ar1.diagnostics.crashes import Crash, find_crashes

# Of more outputs than this, those with the farthest values are searched.
_MOST_OUTPUTS = 8
_MOST_ROWS_NAMED = 10


def report_crashes(advisor: Advisor, dataset: Dataset, data: Observations) -> None:
    """Name the rows as the user counts them. ``data`` has the outputs in the user's units, where error codes show."""
    for member, own in enumerate(data.members()):
        if found := dict(_find(own)):
            rows = sorted(found)
            named = [_describe(dataset, own, row, *found[row]) for row in rows[:_MOST_ROWS_NAMED]]
            if rest := rows[_MOST_ROWS_NAMED:]:
                named.append(f"likewise rows {', '.join(str(_label(dataset, row)) for row in rest[:100])}")
            where = f" in training set {member} of the batch" if data.x.ndim > 2 else ""
            subject = "A row looks like a crashed run" if len(rows) == 1 else f"{len(rows)} rows look like crashed runs"
            advisor.say(
                f"crashes {rows}",
                f"{subject}{where}: {'; '.join(named)}. One such value can ruin the fit, and nothing has been dropped. "
                "Remove the runs that failed, and build the model again.",
            )
            return


def _find(data: Observations) -> Iterator[tuple[int, tuple[int, Crash]]]:
    """Each suspect row, with an output that gives it away."""
    for output in _most_suspect(data.y, data.level):
        for crash in find_crashes(data.of_output(output)):
            yield int(data.rows_of(output)[crash.index]), (output, crash)


def _most_suspect(Y: Tensor, level: Tensor) -> list[int]:
    if Y.shape[-1] <= _MOST_OUTPUTS:
        return list(range(Y.shape[-1]))
    reaches = []
    for index in level.unique():
        distance = (Y[level == index] - median(Y[level == index])).abs()
        reaches.append((distance.nan_to_num(0.0).amax(0) / median(distance)).nan_to_num(0.0))
    return torch.stack(reaches).amax(0).topk(_MOST_OUTPUTS).indices.tolist()


def _label(dataset: Dataset, row: int) -> object:
    return row if dataset.labels is None else dataset.labels[row]


def _describe(dataset: Dataset, data: Observations, row: int, output: int, crash: Crash) -> str:
    names, label = dataset.schema.names, _label(dataset, row)
    level, within = names.levels[crash.level], int((data.level[:row] == crash.level).sum())
    if dataset.labels is None:
        label = f"{row} (counted from 0; row {within} of level {level})"
    elif "(level" not in str(label):
        label = f"{label} (level {level})"
    found = f"{names.outputs[output]} = {crash.value:g}"
    return f"row {label} has {found}, where the other rows suggest about {crash.expected:.3g}"
