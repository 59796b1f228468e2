"""Both Gramians of a small, stable model in full, where that is quicker than ADI.

Newton's iteration for the sign function carries their factors, so that small singular values keep
their digits. Whatever it cannot do, it leaves to ADI, which can also name the cause.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base.arrays import Array
from .._base.threads import blas_limit, thread_count
from .._engine.record import Record
from .._pencil.mass import is_singular_mass
from .._pencil.model import Model, dense
from .._pencil.plant import Plant
from .._result import extended, record_of
from ..shifts import State

LARGEST = 2000
#: Up to this size dense work takes less than a few steps would, so none is tried.
_TINY = 130
#: Larger models get a trial of ADI, which goes on while it gains a digit in so many steps.
_TRIAL_STEPS, _STEPS_A_DIGIT = 8, 5
#: With any of these options the user asks for a run.
_OPTIONS_OF_A_RUN = {"tol", "shifts", "max_steps", "linear_solver", "callback", "check"}
_MOST_ITERATIONS = 45
#: Dense methods lose the condition of A in digits, and ADI does not.
_WORST_CONDITION = 1e9


@dataclass(frozen=True)
class Exact:
    """`P = right right'` and `Q = left left'`, in the user's coordinates."""

    #: With its plants, and no equations.
    record: Record
    right: Array
    left: Array
    #: The model without E.
    explicit: Model
    #: The frequencies between which the poles lie.
    span: tuple[float, float]
    #: About the relative error of the factors.
    accuracy: float


def exact_or_started(record: Record, wanted: Any, options: dict[str, Any]) -> Exact | Record:
    """The Gramians in full; or else the record from which ADI should go on."""
    model = record.models["P"]
    if record.sides or model.n > LARGEST or options.keys() & _OPTIONS_OF_A_RUN:
        return record
    settings, started = record.options.updated(options, record.models, {}), record
    if model.n > _TINY:
        trial = options | {"callback": _is_slow, "check": False}
        started = record_of(extended(record, wanted, trial))
        if all(report.converged for report in started.reports.values()):
            return started
    threads = thread_count(settings.threads)
    plant = started.plants["P"] if started.plants else Plant.as_given(model, threads)
    with blas_limit(threads if model.n > 400 else 1), np.errstate(all="ignore"):
        is_plain = not (len(plant.modes) or plant.infinite)
        if is_plain and not (
            model.E is not None and model.n <= _TINY and is_singular_mass(model.E, 1)
        ):
            record = replace(record, plants=dict.fromkeys("PQ", plant), options=settings)
            return _in_full(record) or started
    return started


def _is_slow(state: State) -> bool:
    worst = max(state.residuals.values())
    return state.step >= _TRIAL_STEPS and not worst <= 10 ** (1 - state.step / _STEPS_A_DIGIT)


def _in_full(record: Record) -> Exact | None:
    model, time = record.models["P"], record.plants["P"].time
    rows = 1 / abs(dense(model.mass)).max(axis=1, keepdims=True)
    try:
        A, B = dense(model.A), model.B
        if model.E is not None:
            mass = la.lu_factor(rows * dense(model.E))
            A, B = np.hsplit(la.lu_solve(mass, rows * np.hstack([A, B])), [model.n])
        # The ports take part, since they alone tell the units of states that are not coupled.
        sizes = np.block(
            [[abs(A), abs(B).max(axis=1, keepdims=True)], [abs(model.C).max(axis=0), 0]]
        )
        np.fill_diagonal(sizes, 0.0)
        scales = la.matrix_balance(sizes, permute=False, separate=True)[1][0][:-1, None]
        explicit = Model(
            A * scales.T / scales, B / scales, model.C * scales.T, model.D, None, model.dt
        )
        found = _sign_iteration(time.working(explicit))
    except (np.linalg.LinAlgError, ValueError):
        return None
    if found is None:
        return None
    right, left, low, high = found
    left = left / scales
    if model.E is not None:
        left = rows * la.lu_solve(mass, left, trans=1)
    span = float(time.frequency(low / 10)), float(time.frequency(10 * high))
    return Exact(record, scales * right, left, explicit, span, 1e-16 * high / low)


def _sign_iteration(model: Model) -> tuple[Array, Array, float, float] | None:
    """The two factors, and bounds on the sizes of the poles. None unless all are stable."""
    A, factors, identity = model.A, [model.B, model.C.T], np.eye(model.n)
    low = high = 0.0
    for _ in range(_MOST_ITERATIONS):
        lu, pivots, failure = la.lapack.dgetrf(A)
        if failure:
            return None
        inverse = la.lapack.dgetri(lu, pivots, lwork=64 * model.n)[0]
        if not high:
            low, high = 1 / float(np.linalg.norm(inverse, 1)), float(np.linalg.norm(A, 1))
            if not high < _WORST_CONDITION * low:
                return None
        distance = np.linalg.norm(A + identity, 1)
        # Scaling by the determinant puts the poles around −1, where the iteration is quadratic.
        scale = math.exp(-np.log(abs(lu.diagonal())).mean()) if distance > 0.1 else 1.0
        for index, matrix in enumerate((inverse, inverse.T)):
            Z = np.hstack([scale * factors[index], matrix @ factors[index]]) / math.sqrt(2 * scale)
            factors[index] = _narrowed(Z) if Z.shape[1] > model.n else Z
        A, before = (scale * A + inverse / scale) / 2, A
        if distance < 1e-7:
            return factors[0] / math.sqrt(2), factors[1] / math.sqrt(2), low, high
        if np.linalg.norm(A - before, 1) < 1e-6 and distance > 1:
            break
    return None


def _narrowed(Z: Array) -> Array:
    """A square factor of `Z Z'`, by LAPACK's recursive QR."""
    return np.triu(la.lapack.dgeqrt(min(32, len(Z)), Z.T)[0][: len(Z)]).T
