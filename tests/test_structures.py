"""Second-order models, and reduction within a band or a time."""

import kinds
import numpy as np
import pytest
import scipy.linalg as la
from cases import changed, data, dense, peak, public, relative, unsymmetric

import uadi_rs as ua
from uadi_rs import models

CELLS = (14, 3, 2)


def resonances(structure, low=0.0, high=np.inf):
    M, K = (x if isinstance(x, np.ndarray) else x.toarray() for x in (structure.M, structure.K))
    omega = np.sqrt(abs(la.eigvalsh(K, M)))
    return omega[(omega > low) & (omega < high)]


def modal_response(structure, omega):
    """From all modes, for a damping that they diagonalise."""
    M, damping, K = (x.toarray() for x in (structure.M, structure.damping, structure.K))
    squares, modes = la.eigh(K, M)
    squares[squares < 1e-10 * squares.max()] *= abs(squares[0]) > 1e-13 * squares.max()
    s = 1j * np.asarray(omega)[:, None]
    weights = 1 / (s * s + s * np.diag(modes.T @ damping @ modes) + squares)
    return np.einsum("pk,wk,km->wpm", structure.C @ modes, weights, modes.T @ structure.B)


def assert_semidefinite(structure):
    for matrix in (structure.M, structure.damping, structure.K):
        assert np.array_equal(matrix, matrix.T)
        assert la.eigvalsh(matrix)[0] >= -1e-14 * abs(matrix).max()


def test_both_forms_give_the_same_hankel_values():
    block = models.block(CELLS)
    found, wanted = (ua.hankel_singular_values(x)[:10] for x in (block, block.first_order()))
    assert found == pytest.approx(wanted, rel=1e-5)


def test_the_beam_bends_as_theory_says():
    assert models.cantilever(5, 2.0, 0.1).transfer(0)[0, 0, 0] == pytest.approx(4 * 8 / 2.1e7)


@pytest.mark.parametrize("keep_structure", [False, True])
@pytest.mark.parametrize(
    "structure",
    [models.block(CELLS), models.block(CELLS, clamped=False), models.cantilever(30, 2e-4, 2e-6)],
    ids=["clamped", "free", "micro"],
)
def test_reduction_with_defaults(structure, keep_structure):
    elastic = resonances(structure, 10.0)
    omega = np.r_[np.geomspace(elastic[0] / 30, 3 * elastic[-1], 400), elastic]
    wanted = modal_response(structure, omega)
    error = 1e-4 * peak(wanted[omega >= elastic[0]])
    reduction = ua.balanced_truncation(structure, error=error, keep_structure=keep_structure)
    assert peak(wanted - reduction.system.transfer(1j * omega)) <= error
    assert reduction.order <= (45 if keep_structure else 90)
    assert len(reduction.kept_poles) == structure.n - len(elastic)
    if keep_structure:
        assert_semidefinite(reduction.system)
        assert len(resonances(reduction.system, -1.0, 10.0)) == structure.n - len(elastic)
        assert np.allclose(reduction.right.T @ structure.B, reduction.system.B)


def test_a_public_beam_from_its_file():
    beam, points = public("LF10"), 1j * np.logspace(-1, 6, 800)
    error = 1e-4 * peak(beam.transfer(points))
    for keep_structure in (False, True):
        reduced = ua.balanced_truncation(beam, error=error, keep_structure=keep_structure).system
        assert peak(beam.transfer(points) - reduced.transfer(points)) <= error


@pytest.mark.parametrize("keep_structure", [False, True])
def test_freedoms_without_mass(keep_structure):
    beam = models.cantilever(20)
    lumped = np.diag(beam.M.diagonal() * (np.arange(beam.n) % 2 == 0))
    structure = ua.SecondOrder(lumped, beam.K, beam.B, beam.C, damping=(2.0, 2e-5))
    points, error = 1j * np.logspace(0, 6, 500), 1e-3 * beam.transfer(0)[0, 0, 0].real
    reduced = ua.balanced_truncation(structure, error=error, keep_structure=keep_structure).system
    assert peak(structure.transfer(points) - reduced.transfer(points)) <= error


