"""Random models that are hard only by their units and time scales, each with its right answers.

A case is a well-scaled pair (F, G, C) for SciPy, and the same model as a user might have it.
`python tests/hard.py 2000` runs that many, and prints the counts.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

import uadi_rs as ua

KINDS = ["scaled", "lags", "cascade", "penalty", "cheap"]
CALLS = ["lyapunov.P", "lyapunov.Q", "lqg.P", "lqg.Q", "truncation", "from_result"]
ACCURACY = 1e-4


@dataclass
class Case:
    F: np.ndarray
    G: np.ndarray
    C: np.ndarray
    system: ua.System
    #: The user's states are the plain ones over `states`; their equations are `rows` times those.
    states: np.ndarray
    rows: np.ndarray
    #: The user's E before scaling.
    mass: np.ndarray
    R: float = 1.0


def plant(rng, n, m, p):
    spin = rng.normal(size=(n, n))
    F = (spin - spin.T) - np.diag(10 ** rng.uniform(-0.5, 1, n)) + 0.3 * np.triu(spin, 1)
    F -= max(0, la.eigvals(F).real.max() + 0.1) * np.eye(n)
    return F, rng.normal(size=(n, m)), rng.normal(size=(p, n))


def in_series(first, second):
    (F1, G1, C1), (F2, G2, C2) = first, second
    F = np.block([[F1, np.zeros((len(F1), len(F2)))], [G2 @ C1, F2]])
    return F, np.vstack([G1, np.zeros((len(F2), G1.shape[1]))]), np.hstack([0 * C2 @ G2 @ C1, C2])


def lag(rate, ports):
    return -rate * np.eye(ports), rate * np.eye(ports), np.eye(ports)


def make(kind, seed):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    n, m, p = int(rng.integers(2, 13)), int(rng.integers(1, 3)), int(rng.integers(1, 4))
    model, R = plant(rng, n, m, p), 1.0
    if kind == "lags":
        before, after = 10 ** rng.uniform(3, 9, 2)
        model = in_series(lag(before, m), model) if seed % 3 != 1 else model
        model = in_series(model, lag(after, p)) if seed % 3 != 2 else model
    elif kind == "cascade":
        model = lag(1.0, m)
        for rate in 10 ** rng.uniform(-6, 6, int(rng.integers(2, 6))):
            model = in_series(model, lag(rate, m))
    elif kind == "cheap":
        R = 10 ** rng.uniform(-12, -6)
    F, G, C = model
    n = len(F)
    mass, (rows, states) = np.eye(n), np.ones((2, n))
    if kind == "scaled":
        mass = mass + 0.3 * rng.normal(size=(n, n)) / np.sqrt(n) * (seed % 2)
        rows, states = 10 ** rng.uniform(-8, 8, (2, n))
    elif kind == "penalty":
        rows[rng.integers(n, size=2)] = 10 ** rng.uniform(10, 30)
    A, E = (rows[:, None] * x * states for x in (mass @ F, mass))
    system = ua.System(A, rows[:, None] * (mass @ G), C * states, E=E)
    return Case(F, G, C, system, states, rows, mass, R)


def precise_lyapunov(F, constant):
    """By Kronecker's product, which keeps each entry's digits over many time scales."""
    n = len(F)
    matrix = np.kron(F, np.eye(n)) + np.kron(np.eye(n), F)
    scale = abs(matrix).max(axis=1, keepdims=True)
    return np.linalg.solve(matrix / scale, -constant.reshape(-1, 1) / scale).reshape(n, n)


def precise_gain(F, G, C, R):
    """Kleinman's iteration from zero, which needs no eigenvalues, and stays stabilising."""
    K = np.zeros(G.T.shape)
    for _ in range(200):
        K, before = G.T @ precise_lyapunov((F - G @ K).T, C.T @ C + R * K.T @ K) / R, K
        if la.norm(K - before) <= 1e-9 * la.norm(K):
            return K
    return G.T @ la.solve_continuous_are(F, G, C.T @ C, R * np.eye(G.shape[1])) / R


def response(F, G, C, points):
    return np.array([C @ np.linalg.solve(s * np.eye(len(F)) - F, G) for s in points])


def forward_error(case, call):
    """Of what a user takes from this call, relative to its size."""
    F, G, C, system = case.F, case.G, case.C, case.system
    if call.startswith("lyapunov"):
        Z = ua.solve(system, call)[call].factor
        seen = system.C @ Z if call.endswith("P") else system.B.T @ Z
        return abs((seen**2).sum() / np.trace(C @ precise_lyapunov(F, G @ G.T) @ C.T) - 1)
    if call == "lqg.Q":
        gain = ua.riccati(system.A, system.B, system.C, E=system.E, R=case.R).gain / case.states
        wanted, loop = precise_gain(F, G, C, case.R), F - G @ gain
    elif call == "lqg.P":
        gain = ua.solve(system, ua.Equation("filter", Q=1 / case.R))["filter"].gain
        gain = np.linalg.solve(case.mass, gain / case.rows[:, None])
        wanted, loop = precise_gain(F.T, C.T, G.T, case.R).T, F - gain @ C
    else:
        poles = la.eigvals(F)
        points = 1j * np.r_[0, np.logspace(-8, 11, 120), abs(poles.imag)]
        full = response(F, G, C, points)
        peak = np.linalg.norm(full, 2, axis=(1, 2)).max()
        source = system if call == "truncation" else ua.solve(system, "lyapunov")
        reduction = ua.balanced_truncation(source, error=ACCURACY * peak / 2)
        small = reduction.system
        miss = np.linalg.norm(full - response(small.A, small.B, small.C, points), 2, axis=(1, 2))
        is_within_bound = miss.max() <= 1.05 * reduction.error_bound + 1e-7 * peak
        return miss.max() / peak if is_within_bound else np.inf
    # The inverse shows the slow poles, which a high gain would drown.
    slow, fast = la.eigvals(np.linalg.inv(loop)), la.eigvals(loop)
    leading = np.concatenate([x[abs(x) > 1e-8 * abs(x).max()] for x in (slow, fast)])
    return la.norm(gain - wanted) / la.norm(wanted) if leading.real.max() < 0 else np.inf


def outcome(index):
    kind, call = KINDS[index % len(KINDS)], CALLS[index // len(KINDS) % len(CALLS)]
    try:
        error = forward_error(make(kind, index), call)
    except (ua.SolveError, ua.InputError) as refusal:
        return kind, call, "refused", str(refusal)
    return kind, call, "right" if error <= ACCURACY else "wrong", f"{error:.1e}"


if __name__ == "__main__":
    warnings.simplefilter("error", ua.AccuracyWarning)
    counts = Counter()
    for index in range(*map(int, sys.argv[1:])):
        kind, call, verdict, detail = outcome(index)
        counts[verdict] += 1
        if verdict != "right":
            print(index, kind, call, verdict, detail, flush=True)
    print(dict(counts))
