"""Seeded random pencils, weights and shifts against dense computations."""

import os

import numpy as np
import pytest
import scipy.linalg as la
from cases import dense, relative, stated, unsymmetric
from hypothesis import given, settings
from hypothesis import strategies as st

import uadi_rs as ua

SYSTEMS = int(os.environ.get("UADI_RANDOM_SYSTEMS", "300"))
quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)
shift = st.builds(complex, st.floats(-100, -0.1), st.one_of(st.just(0.0), st.floats(-50, 50)))


@quick
@given(
    st.integers(1, 25),
    st.integers(1, 4),
    st.integers(1, 4),
    st.integers(0, 999),
    st.lists(shift, min_size=1, max_size=6),
)
def test_any_shifts_and_weights_give_the_factored_residual_and_then_the_solution(
    n, m, p, seed, shifts
):
    system, rng = unsymmetric(n, m, p, seed), np.random.default_rng(seed)
    A, B, C, _, E = dense(system)
    R, Q = (
        x @ x.T + 0.1 * np.eye(len(x)) for x in (rng.normal(size=(m, m)), rng.normal(size=(p, p)))
    )
    F = 0.2 * rng.normal(size=(m, p))
    start = ua.solve(
        system, ua.Equation("x", R=R, F=F, Q=Q), shifts=shifts, max_steps=8, check=False
    )
    X, W, loop = start["x"].to_dense(), start["x"].residual_factor, A - B @ F @ C
    residual = loop @ X @ E.T + E @ X @ loop.T + B @ R @ B.T - E @ X @ C.T @ Q @ C @ X @ E.T
    assert la.norm(residual - W @ W.T) < 1e-11 * la.norm(B @ R @ B.T)
    wanted = la.solve_continuous_are(loop.T, C.T, B @ R @ B.T, la.inv(Q), e=E.T, balanced=False)
    assert relative(start.extend(shifts="auto")["x"].to_dense(), wanted) < 1e-7


def random_system(seed):
    """Stable or not, near the boundary or not, and well or badly scaled."""
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(1, 20), rng.integers(1, 4), rng.integers(1, 4)
    A = rng.normal(size=(n, n)) * (rng.random((n, n)) < rng.choice([0.3, 1.0]))
    margin = rng.choice([1.0, 0.1, 1e-3, 1e-7, -1e-3, -0.5])
    A -= (la.eigvals(A).real.max() + margin) * np.eye(n)
    E = np.eye(n) + 0.3 * rng.normal(size=(n, n)) / np.sqrt(n)
    rows, columns = 10 ** (rng.choice([0, 1, 4]) * rng.uniform(-1, 1, (2, n)))
    gain = 10 ** rng.uniform(-2, 1)
    B, C = gain * rng.normal(size=(n, m)), gain * rng.normal(size=(p, n))
    left, D = rows[:, None] * E, 0.5 * np.eye(p, m) + 0.1 * rng.normal(size=(p, m))
    return ua.System(left @ A * columns, left @ B, C * columns, D, E=left * columns), margin


def check_random_system(seed):
    """Whether the run succeeded; asserts that whatever it claims is true."""
    system, margin = random_system(seed)
    equations = ["all", "lyapunov", "lqg"][seed % 3]
    try:
        result, message = ua.solve(system, equations, gamma=2.0, max_steps=150), ""
    except ua.SolveError as error:
        result, message = error.result, str(error)
    assert margin < 1e-5 or "not stable" not in message, (seed, message)
    assert "singular E" not in message, (seed, message)
    for name in (name for name, solution in result.items() if solution.converged):
        other = {"spectral.P": "lyapunov.Q", "spectral.Q": "lyapunov.P"}.get(name)
        X, gramian = result[name].to_dense(), other and result[other].to_dense()
        residual, constant, loop = stated(name, X, system, gamma=(2, 2), gramian=gramian)
        A, _, _, _, E = dense(system.T if name[-1] == "Q" else system)
        size = abs(A) + abs(loop - A)
        rounding = la.norm(size @ abs(X) @ abs(E if name == "sylvester" else E.T), 2)
        assert la.norm(residual, 2) <= 1e-9 * la.norm(constant, 2) + 1e-14 * rounding, (seed, name)
    return not message


@pytest.mark.parametrize("first", range(0, SYSTEMS, 100))
def test_random_systems_are_never_wrongly_converged(first):
    successes = sum(map(check_random_system, range(first, first + 100)))
    assert successes > 40
