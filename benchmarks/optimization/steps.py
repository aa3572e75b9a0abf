"""The time of `Study.ask` beside that of one step of the single-level BoTorch loop, at 100 trials."""

import time
import warnings
from functools import partial
from statistics import fmean

import numpy as np
import torch

from benchmarks.optimization import rivals
from benchmarks.optimization.problems import Problem
from benchmarks.optimization.records import print_table
from benchmarks.timing import timed
from gpytorch_ar1 import Study

# Only some calls of ask refit the model, so these are averaged. Their middle is the 100th trial.
TIMED_TRIALS = range(90, 110)


def time_steps(problems: dict[str, Problem]) -> None:
    """The two take turns, so that a busy moment hits them alike. The rival's points are the study's, at the target."""
    rows = []
    for name, problem in problems.items():
        study, history = Study(problem.bounds, costs=problem.costs), rivals.History(problem)
        lower, upper = problem.bounds
        ours, theirs = [], []
        for number in range(TIMED_TRIALS.stop):
            trial, seconds = timed(study.ask)
            if number in TIMED_TRIALS:
                ours.append(seconds)
                with warnings.catch_warnings(action="ignore"):
                    theirs.append(timed(partial(rivals.single_level_step, history))[1])
            study.tell(trial, problem(trial.x, trial.level))
            history.run(torch.tensor((trial.x - lower) / (upper - lower)), problem.target_level)
        figures = [fmean(ours), max(ours), fmean(theirs), fmean(ours) / fmean(theirs)]
        rows.append([name, *(f"{figure:.2f}" for figure in figures)])
    print_table("Seconds per step", ["problem", "ask", "slowest ask", "single-level step", "ratio"], rows)


def time_pending(problems: dict[str, Problem]) -> None:
    """The processor time of 50 calls of ``ask`` with none told, over that of the first 5, after 100 + 20 results."""
    rows = []
    for name, problem in problems.items():
        study, generator = Study(problem.bounds, costs=problem.costs), np.random.default_rng(0)
        for level, size in enumerate((100, 20)):
            x = generator.uniform(*problem.bounds, size=(size, problem.bounds.shape[1]))
            study.add(x, level, [problem(row, level)[0] for row in x])
        study.discard(study.ask())  # The fit is not timed.
        times = [time.process_time()]
        for _ in range(50):
            study.ask()
            times.append(time.process_time())
        few, many = times[5] - times[0], times[50] - times[0]
        rows.append([name, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}"])
    print_table("Seconds with none told", ["problem", "5 calls", "50 calls", "ratio"], rows)
