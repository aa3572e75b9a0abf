"""The order of a fit: which levels are searched, from which starts, and on which rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpytorch_ar1.box import Box
from gpytorch_ar1.defaults import FEW_SPARE_ROWS
from gpytorch_ar1.descent import polish_bound, search_custom_kernel
from gpytorch_ar1.exact import Inheritance, condition_exactly
from gpytorch_ar1.hierarchy import Hierarchy, freeze
from gpytorch_ar1.level import Level
from gpytorch_ar1.process import Process
from gpytorch_ar1.recursion import Step
from gpytorch_ar1.rows import Rows
from gpytorch_ar1.search import Candidates, Search
from gpytorch_ar1.sparse import choose_inducing_points, condition_sparsely
from gpytorch_ar1.tensors import digest

# A level is searched afresh once it has grown by this factor: until then the last optima are good starts.
_GROWTH_BEFORE_NEW_SEARCH = 1.25
# Larger levels are searched on subsets that grow by a factor, so that few steps are taken at full size.
_MOST_ROWS_FOR_ALL_STARTS, _SUBSET_GROWTH = 300, 3
# A variational level is searched exactly on this many rows, and its bound is polished on at least the second count.
_SPARSE_SEARCH_ROWS, _SPARSE_POLISH_ROWS = 750, 4096


@dataclass(frozen=True)
class Settings:
    objective: str
    seed: int
    on_step: Callable[[], object]


@torch.no_grad()
def fit_hierarchy(hierarchy: Hierarchy, settings: Settings) -> None:
    """Fit the levels of one output, cheapest first, reusing what still holds of the last fit."""
    continues = _continues_last_fit(hierarchy, settings)
    if not continues and not hierarchy.is_fresh():
        hierarchy.reset()
    rows, box = hierarchy.rows, hierarchy.box
    steps: list[Step] = []
    unchanged = continues
    for level, level_rows in zip(hierarchy.levels, rows, strict=True):
        fit = _LevelFit(level, box, level_rows, steps, rows[level.index - 1] if level.index else None, settings)
        stamp, last = hierarchy.data.stamp(level.index), level.fit_stamp.tolist()
        unchanged = unchanged and stamp == last[:2]
        if unchanged:
            steps.append(fit.condition())
            continue
        is_warm = (
            continues
            and len(level_rows) <= _GROWTH_BEFORE_NEW_SEARCH * last[3]
            and level.degrees_of_freedom(box, level_rows) > FEW_SPARE_ROWS
        )
        if continues and not is_warm:
            hierarchy.reset_level(level.index, rows)
        steps.append(fit.run(is_warm))
        searched_rows = last[3] if is_warm else len(level_rows)
        level.fit_stamp.copy_(level.fit_stamp.new_tensor([*stamp, _fingerprint(level, settings), searched_rows]))
    hierarchy.settle(rows, tuple(steps))


def _continues_last_fit(hierarchy: Hierarchy, settings: Settings) -> bool:
    """Whether the parameters are those of a fit with these settings, and rows have only been added since."""
    for level in hierarchy.levels:
        count, rows_print, fingerprint, _ = level.fit_stamp.tolist()
        if not fingerprint or fingerprint != _fingerprint(level, settings):
            return False
        if hierarchy.data.stamp(level.index, count) != [count, rows_print]:
            return False
    old, new = hierarchy.box, Box.around(hierarchy.data.x)
    return torch.equal(old.varies, new.varies) and bool((new.width <= _GROWTH_BEFORE_NEW_SEARCH * old.width).all())


def _fingerprint(level: Level, settings: Settings) -> int:
    return digest(f"{settings.objective} {settings.seed} {level.spec}", *level.parameters())


@dataclass
class _LevelFit:
    level: Level
    box: Box
    rows: Rows
    lower_steps: Sequence[Step]
    lower_rows: Rows | None
    settings: Settings
    _inheritance: Inheritance | None = None

    def run(self, is_warm: bool) -> Step:
        level, rows = self.level, self.rows
        level.set_widening(self.box, rows)
        if not level.estimates_noise(rows) and len(rows):
            level.reset_noise(rows)
        if not len(rows):
            level.is_noisy.mul_(not level.spec.estimates_noise)
            return self.condition()

        generator = torch.Generator("cpu").manual_seed(self.settings.seed)
        order = torch.randperm(len(rows), generator=generator, device="cpu").to(rows.x.device)
        if not level.is_sparse(rows):
            self._search_exactly(order, is_warm, generator)
        else:
            search = self._search_exactly(order[:_SPARSE_SEARCH_ROWS], is_warm, generator)
            sample = rows.select(order[: max(_SPARSE_POLISH_ROWS, 8 * len(level.inducing_points))])
            if isinstance(level.spec.inducing_points, int):
                points = choose_inducing_points(self._process().discrepancy, sample.x, len(level.inducing_points))
                level.inducing_points.copy_(self.box.to_raw(points))
            polish_bound(search, self.box, sample, self.lower_steps, self.settings.on_step)
        return self._settle_coefficients()

    def condition(self, process: Process | None = None) -> Step:
        process = freeze(process or self._process())
        self.settings.on_step()
        if process.inducing_points is not None:
            return condition_sparsely(process, self.rows, self.lower_steps)[0]
        return condition_exactly(process, self._inherit())

    def _process(self) -> Process:
        return self.level.process(self.box, self.rows)

    def _inherit(self, subset: Tensor | None = None) -> Inheritance:
        if subset is not None and len(subset) < len(self.rows):
            return Inheritance.of(self.rows.select(subset), self.lower_steps, self.lower_rows)
        if self._inheritance is None:
            self._inheritance = Inheritance.of(self.rows, self.lower_steps, self.lower_rows)
        return self._inheritance

    def _search_exactly(self, order: Tensor, is_warm: bool, generator: torch.Generator) -> Search:
        """Search on ever more of the rows in ``order``, each time from where the last search ended."""
        level, sizes = self.level, [len(order)]
        least = max(_MOST_ROWS_FOR_ALL_STARTS, 15 * len(self.box.width), 12 * level.num_free)
        while not is_warm and sizes[0] > least:
            sizes.insert(0, max(sizes[0] // _SUBSET_GROWTH, least // 2))
        lower = self.lower_steps[-1].process.discrepancy if self.lower_steps else None
        for size in sizes:
            inheritance = self._inherit(order[:size])
            search = Search(level, self.box, inheritance, self.settings.objective, lower, self._noise_options())
            resumes = is_warm or size > sizes[0]
            starts = search.remembered_starts() if resumes else search.cold_starts(generator)
            if level.kernel is None:
                ends, values = search.run(starts, self.settings.on_step)
            else:
                ends, values = search_custom_kernel(search, starts, resumes, self.settings.on_step)
            best = values.index(min(values))
            search.adopt(ends.families[best], ends.points[best])
            search.remember(ends)
        return search

    def _noise_options(self) -> list[bool]:
        level = self.level
        if not level.estimates_noise(self.rows):
            return [bool(level.is_noisy)]
        return [True] if level.spec.noise == "learn" or self.rows.replicate_variance else [False, True]

    def _settle_coefficients(self) -> Step:
        """Make the γ that scales the lower covariance equal the least squares γ that it leads to."""
        level = self.level
        if self.settings.objective == "ml" and level.spec.integrate == "none" and self._inherit_is_loose():
            # Plain maximum likelihood has found γ already, and nothing will be integrated around it.
            given_scale = replace(
                self._process(),
                num_free=level.num_trend,
                prior=replace(self._process().prior, mean=None, covariance=None),
            )
            level.set_coefficients(self.condition(given_scale).evidence.coefficients)
            return self.condition()
        for _ in range(30):
            step, scale = self.condition(), level.scale.clone()
            level.set_coefficients(step.evidence.coefficients)
            if step.anchors.lower is None or torch.allclose(level.scale, scale, rtol=0, atol=1e-8):
                break
        else:
            return self.condition()
        return step if step.process.integrated else self.condition()

    def _inherit_is_loose(self) -> bool:
        return not self.level.is_sparse(self.rows) and self._inherit().covariance is not None
