"""Interpolants, filters, matrix functions, and models from data."""

import warnings

import numpy as np
import pytest
import scipy.linalg as la
from cases import NAMES, changed, dense, relative, response, unsymmetric
from test_reduction import assert_keeps

import uadi_rs as ua

SHIFTS = [-1.5, -3 + 4j, -20.0, -8 + 1j]
STEPS = np.array([-1.5, -3 + 4j, -3 - 4j, -20, -8 + 1j, -8 - 1j])
POLES = [-2, -4 + 3j, -4 - 3j, -15, -6, -9]
FROM_DATA = ["lyapunov", "lqg", "hinf", "minimum_phase", "positive_real", "bounded_real"]


def short_run(system, name, **options):
    return ua.solve(system, name, shifts=SHIFTS, max_steps=6, check=False, **options)[name]


def assert_poles(model, poles, times):
    found = la.eigvals(model.A)
    assert all((abs(found - pole) < 1e-6 * abs(pole)).sum() == times for pole in poles)


@pytest.mark.parametrize("name", NAMES)
def test_interpolants_match_at_the_mirrored_shifts(system, result, options, name):
    solution = short_run(system, name, **options)
    for model in (solution.interpolant(), solution.interpolant(POLES)):
        assert relative(response(model, -STEPS), response(system, -STEPS)) < 1e-10
    assert_poles(model, POLES, times=2)
    ports = (model.B.T, system.B.T) if name[-1] == "Q" else (model.C, system.C)
    assert relative(ports[0], ports[1] @ solution.left) < 1e-12
    points = -result.shifts.alpha
    assert relative(response(result[name].interpolant(), points), response(system, points)) < 1e-8


@pytest.mark.parametrize("side", "PQ")
@pytest.mark.parametrize("family", ["lyapunov", "minimum_phase", "positive_real", "bounded_real"])
def test_interpolants_keep_their_property(system, family, side):
    strong = changed(system, C=(6 if family == "bounded_real" else 100) * system.C)
    assert_keeps(family, short_run(strong, f"{family}.{side}").interpolant())


def test_the_sylvester_interpolant_has_its_poles_at_beta(system):
    shifts = {"alpha": SHIFTS, "beta": POLES}
    result = ua.solve(system, "sylvester", shifts=shifts, max_steps=6, check=False)
    assert_poles(result["sylvester"].interpolant(), POLES, times=2)


def test_placement_warns_when_it_misses_and_checks_its_input(system):
    long = ua.solve(
        system, "lyapunov.P", shifts=-np.arange(1.0, 25), tol=0, max_steps=24, check=False
    )
    with pytest.warns(ua.AccuracyWarning, match="missed"):
        long["lyapunov.P"].interpolant(-np.arange(101.0, 125))
    for poles, cause in [
        ([-1, -2], "one entry a step"),
        ([1.0] * 6, "left half"),
        ([-1 + 1j, -2 - 1j], "conjugate"),
    ]:
        with pytest.raises(ua.InputError, match=cause):
            short_run(system, "lyapunov.P").interpolant(poles)


@pytest.mark.parametrize("family", ["lqg", "hinf"])
def test_filters_and_regulators(family):
    system = unsymmetric(m=2, p=3)
    system = changed(system, C=30 * system.C)
    (A, B, C, D, E), result = dense(system), ua.solve(system, family, gamma=2.0, tol=1e-13)
    P, Q = result[f"{family}.P"], result[f"{family}.Q"]
    assert la.eigvals(A - B @ Q.gain, E).real.max() < 0
    assert relative(E @ P.left @ P.reduced_gain, P.gain) < 1e-10
    assert relative(Q.reduced_gain @ Q.left.T @ E, Q.gain) < 1e-10

    points, K = [0.1j, 2j, 30j], P.gain
    full = ua.System(A - K @ C, np.hstack([B - K @ D, K]), np.eye(system.n), E=E)
    assert relative(P.left @ response(ua.observer(P), points), response(full, points)) < 1e-5
    dual = ua.observer(
        ua.solve(system.T, f"{family}.P", gamma=2.0, shifts=result.shifts.beta, tol=1e-13)[
            f"{family}.P"
        ]
    )
    assert relative(response(ua.observer(Q), points), response(dual.T, points)) < 1e-6


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("system", [unsymmetric(m=3), ua.models.diffusion(14, 2, 60)], ids=repr)
def test_matrix_functions(system, tol):
    A, B, _, _, E = dense(system)
    F, G, times = la.solve(E, A), la.solve(E, B), [0, 1e-4, 1e-2, 0.3, 5, 1e3]
    for time, found in zip(times, ua.expm_action(system, times, tol=tol), strict=True):
        assert la.norm(found - la.expm(time * F) @ G, 2) <= tol * la.norm(G, 2)
    rough = ua.solve(system, "lqg.Q", tol=1e-2)
    assert la.norm(ua.expm_action(rough, 0.1, tol=tol) - la.expm(0.1 * F) @ G, 2) <= tol * la.norm(
        G, 2
    )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        # SciPy warns of an error of 3e-13.
        wanted = la.logm(-F).real @ G
    assert la.norm(ua.logm_action(system, tol=tol) - wanted, 2) <= tol * la.norm(wanted, 2)


