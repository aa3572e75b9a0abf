"""The coverage of propagated statistics, and a probability of one in a million."""

import resource
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import stats

from benchmarks.timing import timed
from benchmarks.uncertainty.problems import Problem
from gpytorch_ar1 import AR1MultiFidelityGP, fit_ar1, nested_design


def true_statistics(problem: Problem) -> np.ndarray:
    """The mean, deviation, 99 % quantile and failure probability, on four million Sobol' points."""
    sequence = stats.qmc.Sobol(len(problem.inputs), seed=0)
    values = np.concatenate([problem.target(problem.sample(sequence.random(2**18) + 2**-31)) for _ in range(16)])
    return np.array([values.mean(), values.std(), np.quantile(values, 0.99), np.mean(values > problem.limit)])


def coverage(problems: Sequence[Problem], repeats: int) -> None:
    print(f"\nThe share of {repeats} designs whose 95 % interval holds the truth, and the median error and half-width.")
    print("Those of the probability are relative to itself, and the others to the true deviation.\n")
    print("| problem | rows | probability | mean | deviation | 99 % quantile | probability |\n" + "|---" * 7 + "|")
    for problem in problems:
        truth, results = true_statistics(problem), []
        for seed in range(repeats):
            result = problem.fitted(seed).propagate(problem.inputs, seed=seed)
            estimates = result.mean, result.stddev, result.quantile(0.99), result.probability(above=problem.limit)
            results.append([[float(end) for end in (estimate, *estimate.interval())] for estimate in estimates])
        value, lower, upper = np.moveaxis(results, 2, 0)
        held, unit = ((lower <= truth) & (truth <= upper)).mean(0), truth[[1, 1, 1, 3]]
        error, width = np.median(abs(value - truth), 0) / unit, np.median(upper - lower, 0) / 2 / unit
        cells = " | ".join("{:.0%} ({:.3f}, {:.3f})".format(*cell) for cell in zip(held, error, width, strict=True))
        print(f"| {problem.name} | {' + '.join(map(str, problem.sizes))} | {truth[3]:.2e} | {cells} |", flush=True)


def rare(repeats: int) -> None:
    """Six standard normal inputs. The event is a half-space, two of them, or all that lies outside a sphere."""
    shapes = {
        "one side": (lambda x: x.sum(1) / 6**0.5, lambda p: {"above": stats.norm.isf(p)}),
        "two sides": (
            lambda x: x.sum(1) / 6**0.5,
            lambda p: {"above": stats.norm.isf(p / 2), "below": stats.norm.ppf(p / 2)},
        ),
        "sphere": (lambda x: np.square(x).sum(1), lambda p: {"above": stats.chi2(6).isf(p)}),
    }
    print(f"\nA probability of 1e-6 in six inputs, on {repeats} designs of 100 + 40 rows\n")
    print(
        "| event | median error | largest | intervals that hold it | seconds | over the time of 1e-2 |\n"
        + "|---" * 6
        + "|"
    )

    def probability(model: AR1MultiFidelityGP, limits: dict[str, float], seed: int) -> list[float]:
        estimate = model.propagate(stats.norm(), seed=seed).probability(**limits)
        return [float(end) for end in (estimate, *estimate.interval())]

    for name, (function, limits) in shapes.items():
        results = []
        for seed in range(repeats):
            coarse, fine = (x.numpy() for x in nested_design([[-5.0] * 6, [5.0] * 6], [100, 40], seed))
            ys = [0.8 * function(coarse) + 0.3 * coarse[:, 0], function(fine)]
            model = fit_ar1(AR1MultiFidelityGP.from_levels([coarse, fine], ys, warn=False), progress=False)
            (_, common), (figures, seconds) = (
                timed(partial(probability, model, limits(p), seed)) for p in (1e-2, 1e-6)
            )
            results.append([*figures, seconds, seconds / common])
        value, lower, upper, seconds, ratio = np.transpose(results)
        errors, held = abs(value / 1e-6 - 1), np.sum((lower <= 1e-6) & (upper >= 1e-6))
        print(
            f"| {name} | {np.median(errors):.1%} | {errors.max():.1%} | {held} | {np.median(seconds):.1f} "
            f"| {np.median(ratio):.1f} |",
            flush=True,
        )
    print(f"\nThe process has taken at most {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB.")
