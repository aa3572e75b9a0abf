"""A model's target level as a function of its inputs alone. This is all that the analyses see of a model."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.sampling.prior import NUM_FEATURES
from gpytorch_ar1.uncertainty.inputs import Inputs

# The most numbers that an analysis holds at once in one of its working arrays.
VALUES_PER_CHUNK = 2**21

# From ``n x d`` inputs to the ``count x n x m`` values of some functions.
Functions = Callable[[np.ndarray], Tensor]


class Emulator:
    """A copy of a model, so that results which are computed later do not change when the model is refitted.

    Attributes:
        inputs: The inputs' names and training rows.
        outputs: The outputs' names.
        train_outputs: The ``n x m`` training outputs of all levels, with NaN where one is missing.
    """

    def __init__(self, model: Any) -> None:
        # The model's own advisor remembers which warnings were given.
        self._model = copy.deepcopy(model, {id(model.advisor): model.advisor})
        X, names = model.train_inputs[0].detach().double(), model.names
        rows = model.dataset.schema.column.drop(X).cpu().numpy()
        self.inputs = Inputs(names.inputs, names.inputs_are_given, model.categories, rows, model.advisor.note)
        self.outputs: tuple[str, ...] = names.outputs
        self.outputs_are_named: bool = names.outputs_are_given
        self.is_field = model.options.components is not None
        self.train_outputs: Tensor = model.train_targets.detach().double().reshape(-1, len(X)).T

    def tensor(self, values: Any) -> Tensor:
        """The values in float64 on the model's device."""
        return self.train_outputs.new_tensor(np.ascontiguousarray(values))

    @torch.no_grad()
    def predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ``n x m`` means and positive standard deviations at ``n x d`` points."""
        prediction = self._model.predict(self.tensor(x))
        return prediction.mean.cpu().numpy(), prediction.stddev.clamp_min(1e-150).cpu().numpy()

    @torch.no_grad()
    def mean(self, x: np.ndarray) -> Tensor:
        """The posterior mean, in the shape of one sample path."""
        return self._model.predict(self.tensor(x)).mean[None]

    def paths(self, count: int, seed: int, num_features: int = NUM_FEATURES) -> Functions:
        return partial(_without_gradients, self._model._sample_paths(count, seed, num_features).at_target)

    @torch.no_grad()
    def joint(self, x: Tensor, outputs: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of some outputs at ``batch x q x d`` points, output after output."""
        posterior = self._model.posterior(self._model.dataset.schema.column.insert(x, -1), list(outputs))
        if not hasattr(posterior, "distribution") or posterior.mean.shape[-2] != x.shape[-2]:
            raise ValueError(
                "Calibration needs a Gaussian posterior with one value per point, and this model's transforms give "
                "another. Use output_power= in place of a nonlinear outcome_transform, and no input perturbations."
            )
        return posterior.mean.mT.flatten(-2), posterior.distribution.covariance_matrix


@torch.no_grad()
def _without_gradients(functions: Functions, x: np.ndarray) -> Tensor:
    return functions(x)


def chunks(length: int, values_per_item: int) -> Iterator[slice]:
    """Slices of ``length`` items, each of which needs so many values."""
    size = max(VALUES_PER_CHUNK // values_per_item, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name}={value!r} is not valid. Pass a whole number of {least} or more.")
