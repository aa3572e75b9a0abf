"""Score the default model on a folder of regression cases, beside its peers.

    python -m benchmarks.cases FOLDER [--peers smt_mfk botorch_mf ...]

Each ``NAME-DESIGN-SEED.npz`` holds ``X`` (its last column is the level), ``Y``, and ``X_test``, ``Y_test`` at the
target level. A ``peers.csv`` in the folder supplies earlier scores of peers; times are only ever compared within a run.
"""

import argparse
import csv
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks.peers import PEERS, Predict, ours
from benchmarks.timing import timed, use_one_thread


@dataclass(frozen=True)
class Score:
    """Error and negative log predictive density in units of the test outputs' spread, and 95 % coverage."""

    nrmse: float
    nlpd: float
    coverage: float


def run(fit: Callable[..., Predict], case: Path, limit: float) -> tuple[Score | None, float]:
    data = dict(np.load(case))
    is_noisy = not any(design in case.stem for design in ("nested", "loose"))
    predict, seconds = timed(lambda: fit(data["X"], data["Y"], is_noisy), limit)
    if predict is None:
        return None, seconds
    mean, variance = predict(data["X_test"][:, :-1])
    spread = data["Y_test"].std()
    error, variance = (mean - data["Y_test"]) / spread, np.maximum(variance / spread**2, 1e-16)
    nlpd = np.mean(np.log(2 * np.pi * variance) + error**2 / variance) / 2
    return Score(np.sqrt(np.mean(error**2)), nlpd, np.mean(error**2 < 1.96**2 * variance)), seconds


def stored_scores(path: Path) -> dict[str, dict[str, Score]]:
    scores: dict[str, dict[str, Score]] = defaultdict(dict)
    for row in csv.DictReader(path.read_text().splitlines()) if path.exists() else []:
        if row["nrmse"]:
            scores[f"{row['peer']} (stored)"][row["case"]] = Score(
                *(float(row[key]) for key in ("nrmse", "nlpd", "coverage95"))
            )
    return scores


def summarise(scores: dict[str, dict[str, Score]], seconds: dict[str, list[float]]) -> None:
    peers = [results for name, results in scores.items() if name != "ours"]
    best = {case: min((p[case].nrmse for p in peers if case in p), default=1.0) for case in scores["ours"]}
    print("\n| model | error over best peer | worst | median nlpd | coverage | under 60 % | fit, s | over ours |")
    print("|---" * 8 + "|")
    for name, results in scores.items():
        shared = {case: score for case, score in results.items() if case in best}
        ratios, coverage = (
            [s.nrmse / best[case] for case, s in shared.items()],
            np.array([s.coverage for s in shared.values()]),
        )
        time = (
            f"{gmean(seconds[name]):.3f} | {gmean(seconds[name]) / gmean(seconds['ours']):.1f}"
            if name in seconds
            else "|"
        )
        nlpd = np.median([score.nlpd for score in shared.values()])
        print(
            f"| {name} | {gmean(ratios):.3f} | {max(ratios):.2f} | {nlpd:.2f} "
            f"| {coverage.mean():.3f} | {(coverage < 0.6).sum()} | {time} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--peers", nargs="*", choices=PEERS, default=list(PEERS), help="the peers to run (default: all)"
    )
    parser.add_argument("--match", default="*", help="a pattern for the cases' names")
    parser.add_argument("--limit", type=float, default=90, help="the seconds after which a peer's fit is stopped")
    arguments = parser.parse_args()
    cases = sorted(arguments.folder.glob(f"{arguments.match}.npz"))
    if not cases:
        parser.error(f"{arguments.folder} holds no {arguments.match}.npz")

    use_one_thread()
    models = {"ours": ours} | {name: PEERS[name] for name in arguments.peers}
    scores, seconds = stored_scores(arguments.folder / "peers.csv"), defaultdict(list)
    for fit in models.values():
        # The first fit of each pays for its imports.
        run(fit, min(cases, key=lambda case: len(np.load(case)["X"])), arguments.limit)
    for case in cases:
        for name, fit in models.items():
            score, time = run(fit, case, 0 if name == "ours" else arguments.limit)
            seconds[name].append(time)
            if score is not None:
                scores[name][case.stem] = score
            result = (
                "stopped"
                if score is None
                else "error {:.4f}  nlpd {:6.2f}  coverage {:.2f}".format(*vars(score).values())
            )
            print(f"{case.stem:24} {name:18} {time:7.3f} s  {result}", flush=True)
    summarise(scores, seconds)


if __name__ == "__main__":
    main()
