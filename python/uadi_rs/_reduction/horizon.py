"""Truncation by the Gramians over a finite time.

Up to the time T, the system is the one with its poles moved left by 1/T, times `exp(t/T)`. That one
has damping even where this has none, and an accurate truncation of it is the small model on which
the Gramians over [0, T] are computed.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.arrays import Array
from .._base.threads import blas_limit
from .._errors import InputError
from .._pencil import small
from .._pencil.model import Model
from .._pencil.polynomial import realization
from .._system import model_of, system_of
from .balancing import Balancing
from .gramians import Goal, gramians, truncation
from .outcome import Reduction
from .parts import Projected, equivalent_poles

#: The accurate model's error, over the largest singular value and over the error that is asked.
_OF_LARGEST, _OF_ERROR = 1e-7, 1e-2
#: How often the horizon is doubled in search of a stable model, which a long one always gives.
_DOUBLINGS = 40
#: Singular values below this share are rounding, since the Gramians are formed in full.
_NOISE = 1e-13


def _moved(model: Model, rate: float) -> Model:
    """With its poles moved left by `rate`."""
    if model.dt:
        factor = math.exp(-rate * model.dt)
        return replace(model, A=factor * model.A, B=factor * model.B)
    mass = model.mass if sp.issparse(model.A) or model.E is not None else np.eye(model.n)
    return replace(model, A=model.A - rate * mass, structure=None)


def _root_of_gramian(A: Array, B: Array, dt: float | None, horizon: float) -> Array:
    """By doubling the time, with `exp(t A) − I` carried so that slow modes keep their digits."""
    identity = np.eye(len(A))
    if dt:
        gramian, block, power = np.zeros_like(A), B @ B.T, A
        for digit in reversed(bin(max(1, round(horizon / dt)))[2:]):
            gramian = block + power @ gramian @ power.T if digit == "1" else gramian
            block, power = block + power @ block @ power.T, power @ power
    else:
        doublings = max(0, math.ceil(math.log2(1e5 * horizon * np.linalg.norm(A, 1) + 1)))
        X = A * (horizon / 2**doublings)
        middle, excess = B + X @ B / 2, X + X @ X / 2 + X @ X @ X / 6
        gramian = horizon / 2**doublings * middle @ middle.T
        for _ in range(doublings):
            gramian = gramian + (identity + excess) @ gramian @ (identity + excess).T
            excess = 2 * excess + excess @ excess
    if not np.isfinite(gramian).all():
        raise InputError(f"the response overflows within horizon={horizon:g}")
    scales = np.sqrt(abs(gramian.diagonal())).clip(1e-300)
    values, vectors = np.linalg.eigh(gramian / scales / scales[:, None])
    return np.asarray(scales[:, None] * vectors * np.sqrt(values.clip(0.0)))


def _balanced(rich: Projected, horizon: float) -> tuple[Projected, Array]:
    model = rich.model
    X, Y = (_root_of_gramian(x.A, x.B, x.dt, horizon) for x in (model, model.dual))
    U, values, Vt = np.linalg.svd(Y.T @ X)
    rank = int((values > _NOISE * values.max(initial=0.0)).sum())
    left, right = (x[:, :rank] / np.sqrt(values[:rank]) for x in (Y @ U, X @ Vt.T))
    model = replace(model, A=left.T @ model.A @ right, B=left.T @ model.B, C=model.C @ right)
    return Projected(model, rich.left @ left, rich.right @ right), values


def _accurate(
    system: Any, goal: Goal, horizon: float, options: dict[str, Any]
) -> tuple[Projected, Model, float]:
    """The finite part, the polynomial, and the error of both against the full model."""
    rate = 1 / max(horizon, system.dt or 0.0)
    solutions = gramians(system_of(_moved(model_of(system), rate)), goal.method, options)
    largest = Balancing(solutions.gramians, goal.method).values[:1].sum()
    error = min(_OF_LARGEST * largest, _OF_ERROR * (goal.error or np.inf))
    error = max(
        error,
        1e-11 * largest,
        1e3 * largest * max((x.ruin for x in solutions.record.reports.values()), default=0.0),
    )
    found = truncation(solutions, Goal(goal.method, error=error or 1.0), may_solve=True)
    finite, infinite = found.frame.finite(found.part.model), found.balancing.plant.infinite
    M1, M2 = np.zeros((2, *finite.D.shape)) if infinite is None else infinite.slopes
    finite = _moved(replace(finite, D=finite.D - rate * M1 + rate**2 * M2), -rate)
    left, right = found.whole.left[:, : finite.n], found.whole.right[:, : finite.n]
    return (
        Projected(finite, left, right),
        realization(np.array([M1 - 2 * rate * M2, M2])),
        math.e * found.finding.error,
    )


def within_horizon(system: Any, goal: Goal, horizon: float, options: dict[str, Any]) -> Reduction:
    rich, polynomial, floor = _accurate(system, goal, horizon, options)
    dt, poles = rich.model.dt, equivalent_poles(rich.model)
    early = horizon * np.logspace(-10, -3, 22)
    times = np.concatenate([[0.0], early, np.linspace(0, horizon, 1001)[1:]])
    times = np.unique(np.floor(times / dt + 1e-9)) * dt if dt else times
    # Growth that is too slow to show within the horizon is no proof of instability.
    growing = poles[poles.real * horizon > 1e-3]
    slack = max(poles.real[poles.real * horizon <= 1e-3].max(initial=0.0), 0.0)

    def is_sound(model: Model) -> bool:
        own = equivalent_poles(model)
        return int((own.real > 10 * slack).sum()) <= len(growing)

    def member(balanced: Projected, order: int) -> Projected:
        part = balanced.leading(order)
        if not goal.match_dc:
            return part
        rest = [1.0 if dt else 0.0]
        gap = (system.transfer(rest) - small.response(part.model, rest))[0].real
        return replace(part, model=replace(part.model, D=part.model.D + gap))

    def miss(part: Projected) -> float:
        return (
            float(
                np.nan_to_num(
                    small.gains(wanted - small.step_response(part.model, times)), nan=np.inf
                ).max()
            )
            + floor
        )

    with blas_limit(1), np.errstate(all="ignore"):
        wanted = small.step_response(rich.model, times)
        balanced, values = _balanced(rich, horizon)
        if goal.order is None:
            assert goal.error is not None
            parts = (member(balanced, order) for order in range(balanced.model.n + 1))
            part = next((x for x in parts if is_sound(x.model) and miss(x) <= goal.error), rich)
            if miss(part) > goal.error:
                raise InputError(
                    f"error={goal.error:g} is below what rounding allows, which is {2 * floor:.2e}"
                )
        else:
            order = goal.order - polynomial.n
            if not 0 <= order <= balanced.model.n:
                raise InputError(
                    f"order={goal.order} is not possible within this horizon; it must lie between "
                    f"{polynomial.n} and the numerical rank, which is "
                    f"{balanced.model.n + polynomial.n}"
                )
            longer = (
                _balanced(rich, horizon * 2**x)[0] if x else balanced for x in range(_DOUBLINGS)
            )
            parts = (member(x, order) for x in longer if x.model.n >= order)
            part = next((x for x in parts if is_sound(x.model)), member(balanced, order))
        error = miss(part)
    model = small.in_parallel([part.model, polynomial]) if polynomial.n else part.model
    left, right = (np.pad(x, ((0, 0), (0, polynomial.n))) for x in (part.left, part.right))
    kept = np.exp(growing * dt) if dt else growing
    return Reduction(system_of(model), values, None, left, right, "standard", system, error, kept)
