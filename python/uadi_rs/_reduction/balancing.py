"""The singular values of a pair of Gramians, how far to trust them, and the models they give."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from .._arrays import Array
from .._errors import InputError
from .._result import Result
from .._system import System
from .checkpoint import checkpoint, reached
from .methods import Method

#: Singular values below this share of the largest are rounding.
_NOISE = 1e-14
#: Neighbours that agree to this are one multiple value.
_EQUAL = 1e-8


class Balancing:
    """The SVD `Z_q' E Z_p = U Σ T'`."""

    def __init__(self, result: Result, method: Method) -> None:
        self.system = result.system
        first, second = self.solutions = [result[name] for name in method.equations]
        self._right, self._left = first._x.left, second._x.left
        overlap = self._right.side.overlap(self._left.side)
        product = self._left.restrict(self._right.restrict(overlap).T).T
        self._U, values, self._Tt = la.svd(product, full_matrices=False, lapack_driver="gesvd")
        self.values: Array = values[: self.system.n]
        noise = _NOISE * self.values.max(initial=0.0)
        self.rank = int((self.values > noise).sum())

        beta = _beta(result) if method.P == "hinf" else 1.0
        self._plain_bounds = method.bounds(self.values, beta)
        p, q = checkpoint(first), checkpoint(second)
        earlier = la.svdvals(product[: q.steps * self._left.side.m, : p.steps * self._right.side.m])
        earlier = np.pad(earlier, (0, len(self.values)))[: len(self.values)]
        #: What each value may still grow by.
        self._growth = max(p.shrinkage, q.shrinkage) * abs(self.values - earlier)
        # The Gramians may also lack a state altogether: reckon it at the residual's size.
        true_residual = max(first.residual, second.residual)
        missing = self.values.max(initial=0.0) * true_residual + 10 * noise
        #: The part of that which further steps cannot remove.
        self._rounding = missing if true_residual > 2 * self.residual else 10 * noise
        generous = method.bounds(np.append(self.values + self._growth, missing), beta)[:-1]
        with np.errstate(invalid="ignore"):
            self._doubt = np.nan_to_num(generous - self._plain_bounds, nan=0.0, posinf=np.inf)
        #: By order. The theorem's bound, widened where the Gramians leave it in doubt.
        self.bounds: Array = np.where(
            self._doubt > 0.05 * self._plain_bounds, generous, self._plain_bounds
        )

    @property
    def residual(self) -> float:
        return max(map(reached, self.solutions))

    def can_cut(self, order: int) -> bool:
        """Whether `order` is within the numerical rank and splits no multiple value."""
        if order > self.rank:
            return False
        values = self.values
        return order in (0, len(values)) or bool(values[order] < (1 - _EQUAL) * values[order - 1])

    def orders(self) -> list[int]:
        return [order for order in range(self.rank + 1) if self.can_cut(order)]

    def is_settled(self, order: int) -> bool:
        """Whether a longer run would change neither the kept values nor the bound."""
        noise = 10 * self._rounding
        kept = self._growth[:order] <= 1e-4 * self.values[:order] + noise
        return bool(kept.all() and self._doubt[order] <= 1e-3 * self._plain_bounds[order] + noise)

    def truncate(self, order: int) -> tuple[System, Array, Array]:
        """The model, and its left and right bases."""
        weights, system = 1 / np.sqrt(self.values[:order]), self.system
        left = self._left.times(self._U[:, :order] * weights)
        right = self._right.times(self._Tt[:order].T * weights)
        A = left.T @ self._right.side.times_a(right)
        return System(A, left.T @ system.B, system.C @ right, system.D), left, right


def _beta(result: Result) -> float:
    """√(1 − γ⁻²), which is the weight of the two H∞ equations."""
    first, second = (float(result._record.tracks[f"hinf.{x}"].problem.Q[0, 0]) for x in "PQ")
    if first != second or first <= 0:
        raise InputError('method="hinf" needs one gamma > 1 for both sides')
    return math.sqrt(first)
