"""The linear solver of a run, ours or the user's, and the factorizations kept for reuse."""

from __future__ import annotations

import inspect
import math
from functools import cached_property
from typing import Any

import numpy as np

from . import _native
from ._errors import InputError, SolveError
from ._precision import Factorizer, Factors, solves_for
from ._shifted_solver import Factorization, ShiftedSolver
from ._side import Side
from ._system import System

#: The bytes of earlier factorizations that a run keeps for each pencil, beside the one in use.
REUSE_BUDGET = 2**30
#: A user's solver does not say how large its factorizations are. This many are always kept, and
#: more while they fit the budget at an assumed 100 bytes for each entry of the pencil.
FOREIGN_KEPT = 8
#: A run comes back to a real shift about this often, if there is room for the usual number of them.
_MANY_USES, _USUALLY_KEPT = 11, 4
#: And this often to any other.
_FEW_USES = 3


class BreakdownError(Exception):
    """Our solver met a singular `A + shift·E`, or a solution that overflows."""

    def __init__(self, shift: complex, sides: list[Side]) -> None:
        self.shift, self.sides = shift, sides


class Factorizations:
    """Factorizations of one pencil, by shift."""

    def __init__(
        self,
        system: System,
        pencil: _native.Pencil,
        threads: int,
        linear_solver: Any,
        analysis: _native.Analysis | None,
    ) -> None:
        self.system, self.pencil, self.threads = system, pencil, threads
        self.is_foreign = linear_solver is not None and linear_solver is not ShiftedSolver
        self._linear_solver = linear_solver
        self.analysis = analysis
        self.kept: dict[complex, Any] = {}
        self._fetched = 0
        self._factorizer: Factorizer | None = None
        #: Whether its owner lends it to several runs, which then leave its factorizations alone.
        self.outlives_runs = False

    def analyse(self) -> _native.Analysis:
        if self.analysis is None:
            self.analysis = _native.Analysis(self.pencil, self.threads)
        return self.analysis

    @property
    def count(self) -> int:
        """The factorizations made for steps."""
        return self._fetched + (self._factorizer.repeated if self._factorizer else 0)

    @cached_property
    def _foreign(self) -> Any:
        solver = self._linear_solver
        if is_solver_instance(solver):
            return solver
        try:
            takes_threads = "threads" in inspect.signature(solver).parameters
        except (TypeError, ValueError):
            takes_threads = False
        options = {"threads": self.threads} if takes_threads else {}
        return solver(self.system.A, self.system.E, **options)

    def factor(self, shift: complex, expected_solves: float = math.inf) -> Any:
        """A new factorization, which is neither kept nor counted."""
        if self.is_foreign:
            return self._foreign.factor(shift if shift.imag else shift.real)
        return Factorization(self._own_solver().factor(shift, expected_solves))

    def _own_solver(self) -> Factorizer:
        if self._factorizer is None:
            self._factorizer = Factorizer(self.analyse(), self.system.n, self.threads)
        return self._factorizer

    def fetch(self, shift: complex, sides: list[Side], *, keep_others: bool) -> Any:
        """The factorization for a step of these sides."""
        # Those kept may have grown since, by moving to double precision.
        while not self._fit(list(self.kept.values())[:-1]):
            self.kept.popitem()
        if shift not in self.kept:
            keep_others = keep_others or self.outlives_runs
            # Drop the latest: of a cycle that does not fit, the start then stays for good.
            while self.kept and not (keep_others and self.is_within_budget()):
                self.kept.popitem()
            uses = self._expected_uses(shift) if keep_others else 1
            solves = uses * sum(solves_for(side.m) for side in sides)
            try:
                self.kept[shift] = self.factor(shift, solves)
            except MemoryError:
                if not self.kept:
                    raise
                self.kept.clear()
                self.kept[shift] = self.factor(shift, solves)
            self._fetched += 1
        return self.kept[shift]

    def _expected_uses(self, shift: complex) -> int:
        if self.is_foreign or shift.imag:
            return _FEW_USES
        is_crowded = _USUALLY_KEPT * self._own_solver().bytes_in_double(shift) > REUSE_BUDGET
        return _FEW_USES if is_crowded else _MANY_USES

    def is_within_budget(self) -> bool:
        """Whether all that are kept can stay beside one more."""
        return self._fit(list(self.kept.values()))

    def _fit(self, factorizations: list[Any]) -> bool:
        if self.is_foreign:
            room = REUSE_BUDGET / (100 * self.pencil.entries)
            return len(factorizations) <= max(FOREIGN_KEPT, room)
        return bool(sum(x._factors.bytes for x in factorizations) <= REUSE_BUDGET)

    def relative_cost(self, columns: int) -> float:
        """A real factorization over a real step on so many columns, by operation counts."""
        if self.is_foreign:
            return 4.0 if self.system.n > 2000 else 0.0
        analysis, triangles = self.analyse(), 1 if self.pencil.symmetric else 2
        entries = analysis.factor_entries
        # In operations of a dense product. Entries moved through memory cost many of those.
        factorization = analysis.operations + 250 * triangles * max(0, entries - self.system.n)
        solve = entries * (30 + 10 * columns) + self.pencil.entries * (40 + 20 * columns)
        # The constant keeps small models, which are quick anyway, from trading rank for time.
        return factorization / (solve + 300 * self.system.n * columns + 2e8)

    def release(self) -> None:
        if not self.outlives_runs:
            self.kept.clear()
        if self.analysis is not None:
            self.analysis.release()


def is_solver_instance(solver: object) -> bool:
    return hasattr(solver, "factor") and not isinstance(solver, type)


def _advance_natively(steps: dict[Side, Factors]) -> None:
    widths, threads = {side: side.width for side in steps}, next(iter(steps)).threads
    while steps:
        try:
            _native.advance([(side.basis, x.shift, x.native) for side, x in steps.items()], threads)
            return
        except (np.linalg.LinAlgError, OverflowError, FloatingPointError) as error:
            steps = {side: x for side, x in steps.items() if side.width == widths[side]}
            if not isinstance(error, FloatingPointError):
                raise BreakdownError(next(iter(steps.values())).shift, list(steps)) from None
            for factors in steps.values():
                factors.note_failure()


def advance(steps: list[tuple[Side, complex, Any]], *, foreign: bool) -> None:
    """Extend each side by its shift and factorization."""
    if not foreign:
        for side, _, solver in steps:
            solver._factors.announce(side.m)
        _advance_natively({side: solver._factors for side, _, solver in steps})
        return
    for side, shift, solver in steps:
        kind = complex if shift.imag else float
        x = np.asarray(solver.solve(side.basis.residual_factor().astype(kind), trans=side.is_dual))
        if x.shape != (side.n, side.m) and (side.m, x.shape) != (1, (side.n,)):
            raise InputError(f"linear_solver returned shape {x.shape}, not {(side.n, side.m)}")
        block = np.require((x if shift.imag else x.real).reshape(side.n, side.m), kind, ["C", "A"])
        if not np.isfinite(block).all():
            raise SolveError(f"linear_solver returned NaN or infinity for the shift {shift}")
        try:
            side.basis.advance_with(shift, block.view(np.float64), side.threads)
        except OverflowError:
            raise BreakdownError(shift, [side]) from None
