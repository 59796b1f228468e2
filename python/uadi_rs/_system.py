"""Linear time-invariant systems."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ._arrays import Array, ComplexArray, Matrix, format_number, numeric, real, square
from ._errors import InputError
from ._shifted_solver import ShiftedSolver


class System:
    """`E x' = A x + B u`, `y = C x + D u`.

    The matrices may be in any SciPy sparse format, arrays or nested lists, of any real type.
    They are copied, and the copies are read-only. A 1-D B is a column and a 1-D C a row.
    No E is the identity and no D is zero. Without C the system has no outputs, so p is 0.

    >>> System([[-1, 0], [0, -2]], [1, 1], [1, 0])
    System(n=2, m=1, p=1, dense)
    """

    def __init__(
        self,
        A: Matrix,
        B: Matrix,
        C: Matrix | None = None,
        D: Matrix | None = None,
        *,
        E: Matrix | None = None,
    ) -> None:
        self._A = square(A, "A")
        n = self._A.shape[0]
        self._E = None if E is None else square(E, "E", n)
        self._B = _ports(B, "B", n, state_axis=0)
        self._C = np.zeros((0, n)) if C is None else _ports(C, "C", n, state_axis=1)
        if not self.m:
            raise InputError("B has no columns; it needs at least one")
        self._D = feedthrough(D, self.p, self.m)
        for matrix in (self._A, self._B, self._C, self._D, self._E):
            if matrix is not None:
                values = matrix if isinstance(matrix, np.ndarray) else matrix.data
                values.flags.writeable = False

    @property
    def A(self) -> Matrix:
        """CSC if it was given sparse, and dense otherwise."""
        return self._A

    @property
    def B(self) -> Array:
        return self._B

    @property
    def C(self) -> Array:
        return self._C

    @property
    def D(self) -> Array:
        return self._D

    @property
    def E(self) -> Matrix | None:
        """Like A, or None for the identity."""
        return self._E

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self._B)

    @property
    def m(self) -> int:
        """The number of inputs."""
        return int(self._B.shape[1])

    @property
    def p(self) -> int:
        """The number of outputs."""
        return len(self._C)

    @property
    def T(self) -> System:
        """The dual system (A', C', B', D', E')."""
        require_outputs(self, "the dual")
        E = None if self._E is None else self._E.T
        return System(self._A.T, self._C.T, self._B.T, self._D.T, E=E)

    def transfer(self, points: ArrayLike, *, threads: int | None = None) -> ComplexArray:
        """`G(s) = C (sE − A)⁻¹ B + D` at each point, with shape (len(points), p, m)."""
        require_outputs(self, "the transfer function")
        s = np.atleast_1d(numeric(points, "points")).astype(complex)
        if s.ndim != 1:
            raise InputError(f"points must be a list of numbers, but its shape is {s.shape}")
        values = np.tile(self._D.astype(complex), (len(s), 1, 1))
        if not self.n:
            return values
        solver = ShiftedSolver(self._A, self._E, threads=threads)
        for value, point in zip(values, s, strict=True):
            try:
                # Solve for the inputs or for the outputs, whichever are fewer.
                if self.m <= self.p:
                    value -= _product(self._C, solver.factor(-point).solve(self._B))
                else:
                    value -= _product(self._B.T, solver.factor(-point).solve(self._C.T, True)).T
            except (np.linalg.LinAlgError, OverflowError):
                raise InputError(f"the point {format_number(point)} is a pole") from None
        return values

    def to_pymor(self) -> Any:
        """A pyMOR `LTIModel`. Sparse matrices stay sparse."""
        from .interop._convert import to_pymor

        return to_pymor(self)

    def to_control(self) -> Any:
        """A python-control `StateSpace`, which is dense and has E folded into A and B."""
        from .interop._convert import to_control

        return to_control(self)

    def to_scipy(self) -> Any:
        """A `scipy.signal.StateSpace`, which is dense and has E folded into A and B."""
        from .interop._convert import to_scipy

        return to_scipy(self)

    def __repr__(self) -> str:
        storage = "sparse" if sp.issparse(self._A) else "dense"
        mass = "" if self._E is None else ", with E"
        return f"System(n={self.n}, m={self.m}, p={self.p}, {storage}{mass})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._A, self._B, self._C, self._D, self._E)


def _unpickle(A: Matrix, B: Array, C: Array, D: Array, E: Matrix | None) -> System:
    """Stored pickles name this function: keep its name and arguments."""
    return System(A, B, C, D, E=E)


def as_system(value: object, name: str = "system") -> System:
    """`value`, or the System of a pyMOR, python-control or SciPy model."""
    if isinstance(value, System):
        return value
    from .interop._convert import from_foreign

    return from_foreign(value, name)


def require_outputs(system: System, purpose: str) -> None:
    if not system.p:
        raise InputError(f"{purpose} needs C, but the system has none")


def _product(small: Array, tall: Any) -> Any:
    """Without BLAS, whose threads would spin against those of the next factorization."""
    return np.einsum("ij,jk->ik", small, tall)


def _ports(value: object, name: str, n: int, state_axis: int) -> Array:
    matrix = real(value, name)
    shape = matrix.shape
    if matrix.ndim < 2:
        matrix = np.expand_dims(matrix.ravel(), 1 - state_axis)
    if matrix.ndim != 2 or matrix.shape[state_axis] != n:
        lines = "columns" if state_axis else "rows"
        raise InputError(f"{name} has shape {shape}, but must have {n} {lines}, as A has")
    return matrix


def feedthrough(value: object, p: int, m: int) -> Array:
    if value is None:
        return np.zeros((p, m))
    D = real(value, "D")
    if D.ndim == 0 and D == 0:
        return np.zeros((p, m))
    if D.ndim < 2 and D.size == p * m and 1 in (p, m):
        D = D.reshape(p, m)
    if D.shape != (p, m):
        needed = f"must have shape (p, m) = {(p, m)}" if p else "there is no C"
        raise InputError(f"D has shape {D.shape}, but {needed}")
    return D
