"""What each command does."""

from __future__ import annotations

import json
import math
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .. import _solve, models, solvers
from .._analysis.norms import balancing_of
from .._base.arrays import format_pair
from .._engine.messages import GO_ON
from .._equations import Equation
from .._errors import InputError, SolveError
from .._files import as_path, atomic_write, check_writable
from .._io import check_format, load_with_rest, save, save_matrix
from .._plots.axes import pyplot
from .._reduction.parts import Frame
from .._reduction.truncation import balanced_truncation
from .._result import Result, extended, load_result
from .._storage.results import is_result
from .._system import SecondOrder, model_of
from .describing import facts_of
from .wording import for_the_shell

SOLVERS = {name.lower(): name for name in solvers.__all__}
_DEMO_POINTS = 320


def solve(arguments: Namespace) -> None:
    _check_outputs(arguments, may_replace_model=is_result(arguments.model))
    source, options = _open(arguments)[0], _options(arguments)
    try:
        with _drawing_a_failure(arguments):
            if isinstance(source, Result):
                result = source.extend(arguments.equations or (), **options)
            else:
                result = _solve.solve(source, arguments.equations or "all", **options)
    except (SolveError, KeyboardInterrupt, MemoryError) as error:
        reached = getattr(error, "result", None)
        if reached is not None and reached.stats.steps and arguments.output:
            reached.save(arguments.output)
            can_go_on = (
                not isinstance(error, SolveError) or GO_ON in str(error) or "shifts=" in str(error)
            )
            advice = f"; go on with: uadi-rs solve {arguments.output}" if can_go_on else ""
            error.add_note(f"{reached.stats.steps} steps are saved{advice}")
        if reached is not None and arguments.json:
            _print_json(_summary(reached) | {"error": for_the_shell(str(error)) or "interrupted"})
        raise
    if arguments.output:
        result.save(arguments.output)
    _report(arguments, _summary(result), repr(result))
    _draw(arguments, result)


def reduce(arguments: Namespace) -> None:
    _check_outputs(arguments, may_replace_model=False)
    if arguments.output:
        check_format(arguments.output)
    source, options = _open(arguments)[0], _options(arguments)
    if arguments.hz and not arguments.band:
        raise InputError("--hz needs --band")
    band = arguments.band and tuple(
        (2 * math.pi if arguments.hz else 1.0) * x for x in arguments.band
    )
    options |= {
        x: getattr(arguments, x)
        for x in ("error", "method", "horizon", "match_dc", "keep_structure")
    }
    with _drawing_a_failure(arguments):
        reduction = balanced_truncation(source, arguments.order, band=band, **options)
    if arguments.output:
        save(reduction.system, arguments.output)
    facts = {
        "method": reduction.method,
        "n": len(reduction.right),
        "order": reduction.order,
        "error_bound": _finite(reduction.error_bound),
        "measured_error": _finite(reduction.measured_error),
        "output": arguments.output,
    }
    poles = reduction.kept_poles
    lists = {
        "singular_values": reduction.singular_values.tolist(),
        "kept_poles": [[x.real, x.imag] for x in poles],
    }
    kept = ", ".join(format_pair(x) for x in poles[poles.imag >= 0]) or None
    _report(arguments, facts | lists, _table(facts | {"kept_poles": kept}))
    _draw(arguments, reduction)


def hsv(arguments: Namespace) -> None:
    balancing = balancing_of(_open(arguments)[0], _options(arguments))
    values, kept = balancing.values[: balancing.rank], Frame(balancing.plant).order
    bounds = balancing.bounds[1 : len(values) + 1]
    rows = [
        f"{kept + i:>5}  {x:14.6e}  {y:11.3e}"
        for i, (x, y) in enumerate(zip(values, bounds, strict=True), 1)
    ]
    lines = ["order  singular value  error bound", *rows]
    if kept:
        lines.append(
            f"Each order includes {kept} states for unstable poles and the polynomial part."
        )
    facts = {
        "singular_values": values.tolist(),
        "error_bounds": bounds.tolist(),
        "kept_states": kept,
    }
    _report(arguments, facts, "\n".join(lines))


