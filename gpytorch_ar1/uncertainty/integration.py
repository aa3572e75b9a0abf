"""Integrating sample paths over the inputs' distribution.

Paths are dear, so they are evaluated on a small part of a large sample. The posterior mean is evaluated on both, and
corrects for the choice of that part.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

from gpytorch_ar1.uncertainty.distributions import InputDistribution
from gpytorch_ar1.uncertainty.emulator import Emulator, check_count, chunks
from gpytorch_ar1.uncertainty.rare_events import NUM_GROUPS, WeightedSample, importance_sample
from gpytorch_ar1.uncertainty.weighted import thinned

_MORE_POINTS_FOR_MEAN = 32
# The large sample shrinks for a field, so that its predictions have about this many numbers.
_MOST_PREDICTIONS = 2**22
# With more events than this, only so many are searched for, spread evenly among them.
_MOST_SEARCHES = 4
# An interval is read from at least this many draws, however few the paths.
_LEAST_DRAWS = 600

# From ``n x m`` means, and steps to take from them towards failure, to the ``n x k`` margins of some events.
Margins = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Predicted:
    """A sample of the inputs, and the model's ``n x m`` predictions there."""

    sample: WeightedSample
    mean: np.ndarray
    stddev: np.ndarray


class Integrator:
    """A model's sample paths, and samples of its inputs on which to evaluate them.

    Args:
        source: The inputs' distribution, or a table of ``n x d`` samples.

    Attributes:
        plain: A large sample with equal weights.
    """

    def __init__(
        self, emulator: Emulator, source: InputDistribution | np.ndarray, num_paths: int, num_points: int, seed: int
    ) -> None:
        check_count("num_paths", num_paths, 8)
        check_count("num_points", num_points, 4 * NUM_GROUPS)
        self.emulator, self.source, self._paths = emulator, source, emulator.paths(num_paths, seed)
        self.num_paths, self.num_points, self._seed = int(num_paths), int(num_points), seed
        most = max(_MOST_PREDICTIONS // len(emulator.outputs), self.num_points)
        self._size = min(_MORE_POINTS_FOR_MEAN * self.num_points, most)
        if isinstance(source, InputDistribution):
            sample = importance_sample(source, [], self._size, self._rng(0))
        else:
            sample = WeightedSample(self._rng(0).permutation(source), np.full(len(source), 1 / len(source)))
        self.plain = Predicted(sample, *emulator.predict(sample.x))

    def search(self, margins: Margins, events: Sequence[int], least_probability: float) -> Predicted:
        """A sample that resolves these events, both as the model expects them and as large as it thinks possible."""
        if not events or isinstance(self.source, np.ndarray):
            return self.plain

        def margin(event: int, deviations: float, x: np.ndarray) -> np.ndarray:
            predictions = (self.emulator.predict(x[rows]) for rows in chunks(len(x), len(self.emulator.outputs)))
            return np.concatenate([margins(mean, deviations * stddev)[:, event].copy() for mean, stddev in predictions])

        chosen = events[:: -(-len(events) // _MOST_SEARCHES)]
        functions = [partial(margin, event, deviations) for event in chosen for deviations in (0.0, 2.0)]
        sample = importance_sample(self.source, functions, self._size, self._rng(1), least_probability)
        return Predicted(sample, *self.emulator.predict(sample.x))

    def part_near(self, sample: WeightedSample, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices and weights of the points for the paths: half near the limits, and half beyond them.

        ``scores`` are the ``n x k`` margins of the events, in the model's standard deviations.
        """
        weights, scores = sample.weights[:, None], scores.clip(-1e30, 1e30)
        kinds = weights / (1 + np.square(scores) / 2) ** 2, weights * (scores > 0)
        chances = np.sum([(kind / kind.sum(0).clip(1e-300)).sum(1) for kind in kinds], 0)
        return thinned(sample.weights, chances, scores.max(1), self.num_points, self._rng(2))

    def path_values(self, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Chunk after chunk, some rows of ``x`` and the paths' ``count x n x m`` values there."""
        for rows in chunks(len(x), self.num_paths * len(self.emulator.outputs)):
            yield rows, self._paths(x[rows]).cpu().numpy()

    def with_errors(self, of_paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The paths' statistics, repeated, each with an error of integration in units of its estimated deviation."""
        repeats = -(-_LEAST_DRAWS // self.num_paths)
        shares = (self._rng(3).permutation(repeats * self.num_paths)[:, None] + 0.5) / (repeats * self.num_paths)
        return np.tile(of_paths, (repeats, 1)), stats.t.ppf(shares, min(NUM_GROUPS, len(self.plain.mean)) - 1)

    def _rng(self, purpose: int) -> np.random.Generator:
        """A new generator for each use, so that no answer depends on those that were asked for before it."""
        return np.random.default_rng([self._seed, 1 + purpose])
