"""When a run on a small model is finished densely."""

from __future__ import annotations

import math
from collections.abc import Callable

from .._adi.dense import DenseSide, DenseTrack, solve_densely
from .._adi.problem import OTHER_SIDE, Problem
from .._adi.side import Side
from .._adi.track import Track

#: Dense work on more states than this takes longer than any run.
_LARGEST = 1000
#: A basis is cheap up to this many columns, or twice the states. It also serves later equations.
_CHEAP_WIDTH = 1500
#: A dense Riccati equation takes as long as its recursion on n² over this many columns.
_QUADRATIC_COLUMNS = 150
#: A run that has taken this many steps is about to use up those that it has by default.
_MANY_STEPS = 450


def is_possible(track: Track, tol: float) -> bool:
    return bool(tol) and all(x.n <= _LARGEST for x in track.sides) and not track.problem.needs_basis


def has_outgrown(track: Track, tol: float, steps_left: int) -> bool:
    """Whether its basis is as wide as the model, and is on course to be far wider."""
    side = track.side
    if not is_possible(track, tol):
        return False
    if side.steps >= _MANY_STEPS:
        return True
    gained = -math.log(min(max(min(track.history, default=1.0), tol), 0.99))
    # With the poles as shifts, ADI ends after n steps.
    expected = min(side.steps * math.log(tol) / -gained, side.n, side.steps + steps_left)
    worth = side.n**2 / _QUADRATIC_COLUMNS if track.problem.Q.any() else 2 * side.n
    is_dear = side.m * max(expected, side.steps) > max(worth, _CHEAP_WIDTH)
    # An early trend can mislead, so half of that work must have been spent.
    return is_dear and side.width >= max(side.n, worth / 2)


def _gramian_of(problem: Problem) -> str | None:
    return f"lyapunov.{OTHER_SIDE[problem.side]}" if problem.family == "spectral" else None


def finished_densely(
    unfinished: list[Track],
    tracks: dict[str, Track],
    sides: dict[str, Side],
    is_good: Callable[[Track], bool],
) -> dict[str, Track]:
    """Those of `unfinished` that can be, by name."""
    dense: dict[str, DenseSide] = {}
    for name, side in sides.items():
        dense[name] = DenseSide(side, dense.get(OTHER_SIDE[name]))
    done: dict[str, Track] = {}
    still_open = {track.name for track in unfinished}
    for track in sorted(unfinished, key=lambda x: _gramian_of(x.problem) is not None):
        if track.problem.needs_basis or _gramian_of(track.problem) in still_open - done.keys():
            continue
        if found := solve_densely(track, dense, tracks | done):
            candidate = DenseTrack(track.problem, sides, found, track.history)
            if is_good(candidate):
                done[track.name] = candidate
    return _beside_the_rest(done, [track.problem for track in tracks.values()])


def carried_over(
    earlier: dict[str, Track], problems: dict[str, Problem], sides: dict[str, Side]
) -> dict[str, Track]:
    """The dense solutions of an earlier run, for one that goes on from it."""
    kept: dict[str, Track] = {
        name: DenseTrack(problems[name], sides, track.dense, track.history)
        for name, track in earlier.items()
        if isinstance(track, DenseTrack) and name in problems and not problems[name].needs_basis
    }
    return _beside_the_rest(kept, list(problems.values()))


def _beside_the_rest(done: dict[str, Track], problems: list[Problem]) -> dict[str, Track]:
    """A spectral equation that follows the bases takes its Gramian from them, so that must too."""
    needed = {_gramian_of(problem) for problem in problems if problem.name not in done}
    return {name: track for name, track in done.items() if name not in needed}
