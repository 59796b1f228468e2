"""The solvers that come ready for `linear_solver=`, and the limits that clusters set."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from cases import relative, unsymmetric

import uadi_rs as ua
from uadi_rs._base.threads import cpu_quota

has_mpi = shutil.which("mpirun") and all(map(importlib.util.find_spec, ("mumps", "mpi4py")))
needs_mpi = pytest.mark.skipif(not has_mpi, reason="see make test-mpi")


@pytest.mark.parametrize("name", ["SuperLU", "Pardiso"])
@pytest.mark.parametrize("mass", [False, True])
def test_serial_solvers_give_our_own_results(name, mass):
    if name == "Pardiso":
        pytest.importorskip("pypardiso")
    system, kind = unsymmetric(60, 2, 3, mass=mass), getattr(ua.solvers, name)
    found, wanted = ua.solve(system, "lqg", linear_solver=kind), ua.solve(system, "lqg")
    assert found.shifts.alpha.imag.any()
    assert all(relative(found[x].gain, wanted[x].gain) < 1e-8 for x in wanted)
    b = (1 + 2j) * np.arange(system.n)
    ours, theirs = (x(system.A, system.E).factor(-2.0) for x in (ua.ShiftedSolver, kind))
    assert relative(theirs.solve(b, trans=True), ours.solve(b, trans=True)) < 1e-10


def on_two_ranks(*arguments):
    command = [
        "mpirun",
        "--oversubscribe",
        "--bind-to",
        "none",
        "-n",
        "2",
        sys.executable,
        *arguments,
    ]
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    environment = os.environ | as_root | {"OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)


@needs_mpi
def test_mumps_on_two_ranks():
    done = on_two_ranks(
        "-c",
        textwrap.dedent("""
        import numpy as np, uadi_rs as ua
        from uadi_rs.solvers import Mumps
        for system in (ua.models.diffusion(50, 2, 100), ua.models.stokes(30, growth=70)):
            theirs, ours = (ua.solve(system, "lqg", linear_solver=x) for x in (Mumps, None))
            pairs = [(theirs[name].gain, ours[name].gain) for name in ours]
            print(max(np.linalg.norm(x - y) / np.linalg.norm(y) for x, y in pairs))
        cube = ua.models.diffusion(40, 3)
        entries = Mumps(cube.A, cube.E).factor(-100.0).entries_by_rank()
        print(max(entries) / sum(entries))
    """),
    )
    assert done.returncode == 0, done.stderr
    *errors, share = map(float, done.stdout.split())
    assert len(errors) == 2
    assert max(errors) < 1e-7
    assert 0.5 <= share <= 0.7


@needs_mpi
def test_the_other_ranks_exit_when_the_first_fails():
    done = on_two_ranks(
        "-c", "from uadi_rs.solvers import Mumps; Mumps([[1.0, 1], [1, 1]]).factor(0)"
    )
    assert done.returncode != 0
    assert done.stderr.count("MUMPS: the matrix is singular") == 1


@needs_mpi
def test_the_command_line_on_two_ranks(tmp_path):
    ua.save(ua.models.diffusion(20), tmp_path / "m.mat")
    done = on_two_ranks("-m", "uadi_rs", "lqr", tmp_path / "m.mat", "--solver", "mumps", "--json")
    assert json.loads(done.stdout)["converged"]


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        (
            {
                "proc/self/cgroup": "0::/a/b",
                "sys/fs/cgroup/a/b/cpu.max": "max 100000",
                "sys/fs/cgroup/a/cpu.max": "150000 100000",
            },
            2,
        ),
        (
            {
                "proc/self/cgroup": "3:cpu,cpuacct:/job",
                "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": "50000",
                "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": "100000",
            },
            1,
        ),
        (
            {
                "proc/self/cgroup": "3:cpu:/",
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
            },
            None,
        ),
    ],
)
def test_a_cpu_quota(tmp_path, files, cores):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path) == cores
