"""The loops that `Study` is measured against: BoTorch's, written as its tutorials write them, and SMT-optim."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    FixedFeatureAcquisitionFunction,
    PosteriorMean,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qMultiFidelityLowerBoundMaxValueEntropy,
)
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.quasirandom import SobolEngine

from benchmarks.optimization.problems import Problem

SEARCH = {"q": 1, "num_restarts": 8, "raw_samples": 256}
# A multi-fidelity loop can go on buying cheap runs for hours; this many choices end it.
MAX_CHOICES = 40
# SMT-optim takes up to 20 seconds for each.
MAX_SMT_CHOICES = 20


@dataclass
class History:
    """The runs of one loop: points in the unit cube, levels and values."""

    problem: Problem
    points: list[Tensor] = field(default_factory=list)
    levels: list[int] = field(default_factory=list)
    values: list[list[float]] = field(default_factory=list)

    @property
    def remaining(self) -> float:
        return self.problem.budget * (1 + 1e-9) - sum(self.problem.costs[level] for level in self.levels)

    @property
    def gains(self) -> Tensor:
        """``n x m``, the values negated, because BoTorch maximises."""
        return -torch.tensor(self.values, dtype=torch.float64)

    def run(self, point: Tensor, level: int) -> None:
        lower, upper = self.problem.bounds
        self.points.append(point)
        self.levels.append(level)
        self.values.append(self.problem(lower + point.numpy() * (upper - lower), level))

    def untried(self, level: int) -> Tensor:
        """The rows of a table, in the unit cube, that have not been run at ``level``."""
        lower, upper = self.problem.bounds
        rows = torch.tensor((self.problem.candidates - lower) / (upper - lower))
        for point, its_level in zip(self.points, self.levels, strict=True):
            if its_level == level:
                rows = rows[(rows != point).any(dim=-1)]
        return rows


def single_level(problem: Problem, seed: int) -> History:
    """`SingleTaskGP` on the target level alone."""
    history = _start(problem, seed, {problem.target_level: _initial_size(problem)})
    while history.remaining >= problem.costs[-1]:
        history.run(single_level_step(history), problem.target_level)
    return history


def single_level_step(history: History) -> Tensor:
    """Fit, and maximise `qLogExpectedImprovement`, or its noisy form for constraints or for several objectives."""
    problem, points = history.problem, torch.stack(history.points)
    model = SingleTaskGP(points, history.gains)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    if problem.num_objectives > 1:
        origin = [0.0] * problem.num_objectives
        acquisition = qLogNoisyExpectedHypervolumeImprovement(model, origin, points, prune_baseline=True)
    elif problem.num_constraints:
        acquisition = qLogNoisyExpectedImprovement(
            model,
            points,
            objective=GenericMCObjective(lambda Y, X=None: Y[..., 0]),
            constraints=[lambda Y, column=1 + index: -Y[..., column] for index in range(problem.num_constraints)],
        )
    else:
        acquisition = qLogExpectedImprovement(model, best_f=history.gains.max())
    return _best_target_point(acquisition, history)


def smt_optim(problem: Problem, seed: int) -> History:
    """SMT-optim's default for several levels, MFSEGO, with its own initial design."""
    from smt_optim import minimize

    history = History(problem)
    lower, upper = problem.bounds

    def result(x: np.ndarray, level: int, column: int) -> float:
        if column == 0:
            history.run(torch.tensor((x.ravel() - lower) / (upper - lower)), level)
        return problem(x.ravel(), level)[column]

    objective, *limited = (
        [partial(result, level=level, column=column) for level in range(len(problem.costs))]
        for column in range(1 + problem.num_constraints)
    )
    minimize(
        objective,
        problem.bounds.T,
        costs=list(problem.costs),
        max_iter=MAX_SMT_CHOICES,
        max_budget=problem.budget,
        constraints=[{"fun": levels, "upper": 0.0} for levels in limited],
        driver_kwargs={"seed": seed},
        verbose=False,
    )
    return history


