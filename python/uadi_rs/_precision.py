"""When factors are held in single precision, and what happens where that is not enough.

They take half the time and memory, but a solve then takes three sweeps to reach double precision.
So they pay where the factorization is dear beside its solves: on large 3-D meshes.
"""

from __future__ import annotations

from contextlib import suppress

from . import _native
from ._arrays import steps_of

#: Single precision saves as much time on this many operations of a factorization as it adds to a
#: solve for each entry of L. Beside that, each row of the solve counts as `_ENTRIES_PER_ROW`.
_OPERATIONS_PER_ENTRY = 45
_ENTRIES_PER_ROW = 60
#: Up to this many columns cost a solve about as much as one does.
_FEW_COLUMNS = 5


class Factorizer:
    """Factors one analysed pencil, in the precision that pays."""

    def __init__(self, analysis: _native.Analysis, n: int, threads: int) -> None:
        self.analysis, self.n, self.threads = analysis, n, threads
        #: False once single precision has failed for any shift.
        self.trusts_single = True
        #: How many factorizations were made again, in double precision.
        self.repeated = 0

    def break_even(self, shift: complex) -> float:
        """The number of solves of a few columns that use up what single precision saves."""
        entries = self.analysis.factor_entries + _ENTRIES_PER_ROW * self.n
        # A complex shift is four times the operations, and twice the solve.
        return steps_of(shift) * self.analysis.operations / (_OPERATIONS_PER_ENTRY * entries)

    def bytes_in_double(self, shift: complex) -> int:
        return 8 * steps_of(shift) * self.analysis.stored_entries

    def factor(self, shift: complex, expected_solves: float) -> Factors:
        if self.trusts_single and expected_solves < self.break_even(shift):
            with suppress(FloatingPointError):
                return Factors(self, shift, single=True)
            self.trusts_single = False
        return Factors(self, shift, single=False)


def solves_for(columns: int) -> float:
    """The cost of so many columns, in solves of a few."""
    return max(1.0, columns / _FEW_COLUMNS)


class Factors:
    """Those of `A + shift·E`. They move to double precision when single fails or stops paying."""

    def __init__(self, factorizer: Factorizer, shift: complex, *, single: bool) -> None:
        self.factorizer, self.shift, self.is_single = factorizer, shift, single
        self._solves = 0.0
        self._native: _native.Factorization | None = self._factored()

    def _factored(self) -> _native.Factorization:
        return self.factorizer.analysis.factor(self.shift, self.is_single, self.factorizer.threads)

    @property
    def native(self) -> _native.Factorization:
        native = self._native
        if native is None:
            native = self._native = self._factored()
            self.factorizer.repeated += 1
        return native

    @property
    def bytes(self) -> int:
        in_double = self.factorizer.bytes_in_double(self.shift)
        # Single factors come with a scale for each row.
        return in_double // 2 + 8 * self.factorizer.n if self.is_single else in_double

    def announce(self, columns: int) -> None:
        """Count a coming solve. Once the solves have lost as much time as a factorization in
        double precision takes, make that: no number of them then takes twice the best time."""
        self._solves += solves_for(columns)
        has_lost = self.is_single and self._solves > 2 * self.factorizer.break_even(self.shift)
        if has_lost and _native.has_memory(self.factorizer.bytes_in_double(self.shift)):
            self._leave_single()

    def note_failure(self) -> None:
        """After a `FloatingPointError`. The next solve has double precision."""
        self.factorizer.trusts_single = False
        if self.is_single:
            self._leave_single()

    def _leave_single(self) -> None:
        # The old factors go before the new ones come, so that both never need room at once.
        self.is_single, self._native = False, None
