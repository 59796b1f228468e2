"""Everything that a run leaves behind. Results and Solutions are views of it."""

from __future__ import annotations

from dataclasses import dataclass, field

from . import _native
from ._arrays import Array
from ._equations import Problem
from ._options import Options
from ._side import Side
from ._system import System
from ._tracks import Track


@dataclass(frozen=True)
class Stats:
    """The work behind a Result, that of the Results it extends included."""

    #: Of the longer side.
    steps: int = 0
    #: Sparse factorizations for the steps.
    factorizations: int = 0
    #: Sparse solves, each on all columns of one side.
    solves: int = 0
    #: Wall time by phase.
    seconds: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Report:
    """The verdict on one equation."""

    residual: float
    converged: bool
    history: Array
    note: str = ""


@dataclass(frozen=True)
class Record:
    #: The system that owns each side; one object twice unless `system2` was given.
    systems: dict[str, System]
    options: Options = field(default_factory=Options)
    sides: dict[str, Side] = field(default_factory=dict)
    tracks: dict[str, Track] = field(default_factory=dict)
    reports: dict[str, Report] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    stats: Stats = field(default_factory=Stats)
    #: Kept so that `extend` need not order the pattern again.
    analyses: dict[str, _native.Analysis | None] = field(default_factory=dict)

    @property
    def problems(self) -> list[Problem]:
        return [track.problem for track in self.tracks.values()]
