"""The model as a scikit-learn regressor. That library is an extra: install the package with ``[sklearn]``."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch

from gpytorch_ar1.interface.fit import fit_ar1
from gpytorch_ar1.levels.spec import LevelSpec
from gpytorch_ar1.model import AR1MultiFidelityGP

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("gpytorch_ar1.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn") from error

__all__ = ["MultiFidelityRegressor"]


class MultiFidelityRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`AR1MultiFidelityGP` for pipelines, searches and cross-validation.

    Args:
        fidelity_feature: The column of ``X`` that names each row's level, by index or by name, in `fit` and in
            `predict`. By default there is none, and all rows are of one level.
        target_fidelities: The columns of ``X`` that hold a continuous fidelity, each with its exact value. `predict`
            follows them, so set them to that value for the answer at the target.
        objective: As in `fit_ar1`.
        seed: As in `fit_ar1`.

    The other arguments are those of `AR1MultiFidelityGP`.

    Attributes:
        model_: The fitted `AR1MultiFidelityGP`.

    Example:
        >>> regressor = MultiFidelityRegressor("mesh", fidelities=["coarse", "fine"]).fit(X, y)
        >>> mean, stddev = regressor.predict(X.assign(mesh="fine"), return_std=True)
    """

    def __init__(
        self,
        fidelity_feature: int | str | None = None,
        *,
        fidelities: Sequence[float | str] | None = None,
        target_fidelities: Mapping[int | str, float] | None = None,
        levels: LevelSpec | Sequence[LevelSpec] | None = None,
        output_power: str | float = "auto",
        categorical: Sequence[int | str] | None = None,
        components: str | int | None = None,
        max_exact_rows: int = 15_000,
        warn: bool = True,
        objective: str = "map",
        seed: int = 0,
    ) -> None:
        self.fidelity_feature = fidelity_feature
        self.fidelities = fidelities
        self.target_fidelities = target_fidelities
        self.levels = levels
        self.output_power = output_power
        self.categorical = categorical
        self.components = components
        self.max_exact_rows = max_exact_rows
        self.warn = warn
        self.objective = objective
        self.seed = seed

    def fit(self, X: Any, y: Any) -> Self:
        """Fit a new model to ``n x d`` inputs, and ``n`` or ``n x m`` outputs."""
        options = self.get_params(deep=False)
        objective, seed, column = (options.pop(name) for name in ("objective", "seed", "fidelity_feature"))
        if column is None and self.fidelities is not None:
            raise ValueError("fidelities lists the values of a level column. Name that column with fidelity_feature.")
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, ensure_min_samples=2, **self._checks())
        if column is None and not self.target_fidelities:
            model = AR1MultiFidelityGP.from_levels([self._columns(X)], [y], **options)
        else:
            model = AR1MultiFidelityGP(self._columns(X), y, fidelity_feature=column, **options)
        self.model_ = fit_ar1(model, objective, seed, progress=False)
        self._output_shape, self._has_level_column = y.shape[1:], column is not None
        return self

    def predict(self, X: Any, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The mean at each row, at the level that the row names, and if asked its standard deviation without noise."""
        check_is_fitted(self, "model_")
        columns = self._columns(validate_data(self, X, reset=False, **self._checks()))
        with torch.no_grad():
            answer: Any = self.model_.posterior(columns) if self._has_level_column else self.model_.predict(columns)
            mean = answer.mean.numpy().reshape(-1, *self._output_shape)
            return (mean, answer.variance.sqrt().numpy().reshape(mean.shape)) if return_std else mean

    def _checks(self) -> dict[str, Any]:
        """What scikit-learn asks of ``X``. Labels, and infinite or blank fidelities, are left for the model to read."""
        dtype = [np.float64, np.float32] if self.fidelities is None and self.categorical is None else None
        return {"dtype": dtype, "ensure_all_finite": not self.target_fidelities}

    def _columns(self, X: np.ndarray) -> Any:
        names = getattr(self, "feature_names_in_", [f"x{index}" for index in range(X.shape[1])])
        return dict(zip(names, X.T, strict=True))
