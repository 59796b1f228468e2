"""Which track follows which equation."""

from __future__ import annotations

from .._pencil.plant import Plant
from .gain_only import GainTrack
from .problem import Problem
from .projected import ProjectedTrack
from .side import Side
from .stabilising import StabilisingTrack
from .sylvester import SylvesterTrack
from .track import IndefiniteTrack, LyapunovTrack, Track
from .weighted import SpectralTrack, WeightedTrack

_BY_FAMILY: dict[str, type[Track]] = {
    "lyapunov": LyapunovTrack,
    "indefinite": IndefiniteTrack,
    "spectral": SpectralTrack,
    "sylvester": SylvesterTrack,
    "general": ProjectedTrack,
}


def needs_columns(problem: Problem, plant: Plant) -> bool:
    """Whether the basis must be kept. Only the plain recursion can carry a gain without it."""
    is_plain = problem.family == "custom" and not (len(plant.modes) or plant.model.dt)
    return not (problem.gain_only and (is_plain or problem.family == "lyapunov"))


def new_track(problem: Problem, sides: dict[str, Side]) -> Track:
    has_lead = problem.stabilises and len(sides[problem.side].lead)
    default: type[Track] = StabilisingTrack if has_lead else WeightedTrack
    if not sides[problem.side[0]].keeps_columns:
        default = GainTrack
    return _BY_FAMILY.get(problem.family, default)(problem, sides)
