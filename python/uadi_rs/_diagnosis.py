"""Why a run is not converging. Suspects come from the basis; only the full pencil convicts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from ._arrays import Array, Matrix, format_number
from ._eigen import ClosedLoop, Eigenvalue, is_singular
from ._errors import NoSolutionError
from ._factorizations import Factorizations
from ._mass import why_singular
from ._ritz import ritz_model
from ._side import Side
from ._system import System
from ._tracks import Track

#: Steps without the residual halving, before a look at the poles. False alarms add to it.
_PATIENCE = 8
#: Growth of the residual that calls for a look at once.
_ALARMING_GROWTH = 1e3
#: A residual this small may stall for no other reason than rounding.
_HARMLESS = 1e-20

NO_SOLUTION = {
    "positive_real": "the system is not passive",
    "bounded_real": "the system is not contractive: its H∞ norm is not below 1",
    "hinf": "γ is too small: gamma must be larger for a stabilising solution to exist",
    "minimum_phase": "the system is not minimum phase",
    "spectral": "the system has no spectral factor: G loses rank on the imaginary axis",
    "custom": "with these weights there is no stabilising, positive semidefinite solution",
}


def no_solution_reason(track: Track) -> str:
    """What it means that the recursion of `track` has failed."""
    return NO_SOLUTION.get(track.problem.family, "the system is not stable, or too badly scaled")


@dataclass
class _Watch:
    """An equation's residual at the last look."""

    steps: int
    residual: float
    patience: int = _PATIENCE


