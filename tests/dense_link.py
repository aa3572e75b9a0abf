"""The model with a learned link, written out as one dense Gaussian in NumPy.

It reads a model's stored parameters and shares no formula with the package. Its derivatives are numerical.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import Legendre

POLYNOMIALS = {"linear": ((1, 0, 0), 1), "curved": ((0, 0.8, 0.2), 1), "interaction": ((0.72, 0.25, 0.03), 2)}
ALIKE_DEVIATION = 0.1
APART_DEVIATION = 1e-4
# A stored warp counts from here, so that none is exactly zero.
WARP_OFFSET = 2e-7


def derivative(function):
    """At zero, by a complex step, which is exact to rounding."""
    return function(1e-20j).imag * 1e20


def clipped(x):
    return np.where(np.abs(x.real) > 0.5, np.sign(x.real) / 2, x)


def correlation(name, left, right):
    squared = ((left[:, None] - right) ** 2).sum(-1)
    r = np.sqrt((3 if name == "matern32" else 5) * squared)
    return np.exp(-squared / 2) if name == "rbf" else (1 + r + (name == "matern52") * r**2 / 3) * np.exp(-r)


def legendre(x, degree):
    """Orthonormal on [-1/2, 1/2], and straight beyond."""
    polynomial, inside = np.sqrt(2 * degree + 1) * Legendre.basis(degree, domain=[-0.5, 0.5]), clipped(x)
    return polynomial(inside) + polynomial.deriv()(inside) * (x - inside)


def logarithmic(x, log_ratio):
    """A logarithm whose slope is 1 at 0 and falls by this ratio over [-1/2, 1/2], and which is straight beyond."""
    half, inside = np.tanh((log_ratio + WARP_OFFSET) / 2), clipped(x)
    return np.log1p(2 * half * inside) / (2 * half) + (x - inside) / (1 + 2 * half * inside)


@dataclass
class Known:
    """Points of the unit cube, and what the levels below say there. ``means`` has a column per level."""

    x: np.ndarray
    means: np.ndarray
    covariance: np.ndarray
    gradient: np.ndarray


class DenseLevel:
    def __init__(self, level, varies):
        self.stored = {name.removeprefix("scaling."): value.numpy() for name, value in level.state_dict().items()}
        self.index, self.candidates, self.space = level.index, list(level.read().weights.items()), level.space
        self.inflation = self.stored["inflation"] if level.spec.integrate == "all" else 1.0
        self.is_integrated, self.stated_noise = level.spec.integrate != "none", level.spec.noise
        self.categories = [at for at in level.space.categorical if not self.stored["ignores"][at]]
        self.is_numeric = varies & ~self.stored["ignores"] & ~np.isin(range(len(varies)), level.space.categorical)
        self.rho = (self.stored["scale"] * self.stored["coefficient_unit"][1:]).sum()
        self.intercept = self.stored["offset"] + self.stored["trend"][0] * self.stored["coefficient_unit"][0]

    def noise(self):
        if not isinstance(self.stated_noise, str):
            return self.stated_noise
        variances = zip(self.candidates, np.exp(self.stored["log_noise"][:, 0]), strict=False)
        return self.inflation * sum(weight * candidate.is_noisy * noise for (candidate, weight), noise in variances)

    def rho_prior(self):
        """The precision and the mean of ρ's prior."""
        weights = {candidate.structure.name: 0.0 for candidate, _ in self.candidates}
        for candidate, weight in self.candidates:
            weights[candidate.structure.name] += weight
        if weights.get("alike", 0) > 0.5:
            return weights["alike"] / ALIKE_DEVIATION**2, 1.0
        if weights.get("apart", 0) > 0.5:
            return weights["apart"] / (APART_DEVIATION * self.stored["coefficient_unit"][1]) ** 2, 0.0
        return 0.0, 1.0

    def coordinates(self, x):
        ratio = self.stored["log_ratio"]
        if ratio.any():
            low, high = logarithmic(np.array([[-0.5], [0.5]]), ratio)
            x = (logarithmic(x, ratio) - low) / (high - low) - 0.5
        return x * self.is_numeric

    def kernel(self, known, moved=0.0, coordinates=None):
        """δ's covariance. The left points may have the level below ``moved``, or other ``coordinates``."""
        total = 0.0
        for place, (candidate, weight) in enumerate(self.candidates):
            grams = self.grams(place, candidate.kernel, known, moved, coordinates)
            for term in self.space.terms:
                if self.space.has(candidate.structure, term):
                    total = total + weight * np.exp(self.stored[term.parameter][place]) * grams[term.name]()
        return self.inflation * total

    def grams(self, place, kernel, known, moved, coordinates):
        """Each term's kernel at a variance of 1, as a function that computes it."""
        stored, right = self.stored, self.coordinates(known.x)
        left, width = right if coordinates is None else coordinates, max(self.is_numeric.sum(), 1)
        mean, spread, below = stored["lower_mean"], stored["lower_spread"], known.means[:, -1:]
        u_left, u_right = (below + moved - mean) / spread, (below - mean) / spread

        def own():
            lengthscale = np.exp(stored["log_lengthscale"][place])
            warped = (logarithmic(side, stored["warp"][place]) for side in (left, right))
            # Corners of a simplex, one per category, are a distance of 1 apart.
            corners = [
                (known.x[:, [at]] == np.unique(known.x[:, at])) / np.sqrt(2) / lengthscale[at] for at in self.categories
            ]
            sides = (np.hstack([side / lengthscale, *corners]) for side in warped)
            return correlation(kernel, *sides)

        def link():
            variance, squared = known.covariance.diagonal(), np.exp(2 * stored["log_link_lengthscale"][place])
            v = (variance[:, None] + variance - 2 * known.covariance) / spread**2
            return np.exp(-((u_left - u_right.T) ** 2) / (2 * (squared + v))) / np.sqrt(1 + v / squared)

        def polynomial(shares, power):
            sides = [[legendre(side, degree)[:, self.is_numeric] for side in (left, right)] for degree in (1, 2, 3)]
            return (sum(share * a @ b.T for share, (a, b) in zip(shares, sides, strict=True)) / width) ** power

        def categories():
            differences = sum(known.x[:, [at]] != known.x[:, at] for at in self.categories)
            return 1 - differences / max(len(self.categories), 1)

        def shift():
            gradient = known.gradient * self.is_numeric
            features = np.c_[gradient, legendre(right, 1) * gradient]
            return features @ features.T

        def sources():
            # The slope leaves out how these features move with the level below.
            features = np.c_[np.ones(len(right)), u_right, known.means[:, :-1]] @ stored["source_map"]
            return features @ features.T

        return {
            "own": own,
            "curve": link,
            "composed": lambda: link() * own(),
            "relative": lambda: (below + moved) * below.T / (mean**2 + spread**2) * own(),
            **{name: lambda form=form: polynomial(*form) for name, form in POLYNOMIALS.items()},
            "categories": categories,
            "slope": lambda: u_left * u_right.T * polynomial((1, 0, 0), 1),
            "shift": shift,
            "sources": sources,
        }


