"""Kennedy and O'Hagan's (2001) model of readings, in modular form: ``y ~ N(m(x, θ), C(θ) + K_δ + noise)``.

``m`` and ``C`` are the emulator's posterior, which the readings do not refit. All unknowns are standard normal: first
those of the parameters θ, and then, for each group of outputs, those of the noise and of the discrepancy δ.
"""

from collections.abc import Sequence

import numpy as np
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from gpytorch_ar1.uncertainty.distributions import InputDistribution
from gpytorch_ar1.uncertainty.emulator import Emulator, chunks
from gpytorch_ar1.uncertainty.readings import Readings

# Log-normal priors, as their median and the deviation of their logarithm. The standard deviations of the noise and of
# the discrepancy are relative to the outputs' spread, and the length-scale to the diagonal of the inputs' box.
_PRIORS = {"noise": (0.03, 2.0), "discrepancy": (0.1, 1.5), "lengthscale": (0.5, 0.7)}
_JITTER = 1e-12


class ReadingsModel:
    """The likelihood of the readings, and what they say of reality, for a batch of values of the unknowns.

    Cells, which are pairs of an output and a point, are ordered output after output.

    Args:
        parameters: The indices of the inputs that are parameters.
        prior: Their distribution.

    Attributes:
        width: The number of unknowns.
    """

    def __init__(
        self,
        emulator: Emulator,
        readings: Readings,
        parameters: list[int],
        prior: InputDistribution,
        has_discrepancy: bool,
        rng: np.random.Generator,
    ) -> None:
        self.emulator, self.readings, self._parameters, self._prior = emulator, readings, parameters, prior
        self._controls = [at for at in range(len(emulator.inputs.names)) if at not in parameters]
        self._learned = ["noise"] * (readings.noise is None) + ["discrepancy"] * has_discrepancy
        self._learned += ["lengthscale"] * (has_discrepancy and (bool(self._controls) or emulator.is_field))
        # The outputs of a field are one group; any other output is a group of its own.
        self._num_groups = 1 if emulator.is_field else len(readings.outputs)
        self.width = len(parameters) + len(self._learned) * self._num_groups
        y = readings.y.T.ravel()
        self._cells = np.flatnonzero(~np.isnan(y))
        self._y, self._spread = emulator.tensor(y[self._cells]), self._spread_under_prior(rng)

    def parameters(self, unknowns: np.ndarray) -> np.ndarray:
        return self._prior.from_normal(unknowns[:, : len(self._parameters)])

    def setting(self, name: str, unknowns: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        """``batch x k`` values of one of the `_PRIORS`. They are 0 if it is not learned, or an output has no group."""
        if name not in self._learned:
            return np.zeros((len(unknowns), len(outputs)))
        start, (median, deviation) = len(self._parameters) + self._learned.index(name) * self._num_groups, _PRIORS[name]
        values = median * np.exp(deviation * unknowns[:, start : start + self._num_groups].clip(-6, 6))
        values = values if name == "lengthscale" else values * self._spread
        return np.pad(values, ((0, 0), (0, 1)))[:, self._groups(outputs)]

    def log_likelihood(self, unknowns: np.ndarray) -> np.ndarray:
        parts = []
        for rows in chunks(len(unknowns), self.readings.y.size**2):
            mean, covariance = self._reality(unknowns[rows], self.readings.x, self.readings.outputs)
            factor, whitened = self._whiten(unknowns[rows], mean, covariance, self._cells)
            parts.append(-whitened.square().sum((1, 2)) / 2 - factor.diagonal(dim1=1, dim2=2).log().sum(1))
        return torch.cat(parts).cpu().numpy()

    def misfit(self, unknowns: np.ndarray) -> float:
        """The least sum of squared, whitened residuals, which is about χ² with a degree of freedom per reading."""
        unknowns = unknowns[next(chunks(len(unknowns), self.readings.y.size**2))]
        moments = self._reality(unknowns, self.readings.x, self.readings.outputs)
        return float(self._whiten(unknowns, *moments, self._cells)[1].square().sum((1, 2)).min())

    def conditional(self, unknowns: np.ndarray, x: np.ndarray, outputs: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The ``batch x q x k`` means and variances of reality at ``q`` points, given the readings."""
        measured, count = self.readings.outputs, len(self.readings.x)
        wanted = measured + [output for output in outputs if output not in measured]
        cells = np.arange(len(wanted) * (count + len(x))).reshape(len(wanted), -1)
        old, new = cells[: len(measured), :count].ravel()[self._cells], cells[list(map(wanted.index, outputs)), count:]
        means, variances, new = [], [], new.T.ravel()
        for rows in chunks(len(unknowns), cells.size**2):
            mean, covariance = self._reality(unknowns[rows], np.vstack([self.readings.x, x]), wanted)
            factor, whitened = self._whiten(unknowns[rows], mean, covariance, old)
            gain = torch.linalg.solve_triangular(factor, covariance[:, old][:, :, new], upper=False)
            means.append(mean[:, new] + (gain * whitened).sum(1))
            variances.append((covariance.diagonal(dim1=1, dim2=2)[:, new] - gain.square().sum(1)).clamp_min(0))
        return torch.cat(means).unflatten(1, (len(x), -1)), torch.cat(variances).unflatten(1, (len(x), -1))

    def points(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The model's ``batch x q x d`` inputs, from each value of the parameters with each point of ``x``."""
        points = np.empty((len(theta), len(x), len(self.emulator.inputs.names)))
        points[..., self._controls], points[..., self._parameters] = x, theta[:, None]
        return points

    def _reality(self, unknowns: np.ndarray, x: np.ndarray, outputs: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The mean and covariance of the simulator plus the discrepancy, before any reading is known."""
        tensor = self.emulator.tensor
        mean, covariance = self.emulator.joint(tensor(self.points(self.parameters(unknowns), x)), outputs)
        if "discrepancy" not in self._learned:
            return mean, covariance
        size, length = (
            tensor(self.setting(name, unknowns, outputs).repeat(len(x), 1))[..., None]
            for name in ("discrepancy", "lengthscale")
        )
        groups = self._groups(outputs).repeat(len(x))
        scaled = 5**0.5 * tensor(self._distances(x, outputs)) / length.clamp_min(1e-6)
        matern = (1 + scaled + scaled.square() / 3) * (-scaled).exp()
        return mean, covariance + size.square() * matern * tensor(groups[:, None] == groups)

    def _whiten(self, unknowns: np.ndarray, mean: Tensor, covariance: Tensor, at: np.ndarray) -> tuple[Tensor, Tensor]:
        """The Cholesky factor of the readings' covariance, and their residuals solved by it. They are cells ``at``."""
        readings, count = self.readings, len(self.readings.x)
        known = 0.0 if readings.noise is None else readings.noise.T.ravel()
        noise = known + self.setting("noise", unknowns, readings.outputs).repeat(count, 1) ** 2
        noise += _JITTER * self._spread[self._groups(readings.outputs)].repeat(count) ** 2
        covariance = covariance[:, at][:, :, at] + self.emulator.tensor(noise[:, self._cells]).diag_embed()
        # As correlations, so that any further jitter does not depend on the outputs' units.
        scale = covariance.diagonal(dim1=1, dim2=2).sqrt()[..., None]
        factor = scale * psd_safe_cholesky(covariance / scale / scale.mT, jitter=1e-10, max_tries=9)
        return factor, torch.linalg.solve_triangular(factor, (self._y - mean[:, at])[..., None], upper=False)

    def _groups(self, outputs: Sequence[int]) -> np.ndarray:
        measured = self.readings.outputs
        return np.array(
            [0 if self.emulator.is_field else measured.index(at) if at in measured else -1 for at in outputs]
        )

    def _distances(self, x: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        """Between cells, where 1 is the diagonal of the box. Two outputs of a field are near if the runs correlate."""
        controls = self.emulator.inputs.select(self._controls)
        span = np.ptp(np.vstack([controls.rows, self.readings.x]), axis=0)
        gaps = np.abs(x[:, None] - x) / np.where(span > 0, span, 1)
        gaps = np.where([name in controls.categories for name in controls.names], gaps > 0, gaps)
        between_points, between_outputs = np.square(gaps).sum(-1) / max(len(span), 1), np.zeros((len(outputs),) * 2)
        if self.emulator.is_field:
            runs = self.emulator.train_outputs[:, list(outputs)]
            unit = torch.nn.functional.normalize((runs - runs.nanmean(0)).nan_to_num(), dim=0, eps=1e-300).T
            between_outputs = torch.cdist(unit, unit).square().cpu().numpy() / 4
        squared = between_outputs[:, None, :, None] + between_points[:, None]
        return np.sqrt(squared).reshape(len(outputs) * len(x), -1)

    def _spread_under_prior(self, rng: np.random.Generator) -> np.ndarray:
        """For each group, how far the readings lie from the simulator under the prior, or from each other."""
        readings, theta = self.readings, self.parameters(rng.standard_normal((32, len(self._parameters))))
        predictions = [self.emulator.predict(points) for points in self.points(theta, readings.x)]
        mean, stddev = np.array([[part[:, readings.outputs] for part in parts] for parts in predictions]).swapaxes(0, 1)
        squares = np.nanmean((readings.y - mean) ** 2 + stddev**2, (0, 1)) + np.nanvar(readings.y, 0)
        return np.sqrt(squares.mean(keepdims=True) if self.emulator.is_field else squares)
