"""The fit of a field: its bases, how many components they get, and how the two are mixed."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpytorch_ar1.fitting.batching import FitControl
from gpytorch_ar1.fitting.level import FitResult
from gpytorch_ar1.fitting.schedule import fit_hierarchies
from gpytorch_ar1.inference.field import FieldOutputs
from gpytorch_ar1.inference.hierarchy import Hierarchy
from gpytorch_ar1.transforms.field import Field
from gpytorch_ar1.validation import cross_validate

# A basis may miss this share of the variance with which its leading components are predicted.
_MISSED_SHARE = 0.01
_MOST_COMPONENTS, _NUM_PROBES = 32, 64
# New points have up to twice the residuals of rows that are left out, since those have shaped the basis and the fit.
_OPTIMISM, _MOST_NARROWING, _ROWS_FOR_NARROWING = 2.0, 0.3, range(5, 200)


@torch.no_grad()
def fit_field(outputs: FieldOutputs, control: FitControl) -> list[list[FitResult]]:
    """Find the basis anew, and fit its coefficients. Returns what `fit_hierarchies` does.

    Principal components pool the outputs' errors, but mix outputs that behave differently. So ``"auto"`` also takes a
    local basis, and trusts each basis where it is the more certain.
    """
    rows = outputs.start_afresh()
    principal = rows.principal
    results = fit_hierarchies(outputs.hierarchies, control)
    if outputs.components is not None:
        return results

    leading, probes = outputs.hierarchies, _probes(outputs.hierarchies[0], control.seed)
    share = _MISSED_SHARE * float(_variances(leading, probes).sum() / principal.variances.sum().clamp_min(1e-300))
    aligned = rows.aligned()
    bases = [
        principal.basis(max(principal.count_for(share, _MOST_COMPONENTS), len(leading))),
        aligned.basis(max(aligned.count_for(share, _MOST_COMPONENTS), len(leading)), is_local=True),
    ]
    for basis in bases:
        basis.share.fill_(1 / len(bases))
    outputs.use_field(field := Field(rows.centre, bases), leading)
    results += fit_hierarchies(outputs.hierarchies[len(leading) :], control)

    parts = field.by_basis(_variances(outputs.hierarchies, probes))
    variances = torch.stack([basis.variance(own, None) + basis.leftover[-1] for basis, own in parts])
    for basis, own in zip(bases, variances.clamp_min(1e-300).log().neg().softmax(0), strict=True):
        basis.share.copy_(own)
    _narrow(outputs)
    return results


def _narrow(outputs: FieldOutputs) -> None:
    """On a few rows each coefficient has cautious intervals. All of them together can show that those are too wide."""
    target = outputs.hierarchies[0]
    # Rows that are left out say nothing of the intervals beyond the finest run.
    if (
        target.levels[-1].spec.inducing_points is None
        and not outputs.spaces[0].num_dials
        and len(target.rows[-1]) in _ROWS_FOR_NARROWING
    ):
        size = cross_validate(outputs, None, True, 0).standardized_residuals.square().nanmean().sqrt()
        outputs.field.narrowing.copy_((_OPTIMISM * size).nan_to_num(1.0).clamp(_MOST_NARROWING, 1.0))


def _probes(hierarchy: Hierarchy, seed: int) -> Tensor:
    """Points between the rows, each with the categories of the nearer and with any dials at their targets."""
    x, generator = hierarchy.data.x, torch.Generator("cpu").manual_seed(seed)
    near, far = x[torch.randint(len(x), (2, _NUM_PROBES), generator=generator, device="cpu").to(x.device)]
    steps = torch.linspace(0.1, 0.5, _NUM_PROBES, dtype=x.dtype, device=x.device)[:, None].repeat(1, x.shape[-1])
    steps[:, list(hierarchy.spaces[0].categorical)] = 0
    probes = near.lerp(far, steps)
    probes[:, hierarchy.spaces[0].width :] = 0
    return probes


def _variances(hierarchies: Sequence[Hierarchy], x: Tensor) -> Tensor:
    """Each coefficient's mean variance on the target."""
    return torch.stack([hierarchy.posterior().at(x, None).variance().mean() for hierarchy in hierarchies])
