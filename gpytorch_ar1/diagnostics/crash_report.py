"""The warnings about rows that a fit has down-weighed, and about crashed runs that still count."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from gpytorch_ar1.data.dataset import Dataset
from gpytorch_ar1.data.rows import Observations
from gpytorch_ar1.data.tensors import median
from gpytorch_ar1.diagnostics.advice import Advisor
from gpytorch_ar1.diagnostics.crashes import Crash, find_crashes
from gpytorch_ar1.inference.hierarchy import Hierarchy

# Of more outputs than this, those with the farthest values are searched.
_MOST_OUTPUTS = 8
_MOST_ROWS_NAMED = 10


def report_bad_rows(
    advisor: Advisor,
    dataset: Dataset,
    data: Observations,
    hierarchies: Sequence[Hierarchy],
    untransform: Callable[[Tensor, Tensor], Tensor],
) -> None:
    """Name the rows as the user counts them. ``untransform`` gives the user's units, where error codes show."""
    members = replace(data, y=untransform(dataset.X, data.y)).members()
    count = len(hierarchies) // len(members)
    for member, own in enumerate(members):
        where = f" in training set {member} of the batch" if data.x.ndim > 2 else ""
        down_weighed = dict(
            _down_weighed(hierarchies[count * member : count * (member + 1)], own, dataset, untransform)
        )
        cure = (
            "The fit gives such rows a noise of their own: see model.outliers(). To trust every row, pass "
            "LevelSpec(outliers='keep')."
        )
        _say(advisor, dataset, own, down_weighed, where, cure)
        cure = (
            "One such value can ruin the fit, and nothing has been dropped. With the default LevelSpec and no given "
            "noise, fit_ar1 down-weighs it. Otherwise remove the runs that failed, and build the model again."
        )
        _say(advisor, dataset, own, {row: found for row, found in _find(own) if row not in down_weighed}, where, cure)


def _say(
    advisor: Advisor,
    dataset: Dataset,
    data: Observations,
    found: Mapping[int, tuple[int, Crash]],
    where: str,
    cure: str,
) -> None:
    if rows := sorted(found):
        named = [_describe(dataset, data, row, *found[row]) for row in rows[:_MOST_ROWS_NAMED]]
        if rest := rows[_MOST_ROWS_NAMED:]:
            named.append(f"likewise rows {', '.join(str(_label(dataset, row)) for row in rest[:100])}")
        subject = "A row looks like a crashed run" if len(rows) == 1 else f"{len(rows)} rows look like crashed runs"
        advisor.say(f"{rows} {cure}", f"{subject}{where}, or did not converge: {'; '.join(named)}. {cure}")


def _down_weighed(
    hierarchies: Sequence[Hierarchy],
    data: Observations,
    dataset: Dataset,
    untransform: Callable[[Tensor, Tensor], Tensor],
) -> Iterator[tuple[int, tuple[int, Crash]]]:
    for output, hierarchy in enumerate(hierarchies):
        if len(table := hierarchy.outliers):
            places, entries = table.find(hierarchy.data)
            rows = data.rows_of(output)[places]
            predicted = dataset.Y.clone()
            predicted[..., rows, output] = table.predicted[entries]
            expected = untransform(dataset.X, predicted).reshape(-1, *data.y.shape)[0, rows, output]
            for row, value in zip(rows.tolist(), expected.tolist(), strict=True):
                yield row, (output, Crash(int(data.level[row]), row, float(data.y[row, output]), value))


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
