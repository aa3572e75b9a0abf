"""A study's trials as a table, and the way back: from that table once it is filled in, or from any table of runs."""

import json
import math
from collections import Counter
from importlib.util import find_spec
from typing import Any

from gpytorch_ar1.data.cells import as_inert_text, as_number, is_blank, plain_text
from gpytorch_ar1.data.export import make_frame
from gpytorch_ar1.data.frames import Frame
from gpytorch_ar1.data.names import is_placeholder, plain_key
from gpytorch_ar1.errors import name_rows, warn
from gpytorch_ar1.optimization.problems.parameters import ROUNDING
from gpytorch_ar1.optimization.problems.problem import FIRST_COLUMNS, LAST_COLUMNS, Problem
from gpytorch_ar1.optimization.storage.trials import Changes, TrialStorage
from gpytorch_ar1.optimization.trial import Trial
from gpytorch_ar1.optimization.values import TableRow, read_table


def frame_of(trials: list[Trial], problem: Problem, backend: str | None) -> Any:
    """A row per trial. A name that is taken gets the prefix ``params_``, ``values_`` or ``attrs_``."""
    first, last = (
        {name: [getattr(trial, name) for trial in trials] for name in names} for names in (FIRST_COLUMNS, LAST_COLUMNS)
    )
    first = {"number": first["number"]} | problem.fidelities.columns(first.pop("level")) | first
    if any(trial.index is not None for trial in trials):
        first["index"] = [trial.index for trial in trials]
    returned = [name for trial in trials for name in trial.values if name != "cost"]
    others = [name for trial in trials for name in trial.attrs if name not in trial.values]
    groups = {"params": list(problem.space.parameters), "values": problem.goals.outputs + returned, "attrs": others}
    for group, names in groups.items():
        for name in dict.fromkeys(names):
            cells = [getattr(trial, group).get(name, math.nan if group == "values" else None) for trial in trials]
            first[f"{group}_{name}" if name in first | last else name] = cells
    columns = {as_inert_text(name): [_as_cell(cell) for cell in cells] for name, cells in (first | last).items()}
    if backend not in (None, "pandas") or not find_spec("pandas"):
        columns = {name: _of_one_type(cells) for name, cells in columns.items()}
    return make_frame(columns, backend)


def add_runs(storage: TrialStorage, x: Any, level: Any, y: Any) -> None:
    """`Study.add`."""
    problem = storage.problem
    inputs, results, levels = problem.space.read(x), problem.goals.split(y), problem.fidelities.read(level)
    if len(levels) == 1:
        levels *= len(inputs)
    if not len(inputs) == len(levels) == len(results):
        raise ValueError(
            f"x has {len(inputs)} rows, for {len(levels)} levels and {len(results)} results. "
            "Pass x as n x d, with one result per row, and one level for all rows or one for each."
        )
    runs, own_columns = [], {*FIRST_COLUMNS} - {"level"} | {*problem.fidelities.columns([])}
    for row, (point, own_level, result) in enumerate(zip(inputs, levels, results, strict=True)):
        is_from_a_study = isinstance(result, TableRow) and all(name in result for name in own_columns)
        if is_from_a_study:
            is_blank_row = all(result.get(name) is None for name in problem.goals.outputs)
            if result["state"] == "discarded" or (result["state"] == "pending" and is_blank_row):
                continue
            # There, a cost of 0 marks a run that was added. It says nothing of the level's cost.
            result = TableRow(_results_in(result, problem) | {"cost": result["cost"] or None})
        if point is not None:
            runs.append((point, problem.fidelities.label(own_level), result))
        elif values := problem.goals.read(result):
            raise ValueError(f"Row {row} of x is empty, but it has the result {values}. Fill it in, or drop it.")
    storage.add(runs)


def tell_sheet(storage: TrialStorage, sheet: Any) -> None:
    """`Study.tell_frame`. Nothing is recorded unless every row can be read."""
    problem = storage.problem
    if (frame := read_table(sheet)) is None:
        raise ValueError(
            f"sheet is a {type(sheet).__name__}. Pass the frame from to_frame(), with its results filled in."
        )
    frame = frame.rows(frame.filled_rows())
    trials = _trials_of(frame, storage)
    if not any(frame.has([prefix + name]) for name in problem.goals.outputs for prefix in ("", "values_")):
        raise ValueError(f"The sheet lacks {problem.goals.outputs}. {frame.advice_on_absent(problem.goals.outputs[0])}")
    costs = frame.select(["cost"]).floats(may_be_blank=True) if frame.has(["cost"]) else [None] * len(frame)
    changes: dict[Trial, Changes] = {}
    corrected, stale = [], []
    for trial, row, inputs, cost in zip(
        trials, problem.goals.rows_of(frame), _params_of(frame, problem), costs, strict=True
    ):
        own = {plain_key(name): cell for name, cell in reversed(row.items())}
        _check_level(trial, own, problem)
        state, params = plain_key(own.get("state")), _changed_params(trial, inputs, problem)
        result = {
            name: cell for name, cell in _results_in(row, problem).items() if not _is_same(cell, _entry(trial, name))
        }
        outputs = {name: row.get(name) for name in problem.goals.outputs}
        has_results = any(value is not None for value in outputs.values())
        # A row that was saved while it was pending shows the planned cost, and not one that was measured since.
        is_current = trial.state == "pending" or state != "pending"
        measured = {"cost": cost} if cost and is_current and not _is_same(cost, trial.cost) else {}
        if trial.state == "discarded":
            continue
        if state == "discarded":
            changes[trial] = storage.discarding()
        elif trial.state == "pending" and state != "failed" and not has_results:
            changes[trial] = storage.moving(trial, params) | {"_attrs": trial.attrs | problem.goals.attrs_of(result)}
        elif trial.state == "pending":
            changes[trial] = storage.finishing(trial, trial.attrs | outputs | result | measured, params=params)
        elif result or params or measured:
            if state == "pending" and not has_results:
                continue  # The sheet was saved before the trial was told.
            change = storage.amending(trial, result | measured, params)
            overwrites = params or any(name in trial.values for name in result if name in outputs)
            if overwrites and storage.was_replaced(trial, change, _is_same):
                stale.append(trial.number)
            else:
                changes[trial] = change
                corrected += [trial.number] if overwrites else []
    storage.commit(changes)
    if corrected:
        warn(f"The sheet changes the trials {corrected}, which were told before. They have been amended.")
    if stale:
        warn(
            f"The sheet shows the trials {stale} as they were before a correction, which stays. To undo it, call amend."
        )


