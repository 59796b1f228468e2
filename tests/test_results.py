"""Extending, storing and interrupting runs."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import NAMES, SpluSolver, dense_residual, unsymmetric

import uadi_rs as ua

STORED = Path(__file__).parent / "stored"


def assert_same(first, second):
    assert list(first) == list(second)
    assert first.skipped == second.skipped
    assert first.stats == second.stats
    assert all(map(np.array_equal, first.shifts, second.shifts))
    for name, solution in first.items():
        assert np.allclose(solution.to_dense(), second[name].to_dense(), rtol=0, atol=1e-14)
        assert (solution.residual, solution.converged) == (
            second[name].residual,
            second[name].converged,
        )
        assert np.array_equal(solution.history, second[name].history)


def test_a_result_is_a_read_only_mapping_that_prints(system):
    result = ua.solve(system)
    with pytest.raises(TypeError):
        result["lqg.P"] = None
    with pytest.raises(KeyError, match=r"skipped.*gamma"):
        result["hinf.P"]
    assert all(name in repr(result) for name in NAMES)


def test_extend_solves_only_if_it_must_and_leaves_the_original(system):
    first = ua.solve(system, "lyapunov", tol=1e-13)
    factor = first["lyapunov.P"].factor
    more = first.extend(["lqg", "hinf"], gamma=2.0, tol=1e-10)
    assert (more.stats.factorizations, more.stats.solves) == (
        first.stats.factorizations,
        first.stats.solves,
    )
    assert max(dense_residual(more, name, gamma=(2, 2)) for name in more) < 1e-10
    tighter = more.extend(tol=1e-14, check=False)
    assert np.array_equal(tighter["lyapunov.P"].factor[:, : factor.shape[1]], factor)
    assert tighter.stats.steps > first.stats.steps
    assert np.array_equal(first["lyapunov.P"].factor, factor)
    assert len(first) == 2


def test_extend_refuses_other_weights_for_a_name(result):
    for arguments in ({"equations": "hinf", "gamma": 5}, {"gamma": 5}, {"S1": np.eye(2)}):
        with pytest.raises(ua.InputError, match="other weights"):
            result.extend(**arguments)
    with pytest.raises(ua.InputError, match="unknown option"):
        result.extend(tolerance=1)


def test_save_and_pickle(result, tmp_path):
    result.save(tmp_path / "result")
    assert_same(result, ua.load_result(tmp_path / "result"))
    assert_same(result, pickle.loads(pickle.dumps(result)))
    small = result["lqg.P"].compress(1e-6)
    assert np.allclose(pickle.loads(pickle.dumps(small)).to_dense(), small.to_dense())
    with pytest.raises(ua.ConvergenceError) as caught:
        ua.solve(result.system, max_steps=3)
    assert_same(caught.value.result, pickle.loads(pickle.dumps(caught.value)).result)


@pytest.mark.parametrize(
    "shifts", ["auto", ua.shifts.Dominant(restart=12, first_shift=-2), [-1, -9 + 3j, -50]]
)
def test_a_stopped_run_goes_on_in_a_new_process(system, tmp_path, shifts):
    equations = ["lyapunov", "sylvester", ua.Equation.lqr("cheap", R=0.1 * np.eye(2))]
    stopped = ua.solve(
        system,
        equations,
        system2=unsymmetric(30),
        shifts=shifts,
        callback=lambda state: state.step >= 6,
    )
    assert not stopped.converged
    stopped.save(tmp_path / "run.npz")
    script = "import sys, uadi_rs; uadi_rs.load_result(sys.argv[1]).extend().save(sys.argv[1])"
    subprocess.run([sys.executable, "-c", script, tmp_path / "run.npz"], check=True)
    finished, taken = ua.load_result(tmp_path / "run.npz"), stopped.stats.steps
    assert max(solution.true_residual() for solution in finished.values()) <= 1e-10
    assert np.array_equal(finished.shifts.alpha[:taken], stopped.shifts.alpha)
    SpluSolver.calls.clear()
    stopped.save(tmp_path / "run.npz")
    ua.load_result(tmp_path / "run.npz").extend(max_steps=0, check=False, linear_solver=SpluSolver)
    assert not SpluSolver.calls


@pytest.mark.parametrize("path", sorted(STORED.glob("result_v*")), ids=lambda path: path.name)
def test_every_stored_version_opens_whole_and_extends(path, options):
    stored = ua.load_result(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())
    assert list(stored) == [*NAMES, "mine"]
    for name in NAMES:
        assert dense_residual(stored, name, **options) == pytest.approx(
            stored[name].residual, rel=1e-6
        )
    assert stored.extend(tol=1e-10).converged


def test_files_that_cannot_be_opened(result, tmp_path):
    path = tmp_path / "result.npz"
    result.save(path)
    whole, entries = path.read_bytes(), dict(np.load(path).items())
    middle = len(whole) // 2
    for content in (
        b"",
        b"text",
        whole[:middle],
        whole[:middle] + b"\xff" * 64 + whole[middle + 64 :],
    ):
        path.write_bytes(content)
        with pytest.raises(ua.InputError, match="damaged"):
            ua.load_result(path)
    for arrays, cause in [
        ({"A": np.eye(2)}, "not a uadi-rs result"),
        (entries | {"version": 99}, "version 99"),
        (entries | {"P.columns.0": np.ones((3, 3))}, "do not fit"),
        (entries | {"meta": json.dumps({})}, "damaged"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(ua.InputError, match=cause):
            ua.load_result(path)


def test_a_failed_save_keeps_the_old_file(result, tmp_path, monkeypatch):
    path = tmp_path / "result.npz"
    path.write_bytes(b"precious")

    def fail(*args, **kwargs):
        raise OSError("disk full")

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="disk full"):
        result.save(path)
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [b"precious"]


def test_the_callback_sees_every_step(system):
    states = []
    result = ua.solve(system, "lqg", shifts=[-2.0, -30.0], callback=states.append)
    assert [state.step for state in states] == list(range(1, result.stats.steps + 1))
    assert states[2].residuals["lqg.P"] == result["lqg.P"].history[2]
    assert states[2].shifts.alpha.tolist() == [-2, -30, -2]


@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), np.linalg.LinAlgError("mine")])
def test_a_users_exception_passes_through(system, error):
    def fail(*args):
        raise error

    solver = type("Solver", (SpluSolver,), {"factor": fail})
    for options in ({"callback": fail}, {"linear_solver": solver}):
        with pytest.raises(type(error)) as caught:
            ua.solve(system, **options)
        assert caught.value is error


def test_the_progress_bar(system, capsys):
    result = ua.solve(system, "lyapunov", progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "100%" in err
    assert f"step {result.stats.steps}" in err


def test_a_side_goes_on_while_its_spectral_equation_waits_for_the_other(system):
    start = ua.solve(system, "lyapunov.P", tol=1e-6)
    short = start.extend("spectral.P", tol=1e-10, max_steps=4, check=False)
    assert len(short.shifts.beta) <= 4 < len(short.shifts.alpha)
    assert short["spectral.P"].residual == pytest.approx(
        dense_residual(short, "spectral.P"), rel=1e-3
    )
    assert short.extend().converged


def test_a_run_to_tol_zero_is_stored_but_needs_a_tol_to_be_checked(system):
    stored = pickle.loads(pickle.dumps(ua.solve(system, "lqg", tol=0, max_steps=4, check=False)))
    with pytest.raises(ua.InputError, match="check=False"):
        stored.extend()
    assert stored.extend(tol=1e-9).converged
