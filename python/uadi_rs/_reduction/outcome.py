"""A reduced model, with what is known of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, ComplexArray, real
from .._errors import InputError
from .._pencil import small
from .._pencil.model import Model, dense
from .._plots.reductions import Comparison, plot_comparison
from .._system import model_of
from .checking import frequency_grid, points_at
from .parts import equivalent_poles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Each frequency of a plot costs a factorization, so a large model gets fewer.
_FREQUENCIES_WHEN_LARGE, _FREQUENCIES = 60, 600
_LARGE = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """A reduced model. Made by `balanced_truncation` and `irka`.

    Attributes
    ----------
    system : System or SecondOrder
        With dense matrices. It has an E, which is singular, only if G is improper.
    singular_values : ndarray
        All that the Gramians give, the largest first. For "standard", of the stable part.
    error_bound : float or None
        In the method's own measure; None where no theorem gives one. The bounds are theorems for
        exact Gramians, and estimates for these low-rank ones.
    left : ndarray
        The basis with ``system.A = left' A right`` and ``left' E right = I``.
    right : ndarray
        The basis with ``x ≈ right @ x_reduced``. With `keep_structure`, it is for q.
    method : str
        The method's name.
    measured_error : float or None
        The largest error found at the points checked against the full model, in the measure of
        `error_bound`. None only for a Reduction that release 0.1 pickled.
    kept_poles : ndarray
        The unstable and marginal poles, which were kept as they are.
    """

    system: Any
    singular_values: Array
    error_bound: float | None
    left: Array
    right: Array
    method: str
    _full: Any = field(repr=False)
    measured_error: float | None = None
    kept_poles: ComplexArray = field(default_factory=lambda: np.zeros(0, complex))
    #: Frequencies that a plot must show: those checked, and the peaks of the full model.
    _telling: Array = field(default_factory=lambda: np.zeros(0))
    _band: tuple[float, float] | None = None

    @property
    def order(self) -> int:
        """The number of states, or of freedoms with `keep_structure`."""
        return int(self.system.n)

    def plot(self, frequencies: ArrayLike | None = None, *, ax: Any = None) -> Figure:
        """Draw the singular values, the gain and phase of both models, and a step response.

        Parameters
        ----------
        frequencies : array_like, optional
            In rad/s. Each costs one factorization of the full model. By default they cover the
            poles, and include the peaks of the full model and of the error.
        ax : Axes or up to four of them, optional
            Where to draw. One Axes gets the frequency response alone.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If a frequency is not positive.
        """
        model = model_of(self.system)
        omega = (
            self._frequencies(model) if frequencies is None else real(frequencies, "frequencies")
        )
        if omega.ndim != 1 or not omega.size or (omega <= 0).any():
            raise InputError("frequencies must be a list of positive numbers")
        points, finite = points_at(model, omega), _finite_part(model)
        times = _settling_times(finite)
        data = Comparison(
            self.method,
            (self._full.n, self.order),
            self.singular_values,
            finite.n - len(self.kept_poles) if model.structure is None else self.order,
            self.error_bound if self.method in ("standard", "bounded_real") else None,
            omega,
            self._full.transfer(points),
            small.response(model, points),
            times,
            small.step_response(finite, times),
        )
        return plot_comparison(data, ax)

    def _frequencies(self, model: Model) -> Array:
        """A decade beyond the reduced poles on either side, or the band."""
        poles = equivalent_poles(model)
        sizes = abs(poles[abs(poles) > 1e-7 * abs(poles).max(initial=0.0)])
        if len(self.kept_poles) and self._telling.any():
            sizes = sizes[sizes > self._telling[self._telling > 0].min()]
        low, high = (sizes.min() / 10, sizes.max() * 10) if len(sizes) else (0.1, 10.0)
        if self._band is not None:
            low, high = self._band[0] or min(low, self._band[1] / 100), self._band[1]
        high = min(high, np.pi / model.dt) if model.dt else high
        count = _FREQUENCIES_WHEN_LARGE if self._full.n > _LARGE else _FREQUENCIES
        damped = poles[abs(poles.real) > 1e-8 * abs(poles)]
        sharp = damped.imag[damped.imag > 3 * abs(damped.real)]
        if self._full.n <= _LARGE and len(damped) == len(poles):
            sharp = frequency_grid([model], low, high)
        grid = np.concatenate([np.geomspace(low, high, count), sharp[: 2 * count], self._telling])
        return np.unique(grid[(grid >= low) & (grid <= high)])

    def __repr__(self) -> str:
        unit = "states" if model_of(self.system).structure is None else "freedoms"
        full = self._full.n if unit == "freedoms" else model_of(self._full).n
        errors = {"error_bound": self.error_bound, "measured_error": self.measured_error}
        known = "".join(f", {name}={x:.2e}" for name, x in errors.items() if x is not None)
        return f"Reduction({self.method!r}, {full} to {self.order} {unit}{known})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (dict(vars(self)),)


def _unpickle(members: dict[str, Any]) -> Reduction:
    """Stored pickles name this function, in the module `truncation`: keep its name and argument."""
    return Reduction(**members)


def _finite_part(model: Model) -> Model:
    """Without E. The states of a polynomial come last, and have no mass on the diagonal."""
    if model.E is None:
        return model
    E, A = dense(model.E), dense(model.A)
    if model.structure is not None:
        inverse = np.linalg.pinv(E)
        return Model(inverse @ A, inverse @ model.B, model.C, model.D)
    n = int(np.count_nonzero(E.diagonal()))
    return replace(model, A=A[:n, :n], B=model.B[:n], C=model.C[:, :n], E=None)


def _settling_times(model: Model) -> Array:
    """Until the slowest mode has settled, swung twenty times, or grown twentyfold."""
    poles = equivalent_poles(model)
    poles = poles[abs(poles) > 1e-7 * abs(poles).max(initial=0.0)]
    end = 1.0
    if len(poles):
        end = float((5 / np.maximum(abs(poles.real), abs(poles) / 25)).max())
        end = min(end, 3 / max(poles.real.max(), 1e-300))
    if model.dt:
        return np.asarray(
            model.dt * np.unique(np.round(np.linspace(0, max(end / model.dt, 10), 800)))
        )
    return np.linspace(0, end, 800)
