"""Running Ax's own loop with this model. Ax is an extra: install the package with ``[ax]``."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model, ModelList
from torch import Tensor

from gpytorch_ar1.levels.normal_inverse_gamma import NormalInverseGamma
from gpytorch_ar1.levels.spec import LevelSpec
from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.optimization.acquisition import LogGainTowardsAims
from gpytorch_ar1.optimization.problems.fidelities import checked_costs
from gpytorch_ar1.optimization.samplers.dial_levels import DialLevels
from gpytorch_ar1.optimization.samplers.gain import LinearObjectives

try:
    from ax.adapter.registry import Generators, MBM_X_trans
    from ax.adapter.transforms.base import Transform
    from ax.adapter.transforms.derelativize import Derelativize
    from ax.adapter.transforms.standardize_y import StandardizeY
    from ax.core import outcome_constraint
    from ax.core.optimization_config import OptimizationConfig
    from ax.core.search_space import SearchSpaceDigest
    from ax.generation_strategy.generator_spec import GeneratorSpec
    from ax.generators.torch.botorch_modular.acquisition import Acquisition
    from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec, submodel_input_constructor
    from ax.generators.torch.botorch_modular.utils import ModelConfig
    from ax.generators.torch_base import TorchOptConfig
    from ax.storage.botorch_modular_registry import register_acquisition, register_acquisition_function, register_model
    from ax.storage.json_store.registry import CORE_DECODER_REGISTRY
    from ax.storage.transform_registry import register_transform
except ImportError as error:
    raise ImportError("gpytorch_ar1.ax needs Ax. Install it with: pip install ax-platform") from error

__all__ = ["ar1_generator_spec"]

# A range of fidelities is tried at this many settings, or at one for each cost if there are more.
_SETTINGS = 7


def ar1_generator_spec(costs: Sequence[float], levels: LevelSpec | Sequence[LevelSpec] | None = None) -> GeneratorSpec:
    """A generator for a ``GenerationNode`` that picks point and level by `LogGainPerCost`.

    The search space needs one parameter with ``is_fidelity=True``, whose ``target_value`` is at one of its ends: an
    ordered ``ChoiceParameter`` of levels, or a ``RangeParameter``, which is modelled as a continuous fidelity.
    Objectives and outcome constraints are judged at that value.

    Args:
        costs: The cost of a run at each level, cheapest first. For a range, two or more costs at evenly spaced
            values on its own scale, from the far end to the target. Those between are interpolated geometrically.
        levels: As in `AR1MultiFidelityGP`.
    """
    if callable(costs):
        raise ValueError("Ax cannot save a function. Pass its values along the fidelity's range, such as [1, 4, 16].")
    costs = list(checked_costs(costs))
    options = {"levels": levels, "num_costs": len(costs)}
    config = ModelConfig(botorch_model_class=AR1MultiFidelityGP, model_options=options)
    return GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        generator_kwargs={
            "surrogate_spec": SurrogateSpec(model_configs=[config]),
            "acquisition_class": AR1Acquisition,
            "botorch_acqf_class": LogGainTowardsAims,
            "botorch_acqf_options": {"costs": costs},
            # Ax's default also clips the outputs of all levels together, which bends the link between them.
            "transforms": [*MBM_X_trans, Derelativize, StandardizeY, KeepSumsOfMetrics],
        },
        generator_gen_kwargs={"model_gen_options": {"optimizer_kwargs": {"num_restarts": 8, "raw_samples": 256}}},
    )


@submodel_input_constructor.register(AR1MultiFidelityGP)
def _model_arguments(
    botorch_model_class: type[Model],
    model_config: ModelConfig,
    dataset: Any,
    search_space_digest: SearchSpaceDigest,
    surrogate: Any,
) -> dict[str, Any]:
    """Declare all levels, in order, even those that have no rows yet: Ax itself passes only the column."""
    digest = search_space_digest
    if len(digest.fidelity_features) != 1:
        raise ValueError("The search space needs exactly one range or ordered choice with is_fidelity=True.")
    (column,) = digest.fidelity_features
    values, target = sorted(digest.discrete_choices.get(column, digest.bounds[column])), digest.target_values[column]
    if target not in (values[0], values[-1]):
        raise ValueError(
            f"The fidelity's target_value, {target}, is not at an end of its values {values}. "
            "Make it the first or the last. For a choice, pass log_scale=False."
        )
    arguments = submodel_input_constructor[Model](botorch_model_class, model_config, dataset, digest, surrogate)
    num_costs = arguments.pop("num_costs", len(values))
    # Ax also lists the values of a range of whole numbers.
    if column not in digest.discrete_choices or len(values) > max(num_costs, 4):
        if num_costs < 2:
            raise ValueError("A range of fidelities needs the costs at both of its ends. Pass two or more.")
        return {"target_fidelities": {column: target}, "warn": False, **arguments}
    if any(value % 1 for value in values):
        # Ax's sensitivity analysis reads this copy, and would query an ordinal feature at whole numbers. Now it
        # queries between the levels, where the model blends them.
        ordinal = [feature for feature in digest.ordinal_features if feature != column]
        surrogate._last_search_space_digest = replace(digest, ordinal_features=ordinal)
    # Ax's folds and first trials have few rows by design, so advice about that would only be noise.
    return {"fidelities": values if target == values[-1] else values[::-1], "warn": False, **arguments}


class KeepSumsOfMetrics(Transform):
    """Ax 1.3 reads only the first metric of a constraint such as ``a + 2*b <= 1``, unless it is of an older class."""

    def transform_experiment_data(self, experiment_data: Any) -> Any:
        return experiment_data

    def transform_optimization_config(
        self, optimization_config: OptimizationConfig, adapter: Any = None, fixed_features: Any = None
    ) -> OptimizationConfig:
        if older := getattr(outcome_constraint, "ScalarizedOutcomeConstraint", None):
            optimization_config.outcome_constraints = [  # type: ignore[misc]
                older.clone(limit) if len(limit.metric_names) > 1 else limit
                for limit in optimization_config.outcome_constraints
            ]
        return optimization_config


class AR1Acquisition(Acquisition):
    """Hands on the objectives as the user set them.

    Ax would add them up, and infer their thresholds from the rows of all levels as if those were the target's.
    """

    def __init__(self, *, torch_opt_config: TorchOptConfig, **arguments: Any) -> None:
        aims = {"weights": torch_opt_config.objective_weights, "thresholds": torch_opt_config.objective_thresholds}
        arguments["botorch_acqf_options"] = (arguments.get("botorch_acqf_options") or {}) | aims
        # The weights refer to all the metrics.
        arguments["options"] = (arguments.get("options") or {}) | {"subset_model": False}
        self._settings: dict[int, list[float]] = {}
        if dials := _members(arguments["surrogate"].model)[0].target_fidelities:
            options, (column,) = arguments["botorch_acqf_options"], dials
            self._settings[column], costs = _settings_and_costs(arguments["search_space_digest"], options["costs"])
            options |= {"settings": self._settings[column], "costs": costs}
        super().__init__(torch_opt_config=torch_opt_config, **arguments)

    def optimize(self, n: int, search_space_digest: SearchSpaceDigest, *args: Any, **options: Any) -> Any:
        """A range of fidelities is searched as a choice among some of its values."""
        digest = search_space_digest
        choices = {**digest.discrete_choices, **{column: sorted(own) for column, own in self._settings.items()}}
        digest = replace(
            digest, discrete_choices=choices, ordinal_features=sorted({*digest.ordinal_features, *self._settings})
        )
        return super().optimize(n, digest, *args, **options)


def _members(model: Model) -> list[Any]:
    return list(model.models) if isinstance(model, ModelList) else [model]


def _settings_and_costs(digest: SearchSpaceDigest, costs: Sequence[float]) -> tuple[list[float], list[float]]:
    """Evenly spaced values of a range of fidelities, which end at its target, and what a run costs at each."""
    (column,) = digest.fidelity_features
    target = digest.target_values[column]
    far = max(digest.bounds[column], key=lambda end: abs(end - target))
    settings = np.linspace(far, target, max(_SETTINGS, len(costs))).tolist()
    if values := digest.discrete_choices.get(column):
        settings = list(dict.fromkeys(min(values, key=lambda value: abs(value - own)) for own in settings))
    shares = (np.array(settings) - far) / (target - far)
    return settings, np.exp(np.interp(shares, np.linspace(0, 1, len(costs)), np.log(costs))).tolist()


class EntropyPerCost(LogGainTowardsAims):
    """The name under which clients saved by the first release look for their acquisition function."""


@acqf_input_constructor(LogGainTowardsAims, EntropyPerCost)
def _acquisition_arguments(
    model: Model,
    costs: Sequence[float],
    target_fidelities: dict[int, float],
    posterior_transform: ScalarizedPosteriorTransform,
    weights: Tensor | None = None,
    thresholds: Tensor | None = None,
    constraints_tuple: tuple[Tensor, Tensor] | None = None,
    X_pending: Tensor | None = None,
    settings: Sequence[float] | None = None,
) -> dict[str, Any]:
    """Maximise ``weights @ y`` subject to ``A @ y ≤ b``, where ``constraints_tuple`` is ``(A, b)``."""
    if weights is None:
        weights = posterior_transform.get_buffer("weights")[None]
        if weights.count_nonzero() > 1:
            raise ValueError("This saved generator takes one objective. Set a new one from ar1_generator_spec.")
    A, b = constraints_tuple or (weights[:0], weights[:0, :1])
    aims = LinearObjectives(
        weights=torch.cat([weights, A]),
        limits=torch.cat([torch.full_like(b, -math.inf), b], dim=-1),
        reference=torch.full_like(weights[:, 0], math.nan) if thresholds is None else thresholds,
        floor=torch.full_like(weights[:, 0], -math.inf),
    )
    searched = model if settings is None else [DialLevels.of_one_dial(own, settings) for own in _members(model)]
    return {"model": searched, "costs": costs, "linear_objectives": aims, "X_pending": X_pending}


register_model(AR1MultiFidelityGP)
register_transform(KeepSumsOfMetrics)
register_acquisition(AR1Acquisition)
register_acquisition_function(LogGainTowardsAims)
register_acquisition_function(EntropyPerCost)
CORE_DECODER_REGISTRY.update(LevelSpec=LevelSpec, NormalInverseGamma=NormalInverseGamma)
