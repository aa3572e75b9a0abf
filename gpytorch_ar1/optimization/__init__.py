"""Multi-fidelity optimisation and exploration of a simulator, ready to use.

`study` holds the public class. Each folder under it imports only those after it: `running` makes the runs, `samplers`
chooses them, `storage` keeps them, and `problems` defines the task. `acquisition` offers the criteria to BoTorch.
"""

from gpytorch_ar1.optimization.acquisition import (
    LogFailureUncertaintyReductionPerCost,
    LogGainPerCost,
    LogVarianceReductionPerCost,
)
from gpytorch_ar1.optimization.convergence import Convergence
from gpytorch_ar1.optimization.problems.parameters import Categorical, Float, Integer
from gpytorch_ar1.optimization.recommendation import Recommendation
from gpytorch_ar1.optimization.study import Study
from gpytorch_ar1.optimization.trial import Trial

__all__ = [
    "Categorical",
    "Convergence",
    "Float",
    "Integer",
    "LogFailureUncertaintyReductionPerCost",
    "LogGainPerCost",
    "LogVarianceReductionPerCost",
    "Recommendation",
    "Study",
    "Trial",
]
