"""Multi-fidelity optimisation of a simulator, ready to use."""

from gpytorch_ar1.optimization.study import Study
from gpytorch_ar1.optimization.trial import Trial

__all__ = ["Study", "Trial"]
