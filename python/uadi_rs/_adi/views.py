"""The few rows in which Ritz values see a basis: its sketch, folded shorter or weighted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _native
from .._base.arrays import Array


def sketch(x: Array) -> Array:
    """Θ x"""
    return _native.sketch(np.require(x, float, ["C", "A"]))


def folded(sketch: Array, folds: int) -> Array:
    """The sketch with `folds` times fewer rows: the buckets of each half added together."""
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


class WeightedProducts:
    """The same with a weight on each row, so that the units of the equations drop out."""

    def __init__(
        self, basis: _native.Basis, times: Callable[[Array], tuple[Array, Array]], weights: Array
    ) -> None:
        self._basis, self._times, self.weights = basis, times, weights[:, None]
        self._products = [np.zeros((len(basis.residual_sketch(0)), 0))] * 2

    def get(self, folds: int) -> tuple[Array, Array]:
        step = max(8, 2**22 // len(self.weights))
        for first in range(self._products[0].shape[1], self._basis.width, step):
            new = self._times(self._basis.columns(first, min(first + step, self._basis.width), 1))
            pairs = zip(self._products, new, strict=True)
            self._products = [np.hstack([old, sketch(self.weights * x)]) for old, x in pairs]
        return folded(self._products[0], folds), folded(self._products[1], folds)


@dataclass(frozen=True)
class View:
    """`A V` and `E V` in some rows, and the way from any other columns to those rows."""

    AV: Array
    EV: Array
    folds: int
    weights: Array | None = None

    def of(self, tall: Callable[[], Array], sketched: Array) -> Array:
        """Columns known by their plain sketch, which are formed if that does not serve."""
        return folded(
            sketched if self.weights is None else sketch(self.weights * tall()), self.folds
        )


@dataclass(frozen=True)
class Focus:
    """Where the next shift is needed, when the plain residual is a poor guide."""

    #: The time scale to look at. Ritz values are accurate only within some decades of it.
    point: float | None = None
    products: WeightedProducts | None = None
    #: Whether the residual counts as the outputs see it at `point`.
    is_seen: bool = False
    #: A shift to take without looking.
    shift: complex | None = None
