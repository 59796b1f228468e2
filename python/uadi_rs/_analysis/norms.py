"""The norms of a system, and its Hankel singular values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.threads import blas_limit
from .._errors import ConvergenceError, NoSolutionError
from .._pencil import small
from .._pencil.model import Model
from .._reduction.balancing import Balancing
from .._reduction.checking import FullModel, frequency_grid, points_at
from .._reduction.exact import Exact
from .._reduction.gramians import gramians
from .._reduction.methods import METHODS
from .._reduction.refinement import Refinement
from .._result import Result
from .._system import as_system, model_of
from .interpolant import Interpolant, one_gramian

#: The H2 norm is off by about the residual, and the place of a peak by its root.
_H2_TOL, _PEAK_TOL = 1e-10, 1e-12
#: Where countless weak resonances keep a run from that, this still shows the highest.
_ROUGH_PEAK_TOL = 1e-8
#: Local maxima above this share of the highest on the grid are refined.
_CONTENDER = 0.7
#: Those that then come this close to the highest are compared on the full model.
_CLOSE, _MOST_COMPARED = 1e-3, 4
#: The small model must give the full one's peak to this, or it is made better.
_FAITHFUL = 1e-4
#: Singular values above this share of the largest are solved for until they have settled.
_SETTLED_SHARE = 1e-5


def _static(source: object) -> Model | None:
    """The model, if it has no states and so needs no solve."""
    model = None if isinstance(source, Result) else model_of(as_system(source))
    return model if model is not None and not model.n else None


def balancing_of(source: object, options: dict[str, Any]) -> Balancing:
    method = METHODS["standard"]
    solutions = gramians(source, method, options)
    while True:
        with blas_limit(1):
            balancing = Balancing(solutions.gramians, method)
        leading = int((balancing.values > _SETTLED_SHARE * balancing.values[:1].sum()).sum())
        if "tol" in options or not solutions.can_improve or balancing.keeps(leading):
            return balancing
        solutions.improve()


def hankel_singular_values(system_or_result: Any, **options: Any) -> Array:
    """The Hankel singular values of the stable part, the largest first.

    Truncation to order r has an error of at most twice the sum of those after the r-th. Those
    above 1e-5 of the largest are good to four digits or more; a smaller `tol` gives further ones.

    Parameters
    ----------
    system_or_result : System, SecondOrder or Result
    **options
        Those of `solve`.

    Returns
    -------
    ndarray

    Raises
    ------
    InputError, ConvergenceError
        As `solve` does.

    Examples
    --------
    >>> import uadi_rs as ua
    >>> hankel_singular_values(ua.System([[-1, 0], [0, -10]], [1, 1], [1, 1])).round(5)
    array([0.51767, 0.03233])
    """
    return (
        np.zeros(0) if _static(system_or_result) else balancing_of(system_or_result, options).values
    )


def h2_norm(system_or_result: Any, **options: Any) -> float:
    """``‖G‖₂ = √trace(C P C')``, the root of the energy of the impulse response.

    In discrete time D counts too. In continuous time it is infinite unless G vanishes at infinity.

    Parameters
    ----------
    system_or_result : System, SecondOrder or Result
    **options
        Those of `solve`.

    Returns
    -------
    float

    Raises
    ------
    NoSolutionError
        If the system is not stable.
    InputError, ConvergenceError
        As `solve` does.

    Examples
    --------
    >>> import uadi_rs as ua
    >>> round(h2_norm(ua.System(-2.0, 2.0, 1.0)), 6)
    1.0
    """
    if model := _static(system_or_result):
        return _root_of_energy(model.C, model.D, model.dt)
    found = one_gramian(system_or_result, options, _H2_TOL, "a norm")
    if isinstance(found, Exact):
        model = found.record.models["P"]
        return _root_of_energy(model.C @ found.right, model.D, model.dt)
    record, name = found
    side, plant = record.sides[name], record.plants[name]
    if len(plant.modes):
        pole = complex(plant.modes.poles[np.argmax(plant.modes.poles.real)])
        raise NoSolutionError(
            "the H2 norm is not defined, since the system is not stable: it has a pole at "
            + plant.time.describe(pole if abs(pole) > plant.modes.floor else 0j),
            Result(record),
        )
    _, C, D = plant.given_ports(name)
    is_improper = plant.infinite is not None and not plant.infinite.is_proper
    return math.inf if is_improper else _root_of_energy(side.project(C.T), D, plant.model.dt)


def _root_of_energy(seen: Array, D: Array, dt: float | None) -> float:
    return math.inf if D.any() and not dt else float(np.linalg.norm(np.hstack([seen, D])))


def hinf_norm(system_or_result: Any, **options: Any) -> tuple[float, float]:
    """The peak gain ``max ‖G(jω)‖₂``, and where it is.

    The peak is located on a small model, and its height is that of the full one there. For an
    unstable system this is the L∞ norm. A pole on the axis or an improper G makes it infinite.

    Parameters
    ----------
    system_or_result : System, SecondOrder or Result
    **options
        Those of `solve`.

    Returns
    -------
    value : float
    frequency : float
        In rad/s; infinite if the gain only tends to its peak.

    Raises
    ------
    InputError, ConvergenceError
        As `solve` does.

    Examples
    --------
    >>> import uadi_rs as ua
    >>> value, frequency = hinf_norm(ua.SecondOrder(1.0, 1.0, 1.0, 1.0, damping=0.1))
    >>> round(value, 4), round(frequency, 4)
    (10.0125, 0.9975)
    """
    if model := _static(system_or_result):
        return float(np.linalg.norm(model.D, 2)), 0.0
    try:
        found = one_gramian(system_or_result, options, _PEAK_TOL, "a norm")
    except ConvergenceError as error:
        if options or error.result is None or not _is_near(error.result):
            raise
        found = one_gramian(error.result, {"tol": _ROUGH_PEAK_TOL}, _ROUGH_PEAK_TOL, "a norm")
    record, name = (found.record, "P") if isinstance(found, Exact) else found
    plant = record.plants[name]
    if plant.infinite is not None and not plant.infinite.is_proper:
        return math.inf, math.inf
    if plant.modes.is_marginal.any():
        lowest = abs(plant.modes.poles[plant.modes.is_marginal].imag).min()
        return math.inf, float(plant.time.frequency(lowest * (lowest > plant.modes.floor)))
    solutions = Refinement(record, [f"lyapunov.{name}"], options)
    full = FullModel(plant.model, record.options, plant.pencil)
    at_infinity = -math.inf if plant.model.dt else float(np.linalg.norm(plant.feedthrough("P"), 2))
    while True:
        with blas_limit(1):
            places, heights = _peaks(
                Interpolant(found if isinstance(found, Exact) else (solutions.record, name))
            )
            true = small.gains(full.at(places))
        is_faithful = abs(true - heights).max() <= _FAITHFUL * max(true.max(), at_infinity)
        if is_faithful or isinstance(found, Exact) or not solutions.can_improve:
            best = int(true.argmax())
            return (
                (at_infinity, math.inf)
                if at_infinity > true[best]
                else (float(true[best]), float(places[best]))
            )
        solutions.improve()


def _is_near(result: Result) -> bool:
    return all(x.history.min(initial=1.0) <= _ROUGH_PEAK_TOL for x in result.values())


def _peaks(model: Interpolant) -> tuple[Array, Array]:
    """The frequencies that may be the highest, and the small model's gain at each."""
    full = model.plant.model

    def gain(frequencies: Array) -> Array:
        return small.gains(model.response(points_at(full, frequencies.ravel()))).reshape(
            frequencies.shape
        )

    ends = [0.0, np.pi / full.dt] if full.dt else [0.0]
    grid = np.unique(np.concatenate([ends, frequency_grid(model.parts, *model.span)]))
    heights = gain(grid)
    places = small.peaks(heights)
    places = places[heights[places] >= _CONTENDER * heights[places[0]]][:40]
    low, high = grid[np.maximum(places - 1, 0)], grid[np.minimum(places + 1, len(grid) - 1)]
    rows = np.arange(len(places))
    # Each round narrows every bracket sixteenfold.
    for _ in range(6):
        trials = np.linspace(low, high, 33, axis=1)
        heights = gain(trials)
        best = heights.argmax(axis=1)
        low, high = trials[rows, np.maximum(best - 1, 0)], trials[rows, np.minimum(best + 1, 32)]
    found, heights = trials[rows, best], heights[rows, best]
    at_rest = float(gain(np.zeros(1))[0])
    found = np.where((places == 0) & (heights <= at_rest * (1 + 1e-9)), 0.0, found)
    order = np.argsort(-heights)[:_MOST_COMPARED]
    order = order[heights[order] >= (1 - _CLOSE) * heights.max()]
    return found[order], heights[order]
