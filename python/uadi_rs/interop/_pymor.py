"""pyMOR's low-rank solver interfaces."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from pymor.solvers.matrix_equations import interface
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers

from .._arrays import Array, Matrix, real, weight
from .._equations import Equation
from .._errors import InputError
from .._factorizations import Factorizations
from .._options import Options
from .._shifted_solver import native_pencil
from .._solve import solve
from .._system import System
from .._threads import thread_count
from ..shifts._auto import Replay
from ._convert import operator_matrix


def _is_same(first: Matrix | None, second: Matrix | None) -> bool:
    if first is None or second is None:
        return first is second
    return bool(
        first.shape == second.shape and not (sp.csc_array(first) != sp.csc_array(second)).nnz
    )


class _Backend:
    """Solves pyMOR's equations one at a time, and remembers the work done on the latest pencil."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._lock = threading.Lock()
        self._solver: Factorizations | None = None
        #: The shifts of the last run, by whether its equation was linear.
        self._shifts: dict[bool, list[complex]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._options,)

    def factor(self, equation: Any, B: Array, C: Array | None, **weights: Array) -> Any:
        """Z for `Equation`'s form, with B and C' given as columns; on the dual if `trans`."""
        A = operator_matrix(equation.A, "A")
        E = None if equation.E is None else operator_matrix(equation.E, "E")
        is_linear, side = C is None, "Q" if equation.trans else "P"
        B, C = (x if x is not None and x.size else np.zeros((A.shape[0], 1)) for x in (B, C))
        system = System(A, C, B.T, E=E) if equation.trans else System(A, B, C.T, E=E)
        wanted = f"lyapunov.{side}" if is_linear else Equation("riccati", side, **weights)
        with self._lock:
            options = dict(self._options)
            options["linear_solver"] = self._solver_for(system)
            if self._shifts.get(is_linear) and "shifts" not in options:
                options["shifts"] = Replay(self._shifts[is_linear])
            result = solve(system, wanted, **options)
            self._shifts.setdefault(is_linear, result._record.sides[side].shifts)
        (solution,) = result.values()
        factor = (solution.compress() if solution.rank > system.n else solution).factor
        return equation.A.source.from_numpy(factor)

    def _solver_for(self, system: System) -> Factorizations:
        known = self._solver.system if self._solver else None
        if self._solver and known and _is_same(known.A, system.A) and _is_same(known.E, system.E):
            return self._solver
        threads = thread_count(self._options.get("threads"))
        pencil = native_pencil(system.A, system.E, threads)
        self._solver = Factorizations(
            system, pencil, threads, self._options.get("linear_solver"), None
        )
        self._solver.outlives_runs, self._shifts = True, {}
        return self._solver

    def riccati(self, equation: Any, sign: float) -> Any:
        """`A X E' + E X A' − sign (E X C' + S) R⁻¹ (E X C' + S)' + B B' = 0`, or its dual."""
        B, C = (
            real(getattr(equation, x).to_numpy(), x) for x in ("CB" if equation.trans else "BC")
        )
        R = np.eye(C.shape[1]) if equation.R is None else weight(equation.R, "R", symmetric=True)
        try:
            Q = sign * np.linalg.inv(R)
        except np.linalg.LinAlgError:
            raise InputError("R is singular; for PRBTReductor, D + D' must be definite") from None
        Q = (Q + Q.T) / 2
        S = np.zeros_like(C) if equation.S is None else real(equation.S.to_numpy(), "S")
        if not S.any():
            return self.factor(equation, B, C, Q=Q)

        # The constant term is B B' − S Q S'. It must be that of a definite weight on some input.
        B = B[:, B.any(axis=0)]
        if (np.linalg.eigvalsh(Q) < 0).all():
            F = np.vstack([np.zeros((B.shape[1], len(Q))), Q])
            constant = la.block_diag(np.eye(B.shape[1]), -Q)
            return self.factor(equation, np.hstack([B, S]), C, R=constant, F=F, Q=Q)
        K = np.linalg.lstsq(B, S)[0]
        constant = np.eye(len(K)) - K @ Q @ K.T
        in_range = np.linalg.norm(B @ K - S) <= 1e-12 * np.linalg.norm(S)
        if not in_range or (np.linalg.eigvalsh(constant) <= 1e-14).any():
            raise InputError(
                "this cross term S is not supported: it makes the constant term of the Riccati "
                "equation indefinite or singular"
            )
        return self.factor(equation, B, C, R=constant, F=K @ Q, Q=Q)


class LyapunovSolver(interface.LyapunovSolverLR):  # type: ignore[misc]
    def __init__(self, backend: _Backend) -> None:
        self.backend = backend

    def _solve(self, equation: Any) -> Any:
        if not equation.cont_time:
            raise InputError("discrete-time Lyapunov equations are not supported")
        return self.backend.factor(equation, real(equation.B.to_numpy(), "B"), None)


class RiccatiSolver(interface.RiccatiSolverLR):  # type: ignore[misc]
    def __init__(self, backend: _Backend) -> None:
        self.backend = backend

    def _solve(self, equation: Any) -> Any:
        return self.backend.riccati(equation, 1.0)


class PositiveRiccatiSolver(interface.PositiveRiccatiSolverLR):  # type: ignore[misc]
    def __init__(self, backend: _Backend) -> None:
        self.backend = backend

    def _solve(self, equation: Any) -> Any:
        return self.backend.riccati(equation, -1.0)


def solvers(options: dict[str, Any]) -> Any:
    # Refuse bad options now, and not deep inside a reductor.
    stand_in = System(-1.0, 1.0, 1.0)
    Options().updated(options, {"P": stand_in, "Q": stand_in}, {})
    backend = _Backend(options)
    return MatrixEquationSolvers(
        lyapunov_lr=LyapunovSolver(backend),
        riccati_lr=RiccatiSolver(backend),
        positive_riccati_lr=PositiveRiccatiSolver(backend),
    )
