"""Moments, quantiles and probabilities of the outputs, each computed on every sample path."""

import numpy as np
from scipy.special import ndtr

from gpytorch_ar1.uncertainty.estimate import Estimate
from gpytorch_ar1.uncertainty.integration import Integrator
from gpytorch_ar1.uncertainty.limits import Limits
from gpytorch_ar1.uncertainty.rare_events import LEAST_PROBABILITY, NUM_GROUPS, WeightedSample
from gpytorch_ar1.uncertainty.weighted import jackknife_error, quantiles, streamed_quantiles

# The plain sample resolves an event of this probability as well as a search would.
_COMMON = 1 / 16
# The paths take the kernel's parameters as known. Without this, 95 % intervals held 93 % of known statistics.
_WIDENING = 1.25


def estimate_moments(integrator: Integrator) -> tuple[Estimate, Estimate]:
    """The mean and the standard deviation."""
    sample, mean = integrator.plain.sample, integrator.plain.mean
    centre, size = mean.mean(0), min(integrator.num_points, len(mean))
    centred = mean - centre
    # What each path adds to the first two moments, over the first points, which are Sobol' designs by themselves.
    shifts = squares = np.zeros((integrator.num_paths, len(centre)))
    for rows, values in integrator.path_values(sample.x[:size]):
        shifts = shifts + (values - mean[rows]).sum(1) / size
        squares = squares + (np.square(values - centre) - np.square(centred[rows])).sum(1) / size
    stddev, others = centred.std(0), sample.without_each_group()
    stddev_of_paths = np.sqrt((stddev**2 + squares - shifts**2).clip(0))
    stddev_of_others = np.sqrt((others @ centred**2 - (others @ centred) ** 2).clip(0))
    return (
        _estimate(integrator, centre + shifts - np.median(shifts, 0), others @ centred),
        _estimate(integrator, stddev_of_paths, stddev_of_others, least=0.0),
    )


def estimate_quantile(integrator: Integrator, probability: float) -> Estimate:
    plain, inputs = integrator.plain, integrator.emulator.inputs
    # All that follows is about the upper tail, of the outputs or of their negatives.
    sign, tail = (1, 1 - probability) if probability >= 0.5 else (-1, probability)
    if isinstance(integrator.source, np.ndarray) and tail * len(plain.mean) < 3:
        inputs.advise(
            f"{len(plain.mean)} samples are too few for the quantile at {probability:g}, so its interval may be too "
            "narrow. Pass more samples, or the inputs' distributions."
        )
    # No value breaks these limits, so each search goes on until its region is as rare as the tail.
    unreached = 1e3 * (np.abs(plain.mean) + plain.stddev).max(0)
    events = range(len(unreached) if tail < _COMMON else 0)
    found = integrator.search(lambda mean, step: sign * mean + step - unreached, events, tail)
    sample, mean = found.sample, sign * found.mean
    of_mean = quantiles(mean, np.vstack([sample.weights, sample.without_each_group()]), tail)
    inputs.review_reach(sample.x, "the tail", sample.weights * (mean >= of_mean[0]).mean(1), most=0.5)

    kept, weights = integrator.part_near(sample, (mean - of_mean[0]) / found.stddev)
    low, high = (quantiles(mean[kept] + step * found.stddev[kept], weights[None], tail)[0] for step in (-4, 4))
    parts = ((sign * values, weights[rows]) for rows, values in integrator.path_values(sample.x[kept]))
    correction = of_mean[0] - streamed_quantiles([(mean[None, kept], weights)], tail, low, high)
    return _estimate(integrator, sign * (streamed_quantiles(parts, tail, low, high) + correction), of_mean[1:])


def estimate_probability(integrator: Integrator, limits: Limits) -> Estimate:
    plain, inputs = integrator.plain, integrator.emulator.inputs
    # A probability near 1 needs as many digits as one near 0, so the rarer of each event and its opposite is estimated.
    is_opposite = (limits.of_events(limits.margins(plain.mean)) > 0).mean(0) > 0.5
    sign, spread = np.where(is_opposite, -1, 1), plain.mean.std(0) + plain.stddev.mean(0)

    def margins(values: np.ndarray, step: np.ndarray | float = 0.0, unit: np.ndarray = spread) -> np.ndarray:
        return sign * limits.of_events((limits.margins(values) + sign * step) / unit)

    at_plain = margins(plain.mean)
    is_rare = ((at_plain > 0).mean(0) < _COMMON) & np.isfinite(at_plain[0])
    found = integrator.search(margins, [at for at in np.argsort(-at_plain.max(0)) if is_rare[at]], LEAST_PROBABILITY)
    sample, scores = found.sample, margins(found.mean, unit=found.stddev)
    kept, weights = integrator.part_near(sample, scores)
    of_paths = sum(weights[rows] @ (margins(values) > 0) for rows, values in integrator.path_values(sample.x[kept]))
    # The model's chance of the event at each point is the paths' average there, and is known on the whole sample.
    chances = ndtr(scores)
    expected, in_part = sample.weights @ chances, weights @ chances[kept]
    of_paths = of_paths * np.divide(expected, in_part, np.ones_like(expected), where=in_part > 0)
    relative_error = jackknife_error(sample.without_each_group() @ chances) / expected.clip(1e-300)

    # Probabilities are widened, and take their error, on a logarithmic scale.
    value = np.median(of_paths, 0)
    ratios = np.divide(of_paths, value, np.ones_like(of_paths), where=value > 0)
    draws, errors = integrator.with_errors(of_paths * ratios ** (_WIDENING - 1))
    draws = draws * np.exp(errors * relative_error.clip(max=1))
    draws = np.where(draws > 0, draws, _resolution(sample, scores) * errors.clip(0) ** 2)
    if value.any():
        shares = (chances[:, value > 0] / expected[value > 0].clip(1e-300)).sum(1)
        inputs.review_reach(sample.x, "the failure probability", sample.weights * shares, most=0.5)
    estimate = Estimate(*(integrator.emulator.tensor((is_opposite + sign * p).clip(0, 1)) for p in (value, draws)))
    if not estimate.value.any():
        inputs.advise(
            "No failure was seen on most sample paths, so the probability is only known to lie below "
            f"{estimate.interval()[1].max():.1e}. Check the limit and its side: the predictions span "
            f"{found.mean.min():.4g} to {found.mean.max():.4g}."
        )
    return estimate


def _resolution(sample: WeightedSample, scores: np.ndarray) -> np.ndarray:
    """The weight of one of the points that come nearest to each event, and so about what a path may have unseen."""
    nearest = np.argpartition(-scores, min(NUM_GROUPS, len(scores)) - 1, axis=0)[:NUM_GROUPS]
    return sample.weights[nearest].max(0).clip(LEAST_PROBABILITY)


def _estimate(integrator: Integrator, of_paths: np.ndarray, replicates: np.ndarray, least: float = -np.inf) -> Estimate:
    """From a statistic of each path, and the jackknife's replicates of that of the posterior mean."""
    value, (draws, errors) = np.median(of_paths, 0), integrator.with_errors(of_paths)
    draws = value + _WIDENING * (draws - value) + errors * jackknife_error(replicates)
    return Estimate(integrator.emulator.tensor(value), integrator.emulator.tensor(draws.clip(least)))
