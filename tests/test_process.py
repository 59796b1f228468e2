"""Signals, threads, forks and memory."""

import re
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import uadi_rs as ua
from uadi_rs import _native, models

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses /proc and fork")


def run(script):
    prelude = "import os, signal, threading, time, numpy as np, uadi_rs as ua\n"
    done = subprocess.run(
        [sys.executable, "-c", prelude + textwrap.dedent(script)],
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@linux_only
def test_ctrl_c_hands_back_a_result_that_extends():
    steps = run("""
        system = ua.models.collocated(ua.models.diffusion(80, 2, 50))
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for delay in np.linspace(0, 0.03, 6):
            timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
            def arm(state):
                if state.step >= 3 and timer.ident is None:
                    timer.start()
            try:
                ua.solve(system, callback=arm, tol=0, check=False)
            except KeyboardInterrupt as interrupt:
                finished = interrupt.result.extend(tol=1e-10)
                assert len(finished) == 13 and finished["lqg.Q"].true_residual() <= 1e-10
                print(interrupt.result.stats.steps)
    """)
    assert len(steps) == 6
    assert all(3 <= int(count) < 100 for count in steps)


def test_several_python_threads_at_once():
    assert run("""
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info
        start = ua.solve(ua.models.diffusion(60, 2, 30), "lyapunov", tol=1e-4)
        wanted, before = start.extend("lqg", tol=1e-10)["lqg.Q"].gain, threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(lambda _: start.extend("lqg", tol=1e-10), range(8)))
        print(all(np.array_equal(result["lqg.Q"].gain, wanted) for result in results))
        print(threadpool_info() == before)
    """) == ["True", "True"]


def test_the_gil_is_released():
    system = models.diffusion(22, 3)
    solver, ticks = ua.ShiftedSolver(system.A, system.E, threads=1), 0
    interval = sys.getswitchinterval()
    # With so long an interval, this thread runs only while the other has let go.
    sys.setswitchinterval(30)
    try:
        with ThreadPoolExecutor(1) as pool:
            work = pool.submit(solver.factor, -1 + 1j)
            while not work.done() and ticks < 1000:
                ticks += 1
    finally:
        sys.setswitchinterval(interval)
    assert ticks == 1000


@linux_only
def test_children_forked_after_a_solve():
    assert run("""
        system = ua.models.diffusion(90, 2, 30)
        result = ua.solve(system, "lyapunov", tol=1e-5)
        if not os.fork():
            signal.alarm(60)
            results = result.extend(tol=1e-10), ua.solve(system, "lqg")
            os._exit(7 if all(x.converged for x in results) else 1)
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """) == ["7"]


@linux_only
def test_one_thread_caps_ours_and_those_of_blas():
    assert run("""
        from threadpoolctl import threadpool_info
        system, seen = ua.models.diffusion(60, 2), set()
        before = len(os.listdir("/proc/self/task"))
        def look(state):
            seen.update(pool["num_threads"] for pool in threadpool_info())
        ua.solve(system, "lyapunov", threads=1, callback=look)
        print(*seen, len(os.listdir("/proc/self/task")) - before)
    """) == ["1", "0"]


def test_a_dense_solution_that_cannot_fit():
    solution = ua.solve(models.ladders(500_000), "lyapunov.P", max_steps=1, check=False)[
        "lyapunov.P"
    ]
    with pytest.raises(MemoryError, match=r"32,000\.0 GB"):
        solution.to_dense()


@linux_only
@pytest.mark.parametrize(
    ("model", "purpose"),
    [("diffusion(42, 3)", "factorization"), ("triple_peak(2 * 10**6)", "basis|solution")],
)
def test_a_job_that_cannot_fit_raises_and_the_interpreter_lives(model, purpose):
    words = run(f"""
        import resource
        ua.solve(ua.models.diffusion(60, 2), "lyapunov")
        system = ua.models.{model}
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 500 * 2**20, -1))
        try:
            ua.solve(system, "lyapunov", shifts=[-1 + 1j, -1e3, -1e5])
        except MemoryError as error:
            print(error)
    """)
    assert "needs" in words
    assert {"MB,", "GB,"} & set(words)
    assert re.search(purpose, " ".join(words))


@linux_only
def test_a_hundred_solves_do_not_grow_the_process():
    (growth,) = run("""
        import gc
        gc.disable()
        system = ua.models.diffusion(40, 2, 20)
        def resident(solves):
            for _ in range(solves):
                ua.solve(system, ["lyapunov.P", "lqg.Q"], tol=1e-4)["lqg.Q"].factor
            return int(open("/proc/self/statm").read().split()[1]) * 4096
        before = resident(20)
        print(resident(80) - before)
    """)
    # One leaked result a solve would be 120 MB.
    assert int(growth) < 6e6


def test_importing_loads_no_heavy_module():
    heavy = [
        "matplotlib",
        "h5py",
        "pymor",
        "control",
        "tqdm",
        "scipy.io",
        "scipy.signal",
        "scipy.special",
    ]
    assert run(f"import sys; print(*[x for x in {heavy} if x in sys.modules])") == []


@linux_only
@pytest.mark.parametrize("spare", [20, 39, 90, 160])
def test_little_address_space_is_a_memory_error_and_no_abort(spare):
    words = run(f"""
        import resource
        system = ua.models.diffusion(24, 3)
        ua.solve, np.ones((300, 300)) @ np.ones((300, 300))
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + {spare} * 2**20, -1))
        try:
            print(ua.solve(system, "lyapunov").converged)
        except MemoryError:
            print("refused")
    """)
    assert words == ["refused"] or (spare > 90 and words == ["True"])


def test_no_kernel_calls_its_vector_instructions():
    """One that was not inlined has a symbol, and makes its kernel ten times slower."""
    library = Path(_native.__file__).read_bytes()
    out_of_line = re.findall(rb"core_arch3x86\w+", library)
    if not out_of_line:
        pytest.skip("the library has no symbols, or is not for x86")
    assert [name for name in out_of_line if b"_mm" in name] == []
