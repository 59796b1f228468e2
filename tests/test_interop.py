import control
import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from cases import FREQUENCIES, SpluSolver, changed, dense, relative, response, unsymmetric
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


def test_discrete_time_models_are_refused():
    matrices = dense(unsymmetric(4))[:4]
    pymor = unsymmetric(4).to_pymor().with_(sampling_time=0.1)
    for model in (control.ss(*matrices, 0.1), scipy.signal.StateSpace(*matrices, dt=0.1), pymor):
        with pytest.raises(ua.InputError, match="discrete-time"):
            ua.solve(model)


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
    with pytest.raises(ua.InputError, match="cross term"):
        RiccatiEquation.from_matrices(A, E, B, C, R, B, trans=True).solve_lr(solvers.riccati_lr)
    with pytest.raises(ua.InputError, match="discrete-time"):
        LyapunovEquation.from_matrices(A, E, B, cont_time=False).solve_lr(solvers.lyapunov_lr)
    with pytest.raises(ua.InputError, match="unknown option"):
        ua.interop.pymor_solvers(tolerance=1)
