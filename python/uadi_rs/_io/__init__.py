"""Systems in files: MATLAB, NumPy and Matrix Market."""

from __future__ import annotations

import os
import zipfile
from typing import Any

from .._errors import InputError
from .._files import as_path, atomic_write, reading, write_npz
from .._matrix_entries import system_entries
from .._system import System, as_system
from . import market, matlab, npz
from .variables import system_from

__all__ = ["load", "save"]


def load(path: str | os.PathLike[str]) -> System:
    """Read a System from a `.mat` file (v4 to v7.3), an `.npz` file or a Matrix Market set.

    A set is named by one of its files, by their common stem, or by the folder or zip archive
    that holds it. What is ambiguous or not supported raises an `InputError` that says what the
    file holds.
    """
    file = as_path(path)
    is_zip = file.is_file() and zipfile.is_zipfile(file)
    if file.suffix.lower() == ".npz" or (is_zip and not market.is_archive(file)):
        kind, read = "an .npz file", npz.read
    elif file.suffix.lower() == ".mat" or (file.is_file() and matlab.has_header(file)):
        kind, read = "a MATLAB file", matlab.read
    else:
        kind, read = "a Matrix Market set", market.read
    with reading(file, kind):
        variables = read(file)
    try:
        return system_from(variables)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def save(system: Any, path: str | os.PathLike[str], *, version: str = "5") -> None:
    """Write a System, atomically, in the format that the path names.

    `.mat` and `.npz` are one file. `model.zip` is an archive of Matrix Market files, `model.mtx`
    stands for `model.A.mtx` and so on, `model.A` for `model.A`, `model.B` and so on, and a path
    without a suffix is a folder for `A.mtx` and so on.

    Args:
        version: Of a `.mat` file: "4", "5", or "7.3", which needs h5py and has no size limit.
    """
    system, file = as_system(system), as_path(path)
    if check_format(file) == ".mat":
        matlab.write(system, file, version)
    elif check_format(file) == ".npz":
        with atomic_write(file) as stream:
            write_npz(stream, system_entries(system))
    else:
        market.write(system, file)


def check_format(path: str | os.PathLike[str]) -> str:
    """The suffix, if `save` knows it."""
    file = as_path(path)
    suffix = file.suffix.lower()
    if suffix not in (".mat", ".npz", ".zip", ".mtx", ".a", "") and not file.is_dir():
        raise InputError(f"cannot tell a format from {file.name}; use .mat, .npz, .mtx or .zip")
    return suffix
