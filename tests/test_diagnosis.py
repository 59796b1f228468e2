"""A run that cannot succeed says why, early."""

import math

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from cases import changed, dense, dense_residual, relative, unsymmetric

import uadi_rs as ua
from uadi_rs import models

HEAT = models.diffusion(50, 2, 10)
SMALL = unsymmetric(mass=False)
TURN = la.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def with_block(block, system=HEAT):
    k, size = len(block), abs(system.B).max()
    E = None if system.E is None else sp.block_diag([system.E, np.eye(k)])
    B, C = (
        np.vstack([system.B, np.full((k, 2), size)]),
        np.hstack([system.C, np.full((2, k), size)]),
    )
    return ua.System(sp.block_diag([system.A, np.array(block, float)]), B, C, system.D, E=E)


def insulated(n):
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=(-1, 0, 1), shape=(n, n), format="lil")
    A[0, 0] = A[-1, -1] = -1.0
    return ua.System(0.7 * A, np.eye(n, 1), np.eye(1, n))


FAULTS = {
    "real pole": (with_block([[3.5]]), r"not stable.*eigenvalue 3\.5\b"),
    "complex pole": (with_block([[0.25, 40], [-40, 0.25]]), r"not stable.*0\.25 ± 40j"),
    "barely unstable": (with_block([[1e-5, 3], [-3, 1e-5]], SMALL), r"not stable.*1e-05 ± 3j"),
    "repeated pole": (with_block([[2, 1], [0, 2]], SMALL), r"not stable.*eigenvalue (2|1\.9999)"),
    "defective pole": (
        ua.System(TURN @ (np.eye(3, k=1) + 0.5 * np.eye(3)) @ TURN.T, [1, 2, 3], [1, 0, 1]),
        r"not stable.*eigenvalue.* 0\.(5|499)",
    ),
    "shifted spectrum": (changed(HEAT, A=HEAT.A + 200 * HEAT.E), "not stable"),
    "forgotten sign": (changed(HEAT, A=-HEAT.A), "stiffness.*sign"),
    "one state": (ua.System(1.0, 1.0, 1.0), "not stable"),
    "integrator": (with_block([[0]]), "pole at zero"),
    "double integrator": (with_block([[0, 1], [0, 0]], SMALL), "pole at zero"),
    "insulated rod": (insulated(300), "pole at zero"),
    "oscillator": (with_block([[0, 7], [-7, 0]]), "imaginary axis.*7j"),
    "lossless": (
        ua.System(np.eye(40, k=1) - np.eye(40, k=-1), np.eye(40, 1), np.eye(1, 40)),
        "imaginary axis",
    ),
}


@pytest.mark.parametrize("equations", ["lyapunov", "all"])
@pytest.mark.parametrize("name", FAULTS)
def test_faults_of_the_system(name, equations):
    system, cause = FAULTS[name]
    with pytest.raises(ua.NoSolutionError, match=cause) as caught:
        ua.solve(system, equations)
    assert caught.value.result.stats.steps <= 60
    assert not caught.value.result.converged


@pytest.mark.parametrize(
    ("equation", "matrices", "cause"),
    [
        ("positive_real", {"C": -60 * SMALL.C}, "not passive"),
        ("positive_real", {"D": -SMALL.D}, "not passive"),
        ("bounded_real", {"C": 60 * SMALL.C}, "not contractive"),
        ("bounded_real", {"D": 4 * SMALL.D}, "not contractive"),
        ("minimum_phase", {"C": -60 * SMALL.C}, "not minimum phase"),
        ("hinf", {}, "γ is too small"),
    ],
)
def test_equations_without_a_solution(equation, matrices, cause):
    system = changed(SMALL, **matrices)
    with pytest.raises(ua.NoSolutionError, match=cause) as caught:
        ua.solve(system, equation, gamma=0.01)
    assert caught.value.result is None or caught.value.result.stats.steps <= 40
    result = ua.solve(system, gamma=0.01)
    assert cause in result.skipped[f"{equation}.P"]
    assert cause in result.skipped[f"{equation}.Q"]
    assert max(dense_residual(result, x) for x in result if x[:4] != "hinf") < 1e-9


def test_instability_is_named_before_its_consequences():
    with pytest.raises(ua.NoSolutionError, match="not stable"):
        ua.solve(with_block([[0.5]], SMALL), "bounded_real")


@pytest.mark.parametrize(("n", "coupling"), [(30, 1.2), (12, 2.0), (200, 1.03)])
def test_a_stable_model_whose_residual_first_grows_is_solved(n, coupling):
    A = -np.eye(n) + coupling * np.eye(n, k=-1)
    result = ua.solve(ua.System(A, np.eye(n, 1)), "lyapunov.P", tol=1e-8)
    assert result["lyapunov.P"].history.max() > 10
    assert dense_residual(result, "lyapunov.P") < 1e-7


def test_a_stable_model_far_from_normal_is_not_called_unstable():
    A = -np.eye(60) + 3 * np.eye(60, k=-1)
    solution = ua.lyapunov(A, np.eye(60, 1))
    assert "rounding" in solution.note
    # State k is e⁻ᵗ (3t)ᵏ / k!, whose energy is known.
    wanted = [math.comb(2 * k, k) * 2.25**k / 2 for k in range(60)]
    assert solution.to_dense().diagonal() == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("block", [[[0.5]], [[0.0]], [[0.1, 2], [-2, 0.1]]])
def test_riccati_on_an_unstable_plant_gives_the_stabilising_gain(block):
    A, B, C, _, _ = dense(with_block(block, SMALL))
    wanted = B.T @ la.solve_continuous_are(A, B, C.T @ C, np.eye(2))
    assert relative(ua.riccati(A, B, C).gain, wanted) < 1e-6


def test_running_out_of_steps(system):
    with pytest.raises(ua.ConvergenceError, match="max_steps=4") as caught:
        ua.solve(system, "lyapunov", max_steps=4)
    partial = caught.value.result
    assert not partial["lyapunov.P"].converged
    assert partial["lyapunov.P"].residual == pytest.approx(dense_residual(partial, "lyapunov.P"))
    assert partial.extend().converged


def test_an_unreachable_tolerance(system):
    with pytest.raises(ua.ConvergenceError, match="rounding"):
        ua.solve(system, ["lyapunov.P", "lqg.Q"], tol=1e-60, max_steps=10**6)
    solution = ua.solve(system, "lyapunov.P", tol=1e-40, check=False)["lyapunov.P"]
    assert solution.history[-1] <= 1e-40
    assert not solution.converged
    assert solution.residual > 1e-17
