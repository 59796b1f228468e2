"""Equations as weights: every symmetric one is, on the system or on its dual,

(A − B F C) X E' + E X (A − B F C)' + B R B' − E X C' Q C X E' = 0.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array, weight
from ._errors import FeedthroughError, InputError
from ._linalg import EPS
from ._system import System

FAMILIES = (
    "lyapunov",
    "indefinite",
    "minimum_phase",
    "lqg",
    "hinf",
    "positive_real",
    "bounded_real",
    "spectral",
)
NAMES = (*(f"{family}.{side}" for family in FAMILIES for side in "PQ"), "sylvester")
OTHER_SIDE = {"P": "Q", "Q": "P"}


class Equation:
    """An equation with weights of your own, solved on the same basis as all others:

        (A − B F C) X E' + E X (A − B F C)' + B R B' − E X C' Q C X E' = 0.

    For side "Q" it holds on the dual system (A', C', B', E'). R is positive definite (default I),
    F is arbitrary (default 0) and Q is symmetric (default 0). A number for R or Q stands for that
    multiple of I. `name` is the equation's key in the Result.
    """

    def __init__(
        self,
        name: str,
        side: str = "P",
        *,
        R: ArrayLike | None = None,
        F: ArrayLike | None = None,
        Q: ArrayLike | None = None,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"an Equation's name must be a non-empty string, not {name!r}")
        if name in (*NAMES, *FAMILIES, "all"):
            raise InputError(f"the name {name!r} is built in; give the Equation another")
        if side not in ("P", "Q"):
            raise InputError(f'side must be "P" or "Q", not {side!r}')
        self.name, self.side = name, side
        self.R = None if R is None else _like(R, _definite(R, "R"))
        self.F = None if F is None else weight(F, "F", symmetric=False)
        self.Q = None if Q is None else _like(Q, weight(Q, "Q", symmetric=True))
        self._labels = {"R": "R", "F": "F", "Q": "Q"}

    @classmethod
    def lqr(cls, name: str, *, Q: ArrayLike | None = None, R: ArrayLike | None = None) -> Equation:
        """`A' X E + E' X A − E' X B R⁻¹ B' X E + C' Q C = 0`, for the cost `∫ y'Qy + u'Ru`.

        Both weights default to I, and Q may be semidefinite.
        """
        equation = cls(name, "Q")
        equation._labels = {"R": "Q", "F": "F", "Q": "R"}
        if Q is not None:
            matrix = weight(Q, "Q", symmetric=True)
            if _least_eigenvalue(matrix) < -1e-10:
                raise InputError("Q must be positive semidefinite, but has a negative eigenvalue")
            equation.R = _like(Q, matrix)
        R = 1.0 if R is None else R
        equation.Q = _like(R, _inverse(_definite(R, "R")))
        return equation

    def __repr__(self) -> str:
        return f"Equation({self.name!r}, {self.side!r})"

    def _sized(self, D: Array) -> tuple[Array, Array, Array]:
        """(R, F, Q) for a side whose feedthrough is D."""
        p, m = D.shape
        weights = []
        for letter, default in (("R", np.eye(m)), ("F", np.zeros((m, p))), ("Q", np.zeros((p, p)))):
            given = getattr(self, letter)
            if given is not None and given.ndim == 0:
                given = given * np.eye(len(default))
            if given is not None and given.shape != default.shape:
                need = f"must have shape {default.shape}" if default.size else "there is no C"
                raise InputError(
                    f"{self._labels[letter]} of {self.name!r} has shape {given.shape}, but {need}"
                )
            weights.append(default if given is None else given.copy())
        return weights[0], weights[1], weights[2]


@dataclass(frozen=True, eq=False)
class Problem:
    """One equation of a run, with its weights for its own side. For `indefinite`, R is S."""

    name: str
    #: One of `FAMILIES`, "sylvester" or "custom".
    family: str
    #: "P", "Q", or "PQ" for the Sylvester equation.
    side: str
    R: Array
    F: Array
    Q: Array
    #: Whether it was asked for by name, so that it may not be skipped.
    required: bool = True

    def has_weights_of(self, other: Problem) -> bool:
        pairs = ((self.R, other.R), (self.F, other.F), (self.Q, other.Q))
        return self.side == other.side and all(np.array_equal(*pair) for pair in pairs)


@dataclass(frozen=True)
class Parameters:
    """The options that some families take, by side."""

    gamma: dict[str, float]
    indefinite: dict[str, Array]


def _least_eigenvalue(matrix: Array) -> float:
    """Of the symmetric matrix scaled to a unit diagonal, so that units do not matter."""
    scale = np.sqrt(abs(matrix.diagonal()))
    scale[scale == 0] = scale.max() or 1.0
    return float(np.linalg.eigvalsh(matrix / scale / scale[:, None])[0])


def _definite(value: object, name: str) -> Array:
    matrix = weight(value, name, symmetric=True)
    if _least_eigenvalue(matrix) <= len(matrix) * EPS:
        raise InputError(f"{name} must be positive definite, but is singular or indefinite")
    return matrix


def _like(given: ArrayLike, matrix: Array) -> Array:
    """A weight that was given as a number stays one: a multiple of I, of whatever size fits."""
    return matrix.reshape(()) if np.isscalar(given) else matrix


def _inverse(symmetric: Array) -> Array:
    inverse = np.linalg.inv(symmetric)
    return np.asarray(inverse + inverse.T, dtype=np.float64) / 2


Weights = tuple[Array, Array, Array]


def _gram_inverse(D: Array, needed: str) -> Array:
    """(D'D)⁻¹"""
    if _least_eigenvalue(D.T @ D) <= 100 * EPS:
        raise InputError(f"D must {needed}, but is {'rank deficient' if D.any() else 'zero'}")
    return _inverse(D.T @ D)


def _require_square(D: Array) -> None:
    if D.shape[0] != D.shape[1]:
        raise InputError("D must be square, with as many outputs as inputs")


def _minimum_phase(D: Array) -> Weights:
    _require_square(D)
    R = _gram_inverse(D, "be invertible")
    return R, np.linalg.inv(D).astype(np.float64), 0 * R


def _positive_real(D: Array) -> Weights:
    _require_square(D)
    least = _least_eigenvalue(D + D.T)
    if least < -100 * EPS:
        raise FeedthroughError("the system is not passive: D + D' has a negative eigenvalue")
    if least <= 100 * EPS:
        raise InputError("D + D' must be positive definite, but is singular")
    r = _inverse(D + D.T)
    return r, r, -r


def _bounded_real(D: Array) -> Weights:
    (p, m), size = D.shape, np.linalg.norm(D, 2)
    if size >= 1 - 100 * EPS:
        raise FeedthroughError(f"the system is not contractive: ‖D‖ is {size:.6g}, not below 1")
    q = _inverse(np.eye(p) - D @ D.T)
    return _inverse(np.eye(m) - D.T @ D), -D.T @ q, -q


def _spectral(D: Array) -> Weights:
    r = _gram_inverse(D, "have full column rank for spectral.P and full row rank for spectral.Q")
    return r, r, -r


_FROM_FEEDTHROUGH: dict[str, Callable[[Array], Weights]] = {
    "minimum_phase": _minimum_phase,
    "positive_real": _positive_real,
    "bounded_real": _bounded_real,
    "spectral": _spectral,
}


def family_weights(family: str, D: Array, gamma: float | None = None) -> Weights:
    """(R, F, Q) on a side whose feedthrough is D."""
    p, m = D.shape
    if family != "lyapunov" and not p:
        raise InputError("it needs C, but the system has none")
    if family in _FROM_FEEDTHROUGH:
        return _FROM_FEEDTHROUGH[family](D)
    quadratic = float(family == "lqg")
    if family == "hinf":
        if gamma is None:
            raise InputError("it needs gamma")
        quadratic = 1 - gamma**-2
    return np.eye(m), np.zeros((m, p)), quadratic * np.eye(p)


def _feedthrough(systems: dict[str, System], side: str) -> Array:
    if side == "P":
        return systems["P"].D
    if not systems["Q"].p:
        raise InputError("the Q side needs C, but the system has none")
    return systems["Q"].D.T


def _built_in(name: str, systems: dict[str, System], parameters: Parameters) -> Problem:
    if name == "sylvester":
        m, p = systems["P"].m, _feedthrough(systems, "Q").shape[1]
        if m != p:
            raise InputError(f"B must have as many columns as C has rows, but they are {m} and {p}")
        return Problem(name, name, "PQ", np.eye(m), np.zeros((m, 0)), np.zeros((0, 0)))
    family, side = name.split(".")
    D = _feedthrough(systems, side)
    if family == "spectral" and systems["P"] is not systems["Q"]:
        raise InputError("it needs both Gramians of one system, but system2 was given")
    if family != "indefinite":
        return Problem(name, family, side, *family_weights(family, D, parameters.gamma.get(side)))
    if side not in parameters.indefinite:
        raise InputError(f"it needs its weight {'S1' if side == 'P' else 'S2'}")
    _, F, Q = family_weights("lyapunov", D)
    return Problem(name, family, side, parameters.indefinite[side], F, Q)


def _names(item: object) -> list[str]:
    if isinstance(item, str) and item in FAMILIES:
        return [f"{item}.P", f"{item}.Q"]
    if isinstance(item, str) and item in NAMES:
        return [item]
    raise InputError(
        f"unknown equation {item!r}; choose from all, {', '.join(FAMILIES)} (each alone or with "
        ".P or .Q), sylvester, or pass an Equation"
    )


def resolve(
    equations: object, systems: dict[str, System], parameters: Parameters
) -> tuple[list[Problem], dict[str, str]]:
    """The problems that `equations` names, and the reasons for those that "all" leaves out."""
    if isinstance(equations, str | Equation):
        equations = [equations]
    if not isinstance(equations, Iterable):
        raise InputError(f"equations must be a name, an Equation or a list, not {equations!r}")
    problems, skipped = [], {}

    def add(name: str, required: bool) -> None:
        try:
            problems.append(replace(_built_in(name, systems, parameters), required=required))
        except InputError as error:
            if required:
                raise type(error)(f"{name}: {error}") from None
            skipped[name] = str(error)
            return
        if name.startswith("spectral"):
            add(f"lyapunov.{OTHER_SIDE[name[-1]]}", required)

    for item in equations:
        if isinstance(item, Equation):
            weights = item._sized(_feedthrough(systems, item.side))
            problems.append(Problem(item.name, "custom", item.side, *weights))
        elif isinstance(item, str) and item == "all":
            for name in NAMES:
                add(name, required=False)
        else:
            for name in _names(item):
                add(name, required=True)
    return problems, skipped


def merge(problems: Iterable[Problem]) -> dict[str, Problem]:
    """One problem a name, in the order of first mention."""
    merged: dict[str, Problem] = {}
    for problem in problems:
        earlier = merged.setdefault(problem.name, problem)
        if not earlier.has_weights_of(problem):
            raise InputError(
                f"the name {problem.name!r} is already used with other weights; "
                "give the new weights to an Equation with a name of its own"
            )
        if problem.required:
            merged[problem.name] = problem
    return merged
