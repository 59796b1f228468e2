"""What each command does."""

from __future__ import annotations

import json
import math
import sys
import time
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _solve, models
from .._errors import InputError, SolveError
from .._files import as_path, atomic_write, check_writable
from .._io import check_format, load, save
from .._plots import pyplot
from .._reduction.truncation import balanced_truncation
from .._result import Result, load_result
from .._shifted_solver import native_pencil
from .._storage import is_result
from .._system import System

_DEMO_POINTS = 320


def solve(arguments: Namespace) -> None:
    _check_outputs(arguments, may_replace_model=is_result(arguments.model))
    source, options = _open(arguments.model), _options(arguments)
    try:
        if isinstance(source, Result):
            result = source.extend(arguments.equations or (), **options)
        else:
            result = _solve.solve(source, arguments.equations or "all", **options)
    except (SolveError, KeyboardInterrupt, MemoryError) as error:
        reached = getattr(error, "result", None)
        if reached is not None and reached.stats.steps and arguments.output:
            reached.save(arguments.output)
            error.add_note(
                f"{reached.stats.steps} steps are saved; "
                f"go on with: uadi-rs solve {arguments.output}"
            )
        if reached is not None and arguments.json:
            _print_json(_summary(reached) | {"error": str(error) or "interrupted"})
        raise
    if arguments.output:
        result.save(arguments.output)
    _report(arguments, _summary(result), repr(result))
    _draw(arguments, result)


def reduce(arguments: Namespace) -> None:
    _check_outputs(arguments, may_replace_model=False)
    if arguments.output:
        check_format(arguments.output)
    source, options = _open(arguments.model), _options(arguments)
    reduction = balanced_truncation(
        source, arguments.order, error=arguments.error, method=arguments.method, **options
    )
    if arguments.output:
        save(reduction.system, arguments.output)
    facts = {
        "method": reduction.method,
        "n": len(reduction.right),
        "order": reduction.order,
        "error_bound": _finite(reduction.error_bound),
        "output": arguments.output,
    }
    _report(
        arguments, facts | {"singular_values": reduction.singular_values.tolist()}, _table(facts)
    )
    _draw(arguments, reduction)


def info(arguments: Namespace) -> None:
    source = _open(arguments.model)
    system = source.system if isinstance(source, Result) else source

    def describe(matrix: Any) -> str:
        entries = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
        return f"{'sparse' if sp.issparse(matrix) else 'dense'}, {entries} nonzeros"

    facts = {
        "n": system.n,
        "m": system.m,
        "p": system.p,
        "A": describe(system.A),
        "E": "identity" if system.E is None else describe(system.E),
        "D": "nonzero" if system.D.any() else "zero",
        "symmetric": native_pencil(system.A, system.E, 1).symmetric,
    }
    if isinstance(source, Result):
        _report(arguments, facts | _summary(source), f"{_table(facts)}\n\n{source!r}")
    else:
        _report(arguments, facts, _table(facts))


def demo(arguments: Namespace) -> None:
    system = models.collocated(models.diffusion(_DEMO_POINTS, 2, convection=20.0))
    if not arguments.json:
        print(
            f"All 17 equations for convection and diffusion with {system.n:,} states\n", flush=True
        )
    start = time.perf_counter()
    result = _solve.solve(
        system, gamma=2.0, S1=[[1, 1], [0, -1]], S2=[[1, 1], [1, -1]], progress=sys.stderr.isatty()
    )
    seconds = time.perf_counter() - start
    closing = (
        f"{len(result)} equations in {seconds:.1f} s, "
        f"from {result.stats.factorizations} factorizations"
    )
    _report(arguments, _summary(result), f"{result!r}\n\n{closing}")


def _open(path: str) -> System | Result:
    return load_result(path) if is_result(path) else load(path)


def _options(arguments: Namespace) -> dict[str, Any]:
    names = ("tol", "gamma", "max_steps", "shifts", "threads")
    options = {x: getattr(arguments, x) for x in names if getattr(arguments, x) is not None}
    return options | ({"progress": True} if sys.stderr.isatty() else {})


def _check_outputs(arguments: Namespace, *, may_replace_model: bool) -> None:
    """Before the work, and not after it."""
    if arguments.output:
        output = as_path(arguments.output)
        if not output.is_dir() or arguments.run is solve:
            check_writable(output)
        if not may_replace_model and output.resolve() == as_path(arguments.model).resolve():
            raise InputError(f"-o {output} would overwrite the model; choose another name")
    if arguments.plot:
        check_writable(as_path(arguments.plot))
        pyplot().switch_backend("agg")
        from matplotlib.backend_bases import FigureCanvasBase

        if _image_format(arguments.plot) not in FigureCanvasBase.get_supported_filetypes():
            raise InputError(f"cannot draw into {arguments.plot}; use .png, .svg or .pdf")


def _image_format(path: str) -> str:
    return Path(path).suffix.lower().removeprefix(".") or "png"


def _draw(arguments: Namespace, subject: Any) -> None:
    if arguments.plot:
        figure = subject.plot()
        with atomic_write(as_path(arguments.plot)) as file:
            figure.savefig(file, format=_image_format(arguments.plot), dpi=130)
        pyplot().close(figure)


def _finite(value: float) -> float | None:
    """JSON has no infinity."""
    return value if math.isfinite(value) else None


def _summary(result: Result) -> dict[str, Any]:
    equations = {
        name: {
            "rank": x.rank,
            "residual": _finite(x.residual),
            "converged": x.converged,
            "note": x.note,
        }
        for name, x in result.items()
    }
    return {
        "converged": result.converged,
        "tol": result.tol,
        "equations": equations,
        "skipped": dict(result.skipped),
        "stats": asdict(result.stats),
    }


def _table(facts: dict[str, Any]) -> str:
    labels = {"n": "states (n)", "m": "inputs (m)", "p": "outputs (p)"}
    return "\n".join(
        labels.get(name, name.replace("_", " ")).ljust(13)
        + format(value, ".3e" if isinstance(value, float) else "")
        for name, value in facts.items()
        if value is not None
    )


def _print_json(facts: dict[str, Any]) -> None:
    print(json.dumps(facts, indent=2, allow_nan=False))


def _report(arguments: Namespace, facts: dict[str, Any], text: str) -> None:
    if arguments.json:
        _print_json(facts)
    else:
        print(text)
