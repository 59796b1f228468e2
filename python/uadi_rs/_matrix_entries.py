"""The matrices of a System as named arrays, for `.npz` files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._arrays import Matrix
from ._system import System

SPARSE_PARTS = ("data", "indices", "indptr", "shape")


def system_entries(system: System, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A dense A is the entry `A`; a sparse one is `A.data`, `A.indices` and so on, as CSC."""
    for letter in "ABCDE":
        matrix = getattr(system, letter)
        if sp.issparse(matrix):
            for part in SPARSE_PARTS:
                yield f"{prefix}{letter}.{part}", np.asarray(getattr(matrix, part))
        elif matrix is not None:
            yield f"{prefix}{letter}", matrix


def matrix_from(entries: Mapping[str, Any], name: str) -> Matrix | None:
    if f"{name}.indptr" not in entries:
        return entries.get(name)
    data, indices, indptr, shape = (entries[f"{name}.{part}"] for part in SPARSE_PARTS)
    return sp.csc_array((data, indices, indptr), shape=tuple(shape))
