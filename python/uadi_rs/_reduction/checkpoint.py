"""How much a quantity computed from a solution would still change if the run went on."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._solution import Solution

#: Below this, a factored residual means nothing more.
TIGHTEST_TOL = 1e-28


@dataclass(frozen=True)
class Checkpoint:
    """An earlier point of a run, at which the residual was at least a hundred times larger.

    The factor then was the leading columns of the factor now, so comparing the two is free. Errors
    shrink at least as fast as the square root of the residual, which scales the change since then
    down to an estimate of the error that is left.
    """

    steps: int
    shrinkage: float


def checkpoint(solution: Solution) -> Checkpoint:
    history = np.concatenate([[1.0], solution.history])
    earlier = np.flatnonzero(history[:-1] >= 100 * history[-1])
    if not len(earlier):
        return Checkpoint(0, 1.0)
    steps = int(earlier[-1])
    return Checkpoint(steps, math.sqrt(history[-1] / history[steps]) if history[steps] else 0.0)


def reached(solution: Solution) -> float:
    """The factored residual, which goes on falling below the rounding in the true one."""
    history = solution.history
    return float(history[-1]) if len(history) else solution.residual
