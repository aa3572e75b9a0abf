"""The power of an output in which its levels are modelled."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gpytorch_ar1.errors import RowsError

EXPONENTS = (1.0, 0.5, 0.0)
# A power that the user names is exact for any value of its sign. One that the evidence chose gives way to its
# tangent at this share of the smallest value, because later rows may have the other sign.
NAMED_FLOOR, CHOSEN_FLOOR = 1e-30, 0.02
# This only keeps the exponentials finite.
_LARGEST_LOG_NOISE = 50.0


@dataclass(frozen=True)
class PowerTransform:
    """The increasing map ``z = h(y) = sign |y|^p / p``, or ``sign log |y|`` at ``p = 0``. The default is the identity.

    Below a magnitude of ``floor`` it goes on along its tangent, so that it has an inverse on the whole line and a
    later value of the other sign breaks nothing.

    Noise is normal in ``z``, so ``h⁻¹(z)`` is the median of a run. With ``targets_mean`` the model predicts the mean
    of a run instead. Only models that an earlier release fitted lack that.
    """

    exponent: float = 1.0
    sign: float = 1.0
    floor: float = 0.0
    targets_mean: bool = True

    @classmethod
    def of(cls, exponent: float, y: Tensor, floor_share: float) -> "PowerTransform":
        """The map for values of one sign, with its floor at a share of the smallest."""
        if exponent == 1:
            return cls()
        return cls(exponent, float(y.sum().sign()), floor_share * float(y.abs()[y != 0].min()))

    @property
    def is_identity(self) -> bool:
        return self.exponent == 1

    def __call__(self, y: Tensor) -> Tensor:
        if self.is_identity:
            return y
        size = (self.sign * y).clamp_min(self.floor)
        powered = size**self.exponent / self.exponent if self.exponent else size.log()
        return self.sign * powered + (y - self.sign * size) * self.floor ** (self.exponent - 1)

    def invert(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """``y = h⁻¹(z)``, and the gain ``dy/dz`` there."""
        if self.is_identity:
            return z, torch.ones_like(z)
        signed = self.sign * z
        if self.exponent:
            powered = signed.clamp_min(self.floor**self.exponent / self.exponent)
            size = (self.exponent * powered) ** (1 / self.exponent)
            gain = size ** (1 - self.exponent)
        else:
            # The upper end keeps the square of the gain finite.
            powered = signed.clamp(math.log(self.floor), 300.0)
            size = gain = powered.exp()
        return self.sign * torch.addcmul(size, signed - powered, gain), gain

    def gain(self, y: Tensor) -> Tensor:
        """``dy/dz`` at ``y``."""
        return (self.sign * y).clamp_min(self.floor) ** (1 - self.exponent)

    def expected(self, z: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of ``h⁻¹(z + ε)`` for normal noise ε of this variance, and its slope in ``z``."""
        y, gain = self.invert(z)
        factor, shift = self._mean_over_median(noise)
        return y * factor + shift, gain * factor

    def centre(self, mean: Tensor, noise: Tensor) -> Tensor:
        """The ``z`` at which a run has this mean."""
        factor, shift = self._mean_over_median(noise)
        return self((mean - shift) / factor)

    def noise_excess(self, noise: Tensor) -> Tensor | float:
        """The variance of a run, over ``noise`` times the squared slope of its mean."""
        if self.exponent or not self.targets_mean:
            return 1.0
        noise = noise.clamp(1e-30, _LARGEST_LOG_NOISE)
        return noise.expm1() / noise

    def _mean_over_median(self, noise: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """The factor and the shift that turn a run's median into its mean."""
        if self.is_identity or not self.targets_mean:
            return 1.0, 0.0
        return (1.0, self.sign * noise / 4) if self.exponent else ((noise.clamp_max(_LARGEST_LOG_NOISE) / 2).exp(), 0.0)


def has_one_sign(y: Tensor) -> bool:
    return bool((y > 0).all() or (y < 0).all())


def check_sign(y: Tensor, exponent: float, name: str) -> None:
    """Name the rows that a power cannot take: those of the rarer sign, and zeros under the logarithm or alone."""
    signed = y if (y > 0).sum() >= (y < 0).sum() else -y
    if (is_bad := signed < 0 if exponent and (signed > 0).any() else signed <= 0).any():
        raise RowsError(
            f"output_power={exponent:g} needs outputs of one sign, but {name} is {y[is_bad][0]:g} in {{}}. Drop those "
            "rows if their runs failed, or pass output_power=1 or 'auto'.",
            is_bad.nonzero()[:, 0].tolist(),
        )