def _trials_of(frame: Frame, storage: TrialStorage) -> list[Trial]:
    numbers = frame.select(["number"]).floats(may_be_blank=True)
    if unknown := [
        label for label, number in zip(frame.labels, numbers, strict=True) if number not in range(len(storage.trials))
    ]:
        raise ValueError(
            f"The column 'number' names no trial of this study in {name_rows(unknown)}. Correct or drop those rows; "
            "for a run of your own, use add(x, level, y)."
        )
    if repeated := [int(number or 0) for number, count in Counter(numbers).items() if count > 1]:
        raise ValueError(
            f"The sheet has several rows for the trials {repeated}. Keep one, and add the replicates with add."
        )
    return [storage.trials[int(number or 0)] for number in numbers]


def _params_of(frame: Frame, problem: Problem) -> list[dict[str, Any]]:
    """Each row's inputs. A blank cell says nothing, and neither does a column that the sheet lacks."""
    names = list(problem.space.parameters)
    shown = [
        name
        for name in names
        if frame.has([f"params_{name}"]) or (name not in FIRST_COLUMNS + LAST_COLUMNS and frame.has([name]))
    ]
    inputs = frame.preferring("params_", names)
    columns = {name: problem.space.read_column(inputs, name, may_be_blank=True) for name in shown}
    return [
        {name: cells[row] for name, cells in columns.items() if not is_blank(cells[row])} for row in range(len(frame))
    ]


def _changed_params(trial: Trial, params: dict[str, Any], problem: Problem) -> dict[str, Any] | None:
    names, kinds = list(problem.space.parameters), list(problem.space.parameters.values())
    numbers = problem.space.read_some(params, "The sheet")
    changed = [names[at] for at, number in numbers.items() if not kinds[at].is_same(number, trial._coordinates[at])]
    return {name: params[name] for name in changed} or None


def _check_level(trial: Trial, row: dict[str, Any], problem: Problem) -> None:
    dials, level = problem.fidelities.dials, row.get("level")
    if dials:
        level = {name: as_number(cell) for name in dials if not is_blank(cell := row.get(plain_key(name)))}
        is_same = all(dials[name].is_same(number, trial.level[name]) for name, number in level.items())
    else:
        is_same = is_blank(level) or problem.fidelities.label(level) == trial.level
    if not is_same:
        raise ValueError(
            f"The sheet has trial {trial.number} at level {level!r}, and the study at {trial.level!r}. Check that "
            "it is this study's sheet. If the run was made at that level, discard the trial and add the run."
        )


def _results_in(row: TableRow, problem: Problem) -> dict[str, Any]:
    """The filled cells of a study's own table that are neither inputs nor its own columns."""
    names = problem.space.parameters
    columns = (*FIRST_COLUMNS, *LAST_COLUMNS, "index", *problem.fidelities.dials)
    own = {plain_key(name) for name in (*columns, *names, *(f"params_{name}" for name in names))}
    results = {}
    for name, cell in row.items():
        is_foreign = plain_key(name) not in own and not is_placeholder(name)
        if name in problem.goals.outputs or (is_foreign and not is_blank(cell)):
            results[name.removeprefix("values_").removeprefix("attrs_") if is_foreign else name] = cell
    return results


def _entry(trial: Trial, name: str) -> Any:
    return trial.values.get(name, trial.attrs.get(name))


def _is_same(cell: Any, entry: Any) -> bool:
    """Whether a cell says nothing new about an entry: it is blank, or the entry as a file would give it back."""
    if is_blank(cell) or entry is None:
        return is_blank(cell)
    is_close = math.isclose(as_number(cell), as_number(entry), rel_tol=ROUNDING)
    return is_close or plain_text(cell) == plain_text(_as_cell(entry))


def _as_cell(entry: Any) -> Any:
    entry = json.dumps(entry) if isinstance(entry, list | dict) else entry
    return as_inert_text(entry) if isinstance(entry, str) else entry


def _of_one_type(cells: list[Any]) -> list[Any]:
    """Only pandas holds categories of mixed types, such as ``1`` and ``"auto"``."""
    types = {type(cell) for cell in cells if cell is not None}
    common = float if types == {int, float} else str
    return cells if len(types) < 2 else [None if cell is None else common(cell) for cell in cells]
