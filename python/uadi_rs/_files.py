"""Reading and writing files with errors that name the file."""

from __future__ import annotations

import os
import uuid
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ._errors import InputError


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the path must be a string or a Path, not {type(path).__name__}")
    return Path(path).expanduser()


class MissingFileError(InputError, FileNotFoundError):
    """Bad input, and what `open` would have raised."""


def check_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise MissingFileError(f"cannot write {path}: the folder {path.parent} does not exist")
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")


@contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete."""
    check_writable(path)
    path = path.resolve()
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            temporary.chmod(path.stat().st_mode)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write_npz(file: IO[bytes], entries: Iterable[tuple[str, Any]]) -> None:
    """Like `numpy.savez`, but holds only one entry in memory at a time."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in entries:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


@contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Turns whatever a reader raises on a damaged file into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except FileNotFoundError:
        raise MissingFileError(f"there is no file {path}") from None
    except Exception as error:
        detail = str(error) or type(error).__name__
        raise InputError(
            f"cannot read {path} as {kind}; it is damaged, truncated or of another format: {detail}"
        ) from error
