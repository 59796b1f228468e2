"""The low-rank solution of one equation."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _storage
from ._arrays import Array, number, numeric, require_memory
from ._errors import InputError
from ._interpolation import interpolant
from ._low_rank import LowRank, sketched_residuals
from ._record import Record, Report
from ._system import System, require_outputs
from ._threads import blas_limit
from ._verify import ROUNDING_SLACK
from ._weights import Realization

#: Without a `tol`, `compress` takes the first of these cuts that leaves the residual alone.
_CUTS = (1e-14, 1e-16, 1e-18, 1e-21, 1e-25, 1e-30, 0.0)


class Solution:
    """`X ≈ left @ core @ right.T`. Made by `solve` and its shortcuts.

    Solutions share the two bases of their run. `left`, `right`, `factor` and `residual_factor`
    form a new array of n rows each time they are read, so keep what you need in a variable.
    """

    def __init__(self, record: Record, name: str) -> None:
        self._record, self._track = record, record.tracks[name]
        self._report = record.reports[name]
        #: The `tol` of each `compress` that led here.
        self._compressions: tuple[float | None, ...] = ()

    @cached_property
    def _x(self) -> LowRank:
        return self._track.low_rank()

    @property
    def name(self) -> str:
        return self._track.name

    @property
    def shape(self) -> tuple[int, int]:
        """That of X."""
        return self._x.left.side.n, self._x.right.side.n

    @property
    def rank(self) -> int:
        """The number of columns of `left`."""
        return self._x.left.rank

    @property
    def left(self) -> Array:
        return self._x.left.form()

    @property
    def core(self) -> Array:
        return np.eye(self.rank) if self._x.core is None else self._x.core.copy()

    @property
    def right(self) -> Array:
        return self._x.right.form()

    @property
    def factor(self) -> Array:
        """Z with `X ≈ Z Z'`."""
        if self._x.core is not None:
            raise InputError(f"{self.name} has no factor Z with X = Z Z'; use left, core and right")
        return self.left

    def to_dense(self) -> Array:
        """X as a full array."""
        require_memory(self.shape[0] * self.shape[1], f"X as a dense array of shape {self.shape}")
        left = self.left
        with blas_limit(self._track.side.threads):
            return left @ left.T if self._x.core is None else left @ self._x.core @ self.right.T

    def __matmul__(self, other: ArrayLike) -> NDArray[Any]:
        """X times a vector or a matrix, without forming X or its factors."""
        x, (left, right) = numeric(other, "x"), (self._x.left, self._x.right)
        if x.ndim not in (1, 2) or len(x) != right.side.n:
            raise InputError(f"x has shape {x.shape}, but must have {right.side.n} rows")
        if x.dtype.kind == "c":
            return np.asarray(self @ x.real + 1j * (self @ x.imag))
        small = right.restrict(right.side.project(x.reshape(len(x), -1))).T
        product = left.times(small if self._x.core is None else self._x.core @ small)
        return product.reshape(left.side.n, *x.shape[1:])

    @property
    def residual(self) -> float:
        """‖residual‖₂ over the constant term's 2-norm, confirmed from the equation itself."""
        return self._report.residual

    @property
    def converged(self) -> bool:
        return self._report.converged

    @property
    def note(self) -> str:
        """Empty, unless rounding keeps the residual above `tol`."""
        return self._report.note

    @property
    def history(self) -> Array:
        """One estimate of the residual a step. Both steps of a pair have the same."""
        return self._report.history.copy()

    @property
    def residual_factor(self) -> Any:
        """W with residual `W W'`; for `indefinite` and `sylvester`, (W₁, W₂) with `W₁ W₂'`."""
        self._require_uncompressed("residual_factor")
        factors = self._track.residual_factors()
        return factors[0] if self._x.core is None else factors

    def true_residual(self) -> float:
        """The relative residual from the equation and the factors as returned, in O(n k²)."""
        with blas_limit(self._track.side.threads):
            return self._x.true_residual()

    def _gain_weights(self) -> tuple[Array, Array, Array]:
        """(F, Q, C Z)"""
        problem, side = self._track.problem, self._track.side
        if problem.family == "sylvester":
            raise InputError("the Sylvester equation has no gain")
        Q = np.eye(len(problem.Q)) if problem.family == "hinf" else problem.Q
        own = self._x.feedback is not None
        return problem.F, Q, self._x.outputs if own else self._x.left.restrict(side.outputs())

    @property
    def gain(self) -> Array:
        """`B F + E X C' Q`, transposed on side Q: `B' X E` for "lqg.Q".

        That of "hinf" leaves out the factor 1 − γ⁻².
        """
        (F, Q, H), side = self._gain_weights(), self._track.side
        gain = side.B @ F + side.times_e(self._x.left.times(H.T @ Q))
        return gain.T if side.is_dual else gain

    @property
    def reduced_gain(self) -> Array:
        """The gain of `interpolant()`, in the coordinates of `left`."""
        F, Q, H = self._gain_weights()
        gain = self._realization("reduced_gain").B @ F + H.T @ Q
        return gain.T if self._track.side.is_dual else gain

    def interpolant(self, poles: ArrayLike | None = None) -> System:
        """A reduced System, in the coordinates of `left`, that matches G at every mirrored shift.

        It is stable, minimum phase, passive or contractive as the equation is "lyapunov",
        "minimum_phase", "positive_real" or "bounded_real". `poles`, with one entry a step, places
        its poles instead, and an `AccuracyWarning` says if they miss.
        """
        side = self._track.side
        require_outputs(side.system, "an interpolant")
        realization = self._realization("interpolant")
        H = self._x.left.restrict(side.outputs())
        with blas_limit(side.threads):
            model = interpolant(realization, side.shifts, H, side.D, poles)
        return model.T if side.is_dual else model

    def _realization(self, purpose: str) -> Realization:
        self._require_uncompressed(purpose)
        m, span = self._track.side.m, self._x.left
        if not span.rank:
            return Realization(
                np.zeros((0, 0)), np.zeros((m, 0)), np.zeros((0, m)), np.zeros((0, 0))
            )
        if span.rank != span.width:
            raise InputError(
                f"{purpose} needs a definite weight, but that of {self.name} is singular"
            )
        return self._track.realization()

    def _require_uncompressed(self, purpose: str) -> None:
        if self._compressions:
            raise InputError(f"{purpose} needs all columns; take it before compress()")

    def compress(self, tol: float | None = None) -> Solution:
        """The same X in fewer columns, with its residual measured again.

        It drops the singular values of X below `tol` times the largest. By default it drops what
        it can without raising the residual above the tolerance of the run.
        """
        cuts = _CUTS if tol is None else (number(tol, "tol", allow_zero=True),)
        target = self._record.options.tol
        with blas_limit(self._track.side.threads):
            ordered, values = self._x.principal()
            for cut in cuts:
                x = ordered.leading(int((values > cut * values.max(initial=0.0)).sum()))
                if sketched_residuals([x])[0] <= max(0.95 * target, 1.1 * self.residual):
                    break
            else:
                x = self._x if tol is None else x
            residual = x.true_residual()
        allowed = max(ROUNDING_SLACK * target, 1.1 * self.residual)
        compressed = Solution(self._record, self.name)
        compressed._x, compressed._compressions = x, (*self._compressions, tol)
        converged = self.converged and residual <= allowed
        compressed._report = Report(residual, converged, self._report.history, self.note)
        return compressed

    def __repr__(self) -> str:
        status = "converged" if self.converged else "not converged"
        return f"Solution({self.name!r}, rank={self.rank}, residual={self.residual:.1e}, {status})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (dict(_storage.entries(self._record)), self.name, self._compressions)


def _unpickle(
    entries: dict[str, Any], name: str, compressions: tuple[float | None, ...]
) -> Solution:
    """Stored pickles name this function: keep its name and arguments."""
    solution = Solution(_storage.restore(entries, "the pickle"), name)
    for tol in compressions:
        solution = solution.compress(tol)
    return solution
