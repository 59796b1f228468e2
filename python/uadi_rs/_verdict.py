"""What the user is told about the measurements at the end of a run."""

from __future__ import annotations

import numpy as np

from ._options import Options
from ._record import Report
from ._schedule import ShiftLists
from ._tracks import Track
from ._verify import Measurement
from .shifts import Auto


def report(track: Track, measurement: Measurement, tol: float) -> Report:
    is_limited = measurement.residual > tol and measurement.is_all_rounding
    note = "rounding keeps the true residual above tol" if is_limited else ""
    return Report(measurement.residual, measurement.meets(tol), np.array(track.history), note)


def explain(
    failing: list[Track],
    measurements: dict[str, Measurement],
    options: Options,
    obstacle: str,
    has_foreign_solver: bool,
) -> str:
    """The message of a `ConvergenceError`."""
    worst = max(failing, key=lambda track: measurements[track.name].residual)
    measurement, tol, plan = measurements[worst.name], options.tol, options.shifts
    others = f" (and {len(failing) - 1} more)" if len(failing) > 1 else ""
    start = f"{worst.name}{others} did not converge"
    if measurement.is_all_rounding:
        cause = "rounding, or an inexact linear_solver," if has_foreign_solver else "rounding"
        return (
            f"{start}: {cause} keeps its true residual at {measurement.residual:.1e}, "
            f"far above tol={tol:g}. Ask for a larger tol, or scale the model better"
        )
    message = f"{start} {obstacle}: its residual is {measurement.residual:.1e}, tol is {tol:g}"
    if isinstance(plan, Auto):
        return f"{message}. The error's .result.extend() goes on from there"
    is_list = isinstance(plan, ShiftLists)
    source = "the given shifts" if is_list else f"the strategy {type(plan).__name__}"
    half = worst.history[len(worst.history) // 2 :]
    outcome = "stalled" if len(half) > 4 and not min(half) < 0.1 * half[0] else "ran"
    return f'{message}. It {outcome} with {source}; try shifts="auto"'
