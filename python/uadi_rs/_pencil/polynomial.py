"""The polynomial part of an improper transfer function, as a model."""

from __future__ import annotations

import numpy as np

from .._base.arrays import Array
from .model import Model


def realization(slopes: Array) -> Model:
    """`s M₁ + s² M₂` in the fewest states: a chain of three for each rank of M₂, and a chain of
    two for each rank of what those leave of M₁. A is the identity, and E is nilpotent."""
    p, m = slopes.shape[1:]
    if not slopes.any():
        return Model(np.eye(0), np.zeros((0, m)), np.zeros((p, 0)), np.zeros((p, m)), np.eye(0))
    U2, V2, early, late, U1, V1 = chains(slopes, [1e-13 * abs(x).max(initial=0.0) for x in slopes])
    long, short = len(V2), len(V1)
    # Each state is the derivative of the one a chain's length after it, plus its own input.
    E = np.zeros((3 * long + 2 * short,) * 2)
    E[: 3 * long, : 3 * long] = np.eye(3 * long, k=long)
    E[3 * long :, 3 * long :] = np.eye(2 * short, k=short)
    B = -np.vstack([np.zeros((long, m)), early, V2, np.zeros((short, m)), V1])
    C = np.hstack([U2, late, np.zeros((p, long)), U1, np.zeros((p, short))])
    return Model(np.eye(len(E)), B, C, -late @ early, E)


def chains(slopes: Array, floors: list[float]) -> tuple[Array, Array, Array, Array, Array, Array]:
    """With `M₂ = U₂ V₂` and `M₁ = U₂ early + late V₂ + U₁ V₁`, but for what is below the floors."""
    U2, V2 = _rank_factors(slopes[1], floors[1])
    early = np.linalg.pinv(U2) @ slopes[0]
    late = (slopes[0] - U2 @ early) @ np.linalg.pinv(V2)
    # An error in the directions of M₂ leaves its share of M₁ behind.
    blur = floors[1] * abs(slopes[0]).max() / abs(slopes[1]).max() if len(V2) else 0.0
    return U2, V2, early, late, *_rank_factors(slopes[0] - U2 @ early - late @ V2, floors[0] + blur)


def _rank_factors(matrix: Array, floor: float) -> tuple[Array, Array]:
    if not matrix.size:
        return matrix[:, :0], matrix[:0]
    U, values, Vt = np.linalg.svd(matrix, full_matrices=False)
    kept = values > floor
    root = np.sqrt(values[kept])
    return U[:, kept] * root, root[:, None] * Vt[kept]
