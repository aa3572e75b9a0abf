"""The distribution of the outputs under uncertain inputs.

Each statistic is computed on every sample path. Paths are dear, so they are evaluated on a small part of a large
sample, and the posterior mean, which is evaluated on both, corrects for the choice of that part.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats
from torch import Tensor

from gpytorch_ar1.data.export import make_frame
from gpytorch_ar1.errors import listed
from gpytorch_ar1.uncertainty.distributions import InputDistribution, is_distribution
from gpytorch_ar1.uncertainty.emulator import Emulator, check_count, chunks
from gpytorch_ar1.uncertainty.estimate import Estimate
from gpytorch_ar1.uncertainty.limits import Limits
from gpytorch_ar1.uncertainty.rare_events import LEAST_PROBABILITY, NUM_GROUPS, WeightedSample, importance_sample
from gpytorch_ar1.uncertainty.weighted import jackknife_error, quantiles, streamed_quantiles, thinned

_MORE_POINTS_FOR_MEAN = 32
# The large sample shrinks for a field, so that its predictions have no more numbers than this.
_MOST_PREDICTIONS = 2**22
# With more events than this, only so many are searched for, spread evenly among them.
_MOST_SEARCHES = 4
# The plain sample resolves an event of this probability as well as a search would.
_COMMON = 1 / 16
_LEAST_DRAWS = 600
# The paths take the kernel's parameters as known, and so scatter too little.
_WIDENING = 1.25

# From the ``n x m`` means and standard deviations to ``n x k`` margins of events.
Margins = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class _Predicted:
    """A sample of the inputs, and the model's ``n x m`` predictions there."""

    sample: WeightedSample
    mean: np.ndarray
    stddev: np.ndarray


