"""Truncation of small models of several families, against SciPy's two dense Gramians."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import uadi_rs as ua
from uadi_rs import models


def with_random_ports(A: Any, m: int, p: int) -> ua.System:
    rng, n = np.random.default_rng(1), A.shape[0]
    return ua.System(A, rng.normal(size=(n, m)), rng.normal(size=(p, n)))


def modes(n: int) -> ua.System:
    blocks = [[[-2e-3 * w, w], [-w, -2e-3 * w]] for w in np.geomspace(1, 300, n // 2)]
    return with_random_ports(sp.block_diag(blocks, format="csc"), 3, 2)


def springs(n: int) -> ua.System:
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n // 2, n // 2))
    identity = sp.eye_array(n // 2)
    A = sp.block_array([[None, identity], [-K, -0.01 * (K + identity)]], format="csc")
    return with_random_ports(A, 1, 2)


def full(n: int, m: int, p: int) -> ua.System:
    A = np.random.default_rng(0).normal(size=(n, n)) / math.sqrt(n) - 1.2 * np.eye(n)
    return with_random_ports(A, m, p)


FAMILIES: dict[str, Callable[[int], ua.System]] = {
    "modes": modes,
    "springs": springs,
    "plate": lambda n: models.diffusion(math.isqrt(n), 2, 20),
    "full": lambda n: full(n, 2, 3),
    "ports": lambda n: full(n, n // 10, n // 8),
}


# SciPy takes four minutes at the largest size, so only the dearest family has it.
CASES = [(x, n) for n in (64, 256, 900) for x in FAMILIES] + [("ports", 1936)]


@pytest.mark.parametrize(("family", "n"), CASES)
def test_families(in_turns: Any, notes: dict[str, Any], family: str, n: int) -> None:
    system = FAMILIES[family](n)
    A, B, C = sp.csc_array(system.A).toarray(), system.B, system.C
    if system.E is not None:
        A, B = (np.linalg.solve(system.E.toarray(), x) for x in (A, B))
    in_turns(
        lambda: ua.balanced_truncation(system, 10),
        lambda: [la.solve_continuous_lyapunov(*x) for x in ((A, -B @ B.T), (A.T, -C.T @ C))],
        rounds=5 if n < 500 else 1,
    )
    notes |= {"family": family, "n": n}
