"""Exact, fast multi-fidelity Gaussian processes for GPyTorch and BoTorch."""

from gpytorch_ar1.designs import nested_design
from gpytorch_ar1.errors import AR1Warning
from gpytorch_ar1.fit import fit_ar1
from gpytorch_ar1.model import AR1MultiFidelityGP
from gpytorch_ar1.operator import AR1LinearOperator
from gpytorch_ar1.optimization import Study
from gpytorch_ar1.priors import NormalInverseGamma
from gpytorch_ar1.spec import LevelSpec

__all__ = [
    "AR1LinearOperator",
    "AR1MultiFidelityGP",
    "AR1Warning",
    "LevelSpec",
    "NormalInverseGamma",
    "Study",
    "fit_ar1",
    "nested_design",
]
