"""Pencils with infinite poles, and plants with poles that are not stable."""

import kinds
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from cases import changed, data, dense, in_other_units, peak, public, relative, unsymmetric
from pencils import method
from scipy.sparse.linalg import LinearOperator, eigs, splu

import uadi_rs as ua
from uadi_rs import models
from uadi_rs._cli import main

POINTS = 1j * np.logspace(-2, 3, 30)


def cylinder():
    A, M, B, C = (ua.read_matrix(data(f"NSE_RE_500_lvl1_{x}.mtx.gz")) for x in ("fullA", *"MBC"))
    B, C, pressures = sp.csc_array(B).toarray(), sp.csc_array(C).toarray(), A.shape[0] - M.shape[0]
    E = sp.block_diag([M, sp.csc_array((pressures, pressures))])
    return ua.System(
        A, np.pad(B, ((0, pressures), (0, 0))), np.pad(C, ((0, 0), (0, pressures))), E=E
    )


def improper_flow():
    flow = models.stokes(12)
    B, C = flow.B.copy(), flow.C.copy()
    B[-5, 0] = C[0, -17] = 1.0
    return changed(flow, B=B, C=C)


def benchmark(name):
    return {"cylinder": cylinder, "flow": improper_flow}.get(name, lambda: public(name))()


@pytest.mark.parametrize(
    ("name", "poles", "is_proper"),
    [
        ("bips98_606", [0.002945], True),
        ("RCL-2-SISO", [], False),
        ("g600", [], True),
        ("cylinder", [0.2006 - 4.559j, 0.2006 + 4.559j], True),
        ("hf2d5", [0.2241], True),
        ("ac10", [0.1015 - 19.77j, 0.1015 + 19.77j], True),
        ("flow", [], False),
    ],
)
def test_benchmarks_reduce_with_only_an_error(name, poles, is_proper):
    system = benchmark(name)
    wanted = system.transfer(POINTS)
    reduction = ua.balanced_truncation(system, error=1e-4 * peak(wanted))
    assert peak(wanted - reduction.system.transfer(POINTS)) <= 1e-4 * peak(wanted)
    assert sorted(reduction.kept_poles, key=np.imag) == pytest.approx(poles, rel=3e-4)
    assert (reduction.system.E is None) == is_proper


@pytest.mark.parametrize(
    ("name", "near"), [("cylinder", 0.2 + 4.5j), ("hf2d5", 0.3), ("ac10", 19.8j)]
)
def test_gains_stabilise_the_benchmarks(name, near):
    system = benchmark(name)
    K, E = (
        ua.solve(system, "lqr")["lqr"].gain,
        sp.eye_array(system.n) if system.E is None else system.E,
    )
    # The closed loop, with the inputs as further states so that it stays sparse.
    blocks = [
        [sp.csc_array(system.A) - near * sp.csc_array(E), sp.csc_array(system.B)],
        [sp.csc_array(K), sp.eye_array(system.m)],
    ]
    lu = splu(sp.block_array(blocks, format="csc", dtype=complex))
    inverse = LinearOperator(
        (system.n,) * 2, lambda x: lu.solve(np.r_[E @ x, [0] * system.m])[: system.n], dtype=complex
    )
    assert (
        near + 1 / eigs(inverse, 6, v0=np.ones(system.n), return_eigenvectors=False)
    ).real.max() < 0


