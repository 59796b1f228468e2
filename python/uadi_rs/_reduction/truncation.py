"""Balanced truncation."""

from __future__ import annotations

import warnings
from typing import Any

from .._base.arrays import count, number
from .._errors import AccuracyWarning, ConvergenceError, InputError
from .._result import Result
from .._system import system_of
from .gramians import Goal, gramians, truncation
from .limited import limited_truncation
from .methods import METHODS
from .outcome import Reduction, _unpickle
from .parts import is_stable

__all__ = ["Reduction", "_unpickle", "balanced_truncation"]
_unpickle.__module__ = __name__

#: An unconverged Gramian with a residual above this draws a warning.
_ROUGH = 1e-6


def balanced_truncation(
    system_or_result: Any,
    order: int | None = None,
    *,
    error: float | None = None,
    method: str = "standard",
    band: tuple[float, float] | None = None,
    horizon: float | None = None,
    match_dc: bool = False,
    keep_structure: bool = False,
    **options: Any,
) -> Reduction:
    """Reduce a model to `order` states, or to the fewest whose error is at most `error`.

    With the Gramians ``P = Z_p Z_p'`` and ``Q = Z_q Z_q'``, it keeps the leading singular vectors
    of ``Z_q' E Z_p``. For "standard", ``‖G − Ĝ‖∞ ≤ 2 Σ σ`` over the dropped values. Unstable and
    marginal poles, and the polynomial part of a singular E, are kept exactly. Every reduced model
    is checked against the full one before it is returned.

    Parameters
    ----------
    system_or_result : System, SecondOrder or Result
        From a system, it solves as accurately as the order or error needs. From a Result, it uses
        the Gramians as they are, unless the check shows that they are not good enough.
    order : int, optional
        The number of states. Order 0 gives the feedthrough.
    error : float, optional
        In the method's own measure; for "standard", the absolute H∞ error.
    method : str
        "standard", "self_weighted", "stochastic", "lqg", "hinf" (with `gamma`), "positive_real"
        or "bounded_real".
    band : (low, high), optional
        In rad/s. Only these frequencies count, and `error` holds within them. It needs no
        damping; without any, `error` holds between the resonances.
    horizon : float, optional
        Only the times up to this count, and `error` bounds that of the step response.
    match_dc : bool
        Reduce by singular perturbation, which is exact at s = 0 and changes D.
    keep_structure : bool
        Reduce a SecondOrder to a SecondOrder, whose `order` counts freedoms. M, damping and K
        stay symmetric and semidefinite if they are.
    **options
        Those of `solve`.

    Returns
    -------
    Reduction
        With ``system``, ``error_bound`` and ``measured_error``.

    Raises
    ------
    InputError
        If the order or error cannot be had. The message gives the nearest that can.
    NoSolutionError
        If the method is not defined for this system.
    ConvergenceError
        If the Gramians do not converge, or the model fails its check.

    Examples
    --------
    >>> import uadi_rs as ua
    >>> reduction = balanced_truncation(ua.models.diffusion(20), error=1e-4)
    >>> reduction.order, reduction.measured_error <= reduction.error_bound <= 1e-4
    (10, True)
    """
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if (order is None) == (error is None):
        raise InputError("give either order or error, and not both")
    goal = Goal(
        METHODS[method],
        None if order is None else count(order, "order", least=0),
        None if error is None else number(error, "error"),
        bool(match_dc),
    )
    if band is not None or horizon is not None or keep_structure:
        if method != "standard":
            raise InputError(
                f'band, horizon and keep_structure need method="standard", not {method!r}'
            )
        return limited_truncation(system_or_result, goal, band, horizon, keep_structure, options)

    solutions = gramians(system_or_result, goal.method, options)
    try:
        found = truncation(solutions, goal, may_solve=not isinstance(system_or_result, Result))
    except (InputError, ConvergenceError):
        plant = solutions.record.plants["P"]
        is_free = plant.model.structure is not None and bool(plant.modes.floor)
        if not (is_free and method == "standard" and error and not match_dc):
            raise
        # Slowly braked rigid motion has singular values so large that rounding hides the rest.
        return limited_truncation(system_or_result, goal, None, None, False, options)
    reports = solutions.record.reports
    for name in solutions.names:
        if solutions.reached > _ROUGH and not reports[name].converged:
            _warn(
                f"{name} has not converged (residual {reports[name].residual:.1e}), "
                "so the error bound is not reliable"
            )
    if not (len(found.balancing.plant.modes) or is_stable(found.part.model)):
        _warn(f'the reduced model is unstable, which method="{method}" does not rule out')
    return Reduction(
        system_of(found.whole.model),
        found.balancing.values,
        found.bound,
        found.whole.left,
        found.whole.right,
        method,
        solutions.record.systems["P"],
        found.finding.error,
        found.frame.poles,
        found.telling,
    )


def _warn(doubt: str) -> None:
    warnings.warn(doubt, AccuracyWarning, stacklevel=3)
