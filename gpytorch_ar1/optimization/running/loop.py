"""One call of `Study.optimize`: start runs, record how they end, and lose none of them on the way out."""

import logging
import math
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing, suppress
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from gpytorch_ar1.errors import warn
from gpytorch_ar1.optimization.running.scheduler import Scheduler
from gpytorch_ar1.optimization.running.simulator import Failure
from gpytorch_ar1.optimization.running.streaks import FailureStreaks, is_coding_error
from gpytorch_ar1.optimization.running.workers import Job, Workers
from gpytorch_ar1.optimization.storage.summaries import pareto_front
from gpytorch_ar1.optimization.storage.trials import TrialStorage
from gpytorch_ar1.optimization.trial import Trial

# A run of which nothing was heard this often is tried alone, since a dying worker takes its neighbours' runs with it.
_UNANSWERED_BEFORE_ISOLATION = 2
# Runs that cost nothing use up no budget, so this many in a row end the loop, if two were of the top level.
_MOST_FREE_RUNS = 30
_DEATH = "its process died each time that it was started"
logger = logging.getLogger("gpytorch_ar1.optimization.study")

_FORMAT = "{l_bar}{bar}| cost {n:.4g}/{total:.4g} [{elapsed}<{remaining}{postfix}]"


class Progress:
    """Shows the cost of the finished runs and the best result, under a line with the ranges as they were read."""

    def __init__(self, storage: TrialStorage, budget: float, is_shown: bool) -> None:
        self._storage = storage
        if is_shown:
            tqdm.write(f"Searching {storage.problem.space.summary()}", file=sys.stderr)
        total = max(budget, math.fsum(trial.cost for trial in storage.trials))
        self._bar = tqdm(total=total, initial=self._settled_cost(), bar_format=_FORMAT, disable=not is_shown)

    def update(self) -> None:
        if self._bar.disable:
            return
        trials, problem = self._storage.trials, self._storage.problem
        shown: dict[str, float | None] = {}
        if best := pareto_front(trials, problem):
            shown = {"best": best[0].value} if problem.goals.has_one_optimum else {"front": len(best)}
        self._bar.set_postfix(shown | {"failed": sum(trial.state == "failed" for trial in trials)}, refresh=False)
        self._bar.update(min(self._settled_cost(), self._bar.total) - self._bar.n)

    def report_failure(self, trial: Trial) -> None:
        with tqdm.external_write_mode(file=sys.stderr):
            logger.warning("Trial %d failed at level %s with %s", trial.number, trial.level, trial.error)

    def close(self) -> None:
        self._bar.close()

    def _settled_cost(self) -> float:
        return math.fsum(trial.cost for trial in self._storage.trials if trial.state != "pending")


