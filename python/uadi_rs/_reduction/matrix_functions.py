"""`f(E⁻¹A) E⁻¹B ≈ V f(−S') L'`, for the exponential and the logarithm."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from .. import _native
from .._adi.side import Side
from .._base.arrays import Array, ComplexArray, number, real, require_memory
from .._base.linalg import norm2, with_identity
from .._base.threads import blas_limit
from .._errors import ConvergenceError, InputError
from .._pencil.own_solver import factor_matrix
from .._pencil.small import exponential
from .._result import Result, extended, record_of
from .._solve import record_for
from .gramians import stable_gramian
from .refinement import Refinement, checkpoint

#: Functions of a triangular matrix, one for each answer wanted.
_Functions = list[Callable[[ComplexArray], ComplexArray]]

_SMALLEST_TOL = 1e-13
#: The error estimate must be this far below `tol`.
_MARGIN = 5.0


def expm_action(system_or_result: Any, t: ArrayLike, *, tol: float = 1e-6, **options: Any) -> Array:
    """The states' impulse response, ``exp(t E⁻¹A) E⁻¹B``.

    Parameters
    ----------
    system_or_result : System, SecondOrder or Result
        Stable, continuous, and with an invertible E. A Result is extended if need be.
    t : float or array_like
        One time or several, none negative.
    tol : float
        The bound on the error, over ``‖E⁻¹B‖``.
    **options
        Those of `solve`.

    Returns
    -------
    ndarray
        Of shape (n, m), or (len(t), n, m).

    Raises
    ------
    InputError
        If a time is negative, E is singular, or the system is discrete.
    NoSolutionError, ConvergenceError
        As `solve` does.

    Examples
    --------
    >>> import uadi_rs as ua
    >>> expm_action(ua.System(-1.0, 1.0), 1.0).round(5)
    array([[0.36788]])
    """
    times = real(t, "t")
    if times.ndim > 1 or (times < 0).any():
        raise InputError("t must be a time ≥ 0, or a list of such times")

    def decay(time: float) -> Callable[[ComplexArray], ComplexArray]:
        # By the time the slowest pole has decayed to e⁻⁹⁰⁰, all is zero; later would overflow.
        return lambda T: np.asarray(exponential(-min(time, 900 / T.diagonal().real.min()) * T))

    functions: _Functions = [decay(time) for time in times.ravel()]
    answers = _action(system_or_result, functions, tol, options, is_relative_to_answer=False)
    return answers if times.ndim else answers[0]


def logm_action(system_or_result: Any, *, tol: float = 1e-6, **options: Any) -> Array:
    """The action of the logarithm, ``log(−E⁻¹A) E⁻¹B``.

    Parameters
    ----------
    system_or_result : System, SecondOrder or Result
        As in `expm_action`.
    tol : float
        The bound on the error, over the answer's norm.
    **options
        Those of `solve`.

    Returns
    -------
    ndarray
        Of shape (n, m).

    Raises
    ------
    InputError, NoSolutionError, ConvergenceError
        As `expm_action` does.

    Examples
    --------
    >>> import uadi_rs as ua
    >>> logm_action(ua.System(-2.0, 1.0)).round(5)
    array([[0.69315]])
    """

    def logarithm(T: ComplexArray) -> ComplexArray:
        with warnings.catch_warnings():
            # SciPy warns at 1000 roundings in exp(log T), which a stiff T always exceeds.
            warnings.filterwarnings("ignore", "logm result may be inaccurate")
            return np.asarray(la.logm(T))

    answers = _action(system_or_result, [logarithm], tol, options, is_relative_to_answer=True)
    return np.asarray(answers[0])


def _action(
    source: Any,
    functions: _Functions,
    tol: float,
    options: dict[str, Any],
    *,
    is_relative_to_answer: bool,
) -> Array:
    tol = number(tol, "tol")
    if tol < _SMALLEST_TOL:
        raise InputError(
            f"tol={tol:g} is below what float64 can give; the least is {_SMALLEST_TOL:g}"
        )
    # The error is about the square root of the Lyapunov residual.
    target = min(tol / (4 * _MARGIN), 0.01) ** 2
    record, name = record_for(source), "lyapunov.P"
    record.models["P"].require_continuous("a function of E⁻¹A")
    problem = replace(stable_gramian(record, "P"), stable_part=False, needs_basis=True)
    result = extended(record, problem, options | {"tol": target, "check": False})
    solutions = Refinement(record_of(result), [name], options)
    if solutions.record.plants["P"].infinite is not None:
        raise InputError("a function of E⁻¹A is not defined for a singular E; see step_response")
    start = _start(solutions.record.sides["P"])
    while True:
        record, side = solutions.record, solutions.record.sides["P"]
        require_memory(2 * len(functions) * side.n * side.m, "the answer")
        report = record.reports[name]
        if not report.converged and (
            solutions.reached > 10 * target or report.residual > max(tol, 1e-6)
        ):
            solutions.name_the_cause()
        with blas_limit(1):
            coordinates = _coordinates(side, functions)
            answers = _combined(side, coordinates)
            earlier = checkpoint(record, name)
            coordinates[: earlier.steps] = 0.0
            change = max(map(norm2, _combined(side, coordinates)), default=0.0)
            # At t = 0 the error is exactly E⁻¹B⊥, which a small mass hides from the residual.
            estimate = max(earlier.shrinkage * change, start(side.basis.residual_factor()))
            size = start(side.B)
            if is_relative_to_answer:
                size = max(norm2(answers[0]), 1e-15 * size / tol)
        if _MARGIN * estimate <= tol * size:
            return answers
        if not solutions.can_improve:
            message = f"rounding keeps the error at about {estimate / size:.0e}, above tol={tol:g}"
            raise ConvergenceError(message, Result(record))
        solutions.improve((tol * size / (2 * _MARGIN * estimate)) ** 2)


def _start(side: Side) -> Callable[[Array], float]:
    """x ↦ ‖E⁻¹x‖"""
    if side.E is None:
        return norm2
    mass = factor_matrix(side.E, side.threads)
    return lambda x: norm2(mass.solve(x))


def _coordinates(side: Side, functions: _Functions) -> Array:
    """`f(S') L'` for one input, one column a function."""
    S, L = _native.generator(side.shifts)
    if not (len(S) and functions):
        return np.zeros((len(S), len(functions)))
    # In triangular form, SciPy gets the diagonal exactly, however stiff S is.
    T, Z = la.rsf2csf(S, np.eye(len(S)))
    return np.stack([(L @ Z @ f(np.triu(T)) @ Z.conj().T).real[0] for f in functions], axis=1)


def _combined(side: Side, coordinates: Array) -> Array:
    """`V (c ⊗ I)` for each column c."""
    stacked = side.combine(with_identity(coordinates, side.m))
    return stacked.reshape(side.n, coordinates.shape[1], side.m).transpose(1, 0, 2)
