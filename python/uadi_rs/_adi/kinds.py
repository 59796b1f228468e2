"""Which track follows which equation."""

from __future__ import annotations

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


def new_track(problem: Problem, sides: dict[str, Side]) -> Track:
    has_lead = problem.stabilises and len(sides[problem.side].lead)
    default = StabilisingTrack if has_lead else WeightedTrack
    return _BY_FAMILY.get(problem.family, default)(problem, sides)
