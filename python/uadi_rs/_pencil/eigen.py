"""Evidence on the full pencil: eigenvalues by inverse iteration, and singularity.

Both judge by entrywise perturbations. A normwise test would call every far-from-normal matrix
unstable, and every badly scaled one singular.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base.arrays import Array, Matrix
from .._base.linalg import EPS
from .._errors import SolveError

#: An entrywise condition number above this means singular to working precision.
_SINGULAR_CONDITION = 2e14
_FACTORIZATIONS = 6
_SOLVES_EACH = 3
BREAKDOWNS = (np.linalg.LinAlgError, OverflowError, RuntimeError, SolveError)
#: Up to this many states, all eigenvalues take no longer than a few would.
DENSE = 120
_ARNOLDI_STEPS = 20


def is_singular(sizes: Matrix, factor: Callable[[], Any]) -> bool:
    """Whether a few roundings in each entry, of the given sizes, make a matrix M singular."""
    x = y = np.random.default_rng(0).uniform(0.5, 1.5, (sizes.shape[0], 1))
    try:
        solver = factor()
        y = np.reshape(solver.solve(y, trans=True), x.shape)
        # The power method on |M⁻¹| sizes, with the signs of the left singular vector.
        signs = np.where(y == 0, 1, np.sign(y.conj()))
        for _ in range(3):
            x = abs(np.reshape(solver.solve(signs * (sizes @ x), trans=False), x.shape))
            growth = float(x.max())
            if not 0 < growth < np.inf:
                return True
            x = x / growth
    except BREAKDOWNS:
        return True
    return growth > _SINGULAR_CONDITION


@dataclass(frozen=True)
class Eigenvalue:
    value: complex
    #: A first-order bound on its error, from the residual and from rounding.
    uncertainty: float
    #: The part of that which is rounding alone.
    rounding: float

    @property
    def is_unstable(self) -> bool:
        return self.value.real > 20 * self.uncertainty

    @property
    def is_stable(self) -> bool:
        return self.value.real < -20 * self.uncertainty

    @property
    def is_on_axis(self) -> bool:
        sharp = self.uncertainty <= min(10 * self.rounding, 1e-6 * abs(self.value))
        return sharp and not (self.is_unstable or self.is_stable)


@dataclass(frozen=True)
class ClosedLoop:
    """The pencil `(A − gain C, E)`; `factor(σ)` factors `A + σE`."""

    A: Matrix
    E: Matrix
    gain: Array
    C: Array
    factor: Callable[[complex], Any]
    #: Gives what rounding in A and E is a share of, if that is not their own entries.
    sizes: Callable[[], tuple[Matrix, Matrix]] | None = None

    def inverse(self, shift: complex) -> Callable[[Any, bool], Any]:
        """Solves with `A − gain C + shift·E`, by the Sherman-Morrison-Woodbury formula."""
        solver, kind = self.factor(shift), complex if shift.imag else float
        corrections = {}
        for trans, (U, V) in {False: (self.gain, self.C), True: (self.C.T, self.gain.T)}.items():
            if len(V):
                MU = np.reshape(solver.solve(U.astype(kind), trans=trans), U.shape)
                corrections[trans] = MU @ np.linalg.inv(np.eye(len(V)) - V @ MU), V

        def solve(b: Any, trans: bool) -> Any:
            x = np.reshape(solver.solve(b if shift.imag else b.real, trans=trans), b.shape)
            return x + corrections[trans][0] @ (corrections[trans][1] @ x) if corrections else x

        return solve

    def suspects(self, sigma: float, scales: Array) -> list[complex]:
        """Places on or right of the axis where there may be an eigenvalue, as seen from the
        real point `sigma`. `scales` are the sizes of the states."""
        n = self.A.shape[0]
        try:
            solve = self.inverse(complex(-sigma))
            if n <= DENSE:
                inverses = np.linalg.eigvals(solve(self.E @ np.eye(n), False))
            else:
                start = self.gain if self.gain.any() else self.E @ scales
                start = start @ np.random.default_rng(0).uniform(0.5, 1.5, (start.shape[1], 1))
                inverses = arnoldi(
                    lambda x: solve(self.E @ (scales * x), False) / scales,
                    (solve(start, False) / scales).ravel(),
                    _ARNOLDI_STEPS,
                )
        except BREAKDOWNS:
            return []
        # Further than this from sigma, an eigenvalue is drowned by the nearer ones.
        inverses = inverses[abs(inverses) * sigma > 1e-4]
        values = (sigma + 1 / inverses).astype(complex)
        values = np.where(abs(values) < 1e-7 * sigma, 0j, values)
        near = values[(values.real >= -1e-7 * abs(values)) & (values.imag >= 0)]
        return [complex(x) for x in near[np.argsort(abs(near - sigma))]]

    def eigenvalue_near(
        self, guess: complex, most_factorizations: int = _FACTORIZATIONS
    ) -> Eigenvalue | None:
        """By two-sided Rayleigh quotient iteration."""
        x, y = np.random.default_rng(0).standard_normal((2, self.A.shape[0], 1))
        found = None
        for _ in range(most_factorizations):
            try:
                # A little off the guess, which may be exact.
                solve = self.inverse(-guess * (1 + 1e-9))
                for _ in range(_SOLVES_EACH):
                    x, y = solve(self.E @ x, False), solve(self.E.T @ y, True)
                    x, y = x / la.norm(x.ravel()), y / la.norm(y.ravel())
                    if not (np.isfinite(x).all() and np.isfinite(y).all()):
                        return found
            except (*BREAKDOWNS, ValueError):
                return found
            found = self.quotient(x, y)
            if found is None or found.is_stable or found.uncertainty <= 10 * found.rounding:
                break
            guess = found.value
        return found

    def times(self, x: Any, trans: bool = False) -> Any:
        if trans:
            return self.A.T @ x - self.C.T @ (self.gain.T @ x)
        return self.A @ x - self.gain @ (self.C @ x)

    def quotient(self, x: Any, y: Any) -> Eigenvalue | None:
        Ax, Ex = self.times(x), self.E @ x
        overlap = complex((y * Ex).sum())
        if not overlap:
            return None
        value = complex((y * Ax).sum()) / overlap
        of_a, of_e = self.sizes() if self.sizes else (abs(self.A), abs(self.E))
        sizes = of_a @ abs(x) + abs(value) * (of_e @ abs(x))
        sizes += abs(self.gain) @ (abs(self.C) @ abs(x))
        rounding = 4 * EPS * float((abs(y) * sizes).sum()) / abs(overlap)
        misfit = float((abs(y) * abs(Ax - value * Ex)).sum()) / abs(overlap)
        return Eigenvalue(value, rounding + misfit, rounding) if np.isfinite(value) else None


def arnoldi(apply: Callable[[Array], Array], start: Array, steps: int) -> Any:
    """The Ritz values of a real operator on columns."""
    steps = min(steps, len(start))
    Q, H = np.zeros((len(start), steps + 1), order="F"), np.zeros((steps + 1, steps))
    Q[:, 0] = start / np.linalg.norm(start)
    for j in range(steps):
        w = np.real(apply(Q[:, [j]])).ravel()
        for _ in range(2):
            weights = Q[:, : j + 1].T @ w
            w = w - Q[:, : j + 1] @ weights
            H[: j + 1, j] += weights
        H[j + 1, j] = np.linalg.norm(w)
        if H[j + 1, j] <= 1e-12 * abs(H[:, j]).max():
            steps = j + 1
            break
        Q[:, j + 1] = w / H[j + 1, j]
    return np.linalg.eigvals(H[:steps, :steps]).astype(complex)