def test_a_small_mass_does_not_hide_from_expm_action():
    mass = np.r_[1e-12, np.ones(30)]
    system = ua.System(
        np.diag(-mass * np.r_[1e4, np.arange(1, 31)]), np.r_[1e-11, np.ones(30)], E=np.diag(mass)
    )
    assert ua.expm_action(system, 0.0)[:, 0] == pytest.approx(np.r_[10, np.ones(30)], abs=1e-5)
    with pytest.raises(ua.InputError, match="time"):
        ua.expm_action(system, -1.0)
    with pytest.raises(ua.NoSolutionError):
        ua.expm_action(changed(system, A=-system.A), 1.0)


def assert_same_model(found, wanted, tol=1e-8):
    for letter in "ABCD":
        assert relative(getattr(found, letter), getattr(wanted, letter)) < tol


@pytest.mark.parametrize("side", "PQ")
@pytest.mark.parametrize("family", FROM_DATA)
def test_samples_give_the_intrusive_model(system, family, side):
    solution, chosen = (
        short_run(system, f"{family}.{side}", gamma=2.0),
        {"family": family, "side": side, "gamma": 2.0},
    )
    samples = response(system, -STEPS)
    assert_same_model(
        ua.from_samples(samples, SHIFTS, D=system.D, **chosen), solution.interpolant()
    )
    assert_same_model(
        ua.from_samples(samples.conj(), STEPS.conj(), D=system.D, **chosen), solution.interpolant()
    )
    placed = ua.from_samples(
        lambda s: response(system, [s])[0], SHIFTS, D="estimate", poles=POLES, **chosen
    )
    assert_same_model(placed, solution.interpolant(POLES))


def test_samples_that_cannot_determine_the_model(system):
    def transfer(s):
        return response(system, [s])[0]

    with pytest.warns(ua.AccuracyWarning, match="ill-conditioned"):
        ua.from_samples(transfer, -np.linspace(1, 30, 24), D=system.D)
    with pytest.raises(ua.InputError, match="derivatives"):
        ua.from_samples(transfer, [-1, -2, -1])
    with pytest.raises(ua.InputError, match="shape"):
        ua.from_samples(response(system, [1, 2]), SHIFTS)
    with pytest.raises(ua.InputError, match="large real point"):
        ua.from_samples(response(system, -STEPS), SHIFTS, D="estimate")


def simulate(system, S, L, experiments, times):
    """The generator's states and the system's outputs, from rest."""
    A, B, C, D, E = dense(system)
    joint = np.block([[la.solve(E, A), la.solve(E, B @ L)], [np.zeros((len(S), len(A))), S]])
    starts = np.vstack(
        [
            np.zeros((len(A), experiments)),
            np.random.default_rng(0).normal(size=(len(S), experiments)),
        ]
    )
    x, w = np.split(np.hstack([la.expm(time * joint) @ starts for time in times]), [len(A)])
    return w.T, (C @ x + D @ L @ w).T


@pytest.mark.parametrize("side", "PQ")
def test_responses_give_the_intrusive_model(side):
    system, shifts, times = unsymmetric(30, 2, 3), [-0.05 + 1j, -0.05 + 4j], np.linspace(30, 40, 25)
    driven = system if side == "P" else system.T
    S, L = ua.signal_generator(shifts, driven.m)
    solution = ua.solve(system, f"lqg.{side}", shifts=shifts, max_steps=4, check=False)[
        f"lqg.{side}"
    ]
    w, y = simulate(driven, S, L, driven.m, times)
    for poles in (None, [-1 + 1j, -1 - 1j, -1 + 4j, -1 - 4j]):
        model = ua.from_response(shifts, w, y, D=system.D, family="lqg", side=side, poles=poles)
        assert_same_model(model, solution.interpolant(poles))
    with pytest.warns(ua.AccuracyWarning, match="one experiment an input"):
        ua.from_response(shifts, *simulate(driven, S, L, 1, times), D=system.D, side=side)


def test_feedthrough_from_the_response_at_a_large_real_point(system):
    (A, B, C, D, E), shifts = dense(system), [-0.1 + 2j, -1e7]
    S, L = ua.signal_generator(shifts, 2)
    settled = C @ la.solve_sylvester(-la.solve(E, A), S, la.solve(E, B @ L)) + D @ L
    w = np.random.default_rng(0).normal(size=(20, 6))
    assert relative(ua.from_response(shifts, w, w @ settled.T, D="estimate").D, D) < 1e-6
