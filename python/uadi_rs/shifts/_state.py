"""What a strategy or a callback sees of a run."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._adi.side import Side
from .._adi.track import Track
from .._base.arrays import Array, ComplexArray, count, is_nearly_real, with_conjugates
from .._base.linalg import norm2
from .._errors import InputError
from .._pencil.cache import FactorCache
from ._window import Window


class Strategy(Protocol):
    """Chooses shifts."""

    def next_shifts(self, state: State) -> ArrayLike:
        """One or more shifts in the open left half plane; a complex one stands for its pair.

        They are taken in order, and then the strategy is asked again.
        """


class Shifts(NamedTuple):
    """The shifts taken, one entry a step.

    Attributes
    ----------
    alpha, beta : ndarray
        Those of the sides P and Q.
    """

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


@dataclass
class Memory:
    """What lasts from one choice of shifts to the next, for sides that share their shifts."""

    #: The strategy's own.
    notes: dict[str, Any] = field(default_factory=dict)
    reuse: bool = True

    @property
    def keeps_factorizations(self) -> bool:
        # Strategies written before `State.reuse` existed say so in their notes.
        return bool(self.notes.get("reuse", self.reuse))


@dataclass(frozen=True)
class Insight:
    """What the built-in strategies see of a run, beyond the members of `State`."""

    sides: dict[str, Side]
    #: Those that will take the next shifts.
    group: list[Side]
    unfinished: list[Track]
    caches: dict[str, FactorCache]

    def worst(self) -> tuple[Track, Side]:
        """The open equation of the group that is furthest from `tol`, and its side."""

        def urgency(pair: tuple[Track, Side]) -> tuple[bool, bool, float, float]:
            track, side = pair
            # Of the Sylvester equation's two sides, the one that has come less far.
            left = 0.0
            if len(track.sides) > 1:
                left = norm2(track.residual_sketch(side)) / (norm2(side.sketched_input) or 1.0)
            focus = track.focus.get(side.name)
            is_unseen = focus is not None and (focus.is_seen or focus.shift is not None)
            return not track.is_waiting, is_unseen, track.estimate, left

        pairs = [(x, side) for x in self.unfinished for side in x.sides if side in self.group]
        return max(pairs, key=urgency)


class State:
    """A run between two steps, as a strategy or a callback sees it.

    Attributes
    ----------
    step : int
        The steps of the longer side.
    residuals : dict
        An estimate of each equation's relative residual, by name.
    sides : tuple
        The sides that will take the next shifts: ("P",), ("Q",) or both.
    tol : float
        The tolerance of the run.
    memory : dict
        For the strategy's own use; empty at the start of each run.
    """

    def __init__(
        self, insight: Insight, tracks: dict[str, Track], tol: float, memory: Memory
    ) -> None:
        self.step = max(side.steps for side in insight.sides.values())
        self.residuals = {name: track.estimate for name, track in tracks.items()}
        self.sides = tuple(side.name for side in insight.group)
        self.tol, self.memory = tol, memory.notes
        self._taken, self._insight, self._memory = _pairs_once(insight.sides), insight, memory

    @cached_property
    def shifts(self) -> Shifts:
        """`alpha` and `beta` so far."""
        return Shifts(*map(with_conjugates, self._taken))

    @property
    def reuse(self) -> bool:
        """Whether the run keeps factorizations. Set it to False if no shift will come again;
        ``memory["reuse"] = False`` does the same."""
        return self._memory.keeps_factorizations

    @reuse.setter
    def reuse(self, value: bool) -> None:
        self._memory.reuse = bool(value)

    def project(self, columns: int = 20, *, side: str | None = None) -> Projection:
        """The Galerkin projection on the latest columns of a basis, or on B before any step.

        Parameters
        ----------
        columns : int
            How many of the latest columns to take.
        side : {"P", "Q"}, optional
            By default, that of the equation furthest from `tol`. Side Q gives the dual system.

        Returns
        -------
        Projection

        Raises
        ------
        InputError
            If the run has no such side.
        """
        sides = self._insight.sides
        if side is not None and side not in sides:
            raise InputError(f"side must be one of {list(sides)}, not {side!r}")
        chosen = self._insight.worst()[1] if side is None else sides[side]
        first = max(0, chosen.width - count(columns, "columns", least=1))
        window = Window(chosen)
        window.add(chosen.columns(first, chosen.width) if chosen.width else chosen.B)
        return Projection(window.A, window.E, window.residual())


def insight(state: State) -> Insight:
    """The one way from a State to the inside of its run."""
    return state._insight


def starting_shift(side: Side) -> complex:
    """The size of the largest unstable pole, or of the Ritz value on B. It is never zero."""
    if len(side.lead) and side.lead.modes.poles.real.max() > side.lead.modes.floor:
        return complex(-abs(side.lead.modes.poles).max())
    B = side.B / (abs(side.B).max() or 1.0)
    rate, mass = norm2(side.times_a(B)), norm2(side.times_e(B))
    if not (rate and mass):
        rate, mass = abs(side.A).max(), 1.0 if side.E is None else abs(side.E).max()
    return complex(-rate / mass if rate and mass else -1.0)


def mirrored(poles: ComplexArray) -> ComplexArray:
    """The poles that can serve as shifts, in the upper left quadrant and off the axis."""
    poles = poles[np.isfinite(poles) & (poles != 0)]
    size = abs(poles)
    imaginary = np.where(is_nearly_real(poles), 0.0, abs(poles.imag))
    return np.asarray(-np.maximum(abs(poles.real), 1e-10 * size) + 1j * imaginary)
