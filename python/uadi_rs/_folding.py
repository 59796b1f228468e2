"""Shorter sketches, for work on few columns: the buckets of each half added together."""

from __future__ import annotations

import numpy as np

from . import _native
from ._arrays import Array


def folded(sketch: Array, folds: int) -> Array:
    """The sketch with `folds` times fewer rows."""
    rows, width = sketch.shape
    if folds == 1:
        return sketch
    parts = sketch.T.reshape(width, 2, folds, rows // (2 * folds))
    return np.asarray(parts.sum(axis=2).reshape(width, rows // folds).T)


class FoldedProducts:
    """`Θ A V` and `Θ E V` of a growing basis, of which each column is folded only once."""

    def __init__(self, basis: _native.Basis) -> None:
        self._basis = basis
        self._folds, self._width = 0, 0
        self._columns = np.zeros((2, 0, 0))

    def get(self, folds: int) -> tuple[Array, Array]:
        """Views that hold until the next call."""
        if folds != self._folds:
            self._folds, self._width = folds, 0
            self._columns = np.zeros((2, 0, len(self._basis.residual_sketch(0)) // folds))
        known, width = self._width, self._basis.width
        if width > self._columns.shape[1]:
            grown = np.empty((2, 2 * width, self._columns.shape[2]))
            grown[:, :known] = self._columns[:, :known]
            self._columns = grown
        for mass, columns in zip((False, True), self._columns, strict=True):
            columns[known:width] = folded(self._basis.sketch(mass, known), folds).T
        self._width = width
        return self._columns[0, :width].T, self._columns[1, :width].T
