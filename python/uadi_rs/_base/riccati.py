"""Small dense Riccati equations."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from .arrays import Array
from .linalg import EPS
from .schur import Schur

_NEWTON_STEPS = 3


def stabilising_solution(A: Array, constant: Array, quadratic: Array) -> Array | None:
    """Y with `A Y + Y A' + constant − Y quadratic Y = 0` and `A − Y quadratic` stable, or None.

    It comes from the Schur form of the Hamiltonian matrix, which takes a fifth of the time of the
    QZ method in SciPy's solver, and is then refined by Newton's method.
    """
    n, sizes = len(A), (abs(constant).max(initial=0.0), abs(quadratic).max(initial=0.0))
    if not n:
        return np.zeros((0, 0))
    unit = np.sqrt(sizes[0] / sizes[1]) if all(sizes) else 1.0
    hamiltonian = np.block([[A.T, -unit * quadratic], [-constant / unit, -A]])
    try:
        balanced, (scales, _) = la.matrix_balance(hamiltonian, permute=False, separate=True)
        _, vectors, stable = la.schur(balanced, sort="lhp")
        top, bottom = np.vsplit(scales[:, None] * vectors[:, :n], 2)
        Y = unit * np.linalg.solve(top.T, bottom.T)
    except (np.linalg.LinAlgError, ValueError):
        return None
    # Eigenvalues on the axis leave a subspace that belongs to no symmetric matrix.
    rounding = 1e4 * EPS * (abs(A).max() / sizes[1] if sizes[1] else unit)
    if stable != n or not abs(Y - Y.T).max() <= 1e-3 * abs(Y).max() + rounding:
        return None

    def residual(Y: Array) -> Array:
        half = (A - 0.5 * Y @ quadratic) @ Y
        return np.asarray(half + half.T + constant)

    Y = (Y + Y.T) / 2
    for _ in range(_NEWTON_STEPS):
        left = residual(Y)
        if abs(left).max() <= 50 * EPS * (abs(A) @ abs(Y) + abs(constant)).max():
            break
        closed = Schur.of(A - Y @ quadratic)
        step = closed.sylvester(closed, left)
        better = Y + (step + step.T) / 2
        if not abs(residual(better)).max() < 0.5 * abs(left).max():
            break
        Y = better
    return np.asarray(Y)
