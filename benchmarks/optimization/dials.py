"""A study with a continuous fidelity, against the knowledge gradient on BoTorch's model.

The rival is the loop of BoTorch's tutorial `multi_fidelity_bo`: 16 random runs, then six batches of four, at a cost of
5 plus the fidelity. Its search is lighter than the tutorial's, which takes minutes for a batch.
"""

import math
from functools import partial
from statistics import geometric_mean, median
from typing import Any

import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction, PosteriorMean, qMultiFidelityKnowledgeGradient
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_fidelity import AugmentedBranin, AugmentedHartmann, AugmentedRosenbrock
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from benchmarks.optimization.records import Records, median_and_range, print_table
from gpytorch_ar1 import Float, Study

FIXED_COST, INITIAL_RUNS, BATCHES, BATCH_SIZE = 5.0, 16, 6, 4
FANTASIES, SEARCH = 32, {"num_restarts": 2, "raw_samples": 128, "options": {"maxiter": 60}}
# The study's recommendation is tested at these shares of the rival's cost.
CHECKPOINTS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0)

# Each function, and the number of its last columns that are fidelities.
PROBLEMS = {
    "augmented_hartmann": (AugmentedHartmann(), 1),
    "augmented_branin": (AugmentedBranin(), 1),
    "augmented_rosenbrock": (AugmentedRosenbrock(dim=4), 2),
}


def regret(function: Any, unit: Tensor) -> Tensor:
    """How far the function lies above its least value, at points of the unit cube that include the fidelities."""
    return function(torch.lerp(*function.bounds.double(), unit)) - function.optimal_value


def run_knowledge_gradient(function: Any, num_dials: int, seed: int) -> dict[str, Any]:
    """BoTorch's default kernel is not always positive definite. A step that fails takes its other kernel."""
    torch.manual_seed(seed)
    width, failures = function.dim, 0
    dials, cube = list(range(width - num_dials, width)), torch.tensor([[0.0] * width, [1.0] * width]).double()
    cost = AffineFidelityCostModel(dict.fromkeys(dials, 1 / num_dials), FIXED_COST)
    project = partial(project_to_target_fidelity, target_fidelities=dict.fromkeys(dials, 1.0), d=width)

    def step(X: Tensor, is_last: bool, **options: bool) -> Tensor:
        """The next batch, or at last the predicted optimum."""
        model = SingleTaskMultiFidelityGP(X, -regret(function, X)[:, None], data_fidelities=dials, **options)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        mean = FixedFeatureAcquisitionFunction(PosteriorMean(model), width, dials, [1.0] * num_dials)
        best, value = optimize_acqf(mean, cube[:, :-num_dials], q=1, num_restarts=10, raw_samples=1024)
        if is_last:
            return project(best)
        utility = InverseCostWeightedUtility(cost)
        gradient = qMultiFidelityKnowledgeGradient(
            model, FANTASIES, current_value=value, cost_aware_utility=utility, project=project
        )
        return optimize_acqf(gradient, cube, q=BATCH_SIZE, retry_on_optimization_warning=False, **SEARCH)[0]

    X = torch.rand(INITIAL_RUNS, width, dtype=torch.float64)
    for batch in range(BATCHES + 1):
        try:
            X = torch.cat([X, step(X, batch == BATCHES)])
        except (NotPSDError, ModelFittingError):
            X, failures = torch.cat([X, step(X, batch == BATCHES, linear_truncated=False)]), failures + 1
    # A poor fit can spoil the prediction, so the rival may also answer with its best run.
    predicted, observed = regret(function, project(X[[-1, int(regret(function, X[:-1]).argmin())]])).tolist()
    return {
        "cost": float(cost(X[:-1]).sum()),
        "regret": min(predicted, observed),
        "of_prediction": predicted,
        "failures": failures,
    }


def run_study(function: Any, num_dials: int, cost: float, goal: float, seed: int) -> dict[str, Any]:
    """Until a checkpoint finds the regret of its recommendation down to ``goal``."""
    study = Study(
        [[0.0] * (function.dim - num_dials), [1.0] * (function.dim - num_dials)],
        fidelities={f"s{dial}": Float(0, 1) for dial in range(num_dials)},
        costs=lambda level: FIXED_COST + sum(level.values()) / num_dials,
        seed=seed,
    )

    def simulate(x: Any, level: dict[str, float]) -> float:
        return float(regret(function, torch.tensor([[*x, *level.values()]], dtype=torch.float64)))

    regrets = []
    for share in CHECKPOINTS:
        study.optimize(simulate, share * cost, progress=False)
        regrets.append(simulate(study.recommend().x, study.levels[-1]))
        if regrets[-1] <= goal:
            break
    return {"regrets": regrets, "levels": [list(trial.level.values()) for trial in study.trials]}


def race_on_dials(records: Records, problems: dict[str, tuple[Any, int]]) -> None:
    """The goal of a problem is the median of the rival's final regrets."""
    rows, ratios = [], []
    for name, problem in problems.items():
        rivals = records.of(name, "knowledge_gradient", partial(run_knowledge_gradient, *problem))
        cost, goal = (median(run[key] for run in rivals) for key in ("cost", "regret"))
        runs = records.of(name, "study", partial(run_study, *problem, cost, goal))
        shares = [CHECKPOINTS[len(run["regrets"]) - 1] if run["regrets"][-1] <= goal else math.inf for run in runs]
        ratios.append(median(shares))
        rows.append(
            [name, f"{cost:.0f}", median_and_range([run["regret"] for run in rivals]), median_and_range(shares)]
        )
    heads = ["problem", "the rival's cost", "its final regret", "share of that cost that the study needs"]
    print_table("Continuous fidelities", heads, [*rows, ["geometric mean", "", "", f"{geometric_mean(ratios):.2f}"]])
