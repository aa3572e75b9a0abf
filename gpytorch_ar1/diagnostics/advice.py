"""Warnings about data and fits that work, but probably not as the user intends."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from scipy import stats
from torch import Tensor

from gpytorch_ar1.data.names import Names
from gpytorch_ar1.errors import listed, warn
from gpytorch_ar1.inference.hierarchy import Hierarchy
from gpytorch_ar1.kernels.discretization import ORDER_BOUNDS, dial_names
from gpytorch_ar1.levels.initial import dial_ranges, ignored_inputs
from gpytorch_ar1.levels.parameters import FEW_SPARE_ROWS

# A fit checks its own leave-one-out residuals only while that costs next to nothing.
_MOST_ROWS_REVIEWED = 500
# The prior keeps the order of runs that do not converge at all within this factor of its lower bound.
_ORDER_MARGIN = 1.6


@dataclass
class Advisor:
    """Gives each piece of advice once. A model shares its advisor with the models conditioned from it."""

    is_enabled: bool
    given: set[str] = field(default_factory=set)

    def would_say(self, topic: str) -> bool:
        return self.is_enabled and topic not in self.given

    def say(self, topic: str, message: str) -> None:
        if self.would_say(topic):
            self.given.add(topic)
            warn(message)

    def note(self, message: str) -> None:
        self.say(message, message)

    def review_design(self, hierarchy: Hierarchy, names: Sequence[str]) -> None:
        box, rows = hierarchy.box, hierarchy.rows
        short = [
            f"level {name} has {len(level_rows)}"
            for name, level, level_rows in zip(names, hierarchy.levels, rows, strict=True)
            if level.read().degrees_of_freedom(box, level_rows) < FEW_SPARE_ROWS
        ]
        if short:
            self.say(
                "few rows",
                f"Too few rows to estimate coefficients and variance well: {', '.join(short)}. Weak priors stand in, "
                "so expect wide intervals. Add rows, choose a simpler trend or scale, or give a prior.",
            )
        if len(rows[0]) and len(rows[-1]) >= max(1.5 * len(rows[0]), len(rows[0]) + 5):
            self.say(
                "order",
                f"The levels look to be in reverse order: the target ({names[-1]}) has {len(rows[-1])} rows and the "
                f"cheapest level ({names[0]}) only {len(rows[0])}. List the levels from cheapest to target, with "
                "fidelities= or in from_levels; if the order is right, pass warn=False.",
            )

    def review_new_rows(self, hierarchies: Sequence[Hierarchy], inputs: Sequence[str]) -> None:
        """Point out rows that contradict what the last fit chose from the earlier ones."""
        for hierarchy in hierarchies if self.is_enabled and not hierarchies[0].data.y.is_meta else ():
            if (
                not (power := hierarchy.power).is_identity
                and (power.sign * hierarchy.outliers.applied(hierarchy.data).y < 0).any()
            ):
                self.note(
                    "An output was fitted in a power, as it had one sign, and new rows have the other. Call fit_ar1."
                )
            for level, rows in zip(
                hierarchy.levels, hierarchy.rows if hierarchy.spaces[0].num_dials else (), strict=False
            ):
                if (torch.lt(*dial_ranges(level.space, rows)) & ~level.scaling.read().has_dial).any():
                    self.note(f"The new rows are the first to vary a fidelity on level {level.index}. Call fit_ar1.")
            for level in hierarchy.levels:
                if (ignores := level.scaling.read().ignores).any():
                    is_varied = ignores & ~ignored_inputs(level.space, hierarchy.box, hierarchy.rows)
                    if varied := [inputs[at] for at in is_varied.nonzero()[:, 0].tolist()]:
                        self.note(
                            f"Level {level.index} ignores {listed(varied)}, which the new rows are the first to vary "
                            "there. Call fit_ar1, or its predictions will be far off."
                        )

    def review_dials(self, hierarchies: Sequence[Hierarchy], names: Names) -> None:
        """Point out continuous fidelities that the rows of a level cannot extrapolate."""
        reviewed = hierarchies if self.is_enabled and names.dials and not hierarchies[0].data.y.is_meta else ()
        for level, rows in (pair for own in reviewed for pair in zip(own.levels, own.rows, strict=True)):
            for dial, name in enumerate(names.dials):
                values, where = (
                    rows.x[:, level.space.width + dial].unique(),
                    f"{name!r} on level {names.levels[level.index]}",
                )
                if len(values) == 2 and values[0] > -0.5 and dial_names(dial)[0] not in level.space.given:
                    self.note(
                        f"The fidelity {where} has two values, which cannot show its order of convergence, so "
                        "intervals at the target are wide. Add runs at a third value, or pass LevelSpec(order=...)."
                    )
                if len(values) == 1 and values[0] > -0.5:
                    error = "the error that those below have there" if level.index else "no error there"
                    self.note(
                        f"The fidelity {where} has one value, which is not its target. The level is taken to have "
                        f"{error}. If the fidelity does not apply to it, leave that blank."
                    )

    def review_orders(self, hierarchies: Sequence[Hierarchy], outputs: Sequence[str], dials: Sequence[str]) -> None:
        for hierarchy, output in zip(hierarchies if self.is_enabled and dials else (), outputs, strict=False):
            for level in hierarchy.levels:
                parameters = level.read()
                for dial, (order, _) in parameters.orders().items():
                    is_learned = dial_names(dial)[0] not in level.space.given and parameters.scaling.finest[dial] > 0
                    is_irregular = bool(parameters.values[dial_names(dial)[1]][:, 2].min() > 0)
                    is_at_end = is_learned and not _ORDER_MARGIN * ORDER_BOUNDS[0] < order < ORDER_BOUNDS[1] / 1.1
                    if is_at_end or (is_irregular and parameters.scaling.finest[dial] > 0):
                        self.note(
                            f"{output} shows no regular convergence in {dials[dial]!r} (its order is {order:.2g}). "
                            "Trust its answer at the target little. Add finer runs, check the "
                            "target in target_fidelities=, or pass a known order as LevelSpec(order=...)."
                        )

    def review_convergence(self, unsettled: Sequence[str]) -> None:
        if unsettled:
            self.say(
                "unsettled",
                f"The iteration for ρ did not converge on level {', '.join(unsettled)}, so its intervals may be off. "
                "Run the level below at more of this level's points, or fix ρ with LevelSpec(scale=...).",
            )

    def review_fit(self, hierarchies: Sequence[Hierarchy], outputs: Sequence[str]) -> None:
        """Predict each target row from the others, where that costs next to nothing."""
        scores = {}
        for hierarchy, output in zip(hierarchies if self.is_enabled else (), outputs, strict=False):
            posterior, level, y = hierarchy.level_posteriors()[-1], hierarchy.levels[-1], hierarchy.rows[-1].y
            is_reviewed = posterior.prior.inducing_points is None and len(y) <= _MOST_ROWS_REVIEWED
            if is_reviewed and posterior.regression.prior.degrees_of_freedom >= FEW_SPARE_ROWS:
                alpha, inverse = posterior.leave_one_out()
                precision, errors = inverse.diagonal(), alpha / inverse.diagonal()
                is_inflated = level.spec.integrate == "all" and level.spec.variance is None
                self.review_residuals(errors * (precision / (level.inflation if is_inflated else 1)).sqrt())
                if y.max() > y.min():
                    scores[output] = float(1 - errors.square().mean() / y.var(correction=0))
        self.review_scores(scores)

    def review_scores(self, q2: Mapping[str, float]) -> None:
        if poor := [output for output, score in q2.items() if -math.inf < score <= 0]:
            self.say(
                f"Q² of {poor}",
                f"Q² is not above 0 for {listed(poor)}: rows that are left out are predicted no better than by their "
                "mean. Check that inputs and outputs belong to the same runs, that no input is missing and that no "
                "run crashed; if all is right, add rows.",
            )

    def review_residuals(self, residuals: Tensor) -> None:
        """Warn when more leave-one-out residuals lie outside their 95 % interval than chance explains."""
        count, outside = len(residuals), int((residuals.abs() > 1.96).sum())
        if outside > 0.2 * count and stats.binom.sf(outside - 1, count, 0.05) < 0.005:
            self.say(
                "narrow",
                f"Leave-one-out shows that the intervals are too narrow: {outside} of {count} target rows lie outside "
                "their 95 % interval. Let variance and noise be estimated, keep integrate='all', try "
                "kernel='matern52', or model the logarithm of skewed outputs.",
            )
