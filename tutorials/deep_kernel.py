"""A deep kernel on 50,000 cheap rows of 100 descriptors, trained in minibatches, under a small exact target level."""

import os
from dataclasses import replace

import gpytorch
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, fit_ar1

IS_SMALL = bool(os.environ.get("SMOKE_TEST"))
NUM_CHEAP, NUM_TARGET, NUM_DESCRIPTORS = (500, 20, 12) if IS_SMALL else (50_000, 40, 100)
NUM_INDUCING, NUM_EPOCHS = (128, 30) if IS_SMALL else (512, 3)
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

torch.manual_seed(0)
mixing = torch.randn(8, NUM_DESCRIPTORS, dtype=torch.float64, device=device)


def draw(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Descriptors that mix eight hidden traits, the noisy cheap result, and the target."""
    traits = torch.randn(count, 8, dtype=torch.float64, device=device)
    cheap = (1.5 * traits[:, 0]).sin() + 0.5 * traits[:, 1] * traits[:, 2] + (traits[:, 3] + traits[:, 4]).tanh()
    return traits @ mixing, cheap + 0.1 * torch.randn_like(cheap), 1.5 * cheap + 0.3 * traits[:, 5]


class DeepKernel(gpytorch.kernels.Kernel):
    """A squared-exponential kernel on six learned features."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(NUM_DESCRIPTORS, 64), nn.SiLU(), nn.Linear(64, 6))
        self.base_kernel = gpytorch.kernels.RBFKernel()

    def forward(self, x1: Tensor, x2: Tensor, **options: bool) -> Tensor:
        # A kernel sees the inputs scaled to the unit cube, and a network learns best from centred ones.
        return self.base_kernel.forward(self.network(8 * x1 - 4), self.network(8 * x2 - 4), **options)


(x_cheap, y_cheap, _), (x_target, _, y_target) = draw(NUM_CHEAP), draw(NUM_TARGET)

# First train the network on the cheap level. A generous noise keeps the first steps calm.
spec = LevelSpec(kernel=DeepKernel(), trend="constant", noise=0.1, inducing_points=NUM_INDUCING)
cheap = AR1MultiFidelityGP.from_levels([x_cheap], [y_cheap], spec).to(device).train()

# A model gives its prior at any rows, so the loss is the exact likelihood of each minibatch, not VariationalELBO.
loader = DataLoader(TensorDataset(*cheap.train_inputs, cheap.train_targets), batch_size=128, shuffle=True)
mll = gpytorch.mlls.ExactMarginalLogLikelihood(cheap.likelihood, cheap)
optimizer = torch.optim.Adam(cheap.parameters(), lr=0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, NUM_EPOCHS * len(loader))
for epoch in range(NUM_EPOCHS):
    total = 0.0
    for X, y in loader:
        optimizer.zero_grad()
        loss = -mll(cheap(X), y)
        loss.backward()
        optimizer.step()
        schedule.step()
        total += loss.item()
    print(f"epoch {epoch}: loss {total / len(loader):.3f}")

# The level has trained its own copy of the kernel. With that frozen, fit_ar1 places the inducing points, learns the
# noise, and fits the target level, which is exact.
kernel = next(module for module in cheap.modules() if isinstance(module, DeepKernel)).requires_grad_(False)
levels = [replace(spec, kernel=kernel, noise="learn"), LevelSpec()]
model = fit_ar1(AR1MultiFidelityGP.from_levels([x_cheap, x_target], [y_cheap, y_target], levels).to(device))

x, _, truth = draw(1000)
target_alone = fit_ar1(AR1MultiFidelityGP.from_levels([x_target], [y_target], warn=False))
errors = {}
for name, fitted in {"both levels": model, "the target rows alone": target_alone}.items():
    prediction = fitted.predict(x)
    lower, upper = prediction.interval(0.95)
    errors[name] = (prediction.mean[:, 0] - truth).square().mean().sqrt() / truth.std()
    coverage = ((lower[:, 0] < truth) & (truth < upper[:, 0])).double().mean()
    print(f"From {name}: an error of {errors[name]:.2f} of the spread; 95 % intervals cover {coverage:.0%}")
