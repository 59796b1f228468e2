"""Turns what users pass into clean float64 arrays and numbers, or says why it cannot."""

from __future__ import annotations

import math
import numbers
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .. import _native
from .._errors import InputError

Array: TypeAlias = NDArray[np.float64]
ComplexArray: TypeAlias = NDArray[np.complex128]
#: A dense array or a `scipy.sparse.csc_array`.
Matrix: TypeAlias = Any

#: A weight that is this close to symmetric, relative to its largest entry, is symmetrized.
SYMMETRY_TOLERANCE = 1e-10
#: A pair whose imaginary part is this small beside its modulus is taken as real. Rounding splits
#: a double real value by about 1e-8, and the real form of such a pair would lose those digits.
NEARLY_REAL = 1e-7


def require_memory(entries: int, purpose: str) -> None:
    """Raise `MemoryError` unless this many float64 numbers could be stored now."""
    if not _native.has_memory(min(8 * entries, 2**62)):
        raise MemoryError(
            f"{purpose} needs {8 * entries / 1e9:,.1f} GB, more memory than is available"
        )


def numeric(value: object, name: str) -> NDArray[Any]:
    """A dense array of finite numbers, real or complex; not always a copy."""
    if sp.issparse(value):
        sparse = _checked_sparse(value, name)
        require_memory(math.prod(sparse.shape), f"{name} as a dense array")
        value = sparse.toarray()
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; all must be numbers")
    try:
        array = np.asarray(value)
        if array.dtype == object and all(isinstance(x, numbers.Number) for x in array.flat):
            array = array.astype(complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {type(value).__name__} ({array.dtype})")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has NaN or infinite entries; all must be finite")
    return array


def real(value: object, name: str) -> Array:
    """A C-ordered float64 copy."""
    array = numeric(value, name)
    if array.dtype.kind == "c":
        if array.imag.any():
            raise InputError(f"{name} has complex entries; only real matrices are supported")
        array = array.real
    return np.array(array, dtype=np.float64, order="C")


def _checked_sparse(value: Any, name: str) -> Any:
    """A copy whose indices are in range: SciPy's conversions trust them, and crash if not."""
    try:
        matrix = value.copy()
        if matrix.format in ("csc", "csr", "bsr"):
            matrix.check_format(full_check=True)
            if (np.diff(matrix.indptr) < 0).any():
                raise ValueError("its index pointers must not fall")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is a malformed sparse matrix: {error}") from None
    # Duplicates are summed later, which small integers and float32 would do wrongly.
    wide = np.result_type(matrix.dtype, np.float64)
    if matrix.format in ("csc", "csr", "bsr", "coo") and matrix.dtype != bool:
        matrix.data = matrix.data.astype(wide, copy=False)
    return matrix


def square(value: object, name: str, n: int | None = None, like: str = "A") -> Matrix:
    """A real square copy: canonical CSC if `value` is sparse, and dense otherwise."""
    matrix: Matrix
    if sp.issparse(value) and value.ndim == 2:  # type: ignore[attr-defined]
        matrix = sp.csc_array(_checked_sparse(value, name))
        matrix.sum_duplicates()
        if matrix.dtype != np.float64:
            matrix.data = real(matrix.data, name)
        numeric(matrix.data, name)
        matrix.eliminate_zeros()
    else:
        matrix = real(value, name)
        if matrix.size == 1 and matrix.ndim < 2:
            matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be a square matrix, but its shape is {matrix.shape}")
    if n is not None and matrix.shape != (n, n):
        raise InputError(f"{name} has shape {matrix.shape}, but must have {like}'s shape {(n, n)}")
    return matrix


def weight(value: object, name: str, *, symmetric: bool) -> Array:
    """A small dense matrix, symmetrized if it must be symmetric and is so to rounding."""
    matrix = np.atleast_2d(real(value, name))
    if matrix.ndim != 2:
        raise InputError(f"{name} must be a matrix, but its shape is {matrix.shape}")
    if not symmetric:
        return matrix
    if matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{name} must be square, but its shape is {matrix.shape}")
    single = getattr(value, "dtype", None) == np.float32
    if abs(matrix - matrix.T).max() > (1e-6 if single else SYMMETRY_TOLERANCE) * abs(matrix).max():
        raise InputError(f"{name} must be symmetric, but differs from its transpose")
    return (matrix + matrix.T) / 2


def number(value: object, name: str, *, allow_zero: bool = False) -> float:
    """A finite positive number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        result = float(value)
        if math.isfinite(result) and (result > 0 or (allow_zero and result == 0)):
            return result
    kind = "a finite number ≥ 0" if allow_zero else "a finite positive number"
    raise InputError(f"{name} must be {kind}, not {value!r}")


def count(value: object, name: str, *, least: int) -> int:
    """A whole number."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{name} must be an integer ≥ {least}, not {value!r}")


def shift_list(values: object, name: str) -> list[complex]:
    """Real shifts and pairs, each pair once and with a positive imaginary part.

    A complex shift stands for its pair whether or not the conjugate follows.
    """
    return [complex(shift.real, abs(shift.imag)) for shift in shifts_as_given(values, name)]


def shifts_as_given(values: object, name: str) -> list[complex]:
    """The same, but each pair by the member that was given first."""
    array = np.atleast_1d(numeric(values, name)).astype(complex)
    if array.size == 0 or array.size != max(array.shape):
        raise InputError(f"{name} must be a list of numbers, but its shape is {array.shape}")
    shifts: list[complex] = []
    conjugate = None
    for value in array.ravel().tolist():
        if not value.real < 0:
            raise InputError(
                f"{name} must lie in the open left half plane, but one is {format_number(value)}"
            )
        if is_nearly_real(value):
            shifts.append(complex(value.real))
            conjugate = None
        elif conjugate is not None and abs(value - conjugate) <= 1e-12 * abs(value):
            conjugate = None
        else:
            shifts.append(value)
            conjugate = value.conjugate()
    return shifts


def steps_of(shift: complex) -> int:
    return 2 if shift.imag else 1


def with_conjugates(shifts: list[complex]) -> ComplexArray:
    """One entry a step."""
    steps = [value for shift in shifts for value in (shift, shift.conjugate())[: steps_of(shift)]]
    return np.array(steps, dtype=complex)


def format_number(value: complex) -> str:
    return f"{value.real:.6g}{value.imag:+.6g}j" if value.imag else f"{value.real:.6g}"


def format_pair(value: complex) -> str:
    """A real number, or a conjugate pair."""
    if is_nearly_real(value):
        return format_number(value.real)
    return f"{value.real:.6g} ± {abs(value.imag):.6g}j"


def is_nearly_real(values: Any) -> Any:
    return abs(values.imag) <= NEARLY_REAL * abs(values)
