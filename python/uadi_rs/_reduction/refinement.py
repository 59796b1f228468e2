"""Solutions that are made more accurate until what is built on them is accurate enough."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._engine.options import FOR_ONE_CALL, Options
from .._engine.record import Record
from .._result import extended, record_of
from .exact import Exact

#: Below this, a factored residual means nothing more.
TIGHTEST_TOL = 1e-28
_LEAST_STEPS = 60


@dataclass(frozen=True)
class Checkpoint:
    """An earlier point of a run, at which the residual was at least a hundred times larger.

    The factor then was the leading columns of the factor now, so comparing the two is free. Errors
    shrink at least as fast as the square root of the residual, which scales the change since then
    down to an estimate of the error that is left.
    """

    steps: int
    shrinkage: float


def checkpoint(record: Record, name: str) -> Checkpoint:
    history = np.concatenate([[1.0], record.reports[name].history])
    earlier = np.flatnonzero(history[:-1] >= 100 * history[-1])
    if not len(earlier):
        return Checkpoint(0, 1.0)
    steps = int(earlier[-1])
    return Checkpoint(steps, math.sqrt(history[-1] / history[steps]) if history[steps] else 0.0)


def reached(record: Record, name: str) -> float:
    """The smallest `tol` that this solution meets, apart from rounding in its true residual."""
    report = record.reports[name]
    factored = float(report.history[-1]) if len(report.history) else report.residual
    if math.isnan(report.output_error):
        return factored
    # Where rounding rules the residual, the outputs alone say how far the run has come.
    is_limited = bool(report.note) and factored > record.options.tol
    return max(0.0 if is_limited else factored, (report.output_error / 3) ** 2)


class Refinement:
    """The solutions of some equations, which can be solved further."""

    def __init__(self, record: Record, names: list[str], options: dict[str, Any]) -> None:
        self.record, self.names = record, names
        self._options = {name: options[name] for name in FOR_ONE_CALL if name in options}
        self._is_stuck = False

    @property
    def reached(self) -> float:
        return max(reached(self.record, name) for name in self.names)

    @property
    def can_improve(self) -> bool:
        return not self._is_stuck and self.reached > 100 * TIGHTEST_TOL

    @property
    def gramians(self) -> Record | Exact:
        return self.record

    def improve(self, factor: float = 1e-3) -> None:
        """Solve on until the residuals have shrunk by `factor`, or cannot."""
        tol = max(factor * min(self.reached, 1.0), TIGHTEST_TOL)
        # If twice the steps so far do not get there, rounding is in the way.
        steps = {
            "max_steps": min(max(_LEAST_STEPS, 2 * self.record.stats.steps), Options.max_steps)
        }
        options = steps | self._options | {"tol": tol, "check": False}
        self.record = record_of(extended(self.record, (), options))
        self._is_stuck = self.reached > 3 * tol

    def name_the_cause(self) -> None:
        """Raise the error of a run that has failed, with its diagnosis."""
        extended(self.record, (), {"max_steps": 0})


class FromExact(Refinement):
    """Gramians in full. If they prove not to be good enough, ADI takes their place."""

    def __init__(
        self, exact: Exact, wanted: list[Any], names: list[str], options: dict[str, Any]
    ) -> None:
        super().__init__(exact.record, names, options)
        self._exact: Exact | None = exact
        self._wanted = wanted

    @property
    def gramians(self) -> Record | Exact:
        return self._exact or self.record

    @property
    def reached(self) -> float:
        return 0.0 if self._exact else super().reached

    @property
    def can_improve(self) -> bool:
        return self._exact is not None or super().can_improve

    def improve(self, factor: float = 1e-3) -> None:
        if self._exact is None:
            return super().improve(factor)
        self.record, self._exact = (
            record_of(extended(self.record, self._wanted, self._options)),
            None,
        )
