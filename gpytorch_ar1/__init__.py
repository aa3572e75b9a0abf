"""Fast multi-fidelity Gaussian processes for GPyTorch and BoTorch."""

from gpytorch_ar1.designs import nested_design
from gpytorch_ar1.errors import AR1Warning
from gpytorch_ar1.interface.fit import fit_ar1
from gpytorch_ar1.levels.normal_inverse_gamma import NormalInverseGamma
from gpytorch_ar1.levels.spec import LevelSpec
from gpytorch_ar1.linalg.operator import AR1LinearOperator
from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.optimization import (
    Categorical,
    Float,
    Integer,
    LogFailureUncertaintyReductionPerCost,
    LogGainPerCost,
    LogVarianceReductionPerCost,
    Study,
)

__all__ = [
    "AR1LinearOperator",
    "AR1MultiFidelityGP",
    "AR1Warning",
    "Categorical",
    "Float",
    "Integer",
    "LevelSpec",
    "LogFailureUncertaintyReductionPerCost",
    "LogGainPerCost",
    "LogVarianceReductionPerCost",
    "NormalInverseGamma",
    "Study",
    "fit_ar1",
    "nested_design",
]
