"""The values of a simulator's parameters that agree with experiments."""

from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from gpytorch_ar1.data.export import make_frame
from gpytorch_ar1.data.frames import as_frame, as_mapping
from gpytorch_ar1.errors import listed
from gpytorch_ar1.prediction import Prediction
from gpytorch_ar1.uncertainty.emulator import Emulator, check_count
from gpytorch_ar1.uncertainty.estimate import central_interval
from gpytorch_ar1.uncertainty.inputs import Inputs
from gpytorch_ar1.uncertainty.likelihood import ReadingsModel
from gpytorch_ar1.uncertainty.readings import Readings, read_controls
from gpytorch_ar1.uncertainty.smc import sample_posterior

_SAMPLES_FOR_PREDICTION = 256
# Predictions are made for about this many pairs of a point and an output at once.
_CELLS_PER_BLOCK = 32


class Calibration:
    """The posterior of the parameters. It stays as it is when the model is refitted.

    Attributes:
        parameters: The parameters' names, in the order in which they were given.
        samples: ``num_samples x p`` equally likely values of them.
        prior_samples: As many from their prior.
    """

    def __init__(
        self, emulator: Emulator, x: Any, y: Any, parameters: Any, noise: Any, discrepancy: bool, size: int, seed: int
    ) -> None:
        check_count("num_samples", size, 1)
        check_count("seed", seed, 0)
        if not isinstance(discrepancy, bool | np.bool_):
            raise ValueError(f"discrepancy={discrepancy!r} is not valid. Pass True or False.")
        inputs, rng = emulator.inputs, np.random.default_rng(seed)
        entries = _read_parameters(parameters, inputs)
        unknown = inputs.select(list(entries))
        prior = unknown.distribution(dict(enumerate(entries.values())))
        self._controls = inputs.select([at for at in range(len(inputs.names)) if at not in entries])
        readings = Readings.read(x, y, noise, self._controls, emulator)
        prior_samples = prior.from_unit(rng.random((size, len(prior))))
        unknown.review_reach(prior_samples, "the parameters' prior")
        self._controls.review_reach(readings.x, "x", most=0.0)

        self._model = ReadingsModel(emulator, readings, list(entries), prior, bool(discrepancy), rng)
        self._unknowns = sample_posterior(self._model.log_likelihood, self._model.width, max(size, 512), rng)
        self.parameters: tuple[str, ...] = unknown.names
        self.samples: Tensor = emulator.tensor(self._model.parameters(self._unknowns[:size]))
        self.prior_samples: Tensor = emulator.tensor(prior_samples)
        self._review([not marginal.is_fixed for marginal in prior.marginals])

    @property
    def mean(self) -> Tensor:
        """The posterior mean of each parameter. Where the posterior has several modes, look at the samples instead."""
        return self.samples.mean(0)

    @property
    def noise(self) -> Tensor:
        """For each output, the posterior median of the noise variance, or the mean of that given; NaN if unmeasured."""
        readings, noise = self._model.readings, np.full(len(self._model.emulator.outputs), np.nan)
        if readings.noise is None:
            noise[readings.outputs] = np.median(self._model.setting("noise", self._unknowns, readings.outputs), 0) ** 2
        else:
            noise[readings.outputs] = readings.noise.mean(0, where=~np.isnan(readings.y))
        return self._model.emulator.tensor(noise)

    def interval(self, probability: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of each parameter's central interval."""
        return central_interval(self.samples, probability)

    def to_frame(self, backend: str | None = None) -> Any:
        """The samples, with a column for each parameter.

        ``backend`` is ``"pandas"``, ``"polars"`` or ``"pyarrow"``; by default the first that is installed.
        """
        return make_frame(dict(zip(self.parameters, self.samples.T, strict=True)), backend)

    def predict(self, x: Any = None) -> Prediction:
        """Reality at these points: the simulator plus the discrepancy, with the parameters integrated out.

        The readings' noise is not included. Intervals are those of a Gaussian with this mean and deviation.

        Args:
            x: The inputs that are not parameters, as in `AR1MultiFidelityGP.calibrate`.
        """
        points, names = read_controls(x, self._controls, 1), self._model.emulator.outputs
        self._controls.review_reach(points, "x", most=0.0)
        unknowns, mean = self._unknowns[:_SAMPLES_FOR_PREDICTION], self.samples.new_zeros(len(points), len(names))
        variance, step = torch.zeros_like(mean), max(_CELLS_PER_BLOCK // len(names), 1)
        for rows in (slice(start, start + step) for start in range(0, len(points), step)):
            for first in range(0, len(names), _CELLS_PER_BLOCK):
                outputs = list(range(len(names))[first : first + _CELLS_PER_BLOCK])
                means, variances = self._model.conditional(unknowns, points[rows], outputs)
                mean[rows, outputs], variance[rows, outputs] = means.mean(0), means.var(0) + variances.mean(0)
        frame = as_frame(x, self._controls.names)
        return Prediction(mean, variance.sqrt()).named(names, frame.labels if frame and frame.has_index else None)

    def __repr__(self) -> str:
        width, columns = max(map(len, self.parameters)), (column.tolist() for column in (self.mean, *self.interval()))
        rows = zip(self.parameters, *columns, strict=True)
        lines = (f"  {name:{width}}  {mean:.4g} [{lower:.4g}, {upper:.4g}]" for name, mean, lower, upper in rows)
        return "\n".join(["Calibrated parameters, with 95 % intervals", *lines])

    def _review(self, varies: list[bool]) -> None:
        # Under the prior each of these is standard normal.
        scores, advise = self._unknowns[:, : len(self.parameters)], self._controls.advise
        names = np.array(self.parameters)
        is_near_prior = np.array([stats.kstest(column, "norm").statistic < 0.08 for column in scores.T])
        if len(unmoved := names[is_near_prior & varies]):
            advise(
                f"The readings leave {listed(unmoved)} about at the prior. Add experiments in which that matters, "
                "or fix it with a number. A discrepancy can also hide it."
            )
        if len(extreme := names[(np.abs(np.median(scores, 0)) > 2.5) & varies]):
            advise(f"The readings push {listed(extreme)} to the very end of the prior. Widen it, and check the units.")
        count = int(np.isfinite(self._model.readings.y).sum())
        if stats.chi2.sf(self._model.misfit(self._unknowns), count) < 1e-4:
            advise(
                "No value of the parameters explains the readings within their noise, so the intervals are too narrow. "
                "Pass discrepancy=True, or noise=None to learn the noise."
            )


def _read_parameters(parameters: Any, inputs: Inputs) -> dict[int, Any]:
    """Each parameter's prior, by its index among the model's inputs, in the order given."""
    if not as_mapping(parameters):
        raise ValueError(
            f"parameters must be a dict from some of the inputs {listed(inputs.names)} to their priors, each "
            "(low, high) or a SciPy distribution."
        )
    entries = inputs.read_entries(parameters, "parameters")
    for index in entries:
        if (name := inputs.names[index]) in inputs.categories:
            raise ValueError(f"{name} holds categories, which have no mean. Put it in x, and calibrate for each one.")
        if not np.ptp(inputs.rows[:, index]):
            raise ValueError(f"No run of the model has varied {name}, so its effect is not known. Add runs that do.")
    return entries
