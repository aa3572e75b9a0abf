"""What a user says about one level."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_ar1.data.cells import as_number
from gpytorch_ar1.data.frames import named_numbers
from gpytorch_ar1.data.tensors import as_float_tensor
from gpytorch_ar1.kernels.stationary import KERNEL_NAMES
from gpytorch_ar1.levels.bases import DEGREES
from gpytorch_ar1.levels.normal_inverse_gamma import NormalInverseGamma


@dataclass(frozen=True)
class LevelSpec:
    """The settings of one level ``Z(x) = ρ(x) Z_below(x) + δ(x)``. Numbers are in the data's units.

    Args:
        kernel: The correlation of δ: ``"auto"`` (by evidence), ``"rbf"``, ``"matern32"``, ``"matern52"``,
            ``"matern52_product"``, or a GPyTorch kernel. The level trains its own copy of a GPyTorch kernel,
            which sees the inputs scaled to the unit cube.
        lengthscale: One number, or one per input, also by name, to fix it. GPyTorch's convention: the paper's Gaussian
            θ is ``√2`` times this.
        variance: σ², the variance of δ, to fix it.
        trend: The mean of δ: ``"auto"`` (a constant, plus polynomial terms shrunk by evidence),
            ``"zero"``, ``"constant"``, ``"linear"``, ``"quadratic"``, or a function from ``n x d`` raw inputs
            to an ``n x p`` basis, written with torch.
        scale: The form of ρ: ``"constant"``, ``"linear"``, ``"quadratic"``, a basis function as for the
            trend, or a number to fix ρ. Level 0 ignores it.
        noise: ``"auto"`` (none, constant or varying, by evidence), ``"learn"`` (constant), ``"varying"`` (its log is
            linear in the inputs), or a variance: 0.0 for a deterministic code.
        prior: A `NormalInverseGamma` on the coefficients and σ². The default is Jeffreys' prior.
        integrate: What the error bars allow for: ``"none"`` plugs all estimates in, ``"coefficients"``
            integrates γ and β out, and ``"all"`` also inflates the variances for the estimated hyperparameters.
        inducing_points: A count, or an ``m x d`` table of locations. It makes the level variational, with
            time and memory linear in its rows.
        link: How the level depends on the one below. ``"auto"`` weighs linear and curved links by their evidence,
            where kernel, trend, scale, length-scale, variance and prior are all left alone. ``"linear"`` is the
            paper's link with the one best kernel. ``"nonlinear"`` is a curved link whatever the evidence.
        inputs: The inputs that the level depends on, by index (the level column left out) or by name. By default
            those that vary on it or below.
        order: The order at which a continuous fidelity converges: one number, or a dict by its column. By default it
            is learned.
        outliers: ``"auto"`` gives rows that their neighbours contradict a noise of their own, where the link is
            automatic and the noise is estimated. ``"keep"`` trusts every row.

    Example:
        >>> levels = [LevelSpec(inducing_points=512), LevelSpec(scale="linear", noise=0.0)]
    """

    kernel: str | Kernel = "auto"
    lengthscale: Any = None
    variance: float | None = None
    trend: str | Callable[[Tensor], Tensor] = "auto"
    scale: str | float | Callable[[Tensor], Tensor] = "constant"
    noise: str | float = "auto"
    prior: NormalInverseGamma | None = None
    integrate: str = "all"
    inducing_points: Any = None
    link: str = "auto"
    inputs: Any = None
    order: Any = None
    outliers: str = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            check_choice("kernel", self.kernel, ("auto", *KERNEL_NAMES), " or a GPyTorch kernel")
        if not callable(self.trend):
            check_choice("trend", self.trend, DEGREES, " or a basis function")
        if isinstance(self.scale, str):
            check_choice("scale", self.scale, ("constant", "linear", "quadratic"), ", a basis function or a number")
        elif not callable(self.scale):
            self._store_number("scale", "a finite number", math.isfinite)
        if isinstance(self.noise, str):
            check_choice("noise", self.noise, ("auto", "learn", "varying"), " or a variance")
        else:
            self._store_number("noise", "a variance of 0.0 or more", lambda value: 0 <= value < math.inf)
        if self.variance is not None:
            self._store_number("variance", "a positive number", lambda value: 0 < value < math.inf)
        check_choice("integrate", self.integrate, ("all", "coefficients", "none"))
        if not isinstance(self.prior, NormalInverseGamma | None):
            raise ValueError(f"prior is a {type(self.prior).__name__}. Pass a NormalInverseGamma, or None.")
        if self.lengthscale is not None:
            self._store_lengthscale()
        if self.inducing_points is not None:
            self._store_inducing_points()
        check_choice("link", self.link, ("auto", "linear", "nonlinear"))
        check_choice("outliers", self.outliers, ("auto", "keep"))
        if self.inputs is not None:
            self._store_inputs()
        if self.order is not None:
            self._store_order()
        for name, value in list(vars(self).items()):
            # NumPy's strings pass for str, but cannot be saved.
            if isinstance(value, str):
                object.__setattr__(self, name, str(value))

    @property
    def estimates_noise(self) -> bool:
        return isinstance(self.noise, str)

    @property
    def warps_inputs(self) -> bool:
        """Inputs are warped only where kernel, length-scales and trend are all left to the fit."""
        return self.kernel == "auto" and self.trend == "auto" and self.lengthscale is None

    @property
    def is_automatic(self) -> bool:
        """Whether the form of the level is left to the evidence. A model that the user names stays what it is."""
        is_free = self.scale == "constant" and self.variance is None and self.prior is None
        return self.warps_inputs and is_free and self.link != "linear"

    @property
    def seeks_outliers(self) -> bool:
        return self.outliers == "auto" and self.is_automatic and self.estimates_noise

    @property
    def fixes_everything(self) -> bool:
        """Whether a fit has no hyperparameter to find."""
        return None not in (self.lengthscale, self.variance) and not self.estimates_noise and self.trend != "auto"

    def _store_inputs(self) -> None:
        given = [self.inputs] if isinstance(self.inputs, str | Integral) else self.inputs
        given = given.tolist() if hasattr(given, "tolist") else given
        keys = list(given) if isinstance(given, Iterable) else []
        if not keys or not all(isinstance(key, str | Integral) and not isinstance(key, bool) for key in keys):
            raise ValueError(f"inputs={self.inputs!r} is not valid. List at least one input, by index or by name.")
        object.__setattr__(self, "inputs", [str(key) if isinstance(key, str) else int(key) for key in keys])

    def _store_number(self, name: str, expected: str, is_valid: Callable[[float], bool]) -> None:
        given = getattr(self, name)
        value = as_float_tensor(given, name)
        if isinstance(given, bool) or value.numel() != 1 or not is_valid(value.item()):
            raise ValueError(f"{name}={given!r} is not valid. Pass {expected}, or leave it out to have it estimated.")
        object.__setattr__(self, name, value.item())

    def _store_order(self) -> None:
        orders = dict(self.order) if isinstance(self.order, Mapping) else {None: self.order}
        for key, given in orders.items():
            if isinstance(given, bool | str) or not 0 < (value := as_number(given)) < math.inf:
                raise ValueError(
                    f"order={self.order!r} is not valid. Pass a positive number, or a dict of them by column."
                )
            orders[key] = value
        object.__setattr__(self, "order", orders.get(None, orders))

    def _store_lengthscale(self) -> None:
        named = named_numbers(self.lengthscale)
        values = as_float_tensor(list(named.values()) if named else self.lengthscale, "lengthscale").flatten()
        if not len(values) or not ((values > 0) & values.isfinite()).all():
            raise ValueError(f"lengthscale={self.lengthscale!r} is not valid. Pass positive, finite numbers.")
        object.__setattr__(self, "lengthscale", named or values.tolist())

    def _store_inducing_points(self) -> None:
        named = named_numbers(self.inducing_points)
        points = as_float_tensor(list(named.values()) if named else self.inducing_points, "inducing_points")
        if points.ndim == 0 and points >= 2 and points % 1 == 0:
            object.__setattr__(self, "inducing_points", int(points))
        elif points.ndim == 2 and len(points) and points.isfinite().all():
            object.__setattr__(self, "inducing_points", named or points.tolist())
        else:
            raise ValueError("inducing_points must be a count of 2 or more, or an m x d table of finite locations.")


def check_choice(name: str, value: object, choices: Collection[str], otherwise: str = "") -> None:
    """Refuse a value that is not one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not known. Pass one of {', '.join(map(repr, choices))}{otherwise}.")


def one_spec_per_level(levels: LevelSpec | Sequence[LevelSpec] | None, num_levels: int) -> list[LevelSpec]:
    """Read the ``levels`` argument of a model."""
    if levels is None or isinstance(levels, LevelSpec):
        return [levels or LevelSpec()] * num_levels
    if not isinstance(levels, Sequence) or not all(isinstance(spec, LevelSpec) for spec in levels):
        raise ValueError(
            "levels must be a LevelSpec or a list of them. To declare the values of the level column, use fidelities=."
        )
    if len(levels) != num_levels:
        raise ValueError(
            f"levels has {len(levels)} entries but the model has {num_levels} levels. Pass one LevelSpec for all, "
            "or one per level; declare a level that has no rows yet with fidelities=."
        )
    return list(levels)
