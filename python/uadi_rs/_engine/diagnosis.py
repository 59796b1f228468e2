"""Why a run is not converging.

The basis suggests where a pole may be. It counts only once the full pencil confirms it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from .._adi.probes import Loop
from .._adi.side import Side
from .._adi.track import Track
from .._base.arrays import Array
from .._pencil.cache import FactorCache
from .._pencil.eigen import DENSE, ClosedLoop, is_singular
from .._pencil.mode_search import ModeSearch
from .._pencil.modes import NearZero, UnstableError
from .._pencil.near_zero import is_stable_near_zero
from .._pencil.plant import Plant
from ..shifts._ritz import ritz_model
from .probing import Prober, slowest_pole

#: Steps without the residual halving, before a look at the poles. False alarms add to it.
_PATIENCE = 8
#: A Riccati equation can converge past an unstable pole, and all those steps are lost once it is
#: found. So it also gets a look after this many, and again each time that they have doubled.
_FIRST_LOOK = 32
#: Growth of the residual that calls for a look at once.
_ALARMING_GROWTH = 1e3
#: A residual this small may stall for no other reason than rounding.
_HARMLESS = 1e-20
#: The columns that are searched for suspects; enough to resolve the few poles that dominate.
_WINDOW = 40
#: A Ritz value or a shift that is damped less than this may stand for a pole on the axis.
_UNDAMPED = 1e-6
#: So may a shift whose real part is below this share of its blur.
_BLUR = 1e-13
#: A Ritz value that fits worse than this is an artefact, unless nothing else explains a failure.
_GOOD_FIT = 0.02
#: And one that moves by more than this share when the window shrinks.
_STEADY = 0.01
#: Shifts that span more than this may be heading for a pole at zero.
_WIDE_SPAN = 1e7
#: A search from one real point sees poles within this factor of it, densely or by Arnoldi's method.
_REACH_WHEN_DENSE, _REACH = 1e5, 1e3
#: How many suspects of one search are followed up.
_FOLLOWED = 4

NO_SOLUTION = {
    "positive_real": "the system is not passive",
    "bounded_real": "the system is not contractive: its H∞ norm is not below 1",
    "hinf": "γ is too small: gamma must be larger for a stabilising solution to exist",
    "minimum_phase": "the system is not minimum phase",
    "spectral": "the system has no spectral factor: G loses rank on the imaginary axis",
    "custom": "with these weights there is no stabilising, positive semidefinite solution",
    "general": "with these weights there is no stabilising solution",
}
_CANCELLED = (
    "D is too small beside G for float64: the terms of the equation cancel to rounding, so "
    "whether it has a solution cannot be told. Use a larger D"
)


def no_solution_reason(track: Track) -> str:
    """What it means that `track` has failed."""
    if track.is_cancelled:
        return track.failure or _CANCELLED
    general = NO_SOLUTION.get(track.problem.family, "the system is not stable, or too badly scaled")
    return track.failure or general


@dataclass
class _Watch:
    """An equation's residual at the last look."""

    steps: int
    residual: float
    patience: int = _PATIENCE
    next_look: int = _FIRST_LOOK


