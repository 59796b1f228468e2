"""Systems from and to pyMOR, python-control and SciPy."""

from __future__ import annotations

from typing import Any

from .._base.arrays import Array, Matrix, require_memory
from .._errors import InputError, import_extra
from .._pencil.mass import is_singular_mass
from .._pencil.model import Model, dense
from .._pencil.own_solver import factor_matrix
from .checking import first_order_model, second_order_model


def _is_a(value: object, package: str, name: str) -> bool:
    """Without importing the package."""
    kinds = type(value).__mro__
    return any(x.__name__ == name and x.__module__.partition(".")[0] == package for x in kinds)


def from_foreign(value: Any, name: str) -> Model:
    def matrices(*letters: str) -> list[Matrix]:
        return [operator_matrix(getattr(value, letter), letter) for letter in letters]

    if _is_a(value, "pymor", "LTIModel"):
        A, B, C, D = matrices(*"ABCD")
        E = None if _is_a(value.E, "pymor", "IdentityOperator") else matrices("E")[0]
        return first_order_model(A, B, C, D, E, value.sampling_time)
    if _is_a(value, "pymor", "SecondOrderModel"):
        if value.sampling_time:
            raise InputError(f"{name} is of second order and discrete-time; convert it by to_lti()")
        return second_order_model(*matrices("M", "K", "B", "Cp", "E", "Cv", "D"))
    if _is_a(value, "control", "StateSpace") or _is_a(value, "scipy", "StateSpace"):
        # True stands for a sample time that is not stated.
        dt = 1.0 if value.dt is True else value.dt
        return first_order_model(value.A, value.B, value.C, value.D, None, dt)
    raise InputError(
        f"{name} must be a System, a SecondOrder, a pyMOR LTIModel or SecondOrderModel, or a "
        f"StateSpace of python-control or SciPy, not {type(value).__name__}"
    )


def operator_matrix(operator: Any, name: str) -> Matrix:
    """The matrix of a pyMOR operator, sparse if it is."""
    from pymor.algorithms.to_matrix import to_matrix
    from pymor.core.exceptions import NoMatchingRuleError

    if operator.parametric:
        raise InputError(f"{name} is parametric; assemble it for one parameter value first")
    try:
        return to_matrix(operator)
    except (NoMatchingRuleError, NotImplementedError):
        raise InputError(f"{name} is a {type(operator).__name__}, which has no matrix") from None


def to_pymor(model: Model) -> Any:
    models = import_extra("pymor.models.iosys", "pymor", "to_pymor")
    model.require_outputs("a pyMOR model")
    (B, C), D = (model.B.copy(), model.C.copy()), model.D.copy() if model.D.any() else None
    if model.structure is not None:
        n, (M, damping, K) = model.n // 2, (x.copy() for x in model.structure)
        Cv = C[:, n:] if C[:, n:].any() else None
        return models.SecondOrderModel.from_matrices(M, damping, K, B[n:], C[:, :n], Cv, D)
    E = None if model.E is None else model.E.copy()
    return models.LTIModel.from_matrices(model.A.copy(), B, C, D, E, sampling_time=model.dt or 0)


def _explicit(model: Model) -> tuple[Array, Array, Array, Array]:
    """Dense (E⁻¹A, E⁻¹B, C, D)."""
    model.require_outputs("a StateSpace")
    require_memory(3 * model.n**2, f"a dense StateSpace with {model.n} states")
    A, B = dense(model.A).copy(), model.B.copy()
    if model.E is not None and model.n:
        if is_singular_mass(model.E, 1):
            raise InputError(
                "a StateSpace has no E, and this one is singular. If the transfer function is "
                "proper, balanced_truncation gives a model without E"
            )
        mass = factor_matrix(model.E, 1)
        A, B = mass.solve(A), mass.solve(B)
    return A, B, model.C.copy(), model.D.copy()


def to_control(model: Model) -> Any:
    # Without dt=0, python-control would take its own default, which a user may have changed.
    control = import_extra("control", "control", "to_control")
    return control.StateSpace(*_explicit(model), dt=model.dt or 0)


def to_scipy(model: Model) -> Any:
    from scipy.signal import StateSpace

    return StateSpace(*_explicit(model), **({"dt": model.dt} if model.dt else {}))
