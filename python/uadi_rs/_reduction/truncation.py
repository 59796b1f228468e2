"""Balanced truncation."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, count, number
from .._errors import AccuracyWarning, InputError
from .._options import gamma_pair
from .._result import Result
from .._solve import solve_on
from .._system import System
from .._threads import blas_limit
from .balancing import Balancing
from .checkpoint import TIGHTEST_TOL
from .methods import METHODS, Method

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """A reduced model. Made by `balanced_truncation`.

    Attributes:
        system: The reduced System, with dense matrices and no E.
        singular_values: All that the Gramians give, the largest first.
        error_bound: In the method's own measure. The bounds are theorems for exact Gramians, and
            estimates for these low-rank ones.
        left: The basis with `system.A = left' A right` and `left' E right = I`.
        right: The basis with `x ≈ right @ x_reduced`.
        method: The method's name.
    """

    system: System
    singular_values: Array
    error_bound: float
    left: Array
    right: Array
    method: str
    _full: System = field(repr=False)

    @property
    def order(self) -> int:
        return self.system.n

    def plot(self, frequencies: ArrayLike | None = None) -> Figure:
        """The singular values, and the frequency response of both models with their error.

        Each frequency, in rad/s, costs one factorization of the full model.
        """
        from .._plots import plot_reduction

        return plot_reduction(self, frequencies)

    def __repr__(self) -> str:
        sizes = f"{self._full.n} to {self.order} states"
        return f"Reduction({self.method!r}, {sizes}, error_bound={self.error_bound:.2e})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (dict(vars(self)),)


def _unpickle(members: dict[str, Any]) -> Reduction:
    """Stored pickles name this function: keep its name and argument."""
    return Reduction(**members)


def balanced_truncation(
    system_or_result: Any,
    order: int | None = None,
    *,
    error: float | None = None,
    method: str = "standard",
    **options: Any,
) -> Reduction:
    """Reduce a model to `order` states, or to the fewest whose error bound is at most `error`.

    From a System, it solves as accurately as the order or error needs. From a Result, it uses the
    Gramians as they are, and extends the Result only with equations that it lacks.

    Args:
        system_or_result: A system, or a Result of `solve`.
        order: The number of states. Order 0 gives the feedthrough.
        error: In the method's own measure; for "standard", the absolute H∞ error.
        method: "standard", "self_weighted", "stochastic", "lqg", "hinf" (with `gamma`),
            "positive_real" or "bounded_real".
        options: Those of `solve`.

    Raises:
        InputError: The order or error cannot be had. The message gives the nearest that can.
    """
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if (order is None) == (error is None):
        raise InputError("give either order or error, and not both")
    goal = _Goal(
        METHODS[method],
        None if order is None else count(order, "order", least=0),
        None if error is None else number(error, "error"),
        may_solve=not isinstance(system_or_result, Result),
    )
    result = _with_gramians(system_or_result, goal.method, options)
    while True:
        with blas_limit(1):
            balancing = Balancing(result, goal.method)
            chosen = goal.order_for(balancing)
            is_final = not goal.may_solve or balancing.residual <= 100 * TIGHTEST_TOL
            if chosen is not None and (is_final or balancing.is_settled(chosen)):
                system, left, right = balancing.truncate(chosen)
                if _is_stable(system) or not goal.method.keeps_stability:
                    break
            if is_final:
                raise InputError(goal.nearest(balancing, chosen))
        tol = max(1e-3 * balancing.residual, TIGHTEST_TOL)
        again = {x: options[x] for x in ("max_steps", "progress", "callback") if x in options}
        result = result.extend(tol=tol, check=False, **again)
        if not all(solution.history[-1:].sum() <= tol for solution in result.values()):
            goal = _Goal(goal.method, goal.order, goal.error, may_solve=False)
    _warn_of_doubts(balancing, system, method)
    return Reduction(
        system,
        balancing.values,
        float(balancing.bounds[chosen]),
        left,
        right,
        method,
        result.system,
    )


def _with_gramians(source: Any, method: Method, options: dict[str, Any]) -> Result:
    gamma = gamma_pair(options.get("gamma"))
    if method.P == "hinf" and gamma and not gamma[0] == gamma[1] > 1:
        raise InputError(f'method="hinf" needs one gamma > 1, not {options["gamma"]!r}')
    if isinstance(source, Result):
        if source.system is not source.system2:
            raise InputError("balanced truncation needs both Gramians of one system, not system2")
        if not options and all(name in source for name in method.equations):
            return source
    return solve_on(source, method.equations, **options)


def _is_stable(system: System) -> bool:
    return bool((np.linalg.eigvals(system.A).real < 0).all())


@dataclass(frozen=True)
class _Goal:
    method: Method
    order: int | None
    error: float | None
    #: Whether the Gramians may be made more accurate.
    may_solve: bool

    def order_for(self, balancing: Balancing) -> int | None:
        if self.order is not None:
            return self.order if balancing.can_cut(self.order) else None
        return next((x for x in balancing.orders() if balancing.bounds[x] <= self.error), None)

    def nearest(self, balancing: Balancing, chosen: int | None) -> str:
        """Why the goal cannot be met, and the nearest one that can."""
        bounds, orders = balancing.bounds, balancing.orders()

        def usable(candidates: list[int]) -> list[int]:
            """The first that gives a model as stable as the method promises."""
            for order in candidates:
                if not self.method.keeps_stability or _is_stable(balancing.truncate(order)[0]):
                    return [order]
            return []

        wanted = self.order if chosen is None else chosen
        if wanted is None:
            (best,) = usable(sorted(orders, key=lambda order: bounds[order]))
            problem = f"error={self.error:g} is below what the Gramians can support"
            offer = f"the smallest possible is error={1.01 * bounds[best]:.2e}, at order {best}"
        else:
            options = usable([x for x in orders[::-1] if x < wanted])
            options += usable([x for x in orders if x > wanted])
            offer = f"the nearest possible is {' or '.join(f'order={x}' for x in options)}"
            if wanted > balancing.rank:
                problem = f"order={wanted} is above the numerical rank, which is {balancing.rank}"
            elif chosen is None:
                value = balancing.values[wanted]
                return f"order={wanted} cuts through equal singular values ({value:.6g}); {offer}"
            else:
                problem = f"order {wanted} gives an unstable model with Gramians this accurate"
        can_improve = not self.may_solve and balancing.residual > 100 * TIGHTEST_TOL
        advice = ". A smaller tol may allow more" if can_improve else ""
        return f"{problem}; {offer}{advice}"


def _warn_of_doubts(balancing: Balancing, system: System, method: str) -> None:
    doubts = [
        f"{solution.name} has not converged (residual {solution.residual:.1e}), "
        "so the error bound is not reliable"
        for solution in balancing.solutions
        if not solution.converged and solution.residual > 1e-6
    ]
    if not _is_stable(system):
        doubts.append(f'the reduced model is unstable, which method="{method}" does not rule out')
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)
