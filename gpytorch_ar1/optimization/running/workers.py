"""Run the simulator in this thread or on an executor, and see how each run ends."""

import math
import os
import pickle
import signal
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from gpytorch_ar1.optimization.trial import Trial
from gpytorch_ar1.optimization.values import as_plain, flat_list, is_number, result_entries

Simulator = Callable[[Any, Any], Any]
# A worker process times its own run. It is given up only this much later, as it may have had to start first.
_SECONDS_OF_GRACE = 30.0
# Waiting no longer lets Ctrl-C through on Windows, and lets a cluster that grows be noticed.
_LONGEST_WAIT = 1.0


@dataclass(frozen=True)
class Failure:
    """A run that started and gave no result. Not every exception survives pickling, so it is also described in text."""

    error: Exception
    description: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        return cls(error, f"{type(error).__name__}: {error}")

    @classmethod
    def timed_out(cls, timeout: float) -> "Failure":
        return cls.of(TimeoutError(f"the run exceeded its timeout of {timeout:g} s"))

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            error = pickle.loads(pickle.dumps(self.error))
        except Exception:
            error = RuntimeError(self.description)
        if self.error.__traceback__ is not None:
            error.add_note("In the worker:\n" + "".join(traceback.format_tb(self.error.__traceback__)))
        return Failure, (error, self.description)


def run_simulator(fn: Simulator | bytes, timeout: float | None, token: str, argument: Any, level: Any) -> Any:
    """Call the simulator, and return plain numbers or a `Failure`. What this raises is not the simulator's doing.

    A tensor would cross a process boundary as a handle to memory that goes when its worker does.

    Args:
        fn: The simulator, or its pickle: a process pool breaks on a task that it cannot unpickle itself.
        timeout: Seconds after which to interrupt the run, where that can be done.
        token: Makes the call unlike any other, or Dask would answer a repeated run with its earlier result.
        argument: The simulator's inputs.
        level: The level to run.
    """
    simulate = pickle.loads(fn) if isinstance(fn, bytes) else fn
    try:
        with _alarm_after(timeout):
            result = simulate(argument, level)
    except _OutOfTime:
        return Failure.timed_out(timeout or 0)
    except Exception as error:
        return Failure.of(error)
    if (entries := result_entries(result)) is None:
        return _portable(result)
    return type(entries)({str(name): _portable(entry) for name, entry in entries.items()})


def _portable(entry: Any) -> Any:
    """Plain numbers, and words for anything else, such as a solver's object that no pickle can hold."""
    try:
        parts = [
            part if isinstance(part, str | None) else float(part) if is_number(part) else repr(part)
            for part in flat_list(entry)
        ]
    except Exception:
        return f"a {type(entry).__name__}"
    return parts[0] if len(parts) == 1 else parts


class _OutOfTime(BaseException):
    """Not an Exception, which a simulator's own handlers might swallow."""


@contextmanager
def _alarm_after(seconds: float | None) -> Iterator[None]:
    """Only a process's main thread takes signals, and Windows has no alarm."""
    if seconds is None or not hasattr(signal, "setitimer") or threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupt(*_: object) -> None:
        raise _OutOfTime

    handler = signal.signal(signal.SIGALRM, interrupt)
    timer = signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, *timer)
        signal.signal(signal.SIGALRM, handler)


@dataclass(eq=False)
class Job:
    """A run that an executor has taken."""

    trial: Trial
    future: Future[Any]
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
        self.jobs: list[Job] = []
        self._hung: list[Future[Any]] = []
        self._attempt()  # Refuses a function that cannot be sent, before any trial is made.

    @property
    def room(self) -> int:
        """How many more runs may start now. A hung run holds its worker until it ends."""
        self._hung = [future for future in self._hung if not future.done()]
        capacity = _capacity(self._executor) or self._count or os.cpu_count() or 1
        # Under a timeout no run may queue, because its clock might be running.
        wanted = self._count or capacity
        return (wanted if self._timeout is None else min(wanted, capacity - len(self._hung))) - len(self.jobs)

    def submit(self, trial: Trial, argument: Any) -> None:
        attempt = self._attempt()
        future: Future[Any] = Future()
        if self._executor is not None:
            future = self._executor.submit(attempt, argument, trial.level)
        elif self._timeout is None:
            future.set_result(attempt(argument, trial.level))
        else:
            _run_aside(future, lambda: attempt(argument, trial.level))
        self.jobs.append(Job(trial, future))
        for job in self.jobs:
            job.ran_with_others |= len(self.jobs) > 1
        self._start_clocks()

    def ended(self, block: bool) -> list[Job]:
        """The jobs that are done or overdue. ``block`` waits a moment for one."""
        self._start_clocks()
        patience = min(_LONGEST_WAIT, (self._timeout or math.inf) / 10) if block else 0
        wait([job.future for job in self.jobs], timeout=patience, return_when=FIRST_COMPLETED)
        return [job for job in self.jobs if job.future.done() or job.deadline < time.monotonic()]

    def give_up(self, job: Job) -> Failure:
        """Leave an overdue run to itself. Without an executor, the next run gets a new thread."""
        if self._executor is not None:
            self._hung.append(job.future)
        return Failure.timed_out(self._timeout or 0)

    def _start_clocks(self) -> None:
        for job in self.jobs:
            if self._timeout and math.isinf(job.deadline) and (job.future.running() or not self.reports_starts):
                job.deadline = time.monotonic() + self._timeout + _SECONDS_OF_GRACE * self._has_processes

    def _attempt(self) -> Simulator:
        try:
            fn = pickle.dumps(self._fn) if isinstance(self._executor, ProcessPoolExecutor) else self._fn
            return partial(run_simulator, fn, self._timeout, uuid.uuid4().hex)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ValueError(
                f"fn cannot be sent to another process ({error}). "
                "Define it at the top level of a module, or use threads."
            ) from error


def _run_aside(future: Future[Any], work: Callable[[], Any]) -> None:
    """In a thread that does not keep the program from ending."""

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    future.set_running_or_notify_cancel()
    threading.Thread(target=run, daemon=True).start()


def _capacity(executor: Executor | None) -> int | None:
    """How many runs an executor takes at once. The interface does not say, so ask the two usual kinds their way."""
    if executor is None:
        return 1
    if hasattr(executor, "_max_workers"):
        return executor._max_workers
    if hasattr(executor, "_client") and hasattr(executor._client, "nthreads"):  # Dask
        return max(sum(executor._client.nthreads().values()), 1)
    return None
