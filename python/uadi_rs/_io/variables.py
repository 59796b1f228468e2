"""Finds the one system among the variables of a file, or says what is there instead."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import InputError
from .._system import System

#: Name to matrix, to `Opaque`, or to the `Variables` of a struct.
Variables = dict[str, Any]

_SAMPLE_TIMES = ("ts", "dt", "tsam", "sampling_time")


@dataclass(frozen=True)
class Opaque:
    """A variable that is not a matrix or a struct."""

    kind: str
    is_object: bool = False


def _is_matrix(value: object) -> bool:
    return sp.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc")


def _scopes(variables: Variables, path: str = "") -> Iterator[tuple[str, Variables]]:
    yield path, variables
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _scopes(value, f"{path}{name}.")


def _find(scope: Variables, letter: str) -> Any:
    """The capital wins if both cases are there."""
    return scope.get(letter, scope.get(letter.lower()))


def _contents(variables: Variables) -> str:
    def describe(value: Any) -> str:
        if isinstance(value, Opaque):
            return value.kind
        return "×".join(map(str, value.shape)) or "scalar"

    items = [
        f"{path}{name} ({describe(value)})"
        for path, scope in _scopes(variables)
        for name, value in scope.items()
        if not isinstance(value, dict)
    ]
    more = f" and {len(items) - 16} more" if len(items) > 16 else ""
    return f"It holds {', '.join(items[:16]) or 'nothing'}{more}"


def system_from(variables: Variables) -> System:
    found = {
        f"{path}A": scope
        for path, scope in _scopes(variables)
        if _find(scope, "A") is not None and _find(scope, "B") is not None
    }
    for path, scope in _scopes(variables):
        if (
            all(_is_matrix(scope.get(name)) for name in "ABab")
            and min(scope["a"].shape, default=0) > 1
        ):
            found[f"{path}a"] = scope
    try:
        if len(found) == 1:
            return _build(*found.values())
        raise InputError(_several(list(found)) if found else _why_none(variables))
    except InputError as error:
        raise InputError(f"{error}. {_contents(variables)}") from None


def _several(names: list[str]) -> str:
    count = "two" if len(names) == 2 else str(len(names))
    return f"there are {count} systems ({', '.join(names)}); save each in a file of its own"


def _why_none(variables: Variables) -> str:
    for _, scope in _scopes(variables):
        if _is_matrix(_find(scope, "M")) and _is_matrix(_find(scope, "K")):
            return (
                "this is a second-order model, M q'' + D q' + K q = B u, which is not supported; "
                "write it in first-order form, with E = [I 0; 0 M] and A = [0 I; −K −D]"
            )
        for value in scope.values():
            if isinstance(value, Opaque) and value.is_object:
                return (
                    f"a MATLAB {value.kind} cannot be read outside MATLAB; for an ss object, "
                    "save its matrices: [A, B, C, D, E] = dssdata(sys)"
                )
        names = {name.upper() for name in scope}
        tagged = [x for x in scope if x[:1] in "Aa" and len(x) > 1 and f"B{x[1:].upper()}" in names]
        if len(tagged) > 1:
            return _several(tagged)
    missing = [x for x in "AB" if all(_find(scope, x) is None for _, scope in _scopes(variables))]
    lacking = " and no ".join(missing) or "such pair"
    return f"a system needs the matrices A and B together, but there is no {lacking}"


def _build(scope: Variables) -> System:
    for name, value in scope.items():
        if name.lower() in _SAMPLE_TIMES and _is_matrix(value) and value.size == 1 and value.sum():
            raise InputError(
                f"this is a discrete-time model ({name} = {value.sum():g}), and only "
                "continuous-time ones are supported"
            )
    matrices = {letter: _find(scope, letter) for letter in "ABCDE"}
    for letter, value in matrices.items():
        if value is not None and not _is_matrix(value):
            raise InputError(f"{letter} is not a numeric matrix")
    n = matrices["A"].shape[0] if matrices["A"].ndim else 1
    A, B, *optional = matrices.values()
    C, D, E = (None if x is not None and n and 0 in x.shape else x for x in optional)
    mass: Any = scope.get("M")
    if E is None and n > 1 and _is_matrix(mass) and mass.shape == (n, n):
        raise InputError("there is an M of A's size but no E; if M is the mass matrix, name it E")
    # With one state, any vector fits one way or the other, which is no evidence of a transpose.
    if n > 1 and B.ndim == 2 and B.shape[0] != n == B.shape[1]:
        B = B.T
    if n > 1 and C is not None and C.ndim == 2 and C.shape[1] != n == C.shape[0]:
        C = C.T
    if D is not None and D.shape == (1, 1) and not D.sum():
        D = None
    return System(A, B, C, D, E=E)


def matrices_of(system: System) -> Variables:
    """What to store: no E for the identity, and no C or D without outputs."""
    letters = "AB" + ("CD" if system.p else "") + ("" if system.E is None else "E")
    return {letter: getattr(system, letter) for letter in letters}
