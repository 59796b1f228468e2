"""Systems from and to pyMOR, python-control and SciPy."""

from __future__ import annotations

from typing import Any

import scipy.sparse as sp

from .._arrays import Array, Matrix, require_memory
from .._errors import InputError, import_extra
from .._shifted_solver import ShiftedSolver
from .._system import System, require_outputs


def _is_a(value: object, package: str, name: str) -> bool:
    """Without importing the package."""
    kinds = type(value).__mro__
    return any(x.__name__ == name and x.__module__.partition(".")[0] == package for x in kinds)


def _require_continuous(sample_time: object, name: str) -> None:
    if sample_time:
        raise InputError(
            f"{name} is a discrete-time model; only continuous-time ones are supported"
        )


def from_foreign(value: Any, name: str) -> System:
    if _is_a(value, "pymor", "LTIModel"):
        _require_continuous(value.sampling_time, name)
        A, B, C, D = (operator_matrix(getattr(value, letter), letter) for letter in "ABCD")
        is_identity = _is_a(value.E, "pymor", "IdentityOperator")
        return System(A, B, C, D, E=None if is_identity else operator_matrix(value.E, "E"))
    if _is_a(value, "control", "StateSpace") or _is_a(value, "scipy", "StateSpace"):
        _require_continuous(value.dt, name)
        return System(value.A, value.B, value.C, value.D)
    raise InputError(
        f"{name} must be a System, a pyMOR LTIModel, or a StateSpace of python-control or SciPy, "
        f"not {type(value).__name__}"
    )


def operator_matrix(operator: Any, name: str) -> Matrix:
    """The matrix of a pyMOR operator, sparse if it is."""
    from pymor.algorithms.to_matrix import to_matrix
    from pymor.core.exceptions import NoMatchingRuleError

    if operator.parametric:
        raise InputError(f"{name} is parametric; assemble it for one parameter value first")
    try:
        return to_matrix(operator)
    except (NoMatchingRuleError, NotImplementedError):
        raise InputError(f"{name} is a {type(operator).__name__}, which has no matrix") from None


def to_pymor(system: System) -> Any:
    models = import_extra("pymor.models.iosys", "pymor", "to_pymor")
    require_outputs(system, "a pyMOR model")
    A, B, C, D = (getattr(system, letter).copy() for letter in "ABCD")
    E = None if system.E is None else system.E.copy()
    return models.LTIModel.from_matrices(A, B, C, D if D.any() else None, E)


def _explicit(system: System) -> tuple[Array, Array, Array, Array]:
    """Dense (E⁻¹A, E⁻¹B, C, D)."""
    require_outputs(system, "a StateSpace")
    require_memory(3 * system.n**2, f"a dense StateSpace with {system.n} states")
    A, B = system.A.toarray() if sp.issparse(system.A) else system.A.copy(), system.B.copy()
    if system.E is not None:
        mass = ShiftedSolver(system.E).factor(0.0)
        A, B = mass.solve(A), mass.solve(B)
    return A, B, system.C.copy(), system.D.copy()


def to_control(system: System) -> Any:
    return import_extra("control", "control", "to_control").StateSpace(*_explicit(system))


def to_scipy(system: System) -> Any:
    from scipy.signal import StateSpace

    return StateSpace(*_explicit(system))