@dataclass
class Diagnosis:
    solvers: dict[str, Factorizations]
    _watches: dict[str, _Watch] = field(default_factory=dict)
    _done: set[tuple[str, int]] = field(default_factory=set)

    def _is_first(self, check: str, side: Side) -> bool:
        key = (check, id(side.system))
        is_first = key not in self._done
        self._done.add(key)
        return is_first

    def check_mass(self, side: Side, meanwhile: Callable[[], object]) -> None:
        """Refuse a singular E. `meanwhile` may be called while that is tested."""
        E = side.system.E
        if E is not None and self._is_first("mass", side):
            evidence = why_singular(E, side.threads, meanwhile)
            if evidence:
                raise NoSolutionError(
                    f"singular E: {evidence}. That makes this a differential-algebraic model; "
                    "eliminate its algebraic states first"
                )

    def is_due(self, track: Track) -> bool:
        """Whether the equation has stalled or grown since the last look."""
        steps, residual = len(track.history), track.estimate
        watch = self._watches.setdefault(track.name, _Watch(steps, residual))
        has_grown = not residual <= _ALARMING_GROWTH * watch.residual
        if not has_grown and steps < watch.steps + watch.patience:
            watch.residual = min(watch.residual, residual)
            return False
        earlier = track.history[watch.steps - 1] if watch.steps else 1.0
        watch.steps, watch.residual = steps, residual
        return (has_grown or residual > 0.5 * earlier) and not residual < _HARMLESS

    def examine(self, track: Track, *, thorough: bool = False) -> str | None:
        """Raise if the system is at fault. Return the reason if only this equation is."""
        for side in track.sides:
            for guess in self._suspects(track, side, closed_loop=False, thorough=thorough):
                self.check_pole(side, guess)
                self._lose_patience(track)
        F, side = track.problem.F, track.side
        if F.any() and not track.problem.Q.any() and not track.has_failed:
            for guess in self._suspects(track, side, closed_loop=True, thorough=thorough):
                zero = self._eigenvalue(side, guess, side.B @ F)
                if zero is not None and (zero.is_unstable or zero.is_on_axis):
                    what = (
                        "it has a zero"
                        if track.problem.family != "custom"
                        else "A − B F C has a pole"
                    )
                    return f"{no_solution_reason(track)}: {what} at {_pair(zero.value)}"
                self._lose_patience(track)
        return None

    def look_back(self, tracks: list[Track]) -> None:
        """Raise if a basis shows an unstable pole that was too weakly reached to stall the run."""
        one_for_each_side = {side: track for track in tracks for side in track.sides}
        for side, track in one_for_each_side.items():
            for guess in self._suspects(track, side, closed_loop=False, thorough=False):
                if guess:
                    self.check_pole(side, guess)

    def _lose_patience(self, track: Track) -> None:
        if track.name in self._watches:
            self._watches[track.name].patience += _PATIENCE // 2

    def _suspects(
        self, track: Track, side: Side, *, closed_loop: bool, thorough: bool
    ) -> list[complex]:
        """Places on or right of the imaginary axis where there may be a pole."""
        shifts = np.array(side.shifts)
        suspects, smallest = [], abs(shifts).min(initial=np.inf)
        model = ritz_model(track, side, max(40, 4 * side.m), closed_loop=closed_loop)
        if model is not None:
            poles = model.poles
            smallest = min(smallest, abs(poles).min())
            near = np.flatnonzero((poles.real > -1e-6 * abs(poles)) & (poles.imag >= 0))
            fits = sorted((model.misfit(int(i)) / max(abs(poles[i]), 1e-300), i) for i in near)
            suspects = [complex(poles[i]) for fit, i in fits[:2] if thorough or fit < 0.02]
        if thorough and len(shifts):
            # A shift may have come so close to a pole on the axis as to hide it.
            least_damped = shifts[np.argmin(abs(shifts.real) / abs(shifts))]
            if abs(least_damped.real) < 1e-6 * abs(least_damped):
                suspects.append(complex(0, least_damped.imag))
        if not closed_loop and (thorough or smallest < 1e-7 * abs(shifts).max(initial=0.0)):
            suspects.insert(0, 0j)
        return suspects

    def check_pole(self, side: Side, guess: complex) -> None:
        """Raise if the pencil has an eigenvalue near `guess` that is not stable."""
        system, solver = side.system, self.solvers[side.name]
        if guess == 0:
            if self._is_first("zero", side) and is_singular(
                abs(system.A), lambda: solver.factor(0j)
            ):
                raise NoSolutionError(
                    "the system is not stable: A is singular, so it has a pole at zero"
                )
            return
        pole = self._eigenvalue(side, guess, np.zeros((side.n, 0)))
        if pole is None or pole.is_stable:
            return
        if pole.is_on_axis:
            raise NoSolutionError(
                "the system is not stable: it has a pole on the imaginary axis, "
                f"at ±{abs(pole.value.imag):.6g}j"
            )
        if pole.is_unstable:
            raise NoSolutionError(
                f"the system is not stable: (A, E) has the eigenvalue {_pair(pole.value)}"
                + _sign_hint(side)
            )
        if abs(pole.value) < 0.1 * abs(guess):
            self.check_pole(side, 0j)
        elif guess.real > 1e-4 * abs(guess):
            # A defective eigenvalue has no first-order bound, but still makes A − λE singular.
            sizes = abs(system.A) + abs(guess) * abs(_mass(system))
            if is_singular(sizes, lambda: solver.factor(-guess)):
                value = complex(
                    guess.real, guess.imag if abs(guess.imag) > 0.01 * abs(guess) else 0
                )
                raise NoSolutionError(
                    "the system is not stable: (A, E) has a repeated or ill-conditioned "
                    f"eigenvalue near {_pair(value)}"
                )

    def _eigenvalue(self, side: Side, guess: complex, gain: Array) -> Eigenvalue | None:
        """Of `(A − gain C, E)` on this side."""
        system, C = side.system, side.C[: gain.shape[1]]
        if side.is_dual:
            gain, C = C.T, gain.T
        pencil = ClosedLoop(system.A, _mass(system), gain, C, self.solvers[side.name].factor)
        return pencil.eigenvalue_near(guess)


def _mass(system: System) -> Matrix:
    return sp.eye_array(system.n, format="csc") if system.E is None else system.E


def _pair(value: complex) -> str:
    if abs(value.imag) <= 1e-9 * abs(value):
        return format_number(value.real)
    return f"{value.real:.6g} ± {abs(value.imag):.6g}j"


def _sign_hint(side: Side) -> str:
    A, E = side.system.A, side.system.E
    if (A.diagonal() * (1.0 if E is None else E.diagonal()) > 0).all():
        return (
            ". The diagonal of A is positive, as that of a stiffness matrix K is: "
            "if the sign was forgotten, pass A = −K"
        )
    return ""
