"""General, discrete and differential Riccati equations, norms, and H2-optimal reduction."""

import pickle

import kinds
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from cases import changed, data, dense, loadmat, peak, public, relative, response, unsymmetric
from scipy.integrate import solve_ivp

import uadi_rs as ua

STABLE = kinds.with_poles([[-0.7]])
UNSTABLE = kinds.with_poles([[0.3, 2], [-2, 0.3]])
PLANTS = pytest.mark.parametrize("known", [STABLE, UNSTABLE], ids=["stable", "unstable"])
RANDOM = np.random.default_rng(1)
THROUGH, ANYWHERE = RANDOM.normal(size=(3, 2)), RANDOM.normal(size=(16, 2))
WEIGHTS = {
    "cross term among the outputs": lambda C: (np.eye(3), 9 * np.eye(2), C.T @ THROUGH),
    "any cross term": lambda C: (np.eye(3), np.eye(2), 0.05 * ANYWHERE[: C.shape[1]]),
    "H2": lambda C: (np.eye(3), THROUGH.T @ THROUGH, C.T @ THROUGH),
    "H2 with a square D": lambda C: (
        np.diag([1.0, 1, 0]),
        THROUGH[:2].T @ THROUGH[:2],
        C[:2].T @ THROUGH[:2],
    ),
    "indefinite Q": lambda C: (np.diag([1.0, 2, -0.002]), np.eye(2), None),
    "indefinite R": lambda C: (np.eye(3), np.diag([1.0, -400]), None),
}


@PLANTS
@pytest.mark.parametrize("name", WEIGHTS)
@pytest.mark.parametrize("is_discrete", [False, True])
def test_general_weights(known, name, is_discrete):
    known = kinds.sampled(known) if is_discrete else known
    (A, B, C, _, E), F, G = dense(known.system), known.F, known.G
    Q, R, S = WEIGHTS[name](C)
    cross = np.zeros_like(B) if S is None else S
    if is_discrete:
        X = la.solve_discrete_are(F, G, C.T @ Q @ C, R, s=cross)
        wanted = la.solve(R + G.T @ X @ G, G.T @ X @ F + cross.T)
    else:
        X = la.solve_continuous_are(F, G, C.T @ Q @ C, R, s=cross)
        wanted = la.solve(R, G.T @ X + cross.T)
    solution = (ua.discrete_riccati if is_discrete else ua.riccati)(A, B, C, E=E, Q=Q, R=R, S=S)
    assert relative(solution.gain, wanted) < 1e-6
    assert la.norm(E.T @ solution.to_dense() @ E - X) < 1e-6 * max(la.norm(X), 1)
    assert solution.true_residual() < 1e-8


def test_the_h2_problem_on_a_mesh():
    A, B, C, _, E = dense(ua.models.diffusion(13, 2, 20, ports=3))
    B, F, G = B[:, :2], la.solve(E, A), la.solve(E, B[:, :2])
    R, S = THROUGH.T @ THROUGH, C.T @ THROUGH
    wanted = la.solve(R, G.T @ la.solve_continuous_are(F, G, C.T @ C, R, s=S) + S.T)
    assert relative(ua.riccati(A, B, C, E=E, R=R, S=S).gain, wanted) < 1e-6


def test_the_h2_problem_whose_solution_is_zero():
    system, D = ua.models.collocated(ua.models.diffusion(20, 2, 20)), np.array([[1, 0.5], [0, 1]])
    solution = ua.riccati(system.A, system.B, system.C, E=system.E, R=D.T @ D, S=system.C.T @ D)
    assert relative(solution.gain, la.solve(D, system.C)) < 1e-8


def test_weights_without_a_solution():
    A, B, C, _, E = dense(STABLE.system)
    for weights in ({"R": -1e-3}, {"Q": -1e3}):
        with pytest.raises(ua.NoSolutionError, match="no stabilising"):
            ua.riccati(A, B, C, E=E, **weights)


