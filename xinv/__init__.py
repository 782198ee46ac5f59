"""Fast, verified solvers for large linear inverse problems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xinv._core.result import ConvergenceWarning, History, Result, Status, StepInfo
from xinv._core.threads import get_num_threads, set_num_threads
from xinv._operators.base import Operator
from xinv._operators.convert import asoperator
from xinv._operators.dense import diags
from xinv._operators.dot_test import dot_test
from xinv._operators.function import FunctionOperator
from xinv._operators.stacks import hstack, vstack
from xinv._solvers.bicgstab import bicgstab
from xinv._solvers.cg import cg
from xinv._solvers.cgls import cgls
from xinv._solvers.gmres import gmres
from xinv._solvers.lsmr import lsmr
from xinv._solvers.lsqr import lsqr
from xinv._solvers.minres import minres
from xinv._solvers.relaxation import gauss_seidel, jacobi, sor
from xinv._solvers.row_action import kaczmarz, sirt
from xinv._solvers.steepest_descent import steepest_descent
from xinv._spectrum.estimates import estimate_condition, estimate_norm
from xinv._spectrum.lanczos import lanczos
from xinv._spectrum.pinv import pinv
from xinv._spectrum.ritz import ritz_values
from xinv._spectrum.svds import svds

if TYPE_CHECKING:
    from xinv import appraisal as appraisal
    from xinv import compat as compat
    from xinv import distributed as distributed
    from xinv import plot as plot
    from xinv import preconditioners as preconditioners
    from xinv import priors as priors
    from xinv import problems as problems
    from xinv import tomography as tomography
    from xinv import tools as tools
    from xinv._appraisal.diagonals import Estimate, noise_std, posterior_std, resolution
    from xinv._appraisal.sampling import recover, sample_posterior
    from xinv._choice.calls import Solver, lstsq, prepare, solve
    from xinv._eigen.eigsh import eigsh
    from xinv._geometry.mesh import Mesh
    from xinv._inversion.early import invert_early
    from xinv._inversion.entropy import invert_entropy
    from xinv._inversion.fit import Fit
    from xinv._inversion.invert import invert
    from xinv._inversion.nonlinear import invert_nonlinear
    from xinv._inversion.refraction import invert_first_arrivals
    from xinv._inversion.sparsity import invert_sparse
    from xinv._inversion.summary_rays import summary_rays
    from xinv._inversion.truncated import invert_truncated
    from xinv._io.models import write_model
    from xinv._io.readers import read_matrix, read_vector
    from xinv._io.surveys import read_survey
    from xinv._objective.losses import Loss
    from xinv._objective.transforms import Transform
    from xinv._operators.convolution import convolution
    from xinv._operators.wavelets import wavelets
    from xinv._report.page import write_report
    from xinv._survey.invert import invert_survey
    from xinv.tomography import asmesh

__version__ = "0.3.0"

__all__ = [
    "ConvergenceWarning",
    "Estimate",
    "Fit",
    "FunctionOperator",
    "History",
    "Loss",
    "Mesh",
    "Operator",
    "Result",
    "Solver",
    "Status",
    "StepInfo",
    "Transform",
    "asmesh",
    "asoperator",
    "bicgstab",
    "cg",
    "cgls",
    "convolution",
    "diags",
    "dot_test",
    "eigsh",
    "estimate_condition",
    "estimate_norm",
    "gauss_seidel",
    "get_num_threads",
    "gmres",
    "hstack",
    "invert",
    "invert_early",
    "invert_entropy",
    "invert_first_arrivals",
    "invert_nonlinear",
    "invert_sparse",
    "invert_survey",
    "invert_truncated",
    "jacobi",
    "kaczmarz",
    "lanczos",
    "lsmr",
    "lsqr",
    "lstsq",
    "minres",
    "noise_std",
    "pinv",
    "posterior_std",
    "prepare",
    "read_matrix",
    "read_survey",
    "read_vector",
    "recover",
    "resolution",
    "ritz_values",
    "sample_posterior",
    "set_num_threads",
    "sirt",
    "solve",
    "sor",
    "steepest_descent",
    "summary_rays",
    "svds",
    "vstack",
    "wavelets",
    "write_model",
    "write_report",
]

_MODULES = (
    "appraisal",
    "compat",
    "distributed",
    "plot",
    "preconditioners",
    "priors",
    "problems",
    "tomography",
    "tools",
)
_ON_FIRST_USE = {
    "Estimate": "_appraisal.diagonals",
    "noise_std": "_appraisal.diagonals",
    "posterior_std": "_appraisal.diagonals",
    "resolution": "_appraisal.diagonals",
    "recover": "_appraisal.sampling",
    "sample_posterior": "_appraisal.sampling",
    "Solver": "_choice.calls",
    "lstsq": "_choice.calls",
    "prepare": "_choice.calls",
    "solve": "_choice.calls",
    "eigsh": "_eigen.eigsh",
    "Mesh": "_geometry.mesh",
    "asmesh": "tomography",
    "summary_rays": "_inversion.summary_rays",
    "invert_entropy": "_inversion.entropy",
    "Fit": "_inversion.fit",
    "invert": "_inversion.invert",
    "invert_nonlinear": "_inversion.nonlinear",
    "invert_first_arrivals": "_inversion.refraction",
    "invert_sparse": "_inversion.sparsity",
    "invert_early": "_inversion.early",
    "invert_truncated": "_inversion.truncated",
    "write_model": "_io.models",
    "read_matrix": "_io.readers",
    "read_vector": "_io.readers",
    "read_survey": "_io.surveys",
    "Loss": "_objective.losses",
    "Transform": "_objective.transforms",
    "convolution": "_operators.convolution",
    "wavelets": "_operators.wavelets",
    "write_report": "_report.page",
    "invert_survey": "_survey.invert",
}
"""The module of each name that a plain solve does without. Importing them all would take longer than that solve."""


def __getattr__(name: str) -> Any:
    if name in _ON_FIRST_USE:
        return globals().setdefault(name, getattr(import_module(f"xinv.{_ON_FIRST_USE[name]}"), name))
    if name in _MODULES:
        return import_module(f"xinv.{name}")
    raise AttributeError(f"module 'xinv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES, "__version__"])
