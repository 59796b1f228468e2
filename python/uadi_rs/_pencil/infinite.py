"""The infinite poles of a pencil whose E is singular.

`G(s) = G_f(s) + M₀ + s M₁ + s² M₂`, where G_f has the same A and E, and B and C projected on the
finite poles. For a real s well above those poles, `T = −s E (A − sE)⁻¹` is near I on the finite
part and nilpotent on the rest. So the projector is the series of `T⁻ᵏ` about I, times `Tᵏ`. It
needs no knowledge of the structure.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._base.linalg import EPS
from .._errors import NoSolutionError
from .eigen import BREAKDOWNS, is_singular
from .model import Ports
from .polynomial import chains
from .solver import Solver

LARGEST_INDEX = 3
#: How far s lies above the fastest finite pole.
_MARGIN = 100.0
_TERMS = 40
#: A projection this accurate ends the search for s; one less accurate than the second is refused.
_ACCURATE, _USELESS = 1e-9, 1e-5
#: The series ends at a term of this share.
_EXACT = 1e-14
#: Each sweep with I − T leaves a hundredth of the finite part.
_DAMPING_SWEEPS = 6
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

    def __call__(
        self, b: Array, dual: bool, powers: tuple[int, int], enough: float = _EXACT
    ) -> tuple[Array, float]:
        """The projection, and the relative size of the last term of its series. `powers` are
        those of T before the series, and after each of its terms."""
        if not b.size:
            return b, 0.0
        term = self._power(b, powers[0], dual)
        total = self._power(term, powers[1], dual)
        size, last = np.maximum(self.sizes(b, dual), 1e-300), math.inf
        for j in range(1, _TERMS):
            term = (term - self._t(term, dual)) * ((sum(powers) + j - 1) / j)
            clean = self._power(term, powers[1], dual)
            share = self.sizes(clean, dual) / np.maximum(size, self.sizes(total, dual))
            before, last = last, float(share.max())
            if j > sum(powers) and last > 0.9 * before:
                break
            total = total + clean
            if last <= enough:
                break
        return total, last

    def _power(self, y: Array, power: int, dual: bool) -> Array:
        for _ in range(power):
            y = self._t(y, dual)
        return y

    def index(self, z: Array) -> int | None:
        """The power of T that annihilates the infinite part of z. None if what remains falls
        steadily and never to zero, as that of a finite pole far above s does."""

        def infinite_part(y: Array, sweeps: int) -> Array:
            for _ in range(sweeps):
                y = y - self._t(y, False)
            return y

        y, growth = infinite_part(z, _DAMPING_SWEEPS), 1.0
        for power in range(1, _HIGHEST_TOLD + 1):
            size, y = self.sizes(y).max(), infinite_part(self._t(y, False), 2)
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
    try:
        projector = _Projector(solver, s)
        index = projector.index(projector.random())
        trial = _projected(projector, ports, (LARGEST_INDEX, 0), index)
        if trial.error > _ACCURATE / 100:
            # Further powers of T remove the rounding that the first leave in the infinite part.
            careful = _projected(projector, ports, (LARGEST_INDEX, LARGEST_INDEX), index)
            trial = min(trial, careful, key=lambda x: x.error)
    except BREAKDOWNS:
        return None
    return trial if math.isfinite(trial.error) else None


def _projected(
    projector: _Projector, ports: Ports, powers: tuple[int, int], index: int | None
) -> _Trial:
    rough, rests, error = [], [], 0.0
    blocks = [(False, ports.B), (True, ports.C.T)]
    if projector.pencil.native.symmetric:
        # One sweep then serves both sides.
        blocks = [(False, np.hstack([ports.B, ports.C.T]))]
    for dual, b in blocks:
        finite, last = projector(b, dual, powers)
        size = np.maximum(projector.sizes(b, dual), projector.sizes(finite, dual)).clip(1e-300)
        rough.append(b - finite)
        leftover = np.zeros_like(b)
        if (projector.sizes(rough[-1], dual) > 10 * _EXACT * size).any():
            leftover = projector(rough[-1], dual, powers, enough=_ACCURATE / 1e3)[0]
        rests.append(rough[-1] - leftover)
        error = max(error, last, (projector.sizes(leftover, dual) / size).max(initial=0.0))
    rough, rests = (np.hsplit(np.hstack(x), [ports.B.shape[1]]) for x in (rough, rests))
    return _Trial(projector.s, rough, rests, error, index)


def _best_trial(solver: Solver, ports: Ports) -> _Trial:
    """From above the largest ratio of the rows: first up, and then down.

    Too high an s amplifies rounding. One that is too low takes fast poles for infinite ones, and
    looks accurate, so the way down ends where the series first meets a pole, and at the usual
    ratio of the rows in any case.
    """
    pencil = solver.pencil
    columns = pencil.scales(pencil.rates[0])[1]
    of_a, of_e = (abs(x) @ columns for x in (pencil.A, pencil.mass))
    ratio = min((of_a[of_e > 0] / of_e[of_e > 0]).max(initial=0.0) or np.inf, pencil.rates[1])
    trials: list[_Trial] = []
    for power in (0, 1, 2, 4, 6, *np.arange(-0.5, -3, -0.5), *range(-3, -17, -1)):
        s = _MARGIN * _ODD[0] * ratio * 10.0**power
        if s < min(ratio, pencil.rates[0]):
            break
        trial = _try(solver, s, ports)
        if trial is None:
            continue
        least = min((x.error for x in trials), default=np.inf)
        if power < 0 and least < _USELESS and trial.error > least:
            break
        if (
            trial.error < _ACCURATE
            and (trial.index or (power >= 0) * _HIGHEST_TOLD) <= LARGEST_INDEX
        ):
            return trial
        trials.append(trial)
    if not trials:
        raise NoSolutionError("E is singular, and A − sE cannot be factored for any large s")
    return min(trials, key=lambda trial: trial.error)


def _counts_again(solver: Solver, trial: _Trial) -> bool:
    """Rounding blurs the index, so a high one is believed only if another s gives it too."""
    projector = _Projector(solver, trial.s / 3)
    return projector.index(projector.random()) == trial.index


def _has_no_finite_pole(solver: Solver, s: float) -> bool:
    projector = _Projector(solver, s)
    z = projector.random()
    finite = projector(z, False, (LARGEST_INDEX, LARGEST_INDEX))[0]
    return bool(projector.sizes(finite)[0] <= _ACCURATE * projector.sizes(z)[0])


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
    if index > LARGEST_INDEX and _counts_again(solver, trial):
        raise NoSolutionError(
            f"the pencil has index {index}, and no index above {LARGEST_INDEX} is supported. "
            "Differentiate a constraint to lower it"
        )
    if trial.error > _USELESS:
        raise NoSolutionError(
            f"E is singular, and either the index of the pencil is above {LARGEST_INDEX}, or "
            "rounding cannot tell its infinite poles from its finite ones"
        )
    index = min(index, LARGEST_INDEX)
    (rough_b, rough_c), (rest_b, rest_c) = trial.rough, trial.rests
    finite = Ports(B - rest_b, C - rest_c.T, D)
    is_lost = all(
        abs(x).max(initial=0.0) <= _ACCURATE * abs(y).max(initial=0.0)
        for x, y in zip(finite[:2], (B, C), strict=True)
    )
    if is_lost and _has_no_finite_pole(solver, trial.s):
        finite = Ports(0 * B, 0 * C, D)
    if not len(C):
        return finite, InfinitePart(index, fastest, np.zeros((2, *D.shape)))
    low = min(solver.pencil.rates[0], fastest) * _ODD[1] / _MARGIN
    terms, size = _polynomial(solver, rest_b, rest_c, low, finite)
    size += abs(terms[0] + D).max()
    noise = np.zeros_like(terms)
    if any(abs(terms[k]).max() > _NEGLIGIBLE * size / fastest**k for k in range(min(index, 3))):
        # The same from the rougher projection, at another point, shows how much is rounding.
        noise = 30 * abs(terms - _polynomial(solver, rough_b, rough_c, _ODD[0] * low, finite)[0])
    floors = [
        max(noise[k].max(), _NEGLIGIBLE * size / fastest**k) if k < index else np.inf
        for k in range(3)
    ]
    U2, V2, early, late, U1, V1 = chains(terms[1:], floors[1:])
    slopes = np.array([U2 @ early + late @ V2 + U1 @ V1, U2 @ V2])
    if abs(slopes[0]).max() <= floors[1]:
        slopes[0] = 0.0
    constant = np.where(abs(terms[0]) > floors[0], terms[0], 0.0)
    # D may be there to cancel the constant part, and rounding must not undo that.
    total = np.where((constant != 0) & (abs(D + constant) <= floors[0]), 0.0, D + constant)
    return finite._replace(D=total), InfinitePart(index, fastest, slopes)


def _polynomial(solver: Solver, b: Array, c: Array, s: float, finite: Ports) -> tuple[Array, float]:
    """M₀, M₁ and M₂ from the Taylor series of `c' (sE − A)⁻¹ b` at s; and the size of G_f there."""
    factors, times_e = solver.factor(complex(-s)), solver.pencil.times_e
    x, y = factors.solve(b), factors.solve(c, True)
    moved = times_e(x)
    first, second, third = -c.T @ x, -y.T @ moved, -y.T @ times_e(factors.solve(moved))
    terms = np.array([first - s * second + s * s * third, second - 2 * s * third, third])
    return terms, float(abs(finite.C @ factors.solve(finite.B)).max())