@pytest.mark.parametrize("options", [{}, {"keep_structure": True}])
def test_an_almost_undamped_block_within_a_band(options):
    block, band = models.block(CELLS, ratio=1e-5), (100, 30_000)
    sharp = resonances(block, *band)
    omega = np.r_[np.geomspace(*band, 300), np.outer(sharp, 1 + 1e-5 * np.arange(-2, 3)).ravel()]
    wanted = modal_response(block, omega)
    reduction = ua.balanced_truncation(block, error=1e-4 * peak(wanted), band=band, **options)
    error = peak(wanted - reduction.system.transfer(1j * omega))
    between = peak((wanted - reduction.system.transfer(1j * omega))[:300])
    assert 0.5 * between <= reduction.measured_error <= 1e-4 * peak(wanted)
    assert error <= 1e-4 * peak(wanted)
    assert reduction.order <= (30 if options else 60)
    assert reduction.error_bound is None
    small = reduction.system.first_order() if options else reduction.system
    assert la.eigvals(*dense(small)[::4]).real.max() < 0
    assert len(reduction.plot().axes) == 4


@pytest.mark.parametrize("source", ["block", "MSD"])
def test_without_damping_the_resonances_in_the_band_are_matched(source):
    if source == "MSD":
        structure = ua.load(data("MSD.mat"), M="M", K="K")
    else:
        structure = models.block(CELLS, ratio=0)
    every = resonances(structure)
    band = (every[0] / 3, (every[7] + every[8]) / 2)
    between = np.r_[band[0], (every[:7] + every[1:8]) / 2, band[1]]
    wanted = modal_response(structure, between)
    reduced = ua.balanced_truncation(
        structure, error=1e-4 * peak(wanted), band=band, keep_structure=True
    ).system
    assert peak(wanted - reduced.transfer(1j * between)) <= 1e-4 * peak(wanted)
    modes = la.eigh(structure.K.toarray(), structure.M.toarray())[1][:, :8]
    seen = abs(structure.C @ modes).max(axis=0) * abs(structure.B.T @ modes).max(axis=0)
    for omega in every[:8][seen > 1e-8 * seen.max()]:
        assert abs(resonances(reduced) / omega - 1).min() < 1e-7
    assert_semidefinite(reduced)


def test_a_circuit_stays_passive_within_a_band():
    circuit = public("mna1")
    circuit, points = changed(circuit, C=circuit.B.T, D=None), 1j * np.logspace(6, 11, 41)
    wanted = circuit.transfer(points)
    reduced = ua.balanced_truncation(circuit, error=1e-4 * peak(wanted), band=(1e6, 1e11)).system
    assert peak(wanted - reduced.transfer(points)) <= 1e-4 * peak(wanted)
    assert np.allclose(reduced.B, reduced.C.T)
    assert la.eigvalsh(reduced.A + reduced.A.T)[-1] <= 1e-12 * abs(reduced.A).max()
    assert reduced.n < 100


def test_a_band_takes_fewer_states_and_each_order_is_stable():
    system, omega = unsymmetric(60, 2, 3), np.linspace(0.5, 2, 100)
    wanted = system.transfer(1j * omega)
    for order in range(1, 9):
        limited = ua.balanced_truncation(system, order, band=(0.5, 2)).system
        assert (limited.n, la.eigvals(limited.A).real.max() < 0) == (order, True)
    whole = ua.balanced_truncation(system, 8).system
    assert peak(wanted - limited.transfer(1j * omega)) < 0.1 * peak(
        wanted - whole.transfer(1j * omega)
    )


def test_the_singular_values_of_a_horizon():
    known = kinds.explicit(unsymmetric(30, 2, 3))
    flow = la.expm(0.2 * known.F)
    P = la.solve_continuous_lyapunov(known.F, -known.G @ known.G.T)
    Q = la.solve_continuous_lyapunov(known.F.T, -known.H.T @ known.H)
    squares = la.eigvals((P - flow @ P @ flow.T) @ (Q - flow.T @ Q @ flow))
    reduction = ua.balanced_truncation(known.system, 4, horizon=0.2)
    assert relative(reduction.singular_values[:5], np.sqrt(np.sort(abs(squares))[::-1][:5])) < 1e-6
    assert la.eigvals(reduction.system.A).real.max() < 0


def test_a_gramian_without_low_rank_is_named_early():
    chain = models.ladders(3000)
    A = (chain.A - chain.A.T) / 2 - 1e-4 * chain.E
    with pytest.raises(ua.ConvergenceError, match="band=") as caught:
        ua.solve(changed(chain, A=A), "lyapunov.P")
    assert caught.value.result.stats.steps <= 150
    assert "extend" not in str(caught.value)