def test_a_cart_with_a_pole():
    known = kinds.cart_with_pole()
    assert relative(ua.solve(known.system, "lqr")["lqr"].gain, known.gain()) < 1e-6
    reduction = ua.balanced_truncation(known.system, error=1e-9)
    assert np.sort(reduction.kept_poles.real) == pytest.approx([0, 0, 20**0.5], abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("chains", [[1, 1], [2, 2, 1], [3, 1], [3, 3, 2]])
def test_mixed_pencils_of_each_index(chains, seed):
    finite = kinds.with_poles([[0.5, 1], [0, 0]], seed=seed) if seed % 2 else None
    known = kinds.descriptor(chains, finite, seed=seed)
    assert relative(ua.solve(known.system, "lqr")["lqr"].gain, known.gain()) < 1e-6
    reduction = ua.balanced_truncation(known.system, error=1e-3)
    assert peak(known.transfer(POINTS[:24]) - reduction.system.transfer(POINTS[:24])) <= 1e-3
    M1, M2 = known.slopes
    fewest = 2 * np.linalg.matrix_rank(np.block([[M1, M2], [M2, 0 * M2]])) - np.linalg.matrix_rank(
        M2
    )
    E = np.eye(reduction.order) if reduction.system.E is None else reduction.system.E
    assert (E.diagonal() == 0).sum() == fewest


def test_all_equations_and_truncations_see_the_constant_part():
    plain = kinds.explicit(unsymmetric(20))
    known = kinds.descriptor([2, 1], plain, proper=True)
    regular = ua.System(known.F, known.G, known.H, known.D)
    options = {"gamma": 2.0, "S1": np.eye(2), "S2": np.eye(2)}
    found, wanted = (ua.solve(x, **options) for x in (known.system, regular))
    assert len(found) == 17
    for name in (x for x in found if x.endswith(".P")):
        X = known.to_explicit @ found[name].to_dense() @ known.to_explicit.T
        assert relative(X, wanted[name].to_dense()) < 1e-6
    for how in ("self_weighted", "stochastic", "lqg", "hinf", "positive_real", "bounded_real"):
        first, second = (ua.balanced_truncation(x, 4, method=how).system for x in (found, wanted))
        assert relative(first.transfer(POINTS), second.transfer(POINTS)) < 1e-5


def test_a_passive_circuit_stays_passive():
    circuit = changed(public("RCL-2-SISO"), D=0.01)
    reduced = ua.balanced_truncation(circuit, 12, method="positive_real").system
    assert reduced.transfer(1j * np.logspace(-4, 6, 3000)).real.min() > 0
    assert reduced.transfer(1e9j).imag == pytest.approx(circuit.transfer(1e9j).imag, rel=1e-6)


@pytest.mark.parametrize("points", [6, 16])
def test_a_mode_that_the_cost_does_not_see_is_stabilised(points):
    A, B, C, _, E = dense(models.diffusion(points, 2, 10))
    A, E = la.block_diag(A, [[1.0, 30], [-30, 1]]), la.block_diag(E, np.eye(2))
    B, C = np.vstack([B, np.eye(2) / 10]), np.pad(C, ((0, 0), (0, 2)))
    known = kinds.explicit(ua.System(sp.csc_array(A), B, C, E=sp.csc_array(E)))
    assert relative(ua.solve(known.system, "lqr")["lqr"].gain, known.gain()) < 1e-6


def test_several_unstable_poles_on_a_mesh():
    heat = models.diffusion(14, 2, 10, ports=3)
    known = kinds.explicit(changed(heat, A=heat.A + 150 * heat.E))
    result = ua.solve(known.system, ["lqr", "hinf.Q"], gamma=2.0)
    assert relative(result["lqr"].gain, known.gain()) < 1e-6
    assert relative(0.75 * result["hinf.Q"].gain, known.gain(R=np.eye(3) / 0.75)) < 1e-6
    with pytest.raises(ua.NoSolutionError, match="not stable"):
        result.extend("lyapunov")


def test_an_unstable_flow_with_its_rows_and_states_in_any_order():
    flow, rng = models.stokes(16, growth=70), np.random.default_rng(0)
    rows, states = rng.permutation(flow.n), rng.permutation(flow.n)
    A, E = (sp.csr_array(x)[rows][:, states] for x in (flow.A, flow.E))
    shuffled = ua.System(A, flow.B[rows], flow.C[:, states], E=E)
    gains = [ua.solve(x, "lqr")["lqr"].gain for x in (shuffled, flow)]
    assert relative(gains[0], gains[1][:, states]) < 1e-6
    for system in (flow, shuffled):
        factorization = ua.ShiftedSolver(system.A, system.E).factor(-100 + 50j)
        factorization.solve(system.B)
        assert method(factorization) == "multifrontal"


def test_info_gives_the_index(tmp_path, capsys):
    ua.save(improper_flow(), tmp_path / "flow.mat")
    assert main(["info", str(tmp_path / "flow.mat")]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"singular True", "index 2", "proper False"} <= set(lines)


def singular_pencil():
    A, B, C, D, E = dense(kinds.descriptor([1, 1]).system)
    cut = np.eye(len(A)) - np.outer(*[kinds.turned(len(A), 3)[0]] * 2)
    return ua.System(A @ cut, B, C, D, E=E @ cut)


HEAT = models.diffusion(30)
FAULTS = {
    "singular pencil": (singular_pencil(), "lqr", "pencil is singular"),
    "index 4": (kinds.descriptor([4, 1], mixed=False).system, "lqr", "index"),
    "index 5, mixed": (kinds.descriptor([5]).system, "lqr", "index"),
    "no input": (ua.System(np.diag([1.0, -1]), [0, 1], [1, 1]), "lqr", "cannot be stabilised"),
    "twin poles": (ua.System(np.eye(2), [1, 1], np.eye(2)), "lqr", "cannot be stabilised"),
    "no output": (ua.System(np.diag([1.0, -1]), [1, 1], [0, 1]), "kalman", "cannot be detected"),
    "unseen integrator": (
        ua.System(np.diag([0.0, -1]), [1, 1], [0, 1]),
        "lqr",
        "cannot be detected",
    ),
    "wrong sign": (changed(HEAT, A=-HEAT.A), "lqr", "more than 200.*wrong sign"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_are_named(name):
    system, equation, cause = FAULTS[name]
    with pytest.raises(ua.NoSolutionError, match=cause):
        ua.solve(system, equation)


def test_an_order_below_what_must_be_kept():
    with pytest.raises(ua.InputError, match="order=3"):
        ua.balanced_truncation(kinds.cart_with_pole().system, 2)


def test_a_pencil_without_finite_poles():
    derivative = ua.System(np.eye(2), [0, 1], [1, 0], E=np.eye(2, k=1))
    reduced = ua.balanced_truncation(derivative, error=1e-6).system
    assert (reduced.n, reduced.transfer(2j)[0, 0, 0]) == (2, pytest.approx(-2j))


def test_a_hidden_unstable_pole_of_a_symmetric_pencil():
    heat = models.diffusion(14)
    A, E = sp.block_diag([heat.A, [[1e-3]]]), sp.block_diag([heat.E, [[1.0]]])
    B, C = np.vstack([heat.B, [1.0, 0]]), np.pad(heat.C, ((0, 0), (0, 1)))
    known = kinds.explicit(ua.System(A, B, C, E=E))
    assert relative(ua.solve(known.system, "lqr")["lqr"].gain, known.gain()) < 1e-6


@pytest.mark.parametrize(
    "known", [kinds.with_poles([[0.3, 2], [-2, 0.3]]), kinds.descriptor([3], mixed=False)]
)
def test_these_too_in_any_units(known):
    system, states = in_other_units(known.system, 1)
    assert relative(ua.solve(system, "lqr")["lqr"].gain / states, known.gain()) < 1e-6
