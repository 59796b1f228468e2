"""One equation of a run, as weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._base.linalg import least_eigenvalue

OTHER_SIDE = {"P": "Q", "Q": "P"}
#: The families that design a feedback, and so may have a solution for an unstable plant.
_FEEDBACK = ("lqg", "hinf", "custom", "general")


@dataclass(frozen=True, eq=False)
class Problem:
    """One equation of a run, with its weights for its own side. For `indefinite`, R is S."""

    name: str
    #: A built-in one, "sylvester", "custom", or "general" if R need not be definite.
    family: str
    #: "P", "Q", or "PQ" for the Sylvester equation.
    side: str
    R: Array
    F: Array
    Q: Array
    #: Whether it was asked for by name, so that it may not be skipped.
    required: bool = True
    #: Whether it is meant for the stable part alone, as the Gramians of a truncation are.
    stable_part: bool = False
    #: Whether its solution need not be kept, so that the run may forget its basis.
    gain_only: bool = False
    #: Whether the caller wants the basis itself, so that a dense solution would not serve.
    needs_basis: bool = False

    @property
    def stabilises(self) -> bool:
        """Whether its gain is meant to stabilise the plant, and can."""
        if self.family not in _FEEDBACK or not self.Q.any():
            return False
        return self.family == "general" or least_eigenvalue(self.Q) > -1e-10

    @property
    def allows_unstable(self) -> bool:
        return self.stable_part or self.stabilises

    def has_weights_of(self, other: Problem) -> bool:
        pairs = ((self.R, other.R), (self.F, other.F), (self.Q, other.Q))
        return self.side == other.side and all(np.array_equal(*pair) for pair in pairs)
