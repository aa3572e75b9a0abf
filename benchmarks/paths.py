"""Sample paths against the posterior, their time against the number of points, and Sobol' indices' coverage and time.

python -m benchmarks.paths moments scaling ishigami sobol
"""

import argparse
from functools import partial

import numpy as np
import torch
from scipy.stats import qmc

from benchmarks.regression import formulas, synthetic
from benchmarks.regression.case import Case
from benchmarks.timing import fastest, timed, use_one_thread
from gpytorch_ar1 import AR1MultiFidelityGP, fit_ar1

_PATHS, _POINTS, _DESIGNS = 3000, 100, 40


def fitted(case: Case) -> AR1MultiFidelityGP:
    return fit_ar1(AR1MultiFidelityGP(case.X, case.Y, warn=False), progress=False)


def moments() -> None:
    """At random points of every level of every tuning function."""
    print("\n| design | levels | mean's error, in standard errors | variance ratio | least | most | within 20 % |")
    print("|---" * 7 + "|")
    for design in synthetic.DESIGNS:
        scores = []
        for function in synthetic.TUNING:
            case = synthetic.generate(function, design, 0)
            model = fitted(case)
            paths = model.sample_paths(_PATHS)
            for level in model.fidelities:
                X = torch.tensor(np.c_[case.X_test[:_POINTS, :-1], np.full(_POINTS, level)])
                posterior = model.posterior(X)
                values = ((paths(X) - posterior.mean) / posterior.variance.sqrt())[..., 0].numpy()
                scores.append((values.mean(0) * _PATHS**0.5, values.var(0)))
        errors, ratios = np.hstack(scores)
        print(
            f"| {design} | {len(scores)} | {np.sqrt(np.mean(errors**2)):.2f} | {np.median(ratios):.3f} "
            f"| {ratios.min():.2f} | {ratios.max():.2f} | {np.mean(np.abs(ratios - 1) <= 0.2):.2%} |"
        )


def scaling() -> None:
    """One path of the default model with 100 + 20 rows and 8 inputs."""
    model = fitted(synthetic.generate(next(f for f in synthetic.TUNING if f.name == "borehole"), "loose", 0))
    X = torch.tensor(np.c_[np.random.default_rng(0).random((100_000, 8)), np.ones(100_000)])
    path = model.sample_paths(1)
    draw, few, many = fastest(partial(model.sample_paths, 1), partial(path, X[:10_000]), partial(path, X), repeats=2)
    print(f"\nA path takes {draw:.2f} s to draw, {few:.2f} s at 10,000 points, and {many:.2f} s at 100,000: ", end="")
    print(f"{many / few:.1f} times as long.")


def ishigami_levels(x: np.ndarray) -> list[np.ndarray]:
    """Ishigami and Homma (1990), above a version with other constants and a shifted input."""
    first, second, third = x.T
    return [
        np.sin(first - 0.2) + 5 * np.sin(second) ** 2 + 0.07 * third**4 * np.sin(first - 0.2),
        np.sin(first) + 7 * np.sin(second) ** 2 + 0.1 * third**4 * np.sin(first),
    ]


def ishigami() -> None:
    first, second, mixed = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    truth = np.array([[first, second, 0], [first + mixed, second, mixed]]) / (first + second + mixed)
    print(f"\n{_DESIGNS} unrelated designs: the share whose 95 % interval holds the analytic index\n")
    print("| rows | S₁ | S₂ | S₃ | T₁ | T₂ | T₃ | mean width | RMS error |\n" + "|---" * 9 + "|")
    for sizes in ((60, 20), (150, 40)):
        results = []
        for seed in range(_DESIGNS):
            rng = np.random.default_rng(seed)
            xs = [np.pi * (2 * qmc.LatinHypercube(3, seed=rng).random(size) - 1) for size in sizes]
            ys = [ishigami_levels(x)[level] for level, x in enumerate(xs)]
            model = fit_ar1(AR1MultiFidelityGP.from_levels(xs, ys, warn=False), progress=False)
            indices = model.sobol([[-np.pi] * 3, [np.pi] * 3], seed=seed)
            kinds = (indices.first_order, *indices.first_order_interval()), (indices.total, *indices.total_interval())
            results.append([[field[:, 0].numpy() for field in kind] for kind in kinds])
        value, lower, upper = np.moveaxis(results, 2, 0)
        held = " | ".join(f"{share:.0%}" for share in ((lower <= truth) & (truth <= upper)).mean(0).ravel())
        error = np.sqrt(np.mean((value - truth) ** 2))
        print(f"| {sizes[0]} + {sizes[1]} | {held} | {np.mean(upper - lower):.3f} | {error:.3f} |", flush=True)


def sobol() -> None:
    """The default call, on 100 + 20 rows."""

    def smooth(x: np.ndarray) -> list[np.ndarray]:
        a, b, c, d, e = x.T[:5]
        cheap = np.sin(3 * a) * (1 + b) + c**2 + 0.1 * e
        return [cheap, cheap + 0.3 * (c**2 + a * d)]

    def curve(x: np.ndarray) -> list[np.ndarray]:
        places = np.linspace(0, 1, 100)
        return [np.sin(3 * places * x[:, :1] + x[:, 1:2]) + slope * places * x[:, 2:] for slope in (1.0, 1.2)]

    cases = {
        "5 inputs, Friedman's function": (lambda x: formulas.friedman(*x.T), 5, None),
        "5 inputs, a smoother one": (smooth, 5, None),
        "the same among 50 inputs": (smooth, 50, None),
        "3 inputs, a field of 100 outputs": (curve, 3, 4),
    }
    print("\n| model | seconds | mean width of the intervals |\n|---|---|---|")
    for name, (levels, width, components) in cases.items():
        xs = [qmc.LatinHypercube(width, seed=size).random(size) for size in (100, 20)]
        ys = [levels(x)[level] for level, x in enumerate(xs)]
        model = fit_ar1(AR1MultiFidelityGP.from_levels(xs, ys, components=components, warn=False), progress=False)
        indices, seconds = timed(model.sobol)
        widths = [upper - lower for lower, upper in (indices.first_order_interval(), indices.total_interval())]
        print(f"| {name} | {seconds:.2f} | {torch.stack(widths).mean():.4f} |", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (moments, scaling, ishigami, sobol)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    use_one_thread()
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
