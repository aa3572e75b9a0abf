"""Recognise results such as 1e30 or -999, with which a simulator says that it has failed."""

import re

from gpytorch_ar1.optimization.trial import Trial

# Squares of larger results would overflow a model.
_LARGEST_RESULT = 1e100
# A number of this size is a penalty if it lies this many times beyond the next smaller result.
_HUGE, _HUGE_LEAP = 1e15, 1e9
# So are numbers that someone typed, from this size on, if they lie this many spreads beyond the other results.
_LEAST_TYPED, _TYPED_LEAP = 999, 100
_TYPED = re.compile(r"(\d\.0*|9\.99+0*)e.*")
# Nobody measures exactly these, so it is enough that they lie one spread below all other results.
_CODES = frozenset(1.0 - 10**digits for digits in range(3, 10))


def penalised(trials: list[Trial], outputs: list[str]) -> dict[int, float]:
    """The penalty of each complete trial that returned one, by the trial's number."""
    complete = [trial for trial in trials if trial.state == "complete"]
    found: dict[int, float] = {}
    for name in outputs:
        values = {trial.values[name] for trial in complete}
        least = _least_penalty(sorted({abs(value) for value in values}))
        penalties = {value for value in values if abs(value) >= least}
        penalties |= _codes_among(values - penalties)
        found |= {trial.number: trial.values[name] for trial in complete if trial.values[name] in penalties}
    return found


def _codes_among(values: set[float]) -> set[float]:
    if len(others := values - _CODES) < 3:
        return set()
    return {code for code in values & _CODES if min(others) - code > max(others) - min(others)}


def _least_penalty(sizes: list[float]) -> float:
    """Where penalties begin among distinct, ascending sizes. All levels are pooled, as one may have few results."""
    sizes = [size for size in sizes if size < _LARGEST_RESULT]
    least, are_typed = _LARGEST_RESULT, True
    for count in reversed(range(1, len(sizes))):
        size, below = sizes[count], sizes[count - 1]
        is_typed = size >= _LEAST_TYPED and _TYPED.fullmatch(f"{size:.6e}") is not None
        is_huge = size >= _HUGE and size > _HUGE_LEAP * below and (below > 0 or is_typed)
        are_typed = are_typed and is_typed
        if is_huge or (are_typed and count >= 3 and size - below > _TYPED_LEAP * (below - sizes[0])):
            least, are_typed = size, True
    return least
