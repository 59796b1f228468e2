"""`solve`, and the shortcuts for one equation."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Matrix, square
from ._equations import Equation, merge, resolve
from ._errors import InputError, SolveError
from ._record import Record
from ._result import Result
from ._run import Run
from ._solution import Solution
from ._system import System, as_system
from ._threads import blas_limit, thread_count
from .shifts import State

Equations = str | Equation | Iterable[str | Equation]


def solve(
    system: Any,
    equations: Equations = "all",
    *,
    system2: Any = None,
    tol: float = 1e-10,
    max_steps: int = 500,
    shifts: Any = "auto",
    gamma: float | tuple[float, float] | None = None,
    S1: ArrayLike | None = None,
    S2: ArrayLike | None = None,
    threads: int | None = None,
    linear_solver: Any = None,
    progress: bool = False,
    callback: Callable[[State], object] | None = None,
    check: bool = True,
) -> Result:
    """Solve Lyapunov, Riccati and Sylvester equations in low-rank form, on one set of solves.

    >>> result = solve(System([[-1, 2], [0, -3]], [1, 1], [1, 0]), ["lyapunov", "lqg.Q"])
    >>> list(result)
    ['lyapunov.P', 'lyapunov.Q', 'lqg.Q']

    Args:
        system: A System, a pyMOR `LTIModel`, or a `StateSpace` of python-control or SciPy.
        equations: A name, an `Equation`, or a list of them. A family such as "lqg" means
            "lqg.P" and "lqg.Q". "all" leaves out what is undefined or has no solution.
        system2: The system that owns the Q side, if it is not `system`.
        tol: The bound on each residual's 2-norm, relative to that of its constant term.
        max_steps: The most steps that a side takes. A conjugate pair is two.
        shifts: A strategy or its name, a list to cycle, or `{"alpha": [...], "beta": [...]}`.
        gamma: γ of "hinf": a number, or a pair for the sides P and Q.
        S1: The weight of "indefinite.P".
        S2: The weight of "indefinite.Q".
        threads: A cap on all threads, those of BLAS included.
        linear_solver: A class shaped like `ShiftedSolver`, or an instance for this system.
        progress: Whether to show a progress bar.
        callback: Called after each step with a `State`. Returning True stops the run.
        check: If False, return an unconverged Result instead of raising `ConvergenceError`.

    Raises:
        InputError: An argument cannot be used.
        NoSolutionError: The system is not stable, E is singular, or an equation asked for by
            name has no solution.
        ConvergenceError: `tol` was not reached. Like the last, it carries `.result`.
    """
    first = as_system(system)
    second = first if system2 is None or system2 is system else as_system(system2, "system2")
    options = {
        "tol": tol,
        "max_steps": max_steps,
        "shifts": shifts,
        "gamma": gamma,
        "S1": S1,
        "S2": S2,
        "threads": threads,
        "linear_solver": linear_solver,
        "progress": progress,
        "callback": callback,
        "check": check,
    }
    return extend(_start(first, second), equations, options)


def _start(first: System, second: System) -> Record:
    if not (first.n and second.n):
        raise InputError("the system has no states, so there is nothing to solve")
    return Record({"P": first, "Q": second})


def extend(earlier: Record, equations: Equations, changes: dict[str, Any]) -> Result:
    """Go on from `earlier` with further equations and changed options."""
    taken = {name: len(side.shifts) for name, side in earlier.sides.items()}
    options = earlier.options.updated(changes, earlier.systems, taken)
    asked, undefined = resolve(equations, earlier.systems, options.parameters())
    if not asked:
        # New weights that no new equation takes can only be meant for the earlier ones.
        takers = {"gamma": ("hinf.P", "hinf.Q"), "S1": ("indefinite.P",), "S2": ("indefinite.Q",)}
        names = [x for key in changes for x in takers.get(key, ()) if x in earlier.tracks]
        asked, _ = resolve(names, earlier.systems, options.parameters())
    problems = merge([*earlier.problems, *asked])
    if not problems:
        raise InputError("equations is empty; name at least one")
    skipped = {x: why for x, why in (earlier.skipped | undefined).items() if x not in problems}

    # Our BLAS calls are small. A user's solver may have large ones.
    is_foreign = getattr(options.linear_solver, "is_foreign", options.linear_solver is not None)
    blas_threads = thread_count(options.threads) if is_foreign else 1
    # Overflow in a diverging run is seen in the residuals, and reported from there.
    with blas_limit(blas_threads), np.errstate(all="ignore"):
        run = None
        try:
            run = Run(earlier, problems, skipped, options)
            run.iterate()
            run.conclude()
            return Result(run.record())
        except (KeyboardInterrupt, MemoryError, SolveError, InputError) as error:
            if getattr(error, "result", None) is None:
                error.result = _reached(run, earlier, error)  # type: ignore[union-attr]
            raise


def _reached(run: Run | None, earlier: Record, error: BaseException) -> Result | None:
    if run is not None:
        with suppress(MemoryError):
            return Result(run.record(after_interruption=not isinstance(error, SolveError)))
    return Result(earlier) if earlier.tracks else None


def solve_on(source: object, equations: Equations, **options: Any) -> Result:
    """Only these equations: on the bases of a Result, or afresh for a system."""
    if isinstance(source, Result):
        return extend(
            replace(source._record, tracks={}, reports={}, skipped={}), equations, options
        )
    system = as_system(source)
    return extend(_start(system, system), equations, options)


def lyapunov(
    A: Matrix, B: Matrix, *, E: Matrix | None = None, S: ArrayLike | None = None, **options: Any
) -> Solution:
    """Solve `A X E' + E X A' + B S B' = 0`. Takes the options of `solve`.

    Without S the solution has a `factor`; with it, `left`, `core` and `right`.

    >>> lyapunov([[-2.0]], [2.0]).to_dense().round(9)
    array([[1.]])
    """
    if S is None:
        return solve(System(A, B, E=E), "lyapunov.P", **options)["lyapunov.P"]
    return solve(System(A, B, E=E), "indefinite.P", S1=S, **options)["indefinite.P"]


def riccati(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    *,
    E: Matrix | None = None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    **options: Any,
) -> Solution:
    """Solve `A' X E + E' X A − E' X B R⁻¹ B' X E + C' Q C = 0`. Takes the options of `solve`.

    Q may be semidefinite. The solution's `gain` is the feedback `R⁻¹ B' X E`.
    """
    return solve(System(A, B, C, E=E), Equation.lqr("riccati", Q=Q, R=R), **options)["riccati"]


def sylvester(
    A1: Matrix,
    A2: Matrix,
    B: Matrix,
    C: Matrix,
    *,
    E1: Matrix | None = None,
    E2: Matrix | None = None,
    **options: Any,
) -> Solution:
    """Solve `A1 X E2 + E1 X A2 + B C = 0`, for stable pencils. Takes the options of `solve`."""
    A1, A2 = square(A1, "A1"), square(A2, "A2")
    E1 = None if E1 is None else square(E1, "E1", A1.shape[0])
    E2 = None if E2 is None else square(E2, "E2", A2.shape[0])
    first, second = System(A1, B, E=E1), System(A2, np.zeros(A2.shape[0]), C, E=E2)
    return solve(first, "sylvester", system2=second, **options)["sylvester"]
