"""`f(E⁻¹A) E⁻¹B ≈ V f(−S') L'`, for the exponential and the logarithm."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from .. import _native
from .._arrays import Array, ComplexArray, number, real, require_memory
from .._errors import ConvergenceError, InputError
from .._linalg import norm2, with_identity
from .._shifted_solver import ShiftedSolver
from .._side import Side
from .._solve import solve_on
from .._threads import blas_limit
from .checkpoint import TIGHTEST_TOL, checkpoint, reached

#: Functions of a triangular matrix, one for each answer wanted.
_Functions = list[Callable[[ComplexArray], ComplexArray]]

_SMALLEST_TOL = 1e-13
#: The error estimate must be this far below `tol`.
_MARGIN = 5.0


def expm_action(system_or_result: Any, t: ArrayLike, *, tol: float = 1e-6, **options: Any) -> Array:
    """`exp(t E⁻¹A) E⁻¹B`, the states' impulse response, for one time t ≥ 0 or a sequence.

    `tol` bounds the error over ‖E⁻¹B‖. The shape is (n, m), or (len(t), n, m). A Result is
    extended if its basis is not accurate enough. Further options are those of `solve`.
    """
    times = real(t, "t")
    if times.ndim > 1 or (times < 0).any():
        raise InputError("t must be a time ≥ 0, or a list of such times")

    def exponential(time: float) -> Callable[[ComplexArray], ComplexArray]:
        # By the time the slowest pole has decayed to e⁻⁹⁰⁰, all is zero; later would overflow.
        return lambda T: np.asarray(la.expm(-min(time, 900 / T.diagonal().real.min()) * T))

    functions: _Functions = [exponential(time) for time in times.ravel()]
    answers = _action(system_or_result, functions, tol, options, is_relative_to_answer=False)
    return answers if times.ndim else answers[0]


def logm_action(system_or_result: Any, *, tol: float = 1e-6, **options: Any) -> Array:
    """`log(−E⁻¹A) E⁻¹B`, of shape (n, m). `tol` bounds the error over the answer's norm.

    A Result is extended if its basis is not accurate enough. Further options are those of `solve`.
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
    result = solve_on(source, "lyapunov.P", **(options | {"tol": target, "check": False}))
    start = _start(result._record.sides["P"])
    while True:
        solution, side = result["lyapunov.P"], result._record.sides["P"]
        require_memory(2 * len(functions) * side.n * side.m, "the answer")
        if reached(solution) > target or solution.residual > max(tol, 1e-6):
            # With check=True, this names the cause if the system is at fault.
            result.extend(max_steps=0)
        with blas_limit(1):
            coordinates = _coordinates(side, functions)
            answers = _combined(side, coordinates)
            earlier = checkpoint(solution)
            coordinates[: earlier.steps] = 0.0
            change = max(map(norm2, _combined(side, coordinates)), default=0.0)
            # At t = 0 the error is exactly E⁻¹B⊥, which a small mass hides from the residual.
            estimate = max(earlier.shrinkage * change, start(side.basis.residual_factor()))
            size = start(side.B)
            if is_relative_to_answer:
                size = max(norm2(answers[0]), 1e-15 * size / tol)
        if _MARGIN * estimate <= tol * size:
            return answers
        if target <= TIGHTEST_TOL:
            message = f"rounding keeps the error at about {estimate / size:.0e}, above tol={tol:g}"
            raise ConvergenceError(message, result)
        shortfall = tol * size / (2 * _MARGIN * estimate)
        target = max(reached(solution) * shortfall**2, TIGHTEST_TOL)
        result = solve_on(result, "lyapunov.P", **(options | {"tol": target, "check": False}))


def _start(side: Side) -> Callable[[Array], float]:
    """x ↦ ‖E⁻¹x‖"""
    if side.system.E is None:
        return norm2
    mass = ShiftedSolver(side.system.E, threads=side.threads).factor(0.0)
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
