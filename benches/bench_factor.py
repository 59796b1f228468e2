"""One numeric factorization against SciPy's SuperLU and MKL PARDISO."""

from __future__ import annotations

import itertools
import math
import time
from typing import Any

import numpy as np
import pytest
import scipy.sparse as sp
from measuring import timed
from scipy.sparse.linalg import splu

import uadi_rs as ua
from uadi_rs._shifted_solver import Factorization

ROUNDS = 12
MESHES = {
    "300^2, symmetric": (300, 2, 0),
    "300^2, unsymmetric": (300, 2, 200),
    "24^3, symmetric": (24, 3, 0),
    "24^3, unsymmetric": (24, 3, 20),
    "30^3, symmetric": (30, 3, 0),
    "30^3, unsymmetric": (30, 3, 20),
}


def pardiso_seconds(matrix: Any, *, symmetric: bool) -> float | None:
    """Its numeric phase alone: Cholesky if it can, and else LU on the symmetric pattern."""
    try:
        import pypardiso
    except ImportError:
        return None
    stored = sp.csr_matrix(sp.triu(-matrix) if symmetric else matrix)
    solver, b = (
        pypardiso.PyPardisoSolver(mtype=2 if symmetric else 1),
        np.zeros((stored.shape[0], 1)),
    )
    solver.set_phase(11)
    solver._call_pardiso(stored, b)
    solver.set_phase(22)
    seconds, _ = timed(lambda: solver._call_pardiso(stored, b), rounds=7)
    solver.free_memory(everything=True)
    return seconds


def double_seconds(solver: ua.ShiftedSolver, shift: complex, B: Any) -> tuple[float, float]:
    """A factorization and a solve, as they would be without single precision."""

    def factor() -> Factorization:
        return Factorization(
            solver._solver.factor(complex(shift), math.inf), solver._solver.pencil.n
        )

    seconds, _ = timed(lambda: factor() and None, rounds=7)
    factorization = factor()
    return seconds, timed(lambda: factorization.solve(B))[0]


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("mesh", MESHES)
def test_factor(benchmark: Any, notes: dict[str, Any], mesh: str, kind: str) -> None:
    system, shift = ua.models.diffusion(*MESHES[mesh]), -100.0 if kind == "real" else -100 + 50j
    solver, matrix = ua.ShiftedSolver(system.A, system.E), sp.csc_array(system.A + shift * system.E)
    turns = itertools.count()

    def peer_halfway() -> None:
        # `splu` takes long enough for the machine to change speed, so ours runs before and after.
        if next(turns) == ROUNDS // 2:
            notes["splu"], peer = timed(lambda: splu(matrix), rounds=1)
            notes["splu_solve"], _ = timed(lambda: peer.solve(system.B.astype(matrix.dtype)))
            time.sleep(0.3)

    benchmark.pedantic(lambda: solver.factor(shift) and None, setup=peer_halfway, rounds=ROUNDS)
    factorization = solver.factor(shift)
    notes["solve"], x = timed(lambda: factorization.solve(system.B))
    if factorization._factors.is_single:
        notes["double"], notes["double_solve"] = double_seconds(solver, shift, system.B)
    error = abs(matrix @ x - system.B).max() / (abs(matrix) @ abs(x) + abs(system.B)).max()
    notes |= {"n": system.n, "backward_error": float(error)}
    if kind == "real":
        notes["pardiso"] = pardiso_seconds(matrix, symmetric=not MESHES[mesh][2])
    assert error < 1e-13