def lqr(arguments: Namespace) -> None:
    _check_outputs(arguments, may_replace_model=False)
    if arguments.output and Path(arguments.output).suffix.lower() not in (".mat", ".npz", ".mtx"):
        raise InputError(f"cannot tell a format from {arguments.output}; use .mat, .npz or .mtx")
    source, equation = _open(arguments)[0], Equation.lqr("lqr", Q=arguments.Q, R=arguments.R)
    with _drawing_a_failure(arguments):
        result = extended(_solve.record_for(source), equation, _options(arguments))
    gain = result["lqr"].gain
    if arguments.output:
        save_matrix(gain, "K", as_path(arguments.output))
    where = f"is in {arguments.output}" if arguments.output else "was not saved; give -o K.mat"
    closing = f"The gain K of u = -K x has shape {gain.shape}, and {where}"
    _report(arguments, _summary(result) | {"output": arguments.output}, f"{result!r}\n{closing}")
    _draw(arguments, result)


def info(arguments: Namespace) -> None:
    source, unused = _open(arguments)
    facts = facts_of(model_of(source.system if isinstance(source, Result) else source))
    if unused:
        facts["not_used"] = unused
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


def _open(arguments: Namespace) -> tuple[Any, list[str]]:
    """The system or Result, and what else its file holds."""
    if is_result(arguments.model):
        if arguments.name or arguments.rayleigh or arguments.dt is not None:
            raise InputError("--name, --dt and --rayleigh are for a model, not for a saved result")
        return load_result(arguments.model), []
    if not all("=" in item for item in arguments.name):
        raise InputError("--name takes PART=VARIABLE, such as E=Mc")
    names = {part: name or None for part, _, name in (x.partition("=") for x in arguments.name)}
    if arguments.rayleigh and not names.keys() & {"M", "K"}:
        names |= {"M": "M", "K": "K"}
    system, unused = load_with_rest(arguments.model, arguments.dt, names)
    if arguments.rayleigh and isinstance(system, SecondOrder):
        if abs(system.damping).max():
            raise InputError(
                "--rayleigh would replace the model's damping; add --name damping= to allow it"
            )
        C, Cv, D = (x if system.p else None for x in (system.C, system.Cv, system.D))
        system = SecondOrder(
            system.M, system.K, system.B, C, damping=arguments.rayleigh, Cv=Cv, D=D
        )
    return system, unused


@contextmanager
def _drawing_a_failure(arguments: Namespace) -> Iterator[None]:
    """The residuals of a run that failed are where a picture helps most."""
    try:
        yield
    except (SolveError, KeyboardInterrupt) as error:
        reached = getattr(error, "result", None)
        if arguments.plot and reached is not None and reached.stats.steps:
            _draw(arguments, reached)
            error.add_note(f"{arguments.plot} shows the run")
        raise


def solver_of(arguments: Namespace) -> Any:
    name = getattr(arguments, "solver", None)
    return name and getattr(solvers, SOLVERS[name])


def _options(arguments: Namespace) -> dict[str, Any]:
    names = ("tol", "gamma", "max_steps", "shifts", "threads")
    options = {x: getattr(arguments, x) for x in names if getattr(arguments, x) is not None}
    if arguments.solver:
        options["linear_solver"] = solver_of(arguments)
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


def _finite(value: float | None) -> float | None:
    """JSON has no infinity."""
    return value if value is not None and math.isfinite(value) else None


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
    width = max(13, *(len(name) + 2 for name, value in facts.items() if value is not None))
    return "\n".join(
        labels.get(name, name.replace("_", " ")).ljust(width)
        + (
            ", ".join(value)
            if isinstance(value, list)
            else format(value, ".3e" if isinstance(value, float) else "")
        )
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
