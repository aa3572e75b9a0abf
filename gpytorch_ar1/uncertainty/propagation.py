"""The distribution of the outputs under uncertain inputs, as users ask about it."""

from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from gpytorch_ar1.data.export import make_frame
from gpytorch_ar1.errors import listed
from gpytorch_ar1.uncertainty.distributions import InputDistribution, is_distribution
from gpytorch_ar1.uncertainty.emulator import Emulator
from gpytorch_ar1.uncertainty.estimate import Estimate
from gpytorch_ar1.uncertainty.integration import Integrator
from gpytorch_ar1.uncertainty.limits import Limits
from gpytorch_ar1.uncertainty.statistics import estimate_moments, estimate_probability, estimate_quantile


class Propagation:
    """The distribution of the target's outputs. It stays as it is when the model is refitted.

    Attributes:
        outputs: The outputs' names.
    """

    def __init__(self, emulator: Emulator, inputs: Any, num_paths: int, num_points: int, seed: int) -> None:
        self.outputs = emulator.outputs
        self._integrator = Integrator(emulator, _read_inputs(emulator, inputs), num_paths, num_points, seed)
        emulator.inputs.review_reach(self._integrator.plain.sample.x, "the inputs' distribution")

    @property
    def mean(self) -> Estimate:
        """The mean of each output."""
        return self._moments[0]

    @property
    def stddev(self) -> Estimate:
        """The standard deviation of each output that is due to the inputs. Noise in the runs is not included."""
        return self._moments[1]

    def quantile(self, probability: float) -> Estimate:
        """The value below which each output stays with this probability, such as 0.99."""
        if not isinstance(probability, Real) or not 1e-9 <= float(probability) <= 1 - 1e-9:
            raise ValueError(f"A quantile's probability lies between 1e-9 and 1 - 1e-9, unlike {probability!r}.")
        return estimate_quantile(self._integrator, float(probability))

    def probability(self, *, above: Any = None, below: Any = None) -> Estimate:
        """The probability that an output lies above one limit or below another.

        Where ``above`` is less than ``below``, it is the probability of lying between them.

        Args:
            above: A number, or one for each output, gives a probability for each output. A dict by output gives
                one probability, that any of its limits is broken.
            below: The same for lower limits.
        """
        return estimate_probability(self._integrator, Limits.read(above, below, self._integrator.emulator))

    def to_frame(self, probability: float = 0.95, backend: str | None = None) -> Any:
        """A row per output and statistic, with its ``value`` and the ``lower`` and ``upper`` ends of its interval.

        The statistics are ``mean``, ``stddev``, and the quantiles ``5%``, ``50%`` and ``95%``. ``backend`` is
        ``"pandas"``, ``"polars"`` or ``"pyarrow"``; by default the first that is installed.
        """
        rows = {"mean": self.mean, "stddev": self.stddev} | {f"{q:.0%}": self.quantile(q) for q in (0.05, 0.5, 0.95)}
        figures = np.array([[end.tolist() for end in (e.value, *e.interval(probability))] for e in rows.values()])
        columns = {"output": [name for name in self.outputs for _ in rows], "statistic": [*rows] * len(self.outputs)}
        numbers = zip(("value", "lower", "upper"), figures.transpose(1, 2, 0).reshape(3, -1), strict=True)
        return make_frame(columns | dict(numbers), backend)

    @property
    def samples(self) -> Tensor:
        """The posterior mean at ``n x m`` equally likely samples of the inputs, as for a histogram."""
        return self._integrator.emulator.tensor(self._integrator.plain.mean)

    def __repr__(self) -> str:
        return f"Distribution of {listed(self.outputs)}\n  mean    {self.mean}\n  stddev  {self.stddev}"

    @cached_property
    def _moments(self) -> tuple[Estimate, Estimate]:
        return estimate_moments(self._integrator)


def _read_inputs(emulator: Emulator, given: Any) -> InputDistribution | np.ndarray:
    inputs = emulator.inputs
    if hasattr(given, "rvs") and not is_distribution(given):
        raise ValueError("inputs is a distribution of several variables. Pass a table of its samples, from .rvs().")
    if inputs.holds_samples(given):
        return inputs.read_points(given, "inputs")
    entries = inputs.read_entries(given, "inputs")
    missing = [name for at, name in enumerate(inputs.names) if entries.get(at) is None and np.ptp(inputs.rows[:, at])]
    if missing and given is not None:
        inputs.advise(
            f"inputs says nothing of {listed(missing)}, so each is taken as uniform over its values in the data. Give "
            "it a distribution, (low, high), or a number that fixes it."
        )
    return inputs.distribution(entries)
