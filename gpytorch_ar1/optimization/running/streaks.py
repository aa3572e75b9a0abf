"""Tell a broken simulator from one that fails at some points."""

from collections import Counter, defaultdict

from gpytorch_ar1.optimization.problems.fidelities import Fidelities
from gpytorch_ar1.optimization.trial import Trial

_CODING_ERRORS = (NameError, AttributeError, TypeError, LookupError, ImportError, SyntaxError)
# Failures in a row that stop a study: coding errors, other failures of a level that has never worked, and those of
# one that has, where a search along the edge of a failing region explains a few.
_MOST_CODING_ERRORS, _MOST_AT_FIRST, _MOST_LATER = 3, 5, 8


class FailureStreaks:
    """Each level's failures since its last success, with what they raised.

    Levels are counted apart, because a coding error in the target's code would hide between cheap successes. A
    level below the highest runnable one that only returns no result is left to the sampler, which gives it up.
    """

    def __init__(self, trials: list[Trial], fidelities: Fidelities) -> None:
        self._index, self._top = fidelities.index, fidelities.runnable[-1]
        self._proven = {self._index(trial.level) for trial in trials if trial.state == "complete" and trial.cost > 0}
        self._failures: dict[int, dict[Trial, Exception | None]] = defaultdict(dict)
        self._tries: Counter[Trial] = Counter()

    def note(self, trial: Trial, error: Exception | None) -> None:
        """Count a try. Its trial is pending if it is to be retried."""
        self._tries[trial] += 1
        level = self._index(trial.level)
        if trial.state == "complete":
            self._proven.add(level)
            self._failures.pop(level, None)
        elif trial.state == "failed" and (error is not None or level == self._top):
            self._failures[level][trial] = error

    def too_long(self) -> dict[Trial, Exception | None]:
        """A streak that should stop the study; empty if there is none."""
        for level, failures in self._failures.items():
            # Retries count here, or a coding error would cost that many times more.
            if sum(self._tries[trial] for trial in self._coding_errors(level)) >= _MOST_CODING_ERRORS:
                return failures
            if len(failures) >= (_MOST_LATER if level in self._proven else _MOST_AT_FIRST):
                return failures
        return {}

    def cut_short(self) -> dict[Trial, Exception | None]:
        """The coding errors that leave a study without an answer, if its budget ends before they are too many."""
        return self._coding_errors(self._top)

    def _coding_errors(self, level: int) -> dict[Trial, Exception | None]:
        """The failures of a level that has never worked, if all of them are coding errors."""
        failures = self._failures.get(level, {})
        return failures if level not in self._proven and all(map(is_coding_error, failures.values())) else {}


def is_coding_error(error: Exception | None) -> bool:
    """Whether an error points to a mistake in the code rather than to a hard point."""
    return isinstance(error, _CODING_ERRORS)
