"""The rigid motions of a structure, which are the null space of K.

They are sought among displacements. In first-order form, light damping puts a second pole so close
to each one at zero that rounding cannot tell the two apart.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .._base.arrays import Array, ComplexArray
from .._base.linalg import EPS, orthonormal
from .._errors import ConvergenceError, NoSolutionError
from .._pencil.eigen import is_singular
from .._pencil.mode_search import MOST_POLES, TOO_ILL_CONDITIONED
from .._pencil.model import Structure
from .._pencil.solver import Solver

_FIRST_BLOCK, _SWEEPS = 8, 5
#: In units of what rounding in K does to a squared frequency: the most that counts as zero, the
#: square of the shift, and the least that leaves no doubt about an elastic mode.
_ZERO, _SHIFT, _ELASTIC = 10.0, 100.0, 3000.0


@dataclass(frozen=True)
class Rigid:
    displacements: Array
    #: One zero for each motion, and a second where no damping brakes it.
    poles: ComplexArray
    #: A frequency well below all other poles that rounding can tell from zero.
    floor: float


def rigid_motions(solver: Solver) -> Rigid:
    """A pencil that is not a structure's has none."""
    pencil, structure = solver.pencil, solver.pencil.structure
    n = pencil.n if structure is None else pencil.n // 2
    none = Rigid(np.zeros((n, 0)), np.zeros(0, complex), 0.0)
    if structure is None or not is_singular(abs(pencil.A), lambda: solver.factor(0j)):
        return none
    X, gap, noise = _null_space(solver, structure)
    if not X.shape[1]:
        return none
    mass, damping = X.T @ (structure.M @ X), structure.damping
    rates = abs(la.eigvals(X.T @ (damping @ X), mass))
    doubt = EPS * abs(la.eigvals(abs(X).T @ (abs(damping) @ abs(X)), mass)).max()
    slowest = min(gap, rates[rates**2 > _ELASTIC * noise].min(initial=math.inf))
    count = X.shape[1] + int((rates <= _ZERO * doubt).sum())
    return Rigid(X, np.zeros(count, complex), 0.01 * slowest)


def _null_space(solver: Solver, structure: Structure) -> tuple[Array, float, float]:
    """That of K; the lowest elastic frequency; and how far rounding moves a squared one."""
    M, _, K = structure
    n, stiffness = K.shape[0], abs(K.diagonal())
    scales = 1 / np.sqrt(np.where(stiffness > 0, stiffness, stiffness.max() or 1.0))[:, None]
    rate = math.sqrt(stiffness.sum() / (abs(M.diagonal()).sum() or 1.0)) or solver.pencil.rates[0]
    noise, size = EPS * rate**2, min(_FIRST_BLOCK, n)
    factors = solver.factor(complex(-math.sqrt(_SHIFT * noise)))

    def swept(upper: Array, lower: Array) -> Array:
        solved = factors.solve(np.vstack([upper, lower]))[:n]
        return np.asarray(orthonormal(solved, scales))

    while size <= 2 * MOST_POLES:
        # With Π = K + σ D + σ² M, powers of Π⁻¹ M find the lowest modes. Those of Π⁻¹ (D + σ M)
        # need not, but they leave a null vector of K as it is, whatever the damping.
        lowest_modes = scales * np.random.default_rng(0).standard_normal((n, size))
        for _ in range(_SWEEPS):
            lowest_modes = swept(0 * lowest_modes, M @ lowest_modes)
        X = lowest_modes
        for _ in range(_SWEEPS):
            X = swept(X, 0 * X)
        X = orthonormal(np.hstack([X, lowest_modes]), scales)
        squares, vectors = la.eig(X.T @ (K @ X), X.T @ (M @ X))
        Y, squares = X @ vectors, np.nan_to_num(abs(squares), nan=math.inf, posinf=math.inf)
        masses = abs((Y.conj() * (M @ Y)).sum(axis=0))
        doubts = EPS * (abs(Y) * (abs(K) @ abs(Y))).sum(axis=0) / masses + EPS * noise
        is_null = np.isfinite(squares) & (squares <= _ZERO * doubts)
        if is_null.sum() >= size and size < n:
            size = min(2 * size, n)
            continue
        noise = float(doubts[is_null].max(initial=0.0))
        lowest = float(squares[~is_null].min(initial=math.inf))
        if lowest < _ELASTIC * noise:
            raise ConvergenceError(TOO_ILL_CONDITIONED)
        parts = vectors[:, is_null]
        turn = np.linalg.svd(np.hstack([parts.real, parts.imag, np.zeros((len(parts), 1))])).U
        return X @ turn[:, : parts.shape[1]], min(math.sqrt(lowest), rate), noise
    raise NoSolutionError(f"the structure has more than {MOST_POLES} rigid motions")
