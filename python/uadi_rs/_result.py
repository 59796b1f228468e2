"""The outcome of a run."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from . import _storage
from ._equations import Equation
from ._record import Record, Stats
from ._solution import Solution
from ._system import System
from .shifts import Shifts
from .shifts._state import shifts_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Mapping[str, Solution]):
    """A read-only mapping from the names of equations to their Solutions. Made by `solve`."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._solutions = {name: Solution(record, name) for name in record.tracks}

    def __getitem__(self, name: str) -> Solution:
        if name in self._solutions:
            return self._solutions[name]
        if name in self.skipped:
            raise KeyError(f"{name} was skipped: {self.skipped[name]}")
        raise KeyError(f"{name!r} is not in this result, which holds {', '.join(self)}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._solutions)

    def __len__(self) -> int:
        return len(self._solutions)

    @property
    def system(self) -> System:
        return self._record.systems["P"]

    @property
    def system2(self) -> System:
        """The system that owns the Q side."""
        return self._record.systems["Q"]

    @property
    def tol(self) -> float:
        return self._record.options.tol

    @property
    def converged(self) -> bool:
        """Whether every solution has."""
        return bool(self) and all(solution.converged for solution in self.values())

    @property
    def skipped(self) -> Mapping[str, str]:
        """The reason for each equation that was left out."""
        return MappingProxyType(self._record.skipped)

    @property
    def shifts(self) -> Shifts:
        """`alpha` and `beta`: one entry for each step of the sides P and Q."""
        return shifts_of(self._record.sides)

    @property
    def stats(self) -> Stats:
        return self._record.stats

    def extend(
        self, equations: str | Equation | Iterable[str | Equation] = (), **options: Any
    ) -> Result:
        """A new Result with further equations, a tighter `tol` or more steps.

        It keeps the equations and steps of this one, and solves only if it needs to. It inherits
        the options of `solve`, except `check`, `callback`, `progress` and `max_steps`, which
        counts new steps.
        """
        from ._solve import extend

        return extend(self._record, equations, options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an `.npz` file, atomically, that `load_result` reads back ready to extend."""
        _storage.write(self._record, path)

    def plot(self) -> Figure:
        """The residual histories, and the shifts in the plane."""
        from ._plots import plot_result

        return plot_result(self)

    def __repr__(self) -> str:
        width = max(map(len, ["equation", *self, *self.skipped]))
        lines = [f"{'equation':<{width}}   rank  residual  status"]
        for name, solution in self.items():
            status = "converged" if solution.converged else "NOT CONVERGED"
            note = f" ({solution.note})" if solution.note else ""
            lines.append(
                f"{name:<{width}}  {solution.rank:>5}  {solution.residual:8.1e}  {status}{note}"
            )
        lines += [f"{name:<{width}}  skipped: {why}" for name, why in self.skipped.items()]
        stats = self.stats
        lines.append(
            f"{stats.steps} steps, {stats.factorizations} factorizations, {stats.solves} solves, "
            f"{sum(stats.seconds.values()):.2f} s"
        )
        return "\n".join(lines)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (dict(_storage.entries(self._record)),)


def _unpickle(entries: dict[str, Any]) -> Result:
    """Stored pickles name this function: keep its name and argument."""
    return Result(_storage.restore(entries, "the pickle"))


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a file that `Result.save` wrote."""
    return Result(_storage.read(path))
