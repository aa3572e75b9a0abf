"""How a study chooses its runs. A new kind of study is a subclass of `base.Sampler` and an entry in `SAMPLERS`."""

from gpytorch_ar1.optimization.samplers.base import Sampler
from gpytorch_ar1.optimization.samplers.exploration import ExplorationSampler
from gpytorch_ar1.optimization.samplers.optimum import OptimumSampler
from gpytorch_ar1.optimization.samplers.reliability import ReliabilitySampler

# The sampler for each direction that a study can have.
SAMPLERS: dict[str, type[Sampler]] = {
    "minimize": OptimumSampler,
    "maximize": OptimumSampler,
    "mixed": OptimumSampler,
    "explore": ExplorationSampler,
    "reliability": ReliabilitySampler,
}
