"""Truncation by the Gramians of a run, solved as far as the answer needs and then checked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._adi.problem import Problem
from .._base.arrays import Array, ComplexArray
from .._base.threads import blas_limit
from .._engine.families import family_weights
from .._engine.options import gamma_pair
from .._engine.record import Record
from .._errors import ConvergenceError, InputError
from .._pencil import small
from .._result import Result, extended, record_of
from .._solve import record_for
from .balancing import Balancing, tidy_up
from .checking import (
    Finding,
    FullModel,
    compare,
    points_at,
    telling_points,
)
from .exact import Exact, exact_or_started
from .methods import Method
from .parts import Frame, Projected, is_stable
from .refinement import FromExact, Refinement

#: The model that predicts the peaks of the error has all singular values above this share of the
#: first that is dropped, and at most so many more states.
_BETTER_SHARE, _BETTER_STATES = 1e-2, 120
#: For singular perturbation, the states at rest are those above this share.
_RESTING_SHARE = 1e-7
#: The most peaks of the full model that a plot is told of.
_PLOTTED_PEAKS = 30
#: The share of G that rounding may cost in projecting, and in splitting off poles before that.
_PROJECTING, _SPLITTING = 1e-11, 1e-9
#: With this many ports each step is dear, so a run stops early, and goes on only if it must.
_MANY_PORTS, _FIRST_TOL = 16, 1e-7


def stable_gramian(record: Record, side: str) -> Problem:
    """The Lyapunov equation of the stable part."""
    D = record.models[side].D
    weights = family_weights("lyapunov", D if side == "P" else D.T)
    return Problem(f"lyapunov.{side}", "lyapunov", side, *weights, stable_part=True)


def gramians(source: object, method: Method, options: dict[str, Any]) -> Refinement:
    """Those of a Result as they are, if it has them, and else solved."""
    gamma, names = gamma_pair(options.get("gamma")), method.equations
    if method.P == "hinf" and gamma and not gamma[0] == gamma[1] > 1:
        raise InputError(f'method="hinf" needs one gamma > 1, not {options["gamma"]!r}')
    record = record_for(source)
    if record.models["P"] is not record.models["Q"]:
        raise InputError("balanced truncation needs both Gramians of one system, not system2")
    record.models["P"].require_outputs("a reduced model")
    wanted: list[Any] = (
        [stable_gramian(record, side) for side in "PQ"] if method.is_linear else names
    )
    if isinstance(source, Result) and not options and all(name in source for name in names):
        given = record_of(source)
        reports = [given.reports[name] for name in names]
        # Release 0.1 called solutions converged without looking through the outputs.
        if not any(report.converged and np.isnan(report.output_error) for report in reports):
            needed = {
                x: y for x, y in given.tracks.items() if x in names or x.startswith("lyapunov")
            }
            return Refinement(replace(given, tracks=needed), names, options)
    start = exact_or_started(record, wanted, options) if method.is_linear else record
    if isinstance(start, Exact):
        return FromExact(start, wanted, names, options)
    if not isinstance(source, Result) and min(record.models["P"].D.shape) >= _MANY_PORTS:
        options = {"tol": _FIRST_TOL} | options
    return Refinement(record_of(extended(start, wanted, options)), names, options)


@dataclass(frozen=True)
class Truncation:
    whole: Projected
    #: The part that was reduced, without the kept modes and the polynomial.
    part: Projected
    frame: Frame
    balancing: Balancing
    bound: float
    finding: Finding
    telling: Array


@dataclass(frozen=True)
class Goal:
    method: Method
    order: int | None = None
    error: float | None = None
    match_dc: bool = False

    def order_for(self, balancing: Balancing, frame: Frame) -> int | None:
        """That of the part to be reduced."""
        if self.order is None:
            return next((x for x in balancing.orders() if balancing.bounds[x] <= self.error), None)
        if self.order < frame.order:
            raise InputError(
                f"order={self.order} is too small: the {len(frame.poles)} unstable or marginal "
                f"poles and the polynomial part alone take order={frame.order}"
            )
        return self.order - frame.order if balancing.can_cut(self.order - frame.order) else None

    def nearest(self, balancing: Balancing, frame: Frame, chosen: int | None) -> str:
        """Why the goal cannot be met, and the nearest one that can."""
        bounds, orders, extra = balancing.bounds, balancing.orders(), frame.order

        def usable(candidates: list[int]) -> list[int]:
            """The first that gives a model as stable as the method promises."""
            for order in candidates:
                if not self.method.keeps_stability or is_stable(balancing.truncate(order).model):
                    return [order]
            return []

        if self.order is None and chosen is None:
            (best,) = usable(sorted(orders, key=lambda order: bounds[order]))
            return (
                f"error={self.error:g} is below what the Gramians can support; the smallest "
                f"possible is error={1.01 * bounds[best]:.2e}, at order {best + extra}"
            )
        wanted = (self.order or 0) - extra if chosen is None else chosen
        options = usable([x for x in orders[::-1] if x < wanted])
        options += usable([x for x in orders if x > wanted])
        offer = f"the nearest possible is {' or '.join(f'order={x + extra}' for x in options)}"
        if wanted > balancing.rank:
            problem = (
                f"order={self.order} is above the numerical rank, which is {balancing.rank + extra}"
            )
        elif chosen is None:
            value = balancing.values[wanted]
            problem = f"order={self.order} cuts through equal singular values ({value:.6g})"
        else:
            problem = f"order {wanted + extra} gives an unstable model with Gramians this accurate"
        return f"{problem}; {offer}"


def truncation(
    solutions: Refinement, goal: Goal, *, may_solve: bool, is_checked: bool = True
) -> Truncation:
    """Without `may_solve`, the Gramians are solved further only if the model proves wrong."""
    record = solutions.record
    full = FullModel(record.models["P"], record.options, record.plants["P"].pencil)
    while True:
        record, is_final = solutions.record, not (may_solve and solutions.can_improve)
        with blas_limit(1):
            balancing = Balancing(solutions.gramians, goal.method)
            frame = Frame(balancing.plant, keeps_modes=goal.method.is_linear)
            chosen, found = goal.order_for(balancing, frame), None
            if chosen is not None and (is_final or balancing.is_settled(chosen)):
                found = _checked(full if is_checked else None, balancing, frame, goal, chosen)
        if found is not None:
            error, request = found.finding.error, goal.error or np.inf
            if error <= min(found.bound + found.finding.rounding, request):
                return replace(found, bound=max(found.bound, error))
            if not solutions.can_improve or error <= found.finding.rounding:
                raise ConvergenceError(_why_wrong(found, request), Result(record))
            may_solve = True
        elif is_final:
            can_improve = solutions.can_improve and "equal" not in goal.nearest(
                balancing, frame, chosen
            )
            advice = ". A smaller tol may allow more" if can_improve else ""
            raise InputError(goal.nearest(balancing, frame, chosen) + advice)
        solutions.improve()


def _why_wrong(found: Truncation, request: float) -> str:
    finding = found.finding
    limit = f"error={request:g}" if finding.error > request else f"its bound of {found.bound:.1e}"
    cause = "the Gramians cannot be made more accurate"
    if finding.error <= found.bound + finding.rounding:
        cause = "the model is too ill-conditioned for float64: rounding changes G by that much"
    return (
        f"the reduced model misses the full one by {finding.error:.1e} at {finding.frequency:.4g} "
        f"rad/s, which is more than {limit}, and {cause}"
    )


def _checked(
    full: FullModel | None,
    balancing: Balancing,
    frame: Frame,
    goal: Goal,
    order: int,
) -> Truncation | None:
    """None if the model is unstable, and should not be."""
    values, method, plant = balancing.values[: balancing.rank], goal.method, balancing.plant
    share = _RESTING_SHARE if goal.match_dc else _BETTER_SHARE
    more = int((values[order:] > share * values[order : order + 1].sum()).sum())
    more = more if goal.match_dc else min(more, _BETTER_STATES) * (full is not None)
    exact, better = balancing.exact, None
    if exact and exact.schur and more and not goal.match_dc and plant.model.n <= 2 * (order + more):
        # The model itself is hardly larger, and its Schur form is at hand.
        more, better = 0, small.Triangular(exact.explicit, exact.schur)
    part = balancing.truncate(order + more)
    longer, part = part.model, part.residualized(order) if goal.match_dc else part.leading(order)
    tidy_up(part.left)
    if method.keeps_stability and not is_stable(part.model):
        return None
    bound, span = float(balancing.bounds[order]), balancing.span
    if full is None:
        unchecked = Finding(0.0, 0.0, 0.0, np.zeros(0))
        return Truncation(frame.around(part), part, frame, balancing, bound, unchecked, np.zeros(0))
    if goal.match_dc and not plant.modes.floor:
        # The states beyond the Gramians' reach are at rest too.
        rest = points_at(full.model, [0.0])
        gap = (full.at([0.0]) - small.response(frame.around(part).model, rest))[0].real
        if np.linalg.norm(gap, 2) <= bound:
            part = replace(part, model=replace(part.model, D=part.model.D + gap))
    measure = partial(method.measure, beta=balancing.beta)
    better = better or small.Triangular(longer)
    frequencies, peaks = telling_points(full, part.model, better, span, measure)
    if plant.modes.floor:
        frequencies = frequencies[frequencies >= span[0]]
    finite = frame.finite(part.model)

    def without_polynomial(wanted: ComplexArray, found: ComplexArray) -> Array:
        return measure(wanted - polynomial, found - polynomial)

    polynomial = small.response(frame.polynomial, points_at(full.model, frequencies))
    usual = 2 * values.sum() + np.linalg.norm(part.model.D, 2)
    if plant.modes.floor or not method.is_linear:
        usual = 0.0
    finding = compare(
        full,
        lambda points: small.response(finite, points) + polynomial,
        frequencies,
        without_polynomial,
        allowed=min(bound, goal.error or np.inf),
        usual_gain=usual if frame.order or len(plant.modes) else np.inf,
        inexactness=_SPLITTING if plant.infinite or len(plant.modes) else _PROJECTING,
    )
    telling = np.concatenate([frequencies, peaks[:_PLOTTED_PEAKS]])
    return Truncation(frame.around(part), part, frame, balancing, bound, finding, telling)
