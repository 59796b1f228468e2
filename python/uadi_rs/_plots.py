"""Figures, on Matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array, ComplexArray, real
from ._errors import InputError, import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._reduction.truncation import Reduction
    from ._result import Result

_FREQUENCIES = 60


def pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot", "plotting")


def _two_panels() -> tuple[Figure, Any, Any]:
    figure, (first, second) = pyplot().subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    for axes in (first, second):
        axes.grid(alpha=0.3)
    return figure, first, second


def _positive(values: Array) -> Array:
    """Zeros have no place on a logarithmic axis."""
    return np.where(values > 0, values, np.nan)


def plot_result(result: Result) -> Figure:
    figure, residuals, plane = _two_panels()
    colours: dict[str, str] = {}
    for name, solution in result.items():
        colour = colours.setdefault(name.removesuffix(".P").removesuffix(".Q"), f"C{len(colours)}")
        history = _positive(np.concatenate([[1.0], solution.history]))
        residuals.semilogy(history, "--" if name.endswith(".Q") else "-", color=colour, label=name)
    if result.tol:
        residuals.axhline(result.tol, color="grey", linestyle=":", label="tol")
    residuals.set(xlabel="step", ylabel="relative residual", title="Residuals")
    residuals.xaxis.get_major_locator().set_params(integer=True)
    residuals.legend(fontsize="small" if len(result) < 9 else "x-small", ncols=1 + len(result) // 9)

    # Shifts span many decades, so the left half plane is drawn mirrored and logarithmic.
    heights = abs(np.concatenate([*result.shifts]).imag)
    for shifts, label, marker in zip(
        result.shifts, ("α (side P)", "β (side Q)"), "ox", strict=True
    ):
        if len(shifts):
            plane.plot(-shifts.real, shifts.imag, marker, fillstyle="none", label=label)
    if len(heights):
        plane.set_xscale("log")
        plane.invert_xaxis()
        plane.legend(fontsize="small")
    if heights.any():
        plane.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(heights[heights > 0].min())))
        plane.set_ylim(-3 * heights.max(), 3 * heights.max())
    else:
        plane.set_yticks([0])
    plane.set(xlabel="−Re shift", ylabel="Im shift", title="Shifts")
    return figure


def _default_frequencies(reduction: Reduction) -> Array:
    """A decade beyond the reduced poles on either side, and the sharpest resonances."""
    poles = np.linalg.eigvals(reduction.system.A) if reduction.order else np.array([-1.0])
    low, high = np.log10(abs(poles).min()) - 1, np.log10(abs(poles).max()) + 1
    resonances = poles.imag[poles.imag > 3 * abs(poles.real)][: _FREQUENCIES // 2]
    points = _FREQUENCIES if reduction._full.n > 2000 else 8 * _FREQUENCIES
    return np.sort(np.concatenate([np.logspace(low, high, points), resonances]))


def _gains(response: ComplexArray) -> Array:
    return _positive(np.linalg.norm(response, 2, axis=(1, 2)))


def plot_reduction(reduction: Reduction, frequencies: ArrayLike | None) -> Figure:
    omega = (
        _default_frequencies(reduction) if frequencies is None else real(frequencies, "frequencies")
    )
    if omega.ndim != 1 or not omega.size or (omega <= 0).any():
        raise InputError("frequencies must be a list of positive numbers")
    figure, values, response = _two_panels()
    order, sigma = reduction.order, _positive(reduction.singular_values)
    index = np.arange(1, len(sigma) + 1)
    shown = max(3 * order, 30)
    values.semilogy(index[:order], sigma[:order], "o", markersize=4, label="kept")
    values.semilogy(index[order:shown], sigma[order:shown], ".", color="grey", label="dropped")
    values.set(xlabel="index", ylabel="σ", title=f"Singular values ({reduction.method})")
    values.xaxis.get_major_locator().set_params(integer=True)
    values.legend()

    full, reduced = (system.transfer(1j * omega) for system in (reduction._full, reduction.system))
    response.loglog(omega, _gains(full), label=f"full, n = {reduction._full.n:,}")
    response.loglog(omega, _gains(reduced), "--", label=f"reduced, n = {order}")
    response.loglog(omega, _gains(full - reduced), color="C3", label="error")
    if reduction.method in ("standard", "bounded_real") and reduction.error_bound:
        response.axhline(reduction.error_bound, color="C3", linestyle=":", label="error bound")
    response.set(xlabel="ω (rad/s)", ylabel="largest singular value", title="Frequency response")
    response.legend()
    return figure