def multi_fidelity(problem: Problem, seed: int) -> History:
    """`SingleTaskMultiFidelityGP`, whose last run is its predicted optimum at the target level.

    The acquisition is the lower-bound max-value entropy: the knowledge gradient takes seconds even in one dimension.
    """
    size, target = _initial_size(problem), problem.target_level
    sizes = {level: 2 * size if level else 5 * size for level in range(target)} | {target: math.ceil(size / 2)}
    history = _start(problem, seed, sizes)
    fidelities = torch.linspace(0.5, 1.0, target + 1, dtype=torch.float64)
    model = _fit_multi_fidelity(history, fidelities)
    for _ in range(MAX_CHOICES):
        affordable = [
            level for level, cost in enumerate(problem.costs) if cost + problem.costs[-1] <= history.remaining
        ]
        if not affordable:
            break
        acquisition = _value_per_cost(model, history, fidelities)
        choice = _best_run(acquisition, history, {level: float(fidelities[level]) for level in affordable})
        history.run(choice[:-1], int(_level_of(choice, fidelities)))
        model = _fit_multi_fidelity(history, fidelities, warm_start=model)
    history.run(_predicted_optimum(model, history), target)
    return history


def _initial_size(problem: Problem) -> int:
    return min(problem.bounds.shape[1] + 2, 8)


def _start(problem: Problem, seed: int, sizes: dict[int, int]) -> History:
    """Run a nested initial design: the first points of one Sobol sequence, or of a shuffled table."""
    torch.manual_seed(seed)
    history = History(problem)
    if problem.candidates is None:
        design = SobolEngine(problem.bounds.shape[1], scramble=True, seed=seed).draw(64, dtype=torch.float64)
    else:
        design = history.untried(0)[torch.randperm(len(problem.candidates))]
    for level, size in sizes.items():
        for point in design[:size]:
            history.run(point, level)
    return history


def _unit_cube(dimension: int) -> Tensor:
    return torch.tensor([[0.0] * dimension, [1.0] * dimension], dtype=torch.float64)


def _with_fidelity(points: Tensor, fidelity: float) -> Tensor:
    return torch.nn.functional.pad(points, (0, 1), value=fidelity)


def _level_of(X: Tensor, fidelities: Tensor) -> Tensor:
    return (X[..., -1:] - fidelities).abs().argmin(dim=-1)


def _best_target_point(acquisition: AcquisitionFunction, history: History) -> Tensor:
    problem = history.problem
    if problem.candidates is None:
        point, _ = optimize_acqf(acquisition, _unit_cube(problem.bounds.shape[1]), **SEARCH)
    else:
        point, _ = optimize_acqf_discrete(acquisition, q=1, choices=history.untried(problem.target_level))
    return point[0]


def _fit_multi_fidelity(
    history: History, fidelities: Tensor, warm_start: SingleTaskMultiFidelityGP | None = None
) -> SingleTaskMultiFidelityGP:
    X = torch.cat([torch.stack(history.points), fidelities[history.levels, None]], dim=-1)
    model = SingleTaskMultiFidelityGP(X, history.gains, data_fidelities=[X.shape[-1] - 1])
    if warm_start is not None:
        vector_to_parameters(parameters_to_vector(warm_start.parameters()).detach(), model.parameters())
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def _predicted_optimum(model: SingleTaskMultiFidelityGP, history: History) -> Tensor:
    dimension = history.problem.bounds.shape[1]
    mean = FixedFeatureAcquisitionFunction(PosteriorMean(model), d=dimension + 1, columns=[dimension], values=[1.0])
    return _best_target_point(mean, history)


def _value_per_cost(model: SingleTaskMultiFidelityGP, history: History, fidelities: Tensor) -> AcquisitionFunction:
    problem = history.problem
    dimension = problem.bounds.shape[1]
    costs = torch.tensor(problem.costs, dtype=torch.float64)
    cost_model = GenericDeterministicModel(lambda X: costs[_level_of(X, fidelities)].unsqueeze(-1))
    if problem.candidates is None:
        points = torch.rand(1000, dimension, dtype=torch.float64)
    else:
        points = history.untried(problem.target_level)
    return qMultiFidelityLowerBoundMaxValueEntropy(
        model,
        candidate_set=_with_fidelity(points, 1.0),
        cost_aware_utility=InverseCostWeightedUtility(cost_model),
        project=lambda X: _with_fidelity(X[..., :-1], 1.0),
    )


def _best_run(acquisition: AcquisitionFunction, history: History, fidelities: dict[int, float]) -> Tensor:
    dimension = history.problem.bounds.shape[1]
    if history.problem.candidates is None:
        fixed = [{dimension: fidelity} for fidelity in fidelities.values()]
        choice, _ = optimize_acqf_mixed(acquisition, _unit_cube(dimension + 1), fixed_features_list=fixed, **SEARCH)
    else:
        runs = [_with_fidelity(history.untried(level), fidelity) for level, fidelity in fidelities.items()]
        choice, _ = optimize_acqf_discrete(acquisition, q=1, choices=torch.cat(runs))
    return choice[0]
