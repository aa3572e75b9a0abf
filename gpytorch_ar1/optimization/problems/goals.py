"""What a study wants of its results: objectives and constraints."""

import math
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

from gpytorch_ar1.data.frames import Frame
from gpytorch_ar1.data.names import matches, plain_key
from gpytorch_ar1.optimization.values import (
    TableRow,
    as_json,
    as_plain,
    finite_or_none,
    flat_list,
    is_number,
    named_entries,
    read_table,
    result_entries,
)

SIGNS = {"minimize": -1.0, "maximize": 1.0}
UNNAMED = "value"
Limits = tuple[float | None, float | None]


class Goals:
    """The checked ``objectives``, ``constraints`` and ``direction`` of a study.

    Attributes:
        objectives: Each one's direction. A study without names has the one objective ``"value"``, and one
            of reliability has none.
        constraints: Each limited result's lower and upper limit.
        outputs: The results that every target-level run must return: the objectives, then the other limited results.
        signs: 1 for each objective to maximise, and -1 for each to minimise. It is empty if no optimum is sought.
        direction: The objectives' common direction, or ``"mixed"``.
    """

    def __init__(self, objectives: Any, constraints: Any, direction: str) -> None:
        self._is_named = objectives is not None
        if direction == "reliability" and (objectives is not None or not constraints):
            raise ValueError(
                "A study of reliability has limits to break, and no objectives. Pass only constraints, such as "
                "{'stress': (None, 250e6)}."
            )
        named = [UNNAMED] if objectives is None else objectives
        self.objectives = {} if direction == "reliability" else _checked_objectives(named, direction)
        if not isinstance(constraints, Mapping | None):
            raise ValueError(f"constraints is {constraints!r}. Pass a dict such as {{'stress': (None, 250e6)}}.")
        self.constraints = {name: checked_limits(limits, name) for name, limits in (constraints or {}).items()}
        self.outputs = list(self.objectives | self.constraints)
        self.signs = {name: SIGNS[own] for name, own in self.objectives.items() if own in SIGNS}
        directions = set(self.objectives.values()) or {direction}
        self.direction = "mixed" if len(directions) > 1 else next(iter(directions))
        if not all(isinstance(name, str) for name in self.outputs):
            raise ValueError(f"The results are called {self.outputs}. Name objectives and constraints by strings.")
        if "cost" in self.outputs:
            raise ValueError("The key 'cost' is a run's measured cost. Give that objective or constraint another name.")
        if "explore" in directions and (self.constraints or self.signs):
            raise ValueError(
                "A study that explores has no optimum, and so no other directions and no constraints on results. "
                "List the results to learn as objectives, and limit the inputs with allowed=."
            )

    @property
    def has_one_optimum(self) -> bool:
        return len(self.signs) == 1

    @property
    def is_one_number(self) -> bool:
        """Whether a result has no name, so that a table's only column holds it, whatever that is called."""
        return not self._is_named and not self.constraints

    def read(self, result: Any, is_cheap: bool = False) -> dict[str, float]:
        """The finite numbers of a result, by name. A cheap level need not name all of the `outputs`."""
        entries = result_entries(result)
        if isinstance(entries, TableRow) and len(entries) == 1 and self.is_one_number:
            (result,), entries = entries.values(), None
        if entries is None:
            if len(self.outputs) > 1 and not _is_failure(result):
                raise ValueError(f"A result must be a dict with the keys {self.outputs}; got {result!r}.")
            value = finite_or_none(result)
            return {} if value is None else {self.outputs[0]: value}
        present = [finite_or_none(entries[name], f"The result {name!r}") for name in self.outputs if name in entries]
        missing = [name for name in self.outputs if name not in entries]
        others = [plain_key(name) for name in entries if name not in self.outputs]
        is_misspelt = any(get_close_matches(plain_key(name), others, cutoff=0.85) for name in missing)
        if missing and None not in present and not (is_cheap and present and not is_misspelt):
            cure = (
                "Return every objective and constraint"
                if self._is_named
                else "Return one real number, or name it in objectives="
            )
            raise ValueError(f"The result {entries!r} lacks {missing}. {cure}.")
        values = self.salvage(entries)
        if "cost" not in values and not _is_blank(entries.get("cost")):
            raise ValueError(f"The result {entries!r} has a bad 'cost'. Report a finite number, 0 or more.")
        return values

    def split(self, results: Any) -> list[Any]:
        """Each run's result, of one or of many: in a list, an array, a frame or a dict of columns."""
        if isinstance(results, list | tuple) and any(result_entries(result) is not None for result in results):
            return list(results)
        given = (
            [as_plain(results[name]) for name in self.outputs if name in results]
            if isinstance(results, Mapping)
            else []
        )
        if given and all(map(is_number, given)):
            return [results]
        # The labels of a pandas column are those of its runs, unless they name the results.
        is_column = not isinstance(results, Mapping) and self.outputs[0] not in (named_entries(results) or self.outputs)
        if is_column or (frame := read_table(results)) is None:
            return flat_list(results)
        return self.rows_of(frame)

    def rows_of(self, frame: Frame) -> list[TableRow]:
        """A table's rows, with the `outputs` under their own names and as numbers."""
        frame = frame.preferring("values_", self.outputs)
        names, columns = list(frame.names), [frame.values(place) for place in range(len(frame.names))]
        for name in (name for name in self.outputs if frame.has([name])):
            place = matches([name], frame.names)[0][0]
            names[place], columns[place] = name, frame.select([name]).floats(may_be_blank=True)
        if len(names) > 1 and not any(frame.has([name]) for name in self.outputs):
            cure = (
                frame.advice_on_absent(self.outputs[0])
                if self._is_named
                else "Pass one column, or name it in objectives=."
            )
            raise ValueError(f"The table of results lacks {self.outputs}. {cure}")
        return [TableRow(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]

    def attrs_of(self, result: Any) -> dict[str, Any]:
        """A result's other entries, as JSON values. A table's blank cell is no entry."""
        entries = result_entries(result) or {}
        if isinstance(entries, TableRow):
            is_the_result = len(entries) == 1 and self.is_one_number
            entries = {name: entry for name, entry in entries.items() if entry is not None and not is_the_result}
        return as_json({name: entry for name, entry in entries.items() if name not in (*self.outputs, "cost")}, False)

    def salvage(self, result: Any) -> dict[str, float]:
        """Whatever finite numbers a result holds, however wrong the rest of it is."""
        entries = result_entries(result)
        values = {}
        for name, entry in ({UNNAMED: result} if entries is None else entries).items():
            with suppress(Exception):  # A result may hold any object beside its numbers.
                if (value := finite_or_none(entry)) is not None and (name != "cost" or value >= 0):
                    values[str(name)] = value
        return values

    def are_met(self, values: dict[str, float]) -> bool:
        """Whether the values that a run has keep their limits."""
        return all(
            (lower is None or values[name] >= lower) and (upper is None or values[name] <= upper)
            for name, (lower, upper) in self.constraints.items()
            if name in values
        )

    def gains(self, values: dict[str, float]) -> list[float]:
        """The objectives, signed so that more is better."""
        return [sign * values[name] for name, sign in self.signs.items()]

    def description(self) -> dict[str, Any]:
        if self.is_one_number:
            return {"direction": self.objectives[UNNAMED]}
        aims = {"objectives": self.objectives} if self.objectives else {"direction": self.direction}
        return aims | {"constraints": as_plain(self.constraints)}


def checked_limits(limits: Any, name: Any) -> Limits:
    """A constraint's two limits, with None where there is none."""
    ends = as_plain(limits)
    is_pair = isinstance(ends, list) and len(ends) == 2
    if not is_pair or not all(end is None or (is_number(end) and not math.isnan(end)) for end in ends):
        raise ValueError(f"The constraint on {name!r} is {limits!r}. Pass (lower, upper), with None for no limit.")
    lower, upper = (
        default if end is None else float(end) for end, default in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if lower >= upper:
        raise ValueError(
            f"The constraint on {name!r}, {limits!r}, leaves an empty feasible set, or a single value. "
            "Pass a lower limit below the upper one."
        )
    if math.isinf(lower) and math.isinf(upper):
        raise ValueError(f"The constraint on {name!r} has no limit. Give it one, or leave it out.")
    return (lower if math.isfinite(lower) else None, upper if math.isfinite(upper) else None)


def _checked_objectives(objectives: Any, direction: str) -> dict[str, str]:
    if isinstance(objectives, str | list | tuple):
        objectives = dict.fromkeys(flat_list(objectives), direction)
    if not isinstance(objectives, Mapping) or not objectives:
        raise ValueError(f"objectives is {objectives!r}. Pass a dict such as {{'mass': 'minimize'}}.")
    for name, own in [("direction", direction), *objectives.items()]:
        if own not in (*SIGNS, "explore"):
            raise ValueError(
                f"{name} has the direction {own!r}. Pass 'minimize' or 'maximize', or else 'explore' or 'reliability'."
            )
    if direction != "minimize" and set(objectives.values()) != {direction}:
        raise ValueError(
            f"direction={direction!r} contradicts objectives={dict(objectives)}. "
            f"Leave direction out, or pass objectives={list(objectives)}."
        )
    return dict(objectives)


def _is_blank(entry: Any) -> bool:
    return all(part is None or (is_number(part) and math.isnan(part)) for part in flat_list(entry))


def _is_failure(result: Any) -> bool:
    with suppress(ValueError):
        return finite_or_none(result) is None
    return False
