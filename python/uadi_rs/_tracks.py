"""Equations following the bases. A track holds nothing that the bases cannot rebuild."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from functools import cached_property
from itertools import accumulate, chain, islice

import numpy as np

from . import _native
from ._arrays import Array, require_memory, steps_of
from ._equations import OTHER_SIDE, Problem
from ._folding import folded
from ._linalg import EPS, largest_eigenvalue, norm2, product_norm, times_kronecker, with_identity
from ._low_rank import LowRank, Span
from ._side import Side
from ._weights import Realization, Recursion, basis_realization

_Blocks = list[tuple[complex, slice]]
#: An equation that is far behind takes in this many shifts at a time, so that Ctrl-C is heard.
_AT_ONCE = 16


class Track(ABC):
    """One equation during a run."""

    def __init__(self, problem: Problem, sides: dict[str, Side]) -> None:
        self.problem, self.name = problem, problem.name
        self.sides = [sides[name] for name in problem.side]
        self.side = self.sides[0]
        #: One estimate of the relative residual a step.
        self.history: list[float] = []
        #: Whether the equation has proved to have no solution.
        self.has_failed = False
        self._absorbed = 0

    @property
    def is_waiting(self) -> bool:
        """Whether it depends on another equation that has yet to converge."""
        return False

    @property
    def estimate(self) -> float:
        return self.history[-1] if self.history else float(self.scale > 0)

    @property
    @abstractmethod
    def scale(self) -> float:
        """The square root of the constant term's norm."""

    @abstractmethod
    def catch_up(self) -> None:
        """Take in the steps that the bases have gained."""

    @abstractmethod
    def residual_factors(self) -> tuple[Array, Array]:
        """(W₁, W₂) with residual `W₁ W₂'`; the same array twice if the residual is definite."""

    @abstractmethod
    def low_rank(self) -> LowRank: ...

    def realization(self) -> Realization:
        return basis_realization(self.side.shifts, self.side.m)

    def residual_sketch(self, side: Side) -> Array:
        """Θ W for the part of the residual that `side` can reduce."""
        return side.basis.residual_sketch(len(side.shifts))

    def window_sketches(
        self, side: Side, steps: int, directions: Array, folds: int, *, closed_loop: bool
    ) -> tuple[Array, Array]:
        """(Θ A Y, Θ E Y), folded, where Y combines the columns of each of the latest steps as
        `directions` combines those of W. With `closed_loop`, A stands for `A − gain C`."""
        latest = slice(side.width - side.m * steps, None)
        AY, EY = (
            times_kronecker(x[:, latest], directions) for x in side.folded_products.get(folds)
        )
        return AY, EY

    def relative(self, first: Array, second: Array) -> float:
        """‖first second'‖ over the norm of the constant term."""
        if not self.scale:
            return 0.0
        if first is not second:
            return product_norm(first / self.scale, second / self.scale)
        ratio = norm2(first) / self.scale
        return ratio * ratio


class LyapunovTrack(Track):
    """`X = V V'`, with residual `B⊥ B⊥'`."""

    @cached_property
    def scale(self) -> float:
        return norm2(self.side.B)

    def _weighted(self, factor: Array) -> tuple[Array, Array]:
        return factor, factor

    def catch_up(self) -> None:
        for shift in self.side.shifts[self._absorbed :]:
            self._absorbed += 1
            sketch = self.side.basis.residual_sketch(self._absorbed)
            self.history += [self.relative(*self._weighted(sketch))] * steps_of(shift)

    def residual_factors(self) -> tuple[Array, Array]:
        return self._weighted(self.side.basis.residual_factor())

    def low_rank(self) -> LowRank:
        span = Span(self.side, self.side.width if self.scale else 0)
        return LowRank(span, span, None, self.problem.R, self.scale)


def _product_scale(first: Array, second: Array) -> float:
    """√‖first second'‖, or 0 if the product cancels to rounding."""
    sizes = np.array([norm2(first[:, [j]]) * norm2(second[:, [j]]) for j in range(first.shape[1])])
    norm = product_norm(first, second)
    return math.sqrt(norm) if norm > 4 * EPS * sizes.sum() else 0.0


