"""Truncation of a small model by its Gramians over a band, which are sums over frequencies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base.arrays import Array, ComplexArray
from .._base.linalg import triangle_of
from .._pencil import small
from .._pencil.model import Model, dense
from .checking import points_at
from .parts import Projected, equivalent_poles
from .sampled import UNDAMPED, Resolved, galerkin

#: Singular values below this share of the largest are rounding.
_NOISE = 1e-14
#: A matrix is symmetric, or semidefinite, if it misses by less than this share.
_NEARLY = 1e-10


class Family(ABC):
    """The reduced models of all orders that one small model gives."""

    #: The singular values.
    values: Array
    #: The lowest order, the lowest that keeps every undamped resonance, and the highest.
    least = whole = 0
    most: int

    @abstractmethod
    def member(self, order: int) -> Projected | None:
        """None if there is no sound model of this order."""


def _snapshots(rich: Resolved, points: Any, *, dual: bool) -> ComplexArray:
    """The states, or the adjoint states, of shape (points, n, ports)."""
    source = Resolved(rich.model.dual, rich.centre) if dual else rich
    return source.response(points, np.eye(rich.model.n))


def _real_columns(snapshots: ComplexArray) -> Array:
    """With the same Gramian, in no more columns than rows."""
    rows = np.nan_to_num(snapshots).transpose(0, 2, 1).reshape(-1, snapshots.shape[1])
    return triangle_of(np.vstack([rows.real, rows.imag])).T


def _is_semidefinite(matrix: Array) -> bool:
    size = abs(matrix).max(initial=0.0)
    is_symmetric = abs(matrix - matrix.T).max(initial=0.0) <= _NEARLY * size
    return bool(is_symmetric and np.linalg.eigvalsh(matrix).min(initial=0.0) >= -_NEARLY * size)


def is_dissipative(model: Model) -> bool:
    """Whether every one-sided projection of it is stable, or marginal."""
    if model.structure is not None:
        M, damping, K = model.structure
        return all(map(_is_semidefinite, (M, damping + damping.T, K)))
    A = dense(model.A)
    losses = 2 * _NEARLY * abs(A).max() * np.eye(model.n) - A - A.T
    return not model.dt and _is_semidefinite(dense(model.mass)) and _is_semidefinite(losses)


class OneSided(Family):
    """Projections on the directions that hold most energy. The error at a frequency is about the
    energy of the part of its state that is left out, so no frequency is weighted."""

    def __init__(self, rich: Resolved, grid: Array, rigid: int, *, match_dc: bool) -> None:
        model, self._rich = rich.model, rich
        points = points_at(model, grid)
        X, Y = (_snapshots(rich, points, dual=dual) for dual in (False, True))
        sharp = rich.undamped(grid[0], grid[-1])
        # Just off an undamped pole the state is its mode, and outweighs everything else.
        near = _snapshots(rich, sharp * (1j + 1e2 * UNDAMPED), dual=False)
        at_rest = _snapshots(rich, np.zeros(int(match_dc), complex), dual=False)
        if model.structure is None:
            A, E = dense(model.A), dense(model.mass)
            seen = model.C.T @ model.C / (np.nanmax(small.gains(rich.at(grid))) or 1.0)
            energy, weights = np.median(grid) * E - (A + A.T) / 2 + seen, np.ones((len(grid), 1, 1))
        else:
            (M, damping, K), n = model.structure, model.n // 2
            X, Y, near, at_rest = X[:, :n], Y[:, n:], near[:, :n], at_rest[:, :n]
            energy = K + rich.centre * damping + rich.centre**2 * M
            weights = np.maximum(1.0, grid / rich.centre)[:, None, None] ** 0.5
        values, vectors = np.linalg.eigh((energy + energy.T) / 2)
        root = np.sqrt(np.maximum(abs(values), _NOISE * abs(values).max()))
        to_energy, self._from_energy = root[:, None] * vectors.T, vectors / root

        fixed = np.hstack([np.eye(len(energy), rigid), *at_rest.real])
        fixed = la.orth(to_energy @ fixed) if match_dc else np.linalg.qr(to_energy @ fixed).Q
        self.least = fixed.shape[1]
        X, Y = (to_energy @ _real_columns(weights * x) for x in (X, Y))
        X, Y = (x - fixed @ (fixed.T @ x) for x in (X, Y))
        balance = np.sqrt(np.linalg.norm(Y) / np.linalg.norm(X)) if X.any() and Y.any() else 1.0
        columns = np.hstack([balance * X, Y / balance])
        if len(sharp):
            modes = to_energy @ _real_columns(
                near / np.linalg.norm(near, axis=(1, 2), keepdims=True)
            )
            modes -= fixed @ (fixed.T @ modes)
            U, values, _ = np.linalg.svd(modes, full_matrices=False)
            U = U[:, : len(sharp) * (1 if model.structure else 2)]
            columns = columns - U @ (U.T @ columns)
            fixed = np.hstack([fixed, U])
        U, values, _ = np.linalg.svd(columns, full_matrices=False)
        kept = values > _NOISE * values.max(initial=0.0)
        self._directions = np.linalg.qr(np.hstack([fixed, U[:, kept]])).Q
        self.values, self.most = values**2 / 2, self._directions.shape[1]
        self.whole, self._rigid = fixed.shape[1], rigid

    def member(self, order: int) -> Projected | None:
        basis = self._from_energy @ self._directions[:, :order]
        # The rigid modes span the first coordinates, and rounding must not mix others in.
        basis[self._rigid :, : self._rigid] = 0.0
        model = galerkin(self._rich.model, basis)
        if model.structure is not None or not order:
            return Projected(model if order else replace(model, E=None), basis, basis)
        # A little mass where there is none keeps the model passive, and takes E away.
        values, vectors = np.linalg.eigh((model.mass + model.mass.T) / 2)
        scaling = vectors / np.sqrt(np.maximum(values, _NOISE * values.max()))
        return Projected(
            replace(galerkin(model, scaling), E=None), basis @ scaling, basis @ scaling
        )


class TwoSided(Family):
    """Balanced truncation proper. It does not keep stability, so poles that the full model does
    not have on the right are mirrored, and the outputs are fitted again."""

    def __init__(
        self, rich: Resolved, grid: Array, unstable: ComplexArray, *, match_dc: bool
    ) -> None:
        self._rich, self._unstable, self._match_dc = rich, unstable, match_dc
        self._points, self._wanted = points_at(rich.model, grid), rich.at(grid)
        widths = np.sqrt(np.gradient(grid) * (rich.model.dt or 1.0) / np.pi)[:, None, None]
        X, Y = (
            _real_columns(widths * _snapshots(rich, self._points, dual=dual))
            for dual in (False, True)
        )
        U, self.values, Vt = np.linalg.svd(Y.T @ (rich.model.mass @ X), full_matrices=False)
        self.most = int((self.values > _NOISE * self.values.max(initial=0.0)).sum())
        weights = 1 / np.sqrt(self.values[: self.most])
        self._left, self._right = Y @ U[:, : self.most] * weights, X @ Vt[: self.most].T * weights

    def member(self, order: int) -> Projected | None:
        rich, left, right = self._rich.model, self._left[:, :order], self._right[:, :order]
        model = Model(
            left.T @ (rich.A @ right), left.T @ rich.B, rich.C @ right, rich.D, None, rich.dt
        )
        if self._false_poles(equivalent_poles(model)).any():
            model = self._refitted(self._mirrored(model))
        elif len(self._rich.poles) < rich.n:
            # Algebraic states have no weight in the Gramians, and act as a feedthrough.
            model = self._refitted(model)
        if self._match_dc:
            rest = points_at(model, [0.0])
            gap = (self._rich.response(rest) - small.response(model, rest))[0].real
            model = replace(model, D=model.D + gap)
        is_sound = (
            np.isfinite(model.C).all() and not self._false_poles(equivalent_poles(model)).any()
        )
        return Projected(model, left, right) if is_sound else None

    def _false_poles(self, poles: ComplexArray) -> Array:
        distance = abs(poles[:, None] - self._unstable) - 0.05 * abs(self._unstable)
        is_true = (distance <= 1e-3 * abs(self._points[0])).any(axis=1) & (
            poles.real > UNDAMPED * abs(poles)
        )
        return np.asarray((poles.real > 1e-3 * UNDAMPED * abs(poles)) & ~is_true)

    def _mirrored(self, model: Model) -> Model:
        """Each false pole is a block on the diagonal of the Schur form."""
        (T, Z), first = la.schur(model.A), 0
        while first < model.n:
            size = 2 if first + 1 < model.n and T[first + 1, first] else 1
            block = T[first : first + size, first : first + size]
            pole = np.linalg.eigvals(block).astype(complex)[:1]
            if self._false_poles(np.log(pole + 1e-300) / model.dt if model.dt else pole).any():
                block[:] = (
                    block / abs(pole[0]) ** 2
                    if model.dt
                    else block - 2 * pole[0].real * np.eye(size)
                )
            first += size
        return replace(model, A=Z @ T @ Z.T)

    def _refitted(self, model: Model) -> Model:
        """C and D by least squares over the band."""
        states = small.response(
            replace(model, C=np.eye(model.n), D=np.zeros(model.B.shape)), self._points
        )
        inputs = np.broadcast_to(np.eye(model.m), (len(states), model.m, model.m))
        given, wanted = (
            np.nan_to_num(x).transpose(0, 2, 1).reshape(-1, x.shape[1])
            for x in (np.concatenate([states, inputs], axis=1), self._wanted)
        )
        sizes = np.linalg.norm(given, axis=0).clip(1e-300)
        given = given / sizes
        fit = np.linalg.lstsq(
            np.vstack([given.real, given.imag]), np.vstack([wanted.real, wanted.imag])
        )[0]
        C, D = np.hsplit((fit / sizes[:, None]).T, [model.n])
        return replace(model, C=C, D=D)
