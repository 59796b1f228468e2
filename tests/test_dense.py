"""Small models on which a basis would outgrow the model."""

import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from cases import changed, dense, relative

import uadi_rs as ua
from uadi_rs._base.schur import Schur, gramian_root
from uadi_rs._base.svd import leading_svd


def ringing(n, m, p=None, damping=1e-3, seed=0):
    """Lightly damped modes, with an A and an E that are not symmetric. Passive if p is None."""
    rng = np.random.default_rng(seed)
    blocks = [[[-damping * w, w], [-w, -damping * w]] for w in rng.uniform(1, 30, n // 2)]
    E = np.eye(n) + 0.3 * rng.normal(size=(n, n)) / np.sqrt(n)
    B = rng.normal(size=(n, m)) * np.sqrt(damping / m) / 3
    C = B.T if p is None else rng.normal(size=(p, n))
    D = 0.3 * np.eye(len(C), m) + 0.01 * rng.normal(size=(len(C), m)) if p is None else None
    return ua.System(E @ la.block_diag(*blocks), E @ B, C, D, E=E)


def filter_gain(system):
    A, B, C, _, E = dense(system)
    A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    return E @ la.solve_continuous_are(A.T, C.T, B @ B.T, np.eye(len(C))) @ C.T


@pytest.fixture(scope="module")
def light():
    system = ringing(160, 12, 5)
    return system, ua.solve(system, "lqg.P"), filter_gain(system)


def test_the_kernels_agree_with_scipy():
    A, B, _, _, E = dense(ringing(130, 2, 2, damping=0.05))
    A = np.linalg.solve(E, A) - np.diag(np.arange(130) % 20 == 1) * 90.0
    second = np.triu(np.ones((61, 61))) - 3 * np.eye(61)
    constant = np.random.default_rng(0).normal(size=(130, 61))
    found = Schur.of(A).sylvester(Schur.of(second), constant)
    assert relative(found, la.solve_sylvester(A, second.T, -constant)) < 1e-10
    T, Z = Schur.of(A).in_complex()
    assert relative(Z @ T @ Z.conj().T, A) < 1e-13
    root = Z @ gramian_root(T, Z.conj().T @ B)
    assert relative(root @ root.conj().T, la.solve_continuous_lyapunov(A, -B @ B.T)) < 1e-10


def test_a_lightly_damped_filter_has_no_more_columns_than_states(light):
    system, result, wanted = light
    solution = result["lqg.P"]
    assert solution.converged
    assert solution.rank <= system.n
    assert result.stats.steps < 40
    assert relative(solution.gain, wanted) < 1e-8
    assert solution.true_residual() < 1e-10
    assert len(solution.history) == result.stats.steps


def test_it_serves_like_any_other_solution(light, tmp_path):
    system, result, wanted = light
    result.save(tmp_path / "dense.npz")
    for again in (ua.load_result(tmp_path / "dense.npz"), pickle.loads(pickle.dumps(result))):
        assert np.array_equal(again["lqg.P"].factor, result["lqg.P"].factor)
        longer = again.extend("lyapunov", tol=1e-11)
        assert longer.converged
        assert relative(longer["lqg.P"].gain, wanted) < 1e-8
    points, solution = 1j * np.linspace(0, 31, 40), result["lqg.P"]
    assert relative(solution.interpolant().transfer(points), system.transfer(points)) < 1e-7
    assert relative(system.E @ solution.left @ solution.reduced_gain, wanted) < 1e-7
    assert relative(solution.compress().gain, wanted) < 1e-6
    assert ua.balanced_truncation(longer, 20).measured_error > 0
    with pytest.raises(ua.InputError, match="densely"):
        solution.interpolant(poles=-np.ones(result.stats.steps))
    # These need the basis itself, which a dense Gramian has left unfinished.
    A, B, C, _, E = dense(system)
    A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    gramian = la.solve_continuous_lyapunov(A, -B @ B.T)
    assert ua.h2_norm(longer) == pytest.approx(np.sqrt(np.trace(C @ gramian @ C.T)), rel=1e-7)


def test_all_17_agree_with_a_run_that_keeps_to_the_basis():
    system = ringing(100, 40, damping=0.3)
    weight = np.random.default_rng(0).normal(size=(40, 40))
    options = {"gamma": 2.0, "S1": weight, "S2": weight + weight.T}
    found = ua.solve(system, **options)
    shifts = [-abs(x) * (0.3 + 0.95j) for x in np.geomspace(1, 31, 12)]
    wanted = ua.solve(system, shifts=shifts, tol=1e-7, **options)
    assert len(found) == 17
    for name, solution in found.items():
        assert solution.rank <= system.n < wanted[name].rank
        assert solution.true_residual() < 1e-10
        assert relative(solution.to_dense(), wanted[name].to_dense()) < 1e-5, name


def test_a_spectral_equation_added_later_gets_a_finished_gramian():
    system = ringing(100, 40, damping=0.01)
    later = ua.solve(system, "lyapunov").extend("spectral.P")["spectral.P"]
    assert (
        relative(later.to_dense(), ua.solve(system, "spectral.P")["spectral.P"].to_dense()) < 1e-8
    )


@pytest.mark.parametrize("kind", ["scaled", "singular", "unstable", "discrete", "gain_only"])
def test_every_kind(light, kind):
    system, _, wanted = light
    A, B, C, _, E = dense(system)
    n, rng = system.n, np.random.default_rng(1)
    if kind == "scaled":
        rows, states = 10 ** rng.uniform(-6, 6, (2, n, 1))
        scaled = ua.System(rows * A * states.T, rows * B, C * states.T, E=rows * E * states.T)
        solution = ua.solve(scaled, "lqg.P")["lqg.P"]
        found = solution.gain / rows
    elif kind == "singular":
        # The outputs are states of their own.
        bordered = np.block([[A, np.zeros((n, 5))], [C, -np.eye(5)]])
        ports = np.pad(B, ((0, 5), (0, 0))), np.eye(5, n + 5, n)
        solution = ua.solve(ua.System(bordered, *ports, E=np.pad(E, (0, 5))), "lqg.P")["lqg.P"]
        found = solution.gain[:n]
    elif kind == "unstable":
        system = changed(system, A=A + 0.5 * E[:, :2] @ np.eye(2, n))
        solution, wanted = ua.solve(system, "lqg.P")["lqg.P"], filter_gain(system)
        found = solution.gain
    elif kind == "discrete":
        A = la.expm(0.05 * np.linalg.solve(E, A))
        solution = ua.solve(ua.System(A, B, C, dt=0.05), "lqg.P")["lqg.P"]
        found, wanted = solution.to_dense(), la.solve_discrete_are(A.T, C.T, B @ B.T, np.eye(5))
    else:
        solution = ua.riccati(A.T, C.T, B.T, E=E.T, gain_only=True)
        found = solution.gain.T
    assert solution.rank <= n
    assert relative(found, wanted) < 1e-7


def test_what_has_no_solution_is_still_refused():
    system = ringing(100, 40, damping=0.01)
    with pytest.raises(ua.NoSolutionError, match="not stable"):
        ua.solve(changed(system, A=system.A + 0.0102 * 30 * system.E), "lyapunov.P")
    with pytest.raises(ua.NoSolutionError, match="not passive"):
        ua.solve(changed(system, C=-30 * system.C), "positive_real.P")


def test_many_ports_take_no_more_columns_than_states():
    system = ua.models.diffusion(20, 2, 10, ports=150)
    solution = ua.solve(system, "lyapunov.P")["lyapunov.P"]
    A, B = (sp.linalg.spsolve(system.E.tocsc(), x) for x in (system.A.toarray(), system.B))
    assert solution.rank <= system.n
    assert relative(solution.to_dense(), la.solve_continuous_lyapunov(A, -B @ B.T)) < 1e-10


@pytest.mark.parametrize("decades", [3, 60])
def test_the_leading_singular_values_of_a_wide_matrix(decades):
    rng, wanted = np.random.default_rng(0), np.logspace(0, -decades, 620)
    left, right = (np.linalg.qr(rng.normal(size=(n, 620))).Q for n in (620, 700))
    matrix = left * wanted @ right.T
    U, values, Vt = leading_svd(matrix, 1e-13)
    assert (len(values) < 400) == (decades == 60)
    assert abs(values - wanted[: len(values)]).max() < 1e-12
    assert relative(U * values @ Vt, matrix) < 1e-12


def test_many_ports_are_truncated_within_the_error():
    system = ua.models.diffusion(46, 2, 10, ports=20)
    points = 1j * np.r_[0, np.geomspace(1, 1e6, 13)]
    full = system.transfer(points)
    error = 1e-6 * np.linalg.norm(full[0], 2)
    reduction = ua.balanced_truncation(system, error=error)
    found = np.linalg.norm(full - reduction.system.transfer(points), 2, axis=(1, 2)).max()
    assert found <= reduction.error_bound <= error


@pytest.mark.parametrize("n", [3, 6, 12])
def test_a_chain_of_integrators_gets_butterworths_poles(n):
    gain = ua.riccati(np.eye(n, k=1), np.eye(n)[-1], np.eye(n)[0]).gain
    poles = 1j * np.exp(1j * np.pi * (np.arange(n) + 0.5) / n)
    assert gain.ravel() == pytest.approx(np.poly(poles).real[:0:-1], rel=1e-7)