class Diagnosis:
    """Raises `UnstableError` where the system is at fault."""

    def __init__(self, caches: dict[str, FactorCache], prober: Prober, zero: NearZero) -> None:
        self._caches, self._prober, self._zero = caches, prober, zero
        self._watches: dict[str, _Watch] = {}
        self._checked_at_zero: set[int] = set()

    def is_due(self, track: Track) -> bool:
        """Whether the equation has stalled or grown since the last look, or one is overdue."""
        steps, residual = len(track.history), track.estimate
        watch = self._watches.setdefault(track.name, _Watch(steps, residual))
        if steps >= watch.next_look:
            watch.next_look = 2 * steps
            if track.problem.stabilises:
                return True
        has_grown = not residual <= _ALARMING_GROWTH * watch.residual
        if not has_grown and steps < watch.steps + watch.patience:
            watch.residual = min(watch.residual, residual)
            return False
        earlier = track.history[min(watch.steps, steps) - 1] if watch.steps and steps else 1.0
        watch.steps, watch.residual = steps, residual
        is_harmless = residual < _HARMLESS and not track.focus
        return (has_grown or residual > 0.5 * earlier) and not is_harmless

    def examine(self, track: Track, *, thorough: bool = False) -> str | None:
        """Raise if the system is at fault. Return the reason if only this equation is."""
        for side in track.sides:
            guesses = self._suspects(track, side, closed_loop=False, thorough=thorough)
            if thorough and (side.n <= DENSE or side.plant.pencil.is_uneven):
                guesses += self._search(side, None)
            for guess in guesses:
                self.check_pole(side, guess, guesses)
                self._lose_patience(track)
        problem = track.problem
        if problem.F.any() and not problem.Q.any() and not track.has_failed:
            loop = track.loop()
            assert loop is not None
            guesses = self._suspects(track, track.side, closed_loop=True, thorough=thorough)
            if thorough:
                guesses += self._search(track.side, loop)
            zero = self._confirmed(track.side, loop, guesses, also_on_axis=True)
            if zero is not None:
                return self.loop_failure(track, zero)
            if guesses:
                self._lose_patience(track)
        return None

    def look_back(self, tracks: list[Track]) -> None:
        """Raise if a basis shows an unstable pole that was too weakly reached to stall the run."""
        one_for_each_side = {side: track for track in tracks for side in track.sides}
        for side, track in one_for_each_side.items():
            # With many ports, the rows for a wider window are large beside the basis.
            for done in one_for_each_side:
                done.release()
            for guess in self._suspects(track, side, closed_loop=False, thorough=False):
                # A run converges on a pole at zero only if the working pencil hides its rounding.
                if guess or side.plant.time.blur(0.0):
                    self.check_pole(side, guess)

    def check_all_poles(self, side: Side) -> None:
        """For a small pencil, whose eigenvalues can all be had."""
        guesses = self._search(side, None)
        for guess in guesses:
            self.check_pole(side, guess, guesses)

    def unstable_loop_pole(self, track: Track, loop: Loop) -> complex | None:
        """A confirmed pole of the closed loop that is not stable."""
        side = track.side
        guesses = (
            [] if side.n <= DENSE else self._suspects(track, side, closed_loop=True, thorough=False)
        )
        if side.n <= DENSE or loop.from_output is not None or track.problem.stabilises:
            guesses += self._search(side, loop)
        pole = self._confirmed(side, loop, guesses, also_on_axis=not track.problem.Q.any())
        if pole is not None:
            self.check_pole(side, pole)
        return pole

    def clears_zero(self, track: Track) -> bool:
        """Whether its closed loop is clearly stable around zero, if the plant may not be."""
        side, radius = track.side, max(self._zero.ignored, self._zero.suspected)
        return not radius or is_stable_near_zero(
            self._closed_loop(side, track.loop()), radius, side.plant.pencil
        )

    def mode_search(self, side_name: str, plant: Plant) -> ModeSearch:
        solver = self._caches[side_name].checker
        return ModeSearch(solver, plant.modes, plant.fastest, self._zero)

    def loop_failure(self, track: Track, pole: complex) -> str:
        what = (
            "it has a zero"
            if track.problem.family == "minimum_phase"
            else "its closed loop has a pole"
        )
        if track.problem.family == "custom" and not track.problem.Q.any():
            what = "A − B F C has a pole"
        return f"{no_solution_reason(track)}: {what} at {track.side.plant.time.describe(pole)}"

    def _lose_patience(self, track: Track) -> None:
        if track.name in self._watches:
            self._watches[track.name].patience += _PATIENCE // 2

    def _suspects(
        self, track: Track, side: Side, *, closed_loop: bool, thorough: bool
    ) -> list[complex]:
        """Places on or right of the imaginary axis where the basis suggests a pole."""
        shifts = np.array(side.shifts)
        suspects, smallest = [], abs(shifts).min(initial=np.inf)
        # Of many inputs, a window follows those with the largest residual, where such a pole shows.
        columns = max(_WINDOW, 4 * side.m) if 4 * side.m <= 3 * _WINDOW else 3 * _WINDOW // 2
        focus = track.focus.get(side.name)
        model = ritz_model(track, side, columns, closed_loop=closed_loop, focus=focus)
        if model is not None:
            poles = model.poles
            smallest = min(smallest, abs(poles).min())
            is_near = (poles.real > -_UNDAMPED * abs(poles)) & (abs(poles) < side.plant.fastest)
            near = np.flatnonzero(is_near & (poles.imag >= 0))
            fits = sorted((model.misfit(int(i)), i) for i in near)
            suspects = [complex(poles[i]) for fit, i in fits[:2] if thorough or fit < _GOOD_FIT]
        if suspects and not (thorough or self._caches[side.name].checker.is_cheap):
            # Following one up takes factorizations. An artefact moves when the window changes.
            other = ritz_model(track, side, 2 * columns // 3, closed_loop=closed_loop, focus=focus)
            again = np.zeros(0) if other is None else other.poles
            suspects = [x for x in suspects if (abs(again - x) <= _STEADY * abs(x)).any()]
        if thorough and len(shifts):
            # A shift may have come so close to a pole on the axis as to hide it.
            least_damped = shifts[np.argmin(abs(shifts.real) / abs(shifts))]
            if abs(least_damped.real) < _UNDAMPED * abs(least_damped):
                suspects.append(complex(0, least_damped.imag))
        # A run that converges on a pole within rounding of the axis needs a shift as near.
        blurred = shifts[abs(shifts.real) < _BLUR * side.plant.time.blur(shifts)]
        suspects += [complex(0, abs(x.imag)) for x in blurred[-1:]]
        if not closed_loop and (thorough or _WIDE_SPAN * smallest < abs(shifts).max(initial=0.0)):
            suspects.insert(0, 0j)
        return suspects

    def _search(self, side: Side, loop: Loop | None) -> list[complex]:
        """Suspects from the full pencil itself, across all of its time scales."""
        plant, closed = side.plant, self._closed_loop(side, loop)
        probes = self._prober.ensure(side, deep=True)
        assert probes.slowest is not None
        sizes = [probes.slowest, *probes.points[1:], *map(abs, side.shifts)]
        low, high = min(sizes), max(sizes)
        reach = _REACH_WHEN_DENSE if side.n <= DENSE else _REACH
        # A feedback can put poles far below those of the plant.
        low /= 1.0 if loop is None else math.sqrt(reach)
        count = 1 + math.floor(math.log(high / low, reach) + 0.5)
        guesses: list[complex] = []
        for point in 1.2345678 * low * reach ** np.arange(count) * (reach**0.25):
            point = -plant.usable(complex(-point)).real
            found = closed.suspects(point, plant.pencil.scales(point)[1])
            found = [
                x for x in found if abs(x) < plant.fastest or (loop and plant.infinite is None)
            ]
            if loop is None:
                known = plant.modes.poles
                found = [
                    x for x in found if (abs(known - x) > 1e-6 * abs(x) + plant.modes.floor).all()
                ]
            found = [x for x in found if all(abs(x - y) > 1e-6 * abs(x) for y in guesses)]
            guesses += found if side.n <= DENSE else found[:_FOLLOWED]
        return guesses

    def _closed_loop(self, side: Side, loop: Loop | None) -> ClosedLoop:
        gain, C = (np.zeros((side.n, 0)), np.zeros((0, side.n))) if loop is None else loop[:2]
        if side.is_dual:
            gain, C = C.T, gain.T
        pencil, factor = side.plant.pencil, self._caches[side.name].for_check
        return ClosedLoop(pencil.A, pencil.mass, gain, C, factor, pencil.rounded_sizes)

    def _confirmed(
        self, side: Side, loop: Loop, guesses: list[complex], *, also_on_axis: bool
    ) -> complex | None:
        closed = self._closed_loop(side, loop)
        for guess in guesses:
            pole = closed.eigenvalue_near(guess or complex(side.plant.modes.floor))
            if pole is not None and (pole.is_unstable or (also_on_axis and pole.is_on_axis)):
                return pole.value
        return None

    def check_pole(self, side: Side, guess: complex, others: list[complex] | None = None) -> None:
        """Raise if the pencil has an eigenvalue near `guess` that is not stable, and not known."""
        plant, guesses = side.plant, [guess, *(others or [])]
        if abs(guess) < self._zero.ignored:
            return
        if guess == 0:
            if not self._may_have_pole_at_zero(side):
                return
        elif not len(plant.modes):
            pole = self._closed_loop(side, None).eigenvalue_near(guess)
            if pole is None or pole.is_stable or abs(pole.value) < self._zero.ignored:
                return
            if abs(pole.value) < plant.fastest and (pole.is_on_axis or pole.is_unstable):
                self._raise(side, pole.value, pole.is_on_axis, [pole.value, *guesses])
            if abs(pole.value) < 0.1 * abs(guess):
                return self.check_pole(side, 0j, others)
        # A multiple pole has no first-order bound, so its whole cluster is examined.
        search = self.mode_search(side.name, plant)
        search.take_near(guess)
        if len(search.found) > len(plant.modes):
            modes = search.found
            value = complex(modes.poles[-1]) if abs(modes.poles[-1]) > modes.floor else 0j
            self._raise(side, value, bool(modes.is_marginal[-1]), [value, *guesses])

    def _may_have_pole_at_zero(self, side: Side) -> bool:
        if id(side.plant) in self._checked_at_zero or side.plant.modes.floor:
            return False
        self._checked_at_zero.add(id(side.plant))
        point, factors = self._prober.at_rest(side)
        if point:
            return slowest_pole(side, factors) < _REACH * point
        return is_singular(side.plant.pencil.rounded_sizes()[0], lambda: factors)

    def _raise(
        self, side: Side, pole: complex, is_on_axis: bool, guesses: list[complex]
    ) -> NoReturn:
        time = side.plant.time
        if not pole:
            singular = "" if side.plant.model.dt else "A is singular, so "
            cause = f"{singular}it has a pole at {time.at_rest}"
        elif is_on_axis:
            place = time.describe(1j * pole.imag).removeprefix("0 ").replace("± ", "±")
            cause = f"it has a pole on {time.boundary}, at {place}"
        else:
            cause = f"(A, E) has the eigenvalue {time.describe(pole)}{_sign_hint(side)}"
        raise UnstableError(f"the system is not stable: {cause}", guesses)


def _sign_hint(side: Side) -> str:
    model = side.plant.model
    diagonal: Array = model.A.diagonal() * model.mass.diagonal()
    if (diagonal > 0).all() and not model.dt:
        return (
            ". The diagonal of A is positive, as that of a stiffness matrix K is: "
            "if the sign was forgotten, pass A = −K"
        )
    return ""
