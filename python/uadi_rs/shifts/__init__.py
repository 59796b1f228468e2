"""Shift strategies. Pass one as `shifts=`, or any object of your own that is a `Strategy`."""

from ._auto import Auto
from ._projection import Alternating, Balanced, Dominant, Projection1, Projection2
from ._spectrum import Heuristic, Wachspress
from ._state import Projection, Shifts, State, Strategy

__all__ = [
    "Alternating",
    "Auto",
    "Balanced",
    "Dominant",
    "Heuristic",
    "Projection",
    "Projection1",
    "Projection2",
    "Shifts",
    "State",
    "Strategy",
    "Wachspress",
]
