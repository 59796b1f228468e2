"""M-M.E.S.S. under Octave. Its release and its driver are not part of this project."""

from __future__ import annotations

import json
import shutil
import subprocess
import tarfile
from pathlib import Path
from typing import Any

import pytest
from measuring import DATA
from scipy.io import savemat

import uadi_rs as ua

PEERS = DATA.parent / "peers"


def seconds(system: ua.System, task: str, folder: Path, extra: Any = None, **keys: object) -> float:
    """Of its solver calls alone. `extra` are further matrices for it, and `keys` its options."""
    if not (shutil.which("octave") and (PEERS / "run_mess.m").exists()):
        pytest.skip("Octave or M-M.E.S.S. is not here")
    with tarfile.open(next(PEERS.glob("mmess-*.tar.gz"))) as archive:
        archive.extractall(folder, filter="data")
    toolbox = next(folder.rglob("mess_path.m")).parent
    savemat(folder / "model.mat", {x: getattr(system, x) for x in "ABCE"} | (extra or {}))
    command = [
        "octave",
        "--no-gui",
        "--quiet",
        PEERS / "run_mess.m",
        toolbox,
        folder / "model.mat",
        task,
    ]
    options = [f"{key}={value}" for key, value in keys.items()]
    output = subprocess.run([*command, *options], capture_output=True, text=True, check=True).stdout
    outcome = json.loads(output.splitlines()[-1])
    assert outcome["converged"], outcome
    return float(outcome["seconds"])
