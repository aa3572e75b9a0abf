"""Run a simulator on trials, in this thread or on an executor."""

import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from typing import Any

from gpytorch_ar1.optimization.trial import Trial

Simulator = Callable[[Any, int], Any]


class Workers:
    """The runs in flight. Without an executor there is one worker: the calling thread."""

    def __init__(self, fn: Simulator, executor: Executor | None, count: int | None) -> None:
        if not callable(fn):
            raise ValueError(f"fn is {fn!r}. Pass a function fn(x, level) that returns a number.")
        if count is not None and (executor is None or count < 1):
            raise ValueError(f"workers is {count}. Pass a positive number together with an executor, or leave it out.")
        if isinstance(executor, ProcessPoolExecutor):
            _check_picklable(fn)
        self._fn, self._executor = fn, executor
        self._count = count
        self._running: dict[Future[Any], Trial] = {}

    @property
    def busy(self) -> bool:
        return bool(self._running)

    @property
    def has_room(self) -> bool:
        return len(self._running) < (self._count or _capacity(self._executor))

    def submit(self, trial: Trial, x: Any) -> None:
        if self._executor is not None:
            future = self._executor.submit(self._fn, x, trial.level)
        else:
            future = Future()
            try:
                future.set_result(self._fn(x, trial.level))
            except Exception as error:
                future.set_exception(error)
        self._running[future] = trial

    def finished(self, block: bool) -> Iterator[tuple[Trial, Any, Exception | None]]:
        """Each run that has ended, with its result or what it raised. ``block`` waits for one, for up to a second.

        A run that ended through no fault of the simulator raises here instead, and is not yielded.
        """
        # The time limit lets Ctrl-C through on Windows, and lets a cluster that grows be noticed.
        wait(self._running, timeout=1.0 if block else 0, return_when=FIRST_COMPLETED)
        for future in [future for future in self._running if future.done()]:
            trial, error = self._running.pop(future), future.exception()
            if error is None:
                yield trial, future.result(), None
            elif isinstance(error, Exception) and not isinstance(error, BrokenExecutor):
                yield trial, None, error
            else:
                raise error

    def abandon(self) -> list[tuple[Trial, Any]]:
        """Cancel what can be cancelled, and return the results that had arrived."""
        running, self._running = self._running, {}
        for future in running:
            future.cancel()
        ended = [future for future in running if future.done() and not future.cancelled()]
        return [(running[future], future.result()) for future in ended if future.exception() is None]


def _capacity(executor: Executor | None) -> int:
    """How many runs an executor takes at once. The interface does not say, so ask the two usual kinds their way."""
    if executor is None:
        return 1
    if hasattr(executor, "_max_workers"):
        return executor._max_workers
    if hasattr(executor, "_client") and hasattr(executor._client, "nthreads"):  # Dask
        return max(sum(executor._client.nthreads().values()), 1)
    return os.cpu_count() or 1


def _check_picklable(fn: Simulator) -> None:
    """Otherwise the pool would report every trial as a failed run, and spend the budget on them."""
    try:
        pickle.dumps(fn)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(
            f"fn cannot be sent to another process ({error}). Define it at the top level of a module, or use threads."
        ) from error
