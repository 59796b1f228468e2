"""The search for unstable and marginal modes in a large pencil."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._base.arrays import Array, ComplexArray
from .._base.linalg import EPS, orthonormal
from .._errors import NoSolutionError
from .eigen import BREAKDOWNS
from .modes import Modes, NearZero, UnclearModesError, schur_basis
from .pencil import Pencil
from .solver import Factors, Solver

MOST_POLES = 200
_FIRST_BLOCK, _FIRST_SWEEPS, _MOST_LOOKS = 8, 7, 24
#: A factor that keeps a shift off the round numbers of a model.
_ODD = 1.2345678
#: A pole this much further than the nearest is lost beside it in the iteration.
_DROWNED = 1e4
#: A pole counts as found if it is this much nearer to the shift than the block's furthest.
_WELL_INSIDE = 0.3
#: A shift stays this far from a pole, relatively, so that the rest of the block is not drowned.
_OFFSET = 1e-3
#: A pole is on the axis if it lies within this many of its own uncertainties.
_UNCERTAINTIES = 10.0
#: And only if the next pole is this many uncertainties away; otherwise rounding hides the truth.
_GAP = 300.0
#: Away from zero, a pole on the axis must be known to this share of its size.
_SHARP = 1e-5
#: The backward error that a subspace may always have, and the most that rounding can excuse.
_MISFITS = 1e-8, 1e-6
#: Subspaces with a backward error between these are polished, until so many steps fail to halve it.
_POLISHED, _WORTH_POLISHING, _POLISHING_PATIENCE = 1e-14, 1e-4, 3

TOO_ILL_CONDITIONED = (
    "the model is too ill-conditioned for float64: rounding its entries moves its slowest poles "
    "by about their own size, so that not even its stability can be told. Use a coarser mesh, or "
    "remove the stiffest parts"
)


UNDAMPED = (
    "the model has so many poles without damping that they cannot all be kept. Reduce it within "
    "the frequencies that matter: balanced_truncation(…, band=(low, high))"
)


class _LostError(Exception):
    """The two subspaces no longer belong together."""


@dataclass(frozen=True)
class _Block:
    """Two subspaces with `left' E right = I`, and the poles of the pencil between them."""

    right: Any
    left: Any
    matrix: Any
    poles: ComplexArray
    #: How far rounding in the entries of A and E can move each pole.
    uncertainty: Array
    #: And how much it can change the matrix.
    rounding: float

    @property
    def is_wanted(self) -> Any:
        return self.poles.real >= -_UNCERTAINTIES * self.uncertainty


class _Neighbourhood:
    """The poles of a block, as seen from the shift that found them."""

    def __init__(
        self, block: _Block, sigma: complex, fastest: float, size: int, *, is_all: bool
    ) -> None:
        self._poles, self._sigma = block.poles, sigma
        self.distance, self.is_finite = abs(block.poles - sigma), abs(block.poles) < 10 * fastest
        self.nearest = int(np.argmin(self.distance))
        self.is_wanted = block.is_wanted & self.is_finite
        self.is_at_zero = self.is_wanted & (abs(block.poles) <= _UNCERTAINTIES * block.uncertainty)
        #: Whether the block holds every finite pole that is left.
        self.is_whole = is_all or not self.is_finite.all() or len(block.poles) < size
        self.reach = np.inf if self.is_whole else self.distance.max()
        #: The size of the smallest pole that is not at zero.
        self.gap = abs(block.poles[~self.is_at_zero & self.is_finite]).min(initial=np.inf)
        #: Whether the shift is needlessly near to where rounding scatters the poles at zero.
        scatter = _GAP * block.uncertainty[self.is_at_zero].max(initial=0.0)
        self.is_blurred = abs(sigma) < min(scatter, 0.01 * self.gap) and self.gap < np.inf

    def cluster(self, *, at_zero: bool) -> Any:
        """Which of them further iteration can isolate together."""
        distance, least = self.distance, self.distance[self.nearest]
        is_eligible = self.is_wanted & (self.is_at_zero == at_zero)
        if self._sigma.imag:
            is_eligible &= self._poles.imag > 0.5 * self._sigma.imag
        is_taken = is_eligible & (distance <= min(_WELL_INSIDE * self.reach, _DROWNED * least))
        # The iteration tends to the nearest poles, so it cannot skip one that is stable.
        is_taken &= distance <= _WELL_INSIDE * distance[~is_taken].min(initial=np.inf)
        if is_taken.any() or at_zero or not self.is_wanted[self.nearest]:
            return is_taken
        return is_eligible & (distance <= 1.5 * least)


def _upper(pole: complex) -> complex:
    """The member of its pair above the axis, or the real point that serves both."""
    return complex(pole.real, abs(pole.imag) if abs(pole.imag) > _OFFSET * abs(pole) else 0.0)


class ModeSearch:
    """Subspace iteration with `(A − σE)⁻¹ E`, for both sides, at one σ for each cluster."""

    def __init__(self, solver: Solver, known: Modes, fastest: float, zero: NearZero) -> None:
        self.solver, self.pencil, self.found, self._fastest = solver, solver.pencil, known, fastest
        self._rounded_sizes, self._zero = self.pencil.rounded_sizes(), zero
        self._random = np.random.default_rng(0)

    def follow(self, guesses: list[complex]) -> Modes:
        """All that are near the guesses, or that turn up on the way, beside those known."""
        _refuse_wrong_sign(self.pencil)
        waiting, tried, structure = list(guesses), 0, self.pencil.structure
        # Without any damping, every pole would have to be set aside.
        is_lossless = (
            structure is not None
            and self.pencil.n > MOST_POLES
            and not abs(structure.damping).max()
        )
        while waiting and len(self.found) < self.pencil.n and tried < 4 * MOST_POLES:
            guess, before, tried = waiting.pop(0), len(self.found), tried + 1
            others = self.take_near(guess)
            swinging = int((self.found.is_marginal & (self.found.poles.imag != 0)).sum())
            if swinging > (0 if is_lossless else MOST_POLES):
                raise UnclearModesError(UNDAMPED)
            if len(self.found) > MOST_POLES:
                raise NoSolutionError(_too_many())
            if len(self.found) > before:
                new = self.found.poles[before:]
                waiting = [x for x in waiting if abs(new - x).min() > 1e-6 * abs(x)]
                waiting = others + [
                    x for x in waiting if all(abs(x - y) > 1e-2 * abs(x) for y in others)
                ]
        return self.found

    def take_near(self, guess: complex) -> list[complex]:
        """Add the cluster of poles at `guess`, if there is one. Returns places to look next."""
        if abs(guess) < self._zero.ignored:
            return []
        at = _upper(guess)
        sigma = at + _OFFSET * (abs(at) or _ODD * self.pencil.rates[0])
        size, room = _FIRST_BLOCK, self.pencil.n - len(self.found)
        may_retreat = not at
        for _ in range(_MOST_LOOKS):
            size = min(size, room)
            try:
                factors = self.solver.factor(-sigma)
                start = self._random.standard_normal((2, self.pencil.n, size))
                block = self._iterate(factors, sigma, start[0], start[1], _FIRST_SWEEPS)
            except (*BREAKDOWNS, ValueError, _LostError):
                sigma += 10 * _OFFSET * abs(sigma)
                continue
            seen = _Neighbourhood(block, sigma, self._fastest, size, is_all=size == room)
            if not seen.is_finite.any():
                return []
            nearest = seen.nearest
            if not at and seen.is_at_zero.all() and not seen.is_whole:
                size *= 2
            elif not at and abs(sigma) > 0.1 * seen.gap:
                sigma = complex(0.02 * seen.gap)
            elif may_retreat and seen.is_blurred:
                sigma, may_retreat = complex(0.02 * seen.gap), False
            elif at and seen.is_at_zero[nearest]:
                return self.take_near(0j)
            elif seen.is_wanted[nearest] and seen.distance[nearest] > _WELL_INSIDE * seen.reach:
                # The shift is too far from its pole, or the block too small for the cluster.
                if at and seen.distance[nearest] > 10 * _OFFSET * abs(sigma):
                    at = _upper(complex(block.poles[nearest]))
                    sigma = at + _OFFSET * abs(at)
                elif size > 2 * MOST_POLES:
                    raise NoSolutionError(_too_many())
                size *= 2
            else:
                is_taken, known = seen.cluster(at_zero=not at), len(self.found)
                if is_taken.any():
                    with suppress(_LostError):
                        self._refine(factors, sigma, block, is_taken, np.inf if at else seen.gap)
                expected = max(int(seen.is_at_zero.sum()), int(seen.is_wanted.any()))
                if not at and len(self.found) < known + expected:
                    self._zero.suspected = abs(sigma)
                others = np.where(seen.is_at_zero, 0j, block.poles)[seen.is_wanted & ~is_taken]
                return [_upper(complex(x)) for x in others if sigma.imag or x.imag >= 0]
        if not at:
            self._zero.suspected = abs(sigma)
        return []

    def _iterate(self, factors: Factors, sigma: complex, X: Any, Y: Any, sweeps: int) -> _Block:
        pencil, found = self.pencil, self.found
        rows, columns = pencil.scales(abs(sigma))
        for _ in range(sweeps):
            X = factors.solve(pencil.times_e(X))
            Y = factors.solve(pencil.times_e(Y, True), True)
            if len(found):
                X = X - found.right @ (found.left.T @ pencil.times_e(X))
                Y = Y - found.left @ (found.right.T @ pencil.times_e(Y, True))
            X, Y = orthonormal(X, columns), orthonormal(Y, rows)
        # Directions that E annihilates belong to infinite poles.
        U, values, Vh = la.svd(Y.T @ pencil.times_e(X), full_matrices=False)
        kept = values > 1e-13 * values.max(initial=0.0)
        if not kept.any():
            raise _LostError
        root = np.sqrt(values[kept])
        return self._block(X @ (Vh[kept].conj().T / root), Y @ (U[:, kept].conj() / root))

    def _block(self, X: Any, Y: Any) -> _Block:
        pencil, (of_a, of_e) = self.pencil, self._rounded_sizes
        try:
            Y = Y @ np.linalg.inv(Y.T @ pencil.times_e(X)).T
            matrix = Y.T @ pencil.times_a(X)
            poles = np.linalg.eigvals(matrix).astype(complex)
        except np.linalg.LinAlgError:
            raise _LostError from None
        # Entries of X and Y that should be zero hold rounding, which moves a pole by its square.
        sizes = abs(X) + EPS * abs(X).max(axis=0)
        rounding = EPS * abs(Y).T @ (of_a @ sizes + (of_e @ sizes) @ abs(matrix))
        # Trial perturbations, since a multiple pole moves by a root of the perturbation. Their
        # sizes vary, for signs alone often cancel exactly in the effect on such a pole.
        moved = np.zeros(len(poles))
        for _ in range(3):
            signs = self._random.choice([-1.0, 1.0], rounding.shape)
            shares = self._random.uniform(0.5, 1.5, rounding.shape)
            shaken = np.linalg.eigvals(matrix + signs * shares * rounding)
            moved = np.maximum(moved, abs(poles[:, None] - shaken).min(axis=1))
        least = EPS**2 * pencil.rates[0]
        return _Block(X, Y, matrix, poles, moved + EPS * abs(poles) + least, rounding.sum() + least)

    def _refine(
        self, factors: Factors, sigma: complex, block: _Block, is_taken: Any, gap: float
    ) -> None:
        """Iterate on the chosen poles alone until they stop improving, and keep them if they
        then are poles of the pencil, and still not stable."""
        X = block.right @ schur_basis(block.matrix, block.poles, is_taken)
        Y = block.left @ schur_basis(block.matrix.T, block.poles, is_taken)
        doubt, misfit = float(block.uncertainty[is_taken].max()), np.inf
        rounding = EPS * float(abs(block.poles).max())
        for _ in range(15):
            block, before = self._iterate(factors, sigma, X, Y, 2), misfit
            X, Y, misfit = block.right, block.left, self._misfit(block, sigma)
            if misfit > 0.5 * before or misfit < 4 * EPS:
                break
        block, misfit = self._polished(factors, sigma, block, misfit)
        X, Y = block.right, block.left
        if sigma.imag:
            block = self._block(np.hstack([X.real, X.imag]), np.hstack([Y.real, Y.imag]))
        # Rounding scatters a multiple pole anew in each block, and by another amount.
        scatter = max(doubt, float(block.uncertainty.max()))
        is_at_zero = gap < np.inf or abs(block.poles).max() <= _UNCERTAINTIES * scatter
        doubts = np.maximum(block.uncertainty, doubt if is_at_zero else 0.0)
        # At zero the shift is tiny, and the misfit is relative to it.
        allowed = float(np.clip(doubt / abs(sigma), *_MISFITS)) if gap < np.inf else _MISFITS[0]
        if misfit > allowed or (block.poles.real < -_UNCERTAINTIES * doubts).any():
            return
        is_marginal = block.poles.real <= _UNCERTAINTIES * doubts
        is_vague = is_marginal & (doubts > _SHARP * abs(block.poles)) & (not is_at_zero)
        doubt = min(doubt, float(block.uncertainty.max()))
        block = _nilpotent(block, max(block.rounding, rounding)) if is_at_zero else block
        if _GAP * doubt > gap and not block.poles.any():
            # A basis that mixes the states of a chain overstates what rounding can do to it.
            doubt = float(self._block(block.right, block.left).uncertainty.max())
        if is_vague.any() or _GAP * doubt > gap:
            raise UnclearModesError(TOO_ILL_CONDITIONED, _GAP * doubt if is_at_zero else 0.0)
        floor = (0.01 * gap if gap < np.inf else abs(sigma)) if is_at_zero else 0.0
        new = Modes(block.right, block.left, block.matrix, block.poles, is_marginal, floor)
        self.found = self.found.joined(new)

    def _polished(
        self, factors: Factors, sigma: complex, block: _Block, misfit: float
    ) -> tuple[_Block, float]:
        """Inverse iteration turns all vectors of a multiple pole towards one, and loses the others'
        digits. A solve with the residual does the same step without that loss."""
        pencil, best, failures = self.pencil, block, 0
        while failures < _POLISHING_PATIENCE and _POLISHED < misfit < _WORTH_POLISHING:
            sides = []
            for dual, X, Y, matrix, found in (
                (False, block.right, block.left, block.matrix, self.found),
                (True, block.left, block.right, block.matrix.T, self.found.dual),
            ):
                residual = pencil.times_a(X, dual) - pencil.times_e(X, dual) @ matrix
                step = factors.solve(residual, dual)
                for right, left in ((found.right, found.left), (X, Y)):
                    step = step - right @ (left.T @ pencil.times_e(step, dual))
                sides.append(X - step)
            block = self._block(*sides)
            new = self._misfit(block, sigma)
            failures = 0 if new < 0.5 * misfit else failures + 1
            if new < misfit:
                best, misfit = block, new
        return best, misfit

    def _misfit(self, block: _Block, sigma: complex) -> float:
        """The backward error of both subspaces."""
        pencil, errors = self.pencil, []
        of_a, of_e, scales = abs(pencil.A), abs(pencil.mass), pencil.scales(abs(sigma))
        for dual, X, matrix in (
            (False, block.right, block.matrix),
            (True, block.left, block.matrix.T),
        ):
            residual = pencil.times_a(X, dual) - pencil.times_e(X, dual) @ matrix
            A, E = (of_a.T, of_e.T) if dual else (of_a, of_e)
            sizes = A @ abs(X) + abs(sigma) * (E @ abs(X))
            errors.append(abs(scales[dual] * residual).max() / (scales[dual] * sizes).max())
        return float(max(errors))


def _nilpotent(block: _Block, rounding: float) -> _Block:
    """Poles at zero, put there exactly by a change no larger than rounding. Each round moves the
    null space of what is left to the front."""
    n, first = len(block.matrix), 0
    matrix, turn = block.matrix.copy(), np.eye(n)
    while first < n:
        _, values, Vt = np.linalg.svd(matrix[first:, first:])
        nullity = int((values <= _UNCERTAINTIES**2 * rounding).sum())
        if not nullity:
            return block
        step = np.eye(n)
        step[first:, first:] = Vt[::-1].T
        matrix, turn = step.T @ matrix @ step, turn @ step
        matrix[first:, first : first + nullity] = 0.0
        first += nullity
    return replace(
        block,
        right=block.right @ turn,
        left=block.left @ turn,
        matrix=matrix,
        poles=0 * block.poles,
    )


def _too_many() -> str:
    return (
        f"the system has more than {MOST_POLES} unstable poles. A may have the wrong sign: "
        "for a stiffness matrix K, pass A = −K"
    )


def _refuse_wrong_sign(pencil: Pencil) -> None:
    """If the whole diagonal is positive, and one corner alone has too many unstable poles."""
    if pencil.n > MOST_POLES and (pencil.A.diagonal() * pencil.mass.diagonal() > 0).all():
        corner = slice(MOST_POLES + 1)
        A, E = (sp.csc_array(x)[corner, corner].toarray() for x in (pencil.A, pencil.mass))
        if (la.eigvals(A, E).real > 0).all():
            raise NoSolutionError(_too_many())
