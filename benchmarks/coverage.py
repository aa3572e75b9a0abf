"""How often 95 % intervals hold the truth, on data drawn from the model itself with the length-scales known.

python -m benchmarks.coverage
"""

import numpy as np
from scipy.spatial.distance import cdist

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, fit_ar1

NUM_DRAWS, NUM_CHEAP, NUM_TESTS, LENGTHSCALE = 400, 25, 40, 0.4


def covered(seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    x, num_target = rng.random((NUM_CHEAP + NUM_TESTS, 2)), 6 + seed % 5
    distance = np.sqrt(5) * cdist(x, x) / LENGTHSCALE
    root = np.linalg.cholesky((1 + distance + distance**2 / 3) * np.exp(-distance) + 1e-12 * np.eye(len(x)))
    cheap = 2 + root @ rng.normal(size=len(x))
    target = 1.5 * cheap - 1 + 0.5 * root @ rng.normal(size=len(x))
    tests, truth = x[NUM_CHEAP:], target[NUM_CHEAP:, None]

    intervals = {}
    for integrate in ("none", "coefficients", "all"):
        spec = LevelSpec("matern52", LENGTHSCALE, trend="constant", noise=0.0, integrate=integrate)
        model = fit_ar1(
            AR1MultiFidelityGP.from_levels(
                [x[:NUM_CHEAP], x[:num_target]], [cheap[:NUM_CHEAP], target[:num_target]], spec, warn=False
            )
        )
        intervals[f"Gaussian, integrate={integrate!r}"] = model.predict(tests).interval()
    intervals["Bayesian"] = model.bayesian_posterior(np.c_[tests, np.ones(NUM_TESTS)]).quantile([0.025, 0.975])
    return {
        name: np.mean((lower.numpy() < truth) & (truth < upper.numpy())) for name, (lower, upper) in intervals.items()
    }


def main() -> None:
    draws = [covered(seed) for seed in range(NUM_DRAWS)]
    for name in draws[0]:
        shares = [draw[name] for draw in draws]
        print(f"{name:36} {np.mean(shares):.1%} ± {np.std(shares) / np.sqrt(NUM_DRAWS):.1%}")


if __name__ == "__main__":
    main()
