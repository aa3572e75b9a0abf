"""A study's list of trials, written through to its journal."""

import numbers
import os
import threading
import uuid
from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from gpytorch_ar1.optimization.problems.problem import Problem
from gpytorch_ar1.optimization.storage.journal import Journal, Record, read_journal
from gpytorch_ar1.optimization.trial import Trial
from gpytorch_ar1.optimization.values import finite_tensor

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
        lacks_allowed: Whether this is a view of a journal whose writer had an ``allowed``, which no file can hold.
    """

    # An executor's thread records the runs that end after an interruption. All studies share the lock, so that a
    # study can be pickled.
    lock = threading.RLock()

    def __init__(self, problem: Problem, path: str | os.PathLike[str] | None) -> None:
        self.trials: list[Trial] = []
        self.problem = problem
        self._study_id = uuid.uuid4().hex
        self._journal: Journal | None = None
        self._is_read_only = self.lacks_allowed = False
        if path is not None:
            self._journal = journal = Journal(path, {"id": self._study_id} | problem.header())
            try:
                if difference := problem.difference_from(journal.header):
                    raise ValueError(
                        f"The journal {journal.path} was started with {difference}, or pass another path as storage."
                    )
                self._replay(journal.header, journal.records, journal.path)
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

    def start(self, x: Tensor, level: int, cost: float, is_enqueued: bool = False) -> Trial:
        """Record a pending run. Without a cost, it waits to start."""
        with self.lock:
            trial = replace(self._new_trial(len(self.trials), x, level), cost=cost, _charge=cost)
            trial._is_enqueued = is_enqueued
            self._write(trial)
            self.trials.append(trial)
        return trial

    def change(self, trial: Trial, **changes: Any) -> None:
        with self.lock:
            self._write(replace(trial, **changes))
            vars(trial).update(changes)

    def charge(self, trial: Trial, cost: float, **changes: Any) -> None:
        """Set the price of the try under way. With 0, the trial waits to start."""
        self.change(trial, cost=trial.cost - trial._charge + cost, _charge=cost, **changes)

    def pending(self, trial: Any) -> Trial:
        """The study's own pending trial, from its number or from a copy, such as one that a worker sent back."""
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
        if own is None or self._identity(own) != self._identity(trial):
            raise ValueError(f"Trial {trial.number} belongs to another study. Use add(x, level, y) for its result.")
        if own.state != "pending":
            raise ValueError(f"Trial {own.number} was already told (it is {own.state}). Tell each trial once.")
        return own

    def finish(self, trial: Any, result: Any, error: str | None = None) -> Trial:
        """Record the result of a pending run. One that is refused leaves it pending, with the numbers that it held."""
        space, goals, fidelities = self.problem.space, self.problem.goals, self.problem.fidelities
        with self.lock:
            own = self.pending(trial)
            try:
                values = goals.read(result)
            except ValueError as refusal:
                self.change(own, values=own.values | goals.salvage(result), error=str(refusal), _unanswered=0)
                raise ValueError(
                    f"{refusal} Trial {own.number} stays pending, and keeps the numbers in its values: "
                    f"mend the result and call tell({own.number}, result)."
                ) from None
            level = fidelities.index(own.level)
            expected = own._charge or fidelities.expected_costs(self.trials)[level]
            price = values.get("cost", fidelities.unmeasured_cost(level, expected))
            outcome = self._outcome(own, values, error) | {"_charge": 0.0, "_unanswered": 0}
            outcome["cost"] = own.cost - own._charge + price
            # The user's simulator may have overwritten them.
            self.change(own, **outcome, x=space.as_array(own._coordinates), params=space.as_params(own._coordinates))
        if isinstance(trial, Trial):
            vars(trial).update(outcome)
        return own

    def add(self, runs: list[tuple[Tensor, int, dict[str, float]]]) -> None:
        """Record finished runs at no cost, except those that are recorded already."""

        def key(trial: Trial) -> tuple[Any, ...]:
            return *self._identity(trial), *map(trial.values.get, self.problem.goals.outputs)

        with self.lock:
            known = {key(trial) for trial in self.trials if trial.state != "pending"}
            added: list[Trial] = []
            for x, level, values in runs:
                trial = self._new_trial(len(self.trials) + len(added), x, level)
                # In a study's own table, 0 marks a run that was added there too. It says nothing of the level's cost.
                if values.get("cost") == 0:
                    del values["cost"]
                if key(trial := replace(trial, **self._outcome(trial, values))) not in known:
                    known.add(key(trial))
                    added.append(trial)
            self._write(*added)
            self.trials.extend(added)

    def close(self) -> None:
        if self._journal is not None:
            with self.lock:
                self._journal.close()

    def _new_trial(self, number: int, x: Tensor, level: int) -> Trial:
        space = self.problem.space
        x, index = space.locate(x)
        coordinates = tuple(x.tolist())
        return Trial(
            number,
            space.as_array(coordinates),
            self.problem.fidelities.labels[level],
            cost=0.0,
            index=index,
            params=space.as_params(coordinates),
            _coordinates=coordinates,
            _study_id=self._study_id,
            _is_allowed=space.allows(coordinates),
        )

    def _outcome(self, trial: Trial, values: dict[str, float], error: str | None = None) -> dict[str, Any]:
        """The attributes of a trial that has returned ``values``."""
        goals = self.problem.goals
        is_complete = all(name in values for name in goals.outputs)
        return {
            "values": values,
            "value": values[goals.outputs[0]] if is_complete and len(goals.objectives) == 1 else None,
            "is_feasible": is_complete and trial._is_allowed and goals.are_met(values),
            "error": error,
            "state": "complete" if is_complete else "failed",
        }

    def _identity(self, trial: Trial) -> tuple[Any, ...]:
        return trial._study_id, trial._coordinates, trial.level

    def _write(self, *trials: Trial) -> None:
        self.check_writable()
        if self._journal is not None:
            self._journal.append(*map(self._as_record, trials))

    def _as_record(self, trial: Trial) -> Record:
        record = {"number": trial.number, "x": trial._coordinates, "level": self.problem.fidelities.index(trial.level)}
        record |= {name: getattr(trial, name) for name in ("cost", "index", "state", "value", "error")}
        if self.problem.space.is_named:
            record["params"] = self.problem.space.as_params(trial._coordinates)
        if list(trial.values.values()) != ([] if trial.value is None else [trial.value]):
            record["values"] = trial.values
        if trial.state == "pending" and trial._charge != trial.cost:
            record["charge"] = trial._charge
        if self.problem.space.is_restricted:
            record["allowed"] = trial._is_allowed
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

    def _from_record(self, record: Record) -> Trial:
        if record["number"] not in range(len(self.trials) + 1):
            raise ValueError(f"Trial {len(self.trials)} is missing before it.")
        goals, level = self.problem.goals, self.problem.fidelities.index(record["level"])
        trial = self._new_trial(int(record["number"]), finite_tensor(record["x"], "x"), level)
        trial.cost, trial.index = float(record["cost"]), record.get("index", trial.index)
        for key, name in _OPTIONAL.items():
            if key in record:
                setattr(trial, name, type(getattr(Trial, name))(record[key]))
        if self._is_read_only:  # A writer has its own `allowed`, which may have changed.
            trial._is_allowed = bool(record.get("allowed", True))
        if record["state"] == "pending":
            trial.values, trial.error = goals.salvage(record.get("values")), record.get("error")
            trial._charge = float(record.get("charge", trial.cost))
            return trial
        read = goals.read if record["state"] == "complete" else goals.salvage
        return replace(trial, **self._outcome(trial, read(record.get("values", record["value"])), record["error"]))
