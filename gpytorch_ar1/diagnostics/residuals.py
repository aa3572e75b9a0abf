"""What a level's leave-one-out residuals say of its noise: which rows are outliers, and whether the noise varies.

An outlier is sought in two steps, since a fit takes bad rows for noise or for roughness, and so hides them. Lenient
tests name suspects, the level is fitted again with those down-weighed, and strict tests then decide. A suspect's best
noise variance is in closed form, as in relevance pursuit (Ament et al., 2024).
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import stdtrit
from torch import Tensor

from gpytorch_ar1.data.rows import Rows
from gpytorch_ar1.inference.recursion import LevelPosterior
from gpytorch_ar1.kernels.stationary import Stationary

Array = np.ndarray

# With fewer degrees of freedom the residuals say too little. With more rows the inverse costs as much as the fit.
_LEAST_SPARE_ROWS, _MOST_ROWS = 8, 4000
_LARGEST_SHARE = 0.15
# The chances, on a level without outliers, that a row is suspected, that a second fit is tried for it, and that it is
# then still far off.
_SUSPICION, _SECOND_FIT, _CONVICTION = 0.05, 0.002, 1e-4
# An outlier is off by at least this share of the level's spread, and by this multiple of its neighbours' residuals.
_LEAST_SIZE, _ISOLATION = 0.05, 3.0
# The residuals of a rough function have long tails. So a level has outliers only if one is off by this many deviations.
_BEYOND_DOUBT = 20.0
_NUM_NEIGHBOURS = 6


@dataclass(frozen=True)
class Suspects:
    """Some of a level's rows, in the units in which it is modelled.

    Attributes:
        places: Theirs among the level's rows.
        residuals: Their outputs less what the other rows predict.
        variances: Those that the residuals would have if the rows were sound.
        is_outlier: Which of them pass the strict tests.
    """

    places: Array
    residuals: Array
    variances: Array
    is_outlier: Array


class Residuals:
    """Those of an exact level. ``is_down_weighed`` marks the rows that have a noise of their own as suspects."""

    def __init__(self, posterior: LevelPosterior, rows: Rows, is_down_weighed: Tensor) -> None:
        prior = posterior.prior
        self._alpha, self._inverse = map(_array, posterior.leave_one_out())
        self._x, self._points = _array(rows.x), _array(_scaled_points(posterior))
        self._is_down_weighed, self._is_judged = _array(is_down_weighed), _array(rows.noise.isnan())
        self._own_noise = _array((rows.noise - prior.noise.at(rows.x)).where(is_down_weighed, 0.0))
        self._y = _array(rows.y)
        self._quadratic, self._spare = (
            float(posterior.regression.quadratic),
            posterior.regression.prior.degrees_of_freedom,
        )
        self._least = _LEAST_SIZE * float(prior.spread)

    @staticmethod
    def can_judge(posterior: LevelPosterior, rows: Rows) -> bool:
        is_exact = posterior.prior.inducing_points is None and len(rows) <= _MOST_ROWS
        return is_exact and posterior.regression.prior.degrees_of_freedom >= _LEAST_SPARE_ROWS

    def suspects(self, inflation: float) -> Suspects:
        """The down-weighed rows that are still far off, and further ones by Rosner's test for several outliers."""
        known = self._is_down_weighed
        alpha, precision = self._alpha, self._inverse.diagonal()
        residuals, variances = alpha / precision, (1 / precision - self._own_noise).clip(1e-12 / precision)
        spare = self._spare - int(known.sum())
        scale = max(self._quadratic - float((alpha * residuals)[known].sum()), 0.0) / max(spare, 1)
        scores = np.abs(residuals) / np.sqrt(variances * max(scale, 1.0) * inflation)
        is_suspect = known & (scores > self._limit(_SUSPICION, spare)) & (np.abs(residuals) > self._least)
        is_outlier = is_suspect & (scores > self._limit(_CONVICTION, spare))
        is_outlier[is_outlier] = self._is_alone(np.flatnonzero(is_outlier), residuals)
        is_outlier &= (scores[is_outlier] > _BEYOND_DOUBT).any()
        is_promising = (scores[is_suspect] > 0.6 * _BEYOND_DOUBT).any()

        quadratic, found, is_left = scale * spare, [], self._is_judged & ~self._has_ties()
        roots = np.zeros((max(int(_LARGEST_SHARE * len(alpha)), 1), len(alpha)))
        for step in range(len(roots) - int(is_suspect.sum())):
            precision = precision.clip(1e-300)
            gains = np.where(is_left & (np.abs(alpha) > self._least * precision), alpha**2 / precision, 0.0)
            row, spare = int(gains.argmax()), spare - 1
            if not gains[row] or spare < _LEAST_SPARE_ROWS - 1:
                break
            quadratic -= gains[row]
            residuals[row], variances[row], is_left[row] = alpha[row] / precision[row], 1 / precision[row], False
            found.append(row)
            if gains[row] * spare > self._limit(_SUSPICION, spare) ** 2 * quadratic:
                is_suspect[found] = True
                is_promising |= (
                    not known.any() and gains[row] * spare > self._limit(_SECOND_FIT, spare) ** 2 * quadratic
                )
            # Leaving a row out is a Schur complement, of which only the diagonal and this row are formed.
            root = roots[step] = (self._inverse[row] - roots[:step, row] @ roots[:step]) / np.sqrt(precision[row])
            alpha, precision = alpha - root * alpha[row] / np.sqrt(precision[row]), precision - root**2
        places = np.flatnonzero(is_suspect & is_promising)
        return Suspects(places, residuals[places], variances[places], is_outlier[places])

    def noise_varies(self, numeric: Tensor) -> bool:
        """Whether the sizes of the standardised residuals follow any of the ``numeric`` inputs, by their ranks."""
        x = self._x[self._is_judged][:, : len(numeric)][:, _array(numeric)]
        sizes = (np.abs(self._alpha) / np.sqrt(self._inverse.diagonal()))[self._is_judged]
        if not x.size or len(x) < 3:
            return False
        ranks = stats.rankdata(np.c_[sizes, x], axis=0) - (len(x) + 1) / 2
        ranks /= np.linalg.norm(ranks, axis=0).clip(1e-300)
        score = np.abs(ranks[:, 0] @ ranks[:, 1:]).max() * np.sqrt(len(x) - 1)
        return bool(score > stats.norm.isf(0.01 / x.shape[1]))

    def _has_ties(self) -> Array:
        """The rows at points where two runs agree exactly. Counts and rounded readings do, and then any step is far."""
        point = np.unique(self._x, axis=0, return_inverse=True)[1].ravel()
        readings, counts = np.unique(np.c_[point, self._y], axis=0, return_counts=True)
        return np.isin(point, readings[counts > 1, 0])

    def _limit(self, chance: float, spare: int) -> float:
        return -stdtrit(max(spare, 1), chance / 2 / len(self._alpha))

    def _is_alone(self, rows: Array, residuals: Array) -> Array:
        """A peak or a step shows in the residuals of the rows around it, and a bad run does not."""
        distances = cdist(self._points[rows], self._points)
        distances[np.arange(len(rows)), rows] = np.inf
        nearest = distances.argsort(1)[:, : min(_NUM_NEIGHBOURS, len(residuals) - 1)]
        # Another suspect speaks for the row only if it is the very nearest, and off in the same way.
        shares = residuals[nearest] / residuals[rows, None]
        is_suspect = self._is_down_weighed[nearest]
        has_ally = is_suspect[:, 0] & (np.abs(np.log(shares[:, 0].clip(1e-9))) < np.log(_ISOLATION))
        return ~has_ally & (np.where(is_suspect, 0.0, np.abs(shares)).max(1, initial=0.0) < 1 / _ISOLATION)


