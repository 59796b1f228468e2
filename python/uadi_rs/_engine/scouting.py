"""The search for poles that a stabilising solution has left where they were.

A mode that an equation's constant term misses leaves no trace in its residual, yet its gain must
move it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._adi.problem import OTHER_SIDE, Problem
from .._pencil.cache import FactorCache
from .._pencil.eigen import DENSE
from .._pencil.model import Ports
from .._pencil.modes import UnclearModesError
from .._pencil.plant import Plant
from ..shifts._auto import Replay
from .families import family_weights
from .options import Options
from .record import Record
from .run import Clock, Run

#: The search sees modes that the other side's ports reach by the root of this.
_TOL, _STEPS = 1e-8, 120


def check_designs(run: Run) -> None:
    """Raise if the plant has such a mode, or if one at zero may be left in a closed loop."""
    designs = [x for x in run.tracks.values() if x.problem.stabilises and x.known_error is None]
    for side in dict.fromkeys(x.side for x in designs if x.problem.required):
        plant, name, cache = side.plant, OTHER_SIDE[side.name], run.caches[side.name]
        if side.n <= DENSE:
            run.diagnosis.check_all_poles(side)
        elif not (name in run.sides and run.sides[name].plant is plant and run.sides[name].steps):
            if cache.rules_out_growth():
                run.diagnosis.check_pole(side, 0j)
            else:
                _scout(run, plant, name, cache)
    for track in designs:
        is_converged = run.measurements[track.name].meets(run.options.tol)
        if is_converged and not run.diagnosis.clears_zero(track):
            raise UnclearModesError(
                f"{track.name}: its closed loop may not be stable. The plant has poles that "
                f"rounding cannot tell from {track.side.plant.time.at_rest}. Check that the inputs "
                "reach every integrator, and that the outputs see it"
            )


def _scout(run: Run, plant: Plant, name: str, cache: FactorCache) -> None:
    """One column of a Lyapunov equation on the other side, with the factorizations at hand."""
    B, C, _ = plant.ports[name]
    sizes = abs(B).max(axis=0).clip(1e-300)
    mix = np.random.default_rng(0).uniform(0.5, 1.5, B.shape[1]) / sizes
    ports = Ports((B @ mix)[:, None], C[:0], np.zeros((0, 1)))
    weights = family_weights("lyapunov", ports.D)
    is_lean = not run.sides[OTHER_SIDE[name]].keeps_columns
    problem = Problem("scout", "lyapunov", name, *weights, stable_part=True, gain_only=is_lean)
    options = Options(_TOL, _STEPS, threads=run.options.threads, check=False)
    shifts = Replay(list(cache.kept)) if cache.kept else "auto"
    options = options.updated({"shifts": shifts}, run.earlier.models, {})
    record = Record({}, {}, dict.fromkeys("PQ", replace(plant, ports={name: ports})))
    counted, caches = cache.counted, dict.fromkeys("PQ", cache)
    try:
        hunt = Run(record, {"scout": problem}, options, caches, Clock({}), run.zero)
        hunt.iterate()
        hunt.conclude()
    finally:
        cache.counted = counted
