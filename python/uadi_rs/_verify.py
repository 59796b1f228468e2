"""The check that stands between a small estimate and the word "converged"."""

from __future__ import annotations

from dataclasses import dataclass

from ._low_rank import sketched_residuals
from ._tracks import Track, WeightedTrack, weighted_residual_factors

#: A true residual this close to `tol` still counts once further steps cannot lower it.
ROUNDING_SLACK = 10.0
#: So does one this close, if even the exact solution, rounded to float64, would do no better.
_UNAVOIDABLE_SLACK = 1e3
#: The sketch measures a residual to within this factor.
_SKETCH_ERROR = 1.25


@dataclass(frozen=True)
class Measurement:
    #: The norm of `W W'`, exactly. It assumes that every solve was exact.
    factored: float
    #: From the equation itself: the factored one, unless that is contradicted.
    residual: float
    #: Whether rounding the solution's own entries accounts for the gap between the two.
    is_unavoidable: bool = False

    @property
    def is_all_rounding(self) -> bool:
        """Whether further steps could not lower the residual."""
        return self.factored <= 0.1 * self.residual

    def meets(self, tol: float) -> bool:
        slack = _UNAVOIDABLE_SLACK if self.is_unavoidable else ROUNDING_SLACK
        return self.factored <= tol and self.residual <= slack * tol

    def is_final(self, tol: float) -> bool:
        """Whether more steps are needless, or useless because rounding is all that is left."""
        return self.factored <= tol and (self.residual <= tol or self.is_all_rounding)


def measure(tracks: list[Track]) -> dict[str, Measurement]:
    """Both residuals of each track, with one pass over each basis for all of them."""
    factored = {}
    weighted = [track for track in tracks if isinstance(track, WeightedTrack)]
    for side in dict.fromkeys(track.side for track in weighted):
        group = [track for track in weighted if track.side is side]
        for member, factor in zip(group, weighted_residual_factors(group), strict=True):
            factored[member.name] = member.relative(factor, factor)
    measurements, candidates = {}, [track.low_rank() for track in tracks]
    for track, x, seen in zip(tracks, candidates, sketched_residuals(candidates), strict=True):
        if track.name not in factored:
            factored[track.name] = track.relative(*track.residual_factors())
        claimed = factored[track.name]
        if seen <= _SKETCH_ERROR * claimed:
            measurements[track.name] = Measurement(claimed, claimed)
        else:
            is_unavoidable = seen > ROUNDING_SLACK * claimed and seen <= x.rounding_level()
            measurements[track.name] = Measurement(claimed, seen, is_unavoidable)
    return measurements
