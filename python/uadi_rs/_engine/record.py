"""Everything that a run leaves behind. Results and Solutions are views of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from .._adi.problem import Problem
from .._adi.side import Side
from .._adi.track import Track
from .._base.arrays import Array
from .._errors import InputError
from .._pencil.model import Model
from .._pencil.plant import Plant
from .._record import Stats
from .options import Options


@dataclass(frozen=True)
class Report:
    """The verdict on one equation."""

    residual: float
    converged: bool
    history: Array
    note: str = ""
    #: The relative error that the outputs see; NaN if it was not measured.
    output_error: float = float("nan")
    #: How far rounding has moved the transfer function, if the residual called for a look.
    ruin: float = 0.0


@dataclass(frozen=True)
class Record:
    #: The user's object that owns each side; one object twice unless `system2` was given.
    systems: dict[str, Any]
    models: dict[str, Model]
    #: Empty until a run has prepared them.
    plants: dict[str, Plant] = field(default_factory=dict)
    options: Options = field(default_factory=Options)
    sides: dict[str, Side] = field(default_factory=dict)
    tracks: dict[str, Track] = field(default_factory=dict)
    reports: dict[str, Report] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    stats: Stats = field(default_factory=Stats)

    @property
    def problems(self) -> list[Problem]:
        return [track.problem for track in self.tracks.values()]

    def require_bases(self) -> None:
        if any(problem.gain_only for problem in self.problems):
            raise InputError(
                "a run with gain_only keeps no basis, so it cannot be extended or stored"
            )

    def bases_only(self) -> Record:
        """Without its equations, so that a run on it solves only those that it is given."""
        self.require_bases()
        return replace(self, tracks={}, reports={}, skipped={})