def test_a_delay_line_whose_a_is_singular():
    A, B, C = np.eye(5, k=-1), np.eye(5, 1), np.arange(1.0, 6)[None]
    assert relative(ua.discrete_lyapunov(A, B).to_dense(), np.eye(5)) < 1e-9
    X = la.solve_discrete_are(A, B, C.T @ C, np.eye(1))
    assert relative(ua.discrete_riccati(A, B, C).gain, B.T @ X @ A / (1 + X[0, 0])) < 1e-6


def test_what_discrete_time_cannot_do_is_named():
    with pytest.raises(ua.NoSolutionError, match="z = −1"):
        ua.discrete_riccati(np.diag([-1.0, 0.5]), [1, 1], [1, 1])
    with pytest.raises(ua.NoSolutionError, match=r"not stable.*eigenvalue 1\.5"):
        ua.discrete_lyapunov(np.diag([1.5, 0.5]), [1, 1])
    with pytest.raises(ua.InputError, match="E must be invertible"):
        ua.discrete_lyapunov(np.eye(2) / 2, [1, 1], E=np.diag([1, 0]))
    with pytest.raises(ua.InputError, match="discrete-time"):
        ua.solve(ua.System(0.5, 1, 1, 1, dt=1), "positive_real")


def test_published_discrete_hankel_values():
    values = ua.hankel_singular_values(ua.load(data("heat-disc.mat"), dt=1))
    assert values[:4] == pytest.approx(loadmat(data("heat-disc.mat"))["hsv"].ravel()[:4], rel=1e-5)


@pytest.mark.parametrize("known", [STABLE, UNSTABLE, kinds.descriptor([2, 1], proper=True)])
def test_the_differential_equation(known):
    (A, B, C, _, E), F, G, H = dense(known.system), known.F, known.G, known.H
    Q, R, times = np.diag([1.0, 3, 0]), np.array([[2.0, 0.5], [0.5, 1]]), [0, 0.01, 0.3, 1, 4]

    def slope(_, flat):
        X = flat.reshape(F.shape)
        return (F.T @ X + X @ F - X @ G @ la.solve(R, G.T) @ X + H.T @ Q @ H).ravel()

    path = solve_ivp(slope, (0, 4), np.zeros(F.size), "DOP853", times, rtol=1e-10, atol=1e-13).y.T
    points = ua.differential_riccati(A, B, C, times[::-1], E=E, Q=Q, R=R)[::-1]
    assert not points[0].gain.any()
    assert not points[0].factor.size
    for point, flat in zip(points[1:], path[1:], strict=True):
        X, Z = flat.reshape(F.shape), known.to_explicit @ E.T @ point.factor
        assert relative(point.gain, la.solve(R, G.T @ X) @ known.to_explicit) < 1e-4
        assert relative(Z @ Z.T, X) < 1e-4


def test_the_h2_norm_and_that_of_an_error_system():
    system = changed(unsymmetric(40, 3, 2), D=None)
    difference = system - ua.balanced_truncation(system, 6).system
    for model in (system, difference):
        known = kinds.explicit(model)
        P = la.solve_continuous_lyapunov(known.F, -known.G @ known.G.T)
        assert ua.h2_norm(model) == pytest.approx(
            np.sqrt(np.trace(known.H @ P @ known.H.T)), rel=1e-6
        )
    assert ua.h2_norm(system - system) < 1e-12
    assert ua.hinf_norm(system - system)[0] < 1e-12


def test_the_published_peak_of_a_power_grid():
    assert ua.hinf_norm(public("bips98_606")) == pytest.approx((201.956, 3.81763), rel=3e-6)


def test_the_highest_of_many_narrow_peaks():
    system = public("iss")
    poles = la.eigvals(system.A.toarray())
    best = max(poles[poles.imag > 0], key=lambda x: peak(system.transfer(1j * x.imag)))
    omega = best.imag + best.real * np.linspace(-0.1, 0.1, 401)
    assert ua.hinf_norm(system)[0] == pytest.approx(peak(system.transfer(1j * omega)), rel=1e-6)


