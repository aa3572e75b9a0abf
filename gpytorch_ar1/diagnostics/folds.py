"""Cross-validation in closed form, from one factorisation.

Leaving a row out is the same as giving it a free offset. So each fold is a small regression, on the levels'
coefficients and its rows' offsets, in the coordinates that whiten the joint covariance of all rows.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_ar1.data.box import Box
from gpytorch_ar1.data.rows import Rows, match_points
from gpytorch_ar1.inference.hierarchy import Hierarchy
from gpytorch_ar1.inference.joint import arrange_levels, joint_level
from gpytorch_ar1.inference.recursion import LevelPosterior, run_recursion
from gpytorch_ar1.inference.state import squared_norm
from gpytorch_ar1.linalg.elimination import Block, Elimination
from gpytorch_ar1.linalg.regression import LeastSquares

_ENTRIES_PER_CHUNK = 2**22


def predict_folds(
    hierarchy: Hierarchy, folds: int | None, all_levels: bool, seed: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and variance of each target row without its fold, and its noise, in the output's own units."""
    output = hierarchy.posterior()
    posteriors = hierarchy.inflated_posteriors(hierarchy.rows) if output.updates else output.levels
    if posteriors[-1].prior.inducing_points is not None:
        raise ValueError("The target level is variational, so it has no closed-form folds. Hold out test rows instead.")
    # A variational level keeps its rows: one among thousands changes little.
    first = max(
        (level + 1 for level, posterior in enumerate(posteriors) if posterior.prior.inducing_points is not None),
        default=0,
    )
    rows, target = hierarchy.rows[first:], hierarchy.rows[-1]
    fold_of_row = _assign_folds(rows, hierarchy.box, folds, all_levels, seed)
    for posterior, level_rows, fold in zip(posteriors[first:], rows, fold_of_row, strict=True):
        largest = int(torch.bincount(fold + 1, minlength=2)[1:].max())
        if posterior.prior.integrated and 0 < posterior.regression.prior.degrees_of_freedom < largest:
            raise ValueError(
                f"A fold takes {largest} of a level's {len(level_rows)} rows, which leaves too few for its "
                "coefficients. Use more folds, or a simpler trend or scale."
            )

    regression = _FoldRegression(posteriors[:first], posteriors[first:], rows, hierarchy.box)
    num_folds = int(fold_of_row[-1].max()) + 1
    per_fold = sum(map(len, rows)) * sum(
        posterior.prior.num_free + 1 + len(target) // num_folds for posterior in posteriors[first:]
    )
    offset, variance = torch.empty_like(target.y), torch.empty_like(target.y)
    for chunk in torch.arange(num_folds, device=target.x.device).split(max(_ENTRIES_PER_CHUNK // per_fold, 1)):
        is_left_out = [fold == chunk[:, None] for fold in fold_of_row]
        fold, row = is_left_out[-1].nonzero().T
        slot = is_left_out[-1].cumsum(-1)[fold, row] - 1
        offsets, variances = regression.solve(is_left_out)
        offset[row], variance[row] = offsets[fold, slot], variances[fold, slot]
    noise = posteriors[-1].prior.noise.of_rows(target)
    mean, variance = target.y + offset, (variance - noise).clamp_min(0)
    own = posteriors[-1].prior.noise.at(target.x, inflated=False)
    mean, gain = output.power.expected(mean, own)
    return mean, gain.square() * variance, gain.square() * noise * output.power.noise_excess(own)


def _assign_folds(rows: Sequence[Rows], box: Box, folds: int | None, all_levels: bool, seed: int) -> list[Tensor]:
    """The fold of each row of each level, or -1. Rows at the same point share a fold."""
    target = rows[-1]
    if len(target) < 2:
        raise ValueError(f"Cross-validation needs two target rows or more, and there are {len(target)}. Add some.")
    points, point_of_row = target.x.unique_consecutive(dim=0, return_inverse=True)
    if folds is not None and not (isinstance(folds, int) and 2 <= folds <= len(points)):
        raise ValueError(f"folds={folds!r} is not possible. Pass 2 to {len(points)}, or None to leave one point out.")
    order = torch.randperm(len(points), generator=torch.Generator("cpu").manual_seed(seed), device="cpu")
    fold_of_point = pad(order.to(points.device) % (folds or len(points)), (0, 1), value=-1)
    lower = [
        fold_of_point[match_points(r.x, points, box)] if all_levels else torch.full_like(r.index, -1) for r in rows[:-1]
    ]
    return [*lower, fold_of_point[point_of_row]]


class _FoldRegression:
    """The regressions of a batch of folds.

    Everything is linear in the unknowns, so it is held as columns: the first is the known part, and each
    further one the effect of a coefficient's change or of a row's offset.
    """

    def __init__(
        self, frozen: Sequence[LevelPosterior], posteriors: Sequence[LevelPosterior], rows: Sequence[Rows], box: Box
    ) -> None:
        self.posteriors, self.rows = posteriors, rows
        sizes = [len(level_rows) for level_rows in rows]
        places = torch.arange(sum(sizes), device=box.width.device).split(sizes)
        layout, points = arrange_levels([level_rows.x for level_rows in rows], places, box)
        noises = [posterior.prior.noise.of_rows(r) for r, posterior in zip(rows, posteriors, strict=True)]
        self.levels = [
            joint_level(posterior.prior, [*frozen, *posteriors[: level + 1]], points[level], noises[level])
            for level, posterior in enumerate(posteriors)
        ]
        kernels, scales = [level.covariance for level in self.levels], [level.scale[:, None] for level in self.levels]
        noise, self.below = torch.cat(noises), run_recursion(frozen, points[0])
        if frozen:
            kernels[0] = kernels[0] + scales[0] * self.below.joint_covariance() * scales[0].T
        self.blocks = Elimination.of(layout, kernels, scales[1:], noise[:, None]).blocks

    def solve(self, is_left_out: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The mean and variance of the target rows' offsets, ``folds x slots``, given ``folds x n_t`` masks."""
        num_folds = len(is_left_out[0])
        field = self.below.mean.expand(num_folds, -1)[..., None]
        solution, table = field.new_ones(num_folds, 1, 1), field[:, :0]
        for level, (posterior, block) in enumerate(zip(self.posteriors, self.blocks, strict=True)):
            basis = posterior.prior.basis(self.levels[level].x, (field @ solution)[..., 0])
            coefficients = posterior.prior.coefficients.expand(num_folds, -1)
            # On a nested level ρ follows its estimate, as in `ExactConditioner`: a second pass uses the fold's.
            follows_estimate = level > 0 and posterior.prior.integrated and posterior.conditional.support.lower is None
            for _ in range(1 + follows_estimate):
                prediction, observed, innovation, joined = self._regress(
                    level, block, field, basis, coefficients, is_left_out[level], table
                )
                regression = LeastSquares.solve(joined.roll(-1, -1))
                change = -regression.coefficients[:, field.shape[-1] - 1 :][
                    :, : posterior.prior.num_free * posterior.prior.integrated
                ]
                coefficients = coefficients + pad(change, (0, coefficients.shape[-1] - change.shape[-1]))
            solution = pad(-regression.coefficients, (1, 0), value=1.0)[..., None]
            table = torch.cat([regression.projection, regression.triangle], -1)
            field = block.pass_up(prediction, observed, innovation)
        num_slots = int(is_left_out[-1].sum(-1).max())
        return solution[:, -num_slots:, 0], squared_norm(regression.covariance_root[:, -num_slots:])

    def _regress(
        self,
        level: int,
        block: Block,
        field: Tensor,
        basis: Tensor,
        coefficients: Tensor,
        is_left_out: Tensor,
        table: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A level's columns: predicted at its points, observed at its rows, whitened, and below the earlier rows."""
        posterior, joint = self.posteriors[level], self.levels[level]
        x = joint.x
        prior, num_earlier = posterior.prior, field.shape[-1]
        num_free = prior.num_free * prior.integrated
        counts = is_left_out.sum(-1, keepdim=True)
        slots = torch.arange(int(counts.max()), device=x.device)

        rho = prior.scale(x) @ coefficients[:, prior.num_trend :, None] + joint.slope[:, None]
        known = prior.offset + prior.basis(x, field[..., 0]) @ coefficients[..., None]
        known = known + joint.link_term(field[..., 0])[..., None]
        prediction = pad(torch.cat([known, rho * field[..., 1:], basis[..., :num_free]], -1), (0, len(slots)))
        offsets = is_left_out[..., None] & (is_left_out.cumsum(-1)[..., None] - 1 == slots)
        y = self.rows[level].y.expand(len(field), -1)[..., None]
        observed = torch.cat([pad(y, (0, num_earlier - 1 + num_free)), offsets.to(x)], -1)
        innovation = block.innovate(prediction, observed)

        parts = [pad(table, (0, num_free + len(slots))), innovation]
        if num_free:
            rows = posterior.regression.prior.whitened(prior.kernel.variance.expand(len(field)))
            misfit = rows[..., :-1] @ coefficients[:, :num_free, None] - rows[..., -1:]
            parts.append(pad(torch.cat([pad(misfit, (0, num_earlier - 1)), rows[..., :-1]], -1), (0, len(slots))))
        # A fold with fewer rows than the largest has spare offsets, which these rows pin to zero.
        parts.append(pad((slots >= counts).to(x).diag_embed(), (num_earlier + num_free, 0)))
        return prediction, observed, innovation, torch.cat(parts, -2)
