"""Matrix Market sets: one file a matrix, told apart by a letter at the end of the name."""

from __future__ import annotations

import glob
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath

from .._errors import InputError
from .._files import atomic_write, reading
from .._system import System
from .market_text import parse, unparse
from .variables import Variables, matrices_of

#: `model.A`, or `modelA.mtx`, `model_A.mtx`, `A.mtx` and the like; each may be gzipped.
_MEMBER = re.compile(
    r"(?:(.*)\.([ABCDEMK])|(.*?)[._-]?([ABCDEMK])\.(?:mtx|mm))(?:\.gz)?", re.IGNORECASE
)


def _split(name: str) -> tuple[str, str] | None:
    """(stem, letter)"""
    match = _MEMBER.fullmatch(name)
    if match is None or name.startswith("._") or name.endswith(".m"):
        return None
    return (match[1], match[2].upper()) if match[2] else (match[3], match[4].upper())


def is_archive(path: Path) -> bool:
    """Whether a zip file is anything but a NumPy archive."""
    with reading(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        return not any(name.endswith(".npy") for name in archive.namelist())


def read(path: Path) -> Variables:
    if path.is_file() and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return _read_set(
                {name: partial(archive.read, name) for name in archive.namelist()}, path
            )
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
        stem = path.name.removesuffix(".mtx").rstrip("._-")
    siblings = [x for x in path.parent.glob(f"{glob.escape(stem)}*") if x.is_file()]
    files = {x.name: x.read_bytes for x in siblings if (_split(x.name) or (None,))[0] == stem}
    if not files:
        raise FileNotFoundError(path)
    return _read_set(files, path)


def _read_set(files: dict[str, Callable[[], bytes]], source: Path) -> Variables:
    sets: dict[str, dict[str, str]] = defaultdict(dict)
    for name in sorted(files):
        if member := _split(PurePosixPath(name).name):
            stem, letter = str(PurePosixPath(name).parent / member[0]), member[1]
            if letter in sets[stem]:
                raise InputError(
                    f"{source}: both {sets[stem][letter]} and {name} could be {letter}"
                )
            sets[stem][letter] = name
    # A lone file such as data.mtx only happens to end in a matrix's letter.
    whole = [members for members in sets.values() if len(members) > 1] or list(sets.values())
    if len(whole) != 1:
        names = [next(iter(members.values())) for members in whole] or sorted(files)
        problem = f"{len(whole)} systems; name a file of one" if whole else "no Matrix Market set"
        raise InputError(f"{source} holds {problem}: {', '.join(names[:12]) or 'it is empty'}")
    variables = {}
    for letter, name in whole[0].items():
        with reading(name, "a Matrix Market file"):
            variables[letter] = parse(files[name](), name)
    return variables


def write(system: System, path: Path) -> None:
    texts = {letter: unparse(matrix) for letter, matrix in matrices_of(system).items()}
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
    for letter in set("CDE") - set(texts):
        # One left from an earlier system would be read as part of this one.
        target(letter).unlink(missing_ok=True)