def test_a_structure_without_damping_is_told_to_take_a_band():
    with pytest.raises(ua.ConvergenceError, match="band="):
        ua.balanced_truncation(models.block(CELLS, ratio=0), 10, max_steps=200)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: ua.balanced_truncation(x, 2, band=(5, 5)), "low < high"),
        (lambda x: ua.balanced_truncation(x, 2, band=(9, 1)), "low < high"),
        (lambda x: ua.balanced_truncation(x, 2, band=3), "low < high"),
        (lambda x: ua.balanced_truncation(x, 2, horizon=-1), "horizon"),
        (lambda x: ua.balanced_truncation(x, 2, horizon=1, band=(0, 1)), "cannot go with"),
        (lambda x: ua.balanced_truncation(x, 2, method="lqg", band=(0, 1)), "standard"),
        (lambda x: ua.balanced_truncation(x, 99, keep_structure=True), "numerical rank"),
        (lambda x: ua.balanced_truncation(x.first_order(), 2, keep_structure=True), "SecondOrder"),
        (lambda x: ua.SecondOrder(x.M, x.K, x.B, damping=(-1, 0)), "damping"),
        (lambda x: ua.SecondOrder(x.M, x.K, x.B, damping=-x.M), "damping is negative"),
        (lambda x: ua.SecondOrder(x.M, x.K[1:, 1:], x.B), "K has shape"),
        (lambda x: ua.SecondOrder(x.M, x.K, x.B[1:]), "B has shape"),
        (lambda x: ua.SecondOrder(x.M, x.K, x.B, x.C, Cv=np.ones((2, x.n))), "must agree"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ua.InputError, match=cause):
        call(models.cantilever(4))


@pytest.mark.parametrize("case", ["sensors", "free", "undamped", "local damper"])
def test_a_dear_structure_within_a_band(case, monkeypatch):
    """Such a model is sampled by real solves, if its damping allows."""
    monkeypatch.setattr("uadi_rs._pencil.own_solver._CHEAP_OPERATIONS", 0)
    ratio, band = 0 if case == "undamped" else 1e-5, (100, 30_000)
    block = models.block((8, 2, 1), ratio=ratio, clamped=case != "free")
    damping = block.damping.tolil()
    if case == "local damper":
        damping[-1, -1] += 50.0
    C, Cv = np.eye(block.n)[[-2, 40, 77]], 1e-4 * np.eye(block.n)[[-5, 41, 3]]
    block = ua.SecondOrder(block.M, block.K, block.B, C, damping=damping, Cv=Cv)
    sharp = resonances(block, *band)
    omega = np.r_[sharp * 1.02, sharp * 0.98, sharp if ratio else []]
    points = 1j * omega[omega < band[1]]
    M, damping, K = (x.toarray() for x in (block.M, block.damping, block.K))
    wanted = np.array(
        [(C + s * Cv) @ np.linalg.solve(s * s * M + s * damping + K, block.B) for s in points]
    )
    reduction = ua.balanced_truncation(block, error=1e-4 * peak(wanted), band=band)
    assert peak(wanted - reduction.system.transfer(points)) <= 1e-4 * peak(wanted)
    assert reduction.order <= 60


@pytest.mark.parametrize("ratio", [0, 1e-6, 1e-5, 1e-4, 0.02])
def test_a_free_structure_keeps_its_six_motions_at_any_damping(ratio):
    block = models.block((8, 2, 1), ratio=ratio, clamped=False)
    reduction = ua.balanced_truncation(block, error=1e-8, band=(100, 30_000), keep_structure=True)
    assert (reduction.kept_poles == 0).sum() == (6 if ratio else 12)
    assert len(resonances(reduction.system, -1.0, 1.0)) == 6
    omega = np.geomspace(100, 30_000, 50)
    assert peak(modal_response(block, omega) - reduction.system.transfer(1j * omega)) <= 1e-8


@pytest.mark.parametrize("keep_structure", [False, True])
@pytest.mark.parametrize(
    ("elements", "damping"), [(30, (2, 1e-4)), (100, (0.1, 1e-3)), (200, (0, 1e-3))]
)
def test_a_free_beam(elements, damping, keep_structure):
    h, n = 1 / elements, 2 * elements + 2
    turn = np.outer(*[[1, h, 1, h]] * 2)
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]] * turn / h**3
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]] * turn
    M, K = np.zeros((2, n, n))
    for first in range(0, n - 2, 2):
        M[first : first + 4, first : first + 4] += mass * h / 420
        K[first : first + 4, first : first + 4] += stiffness
    beam = ua.SecondOrder(M, K, np.eye(n)[0], np.eye(n)[-2], damping=damping)
    reduction = ua.balanced_truncation(beam, error=2e-5, keep_structure=keep_structure)
    points, (a, b) = 1j * np.r_[np.geomspace(3, 1e4, 25), 22.37, 61.67], damping
    wanted = [np.linalg.solve((s * s + a * s) * M + (1 + b * s) * K, beam.B)[-2, 0] for s in points]
    assert abs(reduction.system.transfer(points).ravel() - wanted).max() <= 2e-5
    assert len(reduction.kept_poles) == (2 if a else 4)
