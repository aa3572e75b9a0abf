"""A level's observation noise: whether it is estimated, its variance at any row, and its derivatives for the fit.

Estimated noise may vary over the inputs, with a log that is linear in them. It may also fall towards a dial's target,
as that of a Monte Carlo code does with its samples. With ``t`` the dial's distance from the target, the variance is
then multiplied by ``w + (1 - w) t^q``. The share ``w`` remains there.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.kernels.hyperparameters import Derivatives, Hyperparameter, Normal
from gpytorch_ar1.kernels.inputs import InputView
from gpytorch_ar1.levels.spec import LevelSpec

NOISE, NOISE_SLOPES = "log_noise", "noise_slopes"
# Of the logit of w and the log of q. A count of samples has a q of 1.
NOISE_DECAY_PRIOR = Normal([-2.0, 0.0], [2.5, 0.5])
_SLOPE_NORM = 3.5


@dataclass(frozen=True)
class NoiseModel:
    """The noise of one level at given parameters, in the units in which the level is modelled.

    Attributes:
        variances: The ``K`` candidates' shares of the variance, which is that of the coarsest run at the box's centre.
        inflation: The factor on it by which intervals allow for the estimate's error.
        decays: For each dial with which the noise falls, its column in the points and the ``K x 2`` parameters.
        slopes: If the noise varies, the level's view of the inputs and the ``K x d`` slopes of its log in them.
    """

    variances: Tensor
    inflation: Tensor | float = 1.0
    decays: tuple[tuple[int, Tensor], ...] = ()
    slopes: tuple[InputView, Tensor] | None = None

    def at(self, x: Tensor, inflated: bool = True) -> Tensor:
        """The ``… x n`` variances of new runs at ``… x n x d`` points of the unit cube."""
        variances = self.variances * self.inflation if inflated else self.variances
        for column, parameters in self.decays:
            variances = variances * _decay(x[..., column, None] + 0.5, *parameters.unbind(-1))[0]
        if self.slopes is not None:
            view, slopes = self.slopes
            variances = variances * (view.coordinates(x).clamp(-0.5, 0.5) @ slopes.T).exp()
        return variances.sum(-1).expand(x.shape[:-1])

    def of_rows(self, rows: Rows) -> Tensor:
        """Each row's variance: the one that the user gave, or else the level's own."""
        return torch.where(rows.noise.isnan(), self.at(rows.x), rows.noise)


class NoiseBatch:
    """The ``B x n`` noise ``variances`` of a level's rows under ``B`` candidates, ready to be differentiated.

    Args:
        given: The variances that the user gave, and 0 for the other rows.
        is_estimated: 1 for those other rows.
        variance: ``B x 1``, the level's own.
        values: The hyperparameters by name.
        x: ``B x n x d`` or ``1 x n x d`` coordinates inside the cube.
        t: ``B x n x k`` or ``1 x n x k``, the rows' distances from the dials' targets.
        dials: The places of those that vary.
    """

    def __init__(
        self,
        given: Tensor,
        is_estimated: Tensor,
        variance: Tensor,
        values: Mapping[str, Tensor],
        x: Tensor,
        t: Tensor,
        dials: Sequence[int],
    ) -> None:
        self._estimated = variance * is_estimated
        self._log_slopes: dict[str, Tensor | float] = {NOISE: 1.0}
        for dial in dials:
            if (name := noise_decay_name(dial)) in values:
                factor, self._log_slopes[name] = _decay(t[..., dial], *values[name].split(1, -1))
                self._estimated = self._estimated * factor
        if NOISE_SLOPES in values:
            self._estimated, self._log_slopes[NOISE_SLOPES] = (
                self._estimated * (x * values[NOISE_SLOPES][:, None]).sum(-1).exp(),
                x,
            )
        self.variances = given + self._estimated

    def contract(self, weights: Tensor, vector: Tensor) -> Derivatives:
        """``tr(weights ∂S)`` and ``∂S vector`` for each parameter, as in `StationaryBatch.contract`."""
        slopes = {name: self._estimated[..., None] * log_slope for name, log_slope in self._log_slopes.items()}
        diagonal = weights.diagonal(dim1=-2, dim2=-1)[..., None]
        return {name: ((diagonal * slope).sum(-2), vector * slope) for name, slope in slopes.items()}


def noise_decay_name(dial: int) -> str:
    return f"noise_decay_{dial}"


def noise_slope_prior(below: NoiseModel | None, num_inputs: int) -> Normal:
    """Noise tends to grow where that of the level below does. The slopes' norm allows a tenfold deviation."""
    if below is None or below.slopes is None:
        return Normal(0.0, _SLOPE_NORM / max(num_inputs, 1) ** 0.5)
    return Normal(
        (below.variances @ below.slopes[1] / below.variances.sum()).tolist(),
        _SLOPE_NORM / 2 / max(num_inputs, 1) ** 0.5,
    )


def noise_hyperparameters(num_dials: int) -> list[Hyperparameter]:
    """Those of its fall with the dials. Its variance is listed with those of the kernel's terms."""
    return [Hyperparameter(noise_decay_name(dial), 2, (-15.0, 5.0)) for dial in range(num_dials)]


def _decay(t: Tensor, logit: Tensor, log_order: Tensor) -> tuple[Tensor, Tensor]:
    """``w + (1 - w) t^q``, and the derivatives of its log in the two parameters."""
    share, exponent = logit.sigmoid(), (log_order.exp() * t.clamp_min(1e-300).log()).clamp_min(-60.0)
    falling = (1 - share) * exponent.exp()
    factor = share + falling
    return factor, torch.stack([share * (1 - factor), falling * exponent], -1) / factor[..., None]


def estimates_noise(spec: LevelSpec, rows: Rows) -> bool:
    """Whether any row is left whose noise neither the settings nor the data give."""
    return spec.estimates_noise and bool(rows.noise.isnan().any())


def starting_noise(spec: LevelSpec, rows: Rows, spread: float) -> float:
    """The level's variance before a fit. Where every row has its own, a new run gets their mean."""
    if estimates_noise(spec, rows):
        # From a small noise, gradient descent shrinks a flexible kernel's features until it explains nothing.
        share = 0.1 if spec.noise != "auto" or isinstance(spec.kernel, Kernel) else 1e-4
        return rows.replicate_variance or share * spread**2
    if len(rows) and not rows.noise.isnan().any():
        return float(rows.noise.mean())
    return 0.0 if spec.estimates_noise else float(spec.noise)


def possible_noise(spec: LevelSpec, rows: Rows, is_noisy: bool) -> list[bool]:
    """Whether the level may be noise-free, noisy or either. ``is_noisy`` holds where nothing is estimated."""
    if not estimates_noise(spec, rows):
        return [is_noisy]
    return [True] if spec.noise != "auto" or rows.replicate_variance else [False, True]
