"""The infinite poles of a pencil whose E is singular.

`G(s) = G_f(s) + M₀ + s M₁ + s² M₂`, where G_f has the same A and E, and B and C projected on the
finite poles. For a real s well above those poles, `T = −s E (A − sE)⁻¹` is near I on the finite
part and nilpotent on the rest. So the projector is the series of `T⁻³` about I, times `T³`. It
needs no knowledge of the structure.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._base.linalg import EPS
from .._errors import NoSolutionError
from .eigen import BREAKDOWNS, is_singular
from .model import Model, Ports
from .solver import Solver

LARGEST_INDEX = 3
#: How far s lies above the fastest finite pole.
_MARGIN = 100.0
_TERMS = 16
#: A projection this accurate ends the search for s; one less accurate than the second is refused.
_ACCURATE, _USELESS = 1e-9, 1e-5
#: Each sweep with I − T leaves a hundredth of the finite part.
_DAMPING_SWEEPS = 8
#: A product with T that leaves less than this share has left only rounding.
_VANISHED = 1e-8
_HIGHEST_TOLD = 6
#: A term of the polynomial that stays below this share of G at all finite poles is rounding.
_NEGLIGIBLE = 1e-10
#: Factors by which no model's own numbers are likely to be related, so that no pole is hit.
_ODD = 1.2345678, 0.0314159, 271.8281


@dataclass(frozen=True)
class InfinitePart:
    """What the infinite poles contribute."""

    index: int
    #: Above every finite pole. Shifts far above it would only amplify rounding.
    fastest: float
    #: M₁ and M₂, stacked. M₀ has joined D.
    slopes: Array

    @property
    def is_proper(self) -> bool:
        return not self.slopes.any()


class _Projector:
    """On the finite part of one side's residual space."""

    def __init__(self, solver: Solver, s: float) -> None:
        self.pencil, self.s = solver.pencil, s
        self._factors = solver.factor(complex(-s))
        self._scales = self.pencil.scales(self.pencil.rates[0])

    def _t(self, y: Array, dual: bool) -> Array:
        return np.asarray(-self.s * self.pencil.times_e(self._factors.solve(y, dual), dual))

    def sizes(self, y: Array, dual: bool = False) -> Array:
        return np.asarray(abs(self._scales[dual] * y).max(axis=0))

    def random(self) -> Array:
        return np.random.default_rng(0).standard_normal((self.pencil.n, 1)) / self._scales[0]

    def __call__(self, b: Array, dual: bool = False) -> tuple[Array, float]:
        """The projection, and the relative size of the last term of its series."""
        if not b.size:
            return b, 0.0
        term = b
        for _ in range(LARGEST_INDEX):
            term = self._t(term, dual)
        total, size, last = term, np.maximum(self.sizes(b, dual), 1e-300), math.inf
        for j in range(1, _TERMS):
            term = (term - self._t(term, dual)) * ((LARGEST_INDEX + j - 1) / j)
            share = self.sizes(term, dual) / np.maximum(size, self.sizes(total, dual))
            before, last = last, float(share.max())
            if j > LARGEST_INDEX and last > 0.7 * before:
                break
            total = total + term
            if last <= EPS:
                break
        return total, last

    def index(self, z: Array) -> int | None:
        """The power of T that annihilates the infinite part of z. None if what remains falls
        steadily and never to zero, as that of a finite pole far above s does."""

        def infinite_part(y: Array, sweeps: int) -> Array:
            for _ in range(sweeps):
                y = y - self._t(y, False)
            return y

        y, growth = infinite_part(z, _DAMPING_SWEEPS), 1.0
        for power in range(1, _HIGHEST_TOLD + 1):
            size, y = self.sizes(y).max(), infinite_part(self._t(y, False), 3)
            ratio = self.sizes(y).max() / size if size else 0.0
            if ratio <= _VANISHED * growth or size <= EPS * self.sizes(z).max():
                return power
            growth = max(growth, ratio)
        return None


@dataclass(frozen=True)
class _Trial:
    """The projection of the ports for one s."""

    s: float
    #: The infinite parts of B and C', after one projection and after two.
    rough: list[Array]
    rests: list[Array]
    #: How far the projector is from being one.
    error: float
    index: int | None


def _try(solver: Solver, s: float, ports: Ports) -> _Trial | None:
    rough, rests, error = [], [], 0.0
    try:
        projector = _Projector(solver, s)
        for dual, b in ((False, ports.B), (True, ports.C.T)):
            finite, last = projector(b, dual)
            size = np.maximum(projector.sizes(b, dual), projector.sizes(finite, dual)).clip(1e-300)
            rough.append(b - finite)
            leftover = np.zeros_like(b)
            if (projector.sizes(rough[-1], dual) > 100 * EPS * size).any():
                leftover = projector(rough[-1], dual)[0]
            rests.append(rough[-1] - leftover)
            error = max(error, last, (projector.sizes(leftover, dual) / size).max(initial=0.0))
        index = projector.index(projector.random())
    except BREAKDOWNS:
        return None
    return _Trial(s, rough, rests, error, index) if math.isfinite(error) else None


