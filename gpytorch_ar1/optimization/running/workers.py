"""Run the simulator in this thread or on an executor, and see how each run ends."""

import math
import os
import pickle
import time
import uuid
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from copy import copy
from dataclasses import dataclass
from typing import Any

from gpytorch_ar1.optimization.running.simulator import Attempt, Failure, Simulator
from gpytorch_ar1.optimization.trial import Trial
from gpytorch_ar1.optimization.values import as_plain, is_number

# A worker process times its own run. It is given up only this much later, as it may have had to start first.
_SECONDS_OF_GRACE = 30.0
# Waiting no longer lets Ctrl-C through on Windows, and lets a cluster that grows be noticed.
_LONGEST_WAIT = 1.0


class PolledFuture(Future[Any]):
    """The future of a job that can only be asked whether it is done, as submitit's. It is never cancelled."""

    def __init__(self, job: Any) -> None:
        super().__init__()
        self._job = job
        self.set_running_or_notify_cancel()

    def poll(self) -> None:
        if not self.done() and self._job.done():
            try:
                self.set_result(self._job.result())
            except Exception as error:
                self.set_exception(error)


@dataclass(eq=False)
class Job:
    """A run that an executor has taken."""

    trial: Trial
    future: Future[Any]
    token: str
    deadline: float = math.inf
    ran_with_others: bool = False


class Workers:
    """Submits runs and keeps track of them. Without an executor there is one worker: the calling thread.

    Attributes:
        jobs: The runs that have not yet been dealt with.
        reports_starts: Whether a future of this executor can be cancelled only if its run has not started.
    """

    def __init__(self, fn: Simulator, executor: Executor | None, count: int | None, timeout: float | None) -> None:
        if not callable(fn):
            raise ValueError(f"fn is {fn!r}. Pass a function fn(x, level) that returns a number.")
        if hasattr(executor, "get_executor"):
            raise ValueError("executor is a Dask client. Pass its get_executor().")
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise ValueError(
                f"executor is {executor!r}. Pass a concurrent.futures executor, such as ThreadPoolExecutor(4)."
            )
        if count is not None and (executor is None or not is_number(as_plain(count)) or count < 1):
            raise ValueError(
                f"workers is {count!r}. Pass a positive number together with an executor, or leave it out."
            )
        if timeout is not None and not (is_number(as_plain(timeout)) and 0 < timeout < math.inf):
            raise ValueError(f"timeout is {timeout!r}. Pass the seconds that one run may take, or None.")
        self._fn, self._executor, self._count = fn, executor, count
        self._timeout = None if timeout is None else float(timeout)
        self._has_processes = hasattr(executor, "_processes")  # The standard library's pool, and loky's.
        self.reports_starts = self._has_processes or isinstance(executor, ThreadPoolExecutor)
        # Dask's futures do not tell a queued run from one that has started, so its workers log each start.
        self._dask_topic = f"gpytorch_ar1-{uuid.uuid4().hex}" if timeout and _dask_client(executor) else None
        self.jobs: list[Job] = []
        self._hung: list[Future[Any]] = []
        self._attempt()  # Refuses a function that cannot be sent, before any trial is made.

    @property
    def room(self) -> int:
        """How many more runs may start now. A hung run holds its worker until it ends."""
        self._hung = [future for future in self._hung if not future.done()]
        capacity = _capacity(self._executor) or self._count or os.cpu_count() or 1
        # Under a timeout no run may queue: a process pool reports its next run as started.
        wanted = self._count or capacity
        return (wanted if self._timeout is None else min(wanted, capacity - len(self._hung))) - len(self.jobs)

    def submit(self, trial: Trial, argument: Any) -> None:
        attempt = self._attempt()
        future: Future[Any] = Future()
        if self._executor is None:
            future.set_result(attempt.run(argument, copy(trial.level)))
        else:
            future = self._executor.submit(attempt.run, argument, copy(trial.level))
        self.jobs.append(Job(trial, future if isinstance(future, Future) else PolledFuture(future), attempt.token))
        for job in self.jobs:
            job.ran_with_others |= len(self.jobs) > 1
        self._start_clocks()

    def ended(self, block: bool) -> list[Job]:
        """The jobs that are done or overdue. ``block`` waits a moment for one."""
        self._start_clocks()
        for job in self.jobs:
            if isinstance(job.future, PolledFuture):
                job.future.poll()
        patience = min(_LONGEST_WAIT, (self._timeout or math.inf) / 10) if block else 0
        wait([job.future for job in self.jobs], timeout=patience, return_when=FIRST_COMPLETED)
        return [job for job in self.jobs if job.future.done() or job.deadline < time.monotonic()]

    def give_up(self, job: Job) -> Failure:
        """Leave an overdue run to itself."""
        self._hung.append(job.future)
        return Failure.timed_out(self._timeout or 0)

    def _start_clocks(self) -> None:
        """A run's time counts from when it is seen to start, so its time in a queue does not."""
        if self._timeout is None or not (unstarted := [job for job in self.jobs if math.isinf(job.deadline)]):
            return
        events = _dask_client(self._executor).get_events(self._dask_topic) if self._dask_topic else ()
        started = {token for _, token in events}
        for job in unstarted:
            if job.token in started or (self.reports_starts and job.future.running()):
                job.deadline = time.monotonic() + self._timeout + _SECONDS_OF_GRACE * self._has_processes

    def _attempt(self) -> Attempt:
        try:
            fn = pickle.dumps(self._fn) if isinstance(self._executor, ProcessPoolExecutor) else self._fn
            is_watched = self.reports_starts or self._dask_topic is not None
            return Attempt(fn, self._timeout, is_watched, uuid.uuid4().hex, self._dask_topic)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ValueError(
                f"fn cannot be sent to another process ({error}). "
                "Define it at the top level of a module, or use threads."
            ) from error


def _dask_client(executor: Executor | None) -> Any:
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


def _capacity(executor: Executor | None) -> int | None:
    """How many runs an executor takes at once. The interface does not say, so ask the two usual kinds their way."""
    if executor is None:
        return 1
    if hasattr(executor, "_max_workers"):
        return executor._max_workers
    if client := _dask_client(executor):
        return max(sum(client.nthreads().values()), 1)
    return None
