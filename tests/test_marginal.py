"""Integrators and undamped modes, whose poles rounding scatters to either side of the boundary."""

import numpy as np
import pytest
import scipy.linalg as la
from cases import relative

import uadi_rs as ua

#: Each draw scatters the poles differently, and only some of the ways are hard.
DRAWS = 12
CORES = {
    "integrator": np.zeros((1, 1)),
    "double": np.eye(2, k=1),
    "triple": np.eye(3, k=1),
    "quadruple": np.eye(4, k=1),
    "oscillator": np.array([[0, 1], [-0.49, 0]]),
}


def held(A, B, dt):
    """A and B in discrete time, for inputs that are held over each sample."""
    n, m = B.shape
    return np.hsplit(la.expm(dt * np.block([[A, B], [np.zeros((m, n + m))]]))[:n], [n])


def plant(core, stable_poles, dt, *, reached=True):
    """The matrices, with the core in the first states."""
    k, ones = len(core), np.ones(len(stable_poles))
    A = la.block_diag(core, -np.diag(stable_poles))
    B, C = np.r_[reached * np.eye(k)[-1], ones][:, None], np.r_[np.eye(k)[0], ones / 10][None]
    if dt:
        A, B = held(A, B, dt)
    return A, B, C


def draws(name, others, *, is_discrete, reached=True):
    """Each as a System in turned states, with its plain matrices and the turn."""
    random = np.random.default_rng(0)
    for draw in range(DRAWS):
        dt = 10 ** random.uniform(-4, -1) if is_discrete else None
        core = random.uniform(0.5, 2) * CORES[name]
        A, B, C = plant(core, np.geomspace(1, 10, others), dt, reached=reached)
        T, k = np.eye(len(A)), min(len(A), len(core) + 2)
        if draw % 2:
            T[:k, :k] = la.qr(random.normal(size=(k, k)))[0]
        elif k > 1:
            T[:2, :2] = la.hadamard(2) / np.sqrt(2)
        yield ua.System(T @ A @ T.T, T @ B, C @ T.T, dt=dt), (A, B, C), T


def regulator(A, B, C, dt):
    if not dt:
        return B.T @ la.solve_continuous_are(A, B, C.T @ C, 1)
    X = la.solve_discrete_are(A, B, C.T @ C, 1)
    return B.T @ X @ A / (1 + B.T @ X @ B)


@pytest.mark.parametrize("is_discrete", [False, True])
@pytest.mark.parametrize("others", [0, 8])
@pytest.mark.parametrize("name", ["double", "triple"])
def test_a_chain_of_integrators_gets_its_regulator_in_any_states(name, others, is_discrete):
    for system, plain, T in draws(name, others, is_discrete=is_discrete):
        gain = ua.solve(system, "lqr")["lqr"].gain
        assert relative(gain @ T, regulator(*plain, system.dt)) < 1e-6


@pytest.mark.parametrize("others", [0, 8])
@pytest.mark.parametrize("name", CORES)
def test_a_pole_within_rounding_of_the_unit_circle_is_not_stable(name, others):
    for system, *_ in draws(name, others, is_discrete=True):
        with pytest.raises(ua.NoSolutionError, match="not stable"):
            ua.solve(system, "lyapunov")
        with pytest.raises(ua.NoSolutionError):
            ua.h2_norm(system)


@pytest.mark.parametrize("name", ["integrator", "double", "oscillator"])
def test_such_a_pole_that_no_input_reaches_gets_no_regulator(name):
    for system, *_ in draws(name, 8, is_discrete=True, reached=False):
        with pytest.raises(ua.NoSolutionError, match="stabilised"):
            ua.solve(system, "lqr")


@pytest.mark.parametrize("others", [0, 8])
@pytest.mark.parametrize("name", ["integrator", "double", "oscillator"])
def test_truncation_keeps_such_poles(name, others):
    kept = len(CORES[name])
    for system, (A, B, C), _ in draws(name, others, is_discrete=True):
        reduction = ua.balanced_truncation(system, kept + min(others, 5))
        points = np.exp(1j * system.dt * np.array([0.1, 3.0]))
        wanted = np.array([C @ la.solve(z * np.eye(len(A)) - A, B) for z in points])
        assert len(reduction.kept_poles) == kept
        assert abs(reduction.system.transfer(points) / wanted - 1).max() < 1e-4


def test_a_long_chain_is_split_off_accurately_enough_to_truncate_the_rest():
    for system, (A, B, C), _ in draws("quadruple", 8, is_discrete=False):
        points = np.array([0.3j, 3j])
        wanted = np.array([C @ la.solve(s * np.eye(len(A)) - A, B) for s in points])
        found = ua.balanced_truncation(system, 9).system.transfer(points)
        assert abs(found / wanted - 1).max() < 1e-4


def test_a_slow_pole_that_rounding_cannot_move_so_far_stays_stable():
    poles = 1 - np.array([1e-11, 1e-5, 1e-4])
    squared = (1 / ((1 - poles)[:, None] + poles[:, None] * (1 - poles))).sum()
    system = ua.System(np.diag(poles), np.ones(3), np.ones(3), dt=1e-5)
    assert ua.h2_norm(system) ** 2 == pytest.approx(squared, rel=1e-4)


@pytest.mark.parametrize("dt", [1e-3, 1e-1])
def test_an_exact_chain_is_told_from_a_slow_pole_beside_it(dt):
    system = ua.System(*plant(CORES["triple"], np.r_[1e-3, np.geomspace(1, 10, 5)], dt), dt=dt)
    assert ua.balanced_truncation(system, 7).kept_poles == pytest.approx([1, 1, 1], abs=1e-12)


@pytest.mark.parametrize("angle", [0.0, 1e-5, 1e-3])
def test_the_far_side_of_the_unit_circle_is_judged_alike(angle):
    random = np.random.default_rng(0)
    turning = -la.expm(angle * np.array([[0, 1], [-1, 0]])) if angle else np.nextafter(-1, 0)
    A = la.block_diag(turning, -np.diag(1 - np.geomspace(1e-5, 1e-4, 6)))
    for _ in range(DRAWS):
        T = la.qr(random.normal(size=A.shape))[0]
        system = ua.System(T @ A @ T.T, T.sum(axis=1), T[0], dt=1)
        with pytest.raises(ua.SolveError):
            ua.h2_norm(system)
