"""Choosing a power of the output and logarithms of inputs. The cheapest level proposes, and the others may object."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpytorch_ar1.data.box import Box
from gpytorch_ar1.data.rows import Observations, Rows
from gpytorch_ar1.data.tensors import median
from gpytorch_ar1.fitting.batching import FitControl, SearchJob, run_jobs
from gpytorch_ar1.fitting.search import LevelSearch
from gpytorch_ar1.inference.hierarchy import Hierarchy
from gpytorch_ar1.inference.outliers import OutlierTable
from gpytorch_ar1.inference.recursion import LevelPosterior, support_at
from gpytorch_ar1.kernels.terms import Needs
from gpytorch_ar1.levels.initial import initial_parameters
from gpytorch_ar1.levels.noise import estimates_noise
from gpytorch_ar1.levels.parameters import LevelParameters
from gpytorch_ar1.levels.space import CandidateModel
from gpytorch_ar1.levels.structures import LINEAR
from gpytorch_ar1.transforms.power import CHOSEN_FLOOR, EXPONENTS, PowerTransform, has_one_sign

# Values must span these factors before a power, or an input's logarithm, is tried.
_LEAST_OUTPUT_SPAN, _LEAST_INPUT_SPAN = 1.3, 20.0
# Half of such an input's values lie in this share of its range.
_CROWDED_SHARE = 0.25
_LEAST_ROWS, _FINEST_ROWS, _MOST_ROWS = 8, 15, 100
# The evidence, in -2 log likelihood, that settles a choice.
_CLEAR_EVIDENCE = 6.0


@dataclass(frozen=True)
class Rescaling:
    """The units in which an output is modelled: its inputs' box, its power, and each input's `InputView.log_ratio`."""

    box: Box
    power: PowerTransform
    log_ratio: Tensor | None = None


def choose_rescalings(
    hierarchies: Sequence[Hierarchy], outliers: Sequence[OutlierTable], control: FitControl
) -> list[Rescaling]:
    """For each output, the power and the logarithms that its cheapest level speaks for."""
    used = [table.applied(hierarchy.data) for hierarchy, table in zip(hierarchies, outliers, strict=True)]
    chosen = [Rescaling(*hierarchy.default_scaling(data)) for hierarchy, data in zip(hierarchies, used, strict=True)]
    options, jobs = [], []
    for group, (hierarchy, plain) in enumerate(zip(hierarchies, chosen, strict=True)):
        rows = hierarchy.rows_under(plain.box, plain.power, outliers[group])
        if control.objective == "map" and len(rows[0]) >= _LEAST_ROWS and hierarchy.spaces[0].spec.is_automatic:
            start = initial_parameters(hierarchy.spaces[0], plain.box, rows)
            for option in _options(hierarchy, used[group], plain, start, rows[0]):
                options.append(option)
                jobs.append(_job(option, option.power != plain.power, start, rows[0], group, control))
    best = [math.inf] * len(hierarchies)
    for option, job, (_, values) in zip(options, jobs, run_jobs(jobs, control), strict=True):
        if min(values) < best[job.group]:
            best[job.group], chosen[job.group] = min(values), option
    return chosen


def target_doubts(power: PowerTransform, posteriors: Sequence[LevelPosterior], rows: Sequence[Rows]) -> bool:
    """Whether a fit without the power is worth trying.

    It is if straight lines in the levels below explain the upper ones clearly better without it, and on a dial, where
    the coarse runs outnumber those that matter.
    """
    if posteriors[-1].prior.kernel.discretization is not None:
        return True
    evidence = 0.0
    for index, own in enumerate(rows[1:], 1):
        if len(own := own.select(torch.arange(min(len(own), _MOST_ROWS), device=own.y.device))) > 2:
            below = support_at(own.x, posteriors[:index], Needs.MEAN).below.mean
            y, gain = power.invert(own.y)
            evidence += (
                _line_misfit(below, own.y) + 2 * float(gain.log().sum()) - _line_misfit(power.invert(below)[0], y)
            )
    return evidence > _CLEAR_EVIDENCE


def target_misfit(power: PowerTransform, posterior: LevelPosterior, rows: Rows) -> float:
    """The squared leave-one-out error of the target's rows, in the output's own units. On a dial, the finest count."""
    if posterior.prior.inducing_points is not None or posterior.regression.prior.degrees_of_freedom <= 0:
        return 0.0
    alpha, inverse = posterior.leave_one_out()
    errors = power.invert(rows.y)[0] - power.invert(rows.y - alpha / inverse.diagonal().clamp_min(1e-300))[0]
    distances = posterior.conditional.embedding.points.t.sum(-1)
    is_fine = distances <= distances.sort().values[:_FINEST_ROWS][-1]
    return float(errors[is_fine].square().sum())


def _line_misfit(x: Tensor, y: Tensor) -> float:
    """-2 log likelihood of a straight line, up to a constant."""
    x, y = x - x.mean(), y - y.mean()
    residual = y - x * (x @ y) / (x @ x).clamp_min(1e-300)
    return len(y) * float(residual.square().mean().clamp_min(1e-300).log())


def _options(
    hierarchy: Hierarchy, data: Observations, plain: Rescaling, start: LevelParameters, rows: Rows
) -> list[Rescaling]:
    """All that are worth comparing, the plain one first. There are none if there is no choice."""
    specs, options = [space.spec for space in hierarchy.spaces], [plain]
    if rows.y.std() < 1e-6 * start.scaling.spread:
        return []
    is_free = all(spec.is_automatic and (spec.estimates_noise or spec.noise == 0) for spec in specs)
    if hierarchy.named_exponent is None and is_free and hierarchy.data.noise.isnan().all() and has_one_sign(data.y):
        smallest, largest = rows.y.abs().aminmax()
        if largest > _LEAST_OUTPUT_SPAN * smallest:
            options = [
                replace(plain, power=PowerTransform.of(exponent, data.y, CHOSEN_FLOOR)) for exponent in EXPONENTS
            ]

    x = data.x[:, : start.space.width]
    low, high = x.aminmax(dim=0)
    log_ratio = torch.where((low > 0) & start.view(plain.box).numeric, (high / low).log().clamp_max(20.0), 0.0)
    # An evenly spread input that happens to start near zero spans decades too. The warp serves that one.
    is_crowded = median(x) < torch.lerp(low, high, _CROWDED_SHARE)
    decades = log_ratio * ((log_ratio > math.log(_LEAST_INPUT_SPAN)) & is_crowded)
    if decades.any():
        options += [replace(option, log_ratio=decades) for option in options]
    return options if len(options) > 1 else []


def _job(
    option: Rescaling, is_powered: bool, start: LevelParameters, rows: Rows, group: int, control: FitControl
) -> SearchJob:
    """Kriging of the rescaled rows. Its value has the Jacobian, so that it is that of the rows as they were given."""
    generator, scaling = torch.Generator("cpu").manual_seed(control.seed), start.scaling
    rows = rows.select(torch.randperm(len(rows), generator=generator, device="cpu")[:_MOST_ROWS].to(rows.x.device))
    # A rescaling must gain some evidence. Part of that grows with the rows, as a misfit does.
    penalty = 0.0
    if is_powered:
        y = option.power(rows.y)
        stretch = scaling.spread / y.std().clamp_min(1e-300)
        penalty += _CLEAR_EVIDENCE + 0.3 * len(rows) - 2 * float((stretch / option.power.gain(rows.y)).log().sum())
        rows = replace(rows, y=scaling.offset + (y - y.mean()) * stretch)
    if option.log_ratio is not None:
        penalty += _CLEAR_EVIDENCE + 0.1 * len(rows)
        start = replace(start, scaling=replace(scaling, log_ratio=option.log_ratio))
    support = support_at(rows.x, (), Needs.NOTHING)
    search = LevelSearch(start, start.prior(option.box, rows), (), support, rows, control.objective)
    is_noisy = estimates_noise(start.space.spec, rows) or start.is_noisy
    starts = search.candidates([CandidateModel(LINEAR, "matern52", is_noisy)])
    return SearchJob(search, replace(starts, penalty=starts.penalty + penalty), group, only_decides=True)
