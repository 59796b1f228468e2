"""Many ports, of which the steps take only the directions that have yet to converge."""

import pickle

import numpy as np
import pytest
import scipy.linalg as la
from cases import (
    SpluSolver,
    changed,
    dense,
    exact,
    in_other_units,
    peak,
    relative,
    response,
    unsymmetric,
)
from kinds import explicit, mixer, with_many_ports
from test_kinds import KINDS, OMEGA, exact_step, gramian, points

import uadi_rs as ua
from uadi_rs import _native

POINTS = 1j * np.logspace(-1, 3, 30)


def graded(n=120, m=24, p=18):
    """Each independent direction of B and of C is five times weaker than the one before."""
    system = unsymmetric(n, m, p)
    fading = 0.2 ** np.arange(max(m, p))
    B, C = system.B * fading[:m] @ mixer(m, m, 1), mixer(p, p, 2).T @ (system.C.T * fading[:p]).T
    return changed(system, B=B, C=C)


def is_narrow(solution, ports):
    return solution.rank < 0.6 * ports * len(solution.history)


@pytest.fixture(scope="module")
def system():
    return graded()


@pytest.fixture(scope="module")
def gramians(system):
    return ua.solve(system, "lyapunov")


@pytest.mark.parametrize("family", ["lyapunov", "lqg", "hinf", "bounded_real"])
@pytest.mark.parametrize("solver", [None, SpluSolver])
def test_the_solutions_are_scipys_in_fewer_columns(system, family, solver):
    options = {"gamma": 2.0} if family == "hinf" else {}
    result = ua.solve(system, family, linear_solver=solver, **options)
    for side, ports in (("P", system.m), ("Q", system.p)):
        solution = result[f"{family}.{side}"]
        assert is_narrow(solution, ports)
        assert relative(solution.to_dense(), exact(solution.name, system)) < 1e-8
        assert solution.true_residual() == pytest.approx(solution.residual, rel=1e-2)


def test_a_weight_in_mixed_units_gives_the_gain(system):
    A, B, C, _, E = dense(system)
    root = mixer(system.p, system.p, 3) + 2 * np.eye(system.p)
    Q = root @ np.diag(np.logspace(-2, 4, system.p)) @ root.T
    solution = ua.riccati(A, B, C, E=E, Q=Q)
    F, G = la.solve(E, A), la.solve(E, B)
    wanted = G.T @ la.solve_continuous_are(F, G, C.T @ Q @ C, np.eye(system.m))
    assert is_narrow(solution, system.p)
    assert relative(solution.gain, wanted) < 1e-8


def test_columns_follow_the_rank_on_a_large_model():
    """Smooth loads, of which a hundred span little more than thirty do."""
    heat = ua.models.diffusion(50, 2, 20)
    nodes = (np.indices((50, 50)).reshape(2, -1, 1) + 1) / 51

    def solved(ports):
        centres = np.random.default_rng(0).uniform(0.3, 0.7, (2, 1, ports))
        B = heat.E @ np.exp(-10 * ((nodes - centres) ** 2).sum(axis=0))
        return ua.lyapunov(heat.A, B, E=heat.E)

    few, many = solved(30), solved(120)
    assert many.rank < 1.5 * few.rank
    assert many.true_residual() < 1e-10


def test_a_weak_port_counts_as_much_as_a_strong_one(system):
    units = np.logspace(0, -9, system.m)
    B = np.column_stack([system.B[:, :-1], unsymmetric(system.n, 1, 1, seed=5).B]) * units
    mixed = changed(system, B=B, D=0 * system.D)
    solution = ua.solve(mixed, "lyapunov.P")["lyapunov.P"]
    found, wanted = (response(x, POINTS) / units for x in (solution.interpolant(), mixed))
    assert is_narrow(solution, system.m)
    assert (abs(found - wanted).max(axis=(0, 1)) < 1e-3 * abs(wanted).max(axis=(0, 1))).all()


@pytest.mark.parametrize("seed", range(3))
def test_states_in_mixed_units(system, seed):
    scaled, _ = in_other_units(system, seed, decades=4)
    reduction = ua.balanced_truncation(ua.solve(scaled, "lyapunov"), error=1e-6)
    assert peak(response(reduction.system, POINTS) - response(system, POINTS)) < 1e-6


def test_a_tighter_tol_brings_back_what_was_left_out(system):
    rough = ua.solve(system, "lyapunov.P", tol=1e-5)
    assert relative(rough["lyapunov.P"].to_dense(), exact("lyapunov.P", system)) > 1e-9
    solution = rough.extend(tol=1e-13)["lyapunov.P"]
    assert relative(solution.to_dense(), exact("lyapunov.P", system)) < 1e-11


def test_a_riccati_equation_follows_without_solving_again(system, gramians):
    later = gramians.extend("lqg", tol=1e-8)
    assert later.stats.factorizations == gramians.stats.factorizations
    assert relative(later["lqg.Q"].to_dense(), exact("lqg.Q", system)) < 1e-7


