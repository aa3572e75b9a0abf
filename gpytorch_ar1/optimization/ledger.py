"""A study's list of trials, written through to its journal."""

import os
import uuid
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.optimization.checks import checked_level, checked_result, finite_tensor
from gpytorch_ar1.optimization.journal import Journal, Record
from gpytorch_ar1.optimization.spaces import Space
from gpytorch_ar1.optimization.trial import Trial


class Ledger:
    """Keeps the trials. Every change reaches the journal first, so memory is never ahead of the disk."""

    def __init__(
        self, space: Space, costs: tuple[float, ...], direction: str, storage: str | os.PathLike[str] | None
    ) -> None:
        self.trials: list[Trial] = []
        self._space = space
        self._num_levels = len(costs)
        self._study_id = uuid.uuid4().hex
        self._journal: Journal | None = None
        if storage is not None:
            problem: Record = space.description() | {"costs": list(costs), "direction": direction}
            self._journal = Journal(storage, {"id": self._study_id} | problem)
            try:
                self._replay(self._journal, problem)
            except BaseException:
                self.close()
                raise

    def start(self, x: Tensor, level: int, cost: float) -> Trial:
        """Record a pending run."""
        trial = self._new_trial(len(self.trials), x, level, cost)
        self._write(trial)
        self.trials.append(trial)
        return trial

    def finish(self, trial: Trial, value: float | None, error: str | None = None) -> None:
        """Record the result of a pending run. ``trial`` may be a copy, such as one that a worker sent back."""
        if not isinstance(trial, Trial):
            raise ValueError(
                f"Expected a Trial from ask(), got {trial!r}. For a run of your own, use add(x, level, y)."
            )
        own = self.trials[trial.number] if trial.number < len(self.trials) else None
        if own is None or _identity(own) != _identity(trial):
            raise ValueError(f"Trial {trial.number} belongs to another study. Use add(x, level, y) for its result.")
        if own.state != "pending":
            raise ValueError(f"Trial {own.number} was already told (it is {own.state}). Tell each trial once.")
        self._write(_settle(replace(own), value, error))
        _settle(own, value, error)
        _settle(trial, value, error)

    def add(self, runs: list[tuple[Tensor, int, float | None]]) -> None:
        """Record finished runs at no cost, except those that are recorded already."""
        known = {(trial._coordinates, trial.level, trial.value) for trial in self.trials if trial.state != "pending"}
        added: list[Trial] = []
        for x, level, value in runs:
            trial = _settle(self._new_trial(len(self.trials) + len(added), x, level, cost=0.0), value)
            if (run := (trial._coordinates, level, value)) not in known:
                known.add(run)
                added.append(trial)
        self._write(*added)
        self.trials.extend(added)

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()

    def _new_trial(self, number: int, x: Tensor, level: int, cost: float) -> Trial:
        x, index = self._space.locate(x)
        coordinates = tuple(x.tolist())
        user_x = self._space.as_given(coordinates)
        return Trial(number, user_x, level, cost, index, _coordinates=coordinates, _study_id=self._study_id)

    def _write(self, *trials: Trial) -> None:
        if self._journal is not None:
            self._journal.append(*map(_as_record, trials))

    def _replay(self, journal: Journal, problem: Record) -> None:
        for name in ("bounds", "candidates", "costs", "direction"):
            if journal.header.get(name) != problem.get(name):
                raise ValueError(
                    f"The journal {journal.path} was started with {name}={journal.header.get(name)}, not "
                    f"{problem.get(name)}. Pass the same {name} to resume it, or another path as storage."
                )
        self._study_id = str(journal.header.get("id"))
        for record in journal.records:
            try:
                trial = self._from_record(record)
            except (KeyError, TypeError, ValueError) as error:
                raise ValueError(
                    f"The journal {journal.path} has a damaged record, {record} ({error!r}). "
                    "Repair that line or restore a copy."
                ) from error
            # A trial's later line replaces its earlier one.
            self.trials[trial.number : trial.number + 1] = [trial]

    def _from_record(self, record: Record) -> Trial:
        if record["number"] not in range(len(self.trials) + 1):
            raise ValueError(f"Trial {len(self.trials)} is missing before it.")
        level = checked_level(record["level"], self._num_levels)
        trial = self._new_trial(int(record["number"]), finite_tensor(record["x"], "x"), level, float(record["cost"]))
        if record["state"] == "pending":
            return trial
        return _settle(trial, checked_result(record["value"]), record["error"])


def inputs_of(trials: list[Trial], dimension: int) -> Tensor:
    """The ``n x d`` inputs of ``trials``, in the user's units."""
    coordinates = [trial._coordinates for trial in trials]
    return torch.tensor(coordinates, dtype=torch.float64, device="cpu").reshape(-1, dimension)


def _identity(trial: Trial) -> tuple[Any, ...]:
    return trial._study_id, trial._coordinates, trial.level


def _settle(trial: Trial, value: float | None, error: str | None = None) -> Trial:
    trial.value, trial.error = value, error
    trial.state = "failed" if value is None else "complete"
    return trial


def _as_record(trial: Trial) -> Record:
    fields = {name: getattr(trial, name) for name in ("level", "cost", "index", "state", "value", "error")}
    return {"number": trial.number, "x": trial._coordinates} | fields