def _best_trial(solver: Solver, ports: Ports) -> _Trial:
    """From above the largest ratio of the rows: first up, and then down.

    Too high an s amplifies rounding. One that is too low takes fast poles for infinite ones, and
    looks accurate, so the way down ends where the series first meets a pole.
    """
    pencil = solver.pencil
    columns = pencil.scales(pencil.rates[0])[1]
    of_a, of_e = (abs(x) @ columns for x in (pencil.A, pencil.mass))
    ratio = min((of_a[of_e > 0] / of_e[of_e > 0]).max(initial=0.0) or np.inf, pencil.rates[1])
    trials: list[_Trial] = []
    for power in (0, 1, 2, 4, 6, *range(-1, -17, -1)):
        trial = _try(solver, _MARGIN * _ODD[0] * ratio * 10.0**power, ports)
        if trial is None:
            continue
        least = min((x.error for x in trials), default=np.inf)
        if power < 0 and least < _USELESS and trial.error > least:
            break
        if power == 0 and (trial.index or 0) > LARGEST_INDEX:
            again = _try(solver, trial.s / 10, ports)
            if again is not None and again.index == trial.index:
                return trial
        if trial.error < _ACCURATE and (trial.index is not None or power < 0):
            return trial
        trials.append(trial)
    if not trials:
        raise NoSolutionError("E is singular, and A − sE cannot be factored for any large s")
    return min(trials, key=lambda trial: trial.error)


def _require_regular(solver: Solver) -> None:
    pencil = solver.pencil
    of_a, of_e = abs(pencil.A), abs(pencil.mass)

    def is_singular_at(s: float) -> bool:
        return is_singular(of_a + s * of_e, lambda: solver.factor(complex(-s)))

    if all(is_singular_at(factor * pencil.rates[0]) for factor in _ODD):
        raise NoSolutionError(
            "the pencil is singular: det(sE − A) is zero for every s, so the equations do not "
            "determine the states. Look for a missing or repeated equation, a floating node, or a "
            "pressure that is fixed only up to a constant"
        )


def split(solver: Solver, ports: Ports) -> tuple[Ports, InfinitePart]:
    """The ports of the finite part, with M₀ in D, and the rest."""
    _require_regular(solver)
    trial, (B, C, D) = _best_trial(solver, ports), ports
    index, fastest = trial.index or LARGEST_INDEX, trial.s / _MARGIN
    if index > LARGEST_INDEX:
        raise NoSolutionError(
            f"the pencil has index {index}, and no index above {LARGEST_INDEX} is supported. "
            "Differentiate a constraint to lower it"
        )
    if trial.error > _USELESS:
        raise NoSolutionError(
            f"E is singular, and either the index of the pencil is above {LARGEST_INDEX}, or "
            "rounding cannot tell its infinite poles from its finite ones"
        )
    (rough_b, rough_c), (rest_b, rest_c) = trial.rough, trial.rests
    finite = Ports(B - rest_b, C - rest_c.T, D)
    if not len(C):
        return finite, InfinitePart(index, fastest, np.zeros((2, *D.shape)))
    low = min(solver.pencil.rates[0], fastest) * _ODD[1] / _MARGIN
    terms, size = _polynomial(solver, rest_b, rest_c, low, finite)
    noise = 30 * abs(terms - _polynomial(solver, rough_b, rough_c, _ODD[0] * low, finite)[0])
    size += abs(terms[0] + D).max()
    for power, term in enumerate(terms):
        floor = max(noise[power].max(), _NEGLIGIBLE * size / fastest**power)
        U, values, Vt = np.linalg.svd(term, full_matrices=False)
        kept = (values > floor) & (power < index)
        if not kept.all():
            terms[power] = U[:, kept] * values[kept] @ Vt[kept]
    return finite._replace(D=D + terms[0]), InfinitePart(index, fastest, terms[1:])


def _polynomial(solver: Solver, b: Array, c: Array, s: float, finite: Ports) -> tuple[Array, float]:
    """M₀, M₁ and M₂ from the Taylor series of `c' (sE − A)⁻¹ b` at s; and the size of G_f there."""
    factors, times_e = solver.factor(complex(-s)), solver.pencil.times_e
    x, y = factors.solve(b), factors.solve(c, True)
    moved = times_e(x)
    first, second, third = -c.T @ x, -y.T @ moved, -y.T @ times_e(factors.solve(moved))
    terms = np.array([first - s * second + s * s * third, second - 2 * s * third, third])
    return terms, float(abs(finite.C @ factors.solve(finite.B)).max())


def realization(slopes: Array) -> Model:
    """`s M₁ + s² M₂` in the fewest states: a chain of three for each rank of M₂, and a chain of
    two for each rank of what those leave of M₁. A is the identity, and E is nilpotent."""
    (M1, M2), (p, m) = slopes, slopes.shape[1:]
    U2, V2 = _rank_factors(M2, abs(M2).max(initial=0.0))
    early = np.linalg.pinv(U2) @ M1
    late = (M1 - U2 @ early) @ np.linalg.pinv(V2)
    U1, V1 = _rank_factors(M1 - U2 @ early - late @ V2, abs(M1).max(initial=0.0))
    long, short = len(V2), len(V1)
    # Each state is the derivative of the one a chain's length after it, plus its own input.
    E = np.zeros((3 * long + 2 * short,) * 2)
    E[: 3 * long, : 3 * long] = np.eye(3 * long, k=long)
    E[3 * long :, 3 * long :] = np.eye(2 * short, k=short)
    zeros: Callable[[tuple[int, int]], Array] = np.zeros
    B = -np.vstack([zeros((long, m)), early, V2, zeros((short, m)), V1])
    C = np.hstack([U2, late, zeros((p, long)), U1, zeros((p, short))])
    return Model(np.eye(len(E)), B, C, -late @ early, E)


def _rank_factors(matrix: Array, size: float) -> tuple[Array, Array]:
    U, values, Vt = np.linalg.svd(matrix, full_matrices=False)
    kept = values > 1e-12 * size
    root = np.sqrt(values[kept])
    return U[:, kept] * root, root[:, None] * Vt[kept]
