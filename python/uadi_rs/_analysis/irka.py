"""Reduction that is locally optimal in the H2 norm.

The iteration runs on a balanced truncation that is far more accurate than the answer, so it makes
no sparse solve of its own. A plain IRKA step is a gradient step of length one (Mlinarić, Beattie,
Drmač and Gugercin). Halving the length until the error falls keeps every model stable.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base.arrays import Array, count
from .._base.threads import blas_limit
from .._pencil import small
from .._pencil.model import Model
from .._pencil.time import time_of
from .._reduction.checking import FullModel, absolute, compare, telling_points
from .._reduction.gramians import Goal, gramians, truncation
from .._reduction.methods import METHODS
from .._reduction.outcome import Reduction
from .._reduction.parts import Projected, is_stable
from .._system import system_of

#: The accurate model keeps the singular values above this share of the first that is dropped.
_ACCURATE = 1e-4
_MOST_STEPS, _SHORTEST_STEP = 300, 1e-4
#: The iteration ends when a step lowers the squared error by less than this share.
_SETTLED = 1e-11


class _Driven:
    """A pair (A, B), ready for any number of cross Gramians. Discrete time is mapped first."""

    def __init__(self, model: Model) -> None:
        working = time_of(model).working(model)
        self.T, self.Z = la.schur(working.A)
        self.B = self.Z.T @ working.B

    def gramian(self, other: _Driven) -> Array:
        """The covariance of this model's states with the other's, under white noise."""
        solved, scale, _ = la.lapack.dtrsyl(self.T, other.T, -self.B @ other.B.T, tranb="T")
        return np.asarray(self.Z @ solved @ other.Z.T / scale)


class _Target:
    def __init__(self, model: Model) -> None:
        self.model, self.driven, self.seen = model, _Driven(model), _Driven(model.dual)
        self.observability = self.seen.gramian(self.seen)


@dataclass(frozen=True)
class _Iterate:
    target: _Target
    model: Model

    @cached_property
    def _right(self) -> tuple[Any, Array]:
        """V with `x ≈ V x̂` in the mean square, and the Gramian of x̂."""
        own = _Driven(self.model)
        P = own.gramian(own)
        return np.linalg.solve(P, self.target.driven.gramian(own).T).T, P

    @cached_property
    def bases(self) -> tuple[Any, Array]:
        own = _Driven(self.model.dual)
        return np.linalg.solve(own.gramian(own), self.target.seen.gramian(own).T).T, self._right[0]

    @cached_property
    def error(self) -> float:
        """The squared H2 error. `x − V x̂` is uncorrelated with x̂, so no large terms cancel."""
        (V, P), full, own = self._right, self.target.model, self.model
        inputs, outputs = full.B - V @ own.B, full.C @ V - own.C
        covariance = inputs @ inputs.T
        if own.dt:
            drift = full.A @ V - V @ own.A
            covariance += drift @ P @ drift.T
        return float((self.target.observability * covariance).sum() + (outputs @ P * outputs).sum())

    def stepped(self, length: float) -> _Iterate:
        (W, V), full, own = self.bases, self.target.model, self.model
        pairs = (
            (np.eye(own.n), W.T @ V),
            (own.A, W.T @ full.A @ V),
            (own.B, W.T @ full.B),
            (own.C, full.C @ V),
        )
        E, A, B, C = (old + length * (new - old) for old, new in pairs)
        return _Iterate(
            self.target, replace(own, A=np.linalg.solve(E, A), B=np.linalg.solve(E, B), C=C)
        )


def _descend(start: _Iterate) -> _Iterate:
    best, length = start, 1.0
    for _ in range(_MOST_STEPS):
        try:
            trial = best.stepped(length)
            is_better = is_stable(trial.model) and 0 <= trial.error < best.error
        except (np.linalg.LinAlgError, ValueError):
            is_better = False
        if is_better:
            if best.error - trial.error < _SETTLED * length * best.error:
                return trial
            best, length = trial, min(1.0, 2 * length)
        elif (length := length / 2) < _SHORTEST_STEP:
            break
    return best


def irka(system_or_result: Any, order: int, **options: Any) -> Reduction:
    """Reduce a model to `order` states with a locally least ``‖G − Ĝ‖₂``.

    It starts from balanced truncation, and each step lowers the H2 error and keeps the model
    stable. Unstable and marginal poles, and the polynomial part of a singular E, are kept exactly.

    Parameters
    ----------
    system_or_result : System, SecondOrder or Result
    order : int
        The number of states.
    **options
        Those of `solve`.

    Returns
    -------
    Reduction
        Its ``measured_error`` is the largest absolute error found; ``error_bound`` is None.

    Raises
    ------
    InputError, ConvergenceError
        As `balanced_truncation` does.

    Examples
    --------
    >>> import uadi_rs as ua
    >>> system = ua.models.diffusion(20)
    >>> optimal, balanced = irka(system, 4).system, ua.balanced_truncation(system, 4).system
    >>> ua.h2_norm(system - optimal) < ua.h2_norm(system - balanced)
    True
    """
    goal = Goal(METHODS["standard"], count(order, "order", least=0))
    solutions = gramians(system_or_result, goal.method, options)
    found = truncation(solutions, goal, may_solve=True, is_checked=False)
    record, balancing, frame, part = solutions.record, found.balancing, found.frame, found.part
    kept, values = part.model.n, balancing.values
    with blas_limit(1), np.errstate(all="ignore"):
        size = int((values[: balancing.rank] > _ACCURATE * values[kept : kept + 1].sum()).sum())
        rich = balancing.truncate(max(size, kept))
        while not is_stable(rich.model):
            rich = rich.leading(rich.model.n - 1)
        if 0 < kept < rich.model.n:
            best = _descend(_Iterate(_Target(rich.model), part.model))
            W, V = best.bases
            part = Projected(best.model, rich.left @ W @ np.linalg.inv(V.T @ W), rich.right @ V)
        whole, span = frame.around(part), balancing.span
        full = FullModel(record.models["P"], record.options, balancing.plant.pencil)
        frequencies, _ = telling_points(
            full, part.model, small.Triangular(rich.model), span, absolute
        )
        finding = compare(
            full,
            lambda points: small.response(whole.model, points),
            frequencies[frequencies >= span[0]] if balancing.plant.modes.floor else frequencies,
            absolute,
            allowed=found.bound,
            usual_gain=2 * values.sum() if frame.order else np.inf,
        )
    model, bases = system_of(whole.model), (whole.left, whole.right)
    return Reduction(
        model,
        values,
        None,
        *bases,
        "irka",
        record.systems["P"],
        finding.error,
        frame.poles,
        frequencies,
    )
