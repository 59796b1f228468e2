"""Reduced filters, and the regulators that are their duals."""

from __future__ import annotations

import numpy as np

from .._errors import InputError
from .._solution import Solution
from .._system import System


def observer(solution: Solution) -> System:
    """The reduced Kalman or H∞ filter, from (u, y) to the reduced state, with x ≈ left @ x̂:

        x̂' = Â x̂ + B̂ u + K (y − Ĉ x̂ − D u),

    where (Â, B̂, Ĉ, D) is `solution.interpolant()` and K is `solution.reduced_gain`. For a
    solution of side Q it returns the dual of that: the reduced regulator.
    """
    if not isinstance(solution, Solution):
        raise InputError(
            f'observer needs a Solution such as result["lqg.P"], not {type(solution).__name__}'
        )
    problem = solution._track.problem
    if problem.family not in ("lqg", "hinf", "custom"):
        raise InputError(
            f"observer needs a solution of lqg, hinf or an Equation, not {problem.name}"
        )
    model, gain = solution.interpolant(), solution.reduced_gain
    if problem.side == "Q":
        model, gain = model.T, gain.T
    inputs = np.hstack([model.B - gain @ model.D, gain])
    if not model.n:
        raise InputError(f"{problem.name} is zero, so there is no state to estimate")
    estimator = System(model.A - gain @ model.C, inputs, np.eye(model.n))
    return estimator.T if problem.side == "Q" else estimator