class IndefiniteTrack(LyapunovTrack):
    """`X = V (I ⊗ S) V'`, with residual `B⊥ S B⊥'`."""

    @cached_property
    def scale(self) -> float:
        return _product_scale(*self._weighted(self.side.B))

    def _weighted(self, factor: Array) -> tuple[Array, Array]:
        return factor @ self.problem.R, factor

    def low_rank(self) -> LowRank:
        span = super().low_rank().left
        core = np.kron(np.eye(span.width // self.side.m), self.problem.R).astype(np.float64)
        return LowRank(span, span, core, self.problem.R, self.scale)


class WeightedTrack(Track):
    """`X = V Z⁻¹ V'`, with residual factor `(B − E V B̂) M`."""

    def __init__(self, problem: Problem, sides: dict[str, Side]) -> None:
        super().__init__(problem, sides)
        self._restart()

    def _restart(self) -> None:
        self.recursion = Recursion(self.problem.R, self.problem.F, self.problem.Q)
        self.history, self._absorbed = [], 0
        self._residual_sketch = self.side.sketched_input @ self.recursion.M

    @cached_property
    def scale(self) -> float:
        return norm2(self.side.B @ self.recursion.M)

    def outputs(self) -> Array:
        """H = C V, for the equation's own C."""
        return self.side.outputs()

    def catch_up(self) -> None:
        catch_up_all([self])

    def pending(self) -> _Blocks:
        """The next few shifts that it has yet to take in, with their columns."""
        return [] if self.has_failed else list(islice(self.side.blocks(self._absorbed), _AT_ONCE))

    def follower(self, pending: _Blocks) -> tuple[_native.Recursion, Array, Array, float]:
        """What `_native.follow` needs for those shifts."""
        require_memory(self.side.width**2, f"the small matrices of {self.name}")
        recursion, first, end = self.recursion, pending[0][1].start, pending[-1][1].stop
        h = np.zeros((self.problem.F.shape[1], end - first))
        if recursion.uses_outputs:
            h = self.outputs()[:, first:end]
        return recursion.native, recursion.M, times_kronecker(h, recursion.M), self.scale or 1.0

    def note(self, pending: _Blocks, grams: list[Array], sketch: Array | None) -> None:
        """Record what became of the pending shifts."""
        for (shift, _), gram in zip(pending, grams, strict=False):
            self.history += [largest_eigenvalue(gram) if self.scale else 0.0] * steps_of(shift)
        self._absorbed += len(grams)
        self.has_failed = len(grams) < len(pending)
        if sketch is not None:
            self._residual_sketch = sketch

    def residual_sketch(self, side: Side) -> Array:
        return self._residual_sketch

    def window_sketches(
        self, side: Side, steps: int, directions: Array, folds: int, *, closed_loop: bool
    ) -> tuple[Array, Array]:
        recursion = self.recursion
        if not (closed_loop and recursion.uses_outputs):
            directions = recursion.M @ directions
            return super().window_sketches(side, steps, directions, folds, closed_loop=False)
        # The latest columns of the equation's own factor are solves with its closed loop. Those
        # of V are not, and under a high gain their Ritz values say little.
        T = recursion.latest_coordinates(np.kron(np.eye(steps), directions).astype(np.float64))
        AV, EV = (x[:, : len(T)] for x in side.folded_products.get(folds))
        gain = (
            EV @ recursion.reduced_feedback() + folded(side.sketched_input, folds) @ self.problem.F
        )
        return AV @ T - gain @ (self.outputs() @ T), EV @ T

    def residual_factors(self) -> tuple[Array, Array]:
        (factor,) = weighted_residual_factors([self])
        return factor, factor

    def low_rank(self) -> LowRank:
        T = self.recursion.coordinates() if self.scale else np.zeros((0, 0))
        span, problem = Span(self.side, len(T), T), self.problem
        feedback = (problem.F, problem.Q, self.outputs()) if self.recursion.uses_outputs else None
        return LowRank(span, span, None, problem.R, self.scale, feedback)

    def realization(self) -> Realization:
        return self.recursion.realization(self.outputs() @ self.recursion.coordinates())


def catch_up_all(tracks: list[Track]) -> None:
    """Bring tracks up to their bases, the weighted ones in one call for both sides."""
    for track in tracks:
        if not isinstance(track, WeightedTrack):
            track.catch_up()
    weighted = [track for track in tracks if isinstance(track, WeightedTrack)]
    while behind := {track: pending for track in weighted if (pending := track.pending())}:
        by_side: dict[Side, list[WeightedTrack]] = defaultdict(list)
        for member in behind:
            by_side[member.side].append(member)
        sides = [(x.basis, [y.follower(behind[y]) for y in group]) for x, group in by_side.items()]
        found = _native.follow(sides, weighted[0].side.threads)
        for member, progress in zip(chain(*by_side.values()), found, strict=True):
            member.note(behind[member], *progress)


def weighted_residual_factors(tracks: list[WeightedTrack]) -> list[Array]:
    """The residual factors of equations on one side, in one pass over V."""
    side, inputs = tracks[0].side, [track.recursion.reduced_input() for track in tracks]
    ends = list(accumulate(x.shape[1] for x in inputs))
    parts = np.split(side.times_e(side.combine(np.hstack(inputs))), ends[:-1], axis=1)
    return [side.B @ track.recursion.M - part for track, part in zip(tracks, parts, strict=True)]


class SpectralTrack(WeightedTrack):
    """The weighted equation whose C is `B' Y E + D' C`, with Y the other side's Gramian."""

    def __init__(self, problem: Problem, sides: dict[str, Side]) -> None:
        super().__init__(problem, sides)
        self.other = sides[OTHER_SIDE[problem.side]]
        self._built_on: int | None = None

    @property
    def is_waiting(self) -> bool:
        return self._built_on is None

    def rebuild(self) -> None:
        """Start again if the Gramian has changed, so that the residual is for the one returned."""
        other, side = self.other, self.side
        if self._built_on != other.width:
            # With Y = W W', the transpose of that C is E' W (B' W)' + C' D.
            self._columns = other.times_e(other.combine(other.outputs().T)) + side.C.T @ side.D
            self._outputs = np.zeros((side.m, 0))
            self._built_on = other.width
            self._restart()
            self.catch_up()

    # While it waits it takes in nothing, and the Lyapunov equation of its side steers for it.

    def pending(self) -> _Blocks:
        return [] if self.is_waiting else super().pending()

    def residual_sketch(self, side: Side) -> Array:
        return (Track if self.is_waiting else WeightedTrack).residual_sketch(self, side)

    def window_sketches(
        self, side: Side, steps: int, directions: Array, folds: int, *, closed_loop: bool
    ) -> tuple[Array, Array]:
        kind = Track if self.is_waiting else WeightedTrack
        return kind.window_sketches(self, side, steps, directions, folds, closed_loop=closed_loop)

    def outputs(self) -> Array:
        self._outputs = self.side.extended(self._outputs, self._columns)
        return self._outputs


class SylvesterTrack(Track):
    """`X = V (Y ⊗ I) W'`, on the longest runs of shifts that have equally many steps."""

    def __init__(self, problem: Problem, sides: dict[str, Side]) -> None:
        super().__init__(problem, sides)
        #: How many shifts of each side it uses.
        self._used = (0, 0)

    @cached_property
    def scale(self) -> float:
        return _product_scale(self.sides[0].B, self.sides[1].B)

    def _shifts(self) -> tuple[list[complex], list[complex]]:
        return self.sides[0].shifts[: self._used[0]], self.sides[1].shifts[: self._used[1]]

    def _reduced_inputs(self) -> list[Array]:
        found = _native.sylvester_coordinates(*self._shifts(), False)
        return [with_identity(x, self.side.m) for x in found[:2]]

    def _sketches(self) -> list[Array]:
        alpha, beta = self._shifts()
        if alpha == beta:
            return [side.basis.residual_sketch(len(alpha)) for side in self.sides]
        return [
            side.sketched_input - side.basis.combine_sketch(reduced)
            for side, reduced in zip(self.sides, self._reduced_inputs(), strict=True)
        ]

    def catch_up(self) -> None:
        first, second = (
            {steps: used for used, steps in enumerate(accumulate(map(steps_of, side.shifts)), 1)}
            for side in self.sides
        )
        for steps in sorted(first.keys() & second.keys()):
            if steps > len(self.history):
                self._used = (first[steps], second[steps])
                self.history += [self.relative(*self._sketches())] * (steps - len(self.history))

    def residual_factors(self) -> tuple[Array, Array]:
        if self.sides[0].shifts == self.sides[1].shifts:
            first, second = (side.basis.residual_factor() for side in self.sides)
        else:
            first, second = (
                side.B - side.times_e(side.combine(reduced))
                for side, reduced in zip(self.sides, self._reduced_inputs(), strict=True)
            )
        return first, second

    def low_rank(self) -> LowRank:
        alpha, beta = self._shifts() if self.scale else ([], [])
        steps, m = sum(map(steps_of, alpha)), self.side.m
        core = None if alpha == beta else _native.sylvester_coordinates(alpha, beta, True)[2]
        left, right = (Span(side, m * steps) for side in self.sides)
        core = with_identity(np.eye(steps) if core is None else core, m)
        return LowRank(left, right, core, self.problem.R, self.scale)

    def realization(self) -> Realization:
        own = basis_realization(self._shifts()[0], self.side.m)
        return Realization(own.S, own.L, self._reduced_inputs()[0], own.from_basis)


_KINDS: dict[str, type[Track]] = {
    "lyapunov": LyapunovTrack,
    "indefinite": IndefiniteTrack,
    "spectral": SpectralTrack,
    "sylvester": SylvesterTrack,
}


def new_track(problem: Problem, sides: dict[str, Side]) -> Track:
    return _KINDS.get(problem.family, WeightedTrack)(problem, sides)


def complete(track: Track) -> Track:
    """Bring a track up to the bases as they stand, whether or not the run has converged."""
    if isinstance(track, SpectralTrack):
        track.rebuild()
    track.catch_up()
    return track
