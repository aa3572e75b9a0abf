"""A damped Newton method that runs a batch of starts together, and drops those that cannot become the best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

_LONGEST_STEP = 2.0
# The curvature is corrected by this many past steps, each of which may lower it to this share.
_MEMORY, _LEAST_SHARE = 2, 0.35
_STEPS_AHEAD = 8


@dataclass(frozen=True)
class Evaluation:
    """``B x P`` points with their values, ``B x P`` gradients and ``B x P x P`` curvatures."""

    point: Tensor
    value: Tensor
    gradient: Tensor
    curvature: Tensor

    @classmethod
    def joined(cls, parts: Sequence["Evaluation"]) -> "Evaluation":
        if len(parts) == 1:
            return parts[0]
        return cls(*(torch.cat(field) for field in zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class Stopping:
    """When a start is finished.

    Attributes:
        tolerance: It has converged when its next step promises less than this.
        margin: It is dropped when it trails the best of its group by this, even after many more steps like the next.
        callback: Gets the best value after each step, and finishes all starts by returning True.
        only_decides: Whether only the winner of each group matters, so that it stops once it is the last to run.
    """

    tolerance: float
    margin: float
    most_steps: int
    callback: Callable[[Tensor], bool] | None = None
    only_decides: bool = False


def minimize(
    bind: Callable[[list[int]], Callable[[Tensor], Evaluation]],
    starts: Tensor,
    free: Tensor,
    group: Tensor,
    bounds: tuple[Tensor, Tensor],
    stopping: Stopping,
) -> tuple[Tensor, Tensor]:
    """Minimise from ``B x P`` starts, moving only the ``free`` entries. Returns the ends and their values.

    ``bind`` gets the numbers of the starts that still run, and gives the function that evaluates their points. That
    may return improved points. ``group`` numbers, from 0, the groups of starts that compete.
    """
    lower, upper = bounds
    running = list(range(len(starts)))
    evaluate = bind(running)
    first = evaluate(starts)
    point, value, gradient, curvature = first.point, first.value, first.gradient, first.curvature
    end_points, end_values = point.clone(), value.clone()
    damping, best = torch.full_like(value, 2.0), torch.full_like(value, torch.inf)
    secants = starts.new_zeros(len(starts), 0, 2, starts.shape[-1])

    for remaining in reversed(range(stopping.most_steps + 1)):
        blocked = torch.where(gradient > 0, point <= lower, point >= upper)
        corrected = _corrected(curvature, secants)
        step = _damped_step(gradient, corrected, damping, free & ~blocked)
        promised = -(step * (gradient + 0.5 * (corrected @ step[..., None])[..., 0])).sum(-1)
        best = best.scatter_reduce(0, group, value, "amin")
        goes_on = (promised > stopping.tolerance) & (value - _STEPS_AHEAD * promised < best[group] + stopping.margin)
        if stopping.only_decides:
            rivals = torch.zeros_like(best).index_add_(0, group, (goes_on & (value > best[group])).to(best))
            goes_on &= rivals[group] > 0
        is_over = not remaining or (stopping.callback is not None and stopping.callback(best.min()))
        flags = goes_on.tolist() if not is_over else [False] * len(running)
        if not all(flags):
            end_points[running], end_values[running] = point, value
            running = [number for number, flag in zip(running, flags, strict=True) if flag]
            if not running:
                break
            evaluate, kept = bind(running), goes_on.nonzero()[:, 0]
            point, value, gradient, curvature, damping, free, group, step, promised, secants = (
                tensor.index_select(0, kept)
                for tensor in (point, value, gradient, curvature, damping, free, group, step, promised, secants)
            )

        trial = evaluate(torch.where(free, (point + step).clamp(lower, upper), point))
        achieved = (value - trial.value) / promised
        damping = torch.where(achieved > 0.25, damping / 4, (4 * damping).clamp_min(promised / step.square().sum(-1)))
        better = achieved > 0
        secant = torch.stack([trial.point - point, (trial.gradient - gradient) * free], -2)
        secants = torch.cat([secants, torch.where(achieved[:, None, None] > -3, secant, 0.0)[:, None]], 1)[:, -_MEMORY:]
        point, value = torch.where(better[:, None], trial.point, point), torch.where(better, trial.value, value)
        gradient = torch.where(better[:, None], trial.gradient, gradient)
        curvature = torch.where(better[:, None, None], trial.curvature, curvature)
    return end_points, end_values


def _corrected(curvature: Tensor, secants: Tensor) -> Tensor:
    """BFGS updates by the last steps and their changes of gradient, damped as by Powell to stay positive definite.

    The average information is only right near a well-specified optimum: elsewhere its steps are far too short.
    """
    for secant in secants.unbind(1):
        step, change = secant[:, :1], secant[:, 1:]
        expected = step @ curvature
        modelled, observed = expected @ step.mT + 1e-30, change @ step.mT
        trusted = observed.maximum(_LEAST_SHARE * modelled)
        change = expected.lerp(change, ((modelled - trusted) / (modelled - observed)).nan_to_num(1.0))
        curvature = curvature.addcmul(change.mT, change / trusted).addcmul_(expected.mT, expected / modelled, value=-1)
    return curvature


def _damped_step(gradient: Tensor, curvature: Tensor, damping: Tensor, movable: Tensor) -> Tensor:
    system = curvature * (movable[:, :, None] & movable[:, None, :])
    system.diagonal(dim1=-2, dim2=-1).add_(damping[:, None] + 1e-9)
    step = torch.linalg.solve_ex(system, -gradient * movable).result
    return step * (_LONGEST_STEP / step.abs().amax(-1, keepdim=True)).clamp_max(1.0)
