"""Ordinary input gives the same result as clean input, and bad input a quick error."""

import numpy as np
import pytest
import scipy.sparse as sp
from cases import changed, dense_residual, exact, relative, unsymmetric

import uadi_rs as ua

A = np.array([[-4.0, 1, 0, 0], [2, -5, 1, 0], [0, 0, -3, 2], [1, 0, 0, -6]])
B = np.array([[1.0, 0], [0, 1], [1, 1], [0, 0]])
C = np.array([[1.0, 0, 1, 0]])
CLEAN = ua.System(A, B, C)


def messy(x):
    """Unsorted, with every entry split in two, and 64-bit indices."""
    rows, columns = np.nonzero(x.T)[::-1]
    order = np.lexsort((-np.r_[rows, rows], np.r_[columns, columns]))
    starts = np.r_[0, np.cumsum(2 * np.bincount(columns, minlength=x.shape[1]))]
    matrix = sp.csc_array(
        (np.tile(x[rows, columns] / 2, 2)[order], np.r_[rows, rows][order], starts), x.shape
    )
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


FORMS = [getattr(sp, f"{x}_array") for x in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")]
FORMS += [sp.csr_matrix, messy, read_only, np.asfortranarray, np.ndarray.tolist]
FORMS += [
    lambda x, kind=kind: x.astype(kind) for kind in (np.int8, np.float32, complex, ">f8", object)
]
FORMS += [
    lambda x, kind=kind: sp.coo_array(x.astype(kind)) for kind in (np.int8, np.float32, complex)
]
FORMS += [lambda x: sp.csr_matrix(x).todense(), lambda x: np.repeat(x, 2, axis=1)[:, ::2]]


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_matrix(form):
    given = ua.System(form(A), form(B), form(C), E=form(np.eye(4)))
    assert sp.issparse(given.A) == sp.issparse(form(A))
    solution = ua.solve(given, "lqg.Q")["lqg.Q"]
    assert solution.factor.dtype == np.float64
    assert relative(solution.to_dense(), exact("lqg.Q", CLEAN)) < 1e-9


def test_booleans_vectors_and_scalars():
    system = ua.System(A, B[:, 0] > 0, C[0].astype(bool), 0.5, E=sp.eye_array(4, dtype=bool))
    assert (system.B.shape, system.C.shape, system.D.shape) == ((4, 1), (1, 4), (1, 1))
    assert ua.lyapunov(-2, 4).to_dense() == pytest.approx(4.0)


def test_inputs_are_neither_modified_nor_kept():
    matrix, inputs = messy(A), B.copy()
    before = matrix.indices.copy(), matrix.data.copy()
    result = ua.solve(ua.System(matrix, inputs, C))
    assert np.array_equal(matrix.indices, before[0])
    assert np.array_equal(matrix.data, before[1])
    assert np.array_equal(inputs, B)
    inputs[:], matrix.data[:] = 0, 0
    assert result["lyapunov.P"].true_residual() < 1e-10


def test_a_zero_input():
    result = ua.solve(ua.System(A, 0 * B[:, :1], C, 0.5), gamma=2, S1=1, S2=-1)
    assert len(result) == 17
    assert result.converged
    for name in ("lyapunov.P", "lqg.P", "indefinite.P", "sylvester"):
        assert (result[name].rank, result[name].residual) == (0, 0)
        assert not result[name].to_dense().any()
        assert not (result[name] @ np.ones(4)).any()
        assert result[name].compress().true_residual() == 0


@pytest.mark.parametrize(
    "system",
    [
        changed(CLEAN, B=B[:, [0, 0, 1, 1]] * [1, 1, 0, 1], D=None),
        ua.System([[-2.0]], [[1.0, 2, 3]], [[1.0], [0.5]]),
        ua.System(A, np.random.default_rng(0).normal(size=(4, 9)), C),
        unsymmetric(n=50, m=2, p=100),
    ],
    ids=["repeated and zero columns", "one state", "more inputs than states", "a hundred outputs"],
)
def test_degenerate_shapes(system):
    result = ua.solve(system, ["lyapunov", "lqg"])
    for name, solution in result.items():
        assert relative(solution.to_dense(), exact(name, system)) < 1e-8


def test_a_basis_that_outgrows_n():
    result = ua.solve(CLEAN, ["lyapunov", "lqg"], tol=0, max_steps=40, check=False)
    assert result["lqg.P"].rank > 4
    assert max(dense_residual(result, name) for name in result) < 1e-13


def test_weights_that_are_symmetric_only_to_rounding():
    R = np.array([[2, 1], [1 + 4e-16, 3]])
    assert ua.riccati(A, B, C, R=R).gain == pytest.approx(ua.riccati(A, B, C, R=R.round()).gain)


def test_a_number_stands_for_a_multiple_of_the_identity():
    wanted = ua.riccati(A, B, C, Q=[[3]], R=0.1 * np.eye(2)).gain
    assert ua.riccati(A, B, C, Q=3, R=0.1).gain == pytest.approx(wanted)


def test_without_outputs_only_what_needs_none_is_defined():
    result = ua.solve(ua.System(A, B))
    assert list(result) == ["lyapunov.P"]
    assert "needs C" in result.skipped["lqg.P"]


def broken(field, value):
    matrix = sp.csc_array(A)
    getattr(matrix, field)[1] = value
    return matrix


@pytest.mark.parametrize(
    ("matrices", "cause"),
    [
        ({"A": A[:3]}, "A must be a square"),
        ({"B": B[:3]}, r"B has shape \(3, 2\).*4 rows"),
        ({"C": C.T}, "C has shape"),
        ({"D": np.ones((2, 1))}, "D has shape"),
        ({"E": np.eye(3)}, "E has shape"),
        ({"A": A * np.nan}, "A has NaN"),
        ({"A": broken("data", np.inf)}, "A has NaN"),
        ({"A": sp.csc_array(A + 1j)}, "A has complex"),
        ({"B": B * 1j}, "B has complex"),
        ({"B": "text"}, "B must hold numbers"),
        ({"B": [[1, 2], [3]]}, "B is not a rectangular"),
        ({"A": None}, "A must hold numbers"),
        ({"A": broken("indices", 77)}, "malformed"),
        ({"A": broken("indices", -1)}, "malformed"),
        ({"A": broken("indptr", 99)}, "malformed"),
    ],
)
def test_bad_matrices(matrices, cause):
    with pytest.raises(ua.InputError, match=cause):
        changed(CLEAN, **matrices)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"equations": "lyapounov"}, "unknown equation"),
        ({"equations": []}, "empty"),
        ({"equations": "hinf"}, "gamma"),
        ({"equations": "indefinite"}, "S1"),
        ({"equations": "sylvester"}, "columns"),
        ({"equations": "positive_real"}, "square"),
        ({"equations": "spectral", "system2": ua.System(A, B, C)}, "one system"),
        ({"equations": [ua.Equation("x", R=np.eye(3))]}, r"R of 'x' has shape"),
        ({"equations": [ua.Equation("x"), ua.Equation("x", "Q")]}, "other weights"),
        ({"tol": -1}, "tol"),
        ({"tol": 0}, "check=False"),
        ({"tol": np.nan}, "tol"),
        ({"max_steps": 2.5}, "max_steps"),
        ({"gamma": 0}, "gamma"),
        ({"S1": np.eye(3)}, "S1 has shape"),
        ({"threads": 0}, "threads"),
        ({"shifts": [-1, 2]}, "left half plane"),
        ({"shifts": [3j]}, "left half plane"),
        ({"shifts": []}, "shifts"),
        ({"shifts": "best"}, "unknown shifts"),
        ({"shifts": {"alpha": [-1]}}, "beta"),
        ({"callback": 3}, "callback"),
        ({"linear_solver": "pardiso"}, "linear_solver"),
    ],
)
def test_bad_options(arguments, cause):
    with pytest.raises(ua.InputError, match=cause):
        ua.solve(CLEAN, **arguments)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ua.Equation("lqg.P"), "built in"),
        (lambda: ua.Equation("x", "left"), "side"),
        (lambda: ua.Equation("x", R=[[1, 0], [0, -1]]), "positive definite"),
        (lambda: ua.Equation("x", Q=[[1, 1], [0, 1]]), "symmetric"),
        (lambda: ua.Equation.lqr("x", Q=-1), "semidefinite"),
        (lambda: ua.solve((A, B)), "must be a System"),
        (lambda: ua.lyapunov(A, B * 1e-200), "rescale"),
    ],
)
def test_other_bad_input(make, cause):
    with pytest.raises(ua.InputError, match=cause):
        make()
