"""Low-rank solutions of large sparse Lyapunov, Sylvester and Riccati equations, all from one set
of sparse solves, and the reduced models and controllers that they give.

The method is UADI, by Zulfiqar, Huang, Song and Gao. Start with `load`, `solve` and
`balanced_truncation`.
"""

from . import interop, models, shifts
from ._equations import Equation
from ._errors import AccuracyWarning, ConvergenceError, InputError, NoSolutionError, SolveError
from ._io import load, save
from ._native import __version__
from ._reduction.from_data import from_response, from_samples, signal_generator
from ._reduction.matrix_functions import expm_action, logm_action
from ._reduction.observer import observer
from ._reduction.truncation import Reduction, balanced_truncation
from ._result import Result, load_result
from ._shifted_solver import ShiftedSolver
from ._solution import Solution
from ._solve import lyapunov, riccati, solve, sylvester
from ._system import System

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "Equation",
    "InputError",
    "NoSolutionError",
    "Reduction",
    "Result",
    "ShiftedSolver",
    "Solution",
    "SolveError",
    "System",
    "__version__",
    "balanced_truncation",
    "expm_action",
    "from_response",
    "from_samples",
    "interop",
    "load",
    "load_result",
    "logm_action",
    "lyapunov",
    "models",
    "observer",
    "riccati",
    "save",
    "shifts",
    "signal_generator",
    "solve",
    "sylvester",
]

# Tracebacks and pickles then name the public path, which lasts, and not the private module.
for _exception in (AccuracyWarning, ConvergenceError, InputError, NoSolutionError, SolveError):
    _exception.__module__ = __name__
