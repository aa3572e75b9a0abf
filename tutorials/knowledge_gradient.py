"""A BoTorch loop that picks point and level with the multi-fidelity knowledge gradient."""

import os
from functools import partial

import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import FixedFeatureAcquisitionFunction, PosteriorMean, qMultiFidelityKnowledgeGradient
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.test_functions.multi_fidelity import AugmentedHartmann
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_ar1 import AR1MultiFidelityGP, nested_design

NUM_STEPS, NUM_FANTASIES, EFFORT = (
    (1, 4, {"num_restarts": 2, "raw_samples": 8, "options": {"maxiter": 10}})
    if os.environ.get("SMOKE_TEST")
    else (12, 16, {"num_restarts": 4, "raw_samples": 128, "options": {"maxiter": 50}})
)
FIDELITIES = [0.0, 1.0]

torch.manual_seed(0)
problem = AugmentedHartmann(negate=True)
bounds = problem.bounds.double()
cost_model = AffineFidelityCostModel(fidelity_weights={6: 9.0}, fixed_cost=1.0)


def best_mean(model: AR1MultiFidelityGP) -> tuple[torch.Tensor, torch.Tensor]:
    at_target = FixedFeatureAcquisitionFunction(PosteriorMean(model), d=7, columns=[6], values=[1.0])
    return optimize_acqf(at_target, bounds[:, :6], q=1, num_restarts=4, raw_samples=512)


designs = nested_design(bounds[:, :6], sizes=[60, 6])
X = torch.cat([torch.nn.functional.pad(x, (0, 1), value=level) for x, level in zip(designs, FIDELITIES, strict=True)])
model = AR1MultiFidelityGP(X, problem(X)[:, None], fidelities=FIDELITIES)
fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

for _ in range(NUM_STEPS):
    acquisition = qMultiFidelityKnowledgeGradient(
        model,
        num_fantasies=NUM_FANTASIES,
        current_value=best_mean(model)[1],
        cost_aware_utility=InverseCostWeightedUtility(cost_model),
        project=partial(project_to_target_fidelity, target_fidelities={6: 1.0}, d=7),
    )
    new, _ = optimize_acqf_mixed(acquisition, bounds, q=1, fixed_features_list=[{6: f} for f in FIDELITIES], **EFFORT)
    # Conditioning keeps the last fit, so the refit starts from it and skips the levels that did not change.
    model = model.condition_on_observations(new, problem(new)[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    print(f"level {new[0, 6]:.0f}, value {problem(new).item():.3f}")

spent = cost_model(model.train_inputs[0]).sum()
recommended = torch.nn.functional.pad(best_mean(model)[0], (0, 1), value=1.0)
print(f"Cost {spent:.0f}: the recommended point gives {problem(recommended).item():.3f} of 3.322")
