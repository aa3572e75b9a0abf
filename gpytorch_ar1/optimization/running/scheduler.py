"""Hand out the next trial: one that is left over, one that waits, or a new one from the sampler."""

import math
import threading
from typing import Any

import torch
from torch import Tensor

from gpytorch_ar1.optimization.problems.fidelities import Budget
from gpytorch_ar1.optimization.samplers.base import Sampler
from gpytorch_ar1.optimization.samplers.runs import Runs
from gpytorch_ar1.optimization.storage.trials import TrialStorage
from gpytorch_ar1.optimization.trial import Trial


class Scheduler:
    """Hands trials to the user or to `Study.optimize`, never to both, and charges each as it does so."""

    def __init__(self, storage: TrialStorage, sampler: Sampler) -> None:
        self.storage = storage
        self._problem = storage.problem
        self._sampler = sampler
        # Trials that the user asked for and will run, which `optimize` must leave alone.
        self._asked: set[int] = set()
        # A script that is started again enqueues the same runs again.
        self._enqueued_before = [trial for trial in storage.trials if trial._is_enqueued]
        # Threads that chose at the same time would choose the same run.
        self._turn = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_turn": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _turn=threading.Lock())

    def ask(self) -> Trial | None:
        with self._turn:
            if (trial := self._next(math.inf)) is not None:
                self._asked.add(trial.number)
        return trial

    def next_for_workers(self, total: float, running: list[Trial]) -> Trial | None:
        """First a trial that is paid for and that nobody is known to be running."""
        with self._turn:
            for trial in self._runnable_pending():
                if not trial._is_waiting and trial not in running:
                    return trial
            return self._next(total)

    def enqueue(self, x: Tensor, level: int) -> Trial:
        space, fidelities = self._problem.space, self._problem.fidelities
        self.storage.check_writable()
        coordinates, label = tuple(space.locate(x)[0].tolist()), fidelities.labels[level]
        if level not in fidelities.runnable:
            raise ValueError(f"Level {label!r} is not runnable. Enqueue another level, or add its result.")
        if not space.allows(coordinates):
            raise ValueError(f"allowed refuses {space.as_params(coordinates)}. Enqueue a point that it accepts.")
        for trial in self._enqueued_before:
            if (trial._coordinates, trial.level) == (coordinates, label):
                self._enqueued_before.remove(trial)
                return trial
        return self.storage.start(x, level, cost=0.0, is_enqueued=True)

    def retry(self, trial: Trial, total: float) -> bool:
        """Make a failed trial pending again, if the budget pays for another try."""
        budget, level = self._budget(total), self._problem.fidelities.index(trial.level)
        if budget.can_pay(level):
            price = budget.costs[level]
            self.storage.charge(trial, price, state="pending", values={}, error=None, _retries=trial._retries + 1)
        return trial.state == "pending"

    def reclaim(self) -> None:
        """Make the runs that a broken simulator failed pending again, at no further cost."""
        for trial in self.storage.trials:
            if trial._deserves_rerun:
                charge = trial.cost / (trial._retries + 1)
                self.storage.change(trial, state="pending", error=None, _charge=charge, _deserves_rerun=False)

    def can_pay_for_more(self, total: float) -> bool:
        return self._budget(total).can_pay(self._problem.fidelities.runnable[-1])

    @torch.inference_mode(False)  # The search needs gradients.
    def _next(self, total: float) -> Trial | None:
        self.storage.check_writable()
        budget = self._budget(total)
        for trial in self._runnable_pending():
            if trial._is_waiting and budget.can_pay(level := self._problem.fidelities.index(trial.level)):
                self.storage.charge(trial, budget.costs[level])
                return trial
        started = [trial for trial in self.storage.trials if not trial._is_waiting]
        if (choice := self._sampler.sample(Runs.from_trials(started, self._problem), budget)) is None:
            return None
        point, level = choice
        return self.storage.start(self._problem.space.to_x(point[None])[0], level, budget.costs[level])

    def _runnable_pending(self) -> list[Trial]:
        """``allowed`` and ``runnable`` may have changed since a journal's trials were chosen."""
        fidelities = self._problem.fidelities
        pending = [trial for trial in self.storage.trials if trial.state == "pending" and trial._is_allowed]
        return [t for t in pending if t.number not in self._asked and fidelities.index(t.level) in fidelities.runnable]

    def _budget(self, total: float) -> Budget:
        trials = self.storage.trials
        return Budget(total, math.fsum(trial.cost for trial in trials), self._problem.fidelities.expected_costs(trials))