class DenseLink:
    """Every level at the rows and the ``queries``. Rows of ``X`` and ``queries`` end in their level index.

    Given what is frozen, the levels are linear in each other, ``Z_t = ρ Z_{t-1} + s (Z_{t-1} - m) + β + δ_t``, so all
    of them are one Gaussian vector. It grows by a level at a time, as what is frozen comes from the rows so far.
    """

    def __init__(self, model, X, y, queries, noise=None):
        hierarchy, both = model.hierarchies[0], np.vstack([X, queries])
        self.exponent, self.sign, *_ = hierarchy.power_state.tolist()
        self.levels = [DenseLevel(level, hierarchy.box.varies.numpy()) for level in hierarchy.levels]
        self.x = (both[:, :-1] - hierarchy.box.centre.numpy()) / hierarchy.box.width.numpy()
        self.size, self.level_of = len(both), both[:, -1].astype(int)
        self.entries = self.level_of * self.size + np.arange(self.size)
        y, self.rows, self.queries = np.ravel(y), np.arange(len(X)), np.arange(len(X), len(both))
        self.z, self.gain_at_rows = self.powered(y), np.abs(y) ** (1 - self.exponent)
        self.noise = np.array([level.noise() for level in self.levels])[self.level_of]
        if noise is not None:
            self.noise[self.rows] = np.ravel(noise) / self.gain_at_rows**2

        self.mean, self.covariance, self.regressors = np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0))
        self.precision, self.wanted, self.slopes = np.zeros(0), np.zeros(0), []
        known = Known(self.x, np.zeros((self.size, 1)), np.zeros((self.size,) * 2), np.zeros_like(self.x))
        for level in self.levels:
            known = self.add(level, known)

    def powered(self, y):
        if self.exponent == 1:
            return y
        return self.sign * (np.abs(y) ** self.exponent / self.exponent if self.exponent else np.log(np.abs(y)))

    def unpowered(self, z):
        if self.exponent == 1:
            return z
        size = (self.exponent * self.sign * z) ** (1 / self.exponent) if self.exponent else np.exp(self.sign * z)
        return self.sign * size

    def add(self, level, known):
        """Append a level, and return what the next may know."""
        t, size, below = level.index, self.size, known.means[:, -1]
        own, slope = level.kernel(known), np.zeros(size)
        basis = np.c_[np.ones(size), below - level.stored["centre"]][:, : (1 + (t > 0)) * level.is_integrated]
        self.precision = np.r_[self.precision, [0.0, level.rho_prior()[0]][: basis.shape[1]]]
        self.wanted = np.r_[self.wanted, [0.0, level.rho_prior()[1] - level.rho][: basis.shape[1]]]
        mean, covariance, regressors = self.mean, self.covariance, self.regressors
        # The first pass has no slope. Its weights give the slope of δ's mean, which the second pass carries.
        for is_first in (True, False):
            lift = np.c_[np.zeros((size, (t - 1) * size)), np.diag(level.rho + slope)] if t else np.zeros((size, 0))
            self.mean = np.r_[mean, lift @ mean - slope * below + level.intercept - level.rho * level.stored["centre"]]
            self.covariance = np.block(
                [[covariance, covariance @ lift.T], [lift @ covariance, lift @ covariance @ lift.T + own]]
            )
            self.regressors = np.block([[regressors, np.zeros((t * size, basis.shape[1]))], [lift @ regressors, basis]])
            posterior_mean, posterior_covariance, weights = self.solve(t, t * size + np.arange(size))
            if is_first and t:
                slope = derivative(lambda moved, weights=weights: level.kernel(known, moved) @ weights)
        self.slopes.append(level.rho + slope)
        if not t:
            known = replace(known, means=known.means[:, :0], gradient=self.gradient(level, known, weights))
        return replace(known, means=np.c_[known.means, posterior_mean], covariance=posterior_covariance)

    def gradient(self, level, known, weights):
        """That of the cheapest level's standardised mean, in its own coordinates."""
        coordinates = level.coordinates(known.x)
        columns = [
            derivative(lambda step, axis=axis: level.kernel(known, 0.0, coordinates + step * axis) @ weights)
            for axis in np.eye(coordinates.shape[1])
        ]
        return np.transpose(columns) / level.stored["spread"]

    def solve(self, top, entries):
        """The mean and covariance of these entries given the rows up to ``top``, and the weights on its rows."""
        rows = self.rows[self.level_of[self.rows] <= top]
        seen = self.entries[rows]
        H, joint = self.regressors[seen], self.covariance[np.ix_(seen, seen)] + np.diag(self.noise[rows])
        system = np.block([[joint, H], [H.T, -np.diag(self.precision)]])
        cross = np.vstack([self.covariance[np.ix_(seen, entries)], self.regressors[entries].T])
        dual = np.linalg.solve(system, np.r_[self.z[rows] - self.mean[seen], -self.precision * self.wanted])
        covariance = self.covariance[np.ix_(entries, entries)] - cross.T @ np.linalg.solve(system, cross)
        weights = np.zeros(self.size)
        weights[rows] = dual[: len(rows)] * (self.level_of[rows] == top)
        return self.mean[entries] + cross.T @ dual, covariance, weights

    def posterior(self):
        """The mean, the covariance and the noise variances at the queries, in the output's own units."""
        mean, covariance, _ = self.solve(len(self.levels) - 1, self.entries[self.queries])
        # A run's mean and its slope, by quadrature over the noise without its inflation.
        inflation = np.array([level.inflation if isinstance(level.stated_noise, str) else 1 for level in self.levels])
        noise, inflation = self.noise[self.queries], inflation[self.level_of[self.queries]]
        nodes, weights = np.polynomial.hermite_e.hermegauss(20)
        weights = weights / weights.sum()
        runs = self.unpowered(mean[:, None] + np.sqrt(noise / inflation)[:, None] * nodes)
        expected = runs @ weights
        gain = np.abs(expected if self.exponent == 0 else self.unpowered(mean)) ** (1 - self.exponent)
        noise = inflation * ((runs - expected[:, None]) ** 2 @ weights) if self.exponent == 0 else gain**2 * noise
        return expected, gain[:, None] * covariance * gain, noise

    def log_likelihood(self):
        """Of the rows as they were given, at the stored coefficients."""
        seen = self.entries[self.rows]
        joint, residual = self.covariance[np.ix_(seen, seen)] + np.diag(self.noise[self.rows]), self.z - self.mean[seen]
        value = residual @ np.linalg.solve(joint, residual) + np.linalg.slogdet(2 * np.pi * joint)[1]
        return -value / 2 - np.log(self.gain_at_rows).sum()
