"""A plain GPyTorch training loop, with a kernel of your own on one level, on whatever device there is."""

import os

import gpytorch
import torch

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec

NUM_STEPS = 100 if os.environ.get("SMOKE_TEST") else 300
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def load(time: torch.Tensor, level: int) -> torch.Tensor:
    cycle = (8 * torch.pi * time).sin().exp()
    return cycle if level == 0 else 1.5 * cycle + time**2


times = [torch.linspace(0, 1, count, dtype=torch.float64, device=device) for count in (40, 8)]

# A kernel sees the inputs scaled to the unit cube, so this period is a share of their range.
periodic = gpytorch.kernels.PeriodicKernel()
periodic.period_length = 0.26
levels = [LevelSpec(kernel=periodic, trend="constant"), LevelSpec()]
model = AR1MultiFidelityGP.from_levels(times, [load(t, level) for level, t in enumerate(times)], levels).to(device)

mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, NUM_STEPS)
model.train()
for step in range(NUM_STEPS):
    optimizer.zero_grad()
    # The prior's covariance is an AR1LinearOperator, so each step factorises the levels one by one.
    loss = -mll(model(*model.train_inputs), model.train_targets)
    loss.backward()
    optimizer.step()
    schedule.step()
    if step % (NUM_STEPS // 5) == 0:
        print(f"step {step:3}: loss {loss.item():.3f}")

later = torch.linspace(1, 1.25, 50, dtype=torch.float64, device=device)
error = (model.predict(later).mean[:, 0] - load(later, 1)).square().mean().sqrt()
print(f"Error over the next cycle, outside the data: {error:.3f}")
