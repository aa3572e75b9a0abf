"""`fit_ar1`, the tuned fit of a whole model, and what BoTorch's `fit_gpytorch_mll` gets."""

import operator
import time
from collections.abc import Callable
from typing import Any, TypeVar

from botorch.optim.core import OptimizationResult, OptimizationStatus
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor
from tqdm import tqdm

from gpytorch_ar1.diagnostics.direction import review_direction
from gpytorch_ar1.errors import listed
from gpytorch_ar1.fitting.batching import FitControl
from gpytorch_ar1.fitting.field import fit_field
from gpytorch_ar1.fitting.objective import OBJECTIVES
from gpytorch_ar1.fitting.schedule import fit_hierarchies
from gpytorch_ar1.inference.field import FieldOutputs
from gpytorch_ar1.inference.outputs import Outputs
from gpytorch_ar1.levels.spec import check_choice
from gpytorch_ar1.linalg.likelihood import AR1Likelihood

# An AR1MultiFidelityGP, which imports this module.
Model = TypeVar("Model", bound=Any)
_SECONDS_BEFORE_PROGRESS_BAR = 3.0


def fit_ar1(
    model: Model,
    objective: str = "map",
    seed: int = 0,
    *,
    warm_start: Model | None = None,
    progress: bool = True,
) -> Model:
    """Estimate the model's parameters, level by level, and return it ready to predict.

    If rows have only been added since the last fit with this objective and seed, the search starts from that
    fit and skips the levels that did not change.

    Args:
        model: The model to fit, in place.
        objective: ``"map"`` (restricted likelihood with weak priors), ``"reml"``, ``"concentrated"``
            (the paper's) or ``"ml"``.
        seed: Decides the starts, and the subsets of large levels. The same seed gives the same result.
        warm_start: A fitted model of the same form on the first rows of each level, to count as the last fit.
        progress: Whether a fit that takes more than a few seconds shows a progress bar.

    Example:
        >>> model = fit_ar1(AR1MultiFidelityGP.from_levels([X0, X1], [Y0, Y1]))
    """
    check_choice("objective", objective, OBJECTIVES)
    if not isinstance(getattr(model, "outputs", None), Outputs):
        raise ValueError(
            f"fit_ar1 fits an AR1MultiFidelityGP, not a {type(model).__name__}. Fit each member of a model list."
        )
    frozen = _frozen(model)
    if warm_start is not None and warm_start is not model:
        _start_from(model, warm_start)
    with tqdm(
        desc="Fitting", unit=" steps", delay=_SECONDS_BEFORE_PROGRESS_BAR, disable=not progress, leave=False
    ) as bar:
        if frozen:
            _say_frozen(model, frozen)
            _optimize(ExactMarginalLogLikelihood(model.likelihood, model), fit_gpytorch_mll_scipy)
        else:
            _search(model, FitControl(objective, operator.index(seed), bar.update))
    return model.eval()


def fit_as_asked(
    mll: MarginalLogLikelihood,
    closure: Any,
    closure_kwargs: dict[str, Any] | None,
    optimizer: Any,
    optimizer_kwargs: dict[str, Any],
    others: dict[str, Any],
) -> None:
    """Serve ``fit_gpytorch_mll``: by the tuned search if that can do what is asked, else by BoTorch's."""
    model, unused = mll.model, list(others)
    if not isinstance(mll.likelihood, AR1Likelihood):
        model.advisor.note(
            f"The model predicts with its levels' own noise, and not that of this {type(mll.likelihood).__name__}. "
            "Pass model.likelihood, and set the noise with LevelSpec(noise=)."
        )
    is_tuned = (
        type(mll) is ExactMarginalLogLikelihood
        and all(argument is None for argument in (closure, optimizer))
        and not closure_kwargs
        and all(optimizer_kwargs.get(name) is None for name in ("bounds", "parameters"))
    )
    if is_tuned and (frozen := _frozen(model)):
        _say_frozen(model, frozen)
        is_tuned = False
    if is_tuned:
        arguments, options = dict(optimizer_kwargs), dict(optimizer_kwargs.get("options") or {})
        most_steps = min((options.pop(name) for name in ("maxiter", "maxfun") if name in options), default=None)
        callback = _StepCallback(model, arguments.pop("callback", None), arguments.pop("timeout_sec", None))
        unused += [*options, *(name for name, value in arguments.items() if name != "options" and value is not None)]
    if unused:
        model.advisor.note(f"This model's fit has no use for {listed(unused)}. Leave that out.")
    if not is_tuned:
        optimizer = optimizer or fit_gpytorch_mll_scipy
        _optimize(mll, optimizer, closure=closure, closure_kwargs=closure_kwargs, **optimizer_kwargs)
    elif most_steps is None and callback.is_idle:
        fit_ar1(model)
    else:
        _search(model, FitControl("map", 0, lambda: None, most_steps, callback))


