"""What a strategy or a callback sees of a run."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, ComplexArray, count, with_conjugates
from .._errors import InputError
from .._factorizations import Factorizations
from .._linalg import norm2
from .._side import Side
from .._tracks import Track
from ._window import Window


class Strategy(Protocol):
    """Chooses shifts."""

    def next_shifts(self, state: State) -> ArrayLike:
        """One or more shifts in the open left half plane; a complex one stands for its pair.

        They are taken in order, and then the strategy is asked again.
        """


class Shifts(NamedTuple):
    """The shifts taken, one entry a step."""

    alpha: ComplexArray
    beta: ComplexArray


class Projection(NamedTuple):
    """`Q' A Q`, `Q' E Q` and `Q' B⊥` for an orthonormal Q; `B⊥ B⊥'` is the Lyapunov residual."""

    A: Array
    E: Array
    B: Array


def shifts_of(sides: dict[str, Side]) -> Shifts:
    return Shifts(*map(with_conjugates, _pairs_once(sides)))


def _pairs_once(sides: dict[str, Side]) -> list[list[complex]]:
    return [sides[name].shifts if name in sides else [] for name in "PQ"]


class State:
    """A run between two steps.

    Attributes:
        step: The steps of the longer side.
        residuals: An estimate of each equation's relative residual, by name.
        shifts: `alpha` and `beta` so far.
        sides: The sides that will take the next shifts: ("P",), ("Q",) or both.
        tol: The tolerance of the run.
        memory: A dict for the strategy's own use, empty at the start of each run. Setting
            `memory["reuse"] = False` tells the run that no shift will come again, so that it
            keeps no factorization.
    """

    def __init__(
        self,
        sides: dict[str, Side],
        tracks: dict[str, Track],
        unfinished: list[Track],
        group: list[Side],
        solvers: dict[str, Factorizations],
        tol: float,
        memory: dict[str, Any],
    ) -> None:
        self.step = max(side.steps for side in sides.values())
        self.residuals = {name: track.estimate for name, track in tracks.items()}
        self._taken = _pairs_once(sides)
        self.sides = tuple(side.name for side in group)
        self.tol, self.memory = tol, memory
        self._all_sides, self._group, self._solvers = sides, group, solvers
        self._unfinished = unfinished

    @cached_property
    def shifts(self) -> Shifts:
        return Shifts(*map(with_conjugates, self._taken))

    def project(self, columns: int = 20, *, side: str | None = None) -> Projection:
        """The Galerkin projection on the latest columns of a basis, or on B before any step.

        The default side is that of the equation furthest from `tol`. Side Q gives the dual system.
        """
        if side is not None and side not in self._all_sides:
            raise InputError(f"side must be one of {list(self._all_sides)}, not {side!r}")
        chosen = self._worst()[1] if side is None else self._all_sides[side]
        first = max(0, chosen.width - count(columns, "columns", least=1))
        window = Window(chosen)
        window.add(chosen.columns(first, chosen.width) if chosen.width else chosen.B)
        return Projection(window.A, window.E, window.residual())

    def _ranked(self) -> list[tuple[Track, Side]]:
        """The open equations of these sides, the furthest from `tol` first."""

        def urgency(pair: tuple[Track, Side]) -> tuple[bool, float, float]:
            track, side = pair
            # Of the Sylvester equation's two sides, the one that has come less far.
            left = 0.0
            if len(track.sides) > 1:
                left = norm2(track.residual_sketch(side)) / (norm2(side.sketched_input) or 1.0)
            return not track.is_waiting, track.estimate, left

        pairs = [(x, side) for x in self._unfinished for side in x.sides if side in self._group]
        return sorted(pairs, key=urgency, reverse=True)

    def _worst(self) -> tuple[Track, Side]:
        return self._ranked()[0]


def starting_shift(side: Side) -> complex:
    """The size of the Ritz value on B, which scales as the poles do and is never zero."""
    B = side.B / (abs(side.B).max() or 1.0)
    rate, mass = norm2(side.times_a(B)), norm2(side.times_e(B))
    if not (rate and mass):
        rate, mass = abs(side.A).max(), 1.0 if side.E is None else abs(side.E).max()
    return complex(-rate / mass if rate and mass else -1.0)


def mirrored(poles: ComplexArray) -> ComplexArray:
    """The poles that can serve as shifts, in the upper left quadrant and off the axis."""
    poles = poles[np.isfinite(poles) & (poles != 0)]
    size = abs(poles)
    imaginary = np.where(abs(poles.imag) > 1e-6 * size, abs(poles.imag), 0.0)
    return np.asarray(-np.maximum(abs(poles.real), 1e-10 * size) + 1j * imaginary)
