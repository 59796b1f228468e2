"""Sparse direct solves with A + shift·E. Stored pickles name this module."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike, NDArray

from ._base.arrays import Matrix, numeric, square
from ._base.threads import thread_count
from ._errors import InputError
from ._pencil.own_solver import DirectSolver
from ._pencil.pencil import Pencil
from ._pencil.solver import Factors

#: What a caller is taken to need of one factorization.
_EXPECTED_SOLVES = 8


class ShiftedSolver:
    """Factors ``A + shift·E`` for any number of shifts, after one analysis of the pattern.

    Parameters
    ----------
    A : (n, n) matrix
    E : (n, n) matrix, optional
        The identity by default.
    threads : int, optional
        A cap on the threads.

    Raises
    ------
    InputError
        If a matrix is not real, finite and square.

    Examples
    --------
    >>> solver = ShiftedSolver([[-2.0, 1.0], [0.0, -3.0]])
    >>> solver.factor(-1.0).solve([-2.0, -4.0])
    array([1., 1.])
    """

    def __init__(self, A: Matrix, E: Matrix | None = None, *, threads: int | None = None) -> None:
        threads = thread_count(threads)
        A = square(A, "A")
        if not A.shape[0]:
            raise InputError("A is empty; it needs at least one row")
        pencil = Pencil(A, None if E is None else square(E, "E", A.shape[0]), threads)
        self._solver = DirectSolver(pencil, threads)
        self._solver.analyse()

    def factor(self, shift: complex) -> Factorization:
        """Factor ``A + shift·E``.

        Parameters
        ----------
        shift : complex

        Returns
        -------
        Factorization
            With ``solve(B, trans=False)``.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the matrix is singular.
        """
        value = numeric(shift, "the shift")
        if value.ndim:
            raise InputError(f"the shift must be one number, but its shape is {value.shape}")
        factors = self._solver.factor(complex(value), _EXPECTED_SOLVES)
        return Factorization(factors, self._solver.pencil.n)


class Factorization:
    """``A + shift·E``, factored. Made by `ShiftedSolver.factor`."""

    def __init__(self, factors: Factors, n: int) -> None:
        self._factors, self._n = factors, n

    def solve(self, B: ArrayLike, trans: bool = False) -> NDArray[Any]:
        """Solve for a vector or for many columns, real or complex.

        Parameters
        ----------
        B : array_like
            With n rows.
        trans : bool
            Whether to solve with the plain transpose, without conjugation.

        Returns
        -------
        ndarray
            Of B's shape; complex if B or the shift is.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the matrix proves singular.
        """
        b, n = numeric(B, "the right-hand side"), self._n
        if b.ndim not in (1, 2) or len(b) != n:
            raise InputError(f"the right-hand side has shape {b.shape}, but must have {n} rows")
        x: NDArray[Any] = self._factors.solve(b.reshape(n, -1), bool(trans))
        return x.reshape(b.shape)
