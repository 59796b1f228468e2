"""Norms and factors of tall matrices, safe from overflow."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ._arrays import Array

EPS = float(np.finfo(float).eps)
_PROBES = 2
_POWER_STEPS = 2


def largest_entry(x: Array) -> float:
    return float(max(x.max(initial=0.0), -x.min(initial=0.0)))


def norm2(x: Array) -> float:
    """The 2-norm of a matrix with few columns."""
    peak = largest_entry(x)
    if peak == 0 or not math.isfinite(peak):
        return 0.0 if peak == 0 else math.inf
    if not 1e-100 < peak < 1e100:
        return peak * norm2(x / peak)
    return math.sqrt(np.linalg.eigvalsh(x.T @ x)[-1])


def row_ranges(rows: int, width: int) -> Iterator[slice]:
    """Slabs of a tall matrix that are large enough for LAPACK and small enough for the cache."""
    height = max(8 * width, 2**17 // max(width, 1))
    return (slice(first, first + height) for first in range(0, max(rows, 1), height))


def triangle(slabs: Iterable[Array]) -> Array:
    """R in the QR decomposition of the stacked slabs."""
    r = None
    for slab in slabs:
        r = np.linalg.qr(slab if r is None else np.vstack([r, slab]), mode="r")
    return np.asarray(r)


def triangle_of(x: Array) -> Array:
    return triangle(x[rows] for rows in row_ranges(*x.shape))


def product_norm(left: Array, right: Array) -> float:
    """‖left right'‖₂, for matrices with few columns."""
    if not (np.isfinite(left).all() and np.isfinite(right).all()):
        return math.inf
    return norm2(triangle_of(left) @ triangle_of(right).T)


def probed_norm(factors: list[Array]) -> float:
    """The 2-norm of a product, from a few seeded probes: a lower bound, rarely off by a third."""
    x = np.random.default_rng(0).standard_normal((factors[-1].shape[1], _PROBES))
    size = 0.0
    for chain in [factors[::-1], [factor.T for factor in factors]] * _POWER_STEPS:
        x = np.linalg.qr(x).Q
        for factor in chain:
            # For so few columns, a matrix product spends most of its time packing the factor.
            x = np.column_stack([factor @ column for column in x.T])
        size = norm2(x)
        if size in (0, math.inf):
            break
    return size


def times_kronecker(x: Array, weight: Array) -> Array:
    """x (I ⊗ weight)"""
    rows, (m, r) = len(x), weight.shape
    steps = x.shape[1] // m
    if x.T.flags.c_contiguous and rows > 256:
        # Long columns are used where they lie.
        return (weight.T @ x.T.reshape(steps, m, rows)).reshape(steps * r, rows).T
    return (x.reshape(rows * steps, m) @ weight).reshape(rows, steps * r)


def kronecker_times(weight: Array, x: Array) -> Array:
    """(I ⊗ weight) x"""
    return times_kronecker(x.T, weight.T).T


def with_identity(x: Array, m: int) -> Array:
    """x ⊗ I"""
    return np.kron(x, np.eye(m)).astype(np.float64, copy=False)
