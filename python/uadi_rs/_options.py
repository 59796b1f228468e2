"""The options of a run, checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ._arrays import Array, count, number, weight
from ._equations import Parameters
from ._errors import InputError
from ._factorizations import is_solver_instance
from ._schedule import as_plan
from ._system import System
from ._threads import thread_count


@dataclass(frozen=True)
class Options:
    tol: float = 1e-10
    max_steps: int = 500
    #: After `updated`, a strategy or `ShiftLists`.
    shifts: Any = "auto"
    #: For the sides P and Q.
    gamma: tuple[float, float] | None = None
    S1: Array | None = None
    S2: Array | None = None
    threads: int | None = None
    linear_solver: Any = None
    progress: bool = False
    callback: Callable[[Any], object] | None = None
    check: bool = True

    def inherited(self) -> Options:
        """What a later `extend` starts from."""
        return replace(self, max_steps=Options.max_steps, progress=False, callback=None, check=True)

    def updated(
        self, changes: dict[str, Any], systems: dict[str, System], taken: dict[str, int]
    ) -> Options:
        """With `changes` applied, for a run whose sides have `taken` so many shifts."""
        known = [field.name for field in fields(self)]
        for name in changes.keys() - known:
            raise InputError(f"unknown option {name!r}; the options are {', '.join(known)}")
        raw = replace(self, **changes)
        thread_count(raw.threads)
        if raw.callback is not None and not callable(raw.callback):
            raise InputError(f"callback must be a function, not {raw.callback!r}")
        _check_linear_solver(raw.linear_solver, systems)
        tol = number(raw.tol, "tol", allow_zero=True)
        if tol == 0 and raw.check:
            raise InputError("tol must be positive, unless check=False")
        return replace(
            raw,
            tol=tol,
            max_steps=count(raw.max_steps, "max_steps", least=0),
            shifts=as_plan(raw.shifts, taken),
            gamma=gamma_pair(raw.gamma),
            S1=_indefinite_weight(raw.S1, "S1", systems["P"].m),
            S2=_indefinite_weight(raw.S2, "S2", systems["Q"].p),
        )

    def parameters(self) -> Parameters:
        weights = {side: S for side, S in (("P", self.S1), ("Q", self.S2)) if S is not None}
        return Parameters(dict(zip("PQ", self.gamma or (), strict=False)), weights)


def gamma_pair(value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    is_sequence = isinstance(value, list | tuple) or np.ndim(value) == 1
    pair = tuple(value) if is_sequence else (value, value)
    if len(pair) != 2:
        raise InputError(f"gamma must be a number or a pair (P, Q), not {value!r}")
    return number(pair[0], "gamma"), number(pair[1], "gamma")


def _indefinite_weight(value: object, name: str, size: int) -> Array | None:
    if value is None:
        return None
    matrix = weight(value, name, symmetric=False)
    if matrix.shape != (size, size):
        raise InputError(f"{name} has shape {matrix.shape}, but must have shape {(size, size)}")
    return matrix


def _check_linear_solver(solver: object, systems: dict[str, System]) -> None:
    if is_solver_instance(solver):
        if systems["P"] is not systems["Q"]:
            raise InputError("with two systems, linear_solver must be a class, not an instance")
    elif solver is not None and not callable(solver):
        raise InputError(f"linear_solver must be shaped like ShiftedSolver, but is {solver!r}")
