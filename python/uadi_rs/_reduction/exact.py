"""Both Gramians of a small, stable model in full, where that is quicker than ADI.

Whatever this cannot do, it leaves to ADI, which can also name the cause.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._base.arrays import Array
from .._base.schur import Schur, gramian_root
from .._base.threads import blas_limit, thread_count
from .._engine.record import Record
from .._pencil.explicit import Explicit
from .._pencil.mass import is_singular_mass
from .._pencil.model import Model
from .._pencil.plant import Plant
from .._result import extended, record_of
from ..shifts import State

LARGEST = 2000
#: Up to this size dense work takes no longer than a usual run, so none is tried.
_TINY = 240
#: Few runs take fewer steps than this, so with many ports the basis would outgrow the model.
_USUAL_STEPS = 16
#: Other models get a trial of ADI, which is slow unless it gains a digit in so many steps.
_LEAST_TRIAL_STEPS, _MOST_TRIAL_STEPS, _STEPS_A_DIGIT = 8, 400, 5
#: What a step costs beside its factorization, on the scale on which n³ is a third of dense work.
_STEP_OPERATIONS = 4e6
#: From this size on, a second thread helps LAPACK.
_THREADED = 400
#: With any of these options the user asks for a run.
_OPTIONS_OF_A_RUN = {"tol", "shifts", "max_steps", "linear_solver", "callback", "check"}
#: Dense methods lose the condition of A in digits, and ADI does not.
_WORST_CONDITION = 1e9
#: Columns of a factor below this share of the largest change no singular value.
_NEGLIGIBLE = 1e-20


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
    #: That of `explicit`, unless time is discrete.
    schur: Schur | None


def exact_or_started(record: Record, wanted: Any, options: dict[str, Any]) -> Exact | Record:
    """The Gramians in full; or else the record from which ADI should go on."""
    model = record.models["P"]
    if record.sides or model.n > LARGEST or options.keys() & _OPTIONS_OF_A_RUN:
        return record
    settings, started = record.options.updated(options, record.models, {}), record
    if model.n > _TINY and _USUAL_STEPS * min(model.m, model.p) < model.n:
        trial = options | {"callback": partial(_ends_trial, model), "check": False}
        started = record_of(extended(record, wanted, trial))
        if all(report.converged for report in started.reports.values()):
            return started
    threads = thread_count(settings.threads)
    plant = started.plants["P"] if started.plants else Plant.as_given(model, threads)
    with blas_limit(threads if model.n > _THREADED else 1), np.errstate(all="ignore"):
        is_unchecked = model.E is not None and not started.plants
        if len(plant.modes) or plant.infinite or (is_unchecked and is_singular_mass(model.E, 1)):
            return started
        record = replace(record, plants=dict.fromkeys("PQ", plant), options=settings)
        return _in_full(record) or started


def _ends_trial(model: Model, state: State) -> bool:
    """Once the basis is as wide as the model; or if the run is slow, and has cost a good part of
    what dense work would."""
    if state.step * max(model.m, model.p) >= model.n or state.step >= _MOST_TRIAL_STEPS:
        return True
    entries = model.A.nnz if sp.issparse(model.A) else model.n**2
    spent = state.step * (_STEP_OPERATIONS + entries**2 / (6 * model.n))
    is_slow = not max(state.residuals.values()) <= 10 ** (1 - state.step / _STEPS_A_DIGIT)
    return is_slow and state.step >= _LEAST_TRIAL_STEPS and spent >= model.n**3


def _in_full(record: Record) -> Exact | None:
    model, time = record.models["P"], record.plants["P"].time
    try:
        own = Explicit.of(model.A, model.E, model.ports)
        explicit = Model(own.A, own.left.T @ model.B, model.C @ own.right, model.D, None, model.dt)
        working = time.working(explicit)
        high = float(np.linalg.norm(working.A, 1))
        low = high * la.lapack.dgecon(la.lapack.dgetrf(working.A)[0], high)[0]
        if not high < _WORST_CONDITION * low:
            return None
        schur = Schur.of(working.A)
    except (np.linalg.LinAlgError, ValueError):
        return None
    if not schur.is_stable(time.blur):
        return None
    right, left = _real_root(schur, working.B), _real_root(schur.transposed, working.C.T)
    span = float(time.frequency(low / 10)), float(time.frequency(10 * high))
    factors, accuracy = (own.right @ right, own.left @ left), 1e-16 * high / low
    return Exact(record, *factors, explicit, span, accuracy, None if model.dt else schur)


def _real_root(schur: Schur, B: Array) -> Array:
    """A factor of the Gramian, no wider than it is high, and without negligible columns."""
    T, Z = schur.in_complex()
    Z = Z @ gramian_root(T, Z.conj().T @ B)
    sizes = abs(Z).max(axis=0)
    Z = Z[:, sizes >= _NEGLIGIBLE * sizes.max()]
    parts: Array = np.hstack([Z.real, Z.imag])
    if parts.shape[1] > len(Z):
        parts = np.triu(la.lapack.dgeqrt(min(32, len(Z)), parts.T)[0][: len(Z)]).T
    return parts
