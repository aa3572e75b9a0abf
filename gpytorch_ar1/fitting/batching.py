"""Running searches together: all starts of all searches of one shape are one batch of Newton's method."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpytorch_ar1.data.tensors import map_tensors
from gpytorch_ar1.fitting.candidates import CandidateBatch
from gpytorch_ar1.fitting.data import FitData
from gpytorch_ar1.fitting.newton import Evaluation, Stopping, minimize
from gpytorch_ar1.fitting.objective import LevelObjective
from gpytorch_ar1.fitting.search import LevelSearch
from gpytorch_ar1.kernels.stationary import KERNEL_NAMES
from gpytorch_ar1.kernels.terms import OWN
from gpytorch_ar1.levels.noise import NOISE
from gpytorch_ar1.levels.parameters import FEW_SPARE_ROWS

# Above this many rows a search starts on a subset, and stops sooner.
MANY_ROWS = 300
# Candidates are evaluated together for as long as their matrices fit the cache, and searches while they fit memory.
_ENTRIES_PER_EVALUATION, _ENTRIES_PER_RUN = 2**18, 2**21


@dataclass(frozen=True)
class FitControl:
    """How a fit runs.

    Attributes:
        on_step: Called after each evaluation.
        max_steps: A cap on the steps of each descent.
        callback: Gets the best value so far after each step, and ends that descent by returning True.
    """

    objective: str
    seed: int
    on_step: Callable[[], object]
    max_steps: int | None = None
    callback: Callable[[Tensor], bool] | None = None

    def capped(self, steps: int) -> int:
        return steps if self.max_steps is None else min(steps, self.max_steps)


@dataclass(frozen=True)
class SearchJob:
    """A search with its starts. Jobs of one ``group`` compete: a start is dropped once it trails any of theirs.

    Attributes:
        has_choice: Whether several structures compete.
        only_decides: Whether all that matters is which job is the best of its group.
    """

    search: LevelSearch
    starts: CandidateBatch
    group: int
    resumes: bool = False
    has_choice: bool = False
    only_decides: bool = False


def run_jobs(jobs: Sequence[SearchJob], control: FitControl) -> list[tuple[CandidateBatch, list[float]]]:
    """For each job, the best end of each of its models, and that end's value with its penalties."""
    alike = defaultdict(list)
    for number, job in enumerate(jobs):
        alike[job.search.shape, _rescales(job), job.has_choice, job.only_decides].append(number)
    results: dict[int, tuple[CandidateBatch, list[float]]] = {}
    for (shape, *_), numbers in alike.items():
        size = max(_ENTRIES_PER_RUN // max(shape.num_rows, 1) ** 2, 1)
        for first in range(0, len(numbers), size):
            chunk = numbers[first : first + size]
            results.update(zip(chunk, _run([jobs[number] for number in chunk], control), strict=True))
    return [results[number] for number in range(len(jobs))]


def _run(jobs: Sequence[SearchJob], control: FitControl) -> list[tuple[CandidateBatch, list[float]]]:
    first, rescales = jobs[0].search, _rescales(jobs[0])
    data, starts = FitData.joined([job.search.data for job in jobs]), CandidateBatch.joined([j.starts for j in jobs])
    owners = [number for number, job in enumerate(jobs) for _ in job.starts.models]
    if len(jobs) > 1:
        order = sorted(range(len(owners)), key=lambda place: KERNEL_NAMES.index(starts.models[place].kernel))
        starts, owners = starts.select(order), [owners[place] for place in order]
    size = max(_ENTRIES_PER_EVALUATION // max(first.shape.num_rows, 1) ** 2, 1)

    def bind(numbers: list[int]) -> Callable[[Tensor], Evaluation]:
        def objective(batch: list[int]) -> LevelObjective:
            own = data
            if len(jobs) > 1:
                index = torch.tensor([owners[number] for number in batch], device=starts.points.device)
                own = map_tensors(data, lambda values: values.index_select(0, index))
            return LevelObjective(first.objective, first.shape, first.packing, own, starts.select(batch), rescales)

        batches = [numbers[at : at + size] for at in range(0, len(numbers), size)]
        # Several batches are bound anew each time, so that only one holds copies of the data.
        only = objective(numbers) if len(batches) == 1 else None

        def evaluate(points: Tensor) -> Evaluation:
            parts = []
            for batch, part in zip(batches, points.split(size), strict=True):
                parts.append((only or objective(batch))(part))
                control.on_step()
            return Evaluation.joined(parts)

        return evaluate

    groups = list(dict.fromkeys(job.group for job in jobs))
    group = torch.tensor([groups.index(jobs[owner].group) for owner in owners], device=starts.points.device)
    with torch.inference_mode():
        points, end_values = minimize(
            bind, starts.points, starts.free, group, first.bounds(), _stopping(jobs[0], control)
        )
    ends, values = replace(starts, points=points.clone()), end_values.tolist()

    best: list[dict[object, int]] = [{} for _ in jobs]
    for place, (owner, model) in enumerate(zip(owners, starts.models, strict=True)):
        if values[place] < values[best[owner].setdefault(model, place)]:
            best[owner][model] = place
    return [(ends.select(list(own.values())), [values[place] for place in own.values()]) for own in best]


def _rescales(job: SearchJob) -> bool:
    search, starts = job.search, job.starts
    return (
        search.shape.has_common_factor
        and (search.shape.degrees_of_freedom > FEW_SPARE_ROWS or not search.has_priors)
        and bool((starts.free[:, search.packing.span([OWN.parameter, NOISE])] == (starts.present > 0)).all())
    )


def _stopping(job: SearchJob, control: FitControl) -> Stopping:
    size = job.search.shape.num_rows
    if job.search.has_priors:
        # On many rows steps are dear, and a gain of 0.01 per row changes the predicted errors by half a per cent.
        tolerance = (0.3 if job.only_decides else 0.1 if job.has_choice else 0.03) + 0.01 * max(size - MANY_ROWS, 0)
        margin, most_steps = (8.0, 25) if job.has_choice else (5.0, 40)
        most_steps = min(max(12_000 // max(size, 1), 8), most_steps)
    else:
        tolerance, margin, most_steps = 1e-10 if size <= MANY_ROWS else 1e-3, 20.0, 150
    return Stopping(tolerance, margin, control.capped(most_steps), control.callback, job.only_decides)
