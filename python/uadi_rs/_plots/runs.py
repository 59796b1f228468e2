"""The picture of a run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.arrays import Array, ComplexArray
from .axes import legend_below, panels, positive

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Curves often coincide, so each also has a marker of its own, at steps of its own.
_MARKERS = "os^vDPX*<"


def plot_run(
    histories: dict[str, Array], tol: float, shifts: tuple[ComplexArray, ComplexArray], ax: Any
) -> Figure:
    axes = panels(ax, 1, 2)
    _residuals(axes[0], histories, tol)
    for plane in axes[1:]:
        _shifts(plane, shifts)
    figure: Figure = axes[0].figure
    return figure


def _residuals(axes: Any, histories: dict[str, Array], tol: float) -> None:
    families: dict[str, int] = {}
    spacing = max(len(histories), max(map(len, histories.values()), default=0) // 6)
    for index, (name, history) in enumerate(histories.items()):
        family = families.setdefault(name.removesuffix(".P").removesuffix(".Q"), len(families))
        is_dual = name.endswith(".Q")
        axes.semilogy(
            positive(np.concatenate([[1.0], history])),
            linestyle="--" if is_dual else "-",
            linewidth=1,
            color=f"C{family}",
            marker=_MARKERS[family % len(_MARKERS)],
            markevery=(index * spacing // len(histories), spacing),
            fillstyle="none" if is_dual else "full",
            label=name,
        )
    if tol:
        axes.axhline(tol, color="grey", linestyle=":", label="tol")
    axes.set(xlabel="step", ylabel="relative residual", title="Residuals")
    axes.xaxis.get_major_locator().set_params(integer=True)
    legend_below(axes, 3)


def _shifts(plane: Any, sides: tuple[ComplexArray, ComplexArray]) -> None:
    # Shifts span many decades, so the left half plane is drawn mirrored and logarithmic.
    heights = abs(np.concatenate(sides).imag)
    for shifts, label, marker in zip(sides, ("α (side P)", "β (side Q)"), "ox", strict=True):
        if len(shifts):
            plane.plot(-shifts.real, shifts.imag, marker, fillstyle="none", label=label)
    if len(heights):
        plane.set_xscale("log")
        plane.invert_xaxis()
    if heights.any():
        plane.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(heights[heights > 0].min())))
        plane.set_ylim(-3 * heights.max(), 3 * heights.max())
    else:
        plane.set_yticks([0])
    plane.set(xlabel="−Re shift", ylabel="Im shift", title="Shifts")
    legend_below(plane, 2)