def is_confirmed_above(suspects: Suspects, rows: Rows, above: Rows) -> Array:
    """Whether the level above has a run at a suspect's point that follows its output, and not its prediction."""
    match, lower, upper = _array(above.match), _array(rows.y), _array(above.y)
    is_sound = (match >= 0) & ~np.isin(match, suspects.places)
    is_confirmed = np.zeros(len(suspects.places), dtype=bool)
    if is_sound.sum() > 3 and np.ptp(lower[match[is_sound]]):
        line = stats.linregress(lower[match[is_sound]], upper[is_sound])
        misfits = upper - line.intercept - line.slope * lower[match]
        for at, (place, residual) in enumerate(zip(suspects.places, suspects.residuals, strict=True)):
            own = misfits[match == place]
            is_confirmed[at] = ((own + line.slope * residual) ** 2 - own**2 > 4 * misfits[is_sound].var()).any()
    return is_confirmed


def _scaled_points(posterior: LevelPosterior) -> Tensor:
    """The rows as the heaviest candidate sees them, so that neighbours are near in the inputs that matter."""
    kernel, embedding = posterior.prior.kernel, posterior.conditional.embedding
    assert isinstance(kernel.stationary, Stationary)
    x = posterior.conditional.support.x[:, : len(kernel.view.counts)] * kernel.view.counts
    return torch.cat([x * kernel.stationary.inverse_lengthscale[kernel.main], embedding.points.t], -1)


def _array(values: Tensor) -> Array:
    return values.detach().cpu().numpy()
