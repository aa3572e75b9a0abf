"""The two searches that need autograd: a user's GPyTorch kernel, and the bound of a variational level."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.optim.core import OptimizationResult, scipy_minimize
from torch import Tensor

from gpytorch_ar1.data.box import Box
from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.fitting.batching import FitControl, SearchJob
from gpytorch_ar1.fitting.candidates import CandidateBatch
from gpytorch_ar1.fitting.covariance import GivenCorrelation
from gpytorch_ar1.fitting.objective import LevelObjective
from gpytorch_ar1.fitting.search import LevelSearch
from gpytorch_ar1.inference.recursion import LevelPosterior
from gpytorch_ar1.inference.variational import variational_bound
from gpytorch_ar1.levels.noise import NOISE, estimates_noise
from gpytorch_ar1.levels.parameters import LevelParameters, lengthscale_owner

# Large, but finite so that a line search can back away from it.
_FAILED = 1e10


def search_custom_kernel(job: SearchJob, control: FitControl) -> tuple[CandidateBatch, list[float]]:
    """Optimise each start together with the kernel's parameters, and leave the search's kernel at the best."""
    kernel = job.search.parameters.kernel
    owner = lengthscale_owner(kernel)
    assert kernel is not None
    tries_shorter = not job.resumes and owner is not None and owner.raw_lengthscale.requires_grad
    initial, ends = copy.deepcopy(kernel.state_dict()), []
    for number in range(len(job.starts.models)):
        for factor in (1.0, 0.25) if tries_shorter else (1.0,):
            kernel.load_state_dict(initial)
            if owner is not None and factor < 1:
                least = owner.raw_lengthscale_constraint.lower_bound
                owner.lengthscale = least + factor * (owner.lengthscale - least)
            ends.append(
                (*_descend(job.search, job.starts.select([number]), control), copy.deepcopy(kernel.state_dict()))
            )
    end, value, state = min(ends, key=lambda end: end[1])
    kernel.load_state_dict(state)
    return end, [value]


def _descend(search: LevelSearch, start: CandidateBatch, control: FitControl) -> tuple[CandidateBatch, float]:
    kernel, x = search.parameters.kernel, search.coordinates + 0.5
    assert kernel is not None
    objective = LevelObjective(search.objective, search.shape, search.packing, search.data, start, False)
    point, free = start.points[0].clone(), start.free[0]
    trainable = {name: parameter for name, parameter in kernel.named_parameters() if parameter.requires_grad}

    def closure() -> tuple[Tensor, Sequence[Tensor | None]]:
        with torch.enable_grad():
            matrix = kernel(x, x).to_dense()
        correlation = GivenCorrelation(matrix)
        result = objective(point[None], correlation)
        with torch.enable_grad():
            hyperprior = _kernel_hyperprior(search)
            # Its gradient is tr(weights ∂S), the analytic one, plus the kernel's own priors'.
            surrogate = (matrix * correlation.gradient[0]).sum() + hyperprior
        gradients = [result.gradient[0] * free, *_gradients(surrogate, list(trainable.values()))]
        return (result.value[0] + hyperprior).clamp_max(_FAILED), [
            gradient.nan_to_num(0.0, 0.0, 0.0) for gradient in gradients
        ]

    bounds = {"point": (torch.where(free, search.bounds()[0], -math.inf), None)}
    value = _minimize(closure, {"point": point, **trainable}, bounds, 100, {"ftol": 1e-7}, control)
    return replace(start, points=point[None]), value


def polish_bound(
    search: LevelSearch,
    start: LevelParameters,
    box: Box,
    rows: Rows,
    lower: Sequence[LevelPosterior],
    control: FitControl,
) -> LevelParameters:
    """Move a variational level's hyperparameters from the exact optimum of a subset to that of its bound."""
    held = start.space.given | (set() if start.is_noisy and estimates_noise(start.space.spec, rows) else {NOISE})
    values = {name: value.clone().requires_grad_(name not in held) for name, value in start.values.items()}
    parameters, candidate = replace(start, values=values), search.candidates(list(start.weights))
    custom = {} if start.kernel is None else dict(start.kernel.named_parameters("kernel"))
    trainable = {name: value for name, value in (values | custom).items() if value.requires_grad}

    def closure() -> tuple[Tensor, Sequence[Tensor | None]]:
        with torch.enable_grad():
            hyperprior = candidate.hyperprior(
                torch.where(candidate.free, search.points_of(parameters), candidate.points)
            )
            bound = variational_bound(parameters.prior(box, rows), rows, lower)
            value = (bound + hyperprior[0][0] + _kernel_hyperprior(search) - first) / len(rows)
        return value.detach(), _gradients(value, list(trainable.values()))

    if trainable:
        # Measured from its start and per row, the bound stops at the same place whatever the data's units.
        first = variational_bound(start.prior(box, rows), rows, lower)
        _minimize(closure, trainable, None, 20, {"ftol": 1 / len(rows), "gtol": 1 / len(rows)}, control)
    return replace(start, values={name: value.detach() for name, value in values.items()})


def _minimize(
    closure: Callable[[], tuple[Tensor, Sequence[Tensor | None]]],
    parameters: dict[str, Any],
    bounds: Any,
    most_steps: int,
    tolerances: dict[str, float],
    control: FitControl,
) -> float:
    def callback(_: object, result: OptimizationResult) -> None:
        control.on_step()
        if control.callback is not None and control.callback(torch.tensor(result.fval)):
            raise StopIteration

    options = {"maxiter": control.capped(most_steps), **tolerances}
    return scipy_minimize(closure, parameters, bounds, callback, options=options).fval


def _kernel_hyperprior(search: LevelSearch) -> Tensor:
    """-2 log density of the priors that a user's kernel carries."""
    total = search.coordinates.new_zeros(())
    if search.parameters.kernel is not None and search.has_priors:
        for _, module, prior, read, _ in search.parameters.kernel.named_priors():
            total = total - 2 * prior.log_prob(read(module)).sum()
    return total


def _gradients(value: Tensor, parameters: list[Tensor]) -> Sequence[Tensor]:
    if not parameters or not value.requires_grad:
        return [torch.zeros_like(parameter) for parameter in parameters]
    return torch.autograd.grad(value, parameters, materialize_grads=True)
