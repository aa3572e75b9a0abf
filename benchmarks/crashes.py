"""How often crashed runs are found in regression cases, and how often clean cases are suspected.

    python -m benchmarks.crashes tuning FOLDER --tables FOLDER [--time]

The sources are those of benchmarks.cases. At each level of each case, random rows report an error code in place of
their output. A trial counts as found if exactly those rows are named.
"""

import argparse
from collections import defaultdict
from functools import partial
from itertools import product

import numpy as np
import torch

from benchmarks.cases import add_source_arguments, gather
from benchmarks.peers import ours
from benchmarks.regression.case import Case, generator_for
from benchmarks.timing import fastest, use_one_thread
from gpytorch_ar1.data.rows import Observations
from gpytorch_ar1.diagnostics.crashes import find_crashes

_CODES = (-999.0, 0.0, 1e30)


def observations(X: np.ndarray, y: np.ndarray) -> Observations:
    x, level, outputs = torch.tensor(X[:, :-1]), torch.tensor(X[:, -1]).long(), torch.tensor(y)
    return Observations(x, level, outputs, torch.full_like(outputs, torch.nan))


def named(X: np.ndarray, y: np.ndarray) -> set[int]:
    return {outlier.index for outlier in find_crashes(observations(X, y))}


def report_detection(cases: list[Case], repeats: int) -> None:
    found = defaultdict(list)
    for case in cases:
        generator, levels = generator_for(case.name), case.X[:, -1]
        for level, code, count, _ in product(np.unique(levels), _CODES, (1, 3), range(repeats)):
            rows, y = np.flatnonzero(levels == level), case.Y[:, 0].copy()
            if len(rows) < 3 * count:
                continue
            crashed = generator.choice(rows, count, replace=False)
            is_far = np.abs(y[crashed] - code).min() > 2 * y[rows].std()
            y[crashed] = code
            found[code, count].append((named(case.X, y) == set(crashed), is_far))
    print("\n| code | rows | trials | found | trials over 2 spreads from the truth | found |\n" + "|---" * 6 + "|")
    for (code, count), trials in sorted(found.items()):
        is_found, is_far = np.transpose(trials)
        shares = (f"{len(part)} | {part.sum() / max(len(part), 1):.1%}" for part in (is_found, is_found[is_far]))
        print(f"| {code:g} | {count} | {' | '.join(shares)} |")


def report_time(cases: list[Case]) -> None:
    times = []
    for case in cases:
        data = observations(case.X, case.Y[:, 0])
        times.append(fastest(partial(find_crashes, data), partial(ours, case.X, case.Y, case.is_noisy), repeats=2))
    search, fit = np.transpose(times)
    print(f"\nThe search takes {np.mean(search / fit):.1%} of a fit on average, and {max(search / fit):.1%} at most.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_source_arguments(parser)
    parser.add_argument("--repeats", type=int, default=3, help="trials per level, code and number of rows (default: 3)")
    parser.add_argument("--time", action="store_true", help="also fit each clean case, and compare the times")
    arguments = parser.parse_args()
    cases = [case for group in gather(parser, arguments).values() for case in group]
    use_one_thread()
    suspected = [case.name for case in cases if named(case.X, case.Y[:, 0])]
    print(f"{len(suspected)} of {len(cases)} clean cases are suspected.", *suspected)
    report_detection(cases, arguments.repeats)
    if arguments.time:
        report_time(cases)


if __name__ == "__main__":
    main()
