"""Systems in files: MATLAB, Octave, NumPy and Matrix Market."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path
from typing import Any

from .._base.arrays import Matrix
from .._errors import InputError
from .._files import as_path, atomic_write, reading, write_npz
from .._reduction.outcome import Reduction
from .._storage.matrices import system_entries
from .._system import SecondOrder, System, as_system
from . import market, matlab, npz, octave
from .building import system_from
from .market_text import unparse
from .single import any_matrix
from .variables import matrices_of

__all__ = ["load", "read_matrix", "save"]


def load(path: str | os.PathLike[str], *, dt: float | None = None, **names: str | None) -> Any:
    """Read a system from a MATLAB, Octave or NumPy file, or from a Matrix Market set.

    Parameters
    ----------
    path : str or Path
        A set is named by one of its files, by their common stem, or by the folder or zip archive
        that holds it.
    dt : float, optional
        The sample time of a discrete-time system, if the file does not state it.
    **names : str or None
        Which variable is which, as in ``A="MA", E="Mc"``. The parts are A, B, C, D and E, or M, K,
        damping, B, C, Cv and D. ``"-K"`` negates, ``"sys.a"`` looks inside a struct, and None
        says that there is no such part. The other parts keep their usual names.

    Returns
    -------
    System or SecondOrder

    Raises
    ------
    InputError
        If the file is damaged, or cannot decide what it holds. The message lists its variables.

    Examples
    --------
    >>> import numpy as np
    >>> np.savez("heat.npz", K=np.eye(2), Mc=2 * np.eye(2), B=[1.0, 0.0])
    >>> load("heat.npz", A="-K", E="Mc")
    System(n=2, m=1, p=0, dense, with E)
    """
    return load_with_rest(path, dt, names)[0]


def load_with_rest(
    path: object, dt: object, names: dict[str, str | None]
) -> tuple[System | SecondOrder, list[str]]:
    """And a description of what the file holds besides."""
    file = as_path(path)
    with reading(file, "a model"):
        is_zip = file.is_file() and zipfile.is_zipfile(file)
        if file.suffix.lower() == ".npz" or (is_zip and not market.is_archive(file)):
            kind, read = "an .npz file", npz.read
        elif file.is_file() and octave.is_text(file):
            kind, read = "an Octave text file", octave.read
        elif file.suffix.lower() == ".mat" or (file.is_file() and matlab.has_header(file)):
            kind, read = "a MATLAB file", matlab.read
        else:
            kind, read = "a Matrix Market set", market.read
    with reading(file, kind):
        variables = read(file)
    try:
        return system_from(variables, names, dt)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def read_matrix(path: str | os.PathLike[str]) -> Matrix:
    """Read one matrix: Matrix Market, Harwell-Boeing, Abaqus `.mtx`, or plain triplets.

    A stored triangle is completed. Triplets count from 1, unless an index is 0. Abaqus freedoms
    are sorted by node, and then by number. The file may be compressed by gzip, bzip2 or xz.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    scipy.sparse.csc_array or ndarray
        Dense only for a Matrix Market array.

    Raises
    ------
    InputError
        If the file is damaged, or of none of these formats.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("K.txt").write_text("1 1 2.0\\n2 1 -1.0\\n2 2 2.0\\n")
    >>> read_matrix("K.txt").toarray()
    array([[ 2., -1.],
           [-1.,  2.]])
    """
    file = as_path(path)
    with reading(file, "a matrix"):
        return any_matrix(file.read_bytes(), file.name)


def save(system: Any, path: str | os.PathLike[str], *, version: str = "5") -> None:
    """Write a system, atomically, in the format that the path names.

    Parameters
    ----------
    system : System, SecondOrder or Reduction
        Of a Reduction, its reduced system.
    path : str or Path
        `.mat` and `.npz` are one file. `model.zip` is an archive of Matrix Market files,
        `model.mtx` stands for `model.A.mtx` and so on, `model.A` for `model.A`, `model.B` and so
        on, and a path without a suffix is a folder for `A.mtx` and so on.
    version : {"4", "5", "7.3"}
        Of a `.mat` file. "7.3" needs h5py, and has no size limit.

    Returns
    -------
    None

    Raises
    ------
    InputError
        If the suffix is unknown, or the folder does not exist.

    Examples
    --------
    >>> save(System(-1.0, 1.0, 1.0), "lag.mat")
    >>> load("lag.mat")
    System(n=1, m=1, p=1, dense)
    """
    system, file = (
        as_system(system.system if isinstance(system, Reduction) else system),
        as_path(path),
    )
    if check_format(file) == ".mat":
        matlab.write(matrices_of(system), file, version)
    elif check_format(file) == ".npz":
        with atomic_write(file) as stream:
            write_npz(stream, system_entries(system))
    else:
        market.write(matrices_of(system), file)


def check_format(path: str | os.PathLike[str]) -> str:
    """The suffix, if `save` knows it."""
    file = as_path(path)
    suffix = file.suffix.lower()
    if suffix not in (".mat", ".npz", ".zip", ".mtx", ".a", "") and not file.is_dir():
        raise InputError(f"cannot tell a format from {file.name}; use .mat, .npz, .mtx or .zip")
    return suffix


def save_matrix(matrix: Matrix, name: str, file: Path) -> None:
    """As the one variable of a `.mat` or `.npz` file, or as a Matrix Market file."""
    if file.suffix.lower() == ".mat":
        return matlab.write({name: matrix}, file, "5")
    with atomic_write(file) as stream:
        if file.suffix.lower() == ".npz":
            write_npz(stream, [(name, matrix)])
        else:
            stream.write(unparse(matrix))
