"""A study's criteria as BoTorch acquisition functions, for loops of your own."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from gpytorch_ar1.data.frames import as_frame
from gpytorch_ar1.optimization.maximizer import Score
from gpytorch_ar1.optimization.problems.fidelities import checked_costs
from gpytorch_ar1.optimization.problems.goals import SIGNS
from gpytorch_ar1.optimization.samplers.acquisition_optimizer import log_pending_penalty
from gpytorch_ar1.optimization.samplers.exploration import log_variance_reduction
from gpytorch_ar1.optimization.samplers.gain import Gain, LinearObjectives
from gpytorch_ar1.optimization.samplers.predictor import SurrogatePredictor
from gpytorch_ar1.optimization.samplers.reliability import FailureUncertainty, limits_of
from gpytorch_ar1.optimization.values import finite_tensor


class LogValuePerCost(AcquisitionFunction):
    """The log of a criterion over the cost of the run. Pending runs are taken to return their predictions."""

    _log = True
    X_pending: Tensor | None  # type: ignore[assignment]

    def __init__(self, model: Model, costs: Sequence[float]) -> None:
        super().__init__(model)
        self._predictor = predictor = SurrogatePredictor.of(model)
        self._costs = predictor.X.new_tensor(checked_costs(costs))
        if len(self._costs) != len(predictor.fidelities):
            raise ValueError(
                f"There are {len(self._costs)} costs for levels {predictor.fidelities.tolist()}. Pass one per level."
            )
        lowest, highest = predictor.split(predictor.X)[0].aminmax(dim=0)
        self._widths = (highest - lowest).where(highest > lowest, 1.0)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Declare the ``p x (d+1)`` runs that are under way."""
        self.X_pending = None if X_pending is None else X_pending.detach().clone()
        self._given_pending = self._predictor.with_pending(self.X_pending)
        self._criterion = self._criterion_of(self._given_pending)

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """``batch_shape`` values of ``batch_shape x q x (d+1)`` runs: the log of their value over their total cost.

        In a batch of ``q > 1``, a run's value is discounted by its squared correlation with each run before it. That
        is a rough guide, so choose batches one run after another, as ``optimize_acqf_mixed`` does.
        """
        if X.shape[-1] != (width := self._predictor.X.shape[-1]):
            raise ValueError(f"X has {X.shape[-1]} columns. Pass the model's {width}, the level column among them.")
        x, levels = self._predictor.split(X.double())
        value = self._criterion(x.flatten(0, -2)).gather(-1, levels.reshape(-1, 1)).view(levels.shape)
        if self.X_pending is not None:
            others, their_levels = self._predictor.split(self.X_pending.double())
            value = value + log_pending_penalty(x / self._widths, levels, others / self._widths, their_levels)
        if X.shape[-2] > 1:
            value = value + self._log_novelty(X.double())
        return (value.logsumexp(dim=-1) - self._costs[levels].sum(dim=-1).log()).to(X.dtype)

    @abstractmethod
    def _criterion_of(self, predictor: SurrogatePredictor) -> Score:
        """Maps ``n x d`` points to ``n x s`` log values, a column per level."""

    def _read_points(self, points: Any) -> Tensor:
        first = self._predictor.models[0]
        if as_frame(points, first.names.inputs) is not None:
            points = first.dataset.schema.read_inputs(points, self._costs.device, first.advisor.note)
        points = finite_tensor(points, "points").to(self._costs.device)
        if points.shape[1:] != self._widths.shape or len(points) == 0:
            raise ValueError(
                f"points has shape {tuple(points.shape)}. Pass r x {len(self._widths)}, without the level column."
            )
        return points

    def _log_novelty(self, X: Tensor) -> Tensor:
        covariance = torch.stack(
            [distribution.covariance_matrix for distribution in self._given_pending.distributions(X)]
        )
        variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-100)
        overlap = (covariance.square() / (variance[..., None] * variance[..., None, :])).mean(dim=0).tril(-1)
        return (1 - overlap).clamp_min(1e-12).log().sum(dim=-1)


class LogGainTowardsAims(LogValuePerCost):
    """`LogGainPerCost`, for objectives and constraints that are any linear functions of the outputs.

    Saved Ax clients refer to this class by its name, so the name must stay.
    """

    def __init__(
        self, model: Model, costs: Sequence[float], linear_objectives: LinearObjectives, X_pending: Tensor | None = None
    ) -> None:
        super().__init__(model, costs)
        self._objectives = linear_objectives.to(self._costs.device)
        self.set_X_pending(X_pending)

    def _criterion_of(self, predictor: SurrogatePredictor) -> Score:
        x, levels = predictor.split(predictor.X)
        return Gain(predictor, self._objectives, baseline=x[levels == len(predictor.fidelities) - 1])


