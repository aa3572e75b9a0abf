"""What a study pays for a failure probability, against AK-MCS on the target alone, and where its tolerance stops it.

AK-MCS (Echard et al., 2011) starts from 12 samples, and runs the sample with the least ``|mean − limit| / stddev``
until that is 2 everywhere. It has this package's model here. A method's cost is what it has spent, in target runs,
when its estimate comes within 5 % of the truth for good.
"""

import math
import warnings
from functools import partial
from statistics import geometric_mean, median
from typing import Any

import numpy as np

from benchmarks.optimization.records import Records, median_and_range, print_table
from benchmarks.uncertainty.problems import Problem
from gpytorch_ar1 import AR1MultiFidelityGP, AR1Warning, Study, fit_ar1
from gpytorch_ar1.optimization import Trial
from gpytorch_ar1.uncertainty.distributions import InputDistribution, read_marginal
from gpytorch_ar1.uncertainty.rare_events import WeightedSample, importance_sample

TOLERANCE, BUDGET, INITIAL_RUNS = 0.05, 100, 12
COSTS = [0.05, 1.0]
# The population of AK-MCS holds about this many failures.
FAILURES = 1000


def sample_of(problem: Problem, size: int, seed: int) -> WeightedSample:
    """Weighted samples that resolve the true failures."""
    inputs = InputDistribution(tuple(read_marginal(entry, "an input") for entry in problem.inputs))
    return importance_sample(inputs, [lambda x: problem.target(x) - problem.limit], size, np.random.default_rng(seed))


def true_probability(problem: Problem, sample: WeightedSample) -> float:
    return float(sample.weights @ (problem.target(sample.x) > problem.limit))


def run_ak_mcs(problem: Problem, seed: int) -> dict[str, Any]:
    """A weighted sample stands in for the population of millions that a rare failure needs, and has no error itself."""
    rng, sample = np.random.default_rng(seed), sample_of(problem, 2**13, seed)
    truth = true_probability(problem, sample)
    is_member = rng.random(len(sample.x)) < sample.weights * FAILURES / truth
    x, model, errors = problem.sample(rng.random((INITIAL_RUNS, len(problem.inputs)))), None, []
    while len(x) <= BUDGET:
        model = fit_ar1(
            AR1MultiFidelityGP.from_levels([x], [problem.target(x)], warn=False), warm_start=model, progress=False
        )
        prediction = model.predict(sample.x)
        scores = ((prediction.mean - problem.limit) / prediction.stddev.clamp_min(1e-100))[:, 0].numpy()
        errors.append((len(x), float(sample.weights @ (scores > 0)) / truth - 1))
        sureness = np.where(is_member, np.abs(scores), np.inf)
        # It goes on while it is wrong, where its own rule would stop it too early.
        if sureness.min() >= 2 and abs(errors[-1][1]) <= TOLERANCE:
            break
        x, is_member[sureness.argmin()] = np.vstack([x, sample.x[sureness.argmin()]]), False
    return {"errors": errors}


def run_study(problem: Problem, seed: int) -> dict[str, Any]:
    """Its estimate is read after each target run."""
    truth, errors = true_probability(problem, sample_of(problem, 2**18, 0)), []
    parameters = {f"x{at}": entry for at, entry in enumerate(problem.inputs)}
    study = Study(
        parameters=parameters, costs=COSTS, direction="reliability", constraints={"y": (None, problem.limit)}, seed=seed
    )

    def record(study: Study, trial: Trial) -> None:
        if trial.level == 1:
            errors.append((study.spent, float(study.failure_probability()) / truth - 1))

    def simulate(params: dict[str, float], level: int) -> float:
        return problem.levels(*np.array([*params.values()]))[level]

    with warnings.catch_warnings(action="ignore", category=AR1Warning):
        study.optimize(simulate, BUDGET, progress=False, callbacks=[record], tolerance=TOLERANCE)
    return {"errors": errors, "levels": [trial.level for trial in study.trials]}


def settling_cost(run: dict[str, Any]) -> float:
    settled = math.inf
    for cost, error in reversed(run["errors"]):
        if abs(error) > TOLERANCE:
            break
        settled = cost
    return settled


def compare(records: Records, problems: list[Problem]) -> None:
    rows, ratios = [], []
    for problem in problems:
        rivals, runs = (
            records.of(f"reliability_{problem.name}", name, partial(run, problem))
            for name, run in [("ak_mcs", run_ak_mcs), ("study", run_study)]
        )
        theirs, ours = ([settling_cost(run) for run in own] for own in (rivals, runs))
        ratios.append(median(ours) / min(median(theirs), BUDGET))
        stops, errors = np.abs([run["errors"][-1] for run in runs]).T
        truth = true_probability(problem, sample_of(problem, 2**18, 0))
        costs = [*map(median_and_range, (theirs, ours)), f"{ratios[-1]:.2f}", median_and_range(stops.tolist())]
        rows.append(
            [problem.name, f"{truth:.1e}", *costs, f"{(errors <= 0.1).sum()} of {len(runs)}", f"{errors.max():.1%}"]
        )
    heads = ["problem", "probability", "AK-MCS", "study", "ratio", "stops at", "then within 10 %", "largest error"]
    print_table(
        "Reliability", heads, [*rows, ["geometric mean", "", "", "", f"{geometric_mean(ratios):.2f}", "", "", ""]]
    )
