"""Interpolants `(S − B̂ L, B̂, H, D)`: they match G at every mirrored shift, whatever B̂ is."""

from __future__ import annotations

import warnings

import numpy as np

from .. import _native
from .._base.arrays import Array, ComplexArray, is_nearly_real, numeric, steps_of, with_conjugates
from .._base.linalg import with_identity
from .._errors import AccuracyWarning, InputError
from .._pencil.model import Ports
from .weights import Realization

#: Placed poles that miss by more than this, relatively, draw a warning.
PLACEMENT_TOLERANCE = 1e-6


def interpolant(
    realization: Realization, shifts: list[complex], H: Array, D: Array, poles: object = None
) -> tuple[Array, Ports]:
    """Its A and its ports: with the realization's own B̂, or with the one that places `poles`."""
    S, L, B = realization.S, realization.L, realization.B
    if poles is None:
        return S - B @ L, Ports(B, H, D)
    if realization.from_basis is None:
        raise InputError("poles cannot be placed for a solution that was finished densely")
    m = len(L)
    wanted = _pole_list(poles, len(S) // m)
    steps = np.cumsum([steps_of(shift) for shift in shifts])
    used = shifts[: int(np.searchsorted(steps, len(S) // m, side="right"))]
    with np.errstate(all="ignore"):
        placing = _native.sylvester_coordinates(used, wanted, False)[0]
        B = realization.from_basis @ with_identity(placing, m)
        A = S - B @ L
    if not np.isfinite(A).all():
        raise InputError("placing these poles overflows; place fewer, or nearer to the shifts")
    miss = _largest_miss(
        np.linalg.eigvals(A).astype(complex), np.repeat(with_conjugates(wanted), m)
    )
    if miss > PLACEMENT_TOLERANCE:
        warnings.warn(
            f"the placed poles missed their targets by up to {miss:.1e}, relatively; "
            "placement is accurate only for short runs and poles near the shifts",
            AccuracyWarning,
            stacklevel=3,
        )
    return A, Ports(B, H, D)


def _pole_list(poles: object, steps: int) -> list[complex]:
    """Each pair once. The conjugates may stand anywhere, or all be left out."""
    values = np.ravel(numeric(poles, "poles")).astype(complex)
    if (values.real >= 0).any():
        raise InputError("poles must lie in the open left half plane")
    is_real = is_nearly_real(values)
    upper, lower = (values[~is_real & (sign * values.imag > 0)] for sign in (1, -1))
    if len(upper) and len(lower):
        if len(upper) != len(lower) or _largest_miss(upper, lower.conj()) > 1e-10:
            raise InputError("complex poles must come in conjugate pairs")
        values, is_real = (x[is_real | (values.imag > 0)] for x in (values, is_real))
    wanted: list[complex] = np.where(is_real, values.real, values).tolist()
    if sum(map(steps_of, wanted)) != steps:
        raise InputError(
            f"poles must have one entry a step, which is {steps}, "
            f"but has {sum(map(steps_of, wanted))} with the conjugates"
        )
    return wanted


def _largest_miss(found: ComplexArray, wanted: ComplexArray) -> float:
    """The largest relative distance in the best matching."""
    from scipy.optimize import linear_sum_assignment

    distance = abs(found[:, None] - wanted) / abs(wanted)
    return float(distance[linear_sum_assignment(distance)].max(initial=0.0))
