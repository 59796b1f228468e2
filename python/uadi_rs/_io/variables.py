"""The variables of a file, whatever its format."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._storage import matrices
from .._system import SecondOrder, System

#: Name to matrix, to `Opaque`, to `Unread`, or to the `Variables` of a struct.
Variables = dict[str, Any]


@dataclass(frozen=True)
class Opaque:
    """A variable that is not a matrix or a struct."""

    kind: str
    is_object: bool = False


@dataclass(frozen=True)
class Unread:
    """A file beside those of a set, which is read only if it is asked for by name."""

    read: Callable[[], Any]


def is_matrix(value: object) -> bool:
    return sp.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc")


def scopes(variables: Variables, path: str = "") -> Iterator[tuple[str, Variables]]:
    """The file itself and each struct in it, with the prefix of its names."""
    yield path, variables
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from scopes(value, f"{path}{name}.")


def flattened(variables: Variables) -> Variables:
    """By full name, such as `sys.A`."""
    named = ((path + name, x) for path, scope in scopes(variables) for name, x in scope.items())
    return {name: value for name, value in named if not isinstance(value, dict)}


def described(variables: Variables) -> list[str]:
    def describe(value: Any) -> str:
        if isinstance(value, Opaque | Unread):
            return value.kind if isinstance(value, Opaque) else "not read"
        return "×".join(map(str, value.shape)) or "scalar"

    return [f"{name} ({describe(value)})" for name, value in flattened(variables).items()]


def matrices_of(system: System | SecondOrder) -> Variables:
    """What to store: no outputs if there are none, and the sample time as a matrix."""
    stored = matrices.matrices_of(system)
    stored = {x: y for x, y in stored.items() if system.p or x not in ("C", "Cv", "D")}
    return {name: np.array([[x]]) if name == "dt" else x for name, x in stored.items()}