class Propagation:
    """The distribution of the target's outputs. It stays as it is when the model is refitted.

    Attributes:
        outputs: The outputs' names.
    """

    def __init__(self, emulator: Emulator, inputs: Any, num_paths: int, num_points: int, seed: int) -> None:
        check_count("num_paths", num_paths, 8)
        check_count("num_points", num_points, 4 * NUM_GROUPS)
        self._source = _read_inputs(emulator, inputs)
        self._emulator, self.outputs, self._paths = emulator, emulator.outputs, emulator.paths(num_paths, seed)
        self._num_paths, self._num_points, self._seed = int(num_paths), int(num_points), seed
        most = max(_MOST_PREDICTIONS // len(self.outputs), self._num_points)
        self._size = min(_MORE_POINTS_FOR_MEAN * self._num_points, most)
        if isinstance(self._source, InputDistribution):
            sample = importance_sample(self._source, [], self._size, self._rng(0))
        else:
            sample = WeightedSample(self._rng(0).permutation(self._source), np.full(n := len(self._source), 1 / n))
        emulator.inputs.review_reach(sample.x, "the inputs' distribution")
        self._plain = _Predicted(sample, *emulator.predict(sample.x))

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
        if (
            not isinstance(probability, Real)
            or not 1e3 * LEAST_PROBABILITY <= probability <= 1 - 1e3 * LEAST_PROBABILITY
        ):
            raise ValueError(f"A quantile's probability lies between 1e-9 and 1 - 1e-9, unlike {probability!r}.")
        # All that follows is about the upper tail, of the outputs or of their negatives.
        sign, tail = (1, 1 - probability) if probability >= 0.5 else (-1, probability)
        events = list(range(len(self.outputs))) if tail < _COMMON else []
        # No value breaks these limits, so each search goes on until its region is as rare as the tail.
        unreached = 1e3 * np.abs(self._plain.mean).max(0) + 1e3 * self._plain.stddev.max(0)
        found = self._searched(lambda mean, step: sign * mean + step - unreached, events, tail)
        sample, mean = found.sample, sign * found.mean
        if isinstance(self._source, np.ndarray) and tail * len(mean) < 3:
            self._emulator.inputs.advise(
                f"{len(mean)} samples are too few for the quantile at {probability:g}, so it is about their most "
                "extreme value, and its interval is too narrow. Pass more samples, or the inputs' distributions."
            )
        value, *replicates = quantiles(mean, np.vstack([sample.weights, sample.without_each_group()]), tail)
        kept, weights = self._part_near(found, (mean - value) / found.stddev)
        self._emulator.inputs.review_reach(sample.x, "the tail", sample.weights * (mean >= value).mean(1), most=0.5)
        mean, reach = mean[kept], 4 * found.stddev[kept]
        low, high = (quantiles(mean + step, weights[None], tail)[0] for step in (-reach, reach))
        parts = ((sign * values, weights[rows]) for rows, values in self._path_values(sample.x[kept]))
        shifts = streamed_quantiles(parts, tail, low, high) - streamed_quantiles(
            [(mean[None], weights)], tail, low, high
        )
        return self._estimate(*self._scattered(sign * value, sign * shifts, jackknife_error(np.stack(replicates))))

    def probability(self, *, above: Any = None, below: Any = None) -> Estimate:
        """The probability that an output lies above one limit or below another.

        Where ``above`` is less than ``below``, it is the probability of lying between them.

        Args:
            above: A number, or one for each output, gives a probability for each output. A dict by output gives
                one probability, that any of its limits is broken.
            below: The same for lower limits.
        """
        limits, plain = Limits.read(above, below, self._emulator), self._plain
        scale = plain.mean.std(0) + plain.stddev.mean(0)

        def margins(mean: np.ndarray, step: Any) -> np.ndarray:
            return limits.of_events((limits.margins(mean) + step) / scale)

        at_plain = margins(plain.mean, 0)
        is_rare = ((at_plain > 0).mean(0) < _COMMON) & np.isfinite(at_plain[0])
        found = self._searched(margins, [at for at in np.argsort(-at_plain.max(0)) if is_rare[at]], LEAST_PROBABILITY)
        sample, scores = found.sample, limits.of_events(limits.margins(found.mean) / found.stddev)
        kept, weights = self._part_near(found, scores)
        parts = self._path_values(sample.x[kept])
        of_paths = sum(weights[rows] @ (limits.of_events(limits.margins(values)) > 0) for rows, values in parts)
        # The error of integration is that of the model's chance of failure, which is the paths' average.
        chances = stats.norm.cdf(scores)
        expected, expected_in_part = sample.weights @ chances, weights @ chances[kept]
        draws = of_paths * np.divide(expected, expected_in_part, np.ones_like(expected), where=expected_in_part > 0)
        relative_error = jackknife_error(sample.without_each_group() @ chances) / expected.clip(1e-300)
        value = np.median(draws, 0)
        ratios = np.divide(draws, value, np.ones_like(draws), where=value > 0) ** (_WIDENING - 1)
        draws = np.resize(draws * ratios, (len(self._errors), len(value))) * np.exp(
            self._errors * relative_error.clip(max=1)
        )
        # A path on which no point fails may yet fail with about the weight of one point near the limit.
        nearest = np.argpartition(-scores, min(NUM_GROUPS, len(scores)) - 1, axis=0)[:NUM_GROUPS]
        resolution = sample.weights[nearest].max(0).clip(LEAST_PROBABILITY)
        draws = np.where(draws > 0, draws, resolution * self._errors.clip(0) ** 2)
        if (value > 0).any():
            failures = sample.weights * (chances / expected.clip(1e-300))[:, value > 0].sum(1)
            self._emulator.inputs.review_reach(sample.x, "the failure probability", failures, most=0.5)
        estimate = self._estimate(value.clip(max=1), draws.clip(max=1))
        if not value.any():
            self._emulator.inputs.advise(
                "No failure was seen on most sample paths, so the probability is only known to lie below "
                f"{estimate.interval()[1].max():.1e}. Check the limit and its side: the predictions span "
                f"{found.mean.min():.4g} to {found.mean.max():.4g}."
            )
        return estimate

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
        return self._emulator.tensor(self._plain.mean)

    def __repr__(self) -> str:
        return f"Distribution of {listed(self.outputs)}\n  mean    {self.mean}\n  stddev  {self.stddev}"

    @cached_property
    def _moments(self) -> tuple[Estimate, Estimate]:
        sample, mean, size = self._plain.sample, self._plain.mean, min(self._num_points, len(self._plain.mean))
        centre = mean.mean(0)
        centred = mean - centre
        # Over the first points, which are a Sobol' design by themselves, what each path adds to the first two moments.
        shifts = squares = np.zeros((self._num_paths, len(centre)))
        for rows, values in self._path_values(sample.x[:size]):
            shifts = shifts + (values - mean[rows]).sum(1) / size
            squares = squares + (np.square(values - centre) - np.square(centred[rows])).sum(1) / size
        stddev, others = centred.std(0), sample.without_each_group()
        of_paths = np.sqrt((stddev**2 + squares - shifts**2).clip(0))
        replicates = others @ centred, np.sqrt((others @ centred**2 - (others @ centred) ** 2).clip(0))
        value, draws = self._scattered(stddev, of_paths - stddev, jackknife_error(replicates[1]))
        return (
            self._estimate(*self._scattered(centre, shifts - np.median(shifts, 0), jackknife_error(replicates[0]))),
            self._estimate(value, draws.clip(0)),
        )

    def _searched(self, margins: Margins, events: list[int], least_probability: float) -> _Predicted:
        """A sample that resolves these events, both as the model expects them and as large as it thinks possible."""
        if not events or isinstance(self._source, np.ndarray):
            return self._plain

        def margin(event: int, deviations: float, x: np.ndarray) -> np.ndarray:
            predictions = (self._emulator.predict(x[rows]) for rows in chunks(len(x), len(self.outputs)))
            return np.concatenate([margins(mean, deviations * stddev)[:, event].copy() for mean, stddev in predictions])

        chosen = events[:: -(-len(events) // _MOST_SEARCHES)]
        functions = [partial(margin, event, deviations) for event in chosen for deviations in (0.0, 2.0)]
        sample = importance_sample(self._source, functions, self._size, self._rng(1), least_probability)
        return _Predicted(sample, *self._emulator.predict(sample.x))

    def _part_near(self, found: _Predicted, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices and weights of the points for the paths: half near the limits, and half beyond them.

        ``scores`` are the ``n x k`` margins of the events, in the model's standard deviations.
        """
        weights, scores = found.sample.weights[:, None], scores.clip(-1e30, 1e30)
        kinds = weights / (1 + np.square(scores) / 2) ** 2, weights * (scores > 0)
        chances = np.sum([(kind / kind.sum(0).clip(1e-300)).sum(1) for kind in kinds], 0)
        return thinned(found.sample.weights, chances, scores.max(1), self._num_points, self._rng(2))

    def _path_values(self, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        for rows in chunks(len(x), self._num_paths * len(self.outputs)):
            yield rows, self._paths(x[rows]).cpu().numpy()

    def _scattered(self, of_mean: np.ndarray, shifts: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and its draws, from the posterior mean's statistic, and how each path's differs from that."""
        middle = np.median(shifts, 0)
        draws = np.resize(_WIDENING * (shifts - middle), (len(self._errors), len(middle))) + self._errors * error
        return of_mean + middle, of_mean + middle + draws

    @cached_property
    def _errors(self) -> np.ndarray:
        """Errors of integration in units of their estimated deviation. Each path is paired with several of them."""
        count = self._num_paths * -(-_LEAST_DRAWS // self._num_paths)
        shares = (self._rng(3).permutation(count)[:, None] + 0.5) / count
        return stats.t.ppf(shares, min(NUM_GROUPS, len(self._plain.mean)) - 1)

    def _estimate(self, value: np.ndarray, draws: np.ndarray) -> Estimate:
        return Estimate(self._emulator.tensor(value), self._emulator.tensor(draws))

    def _rng(self, purpose: int) -> np.random.Generator:
        """A new generator for each use, so that no answer depends on those that were asked for before it."""
        return np.random.default_rng([self._seed, 1 + purpose])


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
