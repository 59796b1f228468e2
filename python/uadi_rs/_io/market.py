"""Matrix Market sets: one file a matrix, told apart by a letter at the end of the name."""

from __future__ import annotations

import re
import zipfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from .._errors import InputError
from .._files import atomic_write, reading
from .market_text import parse, unparse
from .single import any_matrix
from .variables import Unread, Variables

_PARTS = ("damping", "mass", "Cv", "dt", *"ABCDEMK")
_PART = f"({'|'.join(_PARTS)})"
_COMPRESSED = r"(?:\.(?:gz|bz2|xz))?"
#: `model.A`; `modelA.mtx`, `model_A.mtx` or `A.mtx`; `model.A.txt` or `A.txt`.
_MEMBERS = [
    re.compile(pattern + _COMPRESSED, re.IGNORECASE)
    for pattern in (
        rf"(.*)\.{_PART}",
        rf"(.*?)[._-]?{_PART}\.(?:mtx|mm)",
        rf"(?:(.*)[._-])?{_PART}\.(?:txt|dat)",
    )
]
_MAY_BE_A_MATRIX = re.compile(
    r".*\.(?:mtx|mm|txt|dat|[rp][su]a|hb|rb)" + _COMPRESSED, re.IGNORECASE
)


def _split(name: str) -> tuple[str, str] | None:
    """(stem, part). Stems that differ only in case are one."""
    match = next(filter(None, (pattern.fullmatch(name) for pattern in _MEMBERS)), None)
    if match is None or name.startswith("._") or name.endswith(".m"):
        return None
    return (match[1] or "").lower(), next(x for x in _PARTS if x.lower() == match[2].lower())


def is_archive(path: Path) -> bool:
    """Whether a zip file is anything but a NumPy archive."""
    with reading(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        return not any(name.endswith(".npy") for name in archive.namelist())


def _from_archive(path: Path, name: str) -> bytes:
    with zipfile.ZipFile(path) as archive:
        return archive.read(name)


def read(path: Path) -> Variables:
    if path.is_file() and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        return _read_set({name: partial(_from_archive, path, name) for name in names}, path)
    if path.is_dir():
        return _read_set({x.name: x.read_bytes for x in path.iterdir() if x.is_file()}, path)
    if path.exists():
        member = _split(path.name)
        if member is None:
            raise InputError(
                f"cannot tell the format of {path}: expected a .mat or .npz file, or a Matrix "
                "Market set named like model.A, modelA.mtx or A.mtx"
            )
        stem = member[0]
    else:
        stem = path.name.lower().removesuffix(".mtx").rstrip("._-")
    files = {x.name: x.read_bytes for x in path.parent.iterdir() if x.is_file()}
    if not any((_split(name) or (None,))[0] == stem for name in files):
        raise FileNotFoundError(path)
    return _read_set(files, path, stem)


def _read_set(
    files: dict[str, Callable[[], bytes]], source: Path, stem: str | None = None
) -> Variables:
    """The one set among the files, or the one with this stem."""
    sets: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name in sorted(files):
        if member := _split(PurePosixPath(name).name):
            sets[str(PurePosixPath(name).parent / member[0])][member[1]].append(name)
    # A lone file such as data.mtx only happens to end in a matrix's letter.
    whole = [members for members in sets.values() if len(members) > 1] or list(sets.values())
    if stem is not None:
        whole = [sets[str(PurePosixPath(stem))]]
    if len(whole) != 1:
        names = [next(iter(members.values()))[0] for members in whole] or sorted(files)
        problem = f"{len(whole)} systems; name a file of one" if whole else "no Matrix Market set"
        raise InputError(f"{source} holds {problem}: {', '.join(names[:12]) or 'it is empty'}")
    members = {part: _the_one(names, part, source) for part, names in whole[0].items()}
    in_sets = {
        x for other in sets.values() if len(other) > 1 for names in other.values() for x in names
    }
    strays = [
        name for name in sorted(files) if name not in in_sets and name not in members.values()
    ]

    def matrix(name: str) -> Any:
        with reading(name, "a Matrix Market file"):
            read = parse if name in members.values() and not _is_plain_text(name) else any_matrix
            return read(files[name](), name)

    variables: Variables = {part: matrix(name) for part, name in members.items()}
    for name in (x for x in strays if _MAY_BE_A_MATRIX.fullmatch(x) and "/._" not in f"/{x}"):
        short = PurePosixPath(name).name.partition(".")[0]
        # A mass matrix without the stem is read, so that it cannot be dropped in silence.
        if "mass" in short.lower() and "E" not in variables and "M" not in variables:
            variables.setdefault(short, matrix(name))
        elif name.lower().startswith(stem or ""):
            variables[name] = Unread(partial(matrix, name))
    return variables


def _is_plain_text(name: str) -> bool:
    return bool(re.search(r"\.(txt|dat)(\.\w+)?$", name, re.IGNORECASE))


def _the_one(names: list[str], part: str, source: Path) -> str:
    # Notes or a plain copy beside a Matrix Market file do not compete with it.
    names = [name for name in names if not _is_plain_text(name)] or names
    if len(names) > 1:
        raise InputError(f"{source}: both {names[0]} and {names[1]} could be {part}")
    return names[0]


def write(matrices: Variables, path: Path) -> None:
    texts = {letter: unparse(matrix) for letter, matrix in matrices.items()}
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix == ".zip":
        with (
            atomic_write(path) as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive,
        ):
            for letter, text in texts.items():
                archive.writestr(f"{letter}.mtx", text)
        return
    if not suffix and path.parent.is_dir():
        path.mkdir(exist_ok=True)
    member = _split(path.name) if suffix == ".mtx" and path.stem.endswith("A") else None

    def target(letter: str) -> Path:
        if member:
            return path.with_stem(path.stem[:-1] + letter)
        if not suffix:
            return path / f"{letter}.mtx"
        return path.with_suffix(f".{letter}.mtx" if suffix == ".mtx" else f".{letter}")

    # No file is replaced until all are written.
    with ExitStack() as stack:
        for letter, text in texts.items():
            file = stack.enter_context(atomic_write(target(letter)))
            file.write(text)
            file.flush()
    for letter in {*"ACDE", "dt", "Cv", "damping"} - set(texts):
        # One left from an earlier system would be read as part of this one.
        target(letter).unlink(missing_ok=True)
