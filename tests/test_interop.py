import control
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from cases import FREQUENCIES, SpluSolver, changed, dense, public, relative, response, unsymmetric
from pymor.operators.constructions import LowRankOperator
from pymor.reductors import bt
from pymor.solvers.matrix_equations.equations import LyapunovEquation, RiccatiEquation

import uadi_rs as ua

POINTS = FREQUENCIES[::30]


@pytest.mark.parametrize("mass", [True, False])
@pytest.mark.parametrize("target", ["to_pymor", "to_control", "to_scipy"])
def test_conversions_keep_the_transfer_function(target, mass):
    system = unsymmetric(20, 2, 3, mass=mass)
    back = ua.solve(getattr(system, target)(), "lyapunov").system
    assert relative(response(back, POINTS), response(system, POINTS)) < 1e-12
    assert sp.issparse(back.A) == (target == "to_pymor")


def test_discrete_time_models_keep_their_sample_time(monkeypatch):
    A, B, C, D, _ = dense(unsymmetric(4, mass=False))
    system = ua.System(la.expm(0.1 * A), B, C, D, dt=0.1)
    wanted = la.solve_discrete_lyapunov(system.A, B @ B.T)
    for model in (system.to_control(), system.to_scipy(), system.to_pymor()):
        result = ua.solve(model, "lyapunov.P")
        assert result.system.dt == 0.1
        assert relative(result["lyapunov.P"].to_dense(), wanted) < 1e-8
    monkeypatch.setitem(control.config.defaults, "control.default_dt", True)
    assert unsymmetric(4).to_control().dt == 0


def test_a_structure_to_and_from_pymor():
    beam = ua.models.cantilever(6)
    model = beam.to_pymor()
    assert relative(model.transfer_function.freq_resp(POINTS.imag), beam.transfer(POINTS)) < 1e-9
    back = ua.solve(model, "lyapunov.P").system
    assert isinstance(back, ua.SecondOrder)
    assert abs(back.damping - beam.damping).max() == 0


def test_a_low_rank_update_stays_sparse():
    system = ua.models.diffusion(12, 2, 10)
    unstable = changed(system, A=system.A + 80 * system.E)
    solvers = ua.interop.pymor_solvers()
    A, B, C, _, E = dense(unstable)
    K = la.solve(E, B).T @ la.solve_continuous_are(
        la.solve(E, A), la.solve(E, B), C.T @ C, np.eye(2)
    )
    model = unstable.to_pymor()
    space = model.solution_space
    loop = model.A - LowRankOperator(space.from_numpy(B), np.eye(2), space.from_numpy(K.T))
    for trans, ports in ((False, B), (True, C.T)):
        equation = LyapunovEquation(loop, model.E, space.from_numpy(ports), trans=trans)
        Z = equation.solve_lr(solvers.lyapunov_lr).to_numpy()
        F, mass = ((A - B @ K).T, E.T) if trans else (A - B @ K, E)
        G = la.solve(mass, ports)
        assert relative(Z @ Z.T, la.solve_continuous_lyapunov(la.solve(mass, F), -G @ G.T)) < 1e-8
        held = solvers.lyapunov_lr.backend._latest[0].A
        assert held.nnz <= unstable.A.nnz + 5 * system.n


def test_pymors_rule_for_the_order_gets_enough_singular_values():
    model = public("pde").to_pymor()
    ours = model.with_(matrix_equation_solvers=ua.interop.pymor_solvers())
    assert (
        bt.BTReductor(ours).reduce(tol=1e-12).order == bt.BTReductor(model).reduce(tol=1e-12).order
    )


@pytest.mark.parametrize(
    "reductor", [bt.BTReductor, bt.LQGBTReductor, bt.BRBTReductor, bt.PRBTReductor]
)
def test_pymors_reductors_agree_with_its_dense_results(reductor):
    system = unsymmetric(40, 2, 2 if reductor is bt.PRBTReductor else 3)
    # SciPy's dense Riccati solver, which pyMOR calls, fails with this E; so it gets E⁻¹A.
    model = ua.solve(system.to_scipy(), "lyapunov.P").system.to_pymor()
    ours = system.to_pymor().with_(matrix_equation_solvers=ua.interop.pymor_solvers())
    found, wanted = (
        reductor(x).reduce(5).transfer_function.freq_resp(POINTS.imag) for x in (ours, model)
    )
    assert relative(found - system.D, wanted - system.D) < 1e-6


def test_the_second_gramian_costs_no_factorization():
    system = ua.models.diffusion(40, 2, 30)
    solvers = ua.interop.pymor_solvers(linear_solver=SpluSolver)
    model = system.to_pymor().with_(matrix_equation_solvers=solvers)
    model.gramian("c_lr")
    SpluSolver.calls.clear()
    Z = model.gramian("o_lr").to_numpy()
    assert not SpluSolver.calls
    half = (system.A.T @ Z) @ (system.E.T @ Z).T
    assert la.norm(half + half.T + system.C.T @ system.C) < 1e-9 * la.norm(system.C) ** 2
    # Another model must not get this one's factorizations.
    other = changed(system, A=2 * system.A).to_pymor().with_(matrix_equation_solvers=solvers)
    assert la.norm(other.gramian("o_lr").to_numpy()) == pytest.approx(la.norm(Z) / np.sqrt(2))


def test_cross_terms_are_solved_or_refused_by_name():
    A, B, C, _, E = dense(unsymmetric(30, 2, 3))
    solvers, R = ua.interop.pymor_solvers(), np.array([[2.0, 0.5], [0.5, 1.0]])
    S = C.T @ np.full((3, 2), 0.2)
    Z = (
        RiccatiEquation.from_matrices(A, E, B, C, R, S, trans=True)
        .solve_lr(solvers.riccati_lr)
        .to_numpy()
    )
    assert (
        relative(Z @ Z.T, la.solve_continuous_are(A, B, C.T @ C, R, e=E, s=S, balanced=False))
        < 1e-8
    )
    with pytest.raises(ua.InputError, match="no factor"):
        RiccatiEquation.from_matrices(A, E, B, C, R, B, trans=True).solve_lr(solvers.riccati_lr)
    with pytest.raises(ua.InputError, match="unknown option"):
        ua.interop.pymor_solvers(tolerance=1)
