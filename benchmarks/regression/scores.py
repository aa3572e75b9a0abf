"""A model's score on a case, the CSV file that keeps scores, and the table that sums them up."""

import csv
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
from scipy.stats import gmean

OURS = "ours"
_LEAST_ERROR = 1e-3
_COLUMNS = ("nrmse", "nlpd", "coverage95")


@dataclass(frozen=True)
class Score:
    """Error and negative log predictive density in units of the test outputs' spread, and 95 % coverage."""

    nrmse: float
    nlpd: float
    coverage: float

    @classmethod
    def of(cls, mean: np.ndarray, variance: np.ndarray, truth: np.ndarray) -> "Score":
        error, variance = (mean - truth) / truth.std(), np.maximum(variance / truth.var(), 1e-16)
        nlpd = np.mean(np.log(2 * np.pi * variance) + error**2 / variance) / 2
        return cls(np.sqrt(np.mean(error**2)), nlpd, np.mean(error**2 < 1.96**2 * variance))

    @property
    def error(self) -> float:
        """Floored, so that two fits that are both as good as exact count as a tie."""
        return max(self.nrmse, _LEAST_ERROR)

    def __str__(self) -> str:
        return f"error {self.nrmse:.4f}  nlpd {self.nlpd:6.2f}  coverage {self.coverage:.2f}"


# By model and case. None is a fit that raised or ran out of time.
Scores = dict[str, dict[str, Score | None]]


def read_scores(paths: Sequence[Path]) -> Scores:
    """From those files that exist. A later row replaces an earlier one."""
    scores: Scores = defaultdict(dict)
    for path in filter(Path.exists, paths):
        for row in csv.DictReader(path.read_text().splitlines()):
            score = Score(*(float(row[key]) for key in _COLUMNS)) if row["nrmse"] else None
            scores[row["peer"]][row["case"]] = score
    return scores


def append_score(path: Path, case: str, peer: str, score: Score | None) -> None:
    header = [] if path.exists() else [("case", "peer", *_COLUMNS)]
    figures = [""] * len(_COLUMNS) if score is None else [f"{figure:.5g}" for figure in astuple(score)]
    with path.open("a") as file:
        csv.writer(file, lineterminator="\n").writerows([*header, (case, peer, *figures)])


def summary(scores: Scores, cases: Sequence[str]) -> str:
    """A row per model. Errors are over the best peer's of each case, so cases that no peer has scored give no ratio."""
    finished = {
        model: {case: score for case in cases if (score := results.get(case))} for model, results in scores.items()
    }
    peers = [results for model, results in finished.items() if model != OURS]
    best = {case: min((peer[case].error for peer in peers if case in peer), default=None) for case in cases}
    lines = [
        "| model | cases | error over best peer | worst | over 2 | median nlpd | coverage | under 70 % |",
        "|---" * 8 + "|",
    ]
    for model, results in finished.items():
        if not results:
            continue
        ratios = np.array([score.error / least for case, score in results.items() if (least := best[case])])
        errors = f"{gmean(ratios):.3f} | {ratios.max():.2f} | {(ratios > 2).sum()}" if len(ratios) else "| |"
        _, nlpd, coverage = np.transpose([astuple(score) for score in results.values()])
        lines.append(
            f"| {model} | {len(results)} | {errors} | {np.median(nlpd):.2f} "
            f"| {coverage.mean():.3f} | {(coverage < 0.7).sum()} |"
        )
    return "\n".join(lines)


def comparison(
    results: Mapping[str, Score | None], reference: Mapping[str, Score | None], groups: Mapping[str, Sequence[str]]
) -> str:
    """A row per group of cases, with the errors of ``results`` over those of ``reference`` where both have a score."""
    lines = ["| group | cases | error ratio | worst | coverage | reference's | least coverage |", "|---" * 7 + "|"]
    for title, cases in groups.items():
        pairs = {case: (one, other) for case in cases if (one := results.get(case)) and (other := reference.get(case))}
        if not pairs:
            continue
        ratios = {case: one.error / other.error for case, (one, other) in pairs.items()}
        worst = max(ratios, key=ratios.__getitem__)
        coverage, reference_coverage = np.transpose([(one.coverage, other.coverage) for one, other in pairs.values()])
        lines.append(
            f"| {title} | {len(pairs)} | {gmean(list(ratios.values())):.3f} | {ratios[worst]:.2f} ({worst}) "
            f"| {coverage.mean():.3f} | {reference_coverage.mean():.3f} | {coverage.min():.2f} |"
        )
    return "\n".join(lines)
