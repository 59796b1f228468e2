"""The default strategy."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._adi.side import Side
from .._adi.track import Track
from .._base.arrays import ComplexArray, steps_of
from ._ritz import RitzModel, ritz_model
from ._spectrum import damping
from ._state import State, insight, mirrored, starting_shift

#: The window doubles while ten steps gain less than a digit.
_SLOW_STEPS = 10
_FIRST_WINDOW = 48
_LARGEST_WINDOW = 384
#: A sketch of 2,048 rows distorts wider windows enough to give false Ritz values.
_LARGEST_SKETCHED_WINDOW = 192
#: A factorization that costs less than this many steps is not worth a wider factor.
_REUSE_FROM = 0.5
#: The most steps that a new factorization is charged: even a dear one is used more than once.
_LARGEST_CHARGE = 2.5
_CHARGE_WHEN_SLOW = 0.25
#: Old shifts that fall far short of the model sit out a turn. This often in a row, they all do.
_BROKEN_PROMISES = 2
#: A complex factorization over a real one.
_COMPLEX_COST = 3.0
#: A shift on the grid will serve several turns, and each bears this much of its factorization.
_SHARE_ON_GRID = 0.2
#: With fewer digits than this still to gain, a new factorization has fewer turns to pay for it.
_LAST_DIGITS = 5.0
#: The window is made by solves, which smooth. So what it misses of the residual is mostly faster
#: than its poles, and is taken to be this much faster.
_BEYOND_THE_WINDOW = 2.0
#: No step is believed to leave less than this of the residual, whatever the model says.
_LEAST_LEFT = 3e-3


@dataclass(frozen=True)
class _Promise:
    """What the model predicted for shifts that were all used before."""

    equation: str
    residual: float
    #: The logarithm of the reduction.
    gain: float

    def was_kept(self, state: State) -> bool:
        now = state.residuals.get(self.equation, 0.0)
        return now <= self.residual * math.exp(-0.3 * self.gain)


@dataclass
class _Experience:
    """What `Auto` has learnt in one run."""

    window: int = _FIRST_WINDOW
    promise: _Promise | None = None
    #: How many promises in a row were not kept.
    broken: int = 0


@dataclass(frozen=True)
class _Grid:
    """Real shifts in geometric progression. Those taken freely leave uneven gaps, and each wide
    gap costs a step in every round of reuse."""

    anchor: float
    #: The logarithm of the ratio between neighbours.
    spacing: float

    @staticmethod
    def for_cost(anchor: float, cost: float) -> _Grid:
        """For a factorization that costs so many steps.

        A round of shifts with spacing h leaves about 4 exp(−π²/h) of the residual, so ten digits
        cost `cost/h + 23/(π² − h ln 4)` for each unit of log λ. This h is a little below the
        minimum of that, since a greedy choice skips the points that it does not need.
        """
        return _Grid(anchor, 1.1 * min(cost, 10.0) ** (1 / 3))

    def snapped(self, shifts: ComplexArray) -> ComplexArray:
        """With each real shift moved to the nearest point."""
        places = np.round(np.log(abs(shifts) / self.anchor) / self.spacing)
        return np.where(shifts.imag == 0, -self.anchor * np.exp(self.spacing * places), shifts)


@dataclass(frozen=True, kw_only=True)
class Auto:
    """Closed-loop Ritz values of the equation furthest from `tol`, chosen for the reduction they
    promise for their work, on a window that grows when progress is slow.

    Work is counted in operations, never by the clock, so the same input gives the same shifts.

    Parameters
    ----------
    reuse : bool
        Whether to take an earlier shift again while its factorization pays. Without
        reuse a large model takes longer, but gives a factor with fewer columns.
    """

    reuse: bool = True

    def next_shifts(self, state: State) -> list[complex]:
        """The shifts for the next few steps."""
        track, side = insight(state).worst()
        cache = insight(state).caches[side.name]
        memory: _Experience = state.memory.setdefault(_Experience.__name__, _Experience())
        cost = cache.solver.relative_cost(side.m)
        reuses = state.reuse = bool(self.reuse) and cost > _REUSE_FROM
        if not side.steps:
            return [starting_shift(side)]
        focus = track.focus.get(side.name)
        if focus is not None and focus.shift is not None:
            return [focus.shift]

        is_slow = _is_slow(track)
        if is_slow and side.width > memory.window:
            memory.window = min(2 * memory.window, _largest_window(side))
        model = ritz_model(track, side, memory.window, closed_loop=True, focus=focus)
        if model is None:
            return side.shifts[-1:]

        promise, memory.promise = memory.promise, None
        is_broken = promise is not None and not promise.was_kept(state)
        memory.broken = memory.broken + 1 if is_broken else 0
        kept = list(cache.kept) if reuses and memory.broken < _BROKEN_PROMISES else []
        if is_broken:
            kept = [shift for shift in kept if shift not in side.shifts[-2:]]
        charge = min(cost, _CHARGE_WHEN_SLOW if is_slow else _LARGEST_CHARGE) if reuses else 0.0
        is_on_grid = reuses and not is_slow and cache.is_within_budget()
        grid = _Grid.for_cost(abs(side.shifts[0]), cost) if is_on_grid else None
        if grid and focus is None and 0 < state.tol < track.estimate:
            digits_left = math.log10(track.estimate / state.tol)
            charge *= max(1.0, _LAST_DIGITS / max(digits_left, 0.5))
        # The eigenvalue problem grows with the cube of the window, so a wide one serves more steps.
        # So does one that need only choose between points of a grid, above all on a real spectrum.
        if memory.window > 2 * _FIRST_WINDOW:
            poles_per_step = 8
        else:
            is_symmetric = side.plant.pencil.native.symmetric
            poles_per_step = model.directions * (12 if not grid else 4 if is_symmetric else 8)
        steps = len(model.poles) // poles_per_step
        if focus is not None and focus.is_seen and track.estimate <= state.tol:
            # Little may be left to do, and the outputs are looked at after each step.
            steps = min(steps, 4)
        shifts, gain = _plan(model, kept, charge, max(1, steps), grid)
        if set(shifts) <= set(kept) and focus is None:
            memory.promise = _Promise(track.name, track.estimate, gain)
        return shifts or side.shifts[-1:]


def _is_slow(track: Track) -> bool:
    history = track.history
    return len(history) > _SLOW_STEPS and history[-1] > 0.1 * history[-1 - _SLOW_STEPS]


def _largest_window(side: Side) -> int:
    return _LARGEST_SKETCHED_WINDOW if len(side.sketched_input) < side.n else _LARGEST_WINDOW


def _plan(
    model: RitzModel, kept: list[complex], charge: float, steps: int, grid: _Grid | None = None
) -> tuple[list[complex], float]:
    """Shifts for so many steps, each the best for its work after those before it; and their gain.

    A step costs 1, and a factorization that is not in `kept` costs `charge`.
    """
    poles: ComplexArray = -abs(model.poles.real) + 1j * model.poles.imag
    left = (abs(model.residues) ** 2).sum(axis=1)
    if grid and model.unexplained > 0:
        outside = model.unexplained / max(1 - model.unexplained, 1e-3)
        left = np.append(left, outside * (abs(model.vectors @ model.residues) ** 2).sum())
        poles = np.append(poles, -_BEYOND_THE_WINDOW * abs(poles).max())
    ritz = mirrored(poles[poles.imag >= 0])
    # The best real shift for a complex pole is minus its modulus, and it takes one step, not two.
    fresh = np.concatenate([ritz, -abs(ritz[ritz.imag != 0])])
    candidates = np.concatenate([kept, grid.snapped(fresh) if grid else fresh])
    if not (len(candidates) and 0 < left.sum() < np.inf):
        return [], 0.0
    lengths = np.where(candidates.imag != 0, 2, 1)
    setup = charge * np.where(lengths == 2, _COMPLEX_COST, _SHARE_ON_GRID if grid else 1.0)
    setup[: len(kept)] = 0.0
    factors = np.nan_to_num(abs(damping(candidates, poles)) ** 2, nan=1.0)
    shifts: list[complex] = []
    total = 0.0
    while sum(map(steps_of, shifts)) < steps and left.any():
        gains = -np.log(factors @ left / left.sum() + _LEAST_LEFT**lengths)
        best = int(np.argmax(gains / (lengths + setup)))
        shifts.append(complex(candidates[best]))
        total += float(gains[best])
        left, setup[best] = factors[best] * left, 0.0
    return shifts, total


@dataclass(frozen=True)
class Replay:
    """The shifts of an earlier run on the same pencil, whose factorizations are at hand: once in
    order, then the best of them for as long as they make progress, and only then new ones."""

    shifts: list[complex]

    def next_shifts(self, state: State) -> list[complex]:
        track, side = insight(state).worst()
        if not side.steps:
            return self.shifts
        own_steps = side.steps - sum(map(steps_of, self.shifts))
        has_stalled = own_steps >= _SLOW_STEPS and _is_slow(track)
        focus = track.focus.get(side.name)
        is_forced = focus is not None and (focus.shift is not None or own_steps >= 3 * _SLOW_STEPS)
        if not (has_stalled or is_forced or _Experience.__name__ in state.memory):
            model = ritz_model(track, side, _FIRST_WINDOW, closed_loop=True, focus=focus)
            if model is not None:
                return _plan(model, list(dict.fromkeys(self.shifts)), 1e12, 2)[0] or self.shifts
        return Auto().next_shifts(state)