class OptimizationLoop:
    """Starts runs and records their results until a budget is spent.

    Attributes:
        is_stopping: Set to start no more runs.
    """

    def __init__(self, scheduler: Scheduler, workers: Workers, budget: float, retries: int) -> None:
        if not isinstance(retries, int | np.integer) or retries < 0:
            raise ValueError(f"retries is {retries!r}. Pass how often to repeat a failed run: 0 or more.")
        self._scheduler, self._storage, self._workers = scheduler, scheduler.storage, workers
        self._budget, self._retries = budget, retries
        self._streaks = FailureStreaks(self._storage.trials, self._storage.problem.fidelities)
        self._has_returned_a_run = False
        self._unstarted_retries: set[Trial] = set()
        self._free_runs: list[int] = []
        self.is_stopping = False

    @property
    def is_busy(self) -> bool:
        return bool(self._workers.jobs)

    def run(self, on_finish: Callable[[Trial], None], shows_progress: bool) -> None:
        """Run until the budget is spent. Runs that are under way when this raises are recorded as they end."""
        self._storage.save_held_results()
        self._scheduler.reclaim()
        with closing(Progress(self._storage, self._budget, shows_progress)) as progress:
            try:
                while (has_started := self._start_one(on_finish)) or self.is_busy:
                    for job in self._workers.ended(block=not has_started):
                        if self._record(job, progress):
                            on_finish(job.trial)
            except BaseException:
                self._cancel_jobs()
                raise
            finally:
                self._refund_unstarted_retries()
        self._explain_an_early_end()

    def wait_for_running_jobs(self) -> None:
        """Record the runs that an interruption left under way, as they end."""
        if self.is_busy:
            logger.warning("Waiting for runs that are under way. Ctrl-C gives them up.")
        try:
            while self.is_busy:
                for job in self._workers.ended(block=True):
                    self._record_late(job)
        finally:
            self._workers.jobs = []

    def _start_one(self, on_finish: Callable[[Trial], None]) -> bool:
        if self.is_stopping or self._streaks.too_long() or self._workers.room <= 0:
            return False
        running = [job.trial for job in self._workers.jobs]
        if any(trial._unanswered > _UNANSWERED_BEFORE_ISOLATION for trial in running):
            return False
        if (trial := self._scheduler.next_for_workers(self._budget, running)) is None:
            return False
        if trial._unanswered > _UNANSWERED_BEFORE_ISOLATION:
            on_finish(self._storage.finish(trial, None, _DEATH))
            return True
        if trial._unanswered == _UNANSWERED_BEFORE_ISOLATION and running:
            return False
        self._unstarted_retries.discard(trial)
        # Counted beforehand, because the run may take this process with it.
        self._storage.change(trial, attempts=trial.attempts + 1, _unanswered=trial._unanswered + 1)
        try:
            self._workers.submit(trial, self._storage.problem.space.as_argument(trial._coordinates))
        except KeyboardInterrupt:
            self._storage.change(trial, _unanswered=trial._unanswered - 1)
            raise
        except Exception:
            self._refund(trial)
            raise
        return True

    def _record(self, job: Job, progress: Progress) -> bool:
        """Record how a run ended, and say whether that finishes its trial."""
        trial, outcome = job.trial, self._outcome(job)
        error = outcome.error if isinstance(outcome, Failure) else None
        # Until its result is on record, the run stays under way for `_cancel_jobs` to find.
        if trial.state == "pending":
            self._storage.finish(trial, *((outcome,) if error is None else (None, outcome.description)))
        self._workers.jobs.remove(job)
        if error is not None:
            progress.report_failure(trial)
        if trial.state == "failed" and trial._retries < self._retries and self._scheduler.retry(trial, self._budget):
            self._unstarted_retries.add(trial)
        self._streaks.note(trial, error)
        self._stop_if_runs_are_free(trial)
        progress.update()
        return trial.state != "pending"

    def _stop_if_runs_are_free(self, trial: Trial) -> None:
        fidelities = self._storage.problem.fidelities
        level = fidelities.index(trial.level)
        self._free_runs = [*self._free_runs, level] if fidelities.is_free(level, trial.cost) else []
        is_endless = len(self._free_runs) >= _MOST_FREE_RUNS and self._free_runs.count(fidelities.runnable[-1]) > 1
        if is_endless and not self.is_stopping:
            self.is_stopping = True
            warn(
                f"The last {len(self._free_runs)} runs reported a cost of about 0, so the budget would never end, and "
                "the study has stopped. Report costs in the unit of costs=, or leave the key 'cost' out."
            )

    def _outcome(self, job: Job) -> Any:
        """A result or a `Failure`. It raises if the executor is at fault."""
        if not job.future.done():
            return self._workers.give_up(job)
        error = job.future.exception()
        if error is None:
            self._has_returned_a_run = True
            return job.future.result()
        if isinstance(error, Exception) and not isinstance(error, BrokenExecutor | CancelledError):
            # Dask and submitit outlive their workers, and an executor that has returned a run can start one.
            if self._has_returned_a_run or type(error).__name__ in ("KilledWorker", "UncompletedJobError"):
                return Failure.of(error)
            raise ValueError(
                f"The executor could not start the simulator ({error!r}), and nothing was charged. "
                "Pass a function that its workers can unpickle, and install gpytorch_ar1 where they run."
            ) from error
        if isinstance(error, BrokenExecutor):
            if not job.ran_with_others and job.trial._unanswered >= _UNANSWERED_BEFORE_ISOLATION:
                self._storage.finish(job.trial, None, _DEATH)
            error.add_note(
                "Call optimize with a new executor. A run that keeps killing its worker will count as failed."
            )
        raise error

    def _cancel_jobs(self) -> None:
        """Cancel what has not started, and have the rest recorded as it ends."""
        for job in list(self._workers.jobs):
            job.future.cancel()
            if not job.future.done():
                # The study was interrupted, so the run is not to blame if this process ends before it does.
                with suppress(ValueError, OSError):
                    self._storage.change(job.trial, _unanswered=0)
            job.future.add_done_callback(lambda _, job=job: self._record_late(job))  # type: ignore[misc]

    def _record_late(self, job: Job) -> None:
        """Only a result is recorded: a failure may come from the interruption, so its trial stays pending."""
        trial, future = job.trial, job.future
        # The error that ended the loop is the one to report.
        with self._storage.lock, suppress(ValueError, OSError):
            self._workers.jobs.remove(job)
            if trial.state != "pending" or not future.done():
                return
            error = None if future.cancelled() else future.exception()
            if isinstance(error, BrokenExecutor | SystemExit):
                return
            if (future.cancelled() and self._workers.reports_starts) or (
                isinstance(error, Exception) and not self._has_returned_a_run
            ):
                self._refund(trial)
            elif future.cancelled() or error is not None or isinstance(future.result(), Failure):
                self._storage.change(trial, _unanswered=0)
            else:
                self._storage.finish(trial, future.result())

    def _refund(self, trial: Trial) -> None:
        """A run that never started costs nothing, and waits for the next call."""
        self._storage.charge(trial, 0.0, attempts=trial.attempts - 1, _unanswered=max(trial._unanswered - 1, 0))

    def _refund_unstarted_retries(self) -> None:
        for trial in self._unstarted_retries:
            with suppress(ValueError, OSError):  # The error that ended the loop is the one to report.
                self._storage.charge(trial, 0.0)

    def _explain_an_early_end(self) -> None:
        if streak := self._streaks.too_long() or ({} if self.is_stopping else self._streaks.cut_short()):
            for trial, error in streak.items():
                self._storage.change(
                    trial, _deserves_rerun=is_coding_error(error) or trial.attempts <= self._retries + 1
                )
            level = trial.level
            failures = f"{len(streak)} failures in a row" if len(streak) > 1 else f"trial {trial.number} failed"
            message = (
                f"To keep its budget, the study stopped after {failures} at level {level!r}. "
                "Mend the simulator if it is at fault, and call optimize again."
            )
            if causes := [error for error in streak.values() if error is not None]:
                causes[-1].add_note(f"{message} Let it return None at points that cannot be run.")
                raise causes[-1]
            warn(f"The simulator returned None, NaN or inf. {message}")
        elif self._workers.room <= 0 and not self.is_stopping and self._scheduler.can_pay_for_more(self._budget):
            raise TimeoutError(
                "Every worker is lost to a run that exceeded its timeout and cannot be ended. "
                "Call optimize with a new executor; a process pool can end such runs."
            )
