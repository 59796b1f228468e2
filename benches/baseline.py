"""An earlier build of this package, timed in a process of its own.

`make baseline` builds it, and UADI_BASELINE names the folder that holds its `uadi_rs`.
"""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path

import pytest

import uadi_rs as ua

_SCRIPT = """
import sys, time, uadi_rs as ua
system = ua.load(sys.argv[1])
for _ in range(int(sys.argv[2])):
    start = time.perf_counter()
    ua.solve(system, "lyapunov")
    print(time.perf_counter() - start)
"""


def gramian_seconds(model: Path, rounds: int, *, earlier: bool) -> float:
    """The best of so many calls for both Gramians of the model in this file."""
    folder = os.environ.get("UADI_BASELINE", "")
    if not (Path(folder) / "uadi_rs").is_dir():
        pytest.skip("there is no earlier build; see make baseline")
    path = folder if earlier else str(Path(ua.__file__).parents[1])
    command = [sys.executable, "-c", _SCRIPT, model, str(rounds)]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True, check=True
    )
    return min(map(float, done.stdout.split()))
