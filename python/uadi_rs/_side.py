"""One side of a run. The Q side is the P side of the dual system."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from . import _native
from ._arrays import Array, Matrix, steps_of
from ._errors import InputError
from ._folding import FoldedProducts
from ._linalg import largest_entry
from ._system import System

#: Squares of B and C must stay well inside the range of float64.
_EXTREME_SCALE = 1e130


class Side:
    """A basis V with `A V − E V S + B L = 0`, and the products with it.

    A, B, C, D and E mean those of this side: on side Q they are A', C', B', D' and E'.
    """

    def __init__(
        self,
        name: str,
        system: System,
        pencil: _native.Pencil,
        threads: int,
        earlier: Side | None = None,
    ) -> None:
        self.name, self.system, self.pencil, self.threads = name, system, pencil, threads
        self.is_dual = name == "Q"
        self.B, self.C, self.D = system.B, system.C, system.D
        if self.is_dual:
            self.B, self.C, self.D = system.C.T, system.B.T, system.D.T
        self.n, self.m = system.n, int(self.B.shape[1])
        self.basis: _native.Basis
        self._outputs: Array
        self._overlap: Array | None = None
        self._sketches: Array = np.zeros((0, 0))
        if earlier is not None:
            self.basis, self._outputs = earlier.basis.branch(), earlier._outputs
            return
        size = largest_entry(self.B)
        if size and not 1 / _EXTREME_SCALE <= size <= _EXTREME_SCALE:
            raise InputError(
                f"{'C' if self.is_dual else 'B'} has entries of size {size:.1e}; rescale it to "
                f"between {1 / _EXTREME_SCALE:.0e} and {_EXTREME_SCALE:.0e}"
            )
        self.basis = _native.Basis(pencil, self.is_dual, np.ascontiguousarray(self.B))
        self._outputs = np.zeros((len(self.C), 0))

    @property
    def A(self) -> Matrix:
        return self.system.A.T if self.is_dual else self.system.A

    @property
    def E(self) -> Matrix | None:
        E = self.system.E
        return E.T if self.is_dual and E is not None else E

    @property
    def shifts(self) -> list[complex]:
        """Each pair once."""
        return self.basis.shifts

    @property
    def width(self) -> int:
        return self.basis.width

    @property
    def steps(self) -> int:
        return self.basis.width // self.m

    def blocks(self, first: int = 0) -> Iterator[tuple[complex, slice]]:
        """The shifts from number `first` on, each with its columns of V."""
        shifts = self.shifts[first:]
        start = self.width - self.m * sum(map(steps_of, shifts))
        for shift in shifts:
            end = start + self.m * steps_of(shift)
            yield shift, slice(start, end)
            start = end

    def columns(self, first: int, end: int) -> Array:
        return self.basis.columns(first, end, self.threads)

    def combine(self, coefficients: Array) -> Array:
        """V coefficients, on as many leading columns of V as that takes."""
        return self.basis.combine(coefficients, self.threads)

    def project(self, x: Array, first: int = 0) -> Array:
        """x' V[:, first:]"""
        return self.basis.project(np.require(x, float, ["C", "A"]), first, self.width, self.threads)

    def times_a(self, x: Array, *, transposed: bool = False) -> Array:
        return self._multiply(x, False, transposed)

    def times_e(self, x: Array, *, transposed: bool = False) -> Array:
        return x if self.system.E is None else self._multiply(x, True, transposed)

    def _multiply(self, x: Array, mass: bool, transposed: bool) -> Array:
        block = np.ascontiguousarray(x)
        return self.pencil.multiply(block, mass, transposed != self.is_dual, self.threads)

    @cached_property
    def sketched_input(self) -> Array:
        """Θ B"""
        return self.basis.residual_sketch(0)

    def sketches(self) -> Array:
        """Θ [A V, E V, B]"""
        if self._sketches.shape[1] != 2 * self.width + self.m:
            parts = [self.basis.sketch(False, 0), self.basis.sketch(True, 0), self.sketched_input]
            self._sketches = np.vstack([part.T for part in parts]).T
        return self._sketches

    @cached_property
    def folded_products(self) -> FoldedProducts:
        return FoldedProducts(self.basis)

    def release(self) -> None:
        """Free what only further steps would use."""
        self.basis.release()
        vars(self).pop("folded_products", None)

    @cached_property
    def _output_columns(self) -> Array:
        return np.ascontiguousarray(self.C.T)

    def outputs(self) -> Array:
        """H = C V, computed only for the columns that have not been asked for before."""
        self._outputs = self.extended(self._outputs, self._output_columns)
        return self._outputs

    def overlap(self, other: Side) -> Array:
        """W' E V, with W the basis of `other`. Both runs must be over, since it is kept."""
        if self._overlap is None:
            # A few columns at a time, so that no copy of the basis is made.
            step = max(8, 2**24 // self.n)
            groups = (
                self.columns(i, min(i + step, self.width)) for i in range(0, self.width, step)
            )
            parts = [other.project(self.times_e(group)).T for group in groups]
            self._overlap = np.hstack([np.zeros((other.width, 0)), *parts])
        return self._overlap

    def extended(self, outputs: Array, columns: Array) -> Array:
        """`columns' V`, of which `outputs` is the beginning."""
        known = outputs.shape[1]
        return (
            outputs if known == self.width else np.hstack([outputs, self.project(columns, known)])
        )