def test_work_that_needs_whole_blocks_gets_them(system, gramians):
    S = np.diag((-1.0) ** np.arange(system.m))
    A, B, C, _, E = dense(changed(system, D=None))
    F, G = la.solve(E, A), la.solve(E, B)
    later = gramians.extend("indefinite.P", S1=S)
    wanted = la.solve_continuous_lyapunov(F, -G @ S @ G.T)
    assert relative(later["indefinite.P"].to_dense(), wanted) < 1e-8
    assert is_narrow(later["lyapunov.Q"], system.p)
    assert is_narrow(gramians["lyapunov.P"], system.m)

    proper = ua.solve(changed(system, D=None), "lyapunov")
    energy = np.trace(C @ exact("lyapunov.P", system) @ C.T)
    assert ua.h2_norm(proper) == pytest.approx(np.sqrt(energy), rel=1e-8)


def test_calls_on_a_narrowed_result_answer_for_the_whole_model(system, gramians):
    known, times = explicit(system), np.linspace(0, 0.5, 6)
    wanted = known.transfer(POINTS)
    assert relative(ua.step_response(gramians, times), exact_step(known, times)) < 1e-6
    assert relative(ua.expm_action(gramians, 0.3), la.expm(0.3 * known.F) @ known.G) < 1e-5
    assert ua.hinf_norm(gramians)[0] >= (1 - 1e-8) * peak(wanted)
    squares = la.eigvals(gramian(known, known.F, known.G) @ gramian(known, known.F.T, known.H.T))
    values = np.sqrt(np.sort(abs(squares))[::-1])
    assert ua.hankel_singular_values(gramians)[:8] == pytest.approx(values[:8], rel=1e-6)
    for options in ({}, {"match_dc": True}, {"band": (0.1, 1e3)}):
        reduction = ua.balanced_truncation(gramians, error=1e-4, **options)
        assert peak(reduction.system.transfer(POINTS) - wanted) < 1e-4


def test_given_shifts_take_all_directions(system):
    result = ua.solve(system, "lyapunov.P", shifts=[-3.0, -30.0], tol=1e-6)
    solution = result["lyapunov.P"]
    assert solution.rank == system.m * result.stats.steps
    assert relative(response(solution.interpolant(), [3.0]), response(system, [3.0])) < 1e-10


@pytest.mark.parametrize("name", ["lyapunov.P", "lqg.Q"])
def test_the_interpolant_is_as_good_as_the_run(system, name):
    solution = ua.solve(system, name)[name]
    model, wanted = solution.interpolant(), response(system, POINTS)
    assert model.n == solution.rank
    assert peak(response(model, POINTS) - wanted) < 1e-4 * peak(wanted - system.D)


def test_poles_can_still_be_placed(system):
    result = ua.solve(system, "lyapunov.P", max_steps=1, tol=1e-6, check=False)
    assert is_narrow(result["lyapunov.P"], system.m)
    assert np.allclose(la.eigvals(result["lyapunov.P"].interpolant([-7.0]).A), -7.0)


def test_it_is_stored_as_it_is(system, tmp_path):
    result = ua.solve(system, ["lyapunov", "lqg"], tol=1e-6)
    result.save(tmp_path / "narrow.npz")
    for stored in (ua.load_result(tmp_path / "narrow.npz"), pickle.loads(pickle.dumps(result))):
        assert relative(stored["lqg.Q"].factor, result["lqg.Q"].factor) < 1e-9
        solution = stored.extend(tol=1e-11)["lqg.P"]
        assert relative(solution.to_dense(), exact("lqg.P", system)) < 1e-9


def test_a_step_that_is_interrupted_leaves_the_whole_residual(system, monkeypatch):
    advance, calls = _native.advance, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        advance(*arguments)

    monkeypatch.setattr(_native, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        ua.solve(system, "lyapunov.P")
    reached = caught.value.result
    assert reached["lyapunov.P"].residual_factor.shape == system.B.shape
    assert relative(reached.extend()["lyapunov.P"].to_dense(), exact("lyapunov.P", system)) < 1e-8


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_truncated(kind):
    known = with_many_ports(KINDS[kind])
    # A solver of the user's keeps even a small model away from the dense Gramians.
    reduction = ua.balanced_truncation(known.system, error=1e-3, linear_solver=SpluSolver)
    at = points(known, OMEGA)
    assert peak(known.transfer(at) - reduction.system.transfer(at)) <= 1e-3


@pytest.mark.parametrize("kind", ["index 2, proper", "structure", "discrete", "unstable"])
def test_every_kind_has_its_gain(kind):
    known = with_many_ports(KINDS[kind])
    solution = ua.solve(known.system, "lqr")["lqr"]
    assert relative(solution.gain, known.gain()) < 1e-7
