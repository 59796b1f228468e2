"""The step response."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, real
from .._base.threads import blas_limit
from .._errors import InputError
from .._result import Result
from .._system import as_system, model_of
from .interpolant import Interpolant, one_gramian

#: The response is off by about the root of the residual.
_TOL = 1e-14


def checked_times(t: object) -> Array:
    times = np.atleast_1d(real(t, "t"))
    if times.ndim != 1 or not times.size or (times < 0).any():
        raise InputError("t must be a list of times, none of them negative")
    return times


def step_response(system_or_result: Any, t: ArrayLike, **options: Any) -> Array:
    """The outputs after a unit step on each input at t = 0, from rest.

    It is accurate to about the root of `tol`, which here is 1e-14 by default. The system may be
    unstable. If G is improper, the impulses at t = 0 are left out.

    Parameters
    ----------
    system_or_result : System, SecondOrder or Result
    t : array_like
        Times, none negative. In discrete time they are multiples of `dt`.
    **options
        Those of `solve`.

    Returns
    -------
    ndarray
        Of shape (len(t), p, m).

    Raises
    ------
    InputError
        If a time is negative or falls between two samples, or there is no C.
    ConvergenceError
        As `solve` does.

    Examples
    --------
    >>> import uadi_rs as ua
    >>> step_response(ua.System(-1.0, 1.0, 1.0), [0, 1, 100])[:, 0, 0].round(4)
    array([0.    , 0.6321, 1.    ])
    """
    times = checked_times(t)
    is_result = isinstance(system_or_result, Result)
    model = model_of(system_or_result.system if is_result else as_system(system_or_result))
    if model.dt:
        samples = np.round(times / model.dt)
        if (abs(times / model.dt - samples) > 1e-6).any():
            raise InputError(f"t must hold multiples of the sample time dt={model.dt:g}")
        times = samples * model.dt
    if not model.n:
        return np.tile(model.D, (len(times), 1, 1))
    found = one_gramian(system_or_result, options, _TOL, "a step response")
    with blas_limit(1), np.errstate(over="ignore", invalid="ignore"):
        return Interpolant(found).step_response(times)