@pytest.mark.parametrize("order", [1, 3, 6])
def test_irka_meets_the_conditions_of_optimality(order):
    system = changed(unsymmetric(40, 2, 3), D=None)
    reduced = ua.irka(system, order).system
    poles, vectors = la.eig(reduced.A)
    assert poles.real.max() < 0
    directions = la.solve(vectors, reduced.B)[:, :, None]
    assert (
        relative(response(reduced, -poles) @ directions, response(system, -poles) @ directions)
        < 1e-5
    )
    assert ua.h2_norm(system - reduced) <= ua.h2_norm(
        system - ua.balanced_truncation(system, order).system
    )


def test_a_solution_multiplies_from_the_left(result):
    for name in ("lqg.P", "indefinite.P", "sylvester"):
        C = result.system.C
        assert np.allclose(C @ result[name], C @ result[name].to_dense())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda A, B, C: ua.riccati(A, B, C, R=np.zeros((2, 2))), "^R must be invertible"),
        (lambda A, B, C: ua.riccati(A, B, C, Q=np.eye(2)), r"^Q has shape \(2, 2\)"),
        (lambda A, B, C: ua.discrete_riccati(A, B, C, R=[[1, 2], [0, 1]]), "^R must be symmetric"),
        (lambda A, B, C: ua.riccati(A, B, C, S=C), "^S has shape"),
        (lambda A, B, C: ua.differential_riccati(A, B, C, [-1]), "^t must"),
        (lambda A, B, C: ua.differential_riccati(A, B, C, [1], R=-1), "^R must be positive"),
        (lambda A, B, C: ua.System(A, B, C, dt=-1), "^dt must"),
        (
            lambda A, B, C: ua.step_response(ua.System(A, B, C, dt=1), [0.5]),
            "multiples of the sample",
        ),
        (lambda A, B, C: ua.System(A, B, C) - ua.System(A, B, C, dt=1), "dt="),
        (lambda A, B, C: ua.System(A, B, C) - ua.System(A, B, C[:1]), "must agree"),
    ],
)
def test_bad_input_is_named_as_the_caller_names_it(call, cause):
    with pytest.raises(ua.InputError, match=cause):
        call(*dense(STABLE.system)[:3])


@pytest.mark.parametrize("known", [STABLE, UNSTABLE, kinds.descriptor([2, 1], proper=True)])
@pytest.mark.parametrize("name", ["cross term among the outputs", "H2", "indefinite R"])
def test_gain_only_gives_the_same_gain_and_nothing_else(known, name):
    A, B, C, _, E = dense(known.system)
    weights = dict(zip("QRS", WEIGHTS[name](C), strict=True))
    lean, whole = (ua.riccati(A, B, C, E=E, gain_only=x, **weights) for x in (True, False))
    assert lean.converged
    assert relative(pickle.loads(pickle.dumps(lean)).gain, whole.gain) < 1e-7
    with pytest.raises(ua.InputError, match="no factor"):
        lean.factor  # noqa: B018


def test_gain_only_on_a_mesh_and_after_a_failure():
    mesh = ua.models.diffusion(60, 2, 100)
    lean, whole = (ua.riccati(mesh.A, mesh.B, mesh.C, E=mesh.E, gain_only=x) for x in (True, False))
    assert relative(lean.gain, whole.gain) < 1e-8
    with pytest.raises(ua.ConvergenceError, match="larger max_steps") as caught:
        ua.riccati(mesh.A, mesh.B, mesh.C, E=mesh.E, gain_only=True, max_steps=12)
    assert relative(caught.value.result["riccati"].gain, whole.gain) < 0.5
    with pytest.raises(ua.InputError, match="keeps no basis"):
        caught.value.result.extend()


def test_the_peak_among_countless_weak_resonances():
    omega = np.arange(1.0, 1201)
    A = sp.block_diag([sp.csr_array([[-0.02 * w, w], [-w, -0.02 * w]]) for w in omega])
    value, _ = ua.hinf_norm(ua.System(A, np.repeat(omega**-2, 2), np.ones(2400)))
    s = 1j * np.linspace(0.999, 1.003, 801)[:, None] + 0.02 * omega
    assert value == pytest.approx(abs((2 * s / (s * s + omega**2)) @ omega**-2).max(), rel=1e-6)
