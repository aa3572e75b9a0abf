"""The model as an OpenMDAO surrogate. That library is an extra: install the package with ``[openmdao]``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpytorch_ar1.interface.fit import fit_ar1
from gpytorch_ar1.model import AR1MultiFidelityGP

try:
    from openmdao.surrogate_models.surrogate_model import MultiFiSurrogateModel
except ImportError as error:
    raise ImportError("gpytorch_ar1.openmdao needs OpenMDAO. Install it with: pip install openmdao") from error

__all__ = ["AR1Surrogate"]


class AR1Surrogate(MultiFiSurrogateModel):
    """A surrogate with exact derivatives for ``MultiFiMetaModelUnStructuredComp``. The designs need not be nested.

    Args:
        objective: As in `fit_ar1`.
        seed: As in `fit_ar1`.
        **model_options: Those of `AR1MultiFidelityGP.from_levels`. A list of ``levels`` has the cheapest first, as
            everywhere in this package, although OpenMDAO counts from the target down.

    Attributes:
        model: The fitted `AR1MultiFidelityGP`, once the surrogate is trained.

    Example:
        >>> component = om.MultiFiMetaModelUnStructuredComp(nfi=2, default_surrogate=AR1Surrogate())
    """

    model: AR1MultiFidelityGP

    def __init__(self, *, objective: str = "map", seed: int = 0, **model_options: Any) -> None:
        super().__init__()
        self._objective, self._seed, self._model_options = objective, seed, model_options

    def train_multifi(self, x: Sequence[Any], y: Sequence[Any]) -> None:
        """Fit a new model to one ``n_t x d`` table of inputs and one ``n_t x m`` of outputs per level, target first."""
        self.trained = False
        model = AR1MultiFidelityGP.from_levels(x[::-1], y[::-1], **self._model_options)
        self.model = fit_ar1(model, self._objective, self._seed, progress=False)
        self.trained = True

    def predict(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The target's mean and standard deviation at a point or at rows of points, each ``n x m``."""
        super().predict(x)
        with torch.no_grad():
            prediction = self.model.predict(np.atleast_2d(x))
        return prediction.mean.numpy(), prediction.stddev.numpy()

    def linearize(self, x: Any) -> np.ndarray:
        """The ``m x d`` Jacobian of the target's mean at one point."""
        super().predict(x)

        def mean(point: Tensor) -> Tensor:
            return self.model.predict(point[None]).mean[0]

        return torch.autograd.functional.jacobian(mean, torch.tensor(np.ravel(x), dtype=torch.float64)).numpy()
