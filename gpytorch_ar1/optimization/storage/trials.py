"""A study's list of trials, written through to its journal."""

import numbers
import os
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from gpytorch_ar1.data.cells import as_number
from gpytorch_ar1.errors import warn
from gpytorch_ar1.optimization.problems.parameters import Categorical
from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.storage.journal import VERSION, Journal, Record, read_journal
from gpytorch_ar1.optimization.trial import Trial
from gpytorch_ar1.optimization.values import TableRow, finite_tensor, flat_list, on_cpu_with_gradients, result_entries

Changes = dict[str, Any]
"""New values for some of a trial's attributes."""

# A record's optional fields, and the trial's attributes that they hold. One at its default is left out.
_OPTIONAL = {
    "attempts": "attempts",
    "retries": "_retries",
    "enqueued": "_is_enqueued",
    "unanswered": "_unanswered",
    "rerun": "_deserves_rerun",
}


class TrialStorage:
    """Keeps the trials. Every change reaches the journal first, so memory is never ahead of the disk.

    Attributes:
        first_inputs: Each trial's inputs as they were asked for, by its number.
        lacks_allowed: Whether this is a view of a journal whose writer had an ``allowed``, which no file can hold.
    """

    # An executor's thread records the runs that end after an interruption. All studies share the lock, so that a
    # study can be pickled.
    lock = threading.RLock()

    def __init__(self, problem: Problem, path: str | os.PathLike[str] | None) -> None:
        self.trials: list[Trial] = []
        self.problem = problem
        self.first_inputs: dict[int, tuple[float, ...]] = {}
        self._study_id = uuid.uuid4().hex
        self._journal: Journal | None = None
        # Each form that a finished trial has had, by its number: its inputs and its results.
        self._history: dict[int, set[tuple[Any, ...]]] = defaultdict(set)
        # Results that the journal could not take.
        self._held: dict[Trial, Changes] = {}
        self._is_read_only = self.lacks_allowed = False
        if path is not None:
            self._journal = journal = Journal(path, {"id": self._study_id} | problem.header())
            try:
                if difference := problem.difference_from(journal.header):
                    raise ValueError(
                        f"The journal {journal.path} was started with {difference}, or pass another path as storage."
                    )
                self._replay(journal.header, journal.records, journal.path)
                if problem.revises(journal.header):
                    journal.write_header({"id": self._study_id} | problem.header())
            except BaseException:
                self.close()
                raise

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """What a journal holds by now, not to be changed."""
        header, *records = read_journal(path)
        try:
            storage = cls(Problem.from_header(header), None)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"The first line of the journal {path} is damaged ({error!r}). Restore a copy.") from error
        storage._is_read_only = True
        storage.lacks_allowed = bool(records) and "allowed" in records[-1]
        storage._replay(header, records, path)
        return storage

    def check_writable(self) -> None:
        if self._is_read_only:
            raise ValueError("Study.read gives a read-only view. To go on, open the journal with Study(storage=...).")

    def start(self, runs: list[tuple[Tensor, Any, float]], is_enqueued: bool = False) -> list[Trial]:
        """Record pending runs, each from its inputs, level and cost. One without a cost waits to start."""
        with self.lock:
            trials = [
                replace(self.new_trial(number, x, level), cost=cost, _charge=cost, _is_enqueued=is_enqueued)
                for number, (x, level, cost) in enumerate(runs, len(self.trials))
            ]
            self._write(*trials)
            self.trials.extend(trials)
        return trials

    def change(self, trial: Trial, **changes: Any) -> None:
        self.commit({trial: changes})

    def commit(self, changes: dict[Trial, Changes]) -> None:
        """Record changes of several trials at once."""
        with self.lock:
            changes = {trial: own for trial, own in changes.items() if own}
            self._write(*(replace(trial, **own) for trial, own in changes.items()))
            for trial, own in changes.items():
                vars(trial).update(own)
                self._held.pop(trial, None)

    def charge(self, trial: Trial, cost: float, **changes: Any) -> None:
        """Set the price of the try under way. With 0, the trial waits to start."""
        self.change(trial, cost=trial.cost - trial._charge + cost, _charge=cost, **changes)

    def own(self, trial: Any) -> Trial:
        """The study's own trial, from its number or from a copy, such as one that a worker sent back."""
        if isinstance(trial, numbers.Integral) and not isinstance(trial, bool):
            if not 0 <= int(trial) < len(self.trials):
                raise ValueError(
                    f"There is no trial {trial} among {len(self.trials)}. Pass the number of one from ask()."
                )
            trial = self.trials[int(trial)]
        if not isinstance(trial, Trial):
            raise ValueError(
                f"Expected a Trial from ask() or its number, got {trial!r}. "
                "For a run of your own, use add(x, level, y)."
            )
        own = self.trials[trial.number] if trial.number < len(self.trials) else None
        if own is None or (own._study_id, own.level) != (trial._study_id, trial.level):
            raise ValueError(f"Trial {trial.number} belongs to another study. Use add(x, level, y) for its result.")
        return own

    @on_cpu_with_gradients()
    def finish(self, trial: Any, result: Any, error: str | None = None, params: Any = None) -> Trial:
        """Record the result of a pending run. One that is refused leaves it pending, with the numbers that it held."""
        with self.lock:
            if (own := self.own(trial)).state != "pending":
                raise ValueError(f"Trial {own.number} was already told (it is {own.state}). To correct it, call amend.")
            try:
                changes = self.finishing(own, result, error, params)
            except ValueError as refusal:
                kept = own.values | self.problem.goals.salvage(result)
                self._commit_result(own, {"values": kept, "error": str(refusal), "_unanswered": 0})
                raise ValueError(
                    f"{refusal} Trial {own.number} stays pending, and keeps the numbers in its values: "
                    f"mend the result and call tell({own.number}, result)."
                ) from None
            self._commit_result(own, changes)
        if isinstance(trial, Trial):
            vars(trial).update(changes)
        self._point_out_other_inputs([own])
        return own

    def finishing(self, trial: Trial, result: Any, error: str | None = None, params: Any = None) -> Changes:
        """The changes that a result makes to a pending trial."""
        space, fidelities = self.problem.space, self.problem.fidelities
        # The user's simulator may have overwritten x and params.
        place: Changes = {"x": space.as_array(trial._coordinates), "params": space.as_params(trial._coordinates)}
        place |= self.moving(trial, params)
        outcome, level = self._outcome(replace(trial, **place), result, error), fidelities.index(trial.level)
        if outcome["state"] == "complete":
            fidelities.check_result(outcome["values"], self.trials)
        expected = trial._charge or fidelities.expected_cost(trial.level, self.trials)
        price = outcome["values"].get("cost", fidelities.unmeasured_cost(level, expected))
        return place | outcome | {"cost": trial.cost - trial._charge + price, "_charge": 0.0, "_unanswered": 0}

    def amending(self, trial: Trial, result: Any, params: Any) -> Changes:
        """The changes that correct a finished trial. The entries that ``result`` does not name stay as they are."""
        goals, place = self.problem.goals, self.moving(trial, params)
        entries = result_entries(result)
        if result is not None and (entries is None or isinstance(entries, TableRow)):
            corrected = goals.read(result)
            entries = dict.fromkeys(goals.outputs) | goals.attrs_of(result) | corrected
        merged = dict.fromkeys(goals.outputs) | trial.values | trial.attrs | (entries or {})
        outcome = self._outcome(replace(trial, **place), merged, None if entries else trial.error)
        if entries and not {*entries} & {*goals.outputs}:
            outcome["error"] = trial.error
        if trial.cost and "cost" in outcome["values"]:  # An added run stays free.
            outcome["cost"] = (
                trial.cost - trial.values.get("cost", trial.cost / (trial._retries + 1)) + outcome["values"]["cost"]
            )
        return place | outcome | {"_deserves_rerun": False}

    def moving(self, trial: Trial, params: Any) -> Changes:
        """The changes that put a trial at the inputs that were really run."""
        if params is None:
            return {}
        x = self.problem.space.changed(trial._coordinates, params)
        moved = self.new_trial(trial.number, x, trial.level)
        return {name: getattr(moved, name) for name in ("x", "params", "index", "_coordinates", "_is_allowed")}

    def discarding(self) -> Changes:
        return {"state": "discarded", "value": None, "is_feasible": False, "_charge": 0.0, "_deserves_rerun": False}

    def was_replaced(self, trial: Trial, changes: Changes, is_same: Callable[[Any, Any], bool]) -> bool:
        """Whether the changes would bring back a form of the trial that has since been corrected."""
        form = self._form(replace(trial, **changes))
        earlier = self._history[trial.number] - {self._form(trial)}
        return any(
            all((a is None) == (b is None) and is_same(a, b) for a, b in zip(form, old, strict=True)) for old in earlier
        )

    def save_held_results(self) -> None:
        """Record the results that the journal could not take when their runs ended."""
        if self._held:
            self.commit(dict(self._held))

    def add(self, runs: list[tuple[Tensor, Any, Any]]) -> None:
        """Record finished runs at no cost. A recorded trial, also as it was before a correction, stands for one."""
        with self.lock:
            recorded = defaultdict(set)
            for number, forms in self._history.items():
                for form in forms:
                    recorded[form].add(number)
            added: list[Trial] = []
            matched: set[int] = set()
            for x, level, result in runs:
                trial = self.new_trial(len(self.trials) + len(added), x, level)
                trial = replace(trial, **self._outcome(trial, result))
                if trial.values.get("cost") == 0:  # That says nothing of the level's cost.
                    del trial.values["cost"]
                if repeats := recorded[self._form(trial)] - matched:
                    matched.add(min(repeats))
                else:
                    added.append(trial)
            self._write(*added)
            self.trials.extend(added)
        self._point_out_other_inputs(added)

    def close(self) -> None:
        if self._journal is not None:
            with self.lock:
                with suppress(OSError, ValueError):  # The first failure was reported, with the result.
                    self.save_held_results()
                self._journal.close()

    def new_trial(self, number: int, x: Tensor, level: Any) -> Trial:
        """A pending trial that is not yet recorded."""
        space = self.problem.space
        x, index = space.locate(x)
        coordinates = tuple(x.tolist())
        return Trial(
            number,
            space.as_array(coordinates),
            self.problem.fidelities.label(level),
            cost=0.0,
            index=index,
            params=space.as_params(coordinates),
            _coordinates=coordinates,
            _study_id=self._study_id,
            _is_allowed=space.contains(coordinates) and space.allows(coordinates),
        )

    def _commit_result(self, trial: Trial, changes: Changes) -> None:
        try:
            self.change(trial, **changes)
        except OSError as error:
            trial.values, self._held[trial] = changes["values"], changes
            message = (
                f"{error.strerror or error} Trial {trial.number} returned {trial.values}. It stays pending and keeps "
                f"that in its values. Once the file can be written, call optimize or tell({trial.number}, result)."
            )
            raise OSError(*filter(None, [error.errno]), message) from error

    def _outcome(self, trial: Trial, result: Any, error: str | None = None) -> Changes:
        """The attributes of a trial that has returned ``result``."""
        goals, is_cheap = self.problem.goals, self._is_cheap(trial)
        entries = result_entries(result) or {}
        if "cost" in trial.params and flat_list(entries.get("cost", [])) == [trial.params["cost"]]:
            result = type(entries)(
                {name: entry for name, entry in entries.items() if name != "cost"}
            )  # It is an input.
        values = goals.read(result, is_cheap)
        is_complete = (any if is_cheap else all)(name in values for name in goals.outputs)
        state = "complete" if is_complete else "failed"
        return self._standing(trial, values, state) | {"error": error, "_attrs": goals.attrs_of(result)}

    def _is_cheap(self, trial: Trial) -> bool:
        return self.problem.fidelities.index(trial.level) < self.problem.fidelities.answer_level

    def _standing(self, trial: Trial, values: dict[str, float], state: str) -> Changes:
        goals, is_complete = self.problem.goals, state == "complete"
        return {
            "state": state,
            "values": values,
            "value": values.get(goals.outputs[0])
            if is_complete and len(goals.objectives or goals.outputs) == 1
            else None,
            "is_feasible": is_complete and trial._is_allowed and goals.are_met(values),
        }

    def _point_out_other_inputs(self, trials: list[Trial]) -> None:
        """Warn of a result that gives a parameter another value than its trial has."""
        space = self.problem.space
        for trial in trials:
            for (name, kind), number in zip(space.parameters.items(), trial._coordinates, strict=True):
                if trial.attrs.get(name) is not None:
                    with suppress(ValueError):
                        entry = trial.attrs[name] if isinstance(kind, Categorical) else as_number(trial.attrs[name])
                        if kind.is_same(kind.number_of(entry, name), number):
                            continue
                    warn(
                        f"The result of trial {trial.number} has {name} = {trial.attrs[name]!r}, but the trial stays "
                        f"at {trial.params[name]!r}. If that is what was run, call amend({trial.number}, "
                        f"params={{{name!r}: {trial.attrs[name]!r}}}); if not, give the entry another name."
                    )
                    return

    def _form(self, trial: Trial) -> tuple[Any, ...]:
        level = self.problem.fidelities.numbers(trial.level)
        return *level, *trial._coordinates, *map(trial.values.get, self.problem.goals.outputs)

    def _write(self, *trials: Trial) -> None:
        self.check_writable()
        if (journal := self._journal) is not None and trials:
            if journal.header["version"] < VERSION and any(map(self._needs_version_2, trials)):
                journal.write_header(journal.header)
            journal.append(*map(self._as_record, trials))
        self._remember(*trials)

    def _remember(self, *trials: Trial) -> None:
        for trial in trials:
            self.first_inputs.setdefault(trial.number, trial._coordinates)
            if trial.state != "pending":
                self._history[trial.number].add(self._form(trial))

    def _needs_version_2(self, trial: Trial) -> bool:
        is_partial = trial.state == "complete" and any(name not in trial.values for name in self.problem.goals.outputs)
        return is_partial or trial.state == "discarded" or not self.problem.space.contains(trial._coordinates)

    def _as_record(self, trial: Trial) -> Record:
        record = {"number": trial.number, "x": trial._coordinates, "level": self.problem.fidelities.record(trial.level)}
        record |= {name: getattr(trial, name) for name in ("cost", "index", "state", "value", "error")}
        if self.problem.space.is_named:
            record["params"] = self.problem.space.as_params(trial._coordinates)
        if trial.values and (trial.value is None or len(trial.values) > 1 or len(self.problem.goals.outputs) > 1):
            record["values"] = trial.values
        if trial.attrs:
            record["attrs"] = trial.attrs
        if trial.state == "pending" and trial._charge != trial.cost:
            record["charge"] = trial._charge
        if self.problem.space.is_restricted:
            # A run outside the bounds may lie within wider ones later.
            record["allowed"] = trial._is_allowed or not self.problem.space.contains(trial._coordinates)
        changed = {key: name for key, name in _OPTIONAL.items() if getattr(trial, name) != getattr(Trial, name)}
        return record | {key: getattr(trial, name) for key, name in changed.items()}

    def _replay(self, header: Record, records: list[Record], path: Any) -> None:
        self._study_id = str(header.get("id"))
        for record in records:
            try:
                trial = self._from_record(record)
            except (LookupError, TypeError, ValueError) as error:
                raise ValueError(
                    f"The journal {path} has a damaged record, {record} ({error!r}). "
                    "Repair that line or restore a copy."
                ) from error
            # A trial's later line replaces its earlier one.
            self.trials[trial.number : trial.number + 1] = [trial]
            self._remember(trial)

    def _from_record(self, record: Record) -> Trial:
        if record["number"] not in range(len(self.trials) + 1):
            raise ValueError(f"Trial {len(self.trials)} is missing before it.")
        goals, x = self.problem.goals, finite_tensor(record["x"], "x")
        for column, (name, kind) in enumerate(self.problem.space.parameters.items()):
            if isinstance(kind, Categorical) and record.get("index") is None:  # Later choices may have moved it.
                x[column] = kind.number_of(record["params"][name], name)
        trial = self.new_trial(int(record["number"]), x, record["level"])
        trial._attrs = dict(record.get("attrs", {}))
        trial.cost, trial.index = float(record["cost"]), record.get("index", trial.index)
        for key, name in _OPTIONAL.items():
            if key in record:
                setattr(trial, name, type(getattr(Trial, name))(record[key]))
        if self._is_read_only:  # A writer has its own `allowed`, which may have changed.
            trial._is_allowed &= bool(record.get("allowed", True))
        if record["state"] == "pending":
            trial.values, trial.error = goals.salvage(record.get("values")), record.get("error")
            trial._charge = float(record.get("charge", trial.cost))
            return trial
        state, result = record["state"], record.get("values", record["value"])
        if state not in ("complete", "failed", "discarded"):
            raise ValueError(f"{state!r} is no state.")
        values = goals.read(result, self._is_cheap(trial)) if state == "complete" else goals.salvage(result)
        if state == "complete" and not values:
            state = "failed"
        return replace(trial, error=record["error"], **self._standing(trial, values, state))
