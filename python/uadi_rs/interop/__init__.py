"""Working inside pyMOR. For conversions, see `System.to_pymor`, `to_control` and `to_scipy`."""

from __future__ import annotations

from typing import Any

from .._errors import import_extra

__all__ = ["pymor_solvers"]


def pymor_solvers(**options: Any) -> Any:
    """pyMOR's `MatrixEquationSolvers`, with its low-rank solvers backed by this library.

    Pass it as ``matrix_equation_solvers=`` of an ``LTIModel``. It keeps the factorizations of the
    latest model, so that its second Gramian can reuse them.

    Parameters
    ----------
    **options
        Those of `solve`.

    Returns
    -------
    pymor.solvers.matrix_equations.default.MatrixEquationSolvers

    Raises
    ------
    InputError
        If an option is unknown or cannot be used.

    Examples
    --------
    >>> import uadi_rs as ua
    >>> model = ua.models.ladders(5).to_pymor().with_(matrix_equation_solvers=pymor_solvers())
    >>> model.gramian("c_lr").dim
    20
    """
    import_extra("pymor.solvers.matrix_equations.interface", "pymor", "pymor_solvers")
    from ._pymor import solvers

    return solvers(options)
