"""Sample paths as users call them, and as BoTorch's pathwise sampling does."""

from typing import Any

import numpy as np
import torch
from botorch.sampling.pathwise import SamplePath, draw_kernel_feature_paths, gaussian_update
from torch import Tensor

from gpytorch_ar1.data.dataset import Dataset
from gpytorch_ar1.diagnostics.advice import Advisor
from gpytorch_ar1.interface.preprocessing import Preprocessor
from gpytorch_ar1.sampling.outputs import ModelPaths

_MOST_SHORTFALL = 0.2


class SamplePaths:
    """Draws of the posterior, as functions. They stay as they are when the model is refitted."""

    def __init__(self, paths: ModelPaths, dataset: Dataset, preprocessor: Preprocessor, advisor: Advisor) -> None:
        self._paths, self._dataset, self._preprocessor, self._advise = paths, dataset, preprocessor, advisor.note
        if paths.shortfall > _MOST_SHORTFALL:
            advisor.say(
                "paths",
                f"A custom kernel is too rough for sample paths, which miss {paths.shortfall:.0%} of its level's "
                "variance. Use kernel='matern52' or 'rbf', or draw at fixed points with posterior(X).rsample().",
            )

    def __call__(self, X: Any) -> Tensor:
        """The ``count x batch_shape x q x m`` values, differentiable in ``X``.

        Args:
            X: ``batch_shape x q x (d+1)``, with the level column; or a frame. Levels may be mixed.
        """
        return self._values(self._preprocessor.read_query(X, self._dataset, self._advise), is_training_data=False)

    def __len__(self) -> int:
        return self._paths.count

    def __repr__(self) -> str:
        return f"{len(self)} sample paths of {', '.join(self._dataset.schema.names.outputs)}"

    def at_target(self, x: np.ndarray) -> Tensor:
        """At inputs without a level column, as `predict` takes them."""
        schema, like = self._dataset.schema, self._dataset.X
        points = schema.read_inputs(like.new_tensor(x), like.device, self._advise)
        return self._values(schema.column.insert(points, -1), is_training_data=True)

    def _values(self, X: Tensor, is_training_data: bool) -> Tensor:
        queries = self._preprocessor.queries(X.double(), is_training_data, torch.Size(), self._advise)
        return self._preprocessor.untransform_outputs(X, self._paths(queries)).to(X.dtype)


class _BroadcastPaths(SamplePath):
    """BoTorch's form: ``sample_shape``, and the outputs if there are several, broadcast against the batch of ``X``."""

    def __init__(self, model: Any, sample_shape: torch.Size) -> None:
        super().__init__()
        # BoTorch seeds its paths through torch's global generator.
        self.paths = model.sample_paths(sample_shape.numel(), int(torch.randint(2**62, (), device="cpu")))
        self.shape = torch.Size([*sample_shape, *[model.num_outputs] * (model.num_outputs > 1)])

    def forward(self, X: Tensor) -> Tensor:
        try:
            values = self.paths(X).movedim(0, -2).flatten(-2)
        except ValueError as error:
            error.add_note("get_optimal_samples cannot take equal bounds. Hold a level with [1 - 1e-6, 1], say.")
            raise
        shape = (*torch.broadcast_shapes(self.shape, values.shape[:-2]), values.shape[-2])
        own = torch.arange(self.shape.numel(), device=values.device).view(*self.shape, 1, 1)
        return values.expand(*shape, -1).gather(-1, own.expand(*shape, 1))[..., 0]

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble, so this changes nothing."""


def draw_matheron_paths(
    model: Any, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> SamplePath:
    """What BoTorch's function of this name does for the model."""
    if prior_sampler is not draw_kernel_feature_paths or update_strategy is not gaussian_update:
        raise ValueError("This model draws its paths level by level. Leave out prior_sampler and update_strategy.")
    return _BroadcastPaths(model, torch.Size(sample_shape))
