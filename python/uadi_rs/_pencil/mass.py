"""Whether E is singular, for a fraction of the cost of factoring it."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from .._base.arrays import Matrix
from .eigen import is_singular
from .own_solver import factor_matrix
from .solver import SMALL

_ITERATIONS = 80


def is_singular_mass(
    E: Matrix, threads: int, meanwhile: Callable[[], object] = lambda: None
) -> bool:
    """A long test runs beside `meanwhile`, on a thread of its own, unless `threads` is 1."""
    E = sp.csc_array(E)
    n = E.shape[0]
    in_rows, in_columns = np.bincount(E.indices, minlength=n), np.diff(E.indptr)
    if not (in_rows.all() and in_columns.all()):
        return True
    # A column that holds only its diagonal entry is a factor of the determinant.
    coupled = np.flatnonzero((in_columns > 1) | (E.diagonal() == 0))
    rest = E if len(coupled) == n else E[:, coupled][coupled]
    if not len(coupled):
        return False
    if len(coupled) > SMALL and _beside(meanwhile, threads, lambda: _solves_a_random_system(rest)):
        return False
    return is_singular(abs(rest), lambda: factor_matrix(rest.sorted_indices(), threads))


def _beside(other_work: Callable[[], object], threads: int, test: Callable[[], bool]) -> bool:
    if threads == 1:
        return test()
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(test)
        other_work()
        return answer.result()


@np.errstate(all="ignore")
def _solves_a_random_system(E: Matrix) -> bool:
    """A mass matrix is well conditioned once scaled, so conjugate gradients solve it at once.

    With a singular E, no solution can remove the part of b along a null vector, which is a
    standard normal number, and so below 1e-3 only once in a thousand.
    """
    diagonal = E.diagonal()
    if not (diagonal > 0).all():
        return False
    scale = 1 / np.sqrt(diagonal)
    values = E.data * scale[E.indices] * np.repeat(scale, np.diff(E.indptr))
    scaled = sp.csr_array((values, E.indices, E.indptr), E.shape)
    b = np.random.default_rng(0).standard_normal(len(scale))
    x, _ = cg(scaled, b, rtol=0.0, atol=1e-3, maxiter=_ITERATIONS)
    return bool(np.linalg.norm(scaled @ x - b) <= 2e-3 and abs(x).max() < 1e6)
