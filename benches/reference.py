"""The SciPy reference: the paper's Algorithms 1 to 3, one equation at a time, on `splu`.

It is the benchmarks' second baseline and the tests' oracle, so it shares no code with the package.
Each algorithm yields its iterate after every step. `shifts` lists both members of a pair.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

Matrix = Any


class Shifted:
    """Solves with A + αE. One factorization serves a pair, and a shift that comes again."""

    def __init__(self, A: Matrix, E: Matrix | None, shifts: Iterable[complex]) -> None:
        self.A = sp.csc_array(A)
        self.E = sp.eye_array(A.shape[0], format="csc") if E is None else sp.csc_array(E)
        self._ahead = [complex(shift.real, abs(shift.imag)) for shift in shifts]
        self._factors: dict[complex, Any] = {}

    def solve(self, shift: complex, b: Matrix) -> Matrix:
        key = self._ahead.pop(0)
        if key not in self._factors:
            matrix = sp.csc_array(self.A + (key if key.imag else key.real) * self.E)
            # The fastest settings for a symmetric pattern: two to five times the defaults.
            # Without relax=1, an unstructured mesh takes minutes.
            self._factors[key] = splu(
                matrix,
                "MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                relax=1,
                options={"SymmetricMode": True},
            )
        lu = self._factors[key] if key in self._ahead else self._factors.pop(key)
        if key.imag:
            return lu.solve(b.astype(complex)) if shift == key else lu.solve(b.conj() + 0j).conj()
        if np.iscomplexobj(b):
            return lu.solve(b.real) + 1j * lu.solve(b.imag)
        return lu.solve(b)


@dataclass
class Iterate:
    """X = Σ left core right*, with residual W₁ W₂*."""

    terms: list[tuple[Matrix, Matrix, Matrix]]
    W1: Matrix
    W2: Matrix

    def dense(self) -> Matrix:
        return sum(left @ core @ right.conj().T for left, core, right in self.terms)

    def times(self, x: Matrix) -> Matrix:
        return sum(left @ (core @ (right.conj().T @ x)) for left, core, right in self.terms)

    def residual_norm(self) -> float:
        product = (self.W1.conj().T @ self.W1) @ (self.W2.conj().T @ self.W2)
        return float(np.sqrt(abs(la.eigvals(product)).max()))


def _plain(shift: complex) -> complex:
    return shift if shift.imag else shift.real


def _real_after_pair(shift: complex, x: Matrix) -> Matrix:
    """What is complex within a pair is real again at its end."""
    return np.ascontiguousarray(x.real) if shift.imag <= 0 else x


def cf_adi(A: Matrix, E: Matrix, B: Matrix, shifts: Any, S: Matrix = None) -> Iterator[Iterate]:
    """Algorithm 1: A X E' + E X A' + B S B' = 0."""
    solver, S, terms = Shifted(A, E, shifts), np.eye(B.shape[1]) if S is None else S, []
    for shift in shifts:
        v = solver.solve(shift, B)
        terms.append((v, -2 * shift.real * S, v))
        B = _real_after_pair(shift, B - 2 * shift.real * (solver.E @ v))
        yield Iterate(terms, B @ S, B)


def fadi(
    first: tuple[Matrix, Matrix],
    second: tuple[Matrix, Matrix],
    B: Matrix,
    C: Matrix,
    alpha: Any,
    beta: Any,
) -> Iterator[Iterate]:
    """Algorithm 2: A₁ X E₂ + E₁ X A₂ + B C = 0, for the pencils (A₁, E₁) and (A₂, E₂)."""
    right = Shifted(*first, alpha)
    left = Shifted(second[0].T, None if second[1] is None else second[1].T, beta)
    W, terms = C.T, []
    for a, b in zip(alpha, beta, strict=False):
        v, w, total = right.solve(a, B), left.solve(b.conjugate(), W), _plain(a + b)
        terms.append((v, -total * np.eye(B.shape[1]), w))
        B, W = B - total * (right.E @ v), W - total.conjugate() * (left.E @ w)
        yield Iterate(terms, B, W)


def radi(
    A: Matrix, E: Matrix, B: Matrix, C: Matrix, weights: tuple[Matrix, Matrix, Matrix], shifts: Any
) -> Iterator[Iterate]:
    """Algorithm 3, for (A − B F C) X E' + E X (A − B F C)' + B R B' − E X C' Q C X E' = 0."""
    (R, F, Q), solver, terms = weights, Shifted(A, E, shifts), []
    W, gain = B @ la.cholesky(R, lower=True), B @ F
    for shift in shifts:
        # The closed loop A − gain C, by the Sherman-Morrison-Woodbury formula.
        x, y = np.split(solver.solve(shift, np.hstack([W, gain])), [W.shape[1]], axis=1)
        v = x + y @ la.solve(np.eye(len(C)) - C @ y, C @ x)
        h = C @ v
        core = -2 * shift.real * la.inv(np.eye(W.shape[1]) + h.conj().T @ Q @ h)
        terms.append((v, core, v))
        step = solver.E @ v @ core
        W, gain = W + step, _real_after_pair(shift, gain + step @ h.conj().T @ Q)
        yield Iterate(terms, W, W)


def weights(family: str, D: Matrix, gamma: float) -> tuple[Matrix, Matrix, Matrix]:
    """(R, F, Q) of a family that RADI solves."""
    p, m = D.shape
    if family in ("lqg", "hinf"):
        return np.eye(m), np.zeros((m, p)), np.eye(p) * (1 if family == "lqg" else 1 - gamma**-2)
    if family == "minimum_phase":
        return la.inv(D.T @ D), la.inv(D), np.zeros((p, p))
    if family == "bounded_real":
        outer = la.inv(np.eye(p) - D @ D.T)
        return np.eye(m) + D.T @ outer @ D, -D.T @ outer, -outer
    inner = la.inv(D + D.T if family == "positive_real" else D.T @ D)
    return inner, inner, -inner


def converged(iterates: Iterator[Iterate], scale: float, tol: float) -> Iterate:
    """The first iterate whose residual is at most `tol · scale`, or else the last."""
    for iterate in iterates:
        if iterate.residual_norm() <= tol * scale:
            break
    return iterate


def solve_one(
    system: Any,
    name: str,
    shifts: Any,
    *,
    tol: float = 1e-10,
    gamma: float = 2.0,
    S: Matrix = None,
    gramian: Iterate | None = None,
) -> Iterate:
    """One built-in equation. "spectral" takes the other side's Gramian."""
    A, B, C, D, E = system.A, system.B, system.C, system.D, system.E
    if name == "sylvester":
        iterates = fadi((A, E), (A, E), B, C, shifts, np.conj(shifts))
        return converged(iterates, Iterate([], B, C.T).residual_norm(), tol)
    family, side = name.split(".")
    if side == "Q":
        A, B, C, D, E = A.T, C.T, B.T, D.T, None if E is None else E.T
    if family in ("lyapunov", "indefinite"):
        S = S if family == "indefinite" else np.eye(B.shape[1])
        return converged(cf_adi(A, E, B, shifts, S), Iterate([], B @ S, B).residual_norm(), tol)
    if gramian is not None:
        seen = gramian.times(B).real
        C = (seen if E is None else E.T @ seen).T + D.T @ C
    chosen = weights(family, D, gamma)
    return converged(
        radi(A, E, B, C, chosen, shifts), Iterate([], B @ chosen[0], B).residual_norm(), tol
    )
