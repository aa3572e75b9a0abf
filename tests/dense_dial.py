"""Levels with continuous fidelities and a linear link, written out as one dense Gaussian in NumPy.

It reads a model's stored parameters and shares no formula with the package. Its derivatives are numerical.
"""

import numpy as np

from tests.dense_link import DenseLevel, Known, correlation, legendre, logarithmic

DISTRUST, ORDER_PRECISION, VARIANCE_PRECISION = 0.2, 4.0, 1 / 9


class DenseDialLevel(DenseLevel):
    """Points are rows of unit inputs ``x``, and of ``t``, the dials' distances over the largest."""

    def error(self, x, left, right, dial, log_order=0.0):
        """One dial's covariance between the points at the distances ``left`` and at ``right``."""
        stored, coordinates, total = self.stored, self.coordinates(x), 0.0
        grams = [legendre(coordinates, degree) @ legendre(coordinates, degree).T / x.shape[1] for degree in (1, 2, 3)]
        s, t = left[:, None], right
        for place, (candidate, weight) in enumerate(self.candidates):
            lengthscale = np.exp(stored["log_lengthscale"][place] + stored["log_error_lengthscale"][place])
            points = logarithmic(coordinates, stored["warp"][place]) / lengthscale
            v, (a, b, c) = (
                np.exp(stored[f"{name}_{dial}"][place]) for name in ("log_error_variances", "log_expansion")
            )
            p = np.exp(stored[f"log_order_{dial}"][place, 0] + log_order)
            shape = v[0] * correlation(candidate.kernel, points, points) + v[1] * (1 + grams[0])
            shape = shape + v[2] * (0.72 * grams[0] + 0.25 * grams[1] + 0.03 * grams[2]) ** 2
            mesh = (s * t) ** p * (1 + a * s * t + b * (s * t) ** 2) + c * np.minimum(s, t) ** (2 * p)
            total = total + weight * shape * mesh
        return self.inflation * stored["spread"] ** 2 * total

    def noise_at(self, t, dials):
        total = 0.0
        for place, (candidate, weight) in enumerate(self.candidates):
            variance = np.full(len(t), weight * candidate.is_noisy * np.exp(self.stored["log_noise"][place, 0]))
            for dial in dials:
                logit, log_order = self.stored[f"noise_decay_{dial}"][place]
                share = 1 / (1 + np.exp(-logit))
                variance = variance * (share + (1 - share) * t[:, dial] ** np.exp(log_order))
            total = total + variance
        # The doubling on a level with dials is for its kernel alone.
        return self.inflation / 2 * total


def kriging(covariance, basis, noise, y):
    """Universal kriging of all points from the first ``len(y)``: mean, covariance and projected inverse."""
    size = len(y)
    known = covariance[:size, :size] + np.diag(noise[:size])
    inverse = np.linalg.inv(np.block([[known, basis[:size]], [basis[:size].T, np.zeros((basis.shape[1],) * 2)]]))
    cross = np.c_[covariance[:, :size], basis]
    return cross @ inverse[:, :size] @ y, covariance - cross @ inverse @ cross.T, inverse[:size, :size]


def dense_posterior(model, distances, x, y, given_orders=()):
    """The mean, covariance and noise of a model of one level at raw inputs ``x``. The first are its rows."""
    hierarchy, width, size = model.hierarchies[0], x.shape[1], len(y)
    level, box = DenseDialLevel(hierarchy.levels[0], hierarchy.box.varies[:width].numpy()), hierarchy.box
    x, t = (x - box.centre[:width].numpy()) / box.width[:width].numpy(), distances / distances[:size].max(0)
    dials, basis = range(t.shape[1]), np.ones((len(x), 1))
    own = level.kernel(Known(x, np.zeros((len(x), 1)), np.zeros((len(x),) * 2), np.zeros_like(x)))
    errors, noise = [level.error(x, t[:, dial], t[:, dial], dial) for dial in dials], level.noise_at(t, dials)
    mean, covariance, projected = kriging(own + sum(errors), basis, noise, y)
    alpha = projected @ y
    for dial in dials:
        at_finest = level.error(x, t[:, dial].clip(t[:size, dial].min()), t[:, dial], dial)
        step = DISTRUST * (errors[dial] - at_finest)[:, :size] @ alpha
        covariance = covariance + np.outer(step, step)
        if dial not in given_orders:
            moved = level.error(x, t[:, dial], t[:, dial], dial, 1e-20j)
            slope = kriging(own + sum(errors) - errors[dial] + moved, basis, noise, y)[0].imag * 1e20
            directions = np.c_[1e20 * moved.imag[:size, :size] @ alpha, errors[dial][:size, :size] @ alpha]
            information = directions.T @ projected @ directions / 2 + np.diag([ORDER_PRECISION, VARIANCE_PRECISION])
            covariance = covariance + np.linalg.inv(information)[0, 0] * np.outer(slope, slope)
    return mean, covariance, noise
