"""When a step leaves out the directions of the residual that have converged."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from .._adi.side import Side
from .._adi.track import Track
from .._base.arrays import Array
from .._pencil.cache import FactorCache
from . import outlook

#: Fewer ports than this pass the solver in one or two panels, and leave little to save.
_MANY_PORTS = 12
#: A direction has converged once its residual is this share of `tol`.
_CONVERGED = 1e-2
#: Near the end of a run, one must also be this far below the largest, in squares.
_FAR_BELOW = 1e-2
#: What is left out of any one port may be this much more, in squares.
_LEANING = 10.0
#: Some later calls have to solve a narrowed basis again, so it must promise to save this share.
_LEAST_SAVING = 0.1
#: Until a basis has been narrowed, its residual is looked at only once in so many shifts.
_LOOK_EVERY = 3
#: Squares of singular values say nothing below this share of the largest.
_SQUARES_RESOLVE = 1e-13


def directions(side: Side, unfinished: list[Track], tol: float) -> Array | None:
    """Orthonormal columns T, such that `B⊥ T` is all that still needs a step; None for all of it.

    Those left out are not lost: a tighter `tol`, or any doubt about the run, brings them back.
    """
    tracks = [x for x in unfinished if side in x.sides and not x.is_waiting]
    if side.m < _MANY_PORTS or not (tracks and 0 < tol < 1) or any(map(_is_in_doubt, tracks)):
        return None
    if not all(tol < track.estimate < np.inf for track in tracks):
        return None
    estimate = max(track.estimate for track in tracks)
    still_to_do = min(1.0, math.log(estimate / tol) / -math.log(tol))
    if not side.is_narrowed and (still_to_do < _LEAST_SAVING or len(side.shifts) % _LOOK_EVERY):
        return None
    # Each port counts against its own size, whatever its units.
    sizes = abs(side.sketched_input).max(axis=0)
    units = np.where(sizes > 0, sizes, 1.0)
    W = side.basis.residual_sketch(len(side.shifts)) / units
    if not (np.isfinite(W).all() and 1e-100 < abs(W).max() < 1e100):
        return None
    # B⊥ is the residual of the Lyapunov equation. Another equation may be far ahead of that, or far
    # behind, so a direction must have converged by the measure of both.
    squares, vectors = _spectrum(W, _CONVERGED * tol / estimate)
    largest, at_start = squares.max(), _largest_square(side.sketched_input / units)
    converged = _CONVERGED * tol * min(largest / estimate, at_start)
    converged = min(converged, _FAR_BELOW * largest)

    def saves(kept: int) -> bool:
        saving = (1 - kept / side.m) * still_to_do
        return saving > 0 if side.is_narrowed else saving >= _LEAST_SAVING

    wanted = units[:, None] * vectors[:, squares > converged]
    # B⊥, turned into as many rows as it has columns.
    small = np.sqrt(abs(squares))[:, None] * vectors.T * units
    while saves(wanted.shape[1]):
        T = _range(wanted, units)
        # In the ports' own units, T may lean so far towards strong ones as to miss a weak one.
        missed = (((small - small @ T @ T.T) / units) ** 2).sum(axis=0)
        if missed.max() <= _LEANING * converged:
            return T
        is_missed = missed > max(_LEANING * converged, _FAR_BELOW * missed.max())
        wanted = np.hstack([np.eye(side.m)[:, is_missed], T])
    return None


def _is_in_doubt(track: Track) -> bool:
    """Whether the size of the residual has proved a poor guide."""
    return bool(track.focus) or outlook.is_slow(track)


def _spectrum(W: Array, share: float) -> tuple[Array, Array]:
    """Squared singular values that hold down to this share of the largest, and right vectors."""
    if share > _SQUARES_RESOLVE:
        squares, vectors = la.eigh(W.T @ W, driver="evd", check_finite=False)
        return squares, vectors
    _, values, rows = np.linalg.svd(np.linalg.qr(W, mode="r"), full_matrices=False)
    return values**2, rows.T


def _largest_square(x: Array) -> float:
    """‖x‖₂², from below, by one step of the power method."""
    longest = x[:, np.argmax(np.einsum("ij,ij->j", x, x))]
    return float(np.linalg.norm(longest @ x) ** 2 / (longest @ longest))


def _range(x: Array, units: Array) -> Array:
    """Orthonormal columns. With the large rows first, QR is accurate in each row."""
    order, Q = np.argsort(-units), np.empty_like(x)
    Q[order] = la.qr(x[order], mode="economic", pivoting=True, check_finite=False)[0]
    return Q


def solved_in_full(sides: list[Side], caches: dict[str, FactorCache]) -> dict[str, Side]:
    """The same shifts on all of the residual, for work that needs whole blocks."""
    whole = {side.name: Side(side.name, side.plant, side.threads) for side in sides}
    for index in range(max(len(side.shifts) for side in sides)):
        for old in (side for side in sides if index < len(side.shifts)):
            new, cache, shift = whole[old.name], caches[old.name], old.shifts[index]
            comes_again = any(x in cache.kept for x in old.shifts[index + 1 :])
            factors = cache.fetch(shift, [old.m], keep_others=comes_again)
            cache.solver.advance([new.step(shift, factors, old.m)])
    for side in sides:
        whole[side.name].probes, whole[side.name].keeps_columns = side.probes, side.keeps_columns
    return whole
