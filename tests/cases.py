"""Test models, and dense oracles that share nothing with the package."""

import warnings
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import uadi_rs as ua

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
SLICOT = ["build", "pde", "CDplayer", "heat-cont", "iss", "beam"]
FAMILIES = ["lyapunov", "indefinite", "minimum_phase", "lqg", "hinf"]
FAMILIES += ["positive_real", "bounded_real", "spectral"]
NAMES = [f"{family}.{side}" for family in FAMILIES for side in "PQ"] + ["sylvester"]
FREQUENCIES = 1j * np.r_[0, np.logspace(-2, 4, 300)]


def data(name):
    if not (DATA / name).exists():
        pytest.skip("the public models are not here")
    return DATA / name


def loadmat(path):
    with warnings.catch_warnings():
        # Newer versions of SciPy warn of a coming change to the class of sparse matrices.
        warnings.simplefilter("ignore", DeprecationWarning)
        return scipy.io.loadmat(path)


def public(name):
    return ua.load(data(f"{name}.mat"))


def unsymmetric(n=60, m=2, p=2, seed=0, mass=True):
    """Stable and contractive; with m = p also passive and minimum phase."""
    rng = np.random.default_rng(seed)
    spin = rng.normal(size=(n, n))
    A = (spin - spin.T) / 2 - np.diag(np.logspace(0, 2, n)) + 0.02 * np.triu(spin)
    ports = 0.1 * rng.normal(size=(n, max(m, p)))
    B, C = ports[:, :m], (ports[:, :p] + 0.02 * rng.normal(size=(n, p))).T
    D = 0.35 * np.eye(p, m) + 0.05 * rng.normal(size=(p, m))
    if not mass:
        return ua.System(sp.csr_array(A), B, C, D)
    E = np.eye(n) + 0.4 * rng.normal(size=(n, n)) / np.sqrt(n)
    return ua.System(sp.csr_array(E @ A), E @ B, C, D, E=sp.csr_array(E))


def changed(system, **matrices):
    given = {letter: getattr(system, letter) for letter in "ABCDE"} | matrices
    return ua.System(**given)


def dense(system):
    """(A, B, C, D, E)"""
    A, E = (x.toarray() if sp.issparse(x) else x for x in (system.A, system.E))
    return A, system.B, system.C, system.D, np.eye(system.n) if E is None else E


def response(system, points):
    A, B, C, D, E = dense(system)
    return np.array([C @ np.linalg.solve(s * E - A, B) + D for s in points])


def peak(values):
    return np.linalg.norm(values, 2, axis=(1, 2)).max()


def relative(found, wanted):
    return la.norm(np.ravel(found - wanted)) / la.norm(np.ravel(wanted))


def stated(name, X, system, second=None, *, gamma=(2, 3), S1=None, S2=None, gramian=None):
    """(residual, constant term, closed loop) of an equation as the paper writes it."""
    inv = la.inv
    if name == "sylvester":
        (A1, B, _, _, E1), (A2, _, C, _, E2) = dense(system), dense(second or system)
        return A1 @ X @ E2 + E1 @ X @ A2 + B @ C, B @ C, A1
    family, side = name.split(".")
    A, B, C, D, E = dense(system if side == "P" else second or system)
    if side == "Q":
        A, B, C, D, E = A.T, C.T, B.T, D.T, E.T
    linear, K, loop = A @ X @ E.T + E @ X @ A.T, E @ X @ C.T, A
    if family in ("lyapunov", "indefinite"):
        constant = (
            B @ B.T if family == "lyapunov" else B @ np.array(S1 if side == "P" else S2) @ B.T
        )
        rest = constant
    elif family == "minimum_phase":
        constant, loop = B @ inv(D.T @ D) @ B.T, A - B @ inv(D) @ C
        linear, rest = loop @ X @ E.T + E @ X @ loop.T, constant
    elif family in ("lqg", "hinf"):
        weight = 1 if family == "lqg" else 1 - gamma["PQ".index(side)] ** -2.0
        constant, loop = B @ B.T, A - weight * K @ C
        rest = constant - weight * K @ K.T
    elif family == "bounded_real":
        T, weight = K + B @ D.T, inv(np.eye(len(D)) - D @ D.T)
        constant, loop = B @ B.T + B @ D.T @ weight @ D @ B.T, A + T @ weight @ C
        rest = B @ B.T + T @ weight @ T.T
    else:
        if family == "spectral":
            C = B.T @ gramian @ E + D.T @ C
        T, weight = B - E @ X @ C.T, inv(D.T @ D if family == "spectral" else D + D.T)
        constant, loop, rest = B @ weight @ B.T, A - T @ weight @ C, T @ weight @ T.T
    return linear + rest, constant, loop


def dense_residual(result, name, **options):
    other = {"spectral.P": "lyapunov.Q", "spectral.Q": "lyapunov.P"}.get(name)
    gramian = other and result[other].to_dense()
    X = result[name].to_dense()
    residual, constant, _ = stated(
        name, X, result.system, result.system2, gramian=gramian, **options
    )
    return la.norm(residual, 2) / la.norm(constant, 2)


def exact(name, system, gamma=2.0):
    """The solution by SciPy's dense solvers."""
    family, side = name.split(".")
    A, B, C, D, E = dense(system if side == "P" else system.T)
    F, G = la.solve(E, A), la.solve(E, B)
    if family == "lyapunov":
        return la.solve_continuous_lyapunov(F, -G @ G.T)
    if family == "minimum_phase":
        return la.solve_continuous_lyapunov(F - G @ la.solve(D, C), -G @ la.solve(D.T @ D, G.T))
    zero, outputs = np.zeros_like(A), np.eye(len(C))
    if family in ("lqg", "hinf"):
        weight = 1 if family == "lqg" else 1 - gamma**-2
        return la.solve_continuous_are(F.T, C.T, G @ G.T, outputs / weight)
    if family == "bounded_real":
        return la.solve_continuous_are(F.T, C.T, G @ G.T, D @ D.T - outputs, s=G @ D.T)
    if family == "positive_real":
        return la.solve_continuous_are(F.T, C.T, zero, -D - D.T, s=-G)
    seen = G.T @ la.solve_continuous_lyapunov(F.T, -C.T @ C) + D.T @ C
    return la.solve_continuous_are(F.T, seen.T, zero, -D.T @ D, s=-G)


class SpluSolver:
    """A user's own solver. `calls` records every factorization."""

    calls: ClassVar[list] = []

    def __init__(self, A, E=None):
        self.A = sp.csc_array(A)
        self.E = sp.eye_array(A.shape[0], format="csc") if E is None else sp.csc_array(E)

    def factor(self, shift):
        self.calls.append(shift)
        return SpluFactor(splu(sp.csc_array(self.A + shift * self.E)))


class SpluFactor:
    def __init__(self, lu):
        self.lu = lu

    def solve(self, B, trans=False):
        return self.lu.solve(B, "T" if trans else "N")


def in_other_units(system, seed, decades=8):
    rows, states = 10 ** np.random.default_rng(seed).uniform(-decades, decades, (2, system.n))
    left, right = sp.diags_array(rows), sp.diags_array(states)
    A, E = (left @ sp.csc_array(x) @ right for x in (system.A, system.E))
    return ua.System(A, rows[:, None] * system.B, system.C * states, system.D, E=E), states
