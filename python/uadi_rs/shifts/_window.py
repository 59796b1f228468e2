"""An orthonormal basis of recent columns, with A and E projected on it."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from .._adi.side import Side
from .._base.arrays import Array

#: A new column that keeps less than this of its length adds no direction.
_DEPENDENT = 1e-10


class Window:
    """Grows by blocks, and starts again from the newest when it would pass `restart` columns."""

    def __init__(self, side: Side, restart: int | None = None) -> None:
        self.side, self._restart = side, restart
        #: How many shifts of the side `follow` has taken in.
        self._followed = 0
        self._clear()

    def _clear(self) -> None:
        self._buffer = np.zeros((self.side.n, self._restart or 0), order="F")
        self.A, self.E = np.zeros((0, 0)), np.zeros((0, 0))

    @property
    def Q(self) -> Array:
        return self._buffer[:, : len(self.A)]

    def follow(self) -> None:
        """Take in the columns that the basis has gained."""
        blocks = [columns for _, columns in self.side.blocks(self._followed)]
        self._followed += len(blocks)
        for columns in blocks[-(self._restart or 1) :]:
            self.add(self.side.columns(columns.start, columns.stop))

    def add(self, block: Array) -> None:
        if len(self.A) + block.shape[1] > (self._restart or 0):
            self.A, self.E = np.zeros((0, 0)), np.zeros((0, 0))
        new, old = self._orthonormal(block), self.Q
        known, width = old.shape[1], old.shape[1] + new.shape[1]
        projected = []
        for matrix, times in ((self.A, self.side.times_a), (self.E, self.side.times_e)):
            product = times(new)
            row = times(new, transposed=True).T @ old if known else np.zeros((width, 0))
            projected.append(np.block([[matrix, old.T @ product], [row, new.T @ product]]))
        if width > self._buffer.shape[1]:
            self._buffer = np.zeros((self.side.n, width), order="F")
        self._buffer[:, known:width] = new
        self.A, self.E = projected

    def _orthonormal(self, block: Array) -> Array:
        """The directions of `block` that are new, by Gram-Schmidt done twice."""
        sizes = abs(block).max(axis=0)
        block = block[:, sizes > 0] / sizes[sizes > 0]
        block /= np.sqrt(np.einsum("ij,ij->j", block, block))
        for _ in range(2 if len(self.A) else 1):
            if not block.size:
                break
            block = block - self.Q @ (self.Q.T @ block)
            Q, R, _ = la.qr(block, mode="economic", pivoting=True, check_finite=False)
            block = Q[:, abs(R.diagonal()) > _DEPENDENT]
        return block

    def residual(self) -> Array:
        """Q' B⊥"""
        return self.Q.T @ self.side.basis.residual_factor()
