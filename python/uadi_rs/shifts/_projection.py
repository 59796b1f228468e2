"""The strategies of the UADI paper, which take their shifts from Ritz values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .._adi.side import Side
from .._base.arrays import Array, ComplexArray, count, shift_list
from .._errors import InputError
from ._state import State, insight, mirrored, starting_shift
from ._window import Window


@dataclass(frozen=True, kw_only=True)
class _Projecting(ABC):
    restart: int | None = 20
    first_shift: complex | None = None

    def __post_init__(self) -> None:
        if self.restart is not None:
            object.__setattr__(self, "restart", count(self.restart, "restart", least=1))
        if self.first_shift is not None:
            object.__setattr__(self, "first_shift", shift_list(self.first_shift, "first_shift")[0])

    def next_shifts(self, state: State) -> list[complex]:
        """The mirrored Ritz values that the rule picks."""
        state.reuse = False
        side = insight(state).worst()[1]
        if not side.steps:
            return [starting_shift(side) if self.first_shift is None else self.first_shift]
        shifts: list[complex] = mirrored(self._poles(state, side)).tolist()
        return shifts or side.shifts[-1:]

    @abstractmethod
    def _poles(self, state: State, side: Side) -> ComplexArray:
        """The Ritz values to use next, where `side` is that of the worst equation."""

    def _window(self, state: State, side: Side) -> Window:
        if side.name not in state.memory:
            state.memory[side.name] = Window(side, self.restart)
        window: Window = state.memory[side.name]
        return window

    def _dominant(self, state: State, side: Side) -> ComplexArray:
        window = self._window(state, side)
        window.follow()
        return _dominant_pole(window.A, window.E, window.residual())


def _dominant_pole(A: Array, E: Array, B: Array, C: Array | None = None) -> ComplexArray:
    """The pole with the largest `‖r_b‖ ‖r_c‖ / |Re λ|`; without C, `r_c` is `r_b`."""
    if not (A.size and B.any()):
        return np.zeros(0, complex)
    try:
        poles, vectors = np.linalg.eig(np.linalg.solve(E, A))
        residues = np.linalg.solve(vectors, np.linalg.solve(E, B / abs(B).max()))
    except np.linalg.LinAlgError:
        return np.zeros(0, complex)
    reached = np.linalg.norm(residues, axis=1)
    seen = reached if C is None else np.linalg.norm(C / (abs(C).max() or 1.0) @ vectors, axis=0)
    dominance = np.nan_to_num(reached * seen / abs(poles.real))
    return np.array([poles[np.argmax(dominance)]], dtype=complex)


def _all_poles(window: Window) -> ComplexArray:
    """Each pair once."""
    poles = np.asarray(la.eigvals(window.A, window.E) if window.A.size else [], dtype=complex)
    return poles[poles.imag >= 0]


@dataclass(frozen=True, kw_only=True)
class Projection1(_Projecting):
    """Projection-I of Benner, Kürschner and Saak: all Ritz values on the residual factor.

    Parameters
    ----------
    restart : int or None
        Keep earlier residual factors too, up to this many columns.
    first_shift : complex, optional
        By default, one that scales with the model. The paper's is −0.001.
    """

    restart: int | None = None

    def _poles(self, state: State, side: Side) -> ComplexArray:
        window = self._window(state, side)
        window.add(side.basis.residual_factor())
        return _all_poles(window)


@dataclass(frozen=True, kw_only=True)
class Projection2(_Projecting):
    """Projection-II of Benner, Kürschner and Saak: all Ritz values on the latest block of V.

    Parameters
    ----------
    restart : int or None
        Keep earlier blocks too, up to this many columns.
    first_shift : complex, optional
        By default, one that scales with the model. The paper's is −0.001.
    """

    restart: int | None = None

    def _poles(self, state: State, side: Side) -> ComplexArray:
        window = self._window(state, side)
        window.follow()
        return _all_poles(window)


@dataclass(frozen=True, kw_only=True)
class Dominant(_Projecting):
    """The paper's rule: the Ritz value that carries most of the Lyapunov residual.

    Parameters
    ----------
    restart : int or None
        The window starts again when it would pass this many columns.
    first_shift : complex, optional
        By default, one that scales with the model. The paper's is −0.001.
    """

    def _poles(self, state: State, side: Side) -> ComplexArray:
        return self._dominant(state, side)


@dataclass(frozen=True, kw_only=True)
class Alternating(_Projecting):
    """The paper's rule for Sylvester equations: `Dominant` on each side in turn, with α = β."""

    def _poles(self, state: State, side: Side) -> ComplexArray:
        turn = state.memory["turn"] = state.memory.get("turn", -1) + 1
        return self._dominant(state, insight(state).group[turn % len(insight(state).group)])


@dataclass(frozen=True, kw_only=True)
class Balanced(_Projecting):
    """The paper's rule for balanced truncation: the dominant pole of a Petrov-Galerkin projection
    on both bases of one system. While only one side is solving, it is `Dominant`."""

    def next_shifts(self, state: State) -> list[complex]:
        """The dominant pole of the two-sided projection, mirrored."""
        if len({id(side.plant) for side in insight(state).sides.values()}) > 1:
            raise InputError('the strategy Balanced needs one system; with two, use "alternating"')
        return super().next_shifts(state)

    def _poles(self, state: State, side: Side) -> ComplexArray:
        if len(insight(state).group) == 1:
            return self._dominant(state, side)
        right, left = windows = [self._window(state, member) for member in insight(state).group]
        for window in windows:
            window.follow()
        # With m ≠ p the windows differ in width; the latest columns of the wider one stay.
        width = min(len(window.A) for window in windows)
        V, W = (window.Q[:, len(window.A) - width :] for window in windows)
        A, E = W.T @ right.side.times_a(V), W.T @ right.side.times_e(V)
        B, C = W.T @ right.side.basis.residual_factor(), left.side.basis.residual_factor().T @ V
        pole = _dominant_pole(A, E, B, C)
        return pole if len(pole) else self._dominant(state, side)
