"""Whether a feedback has moved the poles at zero, judged without knowing their modes.

Rounding scatters a chain of integrators over a disc, in which the open loop cannot be solved with.
So the closed loop's poles in that disc are found from a point outside it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg as la

from .._base.arrays import Array
from .._base.linalg import orthonormal
from .eigen import BREAKDOWNS, ClosedLoop
from .pencil import Pencil

_BLOCK, _SWEEPS = 12, 16
#: The block holds all poles within the radius if it also holds one this much further out.
_BEYOND = 2.0
#: A gain that should be zero holds rounding, and may move a pole by less than this share of
#: the radius.
_LEAST_MOVE = 1e-5
#: A solve is accurate if the last of so many refinements changes it by less than this share.
_REFINEMENTS, _ACCURATE = 2, 1e-6
#: Where the solves are not accurate, the radius grows by this factor.
_GROWTH = 5.0


def is_stable_near_zero(closed: ClosedLoop, radius: float, pencil: Pencil) -> bool:
    """Whether all poles within at least `radius` are stable, by more than rounding can change."""
    while radius < pencil.rates[1]:
        try:
            return _is_stable_within(closed, radius, pencil.scales(radius))
        except (*BREAKDOWNS, ValueError):
            radius *= _GROWTH
    return False


def _is_stable_within(closed: ClosedLoop, radius: float, scales: tuple[Array, Array]) -> bool:
    n, solve = closed.A.shape[0], closed.inverse(complex(-radius))

    def sweep(x: Array, trans: bool) -> Any:
        E, sizes = closed.E.T if trans else closed.E, scales[not trans]
        b = E @ x
        x = solve(b, trans)
        # Woodbury's formula loses digits, since the open loop is nearly singular here.
        for _ in range(_REFINEMENTS):
            step = solve(b - closed.times(x, trans) + radius * (E @ x), trans)
            x = x + step
        if not abs(step / sizes).max() <= _ACCURATE * abs(x / sizes).max():
            raise np.linalg.LinAlgError
        return orthonormal(x, sizes)

    X, Y = np.random.default_rng(0).standard_normal((2, n, min(n, _BLOCK)))
    X, Y = scales[1] * X, scales[0] * Y
    for _ in range(_SWEEPS):
        X, Y = sweep(X, False), sweep(Y, True)
    values, left, right = la.eig(Y.T @ closed.times(X), Y.T @ (closed.E @ X), left=True)
    inside = np.flatnonzero(abs(values) <= radius)
    found = (closed.quotient(X @ right[:, [i]], Y @ left[:, [i]].conj()) for i in inside)
    holds_all = n <= _BLOCK or bool((abs(values) > _BEYOND * radius).any())
    return holds_all and all(
        x is not None and x.is_stable and x.value.real < -_LEAST_MOVE * radius for x in found
    )
