"""Published models and values. These skip where the data is absent."""

import numpy as np
import pytest
from cases import DATA, SLICOT, data, loadmat, peak, public, response
from measuring import residual

import uadi_rs as ua

STEPS = {"build": 100, "CDplayer": 170, "beam": 200, "iss": 270, "heat-cont": 35, "pde": 16}
STEPS |= {"rlc_serkan200": 30, "rail_5177": 60}


@pytest.mark.parametrize(("name", "steps"), STEPS.items())
def test_steps_with_defaults(name, steps):
    system = public(name)
    assert ua.solve(system, "lyapunov.P").stats.steps <= steps
    result = ua.solve(system, ["lyapunov", "lqg"])
    assert result.stats.steps <= 1.5 * steps
    for solution in result.values():
        true = solution.true_residual()
        assert solution.converged
        assert true / 3 <= solution.residual <= 3 * true
        assert solution.residual <= 1e-10 or "rounding" in solution.note


def test_beam_says_that_rounding_limits_it():
    result = ua.solve(public("beam"), "lyapunov.Q")
    assert result["lyapunov.Q"].residual > 1e-9
    assert "rounding" in repr(result)
    tighter = result.extend(tol=1e-14)["lyapunov.Q"]
    assert tighter.converged
    assert tighter.residual == pytest.approx(tighter.true_residual(), rel=0.7)
    assert tighter.residual > 1e-9


@pytest.mark.parametrize("name", SLICOT)
def test_published_hankel_singular_values_and_their_bound(name):
    system, published = public(name), loadmat(data(f"{name}.mat"))["hsv"].ravel()
    order = min(20, int((published > 1e-6 * published[0]).sum()))
    reduction = ua.balanced_truncation(system, order)
    assert reduction.singular_values[:order] == pytest.approx(published[:order], rel=1e-5)
    poles = np.linalg.eigvals(system.A.toarray())
    points = 1j * np.r_[0, np.logspace(-2, 5, 100), poles.imag[poles.imag > 0]]
    error = peak(system.transfer(points) - response(reduction.system, points))
    assert error <= 2 * published[order:].sum() * 1.001


def test_published_positive_real_singular_values():
    published = loadmat(data("rlc_serkan200.mat"))["HSV"].ravel()
    reduction = ua.balanced_truncation(public("rlc_serkan200"), 8, method="positive_real")
    assert reduction.singular_values[:8] == pytest.approx(published[:8], rel=1e-5)


def test_the_large_rail():
    system = public("rail_79841")
    result = ua.solve(system, ["lyapunov", "lqg"])
    assert result.converged
    assert 3 * result.stats.factorizations <= result.stats.steps
    assert residual(system, result["lqg.Q"].factor, "Q", riccati=True) <= 1e-10


@pytest.mark.parametrize(
    "strategy", ["dominant", "balanced", "alternating", "projection2", "wachspress", "heuristic"]
)
def test_named_strategies_converge_on_the_rail(strategy):
    assert ua.solve(public("rail_5177"), "lyapunov", shifts=strategy).converged


@pytest.mark.parametrize("name", [*STEPS, "iwirka_CD_ss", "mna1", "bips98_606", "rail_79841"])
def test_files_load_to_their_matrices(name):
    system, raw = public(name), {k.upper(): v for k, v in loadmat(data(f"{name}.mat")).items()}
    for letter in set("ABCDE") & set(raw):
        assert abs(getattr(system, letter) - raw[letter].astype(float)).max() == 0


@pytest.mark.parametrize("name", ["rail_371_c60", "rail_371_c60.A", "rail_371_c60.E"])
def test_the_matrix_market_rail(name):
    data("rail_371_c60.A")
    system = ua.load(DATA / name)
    assert (system.n, system.m, system.p) == (371, 7, 6)
    assert system.A[0, 245] == system.A[245, 0] == 8.801798489584808e-07


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("MSD.mat", "structure or a heat problem"),
        ("nlevp_shaft.mat", "C may be the damping"),
        ("v73/array.mat", r"a1x2 \(1×2\)"),
        ("v73/sparse.mat", r"sparse_eye \(20×20\)"),
        ("v73/struct.mat", r"s\.b \(1×2\)"),
    ],
)
def test_files_that_are_not_systems(name, cause):
    with pytest.raises(ua.InputError, match=cause):
        ua.load(data(name))
