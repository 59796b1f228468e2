"""A system from the variables of a file."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import InputError
from .._pencil.model import dense
from .._system import SecondOrder, System
from .._system.checking import sample_time
from .roles import FIRST_ORDER, SECOND_ORDER, assign
from .variables import Unread, Variables, described, flattened, is_matrix

_SHOWN = 16


def system_from(
    variables: Variables, names: dict[str, str | None], dt: object
) -> tuple[System | SecondOrder, list[str]]:
    """And a description of each variable that it does not use."""
    try:
        variables = _with_named_files(variables, names)
        flat, given = flattened(variables), {role: name for role, name in names.items() if name}
        absent = {role for role, name in names.items() if name is None}
        roles = assign(variables, given, absent)
        matrices = {role: _value(flat, name, role) for role, name in roles.items()}
        system = _built(matrices, dt)
    except InputError as error:
        items = described(variables)
        more = f" and {len(items) - _SHOWN} more" if len(items) > _SHOWN else ""
        raise InputError(
            f"{error}. It holds {', '.join(items[:_SHOWN]) or 'nothing'}{more}"
        ) from None
    used = {name.lstrip("-") for name in roles.values()}
    return system, described({name: value for name, value in flat.items() if name not in used})


def _with_named_files(variables: Variables, names: dict[str, str | None]) -> Variables:
    variables = dict(variables)
    for role, name in names.items():
        if role not in (*FIRST_ORDER, *SECOND_ORDER):
            parts = ", ".join(dict.fromkeys((*FIRST_ORDER, *SECOND_ORDER)))
            raise InputError(f"{role} is no part of a system; the parts are {parts}")
        if name is None:
            continue
        if not isinstance(name, str) or name.lstrip("-") not in flattened(variables):
            raise InputError(f"{role}={name!r} names no variable")
        if isinstance(value := variables.get(name.lstrip("-")), Unread):
            variables[name.lstrip("-")] = value.read()
    return variables


def _value(flat: Variables, name: str, role: str) -> Any:
    value = flat[name.lstrip("-")]
    if not is_matrix(value):
        raise InputError(f"{role} is not a numeric matrix")
    return -1.0 * value if name.startswith("-") else value


def _built(matrices: Variables, dt: object) -> System | SecondOrder:
    stated = float(matrices.pop("dt").sum()) if "dt" in matrices else 0.0
    # MATLAB writes −1 for a sample time that is not stated.
    step = sample_time(1.0 if stated == -1 else stated) if dt is None else sample_time(dt)
    if "J" in matrices:
        matrices = _from_hamiltonian(matrices)
    state = matrices["M" if "M" in matrices else "A"]
    n = state.shape[0] if state.ndim else 1
    matrices = {x: y for x, y in matrices.items() if x in "AB" or not (n and 0 in y.shape)}
    for name, state_axis in (("B", 0), ("C", 1), ("Cv", 1)):
        # With one state, any vector fits one way or the other, which is no evidence of a transpose.
        port = matrices.get(name)
        if (
            n > 1
            and port is not None
            and port.ndim == 2
            and port.shape[state_axis] != n == port.shape[1 - state_axis]
        ):
            matrices[name] = port.T
    if "D" in matrices and matrices["D"].shape == (1, 1) and not matrices["D"].sum():
        del matrices["D"]
    if "M" not in matrices:
        return System(**matrices, dt=step)
    if step:
        raise InputError("a second-order model cannot have a sample time")
    if "B" not in matrices:
        raise InputError("there is no B; name that too")
    return SecondOrder(**matrices)


def _from_hamiltonian(parts: Variables) -> Variables:
    """`E x' = (J − R) Q x + (B − P) u`, `y = (B + P)' Q x + (S + N) u`."""
    J, R = (sp.csc_array(parts[name], dtype=float) for name in "JR")
    Q = sp.csc_array(parts["Q"], dtype=float) if "Q" in parts else sp.eye_array(J.shape[0])
    B = dense(parts["B"]).astype(float)
    shapes = {"P": B.shape, "S": (B.shape[1],) * 2, "N": (B.shape[1],) * 2}
    P, S, N = (
        dense(parts[x]).astype(float) if x in parts else np.zeros(y) for x, y in shapes.items()
    )
    if len(B) != J.shape[0] or (P.shape, S.shape, N.shape) != tuple(shapes.values()):
        raise InputError("this is a port-Hamiltonian model, but B, P, S and N do not fit J")
    matrices = {"A": (J - R) @ Q, "B": B - P, "C": (Q.T @ (B + P)).T, "D": S + N}
    return matrices | ({"E": parts["E"]} if "E" in parts else {})