class LogGainPerCost(LogGainTowardsAims):
    """The log of what a run at any level brings to the search for the target's optimum, over its cost.

    That is the target's expected improvement (with several objectives, its expected gain in hypervolume), times its
    chance of being feasible, times the share of its variance at the point that the run removes. Improvement counts
    from the predictions at the model's target-level rows. Optimise it with the level column fixed.

    Args:
        model: A fitted `AR1MultiFidelityGP`, or a model list of them.
        costs: The cost of one run of each level, cheapest first.
        objectives: ``"minimize"`` or ``"maximize"``, by output index. By default the one output is maximised.
        constraints: ``(lower, upper)`` by output index, with None for no limit.
        ref_point: With several objectives, the worst value of interest of each, in its own units and sign. By default
            it lies just beyond the predicted front.
        X_pending: ``p x (d+1)``, the runs that are under way.

    Example:
        >>> gain = LogGainPerCost(model, [1, 10], objectives={0: "minimize"}, constraints={1: (None, 0.0)})
        >>> X, _ = optimize_acqf_mixed(gain, bounds, q=1, num_restarts=8, raw_samples=256,
        ...                            fixed_features_list=[{2: 0.0}, {2: 1.0}])
    """

    def __init__(
        self,
        model: Model,
        costs: Sequence[float],
        objectives: Mapping[int, str] | None = None,
        constraints: Mapping[int, tuple[float | None, float | None]] | None = None,
        ref_point: Any = None,
        X_pending: Tensor | None = None,
    ) -> None:
        if objectives is None and model.num_outputs > 1:
            raise ValueError(f"The model has {model.num_outputs} outputs. Pass objectives, such as {{0: 'minimize'}}.")
        objectives = {0: "maximize"} if objectives is None else objectives
        linear_objectives = LinearObjectives.of(objectives, constraints or {}, list(range(model.num_outputs)))
        if ref_point is not None:
            reference = finite_tensor(ref_point, "ref_point")
            if len(objectives) == 1 or reference.shape != (len(objectives),):
                raise ValueError("ref_point takes one number for each of several objectives. Pass that, or None.")
            linear_objectives = replace(
                linear_objectives,
                reference=reference * reference.new_tensor([SIGNS[way] for way in objectives.values()]),
            )
        super().__init__(model, costs, linear_objectives, X_pending)


class LogVarianceReductionPerCost(LogValuePerCost):
    """The log of ``mean_z cov(Z_target(z), Z_l(x))² / (var Z_l(x) + noise) / cost_l``.

    That is the fall in the target's variance, averaged over the points ``z``, that a run at ``x`` and level ``l``
    brings, over its cost. Several outputs are summed, each in units of its own spread. Optimise it with the level
    column fixed.

    Args:
        model: A fitted `AR1MultiFidelityGP`, or a model list of them.
        costs: The cost of one run of each level, cheapest first.
        points: A few hundred points spread over where accuracy matters: ``r x d`` without the level column, or a
            frame with the inputs' names.
        X_pending: ``p x (d+1)``, the runs that are under way.
    """

    def __init__(self, model: Model, costs: Sequence[float], points: Any, X_pending: Tensor | None = None) -> None:
        super().__init__(model, costs)
        self._points = self._read_points(points)
        self.set_X_pending(X_pending)

    def _criterion_of(self, predictor: SurrogatePredictor) -> Score:
        return partial(log_variance_reduction, predictor, self._points)


class LogFailureUncertaintyReductionPerCost(LogValuePerCost):
    """The log of the expected fall in ``mean_z p(z) (1 − p(z))`` that a run brings, over its cost.

    Here ``p(z)`` is the model's chance that the target breaks a limit at ``z``, so this is the criterion for a failure
    probability. Optimise it with the level column fixed.

    Args:
        model: A fitted `AR1MultiFidelityGP`, or a model list of them.
        costs: The cost of one run of each level, cheapest first.
        points: Samples of the inputs, enough to hold some failures: ``r x d`` without the level column, or a frame
            with the inputs' names. About a hundred of them, where the model is unsure, stand in for all.
        constraints: ``(lower, upper)`` by output index, with None for no limit.
        X_pending: ``p x (d+1)``, the runs that are under way.
    """

    def __init__(
        self,
        model: Model,
        costs: Sequence[float],
        points: Any,
        constraints: Mapping[int, tuple[float | None, float | None]],
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, costs)
        self._points = self._read_points(points)
        self._limits = limits_of(constraints, list(range(model.num_outputs))).to(self._costs.device)
        self.set_X_pending(X_pending)

    def _criterion_of(self, predictor: SurrogatePredictor) -> Score:
        weights = self._points.new_full(self._points.shape[:1], 1 / len(self._points))
        return FailureUncertainty(predictor, self._limits, self._points, weights)
