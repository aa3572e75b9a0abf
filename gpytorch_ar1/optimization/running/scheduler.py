"""Hand out the next trial: one that is left over, one that waits, or a new one from the sampler."""

import math
import threading
from dataclasses import replace
from typing import Any

from torch import Tensor

from gpytorch_ar1.optimization.problems.fidelities import Budget
from gpytorch_ar1.optimization.samplers.base import Sampler
from gpytorch_ar1.optimization.samplers.runs import Runs
from gpytorch_ar1.optimization.storage.trials import TrialStorage
from gpytorch_ar1.optimization.trial import Trial
from gpytorch_ar1.optimization.values import on_cpu_with_gradients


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

    def ask(self, count: int, level: Any, fixed: Any) -> list[Trial]:
        """Up to ``count`` trials for the user. A ``level`` is one as trials have it, or None."""
        if level is not None:
            self._check_runnable(level)
        with self._turn:
            trials = self._next(math.inf, count, level, fixed)
            self._asked.update(trial.number for trial in trials)
        return trials

    def next_for_workers(self, total: float, running: list[Trial]) -> Trial | None:
        """First a trial that is paid for and that nobody is known to be running."""
        with self._turn:
            for trial in self._runnable_pending():
                if not trial._is_waiting and trial not in running:
                    return trial
            return next(iter(self._next(total)), None)

    def enqueue(self, x: Tensor, level: Any) -> Trial:
        space = self._problem.space
        self.storage.check_writable()
        coordinates = tuple(space.locate(x)[0].tolist())
        self._check_runnable(level)
        if not space.contains(coordinates):
            raise ValueError(
                f"{space.as_params(coordinates)} lies outside the bounds or linear_constraints. Widen them, or make "
                "the run yourself and add its result."
            )
        if not space.allows(coordinates):
            raise ValueError(f"allowed refuses {space.as_params(coordinates)}. Enqueue a point that it accepts.")
        for trial in self._enqueued_before:
            if (self.storage.first_inputs[trial.number], trial.level) == (coordinates, level):
                self._enqueued_before.remove(trial)
                return trial
        return self.storage.start([(x, level, 0.0)], is_enqueued=True)[0]

    def retry(self, trial: Trial, total: float) -> bool:
        """Make a failed trial pending again, if the budget pays for another try."""
        if self._budget(total).covers(price := self._price(trial.level)):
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

    @on_cpu_with_gradients()
    def _next(self, total: float, count: int = 1, level: Any = None, fixed: Any = None) -> list[Trial]:
        """Waiting trials first. Each new one is chosen in view of those before it, and all are recorded together."""
        self.storage.check_writable()
        problem, budget, fidelities = self._problem, self._budget(total), self._problem.fidelities
        fidelities.check_costs(self.storage.trials)
        started = [trial for trial in self.storage.trials if not trial._is_waiting]
        space = problem.space.restricted(fixed, problem.space.points_of(self.storage.trials))
        waiting = [
            trial
            for trial in self._runnable_pending()
            if trial._is_waiting
            and space.has_fixed_inputs(trial._coordinates)
            and level in (None, trial.level)
            and budget.covers(self._price(trial.level))
        ][:count]
        sampler, chosen = self._sampler.within(space), list[tuple[Tensor, Any, float]]()
        started = sorted(started + waiting, key=lambda trial: trial.number)
        while len(waiting) + len(chosen) < count:
            runs = Runs.from_trials(started, problem)
            choice = (
                sampler.sample(runs, budget)
                if level is None
                else sampler.sample_at(runs, fidelities.index(level), budget)
            )
            if choice is None:
                break
            x, label = space.to_x(choice[0][None])[0], fidelities.labels[choice[1]] if level is None else level
            price = min(self._price(label), total - budget.spent)  # A run may be known to cost less than the mean.
            started.append(
                replace(self.storage.new_trial(len(self.storage.trials) + len(chosen), x, label), cost=price)
            )
            chosen.append((x, label, price))
        for trial in waiting:
            self.storage.charge(trial, self._price(trial.level))
        return waiting + self.storage.start(chosen)

    def _check_runnable(self, level: Any) -> None:
        if not self._problem.fidelities.can_run(level):
            raise ValueError(f"Level {level!r} is not runnable. Choose another, or add its result.")

    def _runnable_pending(self) -> list[Trial]:
        """``allowed`` and ``runnable`` may have changed since a journal's trials were chosen."""
        space, fidelities = self._problem.space, self._problem.fidelities
        pending = [
            trial for trial in self.storage.trials if trial.state == "pending" and trial.number not in self._asked
        ]
        pending = [trial for trial in pending if fidelities.can_run(trial.level)]
        return [trial for trial in pending if space.contains(trial._coordinates) and space.allows(trial._coordinates)]

    def _price(self, level: Any) -> float:
        return self._problem.fidelities.expected_cost(level, self.storage.trials)

    def _budget(self, total: float) -> Budget:
        trials, fidelities = self.storage.trials, self._problem.fidelities
        spent, num_designs = math.fsum(trial.cost for trial in trials), len(fidelities.design_levels)
        return Budget(total, spent, fidelities.expected_costs(trials), num_designs if fidelities.dials else None)
