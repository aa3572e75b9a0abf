"""Calibration against a closed form, and the coverage of its intervals."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from benchmarks.uncertainty.problems import Problem

_NOISE, _READINGS = 0.02, 10


def linear(repeats: int) -> None:
    """Under a normal prior and known noise, the posterior of a simulator that is linear in θ is normal."""

    def line(x: np.ndarray, offset: np.ndarray, slope: np.ndarray) -> list[np.ndarray]:
        return [0.8 * offset + slope * x, offset + slope * x]

    problem, errors = Problem(line, [stats.uniform(), stats.norm(), stats.norm()], (40, 15)), []
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        basis = np.c_[np.ones(_READINGS), rng.random(_READINGS)]
        y = basis @ rng.standard_normal(2) + 0.1 * rng.standard_normal(_READINGS)
        covariance = np.linalg.inv(np.eye(2) + basis.T @ basis / 0.01)
        mean, stddev = covariance @ basis.T @ y / 0.01, covariance.diagonal() ** 0.5
        priors = {1: stats.norm(), 2: stats.norm()}
        fit = problem.fitted(seed).calibrate(basis[:, 1], y, priors, noise=0.01, discrepancy=False, seed=seed)
        errors.append([abs(fit.mean.numpy() - mean) / stddev, abs(fit.samples.numpy().std(0) / stddev - 1)])
    worst = np.max(errors, 2)
    (mean, stddev), (most_mean, most_stddev) = np.median(worst, 0), worst.max(0)
    print(f"\nA linear simulator, {repeats} repeats: the worse parameter's error, as the median (and the largest).")
    print(f"Mean: {mean:.3f} ({most_mean:.3f}) deviations. Deviation: {stddev:.1%} ({most_stddev:.1%}).")


def coverage(problems: Sequence[Problem], repeats: int) -> None:
    """The true parameters are drawn from the prior, and the noise is learned."""
    print(f"\n{repeats} repeats with {_READINGS} readings: the share of 95 % intervals that hold the truth\n")
    print(
        "| simulator | parameters | their width over the prior's | reality, under a wrong simulator | its RMS error |"
    )
    print("|---" * 5 + "|")
    for problem in problems:
        held, widths, reality_held, errors = np.mean([_repeat(problem, seed) for seed in range(repeats)], 0)
        print(f"| {problem.name} | {held:.0%} | {widths:.2f} | {reality_held:.0%} | {errors**0.5:.3f} |", flush=True)


def _repeat(problem: Problem, seed: int) -> list[float]:
    rng, model = np.random.default_rng([seed, 1]), problem.fitted(seed)
    priors, theta = dict(enumerate(problem.inputs[1:], 1)), problem.sample(rng.random((1, len(problem.inputs))))[0, 1:]
    x, new = (np.arange(_READINGS) + rng.random(_READINGS)) / _READINGS, rng.random(20)
    noise, phase = _NOISE * rng.standard_normal(_READINGS), rng.uniform(0, 2 * np.pi)

    def simulator(x: np.ndarray) -> np.ndarray:
        return problem.levels(x, *theta)[-1]

    def reality(x: np.ndarray) -> np.ndarray:
        return simulator(x) + 0.08 * np.sin(5 * x + phase) + 0.1 * x**2

    fit = model.calibrate(x, simulator(x) + noise, priors, discrepancy=False, num_samples=1024, seed=seed)
    lower, upper = (end.numpy() for end in fit.interval())
    prediction = model.calibrate(x, reality(x) + noise, priors, num_samples=512, seed=seed).predict(new)
    mean, low, high = (column[:, 0].numpy() for column in (prediction.mean, *prediction.interval()))
    return [
        np.mean((lower <= theta) & (theta <= upper)),
        np.mean((upper - lower) / [np.ptp(prior.interval(0.95)) for prior in priors.values()]),
        np.mean((low <= reality(new)) & (reality(new) <= high)),
        np.mean((mean - reality(new)) ** 2),
    ]
