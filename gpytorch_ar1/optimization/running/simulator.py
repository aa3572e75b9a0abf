"""One call of the simulator, as a worker makes it: under its timeout, and with an outcome that can be sent back."""

import pickle
import signal
import subprocess
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from gpytorch_ar1.optimization.values import as_json, result_entries

Simulator = Callable[[Any, Any], Any]
_MOST_ERROR_CHARACTERS = 2000


@dataclass(frozen=True)
class Failure:
    """A run that started and gave no result. Not every exception survives pickling, so it is also described in text."""

    error: Exception
    description: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        return cls(error, f"{type(error).__name__}: {error}{_error_output(error)}")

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


@dataclass(frozen=True)
class Attempt:
    """Calls the simulator, and returns plain values or a `Failure`. What it raises is not the simulator's doing.

    A tensor would cross a process boundary as a handle to memory that goes when its worker does.

    Attributes:
        fn: The simulator, or its pickle: a process pool breaks on a task that it cannot unpickle itself.
        timeout: Seconds after which a signal interrupts the run, where it can.
        is_watched: Whether the study sees the run start, and so can time it. If not, and if no signal can serve, the
            run goes to a thread of its own, which is left behind when its time is up.
        token: Makes the call unlike any other, or Dask would answer a repeated run with its earlier result.
        dask_topic: Where a Dask worker logs the token as the run starts.
    """

    fn: Simulator | bytes
    timeout: float | None
    is_watched: bool
    token: str
    dask_topic: str | None

    def run(self, argument: Any, level: Any) -> Any:
        simulate = pickle.loads(self.fn) if isinstance(self.fn, bytes) else self.fn
        if self.dask_topic is not None:
            from distributed import get_worker

            get_worker().log_event(self.dask_topic, self.token)
        if self.timeout is None or self.is_watched or _has_alarm():
            return self._outcome(simulate, argument, level)
        future = _run_aside(lambda: self._outcome(simulate, argument, level))
        return future.result() if wait([future], self.timeout).done else Failure.timed_out(self.timeout)

    def _outcome(self, simulate: Simulator, argument: Any, level: Any) -> Any:
        try:
            with _alarm_after(self.timeout):
                result = simulate(argument, level)
        except _OutOfTime:
            return Failure.timed_out(self.timeout or 0)
        except Exception as error:
            return Failure.of(error)
        entries = result_entries(result)
        return as_json(result) if entries is None else type(entries)(as_json(entries))


def _error_output(error: BaseException | None) -> str:
    """The end of what a failed subprocess wrote, if it was captured, also under an error that the simulator raised."""
    if error is None:
        return ""
    if not isinstance(error, subprocess.CalledProcessError | subprocess.TimeoutExpired):
        return _error_output(error.__context__)
    output = error.stderr or error.output or ""
    text = (output.decode(errors="replace") if isinstance(output, bytes) else output).strip()
    return text and f"\n{text[-_MOST_ERROR_CHARACTERS:]}"


def _run_aside(work: Callable[[], Any]) -> Future[Any]:
    """In a thread that does not keep the program from ending."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _has_alarm() -> bool:
    """Only a process's main thread takes signals, and Windows has no alarm."""
    return hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()


class _OutOfTime(BaseException):
    """Not an Exception, which a simulator's own handlers might swallow."""


@contextmanager
def _alarm_after(seconds: float | None) -> Iterator[None]:
    if seconds is None or not _has_alarm():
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
