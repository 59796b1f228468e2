"""The SVD of a matrix whose rank may be far below its size, as with many ports."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from .arrays import Array

#: A smaller matrix is decomposed as it is.
_WIDE = 600
_BLOCK = 96


def _range(matrix: Array, cut: float) -> Array | None:
    """Orthonormal columns that hold all of it above the share `cut`, from seeded random
    combinations of its own. None if they would save little."""
    if min(matrix.shape) < _WIDE:
        return None
    random, Q, largest = np.random.default_rng(0), np.zeros((len(matrix), 0)), 0.0
    while Q.shape[1] < 0.7 * min(matrix.shape):
        block = matrix @ random.standard_normal((matrix.shape[1], _BLOCK))
        largest = largest or float(np.linalg.norm(block))
        for _ in range(2):
            block -= Q @ (Q.T @ block)
        if np.linalg.norm(block) <= cut * largest:
            return Q
        block = np.linalg.qr(block).Q
        Q = np.hstack([Q, np.linalg.qr(block - Q @ (Q.T @ block)).Q])
    return None


def leading_values(matrix: Array, cut: float) -> Array:
    """The singular values. Those below the share `cut` of the largest may be left out."""
    Q = _range(matrix, cut)
    small = matrix if Q is None else Q.T @ matrix
    return np.asarray(la.svdvals(small)) if small.size else np.zeros(0)


def leading_svd(matrix: Array, cut: float) -> tuple[Array, Array, Array]:
    """Those values between their vectors: U, Σ and V'."""
    Q = _range(matrix, cut)
    small = matrix if Q is None else Q.T @ matrix
    if not small.size:
        return np.zeros((len(matrix), 0)), np.zeros(0), np.zeros((0, matrix.shape[1]))
    try:
        U, values, Vt = la.svd(small, full_matrices=False)
    except np.linalg.LinAlgError:
        U, values, Vt = la.svd(small, full_matrices=False, lapack_driver="gesvd")
    return U if Q is None else Q @ U, values, Vt
