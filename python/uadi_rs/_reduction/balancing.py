"""The singular values of a pair of Gramians, how far to trust them, and the models they give."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _native
from .._base.arrays import Array
from .._base.svd import leading_svd, leading_values
from .._engine.record import Record
from .._errors import InputError
from .._pencil.model import Model
from .checking import spectrum_of
from .exact import Exact
from .methods import Method
from .parts import Projected
from .refinement import checkpoint, reached

#: Singular values below this share of the largest are rounding.
_NOISE = 1e-14
#: Neighbours that agree to this are one multiple value.
_EQUAL = 1e-8
#: The error of the outputs is probed off the axis, and may be this much larger on it.
_ON_THE_AXIS = 10.0
#: A converged residual this far above `tol` is ruled by the units of the model.
_FAR_ABOVE = 1e3
#: Values this far below the residual are not worth computing.
_BELOW_RESIDUAL = 1e-4
#: So many entries take 8 MB.
_LARGE = 2**20


class Balancing:
    """The SVD `Z_q' E Z_p = U Σ T'`."""

    def __init__(self, solutions: Record | Exact, method: Method) -> None:
        record = solutions.record if isinstance(solutions, Exact) else solutions
        plant = self.plant = record.plants["P"]
        self.exact = solutions if isinstance(solutions, Exact) else None
        #: Each multiplies by one factor.
        self._right: Callable[[Array], Any]
        self._left: Callable[[Array], Any]
        if isinstance(solutions, Exact):
            self._right, self._left = solutions.right.__matmul__, solutions.left.__matmul__
            product = solutions.left.T @ plant.times_given(solutions.right, mass=True)
        else:
            right, left = (record.tracks[name].low_rank().left for name in method.equations)
            self._right, self._left = right.times, left.times
            product = left.restrict(right.restrict(right.side.overlap(left.side)).T).T
        #: The share of the largest value below which the Gramians say nothing.
        self._cut = 0.3 * _NOISE
        if not isinstance(solutions, Exact):
            residual = max(reached(record, name) for name in method.equations)
            self._cut = max(self._cut, _BELOW_RESIDUAL * min(residual, 1e-6))
        tidy_up(product)
        self._U, values, self._Tt = leading_svd(product, self._cut)
        self.values: Array = values[: plant.model.n - len(plant.modes) * method.is_linear]
        largest = self.values.max(initial=0.0)
        noise = _NOISE * largest
        self.rank = int((self.values > noise).sum())
        self.beta = _beta(record) if method.P == "hinf" else 1.0
        self._plain_bounds = method.bounds(self.values, self.beta)

        #: The frequencies between which the poles lie.
        self.span = solutions.span if isinstance(solutions, Exact) else spectrum_of(record)
        #: What each value may still grow by.
        self._growth = np.zeros(len(self.values))
        residual, true_residual = 0.0, solutions.accuracy if isinstance(solutions, Exact) else 0.0
        if not isinstance(solutions, Exact):
            residual, true_residual = self._estimate_growth(record, method, product)
        tidy_up(product)
        # The Gramians may also lack a state altogether: reckon it at the residual's size.
        missing = largest * max(true_residual, residual) + 10 * noise
        #: The part of that which further steps cannot remove.
        self._rounding = missing if true_residual > 2 * residual else 10 * noise
        generous = method.bounds(np.append(self.values + self._growth, missing), self.beta)[:-1]
        with np.errstate(invalid="ignore"):
            self._doubt = np.nan_to_num(generous - self._plain_bounds, nan=0.0, posinf=np.inf)
        #: By order. The theorem's bound, widened where the Gramians leave it in doubt.
        self.bounds: Array = np.where(
            self._doubt > 0.05 * self._plain_bounds, generous, self._plain_bounds
        )

    def _estimate_growth(
        self, record: Record, method: Method, product: Array
    ) -> tuple[float, float]:
        """Returns the residual that the run has reached, and the one that rounding leaves."""
        names = method.equations
        points = [checkpoint(record, name) for name in names]
        # The columns that have come since then are the last ones.
        columns, rows = (
            max(0, size - sum(side.step_widths[point.steps :]))
            for size, side, point in zip(
                product.shape[::-1], map(record.sides.__getitem__, "PQ"), points, strict=True
            )
        )
        earlier = leading_values(product[:rows, :columns], self._cut)
        earlier = np.pad(earlier, (0, len(self.values)))[: len(self.values)]
        self._growth = max(point.shrinkage for point in points) * abs(self.values - earlier)

        reports = [record.reports[name] for name in names]
        residual = max(reached(record, name) for name in names)
        true_residual = max(report.residual for report in reports)
        if any(
            report.note and report.residual > _FAR_ABOVE * record.options.tol for report in reports
        ):
            # In mixed units the residual says little, and the outputs say all there is to know.
            seen = _ON_THE_AXIS * self.values.max(initial=0.0) * math.sqrt(9 * residual)
            self._growth = np.minimum(
                self._growth, seen * seen / np.maximum(self.values, seen or 1.0)
            )
            true_residual = min(true_residual, max(residual, *(report.ruin for report in reports)))
        return residual, true_residual

    def can_cut(self, order: int) -> bool:
        """Whether `order` is within the numerical rank and splits no multiple value."""
        if not 0 <= order <= self.rank:
            return False
        values = self.values
        return order in (0, len(values)) or bool(values[order] < (1 - _EQUAL) * values[order - 1])

    def orders(self) -> list[int]:
        return [order for order in range(self.rank + 1) if self.can_cut(order)]

    def keeps(self, order: int) -> bool:
        """Whether a longer run would leave the first values as they are, to four digits."""
        return bool(
            (self._growth[:order] <= 1e-4 * self.values[:order] + 10 * self._rounding).all()
        )

    def is_settled(self, order: int) -> bool:
        """Whether it would also leave the bound, to three."""
        allowed = 1e-3 * self._plain_bounds[order] + 10 * self._rounding
        return self.keeps(order) and bool(self._doubt[order] <= allowed)

    def truncate(self, order: int) -> Projected:
        weights, plant = 1 / np.sqrt(self.values[:order]), self.plant
        left = self._left(self._U[:, :order] * weights)
        right = self._right(self._Tt[:order].T * weights)
        A, (B, C, D) = left.T @ plant.times_given(right, mass=False), plant.given_ports("P")
        return Projected(Model(A, left.T @ B, C @ right, D, None, plant.model.dt), left, right)


def tidy_up(large: Array) -> None:
    """Work on a large array leaves holes in the heap, which later arrays would not fit."""
    if large.size > _LARGE:
        _native.give_back()


def _beta(record: Record) -> float:
    """√(1 − γ⁻²), which is the weight of the two H∞ equations."""
    first, second = (float(record.tracks[f"hinf.{x}"].problem.Q[0, 0]) for x in "PQ")
    if first != second or first <= 0:
        raise InputError('method="hinf" needs one gamma > 1 for both sides')
    return math.sqrt(first)
