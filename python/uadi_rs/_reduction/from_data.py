"""Reduced models from input-output data alone.

S and L depend only on the shifts. All that a model needs of the system is `H = C V`, and D.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _native
from .._adi.interpolation import interpolant
from .._adi.weights import Recursion, basis_realization
from .._base.arrays import (
    Array,
    ComplexArray,
    count,
    number,
    numeric,
    real,
    shift_list,
    shifts_as_given,
    steps_of,
    with_conjugates,
)
from .._base.linalg import EPS, with_identity
from .._engine.diagnosis import NO_SOLUTION
from .._engine.families import family_weights
from .._errors import AccuracyWarning, InputError, NoSolutionError
from .._system import System
from .._system.checking import feedthrough

_FAMILIES = ("lyapunov", "lqg", "hinf", "minimum_phase", "positive_real", "bounded_real")
#: An estimated relative error in H above this draws a warning.
_DETERMINED = 1e-8
#: How much larger than all others a point must be for G there to stand for D.
_FAR = 1e3


def signal_generator(shifts: ArrayLike, inputs: int) -> tuple[Array, Array]:
    """The generator ``w' = S w``, ``u = L w``, whose modes are the mirrored shifts.

    Parameters
    ----------
    shifts : array_like
        In the open left half plane. A complex one stands for its pair.
    inputs : int
        The number of inputs that it drives.

    Returns
    -------
    S, L : ndarray

    Raises
    ------
    InputError
        If a shift is not in the open left half plane.

    Examples
    --------
    >>> signal_generator([-2.0], 1)
    (array([[2.]]), array([[-2.]]))
    """
    realization = basis_realization(shift_list(shifts, "shifts"), count(inputs, "inputs", least=1))
    return realization.S, realization.L


def from_samples(
    transfer: Callable[[complex], ArrayLike] | ArrayLike,
    shifts: ArrayLike,
    *,
    D: ArrayLike | str | None = None,
    family: str = "lyapunov",
    side: str = "P",
    gamma: float | None = None,
    poles: ArrayLike | None = None,
) -> System:
    """The interpolant that a run with these shifts would give, from samples of G alone.

    Parameters
    ----------
    transfer : callable or array_like
        G as a function of one complex number, or the samples G(−α), of shape (steps, p, m),
        conjugates included.
    shifts : array_like
        Distinct shifts. A complex one stands for its pair.
    D : array_like or "estimate", optional
        The feedthrough; zero by default. "estimate" takes it from a large real point, which for
        samples must be among the shifts.
    family : str
        Whose property the model keeps, as in `Solution.interpolant`.
    side : {"P", "Q"}
    gamma : float, optional
        γ of "hinf".
    poles : array_like, optional
        Poles to place, one entry a step.

    Returns
    -------
    System

    Raises
    ------
    InputError
        If the samples do not fit the shifts, or are not those of a real system.
    NoSolutionError
        If the data rule out the family's property.

    Examples
    --------
    >>> model = from_samples(lambda s: 1 / (s + 1), [-1.0])
    >>> float(model.transfer(1.0)[0, 0, 0].real.round(9))
    0.5
    """
    _check_choice(family, side)
    given = shifts_as_given(shifts, "shifts")
    points = -with_conjugates(given)
    if len(set(points.tolist())) < len(points):
        raise InputError("a shift is repeated, which needs derivatives of G; give distinct shifts")
    samples = _samples(transfer, points)
    if callable(transfer) and isinstance(D, str) and D == "estimate":
        D = _samples(transfer, np.array([1e12 * abs(points).max() + 0j]))[0].real
    elif isinstance(D, str):
        D = samples[_far_point(points, D)].real
    D = feedthrough(D, *samples.shape[1:])
    if side == "Q":
        samples, D = samples.transpose(0, 2, 1), D.T

    # H (x ⊗ I) = G(σ) − D for each eigenvector x of S with L x = 1.
    canonical = shift_list(shifts, "shifts")
    vectors = _eigenvectors(canonical, points)
    with np.errstate(all="ignore"):
        H = np.linalg.solve(vectors.T, (samples - D).reshape(len(points), -1))
        noise = EPS * abs(np.linalg.inv(vectors.T)) @ abs(samples).reshape(len(points), -1)
    doubt = noise.max() / (abs(H).max() or np.inf)
    if doubt < _DETERMINED and abs(H.imag).max() > 1e-3 * abs(H).max():
        raise InputError("the samples are not those of a real system: G(s̄) must be conj(G(s))")
    _warn_if_undetermined(doubt, "the samples", "use fewer shifts, or ones further apart")
    return _model(
        canonical, np.hstack(list(H.real.reshape(samples.shape))), D, family, side, gamma, poles
    )


def from_response(
    shifts: ArrayLike,
    w: ArrayLike,
    y: ArrayLike,
    *,
    D: ArrayLike | str | None = None,
    family: str = "lyapunov",
    side: str = "P",
    gamma: float | None = None,
    poles: ArrayLike | None = None,
) -> System:
    """The same model as `from_samples`, from the settled response to `signal_generator`.

    Parameters
    ----------
    shifts : array_like
        Those of the generator.
    w : (samples, k) array_like
        The generator's states. With m inputs, stack m experiments.
    y : (samples, p) array_like
        The outputs at the same times. For side "Q", both come from driving the dual system.
    D, family, side, gamma, poles
        As in `from_samples`.

    Returns
    -------
    System

    Raises
    ------
    InputError, NoSolutionError
        As `from_samples` does.

    Examples
    --------
    >>> S, L = signal_generator([-1.0], 1)
    >>> w = np.exp(np.arange(3.0))[:, None]
    >>> model = from_response([-1.0], w, 0.5 * w @ L.T)  # G(1) is 0.5
    >>> float(model.transfer(1.0)[0, 0, 0].real.round(9))
    0.5
    """
    _check_choice(family, side)
    canonical, states, outputs = shift_list(shifts, "shifts"), real(w, "w"), real(y, "y")
    steps = sum(map(steps_of, canonical))
    if outputs.ndim == 1:
        outputs = outputs[:, None]
    if states.ndim != 2 or not states.size or states.shape[1] % steps:
        raise InputError(f"w has shape {states.shape}, but needs {steps} columns for each input")
    if outputs.ndim != 2 or len(outputs) != len(states):
        raise InputError(f"y has shape {outputs.shape}, but must have {len(states)} rows, as w has")
    m, p = states.shape[1] // steps, outputs.shape[1]

    # y = (H + D L) w. The generator grows, so each sample is scaled to the same weight.
    sizes = abs(states).max(axis=1, keepdims=True).clip(1e-300)
    states, outputs = states / sizes, outputs / sizes
    scales = abs(states).max(axis=0).clip(1e-300)
    fit, _, _, singular = np.linalg.lstsq(states / scales, outputs)
    misfit = np.linalg.norm(states / scales @ fit - outputs) / (np.linalg.norm(outputs) or 1.0)
    least = singular[-1] if len(singular) == states.shape[1] else 0.0
    doubt = max(EPS, float(misfit)) * singular[0] / least if least else np.inf
    advice = "use one experiment an input, lightly damped shifts, and only settled samples"
    _warn_if_undetermined(doubt / 100, "the responses", advice)

    response = (fit / scales[:, None]).T
    if isinstance(D, str):
        points = -with_conjugates(canonical)
        far = _eigenvectors(canonical, points[[_far_point(points, D)]]).real
        own = response @ with_identity(far, m)
    else:
        own = feedthrough(D, p, m) if side == "P" else feedthrough(D, m, p).T
    H = response - own @ basis_realization(canonical, m).L
    return _model(canonical, H, own, family, side, gamma, poles)


def _check_choice(family: str, side: str) -> None:
    if family not in _FAMILIES:
        raise InputError(f"family must be one of {', '.join(_FAMILIES)}, not {family!r}")
    if side not in ("P", "Q"):
        raise InputError(f'side must be "P" or "Q", not {side!r}')


def _samples(transfer: Any, points: ComplexArray) -> ComplexArray:
    """Of shape (points, p, m). A function is asked once for each pair."""
    if callable(transfer):
        values: dict[complex, Any] = {}
        for point in points.tolist():
            mirror = values.get(point.conjugate())
            value = numeric(transfer(point), "G(s)") if mirror is None else mirror.conj()
            values[point] = value[0] if value.ndim == 3 and len(value) == 1 else value
        transfer = list(values.values())
    samples = numeric(transfer, "the samples").astype(complex)
    if samples.ndim < 3 and samples.size == len(points):
        samples = samples.reshape(-1, 1, 1)
    if samples.ndim != 3 or len(samples) != len(points) or not samples.size:
        raise InputError(
            f"the samples have shape {samples.shape}, but must have shape ({len(points)}, p, m): "
            "one matrix a step, conjugates included"
        )
    return samples


def _far_point(points: ComplexArray, option: str) -> int:
    if option != "estimate":
        raise InputError(f'D must be a matrix or "estimate", not {option!r}')
    *others, far = np.argsort(abs(points))
    if points[far].imag or abs(points[far]) < _FAR * abs(points[others]).max(initial=0.0):
        raise InputError(
            f'D="estimate" needs G at a large real point: add a real shift at least {_FAR:.0f} '
            "times the size of the others and of the system's poles, or give D"
        )
    return int(far)


def _eigenvectors(shifts: list[complex], points: ComplexArray) -> ComplexArray:
    """Those of S, with L x = 1. Since S + S' = L' L, they are x = (σ + S')⁻¹ L'."""
    S, L = _native.generator(shifts)
    return np.hstack([np.linalg.solve(point * np.eye(len(S)) + S.T, L.T) for point in points])


def _warn_if_undetermined(doubt: float, data: str, advice: str) -> None:
    if not doubt <= _DETERMINED:
        message = f"{data} are too ill-conditioned to determine the model accurately; {advice}"
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def _model(
    shifts: list[complex],
    H: Array,
    D: Array,
    family: str,
    side: str,
    gamma: float | None,
    poles: ArrayLike | None,
) -> System:
    """H and D are those of the side."""
    m = D.shape[1]
    realization = basis_realization(shifts, m)
    if family != "lyapunov":
        try:
            weights = family_weights(family, D, None if gamma is None else number(gamma, "gamma"))
        except InputError as error:
            raise type(error)(f"{family}: {error}") from None
        recursion, first = Recursion(*weights), 0
        for shift in shifts:
            end = first + m * steps_of(shift)
            if not recursion.absorb(shift, H[:, first:end]):
                reason = NO_SOLUTION.get(family, "the data are too badly scaled")
                raise NoSolutionError(f"{family}: by these data, {reason}")
            first = end
        H = H @ recursion.coordinates()
        realization = recursion.realization(H)
    A, ports = interpolant(realization, shifts, H, D, poles)
    model = System(A, *ports)
    return model.T if side == "Q" else model
