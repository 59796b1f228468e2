"""Sparse pencils that are hard on a direct solver, each in its own way."""

import numpy as np
import scipy.sparse as sp

from uadi_rs import models


def mesh(points=40, dim=2, convection=30.0):
    system = models.diffusion(points, dim, convection)
    return system.A, system.E


def scaled(rng):
    A, E = mesh()
    rows, columns = (sp.diags_array(10 ** rng.uniform(-4, 4, 1600)) for _ in range(2))
    return rows @ A @ columns, rows @ E @ columns


def arrow(rng):
    A = sp.lil_array(mesh()[0])
    A[7, :], A[:, 7] = rng.normal(size=(1, 1600)), rng.normal(size=(1600, 1))
    return A, None


def permuted(rng):
    order = rng.permutation(400)
    return tuple(sp.csr_array(x)[order] for x in mesh(20))


PENCILS = {
    "symmetric": lambda rng: mesh(convection=0),
    "unsymmetric": lambda rng: mesh(),
    "dissected": lambda rng: mesh(17, 3),
    "banded": lambda rng: mesh(3000, 1),
    "diagonal": lambda rng: (sp.diags_array(-np.arange(1.0, 500)), None),
    "dense": lambda rng: (rng.normal(size=(150, 150)), rng.normal(size=(150, 150))),
    "zero diagonal": permuted,
    "tiny diagonal": lambda rng: tuple(x + 1e-18 * sp.eye_array(400) for x in permuted(rng)),
    "unsymmetric pattern": lambda rng: (
        sp.random_array((700, 700), density=0.005, random_state=rng),
        None,
    ),
    "dense row and column": arrow,
    "disconnected": lambda rng: tuple(
        sp.block_diag([x, y, x]) for x, y in zip(mesh(), mesh(50, 1), strict=True)
    ),
    "sixteen orders": scaled,
}


def backward_error(matrix, X, B):
    """The largest of any column."""
    sizes = (abs(matrix) @ abs(X) + abs(B)).max(axis=0)
    return (abs(matrix @ X - B).max(axis=0) / sizes).max()


def method(factorization):
    factors = factorization._factors
    return getattr(factors, "inner", factors).native.method
