"""A faithful small model within a band, from solves on the axis.

Almost undamped models have Gramians of full rank, yet few modes in a band. So the basis grows
where the projected model last changed most, until it stops changing. The projection is one-sided,
which keeps the symmetry of a structure and the passivity of a circuit.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base.arrays import Array, ComplexArray, is_nearly_real
from .._errors import ConvergenceError
from .._pencil import small
from .._pencil.eigen import BREAKDOWNS
from .._pencil.model import Model, Structure, dense, first_order
from .._pencil.own_solver import LIGHT_DAMPING, QuadraticSolver
from .checking import FullModel, points_at

#: A pole with less damping than this is taken to have none.
UNDAMPED = 1e-8
#: Around such a pole, errors count only beyond this share of its frequency.
_BETWEEN = 0.01
#: A sample on such a pole is moved off it by this share.
_ASIDE = 1e-6
#: At this damping, the whole of a sharp resonance shows between the resonances too.
_SMOOTHING = 0.03
#: A new column that keeps less than this of its length adds no direction.
_DEPENDENT = 1e-11
#: The columns that one factorization is made to give, by further moments if ports are few.
_COLUMNS_A_SAMPLE = 10
#: A sample within this share of an undamped resonance gives its frequency to rounding.
_MATCHED = 1e-4
_LARGEST_BASIS = 1500


class Resolved:
    """A small model, in a form that is quick at many points. E may be singular."""

    def __init__(self, model: Model, centre: float) -> None:
        self.model, self.centre = model, centre
        self._sigma = float(np.exp(centre * model.dt)) if model.dt else centre

    @cached_property
    def _inverted(self) -> Model:
        """With `(sE − A)⁻¹ B = μ (μ − A₁)⁻¹ B₁`, where `μ = 1/(σ − s)`."""
        model = self.model
        E = dense(model.mass)
        solved = np.linalg.solve(self._sigma * E - dense(model.A), np.hstack([E, model.B]))
        return Model(solved[:, : model.n], solved[:, model.n :], model.C, 0 * model.D)

    @cached_property
    def _triangular(self) -> small.Triangular:
        return small.Triangular(self._inverted)

    def response(self, points: ComplexArray, outputs: Array | None = None) -> ComplexArray:
        """With other `outputs`, there is no feedthrough."""
        mu = 1 / (self._sigma - points)
        values = mu[:, None, None] * self._triangular.response(mu, outputs)
        return np.asarray(values + self.model.D if outputs is None else values)

    def at(self, frequencies: Array) -> ComplexArray:
        return self.response(points_at(self.model, frequencies))

    @cached_property
    def poles(self) -> ComplexArray:
        """The finite ones, as those of a continuous model."""
        inverses = self._triangular.poles
        values = self._sigma - 1 / inverses[abs(inverses) > 1e-13 * abs(inverses).max(initial=0.0)]
        values = np.where(is_nearly_real(values), values.real, values)
        return np.asarray(np.log(values[values != 0]) / self.model.dt if self.model.dt else values)

    def undamped(self, low: float, high: float) -> Array:
        """The frequencies of its resonances without damping in a band."""
        poles = self.poles[abs(self.poles.real) <= UNDAMPED * abs(self.poles)]
        return np.sort(poles.imag[(poles.imag >= low) & (poles.imag <= high)])


def grid_within(models: list[Resolved], low: float, high: float) -> Array:
    """Every peak and valley of these models. The first decides where the error does not count."""
    poles = np.concatenate([model.poles for model in models])
    grid = small.telling_frequencies(poles, low, high)
    resonances = np.sort(poles.imag[poles.imag > 0])
    grid = np.concatenate([grid, (resonances[1:] + resonances[:-1]) / 2])
    sharp = models[0].undamped(low / 2, 2 * high)
    if len(sharp):
        gaps = np.diff(sharp, prepend=-np.inf, append=np.inf)
        gaps = np.where(gaps > _ASIDE * np.append(sharp, sharp[-1]), gaps, np.inf)
        margins = np.minimum(_BETWEEN * sharp, np.minimum(gaps[1:], gaps[:-1]) / 4)
        grid = np.concatenate([grid, sharp - margins, sharp + margins])
        grid = grid[(abs(grid[:, None] - sharp) >= 0.999 * margins).all(axis=1)]
    return np.unique(grid[(grid >= low) & (grid <= high)])


def galerkin(model: Model, basis: Array) -> Model:
    """The one-sided projection. That of a structure is a structure, and `basis` is for q."""
    if model.structure is None:
        A, E = (basis.T @ (x @ basis) for x in (model.A, model.mass))
        return Model(A, basis.T @ model.B, model.C @ basis, model.D, E, model.dt)
    n, projected = model.n // 2, [basis.T @ (x @ basis) for x in model.structure]
    for index, matrix in enumerate(projected):
        if abs(matrix - matrix.T).max(initial=0.0) <= 1e-9 * abs(matrix).max(initial=0.0):
            projected[index] = (matrix + matrix.T) / 2
    C, Cv = model.C[:, :n] @ basis, model.C[:, n:] @ basis
    return first_order(Structure(*projected), basis.T @ model.B[n:], C, Cv, model.D)


class Sampler:
    """The basis, and the projected model on it."""

    def __init__(
        self, full: FullModel, span: tuple[float, float], centre: float, rigid: Array
    ) -> None:
        self.full, self.span, self.centre = full, span, centre
        model = full.model
        self._size = model.n if model.structure is None else model.n // 2
        if model.structure is None:
            self._scales = np.sqrt(np.multiply(*full.pencil.scales(centre)))
        else:
            M, damping, K = (abs(x.diagonal()) for x in model.structure)
            sizes = K + centre * damping + centre**2 * M
            self._scales = 1 / np.sqrt(np.where(sizes > 0, sizes, sizes.max()))[:, None]
        inputs = model.B[-self._size :]
        outputs = model.C.T if model.structure is None else np.add(*np.hsplit(model.C, 2)).T
        self._is_collocated = inputs.shape == outputs.shape and bool((inputs == outputs).all())
        #: Orthonormal once divided by the scales.
        self._scaled = np.zeros((self._size, 0))
        self._take(rigid)
        self.rigid = self._scaled.shape[1]
        self._model: Resolved | None = None
        self._samples: list[float] = []

    @property
    def basis(self) -> Array:
        return np.asarray(self._scales * self._scaled)

    @property
    def model(self) -> Resolved:
        if self._model is None:
            projected = galerkin(self.full.model, self.basis)
            if self.rigid and projected.structure is not None:
                # Rigid motion strains nothing. Rounding would let it, and so move its poles.
                K = np.array(projected.structure.K)
                K[: self.rigid] = K[:, : self.rigid] = 0.0
                structure, n = projected.structure._replace(K=K), len(K)
                B, (C, Cv) = projected.B[n:], np.hsplit(projected.C, 2)
                projected = first_order(structure, B, C, Cv, projected.D)
            self._model = Resolved(projected, self.centre)
        return self._model

    def _take(self, columns: Any) -> None:
        block = np.hstack([columns.real, columns.imag]) / self._scales
        sizes = np.linalg.norm(block, axis=0)
        block = block[:, sizes > 0] / sizes[sizes > 0]
        for threshold in (_DEPENDENT, 0.1):
            for _ in range(2):
                block = block - self._scaled @ (self._scaled.T @ block)
            if block.size:
                Q, R, _ = la.qr(block, mode="economic", pivoting=True, check_finite=False)
                block = Q[:, abs(R.diagonal()) > threshold]
        self._scaled, self._model = np.hstack([self._scaled, block]), None

    def sample(self, omega: float) -> None:
        """Add the response at this frequency, and a few of its derivatives."""
        model, pencil, size = self.full.model, self.full.pencil, self._size
        self._samples.append(omega)
        for aside in (0.0, _ASIDE, 1e3 * _ASIDE):
            point = complex(points_at(model, omega)) + aside * (omega or self.span[0])
            try:
                factors = self.full.cache.for_check(-point)
                x = factors.solve(model.B)
                break
            except BREAKDOWNS:
                continue
        else:
            raise ConvergenceError(f"the system is singular at and around {omega:.6g} rad/s")
        if not aside:
            self.full.remember(omega, model.D - model.C @ x)
        self._take_moments(x, lambda x: factors.solve(pencil.times_e(x)), slice(size))
        if not self._is_collocated:
            self._take_moments(
                factors.solve(model.C.T, True),
                lambda x: factors.solve(pencil.times_e(x, True), True),
                slice(-size, None),
            )

    def _take_moments(self, x: Any, following: Callable[[Any], Any], rows: slice) -> None:
        """These rows of x, and of the blocks that follow it in a Krylov space."""
        scales, krylov = np.tile(self._scales, (len(x) // self._size, 1)), x[:, :0]
        for moment in range(max(1, _COLUMNS_A_SAMPLE // x.shape[1])):
            x = following(x) if moment else x
            # Without the earlier moments, so that a near resonance does not drown the rest.
            for _ in range(2):
                x = x - scales * (krylov @ (krylov.conj().T @ (x / scales)))
            if not x.any():
                break
            Q = np.linalg.qr(x / scales).Q
            x, krylov = scales * Q, np.hstack([krylov, Q])
            self._take(x[rows])

    def _sample_quickly(self, omega: float) -> None:
        """With light Rayleigh damping, real solves of the undamped structure span the same modes,
        for a third of the work."""
        solver, structure = self.full.cache.checker, self.full.model.structure
        if structure is None or not isinstance(solver, QuadraticSolver) or solver.is_cheap:
            return self.sample(omega)
        ratio = solver.damping_ratio(omega)
        if ratio > LIGHT_DAMPING:
            return self.sample(omega)
        M, loads = structure.M, self.full.model.B[self._size :]
        sensors = np.vstack(np.hsplit(self.full.model.C, 2)).T
        try:
            factors = solver.factor_undamped(omega * (1 + max(ratio, _ASIDE)))
            x = factors.solve(loads)
            self._take_moments(x, lambda x: factors.solve(M @ x), slice(None))
            if sensors.any() and not self._is_collocated:
                y = factors.solve(sensors[:, sensors.any(axis=0)], True)
                self._take_moments(y, lambda y: factors.solve(M.T @ y, True), slice(None))
        except BREAKDOWNS:
            return self.sample(omega)
        self._samples.append(omega)

    @property
    def is_complete(self) -> bool:
        """Whether the basis spans everything, so that the projected model is the full one."""
        return self._scaled.shape[1] >= self._size

    def start(self, *, at_rest: bool) -> None:
        """Sample across the band."""
        low, high = self.span
        frequencies = np.geomspace(low, high, 2 + int(np.log10(high / low) / 1.5))
        for omega in [0.0 if at_rest else low, *frequencies[1:-1]]:
            self._sample_quickly(float(omega))
        self._before = self.model
        self._sample_quickly(high)

    def refine(self, error: float, most_samples: int) -> None:
        """Sample until two samples in a row change the model by less than `error`."""
        calm = 0
        while not self.is_complete:
            omega, excess = self._largest_change(error)
            calm = calm + 1 if excess <= 1 else 0
            if calm == 2:
                return
            if len(self._samples) >= most_samples or self._scaled.shape[1] > _LARGEST_BASIS:
                raise ConvergenceError(
                    f"the band holds too many modes: after {len(self._samples)} solves and "
                    f"{self._scaled.shape[1]} columns the model still changes. Narrow the band"
                )
            self._before = self.model
            self._sample_quickly(omega)

    def _largest_change(self, error: float) -> tuple[float, float]:
        """Its frequency, and its size over what is allowed."""
        now, before, (low, high) = self.model, self._before, self.span
        grid = grid_within([now, before], low, high)
        inside = now.poles[(now.poles.imag >= low) & (now.poles.imag <= high)]
        damping = max((abs(inside.real) / abs(inside)).min(initial=1.0), _ASIDE)
        smooth = points_at(now.model, grid) * (
            np.exp(_SMOOTHING * grid * now.model.dt) if now.model.dt else 1 - 1j * _SMOOTHING
        )
        excess = np.zeros(len(grid))
        # A resonance that the basis lacks shows beside its peak only in proportion to its damping.
        for points, allowed in (
            (points_at(now.model, grid), error),
            (smooth, error * min(1, damping / _SMOOTHING)),
        ):
            values = now.response(points)
            noise = (1e-10 if points is smooth else 1e-12 / damping) * small.gains(values)
            excess = np.fmax(
                excess, small.gains(values - before.response(points)) / (allowed + noise)
            )
        worst = int(np.nan_to_num(excess).argmax())
        sharp = now.undamped(low, high)
        if excess[worst] <= 1 and len(sharp):
            # A weak resonance changes little between its neighbours, so each gets a sample.
            apart = abs(sharp[:, None] - self._samples).min(axis=1) / (_MATCHED * sharp)
            if apart.max() > 1:
                return float(sharp[apart.argmax()] * (1 + _MATCHED / 10)), float(apart.max())
        return float(grid[worst]), float(excess[worst])
