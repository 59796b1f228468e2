"""Generated models of any size, for trying things out and for the benchmarks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ._arrays import count
from ._system import System

__all__ = ["collocated", "diffusion", "ladders", "triple_peak"]


def diffusion(points: int, dim: int = 2, convection: float = 0.0, ports: int = 2) -> System:
    """Convection and diffusion on the unit square or cube, by Q1 finite elements.

    It has `points**dim` states, zero boundary values, and `ports` patches each to heat and to
    measure. Without convection, A and E are symmetric.
    """
    points, dim = count(points, "points", least=2), count(dim, "dim", least=1)
    ports, width = count(ports, "ports", least=1), 1 / (points + 1)
    up, same = sp.eye_array(points, k=1), sp.eye_array(points)
    mass = width / 6 * (4 * same + up + up.T)
    # Each new axis multiplies what is there by its mass, and brings a flux of its own.
    A, E = sp.csr_array((1, 1)), sp.eye_array(1)
    for axis in range(dim):
        flux = (up + up.T - 2 * same) / width - convection / (2 * axis + 2) * (up - up.T)
        A, E = sp.kron(A, mass, "csr") + sp.kron(E, flux, "csr"), sp.kron(E, mass, "csr")
    nodes = (np.indices([points] * dim).reshape(dim, -1, 1) + 1) * width
    centres = np.random.default_rng(0).uniform(0.2, 0.8, (2 * ports, dim))
    loads = 100 * (E @ (abs(nodes - centres.T[:, None]) < 0.12).all(axis=0).astype(float))
    return System(A, loads[:, :ports], loads[:, ports:].T, E=E)


def collocated(system: System) -> System:
    """The same dynamics with C = B', a static gain of 0.5 and D = 0.2 I.

    For `diffusion` that is passive and contractive, so that all 17 equations have a solution.
    """
    static = System(system.A, system.B, system.B.T, E=system.E).transfer([0.0])[0]
    B = system.B / np.sqrt(2 * np.linalg.norm(static, 2))
    return System(system.A, B, B.T, 0.2 * np.eye(system.m), E=system.E)


def ladders(segments: int) -> System:
    """Two RLC ladders, each driven by a current, with `4 * segments` states in all.

    The element values are those of the UADI paper; the wiring and the port scaling are not.
    """
    half = 2 * count(segments, "segments", least=1)
    # A capacitor's voltage and an inductor's current alternate along each ladder.
    losses = np.repeat([[1 / 1.0, 0.1], [1 / 3.0, 0.5]], segments, axis=0).ravel()
    links = np.ones(2 * half - 1)
    links[half - 1] = 0.0
    A = sp.diags_array([links, -losses, -links], offsets=[-1, 0, 1])
    B = np.zeros((2 * half, 2))
    B[0, 0] = B[half, 1] = 0.5
    return System(A, B, B.T, 0.2 * np.eye(2), E=sp.diags_array(np.repeat([0.1, 0.2], half)))


def triple_peak(n: int, peaks: Sequence[float] = (10.0, 20.0, 30.0)) -> System:
    """Penzl's model, with the UADI paper's E: poles at −1 ± j·peak, and at −1, −2, −3 and so on."""
    size = 2 * len(peaks)
    rest = count(n, "n", least=size + 1) - size
    resonant = np.kron(np.diag(peaks), [[0, 1], [-1, 0]]) - np.eye(size)
    port = np.full(size, 10.0)
    P = la.solve_continuous_lyapunov(resonant, -np.outer(port, port))
    Q = la.solve_continuous_lyapunov(resonant.T, -np.outer(port, port))
    A = sp.block_diag([Q @ resonant @ P, sp.diags_array(-1.0 - np.arange(rest))], format="csc")
    E = sp.block_diag([Q @ P, sp.eye_array(rest)], format="csc")
    return System(A, np.r_[Q @ port, np.ones(rest)], np.r_[port @ P, np.ones(rest)], E=E)
