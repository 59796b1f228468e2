"""A faithful small model of any system, from the basis of one Gramian.

The interpolant is `(−S' ⊗ I, L' ⊗ I, H, D)`, where S has one row a step. So it can be evaluated
on that many states, however many ports there are.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _native
from .._base.arrays import Array, ComplexArray
from .._engine.record import Record
from .._pencil import small
from .._pencil.model import Model, Ports
from .._reduction.checking import spectrum_of
from .._reduction.exact import Exact, exact_or_started
from .._reduction.gramians import stable_gramian
from .._reduction.parts import Frame
from .._result import extended, record_of
from .._solve import record_for


def one_gramian(
    source: object, options: dict[str, Any], tol: float, purpose: str
) -> tuple[Record, str] | Exact:
    """That of the stable part, on the side that has come further, or else has fewer columns."""
    record = record_for(source)
    model = record.models["P"]
    model.require_outputs(purpose)
    steps = {
        name: side.steps for name, side in record.sides.items() if record.models[name] is model
    }
    side = max(steps, key=lambda name: steps[name]) if steps else "P" if model.m <= model.p else "Q"
    wanted = replace(stable_gramian(record, side), needs_basis=True)
    start = exact_or_started(record, wanted, options)
    if isinstance(start, Exact):
        return start
    options = {"tol": min(tol, record.options.tol or tol)} | options
    return record_of(extended(start, wanted, options)), side


class Interpolant:
    """Of the finite part, unstable modes included."""

    def __init__(self, found: tuple[Record, str] | Exact) -> None:
        record, name = (found.record, "P") if isinstance(found, Exact) else found
        plant = self.plant = record.plants[name]
        self._is_dual, (B, C, self._D) = name == "Q", plant.ports[name]
        if isinstance(found, Exact):
            # A small model stands for itself, with no steps and all its modes beside them.
            S, L, H = np.zeros((0, 0)), np.zeros((1, 0)), np.zeros((len(C), 0))
            self.modes, self.span = replace(found.explicit, D=0 * self._D), found.span
            self._offset = 0 * self._D
        else:
            (S, L), H = _native.generator(record.sides[name].shifts), record.sides[name].outputs()
            self.modes, self.span = Frame(plant).modes.model, spectrum_of(record)
            # The map of discrete time has put this into D for the modes, which bring their own.
            self._offset = plant.time.working(self.modes).D if self.modes.n else self.modes.D
        #: A model with one input, whose outputs are the weights of the steps.
        self._core = plant.time.model(-S.T, Ports(L.T, np.eye(len(S)), np.zeros((len(S), 1))))
        self._H = H.reshape(len(C), len(S), B.shape[1])

    @property
    def parts(self) -> list[Model]:
        """Small models that have its poles."""
        return [self._core, self.modes]

    def _combined(self, weights: Any) -> Any:
        values = np.einsum("psm,ts->tpm", self._H, weights[:, :, 0], optimize=True) + self._D
        return values.transpose(0, 2, 1) if self._is_dual else values

    @cached_property
    def _triangular(self) -> list[small.Triangular]:
        return list(map(small.Triangular, self.parts))

    def response(self, points: ComplexArray) -> ComplexArray:
        core, modes = (part.response(points) for part in self._triangular)
        return np.asarray(self._combined(core + self._core.D) - self._offset + modes)

    def step_response(self, times: Array) -> Array:
        own = self._combined(small.step_response(self._core, times)) - self._offset
        return np.asarray(own + small.step_response(self.modes, times))
