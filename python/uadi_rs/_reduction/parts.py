"""The parts of a reduced model: the modes that are kept, the reduced rest, and the polynomial."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, ComplexArray
from .._pencil import small
from .._pencil.model import Model
from .._pencil.plant import Plant
from .._pencil.polynomial import realization


@dataclass(frozen=True)
class Projected:
    """A small model, with `A = left' A right`, `left' E right = I` and `x ≈ right x̂`."""

    model: Model
    left: Array
    right: Array

    def leading(self, order: int) -> Projected:
        (B, C, _), A = self.model.ports, self.model.A[:order, :order]
        model = replace(self.model, A=A, B=B[:order], C=C[:, :order])
        # Copies, so that the other columns can be freed.
        return Projected(model, self.left[:, :order].copy(), self.right[:, :order].copy())

    def residualized(self, order: int) -> Projected:
        """The later states are taken to be at rest, and not to be zero. That keeps G(0)."""
        model, first = self.model, self.leading(order)
        (B, C, D), rest = model.ports, slice(order, None)
        coupled = model.A[rest, rest] - bool(model.dt) * np.eye(model.n - order)
        at_rest = -np.linalg.solve(coupled, np.hstack([model.A[rest, :order], B[rest]]))
        states, inputs = at_rest[:, :order], at_rest[:, order:]
        reach = model.A[:order, rest]
        A = first.model.A + reach @ states
        ports = (
            B[:order] + reach @ inputs,
            C[:, :order] + C[:, rest] @ states,
            D + C[:, rest] @ inputs,
        )
        right = first.right + self.right[:, rest] @ states
        return Projected(Model(A, *ports, None, model.dt), first.left, right)


def equivalent_poles(model: Model) -> ComplexArray:
    """The poles, as those of a continuous model with the same frequencies and damping."""
    return in_continuous_time(small.poles(model), model.dt)


def in_continuous_time(poles: ComplexArray, dt: float | None) -> ComplexArray:
    return np.log(poles[poles != 0]) / dt if dt else poles


def is_stable(model: Model) -> bool:
    return bool((equivalent_poles(model).real < 0).all())


class Frame:
    """What a reduced model keeps exactly: the unstable and marginal modes, and the polynomial."""

    def __init__(self, plant: Plant, *, keeps_modes: bool = True) -> None:
        self.plant, (B, C, D) = plant, plant.given_ports("P")
        count = len(plant.modes) if keeps_modes else 0
        left, right = plant.modes.left[:, :count], plant.modes.right[:, :count]
        left = left @ np.linalg.inv(left.T @ plant.times_given(right, mass=True)).T
        A = plant.modes.matrix[:count, :count]
        if plant.model.dt:
            A = left.T @ plant.times_given(right, mass=False)
        self.modes = Projected(
            Model(A, left.T @ B, C @ right, 0 * D, None, plant.model.dt), left, right
        )
        slopes = np.zeros((2, *D.shape)) if plant.infinite is None else plant.infinite.slopes
        self.polynomial = realization(slopes)
        self.poles: ComplexArray = plant.time.pole(plant.modes.poles[:count])

    @property
    def order(self) -> int:
        return self.modes.model.n + self.polynomial.n

    def finite(self, part: Model) -> Model:
        return small.in_parallel([self.modes.model, part]) if self.modes.model.n else part

    def around(self, part: Projected) -> Projected:
        """The whole model. The states of the polynomial have no columns in the bases but zeros."""
        if not self.order:
            return part
        zeros = np.zeros((len(part.left), self.polynomial.n))
        left = np.hstack([self.modes.left, part.left, zeros])
        right = np.hstack([self.modes.right, part.right, zeros])
        return Projected(self.plant.with_polynomial(self.finite(part.model)), left, right)