class _StepCallback:
    """BoTorch's ``callback`` and ``timeout_sec``, after each step of a search. The value is the present level's."""

    def __init__(self, model: Any, callback: Callable[..., None] | None, timeout: float | None) -> None:
        self.is_idle, self.has_stopped = callback is None and timeout is None, False
        self._parameters, self._callback, self._timeout = dict(model.named_parameters()), callback, timeout
        self._start, self._steps = time.monotonic(), 0

    def __call__(self, value: Tensor) -> bool:
        self._steps, runtime = self._steps + 1, time.monotonic() - self._start
        self.has_stopped |= self._timeout is not None and runtime > self._timeout
        if self._callback is not None and not self.has_stopped:
            try:
                result = OptimizationResult(self._steps, float(value), OptimizationStatus.RUNNING, runtime)
                self._callback(self._parameters, result)
            except StopIteration:
                self.has_stopped = True
        return self.has_stopped


def _search(model: Any, control: FitControl) -> None:
    hierarchies, outputs, names = model.hierarchies, model.outputs, model.names
    is_field = isinstance(outputs, FieldOutputs)
    for results in fit_field(outputs, control) if is_field else fit_hierarchies(hierarchies, control):
        pairs = zip(names.levels, results, strict=True)
        model.advisor.review_convergence([name for name, result in pairs if not result.has_converged])
    outputs.mark_fitted()
    model.review_rows()
    # A field's small components may well be mere noise.
    reviewed = outputs.names(names.outputs)[: 1 if is_field else None]
    model.advisor.review_fit(outputs.hierarchies, reviewed)
    model.advisor.review_orders(outputs.hierarchies, reviewed, names.dials)
    review_direction(model)


def _optimize(mll: MarginalLogLikelihood, optimizer: Callable[..., Any], **arguments: Any) -> None:
    mll.model.review_rows()
    if any(parameter.requires_grad for parameter in mll.parameters()):
        optimizer(mll.train(), **arguments)
    mll.model.outputs.mark_fitted()


def _start_from(model: Any, other: Any) -> None:
    if isinstance(model.outputs, FieldOutputs):
        model.advisor.note("A field is fitted afresh, since its basis follows the rows. Leave out warm_start.")
        return
    state = other.outputs.state_dict()
    shapes = [
        {key: value.shape for key, value in own.items() if ".outlier_table." not in key}
        for own in (model.outputs.state_dict(), state)
    ]
    if shapes[0] != shapes[1]:
        raise ValueError("warm_start has other inputs, outputs, levels or control than the model. Leave it out.")
    model.outputs.check_powers(state, "", "warm_start")
    model.outputs.load_state_dict(state)


def _frozen(model: Any) -> list[str]:
    levels = (level for hierarchy in model.hierarchies for level in hierarchy.levels)
    return list(dict.fromkeys(name for level in levels for name in level.frozen_by_user()))


def _say_frozen(model: Any, names: list[str]) -> None:
    model.advisor.note(
        f"The frozen parameters {listed(names)} are kept. The tuned search cannot hold them, so any others are fitted "
        "by plain maximum likelihood, from where they are. To keep the search, fix values in a LevelSpec instead."
    )
