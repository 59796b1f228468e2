"""A faithful small model of any system, from the basis of one Gramian.

The interpolant is `(−S' ⊗ I, L' ⊗ I, H, D)`, where S has one row a step. So it can be evaluated
on that many states, however many ports there are.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _native
from .._base.arrays import Array, ComplexArray
from .._engine.record import Record
from .._pencil import small
from .._pencil.model import Model, Ports
from .._reduction.gramians import stable_gramian
from .._reduction.parts import Frame
from .._result import extended, record_of
from .._solve import record_for


def one_gramian(
    source: object, options: dict[str, Any], tol: float, purpose: str
) -> tuple[Record, str]:
    """That of the stable part, on the side that has come further, or else has fewer columns."""
    record = record_for(source)
    model = record.models["P"]
    model.require_outputs(purpose)
    steps = {
        name: side.steps for name, side in record.sides.items() if record.models[name] is model
    }
    side = max(steps, key=lambda name: steps[name]) if steps else "P" if model.m <= model.p else "Q"
    options = {"tol": min(tol, record.options.tol or tol)} | options
    return record_of(extended(record, stable_gramian(record, side), options)), side


class Interpolant:
    """Of the finite part, unstable modes included."""

    def __init__(self, record: Record, name: str) -> None:
        side = record.sides[name]
        self.plant, self._is_dual = side.plant, side.is_dual
        S, L = _native.generator(side.shifts)
        #: A model with one input, whose outputs are the weights of the steps.
        self._core = side.plant.time.model(-S.T, Ports(L.T, np.eye(len(S)), np.zeros((len(S), 1))))
        self._H, self._D = side.outputs().reshape(len(side.C), len(S), side.m), side.D
        self.modes = Frame(side.plant).modes.model

    @property
    def parts(self) -> list[Model]:
        """Small models that have its poles."""
        return [self._core, self.modes]

    def _combined(self, weights: Any) -> Any:
        values = np.einsum("psm,ts->tpm", self._H, weights[:, :, 0], optimize=True) + self._D
        return values.transpose(0, 2, 1) if self._is_dual else values

    def _lead_feedthrough(self) -> Array:
        """What the map of discrete time has put into D for the modes, which they now bring along."""
        return self.plant.time.working(self.modes).D if self.modes.n else self.modes.D

    def response(self, points: ComplexArray) -> ComplexArray:
        own = self._combined(small.response(self._core, points)) - self._lead_feedthrough()
        return np.asarray(own + small.response(self.modes, points))

    def step_response(self, times: Array) -> Array:
        own = self._combined(small.step_response(self._core, times)) - self._lead_feedthrough()
        return np.asarray(own + small.step_response(self.modes, times))
