"""Sparse direct solves with A + shift·E."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import Array, Matrix, numeric, square
from ._errors import InputError
from ._precision import Factorizer, Factors
from ._threads import thread_count

#: What a caller is taken to need of one factorization.
_EXPECTED_SOLVES = 8


def native_pencil(A: Matrix, E: Matrix | None, threads: int) -> _native.Pencil:
    """The pencil of two matrices that `square` has cleaned."""

    def arrays(matrix: Matrix) -> tuple[NDArray[np.int32], NDArray[np.int32], Array]:
        csc = matrix if sp.issparse(matrix) and matrix.format == "csc" else sp.csc_array(matrix)
        if max(csc.nnz, csc.shape[0]) >= 2**30:
            raise InputError("A and E together have more than 2^30 entries")
        starts, rows = (np.ascontiguousarray(x, np.int32) for x in (csc.indptr, csc.indices))
        return starts, rows, np.ascontiguousarray(csc.data)

    return _native.Pencil(A.shape[0], arrays(A), None if E is None else arrays(E), threads)


class ShiftedSolver:
    """Factors `A + shift·E` for any number of shifts, after one analysis of the pattern.

    >>> solver = ShiftedSolver([[-2.0, 1.0], [0.0, -3.0]])
    >>> solver.factor(-1.0).solve([-2.0, -4.0])
    array([1., 1.])
    """

    def __init__(self, A: Matrix, E: Matrix | None = None, *, threads: int | None = None) -> None:
        threads = thread_count(threads)
        A = square(A, "A")
        if not A.shape[0]:
            raise InputError("A is empty; it needs at least one row")
        pencil = native_pencil(A, None if E is None else square(E, "E", A.shape[0]), threads)
        self._factorizer = Factorizer(_native.Analysis(pencil, threads), pencil.n, threads)

    def factor(self, shift: complex) -> Factorization:
        """Factor `A + shift·E`. Raises `numpy.linalg.LinAlgError` if that is singular."""
        value = numeric(shift, "the shift")
        if value.ndim:
            raise InputError(f"the shift must be one number, but its shape is {value.shape}")
        return Factorization(self._factorizer.factor(complex(value), _EXPECTED_SOLVES))


class Factorization:
    """`A + shift·E`, factored. Made by `ShiftedSolver.factor`."""

    def __init__(self, factors: Factors) -> None:
        self._factors = factors

    def solve(self, B: ArrayLike, trans: bool = False) -> NDArray[Any]:
        """Solve with the matrix, or with its plain transpose, for a vector or many columns."""
        b, factors = numeric(B, "the right-hand side"), self._factors
        n, threads = factors.factorizer.n, factors.factorizer.threads
        if b.ndim not in (1, 2) or len(b) != n:
            raise InputError(f"the right-hand side has shape {b.shape}, but must have {n} rows")
        is_complex = b.dtype.kind == "c"
        block = np.require(b.reshape(n, -1), complex if is_complex else float, ["C", "A"])
        arguments = block.view(np.float64), is_complex, bool(trans), threads
        factors.announce(block.shape[1])
        try:
            x = factors.native.solve(*arguments)
        except FloatingPointError:
            factors.note_failure()
            x = factors.native.solve(*arguments)
        return (x.view(complex) if is_complex or factors.shift.imag else x).reshape(b.shape)
