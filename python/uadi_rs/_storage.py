"""The stored form of a Result. docs/files.md describes it; every version must stay readable."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ._equations import Problem
from ._errors import InputError
from ._files import as_path, atomic_write, reading, write_npz
from ._matrix_entries import matrix_from, system_entries
from ._options import Options
from ._record import Record, Report, Stats
from ._schedule import ShiftLists
from ._shifted_solver import native_pencil
from ._side import Side
from ._system import System
from ._threads import blas_limit, thread_count
from ._tracks import complete, new_track
from .shifts._names import BY_NAME

FORMAT = "uadi-rs result"
VERSION = 1


def write(record: Record, path: object) -> None:
    with atomic_write(as_path(path)) as file:
        write_npz(file, entries(record))


def read(path: object) -> Record:
    name = as_path(path)
    with reading(name, "a uadi-rs result"), name.open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is not a complete .npz archive")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            return restore(archive, str(name))


def is_result(path: object) -> bool:
    """Whether the file is an archive that looks like a stored Result."""
    try:
        with zipfile.ZipFile(as_path(path)) as archive:
            return {"format.npy", "version.npy", "meta.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def entries(record: Record) -> Iterator[tuple[str, Any]]:
    options, systems = record.options, record.systems
    meta = {
        "options": {
            "tol": options.tol,
            "gamma": options.gamma,
            "threads": options.threads and int(options.threads),
            "shifts": _describe_plan(options.shifts),
        },
        "equations": [
            {
                "name": problem.name,
                "family": problem.family,
                "side": problem.side,
                "required": problem.required,
                "converged": bool(record.reports[problem.name].converged),
                "note": record.reports[problem.name].note,
            }
            for problem in record.problems
        ],
        "skipped": record.skipped,
        "stats": asdict(record.stats),
    }
    yield from {"format": FORMAT, "version": VERSION, "meta": json.dumps(meta)}.items()
    yield from system_entries(systems["P"], "system.")
    if systems["Q"] is not systems["P"]:
        yield from system_entries(systems["Q"], "system2.")
    yield from ((name, S) for name, S in (("S1", options.S1), ("S2", options.S2)) if S is not None)
    for index, problem in enumerate(record.problems):
        report = record.reports[problem.name]
        parts = {"R": problem.R, "F": problem.F, "Q": problem.Q}
        for part, value in (
            parts | {"residual": report.residual, "history": report.history}
        ).items():
            yield f"equation.{index}.{part}", value
    for name, side in record.sides.items():
        yield f"{name}.shifts", np.array(side.shifts, dtype=complex)
        for index, (_, columns) in enumerate(side.blocks()):
            yield f"{name}.columns.{index}", side.columns(columns.start, columns.stop)


def restore(stored: Mapping[str, Any], source: str) -> Record:
    if "format" not in stored or str(stored["format"]) != FORMAT:
        raise InputError(
            f"{source} is not a uadi-rs result; it holds {', '.join(stored) or 'nothing'}"
        )
    version = int(stored["version"])
    if not 1 <= version <= VERSION:
        raise InputError(
            f"{source} has format version {version}, but this release reads versions up to "
            f"{VERSION}; a newer uadi-rs may open it"
        )
    meta = json.loads(str(stored["meta"]))
    first = _restore_system(stored, "system.")
    second = _restore_system(stored, "system2.") if "system2.B" in stored else first
    systems, given = {"P": first, "Q": second}, meta["options"]
    changes = {"gamma": given["gamma"], "threads": given["threads"]}
    changes |= {
        "shifts": _restore_plan(given["shifts"]),
        "S1": stored.get("S1"),
        "S2": stored.get("S2"),
    }
    options = Options(tol=given["tol"], check=False).updated(changes, systems, {}).inherited()

    sides: dict[str, Side] = {}
    for name in (name for name in "PQ" if f"{name}.shifts" in stored):
        system, threads = systems[name], thread_count(options.threads)
        shared = sides["P"].pencil if sides and system is first else None
        pencil = shared or native_pencil(system.A, system.E, threads)
        side = sides[name] = Side(name, system, pencil, threads)
        for index, shift in enumerate(stored[f"{name}.shifts"].tolist()):
            block = np.ascontiguousarray(stored[f"{name}.columns.{index}"], float)
            side.basis.append(shift, block, threads)

    tracks, reports = {}, {}
    with blas_limit(1), np.errstate(all="ignore"):
        for index, item in enumerate(meta["equations"]):
            R, F, Q, residual, history = (
                np.asarray(stored[f"equation.{index}.{part}"], dtype=float)
                for part in ("R", "F", "Q", "residual", "history")
            )
            problem = Problem(item["name"], item["family"], item["side"], R, F, Q, item["required"])
            tracks[problem.name] = complete(new_track(problem, sides))
            reports[problem.name] = Report(
                float(residual), item["converged"], history, item["note"]
            )
    return Record(systems, options, sides, tracks, reports, meta["skipped"], Stats(**meta["stats"]))


def _restore_system(stored: Mapping[str, Any], prefix: str) -> System:
    A, B, C, D, E = (matrix_from(stored, prefix + letter) for letter in "ABCDE")
    return System(A, B, C, D, E=E)


def _pair(value: complex) -> list[float]:
    return [value.real, value.imag]


def _describe_plan(plan: Any) -> dict[str, Any]:
    if isinstance(plan, ShiftLists):
        lists = {side: [_pair(shift) for shift in shifts] for side, shifts in plan.lists.items()}
        return {"lists": lists, "offsets": plan.offsets}
    for name, kind in BY_NAME.items():
        if type(plan) is kind:
            settings = asdict(plan)
            if settings.get("first_shift") is not None:
                settings["first_shift"] = _pair(settings["first_shift"])
            return {"strategy": name, "settings": settings}
    # A user's own strategy is code, and the file holds none.
    return {"strategy": "auto", "settings": {}}


def _restore_plan(plan: dict[str, Any]) -> Any:
    if "lists" in plan:
        lists = {side: [complex(*x) for x in shifts] for side, shifts in plan["lists"].items()}
        return ShiftLists(lists, plan["offsets"])
    settings = plan["settings"]
    if settings.get("first_shift") is not None:
        settings["first_shift"] = complex(*settings["first_shift"])
    return BY_NAME[plan["strategy"]](**settings)
