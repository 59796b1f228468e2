"""Solvers that run in this process."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.arrays import Matrix, square
from .._errors import import_extra


class Shifted:
    """A and E, checked, and their sum at any shift."""

    def __init__(self, A: Matrix, E: Matrix | None = None) -> None:
        self._A = sp.csc_array(square(A, "A"))
        n = self._A.shape[0]
        self._E = sp.eye_array(n, format="csc") if E is None else sp.csc_array(square(E, "E", n))

    def _matrix(self, shift: complex) -> Matrix:
        value = complex(shift)
        return sp.csc_array(self._A + (value if value.imag else value.real) * self._E)


class InParts:
    """A real factorization takes a complex right-hand side as two."""

    is_complex = False

    def _solve(self, columns: Any, trans: bool) -> Any:
        raise NotImplementedError

    def solve(self, B: Any, trans: bool = False) -> Any:
        """Solve with the matrix, or with its plain transpose."""
        b = np.asarray(B)
        if b.dtype.kind == "c" and not self.is_complex:
            return self.solve(b.real, trans) + 1j * self.solve(b.imag, trans)
        columns = b.reshape(len(b), -1).astype(complex if self.is_complex else float)
        return np.reshape(self._solve(columns, bool(trans)), b.shape)


class SuperLU(Shifted):
    """SciPy's SuperLU, which pivots fully and runs on one thread.

    Parameters
    ----------
    A : (n, n) matrix
    E : (n, n) matrix, optional
        The identity by default.

    Examples
    --------
    >>> import uadi_rs as ua
    >>> ua.solve(ua.models.ladders(5), "lqr", linear_solver=SuperLU).converged
    True
    """

    def factor(self, shift: complex) -> Any:
        """Factor ``A + shift·E``, as `ShiftedSolver.factor` does."""
        return _SuperFactors(self._matrix(shift))


class _SuperFactors(InParts):
    def __init__(self, matrix: Matrix) -> None:
        from scipy.sparse.linalg import splu

        self.is_complex = matrix.dtype.kind == "c"
        try:
            self._lu = splu(matrix)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(f"SuperLU: {error}") from None

    def _solve(self, columns: Any, trans: bool) -> Any:
        return self._lu.solve(columns, "T" if trans else "N")


class Pardiso(Shifted):
    """Intel's PARDISO, through pypardiso (the extra "pardiso"; x86 only).

    pypardiso is real, so a complex shift is factored as a real matrix of twice the size.

    Parameters
    ----------
    A : (n, n) matrix
    E : (n, n) matrix, optional
        The identity by default.

    Raises
    ------
    ImportError
        If pypardiso is not installed.
    """

    def __init__(self, A: Matrix, E: Matrix | None = None) -> None:
        self._library = import_extra("pypardiso", "pardiso", "solvers.Pardiso")
        super().__init__(A, E)

    def factor(self, shift: complex) -> Any:
        """Factor ``A + shift·E``, as `ShiftedSolver.factor` does."""
        return _PardisoFactors(self._library.PyPardisoSolver(), self._matrix(shift))


class _PardisoFactors(InParts):
    def __init__(self, solver: Any, matrix: Matrix) -> None:
        self.is_complex = matrix.dtype.kind == "c"
        if self.is_complex:
            # In this form, the real transpose stands for the complex one without conjugation.
            matrix = sp.block_array([[matrix.real, -matrix.imag], [-matrix.imag, -matrix.real]])
        self._solver, self._matrix = solver, sp.csr_matrix(matrix)
        self._matrix.sort_indices()
        weakref.finalize(self, solver.free_memory, True)
        solver.factorize(self._matrix)

    def _solve(self, columns: Any, trans: bool) -> Any:
        b = np.vstack([columns.real, -columns.imag]) if self.is_complex else columns
        # pypardiso solves with the transpose if it is given the same arrays as compressed columns.
        x = self._solver.solve(self._matrix.T if trans else self._matrix, b).reshape(b.shape)
        return x[: len(columns)] + 1j * x[len(columns) :] if self.is_complex else x
