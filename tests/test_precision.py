"""Factors in single precision give the answers of double precision, or give way to it."""

import numpy as np
import pytest
import scipy.sparse as sp
from cases import SpluSolver, dense_residual, relative
from pencils import PENCILS, backward_error, mesh, method

import uadi_rs as ua
from uadi_rs import models

prefer_single = pytest.mark.parametrize("precision", ["single"], indirect=True)


def nearly_singular(gap):
    """A mesh with an eigenvalue at `-gap` times its slowest one. No pivot shows that."""
    A, E = mesh(14, convection=3.0)
    slowest = max(np.linalg.eigvals(np.linalg.solve(E.toarray(), A.toarray())).real)
    return sp.csc_array(A - (1 - gap) * slowest * E), E


def test_it_is_chosen_by_cost_and_left_after_many_solves():
    A, E = mesh(22, 3)
    solver, M = ua.ShiftedSolver(A, E), A + (-2 + 50j) * E
    B = np.random.default_rng(0).normal(size=(A.shape[0], 260))
    factorization = solver.factor(-2 + 50j)
    for columns, path in ((B[:, :2], "single"), (B, "multifrontal")):
        assert backward_error(M, factorization.solve(columns), columns) < 1e-14
        assert method(factorization) == path
    assert method(solver.factor(-1 + 9j)) == "single"
    assert method(ua.ShiftedSolver(*mesh(100)).factor(-2 + 50j)) == "multifrontal"


@pytest.mark.parametrize("name", ["symmetric", "dissected", "disconnected", "sixteen orders"])
@pytest.mark.parametrize("shift", [-3.0, -2 + 50j, -1e9])
@prefer_single
def test_it_serves_ordinary_pencils(precision, name, shift):
    A, E = PENCILS[name](np.random.default_rng(0))
    factorization = ua.ShiftedSolver(A, E).factor(shift)
    B = (A + shift * E) @ np.random.default_rng(1).normal(size=(A.shape[0], 3))
    assert backward_error(A + shift * E, factorization.solve(B), B) < 1e-14
    assert method(factorization) == "single"


@pytest.mark.parametrize("unit", [1e-120, 1.0, 1e120])
@prefer_single
def test_units_do_not_matter(precision, unit):
    (A, E), sizes = mesh(), np.array([1e-150, 0.0, 1.0, 1e150])
    b = np.random.default_rng(0).normal(size=(1600, 1))
    factorization = ua.ShiftedSolver(unit * A, unit * E).factor(-2 + 5j)
    X, x = factorization.solve(b * sizes, True), SpluSolver(A, E).factor(-2 + 5j).solve(b, True)
    assert not X[:, 1].any()
    for column in (0, 2, 3):
        assert relative(X[:, [column]] * unit / sizes[column], x) < 1e-13
    assert method(factorization) == "single"


@pytest.mark.parametrize("imaginary", [1e-3, 1e-7, 1e-10])
@prefer_single
def test_a_nearly_real_shift_keeps_its_imaginary_part(precision, imaginary):
    (A, E), shift = mesh(), complex(-30, imaginary)
    b = np.random.default_rng(0).normal(size=(1600, 2))
    factorization = ua.ShiftedSolver(A, E).factor(shift)
    wanted = SpluSolver(A, E).factor(shift).solve(b)
    assert relative(factorization.solve(b).imag, wanted.imag) < 1e-11
    assert method(factorization) == "single"


@pytest.mark.parametrize(("gap", "first"), [(1e-4, "single"), (1e-9, "multifrontal")])
@prefer_single
def test_an_ill_conditioned_matrix_moves_to_double(precision, gap, first):
    A, E = nearly_singular(gap)
    solver, b = ua.ShiftedSolver(A, E), np.ones((196, 1))
    factorization = solver.factor(0.0)
    assert method(factorization) == first
    assert backward_error(A, factorization.solve(b), b) < 1e-14
    assert method(factorization) == method(solver.factor(-5.0)) == "multifrontal"


@prefer_single
def test_a_singular_matrix_is_refused_at_once(precision):
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        ua.ShiftedSolver(np.outer(2.0 ** np.arange(30), np.ones(30))).factor(0.0)


@pytest.mark.parametrize("threads", [1, 2])
@prefer_single
def test_a_run_goes_on_in_double_and_counts_that(precision, threads):
    (A, E), rng = nearly_singular(1e-4), np.random.default_rng(0)
    system = ua.System(A, rng.normal(size=(196, 2)), rng.normal(size=(3, 196)), E=E)
    shifts = list(-np.geomspace(2e-3, 5e3, 12))
    result = ua.solve(system, "lyapunov", shifts=shifts, tol=1e-8, threads=threads)
    assert max(dense_residual(result, name) for name in result) < 1e-8
    assert result.stats.factorizations == len(shifts) + 1


@prefer_single
def test_all_equations(precision, options):
    result = ua.solve(models.collocated(models.diffusion(14, 2, 30)), **options)
    assert len(result) == 17
    assert max(dense_residual(result, name, **options) for name in result) < 1e-9
    assert result.stats.factorizations == len({x for x in result.shifts.alpha if x.imag >= 0})


@prefer_single
def test_kept_factors_stay_within_the_budget_when_they_grow(precision, monkeypatch):
    system, shifts = models.diffusion(30, 2, 10), [-30.0, -200.0, -1e3, -5e3, -2e4]
    size = ua.ShiftedSolver(system.A, system.E).factor(-1.0)._factors.bytes
    monkeypatch.setattr("uadi_rs._pencil.solver.REUSE_BUDGET", 4 * size)

    def factorizations(callback=None):
        options = {"shifts": shifts, "max_steps": 15, "tol": 0, "check": False}
        return ua.solve(system, "lyapunov", callback=callback, **options).stats.factorizations

    def stop_paying(state):
        if state.step == 5:
            monkeypatch.setattr("uadi_rs._pencil.precision._OPERATIONS_PER_ENTRY", 1e9)

    assert factorizations() == 5
    # Had all five stayed, each would be made just twice.
    assert factorizations(stop_paying) > 10
